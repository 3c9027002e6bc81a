"""Which points a local fit uses, and with what weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.optimize import brentq
from scipy.spatial import KDTree

from localcov.numerics.arrays import Floats, Integers
from localcov.points.ground import Ground
from localcov.points.places import Sample

# These three are empirical: what they were chosen on is not recorded.
FEWEST_POINTS = 30
_WEIGHT = (200, 400)
"""The least and the most that the weights add up to in a window of automatic bandwidth."""
REACH = 2.0
"""A fit uses points up to this many bandwidths away."""


class Window(NamedTuple):
    """The points around a place. ``offsets`` are east and north of it, in bandwidths."""

    bandwidth: float
    rows: Integers
    offsets: Floats
    weights: Floats
    thinned: bool = False


def membership(site: Integers, sites: int) -> sparse.csr_array:
    """A matrix by place and row, for looking up the rows of some places."""
    entries = np.ones(len(site), bool), (site, np.arange(len(site)))
    return sparse.csr_array(entries, (sites, len(site)))


@dataclass(frozen=True)
class Survey:
    """Distinct places with their mean values, by place and column, and a spatial index."""

    ground: Ground
    xy: Floats
    values: Floats
    noise: Floats
    """The share of the nugget that is left in each place's mean."""
    scatter: Floats
    """The rows of repeated places, less their place's mean."""
    scatter_of: sparse.csr_array
    """Which rows of ``scatter`` each place has."""
    tree: KDTree
    rank: Integers
    """A fixed random order, in which points are kept when a window has too many."""

    @classmethod
    def of(cls, sample: Sample) -> Survey:
        xy, site = sample.sites()
        values = sample.values
        if len(xy) < len(site):  # Copies of a row are not further measurements.
            rows = pd.DataFrame(np.column_stack([site, values])).drop_duplicates().to_numpy()
            site, values = rows[:, 0].astype(np.intp), rows[:, 1:]
        noise = 1 / np.bincount(site)
        means = np.column_stack([np.bincount(site, column) * noise for column in values.T])
        repeated = noise[site] < 1
        site = site[repeated]
        scatter = values[repeated] - means[site], membership(site, len(xy))
        tree = KDTree(sample.ground.embed(xy))
        rank = np.random.default_rng(0).permutation(len(xy))
        return cls(sample.ground, xy, means, noise, *scatter, tree, rank)

    @property
    def weight(self) -> float:
        """The sum of the weights that a chosen bandwidth aims at: less in a small survey."""
        return float(np.clip(6 * np.sqrt(len(self.xy)), *_WEIGHT))

    def _nearest(self, centre: Floats, count: int) -> Integers:
        return np.atleast_1d(
            self.tree.query(self.ground.embed(centre), min(count, len(self.xy)))[1]
        )

    def bandwidth_at(self, centre: Floats, weight: float) -> float:
        """The bandwidth at which the nearest points weigh ``weight``, or 60% of all there are."""
        near = self._nearest(centre, int(weight * REACH**2))
        squared = (self.ground.offsets(self.xy[near], centre) ** 2).sum(axis=1)
        widest, wanted = squared.max(), min(weight, 0.6 * len(near))
        excess = lambda log: np.exp(-squared / widest * np.exp(-log)).sum() - wanted  # noqa: E731
        return float(np.sqrt(widest * np.exp(brentq(excess, -200, 2, xtol=1e-12))))

    def typical_bandwidth(self, weight: float) -> float:
        """The median of `bandwidth_at` over the points."""
        some = self.xy[self.rank < 25]
        return float(np.median([self.bandwidth_at(centre, weight) for centre in some]))

    def within(self, centre: Floats, bandwidth: float, reach: float) -> Window:
        """All points up to ``reach`` bandwidths from ``centre``."""
        found = self.tree.query_ball_point(self.ground.embed(centre), reach * bandwidth)
        index = np.sort(np.array(found, dtype=np.intp))
        offsets = self.ground.offsets(self.xy[index], centre) / bandwidth
        near = (offsets**2).sum(axis=1) <= reach**2
        weights = np.exp(-(offsets[near] ** 2).sum(axis=1))
        return Window(bandwidth, index[near], offsets[near], weights)

    def window(self, centre: Floats, bandwidth: float | None, most: int) -> Window:
        """The window of a fit: the nearest points, or at ``most`` so many in a given bandwidth."""
        if bandwidth is None:
            bandwidth = self.bandwidth_at(centre, self.weight)
            index = np.sort(self._nearest(centre, int(self.weight * REACH**2)))
            offsets = self.ground.offsets(self.xy[index], centre) / bandwidth
            squared = (offsets**2).sum(axis=1)
            near = squared <= (1.25 * REACH) ** 2
            return Window(bandwidth, index[near], offsets[near], np.exp(-squared[near]))
        _, index, offsets, weights, _ = self.within(centre, bandwidth, REACH)
        kept = np.sort(np.argsort(self.rank[index])[:most])
        return Window(bandwidth, index[kept], offsets[kept], weights[kept], len(index) > most)
