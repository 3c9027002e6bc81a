"""`localcov.segment` on mosaics with known units, and its time and memory, on one thread.

    python -m tests.benchmarks.bench_segment [errors] [speed] [memory]

``errors`` needs LOCALCOV_DATA. Its seeds are not those that the constants were chosen on.
"""

import os
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path

import dask.array
import numpy as np

import localcov
from tests.benchmarks.bench_scale import measure
from tests.benchmarks.timing import seconds, table
from tests.methods.segment import mosaics


def errors():
    real, rows = partial(mosaics.real, Path(os.environ["LOCALCOV_DATA"])), []
    for name, textures in {
        "Gaussian": mosaics.gaussian,
        "heavy tails": mosaics.heavy,
        "four DEMs": partial(real, mosaics.DEMS),
        "four other DEMs": partial(real, mosaics.OTHER_DEMS),
    }.items():
        found = []
        for seed in range(100, 110):
            truth = mosaics.units(512, seed)
            field = mosaics.mosaic(textures(512, seed), truth)
            for options in {"classes": 4}, {"examples": mosaics.examples(truth)}:
                result = localcov.segment(field, **options).compute()
                right = mosaics.matched(result.unit.values, truth)
                sure = result.probability.values > 0.9
                found.append([1 - right.mean(), sure.mean(), (right & sure).mean()])
        rows.append([name])
        for wrong, sure, right in np.reshape(found, (-1, 2, 3)).transpose(1, 2, 0):
            rows[-1].append(f"{wrong.mean():.1%} ({wrong.min():.0%} to {wrong.max():.0%})")
            rows[-1].append(f"{right.sum() / sure.sum():.1%} of {sure.mean():.0%}")
    sure = "right, where over 0.9"
    table(["textures", "wrong, no examples", sure, "wrong, with examples", sure], rows)


def _large(repeats):
    truth = mosaics.units(1024, 0, 5)
    textures = [*mosaics.gaussian(1024, 0), mosaics.heavy(1024, 0)[3]]
    return np.tile(mosaics.mosaic(textures, truth), (repeats, repeats)), truth


def speed():
    values, truth = _large(4)
    examples = np.pad(mosaics.examples(truth), (0, 3072))
    calls = [
        lambda: localcov.estimate(values).compute(),
        lambda: localcov.segment(values).compute(),
        lambda: localcov.segment(values, examples=examples).compute(),
    ]
    one, *own = np.min([[seconds(call, 1) for call in calls] for _ in range(5)], axis=0)
    row = [f"{one:.2f} s", *(f"{time:.2f} s, {time / one:.1f} times" for time in own)]
    table(["`estimate` on 4096²", "`segment`", "with examples"], [row])


def memory():
    rows, tile = [], dask.array.from_array(_large(1)[0])
    for repeats in 10, 32:
        with tempfile.TemporaryDirectory() as folder:
            source, out = Path(folder, "in.zarr"), Path(folder, "out.zarr")
            localcov.ingest(dask.array.tile(tile, (repeats, repeats)), source)
            command = "-m", "localcov", "segment", source, out, "--workers=2", "--memory-limit=2GB"
            _, time, peak, _ = measure(out, *command, "--quiet")
        rows.append([f"{1024 * repeats:,}²", f"{time:.0f} s", f"{peak / 1e9:.2f} GB"])
    table(["pixels", "CPU time", "peak memory of all processes"], rows)


if __name__ == "__main__":
    warnings.simplefilter("ignore", localcov.LocalcovWarning)
    with dask.config.set(scheduler="synchronous"):
        for part in sys.argv[1:] or ["errors", "speed", "memory"]:
            globals()[part]()
