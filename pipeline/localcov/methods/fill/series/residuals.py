"""The variogram of each layer's residuals, and kriging with it.

The model is a nugget and a Gaussian term for each octave, with one ellipse of anisotropy. It is
fitted to all layers together, and then to each with that as the prior. The constants were chosen
with those of `covariance`.
"""

from collections.abc import Iterable
from functools import cache
from typing import NamedTuple

import numpy as np

from localcov.methods.fill.kernels import quadtree
from localcov.numerics.arrays import Booleans, Floats, Floats32

RANGES = 2.0 ** np.arange(-0.5, 8)
#: The last lag stands for the mean square, which is the sill.
_LAGS = np.array([1, 2, 3, 5, 8, 13, 21, 32, 10_000])
_TERMS = np.column_stack([np.ones(len(_LAGS)), -np.expm1(-((_LAGS[:, None] / RANGES) ** 2))])
#: The prior sds of the log coefficients and of their steps: for all layers, and for each.
_POOLED_SDS, _OWN_SDS = (3.0, 1.0), (1.0, 0.7)


class Variogram(NamedTuple):
    #: The nugget, and then the coefficient for each of `RANGES`.
    terms: Floats
    #: A symmetric matrix of determinant 1 that makes rows and columns isotropic: yy, xy and xx.
    ellipse: Floats
    #: The variance of an error that the whole layer shares.
    level: float = 0.0

    @property
    def sill(self) -> float:
        return float(self.terms.sum()) + self.level

    def krige(self, values: Floats32, wanted: Booleans, reach: int, fade: bool = True) -> Floats32:
        """Simple kriging about 0: prediction, variance and distance to the data, where ``wanted``.

        With ``fade``, the prediction goes to 0 over the last third of ``reach``, so no step shows.
        """
        table = _gaussians(reach) @ self.terms[1:] + self.level
        found = quadtree.krige(values, wanted, table, self.terms[0], self.ellipse, reach)[:, wanted]
        share = np.clip(3 - 3 * found[2] / reach, 0, 1) if fade else 1
        found[0] *= share
        found[1] = np.maximum(self.sill - share * (2 - share) * found[1], 1e-4 * self.sill)
        return found


@cache
def _gaussians(reach: int) -> Floats:
    return np.exp(-quadtree.squared_distances(16 * (reach + 32) ** 2)[:, None] / RANGES**2)


def fit_variograms(layers: Iterable[Floats32], units: Floats) -> list[Variogram]:
    """A variogram for each layer. Their variances are expected to be in proportion to ``units``."""
    sums, counts, sizes = map(np.array, zip(*map(_increments, layers), strict=True))
    sums /= units[:, None]
    weights = counts / np.minimum(_LAGS, 40) ** 1.5
    weights /= 1 + weights / 400
    pooled = (sums.sum(axis=0) + 1e-9) / np.maximum(counts.sum(axis=0), 1)
    start = np.full(_TERMS.shape[1], np.log(pooled[-1] / _TERMS.shape[1]))
    start = _fit(pooled[None], 2 * weights.mean(axis=0)[None], start, *_POOLED_SDS)[0]
    logs = _fit((sums + 1e-9) / np.maximum(counts, 1), weights, start, *_OWN_SDS)
    trust = counts[:, 1:2] / (counts[:, 1:2] + 1000)
    shapes = np.clip(np.log(sizes[:, ::2] / sizes[:, 1::2]), -0.7, 0.7)
    shapes = trust * shapes + (1 - trust) * (trust * shapes).sum(axis=0) / (trust.sum() + 1)
    stretch = np.hypot(*shapes.T) + 1e-9
    even, odd = np.cosh(stretch), shapes.T * np.sinh(stretch) / stretch
    ellipses = np.column_stack([even + odd[0], odd[1], even - odd[0]])
    return list(map(Variogram, np.exp(logs) * units[:, None], ellipses))


def _increments(layer: Floats32) -> tuple[list[float], list[float], list[float]]:
    """Sums and counts of half squared increments by lag, and their mean size in four directions."""
    pairs = [
        quadtree.increments(layer, lag, 0) + quadtree.increments(layer, 0, lag)
        for lag in _LAGS[:-1]
    ]
    known = layer[~np.isnan(layer)].astype(float)
    directions = (quadtree.increments(layer, *step) for step in ((2, 0), (0, 2), (2, 2), (2, -2)))
    return (
        [*(squares / 2 for _, _, squares in pairs), known @ known],
        [*(count for count, _, _ in pairs), len(known)],
        [(total + 1e-9) / (count + 1e-9) for count, total, _ in directions],
    )


def _fit(found: Floats, weights: Floats, start: Floats, sd: float, step_sd: float) -> Floats:
    """Log coefficients for each row of semivariances, by Gauss-Newton on their logarithms."""
    unit = np.eye(len(start))
    steps = np.diff(unit[1:], axis=0)
    prior = (unit - 0.9 / len(start)) / sd**2 + steps.T @ steps / step_sd**2
    logs = np.tile(start, (len(found), 1))
    for _ in range(14):
        parts = _TERMS * np.exp(logs)[:, None]
        slopes = (parts / parts.sum(axis=2, keepdims=True)).swapaxes(1, 2)
        misfit = weights * np.log(found / parts.sum(axis=2))
        right = slopes @ misfit[..., None] - ((logs - start) @ prior)[..., None]
        normal = slopes * weights[:, None] @ slopes.swapaxes(1, 2) + prior
        logs += np.clip(np.linalg.solve(normal, right)[..., 0], -1, 1)
    return logs
