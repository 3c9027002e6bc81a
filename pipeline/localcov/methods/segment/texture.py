"""Measuring texture, by logarithms of mean absolute increments, in a block and in a sample."""

import itertools
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import dask
import numpy as np
import xarray as xr
from scipy import ndimage

from localcov.errors import LocalcovError
from localcov.ground.boxes import Box
from localcov.ground.grid import Grid
from localcov.methods.segment import kernels
from localcov.methods.segment.classes import Scores, Windows, coherent_axes
from localcov.methods.segment.kernels import CELL, FEATURES, POINTS
from localcov.numerics import Array, Booleans, Floats, Floats32, Integers, ellipse
from localcov.numerics.increments.pooled import Piece, Settings, fit_maps
from localcov.numerics.powerlaw import STEPS
from localcov.numerics.simd import WIDTH, padded
from localcov.rasters import tiles

#: A cell's features depend on pixels up to this far beyond it: one more cell, and the longest lag.
MARGIN = 2 * CELL
#: A window's side in thinned pixels. A raster of up to ``_WHOLE`` of those is one window.
_SIDE, _WHOLE = 192, 1200**2
#: The least and most windows in a sample. Between those, it holds this share of the raster.
_WINDOWS, _SHARE = (24, 128), 0.05
#: The features of several bands are cut down to this many combinations.
_MOST_FEATURES = 24
#: Means are raised by this share of a typical increment, so that none is 0.
_FLOOR = 0.01
_NO_TEXTURE = (
    "the places sampled are flat, or have too few pixels side by side to show a texture: "
    "crop the raster to its data with --bounds, or fill its gaps first"
)
_Window = dict[Hashable, Any]
Bands = Sequence[xr.DataArray]
#: What each unit is described by, as `localcov.estimate` measures it.
TERMS = ("alpha", "roughness", "anisotropy_ratio", "anisotropy_angle")
#: Those are measured at every this many cells.
_STEP = 2


@dataclass(frozen=True)
class Texture:
    """How features are measured on every ``lag``-th pixel of one raster."""

    grid: Grid
    lag: int
    #: For each band, a typical value. It is taken off doubles, so that singles hold the rest.
    levels: tuple[float, ...]
    #: For each band, what is added to a mean before its logarithm is taken.
    floors: tuple[float, ...]
    #: The share of a cell's increments that gaps usually leave.
    usual_share: float = 1.0
    #: If given, the combinations of all bands' features that stand in for them.
    basis: Floats32 | None = None

    def measure(self, bands: Sequence[Array], top: int) -> tuple[Windows, Booleans]:
        """Thinned pixels that have a `MARGIN` as one window of cells, and which of those are flat.

        The first cell begins in row ``top``. The columns are filled up to whole vectors.
        """
        rows, columns = ((size - 2 * MARGIN) // CELL for size in bands[0].shape)
        width = padded(columns)
        features = np.empty((len(bands), FEATURES, rows, width), np.float32)
        shares = np.ones((rows, width), np.float32)
        shares[:, columns:] = 0
        sums = np.empty((rows + 2, 2 * FEATURES, width + WIDTH), np.float32)
        flats = np.empty((len(bands), rows + 2, width + WIDTH), np.float32)
        for band, values in enumerate(bands):
            pixels = _by_phase(values, self.levels[band], width + WIDTH + 2)
            offsets = _offsets(pixels.shape[2])
            kernels.sum_cells(pixels.ravel(), CELL * pixels[0].size, offsets, sums, flats[band])
            kernels.log_means(sums, self.floors[band], features[band], shares)
        weights = np.minimum(shares / np.float32(self.usual_share), 1)
        flat = flats.min(axis=0) > 0
        if flat.any():
            weights[ndimage.maximum_filter(flat, 3)[1:-1, 1 : width + 1]] = 0
        self._level_out(features, top + self.lag * CELL * (np.arange(rows) + 0.5))
        features = self.projected(features.reshape(-1, rows, width))
        return Windows(features[None], weights[None]), flat[1:-1, 1 : width + 1]

    def projected(self, features: Floats32) -> Floats32:
        """``features[feature, row, column]`` in the `basis`."""
        if self.basis is None:
            return features
        out = np.empty((len(self.basis), *features.shape[1:]), np.float32)
        cells = features.reshape(len(features), -1)
        kernels.project(cells, self.basis, out.reshape(len(out), -1))
        return out

    def _level_out(self, features: Floats32, rows: Floats) -> None:
        """Move each feature along its curve, to the length that its lag has in the middle row."""
        if not self.grid.geographic:
            return
        # Degrees of longitude shrink, which would otherwise divide one texture by latitude.
        axes = self.grid.pixel_axes([*rows, self.grid.shape[0] / 2])
        lengths = np.linalg.norm(axes @ np.array(STEPS)[:, ::-1].T, axis=1)
        octaves = np.log2(lengths[-1] / lengths[:-1]).clip(-1, 1).T.astype(np.float32)
        curves = features.reshape(len(features), len(STEPS), 4, *features.shape[2:])
        slopes = np.diff(curves[:, :, :3], axis=2) * octaves[:, None, :, None]
        for feature, slope in enumerate((0, 0, 1, 0)):
            curves[:, :, feature] += slopes[:, :, slope]


def _by_phase(values: Array, level: float, width: int) -> Floats32:
    """The pixels as ``[row, column within the cell, cell]``, so that a vector holds 16 cells."""
    if values.dtype != np.float32:
        values = values - level
    pixels = np.empty((len(values), CELL, width), np.float32)
    cells = values.shape[1] // CELL
    with np.errstate(over="ignore"):
        pixels[..., :cells] = values.reshape(len(values), cells, CELL).transpose(0, 2, 1)
    pixels[..., cells:] = np.nan
    return pixels


def _offsets(width: int) -> Integers:
    """For `kernels.sum_cells`, in pixels from `_by_phase` that have a rim of one cell."""
    pixels = CELL + np.indices((CELL, CELL)).reshape(2, 1, -1, 1)
    rows, columns = pixels + np.transpose(STEPS)[:, :, None, None] * np.array(POINTS)
    return np.ascontiguousarray((rows * CELL + columns % CELL) * width + columns // CELL, np.int64)


class Sample:
    """Windows of a raster with their cells: all that classes are fitted to and described by."""

    def __init__(self, bands: Bands, lag: int, windows: Iterable[_Window], count: int) -> None:
        """Read the first ``count`` of ``windows`` that hold varying values."""
        grid, windows = Grid.of(bands[0]), iter(windows)
        corners, found = [], list[Any]()
        while batch := list(itertools.islice(windows, count - len(found))):
            thin = [w | {d: slice(w[d].start, w[d].stop, lag) for d in grid.dims} for w in batch]
            parts = [[b.variable.isel(w).transpose(*grid.dims).data for b in bands] for w in thin]
            for window, read in zip(batch, dask.compute(*parts), strict=True):
                if any(np.fmax.reduce(v, axis=None) > np.fmin.reduce(v, axis=None) for v in read):
                    corners.append((window[grid.dims[0]].start, window[grid.dims[1]].start))
                    found.append(read)
        if not found:
            raise LocalcovError(_NO_TEXTURE)
        for number, own in enumerate(zip(*found, strict=True), 1):
            if not any(np.isfinite(part).any() for part in own):
                raise LocalcovError(f"band {number} has no data: pick another with --band")
        levels, sizes = zip(*map(_typical, zip(*found, strict=True)), strict=True)
        texture = Texture(grid, lag, levels, tuple(_FLOOR * (size or 1) for size in sizes))
        shape = -(-np.max([read[0].shape for read in found], axis=0) // CELL) * CELL
        box = Box(0, 0, *shape).grown(MARGIN)
        cells = [
            texture.measure([box.of_array(v, Box(0, 0, *v.shape)) for v in read], top)[0]
            for (top, _), read in zip(corners, found, strict=True)
        ]
        # With no usual share yet, the weights are the plain shares of increments that gaps leave.
        shares = np.concatenate([window.weights for window in cells])
        features = np.concatenate([window.features for window in cells])
        if not shares.any():
            raise LocalcovError(_NO_TEXTURE)
        texture = replace(texture, usual_share=float(np.median(shares[shares > 0])))
        weights = np.minimum(shares / np.float32(texture.usual_share), 1)
        #: The mean of a cell's features before any projection: the logarithm of its roughness.
        self.levels: Floats32 = features.mean(1)
        if features.shape[1] > _MOST_FEATURES:
            basis = coherent_axes(Windows(features, weights), 7)[0][:_MOST_FEATURES]
            texture = replace(texture, basis=np.ascontiguousarray(basis, np.float32))
            features = np.stack([texture.projected(window) for window in features])
        self.texture, self.windows = texture, Windows(features, weights)
        band = int(np.argmax(np.array(sizes) > 0))
        #: Each window's first row and column, and the thinned pixels of the first band that varies.
        self.corners, self.pixels = corners, [read[band] for read in found]

    @classmethod
    def at_random(cls, bands: Bands, lag: int) -> Self:
        grid = Grid.of(bands[0])
        side = window_side(grid, lag)
        area = np.prod(np.minimum(grid.shape, side)) / lag**2
        pixels = np.clip(_SHARE * bands[0].size / lag**2, *np.multiply(_WINDOWS, _SIDE**2))
        count = int(np.ceil(pixels / area))
        return cls(bands, lag, tiles.windows(bands[0], grid.dims, side, 32 * count), count)


def window_side(grid: Grid, lag: int) -> int:
    """In the raster's own pixels."""
    return max(grid.shape) if np.prod(grid.shape) <= _WHOLE * lag**2 else _SIDE * lag


def _typical(windows: Sequence[Array]) -> tuple[float, float]:
    """A band's typical value, and its typical second increment where that is not 0."""
    lines = [part[:: len(part) // 8 + 1] for values in windows for part in (values, values.T)]
    values = np.concatenate([line.ravel() for line in lines])
    sizes = np.concatenate([abs(np.diff(line.astype(float), 2)).ravel() for line in lines])
    if not (sizes > 0).any():
        return 0.0, 0.0
    return float(np.nanmedian(values)), float(np.median(sizes[sizes > 0]))


def measured(sample: Sample, scores: Scores) -> Floats:
    """``[class, term]``: the median alpha and roughness, and the mean ellipse, in the sample."""
    lag, parts = sample.texture.lag, []
    for (top, left), pixels, odds, used in zip(
        sample.corners, sample.pixels, scores.odds, sample.windows.used, strict=True
    ):
        grid = sample.texture.grid.moved((top, lag, left, lag))
        cells = tuple(range(min(CELL // 2, size - 1), size, CELL * _STEP) for size in pixels.shape)
        maps = fit_maps(Settings(), Piece(np.ascontiguousarray(pixels), (0, 0), cells, grid))
        taken = (..., *(slice(0, len(along) * _STEP, _STEP) for along in cells))
        odds, used = odds[taken].reshape(len(odds), -1), used[taken].ravel()
        terms = [maps[term][: len(used)] for term in TERMS]  # The maps are flat, and padded.
        used = used & np.isfinite(maps["alpha"][: len(used)])
        parts.append(np.array([odds.argmax(axis=0), odds.max(axis=0), *terms])[:, used])
    members, sureness, alpha, roughness, ratio, angle = np.concatenate(parts, axis=1)
    table = np.full((scores.odds.shape[1], len(TERMS)), np.nan)
    for k in np.unique(members).astype(int):
        # Only the surer half of each unit counts, since a window on a border holds two textures.
        own = (members == k) & (sureness >= np.median(sureness[members == k]))
        grain = np.nan_to_num(ellipse.from_ratio_angle(ratio[own], angle[own])).mean()
        table[k] = np.median(alpha[own]), np.median(roughness[own]), *ellipse.to_ratio_angle(grain)
    return table
