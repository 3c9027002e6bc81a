"""Vecchia's likelihood of a variogram, and the one shape for all sites that is most probable.

Each site is predicted from its nearest among those that come before it in a random order. These
errors, the innovations, are uncorrelated and span all the distances in the data. With e an
innovation and v its kriging variance, minus the log likelihood is Σ (log v + e² / v) / 2.

A variogram is a shape (see `kernels`) times a scale. The shape also holds the coefficients of any
covariates, and is fitted by Fisher scoring under a weak prior.

The priors are empirical. docs/validation/krige.md says that two of those without covariates were
chosen with the Meuse and rainfall data in view. Which two is not on record.
"""

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import special

from localcov.methods.krige import kernels
from localcov.methods.krige.kernels import COEFFICIENTS, NUGGET, REPEAT, SHEAR, STRETCH, Neighbours
from localcov.methods.krige.sites import DataSites, earlier_nearby
from localcov.numerics import Floats, Integers

#: Wide bounds on a shape, which keep the fit finite and within the table of the Matérn.
_LOW = np.array([-25, -0.7, kernels.LOG_NU_FIRST, -10, -10, 1e-4])
_HIGH = np.array([8, 12, kernels.LOG_NU_LAST, 10, 10, 1.0])
#: The size of each conditioning set. The time grows as its square or faster, and no data are on
#: record for the choice.
_NEIGHBOURS = 24
#: The prior sd of each parameter of a shape, in the order of `kernels`.
_PRIOR_SD = np.array([4, 1.0, 0.6, np.inf, np.inf, 0.5])
# Anisotropy has a Student prior: slight unless the data insist, and then of any size.
_TAILS, _STRETCH_SD = 6, 0.15
_MOST_STEPS = 40
# The rest concerns covariates, and was chosen on the Meuse metals and on 200 samples each of the
# rainfall and housing data. What covariates leave has a shorter range, and says less of its shape.
_DRIFT_PRIOR_SD, _DRIFT_RANGE_SHIFT = np.array([1.2, 1.0, 0.3, np.inf, np.inf, 0.5]), -0.5
# The usual variance of a coefficient from place to place, and along its covariate, over its square.
_USUAL_SPREAD, _USUAL_BEND = 0.03, 0.3
_REAL_EFFECT = 10  # The least variance of a real coefficient, over that of its estimate.
#: A mean and an sd for each parameter of a shape.
_Prior = tuple[Floats, Floats]


def _with_drift(shape: Floats, sites: DataSites, reach: float, each: Iterable[float]) -> Floats:
    """``shape``, followed by the entries that the covariates need."""
    count = len(sites.steps)
    return np.array([*shape, *[reach][:count], *[*each] * count], float)


def bounds(sites: DataSites) -> tuple[Floats, Floats]:
    """The least and the greatest shape. An exact one has no nugget to speak of."""
    low = _with_drift(_LOW, sites, -1, [-np.inf, -25, -25, -2])
    # A freer curve along a covariate would run through every outlier.
    high = _with_drift(_HIGH, sites, 8, [np.inf, 1, 0, 2])
    if sites.exact:
        low[NUGGET] = high[NUGGET] = -60
    return low, high


def predict(
    sites: DataSites,
    xy: Floats,
    covariates: Floats,
    near: Neighbours,
    shapes: Floats,
    counts: Floats | float = 1.0,
    known_noise: Floats | float = 0.0,
    derive: bool = False,
) -> tuple[Floats, Floats, Floats]:
    """The mean of ``counts`` new values at ``xy``, its variance at scale 1, and the weights.

    With ``derive``, the slopes of the first two take the place of the weights.
    """
    data = sites.points, sites.covariates, sites.counts, sites.known_noise, sites.means, sites.sds
    counts, known_noise = np.full(len(xy), counts), np.full(len(xy), known_noise)
    given = sites.locate(xy), covariates, counts, known_noise, sites.ground.axes(xy)
    targets = tuple(np.array(each, order="C") for each in given)  # One layout, one compilation.
    table, shapes = kernels.matern_table(), np.full((len(xy), shapes.shape[-1]), shapes)
    out, weights, slopes = kernels.krige_targets(table, data, targets, near, shapes, derive)
    return out[0], out[1], slopes if derive else weights


@dataclass(frozen=True)
class Vecchia:
    """The sites to predict, and the conditioning set of each: its nearest earlier sites."""

    sites: DataSites
    rows: Integers
    neighbours: Neighbours

    @classmethod
    def of(cls, sites: DataSites) -> Self:
        rows, points = np.arange(1, len(sites)), sites.points
        found = earlier_nearby(points, _NEIGHBOURS)
        # The first site of a dense patch may have only later ones round it.
        for row in rows[found[1:, 0] < 0]:
            distances = np.linalg.norm(points[:row] - points[row], axis=1)
            found[row, :row] = np.argsort(distances)[:_NEIGHBOURS]
        return cls(sites, rows, Neighbours(found[1:], np.empty((len(rows), 0))))

    def take(self, some: Integers) -> Self:
        near = Neighbours(self.neighbours.sites[some], self.neighbours.fade_noise[some])
        return replace(self, rows=self.rows[some], neighbours=near)


class Innovations:
    """The predictions of Vecchia's sites at scale 1, under one shape for all or one for each."""

    def __init__(self, vecchia: Vecchia, shapes: Floats) -> None:
        sites, rows = vecchia.sites, vecchia.rows
        self.counts, known_noise = sites.counts[rows], sites.known_noise[rows]
        targets = sites.xy[rows], sites.covariates[rows], vecchia.neighbours
        found = predict(sites, *targets, shapes, self.counts, known_noise, derive=True)
        self.mean, self.variance, self.slopes = found
        self.error, self.repeats = sites.means[rows] - self.mean, self.counts - 1
        self.log_nugget, self.share = shapes[..., NUGGET], shapes[..., REPEAT]
        #: The scatter of the ``repeats`` further values at a site, over its expected variance.
        self.scatter = sites.scatter[rows] / (np.exp(self.log_nugget) * self.share)
        #: At each site, the scale times a chi-square with `counts` degrees of freedom.
        self.squares = self.error**2 / self.variance + self.scatter

    def rescaled(self, scales: Floats) -> Floats:
        """``scales``, times the common factor that has the greatest likelihood."""
        return scales * max((self.squares / scales).sum() / self.counts.sum(), 1e-200)

    def cost(self, scale: Floats) -> float:
        """Minus the log likelihood."""
        within = self.repeats * (self.log_nugget + np.log(self.share))
        spread = self.counts * np.log(scale) + np.log(self.variance) + within
        return float(np.sum(spread + self.squares / scale) / 2)

    def linearised(self, scale: Floats, tails: float = np.inf) -> tuple[Floats, Floats]:
        """Residuals and a design, whose least squares is a step of Fisher scoring.

        Each site has three rows, for its error, that error's size and the scatter. The columns are
        the shape's and then the log scale. Finite ``tails`` (Student's degrees of freedom) bound
        what any one site can do.
        """
        sd = np.sqrt(scale * self.variance)
        z, scatter, root = self.error / sd, self.scatter / scale, np.sqrt(self.repeats / 2)
        design = np.zeros((self.slopes.shape[-1] + 1, 3, len(z)))
        design[:-1, 0] = self.slopes[:, 0].T / sd
        design[:-1, 1] = self.slopes[:, 1].T / (self.variance * np.sqrt(2))
        design[-1, 1] = np.sqrt(0.5)
        design[NUGGET, 2] = design[-1, 2] = root
        design[REPEAT, 2] = root / self.share
        if tails < np.inf:
            design[:, 0] *= 3 / np.maximum(np.linalg.norm(design[: REPEAT + 1, 0], axis=0), 3)
        weight = (1 + 1 / tails) / (1 + z * z / tails)
        scatter *= (1 + self.repeats / tails) / (1 + scatter / tails)
        excess = (scatter - self.repeats) / np.maximum(2 * root, 1e-9)
        return np.stack([weight * z, (weight * z * z - 1) / np.sqrt(2), excess]), design


def fit_shape(
    vecchia: Vecchia, scales: Floats, start: Floats | None = None, prior: _Prior | None = None
) -> Floats:
    """The most probable shape, given each site's scale up to a common factor."""
    low, high = bounds(vecchia.sites)
    usual, sd = prior or _prior(vecchia.sites)

    def cost_of(shape: Floats) -> tuple[float, Innovations, Floats]:
        errors = Innovations(vecchia, shape)
        fitted = errors.rescaled(scales)
        penalty = np.sum(((shape - usual) / sd) ** 2)
        penalty += (_TAILS + 2) * np.log(_anisotropy_spread(shape))
        return errors.cost(fitted) + penalty / 2, errors, fitted

    def step_from(shape: Floats, residuals: Floats, design: Floats) -> tuple[Floats, float]:
        """The scoring step in the parameters that are not at a bound, and its expected gain."""
        precision = sd**-2.0
        precision[[STRETCH, SHEAR]] = (_TAILS + 2) / _anisotropy_spread(shape)
        design = design.reshape(len(design), -1)
        slope = design @ residuals.ravel() - np.append(precision * (shape - usual), 0)
        information = design @ design.T + np.diag(np.append(precision, 0))
        free = np.append(np.where(slope[:-1] < 0, shape > low, shape < high), True)
        step = np.zeros(len(slope))
        step[free] = np.linalg.lstsq(information[np.ix_(free, free)], slope[free], rcond=1e-14)[0]
        return step[:-1], float(step @ slope) / 2

    shape = usual if start is None else start
    cost, errors, fitted = cost_of(shape)
    for _ in range(_MOST_STEPS):
        step, gain = step_from(shape, *errors.linearised(fitted))
        if gain < 0.02:
            break
        for shrink in 3.0 ** -np.arange(6) / max(1, np.abs(step).max() / 2):
            moved = np.clip(shape + shrink * step, low, high)
            if (found := cost_of(moved))[0] < cost:
                break
        else:
            break
        shape, (cost, errors, fitted) = moved, found
    return shape


def weigh_covariates(vecchia: Vecchia, scales: Floats, shape: Floats) -> tuple[Floats, Floats]:
    """The shape with each coefficient shrunk as far as it may be chance, and their errors."""
    errors, (prior, sd) = Innovations(vecchia, shape), _prior(vecchia.sites)
    fitted = errors.rescaled(scales)
    design = errors.linearised(fitted)[1][:-1][COEFFICIENTS, 0]
    information, precision = design @ design.T, sd[COEFFICIENTS] ** -2.0
    scores = (information + np.diag(precision)) @ shape[COEFFICIENTS]
    standard_errors, sizes = np.zeros((2, len(scores)))
    left = list(range(len(scores)))
    # The weakest is shrunk first, so that of two covariates that say the same, one is kept.
    while left:
        covariance = np.linalg.pinv(information + np.diag(precision), rcond=1e-15, hermitian=True)
        variances = np.maximum(np.diag(covariance), 1e-300)
        squares = (covariance @ scores) ** 2 / variances
        left.remove(k := min(left, key=squares.__getitem__))
        # The chance that the effect is real, times what a real one is shrunk by.
        real = _REAL_EFFECT + squares[k]
        share = real / (1 + real)
        kept = share * special.expit((share * squares[k] - np.log1p(real)) / 2)
        precision[k] += (1 / kept - 1) / variances[k]
        standard_errors[k] = np.sqrt(variances[k])
        sizes[k] = kept**2 * (squares[k] + 1) * variances[k]
        sd[kernels.TILTS][k] *= kept
    sd[COEFFICIENTS] = precision**-0.5
    sizes /= np.median(fitted) * (1 + np.exp(shape[NUGGET]))
    (low, high), start = bounds(vecchia.sites), shape.copy()
    for part, usual in (kernels.SPREADS, _USUAL_SPREAD), (kernels.BENDS, _USUAL_BEND):
        prior[part] = np.clip(np.log(usual * sizes), low[part], high[part])
        start[part] = np.maximum(prior[part], shape[part])
    return fit_shape(vecchia, scales, start, (prior, sd)), standard_errors


def _prior(sites: DataSites) -> _Prior:
    extent = max(float(np.linalg.norm(sites.points.std(axis=0))), 1.0)
    usual, sd = np.array([-1.5, np.log(extent), np.log(0.7), 0, 0, 1]), _PRIOR_SD
    if len(sites.steps):
        usual[kernels.RANGE], sd = usual[kernels.RANGE] + _DRIFT_RANGE_SHIFT, _DRIFT_PRIOR_SD
    mean = np.clip(_with_drift(usual, sites, 1, [0, -3, -3, 0]), *bounds(sites))
    return mean, _with_drift(sd, sites, 1, [3, 1.5, 1.5, 0.5])


def _anisotropy_spread(shape: Floats) -> float:
    return float(_TAILS * _STRETCH_SD**2 + shape[STRETCH] ** 2 + shape[SHEAR] ** 2)
