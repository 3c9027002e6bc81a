"""Tiles that share one lattice, as one raster."""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from affine import Affine

from localcov.errors import LocalcovError
from localcov.ground.boxes import overlap
from localcov.ground.coordinates import same_crs
from localcov.ground.grid import Grid
from localcov.io.location import Location
from localcov.io.readers.formats import check_header
from localcov.io.readers.opened import Box, Opened, Pixels, Reader, box_shape
from localcov.numerics import Array, Integers
from localcov.rasters.decoding import Decoding

#: How far a tile's corners may lie from the lattice, in pixels.
_TOLERANCE = 0.1
_REMEDY = "warp the tiles to one grid first (gdalwarp), or give a pattern that leaves it out"

#: Top, left, bottom and right of each tile.
Boxes = Integers


class TilesMismatch(LocalcovError):
    """Files do not make one raster. ``among`` are those that the user should choose from."""

    def __init__(self, message: str, among: Sequence[Location] = ()) -> None:
        super().__init__(message)
        self.among = among


class Tile(NamedTuple):
    """One file of a set. Its grid differs from the header's if it has been turned upside down."""

    location: Location
    header: Opened
    grid: Grid


def as_tiles(headers: Iterable[tuple[Location, Opened]]) -> list[Tile]:
    """A tile for each file. Working out a grid is slow, so it is done once for each CRS."""
    first_in_crs: dict[tuple[str | None, bool], Opened] = {}
    tiles = []
    for location, header in headers:
        if (stated := header.stated_grid) and stated.transform:
            first = first_in_crs.setdefault((stated.crs_wkt, stated.rotated), header)
            grid = replace(first.grid, shape=stated.shape, transform=stated.transform)
        else:
            grid = header.grid
        tiles.append(Tile(location, header, grid))
    return tiles


def place(tiles: Sequence[Tile]) -> tuple[Boxes, Grid]:
    """Where each tile lies in the smallest grid that holds them all, on the first one's lattice."""
    grid = tiles[0].grid
    shapes = np.array([tile.grid.shape for tile in tiles])
    if grid.transform is None and all(_same_pixels(tiles[0], tile) for tile in tiles):
        return np.hstack([0 * shapes, shapes]), grid
    for tile in tiles:
        if tile.grid.transform is None:
            trouble = "no even grid on the map to place it by"
            raise TilesMismatch(f"{tile.location} has {trouble}: {_REMEDY}")
        if not same_crs(tile.grid.crs_wkt, grid.crs_wkt):
            raise mismatch(tiles, tile, "another CRS than")
    # Three corners of each tile as columns of (column, row, 1), and how far each is displaced.
    ends = np.zeros((len(tiles), 3, 3))
    ends[:, 2], ends[:, 0, 1], ends[:, 1, 2] = 1, shapes[:, 1], shapes[:, 0]
    own = np.reshape([tuple(tile.grid.affine) for tile in tiles], (-1, 3, 3))
    shifts = (np.linalg.solve(own[0], own @ ends) - ends)[:, :2]
    for trouble, errors in (
        ("another pixel size or orientation than", np.ptp(shifts, axis=2)),
        ("pixels that do not line up with those of", np.abs(shifts - shifts.round()).max(axis=2)),
    ):
        for index in np.flatnonzero(~(errors.max(axis=1) <= _TOLERANCE)).tolist():
            raise mismatch(tiles, tiles[index], trouble)
    corners = shifts[:, ::-1, 0].round().astype(np.int64)
    if grid.geographic and not grid.rotated:
        corners[:, 1] = _across_dateline(corners[:, 1], shapes[:, 1], 360 / abs(grid.affine.a))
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


def _across_dateline(columns: Array, widths: Array, turn: float) -> Array:
    """Join tiles on either side of the date line, if more than half the globe lies between."""
    starts = np.unique(columns)
    gaps = np.diff(starts)
    if not gaps.size or gaps.max() <= turn / 2 + 1 or abs(turn - round(turn)) > _TOLERANCE:
        return columns
    joined = np.where(columns <= starts[gaps.argmax()], columns + round(turn), columns)
    narrower = (joined + widths).max() - joined.min() < (columns + widths).max() - columns.min()
    return joined if narrower else columns


def mosaic(tiles: Sequence[Tile], boxes: Boxes, grid: Grid) -> Opened:
    """The tiles as one raster, given where `place` puts them."""
    first = tiles[0].header
    for tile in tiles:
        if tile.header.shape[:-2] != first.shape[:-2]:
            raise mismatch(tiles, tile, "other bands or layers than")
    layers = {n: c for n, c in first.coords.items() if not {*c.dims} & {*grid.dims}}
    refuse_same_ground(tiles, [box.tobytes() for box in boxes])
    whole = merged_header([tile.header for tile in tiles])
    corners = np.pad(boxes[:, :2], [(0, 0), (len(first.shape) - 2, 0)])
    read = MosaicReader([t.header.pixels(t.location) for t in tiles], corners, whole.dtype)
    shape, blocks = first.shape[:-2] + grid.shape, (*first.blocks[:-2], 1, 1)
    coords = {n: c for n, c in layers.items() if c.dims or n == "time"} | grid.coords()
    differing: list[Hashable] = ["variable"] if len({t.header.name for t in tiles}) > 1 else []
    for name, ours in layers.items():
        if not all(ours.equals(tile.header.coords.get(name, ours)) for tile in tiles):
            differing.append(name)
    doubts = (  # No more than that, since scenes of different days may be meant as one mosaic.
        f"its tiles differ in their {label}, and all are labelled as the first is: if they do "
        "not belong together, give a pattern that picks one set"
        for label in differing
    )
    advice = tuple(dict.fromkeys((*whole.advice, *doubts)))
    return replace(whole, read=read, shape=shape, blocks=blocks, coords=coords, advice=advice)


def merged_header(headers: Sequence[Opened]) -> Opened:
    """The first header, with the type, the files and the advice of them all."""
    dtype = np.result_type(*{header.dtype for header in headers})
    alike = len({(h.decoding.step, h.decoding.scale, h.decoding.offset) for h in headers}) == 1
    advice = [line for header in headers for line in header.advice]
    units = {str(header.attrs["units"]) for header in headers if "units" in header.attrs}
    if len(units) > 1:
        advice.append(f"its files differ in their unit ({', '.join(sorted(units))}): check them")
    return replace(
        headers[0],
        dtype=dtype,
        decoding=headers[0].decoding if alike else Decoding(dtype),
        files=tuple(file for header in headers for file in header.files),
        stamp="".join(header.stamp for header in headers),
        coords=headers[0].all_coords(),
        stated_grid=None,
        advice=tuple(dict.fromkeys(advice)),
    )


def refuse_same_ground(tiles: Sequence[Tile], places: Sequence[Hashable]) -> None:
    """Refuse two files with one place in the mosaic or the stack, unless they are STAC items."""
    seen: dict[Hashable, Tile] = {}
    for tile, own in zip(tiles, places, strict=True):
        earlier = seen.setdefault(own, tile)
        if earlier is not tile and not tile.header.is_item:
            placed = "has no even grid on the map, and " * (tile.grid.transform is None)
            raise TilesMismatch(
                f"{tile.location} {placed}covers the same ground as {earlier.location.name} with "
                "no other date in it or in its name: give one file or a pattern that matches one "
                "set",
                [each.location for each, at in zip(tiles, places, strict=True) if at == own],
            )


class MosaicReader:
    """Reads from tiles that begin at ``corners``. The first valid value wins, and gaps are NaN."""

    def __init__(self, tiles: Sequence[Pixels], corners: Any, dtype: np.dtype[Any]) -> None:
        self.tiles, self.dtype = tiles, dtype
        # A row for each axis: searching thousands of tiles is much quicker along rows.
        self.starts = np.transpose(corners).copy()
        self.stops = self.starts + np.transpose([tile.shape for tile in tiles]).copy()

    def __call__(self, box: Box) -> Array:
        values = np.full(box_shape(box), np.nan, self.dtype)
        touched = (self.starts < [[p.stop] for p in box]) & (self.stops > [[p.start] for p in box])
        for index in np.flatnonzero(touched.all(axis=0)).tolist():
            tile = self.tiles[index]
            in_box, in_tile = overlap(box, self.starts[:, index].tolist(), tile.shape)
            np.copyto(values[in_box], tile[in_tile], where=np.isnan(values[in_box]))
        return values


def with_one_step(tiles: Sequence[Tile], bounds: Sequence[float] | None) -> Sequence[Tile]:
    """Tiles whose step in longitude widens towards the poles, at the widest within ``bounds``."""
    # The Copernicus DEM and AW3D30 have such tiles. Others stay unchanged.
    if not all(t.grid.geographic and not t.grid.rotated and t.grid.affine.a > 0 for t in tiles):
        return tiles
    across, down = np.array([(tile.grid.affine.a, tile.grid.affine.e) for tile in tiles]).T
    ratios = (across / across.min()).round(2)
    if ratios.max() < 1.05 or not np.allclose(down, down[0], rtol=1e-3, atol=0):
        return tiles
    used = [t for t in tiles if bounds is None or _reaches(t.grid, bounds[1], bounds[3])] or tiles
    # The finest step would invent detail, and so make the ground look smooth from east to west.
    lattice = max((tile.grid.affine for tile in used), key=lambda transform: transform.a)
    mixed = min(tile.grid.affine.a for tile in used) < lattice.a / 1.05
    line = (
        "its tiles' step in longitude changes with latitude, so the finer ones are resampled to "
        f"the widest, {lattice.a * 3600:.4g} arc seconds: --bounds within one zone keeps its own"
    )
    zones = []
    for ratio in np.unique(ratios)[::-1]:
        members = list(compress(tiles, ratios == ratio))
        zone = _resampled(mosaic(members, *place(members)), lattice)
        zone = replace(zone, advice=zone.advice + (line,) * mixed)
        zones.append(Tile(members[0].location, zone, zone.grid))
    return zones


def _reaches(grid: Grid, bottom: float, top: float) -> bool:
    """Whether these latitudes take in more of a grid than its outermost row."""
    south, north = sorted(grid.to_map(row, 0)[1] for row in (0, grid.shape[0]))
    return min(north, top) - max(south, bottom) > abs(grid.affine.e)


def _resampled(zone: Opened, lattice: Affine) -> Opened:
    own, (height, width) = zone.grid.transform or lattice, zone.shape[-2:]
    edges = (np.array([0, width]) * own.a + own.c - lattice.c) / lattice.a
    first, last = (math.ceil(edge - 0.5 - 1e-6) for edge in edges)
    left = lattice.c + first * lattice.a
    shape = height, max(last - first, 1)
    grid = replace(zone.grid, shape=shape, transform=Affine(lattice.a, 0, left, 0, own.e, own.f))
    start = (left + lattice.a / 2 - own.c) / own.a - 0.5
    read = _Interpolated(zone.read, width, start, lattice.a / own.a)
    coords = {**zone.coords, **grid.coords()}
    return replace(zone, read=read, shape=zone.shape[:-2] + shape, coords=coords)


@dataclass(frozen=True)
class _Interpolated:
    """Column ``i`` is column ``start + i * step`` of a raster ``width`` wide."""

    read: Reader
    width: int
    start: float
    step: float

    def __call__(self, box: Box) -> Array:
        places = self.start + self.step * np.arange(box[-1].start, box[-1].stop)
        places = places.round(4).clip(0, self.width - 1)
        below = places.astype(int)
        t, taps = places - below, below + np.arange(-1, 3)[:, None]
        low, high = max(int(taps.min()), 0), min(int(taps.max()) + 1, self.width)
        found = self.read((*box[:-1], slice(low, high)))
        a, b, c, d = (
            np.where((low <= tap) & (tap < high), found.take(tap - low, -1, mode="clip"), np.nan)
            for tap in taps
        )
        # The cubic through four neighbours, or beside a gap the line through two.
        bend = t * (t - 1) / 6 * ((2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d))
        return np.where(t == 0, b, b + t * (c - b) + np.nan_to_num(bend)).astype(found.dtype)
