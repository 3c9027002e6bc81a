"""NetCDF-4 and other HDF5 files.

The HDF5 library lets one thread in at a time. So it only finds the bytes, and each thread
decompresses them for itself, which also serves the codecs that h5py lacks. See
docs/validation/clusters.md.
"""

import asyncio
import gc
import math
import posixpath
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from typing import Any

import fsspec.asyn
import h5py
import numcodecs
import numpy as np

from localcov.ground.boxes import chunks_in
from localcov.io.location import Location
from localcov.io.readers.cf import StoredArray, netcdf_fill, open_variable
from localcov.io.readers.gdal import open_gdal
from localcov.io.readers.hdf4 import EosGrid, eos_grids
from localcov.io.readers.opened import Box, Opened, Reader, Request, box_shape
from localcov.io.readers.raw import RawArray, c_strides
from localcov.numerics import Array

#: Groups of products whose georeferencing is their own, and which GDAL knows.
_GDAL_PRODUCTS = ("HDFEOS", "BAG_root", "BathymetryCoverage")
_BOOKKEEPING = ("CLASS", "NAME", "DIMENSION_LIST", "DIMENSION_LABELS", "REFERENCE_LIST")
_SHUFFLE = 2
#: How to undo a filter, by its registered number.
_FILTERS: dict[int, Callable[[Any], Any]] = {
    1: zlib.decompress,
    3: lambda raw: numcodecs.Fletcher32().decode(raw),
    307: numcodecs.BZ2().decode,
    32001: numcodecs.Blosc().decode,
    32015: numcodecs.Zstd().decode,
}
#: Below this many values in a chunk, the library's loop over chunks beats ours.
_SMALL_CHUNK = 4096
_REMOTE = threading.RLock()


@contextmanager
def _without_garbage_collection() -> Iterator[None]:
    """Keep the garbage collector out of the thread that fetches remote bytes."""
    # h5py holds its lock while it waits for that thread. Freeing any h5py object there would need
    # the same lock, and both would wait forever.
    with _REMOTE:
        collecting = gc.isenabled()
        gc.disable()
        try:
            fsspec.asyn.sync(fsspec.asyn.get_loop(), asyncio.sleep, 0)  # Wait for a running one.
            yield
        finally:
            if collecting:
                gc.enable()


@contextmanager
def _file(location: Location) -> Iterator[h5py.File]:
    guard = nullcontext() if location.local else _without_garbage_collection()
    # Given a name, HDF5 refuses a file that this process has open with other settings.
    with guard, location.open() as raw, h5py.File(raw, "r") as file:
        yield file


def file_attrs(location: Location) -> dict[str, Any]:
    """The attributes of the file as a whole."""
    with _file(location) as file:
        return _attrs(file)


def open_hdf5(location: Location, request: Request) -> Opened:
    with _file(location) as file:
        if any(name in file for name in _GDAL_PRODUCTS):
            texts = file.get("HDFEOS INFORMATION", {})
            arrays, attrs = None, {k: bytes(texts[k][()]).decode() for k in texts if "Struct" in k}
        else:
            arrays, attrs = _arrays(location, file), _attrs(file)
    if arrays is None:
        return _on_eos_grid(open_gdal(location, request), eos_grids(attrs))
    return open_variable(location, arrays, attrs, request)


def _on_eos_grid(opened: Opened, grids: list[EosGrid]) -> Opened:
    """Place a field that GDAL does not, as it fails to with spaces in the field's name."""
    if opened.grid.transform or opened.grid.gcps:
        return opened
    fitting = [grid for grid in grids if grid.shape == opened.shape[-2:]]
    listing = [grid for grid in fitting if f'"{opened.name}"' in grid.text.replace(" ", "_")]
    return replace(opened, stated_grid=(listing or fitting)[0].placed()) if fitting else opened


def _arrays(location: Location, file: h5py.File) -> dict[str, StoredArray]:
    arrays = {}

    def visit(path: str, node: Any) -> None:
        if not isinstance(node, h5py.Dataset) or node.shape is None:
            return
        if "but not a netCDF variable" in str(node.attrs.get("NAME")):
            return
        attrs, fill = _attrs(node), None
        if node.dtype.kind in "iuf" and "_FillValue" not in attrs:
            is_netcdf = "DIMENSION_LIST" in node.attrs
            fill = netcdf_fill(node.dtype) if is_netcdf else float(node.fillvalue) or None
        read, blocks = _reader(location, node), node.chunks or (1,) * node.ndim
        stored = StoredArray(read, _dims(node), node.shape, node.dtype, attrs, blocks, fill)
        arrays[path.replace("_nc4_non_coord_", "")] = stored

    file.visititems(visit)
    return arrays


def _dims(dataset: h5py.Dataset) -> tuple[str, ...] | None:
    if dataset.is_scale and dataset.ndim == 1:
        return (posixpath.basename(dataset.name),)
    try:
        names = [posixpath.basename(dim[0].name) if len(dim) else dim.label for dim in dataset.dims]
    except (RuntimeError, KeyError, TypeError):  # Scales that a copy has left dangling.
        return None
    if not all(names[-2:]):
        return None
    return tuple(name or f"dim_{axis}" for axis, name in enumerate(names))


def _attrs(node: Any) -> dict[str, Any]:
    found = {}
    for name in node.attrs:
        if name in _BOOKKEEPING or name.startswith(("_Netcdf4", "_NC", "_nc3")):
            continue
        values = np.ravel(node.attrs[name])
        if values.dtype.kind in "iuf":
            values = values.astype(values.dtype.newbyteorder("="))
            found[name] = values[0] if len(values) == 1 else values
        elif len(values) and all(isinstance(value, str | bytes) for value in values):
            texts = (v if isinstance(v, bytes) else v.encode(errors="replace") for v in values)
            found[name] = " ".join(text.decode(errors="replace") for text in texts)
    return found


def _reader(location: Location, dataset: h5py.Dataset) -> Reader:
    dtype, chunks, name = dataset.dtype, dataset.chunks, dataset.name
    if dtype.kind in "iuf" and chunks:
        settings = dataset.id.get_create_plist()
        filters = tuple(settings.get_filter(index)[0] for index in range(settings.get_nfilters()))
        we_can_decode = set(filters) <= {_SHUFFLE, *_FILTERS}
        h5py_can_decode = all(h5py.h5z.filter_avail(number) for number in filters)
        if we_can_decode and not (h5py_can_decode and math.prod(chunks) < _SMALL_CHUNK):
            return partial(_read_chunks, location, name, filters)
    elif dtype.kind in "iuf" and not dataset.file.userblock_size and dataset.id.get_offset():
        return RawArray(location, dataset.id.get_offset(), dtype, c_strides(dataset.shape, dtype))
    return partial(_read_with_h5py, location, name)


def _read_with_h5py(location: Location, path: str, box: Box) -> Array:
    """Let h5py read and decompress, under its lock."""
    with _file(location) as file:
        return file[path][box]


def _raw_chunk(dataset: Any, corner: tuple[int, ...]) -> tuple[int, bytes] | None:
    """A chunk's mask of skipped filters and its bytes, unless it was never written."""
    try:
        return dataset.read_direct_chunk(corner)
    except (RuntimeError, OSError, ValueError):
        if dataset.get_chunk_info_by_coord(corner).byte_offset is not None:
            raise
        return None


def _read_chunks(location: Location, path: str, filters: tuple[int, ...], box: Box) -> Array:
    """Read each chunk as it is stored, and decompress it outside h5py's lock."""
    with _file(location) as file:
        dataset = file[path]
        dtype, shape, fill = dataset.dtype, dataset.chunks, dataset.fillvalue
        chunks = ((tuple(np.multiply(at, shape)), boxes) for at, *boxes in chunks_in(box, shape))
        stored = [(_raw_chunk(dataset.id, corner), boxes) for corner, boxes in chunks]

    def decoded(skipped: int, raw: Any) -> Array:
        for index, number in reversed(list(enumerate(filters))):
            if not skipped >> index & 1:
                raw = _unshuffled(raw, dtype) if number == _SHUFFLE else _FILTERS[number](raw)
        return np.frombuffer(raw, dtype).reshape(shape)

    values = np.empty(box_shape(box), dtype)
    while stored:
        found, (in_box, in_chunk) = stored.pop()
        values[in_box] = decoded(*found)[in_chunk] if found else fill
    return values


def _unshuffled(raw: Any, dtype: np.dtype[Any]) -> Array:
    """Bytes beyond a whole number of values, such as a checksum, were left in place."""
    shuffled, width = np.frombuffer(raw, np.uint8), dtype.itemsize
    plain, count = shuffled.copy(), len(shuffled) // width
    for byte in range(width):
        plain[byte : count * width : width] = shuffled[byte * count : (byte + 1) * count]
    return plain
