"""How large chunks and regions are to be, and how much memory they take."""

import itertools
import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from localcov.io.store.layout import Tiles
from localcov.rasters.overlap import Lineage, RasterJob
from localcov.rasters.tiling import stretched

#: Pixels in a chunk, from the fastest down to the least that is worth a task.
CHUNK_PIXELS = (2048**2, 1024**2, 512**2, 256**2)
#: The most values in a chunk that holds many layers. So a series takes the same memory however
#: large it is, and however much the workers have.
MAX_CHUNK_VALUES = 2**24
#: A small raster is cut no finer than this just to keep threads busy.
SHARED_PIXELS = 512**2
#: What a worker process takes before it does anything.
BASE_MEMORY = 350e6
#: The most input that a thread keeps in memory in order not to read it twice.
MAX_INPUT_BYTES = 400e6
#: The most that it keeps just to spare the halos. So a long run takes little more than a short.
HALO_SAVING_BYTES = 120e6
#: Chunks in a region, unless more are read together.
REGION_CHUNKS = 64
#: A region should take at most about this long, so that progress shows and threads end together.
REGION_SECONDS = 20

#: A tile's position among the tiles, along each dimension.
Index = tuple[int, ...]
#: A box of tiles.
Box = tuple[range, ...]


class Capacity(NamedTuple):
    """The threads of all workers, and the threads and bytes of the one with least per thread."""

    threads: int
    threads_per_worker: int
    memory: float

    @property
    def budget(self) -> float:
        """Bytes for one thread, short of the 70% at which a worker starts to spill."""
        return max(0.7 * self.memory - BASE_MEMORY, 0.2 * self.memory) / self.threads_per_worker

    @property
    def input_budget(self) -> float:
        """Bytes of input that one thread may hold."""
        return min(MAX_INPUT_BYTES, self.budget / 2)


class RegionShape(NamedTuple):
    """Counts of chunks along each dimension, layers first."""

    #: The size of a full region.
    largest: tuple[int, ...]
    #: The chunks that come from one piece of the input, such as all bands of a pixel-interleaved
    #: file. If they are in several regions, that piece is read several times.
    together: tuple[int, ...]


def choose_chunk(job: RasterJob, capacity: Capacity) -> list[int]:
    """The side of a square chunk in pixels, and then the chunk's real shape, layers first.

    It is the largest that fits in memory and gives each thread work, but at least four halos, or
    as few as one where the workers could not hold that. Its sides are powers of two times the
    stride, so that it divides into stored chunks and overviews. Where the raster cannot fill the
    square, the chunk is longer, or holds several layers.
    """
    if job.chunk:
        pixels = min(job.chunk ** len(job.dims), CHUNK_PIXELS[0])
        return [job.chunk, *_with_layers(job, pixels, [job.chunk] * len(job.dims))]
    for halos in (4, 2, 1):
        side, *shape = _chunk_of_at_least(halos, job, capacity)
        need = _memory_at_width(replace(job, chunk_shape=tuple(shape)), capacity, 1)
        if need * capacity.threads_per_worker <= capacity.memory:
            break
    return [side, *shape]


def _chunk_of_at_least(halos: int, job: RasterJob, capacity: Capacity) -> list[int]:
    """`choose_chunk` for a chunk that is at least this many ``halos`` wide."""
    stride, depth, rank = job.estimator.stride, job.axes[0].depth, len(job.dims)
    least = 2 ** max(math.ceil(math.log2(max(halos * depth, 1) / stride)), 0)
    for pixels in CHUNK_PIXELS:
        widest = min(pixels, _max_layer_pixels(job, capacity))
        cells = max(2 ** max(round(math.log2(widest ** (1 / rank) / stride)), 0), least)
        sides = [n * stride for n in stretched([a.cell_count for a in job.axes], cells)]
        trial = replace(job, chunk_shape=_with_layers(job, pixels, sides))
        shared = capacity.threads == 1 or math.prod(trial.chunk_counts) >= 4 * capacity.threads
        fits = _memory_at_width(trial, capacity, 2) <= capacity.budget
        if fits and (shared or pixels <= SHARED_PIXELS):
            break
    return [cells * stride, *trial.chunk_shape]


def _with_layers(job: RasterJob, pixels: int, sides: list[int]) -> tuple[int, ...]:
    """The shape of a chunk with these sides and as many layers as make up ``pixels``."""
    layer = math.prod(min(n, axis.size) for n, axis in zip(sides, job.axes, strict=True))
    return (*job.thickness(pixels / layer, {}), *sides)


def _input_chunk_lengths(job: RasterJob) -> dict[Hashable, int]:
    """The length along each dimension of the pieces in which the inputs are read."""
    found = dict.fromkeys((*job.layer_dims, *job.dims), 1)
    for each in job.chain():
        for source, lineage in zip(each.inputs, each.lineages, strict=True):
            for dim, sizes in ({} if lineage else source.variable.chunksizes).items():
                found[dim] = max(found.get(dim, 1), *sizes)
    return found


def _max_layer_pixels(job: RasterJob, capacity: Capacity) -> int:
    """The most pixels of one layer in a chunk, if all layers that are read with it are to fit."""
    pieces = _input_chunk_lengths(job)
    layers = math.prod(pieces[dim] for dim in job.layer_dims)

    def held(pixels: int) -> float:
        side = pixels ** (1 / len(job.dims))
        spans = zip(job.dims, job.axes, strict=True)
        area = math.prod(min(max(side, pieces[dim]) + 2 * a.depth, a.size) for dim, a in spans)
        return layers * area * job.inputs[0].dtype.itemsize

    room = max(capacity.input_budget, held(CHUNK_PIXELS[-1]))
    most = max(MAX_CHUNK_VALUES / math.prod(s.most_read for s in job.stacks), CHUNK_PIXELS[-1])
    return next(pixels for pixels in CHUNK_PIXELS if held(pixels) <= room and pixels <= most)


def _read_together(job: RasterJob, capacity: Capacity) -> tuple[int, ...]:
    """`RegionShape.together`, or as much of it as a thread can hold."""
    pieces, dims = _input_chunk_lengths(job), (*job.layer_dims, *job.dims)
    lengths = (*(stack.thickness for stack in job.stacks), *(axis.chunk for axis in job.axes))
    shape = [
        min(max(pieces[dim] // length + (pieces[dim] % length > length / 8), 1), count)
        for dim, length, count in zip(dims, lengths, job.chunk_counts, strict=True)
    ]
    while max(shape) > 1 and math.prod(shape) * _input_bytes(job) > 1.5 * capacity.input_budget:
        shape[shape.index(max(shape))] = -(-max(shape) // 2)
    return tuple(shape)


def region_shape(job: RasterJob, capacity: Capacity) -> RegionShape:
    """The largest region whose input fits in a thread's memory."""
    # Neighbouring regions both read the input under their halos, so larger ones read less twice.
    together = _read_together(job, capacity)
    for width in (8, 4, 2, 1) if len(job.dims) < 3 else (2, 1):
        shape = _region_of_width(job, together, width)
        held = _chunks_held(job, shape) * _input_bytes(job)
        most = min(capacity.input_budget, HALO_SAVING_BYTES if width > 2 else math.inf)
        if held <= most and thread_memory(job, shape) <= capacity.budget:
            break
    return shape


def _region_of_width(job: RasterJob, together: tuple[int, ...], width: int) -> RegionShape:
    """A region of about ``width`` chunks a side, in whole groups of those read ``together``."""
    lead = len(job.layer_dims)
    sides = [width] * len(job.dims)
    if len(sides) == 2 and width > 1 and math.prod(together[:lead]) == 1:
        sides[0] = 16  # A thread holds about two rows at a time, so height costs nothing.
    return filled_region(job.chunk_counts, together, sides)


def filled_region(counts: Index, together: Index, sides: Sequence[int]) -> RegionShape:
    """A region of about these sides. Where a layer has few chunks, it takes several layers."""
    lead = len(counts) - len(sides)
    wanted = zip(sides, together[lead:], counts[lead:], strict=True)
    shape = [*together[:lead], *(min(max(s // t, 1) * t, count) for s, t, count in wanted)]
    room = min(REGION_CHUNKS, math.prod(sides))
    for axis in reversed(range(lead)):
        shape[axis] = min(counts[axis], shape[axis] * max(room // math.prod(shape), 1))
    return RegionShape(tuple(shape), together)


def _memory_at_width(job: RasterJob, capacity: Capacity, width: int) -> float:
    return thread_memory(job, _region_of_width(job, _read_together(job, capacity), width))


def _input_bytes(job: RasterJob) -> int:
    """The bytes of input that one chunk reads."""
    read = {dim: stack.most_read for dim, stack in zip(job.layer_dims, job.stacks, strict=True)}
    pixels = math.prod(min(axis.chunk + 2 * axis.depth, axis.size) for axis in job.axes)
    per_pixel = (s.dtype.itemsize * math.prod(read.get(d, 1) for d in s.dims) for s in job.inputs)
    return pixels * sum(per_pixel)


def _chunks_held(job: RasterJob, shape: RegionShape) -> int:
    """For how many chunks a thread holds the input at once."""
    lead = len(job.layer_dims)
    layers, area = math.prod(shape.together[:lead]), math.prod(shape.largest[lead:])
    if layers > 1:
        return layers * area
    row = area // shape.largest[lead]
    return min(area, (shape.together[lead] + 1) * row + 2)


def thread_memory(job: RasterJob, shape: RegionShape) -> float:
    """Bytes that one thread needs for regions of this shape."""
    cells = math.prod(axis.cells_per_chunk for axis in job.axes)
    cells *= math.prod(len(stack.layers(0)) for stack in job.stacks)
    outputs = job.estimator.outputs
    per_cell = sum(np.dtype(each.dtype).itemsize * math.prod(each.extra_shape) for each in outputs)
    own = (_chunks_held(job, shape) + 2) * _input_bytes(job) + 1.5 * cells * per_cell
    with_halo = math.prod(min(axis.chunk, axis.size) + 2 * axis.depth for axis in job.axes)
    own += with_halo * job.estimator.scratch_bytes
    for other in (source.job for source in job.sources if isinstance(source, Lineage)):
        width = shape.largest[-1] * other.estimator.stride
        own += thread_memory(other, _region_of_width(other, (1,) * len(other.chunk_counts), width))
    return own


class RegionQueue:
    """Hands out boxes of tiles: large ones as a rule, and small ones at the start and the end."""

    def __init__(self, tiles: Tiles, shape: RegionShape, done: Iterable[Index] = ()) -> None:
        self._done = set(done)
        self._left = self.left_at_start = tiles.total - len(self._done)
        self._together = shape.together
        # Until a tile has been timed, only layers are kept together, so that progress shows soon.
        self._kept_together = math.prod(shape.together[: len(tiles.layers)])
        self._pending: list[Box] = []
        sides = zip(tiles.counts, shape.largest, strict=True)
        spans = ([range(n)[at : at + side] for at in range(0, n, side)] for n, side in sides)
        self._boxes = itertools.product(*spans)
        self._seconds_per_tile = REGION_SECONDS / 2

    def timed(self, seconds_per_tile: float) -> None:
        """Note how long a tile took. The estimate falls only by degrees, as tiles may be empty."""
        self._seconds_per_tile = max(seconds_per_tile, self._seconds_per_tile / 8)
        self._kept_together = math.prod(self._together)

    def take(self, threads: int) -> list[Index]:
        """The tiles of the next region that are still to do; none at the end."""
        limit = self._limit(threads)
        while box := (self._pending.pop() if self._pending else next(self._boxes, None)):
            if math.prod(map(len, box)) > limit:
                self._pending += reversed(_halves(box, self._together))
            elif wanted := [i for i in itertools.product(*box) if i not in self._done]:
                self._left -= len(wanted)
                return wanted
        return []

    def _limit(self, threads: int) -> float:
        """The largest number of tiles that the next region may have."""
        in_time = REGION_SECONDS / max(self._seconds_per_tile, 1e-6)
        return max(
            min(in_time, self._left / (2 * threads)),  # So that threads finish together.
            # Each has a graph to build and a halo to read. So unless threads would be idle, none
            # is very short, and tiles that are read together stay together.
            min(in_time / 8, self.left_at_start / (2 * threads - 1)),
            min(in_time * 16, math.ceil(self.left_at_start / threads), self._kept_together),
            1,
        )


def _halves(box: Box, together: Sequence[int]) -> list[Box]:
    """A box in two, cut if possible between the groups of tiles that are read together."""
    groups = [-(-len(span) // size) for span, size in zip(box, together, strict=True)]
    axis = max(range(len(box)), key=lambda i: (groups[i], len(box[i])))
    middle = groups[axis] // 2 * together[axis] or len(box[axis]) // 2
    return [(*box[:axis], h, *box[axis + 1 :]) for h in (box[axis][:middle], box[axis][middle:])]
