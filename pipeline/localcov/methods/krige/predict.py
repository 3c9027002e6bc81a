"""A model fitted to the samples, and its predictions at any places."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.methods.krige.given import Given
from localcov.methods.krige.regions import Regions
from localcov.methods.krige.sites import DataSites, Neighbours, Search
from localcov.numerics.arrays import Floats
from localcov.numerics.tabulated import Tabulated
from localcov.points.places import Sample

FEWEST_SITES = 3
MOST_NEIGHBOURS = 500
PLACES_AT_ONCE = 8000
_CHECKED_SITES = 500
# The neighbours also correct the covariates' coefficients. A small sample can afford more of them:
# up to four times as many, and no more than usual from this many sites on.
_MANY_SITES = 2000
# A lognormal's mean grows exponentially with the variance, which a variogram without a sill makes
# boundless away from the data. So that is held to this many times the variance of the logarithms
# themselves, over all samples or the nearest ones, whichever is more.
_LOG_CAP = 1.5


@dataclass(frozen=True)
class Settings:
    """All that the user chooses about the model."""

    neighbours: int
    given: Tabulated | None
    exact: bool
    log: bool


@dataclass(frozen=True, eq=False)
class Kriging:
    sites: DataSites
    search: Search
    model: Regions | Given | None  # None if all values are the same.
    #: With logarithms, their variance over all sites; else None.
    log_variance: float | None

    @classmethod
    def fit(cls, sample: Sample, settings: Settings, as_tasks: bool = True) -> Kriging:
        """``sample`` holds the values and then the covariates."""
        sites, count = DataSites.of(sample, settings.exact), settings.neighbours
        model: Regions | Given | None = None
        if settings.given is None and len(sites) < (fewest := FEWEST_SITES + len(sites.steps)):
            raise LocalcovError(
                f"a covariance needs values at {fewest} or more distinct places, and the table "
                f"has {len(sites)}: check the columns of the coordinates"
            )
        if settings.given is not None:
            model = Given(settings.given, sample.ground.centre(sample.xy))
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
        others = Neighbours(near.sites[:, 1:].copy(), near.doubts[:, 1:].copy())
        return self.predict(sites.xy[some], others, sites.covariates[some])

    def check(self, xy: Floats) -> None:
        """Warn of what looks like a mistake, given some of the places."""
        if self.model is None:
            _warn("all values are the same, so that is the prediction everywhere, with sd 0")
        if isinstance(self.model, Given) and len(self.sites) >= 30:
            self._check_suits()
        points = self.sites.locate(xy[np.isfinite(xy).all(axis=1)])
        low, high = self.sites.points.min(axis=0), self.sites.points.max(axis=0)
        size = np.linalg.norm(high - low)
        beyond = np.linalg.norm(points - np.clip(points, low, high), axis=1) > size
        if size and len(points) and beyond.all():
            _warn(
                "every place lies far outside the data: check that both have the same coordinates"
            )

    def _check_suits(self) -> None:
        """Warn if the errors at some sites, each predicted from the others, belie their sd."""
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
