"""A result as something to be computed region by region."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.task_spec import Task, TaskRef
from numpy.typing import NDArray

from localcov.ground.grid import Grid
from localcov.io.store.layout import CHUNK_VALUES, Tiles
from localcov.io.store.stored import INPUT
from localcov.metadata.description import Description
from localcov.rasters.estimator import Block, Output
from localcov.rasters.layers import stacked
from localcov.rasters.overlap import RasterJob
from localcov.rasters.tiling import stretched

#: A box of tiles.
Box = tuple[range, ...]
#: The arrays that compute a box, and for each place in it the node that gives the maps by name.
Region = tuple[list[da.Array], Callable[[Sequence[int]], TaskRef | Task]]


@dataclass(frozen=True, eq=False)
class JobWork:
    """An estimator's untouched result. A region gets an overlap graph of its own."""

    job: RasterJob

    @property
    def inputs(self) -> Iterable[xr.Variable]:
        return [source.variable for job in self.job.chain() for source in job.inputs]

    def region(self, box: Box, names: Sequence[str]) -> Region:
        packed = self.job.packed(box)
        return [packed], lambda at: TaskRef((packed.name, *at))

    def with_input(self) -> JobWork:
        """The same, with the input at the centres of the cells as one more map."""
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
    """Any other maps, lazy or in memory. A region is a slice of them."""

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


def job_tiles(job: RasterJob, result: xr.Dataset) -> Tiles:
    """A job's chunks, in the names that the result's dimensions have by now."""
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


def own_tiles(result: xr.Dataset, size: Sequence[int] | None = None) -> Tiles:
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
