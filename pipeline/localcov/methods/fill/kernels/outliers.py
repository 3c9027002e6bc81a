"""Find outliers among the known pixels. They are not kriged from, but come back unchanged.

A blunder is a spike or a pit, and is never a neighbour. An isolated outlier is a small, untypical
feature among gaps, such as a lake that a cloud mask left behind. Only the smallest patches use it.

The constants were chosen by trial on Mount Rainier's DEM of 2015, and under moved clouds in the
MODIS temperatures of Heaton et al. and two Landsat scenes.
"""

import numpy as np
from scipy import ndimage

from localcov.methods.fill.kernels.means import local_mean
from localcov.numerics import Array, Booleans, Floats, Floats32, Integers, Integers32
from localcov.numerics.jit import inline, kernel, uint64
from localcov.numerics.selection import quantile

#: A spike is judged in a window of this radius, or twice that if it has under _MIN_PIXELS known.
_RADIUS, _MIN_PIXELS = 4, 20
#: The side of the cells over which the steps between neighbouring pixels are averaged.
CELL = 4
#: A pixel is tested as a spike if it has a step of this many times the usual one in 3 × 3 cells.
_SUSPECT = 6.0
#: An isolated outlier is judged among the cells within this many of its own.
CELL_RADIUS = 7
#: A cell is tested for one if the mean squared step there is this many times the usual one.
_ROUGH = 3.0
#: An isolated outlier's pixels are counted within this distance.
_NEAR = 12
#: A blunder lies this many times as far from the local median plane as is usual there.
BLUNDER = 8.0
#: An isolated outlier has a pixel over STRAY sd from the local mean, and takes in the adjoining
#: ones over FRINGE_SD.
STRAY, FRINGE_SD = 3.5, 1.2
#: It has at most MAX_PIXELS over the first limit, and under MAX_KNOWN_SHARE round it is known.
MAX_PIXELS, MAX_KNOWN_SHARE = 40, 0.6
#: A pixel is on an island if at most ISLAND_PIXELS are known in a square of this side round it.
ISLAND_PIXELS, _ISLAND_SIDE = 64, 25


@kernel
def _steps(values: Floats) -> Floats:
    """Of the steps between pixels, each cell's sum of roots, count and largest, in a rim of 0."""
    rows, columns = values.shape
    cells, lines = np.zeros((3, rows // CELL + 2, columns // CELL + 2)), np.zeros((3, columns))
    for y in range(rows):
        for down in range(2 if y + 1 < rows else 1):
            for x in range(uint64(columns - 1 + down)):
                step = abs(values[y + down, x + uint64(1 - down)] - values[y, x])
                lines[0, x] += np.sqrt(step) if step == step else 0.0
                lines[1, x] += step == step
                lines[2, x] = step if step > lines[2, x] else lines[2, x]
        if y % CELL < CELL - 1:
            continue
        for x in range(uint64(columns)):
            row, column = uint64(y // CELL + 1), x // uint64(CELL) + uint64(1)
            cells[0, row, column] += lines[0, x]
            cells[1, row, column] += lines[1, x]
            cells[2, row, column] = max(cells[2, row, column], lines[2, x])
        lines.fill(0.0)
    return cells


@inline
def _largest_step(values: Floats, y: int, x: int) -> float:
    """From a pixel to one of its four neighbours, or -1 if none is known."""
    largest = -1.0
    for i, j in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
        if 0 <= i < values.shape[0] and 0 <= j < values.shape[1]:
            step = abs(values[uint64(i), uint64(j)] - values[uint64(y), uint64(x)])
            largest = step if step > largest else largest
    return largest


@kernel
def _plane_residuals(
    values: Floats, y: int, x: int, radius: int, residuals: Floats, work: Floats
) -> float:
    """Write the ``residuals`` of the window round (y, x) from its median plane.

    Returns the 70th percentile of their absolute values, or NaN if the window has too few pixels.
    """
    side = 2 * radius + 1
    for i in range(side):
        for j in range(side):
            row, column = y + i - radius, x + j - radius
            inside = 0 <= row < values.shape[0] and 0 <= column < values.shape[1]
            residuals[i, j] = values[row, column] - values[y, x] if inside else np.nan
    for down in range(2):
        count = 0
        for i in range(side - down):
            for j in range(side - 1 + down):
                work[count] = residuals[i + down, j + 1 - down] - residuals[i, j]
                count += work[count] == work[count]
        slope = quantile(work, count, 0.5)
        for i in range(side):
            for j in range(side):
                residuals[i, j] -= slope * (i if down else j)
    count = 0
    for i in range(side):
        for j in range(side):
            work[count] = residuals[i, j]
            count += work[count] == work[count]
    if count < _MIN_PIXELS:
        return np.nan
    level = quantile(work, count, 0.5)
    for i in range(side):
        for j in range(side):
            residuals[i, j] -= level
    for i in range(count):
        work[i] = abs(work[i] - level)
    return quantile(work, count, 0.7)


@kernel
def _cluster_size(residuals: Floats, radius: int, stack: Integers) -> int:
    """How many connected pixels have over 0.3 times the residual of the window's middle one.

    It is 0 if they run out of the window, as a cliff, a shore or a road does.
    """
    own, done, count = residuals[radius, radius], 0, 1
    stack[0, 0] = stack[0, 1] = radius
    residuals[radius, radius] = 0.0
    while done < count:
        y, x = stack[done, 0], stack[done, 1]
        if min(y, x) == 0 or max(y, x) == 2 * radius:
            return 0
        for i in range(y - 1, y + 2):
            for j in range(x - 1, x + 2):
                if residuals[i, j] / own > 0.3:
                    stack[count, 0], stack[count, 1], residuals[i, j] = i, j, 0.0
                    count += 1
        done += 1
    return count


@kernel
def score_spikes(values: Floats, limit: float) -> Floats32:
    """Each pixel's residual over the usual one nearby, over the square root of its cluster's size.

    Scores below ``limit`` are 0. The sides of ``values`` are multiples of `CELL`.
    """
    cells = _steps(values)
    found = np.zeros(values.shape, np.float32)
    side = 4 * _RADIUS + 1
    residuals, work = np.zeros((side, side)), np.zeros(side * side + 1)
    stack = np.zeros((side * side, 2), np.int64)
    for row in range(values.shape[0] // CELL):
        for column in range(values.shape[1] // CELL):
            total = count = largest = 0.0
            for i in range(uint64(row), uint64(row + 3)):
                for j in range(uint64(column), uint64(column + 3)):
                    total, count = total + cells[0, i, j], count + cells[1, i, j]
                    largest = max(largest, cells[2, i, j])
            usual, judged = (total / max(count, 1.0)) ** 2, count >= 2 * _MIN_PIXELS
            complete = cells[1, row + 1, column + 1] == 2 * CELL**2
            if judged and complete and largest <= _SUSPECT * usual:
                continue
            for y in range(row * CELL, (row + 1) * CELL):
                for x in range(column * CELL, (column + 1) * CELL):
                    if values[uint64(y), uint64(x)] != values[uint64(y), uint64(x)]:
                        continue
                    if judged and 0 <= _largest_step(values, y, x) <= _SUSPECT * usual:
                        continue
                    radius = _RADIUS
                    spread = _plane_residuals(values, y, x, radius, residuals, work)
                    if spread != spread:
                        radius = 2 * _RADIUS
                        spread = _plane_residuals(values, y, x, radius, residuals, work)
                    score = abs(residuals[radius, radius]) / spread
                    if score > limit and spread > 0:
                        size = _cluster_size(residuals, radius, stack)
                        if size and score > limit * size**0.5:
                            found[y, x] = min(score / size**0.5, 1e30)
    return found


@kernel
def _roughness(values: Floats) -> Floats:
    """Per cell, the number of known pixels and the mean squared step to the next. 0 if none."""
    rows, columns = values.shape
    cells = np.zeros((3, rows // CELL, columns // CELL))
    for y, x in np.ndindex(rows, columns):
        own, total, count = values[y, x], 0.0, 0
        if own != own:
            continue
        for i, j in ((y - 1, x), (y + 1, x), (y, x - 1), (y, x + 1)):
            if 0 <= i < rows and 0 <= j < columns:
                square = (values[uint64(i), uint64(j)] - own) ** 2
                total += square if square == square else 0.0
                count += square == square
        for kind, amount in enumerate((1.0, total, float(count))):
            cells[kind, uint64(y // CELL), uint64(x // CELL)] += amount
    for row, column in np.ndindex(cells.shape[1:]):
        cells[1, row, column] /= max(cells[2, row, column], 1.0)
    return cells


@kernel
def _robust_mean(near: Floats, count: int) -> tuple[float, float]:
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
def score_outliers(values: Floats, sparse: Booleans, limit: float, max_pixels: int) -> Floats:
    """Each pixel's distance from the robust local mean in sd, positive on the outliers' side.

    It is 0 unless its cell is among the ``sparse`` ones, the ground is rough there, and at most
    ``max_pixels`` nearby score over ``limit``.
    """
    cells, found = _roughness(values), np.zeros(values.shape)
    counts, rough, logs = cells[0], cells[1], np.log(cells[1] + 1e-300)
    near, reach = np.zeros((4, ((2 * CELL_RADIUS + 1) * CELL) ** 2)), (CELL_RADIUS + 0.5) * CELL
    height, width = counts.shape
    for row, column in np.ndindex(height, width):
        if not sparse[row, column]:
            continue
        rows = range(max(row - CELL_RADIUS, 0), min(row + CELL_RADIUS + 1, height))
        columns = range(max(column - CELL_RADIUS, 0), min(column + CELL_RADIUS + 1, width))
        total = mass = roughest = 0.0
        for i in rows:
            for j in columns:
                weight = counts[i, j] * (rough[i, j] > 0)
                total, mass = total + weight * logs[i, j], mass + weight
                if abs(i - row) <= 1 and abs(j - column) <= 1:
                    roughest = max(roughest, rough[i, j])
        usual = np.exp(total / mass)
        if not roughest > _ROUGH * usual:
            continue
        count, top, left = 0, row * CELL, column * CELL
        for y in range(rows.start * CELL, rows.stop * CELL):
            for x in range(columns.start * CELL, columns.stop * CELL):
                squared = (y - top - 1.5) ** 2 + (x - left - 1.5) ** 2
                if values[y, x] == values[y, x] and squared < reach**2:
                    smoothness = 1 / (1 + (rough[y // CELL, x // CELL] / (_ROUGH * usual)) ** 2)
                    weight = smoothness * (1 - squared / reach**2) ** 2 / (1 + squared / 50)
                    near[0, count], near[1, count], near[2, count] = values[y, x], weight, squared
                    count += 1
        level, spread = _robust_mean(near, count)
        skew, beyond = 0.0, np.zeros(2)
        for i in range(count):
            z = (near[0, i] - level) / spread
            skew += z**3 * (near[2, i] < (_NEAR / 2) ** 2)
            beyond[int(z > 0)] += abs(z) > limit and near[2, i] < _NEAR**2
        if spread > 0 and beyond[int(skew > 0)] <= max_pixels:
            for y in range(top, top + CELL):
                for x in range(left, left + CELL):
                    found[y, x] = (values[y, x] - level) / (spread if skew > 0 else -spread)
    return found


def spike_scores(values: Array) -> Floats32:
    """The score of each spike or pit, to be compared with `BLUNDER`. All else is 0."""
    padding = [(0, -size % CELL) for size in values.shape]
    whole = np.ascontiguousarray(values, float)
    whole = np.pad(whole, padding, constant_values=np.nan) if np.any(padding) else whole
    return score_spikes(whole, BLUNDER / 3)[: len(values), : values.shape[1]]


def blunders(values: Array) -> Booleans:
    """Which pixels of an array of rows and columns are spikes or pits. NaN is missing.

    A cliff, a shore or a road is none, since it goes on beyond a window of 9 pixels. The answer
    depends on pixels up to 12 away, and on where the array starts unless that is a multiple of 4.
    """
    return spike_scores(values) > BLUNDER


def isolated_outliers(values: Floats, missing: Booleans) -> Booleans:
    """Which pixels are in small, untypical features among gaps, or on their mixed shores."""
    # A cloud mask leaves lakes and cloud edges behind. They tell of the next few pixels, and no
    # more.
    known = values == values
    counts, areas = _per_cell(known), _per_cell(missing | known)
    near = (_near(cells, CELL_RADIUS) for cells in (counts, areas))
    sparse = (counts > 0) & (next(near) < MAX_KNOWN_SHARE * next(near))
    scores = score_outliers(values, sparse, STRAY, MAX_PIXELS)
    # The square round any pixel of a cell holds the 5 × 5 cells round that.
    has_islands = ((counts > 0) & (_near(counts, 2) <= ISLAND_PIXELS)).any()
    if has_islands and (on_islands := _island_scores(values)) is not None:
        scores = np.where(on_islands == on_islands, on_islands, scores)
    found, square = scores > STRAY, np.ones((3, 3), bool)
    if found.any():
        found = ndimage.binary_dilation(found, square, 3, scores > FRINGE_SD)
        found = ndimage.binary_dilation(found, square, 1, scores > 0)
    return found


def _per_cell(flags: Booleans) -> Integers32:
    rows = flags.reshape(-1, CELL, flags.shape[1]).sum(axis=1, dtype=np.int32)
    return sum((rows[:, first::CELL] for first in range(1, CELL)), rows[:, ::CELL])


def _near(counts: Integers32, radius: int) -> Floats:
    """The sum over the cells within ``radius``."""
    side = 2 * radius + 1
    return np.rint(ndimage.uniform_filter(counts * float(side**2), side, mode="constant"))


def _island_scores(values: Floats) -> Floats | None:
    """As `score_outliers`, for small islands against the mainland. NaN elsewhere; None if none."""
    known = values == values
    around = ndimage.uniform_filter(known * float(_ISLAND_SIDE**2), _ISLAND_SIDE)
    island = known & (around < ISLAND_PIXELS + 0.5)
    if not island.any():
        return None
    mainland = np.where(island, np.nan, values - values[island][0])
    mean, squares = local_mean(mainland, 5, 5), local_mean(mainland**2, 5, 5)
    enough = local_mean(known & ~island, 5, 5) > 0.02
    with np.errstate(invalid="ignore", divide="ignore"):
        scores = (values - values[island][0] - mean) / np.sqrt(squares - mean**2)
    judged, window = island & enough & np.isfinite(scores), np.ones(13)
    cubes = np.where(judged, scores, 0) ** 3
    side = np.sign(ndimage.correlate1d(ndimage.correlate1d(cubes, window, 0), window, 1))
    return np.where(judged, np.where(judged, scores, 0) * side, np.nan)
