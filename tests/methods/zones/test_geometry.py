"""Areas and weights, against shapely and the ellipsoid."""

import geopandas as gpd
import numpy as np
import pyproj
import pytest
import rioxarray  # noqa: F401
import shapely
import xarray as xr
from affine import Affine

import localcov
from localcov.metadata import Kind, Meaning
from localcov.methods.zones import sums
from localcov.rasters import tiles
from tests.io.readers.made_rasters import gdal_file, labelled
from tests.methods.zones.planted import zones


@pytest.fixture(params=["whole", "cut"])
def pieces(request, monkeypatch):
    if request.param == "cut":
        monkeypatch.setattr(tiles, "TILE", 16)
        monkeypatch.setattr(tiles, "HALO", 8)
        monkeypatch.setattr(sums, "WHOLE", 12)


def test_partial_pixels_count_by_their_exact_share(pieces):
    rng = np.random.default_rng(0)
    values = rng.normal(size=(40, 50))
    stars = [shapely.make_valid(shapely.Polygon(rng.uniform(0, 40, (7, 2)))) for _ in range(4)]
    ring = shapely.Point(30, 20).buffer(15).difference(shapely.Point(33, 21).buffer(6))
    shapes = [
        *stars,
        ring,
        ring.reverse(),
        shapely.box(3.2, 4.1, 3.7, 4.3),
        shapely.box(0, 0, 50, 40),
    ]
    rows, columns = np.indices(values.shape)
    pixels = shapely.box(columns, rows, columns + 1, rows + 1)
    result = zones(values, shapes)
    totals = [np.sum(shapely.area(shapely.intersection(pixels, s)) * values) for s in shapes]
    np.testing.assert_allclose(result["area"], shapely.area(shapes), rtol=1e-9)
    np.testing.assert_allclose(result["total"], totals, atol=1e-7)
    assert result["flags"].values.tolist() == [0] * 6 + [16, 0]
    assert (result["mean_se"] == 0).all()
    assert result.overall_total == pytest.approx(sum(totals))
    assert "overlap" in result.localcov_note


def test_a_zone_that_cannot_be_answered_keeps_its_row(pieces):
    values = 3 + np.random.default_rng(0).normal(0, 0.1, (40, 50))
    values[:12, :12] = np.nan
    shapes = [shapely.box(2, 2, 9, 9), shapely.box(90, 0, 99, 9), shapely.Point(20, 20), None]
    result = zones(values, gpd.GeoSeries([*shapes, shapely.box(35, 10, 55, 30)]))
    assert result["flags"].values.tolist() == [1, 5, 3, 3, 4]
    np.testing.assert_allclose(result["area"], [49, 81, 0, 0, 400])
    np.testing.assert_allclose(result["observed"], [0, 0, 0, 0, 0.75])
    assert result[["mean", "mean_se", "total", "total_se"]].isel(zone=slice(4)).count() == 0
    assert 0 < abs(result["total"][4] - 1200) < 3 * result["total_se"][4] < 60
    assert result.overall_total == pytest.approx(result["total"][4])


def test_areas_on_a_geographic_grid_are_on_the_ground(pieces):
    """Longitudes run from 0 to 360 here, and the second zone is half off the raster."""
    latitudes = 69.75 - 0.5 * np.arange(60)
    raster = labelled(np.tile(latitudes[:, None], 80), (-0.5, 0.5), (69.75, 250.25))
    raster = raster.rio.write_crs(4326)
    shapes = [shapely.box(-105, 42, -80, 68), shapely.box(-100, 30, -90, 50)]
    result = zones(raster, gpd.GeoSeries(shapes, crs=4326))
    earth = pyproj.Geod(ellps="WGS84")
    areas = [earth.geometry_area_perimeter(shape.segmentize(0.05))[0] for shape in shapes]
    np.testing.assert_allclose(result["area"], areas, rtol=1e-4)
    inside = latitudes[(latitudes > 42) & (latitudes < 68)]
    weighted = np.average(inside, weights=np.cos(np.radians(inside)))
    assert result["mean"][0] == pytest.approx(weighted, abs=0.02)


@pytest.mark.parametrize("turn", [(20, 0, 0, -10), (20, 0, 0, 10), (16, -6, 12, 8)])
def test_polygons_in_another_crs_land_on_any_grid(tmp_path, turn):
    transform = Affine(*turn[:2], 500_000, *turn[2:], 5_000_000)
    rows, columns = np.indices((60, 50)) + 0.5
    east = transform.a * columns + transform.b * rows
    path = gdal_file(tmp_path / "east.tif", east, transform=transform)
    centre = 25 * transform.a + 30 * transform.b, 25 * transform.d + 30 * transform.e
    disc = shapely.Point(500_000 + centre[0], 5_000_000 + centre[1]).buffer(200)
    result = zones(path, gpd.GeoSeries([disc], crs=32633).to_crs(4326))
    assert result["area"].item() == pytest.approx(disc.area)
    assert result["mean"].item() == pytest.approx(centre[0], abs=0.05)


def test_a_raster_of_numbers_gives_what_its_polygons_do(pieces):
    values = np.random.default_rng(0).normal(size=(40, 50))
    numbers = np.zeros(values.shape, int)
    numbers[2:20, 3:30], numbers[25:30, 5:9], numbers[32:38, 40:48] = 70_000_001, -4, -4
    apart = shapely.union(shapely.box(5, 25, 9, 30), shapely.box(40, 32, 48, 38))
    found = zones(values, numbers, stable="outside")
    expected = zones(values, [apart, shapely.box(3, 2, 30, 20)], stable="outside")
    assert found["zone"].values.tolist() == [-4, 70_000_001]
    for name in found.data_vars:
        np.testing.assert_allclose(found[name], expected[name], rtol=1e-6)


def test_each_layer_of_a_stack_has_its_own_row():
    stack = xr.DataArray(np.ones((3, 20, 20)), {"time": [10, 20, 40]}, ("time", "y", "x"))
    result = zones(stack * stack["time"], [shapely.box(0, 0, 5, 4)], minus=np.ones((20, 20)))
    assert result["total"].dims == ("zone", "time")
    np.testing.assert_allclose(result["total"].sel(time=40), 20 * 39)
    np.testing.assert_allclose(result.overall_mean, [9, 19, 39])


@pytest.mark.parametrize(
    ("given", "options", "words"),
    [
        ([shapely.Point(1, 1)], {}, "no polygons"),
        ([shapely.box(50, 50, 60, 60)], {}, "lies on the raster"),
        (np.full((20, 20), 0.5), {}, "whole numbers"),
        (np.zeros((20, 20)), {}, "all 0"),
        ([shapely.box(0, 0, 5, 5)], {"id": "name"}, "no column 'name'"),
        ([shapely.box(0, 0, 20, 19)], {"stable": "outside"}, "gives 20 values"),
        ([shapely.box(0, 0, 5, 5)], {"minus": np.ones((2, 20, 20))}, "other layers"),
    ],
)
def test_bad_input_is_named(given, options, words):
    with pytest.raises(localcov.LocalcovError, match=words):
        zones(np.ones((20, 20)), given, **options)


def test_villages_that_are_taken_for_blunders_are_flagged_and_named():
    people = np.random.default_rng(0).gamma(2, 10, (40, 80))
    people[10:13, 10:13] += 2000
    shapes = [shapely.box(0, 0, 40, 40), shapely.box(40, 0, 80, 40)]
    with pytest.warns(localcov.LocalcovWarning, match=f"9 pixels .* from {people.sum():.6g} to"):
        result = localcov.zones(people, shapes)
    assert result["flags"].values.tolist() == [64, 0]
    assert "Treated 9 blunders" in result.localcov_note
    kept = localcov.zones(people, shapes, keep_blunders=True)
    assert kept.overall_total == pytest.approx(people.sum())


@pytest.mark.parametrize(
    ("attrs", "period"),
    [
        ({"standard_name": "wind_from_direction", "units": "degree"}, 360),
        ({"long_name": "aspect", "units": "radians"}, 2 * np.pi),
        (Meaning(Kind.AXIS).attrs(), 180),
    ],
)
def test_directions_are_averaged_round_the_circle(attrs, period):
    turns = np.tile(np.linspace(-0.08, 0.06, 20), (20, 1))
    turns[8:12, 9:13] = np.nan
    angles = xr.DataArray(turns % 1 * period, dims=("y", "x"), attrs=attrs)
    everything = [shapely.box(0, 0, 20, 20)]
    result = zones(angles, everything)
    assert result["mean"].item() == pytest.approx(0.99 * period, abs=period / 5000)
    assert 0 < result["mean_se"] < period / 1000
    assert result["total"].isnull()
    turned = zones(angles, everything, minus=angles.copy(data=(turns - 0.03) % 1 * period))
    assert turned["mean"].item() == pytest.approx(0.03 * period)


@pytest.mark.parametrize("suffix", ["parquet", "gpkg", "csv"])
def test_dates_of_a_model_calendar_are_written_as_text(tmp_path, suffix):
    time = xr.date_range("2050-01-30", periods=2, freq="30D", calendar="360_day", use_cftime=True)
    stack = xr.DataArray(np.ones((2, 9, 9)), {"time": time}, ("time", "y", "x"))
    localcov.write(zones(stack, [shapely.box(0, 0, 5, 4)]), path := tmp_path / f"a.{suffix}")
    found = (gpd.read_parquet if suffix == "parquet" else gpd.read_file)(path)
    assert found["time"].tolist() == ["2050-01-30 00:00:00", "2050-02-30 00:00:00"]
