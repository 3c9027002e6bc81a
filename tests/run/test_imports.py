"""A run on threads does without `distributed`, which is slow to import."""

import subprocess
import sys

import numpy as np
from distributed.system import MEMORY_LIMIT

from localcov.run.executors import Executor


def test_estimating_and_resuming_on_threads_leave_it_out(tmp_path):
    np.save(tmp_path / "in.npy", np.random.default_rng(0).normal(size=(1100, 1100)))
    code = """import sys
from localcov.cli.app import run
for more in [], ["--resume"]:
    assert not run(["estimate", "in.npy", "out.zarr", "--quiet", *more])
    assert "distributed" not in sys.modules, more"""
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_threads_have_the_memory_that_dask_would_give_its_workers():
    assert Executor(bool).capacity().memory == MEMORY_LIMIT
