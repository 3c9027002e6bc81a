"""The order in which tiles are handed out, and how many go together."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from localcov.io.store.layout import Tiles
from localcov.run.sizing import RegionShape
from localcov.run.work import Box

Index = tuple[int, ...]

#: A region should take about this long at most, so that progress shows and little waits on one.
REGION_SECONDS = 20


class RegionQueue:
    """Hands out boxes of tiles: large ones as a rule, and small ones at the start and the end."""

    def __init__(self, tiles: Tiles, shape: RegionShape, done: Iterable[Index] = ()) -> None:
        self._done = set(done)
        self._left = self._at_first = tiles.total - len(self._done)
        self._together = shape.together
        # Until a tile is timed, only layers are kept together, so that progress shows soon.
        self._kept = math.prod(shape.together[: len(tiles.layers)])
        self._pending: list[Box] = []
        self._boxes = _boxes(tiles.counts, shape.largest)
        self._seconds_per_tile = REGION_SECONDS / 2

    def timed(self, seconds_per_tile: float) -> None:
        """Learn how long a tile takes. A run of empty ones is believed only by degrees."""
        self._seconds_per_tile = max(seconds_per_tile, self._seconds_per_tile / 8)
        self._kept = math.prod(self._together)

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
        """The most tiles in the next region.

        Regions shrink towards the end, so that threads finish together. But each has a graph to
        build and a halo to read, so none is cut to a moment's work, or parts what is read together,
        unless threads would be idle.
        """
        in_time = REGION_SECONDS / max(self._seconds_per_tile, 1e-6)
        return max(
            min(in_time, self._left / (2 * threads)),
            min(in_time / 8, self._at_first / (2 * threads - 1)),
            min(in_time * 16, math.ceil(self._at_first / threads), self._kept),
            1,
        )


def box_around(indices: Sequence[Index]) -> Box:
    """The smallest box that holds these tiles."""
    return tuple(range(min(axis), max(axis) + 1) for axis in zip(*indices, strict=True))


def _boxes(counts: Sequence[int], shape: Sequence[int]) -> Iterator[Box]:
    for index in np.ndindex(
        *(-(-count // side) for count, side in zip(counts, shape, strict=True))
    ):
        yield tuple(
            range(i * side, min((i + 1) * side, count))
            for i, side, count in zip(index, shape, counts, strict=True)
        )


def _halves(box: Box, together: Sequence[int]) -> list[Box]:
    """A box in two, cut if possible between the groups of tiles that are read together."""
    groups = [-(-len(span) // size) for span, size in zip(box, together, strict=True)]
    axis = max(range(len(box)), key=lambda i: (groups[i], len(box[i])))
    middle = groups[axis] // 2 * together[axis] or len(box[axis]) // 2
    return [(*box[:axis], h, *box[axis + 1 :]) for h in (box[axis][:middle], box[axis][middle:])]
