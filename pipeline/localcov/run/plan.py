"""The plan of a run: how a result is cut into tiles, what computes them, and what they need.

A tile is the part of all variables that is computed and stored at once. A region is a box of tiles,
which one task works through.
"""

from __future__ import annotations

import math
import shutil
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.task_spec import Task, TaskRef
from numpy.typing import NDArray

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.ground.grid import Grid
from localcov.io.folder import Folder
from localcov.io.report import size_text
from localcov.io.store.layout import CHUNK_VALUES, Layout, Tiles
from localcov.io.store.stored import INPUT
from localcov.metadata.description import Description
from localcov.rasters import dask_arrays as da
from localcov.rasters.estimator import Block, Output
from localcov.rasters.layers import stacked
from localcov.rasters.naming import chunked
from localcov.rasters.overlap import RasterJob
from localcov.rasters.tiling import stretched
from localcov.run import sizing
from localcov.run.sizing import BASE_MEMORY, Capacity

#: A tile's position among the tiles, along each dimension.
Index = tuple[int, ...]
#: A box of tiles.
Box = tuple[range, ...]
#: The dask arrays that compute a box, and a function from a tile's position in the box to the
#: graph node that gives its maps by name.
Region = tuple[list[da.Array], Callable[[Sequence[int]], TaskRef | Task]]


@dataclass(frozen=True, eq=False)
class Plan:
    """How one result is computed and stored."""

    result: xr.Dataset
    layout: Layout
    work: Work
    #: The numbers from which the same tiles can be made again: `sizing.choose_chunk` of a job, or
    #: else the tiles' thickness and size. A store records them.
    chunk: list[int]
    regions: sizing.RegionShape
    #: Bytes that one thread needs.
    memory: float

    @classmethod
    def of(
        cls,
        result: xr.Dataset,
        job: RasterJob | None,
        capacity: Capacity,
        *,
        chunk: Sequence[int] | None = None,
        with_overviews: bool = True,
    ) -> Plan:
        """Plan the run. To resume an earlier run, give its plan's ``chunk``."""
        if job is None:
            return cls._sliced(result, chunk, with_overviews)
        size, *shape = chunk or sizing.choose_chunk(job, capacity)
        shape = shape or [1] * len(job.layer_dims) + [size] * len(job.dims)
        job = replace(job, chunk=size, chunk_shape=tuple(shape)).settled()
        outputs = job.estimator.outputs
        names = {output.name for output in outputs}
        along = job.estimator.along
        has_input = len(names) > 1 and (along is None or along.labels is None)
        layout = Layout.of(
            result,
            tiles_of_job(job, result),
            {output.name: output.keep_bits for output in outputs},
            with_overviews=with_overviews,
            with_input=has_input and INPUT not in names and names == {*result.data_vars},
        )
        work = JobWork(job).with_input() if {*layout.needed} - names else JobWork(job)
        regions = sizing.region_shape(job, capacity)
        return cls(
            result, layout, work, [size, *shape], regions, sizing.thread_memory(job, regions)
        )

    @classmethod
    def _sliced(cls, result: xr.Dataset, size: Sequence[int] | None, with_overviews: bool) -> Plan:
        """The plan for a result that has no job, whose regions are slices of its arrays."""
        tiles = tiles_of_arrays(result, size)
        result = in_stored_order(result, tiles)
        layout = Layout.of(result, tiles, {}, with_overviews=with_overviews, with_input=False)
        if not layout.levels[1]:
            raise LocalcovError(
                "the result holds no map of real numbers, so there is none to store"
            )
        maps = {name: _on_graph(result[name].variable) for name in layout.levels[1]}
        memory = 4 * sum(variable.nbytes for variable in maps.values()) / tiles.total
        chunk = [*tiles.thickness, *tiles.size]
        regions = sizing.filled_region(tiles.counts, (1,) * len(chunk), (8, 2))
        return cls(result, layout, SlicedWork(maps, tiles), chunk, regions, memory)


def _on_graph(variable: xr.Variable) -> xr.Variable:
    return chunked(variable, {}) if variable.chunks else variable


@dataclass(frozen=True, eq=False)
class JobWork:
    """The work for a method's unchanged result. Each region gets its own overlap graph."""

    job: RasterJob

    @property
    def inputs(self) -> Iterable[xr.Variable]:
        return [source.variable for job in self.job.chain() for source in job.inputs]

    def region(self, box: Box, names: Sequence[str]) -> Region:
        packed = self.job.packed(box)
        return [packed], lambda at: TaskRef((packed.name, *at))

    def with_input(self) -> JobWork:
        """This work with one more map: the input at the centres of the result's cells."""
        estimator = self.job.estimator
        estimator = replace(
            estimator,
            function=partial(_add_input, estimator.function, estimator.window),
            outputs=(*estimator.outputs, Output(INPUT, {})),
        )
        return JobWork(replace(self.job, estimator=estimator))


def _add_input(
    function: Callable[[Block], Mapping[str, NDArray[Any]]], window: int, block: Block
) -> Mapping[str, NDArray[Any]]:
    centres: tuple[Any, ...] = tuple(
        slice(cells[0] - origin + window // 2, cells[-1] - origin + window // 2 + 1, cells.step)
        for cells, origin in zip(block.cells, block.origin, strict=True)
    )
    values = block.values[(..., *centres)]
    if block.layers:
        values = values[block.layers.index(block.wanted.start) :][: len(block.wanted)]
    return {**function(block), INPUT: values}


@dataclass(frozen=True, eq=False)
class SlicedWork:
    """The work for any other maps, lazy or in memory. A region is a slice of them."""

    maps: Mapping[str, xr.Variable]
    tiles: Tiles

    @property
    def inputs(self) -> Iterable[xr.Variable]:
        return self.maps.values()

    def region(self, box: Box, names: Sequence[str]) -> Region:
        tiles = self.tiles
        sizes = dict(
            zip((*tiles.layer_dims, *tiles.dims), (*tiles.thickness, *tiles.size), strict=True)
        )
        slices = {
            dim: slice(span.start * size, span.stop * size)
            for (dim, size), span in zip(sizes.items(), box, strict=True)
        }
        arrays = {}
        for name, variable in self.maps.items():
            part = variable.isel(slices)
            chunks = tuple(sizes.get(dim, -1) for dim in part.dims)
            if part.chunks:
                arrays[name] = part.data.rechunk(chunks, method="tasks")
            else:
                arrays[name] = da.from_array(part.values, chunks, name=False)
        lead = len(tiles.layers)

        def block(array: da.Array, at: Sequence[int]) -> TaskRef:
            return TaskRef((array.name, *at[:lead], *[0] * (array.ndim - len(at)), *at[lead:]))

        def maps_at(at: Sequence[int]) -> Task:
            return Task(None, partial(_named, names), *(block(arrays[n], at) for n in names))

        return [*arrays.values()], maps_at


def _named(names: Sequence[str], *maps: NDArray[Any]) -> dict[str, NDArray[Any]]:
    return dict(zip(names, maps, strict=True))


Work = JobWork | SlicedWork


def tiles_of_job(job: RasterJob, result: xr.Dataset) -> Tiles:
    """A job's chunks as tiles, with the dimension names of ``result``, which may be renamed."""
    dims = next(iter(result.data_vars.values())).dims
    lead = len(job.layer_dims)
    return Tiles(
        dims[:lead],
        dims[-len(job.dims) :],
        tuple(stack.size for stack in job.stacks),
        tuple(axis.cell_count for axis in job.axes),
        tuple(axis.cells_per_chunk for axis in job.axes),
        tuple(len(stack.layers(0)) for stack in job.stacks),
    )


def tiles_of_arrays(result: xr.Dataset, size: Sequence[int] | None = None) -> Tiles:
    """Tiles for a result that has no job, following its chunks where those are of a good size.

    ``size`` is that of an earlier plan's tiles: their thickness, if it has any, and their sides.
    """
    maps = [data for data in result.data_vars.values() if data.ndim >= 2]
    model = max(maps, key=lambda data: data.ndim)
    dims = Grid.of(model).dims
    maps = [data for data in maps if {*dims} <= {*data.dims}]
    whole = (*dims, *Description.read(result.attrs).inner_dims)
    layers = tuple(d for d in model.dims if d not in whole and all(d in m.dims for m in maps))
    counts, shape = (tuple(model.sizes[dim] for dim in some) for some in (layers, dims))
    if size is None:
        own = model.variable.chunksizes
        longest = stretched(shape, 1024)
        sides = [
            min(n, side) if not own or side > 4096 else _tile_side(max(own[dim]), n)
            for dim, n, side in zip(dims, shape, longest, strict=True)
        ]
        extra = model.size / math.prod((*counts, *shape))
        size = [*stacked(counts, CHUNK_VALUES / math.prod(sides) / extra), *sides]
    thickness = tuple(size[: -len(dims)]) or (1,) * len(layers)
    return Tiles(layers, dims, counts, shape, tuple(size[-len(dims) :]), thickness)


def _tile_side(chunk: int, size: int) -> int:
    return min(size, 2048 if chunk > 4096 else chunk * math.ceil(256 / chunk))


def in_stored_order(result: xr.Dataset, tiles: Tiles) -> xr.Dataset:
    """The result with the dimensions of each map as layers, extra ones and spatial ones."""
    order = (*tiles.layer_dims, ..., *tiles.dims)
    maps: dict[Hashable, xr.Variable] = {}
    for name, data in result.data_vars.items():
        if tiles.covers(data.variable):
            maps[name] = data.variable.transpose(*order)
            if data.dtype == np.float16:  # Which neither NetCDF nor most of GDAL can hold.
                maps[name] = maps[name].astype(np.float32)
    return result.assign(maps)


def box_around(indices: Sequence[Index]) -> Box:
    """The smallest box that holds these tiles."""
    return tuple(range(min(axis), max(axis) + 1) for axis in zip(*indices, strict=True))


def worker_memory(plan: Plan, capacity: Capacity) -> float:
    """Bytes that a worker needs with all its threads busy."""
    return BASE_MEMORY + plan.memory * min(capacity.threads_per_worker, plan.layout.tiles.total)


def check_memory(plan: Plan, capacity: Capacity) -> None:
    """Refuse chunks that no worker can hold, and warn of those that may be too large."""
    need = worker_memory(plan, capacity)
    message = (
        f"chunks of this size need about {size_text(need)} a worker, which has "
        f"{size_text(capacity.memory)}: use a smaller --chunk or window, fewer threads, or more "
        "memory"
    )
    # The rest of the need is a generous guess, but a tile's own values are certain to be held.
    tiles = plan.layout.tiles.total
    values = 1.5 * raw_size(plan) / tiles * min(capacity.threads_per_worker, tiles)
    if need > 2 * capacity.memory or values > capacity.memory:
        raise LocalcovError(message)
    if need > capacity.memory:
        warnings.warn(message, LocalcovWarning, stacklevel=2)


def raw_size(plan: Plan) -> int:
    """Bytes of the result before compression."""
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in plan.layout.levels[1].values())


def check_disk(plan: Plan, folder: Folder, share: float) -> None:
    """Warn if ``share`` of the result may not fit. It still may, as empty chunks take no room."""
    if folder.local:
        need, free = raw_size(plan) * share / 2, shutil.disk_usage(folder.url).free
        if need > free:
            warnings.warn(
                f"the result may take about {size_text(need)}, and the disk has {size_text(free)} "
                "free: --stride, --variables and --bounds make it smaller",
                LocalcovWarning,
                stacklevel=2,
            )
