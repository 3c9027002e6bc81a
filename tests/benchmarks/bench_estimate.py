"""Accuracy and speed of `localcov.estimate`, on one thread.

    python -m tests.benchmarks.bench_estimate [accuracy] [speed] [rival] [vectors]

``speed`` needs the ``bench`` extra, and ``rival`` needs
``pip install tqdm && pip install --no-deps pytopocomplexity``.
"""

import contextlib
import importlib.util
import io
import os
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import dask
import numpy as np
import rasterio
from scipy import ndimage

import localcov
from localcov import simulate
from tests.benchmarks.timing import seconds, table

ALPHAS = (0.4, 1.0, 1.6, 2.6)
INSIDE = np.s_[24:-24, 24:-24]


def accuracy():
    def errors(values, alpha, **options):
        result = localcov.estimate(values, **options).compute()
        error = result.alpha.values - alpha
        covered = np.abs(error) < 1.96 * result.alpha_se.values
        return result, error, f"{covered[np.isfinite(error)].mean():.1%}"

    size, columns = 1536, []
    across = np.arange(size) % 59
    for seed, alpha in enumerate(ALPHAS):
        plain = simulate.power_law(size, alpha=alpha, seed=seed).values
        slanted = simulate.power_law(size, alpha=alpha, ratio=2.5, angle=30, seed=seed).values
        missing = np.random.default_rng(seed).random(plain.shape) < 0.15
        _, error, covered = errors(plain, alpha)
        classic = errors(plain[:768, :768], alpha, method="classic", stride=4)[1]
        edge = errors(np.where(across < 35, plain, np.nan), alpha)[1][:, np.isin(across, (0, 34))]
        ellipse, _, covered_slanted = errors(slanted, alpha)
        columns.append(
            {
                "sd of alpha": f"{error[INSIDE].std():.3f}",
                "the same, `classic`": f"{classic[6:-6, 6:-6].std():.3f}",
                "bias": f"{error.mean():+.3f}",
                "bias in the last pixel before an edge": f"{np.nanmean(edge):+.3f}",
                "alpha ± 1.96 alpha_se covers the truth": covered,
                "the same at ratio 2.5": covered_slanted,
                "the same with 15% missing too": errors(np.where(missing, np.nan, slanted), alpha)[
                    2
                ],
                "median ratio (planted 2.5)": f"{ellipse.anisotropy_ratio.median():.2f}",
                "median angle (planted 30°)": f"{ellipse.anisotropy_angle.median():.1f}°",
            }
        )
    table(["alpha", *ALPHAS], [[name, *(c[name] for c in columns)] for name in columns[0]])


def filtered_alpha(values, smooth):
    """Alpha alone, from the eight squared increments under a plain filter."""
    smoothed = []
    for lag in (1, 2):
        total = np.zeros_like(values[2:-2, 2:-2])
        for rows, columns in (0, lag), (lag, 0), (lag, lag), (lag, -lag):
            ahead, middle, behind = (
                values[2 + m * rows :, 2 + m * columns :][: len(total), : len(total)]
                for m in (1, 0, -1)
            )
            increment = ahead + behind
            increment -= middle
            increment -= middle
            total += smooth(np.square(increment, out=increment))
        smoothed.append(total)
    return np.log2(smoothed[1] / smoothed[0])


def speed():
    import cv2

    cv2.setNumThreads(1)
    values = np.tile(simulate.power_law(2048, alpha=1.2).values.astype("f4"), (2, 2))
    localcov.estimate(values[:64, :64]).compute()
    rows = []
    for bandwidth in (16, 64):
        taps = (1 - (np.arange(1 - bandwidth, bandwidth) / bandwidth) ** 2).astype("f4")

        def by_opencv(image, taps=taps):
            return cv2.sepFilter2D(image, -1, taps, taps)

        def by_scipy(image, taps=taps):
            return ndimage.correlate1d(ndimage.correlate1d(image, taps, 0), taps, 1)

        ours = seconds(lambda b=bandwidth: localcov.estimate(values, b).compute(), 5)
        opencv = seconds(lambda: filtered_alpha(values, by_opencv), 2)
        scipy = seconds(lambda: filtered_alpha(values, by_scipy), 1)
        peers = [f"{peer:.1f} s ({peer / ours:.1f}×)" for peer in (opencv, scipy)]
        rows.append([bandwidth, f"{ours:.2f} s", *peers])
    table(["bandwidth", "localcov, all maps", "OpenCV, alpha alone", "SciPy, alpha alone"], rows)


def rival():
    home = importlib.util.find_spec("pytopocomplexity").submodule_search_locations[0]
    spec = importlib.util.spec_from_file_location("pyfracd", Path(home, "pyfracd.py"))
    pyfracd = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(pyfracd)

    def fracd(values):
        with tempfile.TemporaryDirectory() as folder:
            path, size = Path(folder, "field.tif"), len(values)
            place = {"crs": "EPSG:32631", "transform": rasterio.Affine(30, 0, 0, 0, -30, 0)}
            with rasterio.open(path, "w", "GTiff", size, size, 1, dtype="float32", **place) as file:
                file.write(values, 1)
            with (
                contextlib.redirect_stdout(io.StringIO()),
                contextlib.redirect_stderr(io.StringIO()),
            ):
                return 6 - 2 * pyfracd.FracD(16).analyze(path, False, False)[1]

    rows = []
    for seed, alpha in enumerate(ALPHAS):
        values = simulate.power_law(256, alpha=alpha, seed=seed).values.astype("f4")
        row = [alpha]
        for method in (lambda v: localcov.estimate(v).alpha.values), fracd:
            method(values[:48, :48])
            found = []
            time = seconds(lambda m=method, v=values, f=found: f.append(m(v)), 1)
            error = np.sqrt(np.nanmean((found[0][INSIDE] - alpha) ** 2))
            row += [f"{error:.3f}", f"{values.size / time:,.0f}"]
        rows.append(row)
    table(["alpha", "localcov: RMSE", "pixels a second", "FracD: RMSE", "pixels a second"], rows)


def vectors():
    """Count packed and scalar arithmetic in the kernels' x86 assembly."""
    if "NUMBA_CACHE_DIR" not in os.environ:  # Cached code has no assembly to show.
        with tempfile.TemporaryDirectory() as empty:
            command = [sys.executable, "-m", __spec__.name, "vectors"]
            subprocess.run(command, env=os.environ | {"NUMBA_CACHE_DIR": empty}, check=True)
        return
    from localcov.numerics.increments import maps, nodes

    localcov.estimate(np.random.default_rng(0).random((64, 64), "f4")).compute()
    rows = []
    for kernel in nodes.fit_nodes, maps.draw_maps:  # Each holds the code of all that it calls.
        text = kernel.inspect_asm(kernel.signatures[0])
        kinds = re.findall(r"\bv(?:add|sub|mul|div|fn?m(?:add|sub)\d+)([ps])s\b", text)
        rows.append([kernel.__name__, kinds.count("p"), kinds.count("s")])
    table(["kernel", "packed", "scalar"], rows)


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        for part in sys.argv[1:] or ["accuracy", "speed"]:
            globals()[part]()
