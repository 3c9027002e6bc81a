"""Damage to a store is refused by whatever reads it, found by info, and redone by --resume."""

import json
import shutil
from pathlib import Path

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import localcov
from localcov import LocalcovError
from localcov.io.store import stored
from localcov.io.store.chunks import PAGE, ChecksumTable, ChunkGrid
from tests.io.flaky import serving
from tests.run import toy
from tests.run.test_write import contents, interrupt

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")


def flip(path):
    content = bytearray(path.read_bytes())
    content[len(content) * 3 // 4] ^= 1
    path.write_bytes(content)


def zero(path):
    path.write_bytes(bytes(path.stat().st_size))


def plant(path):
    shutil.copy(path.with_name("0"), path)


def move_the_map(path):
    assert "499985" in path.read_text()
    path.write_text(path.read_text().replace("499985", "499984"))


HARMS = [Path.unlink, flip, zero]


class Strip:
    """A store of nine tiles in a row, one of them empty, with a live overview and a late one."""

    def __init__(self, folder):
        self.folder, self.field, self.whole = folder, toy.field(24, 4200), folder / "whole.zarr"
        self.field[:, 2500:3100] = np.nan
        localcov.write(self.result(), self.whole)

    def result(self):
        return toy.estimate(self.field, chunk=512, control=self.folder)

    def resume(self, out):
        """What is said, and how many tiles are computed."""
        (log := self.folder / "log").write_text("")
        return localcov.write(self.result(), out, resume=True), len(log.read_text().split())


@pytest.fixture(scope="module")
def strip(tmp_path_factory):
    return Strip(tmp_path_factory.mktemp("strip"))


@pytest.fixture
def out(strip, tmp_path):
    return shutil.copytree(strip.whole, tmp_path / "out.zarr")


def test_a_whole_store_verifies(strip, out, cli):
    status, told, _ = cli("info", out, "--verify")
    # Three maps of nine chunks, four at 1:4 and four of one at 1:16, and three coordinates each.
    assert (status, "all 76 chunks match" in told) == (0, True), told
    assert strip.resume(out)[1] == 0
    xr.open_zarr(out, consolidated=False).load()


@pytest.mark.parametrize(
    ("key", "harm", "tiles"),
    [
        *(("top/0/3", harm, 1) for harm in HARMS),
        ("flags/0/0", Path.unlink, 1),
        ("top/0/5", plant, 0),
        ("overviews/4/input/0/8", flip, 1),
        ("overviews/16/mean/0/0", zero, 0),
        ("overviews/4/x_4/0", flip, 0),
        ("x/0", Path.unlink, 0),
        ("y/0", flip, 0),
        ("x/zarr.json", Path.unlink, 0),
        ("spatial_ref/zarr.json", move_the_map, 0),
        ("top/checksums/0", flip, 8),
        ("mean/checksums/0", Path.unlink, 8),
        ("zarr.json", zero, 0),
        (".zmetadata", Path.unlink, 0),
    ],
)
def test_damage_to_a_finished_store(strip, out, cli, refused, key, harm, tiles):
    harm(out / key)
    assert localcov.info(out, verify=True)["damaged"] == [key]
    if not key.startswith(("overviews", ".")):
        line = refused("export", out, out.with_suffix(".nc"), "--quiet")
        assert f"damaged: {key}" in line
        assert "--resume" in line
        assert [path.name for path in out.parent.iterdir()] == [out.name]
    untouched = (out / "mean/0/7").stat().st_mtime_ns
    told, computed = strip.resume(out)
    assert ("1 damaged file" in told, computed) == (True, tiles)
    assert contents(out) == contents(strip.whole)
    assert tiles == 8 or (out / "mean/0/7").stat().st_mtime_ns == untouched


def test_a_lost_variable(strip, out, cli):
    shutil.rmtree(out / "top")
    status, told, _ = cli("info", out, "--verify")
    assert (status, "damaged" in told, "--resume" in told) == (1, True, True)
    localcov.export(out, out.with_suffix(".nc"), variables=["mean"])
    strip.resume(out)
    assert contents(out) == contents(strip.whole)


@pytest.mark.parametrize(
    ("key", "harm"),
    [*(("top/0/0", h) for h in HARMS), ("overviews/4/top/0/0", flip), ("x/0", zero)],
)
def test_damage_to_an_unfinished_store(strip, tmp_path, key, harm):
    interrupt(strip.result(), out := tmp_path / "out.zarr", after=3)
    assert localcov.info(out, verify=True)["damaged"] == []
    done = stored.status(out).done
    harm(out / key)
    assert localcov.info(out, verify=True)["damaged"] == [key]
    assert strip.resume(out)[1] == 8 - done + (key != "x/0")
    assert contents(out) == contents(strip.whole)


def test_an_overview_made_from_a_lost_chunk_is_redone_with_it(strip, tmp_path):
    out = tmp_path / "out.zarr"

    def lose(_):
        (out / "overviews/4/mean/0/0").unlink(missing_ok=True)

    with dask.config.set(scheduler="sync"):
        localcov.write(strip.result(), out, progress=lose)
    assert contents(out)["overviews/16/mean/0/0"] != contents(strip.whole)["overviews/16/mean/0/0"]
    strip.resume(out)
    assert contents(out) == contents(strip.whole)


def test_layers_are_repaired_too(tmp_path):
    cube = xr.DataArray(np.random.default_rng(0).normal(size=(40, 30, 70)), dims=("t", "y", "x"))
    localcov.ingest(cube, out := tmp_path / "cube.zarr", chunk=60)
    whole = contents(out)
    flip(max(path for path in out.glob("value/[0-9]*/*/*")))
    assert "Repaired" in localcov.ingest(cube, out, resume=True)
    assert contents(out) == whole


def test_as_an_input_or_for_a_picture(out, refused):
    (out / "top/0/3").unlink()
    copy = out.with_name("copy.zarr")
    assert "top/0/3 is missing" in refused("ingest", out, copy, "--var=top", "--quiet")
    with pytest.raises(LocalcovError, match="damaged"):
        localcov.export(xr.open_zarr(out), out.with_suffix(".nc"))
    for path in out.glob("overviews/*/mean/0/0"):
        path.unlink()
    with pytest.raises(LocalcovError, match="damaged"):
        localcov.quicklook(out)


def test_what_a_user_may_do_to_a_store(out, tmp_path):
    xr.open_zarr(out).isel(x=slice(100)).drop_encoding().to_zarr(copy := tmp_path / "cut.zarr")
    assert localcov.info(copy, verify=True)["verified"] is None
    localcov.export(copy, tmp_path / "cut.nc")

    top = zarr.open_array(out / "top", mode="r+")
    top.attrs["comment"] = "mine"
    assert localcov.info(out, verify=True)["damaged"] == []
    top[0, 0] = 5
    for folder in out.glob("*/checksums"):
        shutil.rmtree(folder)
    assert localcov.open_raster(out, var="top")[0, 0] == 5


def test_workers_repair_a_store_in_a_bucket(scene, cli):
    with serving(scene.folder) as server:
        options = [
            f"--output-storage-option={key}={json.dumps(value) if key[0] == 'c' else value}"
            for key, value in server.s3.items()
        ]
        path, scene.out = scene.out, "s3://bucket/out.zarr"
        scene.input = f"{server.url}/in.tif"  # To which the options for S3 would be an error.
        assert cli(*scene.arguments(*options)).status == 0
        flip(path / "mean/1/1")
        assert cli("info", f"{server.url}/out.zarr", "--verify").status == 1
        status, lines = scene.start(*options, "--resume", "--workers=1").finish()
    assert (status, scene.computed()) == (0, 10), lines
    toy.assert_right(path, scene.field)


def test_the_record_of_millions_of_chunks_is_a_few_files():
    grid = {"configuration": {"chunk_shape": [1, 10, 10]}}
    record = ChecksumTable(
        {"z": {"node_type": "array", "shape": [30, 2000, 5000], "chunk_grid": grid}}
    )
    record.add({"z/29/150/7": 2**64 - 1})
    pages = dict(record.pages())
    assert len(pages) == 733
    assert sum(map(len, pages.values())) < 8.01 * 3e6
    page, place = divmod((29 * 200 + 150) * 500 + 7, PAGE)
    found = ChunkGrid("z", (30, 2000, 5000), (1, 10, 10))
    assert found.keys(page)[place] == "z/29/150/7"
    assert found.unpack(page, pages[f"z/checksums/{page}"])[place] == 2**64 - 1
    assert found.unpack(page, pages[f"z/checksums/{page - 1}"]) is None
