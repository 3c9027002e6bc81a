"""Importing this does what a worker would otherwise do before its first chunk."""

from importlib import import_module

import numba

numba.njit("int64()")(lambda: 0)  # The first compilation loads all of numba's implementations.
for _name in (
    "distributed.nanny",
    "localcov.run.tasks",
    "localcov.numerics.simd",
    "scipy.ndimage",
    "zarr",
):
    import_module(_name)
