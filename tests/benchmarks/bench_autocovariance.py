"""Accuracy, band, validity and speed of `autocovariance`.

``--replicates 100`` gives the figures of docs/validation/autocovariance.md, and ``--picture`` the
image of its reference page.
"""

import argparse
import subprocess
import sys
import warnings
from functools import partial

import numpy as np

import localcov
from tests.benchmarks.timing import seconds, table
from tests.papers.covariance_fields import estimate, exponential, fields, hall_patil, holds, sinc

MILLION = """
import resource, time, numpy as np, localcov
random = np.random.default_rng(0)
x, y = random.uniform(0, 1000, (2, 10**6))
waves = random.normal(0, {frequency}, (100, 2))
v = sum(np.cos(a * x + b * y + random.uniform(0, 7)) for a, b in waves)
localcov.autocovariance(dict(x=x[:999], y=y[:999], v=v[:999]), value="v", bootstrap=0)
start = time.process_time()
localcov.autocovariance(dict(x=x, y=y, v=v), value="v", bootstrap=0, **{options})
status = dict(line.split(":", 1) for line in open("/proc/self/status"))
print(f"{{time.process_time() - start:.1f}}", int(status["VmHWM"].split()[0]) // 1024)
"""


def hole_effect(count):
    random = np.random.default_rng(1)
    places = random.uniform(0, 100, (4000, 2))
    rows = []
    for options in {}, {"max_lag": 10}, {"taper": 2.6, "max_lag": 10}:
        errors, lobes, least = [], [], 0
        for values in fields(places, sinc, count, np.random.default_rng(2)):
            found = estimate(places, values, bootstrap=0, **options)
            near = found.sel(lag=slice(0, 10))
            errors.append(float(np.sqrt(np.mean((near["covariance"] - sinc(near["lag"])) ** 2))))
            lobes.append(float(near["covariance"].min()))
            signal = localcov.covariance_function(found.drop_vars("nugget"))
            some = random.uniform(0, random.choice([1, 30, 300]), (300, 2))
            spectrum = np.linalg.eigvalsh(signal.matrix(some))
            least = min(least, spectrum[0] / spectrum[-1])
        figures = np.median(errors), max(errors), np.median(lobes), max(lobes)
        rows.append([options or "automatic", *(f"{f:.3f}" for f in figures), f"{least:.0e}"])
    header = "median RMSE", "worst", "lobe (truth -0.217)", "shallowest", "least eigenvalue"
    table(["sin(r)/r", *header], rows)


def coverage(count):
    random = np.random.default_rng(3)

    def scattered(n, side, ndim=2):
        return random.uniform(0, side, (n, ndim))

    grid = np.argwhere(random.uniform(size=(30, 30)) > 0.2) / 2
    cases = [
        ("the paper's: 200 points on a line", scattered(200, 40, 1), hall_patil, 0, {}),
        ("the same, lags to 3", scattered(200, 40, 1), hall_patil, 0, {"max_lag": 3}),
        ("exp(-r), 500 points on 20 × 20", scattered(500, 20), exponential, 0, {}),
        ("the same, nugget 0.5", scattered(500, 20), exponential, 0.5, {}),
        ("exp(-r), 300 points on 8 × 8", scattered(300, 8), exponential, 0, {}),
        ("exp(-r), a grid with gaps", grid, exponential, 0, {}),
        ("sin(r)/r, 1,000 points on 50 × 50", scattered(1000, 50), sinc, 0, {"max_lag": 10}),
        ("sin(r)/r, 4,000 points on 100 × 100", scattered(4000, 100), sinc, 0, {"max_lag": 10}),
        ("lognormal, the paper's points", scattered(200, 40, 1), hall_patil, 0, {}),
    ]
    rows = []
    for name, places, covariance, nugget, options in cases:
        draws, truth = fields(places, covariance, count, random, nugget), covariance
        if name.startswith("lognormal"):
            draws = np.exp(draws) / np.sqrt(np.e * np.expm1(1))
            truth = lambda r: np.expm1(hall_patil(r)) / np.expm1(1)  # noqa: E731
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            found = [estimate(places, values, **options) for values in draws]
        inside = np.mean([holds(each, truth) for each in found])
        half = np.median([(each["upper"] - each["lower"])[-1] / 2 for each in found])
        skewed = sum("skewed" in str(each.message) for each in caught) / count
        rows.append([name, f"{inside:.1%}", f"{half:.2f}", f"{skewed:.0%}"])
    table([f"{count} fields", "band holds the curve", "half-width", "warned of skew"], rows)


def speed():
    import gstools

    random = np.random.default_rng(4)
    places = random.uniform(0, 100, (20_000, 2))
    values = gstools.SRF(gstools.Exponential(dim=2, len_scale=3), seed=1, mode_no=200)(places.T)
    peer = seconds(partial(gstools.vario_estimate, places.T, values, np.linspace(0, 10, 21)), 1)
    rows = [["GSTools `vario_estimate`, 20 bins to 10", f"{peer:.2f}", ""]]
    for options in {"bootstrap": 0, "max_lag": 10}, {"bootstrap": 0}, {"max_lag": 10}:
        ours = seconds(partial(estimate, places, values, **options), 2)
        rows.append([options, f"{ours:.2f}", f"{peer / ours:.0f}"])
    table(["20,000 points", "seconds", "times faster"], rows)

    rows = []
    for frequency, options in (0.1, {}), (2, {}), (0.1, {"directional": True}):
        script = MILLION.format(frequency=frequency, options=options)
        printed = subprocess.check_output([sys.executable, "-c", script], text=True)
        rows.append([f"range {1 / frequency:g} in 1,000", options or "", *printed.split()])
    table(["1,000,000 points, no band", "", "seconds", "peak MB"], rows)


def picture():
    random = np.random.default_rng(1)
    places = random.uniform(0, 100, (4000, 2))
    result = estimate(places, fields(places, sinc, 1, random)[0], test=True)
    localcov.quicklook(result, "docs/images/autocovariance.png")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=10)
    parser.add_argument("--picture", action="store_true")
    given = parser.parse_args()
    if given.picture:
        return picture()
    hole_effect(given.replicates)
    coverage(given.replicates)
    speed()


if __name__ == "__main__":
    main()
