"""Running tasks on a dask cluster.

The scheduler sees one task for each region, which names its tiles and no more. The worker that
gets it builds the region's overlap graph and runs it on that one thread.
"""

import hashlib
import importlib
import io
import os
import platform
import time
import uuid
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import cloudpickle
from distributed import Client, Future, KilledWorker, WorkerPlugin, wait
from distributed.system import MEMORY_LIMIT

from localcov._version import __version__
from localcov.errors import LocalcovError, LocalcovWarning
from localcov.numerics import notice
from localcov.run.origins import paths_behind
from localcov.run.regions import Call, Submit
from localcov.run.sizing import Capacity
from localcov.run.tasks import Tasks

_BROADCAST_RETRIES = 10


class Cluster:
    """The workers of a dask client. Making one waits for a worker and checks them all."""

    def __init__(self, client: Client, waiting: Callable[[], object]) -> None:
        self.client = client
        self._threads, self._counted, self._idle = 1, 0.0, 0
        with self.explaining_errors():
            self._await_worker(waiting)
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

    def _await_worker(self, waiting: Callable[[], object]) -> None:
        if self.client.nthreads():
            return
        # An adaptive cluster asks for workers only once it has a task.
        probe, start, told = self.client.submit(int, pure=False), time.monotonic(), False
        while not probe.done():
            with suppress(TimeoutError):
                wait(probe, timeout=0.25)
            waiting()
            if not told and time.monotonic() > start + 3:
                told = True
                message = "the scheduler has no workers yet: waiting for one"
                warnings.warn(message, LocalcovWarning, stacklevel=2)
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
            try:
                localcov = importlib.import_module("localcov")
            except ImportError:
                return None
            return getattr(localcov, "__version__", None)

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
                message = "the scheduler has lost all its workers: waiting for new ones"
                warnings.warn(message, LocalcovWarning, stacklevel=2)
            self._counted = time.monotonic()
        return self._threads

    def slots(self) -> int:
        """Two tasks for each thread, so that the next is queued when one ends."""
        return 2 * self.threads()

    def check_access(self, tasks: Tasks) -> None:
        lease = tasks.writer.lease
        if lease is None:
            return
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
        for path in paths_behind(tasks.work.inputs):
            with self.explaining_errors():
                answers = self._broadcast(self.client.run, os.path.exists, path)
            if without_input := [address for address, seen in answers.items() if not seen]:
                raise LocalcovError(
                    f"worker {without_input[0]} cannot see the input {path}: put it in an object "
                    "store, or on a disk that all machines mount at the same path"
                )

    @contextmanager
    def running(self, tasks: Tasks) -> Iterator[Submit]:
        # Named for the output, so that a later run replaces what a killed one left behind.
        place = tasks.writer.folder.url if tasks.writer.lease else uuid.uuid4().hex
        name, run = f"localcov-{hashlib.sha256(place.encode()).hexdigest()[:16]}", uuid.uuid4().hex
        payload = _pickled(tasks)
        futures: set[Future] = set()

        def submit(call: Call, finished: Callable[[Callable[[], Any]], None]) -> None:
            with self.explaining_errors():
                if payload is not None:
                    key = f"localcov-{call[0]}-{uuid.uuid4().hex}"
                    future = self.client.submit(_on_worker, name, run, call, key=key)
                elif call[0] == "region":
                    future = self.client.get(*tasks.graph(*call[1:]), sync=False)
                else:
                    future = self.client.submit(tasks.writer.store_overview, *call[1:], pure=False)
            futures.add(future)
            future.add_done_callback(lambda done: finished(partial(outcome, done)))

        def outcome(future: Future) -> Any:
            futures.discard(future)
            with self.explaining_errors():
                found = future.result()
            if isinstance(found, str):
                raise _version_error("a worker that joined later", found or None)
            return found

        try:
            if payload is not None:
                with self.explaining_errors():
                    self.client.subscribe_topic(name, lambda _: notice.on_compiling())
                    self._broadcast(
                        self.client.register_plugin, _tasks_plugin(payload, name, run), name
                    )
            yield submit
        finally:
            if self.client.status == "running":
                with suppress(Exception):  # The scheduler may be what failed.
                    if futures:
                        self.client.cancel(list(futures))
                    if payload is not None:
                        self.client.unregister_worker_plugin(name)
                        self.client.unsubscribe_topic(name)


def _version_error(who: str, version: str | None) -> LocalcovError:
    has = f"has localcov {version}" if version else "does not have localcov"
    return LocalcovError(f"{who} {has}: install localcov {__version__} on all workers")


class _HoldsFutures(Exception):
    pass


class _Pickler(cloudpickle.Pickler):
    def reducer_override(self, item: Any) -> Any:
        if isinstance(item, Future):
            raise _HoldsFutures
        return super().reducer_override(item)


def _pickled(tasks: Tasks) -> bytes | None:
    """The tasks as bytes; None if they hold persisted data, which only the scheduler can use."""
    buffer = io.BytesIO()
    try:
        _Pickler(buffer).dump(tasks)
    except _HoldsFutures:
        return None
    return buffer.getvalue()


# What follows is nested so that it travels as code: the scheduler needs no localcov, and a worker
# with none can say so.


def _tasks_plugin(payload: bytes, topic: str, run: str) -> WorkerPlugin:
    """A plugin that takes the tasks to every worker, those that come later included.

    A worker that begins to compile says so under ``topic``.
    """
    version, host, client = __version__, platform.node(), os.getpid()

    class TasksPlugin(WorkerPlugin):
        def __init__(self) -> None:
            self.payload, self.run = payload, run
            self.tasks: Any = None

        def call(self, call: Call) -> Any:
            import pickle

            try:
                localcov = importlib.import_module("localcov")
            except ImportError:
                return ""
            if localcov.__version__ != version:
                return localcov.__version__
            if self.tasks is None:
                from distributed import get_worker

                if os.getpid() != client or platform.node() != host:
                    told = importlib.import_module("localcov.numerics.notice")
                    vars(told)["on_compiling"] = partial(get_worker().log_event, topic, "compiling")
                self.tasks = pickle.loads(self.payload)
            return self.tasks.call(*call)

    return TasksPlugin()


def _make_on_worker() -> Callable[[str, str, Call], Any]:
    def on_worker(name: str, run: str, call: Call) -> Any:
        from distributed import get_worker

        plugin: Any = get_worker().plugins.get(name)
        return plugin.call(call) if plugin and plugin.run == run else None

    return on_worker


_on_worker = _make_on_worker()
