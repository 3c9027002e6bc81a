"""Simple kriging of one layer from block means: single pixels nearby, and wider cells far off.

The known pixels are summed in a quadtree of cells up to `SQUARE` pixels wide. A box of gap starts
with the nearest of the widest cells, and splits those that look largest from it, until it has
`NEIGHBOURS`. Far from the data a box is large, and only a lattice of 5 × 5 nodes in it is kriged.

The covariance of two cells is taken as that of two points at their root mean square distance. That
is positive definite for any sum of Gaussian covariances. The constants were chosen with those of
`localcov.methods.fill.series.covariance`.
"""

import math

import numpy as np

from localcov.numerics import Booleans, Floats, Floats32
from localcov.numerics.jit import inline, kernel, uint64
from localcov.numerics.linalg import eliminate, padded

LEVELS = 4
SQUARE = 1 << LEVELS
#: How many of the widest cells a box starts with, and how many cells it ends with.
ROOTS, NEIGHBOURS = 14, 96
#: A cell is not split once its radius is this share of its distance: at a gap's rim, and inside.
_SMALL, _SMALL_FAR = 0.21, 0.35
#: A covariance is tabulated at this many steps for each unit of squared distance, and at `FAR`
#: times fewer beyond `NEAR`.
STEPS, NEAR, FAR = 8, 256, 64
#: What a cell holds: its count, mean, centroid, and mean squared distance from that.
COUNT, MEAN, Y, X, SPREAD = range(5)
_LEVEL, _ROW, _COLUMN, _SCORE = range(5, 9)
#: The covariance at `squared_distances`, the nugget, and the ellipse.
_Model = tuple[Floats, float, Floats]


@kernel
def _cells(values: Floats32) -> Floats32:
    """The cells of levels 1 and up. Each level starts at row ``rows - (2 rows >> level)``."""
    rows, columns = values.shape
    cells, child = np.zeros((rows, columns // 2, 5), np.float32), np.zeros((1, 9))
    for level in range(1, LEVELS + 1):
        for row in range(rows >> level):
            for column in range(columns >> level):
                count = total = y = x = square = 0.0
                for quarter in range(4):
                    i, j = 2 * row + (quarter >> 1), 2 * column + (quarter & 1)
                    if _load(values, cells, level - 1, i, j, child, 0):
                        own = child[0, COUNT]
                        dy, dx = child[0, Y] - (row << level), child[0, X] - (column << level)
                        count, total = count + own, total + own * child[0, MEAN]
                        y, x = y + own * dy, x + own * dx
                        square += own * (child[0, SPREAD] + dy * dy + dx * dx)
                if count:
                    at, y, x = rows - (2 * rows >> level) + row, y / count, x / count
                    cells[at, column, COUNT], cells[at, column, MEAN] = count, total / count
                    cells[at, column, Y], cells[at, column, X] = y, x
                    cells[at, column, SPREAD] = max(square / count - y * y - x * x, 0)
    return cells


@inline
def _load(
    values: Floats32, cells: Floats32, level: int, row: int, column: int, found: Floats, at: int
) -> bool:
    """Write a cell to row ``at`` of ``found``, and tell whether it has a known pixel."""
    found[at, _LEVEL], found[at, _ROW], found[at, _COLUMN] = level, row, column
    if level:
        first = uint64(len(values) - (2 * len(values) >> level) + row)
        for k in range(5):
            found[at, k] = cells[first, uint64(column), k]
    else:
        value = values[uint64(row), uint64(column)]
        found[at, COUNT], found[at, MEAN] = value == value, value
        found[at, Y] = found[at, X] = found[at, SPREAD] = 0.0
    found[at, Y] += row << level
    found[at, X] += column << level
    return bool(found[at, COUNT] > 0)


@inline
def _distance(found: Floats, at: int, top: int, left: int, side: int) -> float:
    """From a cell's centroid to a box."""
    dy = max(top - found[at, Y], found[at, Y] - (top + side - 1), 0.0)
    dx = max(left - found[at, X], found[at, X] - (left + side - 1), 0.0)
    return math.sqrt(dy * dy + dx * dx)


@kernel
def _roots(
    values: Floats32, cells: Floats32, row: int, column: int, reach: int, found: Floats
) -> int:
    """Write the widest cells that are nearest to a square, and return their number."""
    count, rows, columns = 0, len(values) // SQUARE, values.shape[1] // SQUARE
    top, left, steps = row * SQUARE, column * SQUARE, reach // SQUARE
    for i in range(max(row - steps, 0), min(row + steps + 1, rows)):
        for j in range(max(column - steps, 0), min(column + steps + 1, columns)):
            if _load(values, cells, LEVELS, i, j, found, count):
                found[count, _SCORE] = _distance(found, count, top, left, SQUARE)
                if count < ROOTS:
                    count += 1
                    continue
                farthest = 0
                for k in range(count):
                    farthest = k if found[k, _SCORE] > found[farthest, _SCORE] else farthest
                if found[count, _SCORE] < found[farthest, _SCORE]:
                    for k in range(9):
                        found[farthest, k] = found[count, k]
    return count


@kernel
def _split(
    values: Floats32, cells: Floats32, top: int, left: int, side: int, found: Floats, count: int
) -> int:
    """Split the ``count`` cells in ``found`` for a box, and return their new number."""
    scores, scored = found[:, _SCORE], 0
    while True:
        for k in range(scored, count):
            scores[k] = math.sqrt(found[k, SPREAD]) / (1 + _distance(found, k, top, left, side))
        widest = 0
        for k in range(count):
            widest = k if scores[k] > scores[widest] else widest
        if count > NEIGHBOURS - 3 or scores[widest] < (_SMALL if side == 4 else _SMALL_FAR):
            return count
        level, row, column = found[widest, _LEVEL], found[widest, _ROW], found[widest, _COLUMN]
        scored = count = count - 1
        for k in range(9):
            found[widest, k] = found[count, k]
        for quarter in range(4):
            i, j = 2 * int(row) + (quarter >> 1), 2 * int(column) + (quarter & 1)
            count += _load(values, cells, int(level) - 1, i, j, found, count)


def squared_distances(most: int) -> Floats:
    """Where a covariance is tabulated, up to ``most``."""
    return np.append(np.arange(0, NEAR, 1 / STEPS), np.arange(NEAR, most, FAR / STEPS))


@inline
def _covariance(table: Floats, square: float) -> float:
    at = min(square * STEPS, NEAR * STEPS + (square - NEAR) * (STEPS / FAR))
    step = uint64(min(at, len(table) - 2))
    return table[step] + (at - step) * (table[step + uint64(1)] - table[step])


@kernel
def _solve(model: _Model, found: Floats, size: int, points: Floats, end: int, room: Floats) -> None:
    """Krige the targets in columns ``size`` to ``end`` of ``points``: rows, columns and zeros.

    Their predictions and the variances that those explain go to its last two rows.
    """
    table, nugget, ellipse = model
    ys, xs, spreads, width = points[0], points[1], points[2], padded(end + 1)
    for i in range(size):
        ys[i], xs[i], spreads[i] = found[i, Y], found[i, X], found[i, SPREAD]
    for j in range(end):
        y, x = ys[j], xs[j]
        ys[j], xs[j] = ellipse[0] * y + ellipse[1] * x, ellipse[1] * y + ellipse[2] * x
    a = room[: (size + 3) * width].reshape((size + 3, width))
    for k in range((size + 3) * width):
        room[k] = 0.0
    for i in range(uint64(size)):
        y, x, spread = ys[i], xs[i], spreads[i]
        for j in range(i, uint64(end)):
            a[i, j] = _covariance(table, (ys[j] - y) ** 2 + (xs[j] - x) ** 2 + spreads[j] + spread)
        within = table[0] - a[i, i]  # A little of it is kept as the error of the approximation.
        a[i, i] += (nugget + within) / found[i, COUNT] + 0.02 * within
        a[i, end] = found[i, MEAN]
    eliminate(a, size)
    for j in range(size, end):
        points[3, j] = points[4, j] = 0.0
    for i in range(uint64(size)):
        for j in range(uint64(size), uint64(end)):
            points[3, j] += a[i, end] * a[i, j]
            points[4, j] += a[i, j] ** 2


@inline
def _is_wanted(todo: Booleans, top: int, left: int, side: int) -> bool:
    wanted = False
    for i in range(side):
        for j in range(side):
            wanted |= todo[uint64(top + i), uint64(left + j)]
    return wanted


@inline
def _is_clear(cells: Floats32, top: int, left: int, level: int) -> bool:
    """Whether a box of 4 × 4 cells is of single pixels, or has none known in or just round it."""
    if not level:
        return True
    rows, columns = len(cells), 2 * cells.shape[1]
    first, row, column = rows - (2 * rows >> level), top >> level, left >> level
    for i in range(max(row - 1, 0), min(row + 5, rows >> level)):
        for j in range(max(column - 1, 0), min(column + 5, columns >> level)):
            if cells[first + i, j, COUNT]:
                return False
    return True


@kernel
def _krige_box(
    model: _Model, box: tuple, found: Floats, size: int, work: tuple, todo: Booleans, out: Floats32
) -> None:
    """Krige the pixels ``todo`` of a box (top, left, level) from ``size`` cells in ``found``."""
    (top, left, level), (points, room) = box, work
    side, step, nodes, shift = 4 << level, 1 << level, 5 if level else 4, 0.5 if level else 0.0
    for node in range(nodes * nodes):
        y, x = top + node // nodes * step - shift, left + node % nodes * step - shift
        points[0, size + node], points[1, size + node], points[2, size + node] = y, x, 0.0
        nearest = 1e8
        for i in range(size):
            nearest = min(nearest, (found[i, Y] - y) ** 2 + (found[i, X] - x) ** 2)
        points[5, size + node] = math.sqrt(nearest)
    _solve(model, found, size, points, size + nodes * nodes, room)
    for i in range(side):
        for j in range(side):
            if todo[top + i, left + j]:
                todo[top + i, left + j] = False
                down, across = (i + shift) / step, (j + shift) / step
                at = size + int(down) * nodes + int(across)
                down, across, below = down - int(down), across - int(across), at + nodes
                for k in range(3, 6):
                    upper = points[k, at] + across * (points[k, at + 1] - points[k, at])
                    lower = points[k, below] + across * (points[k, below + 1] - points[k, below])
                    out[k - 3, top + i, left + j] = upper + down * (lower - upper)


@kernel
def krige(known: Floats32, wanted: Booleans, model: _Model, reach: int) -> Floats32:
    """At the ``wanted`` pixels: the prediction, the variance that it explains, and the distance.

    Sides and ``reach`` are whole squares.
    """
    cells, out, todo = _cells(known), np.zeros((3, *known.shape), np.float32), wanted.copy()
    roots, found = np.zeros((ROOTS + 1, 9)), np.zeros((NEIGHBOURS + 1, 9))
    work = np.zeros((6, NEIGHBOURS + 32)), np.zeros((NEIGHBOURS + 3) * (NEIGHBOURS + 48))
    for square in range(known.size // SQUARE**2):
        row, column = divmod(square, known.shape[1] // SQUARE)
        count = -1
        for level in range(LEVELS - 2, -1, -1):
            side = 4 << level
            for top in range(row * SQUARE, (row + 1) * SQUARE, side):
                for left in range(column * SQUARE, (column + 1) * SQUARE, side):
                    if _is_wanted(todo, top, left, side) and _is_clear(cells, top, left, level):
                        if count < 0:
                            count = _roots(known, cells, row, column, reach, roots)
                        for k in range(9 * count):
                            found[k // 9, k % 9] = roots[k // 9, k % 9]
                        size = _split(known, cells, top, left, side, found, count) if count else 0
                        _krige_box(model, (top, left, level), found, size, work, todo, out)
    return out


@kernel
def increments(values: Floats32, down: int, across: int) -> Floats:
    """The count, the summed sizes and the summed squares of the increments at one step."""
    count = total = squares = 0.0
    for y in range(len(values) - down):
        for x in range(max(-across, 0), values.shape[1] - max(across, 0)):
            size = abs(values[uint64(y + down), uint64(x + across)] - values[uint64(y), uint64(x)])
            count += size == size
            total += size if size == size else 0.0
            squares += size * size if size == size else 0.0
    return np.array([count, total, squares])
