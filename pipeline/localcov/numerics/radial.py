"""Isotropic covariances as mixtures with non-negative weights, which are valid by construction.

Every isotropic covariance in d dimensions is a mixture of waves Ω_d(ωr) (Schoenberg, 1938).
Here each wave is damped by a wide Gaussian, so that a finite mixture dies out, and exponentials
and Gaussians are added for a cusp at the origin and for a long tail.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import interpolate, optimize, special

from localcov.numerics.arrays import Floats

# These are numerical settings of the projection.
_DAMPING = 3.0  # Range of the damping, in lengths of the table.
_SUPPORT = 5.5  # That many ranges away, the damping is below 1e-13.
_TAIL_WEIGHT = 3e-3  # Weight of the pull towards 0 beyond a table that ends above 0.
_CONSTRAINT_WEIGHT = 1e3  # Weight of a row that must be met.


def wave(x: Floats, ndim: int) -> Floats:
    """The mean of cos(x·u₁) over unit vectors u in ``ndim`` dimensions."""
    if ndim == 1:
        return np.cos(x)
    if ndim == 2:
        return special.j0(x)
    if ndim == 3:
        return np.sinc(x / np.pi)
    return special.hyp0f1(ndim / 2, -x * x / 4)


@dataclass(frozen=True, eq=False)
class Basis:
    """Valid correlation functions: damped waves, then exponentials, then Gaussians."""

    ndim: int
    damping: float
    frequencies: Floats
    #: The ranges of the exponentials, and of the Gaussians.
    exponentials: Floats
    gaussians: Floats

    @classmethod
    def spanning(cls, length: float, detail: float, shortest: float, ndim: int) -> Basis:
        """Enough for lags up to ``length``, with half-waves down to ``detail``.

        ``shortest`` is the range of the steepest exponential.
        """
        frequencies = np.arange(0, np.pi / detail * length + 0.5, 0.75) / length
        octaves = np.arange(max(np.log2(64 * length / shortest), 1))
        gaussians = length * 2.0 ** np.arange(-2, 7)
        return cls(ndim, _DAMPING * length, frequencies, shortest * np.exp2(octaves), gaussians)

    def __call__(self, distance: Floats) -> Floats:
        """One row for each distance, one column for each function."""
        r = distance[:, None]
        waves = wave(r * self.frequencies, self.ndim) * np.exp(-((r / self.damping) ** 2))
        return np.hstack(
            [waves, np.exp(-r / self.exponentials), np.exp(-((r / self.gaussians) ** 2))]
        )

    def only(self, kept: NDArray[np.bool_]) -> Basis:
        waves, exponentials, gaussians = np.split(
            kept, np.cumsum([len(self.frequencies), len(self.exponentials)])
        )
        parts = self.frequencies[waves], self.exponentials[exponentials], self.gaussians[gaussians]
        return Basis(self.ndim, self.damping, *parts)


@dataclass(frozen=True, eq=False)
class Mixture:
    """A covariance as a function of distance."""

    basis: Basis
    weights: Floats

    def __call__(self, distance: ArrayLike) -> Floats:
        r = np.abs(np.asarray(distance, dtype=float))
        flat = r.ravel()
        evaluate = self._exact if flat.size <= 4096 else self._interpolated
        found = np.empty(flat.size)
        for start in range(0, flat.size, 1 << 15):
            found[start : start + (1 << 15)] = evaluate(flat[start : start + (1 << 15)])
        return found.reshape(r.shape)

    def _exact(self, r: Floats) -> Floats:
        return self.basis(r) @ self.weights

    @cached_property
    def _spline(self) -> tuple[float, Floats]:
        """Step and coefficients of a cubic spline in √r, fine enough to keep the mixture valid."""
        basis = self.basis
        count = max(1 << 14, int(96 * basis.damping * basis.frequencies.max(initial=0)))
        step = np.sqrt(_SUPPORT * basis.damping) / count
        knots = np.array_split((step * np.arange(count + 1)) ** 2, count >> 12)
        values = np.concatenate([self._exact(r) for r in knots])
        return step, interpolate.CubicSpline(np.arange(count + 1), values).c

    def _interpolated(self, r: Floats) -> Floats:
        step, (c3, c2, c1, c0) = self._spline
        t = np.sqrt(r) / step
        far = ~(t < len(c0))
        t[far] = 0
        cell = t.astype(np.intp)
        t -= cell
        found = ((c3[cell] * t + c2[cell]) * t + c1[cell]) * t + c0[cell]
        if far.any():
            slow = np.arange(len(self.weights)) >= len(self.basis.frequencies)
            found[far] = self.basis.only(slow)(r[far]) @ self.weights[slow]
        return found


class Projection:
    """The nearest mixture, in weighted least squares, to any profile given at ``distance``.

    The profile is of a correlation: the mixture and a nugget add up to 1 at lag 0. With
    ``nugget=False`` the mixture alone does. ``closed`` says that the profile is 0 further out.
    """

    def __init__(
        self, basis: Basis, distance: Floats, weights: Floats, *, nugget: bool, closed: bool
    ) -> None:
        self.basis = basis
        self._root_weights = np.sqrt(weights)
        length = basis.damping / _DAMPING
        # Uneven, so that no wave can hide between these distances.
        tail = length * np.geomspace(1.02, 6, 64)
        pull = np.sqrt(len(distance) / 64) * (1 if closed else _TAIL_WEIGHT)
        rows = [basis(distance) * self._root_weights[:, None], basis(tail) * pull]
        design = np.vstack([np.full((1, rows[0].shape[1]), _CONSTRAINT_WEIGHT), *rows])
        nugget_column = np.zeros((len(design), 1))
        nugget_column[0] = _CONSTRAINT_WEIGHT * nugget
        self._design = np.hstack([design, nugget_column])

    def weights(self, profile: Floats) -> Floats:
        """The weight of each function of the basis."""
        target = np.zeros(len(self._design))
        target[0] = _CONSTRAINT_WEIGHT
        target[1 : len(profile) + 1] = profile * self._root_weights
        try:
            weights = optimize.nnls(self._design, target, maxiter=30 * self._design.shape[1])[0]
        except RuntimeError:  # The active set can cycle among near-equal columns.
            weights = optimize.lsq_linear(self._design, target, (0, np.inf)).x
        return weights[:-1] / weights.sum()

    def __call__(self, profile: Floats, variance: float = 1.0) -> Mixture:
        weights = self.weights(profile)
        return Mixture(self.basis.only(weights > 0), variance * weights[weights > 0])
