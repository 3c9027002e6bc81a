"""The one mechanism that turns an `Estimator` into a lazy result, through ``map_overlap``."""

from __future__ import annotations

import math
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import NDArray

from localcov import checks
from localcov.errors import LocalcovError
from localcov.grid import GRID_MAPPING, Grid
from localcov.rasters.blocks import BlockRunner
from localcov.rasters.estimator import Estimator
from localcov.rasters.labels import result_attrs, result_coords
from localcov.rasters.making import Making
from localcov.rasters.naming import chunked, identity
from localcov.rasters.tiling import Axis, gather

#: Pixels in a chunk, unless the user, the input or the halo asks for another size.
DEFAULT_CHUNK_PIXELS = 2048**2
#: An overlap graph has some 14 tasks a chunk. Above this many chunks, none is built for the whole.
LARGEST_GRAPH = 2048


def apply(estimator: Estimator, *inputs: xr.DataArray, chunk: int | None = None) -> xr.Dataset:
    """The lazy result of ``estimator``. Inputs after the first are broadcast against it."""
    if chunk is not None:
        chunk = checks.whole("chunk", chunk, 1, 65536)
    names = tuple(identity(source.variable) for source in inputs)
    outputs = [(o.name, np.dtype(o.dtype), o.extra_shape, o.empty) for o in estimator.outputs]
    token = tokenize(
        (estimator.name, estimator.function, estimator.options, estimator.shared, estimator.dims),
        (outputs, names, [source.dims for source in inputs]),
    )
    makings = tuple(Making.of(source.variable) for source in inputs)
    return RasterJob(estimator, inputs, names, makings, token, chunk).dataset()


@dataclass(frozen=True, eq=False)
class RasterJob:
    """An estimator bound to its inputs: the recipe for any region of the result.

    The result's dimensions are the input's further ones (layers, one to a chunk), an output's
    extra ones, and then those that the estimator runs along.
    """

    estimator: Estimator
    inputs: tuple[xr.DataArray, ...]
    #: The `identity` of each input.
    names: tuple[str, ...]
    #: For each input that is another job's output, how any box of it is made.
    makings: tuple[Making | None, ...]
    #: Stands for the estimator and the inputs in the names of tasks.
    token: str
    #: The chunk size in input pixels that was asked for, if any.
    chunk: int | None = None

    @staticmethod
    def behind(result: xr.Dataset) -> RasterJob | None:
        """The job that made all variables of ``result``, if they are just as they were made."""
        jobs = []
        for name, data in result.data_vars.items():
            making = Making.of(data.variable)
            if making is None or making.steps or making.output != name:
                return None
            jobs.append(making.job)
        return jobs[0] if len({(job.token, job.grid, job.axes) for job in jobs}) == 1 else None

    def chain(self) -> list[RasterJob]:
        """This job, and all that its inputs come from."""
        return [self, *(job for making in self.makings if making for job in making.job.chain())]

    def settled(self) -> RasterJob:
        """The same job with `Estimator.shared` computed, so that regions need not repeat that."""
        shared = (job.estimator.shared for job in self.chain())
        return self._sharing(iter(dask.compute(*shared, traverse=False)))

    def _sharing(self, values: Iterator[Any]) -> RasterJob:
        """The same job with other shared values, in the order of `chain`."""
        estimator = replace(self.estimator, shared=next(values))
        makings = tuple(m and replace(m, job=m.job._sharing(values)) for m in self.makings)
        return replace(self, estimator=estimator, makings=makings)

    def _shared(self) -> Any:
        shared = self.estimator.shared
        name = f"shared-{self.token}"
        return None if shared is None else dask.delayed(shared, name=name, traverse=False)

    def _name(self, *place: Any) -> str:
        outputs = [output.name for output in self.estimator.outputs]
        return f"{self.estimator.name}-{tokenize(self.token, self.grid, outputs, *place)}"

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
    def sources(self) -> list[da.Array | Making]:
        """What to slice for each input, along `layer_dims` and `dims`."""
        first, order = self.inputs[0], (*self.layer_dims, *self.dims)
        chunks = {dim: axis.chunk for dim, axis in zip(self.dims, self.axes, strict=True)}
        sizes = {dim: first.sizes[dim] for dim in order}
        sources: list[da.Array | Making] = []
        for source, name, making in zip(self.inputs, self.names, self.makings, strict=True):
            if making and [*source.sizes.items()] == [*sizes.items()]:
                chunk = making.job.chunk or max(*chunks.values(), 4 * making.job.axes[0].depth)
                sources.append(replace(making, job=replace(making.job, chunk=chunk)))
            else:
                sources.append(chunked(source.variable, chunks, name).set_dims(sizes).data)
        return sources

    def cells(self, output: str, box: Sequence[slice]) -> da.Array:
        """Any box of one output. Chunks are cut to fit it, so that a halo costs no whole ones."""
        lead, tail = len(self.layer_dims), len(box) - len(self.axes)
        axes = tuple(axis.around(part) for axis, part in zip(self.axes, box[tail:], strict=True))
        layers = [range(part.start, part.stop) for part in box[:lead]]
        array = self.region([*layers, *(range(axis.chunk_count) for axis in axes)], axes)[output]
        inside = (slice(p.start - a.start, None) for a, p in zip(axes, box[tail:], strict=True))
        return array[(*[slice(None)] * lead, *box[lead:tail], *inside)]

    def region(self, chunks: Sequence[range], axes: tuple[Axis, ...] = ()) -> dict[str, da.Array]:
        """The outputs for a box of chunks, counted as in `chunk_counts` or else along ``axes``.

        The graph grows with the box, not with the raster, and computes each chunk just once for
        all outputs.
        """
        lead, axes = len(self.layer_dims), axes or self.axes
        layers, boxes = [slice(span.start, span.stop) for span in chunks[:lead]], chunks[lead:]
        cuts, before = zip(*(a.cuts(b) for a, b in zip(axes, boxes, strict=True)), strict=True)
        pieces = (1,) * lead + tuple(tuple(np.diff(edges).tolist()) for edges in cuts)
        arrays = [
            gather(source, layers, axes, cuts).rechunk(pieces, method="tasks")
            for source in self.sources
        ]
        depths = [a.depth if len(edges) > 2 else 0 for a, edges in zip(axes, cuts, strict=True)]
        first = [box.start - n for box, n in zip(chunks, (0,) * lead + before, strict=True)]
        blank = replace(self.estimator, shared=None)
        packed = da.map_overlap(
            BlockRunner(blank, self.grid, axes, tuple(first), tuple(cuts)),
            *arrays,
            depth=dict(enumerate([0] * lead + depths)),
            boundary="none",
            trim=False,
            align_arrays=False,
            allow_rechunk=False,
            meta=np.empty((0,) * len(chunks), object),
            name=self._name(axes, [(span.start, span.stop) for span in chunks]),
            shared=self._shared(),
        )
        if packed.numblocks != tuple(map(len, chunks)):  # Drop the strips of halo.
            wanted = (slice(b.start - f, b.stop - f) for b, f in zip(chunks, first, strict=True))
            packed = packed.blocks[tuple(wanted)]
        return self._unpack(packed, axes, boxes)

    def _unpack(
        self, packed: da.Array, axes: Sequence[Axis], boxes: Sequence[range]
    ) -> dict[str, da.Array]:
        """One array per output, from an array whose blocks are dictionaries of them."""
        lead = len(self.layer_dims)
        cells = [tuple(len(a.cells(i)) for i in b) for a, b in zip(axes, boxes, strict=True)]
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
            # From the inputs' own graphs, whose tasks other results may share.
            return replace(self, makings=(None,) * len(self.inputs)).region(everything)
        # Each task builds and runs the overlap graph of its own chunk.
        name, shared = self._name(self.axes), [job._shared() for job in self.chain()]
        bare = self._sharing(iter([None] * len(shared)))
        packed = da.map_blocks(
            _run_alone,
            job=dask.delayed(bare, traverse=False, name=f"job-{name}"),
            shared=dask.delayed(shared, name=f"shared-{name}"),
            chunks=tuple((1,) * count for count in self.chunk_counts),
            meta=np.empty((0,) * len(everything), object),
            name=name,
        )
        return self._unpack(packed, self.axes, everything[len(self.layer_dims) :])

    def dataset(self) -> xr.Dataset:
        """The whole result, lazy and labelled."""
        coords = result_coords(self.inputs[0], self.grid, self.dims, self.axes)
        encoding = {"grid_mapping": GRID_MAPPING} if GRID_MAPPING in coords else {}
        arrays, variables = self._whole(), {}
        for output in self.estimator.outputs:
            dims = (*self.layer_dims, *output.extra_dims, *self.dims)
            array = Making(self, output.name).noted(arrays[output.name])
            variables[output.name] = xr.Variable(dims, array, output.attrs, encoding)
            coords.update(output.extra_dims.items())
        coords = {name: value for name, value in coords.items() if name not in variables}
        return xr.Dataset(variables, coords, result_attrs(self.estimator, self.inputs[0]))


def _run_alone(
    job: RasterJob, shared: list[Any], block_id: tuple[int, ...] = ()
) -> dict[str, NDArray[Any]]:
    arrays = job._sharing(iter(shared)).region([range(index, index + 1) for index in block_id])
    return dask.compute(arrays, scheduler="synchronous")[0]
