"""Choose the patches of one size that cover the gaps.

A patch could be centred on each node of a lattice, so four would lie over every pixel. Of those in
which it has some weight, a gap pixel names the one that holds most gap. Only named ones are kriged.
"""

import numpy as np

from localcov.numerics.arrays import Booleans, Floats, Floats32, Integers
from localcov.numerics.jit import inline, int64, kernel, uint64

#: That weight, for each size of patch from the smallest, whose seams show least. These were chosen
#: on the scenes of `localcov.methods.fill.patches`.
_LEAST_WEIGHTS = (0.06, 0.12, 0.24)


@inline
def rise(depth: float, start: float) -> float:
    """A smooth rise from 0 at depth ``start`` to 1 at twice that."""
    x = min(max(depth * (1 / start) - 1, 0.0), 1.0) if start else 1.0
    return x * x * (3 - 2 * x)


@inline
def _patch(y: int, x: int, k: int, shift: int, taper: Floats) -> tuple[int, int, float]:
    """The node of one of a pixel's four patches, and its weight there. A step is ``2**shift``."""
    row, column = (y >> shift) + (k >> 1), (x >> shift) + (k & 1)
    weight = taper[uint64(y - (row - 1 << shift))] * taper[uint64(x - (column - 1 << shift))]
    return uint64(row), uint64(column), weight


@kernel
def choose(
    depth: Floats32, starts: tuple[float, ...], reach: int, taper: Floats
) -> tuple[Booleans, Integers]:
    """By node: whether it is named, and the top, bottom, left, right and least depth of its gap.

    This size of patch takes over from the first of ``starts``, and hands over from the second.
    """
    (low, high), shift = starts, round(np.log2(len(taper))) - 1
    shape = (depth.shape[0] >> shift) + 1, (depth.shape[1] >> shift) + 1
    held, named, boxes = np.zeros(shape), np.zeros(shape, np.bool_), np.full((*shape, 5), 1 << 30)
    for naming in (False, True):
        for y in range(depth.shape[0]):
            for x in range(depth.shape[1]):
                if not low < depth[y, uint64(x)] <= min(2 * high, reach):
                    continue
                share = rise(depth[y, x], low) - rise(depth[y, x], high)
                best, most = (uint64(0), uint64(0)), -1.0
                for k in range(4):
                    row, column, weight = _patch(y, x, k, shift, taper)
                    if not naming:
                        held[row, column] += share * weight
                        for end, value in enumerate((y, -y, x, -x, int(depth[y, x]))):
                            boxes[row, column, end] = min(boxes[row, column, end], value)
                    elif weight >= _LEAST_WEIGHTS[shift - 3] and held[row, column] > most:
                        best, most = (row, column), held[row, column]
                named[best] |= naming and share >= 0.5
    return named, boxes * np.array([1, -1, 1, -1, 1])


@kernel
def share_out(
    depth: Floats32,
    wanted: Booleans,
    corner: tuple[int, int],
    starts: tuple[float, ...],
    taper: Floats,
    named: Booleans,
    out: Floats32,
) -> Booleans:
    """Write each wanted pixel's share of this size, over the sum of its patches' weights.

    ``wanted`` and ``out`` begin at the pixel ``corner`` of ``depth``. Returns the patches in use.
    """
    shift, used = round(np.log2(len(taper))) - 1, np.zeros_like(named)
    for i in range(uint64(len(wanted))):
        for j in range(uint64(wanted.shape[1])):
            y, x, total = corner[0] + int64(i), corner[1] + int64(j), 0.0
            if not (wanted[i, j] and starts[0] < depth[y, x] < 2 * starts[1]):
                continue
            for k in range(4):
                row, column, weight = _patch(y, x, k, shift, taper)
                used[row, column] = named[row, column]
                total += named[row, column] * weight
            share = rise(depth[y, x], starts[0]) - rise(depth[y, x], starts[1])
            out[i, j] = share / max(total, _LEAST_WEIGHTS[shift - 3])
    return used
