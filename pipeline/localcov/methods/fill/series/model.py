"""What is learnt about a series from a sample of the whole raster, before any block is filled.

A date under a wide cloud is thus predicted as its clear parts elsewhere say, and a block needs a
halo only for what is local.

The variogram of a layer's residuals is a nugget and a Gaussian term for each octave, with one
ellipse of anisotropy. It is fitted to all layers together, and then to each with that as the prior.
The constants were chosen with those of `covariance`.
"""

from collections.abc import Iterable, Sequence
from functools import cache, partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from localcov.methods.fill.kernels import quadtree
from localcov.methods.fill.scene import Layers
from localcov.methods.fill.series.covariance import BANDS, Covariance, predict_layers, stationary
from localcov.numerics import Array, Booleans, Floats, Floats32

RANGES = 2.0 ** np.arange(-0.5, 8)
#: The last lag stands for the mean square, which is the sill.
_LAGS = np.array([1, 2, 3, 5, 8, 13, 21, 32, 10_000])
_TERMS = np.column_stack([np.ones(len(_LAGS)), -np.expm1(-((_LAGS[:, None] / RANGES) ** 2))])
#: The prior sds of the log coefficients and of their steps: for all layers, and for each.
_POOLED_SDS, _OWN_SDS = (3.0, 1.0), (1.0, 0.7)


class Variogram(NamedTuple):
    #: The nugget, and then the coefficient for each of `RANGES`.
    terms: Floats
    #: A symmetric matrix of determinant 1 that makes rows and columns isotropic: yy, xy and xx.
    ellipse: Floats
    #: The variance of an error that the whole layer shares.
    level: float = 0.0

    @property
    def sill(self) -> float:
        return float(self.terms.sum()) + self.level

    def krige(self, values: Floats32, wanted: Booleans, reach: int, fade: bool = True) -> Floats32:
        """Simple kriging about 0: prediction, variance and distance to the data, where ``wanted``.

        With ``fade``, the prediction goes to 0 over the last third of ``reach``, so no step shows.
        """
        model = _gaussians(reach) @ self.terms[1:] + self.level, self.terms[0], self.ellipse
        found = quadtree.krige(values, wanted, model, reach)[:, wanted]
        share = np.clip(3 - 3 * found[2] / reach, 0, 1) if fade else 1
        found[0] *= share
        found[1] = np.maximum(self.sill - share * (2 - share) * found[1], 1e-4 * self.sill)
        return found


@cache
def _gaussians(reach: int) -> Floats:
    return np.exp(-quadtree.squared_distances(16 * (reach + 32) ** 2)[:, None] / RANGES**2)


def _fit_variograms(layers: Iterable[Floats32], units: Floats) -> list[Variogram]:
    """A variogram for each layer. Their variances are expected to be in proportion to ``units``."""
    sums, counts, sizes = map(np.array, zip(*map(_increments, layers), strict=True))
    sums /= units[:, None]
    weights = counts / np.minimum(_LAGS, 40) ** 1.5
    weights /= 1 + weights / 400
    pooled = (sums.sum(axis=0) + 1e-9) / np.maximum(counts.sum(axis=0), 1)
    start = np.full(_TERMS.shape[1], np.log(pooled[-1] / _TERMS.shape[1]))
    start = _fit(pooled[None], 2 * weights.mean(axis=0)[None], start, *_POOLED_SDS)[0]
    logs = _fit((sums + 1e-9) / np.maximum(counts, 1), weights, start, *_OWN_SDS)
    trust = counts[:, 1:2] / (counts[:, 1:2] + 1000)
    shapes = np.clip(np.log(sizes[:, ::2] / sizes[:, 1::2]), -0.7, 0.7)
    shapes = trust * shapes + (1 - trust) * (trust * shapes).sum(axis=0) / (trust.sum() + 1)
    stretch = np.hypot(*shapes.T) + 1e-9
    even, odd = np.cosh(stretch), shapes.T * np.sinh(stretch) / stretch
    ellipses = np.column_stack([even + odd[0], odd[1], even - odd[0]])
    return list(map(Variogram, np.exp(logs) * units[:, None], ellipses))


def _increments(layer: Floats32) -> tuple[list[float], list[float], list[float]]:
    """Sums and counts of half squared increments by lag, and their mean size in four directions."""
    along = partial(quadtree.increments, layer)
    pairs = [along(lag, 0) + along(0, lag) for lag in _LAGS[:-1]]
    known = layer[~np.isnan(layer)].astype(float)
    directions = (along(*step) for step in ((2, 0), (0, 2), (2, 2), (2, -2)))
    return (
        [*(squares / 2 for _, _, squares in pairs), known @ known],
        [*(count for count, _, _ in pairs), len(known)],
        [(total + 1e-9) / (count + 1e-9) for count, total, _ in directions],
    )


def _fit(found: Floats, weights: Floats, start: Floats, sd: float, step_sd: float) -> Floats:
    """Log coefficients for each row of semivariances, by Gauss-Newton on their logarithms."""
    unit = np.eye(len(start))
    steps = np.diff(unit[1:], axis=0)
    prior = (unit - 0.9 / len(start)) / sd**2 + steps.T @ steps / step_sd**2
    logs = np.tile(start, (len(found), 1))
    for _ in range(14):
        parts = _TERMS * np.exp(logs)[:, None]
        slopes = (parts / parts.sum(axis=2, keepdims=True)).swapaxes(1, 2)
        misfit = weights * np.log(found / parts.sum(axis=2))
        right = slopes @ misfit[..., None] - ((logs - start) @ prior)[..., None]
        normal = slopes * weights[:, None] @ slopes.swapaxes(1, 2) + prior
        logs += np.clip(np.linalg.solve(normal, right)[..., 0], -1, 1)
    return logs


#: The pixels at the rim of a date's clouds are not kriged from, if their residuals have this many
#: times the variance of those just beyond.
_RIM_RATIO = 6.0


def without_rim(residuals: Floats32, seen: Booleans, width: int) -> Floats32:
    """``residuals`` less those within ``width`` pixels of a cloud."""
    if not width:
        return residuals
    cloud = np.isnan(residuals) & seen
    return np.where(ndimage.maximum_filter(cloud, 2 * width + 1), np.nan, residuals)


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


class Scaling:
    """Each layer's own mean, its band's sd, and the limits beyond which a value is a blunder."""

    def __init__(self, sample: Sequence[Array], layers: Layers) -> None:
        """Each pixel's usual departure is taken off the means, as dates have different pixels."""
        seen = np.flatnonzero(np.any([~np.isnan(layer) for layer in sample], axis=0))
        chosen = seen[:: len(seen) // 20_000 + 1]
        values = np.array([layer.ravel()[chosen] for layer in sample], float)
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
        self.means, self.sds, self.limits = means, sds, limits

    def applied(self, index: int, values: Array) -> Floats32:
        """A layer about its own mean, in sds."""
        mean, sd = self.means[index].item(), self.sds[index].item()
        return np.asarray((np.clip(values, *self.limits[index].tolist()) - mean) / sd, np.float32)


class SeriesModel:
    """Fitted to layers whose sides are multiples of 16, and which have a known pixel.

    All but ``scaling`` is in its units.
    """

    def __init__(self, sample: Sequence[Array], layers: Layers) -> None:
        self.scaling = scaling = Scaling(sample, layers)
        self.covariances: dict[int, Covariance] = {}

        def layer(index: int) -> Floats32:
            return scaling.applied(index, sample[index])

        def fitted(band: int, values: Floats32, shares: Floats32) -> Covariance:
            return self.covariances.setdefault(band, Covariance(values, shares, layers))

        predicted, variances, seen = predict_layers(layer, len(sample), fitted)
        known = np.array([~np.isnan(own[seen]) for own in sample])
        shares, same = known.mean(axis=1), layers.bands[:, None] == layers.bands
        used = np.where(shares[:, None] > 0, known, True)
        #: Each layer's mean variance in `predict_layers`, and whether its band has a known pixel.
        self.variances = (variances[:, seen] * used).sum(axis=1, dtype=float) / used.sum(axis=1)
        self.learnt = same @ shares > 0

        own = (scaling.means - same @ scaling.means / same.sum(axis=1)) / scaling.sds
        whole = self.covariances[0]
        levels = stationary(np.outer(own, own), whole.kinds, layers, shares, whole.log_weights)
        #: Each layer's true level less its own mean, which may be hazy, and the errors' covariance.
        self.shifts, self.level_errors = levels.weights @ own[shares > 0] - own, levels.errors
        level_variances = np.maximum(np.diag(levels.errors), 0)
        off = np.abs(self.shifts) * (shares > 0)
        #: The `doubt` about each layer's own mean.
        self.doubts = doubt(1 - shares, off / np.sqrt(level_variances + self.variances / 10))
        widths = np.maximum(level_variances, off**2 * (1 + self.doubts) / 4)
        # A date's level may be quite another outside the sample, so it guides others the less.
        whole.noise = self.covariances[BANDS].noise = widths

        self.rims = rims = [_rim_width(layer(i) - own, seen) for i, own in enumerate(predicted)]
        trusted = (without_rim(layer(i) - predicted[i], seen, rim) for i, rim in enumerate(rims))
        pairs = zip(_fit_variograms(trusted, self.variances), widths.tolist(), strict=True)
        #: The variograms of the residuals, and of the predictions, for pixels that no date has.
        self.residuals = [variogram._replace(level=width) for variogram, width in pairs]
        where_seen = (np.where(seen, own, np.nan) for own in predicted)
        self.predictions = _fit_variograms(where_seen, np.ones(len(sample)))
        smooth = np.median([variogram.terms[-5:].sum() for variogram in self.residuals])
        #: By how much the level of a few dozen pixels usually differs from its prediction.
        self.usual_offset = float(np.sqrt(smooth + np.median(levels.left_out)))
        scaling.means[shares == 0] += (self.shifts * scaling.sds)[shares == 0]
        self.shifts[shares == 0] = 0
