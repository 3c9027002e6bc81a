"""An upgrade never runs old kernels: a small package with localcov's cache, in new processes."""

import os
import platform
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

from localcov.numerics import kernel_cache

NUMERICS = Path(kernel_cache.__file__).parent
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
    for name in "jit.py", "compiler.py", "kernel_cache.py", "notice.py":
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
    """This also fails if numba drops the private attributes that the cache is built on."""
    folder = package.parent / "cache" if chosen else package
    variables = {"NUMBA_CACHE_DIR": str(folder)} if chosen else {}
    assert run(package, **variables) == (22, 0)
    kept = list(package.parent.rglob("*.kernel"))
    assert kept
    assert all(file.is_relative_to(folder) for file in kept)

    (package / "unrelated.py").write_text("CHANGED = True")
    os.utime(package / "caller.py", (1e9, 1e9))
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


def test_one_process_compiles_for_all_even_if_the_first_is_killed(package):
    hook = "import time, localcov.numerics.notice as n\n"
    hook += "n.on_compiling = lambda: (print(flush=True), time.sleep({}))"
    with start(package, hook.format(600) + PROGRAM) as first:
        first.stdout.readline()
        others = [start(package, hook.format(0.5) + PROGRAM) for _ in range(3)]
        time.sleep(2)
        made = list(package.rglob("*.kernel"))
        first.kill()
    assert sorted(map(outcome, others)) == [(22, 0), (22, 1), (22, 1)]
    assert not made
    assert not list(package.rglob("*.lock"))


def test_damaged_entries_are_made_again_and_old_ones_removed(package):
    run(package)
    entry, long_ago = next(package.rglob("*caller*.kernel")), (1e9, 1e9)
    content = bytearray(entry.read_bytes())
    content[content.index(b"_ZN") + 900] ^= 1
    entry.write_bytes(content)
    old, recent, foreign = (entry.with_name(f"localcov.{n}") for n in ("caller-0", "caller-1", "x"))
    for file in old, recent, foreign:
        file.touch()
    for file in old, foreign:
        os.utime(file, long_ago)
    assert [run(package), run(package)] == [(22, 0), (22, 1)]
    assert [file.exists() for file in (old, recent, foreign)] == [False, True, True]


def test_a_read_only_folder_made_for_a_family_of_processors(package):
    """As in the image. Permissions do not stop root, so the folder is made to refuse the probe."""
    folder = package.parent / "kernels"
    family = "x86-64-v3" if platform.machine() == "x86_64" else "generic"
    run(package, NUMBA_CACHE_DIR=str(folder), NUMBA_CPU_NAME=family, NUMBA_CPU_FEATURES="")
    before = set(folder.rglob("*"))
    program = f"""import tempfile
def probe(dir, real=tempfile.TemporaryFile):
    return real(dir="/absent" if dir.is_relative_to({str(folder)!r}) else dir)
tempfile.TemporaryFile = probe
{PROGRAM}
print(int(run(pair(0.5))))"""
    # A machine with AVX2 and no more, and then one without, which must not run that code.
    features = "+avx,+avx2,+bmi,+bmi2,+f16c,+fma,+lzcnt,+movbe,+xsave"
    for has, hits in (features if family != "generic" else "+neon", 1), ("", 0):
        found = run(package, program, NUMBA_CACHE_DIR=str(folder), NUMBA_CPU_FEATURES=has)
        assert found == (22, hits, 3)
    assert set(folder.rglob("*")) == before
    assert list(package.rglob("*.kernel"))


def test_a_callee_from_the_cache_serves_a_new_caller_and_python(package):
    (package / "callee.py").write_text(
        KERNEL + "@kernel\ndef shift(x):\n    if x < 0:\n        raise ValueError(7)\n"
        "    return x + 1\n"
    )
    run(package)
    edit(package / "caller.py", "constants.GAIN *", "5 *")
    program = f"""{PROGRAM}
from localcov.callee import shift
print(sum(shift._callee.stats.cache_hits.values()), shift(1))
try:
    run(pair(-1))
except ValueError as error:
    print(error)"""
    assert run(package, program) == (55, 0, 1, 2, 7)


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
        ("from .a.c import VALUE", "a/c.py"),
        ("def f():\n    if True:\n        from localcov.a.c import VALUE", "a/c.py"),
        ("import numpy", ""),
    ],
)
def test_every_form_of_import_is_followed(tmp_path, monkeypatch, statement, followed):
    monkeypatch.setattr(kernel_cache, "_ROOT", tmp_path)
    folder = tmp_path / "localcov"
    (folder / "a").mkdir(parents=True)
    texts = {"a/__init__.py": "from .b import VALUE", "a/b.py": "", "a/c.py": "", "k.py": statement}
    for name, text in texts.items():
        (folder / name).write_text(text)
    expected = {folder / name for name in ["k.py", *followed.split()]}
    assert kernel_cache.sources(folder / "k.py") == expected


def test_no_kernel_is_cached_by_numba_alone():
    files = NUMERICS.parent.rglob("*.py")
    assert not [file for file in files if "cache=True" in file.read_text(encoding="utf-8")]
