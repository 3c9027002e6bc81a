"""Hall and Patil's estimate of a covariance: kernel sums, taper, and projection."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special, stats

from localcov.methods.autocovariance.lags import Lags, Sites
from localcov.methods.autocovariance.pairs import Sums, pair_sums
from localcov.numerics import lag_grid
from localcov.numerics.arrays import Floats
from localcov.numerics.lag_grid import LagGrid
from localcov.numerics.radial import Basis, Projection
from localcov.numerics.tabulated import Tabulated

#: In the projection, a lag with this many pairs has half the weight of one with very many.
#: Empirical: what it was chosen on is not recorded.
_HALF_WEIGHT_PAIRS = 30


class Taper(NamedTuple):
    """1 up to ``start``, then half a cosine, and 0 from ``end``."""

    start: float
    end: float

    def __call__(self, distance: Floats) -> Floats:
        part = np.clip((distance - self.start) / max(self.end - self.start, 1e-300), 0, 1)
        return (1 + np.cos(np.pi * part)) / 2


def standardised(values: Floats) -> Floats:
    """Each column with mean 0 and variance 1."""
    values = values - values.mean(axis=0)
    return values / np.maximum(values.std(axis=0), 1e-300)


def normal_scores(values: Floats) -> Floats:
    """Normal quantiles at the values' ranks. Equal values get equal scores."""
    return special.ndtri((stats.rankdata(values) - 0.5) / len(values))


@dataclass(frozen=True, eq=False)
class Profile:
    """Tapered correlations at the lags, for each of several sets of values (the last axis)."""

    sites: Sites
    lags: Lags
    taper: Taper
    sums: Sums

    @classmethod
    def of(cls, sites: Sites, values: Floats, lags: Lags, taper: Taper) -> Profile:
        return cls(sites, lags, taper, pair_sums(sites, lags)(standardised(values)[:, None]))

    @property
    def has_nugget(self) -> bool:
        """On a grid no two points are nearer than its step, so a nugget cannot be told apart."""
        return self.sites.lattice is None or bool(self.sums.pairs[self.lags.origin] > 0)

    @property
    def distance(self) -> Floats:
        """Where each estimate applies. A window's pairs lie mostly beyond its middle."""
        return self.lags.distance if self.lags.directional else self.sums.distance

    @property
    def weights(self) -> Floats:
        weights = self.sums.pairs / (self.sums.pairs + _HALF_WEIGHT_PAIRS)
        weights = np.where(self.distance >= self.taper.end, 1.0, weights)
        if not self.has_nugget:
            weights[self.lags.origin] = 1
        return weights

    @property
    def tapered(self) -> Floats:
        tapered = self.sums.correlation * self.taper(self.distance)[..., None]
        if not self.has_nugget:
            tapered[self.lags.origin] = 1
        return tapered

    @property
    def closed(self) -> bool:
        return self.taper.end <= self.lags.reach * (1 + 1e-9)

    def projection(self) -> Projection:
        """The projection on the valid isotropic correlations."""
        h = self.lags.bandwidth
        detail, shortest = (1.5 * h, h) if self.has_nugget else (h, h / 6)
        basis = Basis.spanning(self.lags.reach, detail, shortest, self.sites.ndim)
        return Projection(
            basis, self.distance, self.weights, nugget=self.has_nugget, closed=self.closed
        )

    def projected(self) -> Tabulated:
        """The valid correlation nearest to the first profile. With its nugget it is 1 at lag 0."""
        tapered, ndim = self.tapered[..., 0], self.sites.ndim
        if self.lags.directional:
            periodic = lag_grid.project(tapered, self.weights, closed=self.closed)
            if not self.has_nugget:
                periodic.flat[0] = 1  # Adding white noise keeps it valid.
            function = LagGrid.from_periodic(periodic, self.lags.steps)
            found = Tabulated(function, 0.0, self.lags.reach, ndim)
        else:
            found = Tabulated(self.projection()(tapered), 0.0, self.lags.reach, ndim)
        nugget = max(1 - found.variance, 0.0) * self.has_nugget
        return Tabulated(found.function, nugget, found.reach, ndim)
