"""The power-law generalized covariance ``±scale · distance^alpha``."""

from math import comb

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import exprel

from localcov.numerics.arrays import Floats
from localcov.numerics.stencils import coefficients


def increment_factor(alpha: ArrayLike, order: int) -> Floats:
    """``B_q``: a unit increment has variance ``scale · |B_q|``. It is 0 at even alpha below 2q."""
    alpha = np.asarray(alpha, dtype=float)
    terms = [(-1) ** m * comb(2 * order, order + m) * m**alpha for m in range(1, order + 1)]
    return 2 * np.sum(terms, axis=0)


def covariance(distance: ArrayLike, alpha: float, order: int) -> Floats:
    """The generalized covariance under which a unit increment of ``order`` has variance 1.

    An even power of the distance, which such increments cancel, is subtracted to keep it finite
    where alpha is even.
    """
    even = 2 * min(round(alpha / 2), order - 1)

    def shape(r: Floats) -> Floats:
        if even == 0:
            return r**alpha
        log = np.log(np.where(r > 0, r, 1))
        return r**even * log * exprel((alpha - even) * log)

    weights, points = coefficients(order), np.arange(order + 1.0)
    unit = weights @ shape(np.abs(points[:, None] - points)) @ weights
    return shape(np.asarray(distance, dtype=float)) / unit


def smooth_limit(order: int) -> float:
    """The alpha above which increments of ``order`` are too strongly correlated to trust."""
    return max(2 * order - 1, 1.5)
