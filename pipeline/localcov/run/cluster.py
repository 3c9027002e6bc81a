"""Connecting to a dask cluster, or starting local workers."""

import logging
import os
import re
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

import dask
import psutil
from dask.system import CPU_COUNT
from dask.utils import parse_bytes

from localcov import checks
from localcov.errors import LocalcovError
from localcov.io.location import without_credentials
from localcov.points.batches import current_client
from localcov.run.forking import WORKER_ENVIRONMENT, children_ignoring_ctrl_c, prepare_workers

if TYPE_CHECKING:
    from distributed import Client, LocalCluster

#: With fewer pixels than this, starting worker processes takes longer than it saves.
LARGE_PIXELS = 2**28
CONNECT_SECONDS = 5
LEAST_MEMORY = 500e6


@contextmanager
def cluster(
    scheduler: str | None = None,
    workers: int | None = None,
    memory_limit: str | None = None,
    *,
    pixels: int = 0,
    dashboard: bool = False,
) -> Iterator[None]:
    """Make a running scheduler, or new local workers, the current dask client.

    With no option, nothing is started unless the work has many ``pixels`` and there is no
    client yet. New workers get dask's own ``dashboard`` only if it is asked for.
    """
    if scheduler is not None and (workers is not None or memory_limit is not None):
        raise LocalcovError("give --scheduler, or --workers and --memory-limit: one or the other")
    if workers is not None:
        workers = checks.whole("workers", workers, 1, max(4 * CPU_COUNT, 16))
    memory = None if memory_limit is None else _memory(memory_limit)
    unasked = (scheduler, workers, memory_limit) == (None, None, None)
    if unasked and (pixels < LARGE_PIXELS or current_client()):
        yield
        return
    with ExitStack() as stack:
        _silence_logs(stack)
        if scheduler is None:
            stack.callback(_close, _start(stack, workers, memory, dashboard))
        else:
            stack.callback(_close, _connect(scheduler))
        yield


def _memory(text: str) -> int:
    with suppress(ValueError, OverflowError):
        if (size := int(parse_bytes(text))) >= LEAST_MEMORY:
            return size
    raise LocalcovError(f"memory limit must be a size of at least 500MB, like 4GB, not {text!r}")


def _silence_logs(stack: ExitStack) -> None:
    """Silence dask's logs, which would bury the one line that tells what went wrong."""
    import distributed  # noqa: F401  (It sets the levels when first imported.)

    names = ("distributed", "distributed.client", "tornado", "tornado.application", "asyncio")
    for logger in map(logging.getLogger, names):
        stack.callback(logger.setLevel, logger.level)
        logger.setLevel(logging.CRITICAL + 1)


def _connect(address: str) -> "Client":
    """A client of the scheduler at ``address``, which may also be a scheduler file."""
    from distributed import Client

    if not address.strip():
        raise LocalcovError("--scheduler is empty: give an address, like tcp://host:8786")
    is_file, shown = address.endswith(".json"), without_credentials(address)
    if is_file and not os.path.isfile(address):
        raise LocalcovError(f"the scheduler file {address} does not exist: check the path")
    where: dict[str, Any] = {"scheduler_file" if is_file else "address": address}
    try:
        return Client(**where, timeout=CONNECT_SECONDS)
    except (OSError, ValueError, TypeError, RuntimeError, KeyError) as error:
        details = f"{error} {error.__cause__}"
        reason = "no answer" if isinstance(error, OSError) else str(error).replace(address, shown)
    if re.search("TLS|SSL|certificate|encryption", details):
        raise LocalcovError(
            f"cannot make a TLS connection to the dask scheduler at {shown}: check that the "
            "address begins with tls://, and the certificates in dask's distributed.comm.tls"
        )
    raise LocalcovError(
        f"cannot reach the dask scheduler at {shown} ({reason.rstrip('.')}): check that it runs, "
        "and its address, like tcp://host:8786"
    )


def _start(stack: ExitStack, workers: int | None, memory: int | None, dashboard: bool) -> "Client":
    """Start worker processes on loopback, with one thread each, or two if memory is short."""
    method = prepare_workers()
    from distributed import Client, LocalCluster
    from distributed.system import MEMORY_LIMIT

    threads = 1
    if workers is None:
        workers = max(min(CPU_COUNT, int(MEMORY_LIMIT // (memory or 1.5e9))), 1)
        threads = min(CPU_COUNT // workers, 2)
    prefix = "distributed.nanny.pre-spawn-environ"
    settings = {
        prefix: dask.config.get(prefix) | WORKER_ENVIRONMENT,
        "distributed.worker.multiprocessing-method": method,
        # Dask's watch over its own processes would take a tenth of a core.
        "distributed.admin.tick.interval": "500ms",
        "distributed.admin.system-monitor.interval": "5s",
        "distributed.worker.memory.monitor-interval": "500ms",
        "distributed.worker.profile.enabled": False,
    }
    stack.enter_context(dask.config.set(settings))
    with children_ignoring_ctrl_c():
        local = LocalCluster(
            n_workers=workers,
            threads_per_worker=threads,
            memory_limit=memory or MEMORY_LIMIT // workers,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": dashboard, "dashboard_address": "127.0.0.1:0"},
            worker_dashboard_address=None,
            silence_logs=logging.CRITICAL,
        )
        stack.callback(_close, local)
        stack.callback(_kill_workers, local)
    return Client(local)


def _kill_workers(local: "LocalCluster") -> None:
    """Kill the workers. They hold nothing unstored, and closing would wait for their tasks."""
    for nanny in local.workers.values():
        nanny.close_gracefully()  # Or it starts another.
        with suppress(psutil.Error):
            if nanny.pid:
                psutil.Process(nanny.pid).kill()


def _close(thing: Any) -> None:
    with suppress(Exception):  # The scheduler may be gone, which has been reported.
        thing.close(timeout=5)
