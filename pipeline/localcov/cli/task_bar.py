"""A progress bar for the tasks of a table command, here or on a cluster."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from dask.callbacks import Callback

from localcov.io.progress import Bar, counting, reporting
from localcov.points.places import WATCHER


@contextmanager
def cluster_bar() -> Iterator[None]:
    """Within this context, the point methods show the progress of their tasks on a cluster."""

    @contextmanager
    def watch() -> Iterator[Callable[[int, int], None]]:
        with reporting(True) as bar:
            yield counting(bar)

    token = WATCHER.set(watch)
    try:
        yield
    finally:
        WATCHER.reset(token)


class TaskBar(Callback):
    """Within this context, each long computation shows its progress on standard error."""

    def _start(self, *_: object) -> None:
        self._bar = Bar()
        self._count = counting(self._bar)

    def _posttask(self, _key: Any, _result: Any, _graph: Any, state: Any, _worker: Any) -> None:
        done = len(state["finished"])
        left = sum(len(state[kind]) for kind in ("ready", "waiting", "running"))
        self._count(done, done + left)

    def _finish(self, *_: object) -> None:
        self._bar.close()
