"""A progress bar for the dask tasks of a table command, on threads or on a cluster."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from dask.callbacks import Callback

from localcov.io.progress import counting, reporting
from localcov.points.places import WATCHER


@contextmanager
def task_bar() -> Iterator[None]:
    """Within this context, each long computation shows its progress on standard error."""
    token = WATCHER.set(_bar)
    try:
        with _OnThreads():
            yield
    finally:
        WATCHER.reset(token)


@contextmanager
def _bar() -> Iterator[Callable[[int, int], None]]:
    with reporting(True) as hook:
        yield counting(hook)


class _OnThreads(Callback):
    def _start(self, *_: object) -> None:
        self._open = ExitStack()
        self._count = self._open.enter_context(_bar())

    def _posttask(self, _key: Any, _result: Any, _graph: Any, state: Any, _worker: Any) -> None:
        done = len(state["finished"])
        left = sum(len(state[kind]) for kind in ("ready", "waiting", "running"))
        self._count(done, done + left)

    def _finish(self, *_: object) -> None:
        self._open.close()
