"""The one mechanism that turns an `Estimator` into a lazy result, through ``map_overlap``."""

from __future__ import annotations

import math
import uuid
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from localcov import checks, keys
from localcov.errors import LocalcovError
from localcov.grid import GRID_MAPPING, Grid
from localcov.rasters.estimator import Block, Estimator
from localcov.rasters.labels import result_attrs, result_coords
from localcov.rasters.tiling import Axis

#: Pixels in a chunk, unless the user, the input or the halo asks for another size.
DEFAULT_CHUNK_PIXELS = 2048**2
#: An overlap graph has some 14 tasks a chunk. Above this many chunks, none is built for the whole.
LARGEST_GRAPH = 2048


def apply(estimator: Estimator, *inputs: xr.DataArray, chunk: int | None = None) -> xr.Dataset:
    """The lazy result of ``estimator``. Inputs after the first are broadcast against it."""
    if chunk is not None:
        chunk = checks.whole("chunk", chunk, 1, 65536)
    return RasterJob(estimator, inputs, chunk).dataset()


@dataclass(frozen=True, eq=False)
class RasterJob:
    """An estimator bound to its inputs: the recipe for any region of the result.

    The result's dimensions are the input's further ones (layers, one to a chunk), an output's
    extra ones, and then those that the estimator runs along.
    """

    estimator: Estimator
    inputs: tuple[xr.DataArray, ...]
    #: The chunk size in input pixels that was asked for, if any.
    chunk: int | None = None
    #: The dask names of the variables that `dataset` handed out.
    issued: dict[Hashable, str] = field(default_factory=dict, init=False, repr=False)

    @staticmethod
    def behind(result: xr.Dataset) -> RasterJob | None:
        """The job that made ``result``, if its variables are still just as they were made."""
        job = result.encoding.get(keys.JOB)
        if isinstance(job, RasterJob) and all(
            variable.chunks and job.issued.get(name) == variable.data.name
            for name, variable in result.data_vars.items()
        ):
            return job
        return None

    def __deepcopy__(self, memo: object) -> RasterJob:
        return self

    def settled(self) -> RasterJob:
        """The same job with `Estimator.shared` computed, so that regions need not repeat that."""
        (shared,) = dask.compute(self.estimator.shared, traverse=False)
        return replace(self, estimator=replace(self.estimator, shared=shared))

    @cached_property
    def grid(self) -> Grid | None:
        return Grid.of(self.inputs[0]) if self.estimator.dims is None else None

    @property
    def dims(self) -> tuple[Hashable, ...]:
        return self.grid.dims if self.grid else self.estimator.dims or ()

    @property
    def layer_dims(self) -> tuple[Hashable, ...]:
        return tuple(dim for dim in self.inputs[0].dims if dim not in self.dims)

    @cached_property
    def axes(self) -> tuple[Axis, ...]:
        source, estimator = self.inputs[0], self.estimator
        stride, window = estimator.stride, estimator.window
        sizes = [source.sizes[dim] for dim in self.dims]
        if min(sizes) < window:
            raise LocalcovError(
                f"the window of {window} pixels does not fit in a raster of "
                f"{' x '.join(map(str, sizes))}: use a smaller window or a larger raster"
            )
        wraps = [None, self.grid.period] if self.grid else [None] * len(sizes)
        depth = estimator.halo + max(window - (1 if any(wraps) else stride), 0)
        return tuple(
            Axis(size, math.ceil(max(chunk, depth) / stride) * stride, depth, stride, window, wrap)
            for size, chunk, wrap in zip(sizes, self._chunk_sizes(depth), wraps, strict=True)
        )

    def _chunk_sizes(self, depth: int) -> list[int]:
        if self.chunk is not None:
            return [self.chunk] * len(self.dims)
        source = self.inputs[0]
        default = max(round(DEFAULT_CHUNK_PIXELS ** (1 / len(self.dims))), 4 * depth)
        if source.chunks:
            own = [max(source.variable.chunksizes[dim]) for dim in self.dims]
            thin = any(c < min(depth, source.sizes[d]) for c, d in zip(own, self.dims, strict=True))
            if not thin and math.prod(own) <= 4 * default ** len(own):
                return own
        elif source.size <= self.estimator.whole_pixels:
            return [source.sizes[dim] for dim in self.dims]
        return [default] * len(self.dims)

    @property
    def chunk_counts(self) -> tuple[int, ...]:
        """How many chunks the result has along `layer_dims`, and then along `dims`."""
        layers = (self.inputs[0].sizes[dim] for dim in self.layer_dims)
        return (*layers, *(axis.chunk_count for axis in self.axes))

    @cached_property
    def _arrays(self) -> list[da.Array]:
        first, order = self.inputs[0], (*self.layer_dims, *self.dims)
        chunks = dict.fromkeys(self.layer_dims, 1) | {
            dim: axis.chunk for dim, axis in zip(self.dims, self.axes, strict=True)
        }
        arrays = []
        for source in self.inputs:
            variable = source.variable
            if not variable.chunks:  # Named at random, since hashing the pixels takes time.
                own = {dim: chunks[dim] for dim in variable.dims}
                name = f"raster-{uuid.uuid4().hex}"
                data = da.from_array(_Window(variable), tuple(own.values()), name=name)
                variable = xr.Variable(variable.dims, data)
            arrays.append(variable.set_dims({dim: first.sizes[dim] for dim in order}).data)
        return arrays

    def region(self, chunks: Sequence[range]) -> dict[str, da.Array]:
        """The outputs for a box of chunks, counted as in `chunk_counts`.

        The graph grows with the box, not with the raster, and computes each chunk just once for
        all outputs.
        """
        lead = len(self.layer_dims)
        layers, boxes = chunks[:lead], chunks[lead:]
        cuts, before = zip(*(a.cuts(b) for a, b in zip(self.axes, boxes, strict=True)), strict=True)
        pieces = (1,) * lead + tuple(tuple(np.diff(edges).tolist()) for edges in cuts)
        arrays = []
        for array in self._arrays:
            inside = [slice(max(edges[0], 0), edges[-1]) for edges in cuts]
            inside = [slice(None) if a.wraps else s for a, s in zip(self.axes, inside, strict=True)]
            array = array[(*(slice(layer.start, layer.stop) for layer in layers), *inside)]
            for index, (axis, edges) in enumerate(zip(self.axes, cuts, strict=True)):
                shift = 0 if axis.wraps else edges[0]
                part = replace(axis, size=array.shape[lead + index])
                array = part.take(array, lead + index, edges[0] - shift, edges[-1] - shift)
            arrays.append(array.rechunk(pieces, method="tasks"))
        depths = [
            a.depth if len(edges) > 2 else 0 for a, edges in zip(self.axes, cuts, strict=True)
        ]
        first = [box.start - n for box, n in zip(chunks, (0,) * lead + before, strict=True)]
        blank = replace(self.estimator, shared=None)
        packed = da.map_overlap(
            _BlockRunner(blank, self.grid, self.axes, tuple(first), tuple(cuts)),
            *arrays,
            depth=dict(enumerate([0] * lead + depths)),
            boundary="none",
            trim=False,
            align_arrays=False,
            allow_rechunk=False,
            meta=np.empty((0,) * len(chunks), object),
            name=f"{self.estimator.name}-{uuid.uuid4().hex}",
            shared=dask.delayed(self.estimator.shared, traverse=False)
            if self.estimator.shared is not None
            else None,
        )
        if packed.numblocks != tuple(map(len, chunks)):  # Drop the strips of halo.
            wanted = (slice(b.start - f, b.stop - f) for b, f in zip(chunks, first, strict=True))
            packed = packed.blocks[tuple(wanted)]
        return self._unpack(packed, boxes)

    def _unpack(self, packed: da.Array, boxes: Sequence[range]) -> dict[str, da.Array]:
        """One array per output, from an array whose blocks are dictionaries of them."""
        lead = len(self.layer_dims)
        cells = [tuple(len(a.cells(i)) for i in b) for a, b in zip(self.axes, boxes, strict=True)]
        arrays = {}
        for output in self.estimator.outputs:
            extra = [(size,) for size in output.extra_shape]
            arrays[output.name] = da.map_blocks(
                getitem,
                packed,
                output.name,
                chunks=(*packed.chunks[:lead], *extra, *cells),
                new_axis=list(range(lead, lead + len(extra))) or None,
                meta=np.empty((0,) * (packed.ndim + len(extra)), output.dtype),
                dtype=output.dtype,
                name=f"{output.name}-{packed.name}",
            )
        return arrays

    def _whole(self) -> dict[str, da.Array]:
        everything = [range(count) for count in self.chunk_counts]
        if math.prod(self.chunk_counts) <= LARGEST_GRAPH:
            return self.region(everything)
        # Each task builds and runs the overlap graph of its own chunk.
        bare = replace(self, estimator=replace(self.estimator, shared=None))
        packed = da.map_blocks(
            _run_alone,
            job=dask.delayed(bare, traverse=False, name=f"job-{uuid.uuid4().hex}"),
            shared=dask.delayed(self.estimator.shared, traverse=False),
            chunks=tuple((1,) * count for count in self.chunk_counts),
            meta=np.empty((0,) * len(everything), object),
            name=f"{self.estimator.name}-{uuid.uuid4().hex}",
        )
        return self._unpack(packed, everything[len(self.layer_dims) :])

    def dataset(self) -> xr.Dataset:
        """The whole result, lazy and labelled."""
        coords = result_coords(self.inputs[0], self.grid, self.dims, self.axes)
        encoding = {"grid_mapping": GRID_MAPPING} if GRID_MAPPING in coords else {}
        arrays, variables = self._whole(), {}
        for output in self.estimator.outputs:
            dims = (*self.layer_dims, *output.extra_dims, *self.dims)
            variables[output.name] = xr.Variable(dims, arrays[output.name], output.attrs, encoding)
            coords.update(output.extra_dims.items())
            self.issued[output.name] = arrays[output.name].name
            if arrays[output.name].npartitions == 1:
                single: Any = arrays[output.name]
                single.__dask_postcompute__ = lambda: (_hand_over, ())
        coords = {name: value for name, value in coords.items() if name not in variables}
        result = xr.Dataset(variables, coords, result_attrs(self.estimator, self.inputs[0]))
        result.encoding[keys.JOB] = self
        return result


class _Window:
    """An unchunked variable, for dask to slice without copying or loading the whole."""

    def __init__(self, variable: xr.Variable) -> None:
        self.variable = variable
        self.shape, self.dtype, self.ndim = variable.shape, variable.dtype, variable.ndim

    def __getitem__(self, index: Any) -> NDArray[Any]:
        return self.variable[index].values


@dataclass(frozen=True)
class _BlockRunner:
    """Tells a block where it lies, and calls the estimator on it."""

    estimator: Estimator
    grid: Grid | None
    axes: tuple[Axis, ...]
    first_chunk: tuple[int, ...]
    cuts: tuple[list[int], ...]

    def __call__(
        self, *arrays: NDArray[Any], block_id: tuple[int, ...] = (), shared: Any = None
    ) -> Mapping[str, NDArray[Any]]:
        lead = len(block_id) - len(self.axes)
        chunk = [first + index for first, index in zip(self.first_chunk, block_id, strict=True)]
        origin, inside = [], []
        for axis, cuts, index in zip(self.axes, self.cuts, block_id[lead:], strict=True):
            origin.append(cuts[index] - (axis.depth if index else 0))
            inside.append(slice(None if axis.wraps else axis.size - origin[-1]))
        block = Block(
            tuple(_plain(array[(0,) * lead + tuple(inside)]) for array in arrays),
            tuple(origin),
            tuple(axis.cells(index) for axis, index in zip(self.axes, chunk[lead:], strict=True)),
            tuple(chunk[:lead]),
            self.grid,
            shared,
        )
        found = None if _all_nan(block.values) else self.estimator.function(block)
        results = {}
        for output in self.estimator.outputs:
            shape = (1,) * lead + output.extra_shape + block.shape
            if found is None:
                results[output.name] = np.broadcast_to(np.array(output.empty, output.dtype), shape)
            else:
                results[output.name] = np.asarray(found[output.name], output.dtype).reshape(shape)
        return results


def _hand_over(blocks: Any) -> NDArray[Any]:
    """The one chunk of an array. Dask would copy it, though it was made for this caller alone."""
    while isinstance(blocks, list | tuple):
        blocks = blocks[0]
    return np.require(blocks, requirements=["W"])


def _plain(values: NDArray[Any]) -> NDArray[Any]:
    """C-ordered, unmasked and writable: numba compiles anew for any other kind of array."""
    return np.require(np.ma.filled(values, np.nan), requirements=["C", "W", "A"])


def _all_nan(values: NDArray[Any]) -> bool:
    return bool(np.isnan(values.ravel()[::997]).all() and np.isnan(values).all())


def _run_alone(
    job: RasterJob, shared: Any, block_id: tuple[int, ...] = ()
) -> dict[str, NDArray[Any]]:
    job = replace(job, estimator=replace(job.estimator, shared=shared))
    arrays = job.region([range(index, index + 1) for index in block_id])
    return dask.compute(arrays, scheduler="synchronous")[0]
