"""A folder of small GeoTIFF tiles against one tiled file of the same pixels, in CPU time.

python -m tests.benchmarks.bench_tiles [TILES ...]
"""

import math
import sys
import tempfile
from functools import partial
from pathlib import Path

import dask
import numpy as np
import rasterio
from affine import Affine

import localcov
from tests.benchmarks.timing import seconds, table
from tests.io.readers.made_rasters import UTM, gdal_file, surface

SIDE = 129


def make(folder, across):
    """Write ``across`` squared tiles, and the one file."""
    tile = surface((SIDE, SIDE))
    (folder / "tiles").mkdir()
    with rasterio.Env(GDAL_DISABLE_READDIR_ON_OPEN=True):
        for row, column in np.ndindex(across, across):
            place = UTM @ Affine.translation(column * SIDE, row * SIDE)
            path = folder / "tiles" / f"r{row}c{column}.tif"
            gdal_file(path, tile, transform=place, compress="deflate")
    side, strip = across * SIDE, np.tile(tile, (3, across))
    profile = {"crs": "EPSG:32633", "transform": UTM, "tiled": True, "compress": "deflate"}
    with rasterio.open(
        folder / "one.tif", "w", "GTiff", side, side, 1, dtype="float32", **profile
    ) as file:
        for top in range(0, side, 256):
            rows = strip[top % SIDE :][: min(256, side - top)]
            file.write(rows, 1, window=((top, top + len(rows)), (0, side)))


def estimate(path, stride):
    with tempfile.TemporaryDirectory() as out, dask.config.set(scheduler="synchronous"):
        maps = localcov.estimate(localcov.open_raster(path), stride=stride)
        localcov.write(maps, f"{out}/maps.zarr")


def measure(folder, count):
    row = [f"{count:,}", f"{seconds(partial(localcov.info, folder / 'tiles'), 1):.1f} s"]
    repeats = 2 if count < 2000 else 1
    for stride in 1, 8:
        if stride == 1 and count > 5000:
            row.append("not run")  # It takes minutes, and hides the cost of the tiles.
            continue
        many, one = (
            seconds(partial(estimate, folder / name, stride), repeats)
            for name in ("tiles", "one.tif")
        )
        row.append(f"{many:.1f} s against {one:.1f} s: {many / one:.1f}×")
    return row


def main(counts):
    rows = []
    for across in 2, *map(math.isqrt, counts):  # The first is there to load the kernels.
        with tempfile.TemporaryDirectory() as folder:
            make(Path(folder), across)
            rows.append(measure(Path(folder), across**2))
            print(*rows[-1], file=sys.stderr)
    table(["tiles", "`info`", "`estimate`", "with `--stride 8`"], rows[1:])


if __name__ == "__main__":
    main([int(count) for count in sys.argv[1:]] or [1024, 2025, 20164])
