"""Sinusoids on scattered points, made orthonormal under a weight.

Gram–Schmidt on the columns ``[regressors, cos ω₁·s, sin ω₁·s, cos ω₂·s, ...]`` is the Cholesky
factorisation of their Gram matrix. A product of two sinusoids is a sum of two, so that matrix is
read from one small table of the weights' Fourier transform. Any number of axes will do.
"""

from dataclasses import dataclass
from functools import reduce

import numpy as np
from numpy.typing import ArrayLike, NDArray

from localcov.methods.spectral.kernels import triangular
from localcov.methods.spectral.kernels.scattered import fill_gram, powers
from localcov.numerics.arrays import Complexes, Floats

RIDGE = 1e-9
_BATCH = 512


@dataclass(frozen=True)
class Frequencies:
    """Angular frequencies ``2π·index / sides``, one of each pair ±ω, a row each."""

    index: NDArray[np.int64]
    sides: Floats

    @classmethod
    def lowest(cls, count: int, sides: ArrayLike, units: ArrayLike = 1.0) -> "Frequencies":
        """The ``count`` shortest, in ascending order; ties go by the last axis, then the others.

        ``units`` are the lengths that count as equal on the axes, where one of them is time.
        """
        sides = np.asarray(sides, dtype=float)
        spans = sides / units
        radius = 1 / spans.max()
        while True:
            axes = [np.arange(-k, k + 1) for k in (radius * spans).astype(int)]
            box = np.stack(np.meshgrid(*axes[::-1], indexing="ij")[::-1], -1).reshape(-1, len(axes))
            half = box[len(box) // 2 + 1 :]
            length = np.linalg.norm(half / spans, axis=1) / radius
            if (length <= 1).sum() >= count:
                return cls(half[np.argsort(length.round(10), kind="stable")[:count]], sides)
            radius *= 1.3

    @property
    def angular(self) -> Floats:
        return 2 * np.pi * self.index / self.sides

    @property
    def reach(self) -> NDArray[np.int64]:
        """The largest index on each axis."""
        return np.abs(self.index).max(axis=0)

    def axis_waves(self, offsets: Floats, reach: NDArray[np.int64]) -> list[Complexes]:
        """For each axis ``exp(iωs)``, by index from ``-reach`` to ``reach`` and by point."""
        axes = zip(offsets.T, self.sides, reach, strict=True)
        return [powers(np.exp(2j * np.pi * along / side), last) for along, side, last in axes]

    def table(self, offsets: Floats, values: Floats, reach: NDArray[np.int64]) -> Complexes:
        """``Σ values·exp(iω·s)`` on the whole lattice from ``-reach`` to ``reach``."""
        total = np.zeros(2 * reach + 1, dtype=complex)
        half = total[..., reach[-1] :]
        for start in range(0, len(values), _BATCH):
            part = slice(start, start + _BATCH)
            first, *middle, last = self.axis_waves(offsets[part], reach)
            left = reduce(lambda a, b: a[..., None, :] * b, middle, first * values[part])
            half += (left.reshape(-1, left.shape[-1]) @ last[reach[-1] :].T).reshape(half.shape)
        total[..., : reach[-1]] = np.flip(half[..., 1:]).conj()
        return total

    def transform(self, offsets: Floats, columns: Floats) -> Floats:
        """The products of ``columns`` with each cosine and sine, which are the rows."""
        at = tuple((self.index + self.reach).T)
        sums = [self.table(offsets, column, self.reach)[at] for column in columns.T]
        return np.array(sums).view(float).T

    def waves(self, offsets: Floats, scale: Floats, out: Floats) -> None:
        """Write each cosine and sine, times ``scale``, into a row of ``out``."""
        first, *others = self.axis_waves(offsets, self.reach)
        first *= scale
        at = (self.index + self.reach).T
        for start in range(0, len(self.index), 16):  # Few enough to stay in the cache.
            wave = first[at[0, start : start + 16]]
            for axis, rows in zip(others, at[1:], strict=True):
                wave *= axis[rows[start : start + 16]]
            out[2 * start : 2 * start + 32 : 2] = wave.real
            out[2 * start + 1 : 2 * start + 32 : 2] = wave.imag

    def gram(self, offsets: Floats, weights: Floats, regressors: Floats) -> Floats:
        """The lower triangle of the weighted Gram matrix of regressors and sinusoids."""
        first = regressors.shape[1]
        upper = np.zeros((first + 2 * len(self.index),) * 2)
        weighted = regressors * weights[:, None]
        upper[:first, :first] = np.triu(weighted.T @ regressors)
        upper[:first, first:] = self.transform(offsets, weighted).T
        table = self.table(offsets, weights, 2 * self.reach)
        steps = self.index @ (np.array(table.strides) // table.itemsize)
        fill_gram(table.ravel(), table.size // 2, steps, upper, first)
        return upper.T


def orthonormal(regressors: Floats, weights: Floats) -> Floats:
    """Columns that span the same as ``regressors``, orthonormal under ``weights``."""
    root = np.sqrt(weights)[:, None]
    norms = np.linalg.norm(regressors * root, axis=0)
    scaled = regressors[:, norms > 0] / norms[norms > 0]
    _, singular, right = np.linalg.svd(scaled * root, full_matrices=False)
    kept = singular > 1e-7 * singular[0]
    return scaled @ (right[kept].T / singular[kept])


def cholesky(gram: Floats, first: int, ridge: float) -> tuple[Floats, float]:
    """The lower factor of ``gram`` with a ridge from column ``first`` on, and that ridge.

    The ridge is raised from the one given until there is a factor. It shrinks to nothing a
    sinusoid that the points cannot tell from earlier ones.
    """
    for _ in range(6):
        factor = gram.copy(order="F")
        np.einsum("ii->i", factor)[first:] += ridge
        if triangular.factorise(factor):
            return factor, ridge
        ridge = max(100 * ridge, RIDGE * np.diag(gram)[first:].max())
    raise np.linalg.LinAlgError("the Gram matrix is not finite")
