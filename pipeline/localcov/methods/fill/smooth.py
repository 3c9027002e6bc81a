"""Irons out the swell that blending leaves deep in a wide gap, where patches disagree most.

A kriged surface has no detail much finer than its distance from the data, so a filter that is
narrower than that distance takes little else away.
"""

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from localcov.numerics.arrays import Floats

#: Half-widths of the filters.
RADII = (8, 16, 32)
#: A filter fades in from this many radii of room, where its corners just fit, to twice as many.
FITS = 1.5


def ramp(depth: NDArray[np.floating], start: float) -> Floats:
    """A smooth rise from 0 at depth ``start`` to 1 at twice that."""
    rise = np.clip(depth.astype(float) / start - 1, 0, 1)
    return rise * rise * (3 - 2 * rise)


def iron(surface: Floats, room: NDArray[np.floating]) -> Floats:
    """``surface`` smoothed, the more the larger ``room``: the distance to an unfilled pixel.

    Where ``room`` is above 0, the array must reach the largest radius further.
    """
    ironed = surface.copy()
    for radius in RADII:
        window = np.hanning(2 * radius + 3)[1:-1] / (radius + 1)
        labels, _ = ndimage.label(room > FITS * radius)
        for label, spans in enumerate(ndimage.find_objects(labels), 1):
            box = tuple(slice(span.start - radius, span.stop + radius) for span in spans)
            smooth = ndimage.correlate1d(ndimage.correlate1d(surface[box], window, 0), window, 1)
            change = (smooth - ironed[box]) * ramp(room[box], FITS * radius)
            # Neither NaN nor mere rounding is let in.
            real = (labels[box] == label) & (np.abs(change) > 1e-14 * np.abs(smooth))
            ironed[box][real] += change[real]
    return ironed
