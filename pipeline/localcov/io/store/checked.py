"""A folder as a store for the Zarr library, through which no damage passes for data or gaps."""

from __future__ import annotations

import asyncio
import json
from collections.abc import AsyncIterator, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray
from zarr.abc.store import ByteRequest, RangeByteRequest, Store, SuffixByteRequest
from zarr.core.buffer import Buffer, BufferPrototype

from localcov.errors import LocalcovError
from localcov.io.folder import Folder, Local
from localcov.io.retries import Outage
from localcov.io.store.checksums import PAGE, ChunkGrid, Nodes, checksum, locate
from localcov.io.store.stored import OVERVIEWS, ROOT, damaged, read_json, recipe_in, root_attrs
from localcov.metadata import keys

#: The attributes that decide what values mean and where they lie. The others are free to edit.
_ESSENTIAL = ("crs_wkt", "GeoTransform", "calendar", "flag_masks")


def recorded_nodes(folder: Folder) -> Nodes:
    """The arrays whose checksums a finished store records, with their metadata; maybe none.

    Attributes do not tell, since they go along into a copy that another program makes.
    """
    root = read_json(folder, ROOT) or {}
    if not root and not folder.get(".zgroup") and root_attrs(folder):
        raise damaged(folder, ROOT)
    attrs = root.get("attributes")
    if not isinstance(attrs, dict) or not attrs.get(keys.COMPLETE) or attrs.get(keys.FORMAT) == 1:
        return {}
    recipe = recipe_in(attrs)
    names = [*recipe.get("variables", ()), *recipe.get("labels", ())]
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


def essentials(node: Mapping[str, Any] | None) -> str:
    """What of an array's metadata may not change."""
    node = node or {}
    attrs = node.get("attributes", {})
    parts = ("shape", "data_type", "chunk_grid", "fill_value", "dimension_names")
    return json.dumps([*map(node.get, parts), *map(attrs.get, _ESSENTIAL)], sort_keys=True)


class CheckedStore(Store):
    """Reads only. It waits out outages, and compares each chunk with its checksum if it has one."""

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
        """A whole file."""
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
        if content is None or key.endswith((ROOT, ".zarray", ".zattrs", ".zgroup", ".zmetadata")):
            return False
        is_blosc = any(key.startswith(f"{path}/".lstrip("/")) for path in self.blosc)
        return is_blosc and len(content) < max(int.from_bytes(content[12:16], "little"), 16)

    def _recorded(self, grid: ChunkGrid, index: tuple[int, ...]) -> int:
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
        """An array's metadata are stored twice: with it, and in the root."""
        own = read_json(self.folder, f"{path}/{ROOT}")
        if essentials(own) != essentials(self.nodes[path]):
            raise damaged(self.folder, f"{path}/{ROOT}")

    def _part(self, key: str, part: ByteRequest) -> bytes | None:
        if isinstance(part, RangeByteRequest):
            length, found = part.end - part.start, self.folder.get_part(key, part.start, part.end)
        elif isinstance(part, SuffixByteRequest):
            length, found = part.suffix, self.folder.get_part(key, -part.suffix, None)
        else:
            return self.folder.get_part(key, part.offset, None)
        if found is not None and len(found) != length:
            raise EOFError(f"{len(found):,} bytes came of {length:,} in {key}")
        return found

    def _names(self, prefix: str) -> list[str]:
        try:
            return self.folder.names(prefix.strip("/"))
        except LocalcovError as error:
            if isinstance(error, Outage) or isinstance(self.folder, Local):
                raise
            return []  # Reading may be allowed where listing is not.

    async def get(
        self, key: str, prototype: BufferPrototype, byte_range: ByteRequest | None = None
    ) -> Buffer | None:
        if byte_range is None:
            content = await asyncio.to_thread(self.read, key)
        else:
            content = await asyncio.to_thread(self._part, key, byte_range)
        return None if content is None else prototype.buffer.from_bytes(content)

    async def get_partial_values(
        self, prototype: BufferPrototype, key_ranges: Iterable[tuple[str, ByteRequest | None]]
    ) -> list[Buffer | None]:
        return await asyncio.gather(*(self.get(key, prototype, part) for key, part in key_ranges))

    async def exists(self, key: str) -> bool:
        return await asyncio.to_thread(self.folder.get, key) is not None

    async def list_dir(self, prefix: str) -> AsyncIterator[str]:
        for name in await asyncio.to_thread(self._names, prefix):
            yield name

    def _unsupported(self, *_: Any, **__: Any) -> Any:
        raise NotImplementedError

    set = delete = list = list_prefix = set_partial_values = _unsupported
