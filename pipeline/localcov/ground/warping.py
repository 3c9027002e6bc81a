"""Lazy resampling of a raster onto another grid, with GDAL's warper."""

import itertools
import math
from collections.abc import Iterable
from functools import cached_property
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from localcov.ground.boxes import Box
from localcov.ground.coordinates import transformer
from localcov.ground.grid import Grid

#: GDAL's warper approximates within what it is given. It gets the same tiles under any chunking.
_TILE = 512
#: The most pixels of the second raster that are read at a time.
_MAX_READ_PIXELS = 4096**2
_NO_CRS = 'LOCAL_CS["plane",UNIT["metre",1]]'
#: Layers of the source, each with the array that it is resampled into.
_Planes = Iterable[tuple[tuple[int, ...], NDArray[Any]]]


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
    return pixel_positions(other, *grid.to_map(rows, columns), grid.crs_wkt)


def _lattice(box: Box) -> list[NDArray[np.float64]]:
    rows, columns = np.linspace(box.top, box.bottom, 17), np.linspace(box.left, box.right, 17)
    return [places.ravel() for places in np.meshgrid(rows, columns)]


def _overlap_points(other: Grid, grid: Grid) -> NDArray[np.float64]:
    """The rows and columns in ``other`` of those sample points of ``grid`` that lie inside it."""
    found = _positions_in(other, grid, *_lattice(Box(0, 0, *grid.shape)))
    return found[:, ((found >= 0) & (found <= np.reshape(other.shape, (2, 1)))).all(axis=0)]


class Warped:
    """A lazy array of ``source``, resampled from its ``own`` grid onto ``grid``. Indexing warps.

    ``source`` is any array whose slices are NumPy arrays.
    """

    def __init__(self, source: Any, own: Grid, grid: Grid, nearest: bool) -> None:
        self.source, self.own, self.grid, self.nearest = source, own, grid, nearest
        self.shape = (*source.shape[:-2], *grid.shape)
        self.dtype, self.ndim = source.dtype, source.ndim

    @cached_property
    def overlap(self) -> NDArray[np.float64]:
        """Points of the target that the source covers too."""
        theirs = _positions_in(self.grid, self.own, *_overlap_points(self.own, self.grid))
        return np.concatenate([theirs, _overlap_points(self.grid, self.own)], axis=1)

    @cached_property
    def _scales(self) -> NDArray[np.float64]:
        """How many of the source's rows and columns one pixel of the target spans."""
        at = _positions_in(self.own, self.grid, *self.overlap)
        neighbours = (self.overlap + step for step in ([[1], [0]], [[0], [1]]))
        moves = [_positions_in(self.own, self.grid, *points) - at for points in neighbours]
        spans = (span[np.isfinite(span)] for span in np.hypot(*moves))
        return np.clip([np.median(span) if span.size else 1.0 for span in spans], 1e-6, None)

    def __getitem__(self, index: tuple[Any, ...]) -> NDArray[Any]:
        spans = [np.arange(size)[part] for size, part in zip(self.shape, index, strict=True)]
        *layers, rows, columns = (np.atleast_1d(span) for span in spans)
        found = np.full([span.size for span in spans], np.nan, self.dtype)
        if found.size:
            planes = found.reshape(-1, rows.size, columns.size)
            resample = self._pick if self._is_rescaling else self._warp_tiles
            resample(zip(itertools.product(*layers), planes, strict=True), rows, columns)
        return found.reshape([size for span in spans for size in span.shape])

    def _read(self, layer: tuple[int, ...], box: Box) -> NDArray[Any]:
        """A part of the source, whose columns may go on past the seam of the globe."""
        period, parts = self.own.period or self.own.shape[1], []
        for turn in range(box.left // period * period, box.right, period):
            columns = slice(max(box.left - turn, 0), min(box.right - turn, period))
            parts.append(self.source[(*map(int, layer), slice(box.top, box.bottom), columns)])
        return np.concatenate(parts, axis=1)

    @cached_property
    def _is_rescaling(self) -> bool:
        """Whether pixels are only repeated, as for classes at half the resolution."""
        plain = not (self.own.rotated or self.grid.rotated or self.own.geographic)
        same_crs = transformer(self.own.crs_wkt, self.grid.crs_wkt) is None
        return self.nearest and plain and same_crs and self._scales.max() <= 1.001

    def _pick(self, planes: _Planes, rows: NDArray[Any], columns: NDArray[Any]) -> None:
        """Take the nearest pixels, which is far quicker than a warp."""
        own, t, (height, width) = self.own.affine, self.grid.affine, self.own.shape
        down = np.floor((t.f + t.e * (rows + 0.5) - own.f) / own.e + 1e-10).astype(int)
        across = np.floor((t.c + t.a * (columns + 0.5) - own.c) / own.a + 1e-10).astype(int)
        inside = (down >= 0) & (down < height), (across >= 0) & (across < width)
        down, across = down[inside[0]], across[inside[1]]
        for layer, plane in planes if down.size and across.size else ():
            box = Box(down.min(), across.min(), down.max() + 1, across.max() + 1)
            values = self._read(layer, box)
            plane[np.ix_(*inside)] = values.take(down - box.top, 0).take(across - box.left, 1)

    def _warp_tiles(self, planes: _Planes, rows: NDArray[Any], columns: NDArray[Any]) -> None:
        side = int(np.clip(2048 / self._scales.max(), 16, _TILE))
        longitudes, _ = self.grid.to_map(0.5, np.array([0.5, self.grid.shape[1] - 0.5]))
        if self.grid.geographic and self.own.projected and abs(longitudes).max() > 180:
            # If a tile holds a polar map's far pole, GDAL keeps only what comes back unchanged from
            # the projection, which no longitude past 180 does. So keep that pole and the map apart.
            side = min(side, math.ceil(45 / math.hypot(self.grid.affine.d, self.grid.affine.e)))
        needed: dict[Box, Box] = {}
        for top, left in itertools.product(*(np.unique(s // side) * side for s in (rows, columns))):
            tile = Box(top, left, top + side, left + side).cut_to(Box(0, 0, *self.grid.shape))
            if box := self._source_box(tile):
                needed[tile] = box
        if not needed:
            return
        whole = Box.around(needed.values())
        for layer, plane in planes:
            held = self._read(layer, whole) if math.prod(whole.shape) <= _MAX_READ_PIXELS else None
            for tile, box in needed.items():
                values = self._read(layer, box) if held is None else held[box.within(whole)]
                down, across = rows - tile.top, columns - tile.left
                i, j = (np.flatnonzero((s >= 0) & (s < side)) for s in (down, across))
                plane[np.ix_(i, j)] = self._warp(values, box, tile)[np.ix_(down[i], across[j])]

    def _source_box(self, tile: Box) -> Box | None:
        """The part of the source that a part of the target is made from."""
        found = _positions_in(self.own, self.grid, *_lattice(tile))
        found = found[:, np.isfinite(found).all(axis=0)]
        if not found.size:
            return None
        if period := self.own.period:
            found[1] = self._past_the_seam(found[1], tile, period)
        margin = 3 * np.maximum(self._scales, 1) + np.ptp(found, axis=1) / 32
        ends = [*np.floor(found.min(axis=1) - margin), *np.ceil(found.max(axis=1) + margin)]
        # Python's integers, since the far pole of a polar map is beyond the range of NumPy's.
        box, limits = Box(*map(int, ends)), Box(0, 0, *self.own.shape)
        box = box.cut_to(limits._replace(left=box.left, right=box.right) if period else limits)
        return None if box.empty else box

    def _past_the_seam(self, columns: NDArray[Any], tile: Box, period: int) -> NDArray[Any]:
        """The ``columns`` of a source that goes round the globe, moved to where ``tile`` lies."""
        t, own = self.grid.affine, self.own.affine
        if self.grid.geographic:
            middle = (t.c + t.a * (tile.left + tile.right) / 2 - own.c) / own.a
            columns = np.unwrap(columns, period=period)
            return columns - period * np.round((columns.mean() - middle) / period)
        turn = np.exp(2j * np.pi * columns / period).mean()
        round_the_pole = abs(turn) < 0.7
        middle = -own.c / own.a if round_the_pole else np.angle(turn) * period / (2 * np.pi)
        return columns - period * np.round((columns - middle) / period)

    def _warp(self, values: NDArray[Any], needed: Box, tile: Box) -> NDArray[Any]:
        from rasterio import band
        from rasterio.warp import Resampling, reproject

        method = Resampling.cubic if self._scales.max() < 2 / 3 else Resampling.bilinear
        method = Resampling.nearest if self.nearest else method
        # GDAL widens its kernel for a finer source. One that is barely finer is not blurred.
        down, across = (1.0 if span < 1.05 else float(1 / span) for span in self._scales)
        scales = {"YSCALE": down, "XSCALE": across}
        ours, theirs = (g.crs_wkt or _NO_CRS for g in (self.grid, self.own))
        if transformer(self.own.crs_wkt, self.grid.crs_wkt) is None:
            ours = theirs = self.grid.crs_wkt or self.own.crs_wkt or _NO_CRS
        with (
            _in_memory(self.own, needed, theirs, self.dtype) as source,
            _in_memory(self.grid, tile, ours, self.dtype) as target,
        ):
            source.write(values, 1)
            reproject(band(source, 1), band(target, 1), resampling=method, **scales)
            return target.read(1)


def _in_memory(grid: Grid, box: Box, crs_wkt: str, dtype: np.dtype[Any]) -> Any:
    """An empty GDAL dataset on a part of ``grid``."""
    # Given plain arrays, rasterio makes datasets with no transform and hides its warning of that by
    # `warnings.catch_warnings`. On threads this shows the warning, or hides all others for good.
    import rasterio

    t = grid.moved((box.top, 1, box.left, 1)).affine
    t = Affine(t.a, t.b, t.c or 1e-100, t.d, t.e, t.f)  # The identity would count as none.
    height, width = map(int, box.shape)
    return rasterio.open("", "w+", "MEM", width, height, 1, crs_wkt, t, dtype, nodata=np.nan)
