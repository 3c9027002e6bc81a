"""Awkward real rasters against clean twins that rasterio or xarray read."""

import numpy as np
import pytest
import rasterio
import xarray as xr

import localcov
from tests.io.readers.made_rasters import advice, read

pytestmark = pytest.mark.filterwarnings("ignore::rasterio.errors.NotGeoreferencedWarning")

#: What each file must draw a warning about.
GDAL_FILES = {
    "dem/N42E001.hgt.zip": "",
    "dem/N44W072.hgt": "",
    "dem/carrizo_lidar.tif": "",
    "dem/exploradores_aster.tif": "",
    "optical/bahamas_rgb.tif": "",
    "sar/sentinel1_rtc_vh.tif": "",
    "odd/all_nodata.tif": "",
    "odd/big_endian_nonsquare.tif": "",
    "odd/esri_ascii.asc": "",
    "odd/gcps_only.tif": "control points",
    "odd/int16_scale_offset.tif": "",
    "odd/internal_mask.tif": "projection",
    "odd/rgba_alpha.tif": "",
    "odd/rotated.tif": "",
    "odd/south_up_tiny.tif": "",
    "odd/undeclared_nodata.tif": "--nodata 0",
}
CF_FILES = {
    "netcdf/bcsd_obs_1999.nc": "pr",
    "netcdf/eraint_uvz.nc": "u",
    "netcdf/oisst_reduced.nc": "sst",
    "odd/curvilinear.nc": "wvh",
    "odd/sic_daily_sample.zarr": "siconc",
    "optical/landsat7_slc_off_b4.nc": "Band1",
}


@pytest.mark.parametrize("name", GDAL_FILES)
def test_as_gdal_decodes_it(data, name):
    values, said = read(data / name, band=1)
    with rasterio.open(data / name) as file:
        twin = file.read(1, masked=True).astype(float).filled(np.nan)
        np.testing.assert_allclose(values, twin * file.scales[0] + file.offsets[0], rtol=1e-7)
    assert GDAL_FILES[name] in said
    assert bool(said) == bool(GDAL_FILES[name])


@pytest.mark.filterwarnings("ignore::xarray.SerializationWarning")
@pytest.mark.parametrize("name", CF_FILES)
def test_as_xarray_decodes_it(data, name):
    with xr.open_dataset(data / name, decode_times=False) as file:
        twin = file[CF_FILES[name]].values
    np.testing.assert_allclose(read(data / name, var=CF_FILES[name])[0], twin, 1e-6, 1e-6)


@pytest.mark.parametrize("command", ["estimate", "spectral", "fill"])
@pytest.mark.parametrize(
    "name", ["curvilinear.nc", "esri_ascii.asc", "rotated.tif", "south_up_tiny.tif"]
)
def test_each_command_stores_what_its_function_gives(data, cli, tmp_path, command, name):
    outcome = cli(command, data / "odd" / name, tmp_path / "out.zarr", "--quiet")
    if command == "spectral" and name.endswith(".tif"):
        assert outcome.status == 1
        assert "window" in outcome.err
        return
    with advice():
        twin = getattr(localcov, command)(localcov.open_raster(data / "odd" / name))
    first = next(iter(twin.data_vars))
    np.testing.assert_allclose(xr.open_zarr(tmp_path / "out.zarr")[first], twin[first], rtol=2e-3)


def test_several_variables_are_listed(data, refused, tmp_path):
    line = refused("estimate", data / "netcdf/bcsd_obs_1999.nc", tmp_path / "out.zarr")
    assert "pr, tas with --var" in line
