"""Covariances on a grid of lag vectors, made valid by clipping their spectrum.

A table has an odd length on every axis, with lag 0 at its centre.
"""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage, signal

from localcov.numerics.arrays import Floats

_TAIL_WEIGHT = 1e-4  # Weight of the pull towards 0 beyond a table that ends above 0.


def wrapped(table: Floats, shape: tuple[int, ...], fill: float = 0.0) -> Floats:
    """Pad a table to ``shape``, with lag 0 at index 0."""
    padded = np.full(shape, fill)
    padded[np.ix_(*(np.arange(n) - n // 2 for n in table.shape))] = table
    return padded


def centred(periodic: Floats, shape: tuple[int, ...]) -> Floats:
    """The inverse of `wrapped`."""
    return periodic[np.ix_(*(np.arange(n) - n // 2 for n in shape))]


def clip_spectrum(periodic: Floats, variance: float = np.inf) -> Floats:
    """Hall and Patil's projection: the nearest valid covariance, of at most ``variance``."""
    spectrum = fft.rfftn(periodic).real
    # Most columns of a half spectrum stand for two.
    shares = np.full(spectrum.shape[-1], 2 / periodic.size)
    shares[[0, -1] if periodic.shape[-1] % 2 == 0 else 0] /= 2
    for _ in range(50):
        spectrum = np.maximum(spectrum, 0)
        excess = (spectrum @ shares).sum() - variance
        if excess <= 1e-9 * variance:
            break
        spectrum -= excess / ((spectrum > 0) @ shares).sum()
    return fft.irfftn(np.maximum(spectrum, 0), periodic.shape)


def project(table: Floats, weights: Floats, *, closed: bool) -> Floats:
    """The valid periodic correlation nearest to ``table``, with ``weights`` from 0 to 1.

    ``closed`` says that the correlation is 0 beyond the table. Lags with little weight are filled
    from the last projection, again and again (an accelerated projected gradient).
    """
    padding = 4 if table.ndim <= 2 else 2
    shape = tuple(fft.next_fast_len(padding * n, real=True) for n in table.shape)
    target = wrapped(table, shape)
    padded_weights = wrapped(weights, shape, 1.0 if closed else _TAIL_WEIGHT)
    current = ahead = target
    for iteration in range(400 if target.size < 1 << 17 else 100):
        previous, current = current, clip_spectrum(ahead + padded_weights * (target - ahead), 1.0)
        if iteration and np.abs(centred(current - previous, table.shape)).max() < 2e-6:
            break
        ahead = current + iteration / (iteration + 3) * (current - previous)
    return current


@dataclass(frozen=True, eq=False)
class LagGrid:
    """A covariance as a function of the lag vector, multilinear between the nodes of a table."""

    table: Floats
    steps: Floats

    @classmethod
    def from_periodic(cls, periodic: Floats, steps: Floats) -> "LagGrid":
        """Write the covariance as a kernel's convolution with itself, and cut the kernel.

        The result dies out instead of repeating, and is still valid, which a cut of the
        covariance itself would not be.
        """
        root = fft.irfftn(np.sqrt(np.maximum(fft.rfftn(periodic).real, 0)), periodic.shape)
        root = fft.fftshift(root)
        return cls(signal.fftconvolve(root, np.flip(root)), steps)

    def __call__(self, lag: Floats) -> Floats:
        index = (lag / self.steps + np.array(self.table.shape) // 2).reshape(-1, len(self.steps))
        found = ndimage.map_coordinates(self.table, index.T, order=1, mode="grid-constant")
        return found.reshape(lag.shape[:-1])
