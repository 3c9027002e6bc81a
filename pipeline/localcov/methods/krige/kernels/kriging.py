"""Ordinary kriging of one target from its neighbours, and its derivatives by the parameters.

A system lists the neighbours, nearest first, and then the target. It is solved in increments from
the nearest neighbour, which needs only the variogram and so stays exact at any range.
"""

import numpy as np

from localcov.methods.krige.kernels.drift import add_drift, drift_slopes, tilt_noise
from localcov.methods.krige.matern_table import (
    FIRST_POWER,
    LAST_POWER,
    LOG_NU_FIRST,
    LOG_NU_STEP,
    NU_COUNT,
    PIECE_BITS,
)
from localcov.numerics.arrays import Floats, Integers32
from localcov.numerics.jit import inline, kernel

# The shape of a variogram that is 1 at distance 1, before the nugget: the logarithms of nugget,
# range and smoothness, the stretch along north and along the diagonal, and the share of the nugget
# by which measurements at one place differ.
NUGGET, RANGE, NU, STRETCH, SHEAR, REPEAT = range(6)
SHAPE_COUNT = 6
SAME_PLACE = 1e-8  # A target this near a site shares all with it but the error of measurement.

_SMALLEST, _LARGEST = 2.0**FIRST_POWER, 2.0**LAST_POWER * (1 - 1e-9)
_SHIFT = 52 - PIECE_BITS
_FIRST_PIECE = (1023 + FIRST_POWER) << PIECE_BITS
#: A limit of precision: the least kriging variance, as a share of the variogram.
_JITTER = 1e-9


@inline
def table_row(log_nu: float) -> tuple[int, float]:
    """The row of the table before a smoothness, and the share of the next row."""
    position = (log_nu - LOG_NU_FIRST) / LOG_NU_STEP
    row = min(max(int(position), 0), NU_COUNT - 2)
    return row, position - row


@inline
def variogram(table: Floats, row: int, mix: float, square: float) -> tuple[float, float, float]:
    """The value at a squared distance, and its derivatives by that and by the log smoothness."""
    square = min(max(square, _SMALLEST), _LARGEST)
    bits = np.float64(square).view(np.int64)
    piece = np.uint64((bits >> _SHIFT) - _FIRST_PIECE)
    lower, upper = np.uint64(row), np.uint64(row + 1)
    t = (bits & ((1 << _SHIFT) - 1)) * 2.0**-_SHIFT
    per_width = np.int64((2046 + PIECE_BITS - (bits >> 52)) << 52).view(np.float64)
    a0, a1, a2 = table[lower, piece, 0], table[lower, piece, 1], table[lower, piece, 2]
    a3 = table[lower, piece, 3]
    d0, d1 = table[upper, piece, 0] - a0, table[upper, piece, 1] - a1
    d2, d3 = table[upper, piece, 2] - a2, table[upper, piece, 3] - a3
    step = d0 + t * (d1 + t * (d2 + t * d3))
    value = a0 + t * (a1 + t * (a2 + t * a3)) + mix * step
    slope = a1 + mix * d1 + t * (2 * (a2 + mix * d2) + 3 * t * (a3 + mix * d3))
    return value, slope * per_width, step / LOG_NU_STEP


@kernel
def _solve(
    gamma: Floats, values: Floats, size: int, work: Floats, error: Floats, dual: Floats
) -> tuple[float, float]:
    """Predict item ``size`` from those before it, given the lower triangle of the variogram.

    Fills ``error`` with the contrast that is the prediction's error, and ``dual`` with the
    inverse covariance times the values. Returns the prediction and its variance.
    """
    variance = dual[0] = 0.0
    for j in range(1, size + 1):
        variance = 2 * gamma[j, 0]
        rest = values[j] - values[0] if j < size else -values[0]
        for k in range(j):
            variance -= work[j, k] * work[j, k]
            rest -= work[j, k] * dual[k]
        # A neighbour that the others predict to within rounding adds nothing.
        pivot = 1 / np.sqrt(variance) if variance > _JITTER * gamma[j, 0] else 0.0
        work[j, j], dual[j] = pivot, rest * pivot if j < size else -rest
        for i in range(j + 1, size + 1, 2):  # Two rows at a time keep the processor busier.
            other = min(i + 1, size)
            first = gamma[i, 0] + gamma[j, 0] - gamma[i, j]
            second = gamma[other, 0] + gamma[j, 0] - gamma[other, j]
            for k in range(j):
                first -= work[i, k] * work[j, k]
                second -= work[other, k] * work[j, k]
            work[i, j], work[other, j] = first * pivot, second * pivot
    prediction = dual[size]
    for i in range(size):
        error[i] = -work[size, i]
    error[size], dual[size] = 1.0, 0.0
    error_sum, dual_sum = 1.0, 0.0
    for i in range(size - 1, 0, -1):
        error[i] *= work[i, i]
        dual[i] *= work[i, i]
        error_sum += error[i]
        dual_sum += dual[i]
        for k in range(i):
            error[k] -= work[i, k] * error[i]
            dual[k] -= work[i, k] * dual[i]
    error[0], dual[0] = -error_sum, -dual_sum
    return prediction, max(variance, _JITTER * gamma[size, 0])


@inline
def _fade(gamma: Floats, fade_noise: Floats, size: int) -> None:
    """Give each neighbour noise of its own: ``fade_noise`` times its variogram from the target."""
    for i in range(min(size, len(fade_noise))):
        half = fade_noise[i] * gamma[size, i] / 2
        for j in range(i):
            gamma[i, j] += half
        for j in range(i + 1, size + 1):
            gamma[j, i] += half


@kernel
def solve_systems(
    gamma: Floats, values: Floats, sizes: Integers32, fade_noise: Floats, out: Floats
) -> None:
    """For each variogram matrix, whose last used row is the target: prediction and variance."""
    width = gamma.shape[1]
    work, error, dual = np.zeros((width, width)), np.zeros(width), np.zeros(width)
    for t in range(len(gamma)):
        _fade(gamma[t], fade_noise[t], sizes[t])
        out[t, 0], out[t, 1] = _solve(gamma[t], values[t], sizes[t], work, error, dual)


@kernel
def krige_targets(
    table: Floats,
    sites: Floats,
    means: Floats,
    counts: Floats,
    known_noise: Floats,
    covariates: Floats,
    sds: Floats,
    targets: Floats,
    target_covariates: Floats,
    axes: Floats,
    target_counts: Floats,
    target_noise: Floats,
    neighbours: Integers32,
    fade_noise: Floats,
    shapes: Floats,
    out: Floats,
    weights: Floats,
    slopes: Floats,
) -> None:
    """Predict the mean of ``target_counts`` new measurements at each target, under its own shape.

    Rows of ``neighbours`` end in -1 for none. ``out`` gets the prediction and its variance. With no
    ``slopes``, ``weights`` gets those of the neighbours. Otherwise ``slopes`` gets the derivatives
    of both by each parameter of the shape, and ``fade_noise`` must have no columns.
    """
    width, ndim = neighbours.shape[1] + 1, sites.shape[1]
    gamma, work = np.zeros((width, width)), np.zeros((width, width))
    by_square, by_nu = np.zeros((width, width)), np.zeros((width, width))
    local, values, noise = np.zeros((3, width)), np.zeros(width), np.zeros(width)
    error, dual, inverse = np.zeros(width), np.zeros(width), np.zeros(width)
    drift, known = np.zeros((covariates.shape[1], width)), np.zeros(width)
    for t in range(len(targets)):
        nugget, share = np.exp(shapes[t, NUGGET]), shapes[t, REPEAT]
        a, b, per_range2 = shapes[t, STRETCH], shapes[t, SHEAR], np.exp(-2 * shapes[t, RANGE])
        c = np.sqrt(1 + a * a + b * b)
        row, mix = table_row(shapes[t, NU])
        unit, unit_slope, unit_by_nu = variogram(table, row, mix, per_range2)
        size = 0
        for site in neighbours[t]:
            if site >= 0:
                for axis in range(ndim):
                    total = 0.0
                    for k in range(ndim):
                        total += axes[t, axis, k] * (sites[site, k] - targets[t, k])
                    local[axis, size] = total
                values[size], inverse[size] = means[site], 1 / counts[site]
                known[size] = known_noise[site]
                for k in range(len(drift)):
                    drift[k, size] = covariates[site, k] - target_covariates[t, k]
                size += 1
        apart = local[0, 0] ** 2 + local[1, 0] ** 2 + local[2, 0] ** 2
        for k in range(len(drift)):
            drift[k, size] = 0.0
            apart += drift[k, 0] ** 2
        local[0, size] = local[1, size] = local[2, size] = 0.0
        inverse[size], known[size] = 1 / target_counts[t], target_noise[t]
        for i in range(size + 1):
            noise[i] = nugget * (1 - share + share * inverse[i])
        if len(drift):
            tilt_noise(noise, size, drift, sds, shapes[t])
        for i in range(size + 1):
            for j in range(i):
                x, y = local[0, i] - local[0, j], local[1, i] - local[1, j]
                z = local[2, i] - local[2, j]
                square = (c + a) * x * x + (c - a) * y * y + 2 * b * x * y + z * z
                value, slope, step = variogram(table, row, mix, square * per_range2)
                gamma[i, j] = value / unit + (noise[i] + noise[j] + known[i] + known[j]) / 2
                by_square[i, j], by_nu[i, j] = slope, step
        if apart < SAME_PLACE**2:
            gamma[size, 0] = nugget * share * (inverse[0] + inverse[size]) / 2
            gamma[size, 0] += (known[0] + known[size]) / 2
        if len(drift):
            add_drift(gamma, values, size, local, drift, sds, shapes[t], 1 + nugget)
        _fade(gamma, fade_noise[t], size)
        out[t, 0], out[t, 1] = _solve(gamma, values, size, work, error, dual)
        if len(slopes) == 0:
            for i in range(size):
                weights[t, i] = -error[i]
            continue
        for part in range(2):
            other = dual if part == 0 else error
            xx = yy = xy = zz = nu = own = repeat = given = 0.0
            for i in range(size + 1):
                own += error[i] * other[i] * noise[i]
                given += error[i] * other[i] * known[i]
                repeat += (
                    error[i]
                    * other[i]
                    * noise[i]
                    / (1 + share * (inverse[i] - 1))
                    * (inverse[i] - 1)
                )
                for j in range(i):
                    x, y = local[0, i] - local[0, j], local[1, i] - local[1, j]
                    z = local[2, i] - local[2, j]
                    pair = -(error[i] * other[j] + error[j] * other[i])
                    nu += pair * by_nu[i, j]
                    pair *= by_square[i, j]
                    xx += pair * x * x
                    yy += pair * y * y
                    xy += pair * x * y
                    zz += pair * z * z
            # The covariance of the two contrasts, without the nugget: the first two are unrelated.
            signal = part * out[t, 1] - own - given
            if len(drift):
                from_drift = drift_slopes(
                    error,
                    other,
                    part == 0,
                    noise,
                    size,
                    local,
                    drift,
                    sds,
                    shapes[t],
                    1 + nugget,
                    slopes[t, part],
                )
                signal -= from_drift
                own += from_drift * nugget / (1 + nugget)
            gain = per_range2 / unit
            square = (c + a) * xx + (c - a) * yy + 2 * b * xy + zz
            slopes[t, part, NUGGET], slopes[t, part, REPEAT] = own, repeat
            slopes[t, part, RANGE] = 2 * gain * (signal * unit_slope - square)
            slopes[t, part, NU] = (nu - signal * unit_by_nu) / unit
            slopes[t, part, STRETCH] = gain * (xx - yy + a / c * (xx + yy))
            slopes[t, part, SHEAR] = gain * (2 * xy + b / c * (xx + yy))
