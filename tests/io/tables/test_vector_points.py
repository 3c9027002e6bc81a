import geopandas as gpd
import laspy
import numpy as np
import pandas as pd
import pyproj
import pytest
import shapely
import xarray as xr

import localcov
from localcov.io.tables.scattered import read_points
from localcov.io.vectors.files import read_shapes

XY = np.round(np.random.default_rng(0).random((80, 2)) * 1000 + (5e5, 5e6), 2)
Z = np.round((XY[:, 0] - 5e5) / 50 + (XY[:, 1] - 5e6) / 25, 2)


def save(path):
    if path.suffix in (".las", ".laz"):
        header = laspy.LasHeader(point_format=6, version="1.4")
        header.scales, header.offsets = [0.01] * 3, [5e5, 5e6, 0]
        header.add_crs(pyproj.CRS("EPSG:32633+5773"))
        cloud = laspy.LasData(header)
        cloud.x, cloud.y, cloud.z = (np.append(v, v[0] + 9) for v in (*XY.T, Z))
        cloud.withheld = np.arange(81) == 80
        cloud.write(path)
    else:
        gpd.GeoDataFrame({"v": Z}, geometry=shapely.points(*XY.T, Z), crs=32633).to_file(path)
    return path


@pytest.mark.parametrize("suffix", ["gpkg", "shp", "geojson", "shp.zip", "las", "laz"])
def test_points_come_with_their_crs_and_heights(tmp_path, suffix):
    sample = read_points(save(tmp_path / f"a.{suffix}"), None, None, ["z"]).sample
    assert pyproj.CRS(sample.ground.crs_wkt).to_epsg() == 32633
    np.testing.assert_allclose(sample.xy, XY, atol=1e-6)
    np.testing.assert_allclose(sample.values.ravel(), Z, atol=1e-6)


def test_from_a_shapefile_to_places_in_another_crs_in_a_geopackage(tmp_path, cli, refused):
    places = gpd.GeoSeries(shapely.points([[500_500, 5_000_500], [500_250, 5_000_750]]), crs=32633)
    places.to_crs(4326).to_file(tmp_path / "at.geojson")
    command = "krige", save(tmp_path / "a.shp"), tmp_path / "out.gpkg", "--value", "v"
    for _ in range(2):
        assert cli(*command, "--at", tmp_path / "at.geojson", "--overwrite").status == 0
    found = gpd.read_file(tmp_path / "out.gpkg")
    assert found.to_crs(32633).distance(places).max() < 0.01
    np.testing.assert_allclose(found.prediction, [30, 35], atol=0.3)
    (tmp_path / "out.gpkg").unlink()
    save(tmp_path / "out.gpkg")
    assert "no localcov result" in refused(*command, "--resolution", 100, "--overwrite")


@pytest.mark.parametrize("suffix", ["gpkg", "parquet"])
def test_a_result_with_shapes_keeps_them(tmp_path, suffix):
    shapes = [shapely.box(0, 0, 1, 2), shapely.multipolygons([shapely.box(3, 3, 6, 4)])]
    coords = {
        "geometry": ("zone", shapely.to_wkb(shapes)),
        "Area": ("zone", np.array(["=a", None])),
    }
    attrs = {"crs_wkt": pyproj.CRS(32633).to_wkt()}
    localcov.write(
        xr.Dataset({"area": ("zone", [2.0, 3.0])}, coords, attrs), tmp_path / f"a.{suffix}"
    )
    found = (gpd.read_file if suffix == "gpkg" else gpd.read_parquet)(tmp_path / f"a.{suffix}")
    own = found["Area_" if suffix == "gpkg" else "Area"]
    assert (found.crs.to_epsg(), found.area.tolist(), own[0]) == (32633, [2, 3], "=a")
    assert found["area"].tolist() == [2, 3]


def test_geojson_in_metres_with_no_crs_lies_in_a_plane(tmp_path):
    (tmp_path / "a.geojson").write_text(
        gpd.GeoDataFrame({"v": Z}, geometry=shapely.points(XY)).to_json()
    )
    sample = read_points(tmp_path / "a.geojson", None, None, ["v"]).sample
    assert sample.ground.crs_wkt is None
    np.testing.assert_array_equal(sample.xy, XY)


def test_times_with_a_zone_become_utc(tmp_path):
    times = pd.to_datetime(["2024-03-25T14:00+02:00"])
    gpd.GeoDataFrame({"t": times}, geometry=shapely.points(XY[:1]), crs=32633).to_file(
        tmp_path / "a.geojson"
    )
    assert read_shapes(tmp_path / "a.geojson", "them").table.t[0] == pd.Timestamp(
        "2024-03-25 12:00"
    )


@pytest.mark.parametrize("suffix", ["gpkg", "geojson"])
def test_an_attribute_named_geometry_is_kept(tmp_path, suffix):
    table = {"geometry": ["round", "long"], "v": [1, 2]}
    frame = gpd.GeoDataFrame({**table, "geom": shapely.points(XY[:2])}, geometry="geom", crs=32633)
    frame.to_file(tmp_path / f"a.{suffix}")
    found = read_shapes(tmp_path / f"a.{suffix}", "them")
    assert found.table.to_dict("list") == table
    assert pyproj.CRS(found.crs_wkt).to_epsg() == 32633
    np.testing.assert_array_equal(shapely.get_coordinates(found.geometries), XY[:2])


def test_refusals_name_the_cause(tmp_path):
    gpd.GeoDataFrame({"v": [1]}, geometry=[shapely.box(0, 0, 1, 1)], crs=32633).to_file(
        tmp_path / "p.gpkg"
    )
    (tmp_path / "cut.las").write_bytes(save(tmp_path / "a.las").read_bytes()[:-300])
    (tmp_path / "bad.shp").write_bytes(b"no shapes")
    for name, words in ("p.gpkg", "no points"), ("cut.las", "cut.las"), ("bad.shp", "cannot read"):
        with pytest.raises(localcov.LocalcovError, match=words):
            read_points(tmp_path / name, None, None, ["v" if name == "p.gpkg" else "z"])
