"""What a worker does. It reads the input and writes the store itself, and returns only counts."""

import time
import uuid
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import dask
import dask.array as da
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef
from numpy.typing import NDArray

from localcov.errors import LocalcovError
from localcov.io.folder import Folder
from localcov.io.retries import BRIEF, Outage, is_outage, waiting_at_most
from localcov.io.store.checksums import checksums_of
from localcov.io.store.layout import Layout
from localcov.rasters.blocks import SECONDS
from localcov.run.lease import Lease
from localcov.run.receipts import receipt
from localcov.run.regions import Index, box_around
from localcov.run.tally import Tally
from localcov.run.work import Work


class Done(NamedTuple):
    """What came of a task: its tiles, the bytes that they gave, and the time it took."""

    tiles: int
    size: int = 0
    tally: Tally | None = None
    seconds: float = 0
    #: Those of the files that it wrote, by their keys.
    checksums: Mapping[str, int] | None = None
    #: The part of ``seconds`` that the estimator took.
    computing: float = 0


@dataclass(frozen=True)
class Writer:
    """Stores tiles, for as long as the run holds its lease. With no lease it stores nothing."""

    layout: Layout
    folder: Folder
    lease: Lease | None

    def __repr__(self) -> str:
        return f"<writer to {self.folder}>"

    def put(self, files: Mapping[str, bytes]) -> int:
        if self.lease and files:
            self.folder.put(files)
        return sum(map(len, files.values()))

    def check_lease(self) -> None:
        """Keep a task that has outlived its run from writing into the next."""
        if self.lease:
            self.lease.check()

    def store_tile(self, index: Index, maps: Mapping[str, NDArray[Any]]) -> Done:
        """Write the values, then the flags that vouch for them, and last the receipt."""
        values: dict[str, bytes] = {}
        flags: dict[str, bytes] = {}
        for name, cells in maps.items():
            (flags if name == self.layout.flags else values).update(
                self.layout.encode(index, name, cells)
            )
        self.check_lease()
        size = self.put(values) + self.put(flags)
        tally = Tally.of(self.layout, index, maps)
        checksums = checksums_of(values | flags)
        self.put(receipt(index, tally, checksums))
        return Done(1, size, tally, checksums=checksums)

    def store_overview(self, factor: int, index: Index) -> Done:
        """Build and write one chunk of a level that tiles do not make."""
        files = self.layout.build_late(self.folder, factor, index)
        self.check_lease()
        return Done(1, self.put(files), checksums=checksums_of(files))


@dataclass(frozen=True, eq=False)
class Tasks:
    """All that workers need to know of a run. It travels to each of them once."""

    work: Work
    writer: Writer

    def __repr__(self) -> str:
        return f"<tasks for {self.writer.folder}>"

    def call(self, method: str, *arguments: Any) -> Done | LocalcovError:
        """Run a task. What is no bug is returned, so that no worker logs it."""
        start = time.perf_counter()
        try:
            with waiting_at_most(BRIEF):  # The driver waits out a longer outage.
                done: Done = getattr(self, method)(*arguments)
        except MemoryError:
            return LocalcovError("out of memory: use a smaller --chunk or fewer threads")
        except Exception as error:
            if is_outage(error):
                return Outage(self.writer.folder.scrub(str(error) or type(error).__name__))
            if isinstance(error, LocalcovError | OSError):
                return LocalcovError(self.writer.folder.scrub(str(error)))
            raise
        return done._replace(seconds=time.perf_counter() - start)

    def graph(self, indices: Sequence[Index], store: bool = True) -> tuple[dict[Any, Any], str]:
        """The graph that computes and stores these tiles, and the key of its outcome."""
        box, layout = box_around(indices), self.writer.layout
        arrays, maps_at = self.work.region(box, layout.needed)
        writer = self.writer if store else replace(self.writer, lease=None)
        last = f"stored-{uuid.uuid4().hex}"
        stores: dict[Any, Task] = {}
        for index in indices:
            at = [i - span.start for i, span in zip(index, box, strict=True)]
            key = (last, *index)
            stores[key] = Task(key, partial(_store, writer, index), maps_at(at))
        blocks = [key for task in stores.values() for key in task.dependencies]
        # Optimising folds slices into reads, so that a halo costs only the blocks that it touches.
        whole = HighLevelGraph.merge(*(array.dask for array in arrays))
        graph = dict(da.optimize(whole, blocks))
        return graph | stores | {last: Task(last, _together, *map(TaskRef, stores))}, last

    def region(self, indices: Sequence[Index], store: bool = True) -> Done:
        """Compute and store these tiles, on this thread alone."""
        if store:
            self.writer.check_lease()
        done: Done = dask.get(*self.graph(indices, store))
        return done

    def overview(self, factor: int, index: Index) -> Done:
        return self.writer.store_overview(factor, index)


def _store(writer: Writer, index: Index, maps: Mapping[str, NDArray[Any]]) -> Done:
    done = writer.store_tile(index, {name: maps[name] for name in writer.layout.needed})
    return done._replace(computing=float(maps.get(SECONDS, 0)))


def _together(*parts: Done) -> Done:
    tally = Tally()
    for part in parts:
        tally.add(part.tally or Tally())
    checksums = {key: value for part in parts for key, value in (part.checksums or {}).items()}
    size, computing = sum(part.size for part in parts), sum(part.computing for part in parts)
    return Done(len(parts), size, tally, checksums=checksums, computing=computing)
