"""Flat GMT grids, complex radar and NetCDF's default fill."""

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from affine import Affine

import localcov
from localcov.ground.grid import Grid
from tests.io.readers.made_rasters import gdal_file, read, same, surface

FIELD = surface()


@pytest.mark.parametrize(("kind", "offset"), [("NETCDF3_CLASSIC", 0), ("NETCDF4", 1)])
def test_flat_gmt_grid(tmp_path, kind, offset):
    stored = (FIELD * 10).astype("i2")
    xr.Dataset(
        {
            "x_range": ("side", [10, 49.5 + offset / 2], {"units": "Longitude [degrees_east]"}),
            "y_range": ("side", [0.5 - offset / 2, 30]),
            "spacing": ("side", [0.5, 0.5]),
            "dimension": ("side", np.array([80, 60], "i4")),
            "z": ("xysize", stored.ravel(), {"node_offset": offset, "scale_factor": 0.5}),
        }
    ).to_netcdf(tmp_path / "a.grd", format=kind)
    raster = localcov.open_raster(tmp_path / "a.grd")
    np.testing.assert_array_equal(raster[7:30, 11:], stored[7:30, 11:] / 2)
    beyond = 0 if offset else 0.25
    assert Grid.of(raster).transform.almost_equals(
        Affine(0.5, 0, 10 - beyond, 0, -0.5, 30 + beyond)
    )
    assert Grid.of(raster).geographic


def test_complex_values_give_their_modulus(tmp_path):
    whole = FIELD.round()
    slc = (3 * whole - 4j * whole).astype("c8")
    np.save(tmp_path / "a.npy", slc)
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.create_dataset("HH", data=slc, compression="gzip")
    gdal_file(tmp_path / "a.tif", slc, dtype="complex_int16")
    for name in "a.npy", "a.h5", "a.tif":
        values, said = read(tmp_path / name)
        np.testing.assert_allclose(values, 5 * whole, rtol=1e-6)
        assert "modulus" in said
    slc[3] = -9999
    gaps = np.isnan(read(gdal_file(tmp_path / "b.tif", np.stack([slc] * 2), nodata=-9999))[0])
    assert gaps[:, 3].all()
    assert gaps.sum() == 160


@pytest.mark.parametrize("kind", ["NETCDF3_64BIT_DATA", "NETCDF4"])
@pytest.mark.parametrize("dtype", ["i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8"])
def test_default_fill_is_masked_as_netcdf4_masks_it(tmp_path, kind, dtype):
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w", format=kind) as file:
        file.createDimension("y", 60)
        file.createDimension("x", 80)
        z = file.createVariable("z", dtype, ("y", "x"))
        z.scale_factor = 0.5
        z[:40] = FIELD[:40].round()
        expected = z[:].filled(np.nan)
        file.createVariable("bytes", "u1", ("y", "x"))[:] = 255
    assert np.isnan(expected[40:]).all()
    same(path, expected, var="z")
    same(path, np.full((60, 80), 255), var="bytes")
