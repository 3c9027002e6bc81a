"""Run dask tasks in batches and count them as they finish, on threads or on a cluster.

This is for work whose results come back to the caller: the point methods, and `rasters.tiles`.
Rasters that go to a store are run by `localcov.run`.
"""

import itertools
import operator
import sys
import uuid
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import AbstractContextManager, nullcontext
from contextvars import ContextVar
from functools import partial
from typing import TYPE_CHECKING, Any

import dask
from dask.callbacks import Callback
from dask.core import flatten

if TYPE_CHECKING:
    from distributed import Client

#: Reports progress. It is called with the number of tasks that are done, and their total.
Count = Callable[[int, int], None]
#: While this is set, each call of `computed` opens a `Count` with it, such as a progress bar.
WATCHER: ContextVar[Callable[[], AbstractContextManager[Count]] | None]
WATCHER = ContextVar("watcher", default=None)


def current_client() -> "Client | None":
    """The client that `dask.compute` would use, if any. It is found without a slow import."""
    if "distributed" not in sys.modules:
        return None
    from distributed import Client

    try:
        client: Client = Client.current()
    except ValueError:
        return None
    return client if dask.base.get_scheduler() == client.get else None


def run_batches(batches: Iterable[Sequence[Any]], total: int, count: Count) -> Iterator[Any]:
    """Compute one batch of dask collections after another, and yield their results in order.

    A batch is not asked for until the results of the last were taken, which bounds the memory.
    ``total`` is the number of chunks in all batches, where a delayed call is one chunk.
    """
    done = itertools.count(1)
    for batch in batches:
        yield from _compute(batch, lambda: count(next(done), total))


def watched() -> AbstractContextManager[Count]:
    """A `Count` that reports to `WATCHER`, if there is one."""
    return watcher() if (watcher := WATCHER.get()) else nullcontext(lambda *_: None)


def computed(*lazy: Any) -> tuple[Any, ...]:
    """`dask.compute`, which reports its progress to `WATCHER`."""
    if WATCHER.get() is None:
        return tuple(dask.compute(*lazy))
    with watched() as count:
        return tuple(run_batches([lazy], len(_chunk_keys(lazy)), count))


def map_shared(function: Callable[[Any, Any], Any], items: Iterable, shared: Any) -> tuple:
    """``function(item, shared)`` for each item, as tasks. Each worker is sent ``shared`` once."""
    work = partial(_call, function, shared)  # Dask neither searches nor takes apart a partial.
    if (client := current_client()) and client.nthreads():
        sent = client.scatter(work, hash=False)
    else:
        sent = dask.delayed(work, name=f"points-{uuid.uuid4().hex}", traverse=False)
    return computed(*[dask.delayed(operator.call, pure=False)(sent, item) for item in items])


def _call(function: Callable[[Any, Any], Any], shared: Any, item: Any) -> Any:
    return function(item, shared)


def _chunk_keys(lazy: Sequence[Any]) -> set[Hashable]:
    return set(flatten([one.__dask_keys__() for one in lazy if dask.is_dask_collection(one)]))


def _compute(lazy: Sequence[Any], advance: Callable[[], None]) -> tuple[Any, ...]:
    """`dask.compute`, which calls ``advance`` once for each chunk of the results."""
    pending = _chunk_keys(lazy)

    def finished(key: Hashable, *_: object) -> None:
        if key in pending:
            pending.remove(key)
            advance()

    if current_client() is not None:  # A cluster calls no callbacks.
        from distributed import as_completed, futures_of

        lazy = dask.persist(*lazy)
        for future in as_completed(futures_of(lazy)):
            if future.status != "finished":
                break  # `dask.compute` raises its error.
            finished(future.key)
    with Callback(posttask=finished):
        results = tuple(dask.compute(*lazy))
    for key in list(pending):  # Those that dask merged into other tasks.
        finished(key)
    return results
