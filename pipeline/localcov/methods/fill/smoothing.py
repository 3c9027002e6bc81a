"""Smoothing: local means of the known pixels, and the filter for the depths of wide gaps.

Deep in a wide gap, neighbouring patches disagree enough to show as blocks in a hillshade. A kriged
surface has no detail much finer than its distance from the data, so a filter that is narrower than
that distance removes the blocks and little else.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from localcov.methods.fill.kernels.means import blur
from localcov.numerics.arrays import Floats

#: The half-widths of the Hann filters, which equal the spacings of the three sizes of patch.
FILTER_RADII = (8, 16, 32)
#: A filter fades in from this many radii inside the filled area to twice as many. It exceeds √2, so
#: that the filter's corners stay inside.
CLEARANCE = 1.5


def local_sums(
    values: NDArray[Any], finest: int, coarsest: int, fading: float = 1.0, weights: Any = 1.0
) -> tuple[Floats, Floats]:
    """The `blur` of ``weights`` times the values that are not NaN, and that of those weights."""
    known = values == values
    mass = known * np.asarray(weights, float)
    sums = blur(np.where(known, values, 0) * mass, finest, coarsest, fading)
    return sums, blur(mass, finest, coarsest, fading)


def local_mean(values: NDArray[Any], *widths: Any) -> Floats:
    """The ratio of the two `local_sums`. It is NaN where no known pixel is within their reach."""
    with np.errstate(invalid="ignore"):
        return np.divide(*local_sums(values, *widths))


def ramp(depth: NDArray[np.floating], start: float) -> Floats:
    """A smooth rise from 0 at depth ``start`` to 1 at twice that."""
    rise = np.clip(depth.astype(float) / start - 1, 0, 1)
    return rise * rise * (3 - 2 * rise)


def smooth_deep(surface: Floats, clearance: NDArray[np.floating]) -> Floats:
    """``surface``, smoothed the more the larger ``clearance``: the distance to an unfilled pixel.

    Where ``clearance`` is above 0, the array must reach the largest radius further.
    """
    result = surface.copy()
    for radius in FILTER_RADII:
        window = np.hanning(2 * radius + 3)[1:-1] / (radius + 1)
        labels, _ = ndimage.label(clearance > CLEARANCE * radius)
        for label, spans in enumerate(ndimage.find_objects(labels), 1):
            box = tuple(slice(span.start - radius, span.stop + radius) for span in spans)
            smooth = ndimage.correlate1d(ndimage.correlate1d(surface[box], window, 0), window, 1)
            change = (smooth - result[box]) * ramp(clearance[box], CLEARANCE * radius)
            # Changes that are NaN, or only rounding errors, are not applied.
            real = (labels[box] == label) & (np.abs(change) > 1e-14 * np.abs(smooth))
            result[box][real] += change[real]
    return result
