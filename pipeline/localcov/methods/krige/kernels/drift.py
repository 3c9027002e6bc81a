"""What covariates add to a kriging system, and its derivatives by the parameters.

A coefficient is its fitted value plus a random part, which changes with the place and with the
covariate's own value. The neighbours thus correct it as far as they can, and the prediction's
variance holds what they cannot. Both parts have the correlation 1 / (1 + distance²).

``drift`` has a row for each covariate, less its value at the target, which is item ``size``.
"""

import numpy as np

from localcov.numerics.arrays import Floats
from localcov.numerics.jit import inline, kernel

# A shape with covariates goes on with the logarithm of the distance over which coefficients change.
# For each covariate there follow its coefficient, the log variances of that from place to place and
# along the covariate, and the slope of the log nugget along the covariate. The variances are in a
# ``unit`` that is the variogram at distance 1, with its nugget.
DRIFT_RANGE, _FIRST, _EACH = 6, 7, 4
COEFFICIENTS, SPREADS, BENDS, TILTS = (slice(_FIRST + k, None, _EACH) for k in range(_EACH))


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
def tilt_noise(noise: Floats, size: int, drift: Floats, sds: Floats, shape: Floats) -> None:
    """Let each neighbour's nugget change along the covariates."""
    for k in range(len(drift)):
        for i in range(size):
            noise[i] *= np.exp(shape[_FIRST + _EACH * k + 3] * _bounded(drift[k, i], sds[k]))


@kernel
def add_drift(
    gamma: Floats,
    values: Floats,
    size: int,
    local: Floats,
    drift: Floats,
    sds: Floats,
    shape: Floats,
    unit: float,
) -> None:
    """Take the fitted effects off the values, and add the random ones to the variogram."""
    per_range2 = np.exp(-2 * shape[DRIFT_RANGE])
    for k in range(len(drift)):
        u, column = drift[k], _FIRST + _EACH * k
        spread, bend = unit * np.exp(shape[column + 1]), unit * np.exp(shape[column + 2])
        for i in range(size + 1):
            values[i] -= shape[column] * u[i]
            for j in range(i):
                shared = u[i] * u[j] * _correlation(local, i, j, per_range2)
                gamma[i, j] += spread * ((u[i] * u[i] + u[j] * u[j]) / 2 - shared)
                gamma[i, j] += bend * _bend_variogram(u[i] - u[j], sds[k])


@kernel
def drift_slopes(
    error: Floats,
    other: Floats,
    of_mean: bool,
    noise: Floats,
    size: int,
    local: Floats,
    drift: Floats,
    sds: Floats,
    shape: Floats,
    unit: float,
    slopes: Floats,
) -> float:
    """Fill in the covariates' ``slopes``. Returns the covariance that they give two contrasts."""
    per_range2 = np.exp(-2 * shape[DRIFT_RANGE])
    total = slopes[DRIFT_RANGE] = 0.0
    for k in range(len(drift)):
        u, column = drift[k], _FIRST + _EACH * k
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
