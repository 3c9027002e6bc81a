"""One window's periodogram beside what its fitted Matérn expects, for a picture of the fit."""

from itertools import product

import numpy as np
import xarray as xr
from scipy import fft, signal

from localcov.ground.grid import Grid
from localcov.methods.spectral.gridded.windows import Averager, Windows, taper_weights
from localcov.methods.spectral.mixture import footprint_rule
from localcov.numerics import ellipse, matern
from localcov.numerics.arrays import Floats
from localcov.presentation.words import options_of
from localcov.rasters.source import as_raster


def window_spectrum(pixels: xr.DataArray, fit: xr.Dataset) -> xr.Dataset:
    """``power`` and ``model`` by ``frequency``, for a window and its cell of a `spectral` result.

    ``model`` is the expectation of ``power``, with the taper, aliasing, the removed plane and any
    gaps, so the two agree if the fit is good. Gaps flatten both alike.
    """
    options, pixels = options_of(fit), as_raster(pixels)
    size, grid = options["window"], Grid.of(pixels)
    rows, columns = np.arange(size), np.arange(size) % grid.shape[1]
    values = np.array(pixels.transpose(*grid.dims).values[np.ix_(rows, columns)], order="C")
    window = Windows(values, np.array([[0, 0]]), size, options["log"])
    axes, averager = grid.pixel_axes(rows.mean())[0], Averager.of(grid, (size, size), "radius")
    present = np.isfinite(window.values[0])
    power = model = np.full((size, size), np.nan)
    if window.scale[0] > 0:
        weights = taper_weights("hann", size) * present
        weights /= np.linalg.norm(weights)
        power = abs(fft.fft2(np.nan_to_num(window.values[0]) * window.scale[0] * weights)) ** 2
        model = _expected(_covariance(fit, size, axes, options["footprint"]), weights, present)
    spectra = xr.Dataset(coords=averager.coords())
    for name, values in ("power", power), ("model", model):
        spectra[name] = "frequency", averager.density(values[None], axes)[:, 0]
    return averager.with_wavelength(spectra)


def _covariance(cell: xr.Dataset, size: int, axes: Floats, footprint: str) -> Floats:
    """The fitted covariance at all lags of the window, with lag 0 in the middle."""
    ratio, angle = cell.get("anisotropy_ratio", 1), cell.get("anisotropy_angle", 0)
    shape = ellipse.from_ratio_angle(ratio, angle)
    across_step, down_step = axes[0] + 1j * axes[1]
    down, across = np.mgrid[1 - size : size, 1 - size : size]
    covariance = np.zeros(down.shape)
    within_pixel = zip(*footprint_rule(footprint, 2), strict=True)
    for (dy, share_y), (dx, share_x) in product(within_pixel, repeat=2):
        distance = ellipse.distance((down + dy) * down_step + (across + dx) * across_step, shape)
        correlation = matern.correlation(distance, cell["nu"].item(), cell["range"].item())
        covariance += share_y * share_x * correlation
    covariance *= cell["variance"].item()
    covariance[size - 1, size - 1] += cell["nugget"].item()
    return covariance


def _expected(covariance: Floats, weights: Floats, present: Floats) -> Floats:
    """The expected squared transform of the weighted residuals from a least-squares plane."""
    size = len(weights)
    folded = np.pad(covariance * signal.fftconvolve(weights, weights[::-1, ::-1]), (1, 0))
    expected = fft.fft2(folded.reshape(2, size, 2, size).sum(axis=(0, 2))).real
    columns = np.concatenate([np.ones((1, size, size)), np.indices((size, size))]) * present
    plane = np.linalg.qr(columns.reshape(3, -1).T).Q.T.reshape(3, size, size)
    spread = signal.fftconvolve(plane, covariance[None], "valid", axes=(1, 2))
    waves, between = fft.fft2(plane * weights), np.einsum("aij,bij->ab", plane, spread)
    expected -= 2 * (waves.conj() * fft.fft2(spread * weights)).real.sum(axis=0)
    return expected + np.einsum("aij,ab,bij->ij", waves.conj(), between, waves).real
