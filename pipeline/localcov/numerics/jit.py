"""How kernels are compiled and cached.

Kernels are serial and release the GIL, because dask supplies the threads. Division by zero gives
inf or NaN as in NumPy. Sums may be reordered so that loops vectorise, but the compiler may not
assume NaN or inf away, as ``fastmath=True`` would.

Numba's cache looks only at the file of the kernel that was called, so it would go on running old
code after an upgrade that changed a callee or a constant in another file. A module's kernels are
therefore kept in a folder that is named by a digest of all the sources that the module depends on.
"""

import ast
import hashlib
import os
import tempfile
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any, TypeVar, cast

import numba
import platformdirs
from numba import extending, types
from numba.core import event

from localcov.numerics import notice

_ROOT = Path(__file__).parents[2]
_Function = TypeVar("_Function", bound=Callable[..., Any])
_Held = TypeVar("_Held")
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
#: Numba's decorator, with its results typed as kernels call them: without the typing context.
intrinsic = cast(Callable[[Any], Callable[..., Any]], extending.intrinsic)


class _Compiling(event.Listener):
    """Gives notice when numba compiles one of our kernels. Loading one from disk is no event."""

    def on_start(self, event: Any) -> None:
        module = event.data["dispatcher"].py_func.__module__  # Generated code has none.
        if str(module).startswith("localcov."):
            notice.RELAY.get(notice.on_compiling)()

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:compile", _Compiling())


@cache
def _cache_folder(file: Path) -> Path | None:
    """Where the kernels of this source file are kept, or None if nothing can be written."""
    digest = hashlib.sha256(b"".join(path.read_bytes() for path in sorted(sources(file))))
    places: tuple[str | Path | None, ...] = (
        os.environ.get("NUMBA_CACHE_DIR"),
        _ROOT / "localcov" / "__pycache__",
        platformdirs.user_cache_path(),
    )
    for place in filter(None, places):
        folder = Path(place, "localcov-kernels", digest.hexdigest()[:16]).absolute()
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folder
    return None


def sources(file: Path) -> set[Path]:
    """A module's file, and that of each localcov module that it imports, directly or not."""
    found, waiting = set(), [file]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += _imported(path)
    return found


@cache
def _imported(file: Path) -> list[Path]:
    """The localcov modules that a file imports at its top, where kernels find their globals."""
    names = []
    for statement in ast.parse(file.read_bytes()).body:
        if isinstance(statement, ast.Import):
            names += [alias.name for alias in statement.names]
        elif isinstance(statement, ast.ImportFrom):
            names += [f"{statement.module}.{alias.name}" for alias in statement.names]
    files = []
    for name in (_ROOT.joinpath(*n.split(".")) for n in names if n.startswith("localcov.")):
        # The name is a module, a package, or something in one of them.
        options = (f for n in (name, name.parent) for f in (Path(f"{n}.py"), n / "__init__.py"))
        files += [option for option in options if option.is_file()][:1]
    return files


def kernel(function: _Function, **options: Any) -> _Function:
    """Compile on first call, and cache on disk. ``options`` are numba's."""
    folder = _cache_folder(Path(function.__code__.co_filename))
    config: Any = numba.config
    # Numba reads the folder as it decorates. It is set back for other libraries' kernels.
    with _SETTING:
        usual, config.CACHE_DIR = config.CACHE_DIR, str(folder)
        try:
            return cast(_Function, numba.njit(function, cache=bool(folder), **_OPTIONS | options))
        finally:
            config.CACHE_DIR = usual


def exact_kernel(function: _Function) -> _Function:
    """As `kernel`, but arithmetic is done in the order written."""
    return kernel(function, fastmath=False)


def inline(function: _Function) -> _Function:
    """A small function that is merged into its callers, so that their loops still vectorise."""
    return kernel(function, forceinline=True)


def borrowed(thing: _Held) -> _Held:
    """In a kernel: an array, or a tuple with arrays in it, whose references are no longer counted.

    Numba counts them atomically at each slice and call, which can take a quarter of a kernel's
    time. This is only for a kernel's own arguments, which its caller keeps alive. An array that is
    not C-contiguous is still counted.
    """
    return thing


@intrinsic
def _as_pointer(typing: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.inttoptr(values[0], context.get_value_type(types.voidptr))

    return types.voidptr(address), generate


@extending.overload(borrowed, jit_options={"forceinline": True}, strict=False)
def _borrowed(thing: Any) -> Callable[[Any], Any]:
    """What numba compiles for `borrowed`, given the type of its argument."""
    if isinstance(thing, types.Array) and thing.layout == "C":  # A bare pointer has no count.
        return lambda thing: numba.carray(_as_pointer(thing.ctypes.data), thing.shape, thing.dtype)
    if isinstance(thing, types.BaseTuple):
        # The items are written out as source code. Recursing over them adds 10 s to compiling.
        items = "".join(f"borrowed(thing[{i}]), " for i in range(len(cast(Any, thing))))
        named = "type(thing)" if isinstance(thing, types.BaseNamedTuple) else ""
        return eval(f"lambda thing: {named}({items})")
    return lambda thing: thing
