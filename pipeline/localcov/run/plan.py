"""The plan of a run: how a result is cut into tiles, what computes them, and what they need.

A tile is the part of all variables that is computed and stored at once. A region is a box of tiles,
which one task works through.
"""

import math
import shutil
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from localcov.errors import LocalcovError, warn
from localcov.ground.grid import Grid
from localcov.io.folder import Folder
from localcov.io.report import size_text
from localcov.io.store.layout import CHUNK_VALUES, Layout, Tiles
from localcov.io.store.stored import INPUT
from localcov.metadata import Description
from localcov.numerics import Array
from localcov.rasters import dask_arrays as da
from localcov.rasters.dask_arrays import chunked
from localcov.rasters.estimator import Block, Maps, Output
from localcov.rasters.overlap import RasterJob
from localcov.rasters.tiling import stacked, stretched
from localcov.run import sizing
from localcov.run.recipe import input_arrays
from localcov.run.sizing import BASE_MEMORY, Box, Capacity

#: Gives the dask arrays for a box. Their blocks are `Maps`.
Work = Callable[[Box], list[da.Array]]


@dataclass(frozen=True, eq=False)
class Plan:
    """How one result is computed and stored."""

    result: xr.Dataset
    job: RasterJob | None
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
    ) -> Self:
        """Plan the run. To resume an earlier run, give its plan's ``chunk``."""
        if job is None:
            return cls._sliced(result, chunk, with_overviews)
        size, *shape = chunk or sizing.choose_chunk(job, capacity)
        shape = shape or [1] * len(job.layer_dims) + [size] * len(job.dims)
        chunk = [size, *shape]
        job = replace(job, chunk=size, chunk_shape=tuple(shape)).settled()
        bits = {output.name: output.keep_bits for output in job.estimator.outputs}
        tiles, along = _tiles_of_job(job, result), job.estimator.along
        # The overviews of a method's whole result also show its input.
        whole = len(bits) > 1 and INPUT not in bits and {*bits} == {*result.data_vars}
        shown = whole and (along is None or along.labels is None)
        layout = Layout.of(result, tiles, bits, with_overviews=with_overviews, with_input=shown)
        full = _with_input(job) if {*layout.needed} - {*bits} else job
        regions = sizing.region_shape(job, capacity)
        memory = sizing.thread_memory(job, regions)
        return cls(result, job, layout, lambda box: [full.packed(box)], chunk, regions, memory)

    @classmethod
    def _sliced(cls, result: xr.Dataset, size: Sequence[int] | None, with_overviews: bool) -> Self:
        """The plan for a result that has no job, whose regions are slices of its arrays."""
        tiles = _tiles_of_arrays(result, size)
        result = _in_stored_order(result, tiles)
        layout = Layout.of(result, tiles, {}, with_overviews=with_overviews, with_input=False)
        if not layout.levels[1]:
            raise LocalcovError("the result holds no map of real numbers, so none can be stored")
        maps = {name: result[name].variable for name in layout.levels[1]}
        maps = {name: chunked(each, {}) if each.chunks else each for name, each in maps.items()}
        memory = 4 * sum(variable.nbytes for variable in maps.values()) / tiles.total
        chunk = [*tiles.thickness, *tiles.size]
        regions = sizing.filled_region(tiles.counts, (1,) * len(chunk), (8, 2))
        return cls(result, None, layout, partial(_slices, maps, tiles), chunk, regions, memory)

    @property
    def inputs(self) -> list[xr.Variable]:
        """What the workers read."""
        maps = self.result[list(self.layout.levels[1])]
        return [array.variable for array in input_arrays(maps, self.job)]

    @property
    def raw_size(self) -> int:
        """Bytes of the result before compression."""
        return sum(math.prod(a.shape) * a.dtype.itemsize for a in self.layout.levels[1].values())

    def worker_memory(self, capacity: Capacity) -> float:
        """Bytes that a worker needs with all its threads busy."""
        return BASE_MEMORY + self.memory * min(capacity.threads_per_worker, self.layout.tiles.total)

    def check_memory(self, capacity: Capacity) -> None:
        """Refuse chunks that no worker can hold, and warn of those that may be too large."""
        need, tiles = self.worker_memory(capacity), self.layout.tiles.total
        message = (
            f"chunks of this size need about {size_text(need)} a worker, which has "
            f"{size_text(capacity.memory)}: use a smaller --chunk or window, fewer threads, or "
            "more memory"
        )
        # The rest of the need is a generous guess, but a tile's own values are certain to be held.
        values = 1.5 * self.raw_size / tiles * min(capacity.threads_per_worker, tiles)
        if need > 2 * capacity.memory or values > capacity.memory:
            raise LocalcovError(message)
        if need > capacity.memory:
            warn(message)

    def check_disk(self, folder: Folder, share: float) -> None:
        """Warn if ``share`` of the result may not fit. It still may: empty chunks take no room."""
        need = self.raw_size * share / 2
        if folder.local and need > (free := shutil.disk_usage(folder.url).free):
            warn(
                f"the result may take about {size_text(need)}, and the disk has {size_text(free)} "
                "free: --stride, --variables and --bounds make it smaller"
            )


def _with_input(job: RasterJob) -> RasterJob:
    """The job with one more output, for overviews: the input at the centres of the cells."""
    own = job.estimator
    function = partial(_add_input, own.function, own.window)
    outputs = (*own.outputs, Output(INPUT, {}))
    return replace(job, estimator=replace(own, function=function, outputs=outputs))


def _add_input(function: Callable[[Block], Maps], window: int, block: Block) -> Maps:
    centres: Any = (
        slice(cells[0] - origin + window // 2, cells[-1] - origin + window // 2 + 1, cells.step)
        for cells, origin in zip(block.cells, block.origin, strict=True)
    )
    values = block.values[..., *centres]
    if block.layers:
        values = values[block.layers.index(block.wanted.start) :][: len(block.wanted)]
    return {**function(block), INPUT: values}


def _slices(maps: Mapping[str, xr.Variable], tiles: Tiles, box: Box) -> list[da.Array]:
    """The `Work` for maps that have no job, lazy or in memory. A region is a slice of them."""
    dims = (*tiles.layer_dims, *tiles.dims)
    sizes = dict(zip(dims, (*tiles.thickness, *tiles.size), strict=True))
    spans = zip(sizes.items(), box, strict=True)
    slices = {dim: slice(span.start * size, span.stop * size) for (dim, size), span in spans}
    arrays = []
    for name, variable in maps.items():
        part = variable.isel(slices)
        chunks = tuple(sizes.get(dim, -1) for dim in part.dims)
        if part.chunks:
            array = part.data.rechunk(chunks, method="tasks")
        else:
            array = da.from_array(part.values, chunks, name=False)
        arrays.append(da.map_blocks(partial(_named, name), array, meta=np.empty(0, object)))
    return arrays


def _named(name: str, values: Array) -> Maps:
    return {name: values}


def _tiles_of_job(job: RasterJob, result: xr.Dataset) -> Tiles:
    """A job's chunks as tiles, with the dimension names of ``result``, which may be renamed."""
    dims = next(iter(result.data_vars.values())).dims
    return Tiles(
        dims[: len(job.layer_dims)],
        dims[-len(job.dims) :],
        tuple(stack.size for stack in job.stacks),
        tuple(axis.cell_count for axis in job.axes),
        tuple(axis.cells_per_chunk for axis in job.axes),
        tuple(len(stack.layers(0)) for stack in job.stacks),
    )


def _tiles_of_arrays(result: xr.Dataset, size: Sequence[int] | None) -> Tiles:
    """Tiles of an earlier plan's ``size``, or else like the result's chunks if those suit."""
    maps = [data for data in result.data_vars.values() if data.ndim >= 2]
    model = max(maps, key=lambda data: data.ndim)
    dims = Grid.of(model).dims
    maps = [data for data in maps if {*dims} <= {*data.dims}]
    whole = (*dims, *Description.read(result.attrs).inner_dims)
    layers = tuple(d for d in model.dims if d not in whole and all(d in m.dims for m in maps))
    counts, shape = (tuple(model.sizes[dim] for dim in some) for some in (layers, dims))
    if size is None:
        own, sides = model.variable.chunksizes, []
        for dim, length, side in zip(dims, shape, stretched(shape, 1024), strict=True):
            if own and side <= 4096:
                chunk = max(own[dim])
                side = 2048 if chunk > 4096 else chunk * math.ceil(256 / chunk)
            sides.append(min(length, side))
        extra = model.size / math.prod((*counts, *shape))
        size = [*stacked(counts, CHUNK_VALUES / math.prod(sides) / extra), *sides]
    return Tiles(layers, dims, counts, shape, tuple(size[-2:]), tuple(size[:-2]))


def _in_stored_order(result: xr.Dataset, tiles: Tiles) -> xr.Dataset:
    """The result with the dimensions of each map as layers, extra ones and spatial ones."""
    order = (*tiles.layer_dims, ..., *tiles.dims)
    maps: dict[Hashable, xr.Variable] = {}
    for name, data in result.data_vars.items():
        if tiles.covers(data.variable):
            maps[name] = data.variable.transpose(*order)
            if data.dtype == np.float16:  # Which neither NetCDF nor most of GDAL can hold.
                maps[name] = maps[name].astype(np.float32)
    return result.assign(maps)
