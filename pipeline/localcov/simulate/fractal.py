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
from localcov.parameters import shared_parameters
from localcov.simulate import common, spectrum
from localcov.simulate.common import Shape


@shared_parameters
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
    """Simulate a Gaussian field whose increments have a variance that grows as ``lag ** alpha``.

    This is the model that `localcov.estimate` fits (Hsing, Brown and Thelen, 2016), and the
    parameters mean what they mean in its result. Below alpha 2 it is fractional Brownian motion
    with the Hurst exponent alpha / 2. The field is drawn by FFT from the aliased spectrum, so the
    law holds down to a lag of one pixel, and it is not periodic.

    Parameters
    ----------
    $field: shape
    alpha : float
        The smoothness exponent, from 0.01 to 5.99. Near 0 is noise, and 1 is a Brownian surface.
    roughness : float
        The root mean square increment at a lag of one pixel.
    $field: ratio, angle, nugget
    order : int, optional
        The order of the increments that define the roughness. By default 2, or 3 from alpha 4 on.
    $field: seed

    Returns
    -------
    xarray.DataArray
        The field, in memory. Its attribute ``truth`` holds the parameters as JSON.

    Examples
    --------
    Doubling the lag multiplies the variance of the increments by ``2 ** alpha``:

    >>> import numpy as np
    >>> from localcov import simulate
    >>> field = simulate.power_law(256, alpha=1.2, roughness=3, seed=1).values
    >>> near, far = (np.diff(field[::lag], 2, axis=0).var() for lag in (1, 2))
    >>> print(f"alpha {np.log2(far / near):.1f}, roughness {np.sqrt(near):.1f}")
    alpha 1.2, roughness 3.0
    """
    sizes = common.checked_shape(shape)
    alpha = checks.number("alpha", alpha, 0.01, 5.99)
    roughness = checks.positive("roughness", roughness)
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
    field = field + _long_wave_polynomial(sizes, torus, density, alpha, order, matrix, rng)
    unit = (1 - abs(ellipse.from_ratio_angle(ratio, angle)) ** 2) ** (alpha / 4)
    values = common.with_noise((field - field.mean()) * roughness * unit, nugget, rng)
    truth = {"alpha": alpha, "roughness": roughness, "ratio": ratio, "angle": angle}
    return common.labelled(values, "power_law", **truth, nugget=nugget, order=order, seed=seed)


def _exponents(degree: int, ndim: int) -> Floats:
    every = itertools.product(range(degree + 1), repeat=ndim)
    return np.array([powers for powers in every if sum(powers) == degree])


def _long_wave_polynomial(
    sizes: tuple[int, ...],
    torus: tuple[int, ...],
    density: Floats,
    alpha: float,
    order: int,
    matrix: Floats,
    rng: np.random.Generator,
) -> Floats:
    """A random polynomial that stands for the waves too long for the torus.

    Its degree is the lowest whose increments exist, and it supplies the variance that they lack.
    """
    ndim, degree, alpha = len(sizes), int(alpha // 2) + 1, spectrum.off_even(alpha)
    powers = _exponents(2 * degree, ndim)
    axes = np.ix_(*spectrum.frequencies(torus))
    twice = np.where(np.isin(np.arange(density.shape[-1]), [0, torus[-1] / 2]), 1, 2)
    unit = abs(powerlaw.increment_factor(alpha, degree) / powerlaw.increment_factor(alpha, order))
    rows: list[Floats] = []
    deficits = []
    for step in sorted(itertools.product(range(-3, 4), repeat=ndim), key=np.linalg.norm)[1:]:
        row = (np.array(step) ** powers / factorial(powers)).prod(axis=1) * factorial(2 * degree)
        if np.linalg.matrix_rank([*rows, row]) > len(rows):
            phase = sum(part * axis for part, axis in zip(step, axes, strict=True))
            on_torus = ((2 * np.sin(phase / 2)) ** 2) ** degree * density * twice
            rows.append(row)
            deficits.append(
                unit * np.linalg.norm(matrix @ step) ** alpha - on_torus.sum() / math.prod(torus)
            )
    moments = dict(zip(map(tuple, powers), np.linalg.solve(rows, deficits), strict=True))
    terms = _exponents(degree, ndim)
    covariance = np.array([[moments[tuple(a + b)] for b in terms] for a in terms])
    places = np.ix_(*(np.arange(size) - size / 2 for size in sizes))
    polynomial = sum(
        derivative * math.prod(x**p / math.factorial(p) for x, p in zip(places, term, strict=True))
        for derivative, term in zip(common.correlated_noise(covariance, rng), terms, strict=True)
    )
    return np.asarray(polynomial)
