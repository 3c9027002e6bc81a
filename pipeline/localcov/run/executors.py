"""Where tasks run: on this process's threads, unless there is a dask client."""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from typing import TYPE_CHECKING, Any, Protocol

import dask
import psutil
from dask.system import CPU_COUNT

from localcov.run.sizing import Capacity
from localcov.run.tasks import Tasks

if TYPE_CHECKING:
    from distributed import Client

_SERIAL = ("sync", "synchronous", "single-threaded")
#: A method of `Tasks` and its arguments.
Call = tuple[Any, ...]
#: Starts a call. The second argument is given, from any thread, a function that gets the outcome.
Submit = Callable[[Call, Callable[[Callable[[], Any]], None]], None]


class Executor(Protocol):
    def capacity(self) -> Capacity:
        """What there is to compute with."""

    def slots(self) -> int:
        """How many tasks to keep in flight just now."""

    def threads(self) -> int:
        """How many of them run at once."""

    def translated(self) -> AbstractContextManager[None]:
        """A context in which a failure of the cluster becomes one line."""

    def check(self, tasks: Tasks) -> None:
        """Refuse a store that workers cannot reach."""

    def running(self, tasks: Tasks) -> AbstractContextManager[Submit]:
        """A way to start tasks. Leaving the context cancels what is left of them."""


def current_executor(waiting: Callable[[], object]) -> Executor:
    """The current dask client's cluster, checked; or else threads."""
    if (client := current_client()) is None:
        return Threads()
    from localcov.run.remote import Cluster

    return Cluster(client, waiting)


def current_client() -> "Client | None":
    """The dask client that ``compute`` would use. Imports nothing to find out."""
    chosen = dask.config.get("scheduler", None)
    if "distributed" in sys.modules and chosen not in ("threads", "threading", *_SERIAL):
        from distributed import Client

        with suppress(ValueError):
            return Client.current()
    return None


class Threads:
    """This machine's cores, or as many as dask's ``num_workers`` setting says."""

    def threads(self) -> int:
        if dask.config.get("scheduler", None) in _SERIAL:
            return 1
        return int(dask.config.get("num_workers", None) or CPU_COUNT)

    def slots(self) -> int:
        return self.threads()

    def capacity(self) -> Capacity:
        return Capacity(self.threads(), self.threads(), machine_memory())

    def translated(self) -> AbstractContextManager[None]:
        return nullcontext()

    def check(self, tasks: Tasks) -> None:
        pass

    @contextmanager
    def running(self, tasks: Tasks) -> Iterator[Submit]:
        # Daemon threads and no pool, so that Ctrl-C does not wait for a slow chunk to end.
        alive: list[threading.Thread] = []

        def work(call: Call, finished: Callable[[Callable[[], Any]], None]) -> None:
            future: Future[Any] = Future()
            try:
                future.set_result(tasks.call(*call))
            except BaseException as error:
                future.set_exception(error)
            finished(future.result)

        def submit(call: Call, finished: Callable[[Callable[[], Any]], None]) -> None:
            thread = threading.Thread(target=work, args=(call, finished), daemon=True)
            thread.start()
            alive[:] = [thread, *filter(threading.Thread.is_alive, alive)]

        try:
            yield submit
        except BaseException:
            if tasks.writer.lease:
                tasks.writer.lease.end()
            deadline = time.monotonic() + 3
            for thread in alive:
                thread.join(max(deadline - time.monotonic(), 0))
            raise


def machine_memory() -> int:
    """The memory of this machine, or of the container that this process is confined to."""
    total = int(psutil.virtual_memory().total)
    for path in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            with open(path) as file:
                total = min(total, int(file.read()))
        except (OSError, ValueError):
            continue
    return total
