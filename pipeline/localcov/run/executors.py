"""Running a run's tasks, a few at a time, on this machine's threads."""

import queue
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from typing import Any

import dask
import xarray as xr
from dask.system import CPU_COUNT

from localcov.errors import LocalcovError, warn
from localcov.io.progress import Progress, duration
from localcov.io.servers import BRIEF, Outage, patience
from localcov.run.sizing import Capacity, Index, RegionQueue
from localcov.run.target import Lease
from localcov.run.tasks import TaskResult, Tasks

#: The arguments of `Tasks.call`.
Call = tuple[Any, ...]
POLL_SECONDS = 0.25
#: A run that stops gives its threads this long to finish what they are writing.
_WRITING_SECONDS = 3


class Executor:
    """Runs tasks on this machine's threads. `Cluster` sends them to dask's workers."""

    tasks_per_thread = 1
    #: Within `running`, it starts a call and returns its future, which is Python's or dask's.
    submit: Callable[[Call], Any]

    def __init__(self, hook: Callable[[Progress], object]) -> None:
        self.hook, self.progress = hook, Progress(0, 0, None)
        #: The calls that are under way, by their futures.
        self.started: dict[Any, Call] = {}

    def tick(self) -> None:
        """Tell the hook how far the run is, which gives it a chance to stop the run."""
        self.hook(self.progress)

    def threads(self) -> int:
        """How many tasks run at once: one for each core, unless dask's settings say otherwise."""
        if dask.config.get("scheduler", None) in ("sync", "synchronous", "single-threaded"):
            return 1
        return int(dask.config.get("num_workers", None) or CPU_COUNT)

    def capacity(self) -> Capacity:
        from distributed.system import MEMORY_LIMIT  # It is slow to import, and only this needs it.

        return Capacity(self.threads(), self.threads(), MEMORY_LIMIT)

    def explaining_errors(self) -> AbstractContextManager[None]:
        """A context in which a failure of the cluster becomes a one-line `LocalcovError`."""
        return nullcontext()

    def check_access(self, lease: Lease, inputs: Iterable[xr.Variable]) -> None:
        """Refuse a store or an input that the workers cannot reach."""

    def outcome(self, future: Any) -> TaskResult | LocalcovError:
        """What a task that has ended returned."""
        return future.result()

    @contextmanager
    def running(self, tasks: Tasks) -> Iterator[None]:
        """A context in which calls of ``tasks`` can be `run`. Leaving it cancels what is left."""
        pool = ThreadPoolExecutor(self.threads())
        self.submit = lambda call: pool.submit(tasks.call, *call)
        try:
            yield
        except BaseException:
            if tasks.writer.lease:  # Without it, a task stops before it stores its next chunk.
                tasks.writer.lease.end()
            wait(self.started, _WRITING_SECONDS)
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def run_regions(self, regions: RegionQueue, total: int) -> Iterator[TaskResult]:
        """`run` all that ``regions`` has left of ``total`` tiles, and count the progress."""
        todo, start = regions.left_at_start, time.monotonic()
        self.progress, left = Progress(total - todo, total, None), todo
        taken = iter(lambda: regions.take(self.threads()), [])
        for outcome in self.run(("region", tiles) for tiles in taken):
            left -= outcome.tiles
            regions.timed(outcome.seconds / outcome.tiles)
            seconds_left = (time.monotonic() - start) / (todo - left) * left
            self.progress = Progress(total - left, total, seconds_left)
            yield outcome

    def try_region(self, tiles: Sequence[Index]) -> TaskResult:
        """Compute these tiles, and store nothing."""
        (done,) = self.run(iter([("region", tiles, False)]))
        return done

    def run(self, calls: Iterator[Call]) -> Iterator[TaskResult]:
        """Start each call when there is room for it, and yield each result as its task ends."""
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        to_retry: list[Call] = []  # Those that met an outage, until it has lasted too long.
        paused_until, failing_since, retry_seconds = 0.0, 0.0, patience()
        while True:
            self.tick()
            slots, paused = self.tasks_per_thread * self.threads(), time.monotonic() < paused_until
            while len(self.started) < slots and not paused:
                if (call := to_retry.pop() if to_retry else next(calls, None)) is None:
                    break
                self.started[future := self.submit(call)] = call
                future.add_done_callback(ended.put)
            if not self.started and not paused:
                return
            try:
                future = ended.get(timeout=POLL_SECONDS)
            except queue.Empty:
                continue
            call, outcome, now = self.started.pop(future), self.outcome(future), time.monotonic()
            if isinstance(outcome, Outage) and now - (failing_since or now) < retry_seconds:
                if not failing_since:
                    warn(f"{outcome}. Trying again for {duration(retry_seconds)}")
                to_retry.append(call)
                paused_until, failing_since = now + BRIEF, failing_since or now
            elif isinstance(outcome, LocalcovError):
                raise outcome
            else:
                failing_since = 0.0
                yield outcome
