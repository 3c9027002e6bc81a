"""Filters that give a pixel's error of prediction from its neighbours, and their derivatives.

All patterns of missing neighbours share one covariance matrix, so a batch of them is factorised
side by side, one to a vector lane. A missing neighbour gets 0 as its inverse pivot, which takes
it out of every solve.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.methods.spectral.kernels.matern.search import (
    LEVEL,
    LOG_RANGE,
    NOISE,
    NU,
    SHEAR,
    SIZE,
    STRETCH,
)
from localcov.methods.spectral.mixture import RATES, TAIL, Array
from localcov.numerics.jit import helper, inline
from localcov.numerics.simd import WIDTH, aligned, load, spread_double, sqrt, store

Indices = NDArray[np.int64]

#: A nugget, relative to the variance, that keeps the smoothest models positive definite.
_JITTER = 1e-12


class Filters(NamedTuple):
    """The first two are by pattern, the others by batch, parameter, ... and lane.

    ``tap_slopes`` holds the derivatives of the taps with their sign reversed.
    """

    taps: Array
    variances: Array
    tap_slopes: Array
    variance_slopes: Array
    information: Array


@helper
def allocate(patterns: int, reach: int, parameters: int) -> Filters:
    """Room for the filters of ``patterns`` patterns of ``reach`` pixels."""
    batches = (patterns + WIDTH - 1) // WIDTH
    return Filters(
        np.empty((patterns, reach)),
        np.empty(patterns),
        aligned(batches * parameters * reach * WIDTH).reshape(batches, parameters, reach, WIDTH),
        np.empty((batches, parameters, WIDTH)),
        np.empty((batches, parameters, parameters, WIDTH)),
    )


@helper
def covariances(
    fit: Any, weights: Array, lag_index: Indices, lags: Array, shares: Array, free: Indices
) -> Array:
    """The stencil's covariance matrix at the trial, and its derivative by each of ``free``.

    A lag is the mean, weighted by ``shares``, over a run of the (east, north) columns of ``lags``:
    of more than one if pixels are areas. Lag 0 is that of a pixel with itself.
    """
    u, v = fit.trial[STRETCH], fit.trial[SHEAR]
    turn = math.cos(v), math.sin(v)
    if fit.polar:
        u, v = u * turn[0], u * turn[1]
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
            by_u, by_v = (
                by_u * turn[0] + by_v * turn[1],
                by_v * u - by_u * v,
            )
        store(points, (LEVEL, i), value)
        store(points, (NU, i), by_nu)
        store(points, (LOG_RANGE, i), by_range)
        store(points, (NOISE, i), spread_double(0.0))
        store(points, (STRETCH, i), slope * by_u)
        store(points, (SHEAR, i), slope * by_v)
    table = np.empty((SIZE, lags.shape[1] // len(shares)))
    for p in range(fit.size):
        for lag in range(table.shape[1]):
            total = 0.0
            for i in range(len(shares)):
                total += shares[i] * points[p, lag * len(shares) + i]
            table[p, lag] = total
    for p in range(NOISE):
        table[p, 0] = (table[p, 0] + (len(shares) == 1) * weights[p, TAIL]) * (1 + _JITTER)
    table[NOISE, 0] = 1
    reach = len(lag_index)
    matrices = np.empty((len(free) + 1, reach, reach))
    for p in range(len(free) + 1):
        row = free[p - 1] if p else LEVEL
        for i in range(reach):
            for j in range(reach):
                matrices[p, i, j] = table[row, lag_index[i, j]]
    for i in range(reach):
        matrices[0, i, i] += fit.trial[NOISE]
    return matrices


@inline
def _radial(square: Any, weights: Array) -> tuple[Any, Any, Any, Any]:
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


@helper
def error_filters(matrices: Array, masks: Indices, filters: Filters) -> None:
    """Fill ``filters`` for the patterns ``masks``, from the matrices of `covariances`."""
    all_taps, variances, tap_slopes, variance_slopes, information = filters
    batches, count, reach, _ = tap_slopes.shape
    last = reach - 1
    lower = aligned(reach * reach * WIDTH).reshape(reach, reach, WIDTH)
    taps = aligned(reach * WIDTH).reshape(1, reach, WIDTH)
    for batch in range(batches):
        first = batch * WIDTH
        for k in range(reach):
            for lane in range(WIDTH):
                lower[k, k, lane] = masks[min(first + lane, len(masks) - 1)] >> k & 1
        _factorise(matrices, lower)
        store(taps, (0, last), spread_double(1.0))
        for k in range(last):
            store(taps, (0, k), 0.0 - load(lower, (last, k)))
        _solve_transposed(lower, taps)
        for lane in range(min(WIDTH, len(masks) - first)):
            variances[first + lane] = 1 / lower[last, last, lane] ** 2
            for k in range(reach):
                all_taps[first + lane, k] = taps[0, k, lane]

        # With K the covariance and a the taps: dv = a'(dK)a, and da = -K⁻¹(dK)a over neighbours.
        slopes = tap_slopes[batch]
        for p in range(count):
            by_variance = spread_double(0.0)
            for i in range(0, reach, 2):
                below = min(i + 1, last)
                total = other = spread_double(0.0)
                for k in range(reach):
                    shared = load(taps, (0, k))
                    total += matrices[p + 1, i, k] * shared
                    other += matrices[p + 1, below, k] * shared
                store(slopes, (p, i), total)
                store(slopes, (p, below), other)
            for i in range(reach):
                by_variance += load(slopes, (p, i)) * load(taps, (0, i))
            store(variance_slopes, (batch, p), by_variance)
        _solve(lower, slopes)
        precision = load(lower, (last, last)) * load(lower, (last, last))
        for p in range(count):
            for q in range(p + 1):
                total = load(variance_slopes, (batch, p)) * load(variance_slopes, (batch, q))
                total *= precision * 0.5
                for k in range(last):
                    total += load(slopes, (p, k)) * load(slopes, (q, k))
                store(information, (batch, p, q), total * precision)
        _solve_transposed(lower, slopes)


@helper
def _factorise(matrices: Array, lower: Array) -> None:
    """Cholesky's factor in each lane. The diagonal comes as the mask, and leaves inverted."""
    reach = len(lower)
    for j in range(reach):
        total = spread_double(matrices[0, j, j])
        for k in range(j):
            total -= load(lower, (j, k)) * load(lower, (j, k))
        store(lower, (j, j), load(lower, (j, j)) * (1.0 / sqrt(total)))
        for i in range(j + 1, reach, 2):  # Two rows at once share the loads of row j.
            below = min(i + 1, reach - 1)
            total, other = spread_double(matrices[0, i, j]), spread_double(matrices[0, below, j])
            for k in range(j):
                shared = load(lower, (j, k))
                total -= load(lower, (i, k)) * shared
                other -= load(lower, (below, k)) * shared
            store(lower, (i, j), total * load(lower, (j, j)))
            store(lower, (below, j), other * load(lower, (j, j)))


@helper
def _solve(lower: Array, vectors: Array) -> None:
    """Solve in place with the neighbours' part of the factor, two vectors at a time."""
    for p in range(0, len(vectors), 2):
        q = min(p + 1, len(vectors) - 1)
        for i in range(len(lower) - 1):
            total, other = load(vectors, (p, i)), load(vectors, (q, i))
            for k in range(i):
                shared = load(lower, (i, k))
                total -= shared * load(vectors, (p, k))
                other -= shared * load(vectors, (q, k))
            store(vectors, (p, i), total * load(lower, (i, i)))
            store(vectors, (q, i), other * load(lower, (i, i)))


@helper
def _solve_transposed(lower: Array, vectors: Array) -> None:
    last = len(lower) - 1
    for p in range(0, len(vectors), 2):
        q = min(p + 1, len(vectors) - 1)
        for i in range(last - 1, -1, -1):
            total, other = load(vectors, (p, i)), load(vectors, (q, i))
            for k in range(last - 1, i, -1):
                shared = load(lower, (k, i))
                total -= shared * load(vectors, (p, k))
                other -= shared * load(vectors, (q, k))
            store(vectors, (p, i), total * load(lower, (i, i)))
            store(vectors, (q, i), other * load(lower, (i, i)))
