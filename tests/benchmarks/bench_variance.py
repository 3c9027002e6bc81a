"""Accuracy, band and speed of `variance`. ``--picture`` redraws docs/images/variance.png."""

import argparse
import os
import resource
from functools import partial

import dask
import numpy as np
import xarray as xr
from scipy import signal

import localcov
from tests.benchmarks.timing import seconds, table
from tests.papers.kim_zhu import noise, sine

N, REPLICATES = 1000, 300


def cases(random):
    """Name, positions and values, all with the sine for their sd."""
    even, uneven = np.linspace(0, 1, N), np.sort(random.uniform(size=N))

    def draw(s=even, theta=0.01):
        return sine(s) * noise(s, theta, REPLICATES, random)

    yield "the paper's design", even, draw()
    yield "independent noise", even, draw(theta=0)
    yield "range 0.1", even, draw(theta=0.1)
    yield "random positions", uneven, draw(uneven)
    yield "30% missing", even, np.where(random.uniform(size=(REPLICATES, N)) < 0.3, np.nan, draw())
    yield "a mean of 20 sin(2πs)", even, draw() + 20 * np.sin(2 * np.pi * even)
    yield (
        "independent t₅ noise",
        even,
        sine(even) * random.standard_t(5, (REPLICATES, N)) * 0.6**0.5,
    )
    yield (
        "range 0.03, a fifth is nugget",
        even,
        0.8**0.5 * draw(theta=0.03) + 0.2**0.5 * draw(theta=0),
    )
    smooth = signal.lfilter([1], [1, -1.6, 0.64], random.standard_normal((REPLICATES, 2 * N)))
    yield "differentiable noise", even, sine(even) * smooth[:, N:] / smooth[:, N:].std()


def accuracy():
    rows = []
    for name, s, values in cases(np.random.default_rng(1)):
        found = localcov.variance(xr.DataArray(values, {"s": s}, ("replicate", "s"))).compute()
        true = xr.DataArray(sine(s), dims="s")
        error = ((found["sd"] - true) ** 2).mean("s").median()
        inside = (found["lower"] <= true**2) & (true**2 <= found["upper"])
        share = inside.sum() / found["sd"].count()
        rows.append([name, f"{error:.3f}", f"{share:.0%}"])
    table(["case", "median mean squared error of sd", "95% band covers"], rows)


def speed():
    random, rows = np.random.default_rng(2), []
    for name in "even", "uneven":
        times = []
        for n in 10**6, 10**7:
            s = np.linspace(0, 1, n) if name == "even" else np.sort(random.uniform(size=n))
            values = sine(s) * signal.lfilter([0.19**0.5], [1, -0.9], random.standard_normal(n))
            call = partial(localcov.variance, {"s": s, "z": values}, x="s", value="z")
            times.append(seconds(call))
        rows.append([name, *(f"{each:.2f} s" for each in times), f"{times[1] / times[0]:.1f}"])
    table(["spacing", "1 million samples", "10 million", "ratio"], rows)
    print(f"Peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.1f} GB")
    cube = localcov.variance(xr.DataArray(random.normal(size=(365, 2000)), dims=("time", "x")))
    print(f"{2000 / seconds(cube.compute, 1):,.0f} series of 365 samples a second")


def picture():
    path = os.path.join(os.environ["LOCALCOV_DATA"], "series", "mcycle.csv")
    result = localcov.variance(path, x="times", value="accel")
    localcov.quicklook(result, "docs/images/variance.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--picture", action="store_true")
    with dask.config.set(scheduler="sync"):
        for part in [picture] if parser.parse_args().picture else [accuracy, speed]:
            part()


if __name__ == "__main__":
    main()
