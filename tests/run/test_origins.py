"""The files behind lazy arrays are found, whatever opened them."""

import subprocess
import sys
import threading

import netCDF4
import pytest
import rasterio
import rioxarray
import xarray as xr

import localcov
from localcov.rasters.overlap import RasterJob
from localcov.run.recipe import paths_behind
from tests.run import toy

OPENERS = {
    "ours.tif": localcov.open_raster,
    "in.tif": lambda path: rioxarray.open_rasterio(path, chunks=True),
    "unlocked.tif": lambda path: rioxarray.open_rasterio(path, chunks=True, lock=False),
    "open.nc": lambda path: xr.open_dataset(
        xr.backends.NetCDF4DataStore(netCDF4.Dataset(path)), chunks={}
    )["height"],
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


def test_the_file_behind_a_warped_raster_is_found(tmp_path):
    field = toy.field()
    field.assign_coords(x=field.x + 7).rio.to_raster(path := tmp_path / "guide.tif")
    guide = localcov.open_raster(path) * 2
    job = RasterJob.behind(localcov.fill(field, guide=guide))
    assert paths_behind(source.variable for source in job.inputs) == {str(path)}


def test_what_cannot_be_pickled_does_not_hide_the_file(tmp_path):
    toy.field().to_netcdf(path := tmp_path / "in.nc")
    with xr.open_dataset(path) as dataset:
        height = dataset["height"].assign_attrs(lock=threading.Lock())
        assert paths_behind([height.variable]) == {str(path)}


def test_the_mode_of_a_file_that_is_not_on_disk_is_no_path(tmp_path, monkeypatch):
    toy.field().rio.to_raster(path := tmp_path / "in.tif")
    monkeypatch.chdir(tmp_path)
    (tmp_path / "r").mkdir()
    with rasterio.MemoryFile(path.read_bytes()) as file, rioxarray.open_rasterio(file.name) as read:
        assert paths_behind([read.variable]) == set()


def test_workers_can_be_prepared():
    """The fork server passes over an ImportError in silence."""
    subprocess.run([sys.executable, "-c", "import localcov.run.preload"], check=True)
