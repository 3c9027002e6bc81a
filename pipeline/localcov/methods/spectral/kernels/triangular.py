"""LAPACK's routines for lower triangles, in place and without the GIL.

SciPy's own wrappers hold the GIL, so dask's threads would take turns, and NumPy's copy the matrix.
"""

import ctypes

import numpy as np
from numba.extending import get_cython_function_address
from numpy.typing import NDArray

from localcov.numerics import Floats


def _call(library: str, name: str, *arguments: bytes | int | NDArray[np.generic]) -> None:
    arrays = [np.array(a, np.intc) if isinstance(a, int) else np.asarray(a) for a in arguments]
    address = get_cython_function_address(f"scipy.linalg.cython_{library}", name)
    routine = ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * len(arrays))(address)
    routine(*(array.ctypes.data for array in arrays))


def _order(matrix: Floats) -> int:
    if matrix.dtype != np.float64 or not matrix.flags.f_contiguous or np.ptp(matrix.shape):
        raise ValueError("the matrix must be square, of float64, and in Fortran order")
    return len(matrix)


def factorise(matrix: Floats) -> bool:
    """Overwrite the lower triangle with its Cholesky factor, and say whether there is one."""
    size, failed = _order(matrix), np.zeros((), np.intc)
    _call("lapack", "dpotrf", b"L", size, matrix, size, failed)
    return not failed


def invert(factor: Floats) -> None:
    """Overwrite a Cholesky factor with its inverse."""
    size = _order(factor)
    _call("lapack", "dtrtri", b"L", b"N", size, factor, size, np.zeros((), np.intc))


def solve(factor: Floats, rows: Floats) -> Floats:
    """``factor⁻¹ rows``, which overwrites ``rows`` if they are float64 in C order."""
    size, rows = _order(factor), np.ascontiguousarray(rows, dtype=np.float64)
    if len(rows) != size:
        raise ValueError("there must be one row for each of the factor's")
    width = rows.size // size
    shape = b"R", b"L", b"T", b"N", width, size
    _call("blas", "dtrsm", *shape, np.ones(()), factor, size, rows, width)
    return rows
