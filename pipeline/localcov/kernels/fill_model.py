"""The variogram of `localcov.models.octaves`, and its fit to mean squared increments."""

import math

import numpy as np
from numpy.typing import NDArray

from localcov.kernels.fill_solve import back_substitute, eliminate
from localcov.kernels.jit import inline, kernel
from localcov.models.octaves import BANDS, ELLIPSES, FINEST, NUGGET, PARAMETERS, SLOPE

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]

#: Length of an unpacked model: the coefficients, and three entries of each band's matrix.
MODEL_SIZE = ELLIPSES + 3 * BANDS
_LARGEST_LOG_RATIO = 2.5


@kernel
def unpack(parameters: Floats, model: Floats) -> None:
    """Coefficients, and the yy, xy and xx entries of each band's ``A / ρ²`` at its longest ρ."""
    for index in range(ELLIPSES):
        model[index] = math.exp(parameters[index])
    for band in range(BANDS):
        u, v = parameters[ELLIPSES + 2 * band], parameters[ELLIPSES + 2 * band + 1]
        length = math.sqrt(u * u + v * v) + 1e-12
        log_ratio = _LARGEST_LOG_RATIO * math.tanh(length / _LARGEST_LOG_RATIO)
        even, odd = math.cosh(log_ratio), math.sinh(log_ratio) / length
        range2 = (4 * FINEST * (1 << 3 * band)) ** 2
        at = ELLIPSES + 3 * band
        model[at] = (even + odd * u) / range2
        model[at + 1] = -2 * odd * v / range2
        model[at + 2] = (even - odd * u) / range2


@inline
def _quadruple(g: float) -> float:
    """From 1 - exp(-x) to 1 - exp(-4x), with no loss of digits."""
    g *= 2 - g
    return g * (2 - g)


@inline
def _band(x: float, short: float, middle: float, long: float) -> float:
    """Three octaves. A series and repeated squaring vectorise, which calls of exp do not."""
    x = (x if x < 32.0 else 32.0) / 64
    g = 1 / 24 - x * (1 / 120 - x * (1 / 720 - x * (1 / 5040)))
    g = x * (1 - x * (1 / 2 - x * (1 / 6 - x * g)))
    g = _quadruple(_quadruple(_quadruple(g)))
    finer = _quadruple(g)
    return long * g + middle * finer + short * _quadruple(finer)


@kernel
def variogram(model: Floats, ys: Floats, xs: Floats, y: float, x: float, out: Floats) -> None:
    """γ between the point (y, x) and each of the first ``len(out)`` points (ys, xs)."""
    nugget, slope = model[NUGGET], model[SLOPE]
    c1, c2, c3, c4, c5 = model[1], model[2], model[3], model[4], model[5]
    c6, c7, c8, c9 = model[6], model[7], model[8], model[9]
    yy1, xy1, xx1 = model[ELLIPSES], model[ELLIPSES + 1], model[ELLIPSES + 2]
    yy2, xy2, xx2 = model[ELLIPSES + 3], model[ELLIPSES + 4], model[ELLIPSES + 5]
    yy3, xy3, xx3 = model[ELLIPSES + 6], model[ELLIPSES + 7], model[ELLIPSES + 8]
    for index in range(len(out)):
        dy, dx = ys[index] - y, xs[index] - x
        yy, xy, xx = dy * dy, dy * dx, dx * dx
        out[index] = (
            (nugget if yy + xx > 0 else 0.0)
            + slope * (yy + xx)
            + _band(yy1 * yy + xy1 * xy + xx1 * xx, c1, c2, c3)
            + _band(yy2 * yy + xy2 * xy + xx2 * xx, c4, c5, c6)
            + _band(yy3 * yy + xy3 * xy + xx3 * xx, c7, c8, c9)
        )


@kernel
def mean_squares(parameters: Floats, stencils: Integers, work: Floats, out: Floats) -> None:
    """The model's mean squared increments. ``work`` has four rows of scratch."""
    count = len(stencils)
    ys, xs, gamma, model = work[0], work[1], work[2, : 2 * count], work[3]
    for k in range(count):
        ys[k], xs[k] = stencils[k, 1], stencils[k, 2]
        ys[count + k], xs[count + k] = 2 * ys[k], 2 * xs[k]
    unpack(parameters, model)
    slope, model[SLOPE] = model[SLOPE], 0.0  # Second increments would cancel it, and lose digits.
    variogram(model, ys, xs, 0.0, 0.0, gamma)
    for k in range(count):
        if stencils[k, 0] == 1:
            out[k] = 2 * (gamma[k] + slope * (ys[k] ** 2 + xs[k] ** 2))
        else:
            out[k] = max(8 * gamma[k] - 2 * gamma[count + k], 1e-14 * gamma[k])


@kernel
def fit(
    starts: Floats, modes: Floats, stencils: Integers, logs: Floats, weights: Floats, steps: int
) -> Floats:
    """For each row of log mean squares, the likeliest parameters, by Gauss-Newton steps.

    Beforehand the parameters are that row of ``starts``, plus each row of ``modes`` times a
    standard normal variable. ``weights`` are the precisions of ``logs``. The first mode is the
    overall level, about which nothing is known beforehand.
    """
    size, count = len(modes), len(stencils)
    found = np.zeros((len(logs), PARAMETERS))
    work = np.zeros((4, max(2 * count, MODEL_SIZE)))
    slopes, system = np.zeros((size + 1, count)), np.zeros((size + 4, (size + 16) // 16 * 16))
    amounts, move = np.zeros(size), np.zeros(size)
    moved, base = np.zeros(PARAMETERS), np.zeros(count)
    for place in range(len(logs)):
        parameters = found[place]
        for index in range(PARAMETERS):
            parameters[index] = starts[place, index]
        for mode in range(size):
            amounts[mode] = 0.0
        for _ in range(steps):
            mean_squares(parameters, stencils, work, base)
            for k in range(count):
                slopes[size, k] = logs[place, k] - math.log(base[k])
                slopes[0, k] = 1.0
            for mode in range(1, size):
                for index in range(PARAMETERS):
                    moved[index] = parameters[index] + 1e-3 * modes[mode, index]
                mean_squares(moved, stencils, work, slopes[mode])
                for k in range(count):
                    slopes[mode, k] = (
                        2e3 * (slopes[mode, k] - base[k]) / (slopes[mode, k] + base[k])
                    )
            _solve_step(slopes, weights[place], amounts, system, move)
            # Only the level acts linearly. The rest of a long step is not to be trusted.
            longest = 1.0
            for index in range(PARAMETERS):
                moved[index] = 0.0
                for mode in range(1, size):
                    moved[index] += move[mode] * modes[mode, index]
                longest = max(longest, abs(moved[index]) / (2.0 if index < ELLIPSES else 0.8))
            for index in range(PARAMETERS):
                parameters[index] += moved[index] / longest + move[0] * modes[0, index]
            for mode in range(size):
                amounts[mode] += move[mode] / (longest if mode else 1.0)
    return found


@kernel
def _solve_step(
    slopes: Floats, weights: Floats, amounts: Floats, system: Floats, move: Floats
) -> None:
    """Solve the normal equations. The last row of ``slopes`` holds the residuals."""
    size = len(amounts)
    for row in range(size):
        for column in range(system.shape[1]):
            system[row, column] = 0.0
        for column in range(row, size + 1):
            total = 0.0
            for k in range(len(weights)):
                total += weights[k] * slopes[row, k] * slopes[column, k]
            system[row, column] = total
        if row:
            system[row, row] += 1.0
            system[row, size] -= amounts[row]
    eliminate(system, size)
    for row in range(size):
        move[row] = system[row, size]
    back_substitute(system, size, move, move)
