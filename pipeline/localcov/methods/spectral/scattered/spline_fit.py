"""The generalized Whittle estimate: the logarithm of each parameter is a spline surface.

The likelihood is the sum of those of overlapping windows, which are spread as the points are.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from localcov.errors import LocalcovError
from localcov.methods.spectral.scattered import local_fit, whittle
from localcov.methods.spectral.scattered.local_fit import Arrays, Job
from localcov.methods.spectral.scattered.surfaces import Splines, Surfaces
from localcov.methods.spectral.scattered.survey import REACH, Survey
from localcov.methods.spectral.scattered.whittle import NU, NUGGET, RANGE, VARIANCE, Bands
from localcov.numerics.arrays import Floats
from localcov.numerics.linalg import matrix_sqrt
from localcov.points.places import split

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


class SplineFit(NamedTuple):
    #: The logarithms of the parameters, and their lower and upper limits.
    logs: Splines
    limits: Floats
    #: Those that hold everywhere.
    flags: int
    #: The longest range that the windows can resolve.
    longest: float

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


def fit(job: Job, xy: Floats, measured: Arrays, surfaces: Surfaces, variable: int = 0) -> SplineFit:
    """Fit the surfaces to the windows at ``xy``."""
    usable, bands = local_fit.usable_bands(measured, variable)
    if not usable.any():
        raise LocalcovError(
            "no window has enough points with values that vary about a plane: check the value "
            "column, or use a larger --bandwidth"
        )
    likelihood = _Likelihood(job, xy[usable], bands, surfaces)
    fixed = local_fit.in_bandwidths(job.fixed, likelihood.bandwidth)
    local = whittle.fit(bands, fixed)
    if white := NUGGET not in fixed and _is_white(local):
        negligible = {NU: 1.0, VARIANCE: 1e-9 * whittle.window_variance(bands).min()}
        negligible[RANGE] = likelihood.bandwidth.min()
        fixed = local_fit.in_bandwidths(negligible, likelihood.bandwidth)
    limits = likelihood.limits(fixed)
    low, high = bounds = np.repeat(limits, surfaces.size, axis=1)
    free = np.ix_(low < high, low < high)

    penalty = surfaces.penalty(_SMOOTHING * max(1, _AMPLE_POINTS / len(job.survey.xy)))
    start = likelihood.start(np.exp(local.parameters), fixed, surfaces.roughness).clip(low, high)
    coefficients, converged = likelihood.minimise(penalty, start, bounds)

    curvature = likelihood.derivatives(coefficients, penalty)[1]
    bread = np.zeros_like(curvature)
    bread[free] = np.linalg.inv(curvature[free] + 1e-9 * np.eye(len(free[0])))
    covariance = bread @ (likelihood.score_covariance(coefficients) + _ROUGHNESS * penalty) @ bread
    blocks = np.einsum("aiaj->aij", covariance.reshape(4, surfaces.size, 4, surfaces.size))
    longest = REACH * float(np.median(likelihood.bandwidth))
    logs = Splines(surfaces, coefficients.reshape(4, -1), blocks.copy())
    flags = local_fit.WHITE.mask * white + local_fit.NOT_CONVERGED.mask * (not converged)
    return SplineFit(logs, limits, flags, longest)
