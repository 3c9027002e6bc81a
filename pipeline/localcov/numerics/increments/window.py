"""The window of 8 × 8 blocks: its weights, and a local-linear fit to the log of its terms.

With weights w, counts n, sums s and offsets x from the weights' centroid, the slopes b minimise
``F(b) = ln(Σ w s exp(-b·x) / Σ w n)``. That is the Gamma regression with a log link, and the
minimum is its level at the centroid. The level is then extrapolated along the slopes to the node.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from localcov.numerics import Complexes, Floats, Floats32, cache_aligned, simd
from localcov.numerics.jit import inline, int64, kernel
from localcov.numerics.simd import WIDTH, Lanes, at_least, at_most, clip, fabs, load, spread, store

#: A window is this many blocks wide, and there is a node on every second block edge.
TAPS = 8
#: The blocks' centres, in bandwidths from the node.
OFFSETS = tuple((tap + 0.5 - TAPS / 2) / (TAPS / 2) for tap in range(TAPS))
WEIGHTS = tuple(1 - offset**2 for offset in OFFSETS)
#: In the jackknife, the weight of the product of a block's change with that of each neighbour. It
#: is set by hand, just under Bartlett's 1/2. `jackknife.Blend` was chosen with it in place.
NEIGHBOUR_WEIGHT = 0.45

#: Rows of a window's fit: the log of the mean; its variance and twice its downward bias, both per
#: unit variance of one term; the effective number of terms; their plain weighted sum and
#: count; the share of a term's neighbours that are there too; the sum of the terms under the
#: tilted weights; and one over the root of the variance.
LEVEL, VARIANCE, BIAS, SAMPLES, TOTAL, COUNT, NEIGHBOURS, TILTED, WEIGHT = range(9)
ROWS = WEIGHT + 1

_X, _W = np.array([OFFSETS, WEIGHTS], np.float32)
# The next two are empirical: what they were chosen on is not recorded.
#: A ridge of this over the number of terms keeps slopes finite where the data lie along a line.
_RIDGE = 0.5
#: Extrapolation towards the node stops where it has added this share of one term's variance.
_MOST_ADDED_VARIANCE = 1 / 30
#: Limits of Newton's method, with slopes per bandwidth.
_MAX_SLOPE, _MAX_STEP, _TOLERANCE, _MAX_ITERATIONS = 6.0, 2.5, 0.1, 6

#: `_moments` of a window with one term in each block, under the weights and under their squares.
_COMPLETE = np.array([(w.sum() ** 2, w @ _X**2 / w.sum()) for w in (_W, _W**2)], np.float32)


class Windows(NamedTuple):
    """The windows of 16 nodes, from ``node`` on. Their block rows are ``ring[(first + j) % 8]``."""

    #: ``[block row, lag, sum or count, block % 2, block // 2]``.
    ring: Floats32
    first: int
    node: int
    #: Whether no term is missing, so that the counts need not be read.
    complete: bool


def epanechnikov(bandwidth: int) -> Floats:
    """The weights above zero, for offsets from ``1 - bandwidth`` to ``bandwidth - 1``."""
    return 1 - (np.arange(1 - bandwidth, bandwidth) / bandwidth) ** 2


def overlap(shift: ArrayLike) -> Floats:
    """Autocorrelation of the Epanechnikov kernel at a shift in bandwidths."""
    s = np.minimum(np.abs(np.asarray(shift, dtype=float)), 2)
    return (2 - s) ** 3 * (s**2 + 6 * s + 4) / 32


def jackknife_overlap(shift: Complexes) -> Floats:
    """The weight that the jackknife gives to two terms which lie ``shift`` bandwidths apart."""
    east, north = np.abs([shift.real, shift.imag]) * (TAPS / 2)
    same = np.maximum(1 - np.array([east, north]), 0)
    beside = np.maximum(1 - np.abs(np.array([east, north]) - 1), 0)
    weight = NEIGHBOUR_WEIGHT * overlap(2 / TAPS)
    return same[0] * same[1] + weight * (same[0] * beside[1] + beside[0] * same[1])


@inline
def _count_terms(ring: Floats32, lag: int, node: int) -> Lanes:
    """The sums of the blocks' counts and of their squares."""
    total = squares = spread(0)
    for slot in range(TAPS):
        row = row_squares = spread(0)
        for i in range(TAPS):
            count = load(ring, (slot, lag, 1, i & 1, node + (i >> 1)))
            row, row_squares = row + count, row_squares + count * count
        total, squares = total + row, squares + row_squares
    return total, squares


@inline
def _complete_moments(power: int, per_block: float) -> Lanes:
    zero, second = spread(0), spread(_COMPLETE[power, 1])
    return spread(_COMPLETE[power, 0] * per_block), zero, zero, second, zero, second


@kernel
def _moments(ring: Floats32, first: int, lag: int, kind: int, node: int, taps: Floats32) -> Lanes:
    """Total, centroid and central second moments under the ``taps`` of columns and of rows."""
    total = x = y = xx = xy = yy = spread(0)
    for j in range(TAPS):
        slot = (first + j) & (TAPS - 1)
        row = row_x = row_xx = spread(0)
        for i in range(TAPS // 2):  # With the block that mirrors it, which spares two products.
            m = TAPS - 1 - i
            near = load(ring, (slot, lag, kind, i & 1, node + (i >> 1))) * load(taps, (0, i))
            far = load(ring, (slot, lag, kind, m & 1, node + (m >> 1))) * load(taps, (0, m))
            row += near + far
            row_x += (near - far) * _X[i]
            row_xx += (near + far) * (_X[i] * _X[i])
        weight = load(taps, (1, j))
        row, row_x = row * weight, row_x * weight
        total, x, xx = total + row, x + row_x, xx + row_xx * weight
        y, xy, yy = y + row * _X[j], xy + row_x * _X[j], yy + row * (_X[j] * _X[j])
    share = 1.0 / at_least(total, 1e-37)
    x, y = x * share, y * share
    return total, x, y, xx * share - x * x, xy * share - x * y, yy * share - y * y


@inline
def _tilt(weights: Floats32, across: Lanes, along: Lanes) -> None:
    """Set each axis' weights to ``w exp(-slope x)``."""
    for axis in range(2):
        up = simd.exp((along if axis else across) * _X[TAPS // 2])
        down = 1.0 / up
        rise, fall = up * up, down * down
        for i in range(TAPS // 2):
            store(weights, (axis, TAPS // 2 + i), down * _W[TAPS // 2 + i])
            store(weights, (axis, TAPS // 2 - 1 - i), up * _W[TAPS // 2 + i])
            up, down = up * rise, down * fall


@inline
def _solve(xx: Lanes, xy: Lanes, yy: Lanes, x: Lanes, y: Lanes) -> Lanes:
    share = 1.0 / (xx * yy - xy * xy)
    return (yy * x - xy * y) * share, (xx * y - xy * x) * share


def plain_weights() -> Floats32:
    """Scratch for `fit_window`: the weights, their squares, and room for tilted ones."""
    weights = cache_aligned((3, 2, TAPS, WIDTH))
    weights[0], weights[1] = _W[:, None], _W[:, None] ** 2
    return weights


@kernel
def fit_window(
    windows: Windows, lag: int, bandwidth: int, weights: Floats32, out: Floats32
) -> None:
    """Fill ``out[:, lag]``. ``weights[2]`` is left tilted by the last slopes, for the jackknife."""
    ring, first, node, complete = windows
    per_block = (2 * bandwidth / TAPS) ** 2
    counts, values = int64(1), int64(0)
    if complete:
        count, cx, cy, xx, xy, yy = _complete_moments(0, per_block)
        squares, sx, sy, sxx, sxy, syy = _complete_moments(1, per_block)
        neighbours = spread(1)
    else:
        count, cx, cy, xx, xy, yy = _moments(ring, first, lag, counts, node, weights[0])
        squares, sx, sy, sxx, sxy, syy = _moments(ring, first, lag, counts, node, weights[1])
        terms, pairs = _count_terms(ring, lag, node)
        neighbours = clip(pairs / (terms * per_block), 0.01, 1.0)
    count = at_least(count, 1e-6)
    unit = at_least(squares, 1e-6) / (count * count)
    ridge = _RIDGE * unit

    # Newton's method. A quarter of the expected curvature damps it where one block dominates.
    bx = by = dx = dy = level = plain = total = moving = spread(0)
    for step in range(_MAX_ITERATIONS):
        if step:
            bx, by = bx + moving * dx, by + moving * dy
            _tilt(weights[2], bx, by)
        tilted = weights[2 if step else 0]
        total, ux, uy, txx, txy, tyy = _moments(ring, first, lag, values, node, tilted)
        if step == 0:
            plain = total
        ux, uy = ux - cx, uy - cy
        hxx, hyy = 0.75 * txx + 0.25 * xx + ridge, 0.75 * tyy + 0.25 * yy + ridge
        dx, dy = _solve(hxx, 0.75 * txy + 0.25 * xy, hyy, ux - ridge * bx, uy - ridge * by)
        shrink = at_most(_MAX_STEP / at_least(fabs(dx), fabs(dy)), 1.0)
        dx = clip(bx + dx * shrink, -_MAX_SLOPE, _MAX_SLOPE) - bx
        dy = clip(by + dy * shrink, -_MAX_SLOPE, _MAX_SLOPE) - by
        moving = simd.if_less(_TOLERANCE if step else -1.0, at_least(fabs(dx), fabs(dy)), 1.0, 0.0)
        level = 0.5 * (txx * dx * dx + tyy * dy * dy) + txy * dx * dy - ux * dx - uy * dy
        if step and not simd.any_positive(moving * plain):
            break
    level += simd.log(total / count) + bx * cx + by * cy
    bx, by = bx + dx, by + dy

    # Each term enters with weight w (1 + g·x) / Σ w n, which gives the variance.
    sx, sy = sx - cx, sy - cy
    sxx, sxy, syy = sxx + sx * sx, sxy + sx * sy, syy + sy * sy
    xx, yy = xx + ridge, yy + ridge
    gx, gy = _solve(xx, xy, yy, 0.0 - cx, 0.0 - cy)
    added = at_least(gx * gx * sxx + 2.0 * gx * gy * sxy + gy * gy * syy, 1e-12)
    extrapolated = at_most(simd.sqrt(_MOST_ADDED_VARIANCE / (unit * added)), 1.0)
    variance = unit * (1.0 + extrapolated * (2.0 * (gx * sx + gy * sy) + extrapolated * added))
    leverage = (yy * sxx - 2.0 * xy * sxy + xx * syy) / (xx * yy - xy * xy)
    store(out, (LEVEL, lag), level - extrapolated * (bx * cx + by * cy))
    store(out, (VARIANCE, lag), variance)
    store(out, (WEIGHT, lag), 1.0 / simd.sqrt(variance))
    store(out, (BIAS, lag), unit * (1.0 + leverage))
    store(out, (SAMPLES, lag), 1.0 / unit)
    store(out, (TOTAL, lag), plain)
    store(out, (COUNT, lag), count)
    store(out, (TILTED, lag), total)
    store(out, (NEIGHBOURS, lag), neighbours)
