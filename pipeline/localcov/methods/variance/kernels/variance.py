"""Kim and Zhu's variance function, for many series on the same positions.

Each pair of neighbours makes a cell, whose value (r₂ - r₁)² / (2 (1 - ρ)) estimates the variance
there. Here r is the residual from the mean, and ρ the correlation across the gap. `smooth` smooths
the cells, `noise` fits the mean and ρ, and the two steps alternate up to three times.

The thresholds in `_memory` and `_misfits` are empirical, and what each was chosen on is not on
record. docs/validation/variance.md scores them on Kim and Zhu's simulations and on variants of
those.
"""

import numpy as np

from localcov.methods.variance.kernels import noise
from localcov.methods.variance.kernels.noise import GAP, POSITION, RESIDUAL, VALUE, WEIGHT, decay
from localcov.numerics import Floats
from localcov.numerics.jit import inline, int64, kernel

LEAST_SAMPLES = 5
# Further rows of a series: a spare one, and, if there are ties, how many values share the position
# and their variance.
_COUNT, _SCATTER = 6, 7
#: A limit on time: `_memory` looks at this many steps in the middle of a longer series.
_MOST_SIGNS = 1 << 16
NONE_OUT = -1  # For ``left_out``: leave no cell out. Kernels cast it, to compile `smooth` once.
#: A limit on time: the cross-validation of a longer series runs on block means.
_MOST_BLOCKS = 1 << 16
#: The grid of bandwidths that are tried: the cells in the shortest, and the ratio between them.
_LEAST_CELLS = 5
_RATIO = 1.15
#: The nodes and weights of three-point Gauss-Legendre quadrature.
_GAUSS = ((-(0.6**0.5), 5 / 18), (0.0, 8 / 18), (0.6**0.5, 5 / 18))


@inline
def _add(sums: Floats, v: float, mass: float, y: float) -> None:
    """Entries 0 to 6 sum mass·vᵏ, and entries 7 to 10 sum mass·y·vᵏ."""
    for k in range(7):
        sums[k] += mass
        if k < 4:
            sums[7 + k] += mass * y
        mass *= v


@inline
def _widen(sums: Floats, half: float) -> None:
    """Spread each point of the sums evenly over a cell of half-width ``half``."""
    square = half * half
    sums[4] += square * (2 * sums[2] + square / 5 * sums[0])
    for first in (0, 7):
        sums[first + 3] += square * sums[first + 1]
        sums[first + 2] += square / 3 * sums[first]


@inline
def _fit(sums: Floats, at: float) -> tuple[float, float]:
    """The local-linear estimate at ``at``, and the sum of its squared weights."""
    k0, k1 = 1 - at * at, 2 * at
    a0 = k0 * sums[0] + k1 * sums[1] - sums[2]
    if a0 < 1.001:  # No more than one cell.
        return np.nan, np.nan
    a1 = k0 * sums[1] + k1 * sums[2] - sums[3]
    a2 = k0 * sums[2] + k1 * sums[3] - sums[4]
    a3 = k0 * sums[3] + k1 * sums[4] - sums[5]
    a4 = k0 * sums[4] + k1 * sums[5] - sums[6]
    middle = a1 / a0
    offset = at - middle
    # The line is extrapolated little further than the end of an even series needs.
    lever = offset / max(a2 / a0 - middle * middle, offset * offset / 4, 1e-9)
    level = max((k0 * sums[7] + k1 * sums[8] - sums[9]) / a0, 0.0)
    tilt = (k0 * sums[8] + k1 * sums[9] - sums[10]) / a0 - middle * level
    base = 1 - lever * middle
    squares = base * base * (k0 * a0 + k1 * a1 - a2)
    squares += lever * (2 * base * (k0 * a1 + k1 * a2 - a3) + lever * (k0 * a2 + k1 * a3 - a4))
    return min(max(level + lever * tilt, level / 2), 5 * level), squares / (a0 * a0)


@kernel
def smooth(
    cells: Floats, half: float, targets: Floats, bandwidth: float, left_out: int, out: Floats
) -> None:
    """Smooth ``cells`` (rows: centre, mass, value) at ``targets``. Both ascend.

    ``half`` is the half-width of a cell, for Gasser–Müller weights; 0 gives local-linear ones.
    With ``left_out`` >= 0 the targets are the cells, and each is predicted without itself and that
    many neighbours on either side. ``out`` gets the estimate, and the sum of squared weights.
    """
    centre, mass, y = cells[0], cells[1], cells[2]
    # The boundary-corrected Epanechnikov kernel is a polynomial, so a window needs only running
    # sums of powers of position, and the time ignores the bandwidth. They are taken about a nearby
    # origin and started afresh every two bandwidths, which keeps them exact.
    running, sums = np.zeros(11), np.zeros(11)
    origin, scale, inner = -np.inf, 1 / bandwidth, bandwidth - half
    low = high = varying = 0
    for i in range(len(targets)):
        t = targets[i]
        if t > origin + bandwidth:
            origin, high, varying = t + bandwidth, low, 0
            running[:] = 0
        while low < len(centre) and centre[low] < t - inner:
            if low < high:
                _add(running, (centre[low] - origin) * scale, -mass[low], y[low])
                varying -= y[low] > 0
            low += 1
        high = max(high, low)
        while high < len(centre) and centre[high] <= t + inner:
            _add(running, (centre[high] - origin) * scale, mass[high], y[high])
            varying += y[high] > 0
            high += 1
        for k in range(11):
            sums[k] = running[k] if varying or k < 7 else 0.0  # Zeros leave no rounding error.
        if left_out >= 0:
            for j in range(max(i - left_out, low), min(i + left_out + 1, high)):
                _add(sums, (centre[j] - origin) * scale, -mass[j], y[j])
        if half > 0:
            _widen(sums, half * scale)
            for j in (low - 1, high):  # The window's edges cut these two.
                if 0 <= j < len(centre):
                    start = max(centre[j] - half, t - bandwidth)
                    part = max(min(centre[j] + half, t + bandwidth) - start, 0.0) / 2
                    for node, weight in _GAUSS:
                        v = (start + part * (1 + node) - origin) * scale
                        _add(sums, v, mass[j] * weight * part / half, y[j])
        out[0, i], out[1, i] = _fit(sums, (t - origin) * scale)


@kernel
def choose_bandwidth(cells: Floats, memory: int) -> float:
    """The bandwidth that best predicts cells from others, for centres between 0 and 1."""
    # The `memory` cells on either side are correlated with a cell, so they are left out with it.
    size = max((cells.shape[1] - 1) // _MOST_BLOCKS + 1, (memory + 1) // 2)
    left_out = 0 if size >= 3 * memory else (memory - 1) // size + 1
    count = (cells.shape[1] - 1) // size + 1
    blocks = np.zeros((3, count))
    total = weight = 0.0
    for b in range(count):
        for j in range(b * size, min((b + 1) * size, cells.shape[1])):
            blocks[0, b] += cells[1, j] * cells[0, j]
            blocks[1, b] += cells[1, j]
            blocks[2, b] += cells[1, j] * cells[2, j]
        total, weight = total + blocks[2, b], weight + blocks[1, b]
        blocks[0, b] /= blocks[1, b]
        blocks[2, b] /= blocks[1, b]
    mean = total / weight + 1e-290

    predicted = np.empty((2, count))
    best, lowest, bandwidth = 0.5, np.inf, 0.5
    while bandwidth * count >= _LEAST_CELLS:
        smooth(blocks, 0.0, blocks[0], bandwidth, left_out, predicted)
        # The Gaussian likelihood of a variance. The largest values would dominate squared errors.
        score = 0.0
        for b in range(count):
            g = mean if np.isnan(predicted[0, b]) else max(predicted[0, b], 1e-6 * mean)
            score += blocks[1, b] * (blocks[2, b] / g + np.log(g))
        if score < lowest - 1e-9 * weight:
            best, lowest = bandwidth, score
        bandwidth /= _RATIO
    return best


@inline
def _merge_ties(positions: Floats, values: Floats, workspace: Floats) -> Floats:
    """The series of the positions that have a value, in ``workspace`` if it fits."""
    n, last, tied = 0, np.nan, False
    for i in range(len(values)):
        if np.isfinite(values[i]):
            tied |= positions[i] == last
            n, last = n + (positions[i] != last), positions[i]
    # Allocating fresh memory is the main cost of a long series.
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
    smooth(cells, 0.0, series[POSITION], width, int64(NONE_OUT), series[WEIGHT:])
    for i in range(series.shape[1]):
        ratio = 1.0 if np.isnan(series[WEIGHT, i]) else max(series[WEIGHT, i] / level, 1e-3)
        series[WEIGHT, i] = 1 / np.sqrt(ratio)


@kernel
def _memory(series: Floats) -> tuple[int, float]:
    """Over how many cells the steps are correlated, and the sum of the correlations' squares."""
    n = min(series.shape[1] - 1, _MOST_SIGNS)
    first = (series.shape[1] - 1 - n) // 2
    # Steps of noise that is smoother than the exponential model keep their direction for a while.
    # Only their signs are used, which a changing variance does not affect.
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
    """Whether the fitted mean or the average variance is far from that of the data."""
    # That happens where the spread goes with the level, as in storms: weighting by the local
    # variance then drags the mean towards the calm values.
    n = series.shape[1]
    total = squares = fourth = 0.0
    for i in range(n):
        total += series[RESIDUAL, i] / n
        squares += (series[RESIDUAL, i] ** 2 + _scatter(series, i)) / n
        fourth += series[WEIGHT, i] ** -4 / n
    fitted, error = cells[2].mean(), 3 * np.sqrt(2 * theta + 1 / n)
    return total**2 > error**2 * squares or abs(np.log(fitted / squares)) > error * np.sqrt(fourth)


@kernel
def variance_function(
    positions: Floats, values: Floats, bandwidth: float, theta: float, terms: tuple, out: Floats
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
    coefficients, memory, squared_correlations = np.zeros(4), int64(1), 0.0
    for turn in range(3):
        level = _fill_cells(series, fitted, cells)
        if turn < 2:
            memory, squared_correlations = _memory(series)
            if np.isnan(bandwidth):
                width = choose_bandwidth(cells, memory)
        _weigh(series, cells, width, level)
        if not even and theta != 0:
            if turn == 0:
                noise.fit_mean(series, terms[0], 0.0)
            noise.fit_offset(series, theta / length)
        if turn < 2:
            coefficients = noise.choose_mean(series, terms[0], terms[1], theta / length)
        if not known:
            fitted = noise.fit_range(noise.step_sums(series))
        if len(coefficients) == 4 and (even or fitted == 0):
            break  # Another turn would find the same cells, but for a common factor.
    _fill_cells(series, fitted, cells)
    if not known and _misfits(series, cells, fitted):
        series[WEIGHT, :] = 1
        coefficients = noise.choose_mean(series, terms[0], terms[1], np.nan)
        fitted = noise.fit_range(noise.step_sums(series))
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
    smooth(cells, 0.5 / (n - 1) if even else 0.0, targets, width, int64(NONE_OUT), out)
    of_level = 0.0 if known else (2 - decayed) / (decayed * n)
    at_ends = 4.5 / (n * min(width, 0.5))  # The sum of squared weights there.
    for i in range(len(positions)):
        # A gap is bridged as far as the estimate is no worse than at the ends.
        supported = np.isfinite(values[i]) or out[1, i] <= at_ends
        if supported and start <= positions[i] <= end and not np.isnan(out[0, i]):
            out[0, i] *= unit * unit
            out[1, i] = np.sqrt(dispersion * max(out[1, i], 0.0) + of_level)
            out[2, i] = centre + unit * noise.mean_at(targets[i], coefficients)
        else:
            out[0, i] = out[1, i] = out[2, i] = np.nan
    return width * length, fitted * length, offset * length, length
