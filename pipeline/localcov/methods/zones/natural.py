"""How far a zone's mean would differ on another stretch of the same kind of ground.

The zone is averaged over a few dozen cells. Covariances, from white noise to a smooth trend, are
weighted by their restricted likelihood on those cells. Each gives a variance for the difference
between the zone and a like one beside it. Their square roots are averaged, since a faint trend can
seldom be ruled out, and would dominate a mean of the variances.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from localcov.ground.boxes import Box, Pixel
from localcov.numerics.arrays import Floats

#: A piece is summed on a lattice of at most this many cells across. A zone's are then merged until
#: there are no more than _MOST_CELLS. Fewer than _FEWEST_CELLS give no error.
_ACROSS, _MOST_CELLS, _FEWEST_CELLS = 48, 81, 4
#: The covariances are Matérn's, each with a smoothness and a range as a share of the zone's width.
_MODELS = (0.5, 0.03), (0.5, 0.1), (0.5, 0.3), (0.5, 3.0), (1.5, 0.1), (1.5, 0.3), (1.5, 1.0)
#: White noise is added to each, with these ratios to its variance between cells.
_NOISES = np.array([1e-3, 0.03, 0.3, 3, 1e3])


def cells_of(values: NDArray[Any], weights: Floats, box: Box) -> NDArray[Any]:
    """For each cell with values, the weighted sums of 1, the row, the column and the value."""
    rows, columns = np.nonzero((weights > 0) & ~np.isnan(values))
    if not len(rows):
        return np.zeros((4, 0))
    terms = [np.ones(len(rows)), rows + box.top, columns + box.left, values[rows, columns]]
    side = int(max(np.ptp(rows), np.ptp(columns))) // _ACROSS + 1
    return _merged(np.array(terms) * weights[rows, columns], np.array([rows, columns]), side)


def _merged(sums: NDArray[Any], places: NDArray[Any], side: float) -> NDArray[Any]:
    """The ``sums`` added up in each square of that ``side`` that holds any of their ``places``."""
    rows, columns = ((places - places.min(axis=1, keepdims=True)) / side + 1e-6).astype(int)
    squares = rows * (columns.max() + 1) + columns
    found = np.zeros((len(sums), squares.max() + 1), sums.dtype)
    for total, terms in zip(found, sums, strict=True):
        np.add.at(total, squares, terms)
    return found[:, found[0].real > 0]


def natural_variance(pieces: Sequence[NDArray[Any]], pixel: Pixel) -> float:
    """Half the variance of that difference, from the `cells_of` each piece. NaN if too small."""
    fine = np.hstack(pieces)
    if fine.shape[1] < _FEWEST_CELLS:
        return math.nan
    sums, side, scale = fine, min(pixel), np.array(pixel)[:, None]
    places = (fine[1:3] / fine[0]).real * scale
    side = max(side, np.ptp(places, axis=1).max() / _MOST_CELLS)
    while sums.shape[1] > _MOST_CELLS:
        sums = _merged(fine, places, side := 1.2 * side)
    areas, means = sums[0].real, sums[3] / sums[0]
    if np.iscomplexobj(means):  # Of unit vectors, only the part across their mean turns it.
        means = (means * np.exp(-1j * np.angle(areas @ means))).imag
    if np.ptp(means) <= 1e-12 * np.abs(means).max():
        return 0.0
    return _mixture(means, areas / areas.sum(), (sums[1:3] / sums[0]).real * scale, side)


def _mixture(means: Floats, shares: Floats, places: Floats, side: float) -> float:
    """The same for cells of this ``side``, with their ``shares`` of the zone."""
    squares = ((places[:, :, None] - places[:, None]) ** 2).sum(axis=0)
    width, free = math.sqrt(3 * shares @ squares @ shares), len(means) - 1
    # Contrasts that leave out the zone's mean, and in which white noise stays white.
    root = np.sqrt(shares)
    contrasts = np.linalg.qr(root[:, None], "complete")[0][:, 1:] * root[:, None]
    logs, variances = [], []
    for smoothness, reach in _MODELS:
        # Points in one cell are some way apart too. The like zone lies one width away.
        lags = np.sqrt([squares + side**2 / 6, squares + width**2]) / (reach * width)
        own, beside = np.exp(-lags) * (1 + lags * (smoothness > 1))
        powers, modes = np.linalg.eigh(contrasts.T @ own @ contrasts)
        noises = _NOISES * powers.mean()
        powers = powers.clip(0) + noises[:, None]
        scales = np.mean((means @ contrasts @ modes) ** 2 / powers, axis=1)
        logs.append(-(np.log(powers).sum(axis=1) + free * np.log(scales)) / 2)
        variances.append(scales * (max(shares @ (own - beside) @ shares, 0) + noises))
    typical = special.softmax(np.ravel(logs)) @ np.sqrt(np.ravel(variances))
    return float(typical * special.stdtrit(free, 0.975) / special.ndtri(0.975)) ** 2
