"""A full disk costs no earlier result, and a run that cannot fit is not begun."""

import shutil

import dask.array as da
import numpy as np
import pytest
import xarray as xr
from matplotlib.figure import Figure

import localcov
from localcov import LocalcovError
from localcov.io.export import geotiff
from localcov.run.executors import Executor
from localcov.run.sizing import Capacity
from tests.run import toy

PAGE = 4096


def content(path):
    files = sorted(path.rglob("*")) if path.is_dir() else [path]
    return [file.read_bytes() for file in files if file.is_file()]


def sweep(small_disk, capfd, out, write, read=content):
    """Replace ``out`` with ever more room, until that works. Till then it must stay as it is."""
    disk, resize = small_disk
    write()
    before, right, used = content(out), read(out), shutil.disk_usage(disk).used
    for free in np.unique(np.arange(0, 4, 0.1) * used // PAGE).astype(int) * PAGE:
        resize(shutil.disk_usage(disk).used + free)
        try:
            write()
        except LocalcovError as error:
            message = str(error)
        else:
            break
        assert message.startswith(f"cannot write {out} (")
        assert "free some space" in message or "the disk has room" in message
        assert content(out) == before
        assert list(disk.iterdir()) == [out]
    else:
        pytest.fail("four times the output's size was not enough")
    assert free > 0
    np.testing.assert_equal(read(out), right)
    assert capfd.readouterr().err == ""


def noise(side):
    values = np.random.default_rng(0).normal(size=(side, side)).astype("f4")
    return xr.DataArray(values, dims=("y", "x"), name="height")


@pytest.mark.parametrize("name", ["out.tif", "out.nc"])
def test_an_export(small_disk, capfd, name):
    out, heights = small_disk[0] / name, noise(600)
    sweep(small_disk, capfd, out, lambda: localcov.export(heights, out, overwrite=True))
    np.testing.assert_array_equal(localcov.open_raster(out), heights)


@pytest.mark.parametrize("suffix", [".csv", ".parquet", ".gpkg", ".nc", ".zarr"])
def test_a_table(small_disk, capfd, suffix):
    out, (x, y, mean) = small_disk[0] / f"out{suffix}", noise(1000).values[:3]
    places = {"x": ("place", x, {"axis": "X"}), "y": ("place", y, {"axis": "Y"})}
    table = xr.Dataset({"mean": ("place", mean)}, places)

    def read(path):  # A GeoPackage holds the time at which it was written.
        return path.stat().st_size if suffix == ".gpkg" else content(path)

    sweep(small_disk, capfd, out, lambda: localcov.write(table, out, overwrite=True), read)


def test_a_picture(small_disk, capfd, monkeypatch):
    out, result = small_disk[0] / "out.png", toy.estimate(toy.field()).compute()
    localcov.quicklook(result, out)
    drawn = out.read_bytes()[: 3 * PAGE]  # Drawing is slow, so it is done once.
    monkeypatch.setattr(Figure, "savefig", lambda _, file, **__: file.write(drawn))
    sweep(small_disk, capfd, out, lambda: localcov.quicklook(result, out))


def test_the_store_outlives_a_file_that_does_not_fit(small_disk):
    disk, resize = small_disk
    out, heights = disk / "out.tif", noise(600)
    localcov.write(-heights, out)
    before = out.read_bytes()
    resize(int(3.4 * len(before)))
    with pytest.raises(LocalcovError, match=r"cannot write \S+out.tif \(.*--resume"):
        localcov.write(heights, out, overwrite=True)
    assert out.read_bytes() == before
    np.testing.assert_array_equal(localcov.open_raster(disk / "out.tif.partial"), heights)


def test_a_tile_that_is_lost_in_silence(tmp_path, monkeypatch):
    """It reads as NaN, with no error."""
    overviews = geotiff._write_overviews

    def losing(base, *arguments):
        with geotiff.rasterio.open(base, "r+") as file:
            file.write(np.full((256, 256), np.nan, "f4"), 1, window=((0, 256), (0, 256)))
        return overviews(base, *arguments)

    monkeypatch.setattr(geotiff, "_write_overviews", losing)
    with pytest.raises(LocalcovError, match="does not read back"):
        localcov.export(noise(300), tmp_path / "out.tif")
    assert not list(tmp_path.iterdir())


def test_too_many_rows_are_refused_at_once(tmp_path, refused):
    huge = xr.DataArray(da.zeros((10**6, 10**6), chunks=10**5), dims=("y", "x"))
    with pytest.raises(LocalcovError, match="would have 1,000,000,000,000 rows"):
        localcov.write(huge, tmp_path / "out.parquet")
    x, y = np.random.default_rng(0).uniform(0, 1, (2, 30))
    np.savetxt(tmp_path / "in.csv", np.c_[x, y, x], delimiter=",", header="x,y,z", comments="")
    given = tmp_path / "in.csv", tmp_path / "out.csv", "--quiet"
    assert "out.csv would have" in refused("krige", *given, "--value=z", "--resolution=1e-5")


def test_too_many_draws_are_refused_at_once(tmp_path, monkeypatch):
    monkeypatch.setattr(Executor, "capacity", lambda _: Capacity(2, 2, 25e9))
    monkeypatch.setattr(Executor, "running", lambda *_: pytest.fail("the run began"))
    result = localcov.fill(noise(2048), draws=10_000)
    with pytest.raises(LocalcovError, match="GB a worker, which has 25 GB"):
        localcov.write(result, tmp_path / "out.zarr")
    assert not list(tmp_path.iterdir())
