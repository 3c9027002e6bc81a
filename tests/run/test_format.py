"""Format 1, as docs/format.md gives it. Stores outlive versions, so none of this may change."""

import json
import shutil
import warnings
from pathlib import Path

import numpy as np
import pytest
import rasterio
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from numcodecs import Blosc

import localcov
from localcov.io.store import overviews, stored
from localcov.io.store.chunks import round_bits
from localcov.io.store.stored import open_store
from localcov.metadata import Kind, Meaning
from tests.run import toy
from tests.run.test_write import interrupt


@pytest.fixture(scope="module")
def field():
    return toy.field(70, 4200)


@pytest.fixture(scope="module")
def path(tmp_path_factory, field):
    out = tmp_path_factory.mktemp("format") / "out.zarr"
    localcov.write(toy.estimate(field, chunk=512), out)
    return out


def test_the_root(path):
    members = {".zmetadata", "zarr.json", "overviews", "mean", "top", "flags", "x", "y"}
    assert {each.name for each in path.iterdir()} == members | {"spatial_ref"}
    root = json.loads((path / "zarr.json").read_text())
    assert (root["zarr_format"], root["node_type"]) == (3, "group")
    assert "overviews/16/input" in root["consolidated_metadata"]["metadata"]
    attrs = root["attributes"]
    assert json.loads(attrs.pop("localcov_recipe"))["variables"] == ["mean", "top", "flags"]
    assert attrs.pop("localcov_tiling")[0] == 512
    summary = json.loads(attrs.pop("localcov_summary"))
    assert set(summary) == {"variable", "cells", "valued", "flags", "deciles"}
    assert attrs == {
        "Conventions": "CF-1.10",
        "localcov_format": 2,
        "localcov_description": "{}",
        "localcov_complete": 1,
        "localcov_estimator": "toy",
        "localcov_options": '{"bandwidth": 2}',
        "localcov_input": "an array",
        "localcov_input_options": "{}",
        "localcov_overviews": [4, 16],
        "localcov_version": localcov.__version__,
    }


def test_an_array_can_be_read_with_no_zarr_library(path, field):
    meta = json.loads((path / "top/zarr.json").read_text())
    assert meta["dimension_names"] == ["y", "x"]
    assert (meta["data_type"], meta["fill_value"]) == ("float32", "NaN")
    assert meta["chunk_key_encoding"] == {"name": "v2", "configuration": {"separator": "/"}}
    assert [codec["name"] for codec in meta["codecs"]] == ["bytes", "blosc"]
    assert meta["codecs"][1]["configuration"]["shuffle"] == "bitshuffle"
    assert meta["attributes"]["grid_mapping"] == "spatial_ref"
    assert json.loads((path / "flags/zarr.json").read_text())["fill_value"] == 1
    shape = meta["chunk_grid"]["configuration"]["chunk_shape"]
    chunk = np.frombuffer(Blosc().decode((path / "top/0/1").read_bytes()), "<f4").reshape(shape)
    assert chunk[30, 7] == field[28:33, 517:522].max()


def test_xarray_and_gdal_open_it_without_complaint(path, field):
    with warnings.catch_warnings(action="error"):
        plain = xr.open_zarr(path, decode_coords="all")
        tree = xr.open_datatree(path, engine="zarr")
    assert plain["flags"].dtype == np.uint8
    assert tree["overviews/4"]["mean"].sizes == {"y_4": 18, "x_4": 1050}
    with rasterio.open(f'ZARR:"{path}":/top') as file:
        assert file.crs.to_epsg() == 32633
        assert file.transform == field.rio.transform()
        np.testing.assert_array_equal(file.read(1), plain["top"])


@pytest.mark.parametrize("factor", [4, 16])
def test_overviews_are_means_in_the_right_place(path, field, factor):
    expected = stored.open_store(path)[["mean"]].assign(input=field).drop_vars("spatial_ref")
    for _ in range(factor.bit_length() // 2):
        expected = expected.coarsen(y=4, x=4, boundary="pad").mean()
    level = stored.open_store(path, factor=factor)
    for name in ("mean", "input"):
        np.testing.assert_allclose(level[name], expected[name], atol=1e-6)
    np.testing.assert_allclose(level.x[:-1], expected.x[:-1])
    np.testing.assert_allclose(level.y[:-1], expected.y[:-1])
    assert level.rio.bounds()[0] == field.rio.bounds()[0]


def test_a_run_can_be_watched(tmp_path, field):
    out = tmp_path / "out.zarr"
    assert stored.status(out) == (False, 0, 0)
    interrupt(toy.estimate(field, chunk=512), out)
    complete, done, total = stored.status(out)
    assert (complete, total) == (False, 9)
    with pytest.raises(localcov.LocalcovError, match="unfinished"):
        stored.open_store(out)
    assert stored.overview_factors(stored.open_store(out, unfinished=True)) == [4]
    row = stored.open_store(out, factor=4, unfinished=True).isel(y=10)
    assert row["mean"].count() == (row["flags"] != 128).sum() == 128 * done


def test_a_later_format_is_refused(tmp_path, refused):
    out = tmp_path / "out.zarr"
    localcov.ingest(np.random.default_rng(0).normal(size=(9, 9)), out)
    root = json.loads((out / "zarr.json").read_text())
    root["attributes"]["localcov_format"] = 3
    (out / "zarr.json").write_text(json.dumps(root))
    assert "upgrade" in refused("info", out)
    assert "upgrade" in refused("export", out, tmp_path / "out.nc")


@given(st.floats(width=32), st.integers(1, 23))
def test_rounding_keeps_its_promise(value, keep):
    (rounded,) = round_bits(np.array([value], "f4"), keep).tolist()
    if np.isfinite(value):
        assert abs(rounded - value) <= 2.0 ** -(keep + 1) * max(abs(value), 2.0**-126)
    else:
        np.testing.assert_equal(rounded, value)


def test_every_nan_stays_nan_when_rounded():
    bits = np.array([0x7FC00000, 0xFFC00000, 0x7FFFFFFF, 0xFFFFFFFF, 0x7F800001], "u4")
    assert np.isnan(round_bits(bits.view("f4"), 7)).all()


def test_angles_average_as_axes_and_flags_by_majority():
    angles = np.tile(np.array([2, 174], "f4"), (4, 2))
    assert overviews.coarsen(angles, Kind.AXIS).item() == pytest.approx(178)
    flags = (np.arange(16) < 9) * 2 + (np.arange(16) < 8) * 4
    assert overviews.coarsen(flags.astype("u1").reshape(4, 4), Kind.FLAGS).item() == 2


@pytest.mark.parametrize("step", [2, 4])
def test_each_coarser_copy_is_the_mean_of_all_its_cells(step):
    values = np.random.default_rng(0).normal(size=(2, 37, 50)).astype("f4")
    values[0, :9, :20] = np.nan
    for level, found in zip((1, 2, 3), overviews.coarser(values, Kind.VALUE, step), strict=False):
        side = step**level
        plain = xr.DataArray(values).coarsen(dim_1=side, dim_2=side, boundary="pad").mean()
        np.testing.assert_allclose(found, plain, atol=1e-6)


def test_only_a_declared_axis_is_averaged_as_one(tmp_path):
    degrees = np.tile(np.float32([200, 340]), (1100, 550))
    axis = Meaning(Kind.AXIS).attrs()
    result = xr.Dataset(
        {"aspect_angle": (("y", "x"), degrees), "grain": (("y", "x"), degrees, axis)}
    )
    localcov.write(result, tmp_path / "a.zarr")
    coarse = xr.open_zarr(tmp_path / "a.zarr", group="overviews/4")
    np.testing.assert_allclose(coarse.aspect_angle, 270)
    np.testing.assert_allclose(np.sin(np.radians(coarse.grain)), 0, atol=1e-4)
    localcov.export(tmp_path / "a.zarr", tmp_path / "a.tif")
    with (
        warnings.catch_warnings(action="ignore"),
        rasterio.open(tmp_path / "a.tif", overview_level=0) as file,
    ):
        np.testing.assert_allclose(file.read(1), 270)
        np.testing.assert_allclose(np.sin(np.radians(file.read(2))), 0, atol=1e-4)


def test_a_store_of_format_1_opens(cli, tmp_path):
    """The archive was written by version 0.1.0, and is never to be made again."""
    shutil.unpack_archive(Path(__file__).with_name("format_1.zip"), tmp_path)
    told = cli("info", tmp_path / "maps.zarr").out
    assert all(words in told for words in ("complete", "format 1", "with a standard error of"))
    angle = open_store(tmp_path / "maps.zarr").anisotropy_angle
    assert Meaning.read(angle.attrs).kind is Kind.AXIS
    assert cli("export", tmp_path / "maps.zarr", tmp_path / "maps.tif").status == 0
    with rasterio.open(tmp_path / "maps.tif") as file:
        assert (file.count, file.crs.to_epsg(), file.xy(0, 0)) == (7, 32633, (5e5, 4e6))
        assert np.nanmean(file.read(1)) == pytest.approx(1.025, abs=1e-3)
        assert np.count_nonzero(file.read(7) == 1) == 8


@pytest.mark.parametrize("kind", [Kind.VALUE, Kind.AXIS, Kind.FLAGS])
def test_a_large_tile_gets_the_overview_of_a_small_one(kind, monkeypatch):
    rng = np.random.default_rng(0)
    values = rng.uniform(-20, 50, (2, 24, 40)).astype("f4") + np.arange(40, dtype="f4") * 5
    values[rng.random(values.shape) < 0.3] = values[0, :9, :9] = np.nan
    if kind is Kind.FLAGS:
        values = rng.integers(0, 256, values.shape, "u1")
    plain = overviews.coarsen(values, kind)
    monkeypatch.setattr(overviews, "_COMPILED_CELLS", 0)
    found = overviews.coarsen(values, kind)
    assert found.dtype == plain.dtype
    np.testing.assert_allclose(found, plain, atol=2e-3)
