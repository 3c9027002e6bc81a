"""The local periodogram summed in bands of frequency, with its exact expectation.

A band's power is a quadratic form ``y'Py`` of the values. Its expectation under any isotropic
covariance is a sum of ``P`` over pairs of points, so ``P`` is summed by distance once, tile by
tile. Leakage, aliasing, gaps and clusters are then part of the model, and cause no bias. What the
sinusoids leave unexplained is one more band, which holds all higher frequencies.

Lengths are in bandwidths.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.spatial.distance import cdist

from localcov.methods.spectral.kernels import triangular
from localcov.methods.spectral.kernels.scattered import add_by_lag
from localcov.methods.spectral.scattered.fourier import RIDGE, Frequencies, cholesky, orthonormal
from localcov.methods.spectral.scattered.periodogram import Periodogram
from localcov.numerics import gaussians
from localcov.numerics.arrays import Floats

# Numerical settings: the number of bands, the longest range that `RATES` represent, the points in a
# tile, and the grid of lags on which pairs are summed.
BANDS = 16
LONGEST_RANGE = 20.0
RATES = gaussians.ladder(LONGEST_RANGE, 1e-4)

_TILE = 104
_LAG_STEP = 0.04
_LOG_SQUARED_LAGS = np.arange(-28, 4, _LAG_STEP)


class Bands(NamedTuple):
    """One window's bands; stacked, those of many. Power is scaled so that white noise gives its
    variance. A band of no ``size`` is not used.
    """

    power: Floats
    """By variable and band."""
    response: Floats
    """Expected power of a Gaussian covariance of variance 1, by rate of `RATES` and band."""
    noise: Floats
    """Expected power of a nugget of 1. It is below 1 where places are measured repeatedly."""
    size: Floats
    """The band's weight in the likelihood. The sizes add up to about the sum of the weights."""
    spread: Floats
    """Variance of the band's power over twice its squared mean, with its share of the
    covariances with other bands."""


def _gaussians() -> Floats:
    """Each Gaussian's covariance by lag, less the polynomial that no band sees, to save digits."""
    exponent = RATES[:, None] * np.exp(_LOG_SQUARED_LAGS)
    return np.where(RATES[:, None] < 0.3, np.expm1(-exponent) + exponent, np.exp(-exponent))


_GAUSSIANS = _gaussians()


def band_edges(sizes: Floats, count: int) -> NDArray[np.intp]:
    """Cut columns of the given ``sizes`` into ``count`` bands that widen with the frequency."""
    total = np.cumsum(sizes)
    wanted = np.geomspace(3, total[-1] + 3, count + 1)[1:-1] - 3
    return np.r_[0, np.searchsorted(total, wanted, side="right") // 2 * 2, len(sizes)]


def _filters(offsets: Floats, weights: Floats, trend: Floats, frequencies: Frequencies) -> Floats:
    """The orthonormal functions times the weights, a row each, those of ``trend`` first."""
    first = trend.shape[1]
    gram = frequencies.gram(offsets, weights, trend)
    factor, _ = cholesky(gram, first, RIDGE * weights.sum())
    rows = np.empty((len(gram), len(weights)))
    rows[:first] = trend.T * weights
    frequencies.waves(offsets, weights, rows[first:])
    return triangular.solve(factor, rows)


def _sums_by_lag(offsets: Floats, filters: Floats, edges: NDArray[np.intp]) -> Floats:
    """Each band's ``P`` summed over all pairs of points, by lag node and band."""
    starts = range(0, len(offsets), _TILE)
    tiles = [np.ascontiguousarray(filters[:, s : s + _TILE], dtype=np.float32) for s in starts]
    places = [offsets[s : s + _TILE] for s in starts]
    sums = np.zeros((2, len(_LOG_SQUARED_LAGS), len(edges) - 1))
    lowest, highest = np.exp(_LOG_SQUARED_LAGS[[2, -4]])
    for i, (left, here) in enumerate(zip(tiles, places, strict=True)):
        for j, (right, there) in enumerate(zip(tiles[: i + 1], places, strict=False)):
            products = np.empty((len(edges) - 1, len(here), len(there)), dtype=np.float32)
            for band, (low, high) in enumerate(pairwise(edges)):
                np.matmul(left[low:high].T, right[low:high], out=products[band])
            squared = cdist(here, there, "sqeuclidean").ravel().clip(lowest, highest)
            position = (np.log(squared) - _LOG_SQUARED_LAGS[0]) / _LAG_STEP
            add_by_lag(products.reshape(len(products), -1), position, sums[int(i != j)])
    return sums[0] + 2 * sums[1]


def measure(
    offsets: Floats,
    weights: Floats,
    values: Floats,
    noise: Floats,
    regressors: Floats,
    frequencies: Frequencies,
) -> Bands:
    """The bands of ``values`` (by point and variable). ``regressors`` must span a plane.

    ``noise`` is each point's share of the nugget.
    """
    trend = orthonormal(regressors, weights)
    first = trend.shape[1]
    values = values - trend @ (trend.T @ (values * weights[:, None]))
    filters = _filters(offsets, weights, trend, frequencies)
    factors = np.column_stack([np.ones(len(weights)), noise, weights])
    traces = np.vstack([part**2 @ factors for part in np.array_split(filters, 32)])
    edges = np.r_[0, first + band_edges(traces[first:, 0], BANDS - 1)]

    def in_bands(by_filter: Floats) -> Floats:
        return np.stack([by_filter[low:high].sum(axis=0) for low, high in pairwise(edges)])

    def with_rest(by_band: Floats, total: Floats) -> Floats:
        """Drop the trend's band, and add the band of what is left of ``total``."""
        return np.concatenate([by_band[1:], [total - by_band.sum(axis=0)]])

    size, of_noise, overlap = with_rest(in_bands(traces), weights @ factors).T
    power = with_rest(in_bands((filters @ values) ** 2), weights @ values**2)
    by_band = (_GAUSSIANS @ _sums_by_lag(offsets, filters, edges)).T
    response = with_rest(by_band, weights.sum() * _GAUSSIANS[:, 2])

    used = size > 0.2
    divisor = np.where(used, size, np.inf)
    response = response.clip(0).T / divisor
    response[-1] = 1
    of_noise = np.where(used, of_noise / divisor, 1)
    return Bands(power.clip(0).T / divisor, response, of_noise, size * used, overlap / divisor**2)


def with_scatter(
    bands: Bands, weights: Floats, scatter: Floats, noise: Floats, regressors: Floats
) -> Bands:
    """Add one band for the ``scatter`` of rows about their place's mean, which is all nugget."""
    size, squares = weights @ (1 - noise), weights**2 @ (1 - noise)
    if regressors.any():
        basis = orthonormal(regressors, weights)
        scatter = scatter - basis @ (basis.T @ (scatter * weights[:, None]))
        size -= (weights**2 @ basis**2).sum()
    size *= size > 0.2
    divisor = size or np.inf
    band = [weights @ scatter**2 / divisor, np.zeros(len(RATES)), 1, size, squares / divisor**2]
    return Bands(
        *(np.append(a, np.asarray(b)[..., None], -1) for a, b in zip(bands, band, strict=True))
    )


def from_periodogram(found: Periodogram, frequencies: Frequencies, weights: Floats) -> Bands:
    """Bands as Matsuda models them: the spectral density itself, plus ``b`` times the nugget."""
    kept = np.isfinite(found.noise_gain)
    gain = found.noise_gain[kept]
    squared = (frequencies.angular[kept] ** 2).sum(axis=1)
    density = np.exp(-squared / (4 * RATES[:, None])) / (4 * np.pi * RATES[:, None])
    dependence = weights @ weights / weights.sum()
    sizes = np.full(len(gain), 2 * gain.sum() / max(len(gain), 1) / found.scale)
    member = np.zeros((len(gain), BANDS))
    if len(gain):
        for band, (low, high) in enumerate(pairwise(band_edges(sizes, BANDS))):
            member[low:high, band] = 1
    size = sizes @ member
    average = member / gain[:, None] / member.sum(axis=0).clip(1)
    power = np.abs(found.amplitude[kept].T) ** 2 @ average
    spread = dependence / np.where(size > 0, size, np.inf)
    return Bands(power, density @ average, np.ones(BANDS), size, spread)
