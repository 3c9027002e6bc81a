"""Filters that give a pixel's error of prediction from its neighbours, and their derivatives.

Each valid pixel has a pattern: the set of its neighbours that are present.

All patterns of missing neighbours share one covariance matrix, so a batch of them is factorised
side by side, one to a vector lane. A missing neighbour gets 0 as its inverse pivot, which takes
it out of every solve. Loops work on several rows at once, so that their sums overlap in time.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.numerics.arrays import Floats, Integers
from localcov.numerics.jit import kernel
from localcov.numerics.linalg import padded
from localcov.numerics.simd import WIDTH, aligned, load, spread_double, sqrt, store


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
    """All but ``masks`` have one row for each valid pixel."""

    #: The stencil's values. Those that the pattern leaves out are finite, and mean nothing.
    values: Floats
    #: Row and column, from the middle of the window.
    places: Floats
    pattern_of: NDArray[np.uint64]
    #: For each pattern, a bit for each pixel of the stencil that it uses.
    masks: Integers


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
    return Pixels(values[:pixels], places[:pixels], pattern_of[:pixels], masks[:patterns])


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
    taps[:] = 0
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
def error_filters(matrices: Floats, stencil: Integers, filters: Filters) -> None:
    """Fill ``filters`` from the stencil's covariance, and its derivatives but the nugget's."""
    all_taps, responses, present, precisions, tap_slopes, variance_slopes = filters[:6]
    information, lower, taps = filters[6:]
    batches, count, reach, _ = tap_slopes.shape
    last, ramps = reach - 1, np.empty((PRECISION, WIDTH))
    for batch in range(batches):
        _factorise(matrices, present[batch], lower)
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
        _solve(lower, slopes)
        for p in range(count):
            for q in range(p + 1):
                total = spread_double(0.0)
                for k in range(last):
                    total += load(slopes, (p, k)) * load(slopes, (q, k))
                both = load(variance_slopes, (batch, p)) * load(variance_slopes, (batch, q))
                store(information, (batch, p, q), total * precision + both * 0.5)
        _solve_transposed(lower, slopes)


@kernel
def _factorise(matrices: Floats, present: Floats, lower: Floats) -> None:
    """Cholesky's factor in each lane, with its diagonal inverted."""
    reach = len(lower)
    for j in range(reach):
        pivot = spread_double(0.0)
        for i in range(j, reach, 4):
            i1, i2, i3 = min(i + 1, reach - 1), min(i + 2, reach - 1), min(i + 3, reach - 1)
            a, b = spread_double(matrices[0, j, i]), spread_double(matrices[0, j, np.uint64(i1)])
            c = spread_double(matrices[0, j, np.uint64(i2)])
            d = spread_double(matrices[0, j, np.uint64(i3)])
            for k in range(j):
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
    for k in range(last):
        store(taps, (k,), 0.0 - load(lower, (last, k)))
    for i in range(last - 1, -1, -1):
        tap = load(taps, (i,)) * load(lower, (i, i))
        store(taps, (i,), tap)
        for k in range(i):
            store(taps, (k,), load(taps, (k,)) - load(lower, (i, k)) * tap)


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


@kernel
def _solve(lower: Floats, vectors: Floats) -> None:
    """Solve in place with the neighbours' part of the factor, three vectors at a time."""
    for p in range(0, len(vectors), 3):
        q, r = min(p + 1, len(vectors) - 1), min(p + 2, len(vectors) - 1)
        for i in range(len(lower) - 1):
            a, b, c = load(vectors, (p, i)), load(vectors, (q, i)), load(vectors, (r, i))
            for k in range(i):
                shared = load(lower, (i, k))
                a, b = a - shared * load(vectors, (p, k)), b - shared * load(vectors, (q, k))
                c -= shared * load(vectors, (r, k))
            store(vectors, (p, i), a * load(lower, (i, i)))
            store(vectors, (q, i), b * load(lower, (i, i)))
            store(vectors, (r, i), c * load(lower, (i, i)))


@kernel
def _solve_transposed(lower: Floats, vectors: Floats) -> None:
    """As `_solve`, with the factor transposed. The pixel's own place is set to 0."""
    last = len(lower) - 1
    for p in range(0, len(vectors), 3):
        q, r = min(p + 1, len(vectors) - 1), min(p + 2, len(vectors) - 1)
        for i in range(last - 1, -1, -1):
            a, b, c = load(vectors, (p, i)), load(vectors, (q, i)), load(vectors, (r, i))
            for k in range(last - 1, i, -1):
                shared = load(lower, (k, i))
                a, b = a - shared * load(vectors, (p, k)), b - shared * load(vectors, (q, k))
                c -= shared * load(vectors, (r, k))
            store(vectors, (p, i), a * load(lower, (i, i)))
            store(vectors, (q, i), b * load(lower, (i, i)))
            store(vectors, (r, i), c * load(lower, (i, i)))
    for p in range(len(vectors)):
        store(vectors, (p, last), spread_double(0.0))
