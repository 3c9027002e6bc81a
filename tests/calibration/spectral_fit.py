"""Derive the penalty on ν and the factors on the errors of `spectral` on rasters.

    python -m tests.calibration.spectral_fit [--quick]

The windows are exact, noisy Matérn fields. The penalty is the least that brings the bias of ν down
to 2% in the noisiest of them: more would make its intervals miss on the low side. With each factor,
the intervals of all cases together reach the coverage below.
"""

import sys
from unittest import mock

import dask
import numpy as np
from scipy.optimize import brentq

from localcov.methods.spectral.gridded import fit as constants
from localcov.methods.spectral.gridded import maps
from localcov.methods.spectral.gridded.maps import nu_error
from localcov.methods.spectral.kernels.search import NU
from tests.benchmarks.bench_spectral import fit
from tests.benchmarks.timing import table
from tests.methods.spectral.gridded.matern_truth import draw

#: Smoothness, range, and nugget over variance. The penalty is derived from the first two.
CASES = (1, 10, 0.05), (1.5, 8, 0.05), (0.5, 10, 0.05), (1, 10, 0.01), (1.5, 8, 0.01)
#: The share of missing pixels, and the coverage. More would widen the intervals of fields without
#: noise, which are too wide already.
FACTORS = {"BINS_ERROR_FACTOR": (0, 0.955), "CONDITIONALS_ERROR_FACTOR": (0.1, 0.96)}


def fields(cases, count):
    """The true ν of each window, and the windows."""
    windows = [
        draw(count, nu, reach, nugget=nugget, seed=seed)
        for seed, (nu, reach, nugget) in enumerate(cases)
    ]
    return np.repeat([case[0] for case in cases], count), np.concatenate(windows)


def penalty(truth, windows):
    def bias(power):
        with mock.patch.object(constants, "NU_PENALTY", power):
            return np.nanmean(fit(windows).nu.values / truth) - 1.02

    return brentq(bias, 0, 4, xtol=0.02)


def error_factor(name, coverage, cases):
    found = []
    for truth, windows in cases:
        spy = mock.Mock(wraps=nu_error)
        with mock.patch.object(constants, name, 1), mock.patch.object(maps, "nu_error", spy):
            fit(windows)
        found += [(truth, call.args[0]) for call in spy.call_args_list]

    def shortfall(factor):
        covered = []
        for truth, fits in found:
            wider = fits.copy()
            wider["covariance"] *= factor**2
            covered.append(abs(fits["theta"][:, NU] - truth) <= 1.96 * nu_error(wider))
        return coverage - np.concatenate(covered).mean()

    return brentq(shortfall, 0.5, 2, xtol=0.002)


def main(quick):
    count = 2000 if quick else 10_000
    derived = {"NU_PENALTY": penalty(*fields(CASES[:2], 2 * count))}
    for name, (missing, coverage) in FACTORS.items():
        cases = (
            (nu, draw(count, nu, reach, nugget=nugget, missing=missing, seed=seed))
            for seed, (nu, reach, nugget) in enumerate(CASES)
        )
        derived[name] = error_factor(name, coverage, cases)
    rows = [[name, getattr(constants, name), f"{value:.2f}"] for name, value in derived.items()]
    table(["constant", "in use", "derived"], rows)


if __name__ == "__main__":
    with dask.config.set(scheduler="synchronous"):
        main("--quick" in sys.argv)
