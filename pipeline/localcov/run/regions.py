"""Handing out a run's tasks until the store is whole.

`RegionQueue` decides which tiles make the next task, an `Executor` runs tasks on threads or on a
cluster, and `Dispatcher` keeps the executor busy.
"""

import itertools
import math
import queue
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import dask
from dask.system import CPU_COUNT

from localcov.errors import LocalcovError, warn
from localcov.io.progress import Progress, duration
from localcov.io.servers import BRIEF, Outage, patience
from localcov.io.store.layout import Tiles
from localcov.run.plan import Box, Index
from localcov.run.sizing import Capacity, RegionShape
from localcov.run.tasks import TaskResult, Tasks

#: A region should take at most about this long, so that progress shows and threads end together.
REGION_SECONDS = 20
#: The arguments of `Tasks.call`.
Call = tuple[Any, ...]
#: Starts a call, and returns its future, which is Python's or dask's.
Submit = Callable[[Call], Any]
ProgressHook = Callable[[Progress], object]
_POLL_SECONDS = 0.25
#: A run that stops gives its threads this long to finish what they are writing.
_WRITING_SECONDS = 3


class RegionQueue:
    """Hands out boxes of tiles: large ones as a rule, and small ones at the start and the end."""

    def __init__(self, tiles: Tiles, shape: RegionShape, done: Iterable[Index] = ()) -> None:
        self._done = set(done)
        self._left = self.left_at_start = tiles.total - len(self._done)
        self._together = shape.together
        # Until a tile has been timed, only layers are kept together, so that progress shows soon.
        self._kept_together = math.prod(shape.together[: len(tiles.layers)])
        self._pending: list[Box] = []
        sides = zip(tiles.counts, shape.largest, strict=True)
        spans = ([range(n)[at : at + side] for at in range(0, n, side)] for n, side in sides)
        self._boxes = itertools.product(*spans)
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
            min(in_time / 8, self.left_at_start / (2 * threads - 1)),
            min(in_time * 16, math.ceil(self.left_at_start / threads), self._kept_together),
            1,
        )


def _halves(box: Box, together: Sequence[int]) -> list[Box]:
    """A box in two, cut if possible between the groups of tiles that are read together."""
    groups = [-(-len(span) // size) for span, size in zip(box, together, strict=True)]
    axis = max(range(len(box)), key=lambda i: (groups[i], len(box[i])))
    middle = groups[axis] // 2 * together[axis] or len(box[axis]) // 2
    return [(*box[:axis], h, *box[axis + 1 :]) for h in (box[axis][:middle], box[axis][middle:])]


class Executor:
    """Runs tasks on this machine's threads. `remote.Cluster` sends them to dask's workers."""

    tasks_per_thread = 1

    def threads(self) -> int:
        """How many tasks run at once: one for each core, unless dask's settings say otherwise."""
        if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
            return 1
        return int(dask.config.get("num_workers", None) or CPU_COUNT)

    def capacity(self) -> Capacity:
        from distributed.system import MEMORY_LIMIT  # Slow to import, and not needed for a table.

        return Capacity(self.threads(), self.threads(), MEMORY_LIMIT)

    def explaining_errors(self) -> AbstractContextManager[None]:
        """A context in which a failure of the cluster becomes a one-line `LocalcovError`."""
        return nullcontext()

    def check_access(self, tasks: Tasks) -> None:
        """Refuse a store or an input that the workers cannot reach."""

    def outcome(self, future: Any) -> TaskResult | LocalcovError:
        """What a task that has ended returned."""
        return future.result()

    @contextmanager
    def running(self, tasks: Tasks) -> Iterator[Submit]:
        """A context that gives a function to start tasks. Leaving it cancels what is left."""
        pool = ThreadPoolExecutor(self.threads())
        running: set[Future[Any]] = set()

        def submit(call: Call) -> Future[Any]:
            running.add(future := pool.submit(tasks.call, *call))
            future.add_done_callback(running.discard)
            return future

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
        self.retry_seconds = patience()
        self._failing_since: float | None = None

    def run_regions(self, regions: RegionQueue) -> Iterator[TaskResult]:
        """`run` all that ``regions`` has left, and keep count of the progress."""
        total, todo, start = self.progress.total, regions.left_at_start, time.monotonic()
        self.progress, left = Progress(total - todo, total, None), todo
        taken = iter(lambda: regions.take(self.executor.threads()), [])
        for outcome in self.run(("region", tiles) for tiles in taken):
            left -= outcome.tiles
            regions.timed(outcome.seconds / outcome.tiles)
            seconds_left = (time.monotonic() - start) / (todo - left) * left
            self.progress = Progress(total - left, total, seconds_left)
            yield outcome

    def run_one(self, *call: Any) -> TaskResult:
        (done,) = self.run(iter([call]))
        return done

    def run(self, calls: Iterator[Call]) -> Iterator[TaskResult]:
        """Start each call when there is room for it, and yield each result as its task ends."""
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        running: dict[Any, Call] = {}
        to_retry: list[Call] = []
        paused_until = 0.0
        while True:
            self.hook(self.progress)
            slots = self.executor.tasks_per_thread * self.executor.threads()
            paused = time.monotonic() < paused_until
            while len(running) < slots and not paused:
                if (call := to_retry.pop() if to_retry else next(calls, None)) is None:
                    break
                running[future := self.submit(call)] = call
                future.add_done_callback(ended.put)
            if not running and not paused:
                return
            try:
                future = ended.get(timeout=_POLL_SECONDS)
            except queue.Empty:
                continue
            call, outcome = running.pop(future), self.executor.outcome(future)
            if isinstance(outcome, Outage):
                self._wait_out(outcome)
                to_retry.append(call)
                paused_until = time.monotonic() + BRIEF
            elif isinstance(outcome, LocalcovError):
                raise outcome
            else:
                self._failing_since = None
                yield outcome

    def _wait_out(self, outage: Outage) -> None:
        """Warn at the start of an outage, and raise it once it has lasted too long."""
        first = self._failing_since is None
        self._failing_since = self._failing_since or time.monotonic()
        if time.monotonic() - self._failing_since >= self.retry_seconds:
            raise outage
        if first:
            warn(f"{outage}. Trying again for {duration(self.retry_seconds)}")
