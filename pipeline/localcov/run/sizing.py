"""How large chunks and regions are to be, and how much memory they take."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from localcov.rasters.making import Making
from localcov.rasters.overlap import RasterJob
from localcov.rasters.tiling import stretched

#: Pixels in a chunk, from the fastest down to the least that is worth a task.
CHUNK_PIXELS = (2048**2, 1024**2, 512**2, 256**2)
#: A small raster is cut no finer than this just to keep threads busy.
SHARED_PIXELS = 512**2
#: What a worker process takes before it does anything.
BASE_MEMORY = 350e6


class Capacity(NamedTuple):
    """What there is to compute with. ``memory`` is the limit of the most cramped worker."""

    threads: int
    threads_per_worker: int
    memory: float

    @property
    def budget(self) -> float:
        """Bytes for one thread, short of the 70% at which a worker starts to spill."""
        return max(0.7 * self.memory - BASE_MEMORY, 0.2 * self.memory) / self.threads_per_worker


def choose_chunk(job: RasterJob, capacity: Capacity) -> list[int]:
    """The side of a square chunk in pixels, and then the chunk's real shape, layers first.

    It is the largest that fits in memory and gives each thread work, but at least four halos. Its
    sides are powers of two times the stride, so that it divides into stored chunks and overviews.
    Where the raster cannot fill the square, the chunk is longer, or holds several layers.
    """
    stride, depth = job.estimator.stride, job.axes[0].depth
    if job.chunk:
        return [job.chunk, *_filled(job, job.chunk, [job.chunk] * len(job.dims))]
    least = 2 ** max(math.ceil(math.log2(max(4 * depth, 1) / stride)), 0)
    for pixels in CHUNK_PIXELS:
        cells = max(2 ** max(round(math.log2(pixels ** (1 / len(job.dims)) / stride)), 0), least)
        sides = [n * stride for n in stretched([a.cell_count for a in job.axes], cells)]
        trial = replace(job, chunk_shape=_filled(job, cells * stride, sides))
        shared = capacity.threads == 1 or math.prod(trial.chunk_counts) >= 4 * capacity.threads
        if (shared or pixels <= SHARED_PIXELS) and thread_memory(trial, 2) <= capacity.budget:
            break
    return [cells * stride, *trial.chunk_shape]


def _filled(job: RasterJob, side: int, sides: list[int]) -> tuple[int, ...]:
    """The shape of a chunk with these sides and as many layers as fill a square of ``side``."""
    pixels = math.prod(min(n, axis.size) for n, axis in zip(sides, job.axes, strict=True))
    room = min(side ** len(sides), CHUNK_PIXELS[0]) / pixels
    return (*job.thickness(room, {}), *sides)


def region_side(job: RasterJob, capacity: Capacity) -> int:
    """Chunks along each side of the largest region.

    A region reads the input's chunks that its halo touches, so a large one reads less twice.
    """
    side = min(max(8192 // job.axes[0].chunk, 2), 8) if len(job.dims) < 3 else 2
    while side > 2 and thread_memory(job, side) > capacity.budget:
        side //= 2
    return side


def thread_memory(job: RasterJob, side: int) -> float:
    """Bytes that one thread needs for regions of ``side`` chunks a side."""
    padded = math.prod(min(axis.chunk, axis.size) + 2 * axis.depth for axis in job.axes)
    cells = math.prod(axis.cells_per_chunk for axis in job.axes)
    cells *= math.prod(len(stack.layers(0)) for stack in job.stacks)
    read = {dim: stack.most_read for dim, stack in zip(job.layer_dims, job.stacks, strict=True)}
    per_pixel = sum(
        source.dtype.itemsize * math.prod(read.get(dim, 1) for dim in source.dims)
        for source in job.inputs
    )
    per_cell = sum(
        np.dtype(output.dtype).itemsize * math.prod(output.extra_shape)
        for output in job.estimator.outputs
    )
    held = min(2 * side + 2, math.prod(axis.chunk_count for axis in job.axes)) + 2
    own = padded * (held * per_pixel + job.estimator.scratch_bytes) + 1.5 * cells * per_cell
    earlier = (source.job for source in job.sources if isinstance(source, Making))
    return own + sum(thread_memory(other, side * other.estimator.stride) for other in earlier)
