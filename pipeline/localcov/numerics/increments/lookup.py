"""Interpolation in the tables over alpha and the two parts of w, for 16 places at once."""

import numpy as np

from localcov.numerics.arrays import Floats32
from localcov.numerics.increments.borrowing import borrowing
from localcov.numerics.increments.lag_covariance import (
    ALPHA_FIRST,
    ALPHA_STEP,
    ENTRY,
    PAIRS,
    W_LAST,
)
from localcov.numerics.jit import inline, kernel
from localcov.numerics.simd import WIDTH, Lanes, at_most, clip, floor, load, spread, store


@inline
def _place(corners: Floats32, axis: int, position: Lanes, size: int) -> None:
    position = clip(position, 0.0, size - 1.0)
    index = at_most(floor(position), size - 2.0)
    store(corners, (axis,), index)
    store(corners, (3 + axis,), position - index)


@borrowing
@kernel
def look_up(
    table: Floats32,
    parts: int,
    alpha: Lanes,
    w1: Lanes,
    w2: Lanes,
    corners: Floats32,
    entries: Floats32,
    out: Floats32,
) -> None:
    """Fill ``out[part]`` from ``table[part]``, for each part whose bit is set in ``parts``."""
    steps = (table.shape[2] - 1) // 2
    _place(corners, 0, (alpha - ALPHA_FIRST) * (1 / ALPHA_STEP), table.shape[1])
    _place(corners, 1, w1 * (steps / W_LAST) + steps, table.shape[2])
    _place(corners, 2, w2 * (steps / W_LAST) + steps, table.shape[3])
    one = np.float32(1)
    for part in range(len(table)):
        if not parts >> part & 1:
            continue
        for lane in range(WIDTH):
            a, b, c = int(corners[0, lane]), int(corners[1, lane]), int(corners[2, lane])
            ta, tb, tc = corners[3, lane], corners[4, lane], corners[5, lane]
            for start in range(0, ENTRY, WIDTH):
                total = spread(0)
                for i in range(2):
                    for j in range(2):
                        weight = (ta if i else one - ta) * (tb if j else one - tb)
                        total += load(table, (part, a + i, b + j, c, start)) * (weight * (one - tc))
                        total += load(table, (part, a + i, b + j, c + 1, start)) * (weight * tc)
                store(entries, (lane, start), total)
        for pair in range(PAIRS):
            for lane in range(WIDTH):
                out[part, pair, lane] = entries[lane, pair]
