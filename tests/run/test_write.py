"""`write` in one process: what it stores, what it keeps and what it refuses."""

import json
import os
import shutil

import dask
import numpy as np
import pytest
import rasterio
import xarray as xr
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import localcov
from localcov import LocalcovError
from localcov.io.folder import Folder
from localcov.io.store import stored as store
from localcov.metadata import Description
from localcov.rasters import dask_arrays
from localcov.run import sizing
from tests.run import toy


class Stop(Exception):
    pass


def interrupt(result, out, after=1, **options):
    """Cancel a run from its progress function, as the dashboard does."""

    def stop(progress):
        if progress.done >= after:
            raise Stop

    with dask.config.set(scheduler="sync"), pytest.raises(Stop):
        localcov.write(result, out, progress=stop, **options)


def contents(folder):
    return {str(p.relative_to(folder)): p.read_bytes() for p in folder.rglob("*") if p.is_file()}


@settings(max_examples=12, deadline=None, derandomize=True, suppress_health_check=list(HealthCheck))
@given(
    shape=st.tuples(st.integers(1, 140), st.integers(1, 140)),
    own=st.integers(20, 100),
    chunk=st.integers(30, 90),
    stride=st.integers(1, 4),
)
def test_any_shape_chunking_and_stride(tmp_path_factory, shape, own, chunk, stride):
    values = np.random.default_rng(0).normal(size=shape).astype("f4")
    out = tmp_path_factory.mktemp("any") / "out.zarr"
    localcov.write(toy.estimate(xr.DataArray(values).chunk(own), stride=stride, chunk=chunk), out)
    with xr.open_zarr(out, chunks=None) as stored:
        for name, whole in toy.maps_of(np.pad(values, 2, constant_values=np.nan), 2).items():
            np.testing.assert_allclose(stored[name], whole[::stride, ::stride], atol=1e-6)


def test_write_goes_through_map_overlap(scene, monkeypatch):
    """The values in the store are those that dask's ``map_overlap`` gave while writing."""
    assert dask_arrays.map_overlap is dask.array.map_overlap
    result, depths = scene.result(), []

    def negating(function, *arrays, depth, **options):
        depths.append(depth)
        return dask.array.map_overlap(function, *(-a for a in arrays), depth=depth, **options)

    monkeypatch.setattr(dask_arrays, "map_overlap", negating)
    localcov.write(result, scene.out)
    assert all(depth == {0: 2, 1: 2} for depth in depths)
    toy.assert_right(scene.out, -scene.field)


def test_no_file_is_written_twice(scene, monkeypatch):
    keys, put = [], Folder.put
    monkeypatch.setattr(Folder, "put", lambda self, files: (keys.extend(files), put(self, files)))
    localcov.write(toy.estimate(toy.field(130, 4200), chunk=100), scene.out)
    chunks = [key for key in keys if key[-1].isdigit()]
    assert any(key.startswith("overviews/16/mean") for key in chunks)
    assert len(chunks) == len(set(chunks))


def test_layers_and_their_coordinates(scene):
    times = np.array(["2020-01-01", "2020-02-01"], "M8[ns]")
    stack = xr.concat([scene.field, -scene.field], xr.DataArray(times, dims="time"))
    stack = stack.assign_coords(sensor=("time", ["a", "bé"])).transpose("y", "time", "x")
    localcov.write(toy.estimate(stack, chunk=100), scene.out)
    with xr.open_zarr(scene.out, decode_coords="all") as stored:
        np.testing.assert_array_equal(stored.time, times)
        assert stored.sensor.values.tolist() == ["a", "bé"]
        assert stored["mean"].rio.crs.to_epsg() == 32633
        assert stored.rio.transform() == scene.field.rio.transform()
        np.testing.assert_array_equal(stored["mean"][0], -stored["mean"][1])


def test_empty_chunks_are_neither_computed_nor_stored(scene):
    field = scene.field.copy()
    field[50:] = field[:, 50:] = np.nan
    report = localcov.write(toy.estimate(field, chunk=64, control=scene.folder), scene.out)
    assert scene.computed() == 1
    for name in ("mean", "top", "flags"):
        assert set(contents(scene.out / name)) == {"zarr.json", "checksums/0", "0/0"}
    toy.assert_right(scene.out, field)
    assert f"({192**2 - 50**2:,}) no input data" in report


def test_variables_and_bounds(scene, cli, refused):
    x, y = scene.field.x.values, scene.field.y.values
    box = x[20] - 1, y[99] - 1, x[119] + 1, y[40] + 1
    assert cli(*scene.arguments("--variables=top", "--bounds", *box)).status == 0
    with xr.open_zarr(scene.out, decode_coords="all") as stored:
        assert set(stored) == {"top", "flags"}
        np.testing.assert_array_equal(stored.x, x[20:120])
        assert stored["top"][2, 2] == scene.field[40:45, 20:25].max()
        assert json.loads(stored.attrs["localcov_input_options"]) == {"bounds": list(box)}
    assert "mean, top, flags" in refused(*scene.arguments("--overwrite", "--variables=median"))


@pytest.mark.parametrize("suffix", [".tif", ".nc"])
def test_a_file_resumes_too(scene, suffix):
    out = scene.folder / f"out{suffix}"
    interrupt(scene.result(), out)
    assert not out.exists()
    assert not localcov.info(out)["complete"]
    assert "keeping" in localcov.write(scene.result(), out, resume=True)
    found = localcov.open_raster(out, **{"band": 2} if suffix == ".tif" else {"var": "top"})
    assert found[100, 100] == scene.field[98:103, 98:103].max()
    assert [path.name for path in scene.folder.glob("out*")] == [out.name]


def test_a_resumed_store_is_the_same_to_the_byte(scene):
    whole = scene.folder / "whole.zarr"
    localcov.write(scene.result(), whole)
    interrupt(scene.result(), scene.out)
    interrupt(scene.result(), scene.out, after=4, resume=True)
    localcov.write(scene.result(chunk=None), scene.out, resume=True)
    assert contents(scene.out) == contents(whole)
    before = scene.computed()
    assert "complete already" in localcov.write(scene.result(), scene.out, resume=True)
    assert scene.computed() == before


def test_chunks_that_a_power_cut_emptied_are_done_again(scene):
    interrupt(scene.result(), scene.out, after=3)
    (scene.out / "top/0/0").write_bytes(b"")
    (scene.out / store.RECEIPTS / "0.1").write_bytes(b"")
    localcov.write(scene.result(), scene.out, resume=True)
    toy.assert_right(scene.out, scene.field)


def test_resuming_other_work_is_refused(scene, refused):
    interrupt(scene.result(), scene.out)
    before = contents(scene.out)
    for option, told in {
        "--chunk=32": "chunk was 64 and is now 32",
        "--variables=top": "variables was",
        "--nodata=5": "nodata was not given and is now 5",
    }.items():
        assert told in refused(*scene.arguments("--resume", option))
    assert "command was toy" in refused("ingest", scene.input, scene.out, "--resume")
    source = localcov.open_raster(scene.input)
    with pytest.raises(LocalcovError, match="input has changed"):
        localcov.write(toy.estimate(source.copy(data=source.data * 2)), scene.out, resume=True)
    with rasterio.open(scene.input, "r+") as file:
        file.write(np.ones((1, 1, 1), "f4"), window=((150, 151), (150, 152)))
    assert "input has changed" in refused(*scene.arguments("--resume"))
    assert contents(scene.out) == before


def test_the_old_result_stays_until_the_new_one_is_whole(scene, refused):
    localcov.write(scene.result(), scene.out)
    before = contents(scene.out)
    assert "--overwrite" in refused(*scene.arguments())
    refused(*scene.arguments("--overwrite", "--band=7"))
    interrupt(scene.result(bandwidth=3), scene.out, overwrite=True)
    assert contents(scene.out) == before
    assert "unfinished" in localcov.info(scene.out)["replacement"]
    localcov.write(scene.result(bandwidth=3), scene.out, resume=True)
    toy.assert_right(scene.out, scene.field, bandwidth=3)
    assert [path.name for path in scene.folder.glob("out*")] == ["out.zarr"]


def test_overwrite_spares_the_input(scene, refused):
    source, link = scene.folder / "in.zarr", scene.folder / "link.zarr"
    localcov.ingest(scene.input, source)
    link.symlink_to(source)
    os.link(scene.input, scene.folder / "same.tif")
    before = contents(scene.folder)
    for given_, out in (
        (source, source),
        (source, link),
        (source, source / "inside.zarr"),
        (source / "value", source),
        (scene.input, scene.folder / "same.tif"),
    ):
        assert "the input" in refused("estimate", given_, out, "--overwrite")
    for opened in localcov.open_raster(source), xr.open_zarr(source)["value"]:
        for derived in opened, opened * 2:
            with pytest.raises(LocalcovError, match="the input"):
                localcov.write(toy.estimate(derived), source, overwrite=True)
    assert contents(scene.folder) == before


@pytest.mark.parametrize("kind", ["folder", "file", "other store", "result and more", "new array"])
def test_overwrite_spares_what_is_not_a_result(scene, refused, kind):
    if kind == "file":
        scene.out.write_text("notes")
    elif kind == "other store":
        scene.field.to_zarr(scene.out, consolidated=False)
    elif kind == "folder":
        scene.out.mkdir()
    else:
        localcov.write(scene.result(), scene.out)
    if kind == "new array":
        shutil.copytree(scene.out / "top", scene.out / "mine")
    elif kind in ("folder", "result and more"):
        (scene.out / "notes.txt").write_text("notes")
    before = contents(scene.folder)
    for option in ("--overwrite", "--resume"):
        assert "choose another name" in refused(*scene.arguments(option))
    assert contents(scene.folder) == before


@pytest.mark.parametrize(
    ("name", "told"), [("out.png", "end it in .zarr"), ("no/out.zarr", "does not exist")]
)
def test_senseless_outputs(scene, refused, name, told):
    assert told in refused("estimate", scene.input, scene.folder / name)


def test_a_corrupt_input_chunk_is_named(scene, refused):
    source = scene.folder / "in.zarr"
    localcov.ingest(scene.input, source, chunk=64)
    (source / "value/2/2").write_bytes(b"broken")
    assert f"{source} is damaged: value/2/2" in refused("estimate", source, scene.out, "--quiet")
    assert not store.status(scene.out).complete


def test_dry_run(scene, cli):
    status, out, _ = cli(*scene.arguments("--dry-run"))
    assert status == 0
    rows = dict(line.strip().split("  ", 1) for line in out.splitlines() if line[0] == " ")
    assert rows["halo"].strip() == "2 pixels"
    assert rows["chunks"].strip() == "9 of 64 x 64 pixels"
    assert f"({192**2 * 9 / 1000:.0f} kB uncompressed)" in rows["output size"]
    assert {"memory per worker", "time"} <= rows.keys()
    assert not scene.out.exists()


def test_progress_rises_to_the_total(scene):
    seen = []
    localcov.write(scene.result(), scene.out, progress=seen.append)
    done = [progress.done for progress in seen]
    assert done == sorted(done)
    assert tuple(seen[-1]) == (9, 9, 0)


def test_the_summary_is_true(scene):
    report = localcov.write(scene.result(), scene.out)
    truth = toy.maps_of(np.pad(scene.field.values, 2, constant_values=np.nan), 2)
    assert f"({np.count_nonzero(truth['flags'] == 2):,}) beside a gap" in report
    assert "(100) no input data" in report
    deciles = localcov.info(scene.out)["summary"]["deciles"]["mean"]
    np.testing.assert_allclose(deciles, np.nanquantile(truth["mean"], [0.1, 0.5, 0.9]), atol=0.02)


def test_the_summary_says_what_the_description_asks(scene):
    depth = xr.zeros_like(scene.field).where(scene.field.notnull(), 3)
    described = Description(counted="depth", counted_some="$count pits, $mean deep. {0} $x")
    result = xr.Dataset({"top": scene.field.fillna(0), "depth": depth}, attrs=described.attrs())
    assert "100 pits, 3 deep. {0} $x" in localcov.write(result, scene.out)


def test_a_changed_result_is_stored_as_it_is(scene):
    changed = scene.result().isel(y=slice(5, 150)).transpose("x", "y")
    changed["mean"] = changed["mean"] * 2
    changed["count"] = changed["mean"].notnull().sum()
    localcov.write(changed, scene.out)
    with xr.open_zarr(scene.out, decode_coords="all") as stored:
        for name, data in changed.data_vars.items():
            np.testing.assert_array_equal(stored[name].transpose(*data.dims), data)


def test_a_raster_of_a_million_squared_begins_with_small_graphs(tmp_path, monkeypatch):
    sizes, get = [], dask.get
    monkeypatch.setattr(sizing, "REGION_SECONDS", 0)
    monkeypatch.setattr(
        dask, "get", lambda graph, key: (sizes.append(len(graph)), get(graph, key))[1]
    )
    ocean = dask.array.full((10**6, 10**6), np.nan, chunks=4096, dtype="f4")
    with pytest.warns(localcov.LocalcovWarning, match="the disk has"):
        interrupt(toy.estimate(ocean), tmp_path / "out.zarr", after=2)
    assert 0 < max(sizes) < 200
    assert store.status(tmp_path / "out.zarr").total > 200_000
