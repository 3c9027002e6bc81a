"""Power-law fields: exact ones, multifractional Brownian motion, and lazy ones of any size.

In a lazy field one white noise, seeded tile by tile, is filtered for each multiple of 0.2 in alpha.
Each pixel interpolates between the two such levels around its own alpha. So any part can be made
alone, and is the same under any chunking.
"""

import itertools
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import xarray as xr
from dask.array.core import Array, from_array
from dask.base import tokenize
from numpy.typing import ArrayLike, NDArray
from scipy import fft
from scipy.interpolate import CubicSpline
from scipy.spatial.distance import cdist
from scipy.special import factorial, gamma, gammaln

from localcov import checks
from localcov.errors import LocalcovError
from localcov.numerics import Floats, Floats32, ellipse, powerlaw
from localcov.parameters import shared_parameters
from localcov.simulate import common
from localcov.simulate.common import Shape, Sizes, mapped_length

Alpha = float | tuple[float, float] | Callable[[Floats, Floats], Floats]
#: Gives the part of a map that lies in some rows and columns.
_Maker = Callable[[range, range], Floats32]

_LOWEST, _HIGHEST = 0.2, 3.0
_ALPHA_STEP = 0.2
#: The power law holds up to about this many pixels, and the filters reach `_REACH`. These
#: and the sizes of tiles below are limits on the cost.
_RANGE, _REACH = 24, 96
_NOISE_TILE, _PIECE = 128, 832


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


@shared_parameters
def planted(
    shape: Shape = 4096,
    *,
    alpha: Alpha = (0.6, 1.8),
    wavelength: float = 2048,
    seed: int = 0,
    chunk: int = 2048,
) -> xr.DataArray:
    """Simulate a lazy field of any size, whose alpha varies and is known at every pixel.

    The field is locally a power law of roughness 1, in the sense of Hsing, Brown and Thelen (2016).
    It is filtered white noise, so any part can be computed alone. The power law holds at lags of a
    few pixels, and the field has no relief beyond about 100 pixels.

    Parameters
    ----------
    $planted: shape, alpha, wavelength
    $field: seed
    $planted: chunk

    Returns
    -------
    xarray.DataArray
        The float32 field, backed by dask. Its attribute ``truth`` holds the parameters as JSON.

    See Also
    --------
    planted_alpha : The true map of alpha.

    Examples
    --------
    A corner of a field of ten billion pixels has the alpha that was planted:

    >>> import numpy as np
    >>> from localcov import simulate
    >>> corner = simulate.planted(100_000, alpha=1.4, seed=1)[:256, :256].values
    >>> near, far = (np.diff(corner[::lag], 2, axis=0).var() for lag in (1, 2))
    >>> print(f"alpha {np.log2(far / near):.1f}")
    alpha 1.4
    """
    truth = _alpha_map(alpha, wavelength)
    values = _lazy(partial(_field, truth, checks.whole("seed", seed, 0)), shape, chunk)
    return common.labelled(values, "planted", alpha=alpha, wavelength=wavelength, seed=seed)


@shared_parameters
def planted_alpha(
    shape: Shape = 4096, *, alpha: Alpha = (0.6, 1.8), wavelength: float = 2048, chunk: int = 2048
) -> xr.DataArray:
    """Give the true map of alpha of the `planted` field with the same options.

    The chequerboard is ``low + (high - low) (1 + sin(k row) sin(k column)) / 2``, where
    ``k = 2π / wavelength``. Compare `localcov.estimate` of the field with this map.

    Parameters
    ----------
    $planted: shape, alpha, wavelength, chunk

    Returns
    -------
    xarray.DataArray
        The float32 map of alpha, backed by dask.

    Examples
    --------
    >>> from localcov import simulate
    >>> alpha = simulate.planted_alpha(256, alpha=(0.6, 1.8), wavelength=256).values
    >>> print(f"{alpha[0, 0]:.1f} {alpha[64, 64]:.1f} {alpha[64, 192]:.1f}")
    1.2 1.8 0.6
    """
    values = _lazy(_alpha_map(alpha, wavelength), shape, chunk)
    attrs = {"long_name": "planted smoothness exponent", "units": "1"}
    return xr.DataArray(values, dims=("y", "x"), name="alpha", attrs=attrs)


def _alpha_map(alpha: Any, wavelength: float) -> _Maker:
    if not callable(alpha):
        ends = [checks.number("alpha", end, _LOWEST, _HIGHEST) for end in np.ravel(alpha).tolist()]
        if len(ends) not in (1, 2):
            raise LocalcovError("alpha must be one number, a low and a high one, or a function")
        wavelength = checks.number("wavelength", wavelength, 64)
        alpha = partial(_chequerboard, ends[0], ends[-1], wavelength)
    return partial(_evaluated, alpha)


def _chequerboard(low: float, high: float, wavelength: float, y: Floats, x: Floats) -> Floats:
    wave = np.sin(2 * np.pi * y / wavelength) * np.sin(2 * np.pi * x / wavelength)
    return low + (high - low) * (1 + wave) / 2


def _evaluated(alpha: Callable[..., Floats], rows: range, columns: range) -> Floats32:
    found = alpha(*np.ix_(np.array(rows, float), np.array(columns, float)))
    if not (np.min(found) >= _LOWEST - 1e-6 and np.max(found) <= _HIGHEST + 1e-6):
        raise LocalcovError(f"alpha must stay from {_LOWEST} to {_HIGHEST}: clip the function")
    return np.broadcast_to(found, (len(rows), len(columns))).astype(np.float32)


def _field(alpha: _Maker, seed: int, rows: range, columns: range) -> Floats32:
    out = np.zeros((len(rows), len(columns)), np.float32)
    height, width = (math.ceil(n / math.ceil(n / _PIECE)) for n in out.shape)
    for top, left in itertools.product(range(0, len(rows), height), range(0, len(columns), width)):
        down, across = rows[top : top + height], columns[left : left + width]
        piece = out[top : top + height, left : left + width]
        levels = alpha(down, across) / np.float32(_ALPHA_STEP)
        torus = tuple(fft.next_fast_len(n + 2 * _REACH, real=True) for n in piece.shape)
        noise = fft.rfft2(_noise(seed, down, across), torus)
        for level in range(math.floor(levels.min() + 1e-4), math.ceil(levels.max() - 1e-4) + 1):
            field = fft.irfft2(noise * _response(level, torus), torus)
            piece += field[: len(down), : len(across)] * np.maximum(1 - np.abs(levels - level), 0)
    return out


def _noise(seed: int, rows: range, columns: range) -> Floats32:
    size, margin = _NOISE_TILE, 2 * _REACH
    ys, xs = (range(r.start // size, (r.stop + margin - 1) // size + 1) for r in (rows, columns))
    seeded = [[np.random.default_rng([seed, i, j]) for j in xs] for i in ys]
    tiles = [[rng.standard_normal((size, size), np.float32) for rng in row] for row in seeded]
    noise = np.block(tiles)[rows.start % size :, columns.start % size :]
    return noise[: len(rows) + margin, : len(columns) + margin]


@lru_cache(maxsize=32)
def _filter(level: int) -> Floats32:
    """The filter for one level. Truncation lowers alpha, so the target is raised to make up."""
    offsets = np.arange(-_REACH, _REACH + 1)
    radius = np.hypot(offsets[:, None], offsets) / _REACH
    taper = np.cos(np.pi / 2 * np.clip(radius * 1.5 - 0.5, 0, 1)) ** 2
    axes, aim = frequencies((256, 256)), level * _ALPHA_STEP
    for _ in range(3):
        density = sampled_spectrum(axes, aim, 2, np.eye(2), damping=1 / _RANGE)
        taps = fft.irfft2(np.sqrt(density))[np.ix_(offsets, offsets)] * taper
        near, far = (np.sum(powerlaw.increments(taps, 2, (0, lag)) ** 2) for lag in (1, 2))
        aim += level * _ALPHA_STEP - math.log2(far / near)
    return (taps / math.sqrt(near)).astype(np.float32)


@lru_cache(maxsize=16)
def _response(level: int, torus: Sizes) -> NDArray[np.complex64]:
    return fft.rfft2(_filter(level), torus).conj()


@dataclass(frozen=True)
class _FieldOnDemand:
    """What dask needs in order to ask for any part of a field."""

    make: _Maker
    shape: Sizes
    dtype = np.dtype(np.float32)
    ndim = 2

    def __getitem__(self, index: tuple[slice, slice]) -> Floats32:
        rows, columns = (range(size)[part] for size, part in zip(self.shape, index, strict=True))
        if not (rows and columns):
            return np.empty((len(rows), len(columns)), self.dtype)
        return self.make(rows, columns)


def _lazy(make: _Maker, shape: Shape, chunk: int) -> Array:
    """A graph-based array, which keeps its name even with dask's ``array.query-planning`` on."""
    sizes = common.checked_shape(shape, math.inf, ndims=(2,))
    chunk = checks.whole("chunk", chunk, 16, 16384)
    name = f"planted-{tokenize(make, sizes, chunk)}"  # Resuming a run compares it.
    return from_array(_FieldOnDemand(make, sizes), chunk, name=name, fancy=False)
