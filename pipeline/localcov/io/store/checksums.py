"""A checksum for each chunk of a store, kept in files called pages: see docs/format.md."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xxhash
from numpy.typing import NDArray

#: Chunks to a page, which is one file of 32 kB.
PAGE = 4096
#: The folder of pages within an array's own, where no reader of Zarr looks.
PAGES = "checksums"
#: The checksum of a chunk that was left out for having no data.
ABSENT = 0

#: The Zarr metadata of each array, by its path.
Nodes = Mapping[str, Mapping[str, Any]]


def checksum(content: bytes | None) -> int:
    return ABSENT if content is None else xxhash.xxh3_64_intdigest(content) or 1


def checksums_of(files: Mapping[str, bytes]) -> dict[str, int]:
    return {key: checksum(content) for key, content in files.items()}


def with_checksum(content: bytes, label: str) -> bytes:
    """``content``, preceded by a checksum of it and of ``label``, which names its file."""
    return xxhash.xxh3_64_digest(label.encode() + content) + content


def verified_content(found: bytes | None, label: str) -> bytes | None:
    """The content that `with_checksum` was given, or None if it is missing or damaged."""
    return found[8:] if found and with_checksum(found[8:], label) == found else None


@dataclass(frozen=True)
class ChunkGrid:
    """The chunks of one array, numbered row by row."""

    path: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]

    @classmethod
    def all_of(cls, nodes: Nodes) -> dict[str, ChunkGrid]:
        return {
            path: cls(path, (*n["shape"],), (*n["chunk_grid"]["configuration"]["chunk_shape"],))
            for path, n in nodes.items()
            if n["node_type"] == "array"
        }

    @property
    def counts(self) -> tuple[int, ...]:
        return tuple(-(-n // c) for n, c in zip(self.shape, self.chunks, strict=True)) or (1,)

    @property
    def pages(self) -> range:
        return range(-(-math.prod(self.counts) // PAGE))

    def number(self, index: tuple[int, ...]) -> int:
        number = 0
        for at, count in zip(index, self.counts, strict=True):
            number = number * count + at
        return number

    def keys(self, page: int) -> list[str]:
        """The keys of the chunks on a page."""
        numbers = np.arange(page * PAGE, min((page + 1) * PAGE, math.prod(self.counts)))
        indices = np.transpose(np.unravel_index(numbers, self.counts)).tolist()
        return ["/".join((self.path, *map(str, index))) for index in indices]

    def page_key(self, page: int) -> str:
        return f"{self.path}/{PAGES}/{page}"

    def pack(self, page: int, sums: NDArray[np.uint64]) -> bytes:
        """The content of a page's file."""
        return with_checksum(sums.astype("<u8").tobytes(), self._label(page))

    def unpack(self, page: int, content: bytes | None) -> NDArray[np.uint64] | None:
        """The checksums on a page, or None if the page itself is missing or damaged."""
        found = verified_content(content, self._label(page))
        return None if found is None else np.frombuffer(found, "<u8")

    def _label(self, page: int) -> str:
        return " ".join(map(str, (self.page_key(page), *self.shape, *self.chunks)))


def locate(grids: Mapping[str, ChunkGrid], key: str) -> tuple[ChunkGrid, tuple[int, ...]] | None:
    """The array that a key names a chunk of, and the chunk's index; None for any other file."""
    parts = key.split("/")
    for depth in range(1, len(parts)):
        if grid := grids.get("/".join(parts[:depth])):
            index = parts[depth:]
            if len(index) == len(grid.counts) and all(map(str.isdecimal, index)):
                return grid, tuple(map(int, index))
    return None


class ChecksumTable:
    """The checksums of all chunks of a store, in memory, at eight bytes a chunk."""

    def __init__(self, nodes: Nodes) -> None:
        self.grids = ChunkGrid.all_of(nodes)
        self.sums = {p: np.zeros(math.prod(g.counts), np.uint64) for p, g in self.grids.items()}

    def add(self, sums: Mapping[str, int]) -> list[str]:
        """Enter the checksums of the chunks among these files. Return the keys that changed."""
        changed = []
        for key, value in sums.items():
            if found := locate(self.grids, key):
                known, number = self.sums[found[0].path], found[0].number(found[1])
                if int(known[number]) != value:
                    known[number] = value
                    changed.append(key)
        return changed

    def on_page(self, grid: ChunkGrid, page: int) -> NDArray[np.uint64]:
        return self.sums[grid.path][page * PAGE : (page + 1) * PAGE]

    def pages(self) -> Iterator[tuple[str, bytes]]:
        """The key and content of each page's file."""
        for grid in self.grids.values():
            for page in grid.pages:
                yield grid.page_key(page), grid.pack(page, self.on_page(grid, page))
