"""Matsuda's (2013) local periodogram and its model, taken literally on a window of pixels.

The waves of the lowest frequencies are made orthonormal, after a plane, under a Gaussian weight.
Their power is compared with the continuous spectral density, which ignores aliasing and leakage.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import linalg

from localcov.methods.spectral.mixture import NUGGET, RATES, TAIL, TERMS
from localcov.numerics.arrays import Floats

#: The paper's number of frequencies. A window of up to 50 pixels has fewer below Nyquist.
MOST_FREQUENCIES = 1000


class WeightedWaves(NamedTuple):
    """The orthonormal waves of one size of window."""

    #: Cycles per window, down and across, of each wave.
    cycles: NDArray[np.int64]
    weight: Floats
    #: Cholesky's factor of the weighted products of a plane's three columns and the waves.
    factor: Floats
    #: The mean of each wave's two squared coefficients under unit white noise.
    noise: Floats

    @classmethod
    def of(cls, size: int) -> "WeightedWaves":
        down, across = np.mgrid[-size // 2 : size // 2 + 1, : size // 2 + 1].reshape(2, -1)
        square = down**2 + across**2
        kept = ((across > 0) | (down > 0)) & (square < (size / 2 - 0.5) ** 2)
        order = np.lexsort((down[kept], across[kept], square[kept]))[:MOST_FREQUENCIES]
        cycles = np.stack([down[kept], across[kept]], axis=1)[order]
        weight = np.exp(-(_plane(size)[1:] ** 2).sum(axis=0) * 16)
        factor = linalg.cholesky(_gram(weight, cycles), lower=True)
        inverse = linalg.solve_triangular(factor, np.eye(len(factor)), lower=True)
        noise = ((inverse @ _gram(weight**2, cycles)) * inverse).sum(axis=1)
        return cls(cycles, weight, factor, noise[3:].reshape(-1, 2).mean(axis=1))

    def power(self, windows: Floats) -> Floats:
        """The sum of each wave's two squared coefficients, in each window."""
        products = _products(windows * self.weight, self.cycles)
        coefficients = linalg.solve_triangular(self.factor, products.T, lower=True)[3:].T
        return np.ascontiguousarray(coefficients[:, 0::2] ** 2 + coefficients[:, 1::2] ** 2)

    def expected_power(self, axes: Floats) -> tuple[Floats, Floats]:
        """The paper's F and b as a table of the mixture's terms, and the coefficients per wave.

        ``axes`` takes (column, row) steps to the ground, and keeps areas.
        """
        frequencies = 2 * np.pi / len(self.weight) * self.cycles[:, ::-1] @ np.linalg.inv(axes)
        rates = RATES[:, None]
        table = np.empty((TERMS, len(self.cycles)))
        table[:TAIL] = np.pi / rates * np.exp(-(frequencies**2).sum(axis=1) / (4 * rates))
        table[:TAIL] *= self.weight.mean()
        table[TAIL], table[NUGGET] = 0, self.noise
        return table, np.full(len(self.cycles), 2.0)


def _plane(size: int) -> Floats:
    return np.concatenate([np.ones((1, size, size)), (np.indices((size, size)) + 0.5) / size - 0.5])


def _products(fields: Floats, cycles: NDArray[np.int64]) -> Floats:
    """Each field's products with the plane's columns, and with each cosine and sine in turn."""
    waves = np.fft.rfft2(fields)[:, cycles[:, 0], cycles[:, 1]].conj()
    plane = np.einsum("nij,kij->nk", fields, _plane(fields.shape[1]))
    return np.hstack([plane, np.ascontiguousarray(waves).view(float)])


def _gram(weight: Floats, cycles: NDArray[np.int64]) -> Floats:
    """The weighted products of all columns, from sums and differences of the frequencies."""
    table = np.fft.fft2(weight).conj() / 2
    plus, minus = (table[*(cycles.T[:, :, None] + s * cycles.T[:, None])] for s in (1, -1))
    gram = np.empty((3 + 2 * len(cycles),) * 2)
    gram[3::2, 3::2], gram[4::2, 4::2] = (minus + plus).real, (minus - plus).real
    gram[3::2, 4::2], gram[4::2, 3::2] = (plus - minus).imag, (plus + minus).imag
    gram[:3] = _products(weight * _plane(len(weight)), cycles)
    gram[:, :3] = gram[:3].T
    return gram
