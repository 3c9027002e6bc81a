"""The errors of `localcov.fill` beside an earlier version's. `headline` compares their speed.

    python -m tests.benchmarks.bench_fill_peer

LOCALCOV_PEER is the Python of an environment with that version. The cases are those of `bench_fill`
and `bench_evidence`, from the real files in the folder that LOCALCOV_DATA names.
"""

import os
import pickle
import sys

import numpy as np

from tests.benchmarks import bench_evidence as evidence
from tests.benchmarks.bench_fill import read
from tests.benchmarks.timing import output_of, table
from tests.methods.fill import gaps

SCORED = """import pickle, sys, warnings, localcov, numpy as np, xarray as xr
warnings.simplefilter("ignore")
for truth, hidden, options in pickle.load(sys.stdin.buffer):
    result = localcov.fill(xr.DataArray(truth).where(~hidden), **options).compute()
    errors, sds = (result.prediction - truth).values[hidden], result.sd.values[hidden]
    print(np.nanmean(errors**2) ** 0.5, (abs(errors) < 1.96 * sds)[np.isfinite(errors)].mean())"""


def scored(cases):
    """Our RMSE and coverage for each case, and then the peer's."""
    given = pickle.dumps(list(cases))
    for python in sys.executable, os.environ["LOCALCOV_PEER"]:
        yield np.loadtxt(output_of(python, SCORED, given=given).splitlines())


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
        for name, ours, theirs in zip(cases, *scored(cases.values()), strict=True)
    ]
    table(["case", "RMSE over the peer's", "coverage", "the peer's"], rows)


if __name__ == "__main__":
    accuracy()
