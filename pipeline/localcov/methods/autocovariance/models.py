"""Whether a Matérn or an exponential covariance can stay inside the band."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize

from localcov.methods.autocovariance.band import Band
from localcov.methods.autocovariance.lags import Lags
from localcov.numerics import matern
from localcov.numerics.arrays import Floats

MODELS = {"exponential": (0.5,), "matern": (0.5, 0.1, 2.0)}  # Each with its first guesses of ν.


class Fit(NamedTuple):
    """``excess`` is the largest distance from the estimate, in half-widths of the band."""

    curve: Floats
    variance: float
    range: float
    nu: float
    excess: float


def fit(name: str, lags: Lags, estimate: Floats, band: Band, has_nugget: bool) -> Fit:
    """Weighted least squares, or, if that leaves the band, the fit whose largest error is least.

    As in fitting a variogram, short lags weigh most: they are known best, and they decide ν.

    ``estimate`` is a correlation. A directional fit is stretched along any axes, and its range
    is their geometric mean.
    """
    vectors = lags.vectors.reshape(-1, len(lags.steps)) / lags.reach
    target, zero = estimate.ravel(), ~vectors.any(axis=1)
    ndim, peak = vectors.shape[1], max(target[zero][0], 1e-3)
    below = np.tril_indices(ndim, -1)

    def curve(p: Floats) -> Floats:
        stretch = np.diag(np.exp(-p[2 : 2 + ndim]))
        stretch[below] = p[2 + ndim :]
        nu = np.exp(p[1]) if name == "matern" else 0.5
        found = p[0] * matern.correlation(np.linalg.norm(vectors @ stretch, axis=1), nu, 1.0)
        # Where the estimate holds the nugget at lag 0, so may the model.
        return found if has_nugget else np.where(zero, np.maximum(found, target), found)

    def departure(p: Floats, power: int = 1) -> Floats:
        error = curve(p) - target
        return (error / np.where(error > 0, band.above.ravel(), band.below)) ** power

    def weighted(p: Floats) -> Floats:
        return (curve(p) - target) / (1.1 * peak - target)

    def solve(residuals: Callable[[Floats], Floats], start: Floats) -> Floats:
        low = [0, np.log(0.05), *[-8] * ndim, *[-1e3] * len(below[0])]
        high = [3, np.log(30), *[6] * ndim, *[1e3] * len(below[0])]
        return optimize.least_squares(residuals, start, bounds=(low, high), max_nfev=60).x

    def excess(p: Floats) -> float:
        return float(np.abs(departure(p)).max())

    scale = np.log(max(np.mean(target > peak / 3) ** (1 / ndim), 1e-2))
    shape = [*[scale] * ndim, *[0] * len(below[0])]
    fits = [solve(weighted, np.array([peak, np.log(nu), *shape])) for nu in MODELS[name]]
    best = min(fits, key=lambda p: float(np.sum(weighted(p) ** 2)))
    for power in (1, 3, 9):
        if excess(best) > 1:
            best = min(best, solve(partial(departure, power=power), best), key=excess)
    length = lags.reach * float(np.exp(best[2 : 2 + ndim].mean()))
    nu = float(np.exp(best[1])) if name == "matern" else 0.5
    return Fit(curve(best).reshape(estimate.shape), float(best[0]), length, nu, excess(best))
