"""Power-law fields."""

import itertools
import math

import numpy as np
import xarray as xr
from scipy import fft
from scipy.special import factorial

from localcov import checks
from localcov.errors import LocalcovError
from localcov.numerics import ellipse, powerlaw
from localcov.numerics.arrays import Floats
from localcov.simulate import common, spectrum
from localcov.simulate.common import Shape


def power_law(
    shape: Shape = 512,
    *,
    alpha: float = 1.0,
    roughness: float = 1.0,
    ratio: float = 1.0,
    angle: float = 0.0,
    nugget: float = 0.0,
    order: int | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """A Gaussian field whose increments have a variance that grows as ``lag ** alpha``.

    ``shape`` has one to three sizes; one number is a square. The parameters mean what they mean in
    the result of `localcov.estimate` for increments of ``order``: 2, or 3 from alpha 4 on.
    """
    sizes = common.checked_shape(shape)
    alpha, roughness = (
        checks.number("alpha", alpha, 0.01, 5.99),
        checks.positive("roughness", roughness),
    )
    lowest = int(alpha // 2) + 1
    order = max(lowest, 2) if order is None else checks.whole("order", order, 1, 6)
    if order < lowest:
        raise LocalcovError(f"alpha {alpha:g} needs an order of {lowest} or more, not {order}")
    matrix, rng = common.stretch(ratio, angle, len(sizes)), common.generator(seed)
    # The field is cut from a larger periodic one, so that its opposite edges are unrelated.
    margin = (2**22, 512, 32)[len(sizes) - 1]
    torus = tuple(fft.next_fast_len(size + max(min(size, margin), 32)) for size in sizes)
    axes = spectrum.frequencies(torus)
    density = spectrum.sampled_spectrum(axes, alpha, order, matrix)
    field = fft.irfftn(fft.rfftn(rng.standard_normal(torus)) * np.sqrt(density), torus)
    field = field[tuple(map(slice, sizes))]
    field = field + _longest_waves(sizes, torus, density, alpha, order, matrix, rng)
    unit = (1 - abs(ellipse.from_ratio_angle(ratio, angle)) ** 2) ** (alpha / 4)
    values = common.with_noise((field - field.mean()) * roughness * unit, nugget, rng)
    truth = {"alpha": alpha, "roughness": roughness, "ratio": ratio, "angle": angle}
    return common.labelled(values, "power_law", **truth, nugget=nugget, order=order, seed=seed)


def _exponents(degree: int, ndim: int) -> Floats:
    every = itertools.product(range(degree + 1), repeat=ndim)
    return np.array([powers for powers in every if sum(powers) == degree])


def _longest_waves(
    sizes: tuple[int, ...],
    torus: tuple[int, ...],
    density: Floats,
    alpha: float,
    order: int,
    matrix: Floats,
    rng: np.random.Generator,
) -> Floats:
    """A random polynomial that stands for the waves too long for the torus.

    Its degree is the lowest whose increments exist, and it makes up just what they lack.
    """
    ndim, degree, alpha = len(sizes), int(alpha // 2) + 1, spectrum.off_even(alpha)
    powers = _exponents(2 * degree, ndim)
    axes = np.ix_(*spectrum.frequencies(torus))
    twice = np.where(np.isin(np.arange(density.shape[-1]), [0, torus[-1] / 2]), 1, 2)
    unit = abs(powerlaw.increment_factor(alpha, degree) / powerlaw.increment_factor(alpha, order))
    rows: list[Floats] = []
    lacking = []
    for step in sorted(itertools.product(range(-3, 4), repeat=ndim), key=np.linalg.norm)[1:]:
        row = (np.array(step) ** powers / factorial(powers)).prod(axis=1) * factorial(2 * degree)
        if np.linalg.matrix_rank([*rows, row]) > len(rows):
            phase = sum(part * axis for part, axis in zip(step, axes, strict=True))
            held = ((2 * np.sin(phase / 2)) ** 2) ** degree * density * twice
            rows.append(row)
            lacking.append(
                unit * np.linalg.norm(matrix @ step) ** alpha - held.sum() / math.prod(torus)
            )
    moments = dict(zip(map(tuple, powers), np.linalg.solve(rows, lacking), strict=True))
    terms = _exponents(degree, ndim)
    covariance = np.array([[moments[tuple(a + b)] for b in terms] for a in terms])
    places = np.ix_(*(np.arange(size) - size / 2 for size in sizes))
    polynomial = sum(
        derivative * math.prod(x**p / math.factorial(p) for x, p in zip(places, term, strict=True))
        for derivative, term in zip(common.correlated_noise(covariance, rng), terms, strict=True)
    )
    return np.asarray(polynomial)
