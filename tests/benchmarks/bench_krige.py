"""`krige` beside PyKrige's ordinary kriging, and how its time and memory grow.

python -m tests.benchmarks.bench_krige [--full] [accuracy] [splits] [local] [growth]

``--full`` cross-validates all ten folds of the housing data, and grows to a million points.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import localcov
from tests.methods.krige.kriging import folds, held_out, scores, waves

DATA = {
    "meuse": ("meuse.csv", "x", "y", "zinc"),
    "rainfall": ("north_american_rainfall.csv", "longitude", "latitude", "precip"),
    "housing": ("california_housing.csv", "longitude", "latitude", "median_house_value"),
}
WEIGHTED = {"nlags": 20, "weight": True}
PEERS = {
    "spherical": {"variogram_model": "spherical"},
    "exponential": {"variogram_model": "exponential"},
    "exponential, weighted": {"variogram_model": "exponential", **WEIGHTED},
}


def row(*cells):
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def heading(*cells):
    print()
    row(*cells)
    row(*["---"] * len(cells))


def pykrige(train, test, x, y, value, options):
    """Global kriging up to 3,000 points, and else PyKrige's moving window."""
    from pykrige.ok import OrdinaryKriging

    xy, at, values = (np.array(a, float) for a in (train[[x, y]], test[[x, y]], train[value]))
    if len(train) <= 3000:
        kind = "geographic" if x == "longitude" else "euclidean"
        model = OrdinaryKriging(*xy.T, values, coordinates_type=kind, **options)
        mean, variance = model.execute("points", *at.T)
        return np.asarray(mean), np.sqrt(variance)
    # PyKrige forms all pairs, even for a window. So it gets a variogram of the short lags from
    # GSTools, which serves it far better than its own fit, and one tile of the data at a time.
    import gstools
    from scipy.spatial import KDTree

    from localcov.points.places import split

    shrink = [np.cos(np.radians(xy[:, 1].mean())), 1]
    xy, at = xy * shrink, at * shrink
    # Rows at one place would make its matrix singular.
    xy += np.random.default_rng(0).normal(0, 1e-7, xy.shape)
    bins = np.append(0, np.geomspace(0.005, options["reach"], 15))
    lags, gamma = gstools.vario_estimate(xy.T, values, bins, sampling_size=6000, sampling_seed=0)
    fitted = gstools.Exponential(dim=2)
    fitted.fit_variogram(lags, gamma / values.var(), nugget=True)
    sill, nugget = fitted.var * values.var(), fitted.nugget * values.var()
    parameters = {"psill": sill, "range": 3 * fitted.len_scale, "nugget": nugget}
    tree, found = KDTree(xy), np.empty((2, len(at)))
    for rows in split(at, 20):
        near = np.unique(tree.query(at[rows], 48)[1])
        model = OrdinaryKriging(*xy[near].T, values[near], "exponential", parameters)
        found[:, rows] = model.execute("points", *at[rows].T, backend="C", n_closest_points=48)
    return found[0], np.sqrt(found[1])


def ours(train, test, x, y, value, options):
    result = localcov.krige(train, x=x, y=y, value=value, at=test, **options)
    return result.prediction.values, result.sd.values


def accuracy(full):
    heading("data", "method", "RMSE", "CRPS", "95% coverage", "CPU s")
    for name, (file, *columns) in DATA.items():
        table = pd.read_csv(Path(os.environ["LOCALCOV_DATA"], "points", file))
        peers, parts = PEERS, folds(len(table))
        if name == "housing":
            peers = {f"exponential, lags to {r}°": {"reach": r} for r in (0.5, 2)}
            parts = parts if full else parts[:1]
        elif name == "rainfall" and not full:
            peers = {"exponential": PEERS["exponential"]}
        methods = [("localcov", ours, {})]
        methods += [(f"PyKrige {label}", pykrige, options) for label, options in peers.items()]
        for label, method, options in methods:
            start = time.process_time()
            rmse, crps, coverage = held_out(table, parts, method, *columns, options)
            seconds = f"{time.process_time() - start:.1f}"
            row(name, label, f"{rmse:,.1f}", f"{crps:,.1f}", f"{coverage:.1%}", seconds)


def splits(_):
    """With 155 points, one isolated sample can decide a score, and so the folds matter."""
    file, *columns = DATA["meuse"]
    table = pd.read_csv(Path(os.environ["LOCALCOV_DATA"], "points", file))
    ways = [folds(len(table), seed) for seed in range(10)]
    mine = np.array([held_out(table, parts, ours, *columns, {})[0] for parts in ways])
    heading("meuse, ten ways to fold", "our RMSE over it: mean", "least", "most")
    for label, options in PEERS.items():
        ratios = mine / [held_out(table, parts, pykrige, *columns, options)[0] for parts in ways]
        row(f"PyKrige {label}", *(f"{f(ratios):.2f}" for f in (np.mean, np.min, np.max)))


def local(_):
    """Against the best single model: the same code with its local corrections taken away."""
    from unittest import mock

    from localcov.methods.krige import fit

    same = {"nu": 1.0, "variance": 1.0, "range": 3.0, "nugget": 0.02}
    fields = {
        "nothing": same,
        "variance, 1 to 100": {**same, "nugget": 0, "variance": lambda x, y: 100 ** (x / 30)},
        "nugget, 0.001 to 1": {**same, "nugget": lambda x, y: 1000 ** (x / 30 - 1)},
        "smoothness, 0.3 to 2.3": {**same, "nugget": 0, "nu": lambda x, y: 0.3 + x / 15},
    }
    heading("what varies", "RMSE, local over one model", "CRPS, likewise", "95% coverage")
    for name, parameters in fields.items():
        table = localcov.simulate("points", n=6000, **parameters)
        task = table[:3000], table[3000:], "x", "y", "value", {}
        found = scores(table.value[3000:], *ours(*task))
        with (
            mock.patch.object(fit, "ladder", return_value=[]),
            mock.patch.object(fit, "_PENALTIES", np.array([1e30])),
        ):
            single = scores(table.value[3000:], *ours(*task))
        ratios = [f"{found[i] / single[i]:.3f}" for i in (0, 1)]
        row(name, *ratios, f"{found[2]:.1%}")


def growth(full):
    heading("points", "places", "wall s", "CPU s", "CPU over the row above", "peak MB", "coverage")
    before = None
    with tempfile.TemporaryDirectory() as folder:
        points, places, out = (Path(folder, name) for name in ("p.csv", "at.csv", "out.csv"))
        for size in (100_000, 1_000_000) if full else (20_000, 200_000):
            table = waves(size + size // 10)
            table[:size].to_csv(points, index=False)
            table[size:].to_csv(places, index=False)
            command = [sys.executable, "-m", "localcov", "krige", points, out, "--at", places]
            start = time.perf_counter()
            child = subprocess.Popen([*command, "--value", "value", "--quiet", "--overwrite"])
            _, status, usage = os.wait4(child.pid, 0)
            wall, cpu = time.perf_counter() - start, usage.ru_utime + usage.ru_stime
            assert status == 0
            result = pd.read_csv(out)
            coverage = scores(table.value[size:], result.prediction, result.sd)[2]
            ratio, before = f"{cpu / before:.1f}" if before else "", cpu
            times = f"{wall:.1f}", f"{cpu:.1f}", ratio
            row(f"{size:,}", f"{size // 10:,}", *times, usage.ru_maxrss >> 10, f"{coverage:.1%}")


def main():
    parts = {"accuracy": accuracy, "splits": splits, "local": local, "growth": growth}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--full", action="store_true")
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", module="pykrige")
    localcov.krige(waves(100), value="value", resolution=1)  # Compiles.
    for name in arguments.parts:
        parts[name](arguments.full)


if __name__ == "__main__":
    main()
