"""STAC items as a raster, and several variables as one."""

import copy
import json
import shutil

import geopandas
import numpy as np
import pandas as pd
import pystac
import pytest
import xarray as xr
from affine import Affine

import localcov
from localcov import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.second import second_raster
from localcov.io.tables.reading import is_table
from localcov.io.vectors.files import is_vector
from tests.io.flaky import serving
from tests.io.readers.made_rasters import UTM, gdal_file, labelled, read, same, surface
from tests.io.readers.made_stac import TEN_METRES, save_items, sentinel2_items

pytestmark = pytest.mark.filterwarnings("error::localcov.LocalcovWarning")
DATES = pd.to_datetime(["2022-01-10 10:00", "2022-01-20 10:10", "2022-01-30 10:00"])
RED = np.array([surface(seed=seed).astype(float).round() / 1000 for seed in range(3)])
NIR = RED[::-1] + 0.2
SCL = np.random.default_rng(0).choice([4, 5, 9], (3, 30, 40), p=[0.5, 0.45, 0.05])
COUNTS = (20 * surface()).astype("u2")


@pytest.fixture
def items(tmp_path):
    return sentinel2_items(tmp_path, DATES, RED, NIR, SCL)


def features_of(path):
    return json.loads(path.read_text())["features"]


def close(found, expected):
    np.testing.assert_allclose(found, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "var", "key", "scale", "offset", "units"),
    [
        ("sentinel2_planetary_computer", "red", "B04", 1e-4, -0.1, None),
        ("sentinel2_planetary_computer", "scl", "SCL", 1, 0, None),
        ("sentinel2_earth_search", "nir", "B08", 1e-4, 0, None),
        ("landsat_planetary_computer", "nir", "nir08", 2.75e-5, -0.2, None),
        ("landsat_planetary_computer", "TIRS_B10", "lwir11", 0.00341802, 149, "kelvin"),
        ("copernicus_dem", None, "data", 1, 0, None),
    ],
)
def test_real_items(data, tmp_path, name, var, key, scale, offset, units):
    """The stand-ins are small, and put side by side. All else is as the providers have it."""
    features, stored = features_of(data / f"stac/{name}.json"), COUNTS.copy()
    stored[0, 0], crs = 0, features[0]["properties"]["proj:epsg"]
    first = Affine(*(features[0]["properties"] | features[0]["assets"][key])["proj:transform"][:6])
    for number, item in enumerate(features):
        asset, own = item["assets"][key], first @ Affine.translation(80 * number, 0)
        told = asset if "proj:shape" in asset else item["properties"]
        told |= {"proj:shape": stored.shape, "proj:transform": own[:6]}
        (tmp_path / asset["href"]).parent.mkdir()
        gdal_file(tmp_path / asset["href"], stored, transform=own, crs=f"EPSG:{crs}")
    save_items(tmp_path / "items.json", features)
    with serving(tmp_path) as server:
        raster = localcov.open_raster(f"{server.url}/items.json", var=var)
        assert not [request for request in server.requests if "items.json" not in request]
        expected = np.where((stored == 0) & (scale != 1), np.nan, stored * float(scale) + offset)
        close(raster, np.tile(expected, len(features)))
    assert raster.time == np.datetime64(min(f["properties"]["datetime"][:19] for f in features))
    assert Grid.of(raster).transform.almost_equals(first)
    assert raster.attrs.get("units") == units


DECLARED = {"raster:bands": [{"scale": 1e-4, "offset": -0.1, "nodata": 0, "data_type": "uint16"}]}


@pytest.mark.parametrize(
    ("properties", "fields", "offset", "words"),
    [
        ({}, {}, -0.1, "undeclared offset of 1000 is taken off"),
        ({"s2:processing_baseline": "03.01"}, {}, 0, "no offset"),
        ({}, DECLARED, -0.1, "declared offset of -0.1"),
        ({"earthsearch:boa_offset_applied": True}, DECLARED, 0, "already taken off"),
        ({"sentinel:boa_offset_applied": True}, {}, 0, "already taken off"),
        ({}, {"raster:scale": 1e-4, "raster:offset": -0.1}, -0.1, "declared offset of -0.1"),
        ({}, {"bands": [{"raster:scale": 1e-4, "raster:offset": 0}]}, 0, "declared offset of 0"),
    ],
)
@pytest.mark.parametrize("scaled_in_file", [False, True])
def test_each_provider_s_offset(items, properties, fields, offset, words, scaled_in_file):
    item = features_of(items)[2]
    item["properties"] |= properties
    item["assets"] = {"red": item["assets"]["B04"] | fields}

    def edit(file):
        file.scales, file.offsets = ([1e-4], [-0.1]) if scaled_in_file else ([1], [0])

    gdal_file(items.parent / item["assets"]["red"]["href"], COUNTS, transform=TEN_METRES, edit=edit)
    items.write_text(json.dumps(item))
    raster = localcov.open_raster(items, var="B04")
    close(raster, COUNTS / 1e4 + offset)
    assert words in raster.encoding["localcov_note"]


def test_files_catalogues_and_objects_are_alike(items, tmp_path):
    features = features_of(items)
    for item in features:
        item["assets"] = {"B04": item["assets"]["B04"]}
        item["assets"]["B04"]["href"] = str(tmp_path / item["assets"]["B04"]["href"])
    held, child = [pystac.Item.from_dict(item) for item in features], pystac.Catalog("child", "")
    (root := pystac.Catalog("root", "")).add_child(child)
    child.add_items(copy.deepcopy(held))
    root.normalize_and_save(str(tmp_path / "static"), pystac.CatalogType.SELF_CONTAINED)
    for item in features:
        del item["assets"]["B04"]["proj:transform"]
    bare = save_items(tmp_path / "bare.geojson", features[::-1])
    for given in held, pystac.ItemCollection(held), root, tmp_path / "static/catalog.json", bare:
        raster = localcov.open_raster(given)
        close(raster, RED)
        np.testing.assert_array_equal(raster.time, DATES)
    close(second_raster(held, raster, "a guide"), RED)
    close(localcov.fill(held[0]).prediction.astype("f4"), RED[0].astype("f4"))


def test_one_overpass_is_one_date(tmp_path):
    gap = np.where(np.arange(80) < 40, np.nan, RED[0])
    times = ["2023-05-01 10:00:00", "2023-05-01 10:00:14", "2023-05-01 10:10:00"]
    path = sentinel2_items(tmp_path, times, [gap, RED[0], RED[1]], NIR, SCL)
    raster = localcov.open_raster(path, var="B04")
    close(raster, RED[:2])
    np.testing.assert_array_equal(raster.time, pd.to_datetime(times[::2]))


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda item: item["assets"].pop("B04"), "has no asset B04"),
        (lambda item: item["assets"]["B04"].update(href="gone.tif"), "gone.tif does not exist"),
        (lambda item: item["properties"].update({"proj:epsg": 32634}), r"32633 \(2.*32634 \(1"),
        (lambda item: item["assets"].update(B04=item["assets"]["SCL"]), "another pixel size"),
        (lambda item: item["assets"]["B04"].update(href=item["assets"]["SCL"]["href"]), "declares"),
    ],
)
@pytest.mark.parametrize("remote", [False, True])
def test_a_faulty_item_is_named(items, spoil, words, remote):
    spoil((features := features_of(items))[1])
    save_items(items, features)
    with serving(items.parent) as server, pytest.raises(LocalcovError, match=words) as caught:
        localcov.open_raster(f"{server.url}/items.json" if remote else items, var="B04").compute()
    assert features[1]["id"] in str(caught.value)
    assert "\n" not in str(caught.value)


def test_a_year_opens_unread_and_a_window_fetches_its_own_blocks(tmp_path):
    noise = np.random.default_rng(0).random((1, 2048, 2048))
    features = features_of(sentinel2_items(tmp_path, DATES[:1], noise, noise, SCL[:1]))
    for day in pd.date_range("2023", periods=72, freq="5D"):
        features.append(item := copy.deepcopy(features[0]) | {"id": str(day)})
        item["properties"]["datetime"] = day.isoformat()
        item["assets"]["B04"] |= {"href": "absent.tif", "proj:shape": [10980, 10980]}
    save_items(tmp_path / "items.json", features)
    with serving(tmp_path) as server:
        raster = localcov.open_raster(f"{server.url}/items.json", var="B04")
        assert raster.shape == (73, 10980, 10980)
        assert raster.data.npartitions <= 73 * 36
        ranges = []
        server.fault = lambda _, request: ranges.append(request.headers.get("Range"))
        np.testing.assert_allclose(
            raster[0, 600:700, 600:700], noise[0, 600:700, 600:700], atol=1e-4
        )
    fetched = sum(np.ptp([*map(int, text[6:].split("-"))]) for text in filter(None, ranges))
    assert fetched < next(tmp_path.glob("*/B04.tif")).stat().st_size / 4


def test_storage_options_stay_with_the_catalogue_s_server(items):
    with serving(items.parent) as ours, serving(items.parent) as theirs:
        features, seen = features_of(items), set()
        features[1]["assets"]["B04"]["href"] = theirs.url + features[1]["assets"]["B04"]["href"][1:]
        save_items(items, features)
        ours.fault = theirs.fault = lambda _, r: seen.add((r.server, r.headers["Token"]))
        options = {"headers": {"Token": "dummy"}}
        close(read(f"{ours.url}/items.json", var="B04", storage_options=options)[0], RED)
    assert seen == {(ours, "dummy"), (theirs, None)}


def test_bands_and_their_normalised_difference(items):
    raster = localcov.open_raster(items, var="red, SCL,nd(B08,B04)")
    assert raster.dims == ("time", "band", "y", "x")
    assert raster.band.values.tolist() == ["red", "SCL", "nd(B08,B04)"]
    close(raster, np.stack([RED, SCL.repeat(2, 1).repeat(2, 2), (NIR - RED) / (NIR + RED)], 1))
    close(raster[1, 1, 7:20, 3:9], SCL[1].repeat(2, 0).repeat(2, 1)[7:20, 3:9])


@pytest.mark.parametrize("name", ["a.nc", "a.zarr", "folder"])
def test_several_variables_of_any_input(tmp_path, name):
    first, second, path = surface(), surface(seed=1), tmp_path / name
    second[0, 0] = -first[0, 0]
    both = xr.Dataset({"a": labelled(first, units="m"), "b": labelled(second, units="m")})
    if name == "folder":
        path.mkdir()
        gdal_file(path / "x_a.tif", first)
        gdal_file(path / "x_b.tif", second)
    else:
        both.to_netcdf(path) if name == "a.nc" else both.to_zarr(path, consolidated=False)
    same(path, [second, first], var="b,a")
    total = first + second
    same(path, (first - second) / np.where(total == 0, np.nan, total), var="nd(a, b)")
    with pytest.raises(LocalcovError, match="no variable 'c'"):
        localcov.open_raster(path, var="a,c")


def test_a_folder_of_sentinel_2(tmp_path):
    for day in DATES:
        gdal_file(tmp_path / f"T33TUN_{day:%Y%m%d}_B08.tif", COUNTS)
        gdal_file(
            tmp_path / f"T33TUN_{day:%Y%m%d}_B11.tif",
            COUNTS[::2, ::2],
            transform=UTM @ Affine.scale(2),
        )
    values, said = read(tmp_path, var="B11,B08")
    close(values[2], [COUNTS[::2, ::2].repeat(2, 0).repeat(2, 1), COUNTS])
    assert "25 January 2022" in said
    (tmp_path / "T33TUN_20220130_B08.tif").unlink()
    assert "25 January 2022" not in read(tmp_path, var="B08")[1]
    with pytest.raises(LocalcovError, match="B11 and B08 differ in their dates"):
        read(tmp_path, var="B11,B08")


def test_items_are_no_table_and_polygons_no_items(items, tmp_path):
    geopandas.read_file(items)[["geometry"]].to_file(plain := tmp_path / "a.json", driver="GeoJSON")
    assert [is_table(items), is_vector(f"{items}:SCL"), is_vector(items)] == [False, False, True]
    assert is_vector(plain)
    assert is_vector(f"{plain}:a")
    with pytest.raises(LocalcovError, match="is GeoJSON, not a raster"):
        localcov.open_raster(plain)
    assert list(localcov.info(items)["variables"]) == ["B04", "B08", "SCL"]
    next(tmp_path.glob("*/B04.tif")).unlink()
    assert list(localcov.info(items)["variables"]) == ["B08", "SCL"]
    shutil.rmtree(next(tmp_path.glob("S2A*")))
    with pytest.raises(LocalcovError, match="does not exist"):
        localcov.info(items)


@pytest.mark.filterwarnings("ignore::localcov.LocalcovWarning")
def test_the_commands_take_items_and_say_what_was_done(items, cli, tmp_path):
    masking = "--mask", f"{items}:SCL", "--mask-values", "9"
    outcome = cli("fill", items, tmp_path / "a.zarr", "--var", "B04,B08", *masking)
    assert "B08, in 1 of 3 items: counts become reflectance, and the undeclared" in outcome.err
    filled = xr.open_zarr(tmp_path / "a.zarr").sel(band="B08")
    np.testing.assert_array_equal(filled.sd > 0, SCL.repeat(2, 1).repeat(2, 2) == 9)
    outcome = cli("zones", items, items, tmp_path / "a.csv", "--var", "nd(B08,B04)")
    assert "undeclared offset" in outcome.err
    means = pd.read_csv(tmp_path / "a.csv")["mean"][:3]
    np.testing.assert_allclose(means, ((NIR - RED) / (NIR + RED)).mean((1, 2)), rtol=0.01)
