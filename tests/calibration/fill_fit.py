"""Check the constants of `fill`'s variograms, by simulating gaps in real scenes.

    python -m tests.calibration.fill_fit [--quick]

Stripes and discs are hidden in scenes from LOCALCOV_DATA. Each constant in turn is scaled while the
others stay, and the value with the least CRPS is printed. The CRPS scores prediction and sd
together; its changes are geometric means over the scenes.
"""

import os
import sys
from pathlib import Path
from unittest import mock

import numpy as np

import localcov
from localcov.methods.fill import fit
from localcov.methods.fill.validate import scores
from tests.benchmarks.timing import table
from tests.methods.fill import gaps

NAMES = [
    "EFFECTIVE_SHARE",
    "REGIONAL_WINDOW",
    "LOCAL_WINDOW",
    "WIDENING",
    "REGIONAL_SPREAD",
    "LOCAL_SPREAD",
    "PRIOR_ALPHA",
    "PRECISION_PER_COUNT",
    "MAX_PRIOR_COUNT",
    "LOG_BIAS_OFFSET",
]


def trials(quick):
    scenes = [*gaps.DEMS.values(), *gaps.IMAGES.values()]
    for scene in scenes[:7:2] if quick else scenes:
        truth = gaps.read(Path(os.environ["LOCALCOV_DATA"]), *scene)
        truth = truth[100:228, 100:228] if quick else truth
        for shape in gaps.stripes, gaps.discs:
            yield truth, shape(truth.shape) & np.isfinite(truth)


def log_crps(sample):
    logs = []
    for truth, hidden in sample:
        result = localcov.fill(truth, 64, mask=hidden).compute(scheduler="synchronous")
        filled = {name: array.values for name, array in result.items()}
        scored = hidden & np.isfinite(filled["prediction"])
        logs.append(
            np.log(scores((filled["prediction"] - truth)[scored], filled["sd"][scored])["crps"])
        )
    return np.mean(logs)


def main(quick):
    sample, rows = list(trials(quick)), []
    factors = (0.5, 2) if quick else (0.25, 0.5, 0.7, 1.4, 2, 4)
    base = log_crps(sample)
    for name in NAMES:
        whole = getattr(fit, name)
        for field in getattr(whole, "_fields", [""]):
            value, changes = getattr(whole, field, whole), {1: 0.0}
            for factor in factors:
                scaled = whole._replace(**{field: value * factor}) if field else value * factor
                with mock.patch.object(fit, name, scaled):
                    changes[factor] = np.expm1(log_crps(sample) - base)
            best = value * min(changes, key=changes.get)
            rows.append(
                [f"{name} {field}", value, f"{best:g}", *(f"{changes[f]:+.2%}" for f in factors)]
            )
    table(["constant", "in use", "best tried", *(f"CRPS at ×{f}" for f in factors)], rows)


if __name__ == "__main__":
    main("--quick" in sys.argv)
