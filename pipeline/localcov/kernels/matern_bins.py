"""The Whittle likelihood of a Matérn, from a window's power in bins of frequency."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.kernels.jit import kernel
from localcov.kernels.matern_search import LEVEL, NOISE, advance, begin, mixture, rescale
from localcov.kernels.simd_double import LANES, aligned, load, spread, store
from localcov.models.mixture import TERMS, Array

_TOLERANCE = 2e-4


@kernel
def binned_power(
    windows: Array, basis: Array, pooling: Array, bins: NDArray[np.int64], sums: Array
) -> None:
    """Add each window's squared coefficients in ``basis`` to its row of ``sums``, bin by bin.

    ``pooling`` has a 1 where a frequency (row) belongs to a group (column).
    """
    size, groups = pooling.shape
    basis_left, basis_right = _padded(basis, True), _padded(basis, False)
    pooling_left, pooling_right = _padded(pooling, True), _padded(pooling, False)
    half, squares, pooled = _padded(basis, False), _padded(basis, False), _padded(pooling, False)
    flat = squares.reshape(squares.size)
    for index in range(len(windows)):
        _multiply(windows[index], basis_right, half, size, size)
        _multiply(basis_left, half, squares, size, size)
        for i in range(len(flat)):
            flat[i] *= flat[i]
        _multiply(pooling_left, squares, half, groups, size)
        _multiply(half, pooling_right, pooled, groups, size)
        for down in range(groups):
            for across in range(groups):
                if bins[down, across] >= 0:
                    sums[index, bins[down, across]] += pooled[down, across]


@kernel
def _padded(matrix: Array, transposed: bool) -> Array:
    """A copy whose rows are filled up with zeros to a whole number of vectors."""
    rows, columns = matrix.shape[::-1] if transposed else matrix.shape
    vectors = (columns + LANES - 1) // LANES
    out = aligned(rows * vectors).reshape(rows, vectors * LANES)
    out[:] = 0
    for i in range(rows):
        for j in range(columns):
            out[i, j] = matrix[j, i] if transposed else matrix[i, j]
    return out


@kernel
def _multiply(left: Array, right: Array, out: Array, rows: int, depth: int) -> None:
    """``out[:rows] = left[:rows, :depth] @ right[:depth]``, at sizes where BLAS is slow."""
    for j in range(0, right.shape[1], LANES):
        for i in range(0, rows, 4):
            i = min(i, rows - 4)
            a = b = c = d = spread(0.0)
            for k in range(depth):
                row = load(right, (k, j))
                a += spread(left[i, k]) * row
                b += spread(left[i + 1, k]) * row
                c += spread(left[i + 2, k]) * row
                d += spread(left[i + 3, k]) * row
            store(out, (i, j), a)
            store(out, (i + 1, j), b)
            store(out, (i + 2, j), c)
            store(out, (i + 3, j), d)


@kernel
def fit_bins(sums: Array, counts: Array, table: Array, fits: NDArray[Any]) -> None:
    """Fit each row of ``sums`` from its ``theta``, and note the deviance against white noise.

    A bin sums ``counts`` squared coefficients, whose mean under each term is in ``table``.
    """
    weights, ratios = np.empty((NOISE + 1, TERMS)), np.empty(len(counts))
    table, slopes = _padded(table, False), _padded(table[: NOISE + 1], False)
    total, white_log = 0.0, 0.0
    for b in range(len(counts)):
        total += counts[b]
        white_log += counts[b] * math.log(table[-1, b])
    for index in range(len(fits)):
        fit, power = fits[index], sums[index]
        begin(fit)
        searching = True
        while searching:
            mixture(fit.trial, fit.by_variance, weights)
            _multiply(weights, table, slopes, NOISE + 1, TERMS)
            searching = advance(fit, _evaluate(fit, power, counts, slopes, ratios), _TOLERANCE)
        fit.variance = mixture(fit.theta, fit.by_variance, weights)
        white = 0.0
        for b in range(len(counts)):
            white += power[b] / table[-1, b]
        fit.deviance = white_log + total * (math.log(white / total) + 1) - 2 * fit.loss


@kernel
def _evaluate(fit: Any, sums: Array, counts: Array, slopes: Array, ratios: Array) -> float:
    """The loss, score and information at the trial, from the derivatives of the expected power."""
    noise, size = fit.trial[NOISE], len(counts)
    logs = 0.0
    for b in range(size):
        ratios[b] = slopes[LEVEL, b] + noise * slopes[NOISE, b]
        logs += counts[b] * math.log(ratios[b])
    total, misfit = 0.0, 0.0
    for b in range(size):
        ratios[b] = 1 / ratios[b]
        total += counts[b]
        misfit += sums[b] * ratios[b]
    factor = misfit / total if fit.rescale else 1.0
    for p in range(NOISE + 1):
        score = 0.0
        for b in range(size):
            slopes[p, b] *= ratios[b]
            score += slopes[p, b] * (sums[b] * ratios[b] / factor - counts[b])
        fit.trial_score[p] = score / 2
        for q in range(p + 1):
            information = 0.0
            for b in range(size):
                information += counts[b] * slopes[p, b] * slopes[q, b]
            fit.trial_information[p, q] = fit.trial_information[q, p] = information / 2
    rescale(fit, factor)
    return (logs + total * math.log(factor) + misfit / factor) / 2
