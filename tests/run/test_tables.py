"""`write` treats a table as it treats maps."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import localcov
from localcov import LocalcovError
from localcov.metadata import provenance
from tests.io.flaky import serving
from tests.run import toy
from tests.run.test_write import contents, interrupt

SUFFIXES = ".csv", ".tsv", ".parquet", ".gpkg", ".nc", ".zarr"
pytestmark = pytest.mark.filterwarnings("ignore:'crs' was not provided")


def table(first=1.5, bandwidth=2):
    coords = {name: ("point", [0.0, 1.0, 2.0], {"axis": name.upper()}) for name in "xy"}
    attrs = provenance("toy", {"bandwidth": bandwidth}, "wells.csv")
    return xr.Dataset({"depth": ("point", [first, np.nan, 4.0])}, coords, attrs)


@pytest.mark.parametrize("suffix", SUFFIXES)
def test_resuming(tmp_path, suffix):
    out = tmp_path / f"out{suffix}"
    assert localcov.write(table(), out, resume=True) == f"Wrote {out}."
    before = contents(tmp_path)
    for overwrite in False, True:
        told = localcov.write(table(), out, resume=True, overwrite=overwrite)
        assert told == f"{out} is complete already."
    with pytest.raises(LocalcovError, match="exists: give --overwrite"):
        localcov.write(table(), out)
    with pytest.raises(LocalcovError, match=r"cannot resume .* values differ"):
        localcov.write(table(first=2.5), out, resume=True)
    if suffix in (".nc", ".zarr"):
        with pytest.raises(LocalcovError, match="bandwidth was 2 and is now 3"):
            localcov.write(table(2.5, bandwidth=3), out, resume=True)
    assert contents(tmp_path) == before
    assert "Wrote" in localcov.write(table(first=2.5), out, resume=True, overwrite=True)
    assert "complete already" in localcov.write(table(first=2.5), out, resume=True)


@pytest.mark.parametrize("suffix", SUFFIXES[:-1])
def test_resuming_spares_a_file_that_is_no_result(tmp_path, suffix):
    (out := tmp_path / f"out{suffix}").write_text("notes")
    with pytest.raises(LocalcovError, match="cannot resume"):
        localcov.write(table(), out, resume=True)
    assert out.read_text() == "notes"


def test_resuming_spares_unfinished_maps(scene):
    interrupt(scene.result(), scene.out)
    before = contents(scene.out)
    with pytest.raises(LocalcovError, match="begun as a map"):
        localcov.write(table(), scene.out, resume=True)
    assert contents(scene.out) == before


@pytest.mark.parametrize("result", [table(), toy.field(20, 20)], ids=["table", "map"])
def test_a_dry_run_checks_the_output(tmp_path, result):
    with pytest.raises(LocalcovError, match="does not exist: create it"):
        localcov.write(result, tmp_path / "missing/out.nc", dry_run=True)
    with pytest.raises(LocalcovError, match="names no format"):
        localcov.write(result, tmp_path / "out.png", dry_run=True)
    assert "nothing was written" in localcov.write(result, tmp_path / "out.nc", dry_run=True)
    assert not contents(tmp_path)


@pytest.mark.parametrize("suffix", [".csv", ".nc", ".zarr"])
def test_a_url_with_storage_options(tmp_path, suffix):
    url, path = f"s3://bucket/out{suffix}", tmp_path / f"out{suffix}"
    with serving(tmp_path) as server:
        options = {"storage_options": server.s3}
        assert localcov.write(table(), url, **options) == f"Wrote {url}."
        assert "complete already" in localcov.write(table(), url, resume=True, **options)
        with pytest.raises(LocalcovError, match="exists"):
            localcov.write(table(first=2.5), url, **options)
        localcov.write(table(first=2.5), url, overwrite=True, **options)
    found = pd.read_csv(path) if suffix == ".csv" else xr.load_dataset(path)
    np.testing.assert_array_equal(found["depth"], [2.5, np.nan, 4.0])
