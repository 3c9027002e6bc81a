"""`localcov.fill` beside an earlier version of itself, on one thread.

    python -m tests.benchmarks.bench_fill_peer [accuracy] [speed]

LOCALCOV_PEER is the Python of an environment with that version. The cases are those of `bench_fill`
and `bench_evidence`, from the real files in the folder that LOCALCOV_DATA names.
"""

import json
import os
import pickle
import subprocess
import sys

import numpy as np

import localcov
from tests.benchmarks import bench_evidence as evidence
from tests.benchmarks.bench_fill import read
from tests.benchmarks.timing import table
from tests.methods.fill import gaps

SCORED = """import json, pickle, sys, time, warnings, dask, localcov, numpy as np, xarray as xr
dask.config.set(scheduler="synchronous")
warnings.simplefilter("ignore")
repeats, cases = pickle.load(sys.stdin.buffer)
for truth, hidden, options in cases:
    truth, times = xr.DataArray(truth), []
    for _ in range(repeats):
        start = time.process_time()
        result = localcov.fill(truth.where(~hidden), **options).compute()
        times.append(time.process_time() - start)
    errors, sds = (result.prediction - truth).values[hidden], result.sd.values[hidden]
    held = (abs(errors) < 1.96 * sds)[np.isfinite(errors)]
    print(json.dumps([float(np.nanmean(errors**2) ** 0.5), held.mean(), min(times)]))"""


def scored(cases, repeats):
    """Our RMSE, coverage and least CPU time for each case, and the peer's."""
    for python in sys.executable, os.environ["LOCALCOV_PEER"]:
        own = python == sys.executable
        environment = {k: v for k, v in os.environ.items() if own or k != "PYTHONPATH"}
        given = pickle.dumps((repeats, list(cases)))
        lines = subprocess.check_output([python, "-c", SCORED], input=given, env=environment)
        yield np.array([json.loads(line) for line in lines.splitlines()])


def cuts(shape):
    for name, scene in (gaps.DEMS | gaps.IMAGES | gaps.OTHER_DEMS).items():
        yield f"{name}, {shape.__name__}", (truth := read(*scene), shape(truth.shape), {})


def others():
    for name, truth, hidden, options in evidence.stacks():
        yield name, (truth.drop_encoding(), hidden, options | {"along": "time"})
    for name, bands, hidden in evidence.bands():
        yield name, (bands.drop_encoding(), hidden, {"along": "band"})
    for name, (truth, guide) in evidence.guided().items():
        for shape, hidden in evidence.guided_gaps(truth.shape).items():
            yield f"{name}, {shape}", (truth, hidden, {"guide": guide})


def accuracy():
    cases = dict([*others(), *cuts(gaps.stripes), *cuts(gaps.discs)])
    rows = [
        [name, f"{ours[0] / theirs[0]:.3f}", f"{ours[1]:.1%}", f"{theirs[1]:.1%}"]
        for name, ours, theirs in zip(cases, *scored(cases.values(), 1), strict=True)
    ]
    table(["case", "RMSE over the peer's", "coverage", "the peer's"], rows)


def speed():
    field = localcov.simulate.power_law((3072, 3072), alpha=1.2, seed=0).values
    groups = {shape.__name__: dict(cuts(shape)).values() for shape in (gaps.stripes, gaps.discs)}
    cloud = gaps.disc(field.shape, 1536, 1536, 1000)
    groups["a cloud 2,000 pixels wide"] = [(field, cloud, {"max_distance": 1024})]
    rows = []
    for name, cases in groups.items():
        ours, theirs = scored(cases, 3 if len(cases) > 1 else 2)
        errors, faster = ours[:, 0] / theirs[:, 0], theirs[:, 2].sum() / ours[:, 2].sum()
        rows.append([name, f"{faster:.2f}", f"{errors.mean():.3f}", f"{errors.max():.3f}"])
    table(["gaps", "times faster", "RMSE over the peer's", "at most"], rows)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["accuracy", "speed"]:
        globals()[part]()
