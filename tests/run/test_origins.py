"""What the runner takes from the insides of other packages. Each test fails if that moves."""

import subprocess
import sys

import pytest
import rioxarray
import xarray as xr

import localcov
from localcov.run.origins import paths_behind
from tests.run import toy

OPENERS = {
    "ours.tif": localcov.open_raster,
    "in.tif": lambda path: rioxarray.open_rasterio(path, chunks=True),
    "in.nc": lambda path: xr.open_dataset(path, chunks={})["height"],
    "in.zarr": lambda path: xr.open_zarr(path, consolidated=False)["height"],
}


@pytest.mark.parametrize("file", OPENERS)
def test_the_file_behind_an_array_is_found_after_arithmetic(tmp_path, file):
    path, field = tmp_path / file, toy.field()
    if path.suffix == ".zarr":
        field.to_zarr(path, consolidated=False)
    else:
        (field.rio.to_raster if path.suffix == ".tif" else field.to_netcdf)(path)
    doubled = OPENERS[file](path) * 2
    assert paths_behind([doubled.variable]) == {str(path)}
    assert paths_behind([doubled.compute().variable]) == set()


def test_workers_can_be_prepared():
    """The fork server passes over an ImportError in silence."""
    subprocess.run([sys.executable, "-c", "import localcov.run.preload"], check=True)
