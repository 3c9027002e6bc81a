"""Moving a raster by part of a pixel, and the maps of its difference from another."""

import numpy as np
from numpy.typing import NDArray

from localcov.numerics import Array, Floats
from localcov.numerics.jit import kernel

#: The bits of the flags for a pixel that the moved raster, or else the reference, lacks.
NO_RASTER, NO_REFERENCE = 1, 2


@kernel
def interpolate(source: Array, taps: Array, limit: float, out: Array) -> None:
    """Fill ``out`` from the 4 × 4 pixels of ``source`` that start at the same row and column.

    ``taps`` holds four weights for each of (cubic, linear) and (rows, columns). The linear value
    is taken where the cubic one is missing or differs from it by over ``limit``. So a blunder does
    not ring. Beside a void, the nearest pixel is carried along its slope, so voids hardly grow.
    """
    wide, narrow = np.empty((2, source.shape[1]), source.dtype), np.empty_like(out[:2])
    for row in range(len(out)):
        wide[:], narrow[:] = 0, 0
        for kind in range(2):
            for tap in range(4):
                _add(wide[kind], taps[kind, 0, tap], source[row + tap])
            for tap in range(4):
                _add(narrow[kind], taps[kind, 1, tap], wide[kind, tap:])
        for column in range(out.shape[1]):
            cubic, linear = narrow[0, column], narrow[1, column]
            out[row, column] = cubic if abs(cubic - linear) <= limit else linear
        for column in range(out.shape[1]):
            if np.isnan(out[row, column]):
                out[row, column] = _carried(source, row, column, taps[1, 0, 2], taps[1, 1, 2])


@kernel
def _carried(source: Array, row: int, column: int, down: float, across: float) -> float:
    """The value at 1 + ``down`` and 1 + ``across`` from a pixel, on the plane of the nearest."""
    i, j = row + 1 + (down > 0.5), column + 1 + (across > 0.5)
    value = nearest = source[i, j]
    for part, di, dj in (down - (down > 0.5), 1, 0), (across - (across > 0.5), 0, 1):
        if part:
            way = 1 if part > 0 else -1
            rise = source[i + way * di, j + way * dj] - nearest
            rise = nearest - source[i - way * di, j - way * dj] if np.isnan(rise) else rise
            value += abs(part) * rise
    return float(value)


@kernel
def _add(total: Array, weight: float, values: Array) -> None:
    if weight:  # A pixel with no weight may be missing.
        for index in range(len(total)):
            total[index] += weight * values[index]


@kernel
def compare(
    aligned: Array,
    reference: Array,
    sides: Floats,
    variances: Floats,
    level: Floats,
    shift: Floats,
    difference: Array,
    sd: Array,
    flags: NDArray[np.uint8],
) -> None:
    """Fill the last three from two surfaces, which have a margin of one pixel.

    ``sides`` is the width and height of each row's pixels. ``variances`` is a table along
    tan(slope) / (1 + tan(slope)), whose last entry is for an unknown slope. To that are added
    each row's polynomial of the column in ``level``, and what the covariance ``shift`` gives.
    """
    last, index = len(variances) - 1, np.empty(sd.shape[1], np.uint32)
    for i in range(len(sd)):  # Each loop but the second is vectorised.
        above, middle, below, own = reference[i], reference[i + 1], reference[i + 2], sd[i]
        wide, high = np.float32(sides[i, 0]), np.float32(sides[i, 1])
        for j in range(len(own)):
            across, down = (middle[j + 2] - middle[j]) / 2, (below[j + 1] - above[j + 1]) / 2
            tangent = np.sqrt(np.float32((across / wide) ** 2 + (down / high) ** 2))
            known = tangent < np.inf
            index[j] = np.int32(tangent / (1 + tangent) * (last - 1) + 0.5 if known else last)
            moved = down * (down * shift[0, 0] + 2 * across * shift[0, 1]) + across**2 * shift[1, 1]
            own[j] = level[i, 0] + j * (level[i, 1] + j * level[i, 2]) + (moved if known else 0)
        for j in range(len(own)):
            own[j] += variances[index[j]]
        for j in range(len(own)):
            here = aligned[i + 1, j + 1]
            difference[i, j] = change = here - middle[j + 1]
            own[j] = np.nan if np.isnan(change) else np.sqrt(own[j])
            flags[i, j] = NO_RASTER if np.isnan(here) else NO_REFERENCE * np.isnan(change)
