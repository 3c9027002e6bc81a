"""A stored array, and the bytes of its chunks.

Chunks are encoded here and not by the Zarr library, which would hand each to a thread pool of
its own: a worker given one thread is to use one.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numcodecs import Blosc
from numpy.typing import NDArray

from localcov.io.folder import Folder
from localcov.metadata.description import Meaning

Index = Sequence[int] | NDArray[Any]

#: Blosc's settings: docs/format.md has the measurements behind them.
CODEC: dict[str, Any] = {"cname": "lz4", "clevel": 5, "shuffle": "bitshuffle"}
_BLOSC = Blosc(CODEC["cname"], CODEC["clevel"], Blosc.BITSHUFFLE)
#: The same as Zarr 2 names it.
CODEC_2 = _BLOSC.get_config()
_CACHED_VALUES = 2**15


def round_bits(values: NDArray[Any], keep: int | None) -> NDArray[Any]:
    """Round to ``keep`` mantissa bits, a relative change of at most ``2 ** -(keep + 1)``."""
    if keep is None or values.dtype.kind != "f":
        return values
    drop = int(np.finfo(values.dtype).nmant) - max(keep, 1)
    if drop <= 0:
        return values
    # Veltkamp's splitting, which leaves NaN as it is, on pieces that stay in the cache.
    rounded, factor = np.empty(values.shape, values.dtype), values.dtype.type(2**drop + 1)
    overflows: list[str] = []
    with np.errstate(all="call", under="ignore", call=lambda kind, _: overflows.append(kind)):
        for piece, out in _cache_sized(values, rounded):
            np.multiply(piece, factor, out=out)
            out -= out - piece
    if overflows:  # Infinities, and numbers so large that the product overflows.
        np.copyto(rounded, values, where=~np.isfinite(rounded))
    return rounded


def _cache_sized(*arrays: NDArray[Any]) -> Iterator[Sequence[NDArray[Any]]]:
    """Matching views of arrays of one shape, each small enough for the processor's cache."""
    each = math.prod(arrays[0].shape[1:])
    if each > _CACHED_VALUES:
        for parts in zip(*arrays, strict=True):
            yield from _cache_sized(*parts)
        return
    step = _CACHED_VALUES // max(each, 1)
    for start in range(0, len(arrays[0]), step):
        yield [array[start : start + step] for array in arrays]


@dataclass(frozen=True)
class StoredArray:
    """One array of a store. A chunk that holds only ``fill`` is left out, unless that is None."""

    path: str
    shape: tuple[int, ...]
    chunks: tuple[int, ...]
    dtype: np.dtype[Any]
    fill: float | None
    keep_bits: int | None = None
    meaning: Meaning = field(default_factory=Meaning)

    def is_blank(self, values: NDArray[Any]) -> bool:
        """Whether ``values`` are all the fill value."""
        if self.fill is None:
            return False
        same = np.isnan if math.isnan(self.fill) else lambda found: found == self.fill
        first = values[(0,) * values.ndim]
        constant = all(
            step == 0 or n == 1 for step, n in zip(values.strides, values.shape, strict=True)
        )
        return bool(same(first) and (constant or same(values).all()))

    def encode(self, origin: Index, values: NDArray[Any]) -> dict[str, bytes]:
        """The files for a box that begins at a chunk's corner and ends at one or at the edge."""
        for start, length, chunk, size in zip(
            origin, values.shape, self.chunks, self.shape, strict=True
        ):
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

    def read(self, folder: Folder, origin: Index, shape: Index) -> NDArray[Any]:
        """Any box of the array."""
        values = np.full(shape, self.fill or 0, self.dtype)
        pieces = list(self._chunks_in(origin, shape))
        contents = folder.get_many([key for key, _, _ in pieces])
        for (_, inside, within), content in zip(pieces, contents, strict=True):
            if content is not None:
                chunk = np.frombuffer(_BLOSC.decode(content), self.dtype).reshape(self.chunks)
                values[inside] = chunk[within]
        return values

    def _chunks_in(
        self, origin: Index, shape: Index
    ) -> Iterator[tuple[str, tuple[slice, ...], tuple[slice, ...]]]:
        """For each chunk that meets a box: its key, and their overlap in the box and the chunk."""
        axes = []
        for start, length, chunk in zip(origin, shape, self.chunks, strict=True):
            parts = []
            for index in range(start // chunk, math.ceil((start + length) / chunk)):
                corner = index * chunk
                low, high = max(start, corner), min(start + length, corner + chunk)
                in_box = slice(low - start, high - start)
                parts.append((str(index), in_box, slice(low - corner, high - corner)))
            axes.append(parts)
        for combination in itertools.product(*axes):
            indices, inside, within = zip(*combination, strict=True)
            yield "/".join((self.path, *indices)), inside, within
