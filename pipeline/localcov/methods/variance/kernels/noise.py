"""The mean and the correlation range of a series, by the likelihood of exponential correlation.

The residuals, over their local sd, have the correlation exp(-distance / θ). That is Markov: given
the one before, each has the variance 1 - ρ², where ρ is the correlation across their gap.

A series is an array with the rows named below. Its positions run from 0 to 1. `_LONG`, and the
margins by which a model must win in `fit_offset`, are empirical, and what each was chosen on is not
on record. docs/validation/variance.md scores them on Kim and Zhu's simulations and on variants of
those.
"""

import numpy as np

from localcov.numerics import Floats
from localcov.numerics.jit import inline, kernel
from localcov.numerics.linalg import solve, system_in, workspace_for

# GAP is the distance to the sample before, plus the offset that is the first sample's GAP (see
# `fit_offset`). WEIGHT is 1 over the local standard deviation.
POSITION, GAP, VALUE, RESIDUAL, WEIGHT = range(5)
#: A limit on time: the mean of a longer series is fitted to every k-th sample.
_MOST_SAMPLES = 1 << 13
#: The numbers of terms that are tried for the mean: a constant, a line, and cubic splines.
_SIZES = (1, 2, 4, 6, 9, 13, 19, 29, 45, 67)
# Gaps within 4% of each other share a class. The first sample has its own, as if after no other.
_PER_OCTAVE, _CLASSES, _ENDLESS = 16, 1024, 64.0
_LONG = 0.15  # The longest range that may explain a swing together with a nugget.
#: The nugget's shares of the variance that are tried.
_NUGGETS = (0.005, 0.015, 0.04, 0.1, 0.2, 0.35, 0.5, 0.65, 0.8)
_GOLDEN = (5**0.5 - 1) / 2


@inline
def decay(gap: float, theta: float) -> float:
    """One minus the correlation across a gap."""
    return -np.expm1(-gap / theta) if gap < 30 * theta else 1.0


@inline
def _basis(t: float, size: int) -> tuple[int, tuple[float, float, float, float]]:
    """The first basis function that is not zero at ``t``, and the values of four from there."""
    if size < 4:
        return 0, (1.0, (t - 0.5) * (size - 1), 0.0, 0.0)
    first = min(int(t * (size - 3)), size - 4)
    u = t * (size - 3) - first
    v = 1 - u
    return first, (v**3 / 6, 2 / 3 - u * u * (1 - u / 2), 2 / 3 - v * v * (1 - v / 2), u**3 / 6)


@inline
def mean_at(t: float, coefficients: Floats) -> float:
    """``coefficients`` ends with three spare zeros."""
    first, values = _basis(t, len(coefficients) - 3)
    total = 0.0
    for k in range(4):
        total += values[k] * coefficients[first + k]
    return total


@kernel
def step_sums(series: Floats) -> Floats:
    """All that the likelihood needs of the weighted residuals, in a row for each class of gap.

    A row has the number of steps and their mean gap, and the sums of step², of step times the
    value before it, and of that value squared.
    """
    table = np.zeros((_CLASSES, 5))
    gap, row, value = -1.0, 0, 0.0
    for i in range(series.shape[1]):
        new = series[GAP, i] if i else _ENDLESS
        if new != gap:
            gap = new
            row = min(int(_PER_OCTAVE * np.log2(_ENDLESS / min(gap, _ENDLESS))), _CLASSES - 1)
        step = series[RESIDUAL, i] * series[WEIGHT, i] - value
        terms = (1.0, gap, step * step, step * value, value * value)
        for k in range(5):
            table[row, k] += terms[k]
        value = series[RESIDUAL, i] * series[WEIGHT, i]
    used = 0
    for row in range(_CLASSES):
        if table[row, 0]:
            for k in range(5):
                table[used, k] = table[row, k]
            table[used, 1] /= table[used, 0]
            used += 1
    return table[:used]


@kernel
def deviance(sums: Floats, theta: float) -> float:
    """Minus twice the log likelihood of `step_sums`, with the scale set free."""
    n = squares = logs = 0.0
    for row in range(len(sums)):
        count, gap = sums[row, 0], sums[row, 1]
        decayed = decay(gap, theta) if row else 1.0
        innovation_variance = decayed * (2 - decayed)
        innovations = sums[row, 2] + decayed * (2 * sums[row, 3] + decayed * sums[row, 4])
        squares += innovations / innovation_variance
        n, logs = n + count, logs + count * np.log(innovation_variance)
    # The restricted likelihood would remove the range's bias, but it takes a changing mean for a
    # long range, and the variance came out no better.
    return n * np.log(max(squares, 0.0) / n + 1e-24) + logs


@kernel
def fit_range(sums: Floats) -> float:
    """The likeliest range, at most the series' length; 0 unless it beats 0 by Akaike's rule."""
    n = sums[:, 0].sum()
    low, high = np.log(0.01 / n), 0.0
    left, right = high - _GOLDEN * (high - low), low + _GOLDEN * (high - low)
    at_left, at_right = deviance(sums, np.exp(left)), deviance(sums, np.exp(right))
    while high - low > 0.002:
        if at_left < at_right - 1e-7 - 1e-13 * n:
            high, right, at_right = right, left, at_left
            left = high - _GOLDEN * (high - low)
            at_left = deviance(sums, np.exp(left))
        else:
            low, left, at_left = left, right, at_right
            right = low + _GOLDEN * (high - low)
            at_right = deviance(sums, np.exp(right))
    return np.exp(left) if at_left < deviance(sums, 0.0) - 2 else 0.0


@kernel
def _set_offset(series: Floats, offset: float) -> None:
    series[GAP, 0] = offset
    for i in range(1, series.shape[1]):
        series[GAP, i] = max(series[POSITION, i] - series[POSITION, i - 1], 1e-17) + offset


@kernel
def fit_offset(series: Floats, theta: float) -> None:
    """Lengthen every gap by the same amount, if the likelihood asks for it.

    That is a nugget: exp(-(gap + offset)/θ) stays below 1 however near two samples are. Without
    one, a little measurement noise at uneven positions would hide all correlation. A ``theta``
    of NaN is fitted with each offset.
    """
    n = min(series.shape[1], 2 * _MOST_SAMPLES)
    first = (series.shape[1] - n) // 2
    part = series[:5, first : first + n].copy()
    spacing = (part[POSITION, n - 1] - part[POSITION, 0]) / n
    best, lowest = 0.0, np.inf
    for step in range(10):
        offset = spacing * 3.0 ** (step - 6) if step else 0.0
        _set_offset(part, offset)
        sums = step_sums(part)
        score = deviance(sums, fit_range(sums) if np.isnan(theta) else theta) + 4 * (step > 0)
        if score < lowest:
            best, lowest = offset, score
        elif score > lowest + 6:
            break
    _set_offset(series, best)


@kernel
def _subtract_mean(series: Floats, coefficients: Floats) -> None:
    for i in range(series.shape[1]):
        series[RESIDUAL, i] = series[VALUE, i] - mean_at(series[POSITION, i], coefficients)


@kernel
def fit_mean(series: Floats, size: int, theta: float) -> Floats:
    """Generalised least squares with ``size`` basis functions. Sets the residuals."""
    system = system_in(workspace_for(size), size)
    row = np.zeros(size + 3)
    before, old, old_value = 0, (0.0, 0.0, 0.0, 0.0), 0.0
    for i in range(series.shape[1]):
        decayed = decay(series[GAP, i], theta) if i else 1.0
        lagged, weight = (1 - decayed) * series[WEIGHT, max(i - 1, 0)], series[WEIGHT, i]
        first, new = _basis(series[POSITION, i], size)
        for k in range(before, first + 4):
            row[k] = 0
        for k in range(4):
            row[before + k] -= lagged * old[k]
            row[first + k] += weight * new[k]
        target = weight * series[VALUE, i] - lagged * old_value
        precision = 1 / (decayed * (2 - decayed))
        for k in range(before, first + 4):
            system[k, size] += precision * row[k] * target
            for column in range(k, first + 4):
                system[k, column] += precision * row[k] * row[column]
        before, old, old_value = first, new, series[VALUE, i]
    for k in range(size):
        # A ridge settles basis functions that lie in a gap, so none is left out as redundant.
        system[k, k] = system[k, k] * (1 + 1e-13) + 1e-12
    coefficients = np.zeros(size + 3)
    solve(system, size, coefficients, 0.0)
    _subtract_mean(series, coefficients)
    return coefficients


@kernel
def noisy_deviance(series: Floats, theta: float, nugget: float) -> float:
    """`deviance` if the share ``nugget`` of the variance is independent, by Kalman's filter."""
    n = series.shape[1]
    state = squares = logs = 0.0
    state_variance, product, gap, rho = 1 - nugget, 1.0, -1.0, 0.0
    for i in range(n):
        if i and abs(series[POSITION, i] - series[POSITION, i - 1] - gap) > 1e-6 * gap:
            gap = series[POSITION, i] - series[POSITION, i - 1]
            rho = 1 - decay(gap, theta)
        state *= rho
        state_variance = rho * rho * state_variance + (1 - rho * rho) * (1 - nugget)
        innovation = series[RESIDUAL, i] * series[WEIGHT, i] - state
        variance = state_variance + nugget
        state += innovation * state_variance / variance
        state_variance = state_variance * nugget / variance
        squares, product = squares + innovation**2 / variance, product * variance
        if product < 1e-200:
            logs, product = logs + np.log(product), 1.0
    return n * np.log(squares / n + 1e-24) + logs + np.log(product)


@kernel
def _least_noisy_deviance(series: Floats) -> float:
    """Over a coarse grid of ranges and nuggets."""
    lowest, theta = np.inf, _LONG
    while theta * series.shape[1] > 1:
        last = np.inf
        for nugget in _NUGGETS:
            score = noisy_deviance(series, theta, nugget)
            if score > last:
                break
            last = score
        lowest, theta = min(lowest, last), theta / 2
    return lowest


@inline
def _penalty(terms: int, n: int) -> float:
    return terms * np.log(n) * n / max(n - terms - 1, 1)


@kernel
def choose_mean(series: Floats, smallest: int, largest: int, theta: float) -> Floats:
    """The mean with ``smallest`` to ``largest`` terms that Schwarz's criterion prefers.

    Each candidate has its own correlation range, unless ``theta`` is given (not NaN), so that
    correlated noise is not taken for a mean. Sets the residuals.
    """
    stride = (series.shape[1] - 1) // _MOST_SAMPLES + 1
    thinned = series[:5, ::stride].copy()
    n = thinned.shape[1]
    _set_offset(thinned, series[GAP, 0])
    best, lowest, correlated = np.zeros(4), np.inf, False
    has_nugget = series[GAP, 0] > 0
    for size in _SIZES:
        if size < smallest or size > max(min(largest, n // 4), smallest):
            continue
        fitted = theta
        if np.isnan(theta):
            fit_mean(thinned, size, 0.0)
            fitted = fit_range(step_sums(thinned))
            if has_nugget:  # A nugget on a long correlation is noise about a changing mean.
                fitted = min(fitted, _LONG)
        coefficients = fit_mean(thinned, size, fitted)
        terms = size + (fitted > 0) * (1 + has_nugget)
        score = deviance(step_sums(thinned), fitted) + _penalty(terms, n)
        if score < lowest:
            best, lowest, correlated = coefficients, score, fitted > 0
    # Under a nugget the fitted range is too short, and slow swings of the noise look like a mean.
    # Correlation that is left about that mean gives this away.
    if np.isnan(theta) and correlated:
        for size in range(smallest, min(3, len(best) - 3)):
            coefficients = fit_mean(thinned, size, 0.0)
            score = _least_noisy_deviance(thinned) + _penalty(size + 2, n)
            if score < lowest:
                best, lowest = coefficients, score
    _subtract_mean(series, best)
    return best
