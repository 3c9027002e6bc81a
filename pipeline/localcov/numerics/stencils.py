"""Increments: the differences of a given order along a lag."""

from math import comb
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from localcov.numerics.arrays import Floats, Integers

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
