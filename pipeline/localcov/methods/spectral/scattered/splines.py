"""Spline surfaces over a survey: of the Matérn's parameters, and of a regression's coefficients.

In the generalized Whittle estimate, the logarithm of each parameter is a cubic B-spline surface.
The likelihood is the sum of those of overlapping windows, which are spread as the points are.
"""

from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.interpolate import NdBSpline

from localcov.errors import LocalcovError
from localcov.methods.spectral.scattered import local_fit, whittle
from localcov.methods.spectral.scattered.local_fit import Arrays, Job
from localcov.methods.spectral.scattered.survey import REACH, Survey
from localcov.methods.spectral.scattered.whittle import NU, NUGGET, RANGE, VARIANCE, Bands
from localcov.numerics import Floats
from localcov.numerics.linalg import matrix_sqrt
from localcov.numerics.whitening import whitening
from localcov.points.places import Ground, split

#: A limit on the cost.
MOST_KNOTS = 24
_BATCH = 20_000

# These constants are empirical, and what they were chosen on is not recorded.
# The least and most points to a window's centre, and centres in all. Windows overlap less where a
# spline cell holds many of them.
_POINTS_PER_CENTRE = (140, 400)
_CENTRES = (16, 512)
# The smoothing parameter of each surface: just enough to carry it over gaps. The parameters are
# confounded, so a smoother surface would push its own changes into the others. With fewer than
# `_AMPLE_POINTS`, the smoothing grows in inverse proportion to the number of points.
_SMOOTHING = np.array([0.1, 0.1, 0.1, 1.0])
_AMPLE_POINTS = 4000
# Standard errors allow for the bias of smoothing, as if the true surfaces had this share of the
# roughness that the penalty stands for.
_ROUGHNESS = 0.2
# All windows together bear `whittle`'s penalty this many times, so that it fades with size.
_SHAPE_PENALTIES = 4


class Surfaces:
    """A basis with square cells, in the plane that touches the ground in the middle of ``xy``."""

    def __init__(self, ground: Ground, xy: Floats, knots: int | None, bandwidth: float) -> None:
        """``knots`` cells along the longer side, or else the paper's cells of 1.25 bandwidths."""
        self.ground, self.centre = ground, ground.centre(xy)
        flat = ground.offsets(xy, self.centre)
        extent = np.ptp(flat, axis=0)
        knots = knots or int(np.clip(round(extent.max() / (1.25 * bandwidth)), 3, 14))
        self.spacing = extent.max() / knots
        self.cells = np.ceil(extent / self.spacing - 1e-6).clip(1).astype(int)
        self.corner = flat.min(axis=0) + (extent - self.cells * self.spacing) / 2
        self.size = int(np.prod(self.cells + 3))
        (x0, x1, x2), (y0, y1, y2) = (
            [(d := np.diff(np.eye(cells + 3), order, axis=0)).T @ d for order in range(3)]
            for cells in self.cells
        )
        bending = np.kron(x2, y0) + 2 * np.kron(x1, y1) + np.kron(x0, y2)
        #: The quadratic form of a surface's bending and, less, its slope. A constant is free.
        self.roughness = bending + 0.1 * (np.kron(x1, y0) + np.kron(x0, y1))

    def basis(self, xy: Floats) -> sparse.csr_array:
        """A row for each place. Beyond the cells, a surface stays as it is on their edge."""
        position = (self.ground.offsets(xy, self.centre) - self.corner) / self.spacing
        knots = tuple(np.arange(-3.0, cells + 4) for cells in self.cells)
        inside = np.ascontiguousarray(position.clip(0, self.cells))  # SciPy 1.14 needs C order.
        basis = NdBSpline.design_matrix(inside, knots, 3)
        basis.resize(len(xy), self.size)  # It ends with the last column that is in use.
        return basis

    def penalty(self, smoothing: Floats) -> Floats:
        """The penalty on several surfaces, whose coefficients follow one another."""
        return np.kron(np.diag(smoothing), self.roughness)

    def next_smoothing(self, smoothing: Floats, coefficients: Floats, covariance: Floats) -> Floats:
        """A step of Wood and Fasiolo (2017) towards the smoothing of best marginal likelihood."""
        count = len(smoothing)
        blocks = covariance.reshape(count, self.size, count, self.size)
        freedom = self.size - 1 - smoothing * np.einsum("aiaj,ij->a", blocks, self.roughness)
        surfaces = coefficients.reshape(count, -1)
        surfaces = surfaces - surfaces.mean(axis=1, keepdims=True)
        bent = np.einsum("ai,ai->a", surfaces @ self.roughness, surfaces)
        return (freedom.clip(1e-6) / bent.clip(1e-200)).clip(smoothing / 10, smoothing * 10)


class Splines(NamedTuple):
    """Several fitted surfaces, each with its coefficients and their covariance."""

    surfaces: Surfaces
    coefficients: Floats
    covariance: Floats

    def at(self, xy: Floats) -> tuple[Floats, Floats]:
        """Values and standard errors, by place and surface."""
        basis, variance = self.surfaces.basis(xy), np.empty((len(xy), len(self.covariance)))
        for start in range(0, len(xy), 4096):
            part = basis[start : start + 4096]
            for which, block in enumerate(self.covariance):
                variance[start : start + 4096, which] = (part * (part @ block)).sum(axis=1)
        return basis @ self.coefficients.T, np.sqrt(variance.clip(0))


def centres(survey: Survey) -> Floats:
    """Points a bandwidth or two apart, each in the middle of a group of its neighbours."""
    points = survey.tree.data
    size = np.clip(len(points) / 128, *_POINTS_PER_CENTRE)
    size = np.clip(size, len(points) / _CENTRES[1], len(points) / _CENTRES[0])
    middles = [
        group[np.argmin(np.linalg.norm(points[group] - points[group].mean(axis=0), axis=1))]
        for group in map(np.sort, split(points, int(np.ceil(size))))
    ]
    return survey.xy[middles]


class _Likelihood:
    """The joint likelihood of the windows at ``xy``, by flattened coefficients, and its search."""

    def __init__(self, job: Job, xy: Floats, bands: Bands, surfaces: Surfaces) -> None:
        windows = [job.window(centre) for centre in xy]
        self.bands, self.bandwidth = bands, np.array([window.bandwidth for window in windows])
        starts = np.cumsum([0, *(len(window.rows) for window in windows)])
        values = np.concatenate([window.weights for window in windows])
        index = np.concatenate([window.rows for window in windows])
        weights = sparse.csr_array((values, index, starts), (len(xy), len(job.survey.xy)))
        total, shared = weights.sum(axis=1), (weights @ weights.T).toarray()
        norms = np.sqrt(np.diag(shared))
        #: The weighted mean of the basis over each window.
        self.basis = (weights @ surfaces.basis(job.survey.xy)).toarray() / total[:, None]
        #: The correlation of the weights of each two windows.
        self.overlap = shared / np.outer(norms, norms)
        #: How often, on average, the windows together count a point of each.
        self.multiplicity = shared.sum(axis=1) / total
        self.strength = min(1, _SHAPE_PENALTIES / (1 / self.multiplicity).sum())

    def _in_windows(self, coefficients: Floats) -> Floats:
        parameters = self.basis @ coefficients.reshape(4, -1).T
        parameters[:, RANGE] -= np.log(self.bandwidth)
        return parameters

    def loss(self, coefficients: Floats, penalty: Floats) -> float:
        each = whittle.penalised(self.bands, self._in_windows(coefficients), self.strength)
        return float((each / self.multiplicity).sum() + coefficients @ penalty @ coefficients / 2)

    def derivatives(self, coefficients: Floats, penalty: Floats) -> tuple[Floats, Floats]:
        """The score and the information that go with `loss`."""
        parameters = self._in_windows(coefficients)
        score, information = whittle.derivatives(self.bands, parameters, self.strength)
        share = self.basis.T / self.multiplicity
        blocks = [[share * information[:, a, b] @ self.basis for b in range(4)] for a in range(4)]
        return (share @ score).T.ravel() - penalty @ coefficients, np.block(blocks) + penalty

    def score_covariance(self, coefficients: Floats) -> Floats:
        """The scores of two windows are taken to be as correlated as their weights."""
        each = whittle.score_covariance(self.bands, self._in_windows(coefficients), self.strength)
        share = self.basis / self.multiplicity[:, None]
        parts = np.einsum("wac,wk->cwak", matrix_sqrt(each), share).reshape(4, len(share), -1)
        return np.sum([part.T @ self.overlap @ part for part in parts], axis=0)

    def limits(self, fixed: dict[int, Floats]) -> Floats:
        """The lower and upper limit of each surface, from those in the windows."""
        low, high = limits = whittle.bounds(self.bands, fixed)
        limits[..., RANGE] += np.log(self.bandwidth)
        lowest = low.min(axis=0)
        lowest[NUGGET] = np.median(low[:, NUGGET])
        highest = np.where((low == high).all(axis=0), lowest, np.median(high, axis=0))
        return np.array([lowest, np.maximum(highest, lowest)])

    def start(self, local: Floats, fixed: dict[int, Floats], roughness: Floats) -> Floats:
        """One smoothness and range for all windows, and levels smoothed from the windows' own."""
        bands, basis, bandwidth = self.bands, self.basis, self.bandwidth
        shape = {
            NU: np.full(len(local), np.median(local[:, NU]).clip(0.3, 2)),
            RANGE: np.median(local[:, RANGE].clip(None, 2) * bandwidth) / bandwidth,
        }
        logs = whittle.fit(bands, shape | fixed).parameters
        logs[:, RANGE] += np.log(bandwidth)
        least = np.log(whittle.window_variance(bands))
        logs[:, VARIANCE] = np.maximum(logs[:, VARIANCE], least - 3)
        logs[:, NUGGET] = np.maximum(logs[:, NUGGET], np.log(bands.power.max(axis=1)) - 12)
        normal = basis.T @ basis + roughness
        return np.linalg.solve(normal, basis.T @ logs).T.ravel().astype(float)

    def minimise(self, penalty: Floats, start: Floats, bounds: Floats) -> tuple[Floats, bool]:
        """Damped Fisher scoring of the penalised likelihood, within bounds on the coefficients."""
        low, high = bounds
        best, value, damping = start, self.loss(start, penalty), 1e-3
        for _ in range(100):
            score, information = self.derivatives(best, penalty)
            free = ~((best <= low) & (score <= 0) | (best >= high) & (score >= 0))
            curvature = information[np.ix_(free, free)]
            while True:
                step = np.zeros(len(best))
                step[free] = np.linalg.solve(curvature + damping * np.eye(free.sum()), score[free])
                trial = (best + step / max(1, np.abs(step).max() / 2)).clip(low, high)
                if (new := self.loss(trial, penalty)) < value or damping > 1e6:
                    break
                damping *= 10
            if value - new < 2e-3:
                return (trial if new < value else best), bool(score @ step < 0.5)
            best, value, damping = trial, new, max(damping / 5, 1e-6)
        return best, False


def _is_white(local: whittle.WindowFits) -> bool:
    """Whether the windows show no more dependence than chance would, on average and at most."""
    strongest = local_fit.LEAST_DEVIANCE + 2 * np.log(len(local.deviance))
    typical = 2 + local_fit.LEAST_DEVIANCE / np.sqrt(len(local.deviance))
    return bool(local.deviance.max() < strongest and local.deviance.mean() < typical)


class SplineFit:
    """The surfaces that fit the ``bands`` of the usable windows, which lie at ``xy``."""

    def __init__(self, job: Job, xy: Floats, bands: Bands, surfaces: Surfaces) -> None:
        if not len(xy):
            raise LocalcovError(
                "no window has enough points with values that vary about a plane: check the value "
                "column, or use a larger --bandwidth"
            )
        likelihood = _Likelihood(job, xy, bands, surfaces)
        fixed = local_fit.in_bandwidths(job.fixed, likelihood.bandwidth)
        local = whittle.fit(bands, fixed)
        if white := NUGGET not in fixed and _is_white(local):
            negligible = {NU: 1.0, VARIANCE: 1e-9 * whittle.window_variance(bands).min()}
            negligible[RANGE] = likelihood.bandwidth.min()
            fixed = local_fit.in_bandwidths(negligible, likelihood.bandwidth)
        #: The lower and upper limits of `logs`.
        self.limits = likelihood.limits(fixed)
        low, high = bounds = np.repeat(self.limits, surfaces.size, axis=1)
        free = np.ix_(low < high, low < high)

        penalty = surfaces.penalty(_SMOOTHING * max(1, _AMPLE_POINTS / len(job.survey.xy)))
        start = likelihood.start(np.exp(local.parameters), fixed, surfaces.roughness)
        coefficients, converged = likelihood.minimise(penalty, start.clip(low, high), bounds)

        curvature = likelihood.derivatives(coefficients, penalty)[1]
        bread = np.zeros_like(curvature)
        bread[free] = np.linalg.inv(curvature[free] + 1e-9 * np.eye(len(free[0])))
        meat = likelihood.score_covariance(coefficients) + _ROUGHNESS * penalty
        covariance = (bread @ meat @ bread).reshape(4, surfaces.size, 4, surfaces.size)
        blocks = np.einsum("aiaj->aij", covariance)
        #: The logarithms of the parameters.
        self.logs = Splines(surfaces, coefficients.reshape(4, -1), blocks.copy())
        #: The longest range that the windows can resolve.
        self.longest = REACH * float(np.median(likelihood.bandwidth))
        #: The flags that hold everywhere.
        self.flags = local_fit.WHITE.mask * white + local_fit.NOT_CONVERGED.mask * (not converged)

    def at(self, xy: Floats) -> Arrays:
        """As `local_fit.fit_measured` gives them."""
        logs, errors = self.logs.at(xy)
        low, high = self.limits
        on_bound = (low < high) & ((logs < low + 0.01) | (logs > high - 0.01))
        unresolved = on_bound | (errors > 1)
        unresolved[:, RANGE] |= (low < high)[RANGE] & (logs[:, RANGE] > np.log(self.longest))
        flags = local_fit.shape_flags(unresolved) | self.flags
        if self.flags & local_fit.WHITE.mask:
            logs[:, :NUGGET] = errors[:, :NUGGET] = np.nan
        return {"parameters": np.exp(logs), "errors": errors, "flags": flags}


def _covariates(survey: Survey) -> Floats:
    """The covariates of every place, and of every row at the repeated ones."""
    site, row = survey.scatter_of.nonzero()
    return np.vstack([survey.values, survey.values[site] + survey.scatter[row]])[:, 1:]


def check_covariates(survey: Survey, names: Sequence[str]) -> None:
    """Refuse a covariate whose effect cannot be told from the others'."""
    covariates = _covariates(survey)
    for count, name in enumerate(names, 1):
        if not np.ptp(covariates[:, count - 1]):
            raise LocalcovError(f"the covariate {name} is constant: leave it out")
        correlation = np.atleast_2d(np.corrcoef(covariates[:, :count].T))
        if np.linalg.eigvalsh(correlation)[0] < 1e-10:
            raise LocalcovError(f"the covariate {name} follows from those before it: leave it out")


def _design(basis: sparse.csr_array, columns: Floats) -> sparse.csr_array:
    """The basis times each of ``columns`` but the last, and then the last: the values."""
    parts = [basis * column[:, None] for column in columns.T[:-1]]
    return sparse.hstack([*parts, sparse.csr_array(columns[:, -1:])], format="csr")


def _white_rows(
    survey: Survey, errors: Splines, means: Floats, scatter: Floats
) -> Iterator[sparse.csr_array]:
    """The rows of `_design` in pieces, combined so that their errors are white noise."""
    basis = errors.surfaces.basis(survey.xy)
    parameters = np.exp(basis @ errors.coefficients.T)
    site, row = survey.scatter_of.nonzero()
    yield _design(basis[site], scatter[row] / np.sqrt(parameters[site, NUGGET, None]))

    parameters[:, NUGGET] *= survey.noise
    order = np.argsort(survey.rank)
    root = whitening(survey.tree.data[order], parameters[order])
    design = _design(basis[order], means[order])
    for start in range(0, len(order), _BATCH):
        yield root[start : start + _BATCH] @ design


def regress(survey: Survey, errors: Splines) -> Splines:
    """The intercept's surface and each covariate's, by generalised least squares.

    ``errors`` are the logarithms of the Matérn's parameters.
    """
    surfaces = errors.surfaces
    middle, spread = survey.values.mean(axis=0), _covariates(survey).std(axis=0)

    def columns(table: Floats, constant: float) -> Floats:
        return np.column_stack([np.full(len(table), constant), table[:, 1:] / spread, table[:, 0]])

    means, scatter = columns(survey.values - middle, 1), columns(survey.scatter, 0)
    pieces = _white_rows(survey, errors, means, scatter)
    products = reduce(np.add, ((piece.T @ piece).toarray() for piece in pieces))
    normal, right = products[:-1, :-1], products[:-1, -1]

    # Smoothing counts from where the penalty weighs as much as the data on a typical coefficient.
    unit = np.diag(normal).reshape(-1, surfaces.size).mean(axis=1)
    smoothing = 0.1 * unit
    for _ in range(40):
        covariance = np.linalg.inv(normal + surfaces.penalty(smoothing))
        coefficients = covariance @ right
        before, updated = smoothing, surfaces.next_smoothing(smoothing, coefficients, covariance)
        smoothing = updated.clip(1e-7 * unit, 30 * unit)
        if np.abs(np.log(smoothing / before)).max() < 0.05:
            break

    restore = np.diag(np.r_[1, 1 / spread])
    restore[0, 1:] = -middle[1:] / spread
    coefficients = restore @ coefficients.reshape(len(restore), -1)
    coefficients[0] += middle[0]
    blocks = covariance.reshape(*coefficients.shape, *coefficients.shape)
    return Splines(surfaces, coefficients, np.einsum("ab,bicj,ac->aij", restore, blocks, restore))
