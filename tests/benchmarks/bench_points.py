"""Time and memory of `spectral` and `periodogram` on scattered points.

``--large`` adds a million points. Times are CPU seconds on one thread: set OMP_NUM_THREADS=1.
"""

import argparse
import resource
import time

import dask
import numpy as np

import localcov
from localcov.methods.spectral.scattered.fourier import Frequencies
from tests.methods.spectral.scattered import plain_whittle as plain
from tests.papers.matsuda import BANDWIDTH, FREQUENCIES, MESH, POINTS


def timed(function, *arguments, **options):
    start = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - start, result


def against_gram_schmidt():
    """Our times are whole calls, with the index and the fit. The peer only orthogonalises."""
    table = localcov.simulate.points(POINTS, seed=1)
    xy, middle = table[["x", "y"]].to_numpy(), [15, 15]
    weights = np.exp(-((xy - middle) ** 2).sum(axis=1) / BANDWIDTH**2)
    inputs = xy, weights, table[["value"]].to_numpy(), np.ones((POINTS, 1))
    literal, (amplitude, _) = timed(
        plain.periodogram, *inputs, Frequencies.lowest(FREQUENCIES, [20, 20])
    )
    paper = {"bandwidth": BANDWIDTH, "frequencies": FREQUENCIES}
    cases = {
        "`periodogram`, the paper's settings": (localcov.periodogram, paper),
        "`classic` fit, the paper's settings": (localcov.spectral, {**paper, "method": "classic"}),
        "`debiased` fit, the paper's settings": (localcov.spectral, paper),
        "`debiased` fit, defaults": (localcov.spectral, {}),
    }
    print("| one place of 8,000 points | seconds | times faster |\n| --- | --- | --- |")
    print(f"| literal Gram–Schmidt | {literal:.1f} | |")
    for name, (function, options) in cases.items():
        function(table, value="value", at=[middle], **options)
        seconds = timed(function, table, value="value", at=MESH[::12], **options)[0]
        seconds /= len(MESH[::12])
        print(f"| {name} | {seconds:.2f} | {literal / seconds:.0f} |")
    ours = localcov.periodogram(table, value="value", at=[middle], average="none", **paper)
    miss = np.abs(ours["power"].values / np.abs(amplitude) ** 2 - 1)
    print(f"\nThe two periodograms differ by a median {np.median(miss):.0e} of their value.\n")


def growth(sizes):
    print("| points | `simulate` | 20 local fits | `spline` with a covariate | peak MB |")
    print("| --- | --- | --- | --- | --- |")
    for n in sizes:
        making, table = timed(localcov.simulate.points, n)
        table["height"] = np.random.default_rng(1).normal(size=n)
        options = {"value": "value", "at": MESH[:120:6]}
        local = timed(localcov.spectral, table, **options)[0]
        spline = timed(localcov.spectral, table, **options, method="spline", covariates="height")[0]
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        print(f"| {n:,} | {making:.1f} | {local:.1f} | {spline:.0f} | {peak:.0f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true")
    with dask.config.set(scheduler="sync"):
        large = parser.parse_args().large
        against_gram_schmidt()
        growth([10_000, 100_000, 1_000_000] if large else [10_000])


if __name__ == "__main__":
    main()
