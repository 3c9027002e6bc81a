"""A likelihood of a Matérn from the mean squares of a few differences.

A difference is taken wherever all its pixels exist, so gaps of any shape bring no bias. The mean
squares are taken for independent, which they are not: this is a rough and very cheap likelihood.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.methods.spectral.kernels.matern.lags import at_lags
from localcov.methods.spectral.kernels.matern.search import (
    LEVEL,
    LOG_RANGE,
    NOISE,
    SIZE,
    advance,
    begin,
    invert,
    mixture,
    rescale,
)
from localcov.methods.spectral.mixture import NUGGET
from localcov.numerics.arrays import Floats
from localcov.numerics.jit import kernel
from localcov.numerics.simd import WIDTH, if_less, load, spread_double, sum_of

#: Keeps `correct_step` from moving along the likelihood's valley. A setting of the search.
_CORRECTION_DAMPING = 1e-2


class Differences(NamedTuple):
    """All but the last two have a row for each difference."""

    #: The row and column of each of its pixels, from the first.
    offsets: NDArray[np.int64]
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
def fit_start(
    fit: Any, differences: Differences, found: Floats, longest: float, tolerance: float
) -> None:
    """Search from ``fit.theta`` for the model that suits what `measure` ``found``.

    The range is kept under ``longest``, since the likelihood is too flat beyond to start from.
    """
    slopes, upper = np.empty((len(found), SIZE + 1)), fit.upper[LOG_RANGE]
    penalty, fit.penalty = fit.penalty, 0  # It would weigh too much against so weak a likelihood.
    if fit.free[LOG_RANGE] and not fit.by_variance:
        fit.upper[LOG_RANGE] = max(min(upper, math.log(longest)), fit.theta[LOG_RANGE])
    begin(fit)
    searching = True
    while searching:
        _expect(fit, differences, slopes)
        logs = total = misfit = 0.0
        for b in range(len(found)):
            total, misfit = total + found[b, 1], misfit + found[b, 0] / slopes[b, SIZE]
            logs += found[b, 1] * math.log(slopes[b, SIZE])
        factor = misfit / total if fit.rescale else 1.0
        _score(fit, found, slopes, factor)
        rescale(fit, factor)
        searching = advance(fit, (logs + total * math.log(factor) + misfit / factor) / 2, tolerance)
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
    invert(spare, spare.trial_information, _CORRECTION_DAMPING)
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
    weights, by_lag = np.empty((NOISE, NUGGET)), differences.by_lag
    mixture(fit.trial, fit.by_variance, weights)
    table = at_lags(fit, weights, differences.lags, differences.shares)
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
