"""Small results that several tests look at."""

import numpy as np
import pytest
import rasterio

import localcov
from tests.view.browser import CHROMIUM, chromium
from tests.view.terrain import GAP, SHAPE, TRANSFORM, write_months


@pytest.fixture(scope="module")
def browser():
    """While it lasts an event loop runs, and a page in this process takes that for a notebook."""
    if CHROMIUM is None:
        pytest.skip("needs chromium on the PATH")
    with chromium() as started:
        yield started


@pytest.fixture(scope="session")
def dem(tmp_path_factory):
    """The path of a surface with alpha 1.5, whose grain runs at 60°, with one gap."""
    path = tmp_path_factory.mktemp("view") / "dem.tif"
    heights = localcov.simulate.power_law(SHAPE, alpha=1.5, ratio=2, angle=60, seed=1).values
    heights = (500 + heights).astype("float32")
    heights[GAP] = np.nan
    profile = {"crs": "EPSG:32633", "transform": TRANSFORM, "dtype": "float32", "nodata": np.nan}
    with rasterio.open(path, "w", "GTiff", *SHAPE[::-1], 1, **profile) as file:
        file.write(heights, 1)
        file.units = ("m",)
    return path


@pytest.fixture(scope="session")
def maps(dem):
    """The path of that surface's `estimate`. It is large enough to have overviews."""
    out = dem.with_name("maps.zarr")
    localcov.write(localcov.estimate(localcov.open_raster(dem)), out)
    return out


@pytest.fixture(scope="session")
def filled(dem):
    out = dem.with_name("filled.zarr")
    localcov.write(localcov.fill(localcov.open_raster(dem)), out)
    return out


@pytest.fixture(scope="session")
def months(tmp_path_factory):
    write_months(path := tmp_path_factory.mktemp("months") / "months.nc")
    return path
