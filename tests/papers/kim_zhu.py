"""The simulation study of Kim and Zhu.

``python -m tests.papers.kim_zhu`` prints the study's tables, which
docs/validation/variance.md sums up.
"""

import numpy as np
import xarray as xr

import localcov
from tests.benchmarks.timing import table

SIZES = 100, 200, 500, 1000
RANGES = 0.1, 0.01, 0
CHECKED = np.linspace(0, 1, 100)

# The mean bandwidths of the paper's Table 1, for a range of 0.1 and each of SIZES.
PAPER_ORACLE = {"sine": (0.203, 0.170, 0.140, 0.120), "step": (0.218, 0.191, 0.154, 0.131)}
PAPER_SELECTOR = 0.262, 0.240, 0.217, 0.209


def sine(s):
    return 2 * np.sin(s / 0.15) + 2.8


def step(s):
    return np.where(s <= 1 / 3, 1.0, 2.0)


def noise(s, theta, count, random):
    """``count`` rows with variance 1 and correlation exp(-distance / theta), at ascending ``s``."""
    values = random.standard_normal((len(s), count))
    if theta:
        for i, rho in enumerate(np.exp(-np.diff(s) / theta), 1):
            values[i] = rho * values[i - 1] + np.sqrt(1 - rho**2) * values[i]
    return values.T


def replicates(sd, n, theta, count, seed=0):
    s = np.linspace(0, 1, n)
    values = sd(s) * noise(s, theta, count, np.random.default_rng(seed))
    return xr.DataArray(values, dims=("replicate", "s"), coords={"s": s})


def errors(result, sd, power=1):
    """Of the sd, or of its ``power``, by replicate and place of `CHECKED`."""
    return result["sd"].interp(s=CHECKED).values ** power - sd(CHECKED) ** power


def mean_square(result, sd, power=1):
    return np.mean(errors(result, sd, power) ** 2, axis=1)


def oracle_bandwidth(sd, n, count):
    """The mean of the bandwidths that give each replicate's variance its least error."""
    data, widths = replicates(sd, n, 0.1, count), np.geomspace(0.05, 0.5, 16)
    known = {"correlation_range": 0.1, "trend": "constant"}
    scores = [mean_square(localcov.variance(data, bandwidth=w, **known), sd, 2) for w in widths]
    return widths[np.argmin(scores, axis=0)].mean()


def main(count=300):
    rows, chosen = [], []
    for sd in sine, step:
        for theta in RANGES:
            cells = []
            for n in SIZES:
                result = localcov.variance(replicates(sd, n, theta, count)).compute()
                largest = np.abs(errors(result, sd)).max(axis=1)
                cells.append(f"{np.median(mean_square(result, sd)):.3f} / {np.median(largest):.2f}")
                if sd is sine and theta == 0.1:
                    chosen.append(float(result["bandwidth"].mean()))
            rows.append([sd.__name__, theta or "independent", *cells])
    table(["sd", "correlation range", *(f"n = {n:,}" for n in SIZES)], rows)

    def row(name, ours, papers):
        return [name, *(f"{a:.3f} ({b:.3f})" for a, b in zip(ours, papers, strict=True))]

    rows = [
        row(f"{name}, best", [oracle_bandwidth(sd, n, count) for n in SIZES], PAPER_ORACLE[name])
        for name, sd in (("sine", sine), ("step", step))
    ]
    rows.append(row("sine, cross-validated", chosen, PAPER_SELECTOR))
    table(["mean bandwidth (the paper's)", *(f"n = {n:,}" for n in SIZES)], rows)


if __name__ == "__main__":
    main()
