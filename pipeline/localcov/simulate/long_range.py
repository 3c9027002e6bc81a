"""The part of a Matérn field that reaches too far beyond the grid to be drawn on a torus.

A Matérn correlation is a mixture of Gaussian ones, ``exp(-z² / 4t)`` with t from a Gamma
distribution. The wide ones add up to a field so smooth that a few Chebyshev nodes hold all of it.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg.lapack import dpstrf
from scipy.spatial.distance import cdist
from scipy.special import gammaln

from localcov.numerics.arrays import Floats

#: A Gaussian is below 1e-13 at this many standard deviations.
_EXTENT = 7.75
#: A limit on the size of the dense covariance matrix.
_MOST_NODES = 3000


@dataclass(frozen=True)
class LongRange:
    """The wide terms. ``matrix`` takes a lag in pixels to a distance in ranges."""

    sizes: tuple[int, ...]
    matrix: Floats
    #: The terms' standard deviations in ranges, and their variances.
    widths: Floats
    weights: Floats
    counts: tuple[int, ...]
    #: The distance beyond which the other terms add nothing.
    rest_reach: float

    @classmethod
    def of(cls, sizes: tuple[int, ...], nu: float, matrix: Floats) -> "LongRange":
        longest = np.linalg.norm(np.linalg.inv(matrix), axis=1).max()
        width = max(*sizes, 32) / longest / _EXTENT
        spans = np.array(sizes) * np.linalg.norm(matrix, axis=0)
        while math.prod(counts := np.minimum(3.3 * spans / width + 9, sizes)) > _MOST_NODES:
            width *= 1.2
        # The trapezoid rule in ln t is exact to rounding at this step.
        step = 0.25 / math.sqrt(max(nu / 2, 1))
        logs = np.arange(math.log(2 * nu * width**2), math.log(36 + 3 * nu), step)
        weights = step * np.exp(nu * logs - np.exp(logs) - gammaln(nu))
        reach = min(_EXTENT * width, (19 + 1.5 * nu) / math.sqrt(nu))
        widths = np.exp(logs / 2) / math.sqrt(2 * nu)
        return cls(sizes, matrix, widths, weights, tuple(counts.astype(int).tolist()), reach)

    def covariance(self, distance: Floats) -> Floats:
        total, exponent = np.zeros(distance.shape), -0.5 * distance**2
        for width, weight in zip(self.widths, self.weights, strict=True):
            total += weight * np.exp(exponent / width**2)
        return total

    def draw(self, rng: np.random.Generator) -> Floats | float:
        if self.weights.sum() < 1e-13:
            return 0.0
        nodes = [
            np.arange(n) if n == size else (size - 1) * np.sin(np.linspace(0, np.pi / 2, n)) ** 2
            for n, size in zip(self.counts, self.sizes, strict=True)
        ]
        places = np.stack(np.meshgrid(*nodes, indexing="ij"), -1).reshape(-1, len(nodes))
        places = places @ self.matrix.T
        factor, pivots, rank, _ = dpstrf(self.covariance(cdist(places, places)), lower=1)
        values = np.empty(len(places))
        values[pivots - 1] = np.tril(factor)[:, :rank] @ rng.standard_normal(rank)
        field = values.reshape(self.counts)
        for axis, (at, size) in enumerate(zip(nodes, self.sizes, strict=True)):
            if len(at) < size:
                # These are the barycentric weights of Chebyshev nodes.
                signs = (-1.0) ** np.arange(len(at)) * np.r_[0.5, np.ones(len(at) - 2), 0.5]
                field = BarycentricInterpolator(at, field, axis, wi=signs)(np.arange(size))
        return field
