"""The covariance of a Matérn with an ellipse, and its derivatives, at a list of lags."""

import math
from typing import Any

import numpy as np

from localcov.methods.spectral.kernels.matern.search import (
    LEVEL,
    LOG_RANGE,
    NOISE,
    NU,
    SHEAR,
    SIZE,
    STRETCH,
)
from localcov.methods.spectral.mixture import RATES, TAIL
from localcov.numerics.arrays import Floats
from localcov.numerics.jit import inline, kernel
from localcov.numerics.simd import WIDTH, load, spread_double, store

#: A nugget, relative to the variance, that keeps the smoothest models positive definite.
_JITTER = 1e-12


@kernel
def at_lags(fit: Any, weights: Floats, lags: Floats, shares: Floats) -> Floats:
    """The derivative of the trial's covariance by each parameter (row) at each lag (column).

    Row LEVEL is thus the covariance without the nugget. A lag is the mean, weighted by ``shares``,
    over a run of the (east, north) columns of ``lags``: of more than one if pixels are areas.
    Lag 0 is that of a pixel with itself. A vector of zeros follows the last.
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
