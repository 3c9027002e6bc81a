"""A generalized covariance whose exponent may change with the lag.

Real surfaces follow no single power law: terrain is smooth over a few pixels and rough over a few
dozen. The variogram used for filling is therefore a sum with one term per octave,

    γ(h) = nugget + Σ c_j (1 - exp(-h'A_j h / ρ_j²)) + slope · h'h,      ρ_j = ρ_0 2^j.

``c_j ∝ ρ_j^alpha`` is the power law. The last term is a random plane: as it grows, kriging passes
from drift order 0 to order 1. Any positive coefficients make a valid model. Each band of three
octaves has its own ellipse ``A``.

A parameter vector holds the logarithms of nugget, ``c_j`` and slope, and then a pair per band:
the logarithm of the ellipse's axis ratio, times cosine and sine of twice its angle. All is in
pixels, so that the ellipses take up the shape of the pixels too.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

#: The model's layout: BANDS ellipses of three octaves each, with ranges from FINEST to 192 pixels.
BANDS = 3
OCTAVES = 3 * BANDS
FINEST = 0.75
RANGES = FINEST * 2.0 ** np.arange(OCTAVES)
#: Positions in a parameter vector. The octaves lie between the first two.
NUGGET, SLOPE, ELLIPSES = 0, OCTAVES + 1, OCTAVES + 2
PARAMETERS = ELLIPSES + 2 * BANDS

_DIRECTIONS = ((0, 1), (1, 0), (1, 1), (1, -1))


def stencils(order: int, lags: tuple[int, ...]) -> NDArray[np.int64]:
    """Rows of (order, row step, column step): increments at each lag in four directions."""
    return np.array([(order, lag * dy, lag * dx) for lag in lags for dy, dx in _DIRECTIONS])


def power_law(alpha: float, log_scale: float = 0.0) -> NDArray[np.float64]:
    """Parameters of an isotropic power law, with next to no nugget."""
    parameters = np.zeros(PARAMETERS)
    parameters[NUGGET + 1 : SLOPE] = alpha * np.log(RANGES)
    parameters[NUGGET] = alpha * np.log(FINEST / 2)
    parameters[SLOPE] = (alpha - 2) * np.log(2 * RANGES[-1])
    parameters[:ELLIPSES] += log_scale
    return parameters


class Spread(NamedTuple):
    """The prior standard deviations of the parameters about their starting values."""

    #: Of the log coefficients: smooth departures from the start, and a change of alpha.
    bend: float
    tilt: float
    #: Of these two log coefficients on their own.
    nugget: float
    slope: float
    #: Of the log axis ratios: for all bands together, and for each on its own.
    ellipse: float
    band: float

    def modes(self, curves: int) -> NDArray[np.float64]:
        """The prior as rows: the parameters vary by a sum of these, each times a standard normal.

        The first row is the overall level. Then come ``curves`` principal components of the log
        coefficients, and the rows of the ellipses.
        """
        octave = np.arange(ELLIPSES) - 3.0
        apart = np.abs(octave[:, None] - octave) * 0.7
        covariance = self.bend**2 * (1 + apart) * np.exp(-apart)
        covariance += self.tilt**2 * np.outer(octave, octave)
        covariance[NUGGET, NUGGET] += self.nugget**2
        covariance[SLOPE, SLOPE] += self.slope**2
        centring = np.eye(ELLIPSES) - 1 / ELLIPSES
        variances, vectors = np.linalg.eigh(centring @ covariance @ centring)
        shapes = (vectors * np.sqrt(np.abs(variances))).T[::-1][:curves]
        bands = np.arange(BANDS)
        ellipses = self.ellipse**2 + self.band**2 * 0.5 ** np.abs(bands[:, None] - bands)
        return block_diag(
            np.vstack([np.ones(ELLIPSES), shapes]),
            np.kron(np.linalg.cholesky(ellipses).T, np.eye(2)),
        )


def waves(random: np.random.Generator, count: int = 768) -> NDArray[np.float64]:
    """The random cosine waves whose sum simulates a field (the spectral method).

    The four rows are the frequencies along rows and columns, the phase (all in turns), and the area
    of the frequency plane that each wave stands for. The frequencies wind out along a spiral,
    evenly in their logarithm, over all the octaves.
    """
    low, high = np.log(0.03 / RANGES[-1]), np.log(1.8 / FINEST)
    step = (high - low) / count
    radius = np.exp(low + step * (np.arange(count) + random.random(count)))
    angle = np.pi * (np.arange(count) * (5**0.5 - 1) / 2 + random.random())
    area = 2 * np.pi * radius**2 * step
    return np.stack([radius * np.sin(angle), radius * np.cos(angle), random.random(count), area])
