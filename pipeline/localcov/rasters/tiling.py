"""How a raster is cut into chunks: each axis into ones that overlap, and its layers into groups."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise
from typing import Any, Self

import numpy as np

from localcov.rasters import dask_arrays as da
from localcov.rasters.estimator import Along

#: For each axis, the pixel positions at which the input is cut.
Cuts = Sequence[list[int]]


@dataclass(frozen=True)
class Axis:
    """An axis of ``size`` pixels, cut every ``chunk`` pixels.

    ``chunk`` is a multiple of ``stride`` and at least ``depth``, the overlap on either side.
    """

    size: int
    chunk: int
    depth: int
    stride: int = 1
    window: int = 1
    #: After this many pixels the axis repeats, if it goes round the globe.
    period: int | None = None
    #: The chunks cover the cells from ``start`` up to ``stop``: by default, all.
    start: int = 0
    stop: int | None = None

    @property
    def wraps(self) -> bool:
        return self.period is not None

    @property
    def cell_count(self) -> int:
        """The length of the result."""
        return (self.size - (1 if self.wraps else self.window)) // self.stride + 1

    @property
    def _covered(self) -> range:
        return range(0, self.cell_count * self.stride, self.stride)[self.start : self.stop]

    @property
    def cells_per_chunk(self) -> int:
        return len(self.cells(0))

    @property
    def chunk_count(self) -> int:
        return math.ceil(len(self._covered) / self.cells_per_chunk)

    def cells(self, chunk: int) -> range:
        """The first pixel of each cell in a chunk."""
        count = self.chunk // self.stride
        return self._covered[chunk * count : (chunk + 1) * count]

    def around(self, cells: slice) -> Self:
        """The axis narrowed to ``cells``, in even chunks of about the same size as before."""
        # It starts at cell 0 if ``cells`` start within a halo of that.
        start = cells.start if self.wraps or cells.start * self.stride >= self.depth else 0
        length = cells.stop - start
        each = length / max(round(length * self.stride / self.chunk), 1)
        chunk = math.ceil(max(each, self.depth / self.stride)) * self.stride
        return replace(self, chunk=chunk, start=start, stop=cells.stop)

    def cuts(self, chunks: range) -> tuple[list[int], int]:
        """The pixel positions at which to cut the input for ``chunks``.

        The pieces are the chunks and, where there are pixels beyond them, a strip of halo at each
        end. Dask needs every piece of several to be as long as the overlap, so a thin last one runs
        past the raster's end. The second value is 1 if a strip comes first, and else 0.
        """
        first = self.start * self.stride
        cuts = [first + index * self.chunk for index in range(chunks.start, chunks.stop + 1)]
        if self.depth and (self.wraps or cuts[-1] < self.size):
            cuts[-1] = min(cuts[-1], max(self.size, cuts[-2] + self.depth))
            cuts.append(cuts[-1] + self.depth)
        before = int(self.depth > 0 and (self.wraps or cuts[0] > 0))
        if before:
            cuts.insert(0, cuts[0] - self.depth)
        if cuts[-1] > self.size and not (self.wraps and self.depth):
            cuts[-1] = max(self.size, cuts[-2] + (self.depth if len(cuts) > 2 else 0))
        return cuts, before

    def spans(self, start: int, stop: int) -> list[slice]:
        """The pixels from ``start`` to ``stop`` as slices, which wrap round or end at the edge."""
        if not (period := self.period) or (start >= 0 and stop <= self.size):
            return [slice(start, min(stop, self.size))]
        seams = range((start // period + 1) * period, stop, period)
        return [slice(a % period, a % period + b - a) for a, b in pairwise([start, *seams, stop])]


def cut_input(
    source: Any, layers: "Sequence[tuple[Stack, range]]", axes: Sequence[Axis], cuts: Cuts
) -> da.Array:
    """The part of ``source`` that a box of chunks reads, as a dask array for ``map_overlap``.

    It has one block for each chunk of ``layers`` and each interval between the ``cuts``.
    """

    def part(*box: slice) -> da.Array:
        if len(box) == len(layers):
            return _gather(source, box, axes, cuts)
        stack, chunks = layers[len(box)]
        return stack.take(partial(part, *box), len(box), chunks)

    thickness = (tuple(len(stack.read(index)) for index in chunks) for stack, chunks in layers)
    sides = (tuple(np.diff(edges).tolist()) for edges in cuts)
    return part().rechunk((*thickness, *sides), method="tasks")


def _gather(source: Any, box: Sequence[slice], axes: Sequence[Axis], cuts: Cuts) -> da.Array:
    """``source[box]``, from the first cut to the last along its other axes; NaN past the edge."""
    if not axes:
        return source[tuple(box)]
    start, stop, along = cuts[0][0], cuts[0][-1], len(box)
    parts = [_gather(source, [*box, s], axes[1:], cuts[1:]) for s in axes[0].spans(start, stop)]
    if missing := stop - start - sum(part.shape[along] for part in parts):
        chunks = list(parts[0].chunks)
        chunks[along] = (missing,)
        blank = np.nan if parts[0].dtype.kind == "f" else 0
        parts.append(da.full([*map(sum, chunks)], blank, chunks=chunks, dtype=parts[0].dtype))
    return da.concatenate(parts, along)


def stretched(shape: Sequence[int], side: int) -> list[int]:
    """The sides of a chunk that holds about as much of ``shape`` as a cube of ``side`` could."""
    sides = [side] * len(shape)  # Where the raster is thinner along one, the others are doubled.
    while short := [axis for axis, size in enumerate(shape) if sides[axis] < size]:
        if 2 * math.prod(map(min, sides, shape)) > side ** len(shape):
            break
        sides[min(short, key=sides.__getitem__)] *= 2
    return sides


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

    def around(self, layers: slice) -> Self:
        """The stack narrowed to the groups that hold ``layers``."""
        start, stop = layers.start // self._group, math.ceil(layers.stop / self._group)
        return replace(self, start=start * self._group, stop=stop * self._group)

    def take(self, part: Callable[[slice], da.Array], axis: int, chunks: range) -> da.Array:
        """The layers that ``chunks`` read, joined along ``axis``. ``part`` slices the input."""
        if self.along is None:
            return part(slice(self.layers(chunks[0]).start, self.layers(chunks[-1]).stop))
        reads = [self.read(chunk) for chunk in chunks]
        every = sorted({layer for read in reads for layer in read})  # Each is fetched just once.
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
    """A chunk's thickness along each dimension of layers, for at most ``room`` layers in all."""
    thickness: list[int] = []  # Each is whole or a power of two, so it divides into stored chunks.
    for size in reversed(sizes):
        left = max(room / math.prod(thickness), 1)
        thickness.insert(0, size if size <= left else 2 ** int(math.log2(left)))
    return thickness
