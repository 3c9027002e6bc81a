"""Windows of a raster with their cells: all that the classes are fitted to and described by."""

from __future__ import annotations

import itertools
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import scipy.linalg
import xarray as xr
from numpy.typing import NDArray

from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.methods.segment.classes import Windows, blurred
from localcov.methods.segment.kernels.increments import CELL
from localcov.methods.segment.texture import MARGIN, Texture
from localcov.numerics.arrays import Floats, Floats32

#: A window's side in thinned pixels. A raster of up to ``WHOLE`` of those is one window.
SIDE, WHOLE = 192, 1200**2
#: The features of several bands are cut down to this many combinations.
_MOST_FEATURES = 24
#: Means are raised by this share of a typical increment, so that none is 0.
_FLOOR = 0.01
_NO_TEXTURE = (
    "the places sampled are flat, or have too few pixels side by side to show a texture: "
    "crop the raster to its data with --bounds, or fill its gaps first"
)

Window = Mapping[Hashable, Any]


@dataclass(frozen=True, eq=False)
class Sample:
    texture: Texture
    #: Each window's first row and column, and the thinned pixels of the first band that varies.
    corners: list[tuple[int, int]]
    pixels: list[NDArray[Any]]
    windows: Windows
    #: The mean of a cell's features before any projection: the logarithm of its roughness.
    levels: Floats32

    @classmethod
    def read(
        cls, bands: Sequence[xr.DataArray], lag: int, windows: Iterable[Window], count: int
    ) -> Sample:
        """The first ``count`` of ``windows`` that hold varying values."""
        grid, windows = Grid.of(bands[0]), iter(windows)
        corners, found = [], list[Any]()
        while batch := list(itertools.islice(windows, count - len(found))):
            thin = [
                {**w, **{d: slice(w[d].start, w[d].stop, lag) for d in grid.dims}} for w in batch
            ]
            parts = [[b.variable.isel(w).transpose(*grid.dims).data for b in bands] for w in thin]
            for window, read in zip(batch, dask.compute(*parts), strict=True):
                if any(np.fmax.reduce(v, axis=None) > np.fmin.reduce(v, axis=None) for v in read):
                    corners.append((window[grid.dims[0]].start, window[grid.dims[1]].start))
                    found.append(read)
        if not found:
            raise LocalcovError(_NO_TEXTURE)
        empty = [not any(np.isfinite(v).any() for v in band) for band in zip(*found, strict=True)]
        if any(empty):
            raise LocalcovError(
                f"band {empty.index(True) + 1} has no data: pick another with --band"
            )
        levels, sizes = zip(*map(_typical, zip(*found, strict=True)), strict=True)
        texture = Texture(grid, lag, levels, tuple(_FLOOR * (size or 1) for size in sizes))
        shape = -(-np.max([read[0].shape for read in found], axis=0) // CELL) * CELL
        measured = [
            texture.measure([_with_margin(values, shape) for values in read], top)
            for (top, _), read in zip(corners, found, strict=True)
        ]
        # With no usual share yet, the weights are the plain shares of increments that gaps leave.
        features, shares, _ = map(np.stack, zip(*measured, strict=True))
        if not shares.any():
            raise LocalcovError(_NO_TEXTURE)
        texture = replace(texture, usual_share=float(np.median(shares[shares > 0])))
        weights, level = np.minimum(shares / np.float32(texture.usual_share), 1), features.mean(1)
        if features.shape[1] > _MOST_FEATURES:
            basis = coherent_axes(Windows(features, weights), 7)[0][:_MOST_FEATURES]
            texture = replace(texture, basis=np.ascontiguousarray(basis, np.float32))
            features = np.stack([texture.projected(window) for window in features])
        band = int(np.argmax(np.array(sizes) > 0))
        return cls(
            texture, corners, [read[band] for read in found], Windows(features, weights), level
        )


def window_side(grid: Grid, lag: int) -> int:
    """In the raster's own pixels."""
    return max(grid.shape) if np.prod(grid.shape) <= WHOLE * lag**2 else SIDE * lag


def coherent_axes(cells: Windows, radius: float) -> tuple[Floats, Floats]:
    """The combinations of features that best outlast smoothing, and the smoothed features.

    These are the maximum autocorrelation factors, best first. Each varies by 1 from cell to cell.
    The smoothed features have a row for each cell that is used.
    """
    weights = cells.weights[:, None]
    sums, totals = (cells.picked(blurred(p, radius)) for p in (cells.features * weights, weights))
    smooth = (sums / totals).astype(float)
    rough = cells.rows - smooth
    within = rough.T @ rough / len(rough) + 1e-5 * np.eye(rough.shape[1])
    return scipy.linalg.eigh(np.cov(smooth.T, ddof=0), within)[1].T[::-1], smooth


def _typical(windows: Sequence[NDArray[Any]]) -> tuple[float, float]:
    """A band's typical value, and its typical second increment where that is not 0."""
    lines = [part[:: len(part) // 8 + 1] for values in windows for part in (values, values.T)]
    values = np.concatenate([line.ravel() for line in lines])
    sizes = np.concatenate([abs(np.diff(line.astype(float), 2)).ravel() for line in lines])
    if not (sizes > 0).any():
        return 0.0, 0.0
    return float(np.nanmedian(values)), float(np.median(sizes[sizes > 0]))


def _with_margin(values: NDArray[Any], shape: NDArray[np.int64]) -> NDArray[Any]:
    padding = [(MARGIN, MARGIN + full - own) for full, own in zip(shape, values.shape, strict=True)]
    return np.pad(values, padding, constant_values=np.nan)
