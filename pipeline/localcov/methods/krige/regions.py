"""The local covariance of many sites, fitted region by region and blended where regions meet.

Regions make the time grow in proportion to the number of sites. Their sizes are engineering limits.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from localcov.methods.krige.fit import LocalModel, fit
from localcov.methods.krige.kernels.kriging import NUGGET
from localcov.methods.krige.sites import DataSites, Neighbours
from localcov.methods.krige.vecchia import predict
from localcov.numerics.arrays import Floats, Integers
from localcov.points.batches import map_shared
from localcov.points.places import split

_MOST_SITES = 20_000
_HALO = 0.1  # Sites that a region borrows from round it, as a share of its own.
_FAR_SITES = 200  # Sites from everywhere, which tell a region about long distances.


class Solution(NamedTuple):
    """For each place, in the sites' units: the prediction of a new value, and its variance."""

    mean: Floats
    variance: Floats
    #: The part of the variance that is the new value's own noise.
    nugget: Floats
    weights: Floats


@dataclass(frozen=True)
class Region:
    """A box, the distance beyond it within which its model has weight, and that model."""

    low: Floats
    high: Floats
    margin: float
    model: LocalModel


def _distance(points: Floats, low: Floats, high: Floats) -> Floats:
    """From each point to a box."""
    return np.linalg.norm(points - np.clip(points, low, high), axis=-1)


def _fit_region(rows: Integers, sites: DataSites) -> Region:
    """Fit the sites ``rows``, with a margin of their neighbours and a few from everywhere."""
    points = sites.points
    low, high = points[rows].min(axis=0), points[rows].max(axis=0)
    wanted = int(len(rows) * (1 + _HALO))
    if wanted >= len(sites):
        return Region(low, high, np.inf, fit(sites))
    reach = max(_HALO * float(np.linalg.norm(high - low)), 1e-6)
    while len(near := _in_box(points, low - reach, high + reach)) < wanted:
        reach *= 3
    distances = _distance(points[near], low, high)
    nearest = np.argpartition(distances, wanted - 1)[:wanted]
    taken = np.unique(np.concatenate([np.arange(_FAR_SITES), rows, near[nearest]]))
    return Region(low, high, max(distances[nearest].max(), 1.0), fit(sites.take(taken)))


def _in_box(points: Floats, low: Floats, high: Floats) -> Integers:
    inside = np.flatnonzero((points[:, 0] >= low[0]) & (points[:, 0] <= high[0]))
    return inside[((points[inside] >= low) & (points[inside] <= high)).all(axis=1)]


@dataclass(frozen=True)
class Regions:
    """The fitted covariance of all sites: a local model for each region."""

    regions: tuple[Region, ...]

    @classmethod
    def fit(cls, sites: DataSites, as_tasks: bool = True) -> Regions:
        parts = split(sites.points, _MOST_SITES)
        if as_tasks:
            return cls(map_shared(_fit_region, parts, sites))
        return cls(tuple(_fit_region(rows, sites) for rows in parts))

    def predict(
        self, sites: DataSites, xy: Floats, neighbours: Neighbours, covariates: Floats
    ) -> Solution:
        points = sites.locate(xy)
        shapes = self.shapes(points)
        mean, variance, weights = predict(sites, xy, neighbours, shapes, covariates=covariates)
        scales, nugget = self.scales(points, mean), np.exp(shapes[:, NUGGET])
        return Solution(mean, variance * scales, np.minimum(nugget, variance) * scales, weights)

    def shapes(self, points: Floats) -> Floats:
        shapes = np.zeros((len(points), len(self.regions[0].model.shared)))
        for model, rows, weights in self._weighted_models(points):
            shapes[rows] += weights[:, None] * model.shapes(points[rows])
        return shapes

    def scales(self, points: Floats, mean: Floats) -> Floats:
        """The scale at each point. Regions are blended in the logarithm, as their shapes are."""
        scales = np.zeros(len(points))
        for model, rows, weights in self._weighted_models(points):
            scale = model.scale(points[rows], mean[rows])
            scales[rows] += weights * np.log(np.maximum(scale, 1e-300))
        return np.exp(scales)

    def _weighted_models(self, points: Floats) -> Iterator[tuple[LocalModel, Integers, Floats]]:
        """Each model that bears on some of the points, which those are, and its weights there."""
        distances = np.array([_distance(points, r.low, r.high) for r in self.regions])
        margins = np.array([[region.margin] for region in self.regions])
        weights = (1 - np.minimum((distances - distances.min(axis=0)) / margins, 1) ** 2) ** 2
        weights /= weights.sum(axis=0)
        for region, row in zip(self.regions, weights, strict=True):
            if len(rows := np.flatnonzero(row)):
                yield region.model, rows, row[rows]
