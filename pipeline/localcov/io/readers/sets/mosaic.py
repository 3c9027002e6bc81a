"""Tiles that share one lattice, as one raster."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.ground.coordinates import parse_crs
from localcov.ground.grid import Grid
from localcov.io.readers.opened import Box, Opened, Pixels, box_shape, check_header, overlap, within
from localcov.io.readers.sets.tile import Tile, TilesMismatch

#: How far a tile's corners may lie from the lattice, in pixels.
_TOLERANCE = 0.1
_REMEDY = "warp the tiles to one grid first (gdalwarp), or give a pattern that leaves it out"

#: Top, left, bottom and right of each tile.
Boxes = NDArray[np.int64]


def place(tiles: Sequence[Tile]) -> tuple[Boxes, Grid]:
    """Where each tile lies in the smallest grid that holds them all, on the first one's lattice."""
    first, grid = tiles[0], tiles[0].grid
    shapes = np.array([tile.grid.shape for tile in tiles])
    if grid.transform is None and all(_same_pixels(first, tile) for tile in tiles):
        return np.hstack([0 * shapes, shapes]), grid
    for tile in tiles:
        if tile.grid.transform is None:
            raise TilesMismatch(
                f"{tile.location} has no even grid on the map to place it by: {_REMEDY}"
            )
        if not _same_crs(tile.grid.crs_wkt, grid.crs_wkt):
            raise mismatch(tiles, tile, "another CRS than")
    # Three corners of each tile as columns of (column, row, 1), and how far each is displaced.
    ends = np.zeros((len(tiles), 3, 3))
    ends[:, 2], ends[:, 0, 1], ends[:, 1, 2] = 1, shapes[:, 1], shapes[:, 0]
    own = np.reshape([tuple(tile.transform) for tile in tiles], (-1, 3, 3))
    shifts = (np.linalg.solve(own[0], own @ ends) - ends)[:, :2]
    for trouble, errors in (
        ("another pixel size or orientation than", np.ptp(shifts, axis=2)),
        ("pixels that do not line up with those of", np.abs(shifts - shifts.round()).max(axis=2)),
    ):
        for index in np.flatnonzero(~(errors.max(axis=1) <= _TOLERANCE)).tolist():
            raise mismatch(tiles, tiles[index], trouble)
    corners = shifts[:, ::-1, 0].round().astype(np.int64)
    if grid.geographic and not grid.rotated:
        corners[:, 1] = _across_dateline(corners[:, 1], shapes[:, 1], 360 / abs(first.transform.a))
    top, left = origin = corners.min(axis=0)
    boxes = np.hstack([corners - origin, corners - origin + shapes])
    shape = int(boxes[:, 2].max()), int(boxes[:, 3].max())
    check_header(shape)
    return boxes, replace(grid.moved((top, 1, left, 1)), shape=shape)


def mismatch(tiles: Sequence[Tile], tile: Tile, trouble: str) -> TilesMismatch:
    """The error for a ``tile`` that does not fit the first of ``tiles``."""
    among = tiles if len(tiles) <= 40 else (tiles[0], tile)
    message = f"{tile.location} has {trouble} {tiles[0].location.name}: {_REMEDY}"
    return TilesMismatch(message, [each.location for each in among])


def mosaic(tiles: Sequence[Tile], boxes: Boxes, grid: Grid) -> Opened:
    """The tiles as one raster. Where they overlap the first valid value wins; gaps are NaN."""
    first = tiles[0].header
    for tile in tiles:
        if tile.header.shape[:-2] != first.shape[:-2]:
            raise mismatch(tiles, tile, "other bands or layers than")
    layers = {n: c for n, c in first.coords.items() if not {*c.dims} & {*grid.dims}}
    whole = merged_header(tiles)
    differences = (line for tile in tiles for line in _differences(first, tile.header))
    return replace(
        whole,
        read=MosaicReader.of(tiles, boxes, whole.dtype),
        shape=first.shape[:-2] + grid.shape,
        blocks=(*first.blocks[:-2], 1, 1),
        coords={n: c for n, c in layers.items() if c.dims or n == "time"} | grid.coords(),
        advice=tuple(dict.fromkeys((*whole.advice, *differences))),
    )


def merged_header(tiles: Sequence[Tile]) -> Opened:
    """The first tile's header, with the type, the files and the advice of them all."""
    headers = [tile.header for tile in tiles]
    dtype = np.result_type(*{header.dtype for header in headers})
    alike = len({(h.decoding.step, h.decoding.scale, h.decoding.offset) for h in headers}) == 1
    advice = [line for header in headers for line in header.advice]
    units = {str(header.attrs["units"]) for header in headers if "units" in header.attrs}
    if len(units) > 1:
        advice.append(f"its files differ in their unit ({', '.join(sorted(units))}): check them")
    return replace(
        headers[0],
        dtype=dtype,
        decoding=headers[0].decoding if alike else type(headers[0].decoding)(dtype),
        files=tuple(file for header in headers for file in header.files),
        stamp="".join(header.stamp for header in headers),
        coords=headers[0].all_coords(),
        stated_grid=None,
        advice=tuple(dict.fromkeys(advice)),
    )


def _differences(first: Opened, tile: Opened) -> Iterator[str]:
    """Warnings about labels that differ. Scenes of different days may be meant as one mosaic."""
    differing = [] if tile.name == first.name else ["variable"]
    for name, ours in first.coords.items():
        theirs = tile.coords.get(name, ours)
        if not {*ours.dims} & {*first.dims[-2:]} and not ours.equals(theirs):
            differing.append(str(name))
    for what in differing:
        yield (
            f"its tiles differ in their {what}, and all are labelled as the first is: if they do "
            "not belong together, give a pattern that picks one set"
        )


def _same_pixels(one: Tile, other: Tile) -> bool:
    """Whether two files with no even grid agree in shape, and in a sample of their coordinates."""
    if one.grid != other.grid:
        return False
    sizes = zip(one.grid.dims, one.grid.shape, strict=True)
    sample = {dim: slice(None, None, size // 8 + 1) for dim, size in sizes}
    other_coords = other.header.all_coords()
    for name, ours in one.header.all_coords().items():
        if ours.dims and {*ours.dims} <= {*sample}:
            theirs = other_coords.get(name)
            part = {dim: sample[dim] for dim in ours.dims}
            if theirs is None or theirs.dims != ours.dims or not ours[part].equals(theirs[part]):
                return False
    return True


@lru_cache(maxsize=64)
def _same_crs(one: str | None, other: str | None) -> bool:
    if one is None or other is None or one == other:
        return one == other
    return parse_crs(one).equals(parse_crs(other), ignore_axis_order=True)


def _across_dateline(columns: NDArray[Any], widths: NDArray[Any], turn: float) -> NDArray[Any]:
    """Join tiles on either side of the date line, if more than half the globe lies between."""
    starts = np.unique(columns)
    gaps = np.diff(starts)
    if not gaps.size or gaps.max() <= turn / 2 + 1 or abs(turn - round(turn)) > _TOLERANCE:
        return columns
    joined = np.where(columns <= starts[gaps.argmax()], columns + round(turn), columns)
    narrower = (joined + widths).max() - joined.min() < (columns + widths).max() - columns.min()
    return joined if narrower else columns


def _refuse_same_ground(tiles: Sequence[Tile], boxes: Boxes) -> None:
    seen: dict[bytes, Tile] = {}
    for tile, box in zip(tiles, boxes, strict=True):
        if (
            earlier := seen.setdefault(box.tobytes(), tile)
        ) is not tile and not tile.header.is_item:
            placed = "has no even grid on the map, and " * (tile.grid.transform is None)
            raise TilesMismatch(
                f"{tile.location} {placed}covers the same ground as {earlier.location.name} with "
                "no other date in it or in its name: give one file or a pattern that matches one "
                "set",
                [each.location for each in compress(tiles, (boxes == box).all(axis=1))],
            )


@dataclass(frozen=True, eq=False)
class MosaicReader:
    """Reads a box of a mosaic from the tiles that it touches."""

    tiles: tuple[Pixels, ...]
    boxes: Boxes
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, tiles: Sequence[Tile], boxes: Boxes, dtype: np.dtype[Any]) -> "MosaicReader":
        _refuse_same_ground(tiles, boxes)
        return cls(tuple(tile.pixels for tile in tiles), boxes, dtype)

    def __call__(self, box: Box) -> NDArray[Any]:
        values = np.full(box_shape(box), np.nan, self.dtype)
        layers, area = box[:-2], box[-2:]
        touched = (self.boxes[:, :2] < [part.stop for part in area]) & (
            self.boxes[:, 2:] > [part.start for part in area]
        )
        for index in np.flatnonzero(touched.all(axis=1)):
            top, left, bottom, right = self.boxes[index].tolist()
            tile = slice(top, bottom), slice(left, right)
            part = overlap(area, tile)
            down, across = within(part, area)
            target = values[..., down, across]
            found = self.tiles[index][layers + within(part, tile)]
            np.copyto(target, found, where=np.isnan(target))
        return values
