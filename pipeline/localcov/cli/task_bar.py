"""A progress bar for the tasks that dask runs in this process."""

from typing import Any

from dask.callbacks import Callback

from localcov.io.progress import Bar, counting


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
