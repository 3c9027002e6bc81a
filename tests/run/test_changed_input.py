"""An input that is replaced or edited in mid-run never gives a mixture."""

import os
import shutil

import dask
import numpy as np
import pytest
import xarray as xr
import zarr

import localcov
from localcov.io.store import stored
from tests.io.flaky import serving
from tests.run import toy

pytestmark = pytest.mark.filterwarnings("ignore::zarr.errors.ZarrUserWarning")


def save(field, path):
    if path.suffix == ".tif":
        field.rio.to_raster(path)
    elif path.suffix == ".nc":
        field.to_netcdf(path)
    else:
        field.to_dataset().to_zarr(path, encoding={"height": {"chunks": (64, 64)}})


def replace(path):
    save(toy.field(seed=1), new := path.with_stem("new"))
    shutil.rmtree(path, ignore_errors=True)
    os.replace(new, path)


def replace_and_keep_the_time(path):
    before = path.stat()
    replace(path)
    os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))


def edit(path):
    zarr.open_array(path / "height", mode="r+")[:] = toy.field(seed=1).values


def assert_refused(source, out, harm):
    harms = [harm]

    def hook(progress):
        if progress.done and harms:
            harms.pop()()

    with (
        dask.config.set(num_workers=1),
        pytest.raises(localcov.LocalcovError, match="changed while it was being read"),
    ):
        localcov.write(toy.estimate(source, chunk=64), out, progress=hook)
    assert not stored.status(out).complete


@pytest.mark.parametrize(
    ("where", "name", "harm"),
    [
        ("disk", "in.tif", replace_and_keep_the_time),
        ("disk", "in.nc", replace),
        ("disk", "in.zarr", replace),
        ("disk", "in.zarr", edit),
        ("http", "in.tif", replace),
        ("http", "in.zarr", replace),
        ("s3", "in.nc", replace),
        ("s3", "in.zarr", edit),
    ],
)
def test_a_change_ends_the_run(tmp_path, where, name, harm):
    save(toy.field(), path := tmp_path / name)
    for file in path.rglob("*"):
        os.utime(file, (1e9, 1e9))  # A web server tells times to the second.
    with serving(tmp_path) as server:
        url, options = (path, None) if where == "disk" else server.place(where, name)
        source = localcov.open_raster(url, storage_options=options)
        assert_refused(source, tmp_path / "out.zarr", lambda: harm(path))


@pytest.mark.parametrize(("name", "chunks"), [("in.zarr", {}), ("in.zarr", None), ("in.nc", {})])
def test_also_of_what_xarray_opened(tmp_path, name, chunks, monkeypatch):
    monkeypatch.setattr("localcov.rasters.source._SMALL", 0)  # Or it would be loaded at once.
    save(toy.field(), path := tmp_path / name)
    with xr.open_dataset(path, chunks=chunks) as opened:
        assert_refused(opened.height, tmp_path / "out.zarr", lambda: replace(path))


def test_a_neighbour_in_the_same_store_may_be_written(tmp_path):
    save(field := toy.field(), path := tmp_path / "in.zarr")

    def hook(_):
        zarr.create_array(path / "other", data=np.ones(3), overwrite=True, dimension_names=["n"])

    result = toy.estimate(localcov.open_raster(path), chunk=64)
    localcov.write(result, tmp_path / "out.zarr", progress=hook)
    toy.assert_right(tmp_path / "out.zarr", field)


def test_what_was_stored_before_the_change_is_of_the_old_file_alone(scene, cli, refused):
    shutil.copy2(scene.input, kept := scene.folder / "kept.tif")
    assert_refused(localcov.open_raster(scene.input), scene.out, lambda: replace(scene.input))
    assert stored.status(scene.out).done
    assert "the input has changed" in refused(*scene.arguments("--resume"))
    os.replace(kept, scene.input)
    assert cli(*scene.arguments("--resume")).status == 0
    toy.assert_right(scene.out, scene.field)
