"""The compiled loops of `krige`, and the table of the Matérn variogram that they look up.

A kriging system lists the neighbours, nearest first, and then the target. It is solved in
increments from the nearest neighbour, which needs only the variogram and so stays exact at any
range.
"""

from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import special

from localcov.numerics import Floats, Integers, Integers32
from localcov.numerics.jit import inline, kernel
from localcov.numerics.noise import white_noise

# The shape of a variogram that is 1 at distance 1, before the nugget: the logarithms of nugget,
# range and smoothness, the stretch along north and along the diagonal, and the share of the nugget
# by which measurements at one place differ.
NUGGET, RANGE, NU, STRETCH, SHEAR, REPEAT = range(6)
# A shape with covariates goes on with the logarithm of the distance over which coefficients change.
# For each covariate there follow its coefficient, the log variances of that from place to place and
# along the covariate, and the slope of the log nugget along the covariate. The variances are in a
# ``unit`` that is the variogram at distance 1, with its nugget.
DRIFT_RANGE, _FIRST, _EACH = 6, 7, 4
COEFFICIENTS, SPREADS, BENDS, TILTS = (slice(_FIRST + k, None, _EACH) for k in range(_EACH))

LOG_NU_FIRST, _LOG_NU_STEP, _NU_COUNT = -2.25, 0.125, 31  # Smoothness from 0.105 to 4.48.
LOG_NU_LAST = LOG_NU_FIRST + _LOG_NU_STEP * (_NU_COUNT - 1)
_FIRST_POWER, _LAST_POWER, _PIECE_BITS = -56, 12, 5
_SMALLEST, _LARGEST = 2.0**_FIRST_POWER, 2.0**_LAST_POWER * (1 - 1e-9)
_SHIFT = 52 - _PIECE_BITS
_FIRST_PIECE = (1023 + _FIRST_POWER) << _PIECE_BITS
_SAME_PLACE = 1e-8  # A target this near a site shares all with it but the error of measurement.
_JITTER = 1e-9  # A limit of precision: the least kriging variance, as a share of the variogram.


class Neighbours(NamedTuple):
    """One row of sites for each target, nearest first and ending in -1 for none."""

    sites: Integers32
    #: Extra noise for each site, as a multiple of its variogram from the target.
    fade_noise: Floats


@cache
def matern_table() -> Floats:
    """The variogram as cubic pieces in the squared distance: ``[smoothness, piece, power]``.

    Each doubling of the squared distance has `2**_PIECE_BITS` pieces, so a piece's index is the
    leading bits of a float. Between two rows the variogram is their mixture, which is valid.
    """
    within = 1 + np.arange(1 << _PIECE_BITS) / (1 << _PIECE_BITS)
    octaves = 2.0 ** np.arange(_FIRST_POWER, _LAST_POWER)
    squares = np.append(np.outer(octaves, within), 2**_LAST_POWER)
    nu = np.exp(LOG_NU_FIRST + _LOG_NU_STEP * np.arange(_NU_COUNT))[:, None]
    x = 2 * np.sqrt(nu * squares)
    factor = 2 ** (1 - nu) / special.gamma(nu)
    slope = 2 * nu * factor * x ** (nu - 1) * special.kv(nu - 1, x)
    first, last = slope[:, :-1] * np.diff(squares), slope[:, 1:] * np.diff(squares)
    value = 1 - factor * x**nu * special.kv(nu, x)
    # That has no digits left at short distances. There, sum up the slope, taken for a power law.
    growth = np.diff(np.log(np.maximum(slope, 1e-300) * squares))
    rises = (slope * squares)[:, :-1] * np.diff(np.log(squares)) * special.exprel(growth)
    summed = np.cumsum(np.hstack([slope[:, :1] * squares[0] / np.minimum(nu, 1), rises]), axis=1)
    value = np.where(value < 1e-7, summed, value)
    rise = np.diff(value)
    cubic = [value[:, :-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise]
    return np.ascontiguousarray(np.stack(cubic, axis=-1))


@inline
def table_row(log_nu: float) -> tuple[int, float]:
    """The row of the table before a smoothness, and the share of the next row."""
    position = (log_nu - LOG_NU_FIRST) / _LOG_NU_STEP
    row = min(max(int(position), 0), _NU_COUNT - 2)
    return row, position - row


@inline
def variogram(table: Floats, row: int, mix: float, square: float) -> tuple[float, float, float]:
    """The value at a squared distance, and its derivatives by that and by the log smoothness."""
    square = min(max(square, _SMALLEST), _LARGEST)
    bits = np.float64(square).view(np.int64)
    piece = np.uint64((bits >> _SHIFT) - _FIRST_PIECE)
    lower, upper = np.uint64(row), np.uint64(row + 1)
    t = (bits & ((1 << _SHIFT) - 1)) * 2.0**-_SHIFT
    per_width = np.int64((2046 + _PIECE_BITS - (bits >> 52)) << 52).view(np.float64)
    a0, a1, a2 = table[lower, piece, 0], table[lower, piece, 1], table[lower, piece, 2]
    a3 = table[lower, piece, 3]
    d0, d1 = table[upper, piece, 0] - a0, table[upper, piece, 1] - a1
    d2, d3 = table[upper, piece, 2] - a2, table[upper, piece, 3] - a3
    step = d0 + t * (d1 + t * (d2 + t * d3))
    value = a0 + t * (a1 + t * (a2 + t * a3)) + mix * step
    slope = a1 + mix * d1 + t * (2 * (a2 + mix * d2) + 3 * t * (a3 + mix * d3))
    return value, slope * per_width, step / _LOG_NU_STEP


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
def solve_systems(gamma: Floats, values: Floats, sizes: Integers32, fade_noise: Floats) -> Floats:
    """For each variogram matrix, whose last used row is the target: prediction and variance."""
    width, out = gamma.shape[1], np.empty((2, len(gamma)))
    work, error, dual = np.zeros((width, width)), np.zeros(width), np.zeros(width)
    for t in range(len(gamma)):
        _fade(gamma[t], fade_noise[t], sizes[t])
        out[0, t], out[1, t] = _solve(gamma[t], values[t], sizes[t], work, error, dual)
    return out


class _Drift(NamedTuple):
    """The covariates of one system, whose target is item ``size``.

    A coefficient is its fitted value plus a random part, which changes with the place and with the
    covariate's own value. The neighbours thus correct it as far as they can, and the prediction's
    variance holds what they cannot. Both parts have the correlation 1 / (1 + distance²).
    """

    size: int
    local: Floats
    #: A row for each covariate, less its value at the target.
    steps: Floats
    sds: Floats
    shape: Floats


@inline
def _correlation(local: Floats, i: int, j: int, per_range2: float) -> float:
    """Of a coefficient's random part, between places i and j."""
    x, y, z = local[0, i] - local[0, j], local[1, i] - local[1, j], local[2, i] - local[2, j]
    return 1 / (1 + (x * x + y * y + z * z) * per_range2)


@inline
def _bend_variogram(step: float, sd: float) -> float:
    """The variogram of a smooth function of a covariate, whose slope has the variance 1."""
    return step * step / (2 + (step / sd) ** 2)


@inline
def _bounded(step: float, sd: float) -> float:
    """A step in a covariate, in its sd, levelling off at 2."""
    return step / np.sqrt(sd * sd + step * step / 4)


@kernel
def _add_drift(gamma: Floats, values: Floats, drift: _Drift) -> None:
    """Take the fitted effects off the values, and add the random ones to the variogram."""
    size, local, steps, sds, shape = drift
    unit, per_range2 = 1 + np.exp(shape[NUGGET]), np.exp(-2 * shape[DRIFT_RANGE])
    for k in range(len(steps)):
        u, column = steps[k], _FIRST + _EACH * k
        spread, bend = unit * np.exp(shape[column + 1]), unit * np.exp(shape[column + 2])
        for i in range(size + 1):
            values[i] -= shape[column] * u[i]
            for j in range(i):
                shared = u[i] * u[j] * _correlation(local, i, j, per_range2)
                gamma[i, j] += spread * ((u[i] * u[i] + u[j] * u[j]) / 2 - shared)
                gamma[i, j] += bend * _bend_variogram(u[i] - u[j], sds[k])


@kernel
def _drift_slopes(
    error: Floats, other: Floats, of_mean: bool, noise: Floats, drift: _Drift, slopes: Floats
) -> float:
    """Fill in the covariates' ``slopes``. Returns the covariance that they give two contrasts."""
    size, local, steps, sds, shape = drift
    unit, per_range2 = 1 + np.exp(shape[NUGGET]), np.exp(-2 * shape[DRIFT_RANGE])
    total = slopes[DRIFT_RANGE] = 0.0
    for k in range(len(steps)):
        u, column = steps[k], _FIRST + _EACH * k
        spread, bend = unit * np.exp(shape[column + 1]), unit * np.exp(shape[column + 2])
        by_coefficient = by_spread = by_bend = by_tilt = by_range = 0.0
        for i in range(size + 1):
            by_coefficient += error[i] * u[i]
            by_spread += error[i] * other[i] * u[i] * u[i]
            by_tilt += error[i] * other[i] * noise[i] * _bounded(u[i], sds[k])
            for j in range(i):
                pair = error[i] * other[j] + error[j] * other[i]
                correlation = _correlation(local, i, j, per_range2)
                by_bend -= pair * _bend_variogram(u[i] - u[j], sds[k])
                by_spread += pair * u[i] * u[j] * correlation
                by_range += 2 * pair * u[i] * u[j] * correlation * (1 - correlation)
        slopes[column], slopes[column + 3] = by_coefficient if of_mean else 0.0, by_tilt
        slopes[column + 1], slopes[column + 2] = spread * by_spread, bend * by_bend
        slopes[DRIFT_RANGE] += spread * by_range
        total += spread * by_spread + bend * by_bend
    return total


@kernel
def krige_targets(
    table: Floats, sites: tuple, targets: tuple, near: Neighbours, shapes: Floats, derive: bool
) -> tuple[Floats, Floats, Floats]:
    """Predict the mean of ``target_counts`` new measurements at each target, under its own shape.

    Gives the prediction and its variance as two rows, and the neighbours' weights. With ``derive``
    there are no weights, but the slopes of both by each parameter; no neighbour may then fade.
    """
    points, covariates, counts, known_noise, means, sds = sites
    places, target_covariates, target_counts, target_noise, axes = targets
    count, width, ndim = len(places), near.sites.shape[1] + 1, points.shape[1]
    out, weights = np.empty((2, count)), np.zeros((0 if derive else count, width - 1))
    slopes = np.empty((count if derive else 0, 2, shapes.shape[1]))
    gamma, work = np.zeros((width, width)), np.zeros((width, width))
    by_square, by_nu = np.zeros((width, width)), np.zeros((width, width))
    local, values, noise = np.zeros((3, width)), np.zeros(width), np.zeros(width)
    error, dual, inverse = np.zeros(width), np.zeros(width), np.zeros(width)
    steps, known = np.zeros((covariates.shape[1], width)), np.zeros(width)
    for t in range(count):
        nugget, share = np.exp(shapes[t, NUGGET]), shapes[t, REPEAT]
        a, b, per_range2 = shapes[t, STRETCH], shapes[t, SHEAR], np.exp(-2 * shapes[t, RANGE])
        c = np.sqrt(1 + a * a + b * b)
        row, mix = table_row(shapes[t, NU])
        unit, unit_slope, unit_by_nu = variogram(table, row, mix, per_range2)
        size = 0
        for site in near.sites[t]:
            if site >= 0:
                for axis in range(ndim):
                    total = 0.0
                    for k in range(ndim):
                        total += axes[t, axis, k] * (points[site, k] - places[t, k])
                    local[axis, size] = total
                values[size], inverse[size] = means[site], 1 / counts[site]
                known[size] = known_noise[site]
                for k in range(len(steps)):
                    steps[k, size] = covariates[site, k] - target_covariates[t, k]
                size += 1
        apart = local[0, 0] ** 2 + local[1, 0] ** 2 + local[2, 0] ** 2
        for k in range(len(steps)):
            steps[k, size] = 0.0
            apart += steps[k, 0] ** 2
        local[0, size] = local[1, size] = local[2, size] = 0.0
        inverse[size], known[size] = 1 / target_counts[t], target_noise[t]
        for i in range(size + 1):
            noise[i] = nugget * (1 - share + share * inverse[i])
        for k in range(len(steps)):  # Each neighbour's nugget changes along the covariates.
            tilt = shapes[t, _FIRST + _EACH * k + 3]
            for i in range(size):
                noise[i] *= np.exp(tilt * _bounded(steps[k, i], sds[k]))
        for i in range(size + 1):
            for j in range(i):
                x, y = local[0, i] - local[0, j], local[1, i] - local[1, j]
                z = local[2, i] - local[2, j]
                square = (c + a) * x * x + (c - a) * y * y + 2 * b * x * y + z * z
                value, slope, step = variogram(table, row, mix, square * per_range2)
                gamma[i, j] = value / unit + (noise[i] + noise[j] + known[i] + known[j]) / 2
                by_square[i, j], by_nu[i, j] = slope, step
        if apart < _SAME_PLACE**2:
            gamma[size, 0] = nugget * share * (inverse[0] + inverse[size]) / 2
            gamma[size, 0] += (known[0] + known[size]) / 2
        drift = _Drift(size, local, steps, sds, shapes[t])
        if len(steps):
            _add_drift(gamma, values, drift)
        _fade(gamma, near.fade_noise[t], size)
        out[0, t], out[1, t] = _solve(gamma, values, size, work, error, dual)
        if not derive:
            for i in range(size):
                weights[t, i] = -error[i]
            continue
        for part in range(2):
            other = dual if part == 0 else error
            xx = yy = xy = zz = nu = own = repeat = given = 0.0
            for i in range(size + 1):
                from_noise, averaged = error[i] * other[i] * noise[i], inverse[i] - 1
                own += from_noise
                given += error[i] * other[i] * known[i]
                repeat += from_noise / (1 + share * averaged) * averaged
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
            signal = part * out[1, t] - own - given
            if len(steps):
                from_drift = _drift_slopes(error, other, part == 0, noise, drift, slopes[t, part])
                signal -= from_drift
                own += from_drift * nugget / (1 + nugget)
            gain = per_range2 / unit
            square = (c + a) * xx + (c - a) * yy + 2 * b * xy + zz
            slopes[t, part, NUGGET], slopes[t, part, REPEAT] = own, repeat
            slopes[t, part, RANGE] = 2 * gain * (signal * unit_slope - square)
            slopes[t, part, NU] = (nu - signal * unit_by_nu) / unit
            slopes[t, part, STRETCH] = gain * (xx - yy + a / c * (xx + yy))
            slopes[t, part, SHEAR] = gain * (2 * xy + b / c * (xx + yy))
    return out, weights, slopes


@kernel
def held_out_ratios(
    nearest: Integers, weights: Floats, size: int, terms: tuple[Floats, Floats], penalties: Floats
) -> tuple[Floats, Floats, Floats]:
    """Sum the data's scores, and their information, at the ``size`` anchors.

    Also gives, by penalty and datum, the blend of score / (information + penalty) without it.
    """
    (scores, information), (count, reach) = terms, nearest.shape
    total, total_information = np.zeros(size), np.zeros(size)
    for i in range(count):
        for k in range(reach):
            total[nearest[i, k]] += weights[i, k] * scores[i]
            total_information[nearest[i, k]] += weights[i, k] * information[i]
    above, below, out = np.empty(reach), np.empty(reach), np.empty((len(penalties), count))
    for i in range(count):
        for k in range(reach):
            above[k] = weights[i, k] * (total[nearest[i, k]] - weights[i, k] * scores[i])
            below[k] = total_information[nearest[i, k]] - weights[i, k] * information[i]
        for p in range(len(penalties)):
            ratio = 0.0
            for k in range(reach):
                ratio += above[k] / (below[k] + penalties[p])
            out[p, i] = ratio
    return total, total_information, out


@kernel
def waves_at(points: Floats, frequencies: Floats, out: Floats) -> None:
    """Fill ``out[point, 0 or 1, wave]`` with each wave's cosine less 1, and its sine.

    ``frequencies[axis, wave]`` are in cycles. Leaving out the 1 keeps the digits of long waves.
    """
    turns = np.empty(frequencies.shape[1])
    for i, point in enumerate(points):
        turns[:] = 0
        for axis, coordinate in enumerate(point):
            for k in range(len(turns)):
                turns[k] += coordinate * frequencies[axis, k]
        for k in range(len(turns)):  # A quarter of the angle is short enough for a series.
            t = np.pi / 2 * (turns[k] - np.rint(turns[k]))
            q = t * t
            sine = t * (1 - q / 6 * (1 - q / 20 * (1 - q / 42 * (1 - q / 72 * (1 - q / 110)))))
            cosine = 1 - q / 2 * (1 - q / 12 * (1 - q / 30 * (1 - q / 56 * (1 - q / 90))))
            sine, cosine = 2 * sine * cosine, 1 - 2 * sine * sine
            out[i, 0, k], out[i, 1, k] = -2 * sine * sine, 2 * sine * cosine


@kernel
def noise_at(keys: NDArray[np.uint64], places: Integers) -> Floats:
    """``[place, draw]``: white noise that depends on the key and two whole numbers alone."""
    out = np.empty((len(places), len(keys)))
    for i, (y, x) in enumerate(places):
        for draw, key in enumerate(keys):
            out[i, draw] = white_noise(key, y, x)
    return out


@kernel
def error_variances(
    table: Floats, log_nu: float, sites: Floats, targets: Floats, near: Integers32, weights: Floats
) -> Floats:
    """The variance of each target less its weighted neighbours, at a range and sill of 1."""
    row, mix = table_row(log_nu)
    local, out = np.zeros((near.shape[1], 3)), np.empty(len(targets))
    for t, target in enumerate(targets):
        total = 0.0
        for i, site in enumerate(near[t]):
            if site < 0:
                break
            for axis, coordinate in enumerate(target):
                local[i, axis] = sites[site, axis] - coordinate
            x, y, z = local[i, 0], local[i, 1], local[i, 2]
            own = variogram(table, row, mix, x * x + y * y + z * z)[0]
            for j in range(i):
                square = (x - local[j, 0]) ** 2 + (y - local[j, 1]) ** 2 + (z - local[j, 2]) ** 2
                own -= weights[t, j] * variogram(table, row, mix, square)[0]
            total += 2 * weights[t, i] * own
        out[t] = max(total, 0.0)
    return out
