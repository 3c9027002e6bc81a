"""The filter for the depths of wide gaps.

There, neighbouring patches disagree enough to show as blocks in a hillshade. A kriged surface has
no detail much finer than its distance from the data, so a filter that is narrower than that
distance removes the blocks and little else.
"""

import numpy as np

from localcov.methods.fill.kernels.cover import rise
from localcov.numerics.arrays import Floats, Floats32
from localcov.numerics.jit import kernel
from localcov.numerics.simd import (
    WIDTH,
    any_positive,
    if_less,
    load,
    load_first,
    spread_double,
    store,
)

#: The half-widths of the Hann filters, which equal the spacings of the three sizes of patch.
FILTER_RADII = (8, 16, 32)
#: A filter fades in from this many radii inside the filled area to twice as many. It exceeds √2, so
#: that the filter's corners stay inside.
CLEARANCE = 1.5


@kernel
def smooth_deep(surface: Floats, clearance: Floats32) -> Floats:
    """``surface``, smoothed the more the larger ``clearance``: the distance to an unfilled pixel.

    Where ``clearance`` is above 0, the array must reach the largest radius further.
    """
    result, width, widest = surface.copy(), surface.shape[1], FILTER_RADII[-1]
    line, smooth = np.zeros(width + 2 * widest + WIDTH), np.zeros(WIDTH)
    for radius in FILTER_RADII:
        window, start = np.hanning(2 * radius + 3)[1:-1] / (radius + 1), CLEARANCE * radius
        stop = 4 * start if radius < widest else np.inf  # Where the next one has taken over.
        for y in range(len(surface)):
            done = 0  # Up to this column, ``line`` has this row filtered down the columns.
            for x in range(0, width, WIDTH):
                room = load_first(clearance, (y, x), width - x)
                if not any_positive(if_less(room, stop, room - start, 0.0)):
                    continue
                done = max(done, x - radius)
                while done < min(x + WIDTH + radius, width):
                    total = spread_double(0.0)
                    for k, weight in enumerate(window):
                        total += weight * load_first(surface, (y + k - radius, done), width - done)
                    store(line, (widest + done,), total)
                    done += WIDTH
                total = spread_double(0.0)
                for k, weight in enumerate(window):
                    total += weight * load(line, (widest + x + k - radius,))
                store(smooth, (0,), total)
                for at in range(x, min(x + WIDTH, width)):
                    change = (smooth[at - x] - result[y, at]) * rise(clearance[y, at], start)
                    # Changes that are NaN, or only rounding errors, are not applied.
                    if abs(change) > 1e-14 * abs(smooth[at - x]):
                        result[y, at] += change
    return result
