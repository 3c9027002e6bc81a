"""Multifractional Brownian motion."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial.distance import cdist
from scipy.special import gammaln

from localcov.errors import LocalcovError
from localcov.numerics.arrays import Floats
from localcov.parameters import shared_parameters
from localcov.simulate import common
from localcov.simulate.common import Shape


@shared_parameters
def mbm(
    shape: Shape = (2000,),
    *,
    hurst: ArrayLike | Callable[..., Floats] | None = None,
    seed: int = 0,
) -> xr.DataArray:
    """Simulate multifractional Brownian motion on the unit interval or the unit square.

    This is fractional Brownian motion whose Hurst exponent changes from place to place, as in the
    examples of Brown (2014). It is drawn exactly from its covariance matrix, so it can have at most
    10,000 points.

    Parameters
    ----------
    shape : int or tuple of int
        The number of points along each side. One number gives a square, and ``(n,)`` a line.
    hurst : float, array_like or callable, optional
        The Hurst exponent, between 0 and 1. It is alpha / 2. Give a number, an array of the field's
        shape, or a function of x or of x and y. The default is Brown's, ``0.5 - 0.4 cos(π x)``.
    $field: seed

    Returns
    -------
    xarray.DataArray
        The field, with coordinates from ``1 / size`` to 1. Its attribute ``truth`` holds the
        parameters as JSON.

    Examples
    --------
    >>> import numpy as np
    >>> from localcov import simulate
    >>> path = simulate.mbm((1000,), hurst=0.7, seed=1).values
    >>> near, far = (np.diff(path[::lag], 2).var() for lag in (1, 4))
    >>> print(f"Hurst exponent {np.log2(far / near) / 4:.1f}")
    Hurst exponent 0.7
    """
    sizes = common.checked_shape(shape, common.MOST_DENSE, ndims=(1, 2))
    axes = [np.arange(1, size + 1) / size for size in sizes]
    grid = np.meshgrid(*axes, indexing="ij")[::-1]
    given: Any = 0.5 - 0.4 * np.cos(np.pi * grid[0]) if hurst is None else hurst
    exponents = np.asarray(given(*grid) if callable(given) else given, dtype=float)
    if exponents.shape not in ((), sizes) or not np.all((exponents > 0) & (exponents < 1)):
        raise LocalcovError(f"hurst must lie between 0 and 1, as a number or in the shape {sizes}")
    places = np.stack(grid, axis=-1).reshape(-1, len(sizes))
    matrix = covariance(places, np.broadcast_to(exponents, sizes).ravel())
    values = common.correlated_noise(matrix, common.generator(seed)).reshape(sizes)
    result = common.labelled(values, "mbm", hurst=exponents, seed=seed)
    return result.assign_coords(dict(zip(result.dims, axes, strict=True)))


def covariance(places: Floats, hurst: Floats) -> Floats:
    """The covariance matrix at ``places`` (one a row), normalised so that scale is 1/2."""

    def log_integral(x: Floats) -> Floats:
        return gammaln(1 - x / 2) - gammaln((places.shape[1] + x) / 2) - np.log(x) - x * np.log(2)

    own, radius = log_integral(2 * hurst) / 2, np.linalg.norm(places, axis=1)
    matrix = cdist(places, places)
    for i in range(len(places)):  # By rows, to need no more memory than the matrix itself.
        x, row = hurst[i] + hurst[: i + 1], matrix[i, : i + 1]
        factor = np.exp(log_integral(x) - own[i] - own[: i + 1]) / 2
        row[:] = matrix[: i + 1, i] = factor * (radius[i] ** x + radius[: i + 1] ** x - row**x)
    return matrix
