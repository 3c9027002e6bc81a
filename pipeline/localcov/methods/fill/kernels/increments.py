"""Sums of squared increments over small cells, and over windows of such cells.

At lag h, the first increment is z(x + h) - z(x), and the second is z(x + h) - 2 z(x) + z(x - h).
"""

from typing import NamedTuple

import numpy as np

from localcov.numerics import simd
from localcov.numerics.arrays import Floats, Integers
from localcov.numerics.jit import inline, kernel, uint64
from localcov.numerics.simd import WIDTH

#: Increments are summed over square cells of this many pixels a side.
CELL = 4


@kernel
def cell_increments(values: Floats, stencils: Integers, rim: int, cells: Floats) -> None:
    """Fill the zeroed ``cells`` with the sums of squared increments, and then with their counts.

    Each increment counts where its middle is, and reaches at most ``rim`` from there. The cells
    leave out that rim, and cover whole vectors.
    """
    count, (rows, columns) = len(stencils), values.shape
    has_data = np.zeros((rows // WIDTH + 1, columns // WIDTH + 1), np.bool_)
    for y in range(rows):
        for x in range(0, columns, WIDTH):
            zeros = 0.0 * simd.load_first(values, (y, x), columns - x)
            has_data[y // WIDTH, x // WIDTH] |= simd.any_positive(zeros + 1.0)
    lines, span = np.zeros((2 * count, WIDTH)), (2 * rim - 1) // WIDTH + 2
    for row in range(cells.shape[0]):
        for x in range(cells.shape[1] * CELL // WIDTH):
            y = row * CELL // WIDTH
            if not has_data[y : y + span, x : x + span].any():
                continue
            _sum_squares(values, stencils, rim + row * CELL, rim + x * WIDTH, lines)
            for column in range(WIDTH // CELL):
                for k in range(uint64(2 * count)):
                    total = 0.0
                    for at in range(CELL):
                        total += lines[k, column * CELL + at]
                    cells[row, x * WIDTH // CELL + column, k] = total


@inline
def _sum_squares(values: Floats, stencils: Integers, top: int, left: int, out: Floats) -> None:
    """Sums and counts down a cell's height, for one vector of columns."""
    for k in range(len(stencils)):
        order, dy, dx = stencils[k, 0], stencils[k, 1], stencils[k, 2]
        up, back = (dy, dx) if order == 2 else (dy >> 1, dx >> 1)
        total = number = simd.spread_double(0.0)
        for y in range(top - up, top - up + CELL):
            middle = simd.load(values, (y + dy, left - back + dx))
            step = simd.load(values, (y, left - back)) - middle
            if order == 2:
                step += simd.load(values, (y + 2 * dy, left - back + 2 * dx)) - middle
            square = step * step
            total = simd.if_less(-1.0, square, total + square, total)
            number = simd.if_less(-1.0, square, number + 1.0, number)
        simd.store(out, (k,), total)
        simd.store(out, (len(stencils) + k,), number)


@kernel
def coarser(cells: Floats, sums: Floats) -> Floats:
    """Add 2 × 2 cells to each of ``sums``.

    Returns each cell's mean count of the first four stencils, above 0 if it has any increment.
    """
    rows, columns, size = cells.shape
    counts = np.zeros((rows, columns))
    for row, column in np.ndindex(rows, columns):
        every = 0.0
        for k in range(uint64(size // 2), uint64(size)):
            every += cells[row, column, k]
        for k in range(4):
            counts[row, column] += cells[row, column, size // 2 + k] / 4 + 1e-30 * every
        if every:
            for k in range(uint64(size)):
                sums[row >> 1, column >> 1, k] += cells[row, column, k]
    return counts


class Window(NamedTuple):
    """The window over which squared increments are averaged."""

    #: The window's least width in pixels, and the number of increments at which it stops growing.
    width: float
    min_count: float
    #: The sd that remains in a log mean square, however many increments there are.
    error: float


@inline
def _weight(dy: float, dx: float, radius: float, scale: float) -> float:
    squared = dy * dy + dx * dx
    return (max(1 - squared / radius**2, 0.0) / (1 + squared / scale**2)) ** 2


@kernel
def pool_cells(
    cells: Floats, counts: Floats, side: int, places: Floats, window: Window, reach: float
) -> Floats:
    """Weighted sums of cells, ``side`` pixels wide, round each of ``places`` (row, column).

    Weights fall to a quarter at the window's width, and to zero at four times that or at ``reach``.
    A window grows until it holds its ``min_count`` of the `coarser` ``counts``.
    """
    pooled = np.zeros((len(places), cells.shape[2]))
    for place in range(len(places)):
        y, x, scale = places[place, 0] - side / 2, places[place, 1] - side / 2, window.width
        while True:
            radius, held = min(4 * scale, reach), 0.0
            top, left = max(int(y - radius) // side, 0), max(int(x - radius) // side, 0)
            bottom = min(int(y + radius) // side + 1, len(cells))
            right = min(int(x + radius) // side + 1, cells.shape[1])
            for row in range(top, bottom):
                for column in range(left, right):
                    weight = _weight(row * side - y, column * side - x, radius, scale)
                    held += counts[row, uint64(column)] * weight
            if held >= window.min_count or 2 * scale >= reach:
                break
            scale *= 1.3
        for row in range(top, bottom):
            for column in range(left, right):
                weight = _weight(row * side - y, column * side - x, radius, scale)
                if weight and counts[row, column]:
                    for k in range(uint64(cells.shape[2])):
                        pooled[place, k] += weight * cells[row, column, k]
    return pooled
