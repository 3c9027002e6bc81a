"""What a worker does: compute the tiles of a region, and write them to the store.

Only checksums and statistics go back to the client. They are also in each tile's receipt, the file
that is written after its chunks and that ``resume`` reads.
"""

import json
import math
import time
import uuid
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import dask
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.folder import Folder
from localcov.io.servers import BRIEF, Outage, is_outage, waiting_at_most
from localcov.io.store.chunks import checksums_of, round_bits, with_checksum
from localcov.io.store.layout import Layout
from localcov.io.store.overviews import masks_in
from localcov.io.store.stored import RECEIPTS
from localcov.metadata import Kind
from localcov.numerics import Array
from localcov.rasters import dask_arrays as da
from localcov.rasters.blocks import SECONDS
from localcov.rasters.estimator import Maps
from localcov.run.plan import Work
from localcov.run.sizing import Index
from localcov.run.target import Lease

#: Typical values come from about this many cells, on a lattice over the whole result.
SAMPLE_CELLS = 20_000


@dataclass
class Statistics:
    """What is counted while tiles are written, so that the summary needs no second pass."""

    counts: Counter[str] = field(default_factory=Counter)
    #: Of the leading variables and their errors. The counts of cells and flags are exact.
    samples: dict[str, list[float]] = field(default_factory=dict)
    #: The sum of the positive values of `Description.counted`.
    total: float = 0

    @classmethod
    def of(cls, layout: Layout, index: Index, maps: Maps) -> Self:
        """The statistics of one tile."""
        arrays, described, statistics = layout.levels[1], layout.description, cls()
        if name := layout.flags:
            statistics.counts.update(_count_flags(maps[name], arrays[name].is_blank(maps[name])))
        first = next(iter(arrays))
        statistics.counts["cells"] = maps[first].size
        if layout.class_grid:
            areas = _class_areas(layout.class_grid, layout.tiles.corner(index), maps[first])
            statistics.counts.update(areas)
        if arrays[first].dtype.kind != "f":
            return statistics
        if not arrays[first].is_blank(maps[first]):
            statistics.counts["valued"] = int(np.count_nonzero(maps[first] == maps[first]))
            if described.counted in arrays:
                positive = maps[described.counted][maps[described.counted] > 0]
                statistics.counts.update({"counted": positive.size})
                statistics.total = float(positive.sum(dtype=float))
        lattice, typical = _sample_lattice(layout, index), (first, *described.typical)
        for name, array in arrays.items():
            is_error = array.meaning.kind is Kind.ERROR and array.meaning.of in typical
            if (name in typical or is_error) and maps[name].ndim == len(index):
                sample = round_bits(maps[name][lattice].ravel(), array.keep_bits)
                parts = {name: np.isfinite(sample)}
                for sort, cells in described.sorts(name, maps).items():
                    statistics.counts[f"{name} where {sort}"] = int(np.count_nonzero(cells))
                    parts[f"{name} where {sort}"] = cells[lattice].ravel()
                for key, part in parts.items():
                    statistics.samples[key] = [float(f"{v:.7g}") for v in sample[part].tolist()]
        return statistics

    def add(self, other: Self) -> None:
        self.counts.update(other.counts)
        self.total += other.total
        for name, values in other.samples.items():
            self.samples.setdefault(name, []).extend(values)

    def summary(self, layout: Layout) -> dict[str, Any]:
        """What a store records as its summary."""
        found: dict[str, Any] = {}
        if (count := self.counts.get("counted")) is not None:
            found[layout.description.counted_as or "counted"] = count
            found[f"mean_{layout.description.counted}"] = float(f"{self.total / max(count, 1):.4g}")
        if layout.class_grid:
            areas = {key: float(f"{a:.7g}") for key, a in self.counts.items() if "area of" in key}
            found["areas"] = dict(sorted(areas.items()))
            found["length_unit"] = layout.class_grid.ground_unit
        if sorts := {key: n for key, n in sorted(self.counts.items()) if " where " in key}:
            found["sorts"] = sorts
        return found | {
            "variable": next(iter(layout.levels[1])),
            "cells": self.counts["cells"],
            "valued": self.counts["valued"],
            "flags": {key: n for key, n in sorted(self.counts.items()) if key.isdigit() and n},
            "deciles": {
                name: [float(f"{q:.6g}") for q in np.quantile(values, [0.1, 0.5, 0.9])]
                for name, values in sorted(self.samples.items())
                if values
            },
        }


def _class_areas(grid: Grid, corner: Sequence[int], classes: Array) -> dict[str, Any]:
    """The area on the ground of each class in a tile, over all its layers."""
    rows, columns = (at + np.arange(n) for at, n in zip(corner, classes.shape[-2:], strict=True))
    areas = np.broadcast_to(grid.pixel_areas(rows[:, None], columns), classes.shape)
    sums = np.bincount(np.nan_to_num(classes).clip(0, 255).astype(np.uint8).ravel(), areas.ravel())
    return {f"area of {value}": area for value, area in enumerate(sums.tolist()) if value and area}


def _count_flags(flags: Array, blank: bool) -> dict[str, int]:
    if blank:
        return {str(flags.flat[0]): flags.size}
    counts = {str(mask): int(np.count_nonzero(flags & mask)) for mask in masks_in(flags)}
    return counts | {"0": flags.size - int(np.count_nonzero(flags))}


def _sample_lattice(layout: Layout, index: Sequence[int]) -> tuple[Any, ...]:
    """The slices that pick a tile's share of about SAMPLE_CELLS cells of the whole result."""
    tiles = layout.tiles
    cells = math.prod(tiles.layers) * math.prod(tiles.shape)
    step = math.ceil((cells / SAMPLE_CELLS) ** (1 / len(tiles.dims)))
    starts = zip(tiles.shape, tiles.corner(index), strict=True)
    return (..., *(slice((min(step, n) // 2 - at) % step, None, step) for n, at in starts))


@dataclass
class TaskResult:
    """What a task stored: how many tiles and bytes, and its files' checksums by their keys."""

    tiles: int
    size: int
    checksums: dict[str, int]
    statistics: Statistics = field(default_factory=Statistics)
    #: The seconds that the estimator took, and those of the whole task.
    computing: float = 0
    seconds: float = 0

    @classmethod
    def merged(cls, *parts: Self) -> Self:
        """What several tasks stored, taken together."""
        statistics = Statistics()
        for part in parts:
            statistics.add(part.statistics)
        checksums = {key: value for part in parts for key, value in part.checksums.items()}
        size, computing = sum(part.size for part in parts), sum(part.computing for part in parts)
        seconds = sum(part.seconds for part in parts)
        return cls(len(parts), size, checksums, statistics, computing, seconds)


@dataclass(frozen=True, repr=False)
class Writer:
    """Stores tiles, for as long as the run holds its lease. With no lease it stores nothing."""

    layout: Layout
    folder: Folder
    lease: Lease | None

    def put(self, files: Mapping[str, bytes]) -> int:
        if self.lease and files:
            self.folder.put(files)
        return sum(map(len, files.values()))

    def put_record(self, key: str, record: Mapping[str, Any]) -> None:
        """Write JSON with a checksum of its own."""
        self.put({key: with_checksum(json.dumps(record).encode(), key)})

    def check_lease(self) -> None:
        """Stop a task that has outlived its run, or whose run was wrongly taken for dead."""
        if self.lease:
            self.lease.check()

    def store_tile(self, index: Index, *blocks: Maps) -> TaskResult:
        """Write a tile's values, then its flags, which mark it as computed, then its receipt."""
        found = {name: values for block in blocks for name, values in block.items()}
        maps = {name: found[name] for name in self.layout.needed}
        files = {name: self.layout.encode(index, name, cells) for name, cells in maps.items()}
        flags = files.pop(self.layout.flags, {}) if self.layout.flags else {}
        values = {key: content for own in files.values() for key, content in own.items()}
        self.check_lease()
        size = self.put(values) + self.put(flags)
        statistics = Statistics.of(self.layout, index, maps)
        checksums, key = checksums_of(values | flags), f"{RECEIPTS}/{'.'.join(map(str, index))}"
        self.put_record(key, vars(statistics) | {"checksums": checksums})
        return TaskResult(1, size, checksums, statistics, float(found.get(SECONDS, 0)))

    def store_overview(self, factor: int, index: Index) -> TaskResult:
        """Build and write one chunk of a level that tiles do not make."""
        files = self.layout.build_deferred(self.folder, factor, index)
        self.check_lease()
        return TaskResult(1, self.put(files), checksums_of(files))


@dataclass(frozen=True, eq=False, repr=False)
class Tasks:
    """All that workers need to know of a run. It travels to each of them once."""

    work: Work
    writer: Writer

    def call(self, method: str, *arguments: Any) -> TaskResult | LocalcovError:
        """Store a "region" or an "overview". Workers would log an error, so it is returned."""
        start = time.perf_counter()
        store: Any = self._store_region if method == "region" else self.writer.store_overview
        try:
            with waiting_at_most(BRIEF):  # The executor waits out a longer outage.
                done: TaskResult = store(*arguments)
        except MemoryError:
            return LocalcovError("out of memory: use a smaller --chunk or fewer threads")
        except Exception as error:
            if is_outage(error):
                return Outage(self.writer.folder.scrub(str(error) or type(error).__name__))
            if isinstance(error, LocalcovError | OSError):
                return LocalcovError(self.writer.folder.scrub(str(error)))
            raise
        return replace(done, seconds=time.perf_counter() - start)

    def graph(self, indices: Sequence[Index], store: bool = True) -> tuple[dict[Any, Any], str]:
        """The graph that computes and stores these tiles, and the key of its outcome."""
        box = tuple(range(min(axis), max(axis) + 1) for axis in zip(*indices, strict=True))
        arrays, last = self.work(box), f"stored-{uuid.uuid4().hex}"
        lead = len(self.writer.layout.tiles.layers)
        writer = self.writer if store else replace(self.writer, lease=None)
        stores: dict[Any, Task] = {}
        for index in indices:
            at = [i - span.start for i, span in zip(index, box, strict=True)]
            # An array's further dimensions, between the layers and the rows, are one block.
            own = [(a.name, *at[:lead], *[0] * (a.ndim - len(at)), *at[lead:]) for a in arrays]
            key = (last, *index)
            stores[key] = Task(key, partial(writer.store_tile, index), *map(TaskRef, own))
        blocks = [key for task in stores.values() for key in task.dependencies]
        # Optimising folds slices into reads, so that a halo costs only the blocks that it touches.
        whole = HighLevelGraph.merge(*(array.dask for array in arrays))
        graph = dict(da.optimize(whole, blocks))
        return graph | stores | {last: Task(last, TaskResult.merged, *map(TaskRef, stores))}, last

    def _store_region(self, indices: Sequence[Index], store: bool = True) -> TaskResult:
        """Compute and store these tiles, on this thread alone."""
        if store:
            self.writer.check_lease()
        return dask.get(*self.graph(indices, store))
