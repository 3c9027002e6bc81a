"""Matsuda's local periodogram: sinusoids on scattered points, made orthonormal under a weight.

Gram–Schmidt on the columns ``[regressors, cos ω₁·s, sin ω₁·s, cos ω₂·s, ...]`` is the Cholesky
factorisation of their Gram matrix. A product of two sinusoids is a sum of two, so that matrix is
read from one small table of the weights' Fourier transform. Time may be a third axis.
"""

from functools import reduce
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from localcov.methods.spectral.kernels import triangular
from localcov.methods.spectral.kernels.scattered import fill_gram, powers
from localcov.numerics import Complexes, Floats, Integers

#: The side, in bandwidths, of the box whose Fourier frequencies are used, as in the paper.
SIDE = 5.0
#: Points beyond this many bandwidths weigh too little to matter, even in the box's corners.
REACH = 5.0
RIDGE = 1e-9
_BATCH, _BLOCK = 512, 256


class Periodogram(NamedTuple):
    """Both arrays are NaN at a frequency that the points cannot tell from the lower ones."""

    #: By frequency and variable. Times its conjugate it is the periodogram ``I``.
    amplitude: Complexes
    #: ``b``: the periodogram that white noise of variance 1 is expected to have.
    noise_gain: Floats
    #: What turns the square of an orthonormal coefficient into a density.
    scale: float


class Frequencies:
    """Angular frequencies ``2π·index / sides``, one of each pair ±ω, a row each."""

    def __init__(self, index: Integers, sides: Floats) -> None:
        self.index, self.sides, self.angular = index, sides, 2 * np.pi * index / sides
        #: The largest index on each axis.
        self.reach = np.abs(index).max(axis=0)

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

    def _axis_waves(self, offsets: Floats, reach: Integers) -> list[Complexes]:
        """For each axis ``exp(iωs)``, by index from ``-reach`` to ``reach`` and by point."""
        axes = zip(offsets.T, self.sides, reach, strict=True)
        return [powers(np.exp(2j * np.pi * along / side), last) for along, side, last in axes]

    def table(self, offsets: Floats, values: Floats, reach: Integers) -> Complexes:
        """``Σ values·exp(iω·s)`` on the whole lattice from ``-reach`` to ``reach``."""
        total = np.zeros(2 * reach + 1, dtype=complex)
        half = total[..., reach[-1] :]
        for start in range(0, len(values), _BATCH):
            part = slice(start, start + _BATCH)
            first, *middle, last = self._axis_waves(offsets[part], reach)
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
        first, *others = self._axis_waves(offsets, self.reach)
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

    def periodogram(
        self, offsets: Floats, weights: Floats, values: Floats, noise: Floats, covariates: Floats
    ) -> Periodogram:
        """That of ``values`` (by point and variable), once a mean and ``covariates`` are taken out.

        ``noise`` is each point's share of the nugget.
        """
        trend = orthonormal(np.column_stack([np.ones(len(values)), covariates]), weights)
        first = trend.shape[1]
        weighted = values * weights[:, None]
        weighted -= (trend * weights[:, None]) @ (trend.T @ weighted)
        gram = self.gram(offsets, weights, trend)
        factor, ridge = cholesky(gram, first, 0.0)
        if not ridge and np.diag(factor)[first:].min() ** 2 < RIDGE * weights.sum():
            factor, ridge = cholesky(gram, first, RIDGE * weights.sum())

        products = np.vstack([trend.T @ weighted, self.transform(offsets, weighted)])
        coefficients = triangular.solve(factor, products)[first:]
        triangular.invert(factor)
        gains = row_forms(factor, self.gram(offsets, weights**2 * noise, trend))[first:]
        norms = np.einsum("ij,ij->i", factor[first:, first:], factor[first:, first:])

        scale = np.prod(self.sides / (2 * np.pi)) / weights.sum()
        lost = (ridge * norms).reshape(-1, 2).max(axis=1) > 0.5
        amplitude = np.sqrt(scale / 2) * (coefficients[::2] - 1j * coefficients[1::2])
        noise_gain = scale * gains.reshape(-1, 2).mean(axis=1)
        amplitude[lost], noise_gain[lost] = complex(np.nan, np.nan), np.nan
        return Periodogram(amplitude, noise_gain, scale)


def orthonormal(regressors: Floats, weights: Floats) -> Floats:
    """Columns that span the same as ``regressors``, orthonormal under ``weights``."""
    root = np.sqrt(weights)[:, None]
    norms = np.linalg.norm(regressors * root, axis=0)
    scaled = regressors[:, norms > 0] / norms[norms > 0]
    _, singular, right = np.linalg.svd(scaled * root, full_matrices=False)
    kept = singular > 1e-7 * singular[0]
    return scaled @ (right[kept].T / singular[kept])


def cholesky(gram: Floats, first: int, ridge: float) -> tuple[Floats, float]:
    """The lower factor of ``gram`` with a ridge from column ``first`` on, and that ridge."""
    # The ridge is raised from the one given until there is a factor. It shrinks to nothing a
    # sinusoid that the points cannot tell from earlier ones.
    for _ in range(6):
        factor = gram.copy(order="F")
        np.einsum("ii->i", factor)[first:] += ridge
        if triangular.factorise(factor):
            return factor, ridge
        ridge = max(100 * ridge, RIDGE * np.diag(gram)[first:].max())
    raise np.linalg.LinAlgError("the Gram matrix is not finite")


def box_side(bandwidth: float, extent: float) -> float:
    """The box's side. It is kept near the points' extent, or its sinusoids would be collinear."""
    return min(SIDE * bandwidth, 1.15 * extent)


def frequency_count(points: float) -> int:
    """The number of frequencies for that many points in the box."""
    # The cap is the paper's number, and the share about that of its study: 1,000 for 3,556 points.
    return int(np.clip(0.28 * points, 1, 1000))


def row_forms(rows: Floats, lower: Floats) -> Floats:
    """``m'Am`` for the ``rows`` ``m`` of a lower triangle. ``lower``, half of ``A``, is spoilt."""
    np.einsum("ii->i", lower)[:] /= 2
    forms = np.zeros(len(rows))
    # Both triangles are worked through in blocks, so that their zeros cost nothing.
    for start in range(0, len(rows), _BLOCK):
        stop = start + _BLOCK
        for left in range(0, stop, _BLOCK):
            block = rows[start:stop, left:stop]
            product = lower[left:stop, left : left + _BLOCK].T @ block.T
            forms[start:stop] += 2 * np.einsum("ji,ij->i", product, block[:, :_BLOCK])
    return forms
