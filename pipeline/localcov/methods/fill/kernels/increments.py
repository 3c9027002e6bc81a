"""Sums of squared increments over small cells, and over windows of such cells.

At lag h, the first increment is z(x + h) - z(x), and the second is z(x + h) - 2 z(x) + z(x - h).
"""

import numpy as np
from numpy.typing import NDArray

from localcov.numerics.arrays import Floats
from localcov.numerics.jit import inline, kernel

#: Increments are summed over square cells of this many pixels a side.
CELL = 4


@inline
def _add_squares(a: Floats, b: Floats, c: Floats, sums: Floats, n: Floats) -> None:
    """Add (a - 2b + c)² to ``sums``, and 1 to ``n``, wherever it is not NaN."""
    for index in range(len(a)):
        step = (a[index] - b[index]) + (c[index] - b[index])
        known = step == step
        sums[index] += step * step if known else 0.0
        n[index] += 1.0 if known else 0.0


@kernel
def cell_increments(values: Floats, stencils: NDArray[np.int64], rim: int) -> Floats:
    """Per cell, the sums of squared increments for each stencil, and then their counts.

    The cells leave out ``rim`` pixels on each side.
    """
    rows, columns = values.shape
    count = len(stencils)
    cells = np.zeros(((rows - 2 * rim) // CELL, (columns - 2 * rim) // CELL, 2 * count))
    sums, counts = np.zeros(columns), np.zeros(columns)
    for row in range(cells.shape[0]):
        for k in range(count):
            order, dy, dx = stencils[k, 0], stencils[k, 1], stencils[k, 2]
            # Each increment counts where its middle is.
            up, back = (dy, dx) if order == 2 else (dy // 2, dx // 2)
            down, on = (dy, dx) if order == 2 else (dy - up, dx - back)
            low, high = max(back, -on, rim), columns - max(on, -back, rim)
            if high <= low:
                continue
            for y in range(max(rim + row * CELL, up), min(rim + (row + 1) * CELL, rows - down)):
                ahead = values[y + down, low + on : high + on]
                behind = values[y - up, low - back : high - back]
                middle = values[y, low:high] if order == 2 else behind
                _add_squares(ahead, middle, behind, sums[low:high], counts[low:high])
            for column in range(cells.shape[1]):
                total = number = 0.0
                for x in range(rim + column * CELL, rim + (column + 1) * CELL):
                    total += sums[x]
                    number += counts[x]
                    sums[x] = counts[x] = 0.0
                cells[row, column, k], cells[row, column, count + k] = total, number
    return cells


@kernel
def pool_cells(
    cells: Floats, side: int, places: Floats, width: float, min_count: float, reach: float
) -> Floats:
    """Weighted sums of cells, ``side`` pixels wide, round each of ``places`` (row, column).

    The weights fall to a quarter at ``width``, and to zero at four times that or at ``reach``.
    A window grows until it holds ``min_count`` increments of the first four stencils.
    """
    count = cells.shape[2] // 2
    pooled = np.zeros((len(places), 2 * count))
    for place in range(len(places)):
        y, x, total, scale = places[place, 0], places[place, 1], pooled[place], width
        while True:
            radius = min(4 * scale, reach)
            top, bottom = max(int(y - radius) // side, 0), int(y + radius) // side + 1
            left, right = max(int(x - radius) // side, 0), int(x + radius) // side + 1
            for k in range(2 * count):
                total[k] = 0.0
            for row in range(top, min(bottom, cells.shape[0])):
                for column in range(left, min(right, cells.shape[1])):
                    squared = ((row + 0.5) * side - y) ** 2 + ((column + 0.5) * side - x) ** 2
                    if squared < radius * radius:
                        weight = (
                            (1 - squared / (radius * radius)) / (1 + squared / (scale * scale))
                        ) ** 2
                        for k in range(2 * count):
                            total[k] += weight * cells[row, column, k]
            held = (total[count] + total[count + 1] + total[count + 2] + total[count + 3]) / 4
            if held >= min_count or 2 * scale >= reach:
                break
            scale *= 1.3
    return pooled
