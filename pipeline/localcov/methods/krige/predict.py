"""A model fitted to the samples, and its predictions at any places.

The covariance is either the local one of `regions`, or one that the user gives.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.methods.krige.censored import Imputer
from localcov.methods.krige.kernels.kriging import solve_systems
from localcov.methods.krige.measurements import Measurements
from localcov.methods.krige.regions import Regions, Solution
from localcov.methods.krige.sites import DataSites, Neighbours, Search
from localcov.methods.krige.transforms import Logarithm, NormalScores, Transform
from localcov.numerics.arrays import Floats, Integers, Integers32
from localcov.numerics.tabulated import Tabulated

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
#: Lognormal means that are this many times those of the samples draw a warning.
_MOST_EXCESS = 1.5
#: The model is fitted again this many times for censored values, and for known errors.
_CENSORED_ROUNDS, _ERROR_ROUNDS = 6, 2
#: The sweeps of Gibbs sampling between two fits, the imputations that are kept, and their spacing.
_SWEEPS, _IMPUTATIONS, _THINNING = 25, 32, 4
#: A limit on memory: the pairs of neighbours whose given covariance is held at one time.
_MOST_PAIRS = 500_000


@dataclass(frozen=True)
class GivenCovariance:
    """One covariance for all places. Directions are those of a plane round ``centre``."""

    covariance: Tabulated
    centre: Floats

    def predict(self, sites: DataSites, xy: Floats, neighbours: Neighbours) -> Solution:
        """Only draws need the nugget and the weights, so these are left at 0."""
        out = np.empty((len(xy), 2))
        step = max(_MOST_PAIRS // neighbours.sites.shape[1] ** 2, 1)
        for start in range(0, len(xy), step):
            part = slice(start, start + step)
            self._solve(sites, xy[part], neighbours.take(part), out[part])
        return Solution(out[:, 0], out[:, 1], np.zeros(len(xy)), np.zeros(neighbours.sites.shape))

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
    normal_scores: bool = False

    def transform(self, data: Measurements) -> Transform:
        if self.normal_scores:
            return NormalScores.of(data)
        return Logarithm.of(data) if self.log else Transform()


class Prediction(NamedTuple):
    """A new measurement at each of some places, in the unit that was kriged."""

    mean: Floats
    #: The parts of its error: the place's own noise, that which nearby places share, and
    #: ``[place, imputation]``, the doubts that censored samples leave.
    nugget_sd: Floats
    shared_sd: Floats
    doubts: Floats
    neighbours: Integers32
    weights: Floats
    #: In the sites' units.
    covariates: Floats

    @property
    def sd(self) -> Floats:
        doubt = (self.doubts**2).sum(axis=1) / max(self.doubts.shape[1], 1)
        return np.sqrt(self.nugget_sd**2 + self.shared_sd**2 + doubt)

    def matrix(self) -> tuple[Integers, sparse.csr_array]:
        """The sites that are used, and the weights as a matrix with a column for each."""
        used, columns = np.unique(self.neighbours.clip(0), return_inverse=True)
        return used.astype(np.int64), _as_matrix(
            columns.reshape(self.weights.shape), self.weights, len(used)
        )


def _as_matrix(neighbours: Integers32 | Integers, weights: Floats, width: int) -> sparse.csr_array:
    starts = np.arange(len(weights) + 1) * weights.shape[1]
    parts = weights.ravel(), neighbours.clip(0).ravel(), starts
    return sparse.csr_array(parts, (len(weights), width), copy=True)


@dataclass(frozen=True, eq=False)
class Kriging:
    """The sites, the search for neighbours and the covariance. Call it to predict."""

    sites: DataSites
    search: Search
    model: Regions | GivenCovariance | None  # None if all values are the same.
    transform: Transform
    #: ``[site, imputation]``: how far each imputation lies from the sites' means, if there are any.
    doubts: Floats

    @classmethod
    def fit(cls, data: Measurements, settings: Settings, as_tasks: bool = True) -> Kriging:
        """Imputed values and the weight of known errors depend on the model, so they take turns."""
        transform = settings.transform(data)
        least = 0 if type(transform) is Transform and data.value.min() >= 0 else -np.inf
        data = transform.applied(data)
        imputer, scales = Imputer(data, least, settings.log), np.array(np.inf)
        censored, has_errors = len(imputer.rows) > 0, bool(data.errors.any())
        for _ in range(1 + max(_CENSORED_ROUNDS * censored, _ERROR_ROUNDS * has_errors)):
            sites = DataSites.of(data.with_value(imputer.values), settings.exact, data.errors)
            sites = replace(sites, known_noise=sites.known_variance * sites.unit**2 / scales)
            self = cls._of_sites(sites, settings, transform, as_tasks)
            if not isinstance(self.model, Regions) or not (censored or has_errors):
                return self
            near, found = self.left_out(np.arange(len(sites)))
            scales = self.model.scales(sites.points, found.mean) * sites.unit**2
            own = sites.of_rows[imputer.rows]
            mean, sd = sites.offset + sites.unit * found.mean, sites.unit * np.sqrt(found.variance)
            weights = _as_matrix(near.sites[own], found.weights[own], len(sites))
            sweeps = imputer.sweeps(sites, mean[own], sd[own], weights)
            next(islice(sweeps, _SWEEPS * censored, None))
        sites = replace(sites, known_noise=sites.known_variance * sites.unit**2 / scales)
        if not censored:
            return replace(self, sites=sites)
        kept = np.transpose(list(islice(sweeps, 0, _IMPUTATIONS * _THINNING, _THINNING)))
        sites = replace(sites, means=(kept.mean(axis=1) - sites.offset) / sites.unit)
        return replace(self, sites=sites, doubts=kept - kept.mean(axis=1, keepdims=True))

    @classmethod
    def _of_sites(
        cls, sites: DataSites, settings: Settings, transform: Transform, as_tasks: bool
    ) -> Kriging:
        model: Regions | GivenCovariance | None = None
        if settings.given is None and len(sites) < (fewest := FEWEST_SITES + len(sites.steps)):
            raise LocalcovError(
                f"a covariance needs values at {fewest} or more distinct places, and the table "
                f"has {len(sites)}: check the columns of the coordinates"
            )
        if settings.given is not None:
            model = GivenCovariance(settings.given, sites.ground.centre(sites.xy))
        elif np.ptp(sites.means) > 0 or sites.scatter.any():
            model = Regions.fit(sites, as_tasks)
        count = settings.neighbours
        if len(sites.steps):
            count = min(round(count * np.clip(_MANY_SITES / len(sites), 1, 4)), MOST_NEIGHBOURS)
        return cls(sites, Search(sites, count), model, transform, np.empty((len(sites), 0)))

    def __call__(self, xy: Floats, covariates: Floats) -> Prediction:
        """At up to about `PLACES_AT_ONCE` places."""
        sites, covariates = self.sites, covariates / self.sites.steps
        near = self.search(sites.locate(xy))
        mean, variance, nugget, weights = self.predict(xy, near, covariates)
        doubts = _as_matrix(near.sites, weights, len(sites)) @ self.doubts
        kept = variance
        if isinstance(self.transform, Logarithm) and (overall := sites.means.var()):
            nearby = sites.means[near.sites[:, : self.search.count]].var(axis=1)
            kept = np.minimum(variance, _LOG_CAP * np.maximum(nearby, overall))
            # A rise is carried past all samples only as far as it is sure.
            if not len(sites.steps):
                excess = np.maximum(mean - sites.means.max(), 0)
                mean = mean - excess * np.minimum(variance / overall, 1)
        nugget = nugget * kept / np.maximum(variance, 1e-300)
        own, shared = (sites.unit * np.sqrt(part.clip(0)) for part in (nugget, kept - nugget))
        return Prediction(
            sites.offset + sites.unit * mean, own, shared, doubts, near.sites, weights, covariates
        )

    def distance(self, xy: Floats) -> Floats:
        """On the ground, from each place to the nearest sample."""
        return np.asarray(self.search.tree.query(self.sites.locate(xy))[0] * self.sites.spacing)

    def predict(self, xy: Floats, near: Neighbours, covariates: Floats) -> Solution:
        """``covariates`` are in the sites' units."""
        if isinstance(self.model, Regions):
            return self.model.predict(self.sites, xy, near, covariates)
        if self.model is None:
            zeros = np.zeros(len(xy))
            return Solution(zeros, zeros, zeros, np.zeros(near.sites.shape))
        return self.model.predict(self.sites, xy, near)

    def left_out(self, some: Integers | slice) -> tuple[Neighbours, Solution]:
        """`predict` for some sites, each from the others."""
        sites = self.sites
        near = self.search(sites.points[some])
        others = Neighbours(near.sites[:, 1:].copy(), near.fade_noise[:, 1:].copy())
        return others, self.predict(sites.xy[some], others, sites.covariates[some])

    def check(self, xy: Floats) -> None:
        """Warn of what looks like a mistake, given some of the places."""
        if self.model is None:
            _warn("all values are the same, so that is the prediction everywhere, with sd 0")
        if isinstance(self.model, GivenCovariance) and len(self.sites) >= 30:
            self._check_calibration()
        if isinstance(self.transform, Logarithm) and self.doubts.size:
            self._check_level()
        points = self.sites.locate(xy[np.isfinite(xy).all(axis=1)])
        low, high = self.sites.points.min(axis=0), self.sites.points.max(axis=0)
        size = np.linalg.norm(high - low)
        beyond = np.linalg.norm(points - np.clip(points, low, high), axis=1) > size
        if size and len(points) and beyond.all():
            _warn(
                "every place lies far outside the data: check that both have the same coordinates"
            )

    def _check_level(self) -> None:
        """Warn if the sites, each predicted from the others, have a mean far above their own."""
        sites = self.sites
        mean, variance, *_ = self.left_out(slice(_CHECKED_SITES))[1]
        variance = np.minimum(variance, _LOG_CAP * sites.means.var())
        found, _ = self.transform.moments(
            sites.offset + sites.unit * mean, sites.unit * np.sqrt(variance)
        )
        own = self.transform.back(sites.offset + sites.unit * sites.means)
        if (excess := found.mean() / own.mean()) > _MOST_EXCESS:
            _warn(
                "--log does not suit these zeros or limits: left out in turn, the samples are "
                f"predicted {excess:,.1f} times too high on average. Use --normal-scores"
            )

    def _check_calibration(self) -> None:
        """Warn if the leave-one-out errors at some sites do not match their sd."""
        mean, variance, *_ = self.left_out(slice(_CHECKED_SITES))[1]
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
