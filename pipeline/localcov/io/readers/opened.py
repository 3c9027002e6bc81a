"""What every reader is asked and hands back, and the lazy array that is made of that."""

import math
import operator
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from localcov.errors import LocalcovError
from localcov.ground.grid import Coords, Grid
from localcov.io.location import Location
from localcov.numerics import Array
from localcov.rasters.dask_arrays import CHUNK
from localcov.rasters.decoding import Decoding
from localcov.rasters.survey import NodataCheck
from localcov.rasters.tiling import stacked, stretched

#: Values in a chunk of layers that are stored together, and in one of small layers that are not.
_INTERLEAVED_VALUES = 4 * CHUNK**2
_STACKED_VALUES = CHUNK**2 // 4
_MOST_NAMES_SHOWN = 40

#: One slice for each axis, with a start and a stop inside the array and no step.
Box = tuple[slice, ...]
#: Gives the values in a box. It travels to workers, and so holds no open file. One that wraps
#: others keeps them as ``read`` or ``tiles``, where `run.recipe` looks for their fingerprints.
Reader = Callable[[Box], Array]


@dataclass(frozen=True)
class Request:
    """The user's choices among what a file holds."""

    band: int | None = None
    var: str | None = None
    nodata: float | None = None
    #: The part of the map that will be used. Readers do not crop to it.
    bounds: tuple[float, ...] | None = None
    #: Set by localcov for one of many files, where the time to open each counts.
    is_tile: bool = False
    #: For the assets that a local STAC file points to.
    storage_options: Mapping[str, Any] | None = field(default=None, compare=False, repr=False)

    def chosen_layers(self, count: int) -> range:
        """The layers that are asked for among ``count``, from 0."""
        if self.band and self.band > count:
            raise LocalcovError(f"it has no band {self.band}: give --band from 1 to {count}")
        return range(self.band - 1, self.band) if self.band else range(count)


@dataclass(frozen=True)
class Opened:
    """A raster whose header has been read. Its last two axes are rows and columns."""

    #: Its values are decoded.
    read: Reader
    dims: tuple[Hashable, ...]
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    #: The shape of the pieces in which it is stored, each of which is read whole.
    blocks: tuple[int, ...]
    #: How the first layer is stored.
    decoding: Decoding
    coords: Mapping[Hashable, xr.Variable] = field(default_factory=dict)
    attrs: Mapping[Any, Any] = field(default_factory=dict)
    name: str | None = None
    #: Its path among the arrays of its file.
    path: str = ""
    #: The files that it is read from, and text that changes when they do.
    files: tuple[str, ...] = ()
    stamp: str = ""
    #: Warnings for the user.
    advice: tuple[str, ...] = ()
    #: What was done to its values, for the summary of a run.
    notes: tuple[str, ...] = ()
    #: Whether STAC items describe it. They date it, and spare it being sampled on opening.
    is_item: bool = False
    #: Whether a row can be found only by reading all before it.
    sequential: bool = False
    #: Zarr's fill value is 0, which may or may not mean missing.
    zero_fill: bool = False
    #: The grid, if the header states one and ``coords`` leaves it out. Making the coordinates of
    #: every tile of a mosaic would take longer than opening the files.
    stated_grid: Grid | None = None

    def all_coords(self) -> Coords:
        """``coords``, and the coordinates of `stated_grid`."""
        return {**(self.stated_grid.coords() if self.stated_grid else {}), **self.coords}

    def labelled(self) -> xr.DataArray:
        """The raster's coordinates, on zeros that take no memory."""
        zeros = np.broadcast_to(np.float32(0), self.shape)
        return xr.DataArray(zeros, self.all_coords(), self.dims, self.name, dict(self.attrs))

    def pixels(self, location: Location) -> "Pixels":
        return Pixels(self.read, self.shape, self.dtype, location)

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.labelled())

    @property
    def chunks(self) -> tuple[int, ...]:
        """The shape of dask's chunks: about 2048 pixels a side, in whole blocks."""
        (height, width), (tall, wide) = self.shape[-2:], self.blocks[-2:]
        # Layers that share a block share a chunk, which then has fewer rows and columns.
        thickness = list(map(min, self.blocks[:-2], self.shape))
        widest = 2 ** int(math.log2(max(_INTERLEAVED_VALUES / math.prod(thickness), 1)) / 2)
        side = min(CHUNK, widest)
        if wide > 2 * side and tall <= side // 4:  # A file in strips gets wide, low chunks.
            columns = min(wide, width, 8 * CHUNK)
            rows = _whole_blocks(2 ** max(round(math.log2(side**2 / columns)), 0), tall)
            if rows > height:  # A thin raster, each of whose strips would be decoded many times.
                columns = min(wide, columns * 2 ** int(math.log2(4 * rows / height)))
        else:
            rows, columns = map(_whole_blocks, stretched((height, width), side), (tall, wide))
        sizes = min(rows, height), min(columns, width)
        # Small layers also share a chunk.
        counts = [-(-size // thick) for size, thick in zip(self.shape, thickness, strict=False)]
        more = stacked(counts, _STACKED_VALUES / math.prod((*thickness, *sizes)))
        return (*map(min, map(operator.mul, more, thickness), self.shape), *sizes)


def _whole_blocks(target: int, block: int) -> int:
    """A multiple of ``block`` near ``target``, and if possible of 16, which strides divide."""
    for unit in math.lcm(block, 16), math.lcm(block, 4):
        if unit <= 1.5 * target:
            return max(1, round(target / unit)) * unit
    return max(1, round(target / block)) * block


class Absent(LocalcovError):
    """A STAC item lacks an asset, or its file is not there."""


class WhichVariable(LocalcovError):
    """``var`` picks none of a file's variables, or several. Another file of a set may have it."""

    def __init__(self, message: str, names: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.names = names


def choose(names: Sequence[str], var: str | None) -> str:
    """The one of ``names`` that ``var`` means. A path in groups may be cut to its end."""
    wanted = f"/{(var or '').strip('/')}"
    matches = [name for name in names if var is None or f"/{name}" == wanted]
    matches = matches or [name for name in names if f"/{name}".endswith(wanted)]
    if len(matches) == 1:
        return matches[0]
    if not names:
        raise LocalcovError("it holds no variable with two dimensions, and so no raster")
    trouble = "it holds several variables" if matches else f"it has no variable {var!r}"
    raise WhichVariable(f"{trouble}: {choice_hint(matches or names)}", names)


def choice_hint(names: Iterable[str]) -> str:
    listed = list(dict.fromkeys(names))
    more = f" and {len(listed) - _MOST_NAMES_SHOWN} more" if len(listed) > _MOST_NAMES_SHOWN else ""
    return f"choose one of {', '.join(listed[:_MOST_NAMES_SHOWN])}{more} with --var"


@dataclass(frozen=True, eq=False)
class LazyArray:
    """A reader as an array that dask can slice."""

    read: Reader = field(repr=False)
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: Any) -> Array:
        """Read the smallest box that holds ``key``, into which dask folds any later slicing."""
        key = key if isinstance(key, tuple) else (key,)
        key += (slice(None),) * (self.ndim - sum(part is not None for part in key))
        box: list[slice] = []
        inside: list[Any] = []
        for part in key:
            if part is not None:
                span, part = _span(part, self.shape[len(box)])
                box.append(span)
            inside.append(part)
        if any(span.start == span.stop for span in box):
            return np.empty(box_shape(tuple(box)), self.dtype)[tuple(inside)]
        return self._values(tuple(box))[tuple(inside)]

    def _values(self, box: Box) -> Array:
        return np.asarray(self.read(box), self.dtype)


@dataclass(frozen=True, eq=False)
class Pixels(LazyArray):
    """The values of a file, which its errors name."""

    location: Location
    nodata_check: NodataCheck | None = None

    def _values(self, box: Box) -> Array:
        with self.location.explaining_errors():
            values = super()._values(box)
        return self.nodata_check(values) if self.nodata_check else values


def _span(part: Any, size: int) -> tuple[slice, Any]:
    """The stretch of an axis that an index touches, and the same index within that stretch."""
    if isinstance(part, slice):
        places = range(*part.indices(size))
        low, high = sorted((places[0], places[-1])) if places else (0, -1)
        return slice(low, high + 1), slice(None, None, places.step)
    chosen = np.asarray(part, int) % size
    low, high = (int(chosen.min()), int(chosen.max())) if chosen.size else (0, -1)
    return slice(low, high + 1), chosen - low


def box_shape(box: Box) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in box)


@dataclass(frozen=True, eq=False)
class Selection:
    """Reads only the ``places`` along one axis of a raster. They may rise or fall."""

    read: Reader
    axis: int
    places: Sequence[int]
    #: If set, places go round the globe after this many.
    period: int | None = None

    def __call__(self, box: Box) -> Array:
        places = np.array(self.places[box[self.axis]])
        step = 1 if places[0] <= places[-1] else -1
        places = places % self.period if self.period else places
        own, parts = list(box), []
        for run in np.split(places, np.flatnonzero(np.diff(places) != step) + 1):
            own[self.axis] = slice(int(run.min()), int(run.max()) + 1)
            values = self.read(tuple(own))
            parts.append(values if step == 1 else np.flip(values, self.axis))
        return parts[0] if len(parts) == 1 else np.concatenate(parts, self.axis)
