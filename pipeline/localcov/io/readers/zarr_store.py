"""Zarr 2 and 3: a group, a group within a store, or a bare array."""

import base64
import binascii
import itertools
import json
import math
import posixpath
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numcodecs
import numpy as np
import zarr
from numpy.typing import NDArray
from zarr.codecs import BloscCodec, BytesCodec, ZstdCodec

from localcov.errors import LocalcovError
from localcov.ground.coordinates import CRS_ATTRS, PLACING_ATTRS, TRANSFORM_ATTRS
from localcov.io.changes import (
    MOST_STAMPS,
    CheckedReader,
    FolderFingerprint,
    fingerprint_of,
    folder_stamps,
)
from localcov.io.folder import Folder
from localcov.io.location import Location
from localcov.io.readers.cf import StoredArray, open_variable
from localcov.io.readers.opened import CHUNK, Box, Opened, Request, box_shape, overlap, within
from localcov.io.store.stored import OVERVIEWS, CheckedStore, refuse_unfinished
from localcov.metadata import keys

_GROUP_DEPTH = 8
#: What a GeoZarr group says of all the arrays below it, and not only of its own.
_OF_ALL = (*CRS_ATTRS, "spatial:dimensions", "spatial:registration")

Result = TypeVar("Result")


def open_zarr(location: Location, request: Request) -> Opened:
    root, inside = _root(location)
    store = CheckedStore(Folder(root, str(root)))
    # An overview is a raster of its own, with no coordinates outside it.
    group, inside = (inside, "") if inside.startswith(f"{OVERVIEWS}/") else ("", inside)
    wanted = posixpath.join(inside, request.var or "").strip("/")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zarr.errors.ZarrUserWarning)  # Of stray files.
        attrs, arrays = _retry_once(partial(_contents, store, group, wanted))
    store.blosc = tuple(array.path for array in arrays.values() if _ends_in_blosc(array))
    if inside in arrays:
        request = replace(request, var=inside or None)
    elif inside:
        # Arrays elsewhere in the store can still be this group's coordinates.
        arrays = {p: a for p, a in arrays.items() if p.startswith(f"{inside}/") or a.ndim < 2}
    stamped: list[zarr.Array] = []

    def stamp(array: zarr.Array) -> str:
        stamped.append(array)  # This is asked only of the array that is chosen.
        return _stamp(array, root / array.path)

    stored = {path: _stored_array(array, partial(stamp, array)) for path, array in arrays.items()}
    stored = _with_group_georeferencing(
        stored, attrs, lambda path: _open(store, posixpath.join(group, path)).attrs
    )
    attrs = {k: v for k, v in attrs.items() if k not in CRS_ATTRS}  # The arrays have them now.
    opened = open_variable(location, stored, attrs, request)
    root = root / group if group else root
    return replace(opened, read=_checked_reader(opened, stamped[0], store), files=(str(root),))


def _checked_reader(opened: Opened, array: zarr.Array, store: CheckedStore) -> Callable[[Box], Any]:
    """A reader that notices a new array by its metadata, and an edited one by its chunks."""
    folder = store.folder.location / array.path
    if "::" in folder.url:
        return opened.read
    metadata = folder / ("zarr.json" if array.metadata.zarr_format == 3 else ".zarray")
    chunks = FolderFingerprint(str(store.folder), partial(_stamp, array, folder), opened.stamp)
    # Where chunks cannot be listed, the first and the last stand for all.
    counts = [-(-n // c) for n, c in zip(array.shape, array.shards or array.chunks, strict=True)]
    ends = {(0,) * array.ndim, tuple(n - 1 for n in counts)} if not folder.local else set()
    files = [folder / array.metadata.encode_chunk_key(index) for index in ends]
    after_each_read = (fingerprint_of(metadata),) if metadata.is_file() else ()
    return CheckedReader(opened.read, after_each_read, (chunks, *filter(_has_fingerprint, files)))


def _has_fingerprint(file: Location) -> bool:
    """Whether a remote file exists. Its location then keeps `info`, to compare with later."""
    return bool(file.fs.isfile(file.path) and file.info)


def _retry_once(request: Callable[[], Result]) -> Result:
    """A download that was cut short may show only as a failure to decode it, so ask again."""
    try:
        return request()
    except (LocalcovError, MemoryError):
        raise
    except Exception:
        pass
    return request()


def _contents(
    store: CheckedStore, group: str, wanted: str
) -> tuple[dict[str, Any], dict[str, zarr.Array]]:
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
        if isinstance(member, zarr.Array):
            yield prefix + name, member
        elif name == OVERVIEWS and keys.FORMAT in group.attrs:
            continue
        elif prefix.count("/") < _GROUP_DEPTH:
            yield from _walk(member, f"{prefix}{name}/")


def _arrays_without_listing(group: zarr.Group, path: str) -> dict[str, zarr.Array]:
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


def _stored_array(array: zarr.Array, stamp: Callable[[], str]) -> StoredArray:
    attrs: dict[str, Any] = {k: v for k, v in array.attrs.items() if k != "_ARRAY_DIMENSIONS"}
    if isinstance(text := attrs.get("_FillValue"), str) and array.dtype.kind == "f":
        try:  # This is how xarray writes a float in Zarr 3.
            attrs["_FillValue"] = float(np.frombuffer(base64.b64decode(text), "<f8")[0])
        except (binascii.Error, ValueError, IndexError):
            attrs["_FillValue"] = float(text)
    fill: Any = array.metadata.fill_value if array.dtype.kind in "iuf" else None
    if fill == 0 and "_FillValue" in attrs:
        fill = None
    blocks = array.chunks
    if array.shards and math.prod(array.shards) <= CHUNK**2:
        blocks = array.shards
    return StoredArray(
        _ZarrReader(array),
        _dims(array),
        array.shape,
        array.dtype,
        attrs,
        blocks,
        None if fill is None else fill.item() if isinstance(fill, np.generic) else fill,
        stamp,
    )


def _stamp(array: zarr.Array, location: Location) -> str:
    """Text that changes when the array's metadata or its first `MOST_STAMPS` files do."""
    with location.explaining_errors():
        stamps = folder_stamps(location.url) if location.local else _remote_stamps(location, array)
        files = list(stamps)[:MOST_STAMPS]
    return json.dumps([array.metadata.to_dict(), *files], default=str, sort_keys=True)


@dataclass(frozen=True, eq=False, repr=False)
class _ZarrReader:
    array: zarr.Array

    def __call__(self, box: Box) -> NDArray[Any]:
        return _retry_once(lambda: _read_box(self.array, box))


def _remote_stamps(location: Location, array: zarr.Array) -> Iterator[str]:
    """What an object store says of each chunk, if they are few enough to list in a moment."""
    count = math.prod(
        -(-n // c) for n, c in zip(array.shape, array.shards or array.chunks, strict=True)
    )
    if location.web or count > MOST_STAMPS:
        return
    location.fs.invalidate_cache()
    with suppress(OSError):  # Reading may be allowed where listing is not.
        for name, found in sorted(location.fs.find(location.path, detail=True).items()):
            yield f"{name} {found.get('size')} {found.get('ETag') or found.get('etag')}"


def _with_group_georeferencing(
    arrays: Mapping[str, StoredArray],
    root: Mapping[str, Any],
    attrs_of: Callable[[str], Mapping[str, Any]],
) -> dict[str, StoredArray]:
    """``arrays`` with the CRS and transform that GeoZarr may give on the groups above them."""
    groups = {"": root}
    found = {}
    for path, array in arrays.items():
        parts = path.split("/")
        inherited: dict[str, Any] = {}
        for depth in range(len(parts) if len(array.shape) > 1 else 0):
            group, rest = "/".join(parts[:depth]), "/".join(parts[depth:])
            if group not in groups:
                groups[group] = attrs_of(group)
            # A transform holds for a group's own arrays, or for one level of its pyramid.
            own = _among(groups[group], _OF_ALL if "/" in rest else PLACING_ATTRS)
            level = _among(_pyramid_level(groups[group], rest), PLACING_ATTRS)
            inherited = _overridden(_overridden(inherited, own), level)
        found[path] = replace(array, attrs=_overridden(inherited, array.attrs))
    return found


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
    levels = (
        (level for level in layout if isinstance(level, Mapping))
        if isinstance(layout, list)
        else ()
    )
    return next((one for one in levels if one.get("asset") in (path, posixpath.dirname(path))), {})


def _read_box(array: zarr.Array, box: Box) -> NDArray[Any]:
    """``array[box]``. Plainly compressed chunks on a disk are decoded by the thread that asks.

    The Zarr library hands each chunk to a pool of threads. Each of those takes fresh memory from
    the system, which costs about as much as decoding does.
    """
    store, decode = array.store, _decoder(array)
    if not (decode and isinstance(store, CheckedStore) and store.folder.local):
        return np.asarray(array[box])
    shape, metadata = array.chunks, array.metadata
    dtype = array.dtype if metadata.zarr_format == 2 else array.dtype.newbyteorder("<")
    values = np.empty(box_shape(box), array.dtype)
    spans = (range(p.start // n, -(-p.stop // n)) for p, n in zip(box, shape, strict=True))
    for index in itertools.product(*spans):
        chunk = tuple(slice(i * n, (i + 1) * n) for i, n in zip(index, shape, strict=True))
        part = overlap(box, chunk)
        content = store.read(posixpath.join(array.path, metadata.encode_chunk_key(index)))
        if content is None:
            values[within(part, box)] = 0 if array.fill_value is None else array.fill_value
        else:
            found = np.frombuffer(decode(content), dtype).reshape(shape)
            values[within(part, box)] = found[within(part, chunk)]
    return values


def _decoder(array: zarr.Array) -> Callable[[bytes], Any] | None:
    """From a file to a chunk's values in C order, if one call of Zstandard or Blosc does that."""
    if array.dtype.kind not in "iuf" or array.ndim < 2 or array.shards or array.filters:
        return None
    if len(array.compressors) != 1:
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
