"""The folder in which numba keeps a module's compiled kernels.

Numba looks only at the file of the kernel that was called, so it would go on running old code
after an upgrade that changed a callee or a constant in another file. The folder is therefore named
by a digest of all the sources that the module depends on.
"""

import ast
import hashlib
import os
import tempfile
from contextlib import suppress
from functools import cache
from pathlib import Path

import platformdirs

_ROOT = Path(__file__).parents[2]


@cache
def cache_folder(file: Path) -> Path | None:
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
