"""The variogram of `localcov.methods.fill.octaves`, and its fit to mean squared increments."""

import math
from typing import Any

import numpy as np

from localcov.methods.fill.octaves import BANDS, ELLIPSES, FINEST, NUGGET, PARAMETERS, SLOPE
from localcov.numerics.arrays import Floats, Integers
from localcov.numerics.jit import inline, kernel
from localcov.numerics.linalg import padded, solve, system_in, workspace_for
from localcov.numerics.simd import WIDTH, at_most, load, store

#: Length of an unpacked model: the coefficients, and three entries of each band's matrix.
MODEL_SIZE = ELLIPSES + 3 * BANDS
#: A safeguard: the logarithm of an ellipse's axis ratio levels off at this.
_LARGEST_LOG_RATIO = 2.5


@kernel
def unpack(parameters: Floats, model: Floats) -> None:
    """Write the parameters to ``model``, in the form that `variogram` takes.

    That is the coefficients, and the yy, xy and xx entries of each band's A / ρ² at its longest ρ.
    """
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
def _quadruple(g: Any) -> Any:
    """From 1 - exp(-x) to 1 - exp(-4x), with no loss of digits."""
    g = g * (2.0 - g)
    return g * (2.0 - g)


@inline
def _band(model: Floats, band: int, yy: Any, xy: Any, xx: Any) -> Any:
    """Three octaves. A series and repeated squaring vectorise, which calls of exp do not."""
    at, short = ELLIPSES + 3 * band, 3 * band + 1
    x = model[at] * yy + model[at + 1] * xy + model[at + 2] * xx
    x = at_most(x * (1 / 64), 0.5)
    g = 1 / 120 - x * (1 / 720 - x * (1 / 5040))
    g = 1 / 2 - x * (1 / 6 - x * (1 / 24 - x * g))
    g = _quadruple(_quadruple(_quadruple(x * (1.0 - x * g))))
    finer = _quadruple(g)
    longer = model[short + 2] * g + model[short + 1] * finer
    return longer + model[short] * _quadruple(finer)


@kernel
def variogram(model: Floats, ys: Floats, xs: Floats, y: float, x: float, out: Floats) -> None:
    """γ between (y, x) and the first ``len(out)`` points (ys, xs), a multiple of 16."""
    for j in range(0, len(out) - WIDTH + 1, WIDTH):
        dy, dx = load(ys, (j,)) - y, load(xs, (j,)) - x
        yy, xy, xx = dy * dy, dy * dx, dx * dx
        apart = at_most((yy + xx) * 1e12, 1.0)
        gamma = model[NUGGET] * apart + model[SLOPE] * (yy + xx)
        gamma = gamma + _band(model, 0, yy, xy, xx) + _band(model, 1, yy, xy, xx)
        store(out, (j,), gamma + _band(model, 2, yy, xy, xx))


@kernel
def mean_squares(parameters: Floats, stencils: Integers, work: Floats, out: Floats) -> None:
    """The model's mean squared increments: 2γ(h) for first ones, 8γ(h) - 2γ(2h) for second ones.

    ``work`` has four rows of scratch.
    """
    count = len(stencils)
    ys, xs, gamma, model = work[0], work[1], work[2, : padded(2 * count)], work[3]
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
    """For each row of log mean squares, the likeliest parameters, by Gauss-Newton ``steps``.

    Beforehand the parameters are that row of ``starts``, plus each row of ``modes`` times a
    standard normal variable. ``weights`` are the precisions of ``logs``. The first mode is the
    overall level, about which nothing is known beforehand.
    """
    size, count = len(modes), len(stencils)
    found = np.zeros((len(logs), PARAMETERS))
    work = np.zeros((4, padded(max(2 * count, MODEL_SIZE))))
    jacobian, workspace = np.zeros((size + 1, count)), workspace_for(size)
    scores, step_sizes = np.zeros(size), np.zeros(size)
    moved, base = np.zeros(PARAMETERS), np.zeros(count)
    for place in range(len(logs)):
        parameters = found[place]
        for index in range(PARAMETERS):
            parameters[index] = starts[place, index]
        for mode in range(size):
            scores[mode] = 0.0
        for _ in range(steps):
            mean_squares(parameters, stencils, work, base)
            for k in range(count):
                jacobian[size, k] = logs[place, k] - math.log(base[k])
                jacobian[0, k] = 1.0
            for mode in range(1, size):
                for index in range(PARAMETERS):
                    moved[index] = parameters[index] + 1e-3 * modes[mode, index]
                mean_squares(moved, stencils, work, jacobian[mode])
                for k in range(count):
                    jacobian[mode, k] = (
                        2e3 * (jacobian[mode, k] - base[k]) / (jacobian[mode, k] + base[k])
                    )
            _solve_step(jacobian, weights[place], scores, workspace, step_sizes)
            # Only the level acts linearly. The rest of a long step is not to be trusted.
            longest = 0.0
            for index in range(PARAMETERS):
                moved[index] = 0.0
                for mode in range(1, size):
                    moved[index] += step_sizes[mode] * modes[mode, index]
                longest = max(longest, abs(moved[index]) / (2.0 if index < ELLIPSES else 0.8))
            settled, longest = longest < 0.05, max(longest, 1.0)
            for index in range(PARAMETERS):
                parameters[index] += moved[index] / longest + step_sizes[0] * modes[0, index]
            for mode in range(size):
                scores[mode] += step_sizes[mode] / (longest if mode else 1.0)
            if settled:
                break
    return found


@kernel
def _solve_step(
    jacobian: Floats, weights: Floats, scores: Floats, workspace: Floats, step_sizes: Floats
) -> None:
    """Write one Gauss-Newton step along each mode to ``step_sizes``.

    The last row of ``jacobian`` holds the residuals. ``scores`` are the steps so far, which the
    prior draws back to 0.
    """
    size = len(scores)
    system = system_in(workspace, size)
    for row in range(size):
        for column in range(row, size + 1):
            total = 0.0
            for k in range(len(weights)):
                total += weights[k] * jacobian[row, k] * jacobian[column, k]
            system[row, column] = total
        if row:
            system[row, row] += 1.0
            system[row, size] -= scores[row]
    solve(system, size, step_sizes)
