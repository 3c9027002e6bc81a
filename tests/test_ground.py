"""Ratios, angles and ranges are those on the ground, however the pixels lie.

Fields are simulated on square pixels, and then relabelled or thinned to make another grid.
"""

from functools import cache

import numpy as np
import pyproj
import pytest
import rioxarray
import xarray as xr
from affine import Affine

import localcov
from localcov import simulate
from localcov.ground.grid import Grid
from localcov.ground.warping import Warped
from tests.io.readers.made_rasters import gdal_file, labelled, surface, with_hole

RATIO, ANGLE = 2.0, 35.0


@cache
def ground(ratio=RATIO, angle=ANGLE):
    return simulate.matern(384, nu=0.6, range=30, ratio=ratio, angle=angle, seed=1).values


def ellipse(raster, estimator):
    """The ratio and angle of the mean of all ellipses, in which their noise cancels."""
    options = {"window": 48, "stride": 48, "anisotropy": True} if estimator == "spectral" else {}
    maps = getattr(localcov, estimator)(raster, **options).compute()
    doubled = np.exp(2j * np.radians(maps.anisotropy_angle))
    mean = np.nanmean(np.log(maps.anisotropy_ratio) * doubled)
    return np.exp(abs(mean)), np.degrees(np.angle(mean)) / 2 % 180


def degrees_for(latitude, east, north):
    """Steps of latitude and longitude that span these metres, by pyproj's geodesics."""
    geod = pyproj.Geod(ellps="WGS84")
    return geod.fwd(0, latitude, 0, north)[1] - latitude, geod.fwd(0, latitude, 90, east)[0]


def on_globe(values, latitude, east, north, dtype=float):
    down, across = degrees_for(latitude, east, north)
    raster = labelled(values, (-down, across), (latitude, 170), ("lat", "lon"))
    return raster.assign_coords({name: raster[name].astype(dtype) for name in raster.dims})


def turned(path, degrees, values=None, size=(10, 10)):
    """A file whose rows and columns are turned clockwise on the map."""
    c, s = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    transform = Affine(c * size[0], -s * size[1], 5e5, -s * size[0], -c * size[1], 4e6)
    return gdal_file(path / "a.tif", ground() if values is None else values, transform=transform)


GRIDS = {
    "plain array": (lambda _: ground(), 0),
    "south-up": (lambda _: labelled(ground())[::-1], 0),
    "east to west": (lambda _: labelled(ground())[:, ::-1].T, 0),
    "every second column": (
        lambda path: rioxarray.open_rasterio(turned(path, 0)).squeeze()[:, ::2],
        0,
    ),
    "at 60 N": (lambda _: on_globe(ground()[::2], 60, 30, 60), 0),
    "at 45 S, in float32": (lambda _: on_globe(ground(), -45, 20, 20, np.float32), 0),
    "rotated": (lambda path: localcov.open_raster(turned(path, 30)), 30),
    "rotated, by rioxarray": (lambda path: rioxarray.open_rasterio(turned(path, 100)), 100),
    "rotated, not square": (
        lambda path: localcov.open_raster(turned(path, 30, ground()[:, ::2], (20, 10))),
        30,
    ),
    "rotated, then sliced": (lambda path: localcov.open_raster(turned(path, 30))[::-2], 30),
}


@pytest.mark.parametrize("estimator", ["estimate", "spectral"])
@pytest.mark.parametrize("kind", GRIDS)
def test_planted_ellipse_is_found(tmp_path, kind, estimator):
    make, turn = GRIDS[kind]
    ratio, angle = ellipse(make(tmp_path), estimator)
    assert ratio == pytest.approx(RATIO, rel=0.06)
    assert angle == pytest.approx(ANGLE + turn, abs=2)


@pytest.mark.parametrize("estimator", ["estimate", "spectral"])
def test_isotropic_ground_is_isotropic_at_60_north(estimator):
    field = ground(1.0)
    assert ellipse(on_globe(field, 0, 30, 30), estimator)[0] < 1.05
    assert ellipse(on_globe(field[::2], 60, 30, 60), estimator)[0] < 1.05
    assert ellipse(field[::2], estimator)[0] > 1.8


def test_each_row_has_its_own_width():
    """Ground that is isotropic in pixels is drawn out north to south by 1 / cos(latitude)."""
    raster = labelled(ground(1.0), (-0.18, 0.18), (69, 0), ("lat", "lon"))
    maps = localcov.estimate(raster, 32, chunk=100).compute()
    for latitude in 35, 50, 62:
        row = maps.sel(lat=latitude, method="nearest")
        assert row.anisotropy_ratio.median() == pytest.approx(1 / np.cos(np.radians(latitude)), 0.1)


def test_range_is_in_metres_on_the_globe():
    def typical(raster):
        return np.median(localcov.spectral(raster, window=96, stride=96, nu=0.6)["range"].values)

    in_metres = typical(on_globe(ground(1.0), 60, 30, 30))
    assert in_metres == pytest.approx(30 * typical(ground(1.0)), rel=0.02)


def globe(values, west=0.0):
    return labelled(values, (-0.5, 3.75), (16, west), ("lat", "lon"))


#: The variable to compare, and how many pixels lie between two cells.
WRAPPED = {"estimate": ("alpha", 1), "spectral": ("nu", 16), "fill": ("prediction", 1)}
WORLD = np.roll(with_hole(surface((64, 96))), -34, axis=1)


@pytest.mark.parametrize("estimator", WRAPPED)
def test_a_globe_has_no_seam(estimator):
    """It does not matter whether longitude starts at 0, inside the gap, or at -180."""
    name, stride = WRAPPED[estimator]
    function = getattr(localcov, estimator)
    found = function(globe(WORLD), chunk=48)[name].values
    expected = function(globe(np.roll(WORLD, 48, axis=1), -180))[name].values
    assert np.isfinite(found).mean() > 0.9
    tolerance = 0.3 if estimator == "fill" else 2e-3  # The fitted model may differ a little.
    np.testing.assert_allclose(np.roll(found, 48 // stride, axis=1), expected, atol=tolerance)


@pytest.mark.parametrize("estimator", WRAPPED)
def test_a_last_column_that_repeats_the_first_counts_once(estimator):
    name, _ = WRAPPED[estimator]
    function = getattr(localcov, estimator)
    expected = function(globe(WORLD))[name].values
    found = function(globe(np.hstack([WORLD, WORLD[:, :1]])))[name].values
    tolerance = 0.3 if estimator == "fill" else 2e-3
    np.testing.assert_allclose(found[:, : expected.shape[1]], expected, atol=tolerance)


def test_a_region_does_not_wrap():
    part = WORLD[:, :90]
    changed = np.where(np.arange(90) > 80, 0, part)
    one, other = (localcov.estimate(globe(v)).alpha.values[:, :40] for v in (part, changed))
    np.testing.assert_array_equal(one, other)


def model_grid(values, projection, step=(3000, 3000), corner=(0, 0)):
    """Rows from south to north on a map, which only planes of degrees record."""
    row, column = np.indices(values.shape)
    x, y = corner[0] + step[0] * column, corner[1] + step[1] * row
    lon, lat = np.float32(pyproj.Proj(projection)(x, y, inverse=True))
    dims = "south_north", "west_east"
    return xr.DataArray(values, {"XLAT": (dims, lat), "XLONG": (dims, lon)}, dims)


@pytest.mark.parametrize("estimator", ["estimate", "spectral"])
def test_a_model_grid_has_the_north_and_pixel_shape_of_its_latitudes(estimator):
    raster = model_grid(ground()[::-1, ::2], "+proj=tmerc +lat_0=50 +lon_0=179.9", (200, 100))
    ratio, angle = ellipse(raster, estimator)
    assert ratio == pytest.approx(RATIO, rel=0.12)
    assert angle == pytest.approx(ANGLE, abs=4)


def test_north_turns_across_a_polar_model_grid():
    polar = "+proj=stere +lat_0=90 +lon_0=0"
    raster = model_grid(ground()[::-1], polar, corner=(-576e3, -1300e3))
    found, flat = (
        localcov.estimate(raster, chunk=100),
        localcov.estimate(ground()).isel(y=slice(None, None, -1)),
    )
    turn = found.anisotropy_angle.values - flat.anisotropy_angle.values - raster.XLONG.values
    assert np.ptp(raster.XLONG.values) > 140
    assert np.nanmedian(abs((turn + 90) % 180 - 90)) < 1
    assert (
        np.nanmedian(abs(found.anisotropy_ratio.values / flat.anisotropy_ratio.values - 1)) < 0.03
    )


def test_zeros_over_land_do_not_bend_an_ocean_grid():
    raster = model_grid(np.zeros((200, 200)), "+proj=tmerc +lat_0=60 +lon_0=20", (200, 100))
    for name in ("XLAT", "XLONG"):
        raster[name].values[80:120, 80:120] = 0
    axes = Grid.of(raster).pixel_axes([100, 79, 0], [100, 79, 0])
    np.testing.assert_allclose(axes, [[[200, 0], [0, 100]]] * 3, atol=3)


def test_fill_is_the_same_on_a_grid_turned_upside_down():
    raster = labelled(with_hole(ground()[:64, :80]))
    found, expected = localcov.fill(raster[::-1])[["prediction"]], localcov.fill(raster)
    gap = raster.isnull().values
    difference = abs(found.prediction.values[::-1] - expected.prediction.values)[gap]
    assert (difference < expected.sd.values[gap] / 3).all()


@pytest.mark.parametrize("latitude", [0, 30, 60, -80])
def test_pixel_sizes_agree_with_geodesics(latitude):
    grid = Grid.of(on_globe(np.zeros((2, 2)), latitude, 20, 50))
    np.testing.assert_allclose(grid.pixel_axes([0])[0], [[20, 0], [0, -50]], rtol=1e-4)


@pytest.mark.parametrize("west", [-180, 0, 90])
def test_a_polar_map_is_warped_onto_a_globe_that_holds_the_other_pole(west):
    arctic, degrees = (pyproj.CRS(code).to_wkt() for code in (3413, 4326))
    own = Grid(("y", "x"), (200, 200), Affine(2e4, 0, -2e6, 0, -2e4, 2e6), arctic)
    world = Grid(("y", "x"), (90, 180), Affine(2, 0, west, 0, -2, 90), degrees, geographic=True)
    found = Warped(np.ones(own.shape), own, world, nearest=True)[:, :]
    assert (found[:8] == 1).all()  # North of 74 N.
    assert np.isnan(found[15:]).all()
