"""The loop that keeps workers busy until a store is whole."""

import queue
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.io import retries
from localcov.io.progress import Progress, duration
from localcov.io.retries import Outage
from localcov.io.store.checksums import Record
from localcov.io.store.layout import Layout
from localcov.run.executors import Call, Executor, Submit
from localcov.run.regions import RegionQueue
from localcov.run.tally import Tally
from localcov.run.tasks import Done

Hook = Callable[[Progress], object]

_TICK = 0.25


class Driver:
    """Hands out a few tasks at a time, and tries again those that met an outage."""

    def __init__(self, executor: Executor, submit: Submit, hook: Hook, total: int) -> None:
        self.executor, self.submit, self.hook = executor, submit, hook
        self.progress = Progress(0, total, None)
        self.patience = retries.patience()
        self._failing_since: float | None = None

    def store_tiles(self, regions: RegionQueue, done: int, tally: Tally, record: Record) -> None:
        """Store all that ``regions`` has left, adding to ``tally`` and ``record``."""

        def next_call() -> Call | None:
            indices = regions.take(self.executor.threads())
            return ("region", indices) if indices else None

        total, start, before = self.progress.total, time.monotonic(), done
        self.progress = Progress(done, total, None)
        for outcome in self.outcomes(next_call):
            done += outcome.tiles
            tally.add(outcome.tally or Tally())
            record.add(outcome.checksums or {})
            regions.timed(outcome.seconds / outcome.tiles)
            left = (time.monotonic() - start) / (done - before) * (total - done)
            self.progress = Progress(done, total, left)

    def store_overviews(self, layout: Layout, record: Record) -> None:
        """Build the levels that tiles do not make, each from the one before."""
        for factor in layout.late:
            calls = (("overview", factor, i) for i in np.ndindex(*layout.late_counts(factor)))
            self.store_each(calls, record)

    def store_each(self, calls: Iterator[Call], record: Record) -> set[str]:
        """Run ``calls``, and tell which chunks they wrote that ``record`` had otherwise."""
        outcomes = self.outcomes(lambda: next(calls, None))
        return {key for outcome in outcomes for key in record.add(outcome.checksums or {})}

    def one(self, *call: Any) -> Done:
        """Run a single task."""
        calls = [call]
        (done,) = self.outcomes(lambda: calls.pop() if calls else None)
        return done

    def outcomes(self, next_call: Callable[[], Call | None]) -> Iterator[Done]:
        """Run calls until there are no more, and give what comes of each as it ends."""
        ended: queue.SimpleQueue[tuple[Call, Callable[[], Any]]] = queue.SimpleQueue()
        again: list[Call] = []
        running, paused_until = 0, 0.0
        while True:
            self.hook(self.progress)
            slots = self.executor.slots()
            while running < slots and time.monotonic() >= paused_until:
                if (call := again.pop() if again else next_call()) is None:
                    break
                self.submit(call, lambda get, call=call: ended.put((call, get)))  # type: ignore[misc]
                running += 1
            if not running and not again and time.monotonic() >= paused_until:
                return
            try:
                call, get = ended.get(timeout=_TICK)
            except queue.Empty:
                continue
            running -= 1
            outcome = get()
            if isinstance(outcome, Outage):
                self._tolerate(outcome)
                again.append(call)
                paused_until = time.monotonic() + retries.BRIEF
            elif isinstance(outcome, Done):
                self._failing_since = None
                yield outcome
            else:
                raise outcome or LocalcovError("another run took over this output")

    def _tolerate(self, outage: Outage) -> None:
        first = self._failing_since is None
        self._failing_since = self._failing_since or time.monotonic()
        if time.monotonic() - self._failing_since >= self.patience:
            raise outage
        if first:
            message = f"{outage}. Trying again for {duration(self.patience)}"
            warnings.warn(message, LocalcovWarning, stacklevel=2)
