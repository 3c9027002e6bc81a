"""Spikes and pits: small groups of pixels that stand far off the ground round them."""

import numpy as np
from numpy.typing import NDArray

from localcov.numerics.arrays import Floats
from localcov.numerics.jit import kernel
from localcov.numerics.selection import quantile

#: A pixel is judged among those within this many of it, or twice as many if these are too few.
RADIUS, _FEWEST = 4, 20
#: Suspects are picked by the steps in a square of this side, and the eight round it.
CELL = 4
#: A suspect has a step to a neighbour of at least this many times the usual step nearby.
_SUSPECT = 6.0


@kernel
def _steps(values: Floats) -> tuple[Floats, Floats]:
    """Each pixel's largest step to a neighbour, and each cell's sum and count of root steps."""
    rows, columns = values.shape
    largest = np.full((rows, columns), -1.0)
    cells = np.zeros((2, rows // CELL + 2, columns // CELL + 2))
    for y in range(rows):
        for x in range(columns):
            for down in range(2):
                i, j = y + down, x + 1 - down
                step = abs(values[i, j] - values[y, x]) if i < rows and j < columns else np.nan
                if step == step:
                    largest[y, x], largest[i, j] = (
                        max(largest[y, x], step),
                        max(largest[i, j], step),
                    )
                    cells[0, y // CELL + 1, x // CELL + 1] += np.sqrt(step)
                    cells[1, y // CELL + 1, x // CELL + 1] += 1
    return largest, cells


@kernel
def _off_plane(values: Floats, y: int, x: int, radius: int, off: Floats, work: Floats) -> float:
    """Write to ``off`` how far a window lies from its median plane, and return the usual distance.

    That is NaN if the window has too few pixels.
    """
    side = 2 * radius + 1
    for i in range(side):
        for j in range(side):
            row, column = y + i - radius, x + j - radius
            inside = 0 <= row < values.shape[0] and 0 <= column < values.shape[1]
            off[i, j] = values[row, column] - values[y, x] if inside else np.nan
    for down in range(2):
        count = 0
        for i in range(side - down):
            for j in range(side - 1 + down):
                work[count] = off[i + down, j + 1 - down] - off[i, j]
                count += work[count] == work[count]
        slope = quantile(work, count, 0.5)
        for i in range(side):
            for j in range(side):
                off[i, j] -= slope * (i if down else j)
    count = 0
    for i in range(side):
        for j in range(side):
            work[count] = off[i, j]
            count += work[count] == work[count]
    if count < _FEWEST:
        return np.nan
    level = quantile(work, count, 0.5)
    for i in range(side):
        for j in range(side):
            off[i, j] -= level
    for i in range(count):
        work[i] = abs(work[i] - level)
    return quantile(work, count, 0.7)


@kernel
def _group(off: Floats, radius: int, stack: NDArray[np.int64]) -> int:
    """How many pixels hang together with the middle one and lie off as it does.

    It is 0 if they run out of the window, as a cliff, a shore or a road does.
    """
    own, done, count = off[radius, radius], 0, 1
    stack[0, 0] = stack[0, 1] = radius
    off[radius, radius] = 0.0
    while done < count:
        y, x = stack[done, 0], stack[done, 1]
        if min(y, x) == 0 or max(y, x) == 2 * radius:
            return 0
        for i in range(y - 1, y + 2):
            for j in range(x - 1, x + 2):
                if off[i, j] / own > 0.3:
                    stack[count, 0], stack[count, 1], off[i, j] = i, j, 0.0
                    count += 1
        done += 1
    return count


@kernel
def standing_off(values: Floats, limit: float) -> NDArray[np.float32]:
    """How many times as far off as is usual a group lies, over the root of its size.

    It is 0 below ``limit``. The sides of ``values`` are multiples of `CELL`.
    """
    largest, cells = _steps(values)
    found = np.zeros(values.shape, np.float32)
    side = 4 * RADIUS + 1
    off, work = np.zeros((side, side)), np.zeros(side * side + 1)
    stack = np.zeros((side * side, 2), np.int64)
    for row in range(values.shape[0] // CELL):
        for column in range(values.shape[1] // CELL):
            total = count = 0.0
            for i in range(row, row + 3):
                for j in range(column, column + 3):
                    total, count = total + cells[0, i, j], count + cells[1, i, j]
            usual = (total / max(count, 1.0)) ** 2
            for y in range(row * CELL, (row + 1) * CELL):
                for x in range(column * CELL, (column + 1) * CELL):
                    alone = count < 2 * _FEWEST or largest[y, x] < 0
                    alone &= values[y, x] == values[y, x]
                    if not (alone or largest[y, x] > _SUSPECT * usual):
                        continue
                    radius = RADIUS
                    spread = _off_plane(values, y, x, radius, off, work)
                    if spread != spread:
                        radius = 2 * RADIUS
                        spread = _off_plane(values, y, x, radius, off, work)
                    far = abs(off[radius, radius]) / spread
                    if far > limit and spread > 0:
                        size = _group(off, radius, stack)
                        if size and far > limit * size**0.5:
                            found[y, x] = min(far / size**0.5, 1e30)
    return found
