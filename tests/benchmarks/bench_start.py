"""How soon ``localcov estimate`` is done with a small file, on first use and after.

Give the folder that holds another version's package to compare first uses with it:
``python -m tests.benchmarks.bench_start old/pipeline``.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

from tests.benchmarks.timing import table

LIBRARIES = "import dask.array, numba, pyproj, rasterio, typer, xarray, zarr"


def cpu_seconds(arguments, cache, **variables):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(cache), **variables}
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    subprocess.run([sys.executable, *arguments], env=environment, check=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


def cases(folder, other):
    field, cache = str(folder / "field.tif"), folder / "cache"
    cpu_seconds(["-m", "localcov", "simulate", field, "--shape", "256", "--quiet"], cache)

    def estimate(name):
        out = str(folder / f"{name}.zarr")
        return ["-m", "localcov", "estimate", field, out, "--overwrite", "--quiet"]

    yield "first use", cpu_seconds(estimate("own"), cache)
    if other:
        peer = cpu_seconds(estimate("other"), folder / "other", PYTHONPATH=other)
        yield "first use of the other version", peer
    pairs = [
        (cpu_seconds(["-c", LIBRARIES], cache), cpu_seconds(estimate("own"), cache))
        for _ in range(5)
    ]
    yield "importing its libraries", min(pair[0] for pair in pairs)
    yield "compiled already", min(pair[1] for pair in pairs)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        found = cases(Path(scratch), "".join(sys.argv[1:2]))
        table(["case", "CPU seconds"], ((name, f"{time:.2f}") for name, time in found))
