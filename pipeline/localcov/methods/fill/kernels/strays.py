"""Small features, such as lakes, that are unlike the ground round them and lie among gaps."""

import numpy as np

from localcov.methods.fill.kernels.blunders import CELL
from localcov.numerics.arrays import Floats
from localcov.numerics.jit import kernel

#: A cell is judged among those within this many cells of it.
RADIUS = 7
#: It is looked at if its steps' mean square is this many times the usual one.
_ROUGH = 3.0
#: A feature's size is counted within this many pixels.
_NEAR = 12


@kernel
def _roughness(values: Floats) -> Floats:
    """Per cell, the number of known pixels and the mean squared step to the next. 0 if none."""
    rows, columns = values.shape
    cells = np.zeros((3, rows // CELL, columns // CELL))
    for y in range(rows):
        for x in range(columns):
            if values[y, x] == values[y, x]:
                cells[0, y // CELL, x // CELL] += 1
                for k in range(4):
                    i, j = y + (k == 0) - (k == 1), x + (k == 2) - (k == 3)
                    if 0 <= i < rows and 0 <= j < columns and values[i, j] == values[i, j]:
                        cells[1, y // CELL, x // CELL] += (values[i, j] - values[y, x]) ** 2
                        cells[2, y // CELL, x // CELL] += 1
    for row in range(cells.shape[1]):
        for column in range(cells.shape[2]):
            cells[1, row, column] /= max(cells[2, row, column], 1.0)
    return cells


@kernel
def _level(near: Floats, count: int) -> tuple[float, float]:
    """A mean and an sd that outliers barely move. The rows of ``near`` are values and weights."""
    level, spread = 0.0, np.inf
    for _ in range(3):
        total = mass = 0.0
        for i in range(count):
            weight = near[1, i] / (1 + ((near[0, i] - level) / (2 * spread)) ** 4)
            total, mass = total + weight * near[0, i], mass + weight
        level, total, mass = total / mass, 0.0, 0.0
        for i in range(count):
            total, mass = total + near[1, i] * abs(near[0, i] - level) ** 0.5, mass + near[1, i]
        spread = 1.48 * (total / mass) ** 2
    return level, spread


@kernel
def untypical(values: Floats, room: Floats, limit: float, most: int, crowded: float) -> Floats:
    """How many sd each pixel lies off the ground nearby, towards the side on which outliers lie.

    It is 0 unless the ground is rough there, no more than ``most`` pixels nearby lie beyond
    ``limit``, and the share of known pixels is below ``crowded``. ``room`` has, for each cell, the
    number of pixels that are known or gaps.
    """
    cells, found = _roughness(values), np.zeros(values.shape)
    counts, rough, logs = cells[0], cells[1], np.log(cells[1] + 1e-300)
    near, reach = np.zeros((4, ((2 * RADIUS + 1) * CELL) ** 2)), (RADIUS + 0.5) * CELL
    for row in range(counts.shape[0]):
        for column in range(counts.shape[1]):
            if not counts[row, column]:
                continue
            rows = range(max(row - RADIUS, 0), min(row + RADIUS + 1, counts.shape[0]))
            columns = range(max(column - RADIUS, 0), min(column + RADIUS + 1, counts.shape[1]))
            known = area = total = mass = roughest = 0.0
            for i in rows:
                for j in columns:
                    known, area = known + counts[i, j], area + room[i, j]
                    weight = counts[i, j] * (rough[i, j] > 0)
                    total, mass = total + weight * logs[i, j], mass + weight
                    if abs(i - row) <= 1 and abs(j - column) <= 1:
                        roughest = max(roughest, rough[i, j])
            usual = np.exp(total / mass)
            if known >= crowded * area or not roughest > _ROUGH * usual:
                continue
            count, top, left = 0, row * CELL, column * CELL
            for y in range(rows.start * CELL, rows.stop * CELL):
                for x in range(columns.start * CELL, columns.stop * CELL):
                    far = (y - top - 1.5) ** 2 + (x - left - 1.5) ** 2
                    if values[y, x] == values[y, x] and far < reach**2:
                        calm = 1 / (1 + (rough[y // CELL, x // CELL] / (_ROUGH * usual)) ** 2)
                        near[0, count], near[2, count] = values[y, x], far
                        near[1, count] = calm * (1 - far / reach**2) ** 2 / (1 + far / 50)
                        count += 1
            level, spread = _level(near, count)
            skew, beyond = 0.0, np.zeros(2)
            for i in range(count):
                z = (near[0, i] - level) / spread
                skew += z**3 * (near[2, i] < (_NEAR / 2) ** 2)
                beyond[int(z > 0)] += abs(z) > limit and near[2, i] < _NEAR**2
            if spread > 0 and beyond[int(skew > 0)] <= most:
                for y in range(top, top + CELL):
                    for x in range(left, left + CELL):
                        found[y, x] = (values[y, x] - level) / (spread if skew > 0 else -spread)
    return found
