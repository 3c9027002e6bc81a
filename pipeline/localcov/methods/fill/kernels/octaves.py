"""A generalized covariance whose exponent may change with the lag, and its fit to increments.

Real surfaces follow no single power law: terrain is smooth over a few pixels and rough over a few
dozen. The variogram used for filling is therefore a sum with one term per octave,

    γ(h) = nugget + Σ c_j (1 - exp(-h'A_j h / ρ_j²)) + slope · h'h,      ρ_j = ρ_0 2^j.

``c_j ∝ ρ_j^alpha`` is the power law. The last term is a random plane: as it grows, kriging passes
from drift order 0 to order 1. Any positive coefficients make a valid model. Each band of three
octaves has its own ellipse ``A``.

A parameter vector holds the logarithms of nugget, ``c_j`` and slope, and then a pair per band:
the logarithm of the ellipse's axis ratio, times cosine and sine of twice its angle. All is in
pixels, so that the ellipses take up the shape of the pixels too.

At lag h, the first increment is z(x + h) - z(x), and the second is z(x + h) - 2 z(x) + z(x - h).
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from localcov.numerics import Floats, Integers, simd
from localcov.numerics.jit import inline, kernel, uint64
from localcov.numerics.linalg import padded, solve, system_in, workspace_for
from localcov.numerics.simd import WIDTH, any_positive, at_most, load, spread_double, store

#: Increments are summed over square cells of this many pixels a side.
CELL = 4
#: The model's layout: BANDS ellipses of three octaves each, with ranges from FINEST to 192 pixels.
BANDS = 3
OCTAVES = 3 * BANDS
FINEST = 0.75
RANGES = FINEST * 2.0 ** np.arange(OCTAVES)
#: Positions in a parameter vector. The octaves lie between the first two.
NUGGET, SLOPE, ELLIPSES = 0, OCTAVES + 1, OCTAVES + 2
PARAMETERS = ELLIPSES + 2 * BANDS

_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))


@kernel
def cell_increments(values: Floats, stencils: Integers, rim: int, cells: Floats) -> None:
    """Fill the zeroed ``cells`` with the sums of squared increments, and then with their counts.

    Each increment counts where its middle is, and reaches at most ``rim`` from there. The cells
    leave out that rim, and cover whole vectors.
    """
    count, (rows, columns) = len(stencils), values.shape
    has_data = np.zeros((rows // WIDTH + 1, columns // WIDTH + 1), np.bool_)
    for y in range(rows):
        for x in range(0, columns, WIDTH):
            zeros = 0.0 * simd.load_first(values, (y, x), columns - x)
            has_data[y // WIDTH, x // WIDTH] |= simd.any_positive(zeros + 1.0)
    lines, span = np.zeros((2 * count, WIDTH)), (2 * rim - 1) // WIDTH + 2
    for row in range(cells.shape[0]):
        for x in range(cells.shape[1] * CELL // WIDTH):
            y = row * CELL // WIDTH
            if not has_data[y : y + span, x : x + span].any():
                continue
            _sum_squares(values, stencils, rim + row * CELL, rim + x * WIDTH, lines)
            for column in range(WIDTH // CELL):
                for k in range(uint64(2 * count)):
                    total = 0.0
                    for at in range(CELL):
                        total += lines[k, column * CELL + at]
                    cells[row, x * WIDTH // CELL + column, k] = total


@inline
def _sum_squares(values: Floats, stencils: Integers, top: int, left: int, out: Floats) -> None:
    """Sums and counts down a cell's height, for one vector of columns."""
    for k in range(len(stencils)):
        order, dy, dx = stencils[k, 0], stencils[k, 1], stencils[k, 2]
        up, back = (dy, dx) if order == 2 else (dy >> 1, dx >> 1)
        total = number = simd.spread_double(0.0)
        for y in range(top - up, top - up + CELL):
            middle = simd.load(values, (y + dy, left - back + dx))
            step = simd.load(values, (y, left - back)) - middle
            if order == 2:
                step += simd.load(values, (y + 2 * dy, left - back + 2 * dx)) - middle
            square = step * step
            total = simd.if_less(-1.0, square, total + square, total)
            number = simd.if_less(-1.0, square, number + 1.0, number)
        simd.store(out, (k,), total)
        simd.store(out, (len(stencils) + k,), number)


@kernel
def coarser(cells: Floats, sums: Floats) -> Floats:
    """Add 2 × 2 cells to each of ``sums``.

    Returns each cell's mean count of the first four stencils, above 0 if it has any increment.
    """
    rows, columns, size = cells.shape
    counts = np.zeros((rows, columns))
    for row, column in np.ndindex(rows, columns):
        every = 0.0
        for k in range(uint64(size // 2), uint64(size)):
            every += cells[row, column, k]
        for k in range(4):
            counts[row, column] += cells[row, column, size // 2 + k] / 4 + 1e-30 * every
        if every:
            for k in range(uint64(size)):
                sums[row >> 1, column >> 1, k] += cells[row, column, k]
    return counts


class Window(NamedTuple):
    """The window over which squared increments are averaged."""

    #: The window's least width in pixels, and the number of increments at which it stops growing.
    width: float
    min_count: float
    #: The sd that remains in a log mean square, however many increments there are.
    error: float


@inline
def _weight(dy: float, dx: float, radius: float, scale: float) -> float:
    squared = dy * dy + dx * dx
    return (max(1 - squared / radius**2, 0.0) / (1 + squared / scale**2)) ** 2


@kernel
def pool_cells(
    cells: Floats, counts: Floats, side: int, places: Floats, window: Window, reach: float
) -> Floats:
    """Weighted sums of cells, ``side`` pixels wide, round each of ``places`` (row, column).

    Weights fall to a quarter at the window's width, and to zero at four times that or at ``reach``.
    A window grows until it holds its ``min_count`` of the `coarser` ``counts``.
    """
    pooled = np.zeros((len(places), cells.shape[2]))
    for place in range(len(places)):
        y, x, scale = places[place, 0] - side / 2, places[place, 1] - side / 2, window.width
        while True:
            radius, held = min(4 * scale, reach), 0.0
            top, left = max(int(y - radius) // side, 0), max(int(x - radius) // side, 0)
            bottom = min(int(y + radius) // side + 1, len(cells))
            right = min(int(x + radius) // side + 1, cells.shape[1])
            for row in range(top, bottom):
                for column in range(left, right):
                    weight = _weight(row * side - y, column * side - x, radius, scale)
                    held += counts[row, uint64(column)] * weight
            if held >= window.min_count or 2 * scale >= reach:
                break
            scale *= 1.3
        for row in range(top, bottom):
            for column in range(left, right):
                weight = _weight(row * side - y, column * side - x, radius, scale)
                if weight and counts[row, column]:
                    for k in range(uint64(cells.shape[2])):
                        pooled[place, k] += weight * cells[row, column, k]
    return pooled


def stencils(order: int, lags: tuple[int, ...]) -> Integers:
    """Rows of (order, row step, column step): increments at each lag in four directions."""
    return np.array([(order, lag * dy, lag * dx) for lag in lags for dy, dx in _DIRECTIONS])


def power_law(alpha: float) -> Floats:
    """Parameters of an isotropic power law, with next to no nugget."""
    parameters = np.zeros(PARAMETERS)
    parameters[NUGGET + 1 : SLOPE] = alpha * np.log(RANGES)
    parameters[NUGGET] = alpha * np.log(FINEST / 2)
    parameters[SLOPE] = (alpha - 2) * np.log(2 * RANGES[-1])
    return parameters


class Spread(NamedTuple):
    """The prior standard deviations of the parameters about their starting values."""

    #: Of the log coefficients: smooth departures from the start, and a change of alpha.
    bend: float
    tilt: float
    #: Of these two log coefficients on their own.
    nugget: float
    slope: float
    #: Of the log axis ratios: for all bands together, and for each on its own.
    ellipse: float
    band: float

    def modes(self, curves: int) -> Floats:
        """The prior as rows: the parameters vary by a sum of these, each times a standard normal.

        The first row is the overall level. Then come ``curves`` principal components of the log
        coefficients, and the rows of the ellipses.
        """
        octave = np.arange(ELLIPSES) - 3.0
        apart = np.abs(octave[:, None] - octave) * 0.7
        covariance = self.bend**2 * (1 + apart) * np.exp(-apart)
        covariance += self.tilt**2 * np.outer(octave, octave)
        covariance[NUGGET, NUGGET] += self.nugget**2
        covariance[SLOPE, SLOPE] += self.slope**2
        centring = np.eye(ELLIPSES) - 1 / ELLIPSES
        variances, vectors = np.linalg.eigh(centring @ covariance @ centring)
        shapes = (vectors * np.sqrt(np.abs(variances))).T[::-1][:curves]
        bands = np.arange(BANDS)
        ellipses = self.ellipse**2 + self.band**2 * 0.5 ** np.abs(bands[:, None] - bands)
        return block_diag(
            np.vstack([np.ones(ELLIPSES), shapes]),
            np.kron(np.linalg.cholesky(ellipses).T, np.eye(2)),
        )


def waves(random: np.random.Generator, count: int = 768) -> Floats:
    """The random cosine waves whose sum simulates a field (the spectral method).

    The four rows are the frequencies along rows and columns, the phase (all in turns), and the area
    of the frequency plane that each wave stands for. The frequencies wind out along a spiral,
    evenly in their logarithm, over all the octaves.
    """
    low, high = np.log(0.03 / RANGES[-1]), np.log(1.8 / FINEST)
    step = (high - low) / count
    radius = np.exp(low + step * (np.arange(count) + random.random(count)))
    angle = np.pi * (np.arange(count) * (5**0.5 - 1) / 2 + random.random())
    area = 2 * np.pi * radius**2 * step
    return np.stack([radius * np.sin(angle), radius * np.cos(angle), random.random(count), area])


#: Length of an unpacked model: the coefficients, and three entries of each band's matrix.
MODEL_SIZE = ELLIPSES + 3 * BANDS
#: A safeguard: the logarithm of an ellipse's axis ratio levels off at this.
_LARGEST_LOG_RATIO = 2.5
#: From here on, 1 - exp(-x) is taken as 1.
_SATURATED = 32.0


@inline
def _matrix(u: float, v: float, band: int) -> tuple[float, float, float]:
    """The yy, xy and xx entries of a band's A / ρ², at its longest ρ."""
    length = math.sqrt(u * u + v * v) + 1e-12
    ratio = math.exp(_LARGEST_LOG_RATIO * math.tanh(length / _LARGEST_LOG_RATIO))
    even, odd = (ratio + 1 / ratio) / 2, (ratio - 1 / ratio) / 2 / length
    range2 = (4 * FINEST * (1 << 3 * band)) ** 2
    return (even + odd * u) / range2, -2 * odd * v / range2, (even - odd * u) / range2


@kernel
def unpack(parameters: Floats, model: Floats) -> None:
    """Write the coefficients and each band's `_matrix` to ``model``, for `variogram`."""
    for index in range(ELLIPSES):
        model[index] = math.exp(parameters[index])
    for band in range(BANDS):
        u, v = parameters[ELLIPSES + 2 * band], parameters[ELLIPSES + 2 * band + 1]
        at = ELLIPSES + 3 * band
        model[at], model[at + 1], model[at + 2] = _matrix(u, v, band)


@inline
def _quadruple(g: Any) -> Any:
    """From 1 - exp(-x) to 1 - exp(-4x), with no loss of digits."""
    g = g * (2.0 - g)
    return g * (2.0 - g)


@inline
def _longest(x: Any) -> Any:
    """1 - exp(-x). A series and repeated squaring vectorise, which calls of exp do not."""
    x = at_most(x * (1 / 64), _SATURATED / 64)
    g = 1 / 120 - x * (1 / 720 - x * (1 / 5040))
    g = 1 / 2 - x * (1 / 6 - x * (1 / 24 - x * g))
    return _quadruple(_quadruple(_quadruple(x * (1.0 - x * g))))


@inline
def _band(model: Floats, band: int, yy: Any, xy: Any, xx: Any) -> Any:
    """The sum of a band's three octaves."""
    at, short = ELLIPSES + 3 * band, 3 * band + 1
    x = model[at] * yy + model[at + 1] * xy + model[at + 2] * xx
    if not any_positive(_SATURATED - x):
        return spread_double(model[short] + model[short + 1] + model[short + 2])
    g = _longest(x)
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
def derivatives(parameters: Floats, lags: Floats, model: Floats, out: Floats) -> None:
    """``out[parameter, lag]``: those of γ by each parameter. Up to `ELLIPSES` they sum to γ."""
    unpack(parameters, model)
    for band in range(BANDS):
        row, at, short = ELLIPSES + 2 * band, ELLIPSES + 3 * band, 3 * band + 1
        u, v = parameters[row], parameters[row + 1]
        turned = _matrix(u + 1e-3, v, band), _matrix(u, v + 1e-3, band)
        for j in range(0, lags.shape[1], WIDTH):
            dy, dx = load(lags, (0, j)), load(lags, (1, j))
            yy, xy, xx = dy * dy, dy * dx, dx * dx
            x = model[at] * yy + model[at + 1] * xy + model[at + 2] * xx
            g, by_x = _longest(x), spread_double(0.0)
            for k in range(3):
                sill = model[short + 2 - k]
                store(out, (short + 2 - k, j), sill * g)
                g, by_x = _quadruple(g), by_x + sill * (1 << 2 * k) * (1.0 - g)
            for k, (a, b, c) in enumerate(turned):
                store(out, (row + k, j), (a * yy + b * xy + c * xx - x) * by_x * 1e3)
            store(out, (NUGGET, j), spread_double(model[NUGGET]))
            store(out, (SLOPE, j), model[SLOPE] * (yy + xx))


@kernel
def _linearise(
    by_lag: Floats, stencils: Integers, modes: Floats, logs: Floats, jacobian: Floats
) -> None:
    """The derivatives of the log mean squares along each mode, and in the last row the residuals.

    A mean square is 2γ(h) for first increments, and 8γ(h) - 2γ(2h) for second ones. ``by_lag`` has
    the `derivatives` at all h and then at all 2h, and is overwritten.
    """
    count, totals = len(stencils), jacobian[len(modes)]
    for k in range(uint64(count)):
        totals[k] = 0.0
    for index in range(PARAMETERS):
        for k in range(uint64(count)):
            near, far = by_lag[index, k], by_lag[index, uint64(count) + k]
            second = 8 * near - 2 * far if index != SLOPE else 1e-14 * near
            by_lag[index, k] = second if stencils[k, 0] == 2 else 2 * near
            totals[k] += by_lag[index, k] * (index < ELLIPSES)
    for mode in range(len(modes)):
        for k in range(uint64(count)):
            jacobian[mode, k] = 0.0
        for index in range(PARAMETERS):
            if modes[mode, index]:
                for k in range(uint64(count)):
                    jacobian[mode, k] += modes[mode, index] * by_lag[index, k]
        for k in range(uint64(count)):
            jacobian[mode, k] /= totals[k]
    for k in range(count):
        totals[k] = logs[k] - math.log(totals[k])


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
    lags, model = np.ones((2, padded(2 * count))), np.zeros(MODEL_SIZE)
    for axis, k in np.ndindex(2, 2 * count):
        lags[axis, k] = stencils[k % count, 1 + axis] * (1 + k // count)
    by_lag = np.zeros((PARAMETERS, lags.shape[1]))
    jacobian, workspace = np.zeros((size + 1, count)), workspace_for(size)
    scores, step_sizes = np.zeros(size), np.zeros(size)
    moved = np.zeros(PARAMETERS)
    for place in range(len(logs)):
        parameters = found[place]
        for index in range(PARAMETERS):
            parameters[index] = starts[place, index]
        for mode in range(size):
            scores[mode] = 0.0
        for _ in range(steps):
            derivatives(parameters, lags, model, by_lag)
            _linearise(by_lag, stencils, modes, logs[place], jacobian)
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
