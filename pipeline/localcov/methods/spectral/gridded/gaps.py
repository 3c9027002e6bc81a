"""The periodogram of a window with a moderate share of gaps.

Terrain has a million times more power in its long waves than in its short ones. Zeros in the gaps
would leak some of it over them, and a smooth filling lacks short waves of its own. So the gaps are
kriged under the window's fitted Matérn, and each frequency is raised by the share of its power that
this model says the kriging loses. The model decides only that share: the spectrum is the data's.

A large window is divided by its own smooth spectrum instead. Once all waves are equally strong,
what gaps and edges leak changes nothing.
"""

import numpy as np
from numpy.polynomial import Polynomial
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from localcov.methods.spectral import mixture
from localcov.methods.spectral.gridded.fit import LARGEST_FITTED, Model, aspect_of, fit_general
from localcov.methods.spectral.kernels import triangular
from localcov.methods.spectral.kernels.search import LOG_RANGE, NOISE, NU
from localcov.numerics import Array, Booleans, Floats, matern

# The next four are plain limits.
#: Gaps are bridged up to this share of the pixels, and this share of the squared taper.
_MOST_PIXELS, _MOST_WEIGHT = 0.3, 0.5
#: The most missing pixels that are kriged. The work grows with the cube of their number.
_MOST_GAPS = 2048
#: Relative to the variance: the least expected power, which keeps the equations solvable.
_FLOOR = 1e-10
#: Where gaps hide nearly all of a frequency, as every second row does, it is not raised further.
_MOST_LOST = 0.9
#: The coefficients of a plane.
_PLANE = [0, 0, 1], [0, 1, 0]
#: Steps of conjugate gradients on each level of the filling. The coarser levels do the rest.
_STEPS = 12


def can_be_bridged(gaps: Booleans, taper: Floats) -> Booleans:
    """Which of a stack of masks can be bridged. The taper's squares sum to 1."""
    most = _MOST_GAPS if len(taper) <= LARGEST_FITTED else np.inf
    few = gaps.sum(axis=(1, 2)) <= min(_MOST_PIXELS * taper.size, most)
    return np.asarray(few & ((gaps * taper**2).sum(axis=(1, 2)) <= _MOST_WEIGHT))


def bridged_transforms(windows: Floats, taper: Floats, axes: Floats) -> Array:
    """The tapered transforms of windows with gaps, of about unit variance; NaN where it fails."""
    size, aspect = len(taper), aspect_of(axes)
    if size > LARGEST_FITTED:
        return np.array([_recoloured(window, taper, axes) for window in windows])
    model = Model(size)
    fits = model.blank_fits(np.ones(len(windows)), 1.0)
    fit_general(model, windows, np.diag([aspect**-0.5, -(aspect**0.5)]), fits)
    theta, basis = fits["theta"], mixture.basis(size)
    shares = matern.shares(mixture.RATES, theta[:, NU], np.exp(theta[:, LOG_RANGE]))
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


def _recoloured(window: Floats, taper: Floats, axes: Floats) -> Array:
    white, kept = Whitened(window, axes), np.sum(taper[np.isfinite(window)] ** 2)
    return fft.fft2(white.values * taper) * np.sqrt(white.colour(window.shape) / kept)


def _kriged(window: Floats, precision: Floats, taper: Floats) -> tuple[Floats, Floats] | None:
    """The filled window about its plane, and the expected periodogram of the filling's error."""
    size = len(window)
    basis, (rows, columns) = mixture.basis(size), np.nonzero(np.isnan(window))
    down, across = basis[rows], basis[columns]
    # The coefficients of `mixture.basis` are taken for independent, each with its precision.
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


class Whitened:
    """A window about its plane, with NaN in its gaps, divided by its own smooth spectrum."""

    def __init__(self, window: Floats, axes: Floats) -> None:
        self.sides = np.hypot(*axes)[::-1]
        waves = fft.dctn(_filled(window), norm="ortho")
        scale = self._scale([np.arange(n) / (2 * n) for n in window.shape])
        # Means of logarithms, in bands of half an octave, are moved little by peaks.
        x, y = scale.ravel()[1:], np.log(waves.ravel()[1:] ** 2 + 1e-30 * np.mean(waves**2))
        bands = ((x - x.min()) / np.log(2)).astype(int)
        counts = np.bincount(bands)
        x, y = (np.bincount(bands, v)[counts > 0] / counts[counts > 0] for v in (x, y))
        self.curve = Polynomial.fit(x, y, 3, w=np.sqrt(counts[counts > 0].clip(max=64)))
        waves[0, 0] = 0
        waves *= np.exp(-self.curve(scale.clip(*self.curve.domain)) / 2)
        self.values = np.where(np.isnan(window), 0, fft.idctn(waves, norm="ortho"))

    def colour(self, shape: tuple[int, ...]) -> Floats:
        """What the power was divided by, at the frequencies of a transform of this shape."""
        scale = self._scale([fft.fftfreq(n) for n in shape])
        return np.exp(self.curve(scale.clip(*self.curve.domain)))

    def _scale(self, cycles: list[Floats]) -> Floats:
        """The logarithm of the Laplacian's eigenvalues: a squared frequency that is periodic."""
        down, across = (np.sin(np.pi * cycles[axis]) / self.sides[axis] for axis in (0, 1))
        return np.log(down[:, None] ** 2 + across**2 + 1e-300)


def _filled(values: Floats) -> Floats:
    """With a thin plate across the gaps, which is found from coarse to fine."""
    gaps = np.isnan(values)
    if not gaps.any():
        return values
    padded = np.pad(values, [(0, n % 2) for n in values.shape], constant_values=np.nan)
    squares = padded.reshape(len(padded) // 2, 2, -1, 2)
    with np.errstate(invalid="ignore"):
        coarse = _filled(np.nansum(squares, (1, 3)) / np.isfinite(squares).sum((1, 3)))
    places = np.array(np.nonzero(gaps))
    filled, change = values.copy(), np.zeros(values.shape)
    filled[gaps] = ndimage.map_coordinates(coarse, places / 2 - 0.25, order=1, mode="nearest")

    def bending(step: Floats) -> Floats:
        change[gaps] = step
        return ndimage.laplace(ndimage.laplace(change))[gaps]

    plate = LinearOperator((places.shape[1],) * 2, bending, dtype=float)
    filled[gaps] -= cg(plate, ndimage.laplace(ndimage.laplace(filled))[gaps], maxiter=_STEPS)[0]
    return filled
