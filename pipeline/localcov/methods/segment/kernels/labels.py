"""From features to the evidence for each class, its smoothing, and the unit of each pixel.

Arrays of cells are ``[window, plane, row, column]``, with whole vectors of columns.
"""

import numpy as np
from numpy.typing import NDArray

from localcov.numerics import simd
from localcov.numerics.arrays import Floats32
from localcov.numerics.jit import exact_kernel, kernel
from localcov.numerics.simd import WIDTH, if_less, load, store

#: The degrees of freedom of a class's multivariate t distribution.
FREEDOM = 12
#: One cell can count against a class by no more than this log-likelihood.
_MOST_AGAINST = 6.0


@kernel
def weigh(
    features: Floats32,
    weights: Floats32,
    whiteners: Floats32,
    centres: Floats32,
    constants: Floats32,
    top: int,
    out: Floats32,
) -> None:
    """From row ``top`` of ``out`` on: each class's evidence, the cell's misfit, and its weight.

    Evidence is the log-likelihood less that of the best class. Misfit is the logarithm of the
    least Mahalanobis distance. Both are multiplied by the weight. ``whiteners`` are lower
    triangular, and ``centres`` are the whitened means. The features come in fours.
    """
    classes, size = centres.shape
    own, likelihoods = np.empty((size, WIDTH), np.float32), np.empty((classes, WIDTH), np.float32)
    for window, row in np.ndindex(weights.shape[:2]):
        for column in range(0, weights.shape[2], WIDTH):
            for j in range(size):
                store(own, (j,), load(features, (window, j, row, column)))
            best, nearest = simd.spread(-1e30), simd.spread(1e30)
            for k in range(classes):
                distance = simd.spread(0.0)
                for i in range(0, size, 4):
                    a, b = simd.spread(-centres[k, i]), simd.spread(-centres[k, i + 1])
                    c, d = simd.spread(-centres[k, i + 2]), simd.spread(-centres[k, i + 3])
                    for j in range(i + 4):
                        x = load(own, (j,))
                        a, b = a + x * whiteners[k, i, j], b + x * whiteners[k, i + 1, j]
                        c, d = c + x * whiteners[k, i + 2, j], d + x * whiteners[k, i + 3, j]
                    distance += a * a + b * b + c * c + d * d
                likelihood = constants[k] - simd.log(distance + FREEDOM) * ((FREEDOM + size) / 2)
                store(likelihoods, (k,), likelihood)
                best, nearest = simd.at_least(likelihood, best), simd.at_most(distance, nearest)
            weight = load(weights, (window, row, column))
            for k in range(classes):
                evidence = simd.at_least(load(likelihoods, (k,)) - best, -_MOST_AGAINST)
                store(out, (window, k, top + row, column), evidence * weight)
            store(out, (window, classes, top + row, column), simd.log(nearest) * weight * 0.5)
            store(out, (window, classes + 1, top + row, column), weight)


@kernel
def blur(values: Floats32, taps: Floats32, gain: float, base: Floats32, out: Floats32) -> None:
    """``out = base + gain × values`` smoothed along both axes. An empty ``base`` is 0."""
    reach, (rows, columns) = len(taps) // 2, values.shape[2:]
    line = np.zeros(columns + 2 * reach, np.float32)
    for window, plane, row in np.ndindex(out.shape[:3]):
        for column in range(0, columns, WIDTH):
            total = simd.spread(0.0)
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
            best, total = simd.spread(-1e30), simd.spread(0.0)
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
    numbers: NDArray[np.uint8],
    flags: NDArray[np.uint8],
    unknown: int,
    unit: NDArray[np.uint8],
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
