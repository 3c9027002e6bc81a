"""Choose the patches that cover the gaps, and hide the seams between them.

A patch could be centred on each node of a lattice, so four would lie over every pixel. Of those in
which it has some weight, a gap pixel names the one that holds most gap. Only named ones are kriged.

Deep in a wide gap, neighbouring patches disagree enough to show as blocks in a hillshade. A kriged
surface has no detail much finer than its distance from the data, so a filter that is narrower than
that distance removes the blocks and little else.
"""

import numpy as np

from localcov.numerics import Booleans, Floats, Floats32, Integers, simd
from localcov.numerics.jit import inline, int64, kernel, uint64
from localcov.numerics.simd import WIDTH

#: That weight, for each size of patch from the smallest, whose seams show least. These were chosen
#: on the scenes of `localcov.methods.fill.patches`.
_LEAST_WEIGHTS = (0.06, 0.12, 0.24)


@inline
def _rise(depth: float, start: float) -> float:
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
                share = _rise(depth[y, x], low) - _rise(depth[y, x], high)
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
            share = _rise(depth[y, x], starts[0]) - _rise(depth[y, x], starts[1])
            out[i, j] = share / max(total, _LEAST_WEIGHTS[shift - 3])
    return used


#: The half-widths of the Hann filters, which equal the spacings of the three sizes of patch.
FILTER_RADII = (8, 16, 32)
#: A filter fades in from this many radii inside the filled area to twice as many. It exceeds √2, so
#: that the filter's corners stay inside.
CLEARANCE = 1.5


@kernel
def smooth_deep(surface: Floats, clearance: Floats32) -> Floats:
    """``surface``, smoothed the more the larger ``clearance``: the distance to an unfilled pixel.

    Where ``clearance`` is above 0, the array must reach the largest radius further.
    """
    result, width, widest = surface.copy(), surface.shape[1], FILTER_RADII[-1]
    line, smooth = np.zeros(width + 2 * widest + WIDTH), np.zeros(WIDTH)
    for radius in FILTER_RADII:
        window, start = np.hanning(2 * radius + 3)[1:-1] / (radius + 1), CLEARANCE * radius
        stop = 4 * start if radius < widest else np.inf  # Where the next one has taken over.
        for y in range(len(surface)):
            done = 0  # Up to this column, ``line`` has this row filtered down the columns.
            for x in range(0, width, WIDTH):
                room = simd.load_first(clearance, (y, x), width - x)
                if not simd.any_positive(simd.if_less(room, stop, room - start, 0.0)):
                    continue
                done = max(done, x - radius)
                while done < min(x + WIDTH + radius, width):
                    total = simd.spread_double(0.0)
                    for row, weight in enumerate(window, y - radius):
                        total += weight * simd.load_first(surface, (row, done), width - done)
                    simd.store(line, (widest + done,), total)
                    done += WIDTH
                total = simd.spread_double(0.0)
                for k, weight in enumerate(window):
                    total += weight * simd.load(line, (widest + x + k - radius,))
                simd.store(smooth, (0,), total)
                for at in range(x, min(x + WIDTH, width)):
                    change = (smooth[at - x] - result[y, at]) * _rise(clearance[y, at], start)
                    # Changes that are NaN, or only rounding errors, are not applied.
                    if abs(change) > 1e-14 * abs(smooth[at - x]):
                        result[y, at] += change
    return result
