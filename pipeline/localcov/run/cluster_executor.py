"""Running a run's tasks on a dask cluster.

A scheduler sees one task for each region, which names its tiles and no more. The worker that gets
it builds the region's overlap graph and runs it on that one thread.
"""

import hashlib
import importlib
import io
import os
import pickle
import platform
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import cloudpickle
import xarray as xr
from distributed import Client, Future, KilledWorker, WorkerPlugin, get_worker, wait
from distributed.system import MEMORY_LIMIT

from localcov._version import __version__
from localcov.errors import LocalcovError, warn
from localcov.io.progress import Progress
from localcov.numerics import notice
from localcov.run.executors import POLL_SECONDS, Call, Executor
from localcov.run.recipe import paths_behind
from localcov.run.sizing import Capacity
from localcov.run.target import Lease
from localcov.run.tasks import TaskResult, Tasks

_BROADCAST_RETRIES = 10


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
                wait(probe, timeout=POLL_SECONDS)
            self.tick()
            if not told and time.monotonic() > start + 3:
                told = True
                warn("the scheduler has no workers yet: waiting for one")
        probe.result()

    def _broadcast(self, send: Callable[..., Any], *arguments: Any) -> Any:
        """Call ``send``, a request to all workers, and retry it if a worker leaves just then."""
        with self.explaining_errors():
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
                raise LocalcovError(f"worker {address} runs Python {version}: give it {here}")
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
    """A plugin that takes the tasks to all workers, even later ones, and a function to run one."""
    # Both are nested, so that they travel as code: the scheduler needs no localcov, and a worker
    # can answer with its version if that is wrong.
    run, version = uuid.uuid4().hex, __version__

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
            plugin.tasks = pickle.loads(plugin.payload)
        relay = importlib.import_module("localcov.numerics.notice").RELAY
        relay.set(partial(get_worker().log_event, name, "compiling"))
        return plugin.tasks.call(*call)

    return TasksPlugin(), on_worker
