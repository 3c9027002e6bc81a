"""A large window divided by its own smooth spectrum, so that gaps and edges leak little power.

Terrain has a million times more power in its long waves than in its short ones, and a gap or an
edge spreads some of it over them. Once all waves are equally strong, that changes nothing.
"""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from localcov.numerics.arrays import Floats

#: Steps of conjugate gradients on each level of the filling. The coarser levels do the rest.
_STEPS = 12


class Whitened(NamedTuple):
    #: 0 in the gaps.
    values: Floats
    #: The logarithm of the smooth spectrum, by that of `_eigenvalues`.
    curve: Polynomial
    #: A pixel's height and width on the ground.
    sides: Floats

    @classmethod
    def of(cls, window: Floats, axes: Floats) -> "Whitened":
        """Whiten a window about its plane, with NaN in its gaps and pixels with these ``axes``."""
        sides = np.hypot(*axes)[::-1]
        waves = fft.dctn(_filled(window), norm="ortho")
        scale = _eigenvalues([np.arange(n) / (2 * n) for n in window.shape], sides)
        # Means of logarithms, in bands of half an octave, are moved little by peaks.
        x, y = scale.ravel()[1:], np.log(waves.ravel()[1:] ** 2 + 1e-30 * np.mean(waves**2))
        bands = ((x - x.min()) / np.log(2)).astype(int)
        counts = np.bincount(bands)
        x, y = (np.bincount(bands, v)[counts > 0] / counts[counts > 0] for v in (x, y))
        curve = Polynomial.fit(x, y, 3, w=np.sqrt(counts[counts > 0].clip(max=64)))
        waves[0, 0] = 0
        white = fft.idctn(waves * np.exp(-curve(scale.clip(*curve.domain)) / 2), norm="ortho")
        return cls(np.where(np.isnan(window), 0, white), curve, sides)

    def colour(self, shape: tuple[int, ...]) -> Floats:
        """What the power was divided by, at the frequencies of a transform of this shape."""
        scale = _eigenvalues([fft.fftfreq(n) for n in shape], self.sides)
        return np.exp(self.curve(scale.clip(*self.curve.domain)))


def _eigenvalues(cycles: list[Floats], sides: Floats) -> Floats:
    """The logarithm of the Laplacian's eigenvalues: a squared frequency that is periodic."""
    down, across = ((np.sin(np.pi * f) / side) ** 2 for f, side in zip(cycles, sides, strict=True))
    return np.log(down[:, None] + across + 1e-300)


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
