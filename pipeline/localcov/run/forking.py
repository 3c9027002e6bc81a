"""Local workers start as forks of one server process that has imported all they need.

That server can start before this process has imported anything heavy, so this module does not.
"""

import multiprocessing
import os
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager

#: The environment of workers. Dask's own setting makes the C library give every large array
#: back to the system, and faulting those pages in again takes as long as the work on them.
WORKER_ENVIRONMENT = {
    "OMP_NUM_THREADS": "1",
    "OPENBLAS_NUM_THREADS": "1",
    "MALLOC_ARENA_MAX": "1",
    "MALLOC_TRIM_THRESHOLD_": "268435456",
    "MALLOC_MMAP_THRESHOLD_": "33554432",
}


def prepare_workers() -> str:
    """Get ready to start workers, and return the name of multiprocessing's method for that."""
    if sys.platform != "linux":  # Elsewhere the system's libraries do not survive a fork.
        return "spawn"
    from multiprocessing import forkserver

    multiprocessing.set_forkserver_preload(["localcov.run.preload"])
    with children_ignoring_ctrl_c(), _environment(WORKER_ENVIRONMENT):
        forkserver.ensure_running()
    return "forkserver"


@contextmanager
def children_ignoring_ctrl_c() -> Iterator[None]:
    """A context in which new processes ignore Ctrl-C, so that this one alone handles it."""
    if sys.platform == "win32":
        yield
        return
    from multiprocessing import resource_tracker

    # Python's helper process would report each lock that a killed worker held.
    with _environment({"PYTHONWARNINGS": "ignore"}):
        resource_tracker.ensure_running()
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


@contextmanager
def _environment(settings: dict[str, str]) -> Iterator[None]:
    before = {name: os.environ[name] for name in settings if name in os.environ}
    os.environ.update(settings)
    try:
        yield
    finally:
        for name in settings:
            del os.environ[name]
        os.environ.update(before)
