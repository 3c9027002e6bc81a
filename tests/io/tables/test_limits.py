"""Inputs that would take all memory end in one line, in a process that has little."""

import gzip
import resource
import subprocess
import sys

import numpy as np
import openpyxl
import pytest
import zarr

from localcov.io.tables.reading import read_table


def capped(*arguments):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (1500 * 2**20,) * 2)

    command = [sys.executable, "-m", "localcov", *map(str, arguments)]
    ended = subprocess.run(command, capture_output=True, text=True, preexec_fn=cap, timeout=200)
    assert ended.returncode == 1
    (line,) = ended.stderr.splitlines()
    return line


def test_a_file_that_unpacks_to_gigabytes(tmp_path):
    piece = gzip.compress(b"1,2,3\n" * 2_000_000)
    (tmp_path / "a.csv.gz").write_bytes(gzip.compress(b"x,y,v\n") + piece * 300)
    line = capped("variance", tmp_path / "a.csv.gz", tmp_path / "o.csv", "--x=x", "--value=v")
    assert "unpacks to more than 128 MB" in line


def test_an_endless_raster(tmp_path):
    zarr.create_array(
        tmp_path / "a.zarr",
        shape=(9_000_000,) * 2,
        chunks=(2048,) * 2,
        dtype="f4",
        fill_value=np.nan,
    )
    assert "limit of 200,000,000,000" in capped(
        "autocovariance", tmp_path / "a.zarr", tmp_path / "o.csv"
    )


@pytest.mark.parametrize("option", ["--max-lag", "--taper", "--bandwidth"])
def test_an_endless_lag(tmp_path, refused, option):
    np.save(tmp_path / "a.npy", np.random.default_rng(0).normal(size=(40, 40)))
    line = refused("autocovariance", tmp_path / "a.npy", tmp_path / "o.csv", option, "1e15")
    assert "no two places are more than 55.15 apart" in line


@pytest.mark.parametrize("cell", ["Z1048576", "XFD1048576", "XFD300"])
def test_a_note_in_a_far_cell_costs_nothing(tmp_path, cell):
    """Held as a rectangle, the second would take 550 GB."""
    book = openpyxl.Workbook()
    for row in [["A title"], [], ["x", "v"], *([i, i / 4] for i in range(120))]:
        book.active.append(row)
    book.active[cell] = "a note"
    book.save(tmp_path / "a.xlsx")
    found = read_table(tmp_path / "a.xlsx", ["x", "v"]).dropna()
    np.testing.assert_array_equal(found, np.arange(120)[:, None] * [1, 0.25])
