"""Predict each layer of a series from the others at the same place.

Dates go together differently at different scales: the texture of the ground stays, while haze and
ocean fronts do not. So each layer is split into three bands of scale, and each band is predicted
with a covariance of its own. The split needs layers without gaps, which a first prediction gives.
A layer's own values never enter its prediction, so its residuals are alike in and round its gaps.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.methods.fill.kernels.means import add_doubled, halve
from localcov.methods.fill.series.covariance import Covariance
from localcov.numerics.arrays import Booleans, Floats, Floats32

#: A prediction depends on pixels up to this far beyond its square of 16 pixels.
MARGIN = 42
#: Each band has cells this many times as wide as the last: of 1, 4 and 16 pixels.
BANDS, _FACTOR = 3, 4

#: Gives the covariance of a band, from its number, values and known shares. 0 is all bands.
Covariances = Callable[[int, Floats32, Floats32], Covariance]


def reduced(values: NDArray[Any], factor: int = _FACTOR) -> Floats:
    """A smooth mean in cells of ``factor`` pixels, which is a power of 2."""
    return reduced(halve(np.asarray(values, float)), factor // 2) if factor > 1 else values


def expanded(values: NDArray[Any], factor: int = _FACTOR) -> Floats:
    """Cells, interpolated at ``factor`` times the resolution."""
    if factor == 1:
        return values
    fine = np.zeros((2 * len(values), 2 * values.shape[1]))
    add_doubled(fine, 0.0, np.asarray(values, float), 1.0)
    return expanded(fine, factor // 2)


def predict(
    layer: Callable[[int], Floats32], count: int, covariances: Covariances
) -> tuple[Floats32, Floats32, Booleans]:
    """Each layer's prediction and its variance, and the pixels that any layer has.

    ``layer`` gives the values of each of ``count`` layers, about a mean of 0 and NaN in gaps.
    """
    values = np.empty((count, *layer(0).shape), np.float32)
    shares = np.empty_like(values)
    for index in range(count):
        known = ~np.isnan(own := layer(index))
        values[index], shares[index] = np.where(known, own, 0), known
    seen = np.asarray(shares.any(axis=0))
    covariances(0, values, shares).predict(values, shares)
    for index in range(count):
        known = ~np.isnan(own := layer(index))
        if known.any():  # The residuals at a gap's rim are carried a little way into it.
            rim = reduced(np.where(known, own - values[index], 0)) / (reduced(known) + 0.1)
            values[index] = np.where(known, own, values[index] + expanded(rim))
        shares[index] = known
    _predict_bands(values, shares, seen.astype(float), 1, covariances)
    return values, shares, seen


def _predict_bands(
    values: Floats32, shares: Floats32, seen: Floats, band: int, covariances: Covariances
) -> None:
    """As `Covariance.predict`, for this band and the coarser ones. Pixels weigh as ``seen``."""
    if band == BANDS:
        covariances(band, values, shares).predict(values, shares)
        return
    cells = reduced(seen)
    to_cells, to_pixels = 1 / (cells + 1e-9), 1 / (expanded(cells) + 1e-9)
    coarse, known = np.empty((2, len(values), *cells.shape), np.float32)
    for index, (own, share) in enumerate(zip(values, shares, strict=True)):
        coarse[index] = (sums := reduced(own * seen)) * to_cells
        known[index] = np.round(16 * reduced(share * seen) * to_cells) / 16
        own -= expanded(sums) * to_pixels
    covariances(band, values, shares).predict(values, shares)
    _predict_bands(coarse, known, cells, band + 1, covariances)
    for fine, wide in (values, coarse), (shares, known):
        for index, own in enumerate(fine):
            own += expanded(wide[index] * cells) * to_pixels
