"""The error model: an sd s that follows slope, and a correlation ρ that follows distance.

The errors of pixels i and j have the covariance s(slope_i) s(slope_j) ρ(distance). Both are fitted
to a sample of the stable ground.

The constants are empirical, and what they were chosen on is not on record. docs/validation/zones.md
gives the coverage that they lead to.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft, optimize

from localcov.ground.boxes import Pixel
from localcov.methods.align.sample import PATCH, StableField
from localcov.numerics.arrays import Floats
from localcov.numerics.covariance import GaussianSum

#: A value is left out beyond this many times the 95th percentile of the distances from the median.
_OUTLIER_LIMIT = 6.0
#: Slopes are cut at these quantiles, as far as each class keeps this many pixels.
_CLASSES, _LEAST_IN_CLASS = (0.1, 0.25, 0.4, 0.55, 0.7, 0.82, 0.91, 0.96, 0.99), 500
#: The number of classes of distance in each octave.
_BINS = 6
#: A limit on time: the patches that give the short lags.
_NEAR = 24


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
        """The error that all pixels share: the stable ground's mean, shrunk by its own error."""
        mean = self.scale.mean
        return mean and mean**3 / (mean**2 + self.mean_se**2)


def fit_model(
    lattice: StableField, stride: int, patches: list[StableField], tilt: bool = False
) -> ErrorModel:
    """Fit Gaussians to the scaled values' mean products, as Hall and Patil (1994) smooth them.

    Taking off the mean lowers every product by that mean's variance, and a ``tilt`` lowers those of
    near pixels. Each Gaussian is lowered alike before the fit, which so restores the long range.
    """
    scale = _fit_scale(lattice)
    if not scale.sd:
        return ErrorModel(
            scale, GaussianSum(np.zeros(1), np.ones(1)), (np.zeros(1), np.ones(1)), 0.0
        )
    side = min(lattice.pixel) / stride
    scaled = scale.scaled(lattice)
    lags = _lag_means((scaled - np.nanmean(scaled))[None], lattice.pixel, side, False)
    # The diagonal of the stable ground is about twice the median distance between its pixels.
    median = lags.distance[np.searchsorted(lags.pairs.cumsum(), lags.pairs.sum() / 2)]
    octaves = max(math.log2(max(median, side) / side / 2), 0)
    widths = np.append(0, side * 2 ** np.arange(-1, octaves + 0.01, 0.5))
    gaussians = GaussianSum(widths, np.ones(len(widths)))
    profiles, shares = gaussians.profiles(lags.distance, 1.0), lags.pairs / lags.pairs.sum()
    mean_bias, mean_square = profiles @ shares, shares @ lags.distance**2
    # Two pixels' standardised coordinates have the mean product 1 - distance² / mean_square.
    tilt_bias = 2 * tilt * profiles @ (shares * (1 - lags.distance**2 / mean_square))
    distance, product = lags.distance, lags.product
    class_weights = _class_weights(lags, lattice.pixel)
    if stride > 1 and len(distance) > 1:
        near = _lag_means(
            np.array([scale.scaled(p) for p in patches[:_NEAR]]), patches[0].pixel, side, True
        )
        # The patches give the shape of the fall from lag 0 to the lattice's first lag.
        short = (near.distance > 0) & (near.distance < min(0.95 * distance[1], PATCH * side))
        end = np.interp(min(distance[1], PATCH * side), near.distance, near.variogram)
        fall = (product[0] - product[1]) * near.variogram[short] / (end or 1)
        distance = np.insert(distance, 1, near.distance[short])
        product = np.insert(product, 1, product[0] - fall)
        class_weights = np.insert(class_weights, 1, np.ones(short.sum()))
    used = distance <= max(median, 2 * side)
    distance, product = distance[used], product[used]
    weights = class_weights[used] * np.sqrt(np.maximum(distance / side, 4))
    weights[0] *= 4
    lost = mean_bias + np.outer(1 - distance**2 / mean_square, tilt_bias)
    design = gaussians.profiles(distance, 1.0).T - lost
    parts = optimize.nnls(design * weights[:, None], product * weights, maxiter=5000)[0]
    variance, mean_variance = parts.sum(), parts @ mean_bias
    factor = math.sqrt(variance)
    return ErrorModel(
        replace(scale, sd=scale.sd * factor, sds=scale.sds * factor),
        GaussianSum(widths[parts > 0], parts[parts > 0] / variance),
        (distance, (product + lost @ parts) / variance),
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


def _lag_means(fields: NDArray[Any], pixel: Pixel, side: float, variogram: bool) -> Lags:
    """Over all pairs within each of ``fields``, by FFT. Classes of distance count from ``side``."""
    known, rows = ~np.isnan(fields), fields.shape[1]
    filled = np.where(known, fields, 0).astype(np.float32)
    size = [fft.next_fast_len(2 * n - 1, real=True) for n in fields.shape[1:]]
    ones, values = (fft.rfft2(layer.astype(np.float32), size) for layer in (known, filled))
    spectra = [np.abs(ones) ** 2, np.abs(values) ** 2]
    if variogram:
        spectra.append((fft.rfft2(filled**2, size) * ones.conj()).real)
    pairs, products, *squares = (
        fft.irfft2(s.sum(axis=0, dtype=float), size)[:rows] for s in spectra
    )
    columns = np.minimum(np.arange(size[1]), size[1] - np.arange(size[1]))
    distance = np.sqrt((np.arange(rows)[:, None] * pixel[0]) ** 2 + (columns * pixel[1]) ** 2)
    classes = np.where(distance > 0, _BINS * np.log2(distance / side + 1e-9) + 24.5, 0)
    pairs, classes = pairs.round(), classes.astype(int).ravel()
    layers = np.array(
        [pairs * distance, products, squares[0] - products if squares else pairs, pairs]
    )
    layers[:, 1:] *= 2  # For the lags that point the other way.
    sums = np.array([np.bincount(classes, layer.ravel()) for layer in layers])
    sums = sums[:, sums[3] > 0]
    return Lags(sums[0] / sums[3], sums[1] / sums[3], sums[2] / sums[3], sums[3])
