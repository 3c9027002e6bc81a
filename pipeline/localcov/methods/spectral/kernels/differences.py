"""A Matérn with an ellipse at a list of lags, and its likelihood from a few differences.

A difference is taken wherever all its pixels exist, so gaps of any shape bring no bias. The mean
squares are taken for independent, which they are not: this is a rough and very cheap likelihood.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from localcov.methods.spectral.kernels import search
from localcov.methods.spectral.kernels.search import LEVEL, LOG_RANGE, NOISE, NU, SIZE
from localcov.methods.spectral.mixture import NUGGET, RATES, TAIL
from localcov.numerics import Floats, Integers
from localcov.numerics.jit import inline, kernel
from localcov.numerics.simd import WIDTH, if_less, load, spread_double, store, sum_of

#: A nugget, relative to the variance, that keeps the smoothest models positive definite.
_JITTER = 1e-12
#: Keeps `correct_step` from moving along the likelihood's valley. A setting of the search.
_CORRECTION_DAMPING = 1e-2
#: The longest range of `fit_start`, in windows, and the tolerance of its search. Both are
#: empirical: what they were chosen on is not recorded.
_LONGEST, _TOLERANCE = 0.35, 0.2


@kernel
def at_lags(fit: Any, lags: Floats, shares: Floats) -> Floats:
    """The derivative of the trial's covariance by each parameter (row) at each lag (column).

    Row LEVEL is thus the covariance without the nugget. A lag is the mean, weighted by ``shares``,
    over a run of the (east, north) columns of ``lags``: of more than one if pixels are areas.
    Lag 0 is that of a pixel with itself. A vector of zeros follows the last.
    """
    weights = np.empty((NOISE, NUGGET))
    search.mixture_weights(fit.trial, fit.by_variance, weights)
    u, v = fit.trial[search.STRETCH], fit.trial[search.SHEAR]
    cos, sin = math.cos(v), math.sin(v)
    if fit.polar:
        u, v = u * cos, u * sin
    mean = math.sqrt(1 + u * u + v * v)
    points = np.empty((SIZE, lags.shape[1]))
    for i in range(0, lags.shape[1], WIDTH):
        east, north = load(lags, (0, i)), load(lags, (1, i))
        square, plus = east * east + north * north, east * east - north * north
        cross = 2.0 * east * north
        stretched = mean * square - u * plus - v * cross
        value, by_nu, by_range, slope = _radial(stretched, weights)
        by_u, by_v = u / mean * square - plus, v / mean * square - cross
        if fit.polar:
            by_u, by_v = by_u * cos + by_v * sin, by_v * u - by_u * v
        store(points, (LEVEL, i), value)
        store(points, (NU, i), by_nu)
        store(points, (LOG_RANGE, i), by_range)
        store(points, (NOISE, i), spread_double(0.0))
        store(points, (search.STRETCH, i), slope * by_u)
        store(points, (search.SHEAR, i), slope * by_v)
    count = lags.shape[1] // len(shares)
    table = np.zeros((SIZE, count + WIDTH))
    for p in range(fit.size):
        for lag in range(count):
            total = 0.0
            for i in range(len(shares)):
                total += shares[i] * points[p, lag * len(shares) + i]
            table[p, lag] = total
    for p in range(NOISE):
        table[p, 0] = (table[p, 0] + (len(shares) == 1) * weights[p, TAIL]) * (1 + _JITTER)
    table[NOISE, 0] = 1
    return table


@inline
def _radial(square: Any, weights: Floats) -> tuple[Any, Any, Any, Any]:
    """The mixture at squared distances, and its derivatives by ν, log range and that square."""
    value = by_nu = by_range = slope = spread_double(0.0)
    x = RATES[0] * square  # Tiny, so a short series gives exp(-x) - 1.
    drop = x * (x * (0.5 - x * (1 / 6)) - 1.0)
    for m in range(TAIL):
        gaussian = 1.0 + drop
        value += weights[LEVEL, m] * gaussian
        by_nu += weights[NU, m] * gaussian
        by_range += weights[LOG_RANGE, m] * gaussian
        slope -= weights[LEVEL, m] * RATES[m] * gaussian
        drop += drop * gaussian  # The next Gaussian is the square of this one.
    return value, by_nu, by_range, slope


class Differences(NamedTuple):
    """All but the last two have a row for each difference."""

    #: The row and column of each of its pixels, from the first.
    offsets: Integers
    #: Filled up with zeros.
    taps: Floats
    #: What part of an independent square each of its squares counts as.
    sample_weight: Floats
    #: The weight of the covariance at each lag in its expected square, in whole vectors.
    by_lag: Floats
    #: As `at_lags` takes them.
    lags: Floats
    shares: Floats


@kernel
def measure(window: Floats, differences: Differences) -> Floats:
    """The sum of each difference's squares, and their number, both times ``sample_weight``."""
    size, found = len(window), np.empty((len(differences.taps), 2))
    padded = np.full((size, 3 * size + WIDTH), np.nan)
    for i in range(size):
        for j in range(size):
            padded[i, np.uint64(size + j)] = window[i, j]
    for b in range(len(found)):
        offsets, taps = differences.offsets[b], differences.taps[b]
        length, sample_weight = len(taps), differences.sample_weight[b]
        while taps[length - 1] == 0:
            length -= 1
        squares = valid = spread_double(0.0)
        for i in range(size - offsets[length - 1, 0]):
            for j in range(size, 2 * size, WIDTH):
                value = spread_double(0.0)
                for k in range(length):
                    value += taps[k] * load(padded, (i + offsets[k, 0], j + offsets[k, 1]))
                squares += if_less(value, np.inf, value * value, 0.0)
                valid += if_less(value, np.inf, 1.0, 0.0)
        found[b, 0], found[b, 1] = sample_weight * sum_of(squares), sample_weight * sum_of(valid)
    return found


@kernel
def fit_start(fit: Any, differences: Differences, found: Floats, size: int) -> None:
    """Search from ``fit.theta`` for the model that suits what `measure` ``found`` in a window."""
    slopes, upper = np.empty((len(found), SIZE + 1)), fit.upper[LOG_RANGE]
    penalty, fit.penalty = fit.penalty, 0  # It would weigh too much against so weak a likelihood.
    if fit.free[LOG_RANGE] and not fit.by_variance:  # Longer ranges are too flat to start from.
        fit.upper[LOG_RANGE] = max(min(upper, math.log(_LONGEST * size)), fit.theta[LOG_RANGE])
    search.begin(fit)
    searching = True
    while searching:
        _expect(fit, differences, slopes)
        logs = total = misfit = 0.0
        for b in range(len(found)):
            total, misfit = total + found[b, 1], misfit + found[b, 0] / slopes[b, SIZE]
            logs += found[b, 1] * math.log(slopes[b, SIZE])
        factor = misfit / total if fit.rescale else 1.0
        _score(fit, found, slopes, factor)
        search.rescale(fit, factor)
        loss = (logs + total * math.log(factor) + misfit / factor) / 2
        searching = search.advance(fit, loss, _TOLERANCE)
    fit.upper[LOG_RANGE], fit.penalty = upper, penalty


@kernel
def correct_step(fit: Any, spare: Any, differences: Differences, found: Floats) -> None:
    """Apply a second-order correction to the step of ``fit.trial``, using the cheap likelihood.

    The likelihood has a narrow, curved valley in which ν trades against the nugget and the range.
    A straight step leaves it, and costly trials would be spent on coming back. So the trial is
    moved to where the differences' expected squares equal their linear prediction for the step.
    ``spare`` is a copy of ``fit`` to work in.
    """
    slopes, wanted = np.empty((len(found), SIZE + 1)), np.empty((len(found), 2))
    for p in range(fit.size):
        spare.trial[p] = min(max(fit.trial[p] - fit.step[p], fit.lower[p]), fit.upper[p])
        spare.moving[p] = fit.free[p] and fit.lower[p] < fit.trial[p] < fit.upper[p]
    _expect(spare, differences, slopes)
    for b in range(len(found)):
        change = 0.0
        for p in range(fit.size):
            change += slopes[b, p] * fit.step[p]
        ratio = 1 + change if change > -0.5 else math.exp(2 * change + 1) / 2
        wanted[b, 0], wanted[b, 1] = found[b, 1] * slopes[b, SIZE] * ratio, found[b, 1]
    for p in range(fit.size):
        spare.trial[p] = fit.trial[p]
    _expect(spare, differences, slopes)
    _score(spare, wanted, slopes, 1.0)
    search.invert(spare, spare.trial_information, _CORRECTION_DAMPING)
    for p in range(fit.size):
        step = 0.0
        for q in range(fit.size):
            step += spare.covariance[p, q] * spare.trial_score[q]
        if p == NOISE or abs(step) < 1:
            fit.trial[p] = min(max(fit.trial[p] + step, fit.lower[p]), fit.upper[p])
        if fit.converged:
            fit.theta[p] = fit.trial[p]


@kernel
def _expect(fit: Any, differences: Differences, slopes: Floats) -> None:
    """Per difference, the derivatives of the log of its expected square, and last that square."""
    table, by_lag = at_lags(fit, differences.lags, differences.shares), differences.by_lag
    for b in range(len(slopes)):
        for p in range(fit.size):
            total = spread_double(0.0)
            for lag in range(0, by_lag.shape[1], WIDTH):
                total += load(by_lag, (b, lag)) * load(table, (p, lag))
            slopes[b, p] = sum_of(total)
        slopes[b, SIZE] = slopes[b, LEVEL] + fit.trial[NOISE] * slopes[b, NOISE]
        for p in range(fit.size):
            slopes[b, p] /= slopes[b, SIZE]


@kernel
def _score(fit: Any, found: Floats, slopes: Floats, factor: float) -> None:
    """The trial's score and information, at ``factor`` times its scale."""
    for p in range(fit.size):
        score = 0.0
        for b in range(len(found)):
            score += slopes[b, p] * (found[b, 0] / (slopes[b, SIZE] * factor) - found[b, 1])
        fit.trial_score[p] = score / 2
        for q in range(p + 1):
            total = 0.0
            for b in range(len(found)):
                total += slopes[b, p] * slopes[b, q] * found[b, 1]
            fit.trial_information[p, q] = fit.trial_information[q, p] = total / 2
