"""The variance of a weighted sum of correlated errors: Σ_i Σ_j w_i w_j C(i - j).

A covariance C here is a sum of separable terms: each is a function of the rows between two pixels
times one of the columns. The double sum over all pairs of pixels then takes one FFT.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import fft

from localcov.ground.boxes import Box, Pixel
from localcov.numerics import Array, Floats

#: The rows and columns of pixels in a coarse cell.
Cell = tuple[int, int]


@dataclass(frozen=True, eq=False)
class GaussianSum:
    """The sum of ``part * exp(-(distance / width)² / 2)``, where a width of 0 is white noise.

    With no part below 0 it is a valid covariance, and it can follow any that falls steadily.
    """

    widths: Floats
    parts: Floats

    def profiles(self, lags: Floats, spacing: float) -> Floats:
        """Each term's correlation at ``lags`` pixels, which are ``spacing`` long."""
        scaled = lags * spacing / np.maximum(self.widths, 1e-9 * spacing)[:, None]
        return np.exp(-0.5 * np.minimum(scaled, 12) ** 2)

    def reach(self, spacing: float) -> float:
        """The lag in pixels beyond which all terms are 0."""
        return 6 * float(self.widths[self.parts > 0].max(initial=0)) / spacing

    def __call__(self, distances: Floats) -> Floats:
        return self.parts @ self.profiles(distances, 1.0)


@dataclass(frozen=True)
class WindowCorrelation:
    """The correlation of estimates from two windows that are ``span`` cells wide."""

    span: float
    #: Whether the window has Epanechnikov's weights, and not equal ones.
    tapered: bool
    parts = np.ones(1)

    def profiles(self, lags: Floats, spacing: float) -> Floats:
        s = np.minimum(lags / self.span, 1)[None]
        return (1 - s) ** 3 * (s**2 + 3 * s + 1) if self.tapered else 1 - s

    def reach(self, spacing: float) -> float:
        return self.span


#: The ``parts`` of either are the variances of its terms.
Covariance = GaussianSum | WindowCorrelation


def variance_of_sum(
    weights: Array, covariance: Covariance, pixel: Pixel, cell: Cell = (1, 1)
) -> float:
    """The sum over all pairs of two weights times their covariance.

    With a ``cell`` of several pixels, each weight is spread evenly over that many.
    """
    largest = float(np.abs(weights).max())
    if not largest:
        return 0.0
    sizes, kernels = [], []
    for n, spacing, pixels in zip(weights.shape, pixel, cell, strict=True):
        reach = math.ceil(covariance.reach(spacing) / pixels) + 1
        size = fft.next_fast_len(n + min(n - 1, reach), real=True)
        half = between_cells(covariance, size // 2 + 1, spacing, pixels)
        kernels.append(fft.fft(half[:, np.minimum(np.arange(size), size - np.arange(size))]).real)
        sizes.append(size)
    spectrum = fft.fft(fft.rfft(weights / largest, sizes[1]), sizes[0], axis=0, overwrite_x=True)
    power = spectrum.real**2 + spectrum.imag**2
    power[:, 1 : (sizes[1] + 1) // 2] *= 2
    terms = (kernels[0].astype(power.dtype) @ power) * kernels[1][:, : power.shape[1]]
    return max(float(covariance.parts @ terms.sum(axis=1)), 0) * largest**2 / math.prod(sizes)


def between_cells(covariance: Covariance, count: int, spacing: float, pixels: int) -> Floats:
    """The profiles, averaged over the pairs of pixels of two cells that are 0, 1, ... apart."""
    fine = covariance.profiles(np.arange(count * pixels, dtype=float), spacing)
    if pixels == 1:
        return fine
    cells, rising = fine.reshape(len(fine), count, pixels), np.arange(pixels) / pixels**2
    mean = cells @ (1 / pixels - rising)
    mean[:, 0] = 2 * mean[:, 0] - fine[:, 0] / pixels
    mean[:, 1:] += cells[:, :-1] @ rising
    return mean


def cell_for(box: Box, most: int) -> Cell:
    """The pixels in a cell, if ``box`` is to be at most ``most`` cells high and wide."""
    return max(-(-box.shape[0] // most), 1), max(-(-box.shape[1] // most), 1)


@dataclass(frozen=True, eq=False)
class PartialVariance:
    """The variance of one piece of a large sum, and what `joint_variance` needs of that piece."""

    #: The exact variance of the piece alone.
    variance: float
    covariance: Covariance
    #: Its weights summed over coarse cells, and which cells these are. None if it is the whole.
    coarse: tuple[Array, Box] | None = None

    @classmethod
    def of(
        cls, weights: Array, box: Box, covariance: Covariance, pixel: Pixel, cell: Cell | None
    ) -> Self:
        partial = cls(variance_of_sum(weights, covariance, pixel), covariance)
        if cell is None:
            return partial
        for axis, (start, pixels) in enumerate(zip(box[:2], cell, strict=True)):
            edges = np.arange(-(start % pixels), weights.shape[axis], pixels).clip(0)
            weights = np.add.reduceat(weights, edges, axis, float)
        top, left = box.top // cell[0], box.left // cell[1]
        cells = Box(top, left, top + weights.shape[0], left + weights.shape[1])
        return replace(partial, coarse=(weights, cells))


def joint_variance(partials: Sequence[PartialVariance], pixel: Pixel, cell: Cell | None) -> float:
    """The variance of the sum of the pieces: their own, and on coarse cells that between them."""
    own = sum(partial.variance for partial in partials)
    pieces = [partial.coarse for partial in partials if partial.coarse]
    if len(pieces) < 2 or cell is None or not own:
        return own
    covariance = _pooled(partials)
    box = Box.around(cells for _, cells in pieces)
    whole, separately = np.zeros(box.shape), 0.0
    for weights, cells in pieces:
        whole[cells.within(box)] += weights
        separately += variance_of_sum(weights, covariance, pixel, cell)
    between = variance_of_sum(whole, covariance, pixel, cell) - separately
    # Where the pieces differ in their covariance, the pooled one only says how they correlate.
    if separately and covariance is not partials[0].covariance:
        between *= min(own / separately, 1.0)
    return max(own + between, own / 2)


def _pooled(partials: Sequence[PartialVariance]) -> Covariance:
    """The pieces' covariance, or if each has its own, their mean by the variance of each."""
    sums = [(p.covariance, p.variance) for p in partials if isinstance(p.covariance, GaussianSum)]
    if all(np.array_equal(own.parts, sums[0][0].parts) for own, _ in sums):
        return partials[0].covariance
    widths, which = np.unique(np.concatenate([own.widths for own, _ in sums]), return_inverse=True)
    parts = np.bincount(which, np.concatenate([own.parts * weight for own, weight in sums]))
    return GaussianSum(widths, parts / sum(weight for _, weight in sums))
