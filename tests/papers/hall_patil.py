"""The example of Hall and Patil (their Figure 2.1), which they draw once, drawn many times.

``python -m tests.papers.hall_patil`` gives the figures in docs/validation/autocovariance.md.
"""

import warnings

import numpy as np

import localcov
from tests.benchmarks.timing import table
from tests.papers.covariance_fields import estimate, fields, hall_patil

LAGS = np.linspace(0, 20, 1001)
SETTINGS = {
    "bandwidth 0.4, no taper": {"bandwidth": 0.4, "taper": (20, 20), "max_lag": 20},
    "bandwidth 0.4, taper 4 to 8": {"bandwidth": 0.4, "taper": 4},
    "bandwidth 0.4, taper 2 to 4": {"bandwidth": 0.4, "taper": 2},
    "bandwidth 0.4, taper 1 to 2": {"bandwidth": 0.4, "taper": 1},
    "automatic": {},
}


def squared_errors(options, count):
    """Integrated over all lags of either sign, for each of ``count`` draws of 200 points."""
    random, errors = np.random.default_rng(0), []
    for _ in range(count):
        places = random.uniform(0, 40, (200, 1))
        with warnings.catch_warnings(action="ignore", category=localcov.LocalcovWarning):
            found = estimate(
                places, fields(places, hall_patil, 1, random)[0], bootstrap=0, **options
            )
        curve = np.interp(LAGS, found["lag"], found["covariance"], right=0)
        errors.append(2 * np.trapezoid((curve - hall_patil(LAGS)) ** 2, LAGS))
    return errors


def main():
    rows = [
        [name, *(f"{q:.2f}" for q in np.quantile(squared_errors(options, 200), [0.5, 0.9]))]
        for name, options in SETTINGS.items()
    ]
    table(["settings", "median integrated squared error", "90%"], rows)


if __name__ == "__main__":
    main()
