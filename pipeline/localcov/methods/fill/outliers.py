"""Known pixels that are not to steer a fill. They still come back unchanged.

The limits were chosen on Mount Rainier's DEM of 2015, and under moved clouds in the MODIS
temperatures of Heaton et al. and two Landsat scenes.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from localcov.methods.fill.kernels.blunders import CELL, standing_off
from localcov.methods.fill.kernels.strays import untypical
from localcov.methods.fill.spread import local_mean
from localcov.numerics.arrays import Booleans

#: A blunder lies this many times as far off the local plane as is usual there.
BLUNDER = 8.0
#: A stray feature has a pixel beyond the first number of sd, and goes on to the second.
STRAY, FRINGE = 3.5, 1.2
#: It has no more than so many of the first, and no more than this share round it is known.
LARGEST, CROWDED = 40, 0.6
#: A pixel is on an island if there are no more than so many known in a square of this side.
ISLAND, _SIDE = 64, 25


def standing(values: NDArray[Any]) -> NDArray[np.float32]:
    """How far each spike or pit stands off, in the measure of `BLUNDER`. All else is 0."""
    padding = [(0, -size % CELL) for size in values.shape]
    whole = np.pad(np.asarray(values, float), padding, constant_values=np.nan)
    return standing_off(whole, BLUNDER / 3)[: len(values), : values.shape[1]]


def blunders(values: NDArray[Any]) -> Booleans:
    """Which pixels of an array of rows and columns are spikes or pits. NaN is missing.

    A cliff, a shore or a road is none, since it goes on beyond a window of 9 pixels. The answer
    depends on pixels up to 12 away, and on where the array starts unless that is a multiple of 4.
    """
    return standing(values) > BLUNDER


def strays(values: NDArray[np.float64], missing: Booleans) -> Booleans:
    """Small, untypical features among gaps, with the mixed pixels of their shores.

    A cloud mask leaves lakes and cloud edges behind. They tell of the next few pixels, and no more.
    """
    room = (missing | (values == values)).reshape(len(values) // CELL, CELL, -1, CELL)
    off = untypical(values, room.sum(axis=(1, 3), dtype=float), STRAY, LARGEST, CROWDED)
    if (far := _marooned(values)) is not None:
        off = np.where(far == far, far, off)
    found, square = off > STRAY, np.ones((3, 3), bool)
    if found.any():
        found = ndimage.binary_dilation(found, square, 3, off > FRINGE)
        found = ndimage.binary_dilation(found, square, 1, off > 0)
    return found


def _marooned(values: NDArray[np.float64]) -> NDArray[np.float64] | None:
    """As `untypical`, for small islands, which are set against the mainland. Elsewhere NaN."""
    known = values == values
    island = known & (ndimage.uniform_filter(known * float(_SIDE**2), _SIDE) < ISLAND + 0.5)
    if not island.any():
        return None
    mainland = np.where(island, np.nan, values - values[island][0])
    mean, squares = local_mean(mainland, 5, 5), local_mean(mainland**2, 5, 5)
    enough = local_mean(known & ~island, 5, 5) > 0.02
    with np.errstate(invalid="ignore", divide="ignore"):
        off = (values - values[island][0] - mean) / np.sqrt(squares - mean**2)
    judged, window = island & enough & np.isfinite(off), np.ones(13)
    cubes = np.where(judged, off, 0) ** 3
    side = np.sign(ndimage.correlate1d(ndimage.correlate1d(cubes, window, 0), window, 1))
    return np.where(judged, np.where(judged, off, 0) * side, np.nan)
