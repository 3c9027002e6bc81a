"""The Matérn covariance, with the argument 2√ν·distance/range, and its form as a sum of Gaussians.

A Matérn correlation is the mean of ``exp(-s·d²)`` when ``(nu / range²) / s`` has a gamma
distribution of shape ``nu``. On a `ladder` of doubling rates ``s`` this needs no Bessel function,
and whatever is linear in the covariance can be tabulated once for each rate. Any non-negative
weights of the components, even weights that change from place to place, give a valid covariance.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from localcov.numerics import Floats

#: Between the logarithms of successive rates.
_STEP = np.log(2.0)


def correlation(distance: ArrayLike, nu: ArrayLike, range: ArrayLike) -> Floats:
    """Matérn correlation. The arguments broadcast."""
    nu = np.asarray(nu, dtype=float)
    x = 2 * np.sqrt(nu) * np.abs(np.asarray(distance, dtype=float)) / np.asarray(range)
    with np.errstate(all="ignore"):
        log_factor = (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(x) - x
        value = np.exp(log_factor + np.log(special.kve(nu, x)))
    # The Bessel function overflows where x is tiny, and gives up where x is huge.
    return np.where(np.isfinite(value) | np.isnan(x), np.minimum(value, 1.0), 1.0 * (x < nu + 1))


def ladder(longest: float, shortest: float) -> Floats:
    """Rates for ranges up to ``longest``, and distances down to ``shortest``."""
    first, last = 0.004 / longest**2, 30 / shortest**2
    return first * 2.0 ** np.arange(np.ceil(np.log2(last / first)) + 1)


def shares(rates: Floats, nu: ArrayLike, range: ArrayLike) -> Floats:
    """The share of the variance in each component, along a new last axis.

    The last component stands for all narrower Gaussians as well, so it acts as white noise.
    """
    nu = np.asarray(nu, dtype=float)[..., None]
    gamma = nu / np.square(range)[..., None] / rates
    share = _STEP * np.exp(nu * np.log(gamma) - gamma - special.gammaln(nu))
    share[..., -1:] /= -np.expm1(-nu * _STEP)
    return share


def log_share_slopes(rates: Floats, nu: Floats, range: Floats) -> tuple[Floats, Floats]:
    """Derivatives of the logarithm of `shares` by ``log nu`` and by ``log range``."""
    nu = nu[..., None]
    gamma = nu / np.square(range)[..., None] / rates
    by_nu = nu * (np.log(gamma) + 1 - special.digamma(nu)) - gamma
    by_nu[..., -1:] -= nu * _STEP / np.expm1(nu * _STEP)
    return by_nu, 2 * (gamma - nu)
