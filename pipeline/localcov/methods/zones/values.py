"""The mean and total of a plain raster, or of the difference of two."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from localcov.methods.zones.covariance import Covariance, PartialVariance
from localcov.methods.zones.stable.model import ErrorModel
from localcov.methods.zones.stable.sample import gradients, slopes_of
from localcov.methods.zones.sums import Piece, Sum
from localcov.methods.zones.tiles import Arrays
from localcov.methods.zones.voids import find_blunders, krige_voids
from localcov.numerics.arrays import Floats


@dataclass(frozen=True)
class ValueMeasure:
    """The `sums.Measure` for plain values. Errors of voids and of measurement are independent.

    That holds closely, because the weights of a kriging error add up to 0 round each void.
    """

    #: Whether the second array is taken off the first.
    minus: bool
    keep_blunders: bool
    model: ErrorModel | None

    @property
    def correlations(self) -> Sequence[Covariance | None]:
        return [self.model.correlation if self.model else None]

    def __call__(self, piece: Piece, arrays: Arrays) -> list[Sum]:
        values = arrays[0].astype(float) - (arrays[1] if self.minus else 0)
        count, given = 0, values
        if not self.keep_blunders:
            blunders = find_blunders(values, piece.cover > 0)
            values = np.where(blunders, np.nan, given)
            count = int(np.count_nonzero(piece.weights[blunders]))
        found = with_voids(piece, values)
        found.blunders = count
        if count and (kept := with_voids(piece, given)).represented:
            found.left_out = (kept.total - found.total).real
        if self.model and found.represented:
            scale = self.model.scale
            sloping = self.minus and len(scale.slopes)
            sds = scale.at(slopes_of(*gradients(arrays[:2], piece.pixel))) if sloping else scale.sd
            found.noise = piece.weights * sds
        return [found]


def with_voids(piece: Piece, values: Floats) -> Sum:
    """The sum of ``values`` with their voids kriged. It is empty if the zone has none here."""
    missing = np.isnan(values)
    if not (piece.cover[~missing] > 0).any():
        return Sum()
    found = Sum.of(values, piece.weights)
    if (wanted := piece.weights * missing).any():
        kriged = krige_voids(values, piece.cover, wanted, piece.pixel)
        if kriged.covariance is None and piece.cell:  # It gets the mean of the other pieces.
            return Sum()
        found.total += kriged.total
        found.represented += float(wanted.sum())
        found.error_unknown = kriged.covariance is None
        if kriged.covariance:
            error, covariance = kriged.error, kriged.covariance
            share = PartialVariance.of(error, piece.box, covariance, piece.pixel, piece.cell)
            found.voids = replace(share, variance=share.variance + kriged.mixed)
    return found
