"""The parameters of a window's Matérn, and Fisher scoring within bounds.

A likelihood drives the search itself: it evaluates ``fit.trial``, leaves the score and the
information beside it, and calls `advance` until that says to stop.
"""

import math
from typing import Any

import numpy as np

from localcov.kernels.jit import inline, kernel
from localcov.models.mixture import NUGGET, RATES, TAIL, Array

#: The parameters. LEVEL is the log of the mixture's amplitude, which the high frequencies fix
#: whatever the range; with ``by_variance`` it is the log of the variance. With the ellipse's
#: ratio r and direction φ from east, the last two are sinh(log r)·(cos 2φ, sin 2φ); with
#: ``polar`` they are sinh(log r) and 2φ.
LEVEL, NU, LOG_RANGE, NOISE, STRETCH, SHEAR = range(6)
SIZE = 6

_VECTOR, _MATRIX = (np.float64, SIZE), (np.float64, (SIZE, SIZE))
#: One window's search. A record, so that kernels pass it about at no cost.
FIT = np.dtype(
    [
        *((name, *_VECTOR) for name in ("lower", "upper", "step")),
        *((name, *_VECTOR) for name in ("trial", "trial_score", "theta", "score")),
        *((name, *_MATRIX) for name in ("trial_information", "information", "covariance")),
        *((name, np.float64) for name in ("loss", "damping", "deviance", "variance")),
        ("evaluations", np.int64),
        *((name, np.uint8, SIZE) for name in ("free", "moving")),
        # ``rescale`` says that nothing fixed has the data's unit, so the scale can be profiled out.
        *((name, np.bool_) for name in ("by_variance", "polar", "rescale", "converged")),
    ],
    align=True,
)

_MOST_EVALUATIONS = 80
_LONGEST_STEP = np.array([4.0, 1.0, 1.0, np.inf, 1.0, 1.0])
_LOG_RATES = np.log(RATES)
_LOG_2 = math.log(2)


@kernel
def mixture(theta: Array, by_variance: bool, weights: Array) -> float:
    """Fill in the derivatives of the terms' weights by the first four parameters.

    Those by LEVEL are the weights themselves, without the nugget. Returns the variance.
    """
    nu, inverse_square = theta[NU], math.exp(-2 * theta[LOG_RANGE])
    weights[:] = 0
    weights[NOISE, NUGGET] = 1
    for m in range(TAIL - 1, -1, -1):
        cut = inverse_square / RATES[m]
        if nu * cut > 60:
            break
        weight = math.exp(theta[LEVEL] - nu * (_LOG_RATES[m] + cut))
        weights[LEVEL, m] = weight
        weights[NU, m] = -weight * (_LOG_RATES[m] + cut)
        weights[LOG_RANGE, m] = weight * 2 * nu * cut
    beyond = 1 / math.expm1(nu * _LOG_2)  # The rest is a geometric series.
    for p in range(NOISE):
        weights[p, TAIL] = weights[p, TAIL - 1] * beyond
    weights[NU, TAIL] -= weights[LEVEL, TAIL] * _LOG_2 * (1 + beyond)
    variance = _total(weights, LEVEL)
    if not by_variance:
        return variance
    for p in range(NOISE - 1, -1, -1):
        share = _total(weights, p) / variance if p != LEVEL else 0.0
        for m in range(NUGGET):
            weights[p, m] -= share * weights[LEVEL, m]
            weights[p, m] *= math.exp(theta[LEVEL]) / variance
    return math.exp(theta[LEVEL])


@inline
def _total(weights: Array, row: int) -> float:
    total = 0.0
    for m in range(NUGGET):
        total += weights[row, m]
    return total


@kernel
def rescale(fit: Any, factor: float) -> None:
    """Multiply the trial's covariance by ``factor``, and carry its score and information along."""
    fit.trial[LEVEL] += math.log(factor)
    fit.trial[NOISE] *= factor
    fit.trial_score[NOISE] /= factor
    for p in range(SIZE):
        fit.trial_information[p, NOISE] /= factor
        fit.trial_information[NOISE, p] /= factor


@kernel
def begin(fit: Any) -> None:
    """Start a search from ``fit.theta``."""
    fit.loss, fit.damping, fit.evaluations, fit.converged = np.inf, 1e-5, 0, False
    for p in range(SIZE):
        fit.trial[p] = fit.theta[p]


@kernel
def advance(fit: Any, loss: float, tolerance: float) -> bool:
    """Take in the trial's negative log likelihood, and say whether there is another to try.

    The search ends with a step that promises to gain less than ``tolerance``.
    """
    fit.evaluations += 1
    if loss < fit.loss:
        # Where the model is wrong, the information can understate the curvature.
        promised = _promise(fit) if fit.evaluations > 1 else 0.0
        overshot = fit.loss - loss < promised / 4
        fit.damping = max(4 * fit.damping, 1e-2) if overshot else fit.damping / 5
        fit.loss = loss
        for p in range(SIZE):
            fit.theta[p], fit.score[p] = fit.trial[p], fit.trial_score[p]
            for q in range(SIZE):
                fit.information[p, q] = fit.trial_information[p, q]
    else:
        fit.damping = max(10 * fit.damping, 1e-2)
    _propose(fit)
    while _promise(fit) < 0 and fit.damping < 1e6:
        fit.damping = max(10 * fit.damping, 1e-2)
        _propose(fit)
    fit.converged = _promise(fit) < tolerance and fit.loss < np.inf
    for p in range(SIZE):
        fit.trial[p] = min(max(fit.theta[p] + fit.step[p], fit.lower[p]), fit.upper[p])
    if not fit.converged and fit.evaluations < _MOST_EVALUATIONS:
        return True
    for p in range(SIZE):
        fit.moving[p] = fit.free[p]
        if fit.converged:
            fit.theta[p] = fit.trial[p]
    _invert(fit, 1e-10)
    return False


@kernel
def _promise(fit: Any) -> float:
    """What the step gains if the log likelihood is quadratic."""
    gain = 0.0
    for p in range(SIZE):
        slope = fit.score[p]
        for q in range(SIZE):
            slope -= 0.5 * fit.information[p, q] * fit.step[q]
        gain += slope * fit.step[p]
    return gain


@kernel
def _propose(fit: Any) -> None:
    """The damped scoring step. A parameter that meets a limit stops there, and the rest adapt."""
    for p in range(SIZE):
        outward = fit.upper[p] - fit.theta[p] if fit.score[p] > 0 else fit.theta[p] - fit.lower[p]
        fit.moving[p] = fit.free[p] and outward > 0 and fit.information[p, p] > 0
        fit.step[p] = 0
    while True:
        _invert(fit, fit.damping)
        for p in range(SIZE):
            if fit.moving[p]:
                fit.step[p] = 0
        for p in range(SIZE):  # The trial's score has been taken in, so its place is spare.
            fit.trial_score[p] = fit.score[p]
            for q in range(SIZE):
                fit.trial_score[p] -= fit.information[p, q] * fit.step[q]
        first, share, stop = -1, 1.0, 0.0
        for p in range(SIZE):
            if fit.moving[p]:
                for q in range(SIZE):
                    fit.step[p] += fit.covariance[p, q] * fit.trial_score[q]
                limit = min(fit.upper[p] - fit.theta[p], _LONGEST_STEP[p])
                if fit.step[p] < 0:
                    limit = max(fit.lower[p] - fit.theta[p], -_LONGEST_STEP[p])
                if limit / fit.step[p] < share:
                    first, share, stop = p, limit / fit.step[p], limit
        if first < 0:
            return
        fit.moving[first], fit.step[first] = False, stop


@kernel
def _invert(fit: Any, damping: float) -> None:
    """Invert the information of the moving parameters into ``fit.covariance``; the rest is 0."""
    out = fit.covariance
    for p in range(SIZE):
        for q in range(SIZE):
            out[p, q] = fit.information[p, q] if fit.moving[p] and fit.moving[q] else 0.0
        out[p, p] *= 1 + damping
    for k in range(SIZE):
        if not fit.moving[k]:
            continue
        pivot = 1 / max(out[k, k], 1e-150)
        out[k, k] = 1
        for q in range(SIZE):
            out[k, q] *= pivot
        for p in range(SIZE):
            if p != k:
                factor, out[p, k] = out[p, k], 0.0
                for q in range(SIZE):
                    out[p, q] -= factor * out[k, q]
