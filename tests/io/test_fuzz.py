"""Damaged copies of good files give a result or a `LocalcovError`, and nothing else.

LOCALCOV_FUZZ sets the number of copies of each file, for a longer search.
"""

import os
import warnings
import zlib

import netCDF4
import numpy as np
import pytest

import localcov
from localcov.io.tables.reading import read_table

COPIES = int(os.environ.get("LOCALCOV_FUZZ", 120))
VALUES = np.random.default_rng(0).normal(size=(2, 6, 7)).astype("f4")
WORDS = [
    *(b"\xff" * 4, b"\x7f\xff\xff\xff", b"\x80\0\0\0", b"\0" * 8, b"\xff\xfe", b"\xef\xbb\xbf"),
    *(b'"', b"\n", b"\r", b",", b";", b"\t", b"-", b"(", b"1e999", b"9" * 400, b"0000-00-00"),
    *("−".encode(), "²".encode(), "٣".encode(), b"+99:99", b"31/31/99999", b"#", b"%"),
]


def damaged(content, name):
    random = np.random.default_rng(zlib.crc32(name.encode()))
    for _ in range(COPIES):
        copy = bytearray(content)
        for _ in range(random.integers(1, 4)):
            at = int(random.integers(min(len(copy), random.choice([64, 600, 10**6])) + 1))
            word = WORDS[random.integers(len(WORDS))]
            match random.integers(6):
                case 0 | 1:
                    copy[at : at + 1] = random.bytes(1)
                case 2:
                    copy[at : at + len(word)] = word
                case 3:
                    copy[at:at] = word
                case 4:
                    del copy[at : at + int(random.integers(1, 9))]
                case _:
                    del copy[at + 20 :]
        yield bytes(copy)


def outcomes(path, read):
    """How many copies were read, and how many refused."""
    counts = [0, 0]
    for content in damaged(path.read_bytes(), path.name):
        path.write_bytes(content)
        try:
            with warnings.catch_warnings(action="ignore", category=localcov.LocalcovWarning):
                read(path)
            counts[0] += 1
        except localcov.LocalcovError as error:
            counts[1] += 1
            if "\n" in str(error):
                raise
    return counts


@pytest.mark.parametrize("kind", ["npy", "NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA"])
def test_rasters(tmp_path, kind):
    path = tmp_path / ("a.npy" if kind == "npy" else f"{kind}.nc")
    if kind == "npy":
        np.save(path, VALUES)
    else:
        with netCDF4.Dataset(path, "w", format=kind) as file:
            for dim, size in zip(("time", "lat", "lon"), VALUES.shape, strict=True):
                file.createDimension(dim, None if dim == "time" else size)
                file.createVariable(dim, "f8", dim)[:] = np.arange(size)
            file["time"].units = "days since 2000-01-01"
            file.createVariable("v", "i2", ("time", "lat", "lon"), fill_value=-9)
            file["v"].setncatts({"scale_factor": 0.01, "valid_range": [-900, 900], "units": "m"})
            file["v"][:] = VALUES
    assert all(outcomes(path, lambda path: localcov.open_raster(path)[..., :99, :99].values))


TABLES = {
    "plain.csv": "t,v\n" + "".join(f"{i},{i / 7:.3f}\n" for i in range(30)),
    "german.csv": 'Titel\nt;v (m);"a b"\n'
    + "".join(f'{i + 1}.02.2024;1.{i:03},5;"x"\n' for i in range(25)),
    "times.tsv": "t\tv\n"
    + "".join(f"2024-03-{i + 1:02}T10:00:00+01:00\t({i})\n" for i in range(25)),
    "spaces.txt": "# t v\n" + "".join(f"{i}.0e+00   {i}-\n" for i in range(25)),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(tmp_path, name):
    (tmp_path / name).write_text(TABLES[name])
    assert all(outcomes(tmp_path / name, lambda path: read_table(path, ["t", "v"], dates=["t"])))
