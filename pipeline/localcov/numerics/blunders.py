"""Blunders: small clusters of pixels that stand far, and abruptly, apart from all round them.

The limits are empirical, and what they were chosen on is not on record.
"""

import numpy as np

from localcov.numerics import Booleans, Floats, Integers
from localcov.numerics.jit import kernel
from localcov.numerics.selection import quantile

#: The surroundings of a pixel reach this far.
REACH = 8
#: A larger cluster is taken to be real.
_MOST_PIXELS = 100
#: A blunder lies this many robust standard deviations from the median of its surroundings.
_DEVIATIONS = 8.0
#: A blunder stands off by this many times the upper quartile of the steps between neighbours.
_JUMP = 12
#: With fewer steps than this inside, that quartile is taken from all the pixels.
_FEWEST_STEPS = 24
_STEPS = ((0, 1), (1, 0), (0, -1), (-1, 0))


def find_blunders(values: Floats, inside: Booleans) -> Booleans:
    """The blunders among the pixels that are ``inside``."""
    found = np.zeros(values.shape, bool)
    every = 1 + values.size // 2**14
    own = np.where(inside[::every], values[::every], np.nan)
    steps = np.abs(np.diff(own))
    if np.count_nonzero(steps > 0) < _FEWEST_STEPS:
        steps = np.abs(np.diff(values[::every]))
    steps = steps[steps > 0]
    most = min(_MOST_PIXELS, int(np.count_nonzero(inside & ~np.isnan(values))) // 4)
    if len(steps) and most:
        quartile = np.partition(steps, 3 * len(steps) // 4)[3 * len(steps) // 4]
        _mark_blunders(values, inside, _JUMP * float(quartile), most, found)
    return found


@kernel
def _mark_blunders(values: Floats, inside: Booleans, jump: float, most: int, out: Booleans) -> None:
    """Set ``out`` at the blunders among the pixels that are ``inside``.

    A cluster has up to ``most`` pixels and differs from its surroundings inside by over ``jump``.
    A pixel that is like the ground outside is none: it may lie on the outline.
    """
    rows, columns = values.shape
    near = np.empty((2 * REACH + 1) ** 2)
    cluster = np.empty((most + 4, 2), np.int64)
    seen = np.zeros((rows, columns), np.bool_)
    for row in range(rows):
        calm = _calm(values, row, jump)
        for column in range(columns):
            value = values[row, column]
            if calm[column] or not inside[row, column] or out[row, column] or np.isnan(value):
                continue
            largest = -1.0
            for down, across in _STEPS:
                i, j = row + down, column + across
                if 0 <= i < rows and 0 <= j < columns and abs(values[i, j] - value) > largest:
                    largest = abs(values[i, j] - value)
            if 0 <= largest <= jump:
                continue
            count = 0
            for i in range(max(row - REACH, 0), min(row + REACH + 1, rows)):
                first = max(column - REACH, 0)
                for j in range(first + (first + i) % 2, min(column + REACH + 1, columns), 2):
                    if inside[i, j] and not np.isnan(values[i, j]):
                        near[count] = values[i, j]
                        count += 1
            if count < 3:
                continue
            level = quantile(near, count, 0.5)
            if abs(value - level) <= jump:
                continue
            if _like_outside(values, inside, row, column, abs(value - level) / 2):
                continue
            for k in range(count):
                near[k] = abs(near[k] - level)
            limit = max(jump, _DEVIATIONS * 1.4826 * quantile(near, count, 0.5))
            if abs(value - level) <= limit:
                continue
            for k in range(_cluster(values, row, column, level, cluster, seen)):
                # Resampling smears a blunder over its neighbours.
                for i in range(max(cluster[k, 0] - 1, 0), min(cluster[k, 0] + 2, rows)):
                    for j in range(max(cluster[k, 1] - 1, 0), min(cluster[k, 1] + 2, columns)):
                        out[i, j] |= inside[i, j] and abs(values[i, j] - level) > limit
                out[cluster[k, 0], cluster[k, 1]] = inside[cluster[k, 0], cluster[k, 1]]


@kernel
def _calm(values: Floats, row: int, jump: float) -> Booleans:
    """The pixels of a row whose four steps are within ``jump``. This loop is vectorised."""
    found, here = np.zeros(values.shape[1], np.bool_), values[row]
    above, below = values[max(row - 1, 0)], values[min(row + 1, len(values) - 1)]
    for j in range(len(here) - 2):
        value = here[j + 1]
        down = (abs(above[j + 1] - value) <= jump) & (abs(below[j + 1] - value) <= jump)
        found[j + 1] = down & (abs(here[j] - value) <= jump) & (abs(here[j + 2] - value) <= jump)
    return found


@kernel
def _like_outside(values: Floats, inside: Booleans, row: int, column: int, within: float) -> bool:
    """Whether most pixels nearby that are not ``inside`` are ``within`` so much of this one."""
    votes = 0
    for i in range(max(row - REACH, 0), min(row + REACH + 1, values.shape[0])):
        for j in range(max(column - REACH, 0), min(column + REACH + 1, values.shape[1])):
            if not (inside[i, j] or np.isnan(values[i, j])):
                votes += 1 if abs(values[i, j] - values[row, column]) < within else -1
    return votes > 0


@kernel
def _cluster(
    values: Floats, row: int, column: int, level: float, cluster: Integers, seen: Booleans
) -> int:
    """List the joined pixels that are nearer to this one's value than to ``level``.

    Returns their number, or 0 if they are too many, or fade out as a real hill or pit does.
    """
    rows, columns = values.shape
    height, most = values[row, column] - level, len(cluster) - 4
    cluster[0, 0], cluster[0, 1], seen[row, column] = row, column, True
    size, done, rim, rim_height = 1, 0, 0, 0.0
    while done < size <= most:
        for down, across in _STEPS:
            i, j = cluster[done, 0] + down, cluster[done, 1] + across
            if not (0 <= i < rows and 0 <= j < columns) or seen[i, j]:
                continue
            share = (values[i, j] - level) / height
            if share > 0.5:
                cluster[size, 0], cluster[size, 1], seen[i, j] = i, j, True
                size += 1
            elif not np.isnan(share):
                rim, rim_height = rim + 1, rim_height + abs(share)
        done += 1
    for k in range(size):
        seen[cluster[k, 0], cluster[k, 1]] = False
    return size if size <= most and rim_height <= 0.25 * rim else 0
