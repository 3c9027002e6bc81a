"""Zarr 2 and 3: a group, a group within a store, or a bare array."""

import base64
import binascii
import itertools
import json
import math
import os
import posixpath
import warnings
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from localcov import keys
from localcov.errors import LocalcovError
from localcov.io.location import Location
from localcov.io.rasters.cf import StoredArray, open_variable
from localcov.io.rasters.opened import CHUNK, Box, Opened, Request
from localcov.io.store.stored import OVERVIEWS, refuse_unfinished

_GROUP_DEPTH = 8
_MOST_STAMPS = 4096


def open_zarr(location: Location, request: Request) -> Opened:
    root, inside = _root(location)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", zarr.errors.ZarrUserWarning)  # Of stray files.
        node = _open(root)
        attrs = dict(node.attrs)
        refuse_unfinished(attrs, str(root))
        arrays = {"": node} if isinstance(node, zarr.Array) else dict(_walk(node))
        if isinstance(node, zarr.Group) and not arrays:
            arrays = _unlisted(node, posixpath.join(inside, request.var or "").strip("/"))
    if inside in arrays:
        request = replace(request, var=inside or None)
    elif inside:
        # Arrays elsewhere in the store can still be this group's coordinates.
        arrays = {p: a for p, a in arrays.items() if p.startswith(f"{inside}/") or a.ndim < 2}
    stored = {path: _stored(array, root / path) for path, array in arrays.items()}
    return replace(open_variable(location, stored, attrs, request), files=(str(root),))


def _root(location: Location) -> tuple[Location, str]:
    """The store that ``location`` lies in, and the path from there."""
    inside = ""
    while not location.name.lower().endswith((".zarr", ".zip")) and "/" in location.path.strip("/"):
        parent = location.at(posixpath.dirname(location.path.rstrip("/")))
        if not parent.is_zarr:
            break
        inside, location = f"{location.name}/{inside}".strip("/"), parent
    if inside.startswith(f"{OVERVIEWS}/"):
        return location / inside, ""
    return location, inside


def _open(location: Location) -> zarr.Array | zarr.Group:
    store: Any
    if location.local:
        store = zarr.storage.LocalStore(location.url, read_only=True)
    else:
        # Some versions of fsspec raise KeyError for what a zip file lacks.
        absent = FileNotFoundError, IsADirectoryError, NotADirectoryError, KeyError
        store = zarr.storage.FsspecStore.from_mapper(
            location.fs.get_mapper(location.path), read_only=True, allowed_exceptions=absent
        )
    try:
        # Consolidated metadata saves requests, but may be out of date.
        return zarr.open_group(store, mode="r", use_consolidated=False if location.local else None)
    except (zarr.errors.ContainsArrayError, zarr.errors.GroupNotFoundError, ValueError) as error:
        if isinstance(error, json.JSONDecodeError):
            raise
        return zarr.open_array(store, mode="r")


def _walk(group: zarr.Group, prefix: str = "") -> Iterator[tuple[str, zarr.Array]]:
    for name, member in sorted(group.members(), key=lambda pair: pair[0]):
        if isinstance(member, zarr.Array):
            yield prefix + name, member
        elif name == OVERVIEWS and keys.FORMAT in group.attrs:
            continue
        elif prefix.count("/") < _GROUP_DEPTH:
            yield from _walk(member, f"{prefix}{name}/")


def _unlisted(group: zarr.Group, path: str) -> dict[str, zarr.Array]:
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


def _stored(array: zarr.Array, location: Location) -> StoredArray:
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
        lambda: _stamp(array, location),
    )


def _stamp(array: zarr.Array, location: Location) -> str:
    stamps = _stamps(location.url) if location.local else _remote_stamps(location, array)
    files = itertools.islice(stamps, _MOST_STAMPS)
    return json.dumps([array.metadata.to_dict(), *files], default=str, sort_keys=True)


@dataclass(frozen=True, eq=False, repr=False)
class _ZarrReader:
    array: zarr.Array

    def __call__(self, box: Box) -> NDArray[Any]:
        return np.asarray(self.array[box])


def _remote_stamps(location: Location, array: zarr.Array) -> Iterator[str]:
    """What an object store says of each chunk, if they are few enough to list in a moment."""
    count = math.prod(
        -(-n // c) for n, c in zip(array.shape, array.shards or array.chunks, strict=True)
    )
    if location.web or count > _MOST_STAMPS:
        return
    location.fs.invalidate_cache()
    with suppress(OSError):  # Reading may be allowed where listing is not.
        for name, found in sorted(location.fs.find(location.path, detail=True).items()):
            yield f"{name} {found.get('size')} {found.get('ETag') or found.get('etag')}"


def _stamps(folder: str) -> Iterator[tuple[str, int, int]]:
    """Name, size and time of what is in a folder, from the top down.

    Zarr writes a chunk under another name first, which changes the time of its folder.
    """
    folders = deque([folder])
    while folders:
        with os.scandir(folders.popleft()) as listing:
            entries = sorted(itertools.islice(listing, _MOST_STAMPS), key=lambda entry: entry.name)
        for entry in entries:
            status = entry.stat()
            yield entry.name, status.st_size, status.st_mtime_ns
            if entry.is_dir():
                folders.append(entry.path)
