"""The chunks of a stored array: their keys, bytes and checksums. See docs/format.md.

Chunks are encoded here and not by the Zarr library, which would hand each to a thread pool of
its own: a worker given one thread is to use one. Their checksums are kept in files called pages.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np
import xxhash
from numcodecs import Blosc
from numpy.typing import NDArray

from localcov.ground.boxes import chunks_in
from localcov.io.folder import Folder
from localcov.metadata import Meaning
from localcov.numerics import Array

#: Chunks to a page, which is one file of 32 kB.
PAGE = 4096
#: The folder of pages within an array's own, where no reader of Zarr looks.
_PAGES = "checksums"
#: The checksum of a chunk that was left out for having no data.
ABSENT = 0
#: Blosc's settings: docs/format.md has the measurements behind them.
CODEC: dict[str, Any] = {"cname": "lz4", "clevel": 5, "shuffle": "bitshuffle"}
_BLOSC = Blosc(CODEC["cname"], CODEC["clevel"], Blosc.BITSHUFFLE)
#: The same as Zarr 2 names it.
CODEC_2 = _BLOSC.get_config()
#: This many values stay in the processor's cache.
_CACHED = 2**15

#: The Zarr metadata of each array, by its path.
Nodes = Mapping[str, Mapping[str, Any]]
Index = Sequence[int] | Array
_Slices = tuple[slice, ...]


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
    def all_of(cls, nodes: Nodes) -> dict[str, Self]:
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

    def key(self, index: Sequence[int]) -> str:
        return "/".join((self.path, *map(str, index)))

    def keys(self, page: int) -> list[str]:
        numbers = np.arange(page * PAGE, min((page + 1) * PAGE, math.prod(self.counts)))
        return [*map(self.key, np.transpose(np.unravel_index(numbers, self.counts)).tolist())]

    def page_key(self, page: int) -> str:
        return f"{self.path}/{_PAGES}/{page}"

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


def round_bits(values: Array, keep: int | None) -> Array:
    """Round to ``keep`` mantissa bits, a relative change of at most ``2 ** -(keep + 1)``."""
    if keep is None or values.dtype.kind != "f":
        return values
    drop = int(np.finfo(values.dtype).nmant) - max(keep, 1)
    if drop <= 0:
        return values
    # Veltkamp's splitting, which leaves NaN as it is, on pieces that stay in the cache.
    rounded, factor = np.empty(values.shape, values.dtype), values.dtype.type(2**drop + 1)
    overflows: list[str] = []
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    pieces = np.nditer([values, rounded], flags, [["readonly"], ["readwrite"]], buffersize=_CACHED)
    with pieces, np.errstate(all="call", under="ignore", call=lambda why, _: overflows.append(why)):
        for piece, out in pieces:
            np.multiply(piece, factor, out=out)
            out -= out - piece
    if overflows:  # Infinities, and numbers so large that the product overflows.
        np.copyto(rounded, values, where=~np.isfinite(rounded))
    return rounded


@dataclass(frozen=True)
class StoredArray(ChunkGrid):
    """One array of a store. A chunk that holds only ``fill`` is left out, unless that is None."""

    dtype: np.dtype[Any]
    fill: float | None
    keep_bits: int | None = None
    meaning: Meaning = field(default_factory=Meaning)

    def is_blank(self, values: Array) -> bool:
        """Whether ``values`` are all the fill value."""
        if self.fill is None:
            return False
        same = np.isnan if math.isnan(self.fill) else lambda found: found == self.fill
        # Along a broadcast axis, the first value stands for all.
        values = values[tuple(slice(None if step else 1) for step in values.strides)]
        return bool(same(values[(0,) * values.ndim]) and same(values).all())

    def encode(self, origin: Index, values: Array) -> dict[str, bytes]:
        """The files for a box that begins at a chunk's corner and ends at one or at the edge."""
        axes = zip(origin, values.shape, self.chunks, self.shape, strict=True)
        for start, length, chunk, size in axes:
            if start % chunk or (length % chunk and start + length != size):
                raise AssertionError(f"a task may not write part of a chunk of {self.path}")
        files = {}
        for key, inside, _ in self._chunks_in(origin, values.shape):
            piece = values[inside]
            if self.is_blank(piece):
                continue
            piece = round_bits(piece, self.keep_bits)
            if piece.shape != self.chunks:
                missing = [(0, c - n) for c, n in zip(self.chunks, piece.shape, strict=True)]
                piece = np.pad(piece, missing, constant_values=self.fill or 0)
            files[key] = _BLOSC.encode(np.ascontiguousarray(piece, self.dtype))
        return files

    def read(self, folder: Folder, origin: Index, shape: Index) -> Array:
        """Any box of the array."""
        values = np.full(shape, self.fill or 0, self.dtype)
        pieces = list(self._chunks_in(origin, shape))
        contents = folder.get_many([key for key, _, _ in pieces])
        for (_, inside, within), content in zip(pieces, contents, strict=True):
            if content is not None:
                chunk = np.frombuffer(_BLOSC.decode(content), self.dtype).reshape(self.chunks)
                values[inside] = chunk[within]
        return values

    def _chunks_in(self, origin: Index, shape: Index) -> Iterator[tuple[str, _Slices, _Slices]]:
        """For each chunk that meets a box: its key, and their overlap in the box and the chunk."""
        box = tuple(map(slice, origin, np.add(origin, shape)))
        for index, in_box, in_chunk in chunks_in(box, self.chunks):
            yield self.key(index), in_box, in_chunk
