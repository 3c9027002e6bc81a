"""A model fitted to the samples, and its predictions at any places.

The covariance is either the local one of `regions`, or one that the user gives.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.methods.krige.kernels.kriging import solve_systems
from localcov.methods.krige.regions import Regions
from localcov.methods.krige.sites import DataSites, Neighbours, Search
from localcov.numerics.arrays import Floats
from localcov.numerics.tabulated import Tabulated
from localcov.points.places import Sample

#: A covariance cannot be fitted to fewer sites.
FEWEST_SITES = 3
#: These three are limits on time and memory.
MOST_NEIGHBOURS = 500
PLACES_AT_ONCE = 8000
_CHECKED_SITES = 500
#: The neighbours also correct the covariates' coefficients. A small sample has time for more of
#: them: up to four times as many, and no more than usual from this many sites on.
_MANY_SITES = 2000
#: A lognormal's mean grows exponentially with the variance, which a variogram without a sill makes
#: boundless away from the data. So that is held to this many times the variance of the logarithms,
#: over all samples or the nearest ones, whichever is more. No data are on record for the factor.
_LOG_CAP = 1.5
#: A limit on memory: the pairs of neighbours whose given covariance is held at one time.
_MOST_PAIRS = 500_000


@dataclass(frozen=True)
class GivenCovariance:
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
        solve_systems(gamma, sites.means[items], sizes, neighbours.fade_noise, out)


@dataclass(frozen=True)
class Settings:
    """All that the user chooses about the model."""

    neighbours: int
    given: Tabulated | None
    exact: bool
    log: bool


@dataclass(frozen=True, eq=False)
class Kriging:
    """The sites, the search for neighbours and the covariance. Call it to predict."""

    sites: DataSites
    search: Search
    model: Regions | GivenCovariance | None  # None if all values are the same.
    #: With logarithms, their variance over all sites; else None.
    log_variance: float | None

    @classmethod
    def fit(cls, sample: Sample, settings: Settings, as_tasks: bool = True) -> Kriging:
        """``sample`` holds the values and then the covariates."""
        sites, count = DataSites.of(sample, settings.exact), settings.neighbours
        model: Regions | GivenCovariance | None = None
        if settings.given is None and len(sites) < (fewest := FEWEST_SITES + len(sites.steps)):
            raise LocalcovError(
                f"a covariance needs values at {fewest} or more distinct places, and the table "
                f"has {len(sites)}: check the columns of the coordinates"
            )
        if settings.given is not None:
            model = GivenCovariance(settings.given, sample.ground.centre(sample.xy))
        elif np.ptp(sites.means) > 0 or sites.scatter.any():
            model = Regions.fit(sites, as_tasks)
        if len(sites.steps):
            count = min(round(count * np.clip(_MANY_SITES / len(sites), 1, 4)), MOST_NEIGHBOURS)
        return cls(sites, Search(sites, count), model, sites.means.var() if settings.log else None)

    def __call__(self, xy: Floats, covariates: Floats) -> tuple[Floats, Floats]:
        """The prediction of a new measurement at each place, and its sd."""
        sites, found = self.sites, np.zeros((2, len(xy)))
        for start in range(0, len(xy), PLACES_AT_ONCE):
            part = slice(start, start + PLACES_AT_ONCE)
            near = self.search(sites.locate(xy[part]))
            found[:, part] = self.predict(xy[part], near, covariates[part] / sites.steps)
            if self.log_variance:
                nearby = sites.means[near.sites[:, : self.search.count]].var(axis=1)
                found[1, part] = np.minimum(
                    found[1, part], _LOG_CAP * np.maximum(nearby, self.log_variance)
                )
        return sites.offset + sites.unit * found[0], sites.unit * np.sqrt(found[1])

    def predict(self, xy: Floats, near: Neighbours, covariates: Floats) -> tuple[Floats, Floats]:
        """The prediction and its variance. These and the covariates are in the sites' units."""
        if isinstance(self.model, Regions):
            return self.model.predict(self.sites, xy, near, covariates)
        if self.model is None:
            return np.zeros(len(xy)), np.zeros(len(xy))
        return self.model.predict(self.sites, xy, near)

    def left_out(self, count: int) -> tuple[Floats, Floats]:
        """`predict` for the first sites, each from the others."""
        sites, some = self.sites, slice(count)
        near = self.search(sites.points[some])
        others = Neighbours(near.sites[:, 1:].copy(), near.fade_noise[:, 1:].copy())
        return self.predict(sites.xy[some], others, sites.covariates[some])

    def check(self, xy: Floats) -> None:
        """Warn of what looks like a mistake, given some of the places."""
        if self.model is None:
            _warn("all values are the same, so that is the prediction everywhere, with sd 0")
        if isinstance(self.model, GivenCovariance) and len(self.sites) >= 30:
            self._check_calibration()
        points = self.sites.locate(xy[np.isfinite(xy).all(axis=1)])
        low, high = self.sites.points.min(axis=0), self.sites.points.max(axis=0)
        size = np.linalg.norm(high - low)
        beyond = np.linalg.norm(points - np.clip(points, low, high), axis=1) > size
        if size and len(points) and beyond.all():
            _warn(
                "every place lies far outside the data: check that both have the same coordinates"
            )

    def _check_calibration(self) -> None:
        """Warn if the leave-one-out errors at some sites do not match their sd."""
        mean, variance = self.left_out(_CHECKED_SITES)
        z = np.abs(self.sites.means[: len(mean)] - mean) / np.sqrt(np.maximum(variance, 1e-300))
        ratio = np.quantile(z, 0.9) / special.ndtri(0.95)
        if not 0.4 < ratio < 2:
            _warn(
                f"the covariance does not suit these points: left out in turn, they have errors "
                f"{ratio:.2g} times as large as its sd says. Check that it is for the same values "
                "and units, or leave out --covariance"
            )


def _warn(message: str) -> None:
    warnings.warn(message, LocalcovWarning, stacklevel=4)
