"""Zarr 2 and 3: a group, a group within a store, or a bare array."""

import base64
import json
import math
import posixpath
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numcodecs
import numpy as np
import zarr
from tenacity import retry, retry_if_exception_type, retry_if_not_exception_type, stop_after_attempt
from zarr.codecs import BloscCodec, BytesCodec, ZstdCodec

from localcov.errors import LocalcovError
from localcov.ground.boxes import chunks_in
from localcov.ground.coordinates import CRS_ATTRS, PLACING_ATTRS, TRANSFORM_ATTRS
from localcov.io import changes
from localcov.io.folder import Folder
from localcov.io.location import Location
from localcov.io.readers.cf import StoredArray, open_variable
from localcov.io.readers.opened import Box, Opened, Request, box_shape
from localcov.io.store.stored import OVERVIEWS, CheckedStore, refuse_unfinished
from localcov.metadata import keys
from localcov.numerics import Array
from localcov.rasters.dask_arrays import CHUNK

_Arrays = dict[str, zarr.Array]
_GROUP_DEPTH = 8
#: What a GeoZarr group says of all the arrays below it, and not only of its own.
_OF_ALL = (*CRS_ATTRS, "spatial:dimensions", "spatial:registration")
_UNEXPLAINED = retry_if_exception_type() & retry_if_not_exception_type((LocalcovError, MemoryError))
#: A download that was cut short may show only as a failure to decode it, so ask again.
_retry_once = retry(retry=_UNEXPLAINED, stop=stop_after_attempt(2), reraise=True)


def open_zarr(location: Location, request: Request) -> Opened:
    root, inside = _root(location)
    store = CheckedStore(Folder(root, str(root)))
    # An overview is a raster of its own, with no coordinates outside it.
    group, inside = (inside, "") if inside.startswith(f"{OVERVIEWS}/") else ("", inside)
    wanted = posixpath.join(inside, request.var or "").strip("/")
    with warnings.catch_warnings(action="ignore", category=zarr.errors.ZarrUserWarning):
        attrs, arrays = _contents(store, group, wanted)  # Zarr warns of stray files.
    store.blosc = tuple(array.path for array in arrays.values() if _ends_in_blosc(array))
    if inside in arrays:
        request = replace(request, var=inside or None)
    elif inside:
        # Arrays elsewhere in the store can still be this group's coordinates.
        arrays = {p: a for p, a in arrays.items() if p.startswith(f"{inside}/") or a.ndim < 2}

    @cache
    def group_attrs(path: str) -> Mapping[str, Any]:
        return _open(store, posixpath.join(group, path)).attrs if path else attrs

    inherited = {p: _inherited_attrs(p, group_attrs) for p, a in arrays.items() if a.ndim > 1}
    stored = {path: _stored_array(array, inherited.get(path, {})) for path, array in arrays.items()}
    others = {k: v for k, v in attrs.items() if k not in CRS_ATTRS}  # The arrays have those now.
    opened = open_variable(location, stored, others, request)
    opened = replace(opened, files=(str(root / group if group else root),))
    return _noticing_changes(opened, arrays[opened.path], store.folder)


def _noticing_changes(opened: Opened, array: zarr.Array, store: Folder) -> Opened:
    """``opened`` so that a new array shows by its metadata, and an edited one by its chunks."""
    folder = store.location / array.path
    opened = replace(opened, stamp=_stamp(array, folder))
    if "::" in folder.url:
        return opened
    metadata = folder / ("zarr.json" if array.metadata.zarr_format == 3 else ".zarray")
    chunks = changes.FolderFingerprint(str(store), partial(_stamp, array, folder), opened.stamp)
    # Where chunks cannot be listed, the first and the last stand for all.
    ends = set() if folder.local else {(0,) * array.ndim, tuple(n - 1 for n in _file_counts(array))}
    files = [folder / array.metadata.encode_chunk_key(index) for index in ends]
    each_time = (changes.fingerprint_of(metadata),) if metadata.is_file() else ()
    # A location keeps its `info` once that is asked for, to compare with later.
    present = [file for file in files if file.fs.isfile(file.path) and file.info]
    return replace(opened, read=changes.CheckedReader(opened.read, each_time, (chunks, *present)))


def _file_counts(array: zarr.Array) -> list[int]:
    return [-(-n // c) for n, c in zip(array.shape, array.shards or array.chunks, strict=True)]


@_retry_once
def _contents(store: CheckedStore, group: str, wanted: str) -> tuple[dict[str, Any], _Arrays]:
    node = _open(store, group)
    attrs = dict(node.attrs)
    refuse_unfinished(attrs, store.folder)
    if isinstance(node, zarr.Array):
        return attrs, {"": node}
    return attrs, dict(_walk(node)) or _arrays_without_listing(node, wanted)


def _ends_in_blosc(array: zarr.Array) -> bool:
    last = array.compressors[-1:] if not array.shards else ()
    return any("blosc" in type(codec).__name__.lower() for codec in last)


def _root(location: Location) -> tuple[Location, str]:
    """The store that ``location`` lies in, and the path from there."""
    inside = ""
    while not location.name.lower().endswith((".zarr", ".zip")) and "/" in location.path.strip("/"):
        parent = location.at(posixpath.dirname(location.path.rstrip("/")))
        if not parent.is_zarr:
            break
        inside, location = f"{location.name}/{inside}".strip("/"), parent
    return location, inside


def _open(store: CheckedStore, path: str) -> zarr.Array | zarr.Group:
    # Consolidated metadata saves requests, but may be out of date.
    consolidated = False if store.folder.local else None
    try:
        return zarr.open_group(store, path=path, mode="r", use_consolidated=consolidated)
    except (zarr.errors.ContainsArrayError, zarr.errors.GroupNotFoundError, ValueError) as error:
        if isinstance(error, json.JSONDecodeError | LocalcovError):
            raise
        return zarr.open_array(store, path=path, mode="r")


def _walk(group: zarr.Group, prefix: str = "") -> Iterator[tuple[str, zarr.Array]]:
    for name, member in sorted(group.members(), key=lambda pair: pair[0]):
        is_overviews = name == OVERVIEWS and keys.FORMAT in group.attrs
        if isinstance(member, zarr.Array):
            yield prefix + name, member
        elif not is_overviews and prefix.count("/") < _GROUP_DEPTH:
            yield from _walk(member, f"{prefix}{name}/")


def _arrays_without_listing(group: zarr.Group, path: str) -> _Arrays:
    """An array and its coordinates, from a server that lists no folders."""
    array = group.get(path) if path else None
    if not isinstance(array, zarr.Array):
        raise LocalcovError("no array can be listed in it: if there is one, name it with --var")
    pointers = " ".join(str(array.attrs.get(key, "")) for key in ("coordinates", "grid_mapping"))
    names = [*(_dims(array) or ()), *pointers.split()]
    paths = [posixpath.join(posixpath.dirname(path), name) for name in names]
    return {p: found for p in (path, *paths) if isinstance(found := group.get(p), zarr.Array)}


def _dims(array: zarr.Array) -> tuple[str, ...] | None:
    names: Any = getattr(array.metadata, "dimension_names", None)
    names = names or array.attrs.get("_ARRAY_DIMENSIONS") or ()
    return tuple(names) if len(names) == array.ndim and all(names) else None


def _stored_array(array: zarr.Array, inherited: Mapping[str, Any]) -> StoredArray:
    attrs = _overridden(inherited, array.attrs)
    attrs.pop("_ARRAY_DIMENSIONS", None)
    if isinstance(text := attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        try:  # This is how xarray writes a float in Zarr 3.
            attrs["_FillValue"] = float(np.frombuffer(base64.b64decode(text), "<f8")[0])
        except (ValueError, IndexError):
            attrs["_FillValue"] = float(text)
    fill = np.asarray(array.metadata.fill_value).item() if array.dtype.kind in "iuf" else None
    fill = None if fill == 0 and "_FillValue" in attrs else fill
    blocks = array.shards if array.shards and math.prod(array.shards) <= CHUNK**2 else array.chunks
    read = partial(_read_box, array)
    return StoredArray(read, _dims(array), array.shape, array.dtype, attrs, blocks, fill)


def _stamp(array: zarr.Array, location: Location) -> str:
    """Text that changes when the array's metadata or its first `MOST_STAMPS` files do."""
    files: list[Any] = []
    with location.explaining_errors():
        if location.local:
            files = changes.folder_stamps(location.url)
        elif not location.web and math.prod(_file_counts(array)) <= changes.MOST_STAMPS:
            location.fs.invalidate_cache()
            with suppress(OSError):  # Reading may be allowed where listing is not.
                for name, told in sorted(location.fs.find(location.path, detail=True).items()):
                    tag = told.get("ETag") or told.get("etag")
                    files.append(f"{name} {told.get('size')} {tag}")
    state = [array.metadata.to_dict(), *files[: changes.MOST_STAMPS]]
    return json.dumps(state, default=str, sort_keys=True)


def _inherited_attrs(path: str, attrs_of: Callable[[str], Mapping[str, Any]]) -> dict[str, Any]:
    """The CRS and transform that GeoZarr may give on the groups above the array at ``path``."""
    parts = path.split("/")
    inherited: dict[str, Any] = {}
    for depth in range(len(parts)):
        group, rest = attrs_of("/".join(parts[:depth])), "/".join(parts[depth:])
        # A transform holds for a group's own arrays, or for one level of its pyramid.
        own = _among(group, _OF_ALL if "/" in rest else PLACING_ATTRS)
        level = _among(_pyramid_level(group, rest), PLACING_ATTRS)
        inherited = _overridden(_overridden(inherited, own), level)
    return inherited


def _overridden(outer: Mapping[str, Any], inner: Mapping[str, Any]) -> dict[str, Any]:
    """Both sets of attributes. An ``inner`` CRS or transform wins, under whichever key it is."""
    for names, also in (CRS_ATTRS, ()), (TRANSFORM_ATTRS, ("spatial:shape", "proj:shape")):
        if any(inner.get(name) is not None for name in names):
            outer = {key: value for key, value in outer.items() if key not in (*names, *also)}
    return {**outer, **inner}


def _among(attrs: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: attrs[name] for name in names if name in attrs}


def _pyramid_level(attrs: Mapping[str, Any], path: str) -> Mapping[str, Any]:
    """What a group's pyramid of overviews says of the level that holds the array at ``path``."""
    pyramid = attrs.get("multiscales")
    layout = pyramid.get("layout") if isinstance(pyramid, Mapping) else None
    for level in layout if isinstance(layout, list) else ():
        if isinstance(level, Mapping) and level.get("asset") in (path, posixpath.dirname(path)):
            return level
    return {}


@_retry_once
def _read_box(array: zarr.Array, box: Box) -> Array:
    """``array[box]``. Plainly compressed chunks on a disk are decoded by the thread that asks."""
    # The Zarr library hands each chunk to a pool of threads. Each of those takes fresh memory from
    # the system, which costs about as much as decoding does.
    store, decode = array.store, _decoder(array)
    if not (decode and isinstance(store, CheckedStore) and store.folder.local):
        return np.asarray(array[box])
    shape, metadata = array.chunks, array.metadata
    dtype = array.dtype if metadata.zarr_format == 2 else array.dtype.newbyteorder("<")
    values = np.empty(box_shape(box), array.dtype)
    for index, in_box, in_chunk in chunks_in(box, shape):
        content = store.read(posixpath.join(array.path, metadata.encode_chunk_key(index)))
        if content is None:
            values[in_box] = 0 if array.fill_value is None else array.fill_value
        else:
            values[in_box] = np.frombuffer(decode(content), dtype).reshape(shape)[in_chunk]
    return values


def _decoder(array: zarr.Array) -> Callable[[bytes], Any] | None:
    """From a file to a chunk's values in C order, if one call of Zstandard or Blosc does that."""
    is_raster = array.dtype.kind in "iuf" and array.ndim >= 2
    if not is_raster or array.shards or array.filters or len(array.compressors) != 1:
        return None
    (codec,), order = array.compressors, array.serializer
    if array.metadata.zarr_format == 2:
        plain = array.order == "C"
    else:
        endian = getattr(order, "endian", None)
        plain = isinstance(order, BytesCodec) and getattr(endian, "value", endian) != "big"
    if plain and isinstance(codec, ZstdCodec | numcodecs.Zstd):
        return numcodecs.Zstd().decode
    if plain and isinstance(codec, BloscCodec | numcodecs.Blosc):
        return numcodecs.Blosc().decode
    return None
