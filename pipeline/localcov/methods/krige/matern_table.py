"""The Matérn variogram as cubic pieces in the squared distance, for kernels to look up.

Each doubling of the squared distance has `2**PIECE_BITS` pieces, so a piece's index is the leading
bits of a float. Between two rows of smoothness the variogram is their mixture, which is valid.
"""

from functools import cache

import numpy as np
from numpy.typing import NDArray
from scipy import special

LOG_NU_FIRST, LOG_NU_STEP, NU_COUNT = -2.25, 0.125, 31  # Smoothness from 0.105 to 4.48.
LOG_NU_LAST = LOG_NU_FIRST + LOG_NU_STEP * (NU_COUNT - 1)
FIRST_POWER, LAST_POWER, PIECE_BITS = -56, 12, 5


@cache
def pieces() -> NDArray[np.float64]:
    """Coefficients by smoothness, piece and power of the position within the piece."""
    within = 1 + np.arange(1 << PIECE_BITS) / (1 << PIECE_BITS)
    squares = np.append(np.outer(2.0 ** np.arange(FIRST_POWER, LAST_POWER), within), 2**LAST_POWER)
    nu = np.exp(LOG_NU_FIRST + LOG_NU_STEP * np.arange(NU_COUNT))[:, None]
    x = 2 * np.sqrt(nu * squares)
    factor = 2 ** (1 - nu) / special.gamma(nu)
    slope = 2 * nu * factor * x ** (nu - 1) * special.kv(nu - 1, x)
    first, last = slope[:, :-1] * np.diff(squares), slope[:, 1:] * np.diff(squares)
    # One minus the correlation has no digits left at short distances: there, sum up the slope.
    value = 1 - factor * x**nu * special.kv(nu, x)
    power = np.minimum(nu, 1)
    rises = _rises(squares, slope)
    summed = np.cumsum(np.hstack([slope[:, :1] * squares[0] / power, rises]), axis=1)
    value = np.where(value < 1e-7, summed, value)
    rise = np.diff(value)
    cubic = [value[:, :-1], first, 3 * rise - 2 * first - last, first + last - 2 * rise]
    return np.ascontiguousarray(np.stack(cubic, axis=-1))


def _rises(squares: NDArray[np.float64], slope: NDArray[np.float64]) -> NDArray[np.float64]:
    """The integral of ``slope`` over each piece, taking it for a power law there."""
    growth = np.diff(np.log(np.maximum(slope, 1e-300) * squares))
    return (slope * squares)[:, :-1] * np.diff(np.log(squares)) * special.exprel(growth)
