"""Generalised least squares of the power law and its ellipse to the eight log variances.

The model is ``ln(exp(c) r(h)^alpha + noise)``, with r as in `localcov.numerics.ellipse`.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.numerics.increments import lag_covariance as table_of
from localcov.numerics.increments.lag_covariance import ENTRY, LAGS, PAIRS
from localcov.numerics.increments.local_linear import (
    BIAS,
    LEVEL,
    NEIGHBOURS,
    SAMPLES,
    VARIANCE,
)
from localcov.numerics.jit import inline, kernel
from localcov.numerics.simd import (
    WIDTH,
    Lanes,
    at_least,
    at_most,
    clip,
    exp,
    floor,
    load,
    log,
    spread,
    sqrt,
    store,
)
from localcov.numerics.stencils import DIRECTIONS

Floats = NDArray[np.float32]

#: Alpha stays this far inside 0 and 2 x order, and the ratio in pixels at or below 19.
ALPHA_MARGIN, LARGEST_W = 0.02, 0.9
_EAST = np.array([z.real for z in DIRECTIONS], np.float32)
_NORTH = np.array([z.imag for z in DIRECTIONS], np.float32)
_LENGTHS = np.array([abs(m * z) for m in (1, 2) for z in DIRECTIONS], np.float32)
#: Precision of a weak prior on w. It matters only near alpha 0, where the data say nothing of w.
_W_PRIOR = 2.0
#: Added to the diagonal of S as a share of it, so that a surface which is not quite a power law
#: cannot pull the fit far along a combination of lags that theory takes for nearly exact.
_SLACK = 0.01
#: Rows of the system under the covariance: derivatives by c, w1, w2 and alpha, and the residuals.
_C, _W1, _W2, _ALPHA, _RESIDUAL = range(LAGS, LAGS + 5)


class Corrections(NamedTuple):
    """Against alpha's bias. tests/calibration/power_fit.py fits them to simulated fields."""

    #: How fast the logarithm's bias thins with the lag in bandwidths, in any window.
    thinning_by_span: float = 0.5
    #: The same where the level is carried to an edge: at alpha 0, its fall with alpha, its least.
    thinning_at_edge: float = 6.0
    edge_by_alpha: float = 2.0
    least_at_edge: float = 0.5
    #: The ellipse's noise leaks into an alpha below this, whose variance counts up to a limit.
    leak_below: float = 0.85
    leak_variance: float = 0.1


CORRECTIONS = Corrections()


class Scratch(NamedTuple):
    corrections: Corrections
    system: Floats
    normal: Floats
    corners: Floats
    entries: Floats
    looked_up: Floats
    shares: Floats
    thinning: Floats


def scratch() -> Scratch:
    shapes = [(LAGS + 5, LAGS, WIDTH), (5, 4, WIDTH), (6, WIDTH), (WIDTH, ENTRY)]
    shapes += [(2, PAIRS, WIDTH), (LAGS, WIDTH), (2, LAGS, WIDTH)]
    return Scratch(CORRECTIONS, *(np.zeros(shape, np.float32) for shape in shapes))


@inline
def _place(corners: Floats, axis: int, position: Lanes, size: int) -> None:
    position = clip(position, 0.0, size - 1.0)
    index = at_most(floor(position), size - 2.0)
    store(corners, (axis,), index)
    store(corners, (3 + axis,), position - index)


@kernel
def _look_up(table: Floats, part: int, corners: Floats, entries: Floats, out: Floats) -> None:
    """Interpolate a part of the table at each lane's place."""
    one = np.float32(1)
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


@kernel
def _factorise(matrix: Floats) -> None:
    """Cholesky in place, with the diagonal inverted. Rows under the square part get whitened."""
    rows, size = matrix.shape[:2]
    for j in range(size):
        pivot = load(matrix, (j, j))
        least = pivot * 1e-6
        for k in range(j):
            pivot -= load(matrix, (j, k)) * load(matrix, (j, k))
        inverse = 1.0 / sqrt(at_least(pivot, least))
        store(matrix, (j, j), inverse)
        for i in range(j + 1, rows):
            value = load(matrix, (i, j))
            for k in range(j):
                value -= load(matrix, (i, k)) * load(matrix, (j, k))
            store(matrix, (i, j), value * inverse)


@inline
def _log_length(direction: int, w1: Lanes, w2: Lanes) -> Lanes:
    """ln r of a direction, and its derivatives by w1 and w2."""
    east, north = _EAST[direction], _NORTH[direction]
    x, y = east - w1 * east - w2 * north, north + w1 * north - w2 * east
    square = x * x + y * y
    share = 1.0 / square
    return 0.5 * log(square), (y * north - x * east) * share, (x * -north - y * east) * share


@inline
def _within(w1: Lanes, w2: Lanes, largest: float) -> Lanes:
    shrink = at_most(largest / sqrt(w1 * w1 + w2 * w2), 1.0)
    return w1 * shrink, w2 * shrink


@inline
def _start(levels: Floats, noise: float, highest: float, signal: Floats) -> Lanes:
    """Closed-form c, alpha, w1 and w2, which are exact where the data follow the model."""
    slope = c = spread(0)
    for k in range(LAGS):
        y = load(levels, (LEVEL, k))
        if noise > 0:
            y += log(at_least(1.0 - noise * exp(0.0 - y), 0.1))
        store(signal, (k,), y)
        slope += y * (1.0 if k >= 4 else -1.0)
        c += y
    alpha = clip(slope * (0.25 / math.log(2)), 0.1, highest)
    axes = load(signal, (1,)) + load(signal, (5,)) - load(signal, (0,)) - load(signal, (4,))
    diagonals = load(signal, (3,)) + load(signal, (7,)) - load(signal, (2,)) - load(signal, (6,))
    s1 = 1.0 - 2.0 / (exp(axes / alpha) + 1.0)
    s2 = 1.0 - 2.0 / (exp(diagonals / alpha) + 1.0)
    s1, s2 = _within(s1, s2, 0.98)
    shrink = 1.0 / (1.0 + sqrt(1.0 - s1 * s1 - s2 * s2))
    w1, w2 = s1 * shrink, s2 * shrink
    for direction in range(4):
        c -= alpha * (2.0 * _log_length(direction, w1, w2)[0] + math.log(2))
    return c * (1 / LAGS), alpha, w1, w2


@inline
def _thin(levels: Floats, reach: float, alpha: Lanes, by: Corrections, out: Floats) -> None:
    """What is left of S's terms between neighbours: in the covariance (its root), and in the bias.

    S holds for a whole window. Among scattered gaps a term has fewer neighbours, and where the
    level is carried out to an edge, the weights change within the length of a stencil.
    """
    steepness = at_least(by.thinning_at_edge - by.edge_by_alpha * alpha, by.least_at_edge)
    for k in range(LAGS):
        neighbours, span = load(levels, (NEIGHBOURS, k)), reach * _LENGTHS[k]
        inflation = load(levels, (VARIANCE, k)) * load(levels, (SAMPLES, k))
        carried = at_least(sqrt(inflation) - 1.0, 0.0) * span
        store(out, (0, k), sqrt(sqrt(neighbours * sqrt(neighbours)) / (1.0 + carried)))
        store(out, (1, k), neighbours / (1.0 + by.thinning_by_span * span + steepness * carried))


@inline
def _fill_covariance(
    levels: Floats, white: Floats, noisy: bool, robust: bool, work: Scratch
) -> None:
    """Also undo the logarithm's bias in the residuals, and weight them."""
    alone, bias = (2 * (math.pi - 2), 0.25) if robust else (2.0, 0.5)
    pair = 0
    for k in range(LAGS):
        for m in range(k + 1):
            s = load(work.looked_up, (0, pair))
            if noisy:
                a, b = load(work.shares, (k,)), load(work.shares, (m,))
                signal, noise = a * b, (1.0 - a) * (1.0 - b)
                cross = 2.0 * sqrt(signal * noise) * load(work.looked_up, (1, pair))
                s = s * signal + cross + noise * white[pair]
            kept = load(work.thinning, (0, k)) * load(work.thinning, (0, m))
            store(work.system, (k, m), s * kept)
            pair += 1
        store(work.system, (k, k), (alone + (s - alone) * kept) * (1 + _SLACK))
        low = (alone + (s - alone) * load(work.thinning, (1, k))) * load(levels, (BIAS, k)) * bias
        residual = load(work.system, (_RESIDUAL, k)) + low
        store(work.system, (_RESIDUAL, k), residual / sqrt(load(levels, (VARIANCE, k))))


@inline
def _fill_normal_equations(w1: Lanes, w2: Lanes, work: Scratch) -> None:
    for i in range(5):
        for j in range(min(i + 1, 4)):
            total = spread(0)
            for k in range(LAGS):
                total += load(work.system, (LAGS + i, k)) * load(work.system, (LAGS + j, k))
            store(work.normal, (i, j), total)
    for j, w in ((1, w1), (2, w2)):
        store(work.normal, (j, j), load(work.normal, (j, j)) + _W_PRIOR)
        store(work.normal, (4, j), load(work.normal, (4, j)) - _W_PRIOR * w)


@inline
def fit_power_law(
    levels: Floats,
    table: Floats,
    white: Floats,
    order: int,
    noise: float,
    robust: bool,
    reach: float,
    work: Scratch,
) -> Lanes:
    """Return c, alpha, w1, w2 and alpha's standard error, after two Gauss-Newton steps.

    ``noise`` is what the nugget adds to each variance, and ``reach`` the lag in bandwidths.
    """
    highest = 2 * order - ALPHA_MARGIN
    c, alpha, w1, w2 = _start(levels, noise, highest, work.shares)
    system, normal, sizes = work.system, work.normal, table.shape
    _thin(levels, reach, alpha, work.corrections, work.thinning)
    for _ in range(2):
        _place(
            work.corners, 0, (alpha - table_of.ALPHA_FIRST) * (1 / table_of.ALPHA_STEP), sizes[1]
        )
        _place(work.corners, 1, w1 * (1 / table_of.W_STEP) + table_of.W_STEPS, sizes[2])
        _place(work.corners, 2, w2 * (1 / table_of.W_STEP) + table_of.W_STEPS, sizes[3])
        for part in range(2 if noise > 0 else 1):
            _look_up(table, part, work.corners, work.entries, work.looked_up)
        for direction in range(4):
            length, by_w1, by_w2 = _log_length(direction, w1, w2)
            for k in range(direction, LAGS, 4):
                model, share = c + alpha * length, spread(1)
                if noise > 0:
                    signal = exp(model)
                    model, share = log(signal + noise), signal / (signal + noise)
                weight = share / sqrt(load(levels, (VARIANCE, k)))
                store(work.shares, (k,), share)
                store(system, (_C, k), weight)
                store(system, (_W1, k), weight * alpha * by_w1)
                store(system, (_W2, k), weight * alpha * by_w2)
                store(system, (_ALPHA, k), weight * length)
                store(system, (_RESIDUAL, k), load(levels, (LEVEL, k)) - model)
                length += math.log(2)
        _fill_covariance(levels, white, noise > 0, robust, work)
        _factorise(system)
        _fill_normal_equations(w1, w2, work)
        _factorise(normal)
        # Alpha is solved for first, so where it stops at a bound the rest are the best given that.
        da = (
            clip(alpha + load(normal, (4, 3)) * load(normal, (3, 3)), ALPHA_MARGIN, highest) - alpha
        )
        d2 = (load(normal, (4, 2)) - load(normal, (3, 2)) * da) * load(normal, (2, 2))
        d1 = load(normal, (4, 1)) - load(normal, (3, 1)) * da - load(normal, (2, 1)) * d2
        d1 *= load(normal, (1, 1))
        dc = load(normal, (4, 0)) - load(normal, (3, 0)) * da - load(normal, (2, 0)) * d2
        dc = (dc - load(normal, (1, 0)) * d1) * load(normal, (0, 0))
        c, alpha = c + clip(dc, -3.0, 3.0), alpha + da
        w1, w2 = _within(w1 + d1, w2 + d2, LARGEST_W)
    # On rough ground the ellipse is poorly known, and its noise leaks into alpha in proportion to
    # alpha's variance.
    error, by = load(normal, (3, 3)), work.corrections
    leak = at_least(by.leak_below - alpha, 0.0) * at_most(error * error, by.leak_variance)
    return c, at_least(alpha - leak, ALPHA_MARGIN), w1, w2, error
