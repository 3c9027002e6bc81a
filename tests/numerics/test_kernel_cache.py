"""An upgrade never runs old kernels: a small package with localcov's cache, in new processes."""

import os
import platform
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from localcov.numerics import jit

NUMERICS = Path(jit.__file__).parent
KERNEL = "from localcov.numerics.jit import kernel\n"
FILES = {
    "__init__.py": "",
    "numerics/__init__.py": "",
    "constants.py": "import typing\nGAIN = 2\nclass Pair(typing.NamedTuple):\n    x: int\n",
    "callee.py": KERNEL + "@kernel\ndef shift(x):\n    return x + 1\n",
    "unrelated.py": "",
    "caller.py": KERNEL
    + "from localcov import constants\nfrom localcov.callee import shift\n"
    + "@kernel\ndef run(pair):\n    return constants.GAIN * shift(pair.x)\n",
}
PROGRAM = """
from localcov.caller import run, constants
pair = getattr(constants, "Pair", None) or constants.Couple
print(run(pair(10)), sum(run.stats.cache_hits.values()))
"""


@pytest.fixture
def package(tmp_path):
    folder = tmp_path / "localcov"
    (folder / "numerics").mkdir(parents=True)
    for name, text in FILES.items():
        (folder / name).write_text(text)
    for name in "jit.py", "notice.py":
        shutil.copy(NUMERICS / name, folder / "numerics")
    return folder


def start(package, program=PROGRAM, **variables):
    env = {name: value for name, value in os.environ.items() if not name.startswith("NUMBA_")}
    home = str(package.parent / "home")
    env |= {"HOME": home, "XDG_CACHE_HOME": home, "PYTHONPATH": str(package.parent), **variables}
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "-B", "-c", program]
    return subprocess.Popen(command, env=env, cwd=package.parent, **pipes)


def outcome(process):
    """The kernel's result, and whether it came from the cache."""
    out, err = process.communicate(timeout=150)
    assert (process.returncode, err) == (0, "")
    return tuple(map(int, out.split()))


def run(*arguments, **variables):
    return outcome(start(*arguments, **variables))


def edit(file, old, new):
    file.write_text(file.read_text().replace(old, new))


@pytest.mark.parametrize("chosen", [False, True], ids=["in the package", "NUMBA_CACHE_DIR"])
def test_a_change_in_another_file_is_compiled(package, chosen):
    folder = package.parent / "cache" if chosen else package
    variables = {"NUMBA_CACHE_DIR": str(folder)} if chosen else {}
    assert run(package, **variables) == (22, 0)
    kept = list(package.parent.rglob("*.nbc"))
    assert kept
    assert all(file.is_relative_to(folder) for file in kept)

    (package / "unrelated.py").write_text("CHANGED = True")
    assert run(package, **variables) == (22, 1)
    edit(package / "callee.py", "x + 1", "x + 2")
    assert run(package, **variables) == (24, 0)
    edit(package / "constants.py", "GAIN = 2", "GAIN = 3")
    edit(package / "constants.py", "Pair", "Couple")  # The old entry cannot be unpickled.
    assert run(package, **variables) == (36, 0)


def test_an_install_that_cannot_be_written_to(package):
    """Files stand where the folders would be made, because permissions do not stop root."""
    (package / "__pycache__").touch()
    (package.parent / "home").touch()
    assert run(package) == (22, 0)
    (package.parent / "home").unlink()
    assert [run(package), run(package)] == [(22, 0), (22, 1)]


def test_kernels_compiled_for_a_family_of_processors_are_reused(package):
    """With the settings of the image."""
    family = "x86-64-v3" if platform.machine() == "x86_64" else "generic"
    settings = {"NUMBA_CPU_NAME": family, "NUMBA_CPU_FEATURES": ""}
    assert [run(package, **settings), run(package, **settings)] == [(22, 0), (22, 1)]
    assert run(package) == (22, 0)


def test_the_kernels_of_other_libraries_are_left_alone(package):
    """Datashader makes its functions by ``eval``, so that they belong to no module."""
    program = "import localcov.caller, numba\n"
    program += "print(len(numba.config.CACHE_DIR), numba.njit(eval('lambda: 7', {}))())"
    assert run(package, program) == (0, 7)


def test_kernels_run_as_python_for_debugging(package):
    program = "from localcov.callee import shift; print(shift(1))"
    assert run(package, program, NUMBA_DISABLE_JIT="1") == (2,)


@pytest.mark.parametrize(
    ("statement", "followed"),
    [
        ("import localcov.a.b", "a/b.py"),
        ("import os, localcov.a.b as c", "a/b.py"),
        ("import localcov.a", "a/__init__.py a/b.py"),
        ("from localcov.a import b as c", "a/b.py"),
        ("from localcov.a import (  # (both)\n    b,\n    c,\n)", "a/b.py a/c.py"),
        ("from localcov.a.b import *", "a/b.py"),
        ("from localcov.a import VALUE", "a/__init__.py a/b.py"),
        ("import numpy", ""),
    ],
)
def test_every_form_of_import_is_followed(tmp_path, monkeypatch, statement, followed):
    monkeypatch.setattr(jit, "_ROOT", tmp_path)
    folder = tmp_path / "localcov"
    (folder / "a").mkdir(parents=True)
    face = "from localcov.a.b import VALUE"
    texts = {"a/__init__.py": face, "a/b.py": "", "a/c.py": "", "k.py": statement}
    for name, text in texts.items():
        (folder / name).write_text(text)
    expected = {folder / name for name in ["k.py", *followed.split()]}
    assert jit.sources(folder / "k.py") == expected


def test_no_kernel_is_cached_by_numba_alone():
    files = NUMERICS.parent.rglob("*.py")
    assert not [file for file in files if "cache=True" in file.read_text(encoding="utf-8")]
