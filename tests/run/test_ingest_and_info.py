import json
import sys

import numpy as np
import pytest
import xarray as xr
from affine import Affine

import localcov
from localcov.io.progress import Progress, duration, reporting
from localcov.io.report import share_text, size_text
from tests.io.readers.made_rasters import UTM, gdal_file, surface
from tests.run import toy

pytestmark = pytest.mark.filterwarnings("ignore::localcov.LocalcovWarning")


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("dem/exploradores_aster.tif", {}),
        ("dem/carrizo_lidar.tif", {}),
        ("dem/N42E001.hgt.zip", {}),
        ("optical/olinda_etm.tif", {}),
        ("netcdf/bcsd_obs_1999.nc", {"var": "pr"}),
        ("netcdf/oisst_reduced.nc", {"var": "sst"}),
        ("odd/rotated.tif", {}),
        ("odd/curvilinear.nc", {"var": "wvh"}),
        ("odd/int16_scale_offset.tif", {"band": 2}),
        ("odd/south_up_tiny.tif", {}),
    ],
)
def test_an_ingested_file_is_the_same_raster(data, tmp_path, name, options):
    out = tmp_path / "copy.zarr"
    localcov.ingest(data / name, out, **options)
    original, copy = localcov.open_raster(data / name, **options), localcov.open_raster(out)
    np.testing.assert_array_equal(copy, original, strict=True)
    for coordinate in original.coords.keys() - {"spatial_ref"}:
        np.testing.assert_array_equal(copy[coordinate], original[coordinate])
    assert localcov.info(out)["grid"] == localcov.info(data / name, **options)["grid"]


def test_ingest_writes_only_stores(scene, refused):
    assert ".zarr" in refused("ingest", scene.input, scene.folder / "copy.nc")


def test_info_of_a_raster(scene, cli):
    found = json.loads(cli("info", scene.input, "--json").out)
    assert found["kind"] == "raster"
    assert found["grid"]["shape"] == [192, 192]
    assert found["grid"]["bounds"] == list(scene.field.rio.bounds())
    text = cli("info", scene.input).out
    assert "EPSG:32633" in text
    assert "30 x 30 m" in text


@pytest.mark.parametrize("name", ["out.zarr", "out.nc", "out.tif"])
def test_info_of_a_result(scene, name):
    localcov.write(scene.result(), scene.folder / name)
    found = localcov.info(scene.folder / name)
    assert (found["kind"], found["estimator"]) == ("result", "toy")
    assert found["options"] == {"bandwidth": 2}
    assert found["input"] == str(scene.input)
    assert list(found["variables"]) == ["mean", "top", "flags"]


def test_info_of_no_raster(tmp_path, refused):
    (tmp_path / "points.csv").write_text("x,y,zinc\n0,0,1.5\n")
    assert "is a table" in refused("info", tmp_path / "points.csv")
    for name in ("missing.tif", "missing.zarr"):
        assert name in refused("info", tmp_path / name)


def test_text_from_a_file_cannot_steer_the_terminal(tmp_path, cli):
    field = toy.field(30, 30).assign_attrs(long_name="a\x1b[2Jb\nc", units="\x1b]0;m\x07")
    xr.Dataset({"one": field, "two": field}).to_netcdf(tmp_path / "odd.nc")
    told = cli("info", tmp_path / "odd.nc").out
    told += cli("ingest", tmp_path / "odd.nc", tmp_path / "copy.zarr", "--var=one").err
    assert "[2Jb c" in told
    assert not {"\x1b", "\x07"} & set(told)


def test_progress_in_a_log_is_a_line_now_and_then(capsys, monkeypatch):
    monkeypatch.setattr("localcov.io.progress.DELAY", 0)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    with reporting(True) as show:
        for done in range(250, 260):
            show(Progress(done, 1000, 7200))
    assert capsys.readouterr().err == " 25%  250 of 1,000 chunks, about 2.0 h left\n"


@pytest.mark.parametrize("wanted", [True, False])
def test_opening_many_tiles_shows_its_progress(capsys, monkeypatch, tmp_path, wanted):
    monkeypatch.setattr("localcov.io.progress.DELAY", 0)
    monkeypatch.setattr("localcov.io.progress.shows_opening", wanted)
    monkeypatch.delitem(sys.modules, "ipykernel", raising=False)
    for at in range(25):
        place = UTM @ Affine.translation(8 * at, 0)
        gdal_file(tmp_path / f"{at}.tif", surface((8, 8)), transform=place)
    assert localcov.open_raster(tmp_path).shape == (8, 200)
    assert capsys.readouterr().err.startswith("  4%  1 of 25 files opened") == wanted


@pytest.mark.parametrize("place", ["terminal", "notebook"])
def test_a_bar_is_drawn_only_for_long_work(capsys, monkeypatch, place):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "80")
    if place == "terminal":
        monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    else:
        monkeypatch.setitem(sys.modules, "ipykernel", None)
    for delay in 3600, 0:
        assert capsys.readouterr() == ("", "")
        monkeypatch.setattr("localcov.io.progress.DELAY", delay)
        with reporting(True) as show:
            show(Progress(250, 1000, 7200))
    out, err = capsys.readouterr()
    assert not out
    assert "━" * 6 in err
    assert "25%  250 of 1,000 chunks, about 2.0 h left" in err


def test_figures_in_words():
    assert [duration(s) for s in (1.23, 45, 600, 864_000)] == [
        "1.2 s",
        "45 s",
        "10 min",
        "10.0 days",
    ]
    assert [size_text(n) for n in (12, 999_600, 2.5e12)] == ["12 bytes", "1 MB", "2.5 TB"]
    shares = [share_text(n, 10**6) for n in (0, 1, 250_000, 10**6 - 1)]
    assert shares == ["0.0%", "<0.1%", "25.0%", ">99.9%"]
