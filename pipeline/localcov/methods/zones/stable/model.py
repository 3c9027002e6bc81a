"""The error model: an sd s that follows slope, and a correlation ρ that follows distance.

The errors of pixels i and j have the covariance s(slope_i) s(slope_j) ρ(distance). Both are fitted
to a sample of the stable ground.

The constants are empirical, and what they were chosen on is not on record. docs/validation/zones.md
gives the coverage that they lead to.
"""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, optimize

from localcov.methods.zones.boxes import Pixel
from localcov.methods.zones.covariance import GaussianSum
from localcov.methods.zones.stable.sample import Sample, StableField
from localcov.numerics.arrays import Floats

#: A value is left out beyond this many times the 95th percentile of the distances from the median.
_OUTLIER_LIMIT = 6.0
#: Slopes are cut at these quantiles, as far as each class keeps this many pixels.
_CLASSES, _LEAST_IN_CLASS = (0.1, 0.25, 0.4, 0.55, 0.7, 0.82, 0.91, 0.96, 0.99), 500
#: The number of classes of distance in each octave.
_BINS = 6


@dataclass(frozen=True, eq=False)
class Scale:
    """The stable ground's mean, and the standard deviation about it."""

    mean: float
    sd: float
    #: The distance from the mean beyond which a value is a blunder.
    limit: float
    #: The standard deviation at some slopes, if there is a surface to have one.
    slopes: Floats
    sds: Floats

    def at(self, slopes: NDArray[Any]) -> NDArray[Any]:
        if not len(self.slopes):
            return np.full(slopes.shape, self.sd)
        return np.where(np.isnan(slopes), self.sd, np.interp(slopes, self.slopes, self.sds))

    def residuals(self, values: NDArray[Any]) -> NDArray[Any]:
        residuals = values.astype(float) - self.mean
        return np.where(np.abs(residuals) <= self.limit, residuals, np.nan)

    def scaled(self, ground: StableField) -> NDArray[Any]:
        return self.residuals(ground.values) / self.at(ground.slopes)


class Lags(NamedTuple):
    """Means over the pairs of pixels in each class of distance. The first class is distance 0."""

    distance: Floats
    product: Floats
    #: Half the squared difference, if it was asked for.
    variogram: Floats
    pairs: Floats


@dataclass(frozen=True, eq=False)
class ErrorModel:
    scale: Scale
    correlation: GaussianSum
    #: Distances, and the correlation that was found at each.
    found: tuple[Floats, Floats]
    #: The standard error of the stable ground's mean under this model.
    mean_se: float

    @property
    def offset(self) -> float:
        """The stable ground's mean, if these errors cannot explain it. All pixels share it."""
        mean = self.scale.mean
        return mean if abs(mean) > max(3 * self.mean_se, 0.02 * self.scale.sd) else 0.0


def fit_model(sample: Sample) -> ErrorModel:
    """Fit Gaussians to the scaled values' mean products, as Hall and Patil (1994) smooth them.

    Taking off the mean lowers every product by that mean's variance. Each Gaussian is lowered alike
    before the fit, which so restores the long range.
    """
    scale, lattice = _fit_scale(sample.lattice), sample.lattice
    if not scale.sd:
        return ErrorModel(
            scale, GaussianSum(np.zeros(1), np.ones(1)), (np.zeros(1), np.ones(1)), 0.0
        )
    side = min(lattice.pixel) / sample.stride
    scaled = scale.scaled(lattice)
    lags = _lag_means([(scaled - np.nanmean(scaled), lattice.pixel)], side, False)
    # The diagonal of the stable ground is about twice the median distance between its pixels.
    median = lags.distance[np.searchsorted(lags.pairs.cumsum(), lags.pairs.sum() / 2)]
    octaves = max(math.log2(max(median, side) / side / 2), 0)
    widths = np.append(0, side * 2 ** np.arange(-1, octaves + 0.01, 0.5))
    gaussians = GaussianSum(widths, np.ones(len(widths)))
    mean_bias = gaussians.profiles(lags.distance, 1.0) @ lags.pairs / lags.pairs.sum()
    distance, product, class_weights = (
        lags.distance,
        lags.product,
        _class_weights(lags, lattice.pixel),
    )
    if sample.stride > 1 and len(distance) > 1:
        near = _lag_means(
            [(scale.scaled(patch), patch.pixel) for patch in sample.patches], side, True
        )
        # The patches give the shape of the fall from lag 0 to the lattice's first lag.
        short = (near.distance > 0) & (near.distance < min(0.95 * distance[1], 128 * side))
        end = np.interp(min(distance[1], 128 * side), near.distance, near.variogram)
        fall = (product[0] - product[1]) * near.variogram[short] / (end or 1)
        distance = np.insert(distance, 1, near.distance[short])
        product = np.insert(product, 1, product[0] - fall)
        class_weights = np.insert(class_weights, 1, np.ones(short.sum()))
    used = distance <= max(median, 2 * side)
    distance, product = distance[used], product[used]
    weights = class_weights[used] * np.sqrt(np.maximum(distance / side, 4))
    weights[0] *= 4
    design = gaussians.profiles(distance, 1.0).T - mean_bias
    parts = optimize.nnls(design * weights[:, None], product * weights, maxiter=5000)[0]
    variance, mean_variance = parts.sum(), parts @ mean_bias
    factor = math.sqrt(variance)
    return ErrorModel(
        replace(scale, sd=scale.sd * factor, sds=scale.sds * factor),
        GaussianSum(widths[parts > 0], parts[parts > 0] / variance),
        (distance, (product + mean_variance) / variance),
        scale.sd * math.sqrt(mean_variance),
    )


def _class_weights(lags: Lags, pixel: Pixel) -> Floats:
    """Weights for the fit: less for a class with few of the pairs that unbroken ground has."""
    ring = 2 * math.pi * math.log(2) / _BINS * lags.distance**2 / (pixel[0] * pixel[1])
    return np.sqrt(np.minimum(lags.pairs / lags.pairs[0] / np.maximum(ring, 1), 1))


def _fit_scale(ground: StableField) -> Scale:
    """The sd by class of slope, without outliers. It is not robust, as variances must add up."""
    known = ~np.isnan(ground.values)
    values, slopes = ground.values[known].astype(float), ground.slopes[known]
    distances = np.abs(values - np.median(values))
    limit = _OUTLIER_LIMIT * float(np.quantile(distances, 0.95)) or math.inf
    values, slopes = values[distances <= limit], slopes[distances <= limit]
    scale = Scale(float(values.mean()), float(values.std()), limit, np.zeros(0), np.zeros(0))
    squares, slopes = (values[~np.isnan(slopes)] - scale.mean) ** 2, slopes[~np.isnan(slopes)]
    cuts = [0.0]
    for share in _CLASSES:
        if min(share - cuts[-1], 1 - share) * len(slopes) >= _LEAST_IN_CLASS:
            cuts.append(share)
    if len(cuts) == 1:
        return scale
    classes = np.searchsorted(np.quantile(slopes, cuts[1:]), slopes)
    counts = np.bincount(classes)
    full = counts >= _LEAST_IN_CLASS / 2
    centres, variances = (np.bincount(classes, v)[full] / counts[full] for v in (slopes, squares))
    return replace(scale, slopes=centres, sds=np.maximum(np.sqrt(variances), 1e-3 * scale.sd))


def _lag_means(fields: Iterable[tuple[NDArray[Any], Pixel]], side: float, variogram: bool) -> Lags:
    """Over all pairs within each field, by FFT. Classes of distance count from ``side``."""
    sums = np.zeros((4, 64 * _BINS))
    for values, pixel in fields:
        rows = len(values)
        size = [fft.next_fast_len(2 * n - 1, real=True) for n in values.shape]
        known, filled = (fft.rfft2(v, size) for v in (~np.isnan(values), np.nan_to_num(values)))
        spectra = [np.abs(known) ** 2, np.abs(filled) ** 2]
        if variogram:
            spectra.append((fft.rfft2(np.nan_to_num(values) ** 2, size) * known.conj()).real)
        pairs, products, *squares = (fft.irfft2(spectrum, size)[:rows] for spectrum in spectra)
        columns = np.minimum(np.arange(size[1]), size[1] - np.arange(size[1]))
        distance = np.sqrt((np.arange(rows)[:, None] * pixel[0]) ** 2 + (columns * pixel[1]) ** 2)
        classes = np.where(distance > 0, _BINS * np.log2(distance / side + 1e-9) + 24.5, 0)
        classes = classes.astype(int).ravel()
        halves = squares[0] - products if variogram else 0 * pairs
        for row, found in enumerate((pairs.round() * distance, products, halves, pairs.round())):
            found[1:] *= 2  # For the lags that point the other way.
            sums[row] += np.bincount(classes, found.ravel(), sums.shape[1])
    sums = sums[:, sums[3] > 0]
    return Lags(sums[0] / sums[3], sums[1] / sums[3], sums[2] / sums[3], sums[3])
