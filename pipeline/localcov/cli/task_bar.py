"""A progress bar for the tasks that dask runs in this process."""

import time
from typing import Any

from dask.callbacks import Callback

from localcov.run.progress import Bar, Progress


class TaskBar(Callback):
    """Within this context, each long computation shows its progress on standard error."""

    def _start(self, *_: object) -> None:
        self._bar, self._began = Bar(), time.monotonic()

    def _posttask(self, _key: Any, _result: Any, _graph: Any, state: Any, _worker: Any) -> None:
        done = len(state["finished"])
        left = sum(len(state[kind]) for kind in ("ready", "waiting", "running"))
        self._bar(Progress(done, done + left, (time.monotonic() - self._began) * left / done))

    def _finish(self, *_: object) -> None:
        self._bar.close()
