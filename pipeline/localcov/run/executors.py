"""Running a run's tasks, a few at a time, on this machine's threads or on a dask cluster.

A scheduler sees one task for each region, which names its tiles and no more. The worker that gets
it builds the region's overlap graph and runs it on that one thread.
"""

import hashlib
import importlib
import io
import os
import pickle
import platform
import queue
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import partial
from typing import Any

import cloudpickle
import dask
import distributed
import xarray as xr
from dask.system import CPU_COUNT
from distributed import Client, Future, KilledWorker, WorkerPlugin, get_worker
from distributed.system import MEMORY_LIMIT

from localcov._version import __version__
from localcov.errors import LocalcovError, warn
from localcov.io.progress import Progress, duration
from localcov.io.servers import BRIEF, Outage, patience
from localcov.numerics import notice
from localcov.run.recipe import paths_behind
from localcov.run.sizing import Capacity, Index, RegionQueue
from localcov.run.target import Lease
from localcov.run.tasks import TaskResult, Tasks

#: The arguments of `Tasks.call`.
Call = tuple[Any, ...]
_POLL_SECONDS = 0.25
#: A run that stops gives its threads this long to finish what they are writing.
_WRITING_SECONDS = 3
_BROADCAST_RETRIES = 10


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
        """Start each call when there is room for it, and yield each result as its task ends.

        Calls that meet an outage are tried again, until that has lasted too long.
        """
        ended: queue.SimpleQueue[Any] = queue.SimpleQueue()
        to_retry: list[Call] = []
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
                future = ended.get(timeout=_POLL_SECONDS)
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


class Cluster(Executor):
    """The workers of a dask client. Making one waits for a worker and checks them all."""

    tasks_per_thread = 2  # So that the next is queued when one ends.

    def __init__(self, client: Client, hook: Callable[[Progress], object]) -> None:
        super().__init__(hook)
        self.client = client
        self._threads, self._counted, self._idle = 1, 0.0, 0
        with self.explaining_errors():
            self._await_worker()
            self._check_versions()

    @contextmanager
    def explaining_errors(self) -> Iterator[None]:
        try:
            yield
        except KilledWorker:
            raise LocalcovError(
                "workers died again and again on one region, most likely for lack of memory: "
                "give them more, or fewer threads"
            ) from None
        except LocalcovError:
            raise
        except Exception as error:
            if "deserialization of the task graph" in str(error):
                raise LocalcovError(
                    f"the scheduler cannot read the work: install localcov {__version__} there too"
                ) from None
            if self.client.status == "running" and not isinstance(error, CancelledError | OSError):
                raise
            raise LocalcovError("lost the dask scheduler, or it cancelled the work") from None

    def _await_worker(self) -> None:
        if self.client.nthreads():
            return
        # An adaptive cluster asks for workers only once it has a task.
        probe, start, told = self.client.submit(int, pure=False), time.monotonic(), False
        while not probe.done():
            with suppress(TimeoutError):
                distributed.wait(probe, timeout=_POLL_SECONDS)
            self.tick()
            if not told and time.monotonic() > start + 3:
                told = True
                warn("the scheduler has no workers yet: waiting for one")
        probe.result()

    def _broadcast(self, send: Callable[..., Any], *arguments: Any) -> Any:
        """Call ``send``, a request to all workers, and retry it if a worker leaves just then."""
        for _ in range(_BROADCAST_RETRIES):
            try:
                return send(*arguments)
            except OSError:
                if self.client.status != "running":
                    raise
                time.sleep(0.5)
        return send(*arguments)

    def _check_versions(self) -> None:
        def installed() -> str | None:  # Nested, so that it travels as code.
            with suppress(ImportError):
                return getattr(importlib.import_module("localcov"), "__version__", None)
            return None

        here = platform.python_version()
        for address, version in self._broadcast(self.client.run, platform.python_version).items():
            if version.split(".")[:2] != here.split(".")[:2]:
                raise LocalcovError(
                    f"worker {address} runs Python {version} and this is {here}: use one version"
                )
        for address, version in self._broadcast(self.client.run, installed).items():
            if version != __version__:
                raise _version_error(f"worker {address}", version)

    def capacity(self) -> Capacity:
        with self.explaining_errors():
            workers = self.client.scheduler_info(n_workers=-1)["workers"].values()
        sizes = [(w["memory_limit"] or MEMORY_LIMIT, w["nthreads"]) for w in workers]
        memory, threads = min(sizes or [(2e9, 1)], key=lambda size: size[0] / size[1])
        return Capacity(max(sum(count for _, count in sizes), 1), threads, memory)

    def threads(self) -> int:
        if time.monotonic() > self._counted + 2:
            with self.explaining_errors():
                found = sum(self.client.nthreads().values())
            self._threads, self._idle = max(found, 1), 0 if found else self._idle + 1
            if self._idle == 5:
                warn("the scheduler has lost all its workers: waiting for new ones")
            self._counted = time.monotonic()
        return self._threads

    def check_access(self, lease: Lease, inputs: Iterable[xr.Variable]) -> None:
        with self.explaining_errors():
            answers = self.client.run(lease.is_held, on_error="return")
        for address, answer in answers.items():
            if isinstance(answer, LocalcovError):
                raise LocalcovError(f"worker {address} {answer}")
            if isinstance(answer, ImportError):
                raise LocalcovError(f"worker {address} has a broken installation: {answer}")
            if answer is False:
                raise LocalcovError(
                    f"worker {address} cannot see {lease.folder}: write to an object store, or to "
                    "a disk that all machines mount at the same path"
                )
        for path in paths_behind(inputs):
            with self.explaining_errors():
                answers = self._broadcast(self.client.run, os.path.exists, path)
            if without_input := [address for address, seen in answers.items() if not seen]:
                raise LocalcovError(
                    f"worker {without_input[0]} cannot see the input {path}: put it in an object "
                    "store, or on a disk that all machines mount at the same path"
                )

    def outcome(self, future: Future) -> TaskResult | LocalcovError:
        with self.explaining_errors():
            found = future.result()
        if isinstance(found, str):
            return _version_error("a worker that joined later", found)
        return found or LocalcovError("another run took over this output")

    @contextmanager
    def running(self, tasks: Tasks) -> Iterator[None]:
        # Named for the output, so that a later run replaces what a killed one left behind.
        place = tasks.writer.folder.url if tasks.writer.lease else uuid.uuid4().hex
        name = f"localcov-{hashlib.sha256(place.encode()).hexdigest()[:16]}"
        client, payload = self.client, _pickled(tasks)
        plugin, on_worker = _for_workers(payload, name)

        @self.explaining_errors()
        def submit(call: Call) -> Future:
            if payload:
                return client.submit(on_worker, call, key=f"localcov-{call[0]}-{uuid.uuid4().hex}")
            if call[0] == "region":
                return client.get(*tasks.graph(*call[1:]), sync=False)
            return client.submit(tasks.writer.store_overview, *call[1:], pure=False)

        self.submit = submit
        try:
            if payload:
                with self.explaining_errors():
                    client.subscribe_topic(name, lambda _: notice.on_compiling())
                    self._broadcast(client.register_plugin, plugin, name)
            yield
        finally:
            del self.submit  # It holds the payload, which may be large.
            with suppress(Exception):  # The scheduler may be what failed.
                if client.status == "running" and self.started:
                    client.cancel(list(self.started))
                if client.status == "running" and payload:
                    client.unregister_worker_plugin(name)
                    client.unsubscribe_topic(name)


def _version_error(who: str, version: str | None) -> LocalcovError:
    has = f"has localcov {version}" if version else "does not have localcov"
    return LocalcovError(f"{who} {has}: install localcov {__version__} on all workers")


def _pickled(tasks: Tasks) -> bytes:
    """The tasks as bytes; none if they hold persisted data, which only the scheduler can use."""

    class HoldsFutures(Exception):
        pass

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, Future):
                raise HoldsFutures
            return super().reducer_override(item)

    with suppress(HoldsFutures):
        Pickler(buffer := io.BytesIO()).dump(tasks)
        return buffer.getvalue()
    return b""


def _for_workers(payload: bytes, name: str) -> tuple[WorkerPlugin, Callable[[Call], Any]]:
    """A plugin that takes the tasks to every worker, present or future, and a function to run one.

    Both are nested, so that they travel as code: the scheduler needs no localcov, and a worker can
    answer with its version if that is wrong. One that begins to compile says so under ``name``.
    """
    run, version, client = uuid.uuid4().hex, __version__, (platform.node(), os.getpid())

    class TasksPlugin(WorkerPlugin):
        def __init__(self) -> None:
            self.payload, self.run, self.tasks = payload, run, None

    def on_worker(call: Call) -> Any:
        plugin: Any = get_worker().plugins.get(name)
        if not plugin or plugin.run != run:
            return None
        try:
            if (installed := importlib.import_module("localcov").__version__) != version:
                return installed
        except ImportError:
            return ""
        if plugin.tasks is None:
            if (platform.node(), os.getpid()) != client:
                told: Any = importlib.import_module("localcov.numerics.notice")
                told.on_compiling = partial(get_worker().log_event, name, "compiling")
            plugin.tasks = pickle.loads(plugin.payload)
        return plugin.tasks.call(*call)

    return TasksPlugin(), on_worker
