"""What every reader hands back, and the lazy array that is made of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from operator import mul
from typing import Any

import numpy as np
import psutil
import xarray as xr
from numpy.typing import NDArray

from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.location import Location
from localcov.rasters.decoding import Decoding
from localcov.rasters.layers import stacked
from localcov.rasters.survey import NodataCheck
from localcov.rasters.tiling import stretched

CHUNK = 2048
#: Values in a chunk of layers that are stored together, and in one of small layers that are not.
_INTERLEAVED_VALUES = 4 * CHUNK**2
_STACKED_VALUES = CHUNK**2 // 4
#: Coordinates are held in memory, and dask lists the chunks.
LONGEST_SIDE = 10_000_000
MOST_LAYERS = 1_000_000
MODULUS = "its values are complex, so their modulus (the amplitude) is read: for radar, use --log"

#: One slice for each axis, with a start and a stop inside the array and no step.
Box = tuple[slice, ...]


@dataclass(frozen=True)
class Request:
    """The user's choices among what a file holds."""

    band: int | None = None
    var: str | None = None
    nodata: float | None = None
    #: Set by localcov for one of many files, where the time to open each counts.
    is_tile: bool = False
    #: For the assets that a local STAC file points to.
    storage_options: Mapping[str, Any] | None = field(default=None, compare=False, repr=False)


@dataclass(frozen=True)
class Opened:
    """A raster whose header has been read. Its last two axes are rows and columns."""

    #: Gives the decoded values in a box. It travels to workers, and so holds no open file.
    read: Callable[[Box], NDArray[Any]]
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

    def all_coords(self) -> dict[Hashable, xr.Variable]:
        """``coords``, and the coordinates of `stated_grid`."""
        return {**(self.stated_grid.coords() if self.stated_grid else {}), **self.coords}

    def labelled(self, data: Any = None) -> xr.DataArray:
        """``data`` with the raster's coordinates. By default it is zeros that take no memory."""
        if data is None:
            data = np.broadcast_to(np.float32(0), self.shape)
        return xr.DataArray(data, self.all_coords(), self.dims, self.name, dict(self.attrs))

    @cached_property
    def grid(self) -> Grid:
        return Grid.of(self.labelled())

    @property
    def chunks(self) -> tuple[int, ...]:
        """The shape of dask's chunks: about 2048 pixels a side, in whole blocks.

        A file in strips gets wide, low chunks. Layers that share a block share a chunk, which then
        has fewer rows and columns. Small layers also share one.
        """
        (height, width), (tall, wide) = self.shape[-2:], self.blocks[-2:]
        thickness = list(map(min, self.blocks[:-2], self.shape))
        side = min(
            CHUNK, 2 ** int(math.log2(max(_INTERLEAVED_VALUES / math.prod(thickness), 1)) / 2)
        )
        if wide > 2 * side and tall <= side // 4:
            columns = min(wide, width, 8 * CHUNK)
            rows = _whole_blocks(2 ** max(round(math.log2(side**2 / columns)), 0), tall)
            if rows > height:  # A thin raster, each of whose strips would be decoded many times.
                columns = min(wide, columns * 2 ** int(math.log2(4 * rows / height)))
        else:
            rows, columns = map(_whole_blocks, stretched((height, width), side), (tall, wide))
        sizes = min(rows, height), min(columns, width)
        counts = [-(-size // thick) for size, thick in zip(self.shape, thickness, strict=False)]
        more = stacked(counts, _STACKED_VALUES / math.prod((*thickness, *sizes)))
        return (*map(min, map(mul, more, thickness), self.shape), *sizes)


def _whole_blocks(target: int, block: int) -> int:
    """A multiple of ``block`` near ``target``, and if possible of 16, which strides divide."""
    for unit in math.lcm(block, 16), math.lcm(block, 4):
        if unit <= 1.5 * target:
            return max(1, round(target / unit)) * unit
    return max(1, round(target / block)) * block


def check_header(shape: Sequence[int], blocks: Sequence[int] = (), itemsize: int = 1) -> None:
    """Refuse, before anything is allocated, a header that promises the impossible."""
    shown = " x ".join(f"{size:,}" for size in shape)
    if 0 in shape:
        raise LocalcovError(f"it holds no pixels (its shape is {shown}): check how it was made")
    if max(shape[-2:]) > LONGEST_SIDE or math.prod(shape[:-2]) > MOST_LAYERS:
        raise LocalcovError(
            f"its header promises {shown} pixels, past the limit of {LONGEST_SIDE:,} a side and "
            f"{MOST_LAYERS:,} layers: check the header, or split the raster"
        )
    if (size := math.prod(blocks) * itemsize) > _total_memory() / 2:
        raise LocalcovError(
            f"it is stored in pieces of {size / 1e9:,.1f} GB, too large for this machine's "
            "memory: check the header, or rewrite it in tiles"
        )


@cache
def _total_memory() -> int:
    return psutil.virtual_memory().total


def check_length(location: Location, needed: int) -> None:
    """Refuse a file that ends before the data that its header points to."""
    if location.size < needed:
        raise LocalcovError(
            f"{location} is truncated: it has {location.size:,} bytes and its header promises "
            f"{needed:,}, so copy it again"
        )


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
    listed = matches or list(names)
    shown = ", ".join(listed[:40]) + (f" and {len(listed) - 40} more" if len(listed) > 40 else "")
    trouble = "it holds several variables" if matches else f"it has no variable {var!r}"
    raise WhichVariable(f"{trouble}: choose one of {shown} with --var", names)


def check_band(band: int, count: int) -> None:
    if band > count:
        raise LocalcovError(f"it has no band {band}: give --band from 1 to {count}")


@dataclass(frozen=True, eq=False)
class Pixels:
    """A reader as an array that dask can slice, and whose errors name the file."""

    read: Callable[[Box], NDArray[Any]] = field(repr=False)
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    location: Location
    nodata_check: NodataCheck | None = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, key: Any) -> NDArray[Any]:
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
        with self.location.explaining_errors():
            values = np.asarray(self.read(tuple(box)), self.dtype)
        return (self.nodata_check(values) if self.nodata_check else values)[tuple(inside)]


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


def shifted(box: Box, by: Sequence[int]) -> Box:
    return tuple(slice(p.start + shift, p.stop + shift) for p, shift in zip(box, by, strict=True))


def overlap(one: Box, other: Box) -> Box:
    return tuple(
        slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True)
    )


def within(box: Box, outer: Box) -> Box:
    """``box`` counted from the corner of ``outer``."""
    return shifted(box, [-part.start for part in outer])
