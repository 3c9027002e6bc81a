"""Arrays that lie uncompressed in a file: NumPy's .npy, and the classic NetCDF formats.

Neither library reads a window through fsspec, and NetCDF's makes up zeros for the end of a
truncated file. docs/validation/clusters.md compares their speed with this.
"""

import math
from dataclasses import dataclass
from typing import IO, Any

import numpy as np

from localcov.io.location import Location
from localcov.io.readers.cf import StoredArray, netcdf_fill, open_variable
from localcov.io.readers.formats import check_length
from localcov.io.readers.opened import Box, Opened, Request, WhichVariable, box_shape
from localcov.numerics import Array
from localcov.rasters.decoding import float_type

_NETCDF_TYPES = ("", "i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")
_LARGEST_FETCH = 2**25


@dataclass(frozen=True)
class RawArray:
    """Reads boxes of an array that starts ``offset`` bytes into a file."""

    location: Location
    offset: int
    dtype: np.dtype[Any]
    strides: tuple[int, ...]

    def span(self, box: Box) -> tuple[int, int]:
        """The first byte of a box, and the one after its last."""
        steps = list(zip(box, self.strides, strict=True))
        first = self.offset + sum(part.start * stride for part, stride in steps)
        last = self.offset + sum((part.stop - 1) * stride for part, stride in steps)
        return first, last + self.dtype.itemsize

    def __call__(self, box: Box) -> Array:
        (start, stop), shape = self.span(box), box_shape(box)
        if self.location.local:
            mapped = np.memmap(self.location.url, np.uint8, "r")
            if len(mapped) < stop:
                raise EOFError("the file ends too soon")
            return np.ndarray(shape, self.dtype, mapped, start, self.strides).copy()
        if stop - start <= _LARGEST_FETCH:
            found = self.location.read(start, stop)
            return np.ndarray(shape, self.dtype, found, 0, self.strides).copy()
        axis = max(range(len(box)), key=lambda a: self.strides[a] * (shape[a] > 1))
        middle = box[axis].start + shape[axis] // 2
        halves = slice(box[axis].start, middle), slice(middle, box[axis].stop)
        return np.concatenate([self((*box[:axis], h, *box[axis + 1 :])) for h in halves], axis)

    def check(self, shape: tuple[int, ...]) -> None:
        """Refuse a file that is too short for an array of this shape."""
        if 0 not in shape:
            check_length(self.location, self.span(tuple(slice(0, size) for size in shape))[1])


def c_strides(shape: tuple[int, ...], dtype: np.dtype[Any]) -> tuple[int, ...]:
    return tuple(math.prod(shape[axis + 1 :]) * dtype.itemsize for axis in range(len(shape)))


def open_npy(location: Location, request: Request) -> Opened:
    with location.open() as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, fortran, dtype = header(file)
        offset = file.tell()
    if dtype.kind != "c":
        float_type(dtype)
    if request.var is not None:
        raise WhichVariable("it holds one array with no name: leave out --var")
    strides = c_strides(shape[::-1], dtype)[::-1] if fortran else c_strides(shape, dtype)
    read = RawArray(location, offset, dtype, strides)
    read.check(shape)
    stored = StoredArray(read, None, shape, dtype, {}, (1,) * len(shape))
    return open_variable(location, {"": stored}, {}, request)


class _Header:
    """The fields of a classic NetCDF header, in the order of the format's specification."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self.file, self.size = file, size
        version = file.read(4)[3]
        self.count_bytes, self.offset_bytes = (8 if version == 5 else 4), (4 if version == 1 else 8)

    def take(self, length: int) -> bytes:
        if not 0 <= length <= self.size - self.file.tell():
            raise EOFError("the header runs past the end of the file")
        return self.file.read(length + -length % 4)[:length]

    def number(self, length: int | None = None) -> int:
        return int.from_bytes(self.take(length or self.count_bytes), "big", signed=True)

    def name(self) -> str:
        return self.take(self.number()).decode(errors="replace")

    def dtype(self) -> np.dtype[Any]:
        return np.dtype(_NETCDF_TYPES[self.number(4)])

    def entries(self) -> range:
        self.take(4)  # A tag that tells the kind of list.
        return range(self.number())

    def attrs(self) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for _ in self.entries():
            name, dtype = self.name(), self.dtype()
            raw = self.take(self.number() * dtype.itemsize)
            if dtype.kind == "S":
                found[name] = raw.rstrip(b"\0").decode(errors="replace")
            else:
                values = np.frombuffer(raw, dtype).astype(dtype.newbyteorder("="))
                found[name] = values[0] if len(values) == 1 else values
        return found


def open_classic(location: Location, request: Request) -> Opened:
    with location.open() as file:
        header = _Header(file, location.size)
        records = header.number()
        dims = [(header.name(), header.number()) for _ in header.entries()]
        attrs = header.attrs()
        variables = []
        for _ in header.entries():
            name = header.name()
            own = [dims[header.number()] for _ in range(header.number())]
            own_attrs, dtype = header.attrs(), header.dtype()
            header.number()  # The variable's size, which is wrong when it is large.
            variables.append((name, own, own_attrs, dtype, header.number(header.offset_bytes)))
    # Variables along the dimension of length 0 are interleaved, record by record.
    slabs = {
        begin: math.prod(size for _, size in own[1:]) * dtype.itemsize
        for _, own, _, dtype, begin in variables
        if own and own[0][1] == 0
    }
    record = sum(size + (-size % 4 if len(slabs) > 1 else 0) for size in slabs.values())
    if records < 0 and record:  # Written as a stream: the length tells.
        records = (location.size - min(slabs)) // record
    arrays = {}
    for name, own, own_attrs, dtype, begin in variables:
        shape = tuple(size or records for _, size in own)
        strides = c_strides(shape, dtype)
        if own and own[0][1] == 0:
            strides = (record, *strides[1:])
        read = RawArray(location, begin, dtype, strides)
        read.check(shape)
        fill = None if "_FillValue" in own_attrs else netcdf_fill(dtype)
        names = tuple(dim for dim, _ in own)
        arrays[name] = StoredArray(read, names, shape, dtype, own_attrs, (1,) * len(shape), fill)
    return open_variable(location, arrays, attrs, request)
