"""The error model: an sd s that follows slope, and a correlation ρ that follows distance.

The errors of pixels i and j have the covariance s(slope_i) s(slope_j) ρ(distance). Both are fitted
to a sample of the stable ground, and checked on discs of it.

The constants are empirical, and what they were chosen on is not on record. docs/validation/zones.md
gives the coverage that they lead to.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, optimize

from localcov.ground.boxes import Pixel
from localcov.methods.align.sample import PATCH, StableField
from localcov.numerics import Array, Floats
from localcov.numerics.covariance import GaussianSum, variance_of_sum

#: A value is left out beyond this many times the 95th percentile of the distances from the median.
_OUTLIER_LIMIT = 6.0
#: Slopes are cut at these quantiles, as far as each class keeps this many pixels.
_CLASSES, _LEAST_IN_CLASS = (0.1, 0.25, 0.4, 0.55, 0.7, 0.82, 0.91, 0.96, 0.99), 500
#: The number of classes of distance in each octave.
_BINS = 6
#: A limit on time: the patches that give the short lags.
_NEAR = 24
#: The radii in pixels, and the numbers, of the discs of the check. They do not affect the errors.
_RADII = (3, 10, 30)
_MOST_DISCS, _FEWEST_DISCS = 300, 10
#: A disc counts if this share of it is stable ground with a value.
_LEAST_SHARE = 0.6
WHITE_NOISE = GaussianSum(np.zeros(1), np.ones(1))


@dataclass(frozen=True, eq=False)
class ErrorModel:
    """The stable ground's mean, and the standard deviation and the correlation about it."""

    mean: float
    sd: float
    #: The distance from the mean beyond which a value is a blunder.
    limit: float
    #: The standard deviation at some slopes, if there is a surface to have one.
    slopes: Floats
    sds: Floats
    correlation: GaussianSum = WHITE_NOISE
    #: Distances, and the correlation that was found at each.
    found: tuple[Floats, Floats] = np.zeros(1), np.ones(1)
    #: The standard error of the mean under this model.
    mean_se: float = 0.0

    @property
    def offset(self) -> float:
        """The error that all pixels share: the stable ground's mean, shrunk by its own error."""
        return self.mean and self.mean**3 / (self.mean**2 + self.mean_se**2)

    def sd_at(self, slopes: Array) -> Array:
        if not len(self.slopes):
            return np.full(slopes.shape, self.sd)
        return np.where(np.isnan(slopes), self.sd, np.interp(slopes, self.slopes, self.sds))

    def residuals(self, values: Array) -> Array:
        residuals = values.astype(float) - self.mean
        return np.where(np.abs(residuals) <= self.limit, residuals, np.nan)

    def scaled(self, ground: StableField) -> Array:
        return self.residuals(ground.values) / self.sd_at(ground.slopes)


def fit_model(
    lattice: StableField, stride: int, patches: list[StableField], tilt: bool
) -> ErrorModel:
    """Fit Gaussians to the scaled values' mean products, as Hall and Patil (1994) smooth them."""
    model = _fit_sd(lattice)
    if not model.sd:
        return model
    side, scaled = min(lattice.pixel) / stride, model.scaled(lattice)
    distance, product, pairs = _lag_means((scaled - np.nanmean(scaled))[None], lattice.pixel, side)
    # The diagonal of the stable ground is about twice the median distance between its pixels.
    median = distance[np.searchsorted(pairs.cumsum(), pairs.sum() / 2)]
    octaves = max(math.log2(max(median, side) / side / 2), 0)
    widths = np.append(0, side * 2 ** np.arange(-1, octaves + 0.01, 0.5))
    gaussians = GaussianSum(widths, np.ones(len(widths)))
    # Taking off the mean lowers every product by that mean's variance, and a tilt lowers those of
    # near pixels. Each Gaussian is lowered alike before the fit, which so restores the long range.
    profiles, shares = gaussians.profiles(distance, 1.0), pairs / pairs.sum()
    mean_bias, mean_square = profiles @ shares, shares @ distance**2
    # Two pixels' standardised coordinates have the mean product 1 - distance² / mean_square.
    tilt_bias = 2 * tilt * profiles @ (shares * (1 - distance**2 / mean_square))
    # A class weighs less if it has few of the pairs that unbroken ground has.
    ring = 2 * math.pi * math.log(2) / _BINS * distance**2 / math.prod(lattice.pixel)
    class_weights = np.sqrt(np.minimum(pairs / pairs[0] / np.maximum(ring, 1), 1))
    if stride > 1 and len(distance) > 1:
        fields = np.array([model.scaled(patch) for patch in patches[:_NEAR]])
        near, variogram, _ = _lag_means(fields, patches[0].pixel, side, variogram=True)
        # The patches give the shape of the fall from lag 0 to the lattice's first lag.
        short = (near > 0) & (near < min(0.95 * distance[1], PATCH * side))
        end = np.interp(min(distance[1], PATCH * side), near, variogram)
        fall = (product[0] - product[1]) * variogram[short] / (end or 1)
        distance = np.insert(distance, 1, near[short])
        product = np.insert(product, 1, product[0] - fall)
        class_weights = np.insert(class_weights, 1, np.ones(short.sum()))
    used = distance <= max(median, 2 * side)
    distance, product = distance[used], product[used]
    weights = class_weights[used] * np.sqrt(np.maximum(distance / side, 4))
    weights[0] *= 4
    lost = mean_bias + np.outer(1 - distance**2 / mean_square, tilt_bias)
    design = gaussians.profiles(distance, 1.0).T - lost
    parts = optimize.nnls(design * weights[:, None], product * weights, maxiter=5000)[0]
    variance, factor = parts.sum(), math.sqrt(parts.sum())
    correlation = GaussianSum(widths[parts > 0], parts[parts > 0] / variance)
    found = distance, (product + lost @ parts) / variance
    mean_se = model.sd * math.sqrt(parts @ mean_bias)
    sd, sds = model.sd * factor, model.sds * factor
    return replace(model, sd=sd, sds=sds, correlation=correlation, found=found, mean_se=mean_se)


def _fit_sd(ground: StableField) -> ErrorModel:
    """The sd by class of slope, without outliers. It is not robust, as variances must add up."""
    known = ~np.isnan(ground.values)
    values, slopes = ground.values[known].astype(float), ground.slopes[known]
    distances = np.abs(values - np.median(values))
    limit = _OUTLIER_LIMIT * float(np.quantile(distances, 0.95)) or math.inf
    values, slopes = values[distances <= limit], slopes[distances <= limit]
    model = ErrorModel(float(values.mean()), float(values.std()), limit, np.zeros(0), np.zeros(0))
    squares, slopes = (values[~np.isnan(slopes)] - model.mean) ** 2, slopes[~np.isnan(slopes)]
    cuts = [0.0]
    for share in _CLASSES:
        if min(share - cuts[-1], 1 - share) * len(slopes) >= _LEAST_IN_CLASS:
            cuts.append(share)
    if len(cuts) == 1:
        return model
    classes = np.searchsorted(np.quantile(slopes, cuts[1:]), slopes)
    counts = np.bincount(classes)
    full = counts >= _LEAST_IN_CLASS / 2
    centres, variances = (np.bincount(classes, v)[full] / counts[full] for v in (slopes, squares))
    return replace(model, slopes=centres, sds=np.maximum(np.sqrt(variances), 1e-3 * model.sd))


def _lag_means(fields: Array, pixel: Pixel, side: float, variogram: bool = False) -> list[Floats]:
    """By class of distance: the mean distance, the mean product or ``variogram``, and the pairs.

    All pairs within each of ``fields`` count, by FFT. The first class is distance 0, and the rest
    count from ``side``.
    """
    known, rows = ~np.isnan(fields), fields.shape[1]
    filled = np.where(known, fields, 0).astype(np.float32)
    size = [fft.next_fast_len(2 * n - 1, real=True) for n in fields.shape[1:]]
    ones, values = (fft.rfft2(layer.astype(np.float32), size) for layer in (known, filled))
    spectra = [np.abs(ones) ** 2, np.abs(values) ** 2]
    if variogram:
        spectra.append((fft.rfft2(filled**2, size) * ones.conj()).real)
    pairs, products, *squares = (fft.irfft2(s.sum(0, dtype=float), size)[:rows] for s in spectra)
    columns = np.minimum(np.arange(size[1]), size[1] - np.arange(size[1]))
    distance = np.sqrt((np.arange(rows)[:, None] * pixel[0]) ** 2 + (columns * pixel[1]) ** 2)
    classes = np.where(distance > 0, _BINS * np.log2(distance / side + 1e-9) + 24.5, 0)
    pairs, classes = pairs.round(), classes.astype(int).ravel()
    layers = np.array([pairs * distance, squares[0] - products if variogram else products, pairs])
    layers[:, 1:] *= 2  # For the lags that point the other way.
    sums = np.array([np.bincount(classes, layer.ravel()) for layer in layers])
    distances, totals, pairs = sums[:, sums[2] > 0]
    return [distances / pairs, totals / pairs, pairs]


def check_on_discs(patches: list[StableField], model: ErrorModel) -> Iterator[dict[str, float]]:
    """How often the model's 95% interval holds on discs of the ground that it was fitted to.

    For each radius, ``covered`` is the share of the discs whose mean is within 1.96 errors of the
    stable ground's, and ``independent`` is the same if the pixels were. The discs do not overlap.
    """
    fields = np.array([(model.residuals(p.values), model.sd_at(p.slopes)) for p in patches])
    for radius in _RADII if model.sd else ():
        side = 2 * radius + 1
        disc = np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1]) <= radius
        squares = sliding_window_view(fields, (side, side), (2, 3))[:, :, ::side, ::side]
        values, sds = squares.swapaxes(0, 1).reshape(2, -1, side, side)
        known = disc & ~np.isnan(values)
        full = np.flatnonzero(known.sum(axis=(1, 2)) >= _LEAST_SHARE * disc.sum())
        if len(full) < _FEWEST_DISCS:
            continue
        hits = []
        for index in full[:: math.ceil(len(full) / _MOST_DISCS)]:
            weights, total = known[index] * sds[index], values[index][known[index]].sum()
            variance = variance_of_sum(weights, model.correlation, patches[0].pixel)
            hits.append(abs(total) <= 1.96 * np.sqrt([variance, np.sum(weights**2)]))
        covered, independent = np.mean(hits, axis=0).tolist()
        yield {"radius": radius, "discs": len(hits), "covered": covered, "independent": independent}
