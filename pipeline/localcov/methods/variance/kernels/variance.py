"""Kim and Zhu's variance function, for many series on the same positions.

Each pair of neighbours makes a cell, whose value (r₂ - r₁)² / (2 (1 - ρ)) estimates the variance
there. Here r is the residual from the mean, and ρ the correlation across the gap. `smooth` smooths
the cells, `noise` fits the mean and ρ, and the two steps alternate up to three times.

The thresholds in `_memory` and `_misfits` are empirical, and what each was chosen on is not on
record. docs/validation/variance.md scores them on Kim and Zhu's simulations and on variants of
those.
"""

from typing import Any

import numpy as np

from localcov.methods.variance.kernels.noise import (
    GAP,
    POSITION,
    RESIDUAL,
    VALUE,
    WEIGHT,
    choose_mean,
    decay,
    fit_mean,
    fit_offset,
    fit_range,
    mean_at,
    step_sums,
    subtract_mean,
)
from localcov.methods.variance.kernels.smooth import NONE_OUT, choose_bandwidth, smooth
from localcov.numerics.arrays import Floats
from localcov.numerics.jit import inline, kernel

LEAST_SAMPLES = 5
# Further rows of a series: a spare one, and, if there are ties, how many values share the position
# and their variance.
_COUNT, _SCATTER = 6, 7
#: A limit on time: `_memory` looks at this many steps in the middle of a longer series.
_MOST_SIGNS = 1 << 16
_ONE: Any = np.int64(1)  # For a literal 1, numba would compile the callees once more.


@inline
def _merge_ties(positions: Floats, values: Floats, workspace: Floats) -> Floats:
    """The series of the positions that have a value, in ``workspace`` if it fits.

    Allocating fresh memory is the main cost of a long series.
    """
    n, last, tied = 0, np.nan, False
    for i in range(len(values)):
        if np.isfinite(values[i]):
            tied |= positions[i] == last
            n, last = n + (positions[i] != last), positions[i]
    series = np.empty((8, n)) if tied else workspace.reshape(-1)[: 6 * n].reshape(6, n)
    series[:] = 0
    n, last = -1, np.nan
    for i in range(len(values)):
        if np.isfinite(values[i]):
            if positions[i] != last:
                n, last = n + 1, positions[i]
                series[POSITION, n], series[VALUE, n] = last, values[i]
            if tied:
                count, change = series[_COUNT, n] + 1, values[i] - series[VALUE, n]
                series[_COUNT, n] = count
                series[VALUE, n] += change / count
                series[_SCATTER, n] = (series[_SCATTER, n] + change**2 / count) * (1 - 1 / count)
    return series


@inline
def _scatter(series: Floats, i: int) -> float:
    return series[_SCATTER, i] if len(series) > _SCATTER else 0.0


@inline
def _standardise(series: Floats) -> tuple[float, float, bool]:
    """Bring positions to [0, 1] and values to [-1, 1]. Gives centre, unit and evenness."""
    n, start = series.shape[1], series[POSITION, 0]
    length = series[POSITION, n - 1] - start
    low, high, scatter = np.inf, -np.inf, 0.0
    for i in range(n):
        low, high = min(low, series[VALUE, i]), max(high, series[VALUE, i])
        scatter = max(scatter, _scatter(series, i))
    centre, unit = (low + high) / 2, max((high - low) / 2, np.sqrt(scatter), 1e-150)
    even = True
    for i in range(n):
        series[POSITION, i] = (series[POSITION, i] - start) / length
        series[RESIDUAL, i] = series[VALUE, i] = (series[VALUE, i] - centre) / unit
        if scatter:
            series[_SCATTER, i] /= unit * unit
        if i:
            series[GAP, i] = max(series[POSITION, i] - series[POSITION, i - 1], 1e-17)
            even &= abs(series[GAP, i] * (n - 1) - 1) < 0.01
    if even:
        series[GAP, 1:] = 1 / (n - 1)
    return centre, unit, even


@inline
def _step(series: Floats, i: int) -> float:
    if series[VALUE, i + 1] == series[VALUE, i]:
        return 0.0  # A flat stretch stays flat, whatever the fitted mean does there.
    return series[RESIDUAL, i + 1] - series[RESIDUAL, i]


@kernel
def _fill_cells(series: Floats, theta: float, cells: Floats) -> float:
    """An unbiased estimate of the variance from each pair of neighbours. Gives their mean."""
    total, gap, decayed = 0.0, -1.0, 1.0
    for i in range(cells.shape[1]):
        if series[GAP, i + 1] != gap:
            gap = series[GAP, i + 1]
            decayed = decay(gap, theta)
        step = _step(series, i)
        cells[0, i] = (series[POSITION, i] + series[POSITION, i + 1]) / 2
        cells[1, i], cells[2, i] = 0.0, step * step / (2 * decayed)
        for j in (i, i + 1):
            # Rows that only repeat each other count once.
            cells[1, i] += (series[_COUNT, j] if _scatter(series, j) > 0 else 1.0) / 2
            cells[2, i] += _scatter(series, j) / 2
        total += cells[2, i]
    return total / cells.shape[1] + 1e-30


@kernel
def _weigh(series: Floats, cells: Floats, width: float, level: float) -> None:
    """Set the weights from the smoothed cells, whose mean is ``level``."""
    smooth(cells, 0.0, series[POSITION], width, NONE_OUT, series[WEIGHT:])
    for i in range(series.shape[1]):
        ratio = 1.0 if np.isnan(series[WEIGHT, i]) else max(series[WEIGHT, i] / level, 1e-3)
        series[WEIGHT, i] = 1 / np.sqrt(ratio)


@kernel
def _memory(series: Floats) -> tuple[int, float]:
    """Over how many cells the steps are correlated, and the sum of the correlations' squares.

    Steps of noise that is smoother than the exponential model keep their direction for a while.
    Only their signs are used, which a changing variance does not affect.
    """
    n = min(series.shape[1] - 1, _MOST_SIGNS)
    first = (series.shape[1] - 1 - n) // 2
    signs, mean, square = np.empty(n), 0.0, 0.0
    for i in range(n):
        signs[i] = np.sign(_step(series, first + i))
        mean, square = mean + signs[i] / n, square + signs[i] ** 2 / n
    memory, total, threshold = 1, 0.0, max(0.15, 5.5 / np.sqrt(n))
    for lag in range(1, min(n // 20, 1000) + 1):
        product = 0.0
        for i in range(n - lag):
            product += signs[i] * signs[i + lag]
        agreement = (product / (n - lag) - mean * mean) / max(square - mean * mean, 0.1)
        rho = np.sin(np.pi / 2 * agreement)
        if abs(rho) > threshold:
            memory, total = lag, total + rho * rho
        elif lag > 2 * memory + 1:
            break
    return memory, total


@inline
def _dispersion(series: Floats, cells: Floats, rho: float, squared_correlations: float) -> float:
    """The relative variance of a mean of cells, times their number; larger for heavy tails."""
    total = squares = products = previous = 0.0
    for i in range(cells.shape[1]):
        ratio = cells[2, i] * series[WEIGHT, i] * series[WEIGHT, i + 1]
        total, squares, products = total + ratio, squares + ratio**2, products + ratio * previous
        previous = ratio
    observed = (squares + 2 * products) * cells.shape[1] / (total * total + 1e-290) - 3
    return max(observed, 2 + (1 - rho) ** 2, 2 + 4 * squared_correlations)


@inline
def _misfits(series: Floats, cells: Floats, theta: float) -> bool:
    """Whether the fitted mean or the average variance is far from that of the data.

    That happens where the spread goes with the level, as in storms: weighting by the local
    variance then drags the mean towards the calm values.
    """
    n = series.shape[1]
    total = squares = fitted = fourth = 0.0
    for i in range(n):
        total += series[RESIDUAL, i] / n
        squares += (series[RESIDUAL, i] ** 2 + _scatter(series, i)) / n
        fourth += series[WEIGHT, i] ** -4 / n
    for i in range(n - 1):
        fitted += cells[2, i] / (n - 1)
    error = 3 * np.sqrt(2 * theta + 1 / n)
    return total**2 > error**2 * squares or abs(np.log(fitted / squares)) > error * np.sqrt(fourth)


@kernel
def variance_function(
    positions: Floats,
    values: Floats,
    bandwidth: float,
    theta: float,
    terms: tuple[int, int],
    out: Floats,
) -> tuple[float, float, float, float]:
    """Fill ``out`` with the variance, its relative standard error and the mean, at ``positions``.

    ``out`` has three more rows, to work in. Positions ascend. A ``bandwidth`` or ``theta`` of NaN
    is estimated, and the mean has from ``terms[0]`` to ``terms[1]`` terms. Gives the bandwidth,
    the range, the offset that stands for a nugget, and the length with data.
    """
    series = _merge_ties(positions, values, out)
    n = series.shape[1]
    if n < LEAST_SAMPLES:
        out[:] = np.nan
        return np.nan, np.nan, np.nan, np.nan
    start, end = series[POSITION, 0], series[POSITION, n - 1]
    length = end - start
    centre, unit, even = _standardise(series)
    known = not np.isnan(theta)
    width, fitted = min(bandwidth / length, 1e3), theta / length if known else 0.0

    cells = np.empty((3, n - 1))
    coefficients, memory, squared_correlations = np.zeros(4), _ONE, 0.0
    for turn in range(3):
        level = _fill_cells(series, fitted, cells)
        if turn < 2:
            memory, squared_correlations = _memory(series)
            if np.isnan(bandwidth):
                width = choose_bandwidth(cells, memory)
        _weigh(series, cells, width, level)
        if not even and theta != 0:
            if turn == 0:
                fit_mean(series, terms[0], 0.0)
            fit_offset(series, theta / length)
        if turn < 2:
            coefficients = choose_mean(series, terms[0], terms[1], theta / length)
            subtract_mean(series, coefficients)
        if not known:
            fitted = fit_range(step_sums(series))
        if len(coefficients) == 4 and (even or fitted == 0):
            break  # Another turn would find the same cells, but for a common factor.
    _fill_cells(series, fitted, cells)
    if not known and _misfits(series, cells, fitted):
        series[WEIGHT, :] = 1
        coefficients = choose_mean(series, terms[0], terms[1], np.nan)
        subtract_mean(series, coefficients)
        fitted = fit_range(step_sums(series))
        level = _fill_cells(series, fitted, cells)
        if np.isnan(bandwidth):  # The size of the steps now lasts as long as the level does.
            width = choose_bandwidth(cells, max(memory, int(n * min(fitted, 0.02))))
        _weigh(series, cells, width, level)

    offset = series[GAP, 0]
    decayed = decay(1 / (n - 1) + offset, fitted)
    # At the best bandwidth, the squared bias is a quarter of the variance.
    dispersion = 1.25 * _dispersion(series, cells, 1 - decayed, squared_correlations)

    targets = out[2]  # From here on the series is overwritten.
    for i in range(len(positions)):
        targets[i] = (positions[i] - start) / length
    smooth(cells, 0.5 / (n - 1) if even else 0.0, targets, width, NONE_OUT, out)
    of_level = 0.0 if known else (2 - decayed) / (decayed * n)
    at_ends = 4.5 / (n * min(width, 0.5))  # The sum of squared weights there.
    for i in range(len(positions)):
        # A gap is bridged as far as the estimate is no worse than at the ends.
        supported = np.isfinite(values[i]) or out[1, i] <= at_ends
        if supported and start <= positions[i] <= end and not np.isnan(out[0, i]):
            out[0, i] *= unit * unit
            out[1, i] = np.sqrt(dispersion * max(out[1, i], 0.0) + of_level)
            out[2, i] = centre + unit * mean_at(targets[i], coefficients)
        else:
            out[0, i] = out[1, i] = out[2, i] = np.nan
    return width * length, fitted * length, offset * length, length
