"""How one axis of a raster is cut into chunks that overlap."""

import math
from dataclasses import dataclass
from itertools import pairwise

import dask.array as da
import numpy as np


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

    @property
    def wraps(self) -> bool:
        return self.period is not None

    @property
    def cell_count(self) -> int:
        """The length of the result."""
        return (self.size - (1 if self.wraps else self.window)) // self.stride + 1

    @property
    def cells_per_chunk(self) -> int:
        return min(self.chunk // self.stride, self.cell_count)

    @property
    def chunk_count(self) -> int:
        return math.ceil(self.cell_count / self.cells_per_chunk)

    def cells(self, chunk: int) -> range:
        """The first pixel of each cell in a chunk."""
        stop = min((chunk + 1) * self.chunk, self.cell_count * self.stride)
        return range(chunk * self.chunk, stop, self.stride)

    def cuts(self, chunks: range) -> tuple[list[int], int]:
        """Where to cut the input for ``chunks``, and how many pieces come before them (0 or 1).

        The pieces are the chunks and, where there are pixels beyond them, a strip of halo at each
        end. Dask needs every piece of several to be as long as the overlap, so a thin last one
        runs past the raster's end.
        """
        cuts = [index * self.chunk for index in range(chunks.start, chunks.stop + 1)]
        if self.depth and (self.wraps or cuts[-1] < self.size):
            cuts[-1] = min(cuts[-1], max(self.size, cuts[-2] + self.depth))
            cuts.append(cuts[-1] + self.depth)
        before = int(self.depth > 0 and (self.wraps or chunks.start > 0))
        if before:
            cuts.insert(0, cuts[0] - self.depth)
        if cuts[-1] > self.size and not (self.wraps and self.depth):
            cuts[-1] = max(self.size, cuts[-2] + (self.depth if len(cuts) > 2 else 0))
        return cuts, before

    def take(self, array: da.Array, axis: int, start: int, stop: int) -> da.Array:
        """Pixels ``start`` to ``stop``. Past the ends they wrap round, or else are NaN."""

        def part(low: int, high: int) -> da.Array:
            return array[(slice(None),) * axis + (slice(low, high),)]

        if start >= 0 and stop <= self.size:
            return part(start, stop)
        if period := self.period:
            seams = range((start // period + 1) * period, stop, period)
            spans = pairwise([start, *seams, stop])
            return da.concatenate([part(a % period, a % period + b - a) for a, b in spans], axis)
        chunks = list(array.chunks)
        chunks[axis] = (stop - self.size,)
        blank = da.full([sum(sizes) for sizes in chunks], np.nan, chunks=chunks, dtype=array.dtype)
        return da.concatenate([part(start, self.size), blank], axis)
