"""The spectrum of a power-law field that is sampled on a grid."""

import itertools
import math

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import gamma

from localcov.numerics import powerlaw
from localcov.numerics.arrays import Floats
from localcov.simulate.common import mapped_length


def frequencies(shape: tuple[int, ...]) -> list[Floats]:
    """The angular frequencies along each axis of a real FFT."""
    axes = [np.fft.fftfreq(size) for size in shape[:-1]] + [np.fft.rfftfreq(shape[-1])]
    return [2 * np.pi * axis.astype(np.float64) for axis in axes]


def off_even(alpha: float) -> float:
    """Alpha, moved slightly off an even number, where the power law's constants are 0 / 0."""
    return alpha + 1e-7 * (alpha % 2 == 0)


def sampled_spectrum(
    axes: list[Floats], alpha: float, order: int, matrix: Floats, damping: float = 0
) -> Floats:
    """The spectrum, in variance per pixel, under which a unit increment has variance 1.

    Sampling folds all higher frequencies in. Without them alpha would measure far too high.
    ``damping`` is the frequency under which the spectrum levels off; without it the mean is 0.
    """
    ndim, dual = len(axes), np.linalg.inv(matrix).T.astype(np.float64)
    alpha = off_even(alpha)
    constant = 2**alpha * (4 * math.pi) ** (ndim / 2) * gamma((alpha + ndim) / 2)
    constant /= abs(gamma(-alpha / 2) * powerlaw.increment_factor(alpha, order))
    squares = mapped_length(dual, axes) ** 2 + damping**2
    squares[squares == 0] = np.inf
    # The folded part is smooth, so it is summed on a coarse grid and interpolated.
    knots: Floats = np.linspace(-np.pi, np.pi, (129, 65, 13)[ndim - 1])
    folded = _folded([knots] * ndim, alpha, dual)
    for axis, wanted in enumerate(axes):
        folded = CubicSpline(knots, folded, axis=axis)(wanted)
    return constant * (squares ** (-(alpha + ndim) / 2) + np.maximum(folded, 0))


def _folded(axes: list[Floats], alpha: float, dual: Floats) -> Floats:
    ndim = len(axes)
    reach, power = (50, 8, 3)[ndim - 1], -(alpha + ndim)
    total = np.zeros([len(axis) for axis in axes])
    for shift in itertools.product(range(-reach, reach + 1), repeat=ndim):
        if any(shift):
            moved = [axis + 2 * np.pi * turns for axis, turns in zip(axes, shift, strict=True)]
            total += mapped_length(dual, moved) ** power
    # The rest is an integral over the outside of a cube, which a power law turns into one over
    # the cube's faces.
    half = (2 * reach + 1) * np.pi
    across = half * (np.arange(200) - 99.5) / 100
    faces = [
        [np.array([half]) if a == face else across for a in range(ndim)] for face in range(ndim)
    ]
    mean = sum((mapped_length(dual, face) ** power).mean() for face in faces)
    return total + mean * (2 * reach + 1) ** ndim / alpha
