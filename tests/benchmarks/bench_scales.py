"""Accuracy and speed of `localcov.scales`, on one thread.

    python -m tests.benchmarks.bench_scales [pure] [bends] [speed] [rival]

``rival`` needs the ``bench`` extra.
"""

import sys
import tempfile
from pathlib import Path

import dask
import numpy as np

import localcov
from tests.benchmarks.timing import seconds, table
from tests.io.readers.made_rasters import gdal_file
from tests.methods.estimate.grounds import bending, covered, heavy_tailed


def pure():
    rows = []
    for seed, (alpha, tails) in enumerate([(0.4, 0), (1.0, 0), (1.6, 0), (2.6, 0), (1.6, 0.7)]):
        fit = localcov.scales(heavy_tailed(3072, alpha, tails, seed).astype("f4")).compute()
        error = (fit.alpha - alpha).values.reshape(fit.sizes["lag"], -1)
        shares = [covered(z) for z in ((fit.alpha - alpha) / fit.alpha_se)]
        rows.append(
            [
                f"{alpha}{', heavy tails' * bool(tails)}",
                *(f"{np.median(e):+.3f} ± {e.std():.2f}" for e in error),
                f"{min(shares):.0%} to {max(shares):.0%}",
                f"{np.mean(np.diag(np.corrcoef(error), 1)):+.2f}",
                f"{fit.break_scale.notnull().mean():.1%}",
            ]
        )
    lags = (f"lag {lag}" for lag in fit.lag.values)
    table(["alpha", *lags, "coverage", "correlation of neighbours", "cells with a break"], rows)


def bends():
    rows = []
    for name, sharpness in ("gentle", 2), ("sharp", 16):
        for wavelength in (12, 24, 48):
            field = bending(1536, 2.6, 0.8, wavelength, sharpness, seed=wavelength)
            fit = localcov.scales(field, 32, bandwidth=96).compute()
            medians = (fit[n].median() for n in ("break_scale", "alpha_fine", "alpha_coarse"))
            share = covered((fit.break_scale - fit.break_scale.median()) / fit.break_scale_se)
            found = f"{fit.break_scale.notnull().mean():.0%}"
            rows.append([name, wavelength, found, *(f"{m:.2f}" for m in medians), f"{share:.0%}"])
    header = ["cells with a break", "break_scale", "alpha_fine", "alpha_coarse", "coverage"]
    table(["bend", "wavelength", *header], rows)


def _large():
    return np.tile(heavy_tailed(2048, 1.2, 0).astype("f4"), (2, 2))


def speed():
    values, rows = _large(), []
    for bandwidth, stride in (64, 8), (64, 32), (32, 16), (64, 4), (64, 1):
        options = {"bandwidth": bandwidth, "stride": stride}
        calls = [
            lambda f=function, o=options: f(values, **o).compute()
            for function in (localcov.scales, localcov.estimate)
        ]
        five, one = np.min([[seconds(call, 1) for call in calls] for _ in range(4)], axis=0)
        rows.append([bandwidth, stride, f"{five:.2f} s", f"{one:.2f} s", f"{five / one:.1f}"])
    table(["bandwidth", "stride", "`scales`", "`estimate`", "ratio"], rows)


def rival():
    import whitebox_workflows

    values = _large()[:2048, :2048].copy()
    whitebox = whitebox_workflows.WbEnvironment()
    whitebox.verbose, whitebox.max_procs = False, 1
    with tempfile.TemporaryDirectory() as folder:
        gdal_file(path := Path(folder, "field.tif"), values)
        dem = whitebox.read_raster(str(path))
        theirs = seconds(lambda: whitebox.multiscale_roughness(dem, 1, 5, 1), 1)
    ours = seconds(lambda: localcov.scales(values).compute(), 4)
    speeds = (f"{values.size / time / 1e6:.1f}" for time in (ours, theirs))
    table(["`scales`, Mpx/s", "Whitebox, Mpx/s", "ratio"], [[*speeds, f"{theirs / ours:.0f}"]])


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        for part in sys.argv[1:] or ["pure", "bends", "speed"]:
            globals()[part]()
