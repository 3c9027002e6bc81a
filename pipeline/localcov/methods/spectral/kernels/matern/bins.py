"""The Whittle likelihood of a Matérn, from a window's power in bins of frequency."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.methods.spectral.kernels.matern.scatter import influence
from localcov.methods.spectral.kernels.matern.search import (
    LEVEL,
    LOG_RANGE,
    NOISE,
    NU,
    advance,
    begin,
    mixture,
    rescale,
)
from localcov.methods.spectral.mixture import NUGGET
from localcov.numerics.arrays import Floats, Integers
from localcov.numerics.jit import inline, kernel
from localcov.numerics.simd import WIDTH, aligned, load, log_double, spread_double, sqrt, store

#: The search ends with a step whose predicted gain in log likelihood is under this.
_TOLERANCE = 2e-3


@kernel
def binned_power(
    windows: Floats, halves: Floats, groups: Integers, bins: Integers, sums: Floats
) -> None:
    """Add each window's squared coefficients in a separable basis to its row of ``sums``.

    A row of ``halves`` holds one of the first half of the pixels: the even waves, and then the odd
    ones, each in whole vectors. ``groups`` gives the group of each such wave, and ``bins`` the bin
    of a group down and a wave across. Both are -1 for what is left out.
    """
    size, width = windows.shape[1], halves.shape[1]
    odd = width // 2
    transposed = aligned(size * width).reshape(size, width)
    pooled = aligned(len(bins) * width).reshape(len(bins), width)
    for index in range(len(windows)):
        window = windows[index]
        for j in range(0, odd, WIDTH):
            for column in range(size):
                evens, odds = _transform(window, column, halves, j)
                store(transposed, (column, j), evens)
                store(transposed, (column, odd + j), odds)
        pooled[:] = 0
        for j in range(0, odd, WIDTH):
            for wave in range(width):
                group = groups[wave]
                if group >= 0:
                    evens, odds = _transform(transposed, wave, halves, j)
                    store(pooled, (group, j), load(pooled, (group, j)) + evens * evens)
                    store(pooled, (group, odd + j), load(pooled, (group, odd + j)) + odds * odds)
        for wave in range(width):
            for group in range(len(bins)):
                if bins[group, wave] >= 0:
                    sums[index, bins[group, wave]] += pooled[group, wave]


@inline
def _transform(values: Floats, column: int, halves: Floats, j: int) -> tuple[Any, Any]:
    """A column's products with a vector of even waves and one of odd waves, from wave ``j`` on."""
    evens = odds = spread_double(0.0)
    for k in range(len(halves)):
        first = values[k, np.uint64(column)]
        mirrored = values[np.uint64(len(values) - 1 - k), np.uint64(column)]
        evens += (spread_double(first) + spread_double(mirrored)) * load(halves, (k, j))
        odds += (spread_double(first) - spread_double(mirrored)) * load(
            halves, (k, halves.shape[1] // 2 + j)
        )
    return evens, odds


@kernel
def fit_bins(
    sums: Floats,
    counts: Floats,
    table: Floats,
    starts: Floats,
    precisions: Floats,
    gains: Floats,
    fits: NDArray[Any],
) -> None:
    """Fit each row of ``sums``, and set the deviance against white noise.

    A bin sums ``counts`` squared coefficients, whose mean under each term is in ``table``. Bins
    come in whole vectors. The search begins at the row of ``starts`` whose row of ``precisions``
    gives the least misfit; at a misfit of 1 that start has the right scale.

    Each window gets two rows of ``gains`` on the coefficients of its bins. The first whitens
    them, and the product of both weights their squares by their `influence`.
    """
    size = len(counts)
    weights, slopes = np.empty((NOISE, NUGGET)), aligned(7 * size).reshape(7, size)
    total, white_log = 0.0, 0.0
    for b in range(size):
        total += counts[b]
        white_log += counts[b] * math.log(table[NUGGET, b])
    for index in range(len(fits)):
        fit, power = fits[index], sums[index]
        _choose_start(fit, power, starts, precisions)
        begin(fit)
        searching = True
        while searching:
            mixture(fit.trial, fit.by_variance, weights)
            loss = _evaluate(fit, power, counts, weights, table, slopes)
            searching = advance(fit, loss, _TOLERANCE)
        fit.variance = mixture(fit.theta, fit.by_variance, weights)
        white = 0.0
        for b in range(size):
            white += power[b] / table[NUGGET, b]
        fit.deviance = white_log + total * (math.log(white / total) + 1) - 2 * fit.loss
        influences = influence(fit)
        for b in range(0, size, WIDTH):
            whitening, pull = sqrt(load(slopes, (6, b))), spread_double(0.0)
            for p in range(NOISE + 1):
                pull += influences[p] * load(slopes, (p, b))
            store(gains, (index, 0, b), whitening)
            store(gains, (index, 1, b), whitening * pull * 0.5)


@kernel
def _choose_start(fit: Any, power: Floats, starts: Floats, precisions: Floats) -> None:
    best, least = 0, np.inf
    for start in range(len(starts)):
        misfit = 0.0
        for b in range(len(power)):
            misfit += power[b] * precisions[start, b]
        if misfit < least:
            best, least = start, misfit
    for p in range(NOISE + 1):
        if fit.free[p]:
            fit.theta[p] = starts[best, p]
    fit.theta[LEVEL] += fit.free[LEVEL] * math.log(least)
    fit.theta[NOISE] *= least if fit.free[NOISE] else 1.0


@kernel
def _evaluate(
    fit: Any, sums: Floats, counts: Floats, weights: Floats, table: Floats, slopes: Floats
) -> float:
    """The loss at the trial, and its score and information. ``slopes`` is room for seven rows."""
    size, first = len(counts), 0
    while weights[LEVEL, first] == 0 and first < NUGGET:
        first += 1
    for b in range(0, size, WIDTH):
        signal = by_nu = by_range = spread_double(0.0)
        for m in range(first, NUGGET):
            term = load(table, (m, b))
            signal += weights[LEVEL, np.uint64(m)] * term
            by_nu += weights[NU, np.uint64(m)] * term
            by_range += weights[LOG_RANGE, np.uint64(m)] * term
        noise = load(table, (NUGGET, b))
        expected = signal + fit.trial[NOISE] * noise
        precision = 1.0 / expected
        store(slopes, (LEVEL, b), signal * precision)
        store(slopes, (NU, b), by_nu * precision)
        store(slopes, (LOG_RANGE, b), by_range * precision)
        store(slopes, (NOISE, b), noise * precision)
        store(slopes, (4, b), load(sums, (b,)) * precision)
        store(slopes, (5, b), log_double(expected))
        store(slopes, (6, b), precision)
    logs = total = misfit = 0.0
    for b in range(size):
        total += counts[b]
        misfit += slopes[4, b]
        logs += counts[b] * slopes[5, b]
    factor = misfit / total if fit.rescale else 1.0
    for p in range(NOISE + 1):
        score = a = c = d = e = 0.0
        for b in range(size):
            score += slopes[p, b] * (slopes[4, b] / factor - counts[b])
            weighted = counts[b] * slopes[p, b] / 2
            a, c = a + weighted * slopes[0, b], c + weighted * slopes[1, b]
            d, e = d + weighted * slopes[2, b], e + weighted * slopes[3, b]
        fit.trial_score[p] = score / 2
        information = fit.trial_information
        information[p, 0], information[p, 1], information[p, 2], information[p, 3] = a, c, d, e
    for b in range(size):
        slopes[NOISE, b] /= factor
        slopes[6, b] /= factor
    rescale(fit, factor)
    return (logs + total * math.log(factor) + misfit / factor) / 2
