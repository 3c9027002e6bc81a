"""Rasters of many bands, dates or tiles, and thin strips, against one tiled file of as many pixels.

    python -m tests.benchmarks.bench_shapes
    python -m tests.benchmarks.bench_shapes bands dates --folder inputs   # keeps the inputs

Each case is opened, estimated and stored as Zarr on one thread. Times are CPU times, and the dry
run is given that clock too, so that other work on the machine does not show.
"""

import argparse
import math
import re
import shutil
import tempfile
import time
import warnings
from functools import cache, partial
from pathlib import Path
from unittest import mock

import dask
import numpy as np
import rasterio
import xarray as xr
from rasterio.transform import from_origin

import localcov
from tests.benchmarks.timing import seconds, table


@cache
def _field():
    return localcov.simulate.planted(1024, wavelength=1024).values.astype("f4")


def pixels(layers, rows, columns):
    """Layers that differ, cut from one planted field."""
    field = np.tile(_field(), (rows // 1024 + 2, columns // 1024 + 2))
    corners = np.random.default_rng(0).integers(0, 1024, (layers, 2))
    return np.stack([field[y : y + rows, x : x + columns] for y, x in corners])


def geotiff(path, values, corner=(0, 0), **options):
    count, height, width = values.shape
    transform = from_origin(5e5 + 30 * corner[1], 4e6 - 30 * corner[0], 30, 30)
    with rasterio.open(
        path, "w", "GTiff", width, height, count, "EPSG:32633", transform, values.dtype,
        compress="deflate", **options,
    ) as file:  # fmt: skip
        file.write(values)


def plain(path, shape, **options):
    geotiff(path, pixels(*shape), **options)


def netcdf(path, shape, chunks):
    dates = np.datetime64("2000-01-01", "ns") + np.arange(shape[0]) * np.timedelta64(1, "D")
    coords = {"time": dates, "y": -30.0 * np.arange(shape[1]), "x": 30.0 * np.arange(shape[2])}
    encoding = {"z": {"zlib": True, "chunksizes": chunks}}
    xr.DataArray(pixels(*shape), coords, name="z").to_netcdf(path, encoding=encoding)


def tiles(path, shape):
    path.mkdir()
    across, side = math.isqrt(shape[0]), shape[1]
    for number, tile in enumerate(pixels(*shape)):
        corner = np.multiply(divmod(number, across), side)
        geotiff(path / f"{number}.tif", tile[None], corner)


def gappy(path, shape):
    values = pixels(*shape)
    values[np.random.default_rng(0).random(shape) < 0.1] = np.nan
    geotiff(path, values, tiled=True)


#: For each case: what it is, its file, its layers, rows and columns, and how it is written.
CASES = {
    "bands": ("160 pixel-interleaved bands of 320²", "bands.tif", (160, 320, 320), plain),
    "scene": ("12 such bands of 1,500²", "scene.tif", (12, 1500, 1500), plain),
    "dates": ("1,820 dates of 96², NetCDF in chunks of 1 x 96 x 96", "dates.nc", (1820, 96, 96),
              partial(netcdf, chunks=(1, 96, 96))),
    "series": ("the same in chunks of 1,820 x 16 x 16", "series.nc", (1820, 96, 96),
               partial(netcdf, chunks=(1820, 16, 16))),
    "decade": ("3,650 dates of 48², in chunks of 365 x 48 x 48", "decade.nc", (3650, 48, 48),
               partial(netcdf, chunks=(365, 48, 48))),
    "tiles": ("1,024 GeoTIFF tiles of 129²", "tiles", (1024, 129, 129), tiles),
    "strip": ("a strip of 40 x 400,000", "strip.tif", (1, 40, 400_000), plain),
    "gaps": ("`spectral` on 768², a tenth missing", "gaps.tif", (1, 768, 768), gappy),
}  # fmt: skip


def made(path, shape, make):
    if not path.exists():
        make(path, shape)
    return path


def run(method, source, **options):
    out = source.with_name("out.zarr")
    shutil.rmtree(out, ignore_errors=True)
    return localcov.write(method(localcov.open_raster(source)), out, **options)


def foretold(method, source):
    """The dry run's time in seconds."""
    with (
        mock.patch("time.perf_counter", time.process_time),
        mock.patch("localcov.run.forecast.duration", lambda seconds: f"{seconds}s"),
    ):
        return float(re.search(r"time +about ([\d.]+)s", run(method, source, dry_run=True))[1])


def measure(folder, case):
    title, name, shape, make = CASES[case]
    method = localcov.spectral if case == "gaps" else localcov.estimate
    source, side = made(folder / name, shape, make), round(math.sqrt(math.prod(shape)))
    peer = made(folder / f"peer-{side}.tif", (1, side, side), partial(plain, tiled=True))
    theirs, ours = (seconds(partial(run, method, path), 2) for path in (peer, source))
    files = sum(path.is_file() for path in (folder / "out.zarr").rglob("*"))
    dry = foretold(method, source)
    return title, f"{ours:.2f}", f"{ours / theirs:.1f}", f"{files:,}", f"{dry / ours:.2f}"


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("cases", nargs="*", help=", ".join(CASES))
    parser.add_argument("--folder", type=Path)
    options = parser.parse_args()
    warnings.simplefilter("ignore", localcov.LocalcovWarning)
    with tempfile.TemporaryDirectory() as folder, dask.config.set(scheduler="synchronous"):
        rows = (measure(options.folder or Path(folder), case) for case in options.cases or CASES)
        table(["input", "CPU s", "over one tiled file", "files", "dry run over real"], rows)


if __name__ == "__main__":
    main()
