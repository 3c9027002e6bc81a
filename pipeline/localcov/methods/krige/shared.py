"""One shape of variogram for all sites, by Fisher scoring under a weak prior."""

import numpy as np

from localcov.methods.krige.kernels.kriging import SHEAR, STRETCH
from localcov.methods.krige.trials import Errors, Trials, bounds
from localcov.points.ground import Floats

_PRIOR_SD = np.array([4, 1.0, 0.6, np.inf, np.inf, 0.5])
# Anisotropy has a Student prior: slight unless the data insist, and then of any size.
_TAILS, _STRETCH_SD = 6, 0.15
_MOST_STEPS = 40


def fit_shape(trials: Trials, scales: Floats, start: Floats | None = None) -> Floats:
    """The most probable shape, given each trial's scale up to a common factor."""
    extent = max(float(np.linalg.norm(trials.sites.points.std(axis=0))), 1.0)
    low, high = bounds(trials.sites.exact)
    prior = np.clip([-1.5, np.log(extent), np.log(0.7), 0, 0, 1], low, high)

    def judge(shape: Floats) -> tuple[float, Errors, Floats]:
        errors = trials.run(shape)
        fitted = scales * max((errors.squares / scales).sum() / errors.counts.sum(), 1e-200)
        penalty = np.sum(((shape - prior) / _PRIOR_SD) ** 2) + (_TAILS + 2) * np.log(_spread(shape))
        return errors.cost(fitted) + penalty / 2, errors, fitted

    shape = prior if start is None else start
    cost, errors, fitted = judge(shape)
    for _ in range(_MOST_STEPS):
        step, gain = _step(shape, prior, low, high, *errors.linearised(fitted))
        if gain < 0.02:
            break
        for shrink in 3.0 ** -np.arange(6) / max(1, np.abs(step).max() / 2):
            moved = np.clip(shape + shrink * step, low, high)
            if (found := judge(moved))[0] < cost:
                break
        else:
            break
        shape, (cost, errors, fitted) = moved, found
    return shape


def _spread(shape: Floats) -> float:
    return float(_TAILS * _STRETCH_SD**2 + shape[STRETCH] ** 2 + shape[SHEAR] ** 2)


def _step(
    shape: Floats, prior: Floats, low: Floats, high: Floats, residuals: Floats, design: Floats
) -> tuple[Floats, float]:
    """The step in the parameters that no bound holds, and what it should gain."""
    precision = _PRIOR_SD**-2.0
    precision[[STRETCH, SHEAR]] = (_TAILS + 2) / _spread(shape)
    design = design.reshape(len(design), -1)
    slope = design @ residuals.ravel() - np.append(precision * (shape - prior), 0)
    information = design @ design.T + np.diag(np.append(precision, 0))
    held = np.where(slope[:-1] < 0, shape <= low, shape >= high)
    free = np.append(~held, True)
    step = np.zeros(len(slope))
    step[free] = np.linalg.lstsq(information[np.ix_(free, free)], slope[free], rcond=1e-14)[0]
    return step[:-1], float(step @ slope) / 2
