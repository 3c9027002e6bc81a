"""The valid pixels of a window, each with its neighbours and the pattern of those that it has."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.numerics.arrays import Floats, Integers
from localcov.numerics.jit import kernel
from localcov.numerics.simd import WIDTH, aligned, spread_double, store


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
def whole(count: int) -> int:
    """``count``, rounded up to whole vectors."""
    return (count + WIDTH - 1) // WIDTH * WIDTH


@kernel
def neighbourhoods(window: Floats, stencil: Stencil) -> Pixels:
    """Gather the neighbours of each valid pixel."""
    steps, allowed = stencil.offsets, stencil.allowed
    size, reach = len(window), len(steps)
    area, flat = size * size, window.reshape(size * size)
    offsets, margin = np.empty(reach, np.uint64), 0
    for k in range(reach):
        margin = max(margin, -steps[k, 0] * size - steps[k, 1])
    padded, missing = np.zeros(margin + area), np.zeros(margin + area, np.int64)
    for i in range(area):
        padded[np.uint64(margin + i)] = flat[i] if flat[i] == flat[i] else 0.0
        missing[np.uint64(margin + i)] = flat[i] != flat[i]
    lost = np.zeros(area, np.int64)
    for k in range(reach):
        offsets[k] = offset = np.uint64(margin + steps[k, 0] * size + steps[k, 1])
        for i in range(area):
            lost[i] |= missing[offset + np.uint64(i)] << k

    values, places = aligned(area * whole(reach)).reshape(area, whole(reach)), np.empty((area, 2))
    pattern_of, masks = np.empty(area, np.uint64), np.empty(area, np.int64)
    bits = 12 if area <= 1024 else 15
    slots = np.zeros(1 << bits, np.int16)  # A hash table of patterns, counted from 1.
    pixels, patterns = np.int64(0), np.int64(0)
    for row in range(size):
        for column in range(size):
            here, pixel = np.uint64(row * size + column), np.uint64(pixels)
            if flat[here] != flat[here]:
                continue
            store(values, (pixel, whole(reach) - WIDTH), spread_double(0.0))
            for k in range(reach):
                values[pixel, k] = padded[here + offsets[k]]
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
