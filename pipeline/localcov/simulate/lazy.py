"""A lazy field of any size with a planted map of alpha.

One white noise, seeded tile by tile, is filtered for each multiple of 0.2 in alpha. Each pixel
interpolates between the two such levels around its own alpha. So any part can be made alone, and is
the same under any chunking.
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
from numpy.typing import NDArray
from scipy import fft

from localcov import checks
from localcov.errors import LocalcovError
from localcov.numerics import stencils
from localcov.numerics.arrays import Floats, Floats32
from localcov.parameters import shared_parameters
from localcov.simulate import common, fractal
from localcov.simulate.common import Shape, Sizes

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
    axes, aim = fractal.frequencies((256, 256)), level * _ALPHA_STEP
    for _ in range(3):
        density = fractal.sampled_spectrum(axes, aim, 2, np.eye(2), damping=1 / _RANGE)
        taps = fft.irfft2(np.sqrt(density))[np.ix_(offsets, offsets)] * taper
        near, far = (np.sum(stencils.increments(taps, 2, (0, lag)) ** 2) for lag in (1, 2))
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
