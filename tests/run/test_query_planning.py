"""All works with dask's ``array.query-planning`` on, which only a new process can switch."""

import subprocess
import sys
from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import xarray as xr

import localcov
from localcov.cli.app import run
from tests.run import toy
from tests.run.processes import ROOT
from tests.run.test_write import interrupt


def write_all(inputs, folder):
    """Store one result of each kind in ``folder``."""
    path = inputs / "in.tif"
    raster, values = localcov.open_raster(path), toy.field(96, 96).values
    theirs = xr.DataArray(da.from_array(values, 40), dims=("y", "x"))
    results = {
        "computed": localcov.estimate(raster, 6, chunk=40).compute(),
        "numpy": localcov.estimate(values, 6),
        "dask": localcov.estimate(theirs + theirs, 6),
        "plain": (theirs + theirs).to_dataset(name="twice"),
        "chained": toy.estimate(toy.estimate(raster, chunk=40)["mean"], chunk=32),
        "planted": toy.estimate(planted()),
        "sliced": toy.estimate(raster, chunk=40).isel(y=slice(5, 70)),
    }
    for name, result in results.items():
        localcov.write(result, folder / f"{name}.zarr")
    localcov.ingest(path, folder / "ingested.zarr")
    command = ["estimate", str(path), str(folder / "command.zarr"), "--bandwidth=6", "--resume"]
    assert run(command) == 0
    localcov.export(folder / "command.zarr", folder / "exported.nc")
    localcov.write(localcov.estimate(raster, 6), folder / "written.tif")
    interrupt(resumable(inputs), folder / "resumed.zarr")


def planted():
    return localcov.simulate.planted(96, chunk=40)


def resumable(inputs):
    return toy.estimate(toy.field(96, 96), chunk=32)


def main(inputs, folder, name):
    """What the new process does."""
    assert da.array_expr_enabled()
    assert planted().data.name == name  # Which a store's recipe records.
    write_all(Path(inputs), Path(folder))
    for told in "keeping", "complete already":
        assert told in localcov.write(resumable(inputs), f"{folder}/resumed.zarr", resume=True)
    twice = xr.open_zarr(store := Path(folder, "plain.zarr"))["twice"] * 2
    with pytest.raises(localcov.LocalcovError, match="overwrite the input"):
        localcov.write(toy.estimate(twice), store, overwrite=True)


def test_results_are_the_same(tmp_path):
    toy.field(96, 96).rio.to_raster(tmp_path / "in.tif")
    for folder in (off := tmp_path / "off"), (on := tmp_path / "on"):
        folder.mkdir()
    write_all(tmp_path, off)
    localcov.write(resumable(tmp_path), off / "resumed.zarr", resume=True)
    code = "import dask, sys; dask.config.set({'array.query-planning': True})\n"
    code += "from tests.run.test_query_planning import main; main(*sys.argv[1:])"
    arguments = [tmp_path, on, planted().data.name]
    subprocess.run([sys.executable, "-c", code, *arguments], cwd=ROOT, check=True)

    assert {path.name for path in on.iterdir()} == {path.name for path in off.iterdir()}
    for path in off.iterdir():
        if path.suffix == ".tif":
            maps = (localcov.open_raster(f / path.name, var="alpha") for f in (on, off))
            np.testing.assert_array_equal(*maps)
        else:
            xr.testing.assert_equal(xr.load_dataset(on / path.name), xr.load_dataset(path))
