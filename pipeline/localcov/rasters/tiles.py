"""Passes over a raster before the main one: a bounded sample of windows, or tasks on its boxes."""

import math
import uuid
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import chain, islice, product
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph

from localcov.ground.boxes import Box
from localcov.numerics import Array, Floats
from localcov.points.batches import Count, current_client, run_batches
from localcov.rasters.dask_arrays import chunked

#: How many places are tried, at most, for each patch that is wanted.
_TRIES = 8
#: The side of a tile. It is fixed, so that the raster's own chunks do not show in a result.
TILE = 1024
#: How far beyond its tile a piece of a large zone looks for known pixels.
HALO = 64
#: A limit on memory: a batch reads about this much for every four threads.
_BATCH_BYTES = 2**29

Tile = tuple[int, int]
Arrays = Sequence[Array]


def windows(
    raster: xr.DataArray, dims: Sequence[Hashable], side: int, count: int
) -> Iterator[dict[Hashable, int | slice]]:
    """Indexers of up to ``count`` windows that do not overlap, in one fixed random order."""
    layers = {dim: size for dim, size in raster.sizes.items() if dim not in dims}
    pieces = {dim: -(-raster.sizes[dim] // side) for dim in dims}
    counts = layers | pieces
    total = math.prod(counts.values())
    for number in np.random.default_rng(0).choice(total, min(total, count), replace=False):
        index = map(int, np.unravel_index(number, list(counts.values())))
        window: dict[Hashable, int | slice] = {}
        for (dim, parts), i in zip(counts.items(), index, strict=True):
            size = raster.sizes[dim]
            window[dim] = slice(i * size // parts, (i + 1) * size // parts) if dim in dims else i
        yield window


def patches(raster: xr.DataArray, dims: Sequence[Hashable], side: int, count: int) -> list[Floats]:
    """Up to ``count`` patches that hold data, of at most ``side`` pixels along each of ``dims``.

    They are spread over all layers, and depend on the raster's values alone, not on its chunks.
    """
    variable = raster.variable.transpose(..., *dims)
    found: list[Floats] = []
    places = windows(raster, dims, side, _TRIES * count)
    while batch := [variable.isel(w).data for w in islice(places, count - len(found))]:
        for patch in dask.compute(*batch):
            values = np.ma.filled(patch.astype(float), np.nan)
            values[~np.isfinite(values)] = np.nan
            if np.fmax.reduce(values, axis=None) > np.fmin.reduce(values, axis=None):
                found.append(values)
    return found


class Task(NamedTuple):
    """Work on a ``box`` of the rasters. Tasks of nearby tiles run in the same batch."""

    tile: Tile
    box: Box
    #: Gets the box of each raster, with NaN beyond its edge.
    work: Callable[[Arrays], Any]


def lazy(raster: xr.DataArray) -> da.Array:
    """The values of a raster whose rows and columns come last, as a dask array."""
    return chunked(raster.variable, dict.fromkeys(raster.dims[-2:], 2 * TILE)).data


def tiles_in(box: Box) -> Iterator[tuple[Tile, Box]]:
    """The tiles that ``box``, which is on the raster, touches, and its part in each."""
    # Tiles start a halo into a chunk, so that only two of their sides need a further one.
    rows, columns = (
        range(max(start - HALO, 0) // TILE, max(stop - 1 - HALO, 0) // TILE + 1)
        for start, stop in ((box.top, box.bottom), (box.left, box.right))
    )
    for tile in product(rows, columns):
        top, left = (index and index * TILE + HALO for index in tile)
        bottom, right = ((index + 1) * TILE + HALO for index in tile)
        yield tile, box.cut_to(Box(top, left, bottom, right))


def run(tasks: Sequence[Task], rasters: Sequence[da.Array], count: Count) -> Iterator[Any]:
    """What each task returns, batch by batch. ``rasters`` have their rows and columns last."""
    rasters = [raster.rechunk(dict.fromkeys(range(raster.ndim - 2), -1)) for raster in rasters]
    blocks = [r.to_delayed(optimize_graph=False).reshape(r.numblocks[-2:]) for r in rasters]
    edges = [[np.cumsum((0, *sizes)) for sizes in raster.chunks[-2:]] for raster in rasters]
    name = f"tiles-{uuid.uuid4().hex}"

    def delayed(task: Task) -> Any:
        chunks, layouts = [], []
        for raster, own, (rows, columns) in zip(rasters, blocks, edges, strict=True):
            down = _touched(rows, task.box.top, task.box.bottom)
            places = list(product(down, _touched(columns, task.box.left, task.box.right)))
            chunks.append([own[place] for place in places])
            corners = [(rows[i], columns[j], rows[i + 1], columns[j + 1]) for i, j in places]
            layouts.append((raster.shape[:-2], raster.dtype, np.array(corners).tolist()))
        # The graph is made here, as `dask.delayed` takes milliseconds for each argument.
        key, needs = f"{name}-{task.tile[0]}-{task.tile[1]}", list(chain(*chunks))
        keys = [[chunk.key for chunk in own] for own in chunks]
        layer: dict[Any, Any] = {key: (partial(_call, task, layouts), keys)}
        return Delayed(key, HighLevelGraph.from_collections(key, layer, needs))

    side, batches = _batch_side(rasters), defaultdict(list)
    for task in tasks:
        batches[task.tile[0] // side, task.tile[1] // side].append(task)
    lazy = ([delayed(task) for task in batch] for _, batch in sorted(batches.items()))
    return run_batches(lazy, len(tasks), count)


def _touched(edges: Array, start: int, stop: int) -> range:
    """The chunks, with these ``edges``, that hold pixels from ``start`` up to ``stop``."""
    first = max(int(np.searchsorted(edges, start, "right")) - 1, 0)
    return range(first, min(int(np.searchsorted(edges, stop)), len(edges) - 1))


def _batch_side(rasters: Sequence[da.Array]) -> int:
    """The side of a batch in tiles. It is even, as rasters are read in chunks of 2 × 2 tiles."""
    client = current_client()
    threads = sum(client.nthreads().values()) if client else 4
    per_tile = TILE**2 * sum(r.dtype.itemsize * math.prod(r.shape[:-2]) for r in rasters)
    return 2 * max(round(math.sqrt(_BATCH_BYTES * max(threads / 4, 1) / per_tile) / 2), 1)


def _call(task: Task, layouts: Sequence[Any], chunks: Sequence[Arrays]) -> Any:
    """Assemble the task's box of each raster from its ``chunks``, and do the task's work."""
    arrays = []
    for (layers, dtype, corners), own in zip(layouts, chunks, strict=True):
        array = np.full((*layers, *task.box.shape), np.nan, dtype)
        for corner, chunk in zip(corners, own, strict=True):
            part = task.box.cut_to(Box(*corner))
            array[..., *part.within(task.box)] = chunk[..., *part.within(Box(*corner))]
        arrays.append(array)
    return task.work(arrays)
