"""Reading a store: its metadata, how far its run got, and its values, checked for damage.

docs/format.md describes what is read here.
"""

import asyncio
import json
import os
from collections.abc import AsyncIterator, Iterable, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from zarr.abc.buffer import Buffer, BufferPrototype
from zarr.abc.store import ByteRequest, RangeByteRequest, Store, SuffixByteRequest

from localcov.errors import LocalcovError
from localcov.io.folder import STATE, Folder, folder_at
from localcov.io.servers import Outage
from localcov.io.store.chunks import PAGE, ChunkGrid, Nodes, checksum, locate
from localcov.io.store.format_1 import upgraded
from localcov.metadata import json_object, keys

#: The version of the format that is written. All earlier ones are read.
FORMAT = 2
ROOT = "zarr.json"
#: The same metadata as Zarr 2 has them.
ROOT_2 = ".zmetadata"
OVERVIEWS = "overviews"
#: The variable of the overviews that holds the input.
INPUT = "input"
#: The file that says how an unfinished store is cut into tiles.
PLAN = f"{STATE}/plan"
#: The folder with a receipt for each stored tile: its chunks' checksums, and its statistics.
RECEIPTS = f"{STATE}/done"
#: The checksums of the coordinates and metadata that an unfinished store began with.
FIRST_FILES = f"{STATE}/first-files"
#: Added to an output's name for the store that is built beside it.
PARTIAL = ".partial"
REPAIR = "Run the command that made it again with --resume, which redoes just what is damaged"
#: The attributes that describe a store, and not the result in it.
STORE_ATTRS = (keys.FORMAT, keys.COMPLETE, keys.OVERVIEWS, keys.RECIPE, keys.SUMMARY, keys.TILING)
#: The attributes that decide what values mean and where they lie. The others are free to edit.
_ESSENTIAL = ("crs_wkt", "GeoTransform", "calendar", "flag_masks")


class Status(NamedTuple):
    """How far a run got, in chunks. A complete store does not record how many it had."""

    complete: bool
    done: int = 1
    total: int = 1

    def __str__(self) -> str:
        if self.complete:
            return "complete"
        if not self.total:
            return "unfinished (not begun)"
        return f"unfinished ({self.done:,} of {self.total:,} chunks, {self.done / self.total:.0%})"


class Damaged(LocalcovError):
    """A store does not hold what was stored in it."""


def damaged(shown: object, key: str, missing: bool = False) -> Damaged:
    """The error for a store whose file ``key`` is missing or changed."""
    trouble = "is missing" if missing else "is not as it was stored"
    return Damaged(f"{shown} is damaged: {key} {trouble}. {REPAIR}")


def read_json(folder: Folder, key: str) -> dict[str, Any] | None:
    """A JSON object in a folder, or None if there is no readable one."""
    for _ in range(2):  # It may have been cut short on its way here.
        with suppress(json.JSONDecodeError, UnicodeDecodeError):
            content = folder.get(key)
            found = None if content is None else json.loads(content)
            return found if isinstance(found, dict) else None
    return None


def root_attrs(folder: Folder) -> dict[str, Any]:
    """The attributes of a store that localcov wrote; none for anything else."""
    if root := read_json(folder, ROOT):
        attrs = root.get("attributes")
    else:  # With the second copy, a store that has lost the first can be repaired.
        copy = (read_json(folder, ROOT_2) or {}).get("metadata")
        attrs = copy.get(".zattrs") if isinstance(copy, dict) else None
    return attrs if isinstance(attrs, dict) and keys.FORMAT in attrs else {}


def recipe_in(attrs: Mapping[str, Any]) -> Mapping[str, Any]:
    """The recipe in a store's attributes, which ``resume`` compares; empty if there is none."""
    return json_object(attrs.get(keys.RECIPE))


def status_of(folder: Folder) -> Status | None:
    """How far the store in ``folder`` got, or None if localcov has written none there."""
    attrs = root_attrs(folder)
    if attrs.get(keys.COMPLETE):
        return Status(True)
    if not attrs and not folder.names(STATE):
        return None
    total = (read_json(folder, PLAN) or {}).get("total", 0)
    return Status(False, len(folder.names(RECEIPTS)), total)


def status(
    path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
) -> Status:
    """How far the store at ``path`` got. One that is not there yet has no chunks."""
    return status_of(folder_at(path, storage_options)) or Status(False, 0, 0)


def refuse_newer(attrs: Mapping[Any, Any], shown: object) -> None:
    """Refuse a store in a format that came after this version."""
    found = attrs.get(keys.FORMAT, FORMAT)
    if found not in range(1, FORMAT + 1):
        message = f"{shown} has format {found}, and this localcov knows format {FORMAT}: upgrade it"
        raise LocalcovError(message)


def refuse_unfinished(attrs: Mapping[Any, Any], shown: object) -> None:
    """Given a Zarr store's root attributes, refuse one that localcov began and did not finish."""
    refuse_newer(attrs, shown)
    if keys.FORMAT in attrs and not attrs.get(keys.COMPLETE):
        message = f"{shown} is unfinished: run the command that began it again, with --resume"
        raise LocalcovError(message)


def overview_factors(result: xr.Dataset) -> list[int]:
    """The overview levels of an open store that can be read now."""
    return [int(factor) for factor in result.attrs.get(keys.OVERVIEWS, ())]


def open_decoded(path: Any, **options: Any) -> xr.Dataset:
    """Open with xarray. Times that it cannot decode, such as months since a date, stay numbers."""
    options |= {"decode_coords": "all", "decode_timedelta": False, "cache": False}
    try:
        return xr.open_dataset(path, **options)
    except LocalcovError:
        raise
    except (ValueError, OverflowError):
        return xr.open_dataset(path, decode_times=False, **options)


def open_store(
    path: str | os.PathLike[str],
    *,
    factor: int = 1,
    storage_options: Mapping[str, Any] | None = None,
    unfinished: bool = False,
) -> xr.Dataset:
    """Open a store, or one of its overview levels. Values are read when sliced, without dask."""
    folder = folder_at(path, storage_options)
    attrs = root_attrs(folder)
    if not attrs and status_of(folder):
        refuse_unfinished({keys.FORMAT: FORMAT}, folder)
    if not attrs and not folder.names():
        raise LocalcovError(f"{folder} is not a Zarr store, or does not exist: check the path")
    (refuse_newer if unfinished else refuse_unfinished)(attrs, folder)
    if factor != 1 and factor not in attrs.get(keys.OVERVIEWS, ()):
        raise LocalcovError(f"{folder} has no overview at a factor of {factor}")
    group = f"{OVERVIEWS}/{factor}" if factor > 1 else None
    with folder.explaining_errors("open"):
        store, consolidated = CheckedStore(folder), None if attrs else False
        found = open_decoded(store, engine="zarr", group=group, consolidated=consolidated)
    # Zarr lists variables by name, and the one that matters most is to come first.
    order = [name for name in recipe_in(attrs).get("variables", ()) if name in found.data_vars]
    ordered = {name: found.variables[name] for name in (*order, *found.data_vars)}
    found = found.drop_vars(list(found.data_vars)).assign(ordered)
    found.encoding["source"] = str(folder.location)
    if factor > 1:
        spatial = next(iter(found.data_vars.values())).dims[-2:]
        found = found.rename({dim: str(dim).removesuffix(f"_{factor}") for dim in spatial})
        found.attrs = attrs | found.attrs
    return upgraded(found)


def recorded_nodes(folder: Folder) -> Nodes:
    """The Zarr metadata of the arrays for which a finished store has checksums; maybe none."""
    root = read_json(folder, ROOT) or {}
    if not root and not folder.get(".zgroup") and root_attrs(folder):
        raise damaged(folder, ROOT)
    attrs = root.get("attributes")
    if not isinstance(attrs, dict) or not attrs.get(keys.COMPLETE) or attrs.get(keys.FORMAT) == 1:
        return {}
    recipe = recipe_in(attrs)
    names = [*recipe.get("variables", ()), *recipe.get("labels", ())]
    # The attributes cannot tell of checksums: they go along into another program's copy.
    firsts = [ChunkGrid(name, (), ()).page_key(0) for name in names]
    if not any(folder.get_many(firsts[:1])) and not any(folder.get_many(firsts[1:])):
        return {}
    try:
        nodes = (root.get("consolidated_metadata") or {}).get("metadata")
        nodes = nodes or {name: read_json(folder, f"{name}/{ROOT}") for name in names}
        ours = {p: n for p, n in nodes.items() if p.partition("/")[0] in (*names, OVERVIEWS)}
        ChunkGrid.all_of(ours)
    except (KeyError, TypeError, AttributeError):
        raise damaged(folder, ROOT) from None
    return ours


def _essential_metadata(node: Mapping[str, Any] | None) -> str:
    """The part of an array's metadata that may not change, as text to compare."""
    node = node or {}
    attrs = node.get("attributes", {})
    parts = ("shape", "data_type", "chunk_grid", "fill_value", "dimension_names")
    return json.dumps([*map(node.get, parts), *map(attrs.get, _ESSENTIAL)], sort_keys=True)


class CheckedStore(Store):
    """A read-only Zarr store on a `Folder`, through which no damage passes for data or gaps."""

    supports_writes = supports_deletes = supports_partial_writes = False
    supports_listing = True

    def __init__(self, folder: Folder) -> None:
        super().__init__(read_only=True)
        self.folder, self.nodes = folder, recorded_nodes(folder)
        self.grids = ChunkGrid.all_of(self.nodes)
        #: The arrays whose chunks Blosc has compressed. It does not notice when one is cut short.
        self.blosc: tuple[str, ...] = ()
        self._pages: dict[str, NDArray[np.uint64]] = {}
        for path, grid in self.grids.items():
            if "/" not in path and len(grid.shape) < 2:  # A lost coordinate would not be asked for.
                self._check_metadata(path)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_pages": {}}

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedStore) and other.folder.url == self.folder.url

    def __repr__(self) -> str:
        return self.folder.shown

    def read(self, key: str) -> bytes | None:
        """A file's content, or None if it is absent. A chunk must match its checksum, if any."""
        for _ in range(2):  # It may have been damaged only on its way here.
            content = self.folder.get(key)
            if found := locate(self.grids, key):
                if checksum(content) == self._recorded(*found):
                    return content
            elif not self._is_cut_short(key, content):
                return content
        if found:
            raise damaged(self.folder, key, missing=content is None)
        raise EOFError(f"{key} ends too soon")

    def _is_cut_short(self, key: str, content: bytes | None) -> bool:
        """Whether a Blosc chunk is shorter than its own header says."""
        if content is None or key.endswith((ROOT, ".zarray", ".zattrs", ".zgroup", ".zmetadata")):
            return False
        is_blosc = any(key.startswith(f"{path}/".lstrip("/")) for path in self.blosc)
        return is_blosc and len(content) < max(int.from_bytes(content[12:16], "little"), 16)

    def _recorded(self, grid: ChunkGrid, index: tuple[int, ...]) -> int:
        """The checksum that was stored for a chunk."""
        page, place = divmod(grid.number(index), PAGE)
        key = grid.page_key(page)
        if key not in self._pages:
            self._check_metadata(grid.path)
            attempts = (grid.unpack(page, self.folder.get(key)) for _ in range(2))
            if (sums := next((each for each in attempts if each is not None), None)) is None:
                raise damaged(self.folder, key)
            self._pages[key] = sums
        return int(self._pages[key][place])

    def _check_metadata(self, path: str) -> None:
        """Refuse an array whose own metadata differ from their copy in the root."""
        own = read_json(self.folder, f"{path}/{ROOT}")
        if _essential_metadata(own) != _essential_metadata(self.nodes[path]):
            raise damaged(self.folder, f"{path}/{ROOT}")

    def _part(self, key: str, part: ByteRequest | None) -> bytes | None:
        if part is None:
            return self.read(key)
        if isinstance(part, RangeByteRequest):
            length, found = part.end - part.start, self.folder.get(key, part.start, part.end)
        elif isinstance(part, SuffixByteRequest):
            length, found = part.suffix, self.folder.get(key, -part.suffix, None)
        else:
            return self.folder.get(key, part.offset, None)
        if found is not None and len(found) != length:
            raise EOFError(f"{len(found):,} bytes came of {length:,} in {key}")
        return found

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        content = await asyncio.to_thread(self._part, key, byte_range)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.folder.get, key) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        try:
            for name in await asyncio.to_thread(self.folder.names, prefix.strip("/")):
                yield name
        except LocalcovError as error:  # A server may allow reading, and no listing.
            if isinstance(error, Outage) or self.folder.local:
                raise

    def _unsupported(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError

    set = delete = list = list_prefix = set_partial_values = _unsupported
