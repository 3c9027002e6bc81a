"""Results lie where their inputs do, as GDAL sees it, however the input was placed."""

from types import SimpleNamespace

import numpy as np
import pyproj
import pytest
import rasterio
import xarray as xr
import zarr
from affine import Affine

import localcov
from localcov.ground.grid import Grid

VALUES = np.random.default_rng(0).normal(size=(48, 48)).cumsum(0)
INDEX = np.arange(48)
UTM = Affine(10, 0, 399_960, 0, -10, 5_200_020)
LAMBERT = {
    "grid_mapping_name": "lambert_conformal_conic",
    "standard_parallel": [25.0, 60.0],
    "longitude_of_central_meridian": -100.0,
    "latitude_of_projection_origin": 42.5,
    "false_easting": 5000.0,
    "false_northing": 3000.0,
}
GOES = {
    "grid_mapping_name": "geostationary",
    "perspective_point_height": 35786023.0,
    "longitude_of_projection_origin": -75.0,
    "latitude_of_projection_origin": 0.0,
    "sweep_angle_axis": "x",
}


def placed(result, folder):
    """The CRS and transform that GDAL finds in each kind of output."""
    for suffix, name in ("tif", "{}"), ("nc", "NETCDF:{}:alpha"), ("zarr", 'ZARR:"{}":/alpha'):
        localcov.write(result, folder / f"out.{suffix}")
        with rasterio.open(name.format(folder / f"out.{suffix}")) as file:
            yield pyproj.CRS(file.crs.to_wkt()), file.transform


@pytest.mark.parametrize(
    ("unit", "mapping", "origin", "step", "truth"),
    [("km", LAMBERT, (5000, 3000), 1, (-100, 42.5)), ("rad", GOES, (0, 0), 5.6e-5, (-75, 0))],
)
def test_axes_in_other_units(tmp_path, unit, mapping, origin, step, truth):
    axes = {
        name: (name, start + sign * step * (INDEX - 9.5), {"units": unit, "axis": name.upper()})
        for name, start, sign in zip("xy", origin, (1, -1), strict=True)
    }
    variables = {"v": (("y", "x"), VALUES, {"grid_mapping": "proj"}), "proj": ((), 0, mapping)}
    xr.Dataset(variables, axes).to_netcdf(tmp_path / "in.nc")
    raster = localcov.open_raster(tmp_path / "in.nc")
    result = localcov.estimate(raster, stride=3)
    np.testing.assert_array_equal(result.x, raster.x[::3])
    for crs, t in placed(result, tmp_path):
        x, y = t.c + t.a * 11 / 3, t.f + t.e * 11 / 3  # The first cell begins a pixel early.
        found = pyproj.Transformer.from_crs(crs, 4326, always_xy=True).transform(x, y)
        np.testing.assert_allclose(found, truth, atol=1e-5)


def boxed(thing):
    box = np.empty((), object)
    box[()] = thing
    return box


def stackstac(shift):
    coords = {"y": UTM.f - 10 * (INDEX + shift), "x": UTM.c + 10 * (INDEX + shift), "epsg": 32632}
    coords |= {
        "proj:shape": boxed({10980}),
        "raster:bands": boxed({"nodata": 0}),
        "gsd": boxed(None),
    }
    return xr.DataArray(VALUES, coords, ("y", "x"), attrs={"transform": UTM, "spec": object()})


def satpy():
    extent = UTM.c, UTM.f - 480, UTM.c + 480, UTM.f
    area = SimpleNamespace(crs=pyproj.CRS(32632), area_extent=extent, shape=(48, 48))
    return xr.DataArray(VALUES, {"crs": boxed(area.crs)}, ("y", "x"), attrs={"area": area})


@pytest.mark.parametrize("raster", [stackstac(0), stackstac(0.5)], ids=["corners", "centres"])
def test_arrays_of_stackstac(tmp_path, raster):
    part = raster[4:, 6:]
    result = localcov.estimate(part)
    xr.align(result, part, join="exact")
    for crs, transform in placed(result, tmp_path):
        assert crs.to_epsg() == 32632
        assert transform.almost_equals(Affine(10, 0, UTM.c + 60, 0, -10, UTM.f - 40))


def test_means_of_pairs_of_centres_are_no_corners():
    coarse = stackstac(0.5).coarsen(x=2, y=2).mean(keep_attrs=True)
    assert Grid.of(coarse).transform == Affine(20, 0, UTM.c, 0, -20, UTM.f)


def test_an_array_of_satpy(tmp_path):
    for crs, transform in placed(localcov.estimate(satpy()), tmp_path):
        assert (crs.to_epsg(), transform) == (32632, UTM)


@pytest.mark.parametrize("where", ["array", "root", "group", "layout", "node"])
def test_geozarr(tmp_path, where):
    crs, place = {"proj:code": "EPSG:32632"}, {"spatial:transform": list(UTM[:6])}
    finer = {"spatial:transform": [5, 0, UTM.c, 0, -5, UTM.f]}
    nodes = {
        "spatial:transform": [10, 0, UTM.c + 5, 0, -10, UTM.f - 5],
        "spatial:registration": "node",
    }
    root = {
        "root": place,
        "node": nodes,
        "layout": finer | {"multiscales": {"layout": [{"asset": "1", **place}]}},
    }
    group = zarr.open_group(tmp_path / "in.zarr", mode="w", attributes=crs | root.get(where, finer))
    if where in ("group", "layout"):
        group = group.create_group("1", attributes=place if where == "group" else {})
    own = place if where == "array" else {}
    group.create_array("z", data=VALUES, dimension_names=("y", "x"), attributes=own)
    grid = Grid.of(localcov.open_raster(tmp_path / "in.zarr")[2:])
    assert pyproj.CRS(grid.crs_wkt).to_epsg() == 32632
    assert grid.transform == Affine(10, 0, UTM.c, 0, -10, UTM.f - 20)
