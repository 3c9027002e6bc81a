"""The line about compiling: once, not with --quiet, and never beside an error in a log."""

import subprocess
import sys
from pathlib import Path

import pytest
from distributed import LocalCluster

from localcov.cli.app import with_compile_notice
from localcov.numerics import notice


@pytest.mark.parametrize(
    ("watched", "quiet", "compiles", "status", "expected"),
    [
        (True, False, 2, 0, [notice.LINE]),
        (False, False, 2, 0, [notice.AFTERWARDS]),
        (False, False, 2, 1, []),
        (False, False, 0, 0, []),
        (True, True, 2, 0, []),
        (False, True, 2, 0, []),
    ],
)
def test_the_line(capsys, monkeypatch, watched, quiet, compiles, status, expected):
    monkeypatch.setattr(notice, "is_watched", lambda: watched)
    monkeypatch.setattr(notice, "on_compiling", notice.on_compiling)
    notice.show_once.cache_clear()

    def run():
        for _ in range(compiles):
            notice.on_compiling()
        return status

    assert with_compile_notice(run, quiet) == status
    assert capsys.readouterr().err.splitlines() == expected


def test_a_worker_tells_its_client_and_leaves_its_own_process_alone(tmp_path):
    code = """import sys, threading, distributed, localcov
from localcov.numerics import notice
from tests.run import toy

def compiling(values):
    import numba
    kernel = lambda: 0
    kernel.__module__ = "localcov.kernel"
    return values + numba.njit(kernel)()

told = threading.Event()
notice.on_compiling = told.set
with distributed.Client(sys.argv[1]):
    field = toy.field().chunk(-1)
    localcov.write(field.copy(data=field.data.map_blocks(compiling, meta=field.data)), sys.argv[2])
    assert told.wait(20)"""
    before, options = notice.on_compiling, {"host": "127.0.0.1", "protocol": "tcp"}
    with LocalCluster(n_workers=1, processes=False, dashboard_address=None, **options) as cluster:
        command = [sys.executable, "-c", code, cluster.scheduler_address, tmp_path / "out.zarr"]
        subprocess.run(command, cwd=Path(__file__).parents[2], check=True)
    assert notice.on_compiling is before
