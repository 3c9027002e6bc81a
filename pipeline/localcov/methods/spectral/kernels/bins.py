"""The Whittle likelihood of a Matérn, from a window's power in bins of frequency."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.methods.spectral.kernels import search
from localcov.methods.spectral.kernels.search import LEVEL, LOG_RANGE, NOISE, NU, TILES
from localcov.methods.spectral.mixture import NUGGET
from localcov.numerics import Array, Floats, Floats32
from localcov.numerics.jit import borrowed, inline, kernel
from localcov.numerics.simd import WIDTH, aligned, load, log_double, spread_double, sqrt, store

#: The search ends with a step whose predicted gain in log likelihood is under this.
_TOLERANCE = 2e-3
#: The rows of ``slopes`` after the derivatives of the log of a bin's expected power: the observed
#: power over that, its log, and its inverse.
_MISFIT, _LOG, _PRECISION = 4, 5, 6


class Table(NamedTuple):
    """What the models expect in each bin. The bins come in whole vectors."""

    #: The squared coefficients that a bin sums, and their mean under each term of the mixture.
    counts: Floats
    terms: Floats
    #: The sum over all coefficients of the log of that mean for the nugget.
    white_log: float
    #: A search begins at the row of ``starts`` whose row of ``precisions`` gives the least misfit.
    #: At a misfit of 1, that start has the right scale.
    starts: Floats
    precisions: Floats


class Basis(NamedTuple):
    """A separable basis, its inverse and each coefficient's bin, padded with 0 to whole vectors."""

    waves: Floats
    inverse: Floats32
    bins: NDArray[np.uint64]


@kernel
def fit_sums(sums: Floats, table: Table, fits: Array) -> None:
    """Fit each row of ``sums``, which holds a window's power by bin."""
    for index in range(len(fits)):
        _fit(fits[index], sums[index], table)


@kernel
def fit_windows(windows: Floats, basis: Basis, table: Table, fits: Array) -> None:
    """Fit each complete window to its squared coefficients, and set the scatter of its score."""
    basis, table = borrowed(basis), borrowed(table)
    size, width = windows.shape[1], len(basis.waves)
    coefficients, half = np.zeros((width, width)), np.empty((width, width))
    for index in range(len(fits)):
        for i in range(size):
            for j in range(size):
                coefficients[i, j] = windows[index, i, j]
        _transform(coefficients, basis.waves, half)
        coefficients[0, 0] = coefficients[0, 1] = coefficients[1, 0] = 0
        sums = np.zeros(len(table.counts))
        for i in range(size):
            for j in range(size):
                sums[basis.bins[i, j]] += coefficients[i, j] ** 2
        slopes = _fit(fits[index], sums, table)
        _scatter(fits[index], slopes, coefficients, basis, size)


@kernel
def _fit(fit: Any, sums: Floats, table: Table) -> Floats:
    """Search, and set the deviance against white noise. Returns what `_evaluate` last wrote."""
    table, size = borrowed(table), len(sums)
    weights, slopes = np.empty((NOISE, NUGGET)), aligned(7 * size).reshape(7, size)
    _choose_start(fit, sums, table.starts, table.precisions)
    search.begin(fit)
    searching = True
    while searching:
        search.mixture_weights(fit.trial, fit.by_variance, weights)
        loss = _evaluate(fit, sums, table.counts, weights, table.terms, slopes)
        searching = search.advance(fit, loss, _TOLERANCE)
    fit.variance = search.mixture_weights(fit.theta, fit.by_variance, weights)
    white, total = 0.0, table.counts.sum()
    for b in range(size):
        white += sums[b] / table.terms[NUGGET, b]
    fit.deviance = table.white_log + total * (math.log(white / total) + 1) - 2 * fit.loss
    return slopes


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
    """The loss at the trial, and its score and information. It fills in ``slopes``."""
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
        store(slopes, (_MISFIT, b), load(sums, (b,)) * precision)
        store(slopes, (_LOG, b), log_double(expected))
        store(slopes, (_PRECISION, b), precision)
    logs = total = misfit = 0.0
    for b in range(size):
        total += counts[b]
        misfit += slopes[_MISFIT, b]
        logs += counts[b] * slopes[_LOG, b]
    factor = misfit / total if fit.rescale else 1.0
    for p in range(NOISE + 1):
        score = a = c = d = e = 0.0
        for b in range(size):
            score += slopes[p, b] * (slopes[_MISFIT, b] / factor - counts[b])
            weighted = counts[b] * slopes[p, b] / 2
            a, c = a + weighted * slopes[0, b], c + weighted * slopes[1, b]
            d, e = d + weighted * slopes[2, b], e + weighted * slopes[3, b]
        fit.trial_score[p] = score / 2
        information = fit.trial_information
        information[p, 0], information[p, 1], information[p, 2], information[p, 3] = a, c, d, e
    for b in range(size):
        slopes[NOISE, b] /= factor
        slopes[_PRECISION, b] /= factor
    search.rescale(fit, factor)
    return (logs + total * math.log(factor) + misfit / factor) / 2


@kernel
def _scatter(fit: Any, slopes: Floats, coefficients: Floats, basis: Basis, size: int) -> None:
    """Sum each pixel's share in the error of ν in tiles.

    The score is a weighted sum of squared coefficients. So it is also the sum, over the pixels, of
    the whitened window times a filtered copy of it. The first row of ``gains`` whitens a bin's
    coefficients, and the product of both weights their squares by their `influence`.
    """
    influences, gains = search.influence(fit), np.empty((2, slopes.shape[1]))
    for b in range(0, slopes.shape[1], WIDTH):
        whitening, pull = sqrt(load(slopes, (_PRECISION, b))), spread_double(0.0)
        for p in range(NOISE + 1):
            pull += influences[p] * load(slopes, (p, b))
        store(gains, (0, b), whitening)
        store(gains, (1, b), whitening * pull * 0.5)
    width, room = len(coefficients), np.empty((3, *coefficients.shape), np.float32)
    white, filtered, half = room[0], room[1], room[2]
    for i in range(width):
        for j in range(width):
            white[i, j] = coefficients[i, j] * gains[0, basis.bins[i, j]]
            filtered[i, j] = coefficients[i, j] * gains[1, basis.bins[i, j]]
    _transform(white, basis.inverse, half)
    _transform(filtered, basis.inverse, half)
    tile_of = np.empty(size, np.uint64)
    rows, columns = np.zeros(TILES), np.zeros((2, TILES, width), np.float32)
    for i in range(size):
        tile_of[i] = row = np.uint64((2 * i + 1) * TILES // (2 * size))
        rows[row] += 1
        for j in range(0, width, WIDTH):
            value, other = load(white, (i, j)), load(filtered, (i, j))
            store(columns, (0, row, j), load(columns, (0, row, j)) + value * other)
            store(columns, (1, row, j), load(columns, (1, row, j)) + value * value)
    tiles = np.zeros((3, TILES, TILES))
    for i in range(TILES):
        for j in range(size):
            tiles[search.SHARE, i, tile_of[j]] += columns[0, i, j]
            tiles[search.ENERGY, i, tile_of[j]] += columns[1, i, j]
            tiles[search.COUNT, i, tile_of[j]] += rows[i]
    search.set_scatter(fit, tiles)


@inline
def _transform(values: Array, basis: Array, half: Array) -> None:
    """Transform both axes of ``values`` in place. ``half`` is room for the first step."""
    _transposed_product(values, basis, half)
    _transposed_product(half, basis, values)


@kernel
def _transposed_product(values: Array, basis: Array, out: Array) -> None:
    """The transpose of ``values``, times ``basis``."""
    for j in range(0, len(basis), WIDTH):
        for first in range(len(basis) // 4):
            i, row = 4 * first, load(basis, (0, j))
            a, b = values[0, i] * row, values[0, i + 1] * row
            c, d = values[0, i + 2] * row, values[0, i + 3] * row
            for k in range(1, len(basis)):
                row = load(basis, (k, j))
                a, b = a + values[k, i] * row, b + values[k, i + 1] * row
                c, d = c + values[k, i + 2] * row, d + values[k, i + 3] * row
            store(out, (i, j), a)
            store(out, (i + 1, j), b)
            store(out, (i + 2, j), c)
            store(out, (i + 3, j), d)
