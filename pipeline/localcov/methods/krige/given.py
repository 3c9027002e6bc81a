"""Kriging under a covariance that the user gives."""

from dataclasses import dataclass

import numpy as np

from localcov.methods.krige.kernels.kriging import solve_systems
from localcov.methods.krige.sites import DataSites, Neighbours
from localcov.numerics.arrays import Floats
from localcov.numerics.tabulated import Tabulated

_MOST_PAIRS = 500_000  # That are held at one time.


@dataclass(frozen=True)
class Given:
    """One covariance for all places. Directions are those of a plane round ``centre``."""

    covariance: Tabulated
    centre: Floats

    def predict(
        self, sites: DataSites, xy: Floats, neighbours: Neighbours
    ) -> tuple[Floats, Floats]:
        """The prediction of a new value at each place, and its variance, in the sites' units."""
        out = np.empty((len(xy), 2))
        step = max(_MOST_PAIRS // neighbours.sites.shape[1] ** 2, 1)
        for start in range(0, len(xy), step):
            part = slice(start, start + step)
            self._solve(sites, xy[part], neighbours.take(part), out[part])
        return out[:, 0], out[:, 1]

    def _solve(self, sites: DataSites, xy: Floats, neighbours: Neighbours, out: Floats) -> None:
        covariance = self.covariance
        sizes = (neighbours.sites >= 0).sum(axis=1, dtype=np.int32)
        items = np.pad(neighbours.sites, ((0, 0), (0, 1)), constant_values=-1)
        target = items < 0  # The target follows its neighbours, and fills the rest of the row.
        places = np.where(target[..., None], xy[:, None], sites.xy[items])
        places = sites.ground.offsets(places, xy[:, None] if covariance.isotropic else self.centre)
        noise = covariance.nugget / np.where(target, 1, sites.counts[items])
        i, j = np.tril_indices(items.shape[1], -1)
        signal = np.maximum(covariance.variance - covariance(places[:, i] - places[:, j]), 0)
        gamma = np.zeros((*items.shape, items.shape[1]))
        gamma[:, i, j] = (signal + (noise[:, i] + noise[:, j]) / 2) / sites.unit**2
        solve_systems(gamma, sites.means[items], sizes, neighbours.doubts, out)
