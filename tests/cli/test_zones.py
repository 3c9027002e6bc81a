"""``localcov zones`` on files."""

import geopandas as gpd
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

import localcov
from tests.io.readers.made_rasters import UTM, gdal_file


@pytest.fixture
def files(tmp_path):
    values = np.random.default_rng(0).normal(5, 1, (80, 80)).astype("f4")
    corners = [(UTM.c + UTM.a * n, UTM.f + UTM.e * n) for n in (10, 30, 60)]
    shapes = [shapely.box(*corners[0], *corners[1]), shapely.box(*corners[1], *corners[2])]
    columns = {"name": ["=granite", None], "area": [1, 2], "Mean": [7.0, 8.0]}
    units = gpd.GeoDataFrame(columns, geometry=shapes, crs=32633).to_crs(4326)
    units.to_file(tmp_path / "geology.gpkg")
    return gdal_file(tmp_path / "dem.tif", values), tmp_path / "geology.gpkg", values


def test_the_glaciers_of_rainier(cli, data, tmp_path):
    new, old = data / "change/rainier_2015.tif", data / "change/rainier_1970.tif"
    outlines, out = data / "change/rainier_glaciers.shp", tmp_path / "change.csv"
    options = "--minus", old, "--stable", "outside", "--id", "Name"
    outcome = cli("zones", new, outlines, out, *options, "--quicklook", tmp_path / "change.png")
    assert outcome.status == 0
    assert "vertical shift" in outcome.err
    assert outcome.err.count("Check on") == 3
    found = pd.read_csv(out)
    assert len(found) == 168
    assert (found["zone"] == found["Name"]).all()
    np.testing.assert_allclose(found["area"] / 1e6, found["Area"], rtol=0.005, atol=0.001)
    assert found["mean"].abs().max() < 100
    assert found["mean_se"].between(5, 30).all()
    assert localcov.quicklook(out).axes


@pytest.mark.parametrize("suffix", ["csv", "parquet", "gpkg", "nc", "zarr"])
def test_each_format_keeps_the_zones_own_columns(cli, files, tmp_path, suffix):
    dem, geology, values = files
    out = tmp_path / f"units.{suffix}"
    assert cli("zones", dem, geology, out).status == 0
    readers = {"csv": pd.read_csv, "parquet": gpd.read_parquet, "gpkg": gpd.read_file}
    found = readers.get(suffix, xr.load_dataset)(out)
    np.testing.assert_allclose(
        found["mean"], [values[10:30, 10:30].mean(), values[30:60, 30:60].mean()], 1e-5
    )
    assert list(found["zone_area"]) == [1, 2]
    assert np.asarray(found["name"])[0] == "'" * (suffix == "csv") + "=granite"
    if suffix in ("parquet", "gpkg"):
        assert found.geom_equals(gpd.read_file(geology)).all()
        assert found.crs == "EPSG:4326"


@pytest.mark.parametrize("suffix", ["zarr", "tif", "nc"])
def test_a_stored_result_gives_the_means_of_its_maps(cli, files, tmp_path, suffix):
    dem, geology, _ = files
    maps = localcov.estimate(localcov.open_raster(dem).cumsum("x"), 8, stride=2)
    localcov.write(maps, path := tmp_path / f"maps.{suffix}")
    picture = "--quicklook", tmp_path / "units.png"
    assert cli("zones", path, geology, tmp_path / "units.gpkg", *picture).status == 0
    found, expected = gpd.read_file(tmp_path / "units.gpkg"), localcov.zones(maps, geology)
    for name in "alpha", "alpha_se", "roughness":
        np.testing.assert_allclose(found[name], expected[name], rtol=0.01)


def test_no_input_is_overwritten(refused, files):
    dem, geology, _ = files
    before = geology.read_bytes()
    for given in geology, f"{geology}:geology":
        assert "input" in refused("zones", dem, given, geology, "--overwrite")
    assert geology.read_bytes() == before
