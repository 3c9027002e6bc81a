"""Importing this does what a worker would otherwise do before its first chunk."""

import distributed.nanny  # noqa: F401
import numba
import scipy.ndimage  # noqa: F401
import zarr  # noqa: F401

import localcov.numerics.simd
import localcov.run.tasks  # noqa: F401

numba.njit("int64()")(lambda: 0)  # The first compilation loads all of numba's implementations.
