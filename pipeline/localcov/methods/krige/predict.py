"""A model fitted to the samples, and its predictions and conditional simulations at any places.

The covariance is either the local one of `fit`, or one that the user gives.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy import sparse, special, stats

from localcov.errors import LocalcovError, warn
from localcov.methods.krige import kernels, vecchia
from localcov.methods.krige.fit import Regions
from localcov.methods.krige.kernels import NU, NUGGET, RANGE, REPEAT, SHEAR, STRETCH, Neighbours
from localcov.methods.krige.measurements import Imputer, Logarithm, Measurements, Transform
from localcov.methods.krige.sites import DataSites, Search
from localcov.numerics import Floats, Integers32
from localcov.numerics.tabulated import Tabulated

_FEWEST_SITES = 3  # A covariance cannot be fitted to fewer.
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
#: The waves of a draw, and those at either end that stand for all longer, or all shorter, ones.
_WAVES, _END_WAVES = 1024, 32
#: The shortest wave in spacings of the samples, and the longest in their extents or in ranges.
_SHORTEST, _LONGEST = 0.02, 60.0
#: A fitted variance has about one degree of freedom for this many samples.
_SAMPLES_PER_FREEDOM = 4
#: A limit on memory: the places whose waves are held at one time.
_FIELD_BATCH = 256


class Settings(NamedTuple):
    """All that the user chooses about the model."""

    neighbours: int
    given: Tabulated | None
    exact: bool
    #: Makes the transform that suits some samples. With None, they are kriged as they are.
    transform: Callable[[Measurements], Transform] | None


class Prediction(NamedTuple):
    """A new measurement at each of some places, in the unit that was kriged."""

    mean: Floats
    sd: Floats
    #: The parts of its error: the place's own noise, that which nearby places share, and
    #: ``[place, imputation]``, the doubts that censored samples leave.
    nugget_sd: Floats
    shared_sd: Floats
    doubts: Floats
    neighbours: Integers32
    weights: Floats
    #: In the sites' units.
    covariates: Floats


def _as_matrix(columns: Integers32, weights: Floats, width: int) -> sparse.csr_array:
    """Kriging weights as a matrix with a row for each place."""
    starts = np.arange(len(weights) + 1) * weights.shape[1]
    parts = weights.ravel(), columns.clip(0).ravel(), starts
    return sparse.csr_array(parts, (len(weights), width), copy=True)


class Kriging:
    """The sites, the search for neighbours and the fitted covariance. Call it to predict."""

    def __init__(self, data: Measurements, settings: Settings, as_tasks: bool = True) -> None:
        """Imputed values and the weight of known errors depend on the model, so they take turns."""
        self.given = settings.given
        self.transform = settings.transform(data) if settings.transform else Transform()
        data = self.transform.applied(data)
        imputer, scales = Imputer(data, self.transform), np.array(np.inf)
        censored, has_errors = len(imputer.rows) > 0, bool(data.errors.any())
        for _ in range(1 + max(_CENSORED_ROUNDS * censored, _ERROR_ROUNDS * has_errors)):
            sites = DataSites(data.with_value(imputer.values), settings.exact, data.errors)
            sites.known_noise = sites.known_variance * sites.unit**2 / scales
            self._fit(sites, settings.neighbours, as_tasks)
            if self.model is None or not (censored or has_errors):
                return
            mean, variance, weights = self.left_out(slice(None))
            scales = self.model.scales(sites.points, mean) * sites.unit**2
            mean, sd = sites.offset + sites.unit * mean, sites.unit * np.sqrt(variance)
            own = sites.of_rows[imputer.rows]
            sweeps = imputer.sweeps(sites, mean[own], sd[own], weights[own])
            next(islice(sweeps, _SWEEPS * censored, None))
        sites.known_noise = sites.known_variance * sites.unit**2 / scales
        if censored:
            kept = np.transpose(list(islice(sweeps, 0, _IMPUTATIONS * _THINNING, _THINNING)))
            sites.means = (kept.mean(axis=1) - sites.offset) / sites.unit
            self.doubts: Floats = kept - kept.mean(axis=1, keepdims=True)

    def _fit(self, sites: DataSites, neighbours: int, as_tasks: bool) -> None:
        if self.given is None and len(sites) < (fewest := _FEWEST_SITES + len(sites.steps)):
            needed = f"a covariance needs values at {fewest} or more distinct places"
            raise LocalcovError(f"{needed}, not {len(sites)}: check the columns of the coordinates")
        varies = np.ptp(sites.means) > 0 or sites.scatter.any()
        #: None if a covariance is given, or all values are the same.
        self.model = Regions(sites, as_tasks) if varies and self.given is None else None
        factor = np.clip(_MANY_SITES / len(sites), 1, 4) if len(sites.steps) else 1
        self.search = Search(sites, min(round(neighbours * factor), MOST_NEIGHBOURS))
        #: ``[site, imputation]``: how far each imputation, if there are any, lies from their mean.
        self.sites, self.doubts = sites, np.empty((len(sites), 0))

    def __call__(self, xy: Floats, covariates: Floats) -> Prediction:
        """At up to about `PLACES_AT_ONCE` places."""
        sites, covariates = self.sites, covariates / self.sites.steps
        near = self.search(sites.locate(xy))
        mean, variance, nugget, weights = self.predict(xy, covariates, near)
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
        sd = np.sqrt(own**2 + shared**2 + (doubts**2).sum(axis=1) / max(doubts.shape[1], 1))
        mean = sites.offset + sites.unit * mean
        return Prediction(mean, sd, own, shared, doubts, near.sites, weights, covariates)

    def distance(self, xy: Floats) -> Floats:
        """On the ground, from each place to the nearest sample."""
        return np.asarray(self.search.tree.query(self.sites.locate(xy))[0] * self.sites.spacing)

    @cached_property
    def far_distance(self) -> float:
        """2.5 times a wide gap between neighbours, or a twentieth of the data's extent.

        The first keeps the gaps of a sparse survey, and the second those between lines or clusters.
        It is on the ground, and decides only a flag and what pictures leave out.
        """
        some, spacing = self.sites.points[:20_000], self.sites.spacing
        if len(some) < 2:
            return 0.0
        gaps = self.search.tree.query(some, range(2, min(len(some), 6) + 1))[0]
        nearest = np.where(gaps > 0, gaps, gaps[:, -1:]).min(axis=1)  # Sites may share a place.
        extent = np.linalg.norm(np.ptp(np.quantile(some, [0.01, 0.99], axis=0), axis=0))
        return float(f"{max(2.5 * np.quantile(nearest, 0.95), extent / 20) * spacing:.2g}")

    def predict(self, xy: Floats, covariates: Floats, near: Neighbours) -> tuple[Floats, ...]:
        """A new value's mean and variance, the nugget in that variance, and the weights.

        All is in the sites' units. Only a fitted model gives nugget and weights.
        """
        if self.model is None:
            mean, variance, nugget = np.zeros((3, len(xy)))
            if self.given is not None:
                mean, variance = _predict_given(self.given, self.sites, xy, near)
            return mean, variance, nugget, np.zeros(near.sites.shape)
        points = self.sites.locate(xy)
        shapes = self.model.shapes(points)
        mean, variance, weights = vecchia.predict(self.sites, xy, covariates, near, shapes)
        scales, nugget = self.model.scales(points, mean), np.exp(shapes[:, NUGGET])
        return mean, variance * scales, np.minimum(nugget, variance) * scales, weights

    def left_out(self, some: slice) -> tuple[Floats, Floats, sparse.csr_array]:
        """The mean, variance and weights of `predict` for some sites, each from the others."""
        sites = self.sites
        near = self.search(sites.points[some])
        others = Neighbours(near.sites[:, 1:].copy(), near.fade_noise[:, 1:].copy())
        mean, variance, _, weights = self.predict(sites.xy[some], sites.covariates[some], others)
        return mean, variance, _as_matrix(others.sites, weights, len(sites))

    def check(self, xy: Floats) -> None:
        """Warn of what looks like a mistake, given some of the places."""
        sites = self.sites
        if self.model is None and self.given is None:
            warn("all values are the same, so that is the prediction everywhere, with sd 0")
        if self.given is not None and len(sites) >= 30:
            mean, variance, _ = self.left_out(slice(_CHECKED_SITES))
            z = np.abs(sites.means[: len(mean)] - mean) / np.sqrt(np.maximum(variance, 1e-300))
            if not 0.4 < (ratio := np.quantile(z, 0.9) / special.ndtri(0.95)) < 2:
                warn(
                    "the covariance does not suit these points: left out in turn, they have errors "
                    f"{ratio:.2g} times as large as its sd says. Check that it is for the same "
                    "values and units, or leave out --covariance"
                )
        if isinstance(self.transform, Logarithm) and self.doubts.size:
            mean, variance, _ = self.left_out(slice(_CHECKED_SITES))
            sd = sites.unit * np.sqrt(np.minimum(variance, _LOG_CAP * sites.means.var()))
            found, _ = self.transform.moments(sites.offset + sites.unit * mean, sd)
            own = self.transform.back(sites.offset + sites.unit * sites.means)
            if (excess := found.mean() / own.mean()) > _MOST_EXCESS:
                warn(
                    "--log does not suit these zeros or limits: left out in turn, the samples are "
                    f"predicted {excess:,.1f} times too high on average. Use --normal-scores"
                )
        points = sites.locate(xy[np.isfinite(xy).all(axis=1)])
        low, high = sites.points.min(axis=0), sites.points.max(axis=0)
        size = np.linalg.norm(high - low)
        beyond = np.linalg.norm(points - np.clip(points, low, high), axis=1) > size
        if size and len(points) and beyond.all():
            warn("every place lies far outside the data: check that both have the same coordinates")


def _predict_given(covariance: Tabulated, sites: DataSites, xy: Floats, near: Neighbours) -> Floats:
    """The mean and variance under one covariance. Directions are those of one plane for all."""
    out, step = np.empty((2, len(xy))), max(_MOST_PAIRS // near.sites.shape[1] ** 2, 1)
    for part in (slice(start, start + step) for start in range(0, len(xy), step)):
        at, items = xy[part, None], np.pad(near.sites[part], ((0, 0), (0, 1)), constant_values=-1)
        target = items < 0  # The target follows its neighbours, and fills the rest of the row.
        places = np.where(target[..., None], at, sites.xy[items])
        places = sites.ground.offsets(places, at if covariance.isotropic else sites.centre)
        noise = covariance.nugget / np.where(target, 1, sites.counts[items])
        i, j = np.tril_indices(items.shape[1], -1)
        signal = np.maximum(covariance.variance - covariance(places[:, i] - places[:, j]), 0)
        gamma = np.zeros((*items.shape, items.shape[1]))
        gamma[:, i, j] = (signal + (noise[:, i] + noise[:, j]) / 2) / sites.unit**2
        values, sizes = sites.means[items], (~target).sum(axis=1, dtype=np.int32)
        out[:, part] = kernels.solve_systems(gamma, values, sizes, near.fade_noise[part])
    return out


class Simulation:
    """Conditional simulation: the error of a draw is a random field less its own kriging.

    The field is a sum of cosine waves with the spectrum of the typical local model, at scale 1. It
    can be had at any place by itself, so chunks need no halo. At each place the error is then given
    the sd and the share of nugget that the local model has there.
    """

    def __init__(self, kriging: Kriging, count: int, seed: int) -> None:
        """The first draws of a seed are the same, however many there are."""
        sites, model = kriging.sites, kriging.model
        shape, self.slope_sds = np.zeros(REPEAT + 1), np.zeros(len(sites.steps))
        if model is not None:
            shape = np.median(model.shapes(sites.points[:500]), axis=0)
            fitted = model.regions[0]
            varying = np.exp(shape[kernels.SPREADS]) + np.exp(shape[kernels.BENDS])
            varying *= 1 + np.exp(shape[NUGGET])
            self.slope_sds = np.sqrt(varying + fitted.coefficient_errors**2 / fitted.base)
        self.sites, self.shape, reach = sites, shape, np.exp(shape[RANGE])
        row, mix = kernels.table_row(shape[NU])
        self.sill = 1 / kernels.variogram(kernels.matern_table(), row, mix, reach**-2)[0]
        a, b, dimensions = shape[STRETCH], shape[SHEAR], sites.points.shape[1]
        metric, c = np.eye(dimensions), np.sqrt(1 + a * a + b * b)
        metric[:2, :2] = [[c + a, b], [b, c - a]]
        #: From the sites' points to coordinates in which the range is 1 every way.
        self.stretch = sites.ground.axes(sites.centre).T @ np.linalg.cholesky(metric) / reach
        extent = np.linalg.norm(np.ptp(sites.points, axis=0)) / reach
        lengths = _SHORTEST / reach, _LONGEST * np.clip(extent, 1e-6, 1)
        self.frequencies, shares = _spectrum(np.exp(shape[NU]), dimensions, *lengths)

        randoms = [np.random.default_rng([seed, draw]) for draw in range(count)]
        phases = np.transpose([random.uniform(0, 2 * np.pi, _WAVES) for random in randoms])
        sizes = np.sqrt(2 * shares * self.sill)[:, None]
        self.amplitudes = np.vstack([sizes * np.cos(phases), sizes * np.sin(phases)])
        # Each draw has its own errors of the coefficients and of the fitted sd, and its own noise.
        self.slopes = np.transpose([random.normal(0, self.slope_sds) for random in randoms])
        freedom = max(len(sites) / _SAMPLES_PER_FREEDOM, 8)
        self.factors = np.sqrt([(freedom - 2) / random.chisquare(freedom) for random in randoms])
        self.keys = np.array([random.integers(2**62) for random in randoms], np.uint64)

    def draws(self, xy: Floats, found: Prediction) -> Floats:
        """``[place, draw]``: new measurements, in the unit that was kriged."""
        white = kernels.noise_at(self.keys, np.ascontiguousarray(xy + 0.0).view(np.int64))
        return self.without_nugget(xy, found) + found.nugget_sd[:, None] * (white * self.factors)

    def without_nugget(self, xy: Floats, found: Prediction) -> Floats:
        """The same without each place's own noise, which a block averages out."""
        sites, shape, near = self.sites, self.shape, found.neighbours
        used, columns = np.unique(near.clip(0), return_inverse=True)
        near = np.where(near < 0, -1, columns.reshape(near.shape)).astype(np.int32)
        weights = _as_matrix(near, found.weights, len(used))
        share = 1 - shape[REPEAT] + shape[REPEAT] / sites.counts[used]
        noise = np.exp(shape[NUGGET]) * share + sites.known_noise[used]
        points, targets = sites.points[used] @ self.stretch, sites.locate(xy) @ self.stretch
        white = kernels.noise_at(self.keys, np.column_stack([used, -1 - used]).astype(np.int64))
        white *= np.sqrt(noise)[:, None]
        unmatched = found.covariates - weights @ sites.covariates[used]
        errors = self._field(targets) - weights @ (self._field(points) + white)
        errors += unmatched @ self.slopes

        table = kernels.matern_table()
        variance = kernels.error_variances(table, shape[NU], points, targets, near, found.weights)
        variance *= self.sill
        variance += weights.power(2) @ noise + unmatched**2 @ self.slope_sds**2
        errors *= (found.shared_sd / np.sqrt(np.maximum(variance, 1e-300)))[:, None] * self.factors
        if found.doubts.size:
            errors += found.doubts[:, np.arange(len(self.keys)) % found.doubts.shape[1]]
        return found.mean[:, None] + errors

    def _field(self, points: Floats) -> Floats:
        out, waves = np.empty((len(points), len(self.keys))), np.empty((_FIELD_BATCH, 2, _WAVES))
        for start in range(0, len(points), _FIELD_BATCH):
            size = min(_FIELD_BATCH, len(points) - start)
            kernels.waves_at(points[start : start + size], self.frequencies, waves)
            out[start : start + size] = waves[:size].reshape(size, -1) @ self.amplitudes
        return out


def _spectrum(nu: float, dimensions: int, shortest: float, longest: float) -> tuple[Floats, Floats]:
    """Frequencies for a Matérn of range 1, and the share of its variance that each carries."""
    # The squared angular frequency over 4ν has a beta prime distribution.
    law = stats.betaprime(dimensions / 2, nu)
    edges = np.geomspace(1 / longest, 1 / shortest, _WAVES + 1) ** 2 * np.pi**2 / nu
    squares = np.sqrt(edges[1:] * edges[:-1])
    shares = law.pdf(squares) * np.diff(edges)
    # The waves at the ends take the variance of all shorter ones, and the slope of all longer ones.
    longer = np.geomspace(1e-8, 1, 400) * edges[0]
    slope = np.trapezoid(longer * law.pdf(longer), longer)
    shares[:_END_WAVES] += slope / squares[:_END_WAVES] / _END_WAVES
    shares[-_END_WAVES:] += law.sf(edges[-1]) / _END_WAVES
    # Golden steps spread the directions of any few neighbouring waves evenly.
    steps = np.arange(_WAVES)
    turn, height = np.pi * steps * (5**0.5 - 1) / 2, (steps * 2**0.5 % 1 * 2 - 1) * (dimensions - 2)
    ways = [*np.sqrt(1 - height**2) * [np.cos(turn), np.sin(turn)], height][:dimensions]
    return np.sqrt(nu * squares) / np.pi * np.array(ways), shares
