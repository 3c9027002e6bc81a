"""Matsuda's local periodogram of one window, in the plane or with time as a third axis."""

from typing import NamedTuple

import numpy as np

from localcov.methods.spectral.kernels import triangular
from localcov.methods.spectral.scattered.fourier import RIDGE, Frequencies, cholesky, orthonormal
from localcov.numerics.arrays import Complexes, Floats

SIDE = 5.0
"""The side, in bandwidths, of the box whose Fourier frequencies are used, as in the paper."""
REACH = 5.0
"""Points beyond this many bandwidths weigh too little to matter, even in the box's corners."""
_BLOCK = 256


class Periodogram(NamedTuple):
    """Both arrays are NaN at a frequency that the points cannot tell from the lower ones."""

    amplitude: Complexes
    """By frequency and variable. Times its conjugate it is the periodogram ``I``."""
    noise_gain: Floats
    """``b``: the periodogram that white noise of variance 1 is expected to have."""
    scale: float
    """What turns the square of an orthonormal coefficient into a density."""


def box_side(bandwidth: float, extent: float) -> float:
    """The box's side. It is kept near the points' extent, or its sinusoids would be collinear."""
    return min(SIDE * bandwidth, 1.15 * extent)


def frequency_count(points: float) -> int:
    """The number of frequencies for that many points in the box.

    The cap is the paper's number, and the share is about that of its study: 1,000 for 3,556 points.
    """
    return int(np.clip(0.28 * points, 1, 1000))


def local_periodogram(
    offsets: Floats,
    weights: Floats,
    values: Floats,
    noise: Floats | float,
    regressors: Floats,
    frequencies: Frequencies,
) -> Periodogram:
    """The periodogram of ``values`` (by point and variable), once ``regressors`` are taken out.

    ``noise`` is each point's share of the nugget.
    """
    trend = orthonormal(regressors, weights)
    first = trend.shape[1]
    weighted = values * weights[:, None]
    weighted -= (trend * weights[:, None]) @ (trend.T @ weighted)
    gram = frequencies.gram(offsets, weights, trend)
    factor, ridge = cholesky(gram, first, 0.0)
    if not ridge and np.diag(factor)[first:].min() ** 2 < RIDGE * weights.sum():
        factor, ridge = cholesky(gram, first, RIDGE * weights.sum())

    products = np.vstack([trend.T @ weighted, frequencies.transform(offsets, weighted)])
    coefficients = triangular.solve(factor, products)[first:]
    triangular.invert(factor)
    gains = _row_forms(factor, frequencies.gram(offsets, weights**2 * noise, trend))[first:]
    norms = np.einsum("ij,ij->i", factor[first:, first:], factor[first:, first:])

    scale = np.prod(frequencies.sides / (2 * np.pi)) / weights.sum()
    lost = (ridge * norms).reshape(-1, 2).max(axis=1) > 0.5
    amplitude = np.sqrt(scale / 2) * (coefficients[::2] - 1j * coefficients[1::2])
    noise_gain = scale * gains.reshape(-1, 2).mean(axis=1)
    amplitude[lost], noise_gain[lost] = complex(np.nan, np.nan), np.nan
    return Periodogram(amplitude, noise_gain, scale)


def _row_forms(rows: Floats, lower: Floats) -> Floats:
    """``m'Am`` for the ``rows`` ``m`` of a lower triangle. ``lower``, half of ``A``, is spoilt.

    Both triangles are worked through in blocks, so that their zeros cost nothing.
    """
    np.einsum("ii->i", lower)[:] /= 2
    forms = np.zeros(len(rows))
    for start in range(0, len(rows), _BLOCK):
        stop = start + _BLOCK
        for left in range(0, stop, _BLOCK):
            block = rows[start:stop, left:stop]
            product = lower[left:stop, left : left + _BLOCK].T @ block.T
            forms[start:stop] += 2 * np.einsum("ji,ij->i", product, block[:, :_BLOCK])
    return forms
