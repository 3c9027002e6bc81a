"""The periodogram of a window with a moderate share of gaps.

Zeros in the gaps would leak the power of long waves over the short ones, and a smooth filling
lacks short waves of its own. So the gaps are kriged under the window's fitted Matérn, and each
frequency is raised by the share of its power that this model says the kriging loses. The model
decides only that share: the spectrum is still the data's. A large window is whitened instead.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from localcov.methods.spectral import mixture
from localcov.methods.spectral.gridded.fit import Model, aspect_of, fit_general
from localcov.methods.spectral.gridded.whitening import Whitened
from localcov.methods.spectral.gridded.windows import LARGEST_FITTED
from localcov.methods.spectral.kernels import triangular
from localcov.methods.spectral.kernels.matern.search import LOG_RANGE, NOISE, NU
from localcov.numerics import gaussians
from localcov.numerics.arrays import Floats

# The next four are plain limits.
#: Gaps are bridged up to this share of the pixels, and this share of the squared taper.
MOST_PIXELS, MOST_WEIGHT = 0.3, 0.5
#: The most missing pixels that are kriged. The work grows with the cube of their number.
_MOST_GAPS = 2048
#: Relative to the variance: the least expected power, which keeps the equations solvable.
_FLOOR = 1e-10
#: Where gaps hide nearly all of a frequency, as every second row does, it is not raised further.
_MOST_LOST = 0.9
#: The coefficients of a plane.
_PLANE = [0, 0, 1], [0, 1, 0]


def can_be_bridged(gaps: NDArray[np.bool_], taper: Floats) -> NDArray[np.bool_]:
    """Which of a stack of masks can be bridged. The taper's squares sum to 1."""
    most = _MOST_GAPS if len(taper) <= LARGEST_FITTED else np.inf
    few = gaps.sum(axis=(1, 2)) <= min(MOST_PIXELS * taper.size, most)
    return np.asarray(few & ((gaps * taper**2).sum(axis=(1, 2)) <= MOST_WEIGHT))


def bridged_transforms(windows: Floats, taper: Floats, axes: Floats) -> NDArray[Any]:
    """The tapered transforms of windows with gaps, of about unit variance; NaN where it fails."""
    size, aspect = len(taper), aspect_of(axes)
    if size > LARGEST_FITTED:
        return np.array([_recoloured(window, taper, axes) for window in windows])
    model = Model(size)
    fits = model.blank_fits(np.ones(len(windows)), 1.0)
    fit_general(model, windows, np.diag([aspect**-0.5, -(aspect**0.5)]), fits)
    theta, basis = fits["theta"], mixture.basis(size)
    shares = gaussians.shares(
        np.asarray(mixture.RATES, float), theta[:, NU], np.exp(theta[:, LOG_RANGE])
    )
    down, across = (mixture.wave_power(size, aspect**p, "point") for p in (0.5, -0.5))
    line = np.sqrt(np.diagonal(taper))
    leakage = abs(fft.fft(line[:, None] * basis, axis=0)) ** 2
    transforms = np.full(windows.shape, np.nan, complex)
    for index, window in enumerate(windows):
        power = fits["variance"][index] * (down.T * shares[index]) @ across
        power += theta[index, NOISE] + _FLOOR
        precision = 1 / power
        power[_PLANE] = precision[_PLANE] = 0
        if (kriged := _kriged(window, precision, taper)) is not None:
            filled, lost = kriged
            share = np.clip(lost / (leakage @ power @ leakage.T), 0, _MOST_LOST)
            transforms[index] = fft.fft2(filled * taper) / np.sqrt(1 - share)
    return transforms


def _recoloured(window: Floats, taper: Floats, axes: Floats) -> NDArray[Any]:
    white, kept = Whitened.of(window, axes), np.sum(taper[np.isfinite(window)] ** 2)
    return fft.fft2(white.values * taper) * np.sqrt(white.colour(window.shape) / kept)


def _kriged(window: Floats, precision: Floats, taper: Floats) -> tuple[Floats, Floats] | None:
    """The filled window about its plane, and the expected periodogram of the filling's error.

    The coefficients of `mixture.basis` are taken for independent, each with its ``precision``.
    """
    size = len(window)
    basis, (rows, columns) = mixture.basis(size), np.nonzero(np.isnan(window))
    down, across = basis[rows], basis[columns]
    among = np.zeros((len(rows), len(rows)), order="F")
    for row, first, count in zip(*np.unique(rows, True, return_counts=True), strict=True):
        waves = (basis * basis[row]) @ precision
        own = slice(first, first + count)
        among[first:, own] = (waves[rows[first:]] * across[first:]) @ across[own].T
    if not triangular.factorise(among):
        return None
    triangular.invert(among)
    root = np.tril(among)
    coefficients = basis.T @ np.nan_to_num(window) @ basis
    for _ in range(2):  # The second pass corrects the rounding of the first.
        pull = ((down @ (coefficients * precision)) * across).sum(axis=1)
        coefficients -= (down.T * (root.T @ (root @ pull))) @ across
    coefficients[_PLANE] = 0
    root *= taper[rows, columns]
    lags = (rows[:, None] - rows) % size * size + (columns[:, None] - columns) % size
    by_lag = np.bincount(lags.ravel(), (root.T @ root).ravel(), size * size)
    return basis @ coefficients @ basis.T, fft.fft2(by_lag.reshape(size, size)).real
