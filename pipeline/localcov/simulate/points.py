"""Locally stationary Matérn fields on scattered points."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import linalg
from scipy.sparse.linalg import spsolve_triangular

from localcov import checks
from localcov.errors import LocalcovError
from localcov.numerics.arrays import Floats
from localcov.numerics.tabulated import Tabulated
from localcov.numerics.whitening import whitening
from localcov.simulate.common import MOST_DENSE, generator

Surface = float | Callable[[Floats, Floats], ArrayLike] | None

# Matsuda's (2013) parameters on a square of side 30: far from the middle, and in it.
_MATSUDA = {"nu": (2.0, 0.5), "variance": (10.0, 30.0), "range": (2.0, 5.0), "nugget": (1.0, 4.0)}
_POSITIVE = (1e-100, 1e100)
_LIMITS = {"nu": (0.05, 5), "variance": _POSITIVE, "range": _POSITIVE, "nugget": (0, 1e100)}


def points(
    n: int = 8000,
    *,
    extent: float = 30.0,
    nu: Surface = None,
    variance: Surface = None,
    range: Surface = None,
    nugget: Surface = None,
    covariance: xr.Dataset | pd.DataFrame | None = None,
    clusters: int = 0,
    at: ArrayLike | None = None,
    seed: int = 0,
) -> pd.DataFrame:
    """Simulate scattered points of a Gaussian field whose Matérn parameters vary in space.

    This is the locally stationary model of Matsuda (2013), with mean 0. Each of ``nu``,
    ``variance``, ``range`` and ``nugget`` is a number, or a function of arrays x and y. One that is
    left out follows the paper's design: rough, variable and noisy in the middle of the square, and
    smooth towards its edges. The draw uses Vecchia's approximation, with 30 neighbours.

    Parameters
    ----------
    n : int
        The number of points.
    extent : float
        The side of the square that holds the points.
    nu : float or callable, optional
        The Matérn smoothness, from 0.05 to 5. By default 0.5 in the middle and 2 far from it.
    variance : float or callable, optional
        The variance of the field, without the nugget. By default 30 in the middle and 10 far from
        it.
    range : float or callable, optional
        The Matérn range, in the unit of the extent. By default a sixth of the extent in the middle
        and a fifteenth far from it.
    nugget : float or callable, optional
        The variance of the white noise that is added. By default 4 in the middle and 1 far from it.
    covariance : xarray.Dataset or pandas.DataFrame, optional
        A result of `localcov.autocovariance`, or its table. It is used everywhere, in place of the
        four Matérn parameters. The draw is then exact, and can have at most 10,000 points.
    clusters : int
        The number of clusters that hold nine tenths of the points. With 0 the points are uniform.
    at : array_like or pandas.DataFrame, optional
        The places to use instead of random ones. Give a row of x and y for each, or a frame with
        those columns.
    seed : int
        The seed of the random numbers. The same seed gives the same table.

    Returns
    -------
    pandas.DataFrame
        The columns ``x``, ``y`` and ``value``. Unless a covariance was given, also the true ``nu``,
        ``variance``, ``range`` and ``nugget`` at each point.

    Examples
    --------
    The values' variance is that of the field plus the nugget:

    >>> from localcov import simulate
    >>> table = simulate.points(2000, nu=0.5, variance=3, range=0.5, nugget=1, seed=1)
    >>> print(len(table), f"{table.value.var():.0f}")
    2000 4
    """
    rng, extent = generator(seed), checks.positive("extent", extent)
    if at is None:
        n = checks.whole("n", n, 1, 20_000_000)
        xy = extent * _scatter(n, checks.whole("clusters", clusters, 0, n), rng)
    else:
        xy = _given(at)
    given = {"nu": nu, "variance": variance, "range": range, "nugget": nugget}
    if covariance is not None:
        if any(surface is not None for surface in given.values()):
            raise LocalcovError(
                "a covariance has its own nu, variance, range and nugget: drop them"
            )
        return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "value": _exact(xy, covariance, rng)})
    truth = {name: _surface(name, surface, xy, extent) for name, surface in given.items()}
    value = draw(xy, np.column_stack(list(truth.values())), rng)[:, 0]
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "value": value, **truth})


def draw(xy: Floats, parameters: Floats, rng: np.random.Generator, count: int = 1) -> Floats:
    """``count`` independent fields, a column each; ``parameters`` are by point and name."""
    order = rng.permutation(len(xy))
    root = whitening(xy[order], parameters[order] * [1, 1, 1, 0])
    values = np.sqrt(parameters[:, 3:]) * rng.standard_normal((len(xy), count))
    root.indices, root.indptr = root.indices.astype(np.int32), root.indptr.astype(np.int32)
    values[order] += spsolve_triangular(root, rng.standard_normal(values.shape), overwrite_A=True)
    return values


def _exact(xy: Floats, covariance: xr.Dataset | pd.DataFrame, rng: np.random.Generator) -> Floats:
    if len(xy) > MOST_DENSE:
        raise LocalcovError(
            f"a given covariance serves up to {MOST_DENSE:,} points: take fewer, or a grid with "
            "the kind from-covariance"
        )
    matrix = Tabulated.of(covariance, 2).matrix(xy)
    matrix[np.diag_indices_from(matrix)] *= 1 + 1e-7
    factor = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
    return factor @ rng.standard_normal(len(xy))


def _scatter(n: int, clusters: int, rng: np.random.Generator) -> Floats:
    """Points in the unit square."""
    xy = rng.uniform(size=(n, 2))
    if clusters:
        gathered = int(0.9 * n)
        middles = rng.uniform(0.05, 0.95, (clusters, 2))[rng.integers(clusters, size=gathered)]
        moved = middles + rng.normal(0, 0.1 / np.sqrt(clusters), (gathered, 2))
        xy[:gathered] = 1 - np.abs(1 - np.abs(moved))
    return xy


def _given(at: ArrayLike) -> Floats:
    try:
        xy = np.array(at[["x", "y"]] if isinstance(at, pd.DataFrame) else at, dtype=float)
    except (KeyError, TypeError, ValueError):
        xy = np.empty(0)
    if xy.ndim != 2 or xy.shape[1] != 2 or not len(xy) or not np.isfinite(xy).all():
        raise LocalcovError("at must have a row of finite x and y for each place")
    return xy


def _surface(name: str, surface: Surface, xy: Floats, extent: float) -> Floats:
    if surface is None:
        outer, inner = _MATSUDA[name]
        bump = np.exp(-9 * ((xy / extent - 0.5) ** 2).sum(axis=1))
        return (outer + (inner - outer) * bump) * (extent / 30 if name == "range" else 1)
    low, high = _LIMITS[name]
    if not callable(surface):
        if name in ("variance", "range"):
            checks.positive(name, surface)
        return np.full(len(xy), checks.number(name, surface, low, high))
    values = np.asarray(surface(xy[:, 0], xy[:, 1]), dtype=float)
    if values.shape not in ((), (len(xy),)):
        raise LocalcovError(f"the function for {name} must give one number for each point")
    for extreme in (values.min(), values.max()):
        checks.number(name, float(extreme), low, high)
    return values * np.ones(len(xy))
