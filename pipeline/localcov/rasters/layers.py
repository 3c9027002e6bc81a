"""How a dimension of layers, such as time or band, is cut into chunks."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

from localcov.rasters import dask_arrays as da
from localcov.rasters.estimator import Along


@dataclass(frozen=True)
class Stack:
    """A dimension of ``size`` layers, ``thickness`` of them to a chunk.

    If the estimator runs ``along`` it, ``thickness`` and ``start`` are whole groups. The names of
    this class, of its module and of its fields go into dask's names, and so into the recipes of
    stores. The same holds for `tiling.Axis` and `blocks.BlockRunner`.
    """

    size: int
    thickness: int
    along: Along | None = None
    #: The chunks cover the layers from ``start`` up to ``stop``: by default, all.
    start: int = 0
    stop: int | None = None

    @property
    def _group(self) -> int:
        return self.along.group if self.along else 1

    @property
    def _covered(self) -> range:
        return range(self.size)[self.start : self.stop]

    @property
    def chunk_count(self) -> int:
        return math.ceil(len(self._covered) / self.thickness)

    def layers(self, chunk: int) -> range:
        """The layers of the result in a chunk."""
        return self._covered[chunk * self.thickness : (chunk + 1) * self.thickness]

    def groups(self, chunk: int) -> list[range]:
        """The layers of a chunk, cut into the groups that one block computes."""
        layers = self.layers(chunk)
        return [layers[at : at + self._group] for at in range(0, len(layers), self._group)]

    def needs(self, group: range) -> list[int]:
        """The layers of the input that a group is computed from."""
        if self.along is None:
            return list(group)
        own = group if self.along.labels is None else ()
        return sorted({*own, *map(int, self.along.needs(group))})

    def read(self, chunk: int) -> Sequence[int]:
        """The layers of the input that a chunk is computed from."""
        if self.along is None:
            return self.layers(chunk)
        found = sorted({layer for group in self.groups(chunk) for layer in self.needs(group)})
        if found[0] < 0 or (found[-1] >= self.size and self.along.labels is None):
            raise IndexError(f"{self.along.dim} has no layers {found[0]} to {found[-1]}")
        return found

    @cached_property
    def most_read(self) -> int:
        """The largest number of layers that a chunk reads, from five chunks spread along it."""
        chunks = {(self.chunk_count - 1) * quarter // 4 for quarter in range(5)}
        return max(len(self.read(chunk)) for chunk in chunks)

    def around(self, layers: slice) -> Stack:
        """The stack narrowed to the groups that hold ``layers``."""
        start, stop = layers.start // self._group, math.ceil(layers.stop / self._group)
        return replace(self, start=start * self._group, stop=stop * self._group)

    def take(self, part: Callable[[slice], da.Array], axis: int, chunks: range) -> da.Array:
        """The layers that ``chunks`` read, joined along ``axis``. ``part`` slices the input.

        A layer that several chunks read is fetched once.
        """
        if self.along is None:
            return part(slice(self.layers(chunks[0]).start, self.layers(chunks[-1]).stop))
        reads = [self.read(chunk) for chunk in chunks]
        every = sorted({layer for read in reads for layer in read})
        fetched = da.concatenate([part(run) for run in _consecutive(every)], axis)
        place = {layer: at for at, layer in enumerate(every)}
        runs = (run for read in reads for run in _consecutive(place[layer] for layer in read))
        return da.concatenate([fetched[(*[slice(None)] * axis, run)] for run in runs], axis)


def _consecutive(numbers: Iterable[int]) -> list[slice]:
    """Rising numbers as slices of consecutive ones."""
    runs: list[slice] = []
    for number in numbers:
        start = runs.pop().start if runs and runs[-1].stop == number else number
        runs.append(slice(start, number + 1))
    return runs


def stacked(sizes: Sequence[int], room: float) -> list[int]:
    """A chunk's thickness along each dimension of layers, for at most ``room`` layers in all.

    Each is the whole dimension or a power of two, so that it divides into stored chunks.
    """
    thickness: list[int] = []
    for size in reversed(sizes):
        left = max(room / math.prod(thickness), 1)
        thickness.insert(0, size if size <= left else 2 ** int(math.log2(left)))
    return thickness
