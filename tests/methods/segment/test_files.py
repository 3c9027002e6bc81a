"""What the command `localcov segment` reads and writes."""

import re
from xml.etree import ElementTree

import geopandas
import numpy as np
import pandas as pd
import pyproj
import pytest
import rasterio
import rasterio.features
import shapely
import xarray as xr
from affine import Affine
from hypothesis import given, settings
from hypothesis import strategies as st
from rasterio.transform import xy
from scipy import ndimage

import localcov
from localcov.methods.segment.polygons import outlines
from tests.io.readers.made_rasters import UTM, gdal_file
from tests.methods.segment.mosaics import HALVES, halves, matched

NAMES = ["<b>Schutt</b> & Geröll", "=valley"]


@pytest.fixture
def dem(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return gdal_file(tmp_path / "dem.tif", halves())


def mapped(labels, boxes=None, path="mapped.gpkg"):
    """Boxes in pixels, by default two in each half, saved in degrees."""
    boxes = boxes or [(x, y, x + 70, y + 70) for x in (20, 160) for y in (20, 150)]
    shapes = [
        shapely.box(*xy(UTM, y0, x0, offset="ul"), *xy(UTM, y1, x1, offset="ul"))
        for x0, y0, x1, y1 in boxes
    ]
    geopandas.GeoDataFrame({"Kind": labels, "by": "model"}, geometry=shapes, crs=32633).to_crs(
        4326
    ).to_file(path)
    return path


@settings(max_examples=25, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(3, 20))
def test_outlines_are_the_connected_parts_whatever_the_chunks(seed, chunk):
    classes = xr.DataArray(np.random.default_rng(seed).choice([0, 1, 1, 1, 2], (19, 23)))
    shapes, values = outlines(classes.chunk(chunk))
    assert shapely.is_valid(shapes).all()
    assert len(shapes) == sum(ndimage.label(classes == value)[1] for value in (1, 2))
    drawn = rasterio.features.rasterize(zip(shapes, values, strict=True), classes.shape)
    np.testing.assert_array_equal(drawn, classes)
    assert shapely.equals_exact(shapes, outlines(classes)[0]).all()


@pytest.mark.parametrize("suffix", ["tif", "zarr", "nc"])
@pytest.mark.filterwarnings("ignore:.*colour table")
def test_units_polygons_and_picture_go_on_into_zones(cli, dem, suffix):
    options = "--classes", 2, "--polygons", "units.gpkg", "--quicklook", "units.png", "--chunk", 100
    status, _, said = cli("segment", dem, f"units.{suffix}", *options)
    assert status == 0, said
    unit = localcov.open_raster(f"units.{suffix}", var="unit").values.astype(int)
    assert matched(unit, HALVES - 1).mean() > 0.97
    areas = np.bincount(unit.ravel())[1:] * abs(UTM.determinant)
    told = re.findall(r"Unit \d: ([\d.]+) km².*alpha [\d.]+, roughness [\d.]+, anisotropy", said)
    assert list(map(float, told)) == pytest.approx(areas / 1e6, rel=0.005)

    polygons = geopandas.read_file("units.gpkg")
    assert polygons.is_valid.all()
    assert polygons.crs == "EPSG:32633"
    assert polygons.groupby("unit")["area"].sum().values == pytest.approx(areas)
    assert sorted(set(polygons["alpha"])) == pytest.approx([0.8, 2], abs=0.15)
    for zones, column in ("units.gpkg", "unit"), (f"units.{suffix}", "zone"):
        assert cli("zones", dem, zones, "zones.csv", "--overwrite").status == 0
        assert pd.read_csv("zones.csv").groupby(column)["area"].sum().values == pytest.approx(areas)
    assert "unit" not in localcov.zones(f"units.{suffix}", "units.gpkg").data_vars

    hillshade, units, _ = localcov.quicklook(f"units.{suffix}").axes
    assert "with outlines" in hillshade.get_title("left")
    corners = np.concatenate(hillshade.collections[0].get_segments())
    assert np.median(corners[:, 0]) == pytest.approx(UTM.c + 128 * UTM.a, abs=4 * UTM.a)
    assert units.get_title("left") == "Units"


def test_names_and_colours_reach_gdal_and_qgis(cli, dem, tmp_path):
    labels = [NAMES[0], f" {NAMES[0].upper()}", NAMES[1], NAMES[1]]
    said = cli("segment", dem, "u.tif", "--examples", mapped(labels), "--label", "kind").err
    assert re.search(r"\n +2 =valley +0% +100%\n", said), said
    with rasterio.open("u.tif") as file:
        assert (file.read(1) == HALVES).mean() > 0.97
        colours = [f"#{bytes(file.colormap(1)[value][:3]).hex()}" for value in (1, 2)]
    assert [each.text for each in ElementTree.parse("u.tif.aux.xml").iter("Category")][1:] == NAMES
    entries = [e.attrib for e in ElementTree.parse("u.qml").iter("paletteEntry")]
    assert [(e["label"], e["color"]) for e in entries] == list(zip(NAMES, colours, strict=True))

    assert cli("estimate", dem, "u.tif", "--overwrite").status == 0
    assert [path.name for path in tmp_path.glob("u.*")] == ["u.tif"]
    (tmp_path / "u.qml").write_text("the user's own")
    assert cli("segment", dem, "u.tif", "--classes", 2, "--overwrite").status == 0
    assert (tmp_path / "u.qml").read_text() == "the user's own"


def test_overviews_hold_only_the_units_own_numbers(dem):
    examples = np.tile(np.choose(HALVES - 1, [10, 40]), (1, 5))
    found = localcov.segment(np.tile(halves(), (1, 5)), examples=examples)
    localcov.write(found, "u.tif")
    with rasterio.open("u.tif", overview_level=1) as file:
        assert set(np.unique(file.read(1))) == {10, 40}


def test_areas_in_degrees_are_those_on_the_ellipsoid(cli, dem):
    gdal_file("d.tif", halves(), crs="EPSG:4326", transform=Affine(0.01, 0, 10, 0, -0.01, 62))
    said = cli("segment", "d.tif", "u.zarr", "--classes", 2, "--polygons", "u.parquet").err
    polygons, earth = geopandas.read_parquet("u.parquet"), pyproj.Geod(ellps="WGS84")
    true = [abs(earth.geometry_area_perimeter(p.segmentize(0.01))[0]) for p in polygons.geometry]
    assert polygons["area"].values == pytest.approx(true, rel=1e-4)
    told = [float(text.replace(",", "")) for text in re.findall(r"([\d,]+) km²", said)]
    assert sum(told) == pytest.approx(sum(true) / 1e6, rel=1e-3)


def test_bands_and_dates_are_drawn_and_outlined(cli, dem):
    gdal_file("bands.tif", np.stack([halves(seed=1), halves(seed=2)]))
    status, _, said = cli("segment", "bands.tif", "b.tif", "--classes", 2, "--quicklook", "b.png")
    assert status == 0
    assert "All 2 bands count" in said
    assert "warning" not in said
    dates = pd.to_datetime(["2020-01-01", "2021-01-01"])
    stack = xr.DataArray([halves(), halves().T], {"time": dates}, ("time", "y", "x"))
    found = localcov.segment(stack, 2, stride=2, polygons="dates.gpkg")
    areas = geopandas.read_file("dates.gpkg").groupby("time")["area"].sum()
    assert areas.to_dict() == dict.fromkeys(dates, 256**2)
    assert "cells a layer" in localcov.write(found, "dates.zarr")


def test_other_examples_are_another_run(cli, refused, dem):
    arguments = "segment", dem, "u.zarr", "--label", "Kind", "--resume", "--examples"
    assert cli(*arguments, mapped(list("aabb"))).status == 0
    assert "complete already" in cli(*arguments, "mapped.gpkg").err
    assert "examples" in refused(*arguments, mapped(list("bbaa")))


@pytest.mark.parametrize(
    ("labels", "names", "numbers"),
    [
        (["01", "1", "7", "7"], ["1", "7"], [1, 7]),
        ([10, 10, 0, 2], ["0", "2", "10"], [1, 2, 3]),
        ([311.0, 311.0, 50.0, np.nan], ["50", "311"], [1, 2]),
    ],
)
def test_numbers_as_labels(dem, labels, names, numbers):
    found = localcov.segment(localcov.open_raster(dem), examples=mapped(labels), label="Kind")
    assert (found.unit_name, found.unit.flag_values) == (names, numbers)
    assert ("renumbered" in found.localcov_note) == (names != list(map(str, numbers)))


def test_resuming_never_replaces_polygons(cli, refused, dem, tmp_path):
    options = "--classes", 2, "--resume", "--polygons", "u.gpkg"
    assert cli("segment", dem, "u.zarr", *options).status == 0
    before = (tmp_path / "u.gpkg").stat().st_mtime_ns
    assert "Kept u.gpkg" in cli("segment", dem, "u.zarr", *options).err
    assert "exists" in refused("segment", dem, "other.zarr", *options)
    assert (tmp_path / "u.gpkg").stat().st_mtime_ns == before


def test_what_is_refused(cli, refused, dem, tmp_path):
    shown = "segment", dem, "u.tif", "--examples", "mapped.gpkg"
    mapped(list("ab"), [(20, 20, 90, 90), (200, 200, 210, 210)])
    assert "'b' has too few examples" in refused(*shown, "--label", "Kind")
    assert "give --label one of: Kind, by" in refused(*shown)
    assert "no column 'sort'" in refused(*shown, "--label", "sort")
    assert "all examples on the raster are of 'model'" in refused(*shown, "--label", "by")
    assert "input" in refused(*shown, "--polygons", "mapped.gpkg", "--overwrite")
    mapped(list("ab"), [(900, 20, 990, 90), (900, 200, 990, 290)])
    assert "check the CRS" in refused(*shown, "--label", "Kind")
    assert "exists" in refused("segment", dem, "u.tif", "--polygons", "mapped.gpkg")
    assert cli("segment", dem, "u.tif", "--classes", 2, "--polygons", "u.gpkg", "--dry-run")[0] == 0
    assert not list(tmp_path.glob("u.*"))
