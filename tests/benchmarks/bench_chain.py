"""Memory, graph size and repeated work of ``write(estimate(fill(dem).prediction))``, on one thread.

    python -m tests.benchmarks.bench_chain [SIDE ...]

The peer stores the filled raster, and estimates from that store. Each run has its own process.
"""

import multiprocessing
import resource
import sys
import tempfile
import time

import dask
import dask.array as da
import numpy as np
import xarray as xr

import localcov
from localcov import simulate
from localcov.methods.fill.block import Filler
from tests.benchmarks.timing import table

CHUNK = 512


def run(side, chained):
    tile = simulate.power_law(CHUNK, alpha=1.2).values.astype("f4")
    tile[200:206, 300:306] = np.nan
    localcov.estimate(localcov.fill(tile, 8).prediction).compute()  # Load the kernels.
    dem = xr.DataArray(da.tile(da.from_array(tile), (side // CHUNK,) * 2), dims=("y", "x"))
    graphs, cells, get, fill = [], [], dask.get, Filler.__call__
    dask.get = lambda graph, key: (graphs.append(len(graph)), get(graph, key))[1]
    Filler.__call__ = lambda self, block: (cells.append(np.prod(block.shape)), fill(self, block))[1]
    start = time.process_time()
    with dask.config.set(scheduler="sync"), tempfile.TemporaryDirectory() as folder:
        filled = localcov.fill(dem, 8, chunk=CHUNK).prediction
        if not chained:
            localcov.write(filled, f"{folder}/filled.zarr")
            filled = localcov.open_raster(f"{folder}/filled.zarr")
        localcov.write(localcov.estimate(filled, stride=4, chunk=CHUNK), f"{folder}/maps.zarr")
    seconds, peak = time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return f"{seconds:.1f} s", f"{peak / 1e6:.2f} GB", max(graphs), f"{sum(cells) / side**2:.2f}"


if __name__ == "__main__":
    rows = []
    for side in map(int, sys.argv[1:] or (2048, 8192)):
        for chained in (True, False):
            with multiprocessing.get_context("spawn").Pool(1) as pool:
                figures = pool.apply(run, (side, chained))
            rows.append([side, "chain" if chained else "two runs", *figures])
    table(["side", "run", "CPU", "memory", "tasks in a region", "fills per pixel"], rows)
