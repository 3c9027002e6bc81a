"""The restricted likelihood of a Matérn in a window with gaps, an ellipse or both.

This is Vecchia's approximation: the product of each valid pixel's density given its valid
neighbours among those that come before it. The prediction error is a filter, which depends only on
which neighbours are present, so it is worked out once for each such pattern.
"""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.methods.spectral.kernels.matern.filters import (
    Filters,
    allocate,
    covariances,
    error_filters,
)
from localcov.methods.spectral.kernels.matern.search import (
    NOISE,
    SIZE,
    advance,
    begin,
    mixture,
    rescale,
)
from localcov.methods.spectral.mixture import NUGGET, Array
from localcov.numerics.jit import helper, kernel
from localcov.numerics.simd import WIDTH

Indices = NDArray[np.int64]

# What is summed over the pixels of a pattern: their number, their squared errors, and what is
# left of their number once the plane has used some of them up.
_PIXELS, _SQUARES, _FREEDOM = range(3)


@kernel
def fit_conditionals(
    windows: Array,
    stencil: Indices,
    lag_index: Indices,
    lags: Array,
    shares: Array,
    tolerance: float,
    fits: NDArray[Any],
) -> None:
    """Fit each window, of unit variance, from its ``theta``; note the deviance against noise.

    ``stencil`` holds the (row, column) offsets of the neighbours, and last the pixel's own.
    ``lag_index`` gives the lag between each two of them; `covariances` tells of the next two.
    """
    weights, reach = np.empty((NOISE, NUGGET)), len(stencil)
    for index in range(len(fits)):
        fit = fits[index]
        values, places, pattern_of, masks = _neighbourhoods(windows[index], stencil)
        free = np.empty(SIZE, np.int64)
        count = np.int64(0)
        for p in range(SIZE):
            free[count] = p
            count += fit.free[p]
        filters = allocate(len(masks), reach, int(count))
        begin(fit)
        searching = True
        while searching:
            mixture(fit.trial, fit.by_variance, weights)
            matrices = covariances(fit, weights, lag_index, lags, shares, free[:count])
            error_filters(matrices, masks, filters)
            loss, factor, sums, moments = _errors(
                values, places, pattern_of, stencil, filters.taps, filters.variances, fit.rescale
            )
            _score(fit, free[:count], filters, sums, moments)
            rescale(fit, factor)
            searching = advance(fit, loss, tolerance)
        fit.variance = mixture(fit.theta, fit.by_variance, weights)
        plane = np.zeros((3, 3))
        for i in range(len(places)):
            for r in range(3):
                for s in range(3):
                    plane[r, s] += places[i, r] * places[i, s]
        freedom = len(places) - 3
        white = freedom * (math.log(len(places) / freedom) + 1) + _invert_plane(plane)
        fit.deviance = white - 2 * fit.loss


@helper
def _neighbourhoods(window: Array, stencil: Indices) -> tuple[Array, Array, Indices, Indices]:
    """Per valid pixel its stencil's values (0 if missing), its (1, row, column) and its pattern.

    Last come the patterns, as bit masks.
    """
    size, reach = len(window), len(stencil)
    values, places = np.empty((size * size, reach)), np.empty((size * size, 3))
    pattern_of, masks = np.empty(size * size, np.int64), np.empty(size * size, np.int64)
    slots = np.zeros(1 << 15, np.int16)  # A hash table of patterns, counted from 1.
    pixels, patterns = 0, 0
    for i in range(size):
        for j in range(size):
            if math.isnan(window[i, j]):
                continue
            mask = 0
            for k in range(reach):
                row, column = i + stencil[k, 0], j + stencil[k, 1]
                value = window[row, column] if row >= 0 and 0 <= column < size else np.nan
                values[pixels, k] = value if value == value else 0.0
                mask |= (value == value) << k
            slot = (mask * 2654435761 >> 17) % len(slots)
            while slots[slot] and masks[slots[slot] - 1] != mask:
                slot = (slot + 1) % len(slots)
            if not slots[slot]:
                masks[patterns] = mask
                patterns += 1
                slots[slot] = patterns
            pattern_of[pixels] = slots[slot] - 1
            places[pixels, 0], places[pixels, 1], places[pixels, 2] = 1, i - size / 2, j - size / 2
            pixels += 1
    return values[:pixels], places[:pixels], pattern_of[:pixels], masks[:patterns]


@helper
def _invert_plane(matrix: Array) -> float:
    """Invert a positive definite 3 x 3 matrix in place, and return its log determinant."""
    log_determinant = 0.0
    for k in range(3):
        log_determinant += math.log(matrix[k, k])
        pivot, matrix[k, k] = 1 / matrix[k, k], 1.0
        for q in range(3):
            matrix[k, q] *= pivot
        for p in range(3):
            if p != k:
                factor, matrix[p, k] = matrix[p, k], 0.0
                for q in range(3):
                    matrix[p, q] -= factor * matrix[k, q]
    return log_determinant


@helper
def _errors(
    values: Array,
    places: Array,
    pattern_of: Indices,
    stencil: Indices,
    taps: Array,
    variances: Array,
    profile: bool,
) -> tuple[float, float, Array, Array]:
    """The loss with the plane integrated out, the best scale, and what the score needs.

    That is, per pattern, three sums and the derivatives of the weighted squares by the taps.
    """
    pixels, (patterns, reach) = len(values), taps.shape
    responses = np.zeros((patterns, 3))
    for pattern in range(patterns):
        for k in range(reach):
            responses[pattern, 0] += taps[pattern, k]
            responses[pattern, 1] += taps[pattern, k] * stencil[k, 0]
            responses[pattern, 2] += taps[pattern, k] * stencil[k, 1]
    errors, planes = np.empty(pixels), np.empty((pixels, 3))
    normal, products, plane = np.zeros((3, 3)), np.zeros(3), np.zeros(3)
    for i in range(pixels):
        pattern, error = pattern_of[i], 0.0
        for k in range(reach):
            error += taps[pattern, k] * values[i, k]
        errors[i], precision = error, 1 / variances[pattern]
        for r in range(3):
            planes[i, r] = responses[pattern, 0] * places[i, r] + (r > 0) * responses[pattern, r]
        for r in range(3):
            products[r] += planes[i, r] * error * precision
            for s in range(3):
                normal[r, s] += planes[i, r] * planes[i, s] * precision
    logs, misfit = _invert_plane(normal), 0.0
    for r in range(3):
        for s in range(3):
            plane[r] += normal[r, s] * products[s]
    for i in range(pixels):
        errors[i] -= planes[i, 0] * plane[0] + planes[i, 1] * plane[1] + planes[i, 2] * plane[2]
        misfit += errors[i] ** 2 / variances[pattern_of[i]]
    factor = misfit / (pixels - 3) if profile else 1.0

    sums, moments = np.zeros((patterns, 3)), np.zeros((patterns, reach))
    responses[:] = 0
    for i in range(pixels):
        pattern, error, leverage = pattern_of[i], errors[i] / factor, 0.0
        for k in range(reach):
            moments[pattern, k] += error * values[i, k]
        for r in range(3):
            pull = 0.0
            for s in range(3):
                pull += normal[r, s] * planes[i, s]
            leverage += pull * planes[i, r]
            responses[pattern, 0] += (pull - error * plane[r]) * places[i, r]
            responses[pattern, r] += (r > 0) * (pull - error * plane[r])
        sums[pattern, _PIXELS] += 1
        sums[pattern, _SQUARES] += error * errors[i] + leverage
        sums[pattern, _FREEDOM] += (1 - leverage / variances[pattern]) ** 2
    for pattern in range(patterns):
        logs += sums[pattern, _PIXELS] * math.log(variances[pattern])
        whole, down, across = responses[pattern, 0], responses[pattern, 1], responses[pattern, 2]
        for k in range(reach):
            moments[pattern, k] += whole + down * stencil[k, 0] + across * stencil[k, 1]
    return (logs + (pixels - 3) * math.log(factor) + misfit / factor) / 2, factor, sums, moments


@helper
def _score(fit: Any, free: Indices, filters: Filters, sums: Array, moments: Array) -> None:
    """Add up the trial's score and information over the patterns."""
    _, variances, tap_slopes, variance_slopes, information = filters
    for p in range(len(free)):
        score = 0.0
        for pattern in range(len(sums)):
            batch, lane, precision = pattern // WIDTH, pattern % WIDTH, 1 / variances[pattern]
            excess = sums[pattern, _SQUARES] * precision - sums[pattern, _PIXELS]
            term = excess * variance_slopes[batch, p, lane] / 2
            for k in range(moments.shape[1] - 1):
                term += tap_slopes[batch, p, k, lane] * moments[pattern, k]
            score += term * precision
        fit.trial_score[free[p]] = score
        for q in range(p + 1):
            total = 0.0
            for pattern in range(len(sums)):
                total += (
                    sums[pattern, _FREEDOM] * information[pattern // WIDTH, p, q, pattern % WIDTH]
                )
            fit.trial_information[free[p], free[q]] = total
            fit.trial_information[free[q], free[p]] = total
