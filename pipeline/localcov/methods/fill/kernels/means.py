"""Weighted means: over space by an image pyramid, and over the layers of a stack."""

import numpy as np
from numba import uint64

from localcov.numerics.arrays import BitSets, Floats, Floats32
from localcov.numerics.jit import kernel


@kernel
def _halve(fine: Floats) -> Floats:
    """Means over 4 × 4 pixels with weights 1, 3, 3, 1, at half the resolution."""
    rows, columns = fine.shape
    coarse, line = np.empty((rows // 2, columns // 2)), np.zeros(columns + 2)
    for y in range(rows // 2):
        above, below = max(2 * y - 1, 0), min(2 * y + 2, rows - 1)
        for x in range(columns):
            inner = fine[2 * y, x] + fine[2 * y + 1, x]
            line[x + 1] = 3 * inner + fine[above, x] + fine[below, x]
        line[0], line[-1] = line[1], line[-2]
        for x in range(columns // 2):
            inner = line[2 * x + 1] + line[2 * x + 2]
            coarse[y, x] = (3 * inner + line[2 * x] + line[2 * x + 3]) / 64
    return coarse


@kernel
def _add_doubled(fine: Floats, own: float, coarse: Floats, share: float) -> None:
    """Make ``fine`` ``own`` times itself, plus ``share`` times ``coarse`` interpolated."""
    rows, columns = coarse.shape
    line = np.zeros(columns + 2)
    for y in range(2 * rows):
        other = min(max(y // 2 + 2 * (y & 1) - 1, 0), rows - 1)
        for x in range(columns):
            line[x + 1] = (3 * coarse[y // 2, x] + coarse[other, x]) * (share / 16)
        line[0], line[-1] = line[1], line[-2]
        for x in range(columns):
            fine[y, 2 * x] = own * fine[y, 2 * x] + 3 * line[x + 1] + line[x]
            fine[y, 2 * x + 1] = own * fine[y, 2 * x + 1] + 3 * line[x + 1] + line[x + 2]


@kernel
def blur(values: Floats, finest: int, coarsest: int, fading: float) -> Floats:
    """A sum of blurs, of widths ``2**finest`` up to ``2**coarsest``. It overwrites ``values``.

    Each counts ``fading`` times as much as the next finer. The sides are multiples of the last
    width, and the result depends on pixels up to three times that away.
    """
    levels = [values]
    for level in range(coarsest):
        levels.append(_halve(levels[level]))
    for level in range(coarsest - 1, -1, -1):
        counts = level >= finest
        _add_doubled(levels[level], 1.0 * counts, levels[level + 1], fading if counts else 1.0)
    return values


@kernel
def other_means(
    details: Floats32,
    absent: BitSets,
    mean: Floats32,
    near: Floats,
    skipped: int,
) -> Floats32:
    """For each pixel, two robust means of its known ``details`` less ``mean``.

    Layer ``skipped`` is left out. The first mean gives less weight to a layer that lies far from
    ``mean``. The second also weighs each layer by ``near``.
    """
    layers, rows, columns = details.shape
    found, sums = np.zeros((rows, columns, 2), np.float32), np.zeros((6, columns))
    for y in range(rows):
        sums[:] = 0.0
        for g in range(layers):
            for x in range(columns if g != skipped else 0):
                known = 1.0 - np.int64(absent[y, x] >> uint64(g) & uint64(1))
                sums[0, x] += known * abs(details[g, y, x] - mean[y, x])
                sums[1, x] += known
        for x in range(columns):
            sums[0, x] = sums[1, x] / sums[0, x] if sums[0, x] > 0 else 0.0
        for g in range(layers):
            for x in range(columns if g != skipped else 0):
                known = 1.0 - np.int64(absent[y, x] >> uint64(g) & uint64(1))
                off = details[g, y, x] - mean[y, x]
                weight = known / (1 + (off * sums[0, x]) ** 2)
                sums[2, x] += weight * off
                sums[3, x] += weight
                sums[4, x] += (weight + known) * near[g] * off
                sums[5, x] += (weight + known) * near[g]
        for x in range(columns):
            found[y, x, 0] = sums[2, x] / (sums[3, x] + 0.1)
            found[y, x, 1] = sums[4, x] / (sums[5, x] + 0.05)
    return found
