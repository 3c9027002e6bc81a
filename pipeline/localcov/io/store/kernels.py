"""Compiled versions of `overviews.coarser` for large maps, which need only one pass.

Each kernel takes C-ordered float32 rows and columns, both a multiple of 4, and fills ``out``.
"""

import math
from typing import Any

import numpy as np

from localcov.numerics import Array
from localcov.numerics.jit import inline, kernel, uint64


@inline
def _sum_of_four(sums: Array, column: int) -> Any:
    at = uint64(4 * column)
    return sums[at] + sums[at + uint64(1)] + sums[at + uint64(2)] + sums[at + uint64(3)]


@kernel
def means(values: Array, out: Array) -> None:
    """The mean of the numbers in each square of 4 x 4."""
    width = values.shape[1]
    sums, counts = np.empty(width, np.float32), np.empty(width, np.float32)
    for row in range(out.shape[0]):
        for x in range(width):
            total = count = np.float32(0)
            for y in range(4):
                value = values[uint64(4 * row + y), x]
                total += value if value == value else np.float32(0)
                count += np.float32(value == value)
            sums[x], counts[x] = total, count
        for x in range(out.shape[1]):
            out[row, x] = _sum_of_four(sums, x) / _sum_of_four(counts, x)


@inline
def _sine(turns: Any) -> Any:
    """The sine of an angle in turns, to 4e-6, by Taylor's series within a quarter turn."""
    near = turns - np.floor(turns + np.float32(0.5))
    folded = min(abs(near), np.float32(0.5) - abs(near))
    x = (folded if near >= 0 else -folded) * np.float32(2 * math.pi)
    square = x * x
    series = np.float32(-1 / 5040) + square * np.float32(1 / 362880)
    series = np.float32(-1 / 6) + square * (np.float32(1 / 120) + square * series)
    return x + x * square * series


@kernel
def directions(degrees: Array, out: Array) -> None:
    """In each square, the sums of the sines and of the cosines of doubled angles; NaN if none."""
    width = degrees.shape[1]
    sines, cosines = np.empty(width, np.float32), np.empty(width, np.float32)
    counts = np.empty(width, np.float32)
    for row in range(out.shape[1]):
        for x in range(width):
            sines[x] = cosines[x] = counts[x] = 0
        for y in range(4 * row, 4 * row + 4):
            for x in range(width):
                turns = degrees[uint64(y), x] * np.float32(1 / 180)
                weight = np.float32(turns == turns)
                turns = turns if turns == turns else np.float32(0)
                sines[x] += weight * _sine(turns)
                cosines[x] += weight * _sine(turns + np.float32(0.25))
                counts[x] += weight
        for x in range(out.shape[2]):
            out[0, row, x] = _sum_of_four(sines, x) if _sum_of_four(counts, x) else np.nan
            out[1, row, x] = _sum_of_four(cosines, x)
