"""What is learnt about a series from a sample of the whole raster, before any block is filled.

A date under a wide cloud is thus predicted as its clear parts elsewhere say, and a block needs a
halo only for what is local.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from localcov.methods.fill.scene import Layers
from localcov.methods.fill.series import between
from localcov.methods.fill.series.covariance import Covariance, stationary
from localcov.methods.fill.series.residuals import Variogram, fit_variograms
from localcov.numerics.arrays import Booleans, Floats, Floats32

#: The pixels at the rim of a date's clouds are not kriged from, if their residuals have this many
#: times the variance of those just beyond. It was chosen with the constants of `covariance`.
_RIM_RATIO = 6.0


def without_rim(residuals: Floats32, seen: Booleans, width: int) -> Floats32:
    """``residuals`` less those within ``width`` pixels of a cloud."""
    cloud = np.isnan(residuals) & seen
    return (
        np.where(ndimage.maximum_filter(cloud, 2 * width + 1), np.nan, residuals)
        if width
        else residuals
    )


def _rim_width(residuals: Floats32, seen: Booleans) -> int:
    """How many pixels of haze a date's clouds have round them, up to 2."""
    kept = [~np.isnan(without_rim(residuals, seen, width)) for width in (0, 1, 2, 5)]
    *rims, beyond = (residuals[outer & ~inner] for outer, inner in pairwise(kept))
    if min(map(len, [*rims, beyond])) < 30:
        return 0
    limit = _RIM_RATIO * beyond.var()
    return int(np.cumprod([np.mean((rim - beyond.mean()) ** 2) > limit for rim in rims]).sum())


def doubt(cloud: Floats, sds_off: Floats | float) -> Floats:
    """From 0 to 1, how far known pixels may be haze, shadow or cloud edge.

    That takes over half ``cloud`` round them, and a level over 3 sd from what the other dates say.
    These limits are not fitted: they define the flag ``doubtful_level``.
    """
    return np.clip((cloud - 0.5) / 0.3, 0, 1) * np.clip(sds_off / 3 - 1, 0, 1)


class Scaling(NamedTuple):
    """Each layer's own mean, its band's sd, and the limits beyond which a value is a blunder."""

    means: Floats
    sds: Floats
    limits: Floats

    @classmethod
    def fit(cls, sample: Sequence[NDArray[Any]], layers: Layers) -> "Scaling":
        """Each pixel's usual departure is taken off the means, as dates have different pixels."""
        seen = np.flatnonzero(np.any([~np.isnan(layer) for layer in sample], axis=0))
        values = np.array(
            [layer.ravel()[seen[:: len(seen) // 20_000 + 1]] for layer in sample], float
        )
        means, sds, limits = np.zeros(len(values)), np.ones(len(values)), np.zeros((len(values), 2))
        for band in (layers.bands == band for band in np.unique(layers.bands)):
            if not (known := ~np.isnan(values[band])).any():
                continue
            low, high = np.quantile(values[band][known], [0.005, 0.995])
            margin = 2 * (high - low) or np.inf
            limits[band] = low - margin, high + margin
            own = np.clip(values[band], low - margin, high + margin) - low
            own, usual = np.where(known, own, 0), np.zeros(known.shape[1])
            for _ in range(8):
                levels = (own.sum(axis=1) - known @ usual) / np.maximum(known.sum(axis=1), 1)
                usual = (own.sum(axis=0) - levels @ known) / np.maximum(known.sum(axis=0), 1)
            means[band] = low + np.where(known.any(axis=1), levels, own[known].mean())
            sds[band] = own[known].std() or 1e-9 * abs(low) or 1e-30
        return cls(means, sds, limits)

    def applied(self, index: int, values: NDArray[Any]) -> Floats32:
        """A layer about its own mean, in sds."""
        mean, sd = self.means[index].item(), self.sds[index].item()
        found = np.asarray((np.clip(values, *self.limits[index].tolist()) - mean) / sd, np.float32)
        return found


@dataclass(frozen=True)
class SeriesModel:
    """All but ``scaling`` is in its units."""

    scaling: Scaling
    covariances: dict[int, Covariance]
    #: Each layer's true level less its own mean, which may be hazy, and their errors' covariance.
    shifts: Floats
    level_errors: Floats
    #: The `doubt` about each layer's own mean.
    doubts: Floats
    #: By how much the level of a few dozen pixels usually differs from its prediction.
    usual_offset: float
    #: Each layer's mean variance in `between.predict`.
    variances: Floats
    #: Whether the layer's band has any known pixel in the sample.
    learnt: Booleans
    #: For `without_rim`.
    rims: list[int]
    #: Of the residuals, and of the predictions, for pixels that no date has.
    residuals: list[Variogram]
    predictions: list[Variogram]

    @classmethod
    def fit(cls, sample: Sequence[NDArray[Any]], layers: Layers) -> "SeriesModel":
        """From layers whose sides are multiples of 16, and which have a known pixel."""
        scaling, covariances = Scaling.fit(sample, layers), dict[int, Covariance]()

        def layer(index: int) -> Floats32:
            return scaling.applied(index, sample[index])

        def fitted(band: int, values: Floats32, shares: Floats32) -> Covariance:
            return covariances.setdefault(band, Covariance.fit(values, shares, layers))

        predicted, variances, seen = between.predict(layer, len(sample), fitted)
        known = np.array([~np.isnan(own[seen]) for own in sample])
        shares = known.mean(axis=1)
        used = np.where(shares[:, None] > 0, known, True)
        usual = (variances[:, seen] * used).sum(axis=1, dtype=float) / used.sum(axis=1)

        same = layers.bands[:, None] == layers.bands
        own = (scaling.means - same @ scaling.means / same.sum(axis=1)) / scaling.sds
        whole = covariances[0]
        levels = stationary(np.outer(own, own), whole.kinds, layers, shares, whole.log_weights)
        shifts = levels.weights @ own[shares > 0] - own
        level_variances = np.maximum(np.diag(levels.errors), 0)
        off = np.abs(shifts) * (shares > 0)
        doubts = doubt(1 - shares, off / np.sqrt(level_variances + usual / 10))

        rims = [_rim_width(layer(i) - own, seen) for i, own in enumerate(predicted)]
        trusted = (without_rim(layer(i) - predicted[i], seen, rim) for i, rim in enumerate(rims))
        residuals = fit_variograms(trusted, usual)
        widths = np.maximum(level_variances, off**2 * (1 + doubts) / 4)
        residuals = [v._replace(level=w) for v, w in zip(residuals, widths.tolist(), strict=True)]
        # A date's level may be quite another outside the sample, so it guides others the less.
        for band in 0, between.BANDS:
            covariances[band] = covariances[band]._replace(noise=widths)
        scaling.means[shares == 0] += (shifts * scaling.sds)[shares == 0]
        shifts[shares == 0] = 0
        smooth = np.median([variogram.terms[-5:].sum() for variogram in residuals])
        offset = float(np.sqrt(smooth + np.median(levels.left_out)))
        ones = np.ones(len(sample))
        predictions = fit_variograms((np.where(seen, own, np.nan) for own in predicted), ones)
        return cls(
            scaling,
            covariances,
            shifts,
            levels.errors,
            doubts,
            offset,
            usual,
            same @ shares > 0,
            rims,
            residuals,
            predictions,
        )
