"""One file of a set, in little more room than its name."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.changes import Seen, Watched
from localcov.io.location import Location
from localcov.io.readers.opened import Box, Opened, Pixels


class Misfit(LocalcovError):
    """Files do not make one raster. ``among`` are those that the user should choose from."""

    def __init__(self, message: str, among: Sequence[Location] = ()) -> None:
        super().__init__(message)
        self.among = among


@dataclass(frozen=True, eq=False)
class Twin:
    """Reads any GeoTIFF that is stored as a certain one is, whatever its size and place."""

    #: That one's reader, from `open_gdal`.
    read: Any
    layers: tuple[int, ...]
    dtype: np.dtype[Any]

    @classmethod
    def of(cls, opened: Opened) -> Twin:
        read = opened.read.read if isinstance(opened.read, Watched) else opened.read
        return cls(read, opened.shape[:-2], opened.dtype)

    def pixels(self, path: str, seen: tuple[Seen, ...], shape: tuple[int, int]) -> Pixels:
        location = Location(path)
        read = replace(self.read, access=replace(self.read.access, location=location, tile=True))
        return Pixels(Watched(read, seen), self.layers + shape, self.dtype, location)


#: Where a tile's pixels come from. Thousands of these travel to workers, and a tuple is cheap.
Source = Pixels | tuple[Twin, str, tuple[Seen, ...]]


def pixels_of(source: Source, shape: tuple[int, int]) -> Pixels:
    return source if isinstance(source, Pixels) else source[0].pixels(*source[1:], shape)


@dataclass(frozen=True, eq=False)
class Tile:
    location: Location
    #: Its own header, or that of a file that differs only in what follows here.
    like: Opened
    grid: Grid
    source: Source
    files: tuple[str, ...]
    stamp: str

    @classmethod
    def of(cls, location: Location, opened: Opened) -> Tile:
        pixels = Pixels(opened.read, opened.shape, opened.dtype, location)
        return cls(location, opened, opened.grid, pixels, opened.files, opened.stamp)

    @property
    def transform(self) -> Affine:
        return self.grid.transform or Affine.identity()


def rows_alike(tiles: Sequence[Tile]) -> list[Tile]:
    """The tiles with their rows all running as the first one's do, north or south."""
    sign = tiles[0].transform.e
    turned = (t.grid.transform and not t.grid.rotated and t.transform.e * sign < 0 for t in tiles)
    return [_upside_down(t) if turn else t for t, turn in zip(tiles, turned, strict=True)]


def _upside_down(tile: Tile) -> Tile:
    pixels = pixels_of(tile.source, tile.grid.shape)
    grid = tile.grid.moved((tile.grid.shape[0] - 1, -1, 0, 1))
    return replace(tile, grid=grid, source=replace(pixels, read=_UpsideDown(pixels)))


@dataclass(frozen=True)
class _UpsideDown:
    pixels: Pixels

    def __call__(self, box: Box) -> NDArray[Any]:
        *layers, rows, columns = box
        height = self.pixels.shape[-2]
        own = slice(height - rows.stop, height - rows.start)
        return self.pixels[(*layers, own, columns)][..., ::-1, :]
