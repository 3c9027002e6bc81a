"""Power-law fields, from their spectrum on a grid, and multifractional Brownian motion."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import factorial, gamma, gammaln

from localcov import checks
from localcov.errors import LocalcovError
from localcov.numerics import ellipse, powerlaw
from localcov.numerics.arrays import Floats
from localcov.parameters import shared_parameters
from localcov.simulate import common
from localcov.simulate.common import Shape, Sizes, mapped_length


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
    axes = frequencies(torus)
    density = sampled_spectrum(axes, alpha, order, matrix)
    field = fft.irfftn(fft.rfftn(rng.standard_normal(torus)) * np.sqrt(density), torus)
    field = field[tuple(map(slice, sizes))]
    terms, moments = _long_waves(torus, density, alpha, order, matrix)
    places = np.ix_(*(np.arange(size) - size / 2 for size in sizes))
    field = field + sum(
        derivative * math.prod(x**p / math.factorial(p) for x, p in zip(places, term, strict=True))
        for derivative, term in zip(common.correlated_noise(moments, rng), terms, strict=True)
    )
    unit = (1 - abs(ellipse.from_ratio_angle(ratio, angle)) ** 2) ** (alpha / 4)
    values = common.with_noise((field - field.mean()) * roughness * unit, nugget, rng)
    truth = {"alpha": alpha, "roughness": roughness, "ratio": ratio, "angle": angle}
    return common.labelled(values, "power_law", **truth, nugget=nugget, order=order, seed=seed)


def _exponents(degree: int, ndim: int) -> Floats:
    every = itertools.product(range(degree + 1), repeat=ndim)
    return np.array([powers for powers in every if sum(powers) == degree])


def _long_waves(
    torus: Sizes, density: Floats, alpha: float, order: int, matrix: Floats
) -> tuple[Floats, Floats]:
    """The exponents of a random polynomial, and the covariance of its derivatives.

    It stands for the waves too long for the torus. Its degree is the lowest whose increments
    exist, and it supplies the variance that they lack.
    """
    ndim, degree, alpha = len(torus), int(alpha // 2) + 1, _off_even(alpha)
    powers = _exponents(2 * degree, ndim)
    axes = np.ix_(*frequencies(torus))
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
            wanted = unit * np.linalg.norm(matrix @ step) ** alpha
            deficits.append(wanted - on_torus.sum() / math.prod(torus))
    moments = dict(zip(map(tuple, powers), np.linalg.solve(rows, deficits), strict=True))
    terms = _exponents(degree, ndim)
    return terms, np.array([[moments[tuple(a + b)] for b in terms] for a in terms])


def frequencies(shape: Sizes) -> list[Floats]:
    """The angular frequencies along each axis of a real FFT."""
    axes = [np.fft.fftfreq(size) for size in shape[:-1]] + [np.fft.rfftfreq(shape[-1])]
    return [2 * np.pi * axis.astype(np.float64) for axis in axes]


def _off_even(alpha: float) -> float:
    """Alpha, moved slightly off an even number, where the power law's constants are 0 / 0."""
    return alpha + 1e-7 * (alpha % 2 == 0)


def sampled_spectrum(
    axes: list[Floats], alpha: float, order: int, matrix: Floats, damping: float = 0
) -> Floats:
    """The spectrum, in variance per pixel, under which a unit increment has variance 1.

    Sampling folds all higher frequencies in. Without them alpha would measure far too high.
    ``damping`` is the frequency under which the spectrum levels off; without it the mean is 0.
    """
    ndim, dual = len(axes), np.linalg.inv(matrix).T.astype(np.float64)
    alpha = _off_even(alpha)
    constant = 2**alpha * (4 * math.pi) ** (ndim / 2) * gamma((alpha + ndim) / 2)
    constant /= abs(gamma(-alpha / 2) * powerlaw.increment_factor(alpha, order))
    squares = mapped_length(dual, axes) ** 2 + damping**2
    squares[squares == 0] = np.inf
    # The folded part is smooth, so it is summed on a coarse grid and interpolated.
    knots: Floats = np.linspace(-np.pi, np.pi, (129, 65, 13)[ndim - 1])
    folded = _folded([knots] * ndim, alpha, dual)
    for axis, wanted in enumerate(axes):
        folded = CubicSpline(knots, folded, axis=axis)(wanted)
    return constant * (squares ** (-(alpha + ndim) / 2) + np.maximum(folded, 0))


def _folded(axes: list[Floats], alpha: float, dual: Floats) -> Floats:
    ndim = len(axes)
    reach, power = (50, 8, 3)[ndim - 1], -(alpha + ndim)
    total = np.zeros([len(axis) for axis in axes])
    for shift in itertools.product(range(-reach, reach + 1), repeat=ndim):
        if any(shift):
            moved = [axis + 2 * np.pi * turns for axis, turns in zip(axes, shift, strict=True)]
            total += mapped_length(dual, moved) ** power
    # The rest is an integral over the outside of a cube, which a power law turns into one over
    # the cube's faces.
    half = (2 * reach + 1) * np.pi
    side, across = np.array([half]), half * (np.arange(200) - 99.5) / 100
    faces = [[side if a == face else across for a in range(ndim)] for face in range(ndim)]
    mean = sum((mapped_length(dual, face) ** power).mean() for face in faces)
    return total + mean * (2 * reach + 1) ** ndim / alpha


@shared_parameters
def mbm(
    shape: Shape = (2000,), *, hurst: ArrayLike | Callable[..., Floats] | None = None, seed: int = 0
) -> xr.DataArray:
    """Simulate multifractional Brownian motion on the unit interval or the unit square.

    This is fractional Brownian motion whose Hurst exponent changes from place to place, as in the
    examples of Brown (2014). It is drawn exactly from its covariance matrix, so it can have at most
    10,000 points.

    Parameters
    ----------
    shape : int or tuple of int
        The number of points along each side. One number gives a square, and ``(n,)`` a line.
    hurst : float, array_like or callable, optional
        The Hurst exponent, between 0 and 1. It is alpha / 2. Give a number, an array of the field's
        shape, or a function of x or of x and y. The default is Brown's, ``0.5 - 0.4 cos(π x)``.
    $field: seed

    Returns
    -------
    xarray.DataArray
        The field, with coordinates from ``1 / size`` to 1. Its attribute ``truth`` holds the
        parameters as JSON.

    Examples
    --------
    >>> import numpy as np
    >>> from localcov import simulate
    >>> path = simulate.mbm((1000,), hurst=0.7, seed=1).values
    >>> near, far = (np.diff(path[::lag], 2).var() for lag in (1, 4))
    >>> print(f"Hurst exponent {np.log2(far / near) / 4:.1f}")
    Hurst exponent 0.7
    """
    sizes = common.checked_shape(shape, common.MOST_DENSE, ndims=(1, 2))
    axes = [np.arange(1, size + 1) / size for size in sizes]
    grid = np.meshgrid(*axes, indexing="ij")[::-1]
    given: Any = 0.5 - 0.4 * np.cos(np.pi * grid[0]) if hurst is None else hurst
    exponents = np.asarray(given(*grid) if callable(given) else given, dtype=float)
    if exponents.shape not in ((), sizes) or not np.all((exponents > 0) & (exponents < 1)):
        raise LocalcovError(f"hurst must lie between 0 and 1, as a number or in the shape {sizes}")
    places = np.stack(grid, axis=-1).reshape(-1, len(sizes))
    matrix = covariance(places, np.broadcast_to(exponents, sizes).ravel())
    values = common.correlated_noise(matrix, common.generator(seed)).reshape(sizes)
    result = common.labelled(values, "mbm", hurst=exponents, seed=seed)
    return result.assign_coords(dict(zip(result.dims, axes, strict=True)))


def covariance(places: Floats, hurst: Floats) -> Floats:
    """The covariance matrix at ``places`` (one a row), normalised so that scale is 1/2."""

    def log_integral(x: Floats) -> Floats:
        return gammaln(1 - x / 2) - gammaln((places.shape[1] + x) / 2) - np.log(x) - x * np.log(2)

    own, radius = log_integral(2 * hurst) / 2, np.linalg.norm(places, axis=1)
    matrix = cdist(places, places)
    for i in range(len(places)):  # By rows, to need no more memory than the matrix itself.
        x, row = hurst[i] + hurst[: i + 1], matrix[i, : i + 1]
        factor = np.exp(log_integral(x) - own[i] - own[: i + 1]) / 2
        row[:] = matrix[: i + 1, i] = factor * (radius[i] ** x + radius[: i + 1] ** x - row**x)
    return matrix
