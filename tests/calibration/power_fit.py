"""Refit `power_fit.Corrections`, the constants against the bias of `estimate`'s alpha.

    python -m tests.calibration.power_fit [--quick | --octaves]

Exact power-law fields are estimated whole, among scattered gaps and beside edges. The search finds
the constants with the least squared bias over all these cases, from values that correct little.

This does not give back the constants in use, and cannot. They came from two separate fits: first
the four of the attenuation, and then the two of the leak with those held fixed. The fields, seeds,
cases and criterion of those fits were not kept. This script has cases of its own, and fits all six
together. The constants in use are kept so that alpha does not change between versions.

    constant              in use   --quick
    attenuation_by_span   0.5      1.61
    attenuation_at_edge   6.0      5.94
    edge_by_alpha         2.0      1.15
    least_at_edge         0.5      0.71
    leak_below            0.85     0.93
    leak_variance         0.1      1.48

The second table that it prints shows what the difference does to the bias.

``--octaves`` gives the median bias at the last lag of `scales`, for constants around those in use.
"""

import sys
from itertools import product
from unittest import mock

import dask
import numpy as np
from scipy.optimize import least_squares

import localcov
from localcov.numerics.increments import power_fit
from tests.benchmarks.timing import table

ALPHAS, BANDWIDTHS = (0.2, 0.4, 0.7, 1.0, 1.6, 2.2, 2.8, 3.2), (8, 16)
START, NONE = (0.1, 3.0, 0.5, 1.5, 0.5, 0.05), (0.0,) * 6


def cases(size):
    """The kind of case, its alpha and bandwidth, the field, and the columns that count."""
    across = np.arange(size) % 59  # A prime, so that edges fall anywhere on the lattice.
    for seed, alpha in enumerate(ALPHAS):
        field = localcov.simulate.power_law(size, alpha=alpha, seed=seed).values.astype("f4")
        missing = np.random.default_rng(seed).random(field.shape) < 0.15
        kinds = {
            "whole": (field, np.s_[24:-24]),
            "15% missing": (np.where(missing, np.nan, field), np.s_[24:-24]),
            "edge": (np.where(across < 35, field, np.nan), np.isin(across, (0, 34))),
        }
        for (kind, (values, columns)), bandwidth in product(kinds.items(), BANDWIDTHS):
            yield f"{kind}, bandwidth {bandwidth}", alpha, bandwidth, values, columns


def biases(constants, trials):
    with mock.patch.object(power_fit, "CORRECTIONS", power_fit.Corrections(*map(float, constants))):
        return np.array(
            [
                np.nanmean(localcov.estimate(values, width).alpha.values[:, columns] - alpha)
                for _, alpha, width, values, columns in trials
            ],
            float,
        )


def main(quick):
    trials = list(cases(384 if quick else 2048))
    weights = np.array([trial[2] / 16 for trial in trials])  # Narrow windows may be worse.
    found = least_squares(
        lambda constants: biases(constants, trials) * weights,
        START,
        bounds=(0, np.inf),
        x_scale=np.array(START),
        diff_step=0.05,
        max_nfev=5 if quick else 20,
    ).x
    rows = zip(power_fit.Corrections._fields, power_fit.CORRECTIONS, found.round(2), strict=False)
    table(["constant", "in use", "derived"], rows)

    kinds = np.array([trial[0] for trial in trials])
    results = [biases(constants, trials) for constants in (NONE, power_fit.CORRECTIONS, found)]
    rows = [
        [kind, *(f"{np.sqrt(np.mean(bias[kinds == kind] ** 2)):.3f}" for bias in results)]
        for kind in dict.fromkeys(kinds)
    ]
    table(["root mean square bias", "all constants 0", "in use", "derived"], rows)


def octaves():
    fields = [localcov.simulate.power_law(3072, alpha=a, seed=i) for i, a in enumerate(ALPHAS)]
    rows = []
    for factor, (last, bandwidth) in product((0.5, 1, 2), [(8, 32), (16, 48)]):
        constant = factor * power_fit.FOR_OCTAVES.attenuation_by_length
        changed = power_fit.FOR_OCTAVES._replace(attenuation_by_length=constant)
        with mock.patch.object(power_fit, "FOR_OCTAVES", changed):
            fits = (localcov.scales(field, last, bandwidth=bandwidth) for field in fields)
            found = [np.median(fit.alpha.values[-1]) for fit in fits]
        rows.append([constant, last, bandwidth, *np.subtract(found, ALPHAS).round(3)])
    table(["attenuation_by_length", "lag", "bandwidth", *ALPHAS], rows)


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        octaves() if "--octaves" in sys.argv else main("--quick" in sys.argv)
