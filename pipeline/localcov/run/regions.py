"""Handing out a run's tasks until the store is whole.

`RegionQueue` decides which tiles make the next task, an `Executor` runs tasks on threads or on a
cluster, and `Dispatcher` keeps the executor busy.
"""

import itertools
import math
import queue
import time
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any, Protocol

import dask
import numpy as np
from dask.system import CPU_COUNT

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.io import retries
from localcov.io.progress import Progress, duration
from localcov.io.retries import Outage
from localcov.io.store.checksums import ChecksumTable
from localcov.io.store.layout import Layout, Tiles
from localcov.run.plan import Box, Index
from localcov.run.sizing import Capacity, RegionShape
from localcov.run.tasks import Statistics, TaskResult, Tasks

#: A region should take at most about this long, so that progress shows and threads end together.
REGION_SECONDS = 20
SERIAL_SCHEDULERS = ("sync", "synchronous", "single-threaded")
#: A method of `Tasks` and its arguments.
Call = tuple[Any, ...]
#: Starts a call. When that ends, the second argument is called, from any thread, with a function
#: that returns the call's result or raises its exception.
Submit = Callable[[Call, Callable[[Callable[[], Any]], None]], None]
ProgressHook = Callable[[Progress], object]
_POLL_SECONDS = 0.25
#: A run that stops gives its threads this long to finish what they are writing.
_WRITING_SECONDS = 3


class RegionQueue:
    """Hands out boxes of tiles: large ones as a rule, and small ones at the start and the end."""

    def __init__(self, tiles: Tiles, shape: RegionShape, done: Iterable[Index] = ()) -> None:
        self._done = set(done)
        self._left = self._left_at_start = tiles.total - len(self._done)
        self._together = shape.together
        # Until a tile has been timed, only layers are kept together, so that progress shows soon.
        self._kept_together = math.prod(shape.together[: len(tiles.layers)])
        self._pending: list[Box] = []
        self._boxes = _boxes(tiles.counts, shape.largest)
        self._seconds_per_tile = REGION_SECONDS / 2

    def timed(self, seconds_per_tile: float) -> None:
        """Note how long a tile took. The estimate falls only by degrees, as tiles may be empty."""
        self._seconds_per_tile = max(seconds_per_tile, self._seconds_per_tile / 8)
        self._kept_together = math.prod(self._together)

    def take(self, threads: int) -> list[Index]:
        """The tiles of the next region that are still to do; none at the end."""
        limit = self._limit(threads)
        while box := (self._pending.pop() if self._pending else next(self._boxes, None)):
            if math.prod(map(len, box)) > limit:
                self._pending += reversed(_halves(box, self._together))
            elif wanted := [i for i in itertools.product(*box) if i not in self._done]:
                self._left -= len(wanted)
                return wanted
        return []

    def _limit(self, threads: int) -> float:
        """The largest number of tiles that the next region may have.

        Regions shrink towards the end, so that threads finish together. But each has a graph to
        build and a halo to read. So unless threads would be idle, none is made very short, and
        tiles that are read together stay together.
        """
        in_time = REGION_SECONDS / max(self._seconds_per_tile, 1e-6)
        return max(
            min(in_time, self._left / (2 * threads)),
            min(in_time / 8, self._left_at_start / (2 * threads - 1)),
            min(in_time * 16, math.ceil(self._left_at_start / threads), self._kept_together),
            1,
        )


def _boxes(counts: Sequence[int], shape: Sequence[int]) -> Iterator[Box]:
    for index in np.ndindex(
        *(-(-count // side) for count, side in zip(counts, shape, strict=True))
    ):
        yield tuple(
            range(i * side, min((i + 1) * side, count))
            for i, side, count in zip(index, shape, counts, strict=True)
        )


def _halves(box: Box, together: Sequence[int]) -> list[Box]:
    """A box in two, cut if possible between the groups of tiles that are read together."""
    groups = [-(-len(span) // size) for span, size in zip(box, together, strict=True)]
    axis = max(range(len(box)), key=lambda i: (groups[i], len(box[i])))
    middle = groups[axis] // 2 * together[axis] or len(box[axis]) // 2
    return [(*box[:axis], h, *box[axis + 1 :]) for h in (box[axis][:middle], box[axis][middle:])]


class Executor(Protocol):
    """Where tasks run: `Threads`, or a `remote.Cluster`."""

    def capacity(self) -> Capacity:
        """The threads and memory that there are."""

    def slots(self) -> int:
        """How many tasks to keep in flight just now."""

    def threads(self) -> int:
        """How many tasks run at once."""

    def explaining_errors(self) -> AbstractContextManager[None]:
        """A context in which a failure of the cluster becomes a one-line `LocalcovError`."""

    def check_access(self, tasks: Tasks) -> None:
        """Refuse a store or an input that the workers cannot reach."""

    def running(self, tasks: Tasks) -> AbstractContextManager[Submit]:
        """A context that gives a function to start tasks. Leaving it cancels what is left."""


class Threads:
    """This machine's cores, or as many as dask's ``num_workers`` setting says."""

    def threads(self) -> int:
        if dask.config.get("scheduler", None) in SERIAL_SCHEDULERS:
            return 1
        return int(dask.config.get("num_workers", None) or CPU_COUNT)

    def slots(self) -> int:
        return self.threads()

    def capacity(self) -> Capacity:
        from distributed.system import MEMORY_LIMIT  # Slow to import, and not needed for a table.

        return Capacity(self.threads(), self.threads(), MEMORY_LIMIT)

    def explaining_errors(self) -> AbstractContextManager[None]:
        return nullcontext()

    def check_access(self, tasks: Tasks) -> None:
        pass

    @contextmanager
    def running(self, tasks: Tasks) -> Iterator[Submit]:
        pool = ThreadPoolExecutor(self.threads())
        running: set[Future[Any]] = set()

        def submit(call: Call, finished: Callable[[Callable[[], Any]], None]) -> None:
            running.add(future := pool.submit(tasks.call, *call))
            future.add_done_callback(running.discard)
            future.add_done_callback(lambda done: finished(done.result))

        try:
            yield submit
        except BaseException:
            if tasks.writer.lease:  # Without it, a task stops before it stores its next chunk.
                tasks.writer.lease.end()
            wait(running.copy(), _WRITING_SECONDS)
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


class Dispatcher:
    """Hands out a few tasks at a time, and tries again those that met an outage."""

    def __init__(self, executor: Executor, submit: Submit, hook: ProgressHook, total: int) -> None:
        self.executor, self.submit, self.hook = executor, submit, hook
        self.progress = Progress(0, total, None)
        self.retry_seconds = retries.patience()
        self._failing_since: float | None = None

    def store_tiles(
        self, regions: RegionQueue, done: int, statistics: Statistics, record: ChecksumTable
    ) -> None:
        """Store all that ``regions`` has left, adding to ``statistics`` and ``record``."""

        def next_call() -> Call | None:
            indices = regions.take(self.executor.threads())
            return ("region", indices) if indices else None

        total, start, before = self.progress.total, time.monotonic(), done
        self.progress = Progress(done, total, None)
        for outcome in self.outcomes(next_call):
            done += outcome.tiles
            statistics.add(outcome.statistics or Statistics())
            record.add(outcome.checksums or {})
            regions.timed(outcome.seconds / outcome.tiles)
            left = (time.monotonic() - start) / (done - before) * (total - done)
            self.progress = Progress(done, total, left)

    def store_overviews(self, layout: Layout, record: ChecksumTable) -> None:
        """Build the levels that tiles do not make, each from the one before."""
        for factor in layout.deferred:
            calls = (("overview", factor, i) for i in np.ndindex(*layout.deferred_counts(factor)))
            self.store_each(calls, record)

    def store_each(self, calls: Iterator[Call], record: ChecksumTable) -> set[str]:
        """Run ``calls``, and return the keys of the chunks whose checksums have changed."""
        outcomes = self.outcomes(lambda: next(calls, None))
        return {key for outcome in outcomes for key in record.add(outcome.checksums or {})}

    def run_one(self, *call: Any) -> TaskResult:
        """Run a single task."""
        calls = [call]
        (done,) = self.outcomes(lambda: calls.pop() if calls else None)
        return done

    def outcomes(self, next_call: Callable[[], Call | None]) -> Iterator[TaskResult]:
        """Run calls until ``next_call`` gives None, and yield each result as its task ends."""
        ended: queue.SimpleQueue[tuple[Call, Callable[[], Any]]] = queue.SimpleQueue()
        to_retry: list[Call] = []
        running, paused_until = 0, 0.0
        while True:
            self.hook(self.progress)
            slots = self.executor.slots()
            while running < slots and time.monotonic() >= paused_until:
                if (call := to_retry.pop() if to_retry else next_call()) is None:
                    break
                self.submit(call, lambda get, call=call: ended.put((call, get)))  # type: ignore[misc]
                running += 1
            if not running and not to_retry and time.monotonic() >= paused_until:
                return
            try:
                call, get = ended.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            running -= 1
            outcome = get()
            if isinstance(outcome, Outage):
                self._wait_out(outcome)
                to_retry.append(call)
                paused_until = time.monotonic() + retries.BRIEF
            elif isinstance(outcome, TaskResult):
                self._failing_since = None
                yield outcome
            else:
                raise outcome or LocalcovError("another run took over this output")

    def _wait_out(self, outage: Outage) -> None:
        """Warn at the start of an outage, and raise it once it has lasted too long."""
        first = self._failing_since is None
        self._failing_since = self._failing_since or time.monotonic()
        if time.monotonic() - self._failing_since >= self.retry_seconds:
            raise outage
        if first:
            message = f"{outage}. Trying again for {duration(self.retry_seconds)}"
            warnings.warn(message, LocalcovWarning, stacklevel=2)
