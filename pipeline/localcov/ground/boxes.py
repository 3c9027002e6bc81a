"""Rectangles of pixels, and the size of a pixel on the ground."""

import itertools
import operator
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from localcov.ground.grid import Grid

#: The height and the width of a pixel.
Pixel = tuple[float, float]
_Slices = tuple[slice, ...]


class Box(NamedTuple):
    """Rows from ``top`` up to ``bottom``, and so for columns. It may reach beyond the raster."""

    top: int
    left: int
    bottom: int
    right: int

    @classmethod
    def around(cls, boxes: "Iterable[Box]") -> Self:
        tops, lefts, bottoms, rights = zip(*boxes, strict=True)
        return cls(min(tops), min(lefts), max(bottoms), max(rights))

    @classmethod
    def of(cls, mask: NDArray[np.bool_], within: "Box") -> Self:
        """The box round what is true in ``mask``, which covers ``within`` and is not all false."""
        rows, columns = np.flatnonzero(mask.any(axis=1)), np.flatnonzero(mask.any(axis=0))
        ends = np.array([rows[0], columns[0], rows[-1] + 1, columns[-1] + 1])
        return cls(*(ends + within[:2] * 2).tolist())

    @classmethod
    def of_slices(cls, rows: slice, columns: slice) -> Self:
        return cls(rows.start, columns.start, rows.stop, columns.stop)

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.bottom - self.top, 0), max(self.right - self.left, 0)

    @property
    def empty(self) -> bool:
        return 0 in self.shape

    def grown(self, by: int) -> "Box":
        return Box(self.top - by, self.left - by, self.bottom + by, self.right + by)

    def moved(self, down: int, across: int) -> "Box":
        return Box(self.top + down, self.left + across, self.bottom + down, self.right + across)

    def of_array(self, values: NDArray[Any], held: "Box", beyond: float = np.nan) -> NDArray[Any]:
        """A copy of its part of ``values``, which cover ``held``, and ``beyond`` outside that."""
        found, part = np.full(self.shape, beyond, values.dtype), self.cut_to(held)
        if not part.empty:
            found[part.within(self)] = values[part.within(held)]
        return found

    def cut_to(self, other: "Box") -> "Box":
        top, left = max(self.top, other.top), max(self.left, other.left)
        return Box(top, left, min(self.bottom, other.bottom), min(self.right, other.right))

    def within(self, other: "Box") -> tuple[slice, slice]:
        """Its slices of an array that covers ``other``."""
        rows = slice(self.top - other.top, self.bottom - other.top)
        return rows, slice(self.left - other.left, self.right - other.left)


def pixel_in(grid: Grid, box: Box) -> Pixel:
    """The sides on the ground of a pixel in the middle of ``box``."""
    width, height = np.hypot(*grid.pixel_axes((box.top + box.bottom - 1) / 2)[0])
    return float(height), float(width)


def overlap(box: _Slices, corner: Iterable[int], shape: Sequence[int]) -> tuple[_Slices, _Slices]:
    """What ``box`` shares with a piece at ``corner``, as slices of the box and of the piece."""
    in_box, in_piece = [], []
    for part, first, size in zip(box, corner, shape, strict=True):
        start, stop = max(part.start, first), min(part.stop, first + size)
        in_box.append(slice(start - part.start, stop - part.start))
        in_piece.append(slice(start - first, stop - first))
    return tuple(in_box), tuple(in_piece)


def chunks_in(box: _Slices, shape: Sequence[int]) -> Iterator[tuple[Any, _Slices, _Slices]]:
    """The index of each chunk of ``shape`` that ``box`` touches, and their `overlap`."""
    spans = (range(p.start // n, -(-p.stop // n)) for p, n in zip(box, shape, strict=True))
    for index in itertools.product(*spans):
        yield index, *overlap(box, map(operator.mul, index, shape), shape)
