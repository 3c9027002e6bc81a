"""Boundary-corrected Epanechnikov smoothing along a line, in time that ignores the bandwidth.

The kernel is a polynomial, so a window needs only running sums of powers of position. They are
taken about a nearby origin and started afresh every two bandwidths, which keeps them exact.
"""

from typing import Any

import numpy as np

from localcov.numerics.arrays import Floats
from localcov.numerics.jit import inline, kernel

#: For ``left_out``: leave no cell out. For a literal, numba would compile `smooth` once more.
NONE_OUT: Any = np.int64(-1)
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
    """The bandwidth that best predicts cells from others, for centres between 0 and 1.

    The ``memory`` cells on either side are correlated with it, so they are left out too. The
    score is the Gaussian likelihood of a variance, which the largest values cannot dominate as
    they do squared errors.
    """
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
        score = 0.0
        for b in range(count):
            g = mean if np.isnan(predicted[0, b]) else max(predicted[0, b], 1e-6 * mean)
            score += blocks[1, b] * (blocks[2, b] / g + np.log(g))
        if score < lowest - 1e-9 * weight:
            best, lowest = bandwidth, score
        bandwidth /= _RATIO
    return best
