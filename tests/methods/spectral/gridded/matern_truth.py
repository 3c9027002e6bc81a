"""Exact Matérn windows and their exact restricted likelihood, from dense matrices."""

import numpy as np
import xarray as xr
from affine import Affine
from pyproj import CRS
from scipy import linalg, ndimage, optimize, special

from localcov.ground.grid import Grid

NORTH_UP = ((1.0, 0.0), (0.0, -1.0))


def correlation(distance, nu, reach):
    x = np.maximum(2 * np.sqrt(nu) * distance / reach, 1e-300)
    with np.errstate(all="ignore"):
        value = 2 ** (1 - nu) / special.gamma(nu) * x**nu * special.kv(nu, x)
    return np.where(distance > 0, value, 1.0)


def covariance(size, nu, reach, *, ratio=1.0, angle=0.0, axes=NORTH_UP, subpixels=1):
    """Of a window's pixels in row order. ``axes`` takes (column, row) steps to (east, north).

    With ``subpixels``, a pixel is the mean of that many points a side.
    """
    lags = np.arange(1 - size * subpixels, size * subpixels) / subpixels
    east, north = np.tensordot(axes, np.stack(np.meshgrid(lags, lags)), 1)
    sin, cos = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    along, across = east * sin + north * cos, east * cos - north * sin
    table = correlation(np.sqrt(along**2 / ratio + across**2 * ratio), nu, reach)
    mean = np.maximum(1 - abs(np.arange(1 - size, size)[:, None] - lags), 0) / subpixels
    table = mean @ table @ mean.T
    row, column = np.divmod(np.arange(size * size), size)
    return table[row[:, None] - row + size - 1, column[:, None] - column + size - 1]


def draw(count, nu, reach, *, nugget=0.0, missing=0.0, size=32, seed=0, **shape):
    """Independent windows of unit variance. A seed gives the same fields whatever is missing."""
    rng = np.random.default_rng(seed)
    factor = linalg.cholesky(covariance(size, nu, reach, **shape) + nugget * np.eye(size * size))
    windows = (rng.standard_normal((count, size * size)) @ factor).reshape(count, size, size)
    windows[rng.random(windows.shape) < missing] = np.nan
    return windows


def side_by_side(windows):
    """One raster, to be fitted with a stride of one window."""
    return np.hstack(list(windows))


def placed(values, axes=NORTH_UP, corner=(5e5, 4e6), crs="EPSG:32633"):
    """A georeferenced raster."""
    (a, b), (d, e) = axes
    transform = Affine(a, b, corner[0], d, e, corner[1])
    grid = Grid(("y", "x"), values.shape, transform, CRS(crs).to_wkt(), CRS(crs).is_geographic)
    return xr.DataArray(values, grid.coords(), ("y", "x"))


def _parities(size):
    """Sums and differences of mirrored pixels, under which an isotropic covariance splits in 4."""
    half = np.eye(size)[: size // 2]
    lines = [(half + sign * half[:, ::-1]) / np.sqrt(2) for sign in (1, -1)]
    return [(down, across) for down in lines for across in lines]


def restricted_fit(window, start, *, nugget=True):
    """ν, range and nugget over variance of a complete isotropic window, with a plane removed."""
    size = len(window)
    lags = np.arange(size)
    distance, half = np.hypot(lags[:, None], lags), size // 2
    between = abs(lags[:, None] - lags)[None] == lags[:, None, None]
    plane = np.concatenate([np.ones((1, size, size)), np.indices((size, size)) - (size - 1) / 2])
    blocks = []
    for down, across in _parities(size):
        columns = (down @ plane @ across.T).reshape(3, -1)
        columns = np.vstack([(down @ window @ across.T).ravel(), columns[abs(columns).sum(1) > 1]])
        pairs = [(line @ between @ line.T).reshape(size, -1) for line in (down, across)]
        blocks.append((*pairs, columns.T))

    def loss(theta):
        table = correlation(distance, theta[0], np.exp(theta[1]))
        table[0, 0] += theta[2] * unit + 1e-13
        logs = misfit = 0.0
        for down, across, columns in blocks:
            matrix = (down.T @ table @ across).reshape((half,) * 4).transpose(0, 2, 1, 3)
            factor = linalg.cholesky(matrix.reshape(half**2, -1), lower=True, check_finite=False)
            white = linalg.solve_triangular(factor, columns, lower=True, check_finite=False)
            logs += 2 * np.log(factor.diagonal()).sum()
            misfit += white[:, 0] @ white[:, 0]
            for trend in white.T[1:]:
                logs += np.log(trend @ trend)
                misfit -= (trend @ white[:, 0]) ** 2 / (trend @ trend)
        return logs + (size * size - 3) * np.log(misfit)

    # The nugget counts in units of what a second difference leaves, to keep the search round.
    first, second = correlation(np.array([1.0, 2.0]), start[0], start[1])
    unit = (6 - 8 * first + 2 * second) / 20 + start[2]
    bounds = (0.05, 5), (np.log(0.5), np.log(4 * size)), (0, None if nugget else 0)
    theta = start[0], np.log(start[1]), start[2] / unit
    options = {"eps": 1e-5, "ftol": 1e-8}
    nu, log_reach, noise = optimize.minimize(loss, theta, bounds=bounds, options=options).x
    return nu, np.exp(log_reach), noise * unit


def heavy_tailed(size, nu, reach, strength, *, nugget=0.0, seed=0):
    """A field with a Matérn's covariance, driven by noise whose size varies as exp(strength·g).

    g is a unit Gaussian field that is smooth over 2 pixels.
    """
    rng = np.random.default_rng(seed)
    lags = np.minimum(np.arange(size), size - np.arange(size))
    spectrum = np.fft.rfft2(correlation(np.hypot(lags[:, None], lags), nu, reach)).real + nugget
    g = ndimage.gaussian_filter(rng.standard_normal((size, size)), 2, mode="wrap")
    noise = rng.standard_normal((size, size)) * np.exp(strength * g / g.std() - strength**2)
    return np.fft.irfft2(np.fft.rfft2(noise) * np.sqrt(np.maximum(spectrum, 0)), noise.shape)


def chequerboard(raster, tile=16):
    """The raster on its black tiles alone, and on its white ones."""
    rows, columns = np.indices(raster.shape) // tile
    black = (rows + columns) % 2 == 0
    return raster.where(black), raster.where(~black)


def with_gaps(values, kind, share=0.1, seed=0):
    """A copy that lacks a share of its pixels, as "scattered", "clouds" or "stripes"."""
    score = np.random.default_rng(seed).standard_normal(values.shape)
    if kind == "clouds":
        score = ndimage.gaussian_filter(score, 4)
    elif kind == "stripes":
        rows, columns = np.indices(values.shape)
        score = (rows + columns / 7) % 30
    return np.where(score > np.quantile(score, 1 - share), np.nan, values)
