"""Compiled code on disk, keyed on every source file that a kernel is compiled from.

Numba's own cache looks only at the file of the kernel that was called. It would go on running old
code after an upgrade that changed a callee or a constant in another file. It also ignores a folder
that it cannot write to, and processes that write to its index at once can mix up their entries.

Here each entry is one file, which appears whole or not at all. Entries are looked for in
``NUMBA_CACHE_DIR``, the package's ``__pycache__`` and the user's cache, up to the first of these
that can be written to, which is where new ones go.
"""

import ast
import hashlib
import os
import pickle
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import llvmlite
import numba
from numba.core import serialize
from numba.misc.appdirs import AppDirs

config: Any = numba.config  # Its settings are made as it is imported.
_ROOT = Path(__file__).parents[2]
#: Entries of other sources are removed at this age, in seconds. Another installation may share
#: the folder, and the two should not undo each other's work every day.
_STALE_AFTER = 14 * 86400
#: A process that has been suspended keeps its lock. The others wait this many seconds for it.
_PATIENCE = 180


class Entries:
    """The files of one function. A ``variant`` is a tuple that tells its compilations apart."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function, file = function, function.__code__.co_filename
        self._module = f"{function.__module__}-"
        try:
            self._prefix = f"{self._module}{_digest(file)}-"
        except (OSError, SyntaxError):  # With no source to read, nothing is kept.
            self._prefix = ""

    def load(self, variant: tuple[Any, ...]) -> Any:
        """What was saved, or None."""
        for folder in _folders()[0] if self._prefix else ():
            with suppress(Exception):  # Absent or damaged: it is compiled again.
                content = (folder / self._name(variant)).read_bytes()
                if hashlib.sha256(content[32:]).digest() == content[:32]:
                    return pickle.loads(content[32:])
        return None

    def save(self, variant: tuple[Any, ...], entry: Any) -> None:
        """Keep ``entry`` if there is room."""
        if (path := self._target(variant)) is None:
            return
        content, draft = serialize.dumps(entry), path.with_suffix(f".{uuid.uuid4().hex[:8]}")
        with suppress(OSError):
            try:
                draft.write_bytes(hashlib.sha256(content).digest() + content)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
            for other in path.parent.glob(f"{self._module}*"):
                ours = other.name.startswith(self._prefix)
                if not ours and other.stat().st_mtime < time.time() - _STALE_AFTER:
                    other.unlink()

    @contextmanager
    def turn(self, variant: tuple[Any, ...]) -> Iterator[None]:
        """Wait while another process makes this entry. The system frees the lock of a dead one."""
        with ExitStack() as stack:
            if (path := self._target(variant)) and sys.platform != "win32":
                with suppress(OSError):  # Not every file system has locks.
                    _lock(path.with_suffix(".lock"), stack)
            yield

    def _target(self, variant: tuple[Any, ...]) -> Path | None:
        writable = _folders()[1]
        return writable / self._name(variant) if writable and self._prefix else None

    def _name(self, variant: tuple[Any, ...]) -> str:
        function = self._function
        cells = serialize.dumps([cell.cell_contents for cell in function.__closure__ or ()])
        tools = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__
        settings = int(config.OPT), config.BOUNDSCHECK, config.DEBUGINFO_DEFAULT
        key = repr((function.__code__.co_firstlineno, cells, tools, settings, variant))
        digest = hashlib.sha256(key.encode()).hexdigest()[:24]
        return f"{self._prefix}{function.__name__.strip('<>')}-{digest}.kernel"


def _lock(path: Path, stack: ExitStack) -> None:
    import fcntl

    file, end = stack.enter_context(path.open("ab")), time.monotonic() + _PATIENCE
    while time.monotonic() < end:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            time.sleep(0.05)
        else:
            stack.callback(_remove, path)
            return


def _remove(path: Path) -> None:
    with suppress(OSError):
        path.unlink()


@cache
def _folders() -> tuple[list[Path], Path | None]:
    """The folders to read, and the one to write to."""
    chosen = [config.CACHE_DIR] if config.CACHE_DIR else []
    own = AppDirs(appname="numba", appauthor=False).user_cache_dir
    folders = []
    for place in (*chosen, _ROOT / "localcov" / "__pycache__", own):
        folders.append(folder := Path(os.path.abspath(place), "localcov-kernels"))
        with suppress(OSError):
            folder.mkdir(parents=True, exist_ok=True)
            tempfile.TemporaryFile(dir=folder).close()
            return folders, folder
    return folders, None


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
