"""The mean and total of a plain raster, or of the difference of two."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from localcov.methods.align import Alignment, ErrorModel, gradients, slopes_of
from localcov.methods.zones.natural import cells_of
from localcov.methods.zones.sums import Piece, Sum
from localcov.methods.zones.tally import Asked, Tally
from localcov.methods.zones.voids import krige_voids
from localcov.numerics.arrays import Booleans, Floats
from localcov.numerics.blunders import find_blunders
from localcov.numerics.covariance import Covariance, PartialVariance
from localcov.rasters.tiles import HALO, Arrays


@dataclass(frozen=True)
class ValueMeasure:
    """The `sums.Measure` for plain values. Errors of voids and of measurement are independent.

    That holds closely, because the weights of a kriging error add up to 0 round each void. The
    first sum is over the whole piece, and any others are over its bands of height.
    """

    #: Whether the second array is taken off the first.
    minus: bool
    keep_blunders: bool
    model: ErrorModel | None = None
    alignment: Alignment | None = None
    #: The error of the outlines as a length on the ground, or 0.
    outline_error: float = 0.0
    #: The height of a band, and the bands. Band n starts at n times that height.
    height_step: float = 0.0
    bands: range = range(0)
    asked: Asked = Asked()  # noqa: RUF009
    #: Whether to sum 1 for each value that is over the limit, in place of the values.
    over: bool = False
    #: Whether the raster is a map of `krige`, whose error it does not show.
    kriged: bool = False

    @property
    def correlations(self) -> Sequence[Covariance | None]:
        return [self.model.correlation if self.model else None] * (1 + len(self.bands))

    def __call__(self, piece: Piece, arrays: Arrays) -> Iterator[Sum]:
        given = arrays[0].astype(float) - (arrays[1] if self.minus else 0)
        blunders = np.zeros(given.shape, bool)
        if not self.keep_blunders:
            blunders = find_blunders(given, piece.cover > 0)
        values = np.where(blunders, np.nan, given)
        sds: Floats | float = self.model.scale.sd if self.model else 0
        if self.model and self.minus:
            gradient = gradients(arrays[:2], piece.pixel)
            sds = self.model.scale.at(slopes_of(*gradient))
        rim = _rim(piece, values, self.outline_error) if self.outline_error else None
        for weights in self._weights(piece, arrays, blunders):
            if not weights.any():
                yield Sum()
                continue
            part = piece._replace(weights=weights)
            if self.over and self.asked.exceed is not None:
                yield _over(part, values - self.asked.exceed, sds)
                continue
            found = with_voids(part, values)
            if self.asked.quantiles:
                found.tally = Tally.of(values[None], weights, self.asked)
            if self.asked.compare:
                found.cells = cells_of(values, weights, piece.box)
            found.blunders = int(np.count_nonzero(weights[blunders]))
            if found.blunders and (kept := with_voids(part, given)).represented:
                found.left_out = (kept.total - found.total).real
            if self.model and found.represented:
                found.noise = noise = weights * sds
                if fit := self.alignment:
                    found.terms["fit"] = fit.terms(piece.box, weights, noise, gradient, piece.pixel)
            if rim is not None:
                found.terms["rim"] = np.tensordot(rim, weights)
            yield found

    def _weights(self, piece: Piece, arrays: Arrays, blunders: Booleans) -> Iterator[Floats]:
        """Those of the piece, and of each band. A pixel with no height has that of the nearest."""
        yield piece.weights
        if self.bands:
            heights = np.where(np.isnan(arrays[1]), arrays[0], arrays[1])
            if (missing := blunders | np.isnan(heights)).any():
                nearest = ndimage.distance_transform_edt(missing, None, False, True)
                heights = heights[tuple(nearest)]
            bands = (heights // self.height_step).clip(self.bands[0], self.bands[-1])
            yield from (piece.weights * (bands == band) for band in self.bands)


def _over(piece: Piece, excess: Floats, sds: Floats | float) -> Sum:
    """The area where ``excess`` is above 0, with that in the voids by indicator kriging.

    Noise biases such an area, so its error of measurement does not average out. It is half of what
    the area changes by if all values move from one sd down to one sd up.
    """
    found = with_voids(piece, np.heaviside(excess, 0))
    # Known pixels that are all on one side of the limit do not prove that the voids are.
    unseen = (found.represented - found.observed) / (np.count_nonzero(piece.weights) + 2)
    found.shared = unseen + piece.weights[np.abs(excess) < sds].sum() / 2
    return found


def _rim(piece: Piece, values: Floats, width: float) -> Floats:
    """Three maps for the error of an outline, which are to be summed with the piece's weights.

    They give the outline's length, and the known area and the total within ``width`` of it.
    """
    length = 2 * np.hypot(*np.gradient(piece.cover, *piece.pixel))
    depths = ndimage.distance_transform_edt(np.pad(piece.cover >= 0.5, 1), piece.pixel)[1:-1, 1:-1]
    near = depths <= min(max(width, *piece.pixel), HALO * min(piece.pixel)) * 1.001
    near &= ~np.isnan(values)
    return np.array([length, near, np.where(near, values, 0)])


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
