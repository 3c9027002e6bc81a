"""A table of covariances as a function that is valid at any places.

A table by distance becomes a `Mixture` with non-negative weights, which is valid by construction.
Every isotropic covariance in d dimensions is a mixture of waves Ω_d(ωr) (Schoenberg, 1938).
Here each wave is damped by a wide Gaussian, so that a finite mixture dies out, and exponentials
and Gaussians are added for a cusp at the origin and for a long tail.

A table by lag vector becomes a `LagGrid`, which is made valid by clipping its spectrum. Such a
table has an odd length on every axis, with lag 0 at its centre.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, interpolate, linalg, ndimage, optimize, signal, special

from localcov.errors import LocalcovError, warn
from localcov.numerics import Booleans, Floats

_REMEDY = "pass a result of localcov autocovariance"
# These are numerical settings of the projection.
_DAMPING = 3.0  # Range of the damping, in lengths of the table.
_SUPPORT = 5.5  # That many ranges away, the damping is below 1e-13.
# Weight of the pull towards 0 beyond a table that ends above 0: by distance, and on a grid.
_TAIL_WEIGHT, _GRID_TAIL_WEIGHT = 3e-3, 1e-4
_CONSTRAINT_WEIGHT = 1e3  # Weight of a row that must be met.


def _wave(x: Floats, ndim: int) -> Floats:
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
    def spanning(cls, length: float, detail: float, shortest: float, ndim: int) -> Self:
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
        waves = _wave(r * self.frequencies, self.ndim) * np.exp(-((r / self.damping) ** 2))
        exponentials = np.exp(-r / self.exponentials)
        return np.hstack([waves, exponentials, np.exp(-((r / self.gaussians) ** 2))])

    def only(self, kept: Booleans) -> "Basis":
        ends = np.cumsum([len(self.frequencies), len(self.exponentials)])
        waves, exponentials, gaussians = np.split(kept, ends)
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
        self._design = np.pad(design, [(0, 0), (0, 1)])  # The last column is the nugget's.
        self._design[0, -1] = _CONSTRAINT_WEIGHT * nugget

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


def wrapped(table: Floats, shape: tuple[int, ...], fill: float = 0.0) -> Floats:
    """Pad a table to ``shape``, with lag 0 at index 0."""
    padded = np.full(shape, fill)
    padded[np.ix_(*(np.arange(n) - n // 2 for n in table.shape))] = table
    return padded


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
    padded_weights = wrapped(weights, shape, 1.0 if closed else _GRID_TAIL_WEIGHT)
    tabulated = wrapped(np.ones(table.shape), shape) > 0
    current = ahead = target
    for iteration in range(400 if target.size < 1 << 17 else 100):
        previous, current = current, clip_spectrum(ahead + padded_weights * (target - ahead), 1.0)
        if iteration and np.abs(current[tabulated] - previous[tabulated]).max() < 2e-6:
            break
        ahead = current + iteration / (iteration + 3) * (current - previous)
    return current


@dataclass(frozen=True, eq=False)
class LagGrid:
    """A covariance as a function of the lag vector, multilinear between the nodes of a table."""

    table: Floats
    steps: Floats

    @classmethod
    def from_periodic(cls, periodic: Floats, steps: Floats) -> Self:
        """A covariance that dies out instead of repeating."""
        # It is a kernel's convolution with itself. A cut of the kernel leaves it valid, which a cut
        # of the covariance itself would not.
        root = fft.irfftn(np.sqrt(np.maximum(fft.rfftn(periodic).real, 0)), periodic.shape)
        root = fft.fftshift(root)
        return cls(signal.fftconvolve(root, np.flip(root)), steps)

    def __call__(self, lag: Floats) -> Floats:
        index = (lag / self.steps + np.array(self.table.shape) // 2).reshape(-1, len(self.steps))
        found = ndimage.map_coordinates(self.table, index.T, order=1, mode="grid-constant")
        return found.reshape(lag.shape[:-1])


def lag_names(ndim: int) -> list[str]:
    """What the components of the lag are called in a directional result."""
    return [f"lag_{'xyz'[axis] if axis < 3 else axis + 1}" for axis in range(ndim)]


@dataclass(frozen=True, eq=False)
class Tabulated:
    """A positive-definite covariance function of the lag, and a nugget.

    Calling it with lag vectors, whose last axis is (x, y, ...), gives the covariance without the
    nugget. ``reach`` is the longest lag of the table; further out the function dies away.
    """

    function: Mixture | LagGrid
    nugget: float
    reach: float
    ndim: int

    @classmethod
    def of(cls, table: Any, ndim: int | None = None) -> Self:
        """From a result of `autocovariance`: the Dataset, or a DataFrame read from its CSV.

        The function is valid in ``ndim`` dimensions: by default its own, or else 2. A table that is
        not is replaced by the nearest one that is, with a warning.
        """
        names = [name for name in lag_names(8) if _has(table, name)]
        ndim = ndim or (table.ndim if isinstance(table, cls) else len(names) or 2)
        if isinstance(table, cls):
            if table.ndim == ndim or (table.isotropic and table.ndim > ndim):
                return table
            raise LocalcovError(
                f"the covariance is for {table.ndim} dimensions, and the places have {ndim}: "
                "estimate it from places of the same kind"
            )
        if names and len(names) != ndim:
            raise LocalcovError(
                f"the covariance has directions in {len(names)} dimensions, and the places have "
                f"{ndim}: estimate it without --directional"
            )
        lags, values, nugget = _columns(table, names or ["lag"])
        if len(np.unique(lags, axis=0)) < len(lags):
            raise LocalcovError("the covariance table holds several layers: pick one of them")
        distance = np.linalg.norm(lags, axis=1)
        sill = float(values[np.argmin(distance)])
        if distance.min() > 1e-9 * distance.max() or min(sill, nugget) < 0:
            raise LocalcovError(f"the covariance needs a variance of 0 or more at lag 0: {_REMEDY}")
        if sill + nugget == 0 or distance.max() == 0:
            raise LocalcovError(f"the covariance table is all zero or has one lag: {_REMEDY}")
        valid = _on_grid(lags, values, sill) if names else _radial(distance, values, sill, ndim)
        found = cls(valid, nugget, float(np.abs(lags).max()), ndim)
        change = np.abs(found(lags) - values).max() / (sill + nugget)
        if change > 0.03:
            warn(
                f"the table is not a valid covariance in {ndim} dimensions, and was changed by up "
                f"to {change:.0%} of its variance to become one"
            )
        return found

    @property
    def isotropic(self) -> bool:
        return isinstance(self.function, Mixture)

    @property
    def variance(self) -> float:
        """The covariance at lag 0, without the nugget."""
        return float(self(np.zeros(self.ndim)))

    def __call__(self, lag: ArrayLike) -> Floats:
        lag = np.asarray(lag, dtype=float)
        if isinstance(self.function, Mixture):
            return self.function(np.sqrt(np.einsum("...i,...i->...", lag, lag)))
        return self.function(lag)

    def at_distance(self, distance: ArrayLike) -> Floats:
        """The covariance at distances, if it is isotropic."""
        if not isinstance(self.function, Mixture):
            raise LocalcovError("this covariance depends on direction: call it with lag vectors")
        return self.function(distance)

    def matrix(self, places: ArrayLike) -> Floats:
        """The covariance matrix of places (one a row), with the nugget on its diagonal."""
        places = np.asarray(places, dtype=float)
        places = places.reshape(len(places), -1)
        if places.shape[1] > self.ndim or (places.shape[1] < self.ndim and not self.isotropic):
            raise LocalcovError(f"places need {self.ndim} columns, not {places.shape[1]}")
        found = np.empty((len(places), len(places)))
        for top in range(0, len(places), 128):
            block = self(places[top : top + 128, None] - places[top:])
            found[top : top + 128, top:], found[top:, top : top + 128] = block, block.T
        found[np.diag_indices_from(found)] += self.nugget
        return found


def exact_sampler(model: Tabulated, places: Floats, rng: np.random.Generator) -> Callable:
    """A function that draws so many Gaussian fields, a column each, by Cholesky's method."""
    matrix = model.matrix(places)
    matrix[np.diag_indices_from(matrix)] *= 1 + 1e-7
    factor = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    return lambda count: factor @ rng.standard_normal((count, len(places))).T


def _has(table: Any, name: str) -> bool:
    return hasattr(table, "keys") and name in table


def _columns(table: Any, lag_columns: list[str]) -> tuple[Floats, Floats, float]:
    """Lags (one a row), their covariances, and the nugget."""
    wanted = [*lag_columns, "covariance"]
    if absent := [name for name in wanted if not _has(table, name)]:
        raise LocalcovError(f"the covariance table has no {' and no '.join(absent)}: {_REMEDY}")
    columns = [table[name] for name in wanted]
    if hasattr(like := columns[-1], "dims"):
        columns = [column.broadcast_like(like).transpose(*like.dims) for column in columns]
    try:
        rows = np.column_stack([np.asarray(column, dtype=float).ravel() for column in columns])
        nugget = float(np.max(np.asarray(table["nugget"], float))) if "nugget" in table else 0.0
    except (TypeError, ValueError):
        raise LocalcovError(f"the covariance table must hold numbers: {_REMEDY}") from None
    if not (len(rows) and np.isfinite(rows).all() and np.isfinite(nugget)):
        raise LocalcovError(f"the covariance table has missing values: {_REMEDY}")
    return rows[:, :-1], rows[:, -1], nugget


def _radial(distance: Floats, values: Floats, variance: float, ndim: int) -> Mixture:
    length = distance.max()
    step = max(np.median(np.diff(np.unique(distance))), length / 400)
    basis = Basis.spanning(length, step, step / 6, ndim)
    nearest = Projection(basis, distance, np.ones(len(values)), nugget=False, closed=False)
    return nearest(values / (variance or 1.0), variance)


def _on_grid(lags: Floats, values: Floats, variance: float) -> LagGrid:
    halves = np.array([len(np.unique(column)) // 2 for column in lags.T])
    steps = np.abs(lags).max(axis=0) / np.maximum(halves, 1)
    regular = halves.min() > 0 and len(values) == np.prod(2 * halves + 1)
    if not regular or np.abs(lags / steps - np.rint(lags / steps)).max() > 0.01:
        raise LocalcovError(f"the lags are not a full, regular grid round 0: {_REMEDY}, uncut")
    table = np.zeros(2 * halves + 1)
    table[tuple((np.rint(lags / steps).astype(int) + halves).T)] = values / (variance or 1.0)
    periodic = project(table, np.ones(table.shape), closed=False)
    return LagGrid.from_periodic(variance * periodic, steps)
