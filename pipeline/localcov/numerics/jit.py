"""How kernels are compiled.

Kernels are serial and release the GIL, because dask supplies the threads. Division by zero gives
inf or NaN as in NumPy. Sums may be reordered so that loops vectorise, but the compiler may not
assume NaN or inf away, as ``fastmath=True`` would.
"""

import threading
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import numba.extending
from numba.core import event

from localcov.numerics import notice
from localcov.numerics.kernel_cache import cache_folder

_Function = TypeVar("_Function", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"contract", "reassoc", "nsz", "arcp"},
}
_SETTING = threading.Lock()

#: Casts for use in kernels. An unsigned index spares the check for wrapping round, and a cast
#: constant spares one compilation for each value.
uint64 = cast(Callable[[Any], int], numba.uint64)
int64 = cast(Callable[[Any], int], numba.int64)


class _Compiling(event.Listener):
    """Gives notice when numba compiles one of our kernels. Loading one from disk is no event."""

    def on_start(self, event: Any) -> None:
        module = event.data["dispatcher"].py_func.__module__  # Generated code has none.
        if str(module).startswith("localcov."):
            notice.on_compiling()

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Compiling())


def _compile(function: _Function, **options: Any) -> _Function:
    folder = cache_folder(Path(function.__code__.co_filename))
    config: Any = numba.config
    # Numba reads the folder as it decorates. It is set back for other libraries' kernels.
    with _SETTING:
        usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            return cast(_Function, numba.njit(function, cache=bool(folder), **_OPTIONS | options))
        finally:
            config.CACHE_DIR = usual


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


@intrinsic
def borrowed(typing: Any, thing: Any) -> Any:
    """An array, or a tuple with arrays in it, whose references are no longer counted.

    Numba counts them atomically at each slice and call, which can take a quarter of a kernel's
    time. This is only for a kernel's own arguments, which its caller keeps alive. They
    may hold arrays and numbers, but no strings or lists, whose counts would go wrong.
    """

    def uncounted(context: Any, builder: Any, kind: Any, value: Any) -> Any:
        if isinstance(kind, numba.types.Array):
            model = context.data_model_manager[kind]
            return model.set(
                builder, value, model.get(builder, value, "meminfo").type(None), "meminfo"
            )
        for at, part in enumerate(getattr(kind, "types", ())):
            own = uncounted(context, builder, part, builder.extract_value(value, at))
            value = builder.insert_value(value, own, at)
        return value

    return thing(thing), lambda context, builder, _, given: uncounted(
        context, builder, thing, *given
    )
