"""The README's table: the median and the range of five runs, on one thread.

    python -m tests.benchmarks.headline

It needs the ``bench`` extra, and the real files in the folder that LOCALCOV_DATA names. Each run
has its own random fields and gaps. If LOCALCOV_PEER is the Python of an environment with an earlier
version, a second table compares `fill` with that.
"""

import os
import sys
import tempfile
import warnings
from functools import partial

import cv2
import dask
import numpy as np

import localcov
from localcov import simulate
from tests.benchmarks import bench_estimate, bench_fill, bench_spectral
from tests.benchmarks.timing import output_of, seconds, table
from tests.methods.fill import gaps
from tests.methods.spectral.gridded.matern_truth import draw, restricted_fit

RUNS = 5
FILL = """import sys, time, dask, localcov, numpy as np
dask.config.set(scheduler="synchronous")
values, truth = np.load(sys.argv[1])
localcov.fill(values).compute()
start = time.process_time()
found = localcov.fill(values).compute().prediction.values
print(time.process_time() - start, np.nanmean((found - truth)[np.isnan(values)] ** 2) ** 0.5)"""


def estimate(seed):
    field = simulate.power_law(2048, alpha=1.2, seed=seed).values.astype("f4")
    pooled, classic = (
        localcov.estimate(field, method=method, stride=8).compute()
        for method in ("pooled", "classic")
    )
    yield (
        "Error of `alpha`, over the published estimator's",
        rms(pooled.alpha - 1.2) / rms(classic.alpha - 1.2),
    )
    yield (
        "Its 95% intervals cover, in %",
        100 * (abs(pooled.alpha - 1.2) < 1.96 * pooled.alpha_se).mean(),
    )
    values = np.tile(field, (2, 2))
    for bandwidth in 16, 64:
        taps = (1 - (np.arange(1 - bandwidth, bandwidth) / bandwidth) ** 2).astype("f4")
        smooth = partial(cv2.sepFilter2D, ddepth=-1, kernelX=taps, kernelY=taps)
        ours = seconds(lambda b=bandwidth: localcov.estimate(values, b).compute(), 5)
        theirs = seconds(partial(bench_estimate.filtered_alpha, values, smooth), 1)
        yield (
            f"Speed of all maps at bandwidth {bandwidth}, over OpenCV's for `alpha` alone",
            theirs / ours,
        )


def spectral(seed):
    windows = draw(24, 1, 10, nugget=0.05, seed=seed)
    exact = np.array([restricted_fit(window, (1, 10, 0.05))[0] for window in windows])
    yield (
        "Error of Matérn ν under noise, over exact likelihood's",
        rms(bench_spectral.fit(windows).nu - 1) / rms(exact - 1),
    )
    field = simulate.matern(1024, nu=1, range=10, seed=seed).values.astype("f4")
    gappy = np.where(np.random.default_rng(seed).random(field.shape) < 0.1, np.nan, field)
    whole, slow = (seconds(lambda v=v: localcov.spectral(v).compute(), 2) for v in (field, gappy))
    yield "Time of `spectral` with a tenth of the pixels missing, over that with none", slow / whole


def fill(seed):
    errors, times = [], []
    for scene in gaps.OTHER_DEMS.values():
        truth = bench_fill.read(*scene)
        hidden = np.roll(gaps.stripes(truth.shape), 6 * seed, 0) | gaps.discs(truth.shape, seed)
        found, peers = bench_fill.trial(truth, hidden, bench_fill.gdal, bench_fill.biharmonic)
        errors.append(found["rmse"] / np.array(peers))
        values = np.where(hidden, np.nan, truth)
        methods = bench_fill.ours, bench_fill.gdal, bench_fill.biharmonic
        ours, *theirs = (seconds(partial(method, values), 2) for method in methods)
        times.append(ours / np.array(theirs))
    for at, peer in enumerate(("GDAL's", "biharmonic inpainting's")):
        yield f"Error of `fill` in two DEMs, over {peer}", np.mean(errors, axis=0)[at]
        yield f"Time of `fill` there, over {peer}", np.mean(times, axis=0)[at]
    best = bench_fill.published().rmse.min()
    yield (
        "Error of `fill` on the MODIS competition, over the winner's",
        bench_fill.competition()[0]["rmse"] / best,
    )


def against_peer(seed):
    dem = bench_fill.read(*list((gaps.DEMS | gaps.OTHER_DEMS).values())[seed + 1])
    field = simulate.power_law(2560, alpha=1.4, seed=seed).values.astype("f4")
    cases = {
        "stripes": (dem, gaps.stripes(dem.shape)),
        "discs": (dem, gaps.discs(dem.shape, seed)),
        "a cloud 2,000 pixels wide": (field, gaps.disc(field.shape, 1280, 1280, 1000)),
    }
    for name, (truth, hidden) in cases.items():
        with tempfile.NamedTemporaryFile(suffix=".npy") as file:
            np.save(file.name, [np.where(hidden, np.nan, truth), truth])
            ours, theirs = (
                np.array(output_of(python, FILL, file.name).split(), float)
                for python in (sys.executable, os.environ["LOCALCOV_PEER"])
            )
        yield f"{name}: speed over the peer's", theirs[0] / ours[0]
        yield f"{name}: error over the peer's", ours[1] / theirs[1]


def rms(errors):
    return np.sqrt(np.nanmean(np.square(errors)))


def summarise(*parts):
    runs = [dict(row for part in parts for row in part(seed)) for seed in range(RUNS)]
    rows = []
    for name in runs[0]:
        low, median, high = np.quantile([float(run[name]) for run in runs], [0, 0.5, 1])
        digits = ".1f" if median >= 2 else ".2f"
        rows.append([name, f"{median:{digits}}", f"{low:{digits}} to {high:{digits}}"])
    table(["what was measured", "median", "range"], rows)


if __name__ == "__main__":
    dask.config.set(scheduler="synchronous")
    warnings.simplefilter("ignore")
    cv2.setNumThreads(1)
    summarise(estimate, spectral, fill)
    if "LOCALCOV_PEER" in os.environ:
        summarise(against_peer)
