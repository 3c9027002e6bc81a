"""Condition each pixel's series on its known dates, under one covariance between the dates.

With the prior covariance C and the precisions Λ of the observations (0 where one is missing), the
posterior covariance is S = (C⁻¹ + Λ)⁻¹ and the posterior mean is S Λ z. Neighbouring pixels have
nearly the same dates missing, so S is carried along a row, with a rank-one update for each change.
"""

import numpy as np

from localcov.numerics import Floats, Floats32
from localcov.numerics.jit import inline, kernel

#: To save time, one pixel stands for this many in the sum of the posterior covariances.
_STEP = 8


@inline
def _observe(posterior: Floats, date: int, precision: float, column: Floats) -> None:
    """Add ``precision``, which may be negative, to the observation of one date."""
    size = len(column)
    for i in range(size):
        column[i] = posterior[date, i]
    gain = precision / (1 + precision * column[date])
    for i in range(size):
        step = gain * column[i]
        for j in range(size):
            posterior[i, j] -= step * column[j]


@kernel
def condition(
    values: Floats32, shares: Floats32, prior: Floats, noise: Floats, left_out: bool, errors: Floats
) -> None:
    """Replace each value by its mean given those at its pixel, and its share by its variance.

    ``values`` have a mean of 0, and are by date, row and column. One that is known to the share w
    has the error variance ``noise[0] + noise[1] (1 - w) / w``. If ``left_out``, it is predicted
    without itself. Unless ``errors`` is empty, each pixel's posterior covariance is added to it.
    """
    size, rows, columns = values.shape
    posterior, line = np.empty((size, size)), np.empty((2, columns, size), np.float32)
    precisions, held, mean, column = np.empty(size), np.empty(size), np.empty(size), np.empty(size)
    for y in range(rows):
        for t in range(size):
            held[t] = precisions[t] = 0.0
            for g in range(size):
                posterior[t, g] = prior[t, g]
            for x in range(columns):
                line[0, x, t], line[1, x, t] = values[t, y, x], shares[t, y, x]
        for x in range(columns):
            for t in range(size):
                mean[t] = 0.0
                share = line[1, x, t]
                if share != held[t]:
                    precision = share / (noise[0, t] * share + noise[1, t] * (1 - share))
                    _observe(posterior, t, precision - precisions[t], column)
                    held[t], precisions[t] = share, precision
            for t in range(size):
                if held[t] > 0:
                    step = precisions[t] * line[0, x, t]
                    for g in range(size):
                        mean[g] += step * posterior[t, g]
            if x % _STEP == 0:
                for t in range(len(errors)):
                    for g in range(size):
                        errors[t, g] += min(_STEP, columns - x) * posterior[t, g]
            for t in range(size):
                own = precisions[t] * posterior[t, t] if left_out else 0.0
                line[0, x, t] = (mean[t] - own * line[0, x, t]) / (1 - own) if own else mean[t]
                line[1, x, t] = posterior[t, t] / (1 - own)
        for t in range(size):
            for x in range(columns):
                values[t, y, x], shares[t, y, x] = line[0, x, t], line[1, x, t]
