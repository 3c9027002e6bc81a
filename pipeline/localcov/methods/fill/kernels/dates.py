"""Condition each pixel's series on its known dates, under one covariance between the dates.

With the prior covariance C and the precisions Λ of the observations (0 where one is missing), the
posterior covariance is S = (C⁻¹ + Λ)⁻¹ and the posterior mean is S Λ z. Neighbouring pixels have
nearly the same dates missing, so S is carried along a row, with a rank-one update for each change.
"""

import numpy as np

from localcov.numerics import Floats, Floats32
from localcov.numerics.jit import inline, kernel, uint64
from localcov.numerics.simd import WIDTH, aligned, load, padded, spread_double, store

#: To save time, one pixel stands for this many in the sum of the posterior covariances.
_STEP = 8
#: The rows of a pixel's state, each with a number for each date.
_SHARE, _PRECISION, _VARIANCE, _WEIGHTED, _MEAN, _COLUMN = range(6)


@inline
def _observe(posterior: Floats, size: int, date: int, precision: float, state: Floats) -> None:
    """Add ``precision``, which may be negative, to the observation of one date."""
    gain = precision / (1 + precision * posterior[date, date])
    for j in range(0, size, WIDTH):
        store(state, (_COLUMN, j), load(posterior, (date, j)))
    for j in range(0, size, WIDTH):
        column = load(state, (_COLUMN, j))
        step = column * gain
        store(state, (_VARIANCE, j), load(state, (_VARIANCE, j)) - column * step)
        for i in range(uint64(size)):
            store(posterior, (i, j), load(posterior, (i, j)) - state[_COLUMN, i] * step)


@inline
def _multiply(posterior: Floats, size: int, vector: Floats, out: Floats) -> None:
    """Four rows are taken at a time, so that their sums overlap in time."""
    for j in range(0, size, WIDTH):
        a = b = c = d = spread_double(0.0)
        for i in range(0, size, 4):
            a += vector[uint64(i)] * load(posterior, (i, j))
            b += vector[uint64(i + 1)] * load(posterior, (i + 1, j))
            c += vector[uint64(i + 2)] * load(posterior, (i + 2, j))
            d += vector[uint64(i + 3)] * load(posterior, (i + 3, j))
        store(out, (j,), a + b + (c + d))


@kernel
def condition(
    values: Floats32, shares: Floats32, prior: Floats, noise: Floats, left_out: bool, errors: Floats
) -> None:
    """Replace each value by its mean given those at its pixel, and its share by its variance.

    ``values`` are by date, row and column. They have a mean of 0, and are finite even if unknown.
    One that is known to the share w has the error variance ``noise[0] + noise[1] (1 - w) / w``. If
    ``left_out``, it is predicted without itself. Unless ``errors`` is empty, each pixel's posterior
    covariance is added to it.
    """
    (size, rows, columns), width = values.shape, padded(len(values))
    posterior, state = aligned(width**2).reshape(width, width), aligned(6 * width).reshape(6, width)
    line, weighted, mean = np.empty((2, columns, size), np.float32), state[_WEIGHTED], state[_MEAN]
    for y in range(rows):
        posterior[:], state[:] = 0.0, 0.0
        for t in range(size):
            state[_VARIANCE, t] = prior[t, t]
            for g in range(size):
                posterior[t, g] = prior[t, g]
            for x in range(columns):
                line[0, x, t], line[1, x, t] = values[t, y, x], shares[t, y, x]
        for x in range(uint64(columns)):
            for t in range(uint64(size)):
                share = line[1, x, t]
                if share != state[_SHARE, t]:
                    precision = share / (noise[0, t] * share + noise[1, t] * (1 - share))
                    _observe(posterior, size, t, precision - state[_PRECISION, t], state)
                    state[_SHARE, t], state[_PRECISION, t] = share, precision
            for t in range(uint64(size)):
                weighted[t] = state[_PRECISION, t] * line[0, x, t]
            _multiply(posterior, size, weighted, mean)
            if x % _STEP == 0:
                for t in range(len(errors)):
                    for g in range(size):
                        errors[t, g] += min(_STEP, columns - x) * posterior[t, g]
            for t in range(uint64(size)):
                own = state[_PRECISION, t] * state[_VARIANCE, t] * left_out
                line[0, x, t] = (mean[t] - own * line[0, x, t]) / (1 - own)
                line[1, x, t] = state[_VARIANCE, t] / (1 - own)
        for t in range(size):
            for x in range(columns):
                values[t, y, x], shares[t, y, x] = line[0, x, t], line[1, x, t]
