"""What lies at the output already: a finished file, an old store, a dead draft, another's data."""

import json
import os
import shutil
from pathlib import Path

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import localcov
from localcov.run import recipe
from localcov.run.recipe import VERSION
from tests.io.flaky import serving
from tests.run import toy
from tests.run.processes import PYTHON
from tests.run.test_write import contents


@pytest.mark.parametrize("name", ["out.tif", "out.nc"])
def test_resuming_a_finished_file(scene, cli, refused, name):
    scene.out = scene.folder / name
    assert cli(*scene.arguments()).status == 0
    before = scene.out.stat().st_mtime_ns, scene.computed()
    for options in ["--resume"], ["--resume", "--overwrite"]:
        status, _, err = cli(*scene.arguments(*options))
        assert (status, err.strip()) == (0, f"{scene.out} is complete already.")
    assert "bandwidth was 2" in refused(*scene.arguments("--resume", "--bandwidth=3"))
    with serving(scene.folder) as server:
        remote = f"s3://bucket/{name}"
        told = localcov.write(scene.result(), remote, resume=True, storage_options=server.s3)
    assert "complete already" in told
    assert (scene.out.stat().st_mtime_ns, scene.computed()) == before
    assert [path.name for path in scene.folder.glob("out*")] == [name]
    assert "Wrote" in cli(*scene.arguments("--resume", "--overwrite", "--bandwidth=3")).err
    toy.field(seed=1).rio.to_raster(scene.input)
    assert "input has changed" in refused(*scene.arguments("--resume", "--bandwidth=3"))


@pytest.fixture
def released(tmp_path):
    """Version 0.1.0 wrote these from memory://released/, which has no times and is everywhere."""
    shutil.unpack_archive(Path(__file__).with_name("resumable_0.1.0.zip"), tmp_path)
    memory = fsspec.filesystem("memory")
    for name in "dem.tif", "mask.tif":
        memory.pipe(f"/released/{name}", (tmp_path / name).read_bytes())
    yield tmp_path
    memory.rm("/released", recursive=True)


DEM = "memory://released/dem.tif"


@pytest.mark.parametrize(
    ("command", "options"),
    [
        ("ingest", []),
        ("estimate", ["--bandwidth=6"]),
        ("fill", ["--mask=memory://released/mask.tif"]),
        ("spectral", ["--window=16"]),
    ],
)
def test_a_complete_store_of_the_first_version(released, cli, refused, command, options):
    before = contents(out := released / f"{command}.zarr")
    status, _, err = cli(command, DEM, out, *options, "--resume")
    assert status == 0, err
    assert "is complete already" in err
    assert "none are recorded" in cli("info", out, "--verify").out
    assert "nodata was not given" in refused(command, DEM, out, *options, "--resume", "--nodata=7")
    toy.field(40, 48).rio.to_raster(released / "other.tif")
    fsspec.filesystem("memory").pipe(DEM, (released / "other.tif").read_bytes())
    assert "input has changed" in refused(command, DEM, out, *options, "--resume")
    assert contents(out) == before


def test_an_unfinished_store_of_the_first_version(released, cli, refused):
    line = refused("ingest", DEM, out := released / "unfinished.zarr", "--resume")
    assert all(words in line for words in ("unfinished", "0.1.0", "--overwrite"))
    assert cli("ingest", DEM, out, "--overwrite").status == 0


def test_a_new_option_counts_unless_it_has_its_default():
    result = xr.Dataset({"z": ("x", [1.0])})
    then = {"command": "estimate", VERSION: "0.1.0"}
    now = {"command": "estimate", VERSION: "9"}
    assert recipe.change_since(then, now | {"lag": 1, "new": None}, result, None) is None
    assert "lag was not given" in recipe.change_since(then, now | {"lag": 2}, result, None)


def test_a_file_that_another_process_has_open_is_not_replaced(scene, processes, refused):
    scene.out = scene.folder / "theirs.nc"
    scene.field.to_netcdf(scene.out)
    code = f"import netCDF4, time; f = netCDF4.Dataset({str(scene.out)!r}, 'a'); print('open')"
    processes.start(PYTHON, "-uc", f"{code}; time.sleep(600)").await_output("open")
    before = scene.out.read_bytes()
    localcov.ingest(scene.field, store := scene.folder / "store.zarr")
    for command in scene.arguments(), ("export", store, scene.out):
        assert "never replaced" in refused(*command, "--overwrite")
    assert scene.out.read_bytes() == before
    (cut := scene.folder / "cut.tif").write_bytes(scene.input.read_bytes()[:20])
    assert "cannot be read" in refused("export", store, cut, "--overwrite")


def test_the_draft_of_a_killed_export_is_swept_up(tmp_path, processes):
    localcov.ingest(toy.field(), store := tmp_path / "a.zarr")
    stall = "progress=lambda _: print('stalled') or time.sleep(600)"
    code = f"import localcov, time; localcov.export('{store}', '{tmp_path}/a.nc', {stall})"
    (process := processes.start(PYTHON, "-uc", code)).await_output("stalled")
    (far := tmp_path / ".localcov-00000000-1-abcdefgh.partial").mkdir()
    localcov.export(store, tmp_path / "b.nc")
    assert len(list(tmp_path.glob(".*"))) == 2  # Both may still be in use.
    process.end()
    os.utime(far, (1e9, 1e9))
    localcov.export(store, tmp_path / "a.nc")
    assert sorted(os.listdir(tmp_path)) == ["a.nc", "a.zarr", "b.nc"]


def test_each_side_has_storage_options_of_its_own(tmp_path, cli):
    for name in "public", "private":
        (tmp_path / name).mkdir()
    (field := toy.field()).rio.to_raster(tmp_path / "public/in.tif")
    with serving(tmp_path / "public") as public, serving(tmp_path / "private") as private:
        public.fault = lambda _, request: 403 if "Authorization" in request.headers else None
        private.fault = lambda _, request: None if "Authorization" in request.headers else 403
        anonymous = {"endpoint_url": public.s3["endpoint_url"], "anon": True}
        store = "s3://bucket/a.zarr"
        sides = {"storage_options": private.s3, "input_storage_options": anonymous}
        localcov.ingest("s3://bucket/in.tif", store, **sides)
        shared = f"--storage-option=config_kwargs={json.dumps(private.s3['config_kwargs'])}"
        reading = [f"--input-storage-option={k}={v}" for k, v in list(private.s3.items())[:3]]
        writing = [f"--output-storage-option={k}={v}" for k, v in anonymous.items()]
        assert cli("export", store, "s3://bucket/a.tif", shared, *reading, *writing).status == 0
    toy.assert_copy(tmp_path / "private/a.zarr", field)
    np.testing.assert_array_equal(localcov.open_raster(tmp_path / "public/a.tif"), field)


@pytest.mark.parametrize("suffix", [".nc", ".zarr"])
def test_columns_with_any_name(tmp_path, cli, suffix):
    x, y, z = names = "east\n(m)", "north/m", "depth\n(m)"
    table = pd.DataFrame(np.random.default_rng(0).random((40, 3)) * 100, columns=names)
    table.to_csv(tmp_path / "a.csv", index=False)
    out = tmp_path / f"out{suffix}"
    options = "--x", x, "--y", y, "--value", z, "--resolution=20"
    status, _, err = cli("krige", tmp_path / "a.csv", out, *options)
    assert status == 0, err
    with xr.open_dataset(out) as result:
        assert result.prediction.dims == ("north_m", "east_(m)")
        assert np.ptp(result["north_m"].values) > 50
