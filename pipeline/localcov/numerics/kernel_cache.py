"""Numba's disk cache, keyed on every source file that a kernel is compiled from.

Numba itself looks only at the file of the kernel that was called. It would go on running old code
after an upgrade that changed a callee or a constant in another file.
"""

import ast
import hashlib
from collections.abc import Iterator
from contextlib import suppress
from functools import cache
from pathlib import Path
from typing import Any

from numba.core import caching

_ROOT = Path(__file__).parents[2]


def keep_on_disk(dispatcher: Any) -> None:
    """Cache a compiled function, unless there is no folder to write to or no source to read."""
    if hasattr(dispatcher, "py_func"):  # NUMBA_DISABLE_JIT leaves plain functions.
        with suppress(RuntimeError, OSError):
            dispatcher._cache = _Cache(dispatcher.py_func)


def sources(file: Path) -> set[Path]:
    """A module's file, and that of each localcov module that it depends on."""
    found, waiting = set(), [file]
    while waiting:
        if (path := waiting.pop()) not in found:
            found.add(path)
            waiting += _read(path)[1]
    return found


@cache
def _digest(file: str) -> str:
    digests = sorted(_read(path)[0] for path in sources(Path(file)))
    return hashlib.sha256(b"".join(digests)).hexdigest()[:16]


@cache
def _read(path: Path) -> tuple[bytes, list[Path]]:
    """The digest of a file, and the modules that it imports."""
    content, files = path.read_bytes(), []
    for name in _imported(ast.parse(content), path):
        # The name is a module, a package, or something in one of them.
        options = (f for n in (name, name.parent) for f in (Path(f"{n}.py"), n / "__init__.py"))
        if name.is_relative_to(_ROOT / "localcov"):
            files += [file for file in options if file.is_file()][:1]
    return hashlib.sha256(content).digest(), files


def _imported(node: ast.AST, file: Path) -> Iterator[Path]:
    """The full names that the statements under ``node`` import, as paths."""
    if isinstance(node, ast.Import):
        yield from (_ROOT.joinpath(*alias.name.split(".")) for alias in node.names)
    elif isinstance(node, ast.ImportFrom):
        base = file.parents[node.level - 1] if node.level else _ROOT
        yield from (base.joinpath(*(node.module or "").split("."), a.name) for a in node.names)
    for child in ast.iter_child_nodes(node):
        if not isinstance(child, ast.expr):
            yield from _imported(child, file)


class _BySources:
    """Outside the package, installations with the same sources share one folder."""

    _py_file: str

    def get_source_stamp(self) -> str:
        return _digest(self._py_file)

    @classmethod
    def get_suitable_cache_subpath(cls, py_file: str) -> str:
        return f"localcov-{Path(py_file).stem}-{_digest(py_file)}"


class _Files(caching.CompileResultCacheImpl):
    # NUMBA_CACHE_DIR, the package's __pycache__, the user's cache. Their names vary with numba.
    _locator_classes = [  # noqa: RUF012
        type(place.__name__, (_BySources, place), {})  # type: ignore[misc]
        for place in caching.CompileResultCacheImpl._locator_classes
    ]

    def __init__(self, function: Any) -> None:
        self._sources = _digest(function.__code__.co_filename)
        super().__init__(function)

    def get_filename_base(self, fullname: str, abiflags: str) -> str:
        """Numba unpickles an index before it checks the stamp, and fails if a class has gone."""
        return f"{super().get_filename_base(fullname, abiflags)}-{self._sources}"


class _Cache(caching.FunctionCache):
    _impl_class = _Files
