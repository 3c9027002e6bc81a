"""Numba's disk cache, keyed on every source file that a kernel is compiled from.

Numba itself looks only at the file of the kernel that was called. It would go on running old code
after an upgrade that changed a callee or a constant in another file.
"""

import hashlib
import re
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching

_ROOT = Path(__file__).parents[2]
_IMPORT = re.compile(r"^from (localcov[\w.]*) import (\([^)]*\)|.*)|^import (localcov[\w.]+)", re.M)


def keep_on_disk(dispatcher: Any) -> None:
    """Cache a compiled function, unless there is no folder to write to."""
    try:
        dispatcher._cache = _Cache(dispatcher.py_func)
    except RuntimeError:
        return


@cache
def sources_digest(file: str) -> str:
    """A digest of a module's text, and that of each localcov module that it depends on."""
    found, waiting = set(), [Path(file)]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += _read(path)[1]
    return hashlib.sha256(b"".join(sorted(_read(path)[0] for path in found))).hexdigest()[:24]


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """The digest of a file, and the modules that it imports."""
    content, modules = path.read_bytes(), []
    for package, names, module in _IMPORT.findall(content.decode(errors="replace")):
        base = _ROOT.joinpath(*(package or module).split("."))
        modules += [base, *(base / name for name in re.findall(r"\w+", names))]
    files = (module.with_suffix(".py") for module in modules)
    return hashlib.sha256(content).digest(), [file for file in files if file.is_file()]


class _BySources:
    _py_file: str

    def get_source_stamp(self) -> str:
        return sources_digest(self._py_file)

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        """Outside the package, installations with the same sources share one folder."""
        return f"localcov-{Path(py_file).stem}-{sources_digest(py_file)}"


class _Chosen(_BySources, caching.UserProvidedCacheLocator):
    """In NUMBA_CACHE_DIR."""


class _InPackage(_BySources, caching.InTreeCacheLocator):
    """In the package's ``__pycache__`` folders."""


class _InHome(_BySources, caching.UserWideCacheLocator):
    """In the user's cache folder."""


class _Places(caching.CompileResultCacheImpl):
    _locator_classes = (_Chosen, _InPackage, _InHome)  # type: ignore[assignment]


class _Cache(caching.FunctionCache):
    _impl_class = _Places
