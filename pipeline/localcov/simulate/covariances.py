"""Fields with a Matérn or an estimated covariance, on a grid or at scattered points."""

import math
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy import fft
from scipy.interpolate import BarycentricInterpolator
from scipy.linalg.lapack import dpstrf
from scipy.sparse.linalg import spsolve_triangular
from scipy.spatial.distance import cdist
from scipy.special import gammaln

from localcov import checks
from localcov.errors import LocalcovError
from localcov.numerics import Floats
from localcov.numerics.matern import correlation
from localcov.numerics.tabulated import Tabulated, exact_sampler
from localcov.numerics.whitening import whitening
from localcov.parameters import shared_parameters
from localcov.simulate import common
from localcov.simulate.common import Shape, Sizes

Surface = float | Callable[[Floats, Floats], ArrayLike] | None

# Matsuda's (2013) parameters on a square of side 30: far from the middle, and in it.
_MATSUDA = {"nu": (2.0, 0.5), "variance": (10.0, 30.0), "range": (2.0, 5.0), "nugget": (1.0, 4.0)}
_POSITIVE = (1e-100, 1e100)
_LIMITS = {"nu": (0.05, 5), "variance": _POSITIVE, "range": _POSITIVE, "nugget": (0, 1e100)}
#: A Gaussian is below 1e-13 at this many standard deviations.
_EXTENT = 7.75
#: A limit on the size of the dense covariance matrix.
_MOST_NODES = 3000


@shared_parameters
def matern(
    shape: Shape = 512,
    *,
    nu: float = 1.0,
    range: float = 10.0,
    variance: float = 1.0,
    ratio: float = 1.0,
    angle: float = 0.0,
    nugget: float = 0.0,
    seed: int = 0,
) -> xr.DataArray:
    """Simulate a stationary Gaussian field with a Matérn covariance.

    This is the model that `localcov.spectral` fits (Matsuda, 2013). The argument of the Matérn
    function is ``2√nu · distance / range``. The draw is exact, by circulant embedding, even where
    the range is longer than the field.

    Parameters
    ----------
    $field: shape
    nu : float
        The Matérn smoothness, from 0.01 to 20. It is alpha / 2, and 0.5 gives the exponential.
    range : float
        The Matérn range in pixels. With a ``ratio``, it is the geometric mean of the ranges along
        and across ``angle``.
    variance : float
        The variance of the field, without the nugget.
    $field: ratio, angle, nugget, seed

    Returns
    -------
    xarray.DataArray
        The field, in memory. Its attribute ``truth`` holds the parameters as JSON.

    Examples
    --------
    At nu 0.5, the correlation at a distance of one range is ``exp(-√2)``, or 0.24:

    >>> from localcov import simulate
    >>> field = simulate.matern(512, nu=0.5, range=2, variance=4, seed=1).values
    >>> covariance = (field[2:] * field[:-2]).mean()
    >>> print(f"variance {field.var():.1f}, correlation {covariance / field.var():.2f}")
    variance 4.0, correlation 0.24
    """
    sizes = common.checked_shape(shape)
    nu, range = checks.number("nu", nu, 0.01, 20), checks.positive("range", range)
    variance, rng = checks.positive("variance", variance), common.generator(seed)
    field = _matern(sizes, nu, common.stretch(ratio, angle, len(sizes)) / range, rng)
    truth = {"nu": nu, "range": range, "variance": variance, "ratio": ratio, "angle": angle}
    values = common.with_noise(math.sqrt(variance) * field, nugget, rng)
    return common.labelled(values, "matern", **truth, nugget=nugget, seed=seed)


@shared_parameters
def deformation(
    shape: Shape = 128,
    *,
    nu: float = 0.4,
    matrix: ArrayLike = ((0.5, 0.5), (-1.0, 3.0)),
    amplitude: Callable[[Floats, Floats], Floats] | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """Simulate a Matérn field that is stretched by a matrix and multiplied by an amplitude.

    The field is ``amplitude(x, y) · Z(matrix @ (x, y))`` on the unit square, with x east and y
    north. Z is a Matérn field of variance 1 with the argument ``√(2 nu) · distance``. The defaults
    are example 5.1 of Brown (2014).

    Parameters
    ----------
    $planted: shape
    nu : float
        The Matérn smoothness, from 0.01 to 20. It is alpha / 2.
    matrix : array_like
        The 2 × 2 matrix that deforms the plane. Its determinant must not be 0.
    amplitude : callable, optional
        The standard deviation, as a function of arrays x and y. By default
        ``0.5 + x + 0.8 y - x y``.
    $field: seed

    Returns
    -------
    xarray.DataArray
        The field, with the pixels' centres as coordinates. Its attribute ``truth`` holds the
        parameters as JSON.

    Examples
    --------
    At nu 0.5, squeezing x four times makes the variance of steps along x four times that along y:

    >>> from localcov import simulate
    >>> field = simulate.deformation(128, nu=0.5, matrix=[[4, 0], [0, 1]], seed=1)
    >>> print(f"{float(field.diff('x').var() / field.diff('y').var()):.0f}")
    4
    """
    rows, columns = common.checked_shape(shape, ndims=(2,))
    nu, linear = checks.number("nu", nu, 0.01, 20), np.asarray(matrix, dtype=float)
    if linear.shape != (2, 2) or not abs(np.linalg.det(linear)) > 0:
        raise LocalcovError("matrix must be 2 x 2 with a determinant other than 0")
    per_pixel = linear @ [[0, 1 / columns], [-1 / rows, 0]] / math.sqrt(2)
    field = _matern((rows, columns), nu, per_pixel, common.generator(seed))
    y, x = np.ix_(1 - (np.arange(rows) + 0.5) / rows, (np.arange(columns) + 0.5) / columns)
    field *= 0.5 + x + 0.8 * y - x * y if amplitude is None else amplitude(x, y)
    result = common.labelled(field, "deformation", nu=nu, matrix=linear, seed=seed)
    return result.assign_coords(y=y.ravel(), x=x.ravel())


@shared_parameters
def from_covariance(
    shape: Shape = 512,
    *,
    covariance: xr.Dataset | pd.DataFrame,
    spacing: float = 1.0,
    seed: int = 0,
) -> xr.DataArray:
    """Simulate a Gaussian field with the covariance that `localcov.autocovariance` estimated.

    The estimate (Hall and Patil, 1994) assumes no model. The field has that covariance, to within
    0.2% of the variance, and its nugget. It is drawn by circulant embedding.

    Parameters
    ----------
    $field: shape
    covariance : xarray.Dataset or pandas.DataFrame
        A result of `localcov.autocovariance`, or its table. A table needs the columns ``lag`` and
        ``covariance``, and may have ``nugget``.
    spacing : float
        The side of a pixel, in the unit of the covariance's lags.
    $field: seed

    Returns
    -------
    xarray.DataArray
        The field, with the pixels' centres as coordinates.

    Examples
    --------
    The covariance at a lag of 20, which is two pixels, should be ``4 exp(-1)``, or 1.5:

    >>> import numpy as np
    >>> import pandas as pd
    >>> from localcov import simulate
    >>> lag = np.arange(0, 100, 2.0)
    >>> table = pd.DataFrame({"lag": lag, "covariance": 4 * np.exp(-((lag / 20) ** 2))})
    >>> field = simulate.from_covariance(512, covariance=table, spacing=10, seed=1).values
    >>> print(f"variance {field.var():.1f}, covariance {(field[2:] * field[:-2]).mean():.1f}")
    variance 4.0, covariance 1.5
    """
    sizes, spacing = common.checked_shape(shape), checks.positive("spacing", spacing)
    function, rng = Tabulated.of(covariance, len(sizes)), common.generator(seed)
    signs = (-1, 1) if len(sizes) == 2 else (1,) * len(sizes)  # Rows run south.

    def on_grid(lags: list[Floats]) -> Floats:
        parts = [lag * sign * spacing for lag, sign in zip(lags, signs, strict=True)]
        return function(np.stack(np.meshgrid(*parts, indexing="ij")[::-1], axis=-1))

    field = _draw(sizes, on_grid, rng, 2e-3 * function.variance)
    values = common.with_noise(field, function.nugget, rng)
    result = common.labelled(values, "from_covariance", spacing=spacing, seed=seed)
    for dim, size, sign in zip(result.dims, sizes, signs, strict=True):
        result.coords[dim] = ((np.arange(size) + 0.5) * spacing)[::sign]
    return result


def _matern(sizes: Sizes, nu: float, matrix: Floats, rng: np.random.Generator) -> Floats:
    wide = _LongRange(sizes, nu, matrix)

    def covariance(lags: list[Floats]) -> Floats:
        distance = common.mapped_length(matrix, lags)
        near = distance < wide.rest_reach
        out = np.zeros(distance.shape)
        out[near] = correlation(distance[near], nu, 1.0) - wide.covariance(distance[near])
        return out

    return _draw(sizes, covariance, rng, tolerance=1e-12) + wide.draw(rng)


def _draw(
    sizes: Sizes, covariance: Callable[..., Floats], rng: np.random.Generator, tolerance: float
) -> Floats:
    """One draw. ``covariance`` gives its values on the grid that lags along each axis span."""
    # The grid is embedded in a torus that grows until its covariance is valid (circulant
    # embedding): until negative eigenvalues hold a variance of no more than `tolerance`.
    torus = tuple(fft.next_fast_len(2 * size) for size in sizes)
    count = math.prod(sizes)
    while math.prod(torus) <= 4.5 * common.MOST_PIXELS:
        spectrum = fft.rfftn(covariance([np.fft.fftfreq(size) * size for size in torus])).real
        if -spectrum[spectrum < 0].sum() <= tolerance * spectrum.size:
            noise = fft.rfftn(rng.standard_normal(torus))
            field = fft.irfftn(noise * np.sqrt(np.maximum(spectrum, 0)), torus)
            return field[tuple(map(slice, sizes))].copy()
        torus = tuple(fft.next_fast_len(size + max(torus) // 2) for size in torus)
        if math.prod(torus) > (count**2 / 4 if count <= common.MOST_DENSE else 6000**2):
            break
    if count > common.MOST_DENSE:
        raise LocalcovError(
            "the covariance reaches too far beyond the field for an exact draw: "
            f"use a shorter range, or at most {common.MOST_DENSE:,} pixels"
        )
    table = covariance([np.arange(1.0 - size, size) for size in sizes])
    places = np.arange(table.size).reshape(table.shape)[tuple(map(slice, sizes))].ravel()
    matrix = table.ravel()[places[:, None] - places + table.size // 2]
    return common.correlated_noise(matrix, rng).reshape(sizes)


class _LongRange:
    """The part of a Matérn field that reaches too far beyond the grid to be drawn on a torus.

    A Matérn correlation is a mixture of Gaussian ones, ``exp(-z² / 4t)`` with t from a Gamma
    distribution. The wide ones add up to a field so smooth that a few Chebyshev nodes hold it all.
    """

    def __init__(self, sizes: Sizes, nu: float, matrix: Floats) -> None:
        """``matrix`` takes a lag in pixels to a distance in ranges."""
        longest = np.linalg.norm(np.linalg.inv(matrix), axis=1).max()
        width = max(*sizes, 32) / longest / _EXTENT
        spans = np.array(sizes) * np.linalg.norm(matrix, axis=0)
        while math.prod(counts := np.minimum(3.3 * spans / width + 9, sizes)) > _MOST_NODES:
            width *= 1.2
        # The trapezoid rule in ln t is exact to rounding at this step.
        step = 0.25 / math.sqrt(max(nu / 2, 1))
        logs = np.arange(math.log(2 * nu * width**2), math.log(36 + 3 * nu), step)
        self.sizes, self.matrix, self.counts = sizes, matrix, counts.astype(int).tolist()
        #: The terms' standard deviations in ranges, and their variances.
        self.widths = np.exp(logs / 2) / math.sqrt(2 * nu)
        self.weights = step * np.exp(nu * logs - np.exp(logs) - gammaln(nu))
        #: The distance beyond which the other terms add nothing.
        self.rest_reach = min(_EXTENT * width, (19 + 1.5 * nu) / math.sqrt(nu))

    def covariance(self, distance: Floats) -> Floats:
        total, exponent = np.zeros(distance.shape), -0.5 * distance**2
        for width, weight in zip(self.widths, self.weights, strict=True):
            total += weight * np.exp(exponent / width**2)
        return total

    def draw(self, rng: np.random.Generator) -> Floats | float:
        if self.weights.sum() < 1e-13:
            return 0.0
        nodes = [
            np.arange(n) if n == size else (size - 1) * np.sin(np.linspace(0, np.pi / 2, n)) ** 2
            for n, size in zip(self.counts, self.sizes, strict=True)
        ]
        places = np.stack(np.meshgrid(*nodes, indexing="ij"), -1).reshape(-1, len(nodes))
        places = places @ self.matrix.T
        factor, pivots, rank, _ = dpstrf(self.covariance(cdist(places, places)), lower=1)
        values = np.empty(len(places))
        values[pivots - 1] = np.tril(factor)[:, :rank] @ rng.standard_normal(rank)
        field = values.reshape(self.counts)
        for axis, (at, size) in enumerate(zip(nodes, self.sizes, strict=True)):
            if len(at) < size:
                # These are the barycentric weights of Chebyshev nodes.
                signs = (-1.0) ** np.arange(len(at)) * np.r_[0.5, np.ones(len(at) - 2), 0.5]
                field = BarycentricInterpolator(at, field, axis, wi=signs)(np.arange(size))
        return field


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
    rng, extent = common.generator(seed), checks.positive("extent", extent)
    if at is None:
        n = checks.whole("n", n, 1, 20_000_000)
        xy = extent * _scatter(n, checks.whole("clusters", clusters, 0, n), rng)
    else:
        xy = checks.pairs("at", at.filter(["x", "y"]) if isinstance(at, pd.DataFrame) else at)
    if not len(xy) or not np.isfinite(xy).all():
        raise LocalcovError("at must have a row of finite x and y for each place")
    given = {"nu": nu, "variance": variance, "range": range, "nugget": nugget}
    truth = {}
    if covariance is None:
        truth = {name: _surface(name, surface, xy, extent) for name, surface in given.items()}
        values = draw_at(xy, np.column_stack(list(truth.values())), rng)
    elif any(surface is not None for surface in given.values()):
        raise LocalcovError("a covariance has its own nu, variance, range and nugget: drop them")
    elif len(xy) > (most := common.MOST_DENSE):
        remedy = "take fewer, or a grid with the kind from-covariance"
        raise LocalcovError(f"a given covariance serves up to {most:,} points: {remedy}")
    else:
        values = exact_sampler(Tabulated.of(covariance, 2), xy, rng)(1)
    return pd.DataFrame({"x": xy[:, 0], "y": xy[:, 1], "value": values[:, 0], **truth})


def draw_at(xy: Floats, parameters: Floats, rng: np.random.Generator, count: int = 1) -> Floats:
    """``count`` independent fields, a column each; ``parameters`` are by point and name."""
    order = rng.permutation(len(xy))
    root = whitening(xy[order], parameters[order] * [1, 1, 1, 0])
    values = np.sqrt(parameters[:, 3:]) * rng.standard_normal((len(xy), count))
    root.indices, root.indptr = root.indices.astype(np.int32), root.indptr.astype(np.int32)
    values[order] += spsolve_triangular(root, rng.standard_normal(values.shape), overwrite_A=True)
    return values


def _scatter(n: int, clusters: int, rng: np.random.Generator) -> Floats:
    """Points in the unit square."""
    xy = rng.uniform(size=(n, 2))
    if clusters:
        gathered = int(0.9 * n)
        middles = rng.uniform(0.05, 0.95, (clusters, 2))[rng.integers(clusters, size=gathered)]
        moved = middles + rng.normal(0, 0.1 / np.sqrt(clusters), (gathered, 2))
        xy[:gathered] = 1 - np.abs(1 - np.abs(moved))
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
