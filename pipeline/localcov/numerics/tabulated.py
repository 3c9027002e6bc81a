"""A table of covariances as a function that is valid at any places."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.numerics import lag_grid
from localcov.numerics.arrays import Floats
from localcov.numerics.lag_grid import LagGrid
from localcov.numerics.radial import Basis, Mixture, Projection

_REMEDY = "pass a result of localcov autocovariance"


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
    def of(cls, table: Any, ndim: int = 2) -> Tabulated:
        """From a result of `autocovariance`: the Dataset, or a DataFrame read from its CSV.

        The function is valid in ``ndim`` dimensions. A table that is not is replaced by the
        nearest one that is, with a warning.
        """
        if isinstance(table, cls):
            if table.ndim == ndim or (table.isotropic and table.ndim > ndim):
                return table
            raise LocalcovError(
                f"the covariance is for {table.ndim} dimensions, and the places have {ndim}: "
                "estimate it from places of the same kind"
            )
        names = [name for name in lag_names(8) if _has(table, name)]
        if names and len(names) != ndim:
            raise LocalcovError(
                f"the covariance has directions in {len(names)} dimensions, and the places have "
                f"{ndim}: estimate it without --directional"
            )
        lags, values, nugget = _columns(table, names or ["lag"])
        if len(np.unique(lags, axis=0)) < len(lags):
            raise LocalcovError("the covariance table holds several layers: pick one of them")
        distance = np.linalg.norm(lags, axis=1)
        variance = float(values[np.argmin(distance)])
        if distance.min() > 1e-9 * distance.max() or min(variance, nugget) < 0:
            raise LocalcovError(f"the covariance needs a variance of 0 or more at lag 0: {_REMEDY}")
        if variance + nugget == 0 or distance.max() == 0:
            raise LocalcovError(f"the covariance table is all zero or has one lag: {_REMEDY}")
        function = (
            _on_grid(lags, values, variance) if names else _radial(distance, values, variance, ndim)
        )
        found = cls(function, nugget, float(np.abs(lags).max()), ndim)
        change = np.abs(found(lags) - values).max() / (variance + nugget)
        if change > 0.03:
            message = (
                f"the table is not a valid covariance in {ndim} dimensions, and was changed by up "
                f"to {change:.0%} of its variance to become one"
            )
            warnings.warn(message, LocalcovWarning, stacklevel=2)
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
    project = Projection(basis, distance, np.ones(len(values)), nugget=False, closed=False)
    return project(values / (variance or 1.0), variance)


def _on_grid(lags: Floats, values: Floats, variance: float) -> LagGrid:
    halves = np.array([len(np.unique(column)) // 2 for column in lags.T])
    steps = np.abs(lags).max(axis=0) / np.maximum(halves, 1)
    regular = halves.min() > 0 and len(values) == np.prod(2 * halves + 1)
    if not regular or np.abs(lags / steps - np.rint(lags / steps)).max() > 0.01:
        raise LocalcovError(f"the lags are not a full, regular grid round 0: {_REMEDY}, uncut")
    table = np.zeros(2 * halves + 1)
    table[tuple((np.rint(lags / steps).astype(int) + halves).T)] = values / (variance or 1.0)
    periodic = lag_grid.project(table, np.ones(table.shape), closed=False)
    return LagGrid.from_periodic(variance * periodic, steps)
