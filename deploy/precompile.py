"""Compile the kernels into NUMBA_CACHE_DIR, for an image or a shared installation.

    NUMBA_CACHE_DIR=/opt/kernels python deploy/precompile.py [METHOD ...]

Each method is run on small data, which shows what it needs. The same is then compiled, but not
run, for each family of processors, because the machine that builds is seldom the one that works.
"""

import os
import pickle
import subprocess
import sys
from collections.abc import Callable
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
from llvmlite import binding

import localcov
from localcov.numerics.compiler import FAMILIES, Kernel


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


def compiled_so_far() -> list[tuple[str, str, Any]]:
    return [
        (module, name, signature)
        for module in [name for name in sys.modules if name.startswith("localcov.")]
        for name, kernel in vars(sys.modules[module]).items()
        if isinstance(kernel, Kernel) and kernel.__module__ == module
        for signature in kernel.signatures
    ]


def main(methods: list[str]) -> None:
    if methods == ["--listed"]:
        for module, name, signature in pickle.load(sys.stdin.buffer):
            getattr(import_module(module), name).compile(signature)
        return
    known = examples()
    if unknown := set(methods) - set(known):
        sys.exit(f"error: {min(unknown)} is no method: choose from {', '.join(known)}")
    for method in methods or known:
        for result in known[method]():
            result.compute()
    listed = pickle.dumps(compiled_so_far())
    for family in FAMILIES.get(binding.get_process_triple().partition("-")[0], ()):
        environment = os.environ | {"NUMBA_CPU_NAME": family, "NUMBA_CPU_FEATURES": ""}
        command = [sys.executable, __file__, "--listed"]
        subprocess.run(command, input=listed, env=environment, check=True)


if __name__ == "__main__":
    main(sys.argv[1:])
