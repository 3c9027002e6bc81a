"""Dask arrays with stable names: the same in every process, and other if the values differ.

A store records its inputs' names, so that ``resume`` notices a change. With the setting
``array.query-planning`` on, `dask.array` gives arrays that are built from expressions. Those ignore
names, and cannot depend on a `dask.delayed` value. So localcov makes graph-based arrays, with the
functions that are imported here, and converts a user's with `as_graph_array`.
"""

import os
import pickle
import sys
from collections.abc import Hashable, Iterable, Mapping
from pathlib import Path
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr
import xxhash
from dask.array.core import Array, concatenate, from_array, map_blocks  # noqa: F401
from dask.array.optimization import optimize  # noqa: F401
from dask.array.overlap import map_overlap  # noqa: F401
from dask.array.wrap import empty, full, ones  # noqa: F401
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from numpy.typing import NDArray
from xarray.backends import CachingFileManager

from localcov.rasters.survey import NodataCheck

#: `from_array` keeps the array that it slices in a graph layer whose name begins so.
ORIGINAL = "original-"
#: Dask arrays whose names begin so hold decoded values already.
DECODED = "localcov-raster"
#: The usual side of the chunks in which an input is read.
CHUNK = 2048


def as_graph_array(data: Any) -> Array:
    """A dask array of either kind as a graph-based one. An expression's whole graph is built."""
    if isinstance(data, Array):
        return data
    data = data.optimize()
    graph = dict(data.__dask_graph__())
    sources = {key: {key: graph.pop(key)} for key in list(graph) if str(key).startswith(ORIGINAL)}
    dependencies: dict[str, set[str]] = {key: set() for key in sources} | {data.name: set(sources)}
    layers = HighLevelGraph(sources | {data.name: graph}, dependencies)
    return Array(layers, data.name, data.chunks, meta=np.empty((0,) * data.ndim, data.dtype))


def identity(variable: xr.Variable) -> str:
    """Dask's name for a chunked variable, or else a hash of what it holds. No file is read."""
    if variable.chunks:
        return str(variable.data.name)
    bare = variable.to_base_variable().copy(deep=False)
    bare.attrs, bare.encoding = {}, {}
    digest = xxhash.xxh3_128()
    pickler = _Hasher(SimpleNamespace(write=digest.update), protocol=5)
    pickler.fast = True  # Or it would matter which equal objects are the same object.
    try:
        pickler.dump(bare)
    except (pickle.PicklingError, TypeError, AttributeError, ValueError, RecursionError):
        return tokenize(bare)
    return digest.hexdigest()


def chunked(variable: xr.Variable, chunks: Mapping[Hashable, int], name: str = "") -> xr.Variable:
    """A variable in ``chunks``, unless it has its own. ``name`` is its `identity`, if known."""
    if variable.chunks:
        data: Any = as_graph_array(variable.data)
        return variable.copy(deep=False, data=data)
    sizes = tuple(chunks.get(dim, 1) for dim in variable.dims)
    name = f"raster-{tokenize(name or identity(variable), sizes)}"
    return xr.Variable(variable.dims, from_array(Sliceable(variable), sizes, name=name))


def stored_array_digest(array: Any) -> str | None:
    """For a Zarr or read-only HDF5 array on this machine, a hash of its files' sizes and times."""
    zarr, h5py = sys.modules.get("zarr"), sys.modules.get("h5py")
    if zarr and isinstance(array, zarr.Array) and isinstance(array.store, zarr.storage.LocalStore):
        return _file_digest(sorted((array.store.root / array.path).rglob("*")))
    if h5py and isinstance(array, h5py.Dataset) and array.file.mode == "r":
        path = array.file.filename
        return _file_digest([path], array.name) if os.path.isfile(path) else None
    return None


def _file_digest(paths: Iterable[str | Path], *more: object) -> str:
    stats = ((os.path.realpath(path), os.stat(path)) for path in paths)
    return tokenize([(path, stat.st_size, stat.st_mtime_ns) for path, stat in stats], *more)


class _Hasher(pickle.Pickler):
    """A pickler whose output depends on an array's values and files, also inside lazy wrappers."""

    def persistent_id(self, item: Any) -> Any:
        if isinstance(item, NodataCheck):  # It changes no value, and remembers its warnings.
            return "check"
        if type(item).__name__.endswith("Lock"):  # Dask's and xarray's have random names.
            return "lock"
        # These attributes are private, but xarray tells how it opened a file in no other way.
        if isinstance(item, CachingFileManager) and os.path.isfile(path := str(item._args[0])):
            return _file_digest([path], item._kwargs)
        if isinstance(item, np.ma.MaskedArray):
            return item.data, np.ma.getmaskarray(item)
        if not isinstance(item, np.ndarray) or item.dtype.kind not in "biuf":
            return stored_array_digest(item)
        # This makes no copy. Dask's own hash would be the same for a square and its transpose.
        digest = xxhash.xxh3_128()
        flipped = item.flags.f_contiguous
        flags: Any = ["external_loop", "buffered", "grow_inner", "zerosize_ok"]
        for run in np.nditer(item.T if flipped else item, flags, order="C", buffersize=2**16):
            digest.update(np.ascontiguousarray(run).data)
        return f"{digest.hexdigest()} {item.dtype.str} {item.shape} {flipped}"


class Sliceable:
    """A variable whose slices are NumPy arrays. The whole is neither copied nor loaded."""

    def __init__(self, variable: xr.Variable) -> None:
        self.variable = variable
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, index: Any) -> NDArray[Any]:
        if not self.variable.chunks:
            return self.variable[index].values
        # A graph would take ten times as long as the reading, so a plain reader is asked directly.
        data = self.variable.data
        name = ORIGINAL + data.name
        if isinstance(data, Array) and data.name.startswith(DECODED) and name in data.dask.layers:
            return data.dask[name][index]
        return data[index].compute(scheduler="synchronous")


class SingleChunkArray(Array):
    """An output of one chunk, which ``compute`` returns without a copy.

    Dask copies a single chunk, in case the graph holds on to it. An output is made anew each time,
    so it needs a copy only if it is read-only. Whatever is derived from this array, or persisted,
    is a plain dask array.
    """

    __slots__ = ()

    def __dask_postcompute__(self) -> tuple[Any, tuple[()]]:
        return _only_chunk, ()


def _only_chunk(nested: Any) -> Any:
    while isinstance(nested, list | tuple):
        (nested,) = nested
    return np.require(nested, requirements=["C", "W"])
