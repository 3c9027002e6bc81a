"""Lazy resampling of a raster onto another grid, with GDAL's warper."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr
from affine import Affine
from numpy.typing import NDArray

from localcov.ground.coordinates import transformer
from localcov.ground.grid import Grid

Window = tuple[slice, slice]
#: GDAL's warper approximates within what it is given. It gets the same tiles under any chunking.
_TILE = 512
#: The most pixels of the second raster that are read at a time.
_MAX_READ_PIXELS = 4096**2
_NO_CRS = 'LOCAL_CS["plane",UNIT["metre",1]]'


def pixel_positions(grid: Grid, x: Any, y: Any, crs_wkt: str | None) -> NDArray[np.float64]:
    """The rows and the columns, from the first pixel's corner, of places in any CRS."""
    x, y = np.asarray(x, float), np.asarray(y, float)
    if grid.transform is None:
        return np.array([y, x])
    if (move := transformer(crs_wkt, grid.crs_wkt)) is not None:
        x, y = (np.where(np.isfinite(v), v, np.nan) for v in move.transform(x, y))
    t = grid.transform
    if grid.geographic:
        west = t.c + t.a * grid.shape[1] / 2 - 180
        x = (x - west) % 360 + west
    back = ~t
    return np.array([back.d * x + back.e * y + back.f, back.a * x + back.b * y + back.c])


def _positions_in(other: Grid, grid: Grid, rows: Any, columns: Any) -> NDArray[np.float64]:
    """Where points of ``grid`` lie in ``other``."""
    t = grid.transform
    assert t is not None
    x, y = t.c + t.a * columns + t.b * rows, t.f + t.d * columns + t.e * rows
    return pixel_positions(other, x, y, grid.crs_wkt)


def _lattice(window: Window) -> list[NDArray[np.float64]]:
    return [v.ravel() for v in np.meshgrid(*(np.linspace(s.start, s.stop, 17) for s in window))]


def _overlap_points(other: Grid, grid: Grid) -> NDArray[np.float64]:
    """The rows and columns in ``other`` of those sample points of ``grid`` that lie inside it."""
    rows, columns = _lattice((slice(0, grid.shape[0]), slice(0, grid.shape[1])))
    found = _positions_in(other, grid, rows, columns)
    return found[:, ((found >= 0) & (found <= np.reshape(other.shape, (2, 1)))).all(axis=0)]


@dataclass(frozen=True, eq=False)
class Warped:
    """A lazy array of ``source``, resampled from its ``own`` grid onto ``grid``. Indexing warps."""

    source: xr.Variable
    own: Grid
    grid: Grid
    nearest: bool

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.source.shape[:-2], *self.grid.shape)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.source.dtype

    @property
    def ndim(self) -> int:
        return self.source.ndim

    @cached_property
    def _overlap(self) -> NDArray[np.float64]:
        """Points of the target that the source covers too."""
        theirs = _positions_in(self.grid, self.own, *_overlap_points(self.own, self.grid))
        return np.concatenate([theirs, _overlap_points(self.grid, self.own)], axis=1)

    def overlaps(self) -> bool:
        return bool(self._overlap.size)

    @cached_property
    def _scales(self) -> NDArray[np.float64]:
        """How many of the source's rows and columns one pixel of the target spans."""
        at = _positions_in(self.own, self.grid, *self._overlap)
        moves = [
            _positions_in(self.own, self.grid, *(self._overlap + step)) - at
            for step in ([[1], [0]], [[0], [1]])
        ]
        spans = (span[np.isfinite(span)] for span in np.hypot(*moves))
        return np.clip([np.median(span) if span.size else 1.0 for span in spans], 1e-6, None)

    def _source_window(self, window: Window) -> Window | None:
        """The part of the source that a part of the target is made from."""
        found = _positions_in(self.own, self.grid, *_lattice(window))
        found = found[:, np.isfinite(found).all(axis=0)]
        if not found.size:
            return None
        if period := self.own.period:  # Its columns go on past the seam.
            middle = self._middle_column(window, found[1])
            if self.grid.geographic:
                found[1] = np.unwrap(found[1], period=period)
            each = found[1].mean() if self.grid.geographic else found[1]
            found[1] -= period * np.round((each - middle) / period)
        margin = 3 * np.maximum(self._scales, 1) + np.ptp(found, axis=1) / 32
        low = np.floor(found.min(axis=1) - margin).astype(int)
        high = np.ceil(found.max(axis=1) + margin).astype(int)
        for axis in range(1 if period else 2):
            low[axis], high[axis] = max(low[axis], 0), min(high[axis], self.own.shape[axis])
        return (slice(low[0], high[0]), slice(low[1], high[1])) if (low < high).all() else None

    def _middle_column(self, window: Window, columns: NDArray[np.float64]) -> float:
        """The column of a source that goes round the globe at which the target's part lies."""
        t, own, period = self.grid.transform, self.own.transform, self.own.period
        assert t is not None
        assert own is not None
        assert period
        if self.grid.geographic:
            return (t.c + t.a * (window[1].start + window[1].stop) / 2 - own.c) / own.a
        turn = np.exp(2j * np.pi * columns / period).mean()
        round_the_pole = abs(turn) < 0.7
        return -own.c / own.a if round_the_pole else np.angle(turn) * period / (2 * np.pi)

    def _read(self, layers: tuple[int, ...], window: Window) -> NDArray[Any]:
        rows, columns = window
        period, pieces = self.own.period or self.own.shape[1], []
        for turn in range(columns.start // period * period, columns.stop, period):
            inside = slice(max(columns.start - turn, 0), min(columns.stop - turn, period))
            part = self.source[(*layers, rows, inside)]
            pieces.append(
                part.data.compute(scheduler="synchronous") if part.chunks else part.values
            )
        return np.concatenate(pieces, axis=1)

    def __getitem__(self, index: tuple[Any, ...]) -> NDArray[Any]:
        spans = [np.arange(size)[part] for size, part in zip(self.shape, index, strict=True)]
        shape = [size for span in spans for size in span.shape]
        *layers, rows, columns = (np.atleast_1d(span) for span in spans)
        found = np.full([span.size for span in spans], np.nan, self.dtype)
        if self._is_rescaling and found.size:
            self._pick(found, layers, rows, columns)
            return found.reshape(shape)
        side = int(np.clip(2048 / self._scales.max(), 16, _TILE))
        tiles, (height, width) = [], self.grid.shape
        for top, left in itertools.product(*(np.unique(s // side) * side for s in (rows, columns))):
            tile = slice(top, min(top + side, height)), slice(left, min(left + side, width))
            if needed := self._source_window(tile):
                tiles.append((tile, needed))
        if not tiles or not found.size:
            return found.reshape(shape)
        box = tuple(
            slice(min(n[axis].start for _, n in tiles), max(n[axis].stop for _, n in tiles))
            for axis in (0, 1)
        )
        at_once = math.prod(part.stop - part.start for part in box) <= _MAX_READ_PIXELS
        for place in np.ndindex(*found.shape[:-2]):
            layer = tuple(int(span[i]) for span, i in zip(layers, place, strict=True))
            held = self._read(layer, (box[0], box[1])) if at_once else None
            for tile, needed in tiles:
                part = (
                    slice(n.start - b.start, n.stop - b.start)
                    for n, b in zip(needed, box, strict=True)
                )
                values = self._read(layer, needed) if held is None else held[tuple(part)]
                down, across = rows - tile[0].start, columns - tile[1].start
                i, j = (np.flatnonzero((s >= 0) & (s < side)) for s in (down, across))
                warped = self._warp(values, needed, tile)
                found[place][np.ix_(i, j)] = warped[np.ix_(down[i], across[j])]
        return found.reshape(shape)

    @cached_property
    def _is_rescaling(self) -> bool:
        """Whether pixels are only repeated, as for classes at half the resolution."""
        plain = not (self.own.rotated or self.grid.rotated or self.own.geographic)
        same_crs = transformer(self.own.crs_wkt, self.grid.crs_wkt) is None
        return self.nearest and plain and same_crs and self._scales.max() <= 1.001

    def _pick(self, found: NDArray[Any], layers: list[Any], rows: Any, columns: Any) -> None:
        """Write the nearest pixels to ``found``, which is far quicker than a warp."""
        own, t = self.own.transform, self.grid.transform
        assert own is not None
        assert t is not None
        down = np.floor((t.f + t.e * (rows + 0.5) - own.f) / own.e + 1e-10).astype(int)
        across = np.floor((t.c + t.a * (columns + 0.5) - own.c) / own.a + 1e-10).astype(int)
        inside = (
            (down >= 0) & (down < self.own.shape[0]),
            (across >= 0) & (across < self.own.shape[1]),
        )
        down, across = down[inside[0]], across[inside[1]]
        for place in np.ndindex(*found.shape[:-2]) if down.size and across.size else ():
            layer = tuple(int(span[i]) for span, i in zip(layers, place, strict=True))
            box = slice(down.min(), down.max() + 1), slice(across.min(), across.max() + 1)
            values = (
                self._read(layer, box).take(down - down.min(), 0).take(across - across.min(), 1)
            )
            found[place][np.ix_(*inside)] = values

    def _warp(self, values: NDArray[Any], needed: Window, tile: Window) -> NDArray[Any]:
        from rasterio import band
        from rasterio.warp import Resampling, reproject

        method = Resampling.cubic if self._scales.max() < 2 / 3 else Resampling.bilinear
        ours, theirs = (g.crs_wkt or _NO_CRS for g in (self.grid, self.own))
        if transformer(self.own.crs_wkt, self.grid.crs_wkt) is None:
            ours = theirs = self.grid.crs_wkt or self.own.crs_wkt or _NO_CRS
        with (
            _in_memory(self.own, needed, theirs, self.dtype) as source,
            _in_memory(self.grid, tile, ours, self.dtype) as target,
        ):
            source.write(values, 1)
            reproject(
                band(source, 1),
                band(target, 1),
                src_nodata=np.nan,
                dst_nodata=np.nan,
                resampling=Resampling.nearest if self.nearest else method,
                YSCALE=_kernel_scale(self._scales[0]),
                XSCALE=_kernel_scale(self._scales[1]),
            )
            return target.read(1)


def _kernel_scale(span: float) -> float:
    """GDAL widens its kernel for a finer source. One that is barely finer is not blurred."""
    return 1.0 if span < 1.05 else float(1 / span)


def _in_memory(grid: Grid, window: Window, crs_wkt: str, dtype: np.dtype[Any]) -> Any:
    """An empty GDAL dataset on a part of ``grid``.

    Given plain arrays, rasterio makes datasets with no transform and hides its warning of that with
    `warnings.catch_warnings`. On threads this shows the warning, or hides all others for good.
    """
    import rasterio

    t = grid.moved((window[0].start, 1, window[1].start, 1)).transform
    assert t is not None
    t = Affine(t.a, t.b, t.c or 1e-100, t.d, t.e, t.f)  # The identity would count as none.
    height, width = (int(part.stop - part.start) for part in window)
    return rasterio.open("", "w+", "MEM", width, height, 1, crs_wkt, t, dtype)
