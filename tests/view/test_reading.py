"""What is read for a view, and where it is drawn."""

import shutil

import numpy as np
import pytest
import rioxarray  # noqa: F401
import xarray as xr
from affine import Affine

import localcov
from localcov.io.store.stored import CheckedStore
from localcov.metadata import Kind, Meaning
from localcov.view.opening import scene_at, scene_of
from localcov.view.scene import INPUT
from localcov.view.tiles import Box, Tile, hillshade, ticks
from tests.view.terrain import interrupt, place


@pytest.mark.parametrize("seed", range(8))
def test_each_value_is_drawn_where_it_lies(seed):
    """The values are their own coordinates, whichever way the axes run and are ordered."""
    random = np.random.default_rng(seed)
    x = 1000 + 3.0 * np.arange(random.integers(50, 400))[:: random.choice([-1, 1])]
    y = 7000 + 5.0 * np.arange(random.integers(50, 400))[:: random.choice([-1, 1])]
    x, y = (xr.DataArray(v, {name: v}, name) for name, v in (("x", x), ("y", y)))
    result = xr.Dataset({"east": 0 * y + x, "north": y + 0 * x})
    scene = scene_of(result.transpose(*random.permutation(["x", "y"]).tolist()))
    box = Box.around(1100, 7100, *random.uniform(20, 2000, 2))
    tile = scene.maps.read(["east", "north"], box, (100, 80), {})
    xs, ys = tile.centres()
    step = tile.box.width / len(xs) / 3
    assert abs(tile.values["east"] - xs).max() <= 3 * (step - 1) / 2 + 1e-6
    assert abs(tile.values["north"] - ys[:, None]).max() <= 5 * (step - 1) / 2 + 1e-6
    assert tile.values["east"].size < 3 * 100 * 80
    assert scene.maps.read(["east"], Box(0, 1, 0, 1), (100, 80), {}) is None


def test_a_far_view_reads_overviews_alone(maps, monkeypatch):
    scene, keys, get = scene_at(maps), [], CheckedStore.read
    monkeypatch.setattr(
        CheckedStore, "read", lambda store, key: keys.append(key) or get(store, key)
    )
    tile = scene.maps.read(["alpha"], scene.frame.box, (300, 300), {})
    ground = scene.read_input(scene.frame.box, (300, 300), {})
    assert {key.rsplit("/", 2)[0] for key in keys} == {"overviews/4/alpha", "overviews/4/input"}
    means = xr.open_zarr(maps)["alpha"].coarsen(x=4, y=4).mean().values
    np.testing.assert_allclose(tile.values["alpha"][::-1], means, atol=0.01)
    assert ground.box == tile.box

    keys.clear()
    scene.maps.read(["alpha"], Box.around(*place(100, 100), 900, 900), (300, 300), {})
    assert len(keys) == 1
    assert keys[0].startswith("alpha/")


@pytest.mark.parametrize("suffix", [".tif", ".nc"])
def test_exports_look_like_the_store(maps, tmp_path, suffix):
    localcov.export(maps, out := tmp_path / f"maps{suffix}")
    stored, exported = scene_at(maps), scene_at(out)
    assert exported.names == stored.names
    assert exported.is_terrain
    box = Box.around(*place(310, 405), 500, 500)
    one, other = (s.maps.read(["alpha"], box, (300, 300), {}) for s in (stored, exported))
    assert other.box == pytest.approx(one.box)
    np.testing.assert_array_equal(other.values["alpha"], one.values["alpha"])


def test_the_input_is_found_beside_a_moved_result_or_in_its_overviews(dem, tmp_path):
    (old := tmp_path / "old").mkdir()
    source = localcov.open_raster(shutil.copy(dem, old))
    localcov.write(localcov.estimate(source), old / "maps.zarr")
    new = old.rename(tmp_path / "new")
    assert scene_at(new / "maps.zarr").source.shape == source.shape
    (new / dem.name).unlink()
    alone = scene_at(new / "maps.zarr")
    assert alone.source is None
    heights = alone.read_input(alone.frame.box, (2000, 2000), {}).values[INPUT]
    assert np.nanmean(heights) == pytest.approx(float(localcov.open_raster(dem).mean()), abs=0.1)


def test_an_unfinished_store_has_the_whole_hillshade(dem, tmp_path):
    interrupt(localcov.estimate(localcov.open_raster(dem), chunk=256), out := tmp_path / "a.zarr")
    scene = scene_at(out)
    view = scene.frame.box, (300, 300), {}
    assert np.isfinite(scene.maps.read(["alpha"], *view).values["alpha"]).mean() < 0.9
    assert np.isfinite(scene.read_input(*view).values[INPUT]).mean() > 0.99


def test_a_source_from_elsewhere_is_refused(maps, dem):
    source = localcov.open_raster(dem)
    with pytest.raises(localcov.LocalcovError, match="does not lie where"):
        scene_at(maps, source.assign_coords(x=source.x + 1e5))


def test_a_changed_result_is_not_drawn_from_its_stores_overviews(maps):
    stored = xr.open_zarr(maps, decode_coords="all")
    assert scene_of(stored).maps.overviews
    changed = scene_of(stored.assign(alpha=stored["alpha"] + 10))
    assert np.nanmin(changed.sample("alpha", {})) > 10


def test_fixed_parameters_come_after_fitted_ones(dem):
    result = localcov.spectral(localcov.open_raster(dem), nu=0.75)
    assert scene_of(result).names[:2] == ["range", "microergodic"]


@pytest.mark.parametrize(
    ("transform", "crs", "bearing", "on_screen"),
    [
        (Affine(10, 0, 0, 0, -10, 0), None, 30, 30),
        (Affine(10, 0, 0, 0, 25, 0), None, 30, 30),
        (Affine(1e-3, 0, 10, 0, -1e-3, 60), "EPSG:4326", 30, 30),
        # Rows that run 20° north of east are drawn level, which turns everything clockwise.
        (Affine.rotation(20) @ Affine.scale(10, -10), None, 30, 50),
    ],
)
def test_ticks_point_along_their_bearing_and_thin_out(transform, crs, bearing, on_screen):
    ones = xr.DataArray(np.ones((200, 200)), dims=("y", "x")).rio.write_transform(transform)
    ones = ones.rio.write_crs(crs) if crs else ones
    axis = (bearing * ones).assign_attrs(Meaning(Kind.AXIS, of="ratio").attrs())
    scene = scene_of(xr.Dataset({"ratio": 2 * ones, "axis": axis}))
    frame = scene.frame
    counts = []
    for share in (1, 0.5):
        view = Box.around(*frame.box.centre, share * frame.box.width, share * frame.box.height)
        tile = scene.maps.read(scene.names, view, (200, 200), {})
        x0, y0, x1, y1 = ticks(tile, scene.ellipse, frame, view, 10)
        east, north = x1 - x0, (y1 - y0) * frame.aspect()
        np.testing.assert_allclose(np.degrees(np.arctan2(east, north)), on_screen, atol=0.2)
        counts.append(len(east))
    assert counts[1] == pytest.approx(counts[0], rel=0.15)
    if crs:
        assert frame.aspect() == pytest.approx(2, rel=0.01)


def test_slopes_that_face_the_upper_left_are_lit():
    north, east = np.indices((9, 9), dtype=float)
    lit, flat, dark = (
        hillshade(Tile({"z": z}, Box(0, 9, 0, 9)), "z", 1).mean()
        for z in (east - north, 0 * east, north - east)
    )
    assert lit > flat > dark
    assert flat == pytest.approx(np.sqrt(0.5))


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("dem/carrizo_lidar.tif", True),
        ("dem/N44W072.hgt", True),
        ("dem/exploradores_aster.tif", True),
        ("sar/sentinel1_rtc_vh.tif", False),
        ("heaton/satellite_train.tif", False),
        ("optical/landsat7_slc_off_b4.nc", False),
    ],
)
def test_only_terrain_gets_a_hillshade(data, name, expected):
    assert scene_of(None, data / name).is_terrain is expected
