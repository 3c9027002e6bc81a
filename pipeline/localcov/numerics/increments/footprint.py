"""How the variance of an increment changes when each pixel is the mean over its square.

The generalized covariance becomes its mean over all pairs of points in two pixels. Their offset
has a triangular density along each axis, over which Gauss-Legendre quadrature integrates.
"""

from functools import lru_cache
from math import comb

import numpy as np
from numpy.typing import ArrayLike, NDArray

from localcov.numerics import ellipse, powerlaw, stencils
from localcov.numerics.increments import lag_covariance
from localcov.numerics.increments.lag_covariance import ENTRY, LAGS

#: Where an entry of the table holds the eight log factors, and their derivatives.
FACTOR, BY_ALPHA, BY_W1, BY_W2 = range(0, 4 * LAGS, LAGS)
#: Quadrature points along each half of an axis. At alpha 0.4, three give an alpha 0.016 above what
#: an exact mean over the square would, and 0.028 below what a mean of 8 x 8 samples would. Both
#: errors fade as alpha grows.
_POINTS = 3


def log_factors(
    lags: ArrayLike, alphas: ArrayLike, w: ArrayLike, order: int
) -> NDArray[np.float64]:
    """The log of the variance for averaged pixels over that for points: ``[alpha, w, lag]``.

    ``lags`` and ``w`` are in pixels, as complex numbers. No alpha may be even.
    """
    nodes, weights = np.polynomial.legendre.leggauss(_POINTS)
    along = np.concatenate([nodes - 1, nodes + 1]) / 2
    density = np.tile(weights, 2) / 2 * (1 - np.abs(along))
    offsets, shares = (along + 1j * along[:, None]).ravel(), np.outer(density, density).ravel()
    lags, w = np.ravel(lags), np.ravel(w)[:, None]
    multiples = np.arange(order + 1)
    signs = [(-1) ** m * comb(2 * order, order + m) * (2 if m else 1) for m in range(order + 1)]
    shifts, where = np.unique(lags[:, None] * multiples, return_inverse=True)
    logs = np.log(ellipse.length(shifts[:, None] + offsets, w[..., None]))
    found = []
    for alpha in np.ravel(alphas):
        averaged = (np.exp(alpha * logs) @ shares)[:, where.reshape(len(lags), -1)] @ signs
        at_points = powerlaw.increment_factor(alpha, order) * ellipse.length(lags, w) ** alpha
        found.append(np.log(np.maximum(averaged / at_points, 1e-6)))
    return np.array(found)


@lru_cache(maxsize=4)
def tables(order: int, lags: tuple[int, ...]) -> NDArray[np.float32]:
    """One table for each lag."""
    return np.array([_table(order, lag) for lag in lags])


def _table(order: int, lag: int) -> NDArray[np.float32]:
    """``[0, alpha, w1, w2, entry]``, on the axes of `lag_covariance`.

    The factors vanish with alpha, so ``ln(alpha / (1 + alpha))`` is taken out of them, which
    leaves what can be interpolated.
    """
    alphas = lag_covariance.alphas(order)
    steps = np.linspace(-lag_covariance.W_LAST, lag_covariance.W_LAST, 19)
    w = steps[:, None] + 1j * steps
    w /= np.maximum(np.abs(w) / 0.97, 1)
    lags = [lag * m * z for m in (1, 2) for z in stencils.DIRECTIONS]
    logs = log_factors(lags, alphas, w, order).reshape(len(alphas), *w.shape, LAGS)
    logs -= np.log(alphas / (1 + alphas))[:, None, None, None]
    slopes = np.gradient(logs, alphas, steps, steps, axis=(0, 1, 2))
    found = np.zeros((1, *logs.shape[:3], ENTRY), np.float32)
    found[0, ..., : 4 * LAGS] = np.concatenate([logs, *slopes], axis=-1)
    return found
