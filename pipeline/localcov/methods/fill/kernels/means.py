"""Weighted means over space, by an image pyramid."""

from typing import Any

import numpy as np

from localcov.numerics import Array, Floats
from localcov.numerics.jit import kernel


@kernel
def halve(fine: Floats) -> Floats:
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
def add_doubled(fine: Floats, own: float, coarse: Floats, share: float) -> None:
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
        levels.append(halve(levels[level]))
    for level in range(coarsest - 1, -1, -1):
        counts = level >= finest
        add_doubled(levels[level], 1.0 * counts, levels[level + 1], fading if counts else 1.0)
    return values


def reduced(values: Array, factor: int = 4) -> Floats:
    """A smooth mean in cells of ``factor`` pixels, which is a power of 2."""
    return reduced(halve(np.asarray(values, float)), factor // 2) if factor > 1 else values


def expanded(values: Array, factor: int = 4) -> Floats:
    """Cells, interpolated at ``factor`` times the resolution."""
    if factor == 1:
        return values
    fine = np.zeros((2 * len(values), 2 * values.shape[1]))
    add_doubled(fine, 0.0, np.asarray(values, float), 1.0)
    return expanded(fine, factor // 2)


def local_sums(values: Array, finest: int, coarsest: int, fading: float = 1.0) -> list[Floats]:
    """The `blur` of the values that are not NaN, and that of their count."""
    known = values == values
    parts = np.asarray(np.where(known, values, 0), float), known.astype(float)
    return [blur(part, finest, coarsest, fading) for part in parts]


def local_mean(values: Array, *widths: Any) -> Floats:
    """The ratio of the two `local_sums`. It is NaN where no known pixel is within their reach."""
    with np.errstate(invalid="ignore"):
        return np.divide(*local_sums(values, *widths))
