import pickle
import subprocess
import sys

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import shapely
import xarray as xr
from affine import Affine

import localcov
from localcov.ground.grid import Grid
from localcov.io.areas import Area
from localcov.io.second import second_raster
from localcov.io.vectors.files import is_vector, read_shapes
from localcov.rasters.dask_arrays import identity
from tests.run.processes import ROOT

UTM = Affine(30, 0, 500_000, 0, -30, 5_200_000)


def raster(shape, transform, crs, function):
    """``function`` of the place in UTM zone 33, on any grid."""
    grid = Grid(("y", "x"), shape, transform, pyproj.CRS(crs).to_wkt(), geographic=crs == 4326)
    columns, rows = np.meshgrid(np.arange(shape[1]) + 0.5, np.arange(shape[0]) + 0.5)
    t = transform
    x, y = t.c + t.a * columns + t.b * rows, t.f + t.d * columns + t.e * rows
    x, y = pyproj.Transformer.from_crs(crs, 32633, always_xy=True).transform(x, y)
    return xr.DataArray(function(x - 500_000, y - 5_200_000), grid.coords(), grid.dims)


def plane(x, y):
    return 0.1 * x + 0.05 * y


@pytest.mark.parametrize(
    ("shape", "transform", "crs"),
    [
        ((400, 500), Affine(1 / 1200, 0, 14.95, 0, -1 / 1200, 47.0), 4326),
        ((250, 250), Affine(90, 0, 499_000, 0, 90, 5_180_000), 32633),
        ((2000, 2000), Affine(10, 0, 499_700, 0, -10, 5_200_300), 32633),
        ((900, 900), Affine(30, 0, 953_000, 0, -30, 5_221_000), 32632),
    ],
)
def test_a_plane_is_the_same_from_any_grid_and_in_any_pieces(shape, transform, crs):
    like = raster((600, 560), UTM, 32633, plane)
    found = second_raster(raster(shape, transform, crs, plane), like, "the guide")
    assert found.chunks
    assert Grid.of(found) == Grid.of(like)
    np.testing.assert_allclose(found, like, atol=0.4)  # A tenth of a pixel.
    again = pickle.loads(pickle.dumps(found))
    np.testing.assert_array_equal(again[500:530, 7::9], found.values[500:530, 7::9])


def test_classes_of_a_coarser_stack_stay_whole_and_end_where_it_does(tmp_path):
    like = raster((40, 40), UTM, 32633, plane)
    classes = np.random.default_rng(0).integers(0, 12, (3, 20, 15))
    coarse = raster((20, 15), Affine(60, 0, UTM.c, 0, -60, UTM.f), 32633, plane)
    stack = coarse.expand_dims(time=[1, 2, 3]).copy(data=classes)
    stack.attrs["grid_mapping"] = "spatial_ref"
    xr.Dataset({"scl": stack, "other": stack + 1}).to_netcdf(tmp_path / "a.nc")
    found = second_raster(f"{tmp_path}/a.nc:scl", like, "the mask", "nearest")
    assert found.time.values.tolist() == [1, 2, 3]
    np.testing.assert_array_equal(found[..., :30], classes.repeat(2, 1).repeat(2, 2))
    assert found[..., 30:].isnull().all()


def test_longitudes_from_0_to_360_serve_a_raster_across_greenwich():
    lon, lat = np.arange(0.5, 360), np.arange(-89.5, 90)
    world = xr.DataArray(np.sin(np.radians(lon)) + 0 * lat[:, None], [("lat", lat), ("lon", lon)])
    x = np.arange(-19.5, 20)
    like = xr.DataArray(np.zeros((10, 40)), [("lat", np.arange(0.5, 10)), ("lon", x)])
    found = second_raster(world, like, "the guide")
    np.testing.assert_allclose(found[3], np.sin(np.radians(x)), atol=1e-6)
    rolled = world.assign_coords(lon=lon - 180)
    np.testing.assert_allclose(second_raster(world, rolled, "the guide"), -world, atol=1e-6)
    for top in (-4e6, -5e5), (2e6, -4e6), (-5e5, -4e6):  # Round the south pole.
        polar = Grid(
            ("y", "x"), (10, 10), Affine(1e5, 0, top[0], 0, -1e5, top[1]), pyproj.CRS(3031).to_wkt()
        )
        polar = xr.DataArray(np.zeros((10, 10)), polar.coords(), polar.dims)
        east = polar.x / np.hypot(polar.x, polar.y)
        np.testing.assert_allclose(second_raster(world, polar, "the guide"), east.T, atol=5e-3)
    inside = Area.of(gpd.GeoSeries([shapely.box(-3, 0, 2, 4)], crs=4326), "the area").on(world)
    assert lon[inside.values.any(axis=0)].tolist() == [0.5, 1.5, 357.5, 358.5, 359.5]


def test_second_rasters_that_cannot_be_placed_are_refused():
    like = raster((40, 40), UTM, 32633, plane)
    with pytest.raises(localcov.LocalcovError, match="the guide covers another area"):
        second_raster(
            raster((9, 9), Affine(30, 0, 4e5, 0, -30, 5e6), 32633, plane), like, "the guide"
        )
    with pytest.raises(localcov.LocalcovError, match="9 x 9 pixels and the raster 40 x 40"):
        second_raster(np.ones((9, 9)), like, "the guide")


@pytest.mark.parametrize("name", ["a.gpkg", "a.shp", "a.geojson", "a.parquet", "a.shp.zip"])
def test_a_ring_in_another_crs_covers_the_pixels_that_it_should(tmp_path, name):
    centre = shapely.Point(500_600, 5_199_400)
    ring = centre.buffer(400, 256) - centre.buffer(200, 256)
    frame = gpd.GeoDataFrame({"Name": ["é", None]}, geometry=[ring, None], crs=32633).to_crs(4326)
    (frame.to_parquet if name.endswith("parquet") else frame.to_file)(tmp_path / name)
    assert is_vector(tmp_path / name)
    assert read_shapes(tmp_path / name, "the zones").table["Name"][0] == "é"
    distance = raster((40, 50), UTM, 32633, lambda x, y: np.hypot(x - 600, y + 600))
    truth = ((distance > 200) & (distance < 400)).values
    area = Area.of(tmp_path / name, "the area")
    np.testing.assert_array_equal(area.on(distance), truth)
    np.testing.assert_array_equal(area.on(distance)[11:30, 9:], truth[11:30, 9:])
    wkt = Grid.of(distance).crs_wkt
    x, y = np.meshgrid(distance.x, distance.y)
    np.testing.assert_array_equal(area.contains(x, y, wkt), truth)
    np.testing.assert_allclose(area.bounds(wkt, ring.bounds), ring.bounds, atol=0.1)
    burnt = Area.of(area.on(distance), "the area")
    np.testing.assert_array_equal(burnt.contains(x, y, wkt), truth)
    assert burnt.bounds(wkt, ring.bounds) == (500_000, 5_198_800, 501_500, 5_200_000)


def test_one_of_several_layers_must_be_picked(tmp_path):
    for size, layer in enumerate(("rock", "ice"), 1):
        gpd.GeoSeries([shapely.box(0, 0, size, size)], crs=32633).to_file(
            tmp_path / "a.gpkg", layer=layer
        )
    with pytest.raises(
        localcov.LocalcovError, match=r"layers rock, ice: pick one, as in a\.gpkg:rock"
    ):
        read_shapes(tmp_path / "a.gpkg", "the zones")
    assert read_shapes(f"{tmp_path}/a.gpkg:ice", "the zones").geometries[0].area == 4


def names_for_resume():
    like = raster((60, 50), UTM, 32633, plane)
    coarse = raster((30, 30), Affine(90, 0, 500_000, 0, -90, 5_200_000), 32633, plane)
    box = shapely.box(500_100, 5_199_000, 500_900, 5_199_900)
    laid = second_raster(coarse, like, "the guide"), Area.of(box, "the area").on(like)
    return [identity(each.variable) for each in laid]


def test_names_for_resume_are_the_same_with_query_planning():
    code = "import dask; dask.config.set({'array.query-planning': True})\n"
    code += "from tests.io.test_second_and_areas import names_for_resume as f; print(*f())"
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=ROOT, text=True)
    assert printed.split() == names_for_resume()
