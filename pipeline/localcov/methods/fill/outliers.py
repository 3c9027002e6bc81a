"""Find outliers among the known pixels. They are not kriged from, but come back unchanged.

A blunder is a spike or a pit, and is never a neighbour. An isolated outlier is a small, untypical
feature among gaps, such as a lake that a cloud mask left behind. Only the smallest patches use it.

The limits were chosen by trial on Mount Rainier's DEM of 2015, and under moved clouds in the MODIS
temperatures of Heaton et al. and two Landsat scenes.
"""

import numpy as np
from scipy import ndimage

from localcov.methods.fill.kernels.means import local_mean
from localcov.methods.fill.kernels.outliers import CELL, CELL_RADIUS, score_outliers, score_spikes
from localcov.numerics.arrays import Array, Booleans, Floats, Floats32, Integers32

#: A blunder lies this many times as far from the local median plane as is usual there.
BLUNDER = 8.0
#: An isolated outlier has a pixel over STRAY sd from the local mean, and takes in the adjoining
#: ones over FRINGE_SD.
STRAY, FRINGE_SD = 3.5, 1.2
#: It has at most MAX_PIXELS over the first limit, and under MAX_KNOWN_SHARE round it is known.
MAX_PIXELS, MAX_KNOWN_SHARE = 40, 0.6
#: A pixel is on an island if at most ISLAND_PIXELS are known in a square of this side round it.
ISLAND_PIXELS, _ISLAND_SIDE = 64, 25


def spike_scores(values: Array) -> Floats32:
    """The score of each spike or pit, to be compared with `BLUNDER`. All else is 0."""
    padding = [(0, -size % CELL) for size in values.shape]
    whole = np.ascontiguousarray(values, float)
    whole = np.pad(whole, padding, constant_values=np.nan) if np.any(padding) else whole
    return score_spikes(whole, BLUNDER / 3)[: len(values), : values.shape[1]]


def blunders(values: Array) -> Booleans:
    """Which pixels of an array of rows and columns are spikes or pits. NaN is missing.

    A cliff, a shore or a road is none, since it goes on beyond a window of 9 pixels. The answer
    depends on pixels up to 12 away, and on where the array starts unless that is a multiple of 4.
    """
    return spike_scores(values) > BLUNDER


def isolated_outliers(values: Floats, missing: Booleans) -> Booleans:
    """Which pixels are in small, untypical features among gaps, or on their mixed shores.

    A cloud mask leaves lakes and cloud edges behind. They tell of the next few pixels, and no more.
    """
    known = values == values
    counts, areas = _per_cell(known), _per_cell(missing | known)
    near = (_near(cells, CELL_RADIUS) for cells in (counts, areas))
    sparse = (counts > 0) & (next(near) < MAX_KNOWN_SHARE * next(near))
    scores = score_outliers(values, sparse, STRAY, MAX_PIXELS)
    # The square round any pixel of a cell holds the 5 × 5 cells round that.
    has_islands = ((counts > 0) & (_near(counts, 2) <= ISLAND_PIXELS)).any()
    if has_islands and (on_islands := _island_scores(values)) is not None:
        scores = np.where(on_islands == on_islands, on_islands, scores)
    found, square = scores > STRAY, np.ones((3, 3), bool)
    if found.any():
        found = ndimage.binary_dilation(found, square, 3, scores > FRINGE_SD)
        found = ndimage.binary_dilation(found, square, 1, scores > 0)
    return found


def _per_cell(flags: Booleans) -> Integers32:
    rows = flags.reshape(-1, CELL, flags.shape[1]).sum(axis=1, dtype=np.int32)
    return sum((rows[:, first::CELL] for first in range(1, CELL)), rows[:, ::CELL])


def _near(counts: Integers32, radius: int) -> Floats:
    """The sum over the cells within ``radius``."""
    side = 2 * radius + 1
    return np.rint(ndimage.uniform_filter(counts * float(side**2), side, mode="constant"))


def _island_scores(values: Floats) -> Floats | None:
    """As `score_outliers`, for small islands against the mainland. NaN elsewhere; None if none."""
    known = values == values
    around = ndimage.uniform_filter(known * float(_ISLAND_SIDE**2), _ISLAND_SIDE)
    island = known & (around < ISLAND_PIXELS + 0.5)
    if not island.any():
        return None
    mainland = np.where(island, np.nan, values - values[island][0])
    mean, squares = local_mean(mainland, 5, 5), local_mean(mainland**2, 5, 5)
    enough = local_mean(known & ~island, 5, 5) > 0.02
    with np.errstate(invalid="ignore", divide="ignore"):
        scores = (values - values[island][0] - mean) / np.sqrt(squares - mean**2)
    judged, window = island & enough & np.isfinite(scores), np.ones(13)
    cubes = np.where(judged, scores, 0) ** 3
    side = np.sign(ndimage.correlate1d(ndimage.correlate1d(cubes, window, 0), window, 1))
    return np.where(judged, np.where(judged, scores, 0) * side, np.nan)
