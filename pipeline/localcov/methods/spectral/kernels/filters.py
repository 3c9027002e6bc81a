"""Filters that give a pixel's error of prediction from its neighbours, and their derivatives.

Each valid pixel has a pattern: the set of its neighbours that are present.

All patterns of missing neighbours share one covariance matrix, so a batch of them is factorised
side by side, one to a vector lane. A missing neighbour gets 0 as its inverse pivot, which takes
it out of every solve. Loops work on several rows at once, so that their sums overlap in time.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.numerics import Floats, Integers
from localcov.numerics.jit import borrowed, inline, int64, kernel
from localcov.numerics.simd import WIDTH, aligned, load, padded, spread_double, sqrt, store


class Stencil(NamedTuple):
    """The pixels that predict the last of them. Their number is a multiple of 4."""

    #: Rows and columns from the last.
    offsets: Integers
    #: For each pixel of the window in row order, the mask that it has if there are no gaps.
    allowed: Integers
    #: The lag between each two of them, as a column of `at_lags`, and the lags as that takes them.
    lag_index: Integers
    lags: Floats
    shares: Floats


class Pixels(NamedTuple):
    """A window with ``size`` pixels a side. The first three have one row for each valid pixel."""

    #: The stencil's values. Those that the pattern leaves out are finite, and mean nothing.
    values: Floats
    #: Row and column, from the middle of the window.
    places: Floats
    pattern_of: NDArray[np.uint64]
    #: For each pattern, a bit for each pixel of the stencil that it uses.
    masks: Integers
    size: int


@kernel
def neighbourhoods(window: Floats, stencil: Stencil) -> Pixels:
    """Gather the neighbours of each valid pixel."""
    steps, allowed = stencil.offsets, stencil.allowed
    size, reach = len(window), len(steps)
    area, flat = size * size, window.reshape(size * size)
    offsets, margin = np.empty(reach, np.uint64), 0
    for k in range(reach):
        margin = max(margin, -steps[k, 0] * size - steps[k, 1])
    filled, missing = np.zeros(margin + area), np.zeros(margin + area, np.int64)
    for i in range(area):
        filled[np.uint64(margin + i)] = flat[i] if flat[i] == flat[i] else 0.0
        missing[np.uint64(margin + i)] = flat[i] != flat[i]
    lost = np.zeros(area, np.int64)
    for k in range(reach):
        offsets[k] = offset = np.uint64(margin + steps[k, 0] * size + steps[k, 1])
        for i in range(area):
            lost[i] |= missing[offset + np.uint64(i)] << k

    width = padded(reach)
    values, places = aligned(area * width).reshape(area, width), np.empty((area, 2))
    pattern_of, masks = np.empty(area, np.uint64), np.empty(area, np.int64)
    bits = 12 if area <= 1024 else 15
    slots = np.zeros(1 << bits, np.int16)  # A hash table of patterns, counted from 1.
    pixels, patterns = np.int64(0), np.int64(0)
    for row in range(size):
        for column in range(size):
            here, pixel = np.uint64(row * size + column), np.uint64(pixels)
            if flat[here] != flat[here]:
                continue
            store(values, (pixel, width - WIDTH), spread_double(0.0))
            for k in range(reach):
                values[pixel, k] = filled[here + offsets[k]]
            mask = allowed[here] & ~lost[here]
            slot = (mask * 2654435761 & 0xFFFFFFFF) >> (32 - bits)
            while slots[slot] and masks[slots[slot] - 1] != mask:
                slot = (slot + 1) & (len(slots) - 1)
            if not slots[slot]:
                masks[patterns] = mask
                patterns += 1
                slots[slot] = patterns
            pattern_of[pixel] = slots[slot] - 1
            places[pixel, 0], places[pixel, 1] = row - size / 2, column - size / 2
            pixels += 1
    masks = _sorted(masks[:patterns], pattern_of[:pixels])
    return Pixels(values[:pixels], places[:pixels], pattern_of[:pixels], masks, size)


@inline
def _first_missing(mask: int) -> int:
    return math.frexp(float(~mask & mask + 1))[1] - 1


@kernel
def _sorted(masks: Integers, pattern_of: NDArray[np.uint64]) -> Integers:
    """The masks by `_first_missing`, from the latest. ``pattern_of`` is changed to match."""
    ends, number, found = np.zeros(64, np.int64), np.empty_like(masks), np.empty_like(masks)
    for mask in masks:
        ends[_first_missing(mask)] += 1
    for k in range(62, -1, -1):
        ends[k] += ends[k + 1]
    for pattern, mask in enumerate(masks):
        ends[_first_missing(mask)] -= 1
        number[pattern] = at = ends[_first_missing(mask)]
        found[at] = mask
    for pixel in range(len(pattern_of)):
        pattern_of[pixel] = number[pattern_of[pixel]]
    return found


#: The columns of `Filters.responses`: the error that a constant leaves, that a ramp down and one
#: across leave at their zero, and 1 over the variance of the error.
CONSTANT, DOWN, ACROSS, PRECISION = range(4)


class Filters(NamedTuple):
    """The first two are by pattern. The next five are by batch, ... and lane.

    The slopes are derivatives by each parameter, of which the nugget is the first: of the taps
    with their sign reversed, and of the log variance.
    """

    taps: Floats
    responses: Floats
    present: Floats
    precisions: Floats
    tap_slopes: Floats
    variance_slopes: Floats
    information: Floats
    #: Room for one batch's factors and taps.
    lower: Floats
    lane_taps: Floats


@kernel
def allocate(masks: Integers, reach: int, parameters: int) -> Filters:
    """Room for the filters of the patterns ``masks`` of ``reach`` pixels."""
    batches = (len(masks) + WIDTH - 1) // WIDTH
    present = np.empty((batches, reach, WIDTH))
    for pattern in range(batches * WIDTH):
        mask = masks[min(pattern, len(masks) - 1)]
        for k in range(reach):
            present[pattern // WIDTH, k, pattern % WIDTH] = mask >> k & 1
    taps = aligned(batches * WIDTH * padded(reach)).reshape(batches * WIDTH, padded(reach))
    for pattern in range(len(taps)):
        store(taps, (pattern, padded(reach) - WIDTH), spread_double(0.0))
    return Filters(
        taps,
        np.empty((batches * WIDTH, 4)),
        present,
        np.empty((batches, WIDTH)),
        aligned(batches * parameters * reach * WIDTH).reshape(batches, parameters, reach, WIDTH),
        np.empty((batches, parameters, WIDTH)),
        np.empty((batches, parameters, parameters, WIDTH)),
        # One more column keeps the rows from competing for the same lines of the cache.
        aligned(reach * (reach + 1) * WIDTH).reshape(reach, reach + 1, WIDTH),
        aligned(reach * WIDTH).reshape(reach, WIDTH),
    )


@kernel
def error_filters(matrices: Floats, stencil: Integers, masks: Integers, filters: Filters) -> None:
    """Fill ``filters`` from the stencil's covariance, and its derivatives but the nugget's."""
    matrices, filters = borrowed(matrices), borrowed(filters)
    all_taps, responses, present, precisions, tap_slopes, variance_slopes = filters[:6]
    information, lower, taps = filters[6:]
    batches, count, reach, _ = tap_slopes.shape
    last, ramps = reach - 1, np.empty((PRECISION, WIDTH))
    # Up to a batch's first missing pixel, its factors are those of the whole stencil. ``rest`` is
    # the covariance given those pixels. It grows again as that first one comes earlier.
    rest, whole, first = np.zeros((reach, reach)), np.zeros((reach, reach)), reach
    _factorise(matrices[0], np.ones((reach, WIDTH)), int64(0), lower)
    for i in range(reach):
        for k in range(i + 1):
            whole[k, i] = lower[i, k, 0] if k < i else 1 / lower[i, i, 0]
    for batch in range(batches):
        while first > _first_missing(masks[min((batch + 1) * WIDTH, len(masks)) - 1]):
            first -= 1
            for j in range(first, reach):
                for i in range(np.uint64(reach)):
                    rest[j, i] += whole[first, j] * whole[first, i]
        _factorise(rest, present[batch], first, lower)
        _taps(lower, taps)
        precision = load(lower, (last, last)) * load(lower, (last, last))
        store(precisions, (batch,), precision)
        constant = down = across = spread_double(0.0)
        for k in range(reach):
            tap = load(taps, (k,))
            constant += tap
            down, across = down + tap * stencil[k, 0], across + tap * stencil[k, 1]
            store(tap_slopes, (batch, 0, k), tap)
        store(ramps, (CONSTANT,), constant)
        store(ramps, (DOWN,), down)
        store(ramps, (ACROSS,), across)
        for lane in range(WIDTH):
            pattern = np.uint64(batch * WIDTH + lane)
            for k in range(reach):
                all_taps[pattern, k] = taps[k, lane]
            for k in range(PRECISION):
                responses[pattern, k] = ramps[k, lane]
            responses[pattern, PRECISION] = precisions[batch, lane]

        # With K the covariance and a the taps: dv = a'(dK)a, and da = -K⁻¹(dK)a over neighbours.
        slopes = tap_slopes[batch]
        _multiply(matrices, taps, slopes)
        for p in range(count):
            total = spread_double(0.0)
            for i in range(reach):
                total += load(slopes, (p, i)) * load(taps, (i,))
            store(variance_slopes, (batch, p), total * precision)
        _solve(lower, slopes, False)
        for p in range(count):
            for q in range(p + 1):
                total = spread_double(0.0)
                for k in range(last):
                    total += load(slopes, (p, k)) * load(slopes, (q, k))
                both = load(variance_slopes, (batch, p)) * load(variance_slopes, (batch, q))
                store(information, (batch, p, q), total * precision + both * 0.5)
        _solve(lower, slopes, True)


@kernel
def _factorise(matrix: Floats, present: Floats, first: int, lower: Floats) -> None:
    """Cholesky's factor in each lane from column ``first`` on, with its diagonal inverted."""
    reach = len(lower)
    for j in range(first, reach):
        pivot = spread_double(0.0)
        for i in range(j, reach, 4):
            i1, i2, i3 = min(i + 1, reach - 1), min(i + 2, reach - 1), min(i + 3, reach - 1)
            a, b = spread_double(matrix[j, i]), spread_double(matrix[j, np.uint64(i1)])
            c = spread_double(matrix[j, np.uint64(i2)])
            d = spread_double(matrix[j, np.uint64(i3)])
            for k in range(first, j):
                shared = load(lower, (j, k))
                a, b = a - load(lower, (i, k)) * shared, b - load(lower, (i1, k)) * shared
                c, d = c - load(lower, (i2, k)) * shared, d - load(lower, (i3, k)) * shared
            if i == j:
                pivot = load(present, (j,)) / sqrt(a)
            store(lower, (i, j), a * pivot)
            store(lower, (i1, j), b * pivot)
            store(lower, (i2, j), c * pivot)
            store(lower, (i3, j), d * pivot)
        store(lower, (j, j), pivot)


@kernel
def _taps(lower: Floats, taps: Floats) -> None:
    """1 for the pixel itself, and minus its weight in the prediction for each neighbour."""
    last = len(lower) - 1
    store(taps, (last,), spread_double(1.0))
    for i in range(last - 1, -1, -1):
        tap = spread_double(0.0)
        for k in range(last, i, -1):
            tap -= load(lower, (k, i)) * load(taps, (k,))
        store(taps, (i,), tap * load(lower, (i, i)))


@kernel
def _multiply(matrices: Floats, taps: Floats, products: Floats) -> None:
    """Each matrix but the first, times the taps. Their number is a multiple of 4."""
    for p in range(1, len(matrices)):
        for first in range(len(taps) // 4):
            i = 4 * first
            a = b = c = d = spread_double(0.0)
            for k in range(len(taps)):
                tap = load(taps, (k,))
                a, b = a + matrices[p, k, i] * tap, b + matrices[p, k, i + 1] * tap
                c, d = c + matrices[p, k, i + 2] * tap, d + matrices[p, k, i + 3] * tap
            store(products, (p, i), a)
            store(products, (p, i + 1), b)
            store(products, (p, i + 2), c)
            store(products, (p, i + 3), d)


@inline
def _solve(lower: Floats, vectors: Floats, transposed: bool) -> None:
    """Solve in place with the neighbours' part of the factor, or of its transpose.

    It takes three vectors and two rows at a time. The pixel's own place is set to 0.
    """
    last = len(lower) - 1
    for p in range(0, len(vectors), 3):
        q, r = min(p + 1, len(vectors) - 1), min(p + 2, len(vectors) - 1)
        for step in range(0, last, 2):
            i, j = (last - step, last - step - 1) if transposed else (step, step + 1)
            a, b, c = load(vectors, (p, i)), load(vectors, (q, i)), load(vectors, (r, i))
            d, e, f = load(vectors, (p, j)), load(vectors, (q, j)), load(vectors, (r, j))
            for done in range(step):
                k = last - done if transposed else done
                x, y, z = load(vectors, (p, k)), load(vectors, (q, k)), load(vectors, (r, k))
                u = load(lower, (k, i) if transposed else (i, k))
                v = load(lower, (k, j) if transposed else (j, k))
                a, b, c, d, e, f = a - u * x, b - u * y, c - u * z, d - v * x, e - v * y, f - v * z
            u, v = load(lower, (i, i)) * min(last - i, 1), load(lower, (max(i, j), min(i, j)))
            a, b, c, u = a * u, b * u, c * u, load(lower, (j, j)) * min(last - j, 1)
            for row, first, second in ((p, a, d), (q, b, e), (r, c, f)):
                store(vectors, (row, i), first)
                store(vectors, (row, j), (second - v * first) * u)
