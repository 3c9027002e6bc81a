"""Derive the penalty on ν and the factors on the errors of `spectral` on rasters.

    python -m tests.calibration.spectral_fit [--quick]

On exact, noisy Matérn windows, the penalty is the one that leaves the mean of ν unbiased. Each
factor is the spread of ν over the error that the likelihood gives. They vary with the field, so
each case is printed too.
"""

import sys
from unittest import mock

import dask
import numpy as np
from scipy.optimize import brentq

from localcov.methods.spectral.gridded import fit as constants
from localcov.methods.spectral.gridded import maps
from localcov.methods.spectral.kernels.matern.search import NU
from tests.benchmarks.bench_spectral import fit
from tests.benchmarks.timing import table
from tests.methods.spectral.gridded.matern_truth import draw

#: Smoothness, range, and nugget over variance.
CASES = (0.5, 10, 0.05), (1, 10, 0.01), (1, 10, 0.05), (1.5, 8, 0.01), (1.5, 8, 0.05)


def penalty(windows, nu):
    def bias(power):
        with mock.patch.object(constants, "NU_PENALTY", power):
            return np.nanmean(fit(windows).nu.values) - nu

    return brentq(bias, -5, 15, xtol=0.02)


def error_factor(name, windows):
    def plain_error(fits):
        return np.sqrt(fits["covariance"][:, NU, NU])

    with mock.patch.object(constants, name, 1), mock.patch.object(maps, "_nu_error", plain_error):
        found = fit(windows)
    return float(found.nu.std() / np.sqrt((found.nu_se**2).mean()))


def main(quick):
    count, found = 800 if quick else 10_000, []
    names = "NU_PENALTY", "BINS_ERROR_FACTOR", "CONDITIONALS_ERROR_FACTOR"
    for seed, (nu, reach, nugget) in enumerate(CASES):
        whole = draw(count, nu, reach, nugget=nugget, seed=seed)
        gappy = draw(count // 3, nu, reach, nugget=nugget, missing=0.1, seed=seed)
        found.append([penalty(whole, nu), *map(error_factor, names[1:], (whole, gappy))])
    rows = [
        [name, getattr(constants, name), *(f"{x:.2f}" for x in (values.mean(), *values))]
        for name, values in zip(names, np.transpose(found), strict=True)
    ]
    table(["constant", "in use", "derived: mean", *CASES], rows)


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        main("--quick" in sys.argv)
