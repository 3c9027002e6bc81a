"""The parameters of a window's Matérn, Fisher scoring within bounds, and the scatter of the score.

A likelihood drives the search itself: it evaluates ``fit.trial``, leaves the score and the
information beside it, and calls `advance` until that says to stop.

On real ground a few scarps or roofs dominate a window, so it holds fewer independent terms than the
likelihood counts. As in a sandwich estimator, each pixel's share in the error of ν is summed in
tiles, and the squares of those sums estimate its variance without the Gaussian assumption.
"""

import math
from typing import Any

import numpy as np

from localcov.methods.spectral.mixture import NUGGET, RATES, TAIL
from localcov.numerics import Floats
from localcov.numerics.jit import kernel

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
        *((name, *_VECTOR) for name in ("lower", "upper", "step", "theta", "score")),
        *((name, *_MATRIX) for name in ("information", "curvature", "covariance")),
        ("trial", *_VECTOR),
        ("trial_score", *_VECTOR),
        ("trial_information", *_MATRIX),
        *((name, np.float64) for name in ("loss", "damping", "penalty", "deviance", "variance")),
        *((name, np.float64) for name in ("scatter", "unevenness")),  # See `set_scatter`.
        ("evaluations", np.int64),
        ("size", np.uint8),  # The parameters from this one on play no part.
        *((name, np.uint8, SIZE) for name in ("free", "moving")),
        # ``rescale`` says that nothing fixed has the data's unit, so the scale can be profiled out.
        *((name, np.bool_) for name in ("by_variance", "polar", "rescale", "converged")),
    ],
    align=True,
)

# Limits of the search.
_MOST_EVALUATIONS = 80
#: A step that gains less log likelihood than this is followed by a BFGS update.
_SMALL_GAIN = 1.0
_LONGEST_STEP = np.array([4.0, 1.0, 1.0, np.inf, 1.0, 1.0])
_LOG_RATES = np.log(RATES)
_LOG_2 = math.log(2)

#: Tiles along a side of the window. The constants of `nu_error` were chosen with this number.
TILES = 8
#: What is summed in a tile: the shares, the pixels, and the squares of the whitened values.
SHARE, COUNT, ENERGY = range(3)


@kernel
def mixture_weights(theta: Floats, by_variance: bool, weights: Floats) -> float:
    """Fill in the derivatives of the terms' weights by the first three parameters.

    Those by LEVEL are the weights themselves. The nugget is left out. Returns the variance.
    """
    nu, inverse_square = theta[NU], math.exp(-2 * theta[LOG_RANGE])
    variance = by_nu = by_range = weight = 0.0
    # Each term's cut is half the last one's, so its weight needs only a root of the last one's.
    growth, power = math.exp(-nu * _LOG_2), math.exp(theta[LEVEL] - nu * _LOG_RATES[0])
    decay = 0.0
    for m in range(TAIL):
        cut = inverse_square / RATES[m]
        if nu * cut < 60:
            decay = math.sqrt(decay) if decay else math.exp(-nu * cut)
        weights[LEVEL, m] = weight = power * decay
        weights[NU, m] = -weight * (_LOG_RATES[m] + cut)
        weights[LOG_RANGE, m] = weight * 2 * nu * cut
        power *= growth
    beyond = growth / (1 - growth)  # The rest is a geometric series.
    for p in range(NOISE):
        weights[p, TAIL] = weights[p, TAIL - 1] * beyond
    weights[NU, TAIL] -= weights[LEVEL, TAIL] * _LOG_2 * (1 + beyond)
    for m in range(NUGGET):
        variance += weights[LEVEL, m]
        by_nu += weights[NU, m]
        by_range += weights[LOG_RANGE, m]
    if not by_variance:
        return variance
    factor = math.exp(theta[LEVEL]) / variance
    for m in range(NUGGET):
        weights[NU, m] = factor * (weights[NU, m] - by_nu / variance * weights[LEVEL, m])
        weights[LOG_RANGE, m] -= by_range / variance * weights[LEVEL, m]
        weights[LOG_RANGE, m] *= factor
        weights[LEVEL, m] *= factor
    return factor * variance


@kernel
def rescale(fit: Any, factor: float) -> None:
    """Multiply the trial's covariance by ``factor``, and carry its score and information along."""
    fit.trial[LEVEL] += math.log(factor)
    fit.trial[NOISE] *= factor
    fit.trial_score[NOISE] /= factor
    for p in range(fit.size):
        fit.trial_information[p, NOISE] /= factor
        fit.trial_information[NOISE, p] /= factor


@kernel
def begin(fit: Any) -> None:
    """Start a search from ``fit.theta``."""
    fit.loss, fit.damping, fit.evaluations, fit.converged = np.inf, 1e-5, 0, False
    for p in range(fit.size):
        fit.trial[p] = fit.theta[p]


@kernel
def advance(fit: Any, loss: float, tolerance: float) -> bool:
    """Take in the trial's negative log likelihood, and say whether there is another to try.

    The search ends with a step whose predicted gain is under ``tolerance``. The likelihood
    is divided by (1 + ν)^``penalty``, against the bias from its skew towards high ν.
    """
    fit.evaluations += 1
    loss += fit.penalty * math.log(1 + fit.trial[NU])
    fit.trial_score[NU] -= fit.penalty / (1 + fit.trial[NU])
    if loss < fit.loss:
        _accept(fit, loss)
    else:
        fit.damping = max(10 * fit.damping, 1e-2)
    _propose(fit)
    while _predicted_gain(fit) < 0 and fit.damping < 1e6:
        fit.damping = max(10 * fit.damping, 1e-2)
        _propose(fit)
    fit.converged = _predicted_gain(fit) < tolerance and fit.loss < np.inf
    for p in range(fit.size):
        fit.trial[p] = min(max(fit.theta[p] + fit.step[p], fit.lower[p]), fit.upper[p])
    if not fit.converged and fit.evaluations < _MOST_EVALUATIONS:
        return True
    for p in range(fit.size):
        fit.moving[p] = fit.free[p]
        if fit.converged:
            fit.theta[p] = fit.trial[p]
    invert(fit, fit.information, 1e-10)
    return False


@kernel
def _accept(fit: Any, loss: float) -> None:
    """Move to the trial.

    Where the data are no Matérn, the information misjudges the curvature and scoring is slow. So
    after a step of small gain, one BFGS update puts in the curvature that was observed along it.
    """
    observed = expected = 0.0
    for p in range(fit.size):
        fit.step[p] = 0
        for q in range(fit.size):
            fit.step[p] += fit.trial_information[p, q] * (fit.trial[q] - fit.theta[q])
        fit.score[p] = (fit.score[p] - fit.trial_score[p]) * fit.free[p]
        observed += fit.score[p] * (fit.trial[p] - fit.theta[p])
        expected += fit.step[p] * (fit.trial[p] - fit.theta[p])
    update = fit.loss - loss < _SMALL_GAIN and 0 < expected / 20 < observed
    for p in range(fit.size):
        for q in range(fit.size):
            fit.curvature[p, q] = fit.information[p, q] = fit.trial_information[p, q]
            if update:
                fit.curvature[p, q] += fit.score[p] * fit.score[q] / observed
                fit.curvature[p, q] -= fit.step[p] * fit.step[q] / expected
    for p in range(fit.size):
        fit.theta[p], fit.score[p] = fit.trial[p], fit.trial_score[p]
    fit.loss, fit.damping = loss, fit.damping / 5


@kernel
def _predicted_gain(fit: Any) -> float:
    """What the step gains if the log likelihood is quadratic."""
    gain = 0.0
    for p in range(fit.size):
        slope = fit.score[p]
        for q in range(fit.size):
            slope -= 0.5 * fit.curvature[p, q] * fit.step[q]
        gain += slope * fit.step[p]
    return gain


@kernel
def _propose(fit: Any) -> None:
    """The damped scoring step. A parameter that meets a limit stops there, and the rest adapt."""
    for p in range(fit.size):
        outward = fit.upper[p] - fit.theta[p] if fit.score[p] > 0 else fit.theta[p] - fit.lower[p]
        fit.moving[p] = fit.free[p] and outward > 0 and fit.information[p, p] > 0
        fit.step[p] = 0
    while True:
        invert(fit, fit.curvature, fit.damping)
        for p in range(fit.size):  # The trial's score has been taken in, so its place is spare.
            fit.trial_score[p] = fit.score[p]
            for q in range(fit.size):
                if not fit.moving[q]:
                    fit.trial_score[p] -= fit.curvature[p, q] * fit.step[q]
        first, share, stop = np.int64(-1), 1.0, 0.0
        for p in range(fit.size):
            if fit.moving[p]:
                fit.step[p] = 0
                for q in range(fit.size):
                    fit.step[p] += fit.covariance[p, q] * fit.trial_score[q]
                limit = min(fit.upper[p] - fit.theta[p], _LONGEST_STEP[p])
                if fit.step[p] < 0:
                    limit = max(fit.lower[p] - fit.theta[p], -_LONGEST_STEP[p])
                if limit / fit.step[p] < share:
                    first, share, stop = np.int64(p), limit / fit.step[p], limit
        if first < 0:
            return
        fit.moving[first], fit.step[first] = False, stop


@kernel
def invert(fit: Any, matrix: Floats, damping: float) -> None:
    """Invert the moving parameters' part of ``matrix`` into ``fit.covariance``; the rest is 0."""
    out = fit.covariance
    for p in range(fit.size):
        for q in range(fit.size):
            out[p, q] = matrix[p, q] if fit.moving[p] and fit.moving[q] else 0.0
        out[p, p] *= 1 + damping
    for k in range(fit.size):
        if not fit.moving[k]:
            continue
        pivot = 1 / max(out[k, k], 1e-150)
        out[k, k] = 1
        for q in range(fit.size):
            out[k, q] *= pivot
        for p in range(fit.size):
            if p != k:
                factor, out[p, k] = out[p, k], 0.0
                for q in range(fit.size):
                    out[p, q] -= factor * out[k, q]


@kernel
def influence(fit: Any) -> Floats:
    """How far ν moves with the score of each parameter, scaled to a move of unit variance.

    Other parameters that are on a bound stay there.
    """
    influences, covariance = np.zeros(SIZE), fit.covariance.copy()
    for held in range(fit.size):
        if held == NU or not fit.free[held] or fit.lower[held] < fit.theta[held] < fit.upper[held]:
            continue
        for p in range(fit.size):
            influences[p] = covariance[held, p]
        for p in range(fit.size):
            for q in range(fit.size):
                covariance[p, q] -= influences[p] * influences[q] / influences[held]
    for p in range(fit.size):
        influences[p] = covariance[NU, p] / np.sqrt(covariance[NU, NU])
    return influences


@kernel
def set_scatter(fit: Any, tiles: Floats) -> None:
    """Set ``fit.scatter`` and ``fit.unevenness``, which are near 1 for a Gaussian field.

    The first is the variance of the sum of the shares. The second is what that would be if the
    tiles differed in their energy alone; it is less noisy, but misses long scarps.
    """
    share, count, energy = tiles[SHARE].sum(), tiles[COUNT].sum(), tiles[ENERGY].sum()
    scatter = uneven = even = 0.0
    for i in range(TILES):
        for j in range(TILES):
            tiles[SHARE, i, j] -= share * tiles[COUNT, i, j] / count
            beside = (i > 0) * tiles[SHARE, i - 1, j] + (j > 0) * tiles[SHARE, i, j - 1]
            scatter += tiles[SHARE, i, j] * (tiles[SHARE, i, j] + beside / 2)
            uneven += tiles[ENERGY, i, j] ** 2
            even += tiles[COUNT, i, j] * (tiles[COUNT, i, j] + 2)
    fit.scatter, fit.unevenness = scatter, uneven / even * (count / energy) ** 2
