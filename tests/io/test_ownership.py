"""Every way of writing spares the input, under whatever name it goes."""

import os

import numpy as np
import pytest
import xarray as xr

import localcov
from localcov import LocalcovError
from localcov.io.folder import folder_at
from localcov.io.ownership import refuse_overwriting_inputs
from localcov.io.tables.writing import check_path
from localcov.metadata import keys
from localcov.run.target import Target


def run(out, source):
    Target(folder_at(out), overwrite=True, resume=False).check([None, source])


def table(out, source):
    check_path(out, overwrite=True, inputs=[None, source])


def export(out, source):
    result = xr.Dataset({"z": (("y", "x"), np.ones((2, 2)))}, attrs={keys.INPUT: source})
    localcov.export(result, out, overwrite=True)


@pytest.fixture(autouse=True)
def files(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    for name in "a.nc", "tiles/a.nc", "tiles/deep/a.nc", "store/zarr.json", "bare.zarr/0":
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text("data")
    os.symlink("a.nc", "soft.nc")
    os.link("a.nc", "hard.nc")


@pytest.mark.parametrize("write", [run, table, export])
@pytest.mark.parametrize(
    ("out", "source"),
    [
        ("a.nc", "./a.nc"),
        ("a.nc", "~/a.nc"),
        ("a.nc", "file://a.nc"),
        ("soft.nc", "a.nc"),
        ("hard.nc", "a.nc"),
        ("tiles/a.nc", "tiles/*.nc"),
        ("tiles/deep/a.nc", "tiles/**/*.nc"),
        ("tiles/deep/a.nc", "tiles"),
        ("tiles/new.nc", "tiles/"),
        ("tiles/new.nc", "tiles/*.nc"),
        ("tiles/new.nc", "tiles/**/*.nc"),
        ("tiles/deep/new.nc", "t*/d??p/[a-n]**"),
        ("store/new.nc", "store"),
        ("bare.zarr/new.nc", "bare.zarr"),
    ],
)
def test_an_input_is_spared(write, out, source):
    with pytest.raises(LocalcovError, match=r"overwrite the input|one of the tiles"):
        write(out, source)


@pytest.mark.parametrize(
    ("out", "source"), [("a.nc", "a.nc2"), ("tiles/a.nc", "*.nc"), ("tiles/deep/new.nc", "tiles")]
)
def test_a_neighbour_of_an_input_may_be_written(out, source):
    if os.path.exists(out):
        os.truncate(out, 0)  # An empty file, such as a temporary one, has nothing to lose.
    export(out, source)
    assert xr.load_dataset(out).z.sum() == 4


def test_stores_round_and_among_the_inputs():
    for out, source in (
        ("bare.zarr", "bare.zarr/0"),
        ("memory://a.zarr/", "memory://me:pw@a.zarr/z"),
    ):
        with pytest.raises(LocalcovError, match="overwrite the input"):
            run(out, source)
    with pytest.raises(LocalcovError, match="overwrite the input"):
        table("bare.zarr", ".")
    refuse_overwriting_inputs(folder_at("bare.zarr"), ["."], rerun=True)
