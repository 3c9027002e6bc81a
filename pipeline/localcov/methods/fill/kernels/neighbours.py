"""Choose the known pixels that a patch is kriged from: all of those near it, and fewer far off.

Each square cell of 2, 4, ... 32 pixels chooses its known pixel that is nearest to a gap. A pixel's
rank is the level, 1 to 5, of the largest cell that chose it. A patch takes the lowest scores of

    (distance to the patch + _GAP_DISTANCE_COST · (distance to any gap - 1)) / _RANK_GAIN^rank,

so it sees its gap's whole rim, and not just the nearest stretch. The score's constants were set by
trial on the single scenes that have no star in docs/validation/fill.md. The others are limits on
time and memory.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.numerics import Booleans, Floats, Floats32, Integers
from localcov.numerics.jit import kernel, uint64
from localcov.numerics.simd import WIDTH, any_positive, at_most, load, sqrt, store

TOP_RANK = 5
#: Distances from known pixels to a gap are told apart up to this many pixels.
MAX_GAP_DISTANCE = 12
#: No patch has more neighbours than this.
MAX_NEIGHBOURS = 512
#: Room for the pixels from which they are picked.
CANDIDATES = 1 << 15
#: The constants of the score.
_GAP_DISTANCE_COST, _RANK_GAIN = 0.7, 1.5
#: The score of an unranked pixel that touches the patch's gap is no more than this.
_TOUCHING = 1.5
#: The main neighbours are this many, and a quarter of all that are wanted.
_MAIN = 36
#: The search begins at this many times the least score that it could end at.
_FIRST_TRY = 2.4


class KnownPixels(NamedTuple):
    """One layer and its guides, prepared for the search for neighbours."""

    values: Floats
    #: Distance to the nearest gap.
    gap_distance: Floats32
    #: See `rank_pixels`.
    ranks: NDArray[np.int8]
    choices: NDArray[np.int16]
    #: How far from a patch's gap pixels to look.
    reach: int
    #: See `localcov.methods.fill.guides.Guides`.
    guides: Floats32
    absent: NDArray[np.uint64]
    raster_variance: Floats32
    layers: int


@kernel
def distance_to(marked: Booleans, limit: int) -> Floats32:
    """Euclidean distance to the nearest marked pixel, or ``limit`` if that is less."""
    rows, columns = marked.shape
    distance, most = np.empty((rows, columns), np.float32), np.float32(limit)
    for y in range(rows):
        for x in range(uint64(columns)):
            above = distance[y - 1, x] + np.float32(1) if y else most
            distance[y, x] = np.float32(0) if marked[y, x] else min(above, most)
    for y in range(rows - 2, -1, -1):
        for x in range(uint64(columns)):
            distance[y, x] = min(distance[y, x], distance[y + 1, x] + np.float32(1))
    # Those are the distances along columns. Each pixel now looks sideways, as far as that can help.
    squares = np.full(columns + 2 * limit + WIDTH, most * most, np.float32)
    line = np.empty(columns + WIDTH, np.float32)
    for y in range(rows):
        if distance[y].min() >= most:
            continue
        for x in range(uint64(columns)):
            squares[uint64(limit) + x] = distance[y, x] * distance[y, x]
        for x in range(0, columns, WIDTH):
            best, step = load(squares, (limit + x,)), 1
            while step < columns and any_positive(best - step * step):
                left, right = load(squares, (limit + x - step,)), load(squares, (limit + x + step,))
                best, step = at_most(at_most(left, right) + step * step, best), step + 1
            store(line, (x,), sqrt(best))
        for x in range(uint64(columns)):
            distance[y, x] = line[x]
    return distance


@kernel
def rank_pixels(
    known: Booleans, gap_distance: Floats32
) -> tuple[NDArray[np.int8], NDArray[np.int16]]:
    """Each pixel's rank (-1 if unknown), and each cell's choice (-1 if none).

    A level's choice for cell (row, column) is at ``[rows - (2 * rows >> level) + row, column]``,
    as 32 times the row within the cell plus the column within it.
    """
    rows, columns = known.shape
    ranks = np.empty((rows, columns), np.int8)
    for y in range(rows):
        for x in range(columns):
            ranks[y, x] = 0 if known[y, x] else -1
    choices = np.empty((rows, columns // 2), np.int16)
    for level in range(1, TOP_RANK + 1):
        half, first, before = 1 << level - 1, rows - (2 * rows >> level), rows - (4 * rows >> level)
        for row in range(rows >> level):
            for column in range(columns >> level):
                best, nearest, top, left = -1, math.inf, row << level, column << level
                for quarter in range(4):
                    down, across = quarter >> 1, quarter & 1
                    child = 0
                    if level > 1:
                        child = choices[before + 2 * row + down, 2 * column + across]
                    if child >= 0:
                        child += (32 * down + across) * half
                        y, x = top + (child >> 5), left + (child & 31)
                        if known[y, x] and gap_distance[y, x] < nearest:
                            best, nearest = child, gap_distance[y, x]
                choices[first + row, column] = best
                if best >= 0:
                    ranks[top + (best >> 5), left + (best & 31)] = level
    return ranks, choices


@kernel
def gather(known: KnownPixels, box: Integers, wanted: int, found: Floats) -> tuple[int, int]:
    """Find about ``wanted`` neighbours for a box: top, bottom, left, right, and least depth.

    The rows of ``found`` receive their rows, columns, distances and scores. The main ones, from
    which the variance is found, come first. Each part runs from coarse to fine. Returns how many
    there are, and how many are main.
    """
    ranks, choices = known.ranks, known.choices
    gap_distance, reach = known.gap_distance, known.reach
    rows, columns = ranks.shape
    top, bottom, left, right, depth = box[0], box[1], box[2], box[3], box[4]
    room = found.shape[1] - MAX_NEIGHBOURS - 1
    max_score = (_TOUCHING + depth / 8) * _FIRST_TRY
    while True:
        count = 0
        for level in range(TOP_RANK, -1, -1):
            gain = _RANK_GAIN**level
            if depth > max_score * gain:
                break
            span, first = int(min(max_score * gain, reach)), rows - (2 * rows >> level)
            low, high = max(left - span, 0) >> level, min(right + span, columns - 1) >> level
            start, stop = max(top - span, 0) >> level, min(bottom + span, rows - 1) >> level
            for row in range(start, stop + 1):
                for column in range(low, high + 1):
                    choice = choices[uint64(first + row), uint64(column)] if level else 0
                    if choice < 0:
                        continue
                    y, x = (row << level) + (choice >> 5), (column << level) + (choice & 31)
                    dy, dx = max(top - y, y - bottom, 0), max(left - x, x - right, 0)
                    off_centre = abs(2 * y - top - bottom) + abs(2 * x - left - right)
                    distance = max(math.sqrt(dy * dy + dx * dx), depth) + off_centre / 128
                    at, pixel = uint64(count), (uint64(y), uint64(x))
                    score = (distance + _GAP_DISTANCE_COST * (gap_distance[pixel] - 1)) / gain
                    # All are written, as a branch on which ones count would often be mispredicted.
                    found[0, at], found[1, at], found[2, at], found[3, at] = y, x, distance, score
                    near = (score <= max_score) & (max(dy, dx) <= reach)
                    count += near & (ranks[pixel] == level) & (count < room)
        if count >= wanted or max_score > 4 * reach:
            break
        max_score *= min(max((wanted / (count + 1)) ** 0.7, 1.2), 1.6)
    # Where gaps are peppered about, every pixel that touches one is needed.
    limit = max(_cutoff(found[3, :count], max_score, wanted), _TOUCHING)
    if limit == _TOUCHING:
        limit = min(limit, _cutoff(found[3, :count], max_score, MAX_NEIGHBOURS))
    main = min(max(_cutoff(found[3, :count], max_score, _MAIN + wanted // 4), _TOUCHING), limit)
    kept = leading = 0
    for low, high in ((-1.0, main), (main, limit)):
        leading = kept
        for index in range(uint64(count)):
            for row in range(3):
                found[row, uint64(count + kept)] = found[row, index]
            kept += (low < found[3, index]) & (found[3, index] <= high)
    for row in range(3):
        for index in range(uint64(kept)):
            found[row, index] = found[row, uint64(count) + index]
    return kept, leading


@kernel
def _cutoff(scores: Floats, high: float, wanted: int) -> float:
    """Nearly the highest score, up to ``high``, that no more than ``wanted`` scores stay within."""
    if len(scores) <= wanted:
        return high
    low = 0.0
    for _ in range(12):
        middle, count = (low + high) / 2, 0
        for index in range(len(scores)):
            count += scores[index] <= middle
        low, high = (middle, high) if count <= wanted else (low, middle)
    return low
