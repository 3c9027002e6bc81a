"""Compile the kernels into NUMBA_CACHE_DIR, for an image or a shared installation.

    NUMBA_CACHE_DIR=/opt/kernels python deploy/precompile.py [METHOD ...]

Each method is run once on small data. Kernels serve only the kind of processor that they were
compiled for. To serve a whole family, set the same NUMBA_CPU_NAME (such as x86-64-v3) and an empty
NUMBA_CPU_FEATURES both here and wherever they are used.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

import localcov


def examples() -> dict[str, Callable[[], list[Any]]]:
    random = np.random.default_rng(0)
    field = random.normal(size=(96, 96)).cumsum(0).cumsum(1)
    field[40:60, 40:60] = field[random.random(field.shape) < 0.01] = np.nan
    fields = field.astype(np.float32), field
    zones = 1 + (np.indices(field.shape)[0] > 50)
    x, y, noise = random.random((3, 300))
    table = pd.DataFrame({"x": 1e3 * x, "y": 1e3 * y, "z": np.sin(5 * x) + y + noise})
    return {
        "estimate": lambda: [localcov.estimate(f, 8, errors="all") for f in fields],
        "scales": lambda: [localcov.scales(f, max_lag=8) for f in fields],
        "spectral": lambda: [
            *(localcov.spectral(f, anisotropy=on) for f in fields for on in (False, True)),
            *(localcov.periodogram(f) for f in fields),
        ],
        "fill": lambda: [localcov.fill(f, draws=1) for f in fields],
        "zones": lambda: [localcov.zones(f, zones) for f in fields],
        "krige": lambda: [localcov.krige(table, x="x", y="y", value="z", resolution=100)],
        "variance": lambda: [localcov.variance(table, x="x", value="z")],
        "autocovariance": lambda: [localcov.autocovariance(table, x="x", y="y", value="z")],
    }


def main(methods: list[str]) -> None:
    known = examples()
    if unknown := set(methods) - set(known):
        sys.exit(f"error: {min(unknown)} is no method: choose from {', '.join(known)}")
    for method in methods or known:
        for result in known[method]():
            result.compute()


if __name__ == "__main__":
    main(sys.argv[1:])
