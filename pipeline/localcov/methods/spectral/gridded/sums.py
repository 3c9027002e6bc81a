"""The windows that cover a raster for its overall spectrum, and the sums of their spectra."""

from collections.abc import Sequence
from functools import reduce
from itertools import product
from operator import add
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from scipy import fft, ndimage
from scipy.signal.windows import tukey

from localcov.ground.grid import Grid
from localcov.methods.spectral.gridded.gaps import Whitened
from localcov.methods.spectral.gridded.windows import LARGEST_WINDOW, SMALLEST_WINDOW
from localcov.numerics import Floats, Integers
from localcov.points.batches import run_batches, watched
from localcov.rasters.dask_arrays import chunked

#: The share of a window's side that is tapered. Whitened data need no more.
_TAPERED = 0.2
#: The side of the boxes in which the local variance is taken, twice over.
_BOX = 13
#: Tasks at a time. Each returns some 40 MB.
_BATCH = 8


class Sums(NamedTuple):
    """Sums over windows. The spectra are in the plane, in the order of the Fourier transform."""

    pixels: int = 0
    blunders: int = 0
    #: The squared tapers, by which the spectra are to be divided.
    weight: float = 0
    #: The windows that are not flat.
    windows: int = 0
    power: Any = 0
    variance: Any = 0
    #: The smooth spectra that the windows were whitened by.
    colour: Any = 0
    #: The power of whitened windows in which each place was brought to one variance, on a grid that
    #: is twice as fine. Stripes stand out far more in it, and heavy tails are gone.
    even: Any = 0
    #: The weights of `even`, and their squares.
    even_weight: float = 0
    even_weight2: float = 0
    #: How many neighbouring frequencies vary as one, times `even_weight`.
    tied: float = 0
    #: What a sine wave of amplitude 1 would add to `even`.
    response: Any = 0
    #: The second raster's power, and the cross-spectrum.
    other: Any = 0
    cross: Any = 0

    def plus(self, more: "Sums") -> "Sums":
        return Sums(*map(add, self, more))


class Cover:
    """Where the windows lie: by default, the fewest equal ones that fill the raster."""

    def __init__(self, grid: Grid, size: int | None, step: int | None, taper: str, log: bool):
        self.grid, self.tapered, self.log = grid, taper == "hann", log
        sides, starts = [], []
        for n in grid.shape:
            side = min(size, n) if size else n // -(-n // LARGEST_WINDOW)
            even = np.linspace(0, n - side, -(-n // side) if size else n // side).astype(int)
            sides.append(side)
            starts.append(np.arange(0, n - side + 1, step) if step else even)
        self.shape, self.starts = (sides[0], sides[1]), starts
        steps = (np.diff(s, prepend=-n) / n for s, n in zip(starts, sides, strict=True))
        #: The share of the windows' pixels that is no repeat of another window's.
        self.fresh = float(np.prod([step.clip(max=1).mean() for step in steps]))
        #: The pixel axes that the sums refer to: on a grid in degrees, those of the widest row.
        self.axes = max(self.axes_from(starts[0]), key=lambda axes: np.hypot(*axes[:, 0]))

    def axes_from(self, rows: Any) -> Floats:
        """The pixel axes of windows that start in these rows, in metres if those are known."""
        return self.grid.pixel_axes(rows + (self.shape[0] - 1) / 2) * (self.grid.ground_metres or 1)


def summed(rasters: Sequence[xr.DataArray], cover: Cover) -> Sums:
    """The sums over one layer of one or two rasters."""
    sides = dict.fromkeys(cover.grid.dims, LARGEST_WINDOW)
    arrays = [chunked(r.variable.transpose(*cover.grid.dims), sides).data for r in rasters]
    # Each task takes one large window, or a tile of small neighbours.
    runs = (
        np.split(starts, np.flatnonzero(np.diff(starts // LARGEST_WINDOW)) + 1)
        if side < LARGEST_WINDOW // 2
        else starts[:, None]
        for starts, side in zip(cover.starts, cover.shape, strict=True)
    )
    tiles, task = list(product(*runs)), dask.delayed(_of_tile, pure=False)
    shared = dask.delayed(cover, traverse=False)

    def of(rows: Integers, columns: Integers) -> Any:
        down, across = rows[-1] + cover.shape[0], columns[-1] + cover.shape[1]
        return task([a[rows[0] : down, columns[0] : across] for a in arrays], rows, columns, shared)

    batches = ([of(*tile) for tile in tiles[i : i + _BATCH]] for i in range(0, len(tiles), _BATCH))
    with watched() as count:
        return reduce(Sums.plus, run_batches(batches, len(tiles), count))


def _of_tile(layers: list[Floats], rows: Integers, columns: Integers, cover: Cover) -> Sums:
    values, (height, width) = np.array(layers, float), cover.shape
    if cover.log:
        values = np.log(np.where(values > 0, values, np.nan))
    values[:, ~np.isfinite(values).all(axis=0)] = np.nan
    total = Sums()
    for row, column in product(rows, columns):
        windows = values[:, row - rows[0] :, column - columns[0] :][:, :height, :width]
        total = total.plus(_of_window(windows, cover.axes_from(row)[0], cover))
    return total


def _of_window(windows: Floats, axes: Floats, cover: Cover) -> Sums:
    """The part of one window of each raster, whose pixels have these ``axes``."""
    blunders = _blunders(windows[0] - windows[-1])
    known = np.isfinite(windows[0]) & ~blunders
    if known.sum() < SMALLEST_WINDOW**2:
        return Sums()
    (box,) = ndimage.find_objects(known.view(np.uint8))
    windows, known = np.where(known, windows, np.nan)[:, *box], known[box]
    if min(known.shape) < SMALLEST_WINDOW:
        return Sums()
    taper = np.outer(*(tukey(n + 2, _TAPERED * cover.tapered)[1:-1] for n in known.shape)) * known
    sums = Sums(int(known.sum()), int(blunders.sum()), (taper**2).sum())
    residuals = np.array([_about_plane(window, known) for window in windows])
    if (np.nanstd(residuals, (1, 2)) <= 1e-7 * np.nanmax(abs(windows), (1, 2))).any():
        return sums  # Flat but for rounding, so that its power is 0.
    # Narrower pixels than those of the sums have each wave on the ground at a lower frequency.
    narrowing = np.hypot(*axes[:, 0]) / np.hypot(*cover.axes[:, 0])
    area = abs(np.linalg.det(axes) / np.linalg.det(cover.axes))

    def on_ground(spectrum: Floats) -> Floats:
        n = spectrum.shape[1]
        return spectrum[:, np.round(fft.fftfreq(n) * n * narrowing).astype(int)]

    if (difference := residuals[-1] - residuals[0])[known].any():
        residuals = np.array([*residuals, difference])
    whites = [Whitened(window, axes) for window in residuals]
    colours = [on_ground(white.colour(cover.shape)) * area for white in whites]
    waves = [
        on_ground(fft.fft2(white.values * taper, cover.shape)) * np.sqrt(colour)
        for white, colour in zip(whites, colours, strict=True)
    ]
    if len(waves) > 2:
        # Gaps add an error to each transform, in proportion to it. The largest of the three is
        # made from the other two, or those errors would pass for disagreement.
        largest = np.argmax(colours, axis=0)
        waves[0] = np.where(largest == 0, waves[1] - waves[2], waves[0])
        waves[1] = np.where(largest == 1, waves[0] + waves[2], waves[1])
    if len(waves) > 1:
        sums = sums._replace(other=abs(waves[1]) ** 2, cross=waves[0] * waves[1].conj())

    white, level = whites[0].values, np.nan_to_num(windows[0])
    ground = known & (ndimage.maximum_filter(level, 5) > ndimage.minimum_filter(level, 5))
    # The Laplacian keeps long ridges out of the variance, or dividing by it would distort them.
    variance = _smoothed(ndimage.laplace(white) ** 2 * ground) / _smoothed(ground * 1.0).clip(1e-6)
    weights = taper * ground / np.sqrt(variance + 0.02 * variance[ground].mean())
    even_weight = (taper[ground] ** 2).sum()
    weights *= np.sqrt(even_weight / ((white * weights) ** 2).sum())
    even = fft.fft2((white * weights).astype(np.float32), [2 * n for n in cover.shape])
    power, pixels = abs(waves[0]) ** 2, np.prod(cover.shape) / narrowing
    return sums._replace(
        windows=1,
        power=power,
        # An exponential variable's square is twice its variance. Uneven ground ties frequencies.
        variance=power**2 / 2 * np.sqrt(pixels * _concentration(variance * taper**2)),
        colour=colours[0] * sums.weight,
        even=on_ground(abs(even) ** 2),
        even_weight=even_weight,
        even_weight2=even_weight**2,
        tied=even_weight * pixels * _concentration((taper * ground) ** 2),
        response=weights.sum() ** 2 / 4 / colours[0] * area,
    )


def _blunders(difference: Floats) -> Any:
    """Where two rasters differ ten times as much as they do in nine tenths of the window."""
    if not (known := difference[np.isfinite(difference)]).any():
        return np.zeros(difference.shape, bool)
    middle = np.median(known)
    usual = np.quantile(abs(known - middle), 0.9)
    return (abs(difference - middle) > 10 * usual) & (usual > 0)


def _about_plane(window: Floats, known: Any) -> Floats:
    rows, columns = np.indices(window.shape)
    terms = np.array([known, rows, columns], float)[:, known]
    level, down, across = np.linalg.lstsq(terms @ terms.T, terms @ window[known])[0]
    return window - level - down * rows - across * columns


def _smoothed(values: Floats) -> Floats:
    return ndimage.uniform_filter(ndimage.uniform_filter(values, _BOX), _BOX).clip(0)


def _concentration(variance: Floats) -> float:
    """One over the number of pixels that effectively hold this variance."""
    return float((variance**2).sum() / variance.sum() ** 2)
