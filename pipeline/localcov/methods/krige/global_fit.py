"""One shape of variogram for all sites, by Fisher scoring under a weak prior.

The priors are empirical. docs/validation/krige.md says that two of those without covariates were
chosen with the Meuse and rainfall data in view. Which two is not on record.
"""

import numpy as np
from scipy import special

from localcov.methods.krige.kernels.drift import BENDS, COEFFICIENTS, SPREADS, TILTS
from localcov.methods.krige.kernels.kriging import NUGGET, RANGE, SHEAR, STRETCH
from localcov.methods.krige.sites import DataSites
from localcov.methods.krige.vecchia import Innovations, Vecchia, bounds, with_drift
from localcov.numerics.arrays import Floats

#: The prior sd of each parameter of a shape, in the order of `kernels.kriging`.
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


def fit_shape(
    vecchia: Vecchia,
    scales: Floats,
    start: Floats | None = None,
    given: tuple[Floats, Floats] | None = None,
) -> Floats:
    """The most probable shape, given each site's scale up to a common factor.

    ``given`` is the mean and the sd of a prior to use in place of the usual one.
    """
    low, high = bounds(vecchia.sites)
    prior, sd = given or _prior(vecchia.sites)

    def cost_of(shape: Floats) -> tuple[float, Innovations, Floats]:
        errors = vecchia.run(shape)
        fitted = _fitted_scales(errors, scales)
        penalty = np.sum(((shape - prior) / sd) ** 2)
        penalty += (_TAILS + 2) * np.log(_anisotropy_spread(shape))
        return errors.cost(fitted) + penalty / 2, errors, fitted

    shape = prior if start is None else start
    cost, errors, fitted = cost_of(shape)
    for _ in range(_MOST_STEPS):
        step, gain = _step(shape, prior, sd, low, high, *errors.linearised(fitted))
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
    """The shape with each coefficient shrunk as far as it may be chance, and their errors.

    The weakest is shrunk first, so that of two covariates that say the same, one is kept.
    """
    errors, (prior, sd) = vecchia.run(shape), _prior(vecchia.sites)
    fitted = _fitted_scales(errors, scales)
    design = errors.linearised(fitted)[1][:-1][COEFFICIENTS, 0]
    information, precision = design @ design.T, sd[COEFFICIENTS] ** -2.0
    scores = (information + np.diag(precision)) @ shape[COEFFICIENTS]
    standard_errors, left = np.zeros(len(scores)), list(range(len(scores)))
    sizes = np.zeros(len(scores))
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
        sd[TILTS][k] *= kept
    sd[COEFFICIENTS] = precision**-0.5
    sizes /= np.median(fitted) * (1 + np.exp(shape[NUGGET]))
    prior[SPREADS], prior[BENDS] = np.log(_USUAL_SPREAD * sizes), np.log(_USUAL_BEND * sizes)
    prior = np.clip(prior, *bounds(vecchia.sites))
    start = shape.copy()
    for part in SPREADS, BENDS:
        start[part] = np.maximum(prior[part], shape[part])
    return fit_shape(vecchia, scales, start, (prior, sd)), standard_errors


def _prior(sites: DataSites) -> tuple[Floats, Floats]:
    """The mean and the sd of each parameter before the data are seen."""
    extent = max(float(np.linalg.norm(sites.points.std(axis=0))), 1.0)
    usual, sd = np.array([-1.5, np.log(extent), np.log(0.7), 0, 0, 1]), _PRIOR_SD
    if len(sites.steps):
        usual[RANGE], sd = usual[RANGE] + _DRIFT_RANGE_SHIFT, _DRIFT_PRIOR_SD
    mean = np.clip(with_drift(usual, sites, 1, [0, -3, -3, 0]), *bounds(sites))
    return mean, with_drift(sd, sites, 1, [3, 1.5, 1.5, 0.5])


def _fitted_scales(errors: Innovations, scales: Floats) -> Floats:
    """``scales``, times the common factor that has the greatest likelihood."""
    return scales * max((errors.squares / scales).sum() / errors.counts.sum(), 1e-200)


def _anisotropy_spread(shape: Floats) -> float:
    return float(_TAILS * _STRETCH_SD**2 + shape[STRETCH] ** 2 + shape[SHEAR] ** 2)


def _step(
    shape: Floats,
    prior: Floats,
    sd: Floats,
    low: Floats,
    high: Floats,
    residuals: Floats,
    design: Floats,
) -> tuple[Floats, float]:
    """The scoring step in the parameters that are not at a bound, and its expected gain."""
    precision = sd**-2.0
    precision[[STRETCH, SHEAR]] = (_TAILS + 2) / _anisotropy_spread(shape)
    design = design.reshape(len(design), -1)
    slope = design @ residuals.ravel() - np.append(precision * (shape - prior), 0)
    information = design @ design.T + np.diag(np.append(precision, 0))
    held = np.where(slope[:-1] < 0, shape <= low, shape >= high)
    free = np.append(~held, True)
    step = np.zeros(len(slope))
    step[free] = np.linalg.lstsq(information[np.ix_(free, free)], slope[free], rcond=1e-14)[0]
    return step[:-1], float(step @ slope) / 2
