"""One file of a set: its header, its grid and its pixels."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Any

from affine import Affine
from numpy.typing import NDArray

from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.location import Location
from localcov.io.readers.opened import Box, Opened, Pixels


class TilesMismatch(LocalcovError):
    """Files do not make one raster. ``among`` are those that the user should choose from."""

    def __init__(self, message: str, among: Sequence[Location] = ()) -> None:
        super().__init__(message)
        self.among = among


@dataclass(frozen=True, eq=False)
class Tile:
    location: Location
    header: Opened
    #: These two differ from the header's if the tile has been turned upside down.
    grid: Grid
    pixels: Pixels

    @classmethod
    def of(cls, location: Location, header: Opened, grid: Grid) -> Tile:
        pixels = Pixels(header.read, header.shape, header.dtype, location)
        return cls(location, header, grid, pixels)

    @property
    def transform(self) -> Affine:
        return self.grid.transform or Affine.identity()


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
        tiles.append(Tile.of(location, header, grid))
    return tiles


def with_one_row_order(tiles: Sequence[Tile]) -> list[Tile]:
    """The tiles with their rows all running as the first one's do, north or south."""
    sign = tiles[0].transform.e
    turned = (t.grid.transform and not t.grid.rotated and t.transform.e * sign < 0 for t in tiles)
    return [_upside_down(t) if turn else t for t, turn in zip(tiles, turned, strict=True)]


def _upside_down(tile: Tile) -> Tile:
    grid = tile.grid.moved((tile.grid.shape[0] - 1, -1, 0, 1))
    return replace(tile, grid=grid, pixels=replace(tile.pixels, read=_UpsideDown(tile.pixels)))


@dataclass(frozen=True)
class _UpsideDown:
    pixels: Pixels

    def __call__(self, box: Box) -> NDArray[Any]:
        *layers, rows, columns = box
        height = self.pixels.shape[-2]
        own = slice(height - rows.stop, height - rows.start)
        return self.pixels[(*layers, own, columns)][..., ::-1, :]
