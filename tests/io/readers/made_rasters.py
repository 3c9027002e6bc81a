"""Small rasters for tests, written by the formats' own libraries."""

import warnings
from contextlib import contextmanager

import numpy as np
import rasterio
import xarray as xr
from affine import Affine

import localcov

UTM = Affine(30, 0, 500_000, 0, -30, 4_000_000)


def surface(shape=(60, 80), seed=0, exponent=1.5):
    """An isotropic fractal with a standard deviation of 10, about 100."""
    noise = np.fft.rfft2(np.random.default_rng(seed).standard_normal(shape))
    frequency = np.hypot(np.fft.fftfreq(shape[0])[:, None], np.fft.rfftfreq(shape[1]))
    frequency[0, 0] = np.inf
    field = np.fft.irfft2(noise * frequency**-exponent, shape)
    return (100 + 10 * field / field.std()).astype(np.float32)


def with_hole(values, fill=np.nan):
    values = values.copy()
    values[..., 20:26, 30:38] = fill
    return values


def gdal_file(path, values, *, driver="GTiff", edit=None, **profile):
    values = values.reshape(-1, *values.shape[-2:])
    count, height, width = values.shape
    profile = {"transform": UTM, "crs": "EPSG:32633", "dtype": values.dtype} | profile
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
        with rasterio.open(path, "w", driver, width, height, count, **profile) as file:
            file.write(values)
            if edit:
                edit(file)
    return path


def labelled(values, step=(-30.0, 30.0), start=(0.0, 0.0), dims=("y", "x"), **attrs):
    axes = zip(dims, start, step, values.shape, strict=True)
    coords = {dim: first + by * np.arange(size) for dim, first, by, size in axes}
    return xr.DataArray(values, coords, dims, "height", attrs)


@contextmanager
def advice():
    """Collects localcov's warnings as lines."""
    lines = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield lines
    lines += [str(w.message) for w in caught if w.category is localcov.LocalcovWarning]


def read(path, **options):
    """A raster's values, and what was said on opening it."""
    with advice() as lines:
        raster = localcov.open_raster(path, **options)
    return raster.values, "\n".join(lines)


def same(path, expected, **options):
    np.testing.assert_array_equal(read(path, **options)[0], expected)
