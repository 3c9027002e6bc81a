"""How kernels are compiled.

Kernels are serial and release the GIL, because dask supplies the threads. Division by zero gives
inf or NaN as in NumPy. Sums may be reordered so that loops vectorise, but the compiler may not
assume NaN or inf away, as ``fastmath=True`` would.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numba.extending

from localcov.numerics.compiler import compiled

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}

#: Casts for use in kernels. An unsigned index spares the check for wrapping round, and a cast
#: constant spares one compilation for each value.
uint64 = cast(Callable[[Any], int], numba.uint64)
int64 = cast(Callable[[Any], int], numba.int64)


def _compile(function: _Function, **options: Any) -> _Function:
    return cast(_Function, compiled(function, _OPTIONS | options))


def kernel(function: _Function) -> _Function:
    """Compile on first call, and cache on disk."""
    return _compile(function)


def exact_kernel(function: _Function) -> _Function:
    """As `kernel`, but arithmetic is done in the order written."""
    return _compile(function, fastmath=False)


def inline(function: _Function) -> _Function:
    """A small function that is merged into its callers, so that their loops still vectorise."""
    return _compile(function, forceinline=True)


def intrinsic(function: Callable[..., Any]) -> Callable[..., Any]:
    """Numba's ``intrinsic``, typed as kernels call it: without the typing context."""
    return cast(Callable[..., Any], numba.extending.intrinsic(function))
