"""The compiled loops of `localcov.segment`: from pixels to features, evidence and units.

They work on 16 cells of 4 × 4 pixels at a time, and give the same bits wherever a chunk begins.
Arrays of evidence are ``[window, plane, row, column]``, with whole vectors of columns.
"""

import numpy as np
from numpy.typing import NDArray

from localcov.numerics import Bytes, Floats32, Integers, simd
from localcov.numerics.jit import exact_kernel, inline, kernel
from localcov.numerics.simd import WIDTH, Lanes, fabs, if_less, load, spread, store

CELL = 4
#: Each of four directions has second increments at the lags 1, 2 and 4, and then the fourth one.
FEATURES = 16
#: The points of those increments, in steps from their middle.
POINTS = (0, -1, 1, -2, 2, -4, 4)
_EPSILON = float(np.finfo(np.float32).eps)
#: The degrees of freedom of a class's multivariate t distribution.
_FREEDOM = 12
#: One cell can count against a class by no more than this log-likelihood.
_MOST_AGAINST = 6.0


@inline
def _added(total: Lanes, count: Lanes, increment: Lanes) -> tuple[Lanes, Lanes]:
    size = fabs(increment)
    return total + if_less(size, 1e35, size, 0.0), count + if_less(size, 1e35, 1.0, 0.0)


@kernel
def sum_cells(
    pixels: Floats32, row_step: int, offsets: Integers, sums: Floats32, flat: Floats32
) -> None:
    """Fill ``sums[row, feature, column]``, with their counts as further features, and ``flat``.

    In ``pixels``, neighbouring cells are adjacent and rows of cells ``row_step`` apart.
    ``offsets[direction, pixel of the cell, point]`` leads from there to each of `POINTS`.
    A cell is flat if its increments at the lags 1 and 2 are no more than rounding errors.
    """
    zero = spread(0.0)
    for row in range(sums.shape[0]):
        for column in range(0, sums.shape[2], WIDTH):
            at, fine, terms = row * row_step + column, zero, zero
            for way in range(4):
                s1 = s2 = s4 = sq = n1 = n2 = n4 = nq = zero
                for pixel in range(CELL * CELL):
                    twice = load(pixels, (at + offsets[way, pixel, 0],)) * 2.0
                    d1 = load(pixels, (at + offsets[way, pixel, 1],)) - twice
                    d1 += load(pixels, (at + offsets[way, pixel, 2],))
                    d2 = load(pixels, (at + offsets[way, pixel, 3],)) - twice
                    d2 += load(pixels, (at + offsets[way, pixel, 4],))
                    d4 = load(pixels, (at + offsets[way, pixel, 5],)) - twice
                    d4 += load(pixels, (at + offsets[way, pixel, 6],))
                    s1, n1 = _added(s1, n1, d1)
                    s2, n2 = _added(s2, n2, d2)
                    s4, n4 = _added(s4, n4, d4)
                    sq, nq = _added(sq, nq, d2 - d1 * 4.0)
                for lag, (total, count) in enumerate(((s1, n1), (s2, n2), (s4, n4), (sq, nq))):
                    store(sums, (row, 4 * way + lag, column), total)
                    store(sums, (row, FEATURES + 4 * way + lag, column), count)
                fine, terms = fine + s1 + s2, terms + n1 + n2
            rounding = fabs(load(pixels, (at + offsets[0, 0, 0],))) * terms * _EPSILON + 1e-37
            is_flat = if_less(fine, rounding, 1.0, 0.0) * if_less(63.0, terms, 1.0, 0.0)
            store(flat, (row, column), is_flat)


@inline
def _around(sums: Floats32, top: int, feature: int, left: int) -> Lanes:
    """The sum over 3 × 3 cells, with the weights 1, 2, 1 along each axis."""
    total = spread(0.0)
    for down in range(3):
        row = load(sums, (top + down, feature, left)) + load(sums, (top + down, feature, left + 2))
        total += (row + load(sums, (top + down, feature, left + 1)) * 2.0) * (1 + down % 2)
    return total


@kernel
def log_means(sums: Floats32, floor: float, features: Floats32, shares: Floats32) -> None:
    """Fill ``features[feature, row, column]`` for the cells of ``sums`` that are off its rim.

    ``shares`` is lowered to the least share of increments that any feature has round a cell.
    """
    for row in range(features.shape[1]):
        for feature in range(FEATURES):
            for column in range(0, features.shape[2], WIDTH):
                count = _around(sums, row, FEATURES + feature, column)
                mean = _around(sums, row, feature, column) / simd.at_least(count, 1.0)
                store(features, (feature, row, column), simd.log(mean + floor))
                share = simd.at_most(count * (1 / 16 / CELL**2), load(shares, (row, column)))
                store(shares, (row, column), share)


@kernel
def project(features: Floats32, basis: Floats32, out: Floats32) -> None:
    """``out = basis @ features``. BLAS might round a cell by its place in the array."""
    for cell in range(0, features.shape[1], WIDTH):
        for new in range(basis.shape[0]):
            total = spread(0.0)
            for old in range(basis.shape[1]):
                total += load(features, (old, cell)) * basis[new, old]
            store(out, (new, cell), total)


@kernel
def weigh(
    features: Floats32, weights: Floats32, classes: tuple[Floats32, ...], top: int, out: Floats32
) -> None:
    """From row ``top`` of ``out`` on: each class's evidence, the cell's misfit, and its weight.

    Evidence is the log-likelihood less that of the best class. Misfit is the logarithm of the
    least Mahalanobis distance. Both are multiplied by the weight. ``classes`` holds the lower
    triangular whiteners, the whitened means and the log constants. The features come in fours.
    """
    whiteners, centres, constants = classes
    count, size = centres.shape
    own, likelihoods = np.empty((size, WIDTH), np.float32), np.empty((count, WIDTH), np.float32)
    for window, row in np.ndindex(weights.shape[:2]):
        for column in range(0, weights.shape[2], WIDTH):
            for j in range(size):
                store(own, (j,), load(features, (window, j, row, column)))
            best, nearest = spread(-1e30), spread(1e30)
            for k in range(count):
                distance = spread(0.0)
                for i in range(0, size, 4):
                    a, b = spread(-centres[k, i]), spread(-centres[k, i + 1])
                    c, d = spread(-centres[k, i + 2]), spread(-centres[k, i + 3])
                    for j in range(i + 4):
                        x = load(own, (j,))
                        a, b = a + x * whiteners[k, i, j], b + x * whiteners[k, i + 1, j]
                        c, d = c + x * whiteners[k, i + 2, j], d + x * whiteners[k, i + 3, j]
                    distance += a * a + b * b + c * c + d * d
                likelihood = constants[k] - simd.log(distance + _FREEDOM) * ((_FREEDOM + size) / 2)
                store(likelihoods, (k,), likelihood)
                best, nearest = simd.at_least(likelihood, best), simd.at_most(distance, nearest)
            weight = load(weights, (window, row, column))
            for k in range(count):
                evidence = simd.at_least(load(likelihoods, (k,)) - best, -_MOST_AGAINST)
                store(out, (window, k, top + row, column), evidence * weight)
            store(out, (window, count, top + row, column), simd.log(nearest) * weight * 0.5)
            store(out, (window, count + 1, top + row, column), weight)


@kernel
def blur(values: Floats32, taps: Floats32, gain: float, base: Floats32, out: Floats32) -> None:
    """``out = base + gain × values`` smoothed along both axes. An empty ``base`` is 0."""
    reach, (rows, columns) = len(taps) // 2, values.shape[2:]
    line = np.zeros(columns + 2 * reach, np.float32)
    for window, plane, row in np.ndindex(out.shape[:3]):
        for column in range(0, columns, WIDTH):
            total = spread(0.0)
            for other in range(max(row - reach, 0), min(row + reach + 1, rows)):
                total += load(values, (window, plane, other, column)) * taps[other - row + reach]
            store(line, (reach + column,), total * gain)
        for column in range(0, columns, WIDTH):
            total = load(line, (reach + column,)) * taps[reach]
            for tap in range(reach):
                pair = load(line, (column + tap,)) + load(line, (column + 2 * reach - tap,))
                total += pair * taps[tap]
            if base.size:
                total += load(base, (window, plane, row, column))
            store(out, (window, plane, row, column), total)


@kernel
def softmax(scores: Floats32, weights: Floats32, out: Floats32) -> None:
    """Probabilities from ``scores``, times ``weights[window, -1]`` unless that is empty."""
    classes = out.shape[1]
    for window, row in np.ndindex(out.shape[0], out.shape[2]):
        for column in range(0, out.shape[3], WIDTH):
            best, total = spread(-1e30), spread(0.0)
            for k in range(classes):
                best = simd.at_least(load(scores, (window, k, row, column)), best)
            for k in range(classes):
                lead = load(scores, (window, k, row, column)) - best
                # Odds too small to count would become subnormal, and slow all that follows.
                odds = if_less(lead, -20.0, 0.0, simd.exp(lead))
                store(out, (window, k, row, column), odds)
                total += odds
            scale = 1.0 / total
            if weights.size:
                scale *= load(weights, (window, weights.shape[1] - 1, row, column))
            for k in range(classes):
                at = (window, k, row, column)
                store(out, at, load(out, at) * scale)


@exact_kernel
def label_pixels(
    chances: Floats32,
    rows: tuple[NDArray[np.uint32], Floats32],
    columns: tuple[NDArray[np.uint32], Floats32],
    numbers: Bytes,
    flags: Bytes,
    unknown: int,
    unit: Bytes,
    probability: Floats32,
) -> None:
    """Interpolate ``chances[class, row, column]``, and give each pixel its likeliest class.

    ``rows`` and ``columns`` hold the cell before each pixel, and its fraction of the way to the
    next. A pixel that has any of the flags ``unknown`` gets no class.
    """
    (above, downs), (left, acrosses), width = rows, columns, unit.shape[1]
    lines, held = np.empty((2, len(numbers), width), np.float32), np.full(2, -1)
    for y in range(len(above)):
        for row in range(above[y], above[y] + 2):
            if held[row % 2] != row:
                held[row % 2] = row
                for k in range(len(numbers)):
                    cells, line = chances[k, row], lines[row % 2, k]
                    for x in range(width):
                        first = cells[left[x]]
                        line[x] = first + acrosses[x] * (cells[left[x] + np.uint32(1)] - first)
        best, found, own, down = probability[y], unit[y], flags[y], downs[y]
        best[:] = -1
        for k, number in enumerate(numbers):
            upper, lower = lines[above[y] % 2, k], lines[(above[y] + 1) % 2, k]
            for x in range(width):
                chance = upper[x] + down * (lower[x] - upper[x])
                found[x] = number if chance > best[x] else found[x]
                best[x] = max(chance, best[x])
        for x in range(width):
            found[x] = np.uint8(0) if own[x] & np.uint8(unknown) else found[x]
            best[x] = np.float32(np.nan) if own[x] & np.uint8(unknown) else best[x]
