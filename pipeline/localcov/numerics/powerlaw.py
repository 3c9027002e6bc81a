"""Increments, and the power-law generalized covariance ``±scale · distance^alpha`` behind them."""

from math import comb
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import exprel

from localcov.numerics import Floats, Integers

#: The four directions of the pooled fit as east + i·north, on a north-up raster.
DIRECTIONS = (1 + 0j, 1j, 1 + 1j, 1 - 1j)
#: The same as (row, column) steps.
STEPS = tuple((-int(z.imag), int(z.real)) for z in DIRECTIONS)
#: The eight lags of that fit: the directions, and then their doubles.
LAG_VECTORS = np.array([multiple * z for multiple in (1, 2) for z in DIRECTIONS])
LAGS = len(LAG_VECTORS)


def coefficients(order: int) -> Floats:
    """Weights of the ``order + 1`` points; they cancel polynomials of lower degree."""
    return np.array([(-1) ** i * comb(order, i) for i in range(order + 1)], dtype=float)


def noise_gain(order: int) -> int:
    """What white noise of variance 1 adds to the variance of an increment."""
    return comb(2 * order, order)


def centred_starts(order: int, step: ArrayLike) -> list[Integers]:
    """Offsets of the first point of the stencils that are centred on a pixel.

    Where the centre falls between pixels there are two, one to each side, to be averaged.
    """
    span = order * np.asarray(step, dtype=np.int64)
    half = np.sign(span) * (np.abs(span) // 2)
    return [-half] if np.array_equal(2 * half, span) else [-half, half - span]


def increments(values: NDArray[np.floating], order: int, step: ArrayLike) -> NDArray[np.floating]:
    """Every increment that fits inside ``values``, along its last ``len(step)`` axes."""
    shifts = np.asarray(step).tolist()
    head: Any = (..., *(slice(s, None) if s >= 0 else slice(s) for s in shifts))
    tail: Any = (..., *(slice(-s) if s > 0 else slice(-s, None) for s in shifts))
    for _ in range(order):
        values = values[tail] - values[head]
    return values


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
