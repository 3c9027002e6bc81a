"""The order in which tiles are handed out, and how many go together."""

import itertools
import math
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from localcov.io.store.layout import Tiles
from localcov.run.work import Box

Index = tuple[int, ...]

#: A region should take about this long at most, so that progress shows and little waits on one.
REGION_SECONDS = 20


class RegionQueue:
    """Hands out boxes of tiles: large ones as a rule, and small ones at the start and the end."""

    def __init__(self, tiles: Tiles, side: int, done: Iterable[Index] = ()) -> None:
        self._done = set(done)
        self._left = tiles.total - len(self._done)
        self._pending: list[Box] = []
        self._boxes = _boxes(tiles.counts, _largest(tiles, side))
        self._seconds_per_tile = REGION_SECONDS / 2

    def timed(self, seconds_per_tile: float) -> None:
        """Learn how long a tile takes. A run of empty ones is believed only by degrees."""
        self._seconds_per_tile = max(seconds_per_tile, self._seconds_per_tile / 8)

    def take(self, threads: int) -> list[Index]:
        """The tiles of the next region that are still to do; none at the end."""
        limit = min(REGION_SECONDS / max(self._seconds_per_tile, 1e-6), self._left / (2 * threads))
        while box := (self._pending.pop() if self._pending else next(self._boxes, None)):
            if math.prod(map(len, box)) > max(limit, 1):
                self._pending += reversed(_halves(box))
            elif wanted := [i for i in itertools.product(*box) if i not in self._done]:
                self._left -= len(wanted)
                return wanted
        return []


def box_around(indices: Sequence[Index]) -> Box:
    """The smallest box that holds these tiles."""
    return tuple(range(min(axis), max(axis) + 1) for axis in zip(*indices, strict=True))


def _largest(tiles: Tiles, side: int) -> list[int]:
    """A region's shape. Where a layer has few tiles, it takes several layers.

    On a map it is tall and narrow, since a thread holds about two of its rows at a time.
    """
    counts = tiles.counts[len(tiles.layers) :]
    sides = (2 * side, side // 2) if len(counts) == 2 and side > 2 else (side,) * len(counts)
    shape = list(map(min, sides, counts))
    for count in reversed(tiles.layers):
        shape.insert(0, min(count, max(side**2 // math.prod(shape), 1)))
    return shape


def _boxes(counts: Sequence[int], shape: Sequence[int]) -> Iterator[Box]:
    for index in np.ndindex(
        *(-(-count // side) for count, side in zip(counts, shape, strict=True))
    ):
        yield tuple(
            range(i * side, min((i + 1) * side, count))
            for i, side, count in zip(index, shape, counts, strict=True)
        )


def _halves(box: Box) -> list[Box]:
    axis = max(range(len(box)), key=lambda i: len(box[i]))
    middle = len(box[axis]) // 2
    return [(*box[:axis], h, *box[axis + 1 :]) for h in (box[axis][:middle], box[axis][middle:])]
