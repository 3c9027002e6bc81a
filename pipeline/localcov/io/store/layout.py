"""How a result is laid out in a store: its arrays, their chunks and their overviews."""

from __future__ import annotations

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.folder import Folder
from localcov.io.store import overviews
from localcov.io.store.chunks import StoredArray
from localcov.io.store.stored import INPUT, OVERVIEWS
from localcov.metadata.classes import read_classes
from localcov.metadata.description import Description, Kind, Meaning
from localcov.metadata.flags import NO_DATA, NOT_COMPUTED, read_flags
from localcov.rasters.layers import stacked
from localcov.rasters.tiling import stretched

#: Values in a stored chunk, where the tiles allow it.
CHUNK_VALUES = 1024**2
#: The side of a chunk in the overview levels that are built after all tiles.
DEFERRED_CHUNK = 256


@dataclass(frozen=True)
class Tiles:
    """The units of work: ``thickness`` layers thick, and ``size`` cells long on each spatial axis.

    A tile holds whole chunks of every array, so no two tasks ever write one file.
    """

    layer_dims: tuple[Hashable, ...]
    dims: tuple[Hashable, ...]
    layers: tuple[int, ...]
    shape: tuple[int, ...]
    size: tuple[int, ...]
    thickness: tuple[int, ...] = ()

    @property
    def counts(self) -> tuple[int, ...]:
        pairs = zip((*self.layers, *self.shape), (*self.thickness, *self.size), strict=True)
        return tuple(-(-n // s) for n, s in pairs)

    @property
    def total(self) -> int:
        return math.prod(self.counts)

    def corner(self, index: Sequence[int]) -> tuple[int, ...]:
        """A tile's first cell along the spatial axes."""
        return tuple(i * s for i, s in zip(index[len(self.layers) :], self.size, strict=True))

    def origin(self, index: Sequence[int], ndim: int, factor: int = 1) -> tuple[int, ...]:
        """A tile's first cell in an array of ``ndim`` dimensions, at an overview level."""
        extra = (0,) * (ndim - len(index))
        layers = (i * thick for i, thick in zip(index, self.thickness, strict=False))
        return (*layers, *extra, *(c // factor for c in self.corner(index)))

    def covers(self, variable: xr.Variable) -> bool:
        """Whether ``variable`` is a map: one that is written tile by tile."""
        return {*self.layer_dims, *self.dims} <= {*variable.dims} and variable.dtype.kind in "biuf"


@dataclass(frozen=True)
class Layout:
    """The arrays of a store, by overview factor (1 is the result itself) and name."""

    tiles: Tiles
    levels: Mapping[int, Mapping[str, StoredArray]]
    #: The overview levels that are written with each tile. The others are `deferred`.
    per_tile: tuple[int, ...]
    description: Description
    #: The grid of the first map, if that is one of classes, whose areas are then summed.
    class_grid: Grid | None = None

    @classmethod
    def of(
        cls,
        result: xr.Dataset,
        tiles: Tiles,
        keep_bits: Mapping[str, int | None],
        *,
        with_overviews: bool,
        with_input: bool,
    ) -> Layout:
        """Lay ``result`` out. ``with_input`` adds the input raster to the overviews."""
        maps = {}
        for name, data in result.data_vars.items():
            if not isinstance(name, str) or "/" in name or name[:1] in "." or name == OVERVIEWS:
                raise LocalcovError(f"a store cannot hold a variable called {name!r}: rename it")
            if tiles.covers(data.variable):
                maps[name] = map_array(name, data.variable, tiles, keep_bits.get(name))
        flat = {name: a for name, a in maps.items() if len(a.shape) == len(tiles.counts)}
        wanted = with_overviews and flat and len(tiles.dims) == 2
        factors = overviews.factors_for(tiles.shape) if wanted else ()
        per_tile = tuple(factor for factor in factors if _fits_in_tiles(factor, tiles))
        if with_input and per_tile:
            model = next(iter(flat.values()))
            flat[INPUT] = StoredArray(INPUT, model.shape, model.chunks, np.dtype("<f4"), np.nan)
        levels = {1: maps}
        for factor in factors:
            shape = [math.ceil(size / factor) for size in tiles.shape]
            sides = [math.ceil(side / factor) for side in tiles.size]
            if factor not in per_tile:
                sides = stretched(shape, DEFERRED_CHUNK if math.prod(tiles.thickness) < 8 else 64)
            levels[factor] = {
                name: replace(
                    array,
                    path=f"{OVERVIEWS}/{factor}/{name}",
                    shape=(*tiles.layers, *shape),
                    chunks=(*tiles.thickness, *map(min, sides, shape)),
                )
                for name, array in flat.items()
            }
        first = next(iter(result.data_vars.values()))
        grid = Grid.of(first) if read_classes(first.attrs) and first.ndim > 1 else None
        return cls(tiles, levels, per_tile, Description.read(result.attrs), grid)

    @property
    def deferred(self) -> tuple[int, ...]:
        """The overview levels that are built after all tiles, each from the level before."""
        return tuple(factor for factor in self.levels if factor > 1 and factor not in self.per_tile)

    @property
    def needed(self) -> list[str]:
        """The names of the variables that must be computed for each tile."""
        return list({name: None for level in self.levels.values() for name in level})

    @property
    def flags(self) -> str | None:
        """The name of the map that says why values are missing or doubtful."""
        found = (
            n
            for n, a in self.levels[1].items()
            if a.meaning.kind is Kind.FLAGS and a.fill == NO_DATA.mask
        )
        return next(found, None)

    def encode(self, index: Sequence[int], name: str, values: NDArray[Any]) -> dict[str, bytes]:
        """The files that one variable of one tile gives, its overviews included."""
        files: dict[str, bytes] = {}
        for factor in (1, *self.per_tile):
            array = self.levels[factor].get(name)
            if array is None:
                continue
            if array.is_blank(values):
                break
            if factor > 1:
                cells = math.prod((*self.tiles.layers, *self.tiles.shape))
                values = overviews.coarsen(values, array.meaning.kind, cells)
            files |= array.encode(self.tiles.origin(index, values.ndim, factor), values)
        return files

    def deferred_counts(self, factor: int) -> tuple[int, ...]:
        """How many chunks a deferred level has along each axis."""
        array = next(iter(self.levels[factor].values()))
        return tuple(-(-n // c) for n, c in zip(array.shape, array.chunks, strict=True))

    def build_deferred(self, folder: Folder, factor: int, index: Sequence[int]) -> dict[str, bytes]:
        """The files for one chunk of a deferred level, made from the level before it."""
        files: dict[str, bytes] = {}
        scales = (*(1 for _ in self.tiles.layers), overviews.STEP, overviews.STEP)
        for name, array in self.levels[factor].items():
            finer = self.levels[factor // overviews.STEP][name]
            origin = np.multiply(index, array.chunks)
            start = origin * scales
            stop = np.minimum((origin + array.chunks) * scales, finer.shape)
            values = overviews.coarsen(finer.read(folder, start, stop - start), array.meaning.kind)
            files |= array.encode(origin, values)
        return files


def map_array(name: str, variable: xr.Variable, tiles: Tiles, keep_bits: int | None) -> StoredArray:
    """How to store a variable whose dimensions are layers, extra ones and spatial ones."""
    extra = variable.shape[len(tiles.layers) : -len(tiles.dims)]
    room = CHUNK_VALUES / math.prod(extra)
    longest = stretched(tiles.size, max(1, round(room ** (1 / len(tiles.dims)))))
    sides = list(map(_chunk_length, tiles.size, tiles.shape, longest))
    thickest = stacked(tiles.thickness, room / math.prod(sides))
    dtype = variable.dtype.newbyteorder("<")
    fill = np.nan if dtype.kind == "f" else NO_DATA.mask if _is_result_flags(variable) else None
    chunks = (*map(_chunk_length, tiles.thickness, tiles.layers, thickest), *extra, *sides)
    return StoredArray(
        name, variable.shape, chunks, dtype, fill, keep_bits, Meaning.read(variable.attrs)
    )


def _is_result_flags(variable: xr.Variable) -> bool:
    """Whether these are the flags of a raster result, which have a bit for "not computed"."""
    return variable.dtype.kind == "u" and any(
        flag.meaning == NOT_COMPUTED.meaning for flag in read_flags(variable.attrs)
    )


def _chunk_length(tile: int, size: int, longest: int) -> int:
    """The chunk length: near ``longest``, and such that no chunk lies in two tiles."""
    if tile >= size:
        return math.ceil(size / math.ceil(size / longest))
    fitting = next(n for n in range(min(tile, longest), 0, -1) if tile % n == 0)
    return fitting if 4 * fitting >= longest else tile


def _fits_in_tiles(factor: int, tiles: Tiles) -> bool:
    """Whether a level can be written with the tiles: each gives whole chunks, and not tiny ones."""
    return all(
        tile >= size or (tile % factor == 0 and (factor == overviews.STEP or tile >= 64 * factor))
        for tile, size in zip(tiles.size, tiles.shape, strict=True)
    )
