"""Names of graphs: the same for the same result, and different for any other."""

import os
from dataclasses import replace

import h5py
import numpy as np
import pytest
import rioxarray
import xarray as xr
import zarr

from localcov.rasters import overlap
from localcov.rasters.source import as_raster
from tests.rasters.test_overlap import summing
from tests.run import toy


def name(values, estimator=None, chunk=None):
    return overlap.apply(estimator or summing(1), as_raster(values), chunk=chunk).total.data.name


@pytest.mark.parametrize("side", [40, 1100])  # The larger is decoded lazily.
def test_a_name_follows_all_that_decides_the_result(side):
    values = np.random.default_rng(0).random((side, side), "f4")
    changed = values.copy()
    changed[-3, 17] += 1e-3
    assert name(values) == name(values.copy())
    names = [
        name(values),
        name(changed),
        name(values.T),
        name(values[::-1]),
        name(values[:, :-1]),
        name(changed[:, :-1]),
        name(np.ma.masked_array(values, values != changed)),
        name(xr.DataArray(values, dims=("x", "y"))),
        name(xr.DataArray(values, dims=("y", "x"), attrs={"_FillValue": values[0, 0]})),
        name(as_raster(values)[1:]),
        name(as_raster(values)[:-1]),
        name(values, chunk=30),
        name(values, summing(2)),
        name(values, summing(1, stride=2)),
        name(values, summing(1, shared=1)),
        name(values, summing(1, options={"order": 3})),
        name(values, replace(summing(1), function=summing(0).function)),
    ]
    assert len(set(names)) == len(names)


OPENERS = {
    "in.nc": lambda path: xr.open_dataarray(path, decode_coords="all"),
    "in.h5": lambda path: h5py.File(path)["z"],
    "in.tif": lambda path: rioxarray.open_rasterio(path),
    "in.zarr": lambda path: zarr.open_array(path / "z"),
    "lazy.zarr": lambda path: xr.open_zarr(path, chunks=None, consolidated=False)["z"],
}


@pytest.mark.parametrize("file", OPENERS)
def test_an_unchunked_file_is_named_without_being_read(tmp_path, file):
    """This also fails if xarray's file manager loses the private attributes that are used."""
    path, field = tmp_path / file, toy.field(1100, 1100).rename("z").drop_vars("spatial_ref")
    field.encoding.clear()
    field.attrs.clear()
    if path.suffix == ".zarr":
        field.to_zarr(path, consolidated=False)
    elif path.suffix == ".tif":
        field.rio.to_raster(path)
    else:
        field.to_netcdf(path, engine="netcdf4")
    before = name(OPENERS[file](path))
    assert name(OPENERS[file](path)) == before
    os.utime(path / "z/c/0/0" if path.is_dir() else path, (1e9, 1e9))
    assert name(OPENERS[file](path)) != before
