"""Tiles that share one lattice, as one raster."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.coordinates import parse_crs
from localcov.errors import LocalcovError
from localcov.grid import Grid
from localcov.io.location import Location
from localcov.io.rasters.opened import Box, Opened, Pixels, box_shape, check_header, overlap, within

#: How far a tile's corners may lie from the lattice, in pixels.
_SLACK = 0.1
_REMEDY = "warp the tiles to one grid first (gdalwarp), or give a pattern that leaves it out"


def mosaic(locations: Sequence[Location], tiles: Sequence[Opened]) -> Opened:
    """Where tiles overlap, the first that has a value gives it. Where there is none is missing."""
    first = tiles[0]
    corners = np.array(
        [
            _place(where, tile, locations[0], first)
            for where, tile in zip(locations, tiles, strict=True)
        ]
    )
    grid = first.grid
    if grid.geographic and grid.transform and not grid.rotated:
        corners[:, 1] = _across_dateline(corners[:, 1], 360 / abs(grid.transform.a))
    origin = corners.min(axis=0)
    boxes = np.hstack([corners, corners + [tile.shape[-2:] for tile in tiles]]) - np.tile(origin, 2)
    _refuse_same_ground(locations, boxes)
    shape = int(boxes[:, 2].max()), int(boxes[:, 3].max())
    check_header(shape)
    grid = replace(grid.moved((origin[0], 1, origin[1], 1)), shape=shape)
    layers = {n: c for n, c in first.coords.items() if c.dims and not {*c.dims} & {*grid.dims}}
    dtype = np.result_type(*{tile.dtype for tile in tiles})
    pixels = (Pixels(t.read, t.shape, t.dtype, w) for w, t in zip(locations, tiles, strict=True))
    alike = len({(t.decoding.step, t.decoding.scale, t.decoding.offset) for t in tiles}) == 1
    advice = (line for tile in tiles for line in (*tile.advice, *_differences(first, tile)))
    return replace(
        first,
        read=_MosaicReader(tuple(pixels), boxes, dtype),
        shape=first.shape[:-2] + shape,
        dtype=dtype,
        blocks=(*first.blocks[:-2], 1, 1),
        decoding=first.decoding if alike else type(first.decoding)(dtype),
        coords=layers | grid.coords(),
        files=tuple(file for tile in tiles for file in tile.files),
        stamp="".join(tile.stamp for tile in tiles),
        advice=tuple(dict.fromkeys(advice)),
    )


def _differences(first: Opened, tile: Opened) -> Iterator[str]:
    """Scenes of different days may well be meant as one mosaic, so this is no refusal."""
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


def _place(location: Location, tile: Opened, model: Location, first: Opened) -> tuple[int, int]:
    """The row and column of the tile's first pixel, on the lattice of the first tile."""
    grid, lattice = tile.grid, first.grid
    if grid.transform is None or lattice.transform is None:
        raise LocalcovError(f"{location} has no even grid on the map to place it by: {_REMEDY}")
    trouble = None
    if not _same_crs(grid, lattice):
        trouble = "another CRS than"
    elif tile.shape[:-2] != first.shape[:-2]:
        trouble = "other bands or layers than"
    height, width = grid.shape
    corners = np.array([[0, width, 0], [0, 0, height], [1, 1, 1]])
    own, common = (np.reshape(tuple(g.transform or ()), (3, 3)) for g in (grid, lattice))
    shifts = (np.linalg.solve(common, own @ corners) - corners)[:2]
    if not trouble and np.ptp(shifts, axis=1).max() > _SLACK:
        trouble = "another pixel size or orientation than"
    if not trouble and np.abs(shifts - shifts.round()).max() > _SLACK:
        trouble = "pixels that do not line up with those of"
    if trouble:
        raise LocalcovError(f"{location} has {trouble} {model.name}: {_REMEDY}")
    return round(shifts[1, 0]), round(shifts[0, 0])


def _same_crs(one: Grid, other: Grid) -> bool:
    if one.crs_wkt is None or other.crs_wkt is None or one.crs_wkt == other.crs_wkt:
        return one.crs_wkt == other.crs_wkt
    return parse_crs(one.crs_wkt).equals(parse_crs(other.crs_wkt), ignore_axis_order=True)


def _across_dateline(columns: NDArray[Any], turn: float) -> NDArray[Any]:
    """Join tiles on either side of the date line, if more than half the globe lies between."""
    starts = np.unique(columns)
    gaps = np.diff(starts)
    if not gaps.size or gaps.max() <= turn / 2 + 1 or abs(turn - round(turn)) > _SLACK:
        return columns
    return np.where(columns <= starts[gaps.argmax()], columns + round(turn), columns)


def _refuse_same_ground(locations: Sequence[Location], boxes: NDArray[Any]) -> None:
    seen: dict[bytes, Location] = {}
    for location, box in zip(locations, boxes, strict=True):
        if (twin := seen.setdefault(box.tobytes(), location)) is not location:
            raise LocalcovError(
                f"{location} covers the same ground as {twin.name}, so they are not tiles of one "
                "raster: give one file, or a pattern that matches one set of tiles"
            )


@dataclass(frozen=True, eq=False)
class _MosaicReader:
    tiles: tuple[Pixels, ...]
    #: Top, left, bottom and right of each tile.
    boxes: NDArray[Any]
    dtype: np.dtype[Any]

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
