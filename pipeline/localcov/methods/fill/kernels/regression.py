"""The sums and the solution for the regression in `localcov.methods.fill.guides`.

Guides are an array of rows, columns and guides. Bit ``g`` of ``absent`` says that guide ``g`` is
imputed at that pixel, or NaN.
"""

import numpy as np
from numba import uint64

from localcov.methods.fill.kernels.octaves import CELL, cell_increments
from localcov.numerics import BitSets, Booleans, Floats, Floats32, Integers
from localcov.numerics.jit import inline, kernel
from localcov.numerics.linalg import padded, solve, system_in, workspace_for
from localcov.numerics.simd import WIDTH, load, store

#: Products are summed over squares of this side.
SIDE = 32
#: No increment of a variogram's fit reaches farther than this from its middle.
_RIM = 16
#: The products of this many increments are summed at a time.
_BATCH = 64


@inline
def guide_sum(guides: Floats32, slopes: Floats, y: int, x: int) -> float:
    """Σ slope · guide at a pixel. A guide without a slope may be NaN."""
    total = 0.0
    for g in range(guides.shape[2]):
        part = slopes[g] * guides[uint64(y), uint64(x), g]
        total += part if slopes[g] else 0.0
    return total


@kernel
def _add_products(steps: Floats, count: int, size: int, sums: Floats) -> None:
    """Add the products of the first ``count`` rows to the upper triangle of ``sums``."""
    for i in range(0, size, 4):
        for j in range(i - i % WIDTH, steps.shape[1], WIDTH):
            p, q = load(sums, (i, j)), load(sums, (i + 1, j))
            r, s = load(sums, (i + 2, j)), load(sums, (i + 3, j))
            for k in range(uint64(count)):
                row = load(steps, (k, j))
                p = p + steps[k, uint64(i)] * row
                q = q + steps[k, uint64(i + 1)] * row
                r = r + steps[k, uint64(i + 2)] * row
                s = s + steps[k, uint64(i + 3)] * row
            store(sums, (i, j), p)
            store(sums, (i + 1, j), q)
            store(sums, (i + 2, j), r)
            store(sums, (i + 3, j), s)


@kernel
def _list_increments(
    values: Floats, top: int, left: int, lag: int, order: int, every: int, places: Integers
) -> tuple[int, float]:
    """List row, column and direction of a square's increments. Return count and mean square."""
    rows, columns = values.shape
    count, total = 0, 0.0
    for down in range(2):
        dy, dx = lag * down, lag * (1 - down)
        for y in range(max(top, dy), min(top + SIDE, rows - dy)):
            first = left + (y - top + down + lag // 2) % every
            for x in range(first, min(left + SIDE, columns - dx), every):
                step = values[y + dy, x + dx] - values[y, x]
                if order == 2:
                    step += values[y - dy, x - dx] - values[y, x] if x >= dx else np.nan
                if step == step:
                    places[count, 0], places[count, 1], places[count, 2] = y, x, down
                    count, total = count + 1, total + step * step
    return count, total / max(count, 1)


@kernel
def products(values: Floats, guides: Floats32, stencils: Floats, squares: Integers) -> Floats:
    """For each square, the sums of products of increments, and then their count.

    The matrix is flat, and ``values`` comes last in it. The rows of ``stencils`` are order, lag and
    weight. Those of ``squares`` are row, column, and of how many increments to take one.
    """
    size = guides.shape[2]
    steps, sums = np.zeros((_BATCH, padded(size + 1))), np.zeros((size + 4, padded(size + 1)))
    found = np.zeros((len(squares), (size + 1) ** 2 + 1))
    places = np.zeros((2 * SIDE * SIDE, 3), np.int64)
    for square in range(len(squares)):
        top, left, first = squares[square, 0] * SIDE, squares[square, 1] * SIDE, 0.0
        sums[:] = 0.0
        for k in range(len(stencils)):
            order, lag, every = int(stencils[k, 0]), int(stencils[k, 1]), squares[square, 2]
            count, square_mean = _list_increments(values, top, left, lag, order, every, places)
            found[square, -1] += count
            # Long lags would drown the short ones, so each is scaled to the size of the first.
            first = first or square_mean
            weight = stencils[k, 2] * (first / square_mean) ** 0.5 if square_mean else 0.0
            back = weight * (order - 1)
            for n in range(count):
                y, x, dy = places[n, 0], places[n, 1], lag * places[n, 2]
                dx, step = lag - dy, steps[n % _BATCH]
                i, j = y - dy * (order - 1), x - dx * (order - 1)
                ahead, here, behind = guides[y + dy, x + dx], guides[y, x], guides[i, j]
                for g in range(size):
                    change = weight * (ahead[g] - here[g]) + back * (behind[g] - here[g])
                    step[g] = change if change == change else 0.0
                own = values[y, x]
                step[size] = weight * (values[y + dy, x + dx] - own) + back * (values[i, j] - own)
                if n == count - 1 or n % _BATCH == _BATCH - 1:
                    _add_products(steps, n % _BATCH + 1, size + 1, sums)
        for i in range(size + 1):
            for j in range(i, size + 1):
                found[square, i * (size + 1) + j] = found[square, j * (size + 1) + i] = sums[i, j]
    return found


@kernel
def absences(absent: BitSets, chosen: Booleans, boxes: Integers, size: int) -> Floats:
    """Per box (top, bottom, left, right), how many ``chosen`` pixels lack each guide; then all."""
    found = np.zeros((len(boxes), size + 1))
    for box in range(len(boxes)):
        counts = found[box]
        for y in range(boxes[box, 0], boxes[box, 1] + 1):
            for x in range(boxes[box, 2], boxes[box, 3] + 1):
                if chosen[y, x]:
                    bits = absent[y, x]
                    counts[size] += 1
                    if bits:
                        for g in range(min(size, 64)):
                            counts[g] += np.int64(bits >> uint64(g) & uint64(1))
    return found


@kernel
def pool(sums: Floats, squares: Integers, at: Integers, radii: Floats, width: float) -> Floats:
    """Weighted sums round the squares ``at``. ``squares`` maps each to its row of ``sums``, or -1.

    Weights fall to a quarter at ``width`` squares, and to zero at each place's radius.
    """
    found = np.zeros((len(at), sums.shape[1]))
    for place in range(len(at)):
        y, x, radius, total = at[place, 0], at[place, 1], radii[place], found[place]
        for i in range(max(y - int(radius), 0), min(y + int(radius) + 1, squares.shape[0])):
            for j in range(max(x - int(radius), 0), min(x + int(radius) + 1, squares.shape[1])):
                far = (i - y) ** 2 + (j - x) ** 2
                if squares[i, j] >= 0 and far < radius**2:
                    weight = (1 - far / radius**2) / (1 + far / width**2) ** 2
                    own = sums[squares[i, j]]
                    for k in range(len(total)):
                        total[k] += weight * own[k]
    return found


@kernel
def ridge(matrices: Floats, which: Integers, penalties: Floats) -> Floats:
    """Slopes, and last the residual sum of squares, for the matrices ``which`` of `products`.

    ``penalties`` are added to the diagonal. A guide with an infinite penalty gets no slope.
    """
    size = penalties.shape[1]
    found, slopes = np.zeros((len(which), size + 1)), np.zeros(size)
    workspace, used = workspace_for(size), np.zeros(size, np.int64)
    for place in range(len(which)):
        matrix, count = matrices[which[place]], 0
        for g in range(size):
            used[count] = g
            count += penalties[place, g] < np.inf
        system = system_in(workspace, count)
        for i in range(count):
            for j in range(i, count):
                system[i, j] = matrix[used[i], used[j]]
            system[i, i] += penalties[place, used[i]]
            system[i, count] = matrix[used[i], size]
        solve(system, count, slopes)
        residual = matrix[size, size]
        for i in range(count):
            g, b = used[i], slopes[i]
            found[place, g] = b
            residual -= b * (matrix[g, size] + penalties[place, g] * b)
        found[place, size] = max(residual, 1e-12 * matrix[size, size])
    return found


@kernel
def residual_increments(
    values: Floats, guides: Floats32, squares: Integers, slopes: Floats, stencils: Integers
) -> Floats:
    """As `cell_increments`, for the residual of each square's own slopes. Other cells are 0."""
    rows, columns = values.shape
    cells = np.zeros((rows // CELL, columns // CELL, 2 * len(stencils)))
    residual, each = np.empty((SIDE + 2 * _RIM, SIDE + 2 * _RIM)), SIDE // CELL
    for square in range(len(squares)):
        row, column = squares[square, 0], squares[square, 1]
        top, left = row * SIDE - _RIM, column * SIDE - _RIM
        residual[:] = np.nan
        for y in range(max(top, 0), min(top + len(residual), rows)):
            for x in range(max(left, 0), min(left + len(residual), columns)):
                if values[y, x] == values[y, x]:
                    explained = guide_sum(guides, slopes[square], y, x)
                    residual[y - top, x - left] = values[y, x] - explained
        own = np.zeros((each, each, cells.shape[2]))
        cell_increments(residual, stencils, _RIM, own)
        for i, j, k in np.ndindex(own.shape):
            cells[row * each + i, column * each + j, k] = own[i, j, k]
    return cells
