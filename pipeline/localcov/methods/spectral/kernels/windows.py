"""Square windows cut from a block, each with its plane taken out."""

import math

import numpy as np

from localcov.numerics import Array, Floats, Integers
from localcov.numerics.jit import exact_kernel, kernel

#: ``scale`` is the root mean square about the plane, and 0 if that is mere rounding. It is
#: infinite if the squares are too large or too small for float64. ``flat_pixels`` counts those that
#: equal both the next in their row and the next in their column.
SUMMARY = np.dtype([("valid", np.int64), ("flat_pixels", np.int64), ("scale", np.float64)])


@kernel
def detrend(
    values: Array, corners: Integers, rounding: float, windows: Floats, summaries: Array
) -> None:
    """Fill ``windows`` with what is left about the least-squares plane, divided by its scale.

    Missing and infinite pixels become NaN. ``rounding`` is the relative precision of the values.
    """
    size = windows.shape[1]
    pixels = windows.reshape(len(windows), size * size)
    down, across = np.empty(size * size), np.empty(size * size)
    for i in range(size * size):
        down[i], across[i] = i // size - (size - 1) / 2, i % size - (size - 1) / 2
    for index in range(len(windows)):
        window, summary = pixels[index], summaries[index]
        top, left = np.uint64(corners[index, 0]), np.uint64(corners[index, 1])
        for i in range(size):
            for j in range(size):
                windows[index, i, j] = values[top + np.uint64(i), left + np.uint64(j)]
        valid = flat_pixels = np.int64(0)
        for i in range(size * size):
            valid += abs(window[i]) < np.inf
        for i in range(size * (size - 1)):
            flat_pixels += (window[i] == window[i + 1]) & (window[i] == window[i + size])
        summary.valid, summary.flat_pixels, summary.scale = valid, flat_pixels, 0.0
        if valid > size:  # So not all in one line.
            summary.scale = _remove_plane(window, down, across, valid, rounding)


@exact_kernel
def _shift(window: Floats) -> float:
    """Subtract the first valid value, so that an offset costs no digits, and return it."""
    first = 0
    while not abs(window[first]) < np.inf:
        first += 1
    offset = window[first]
    for i in range(len(window)):
        window[i] = window[i] - offset if abs(window[i]) < np.inf else np.nan
    return offset


@kernel
def _remove_plane(
    window: Floats, down: Floats, across: Floats, valid: np.int64, rounding: float
) -> float:
    offset = _shift(window)
    size = z = zy = zx = zz = y = x = yy = xy = xx = 0.0
    for i in range(len(window)):
        present = window[i] == window[i]
        value = window[i] if present else 0.0
        dy, dx = down[i] if present else 0.0, across[i] if present else 0.0
        z, zy, zx, zz = z + value, zy + value * dy, zx + value * dx, zz + value * value
        size += abs(value)
        y, x, yy, xy, xx = y + dy, x + dx, yy + dy * dy, xy + dy * dx, xx + dx * dx
    z, y, x = z / valid, y / valid, x / valid
    zy, zx = zy - valid * z * y, zx - valid * z * x
    yy, xy, xx = yy - valid * y * y, xy - valid * x * y, xx - valid * x * x
    slope_y = (zy * xx - zx * xy) / (xx * yy - xy * xy)
    slope_x = (zx * yy - zy * xy) / (xx * yy - xy * xy)
    centre = z - slope_y * y - slope_x * x
    squares = 0.0
    for i in range(len(window)):
        value = window[i] - centre - slope_y * down[i] - slope_x * across[i]
        squares += value * value if value == value else 0.0
        window[i] = value
    scale, spread = math.sqrt(squares / valid), math.sqrt(zz / valid)
    if not (spread < 1e150 and (spread > 1e-140 or size == 0)):
        return np.inf
    if not rounding * (abs(offset + z) + spread) / 2 + 1e-14 * spread < scale:
        scale = 0.0
    factor = 1 / scale if scale > 0 else 0.0
    for i in range(len(window)):
        window[i] *= factor
    return scale
