"""The engine: it turns an `Estimator` and its inputs into a lazy result, by ``map_overlap``.

`apply` makes a `RasterJob`, which can build the dask graph of the whole result or of any region.
Each variable of the result carries its `Lineage`, through which `localcov.write`, or a method that
takes the variable as its input, finds the job again.
"""

import json
import math
from collections.abc import Callable, Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from operator import mul
from typing import Any, Self

import dask
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from localcov import checks
from localcov.errors import LocalcovError
from localcov.ground.coordinates import angle_of
from localcov.ground.grid import GRID_MAPPING, Grid
from localcov.metadata import keys, provenance
from localcov.numerics import Array
from localcov.rasters import dask_arrays as da
from localcov.rasters.blocks import BlockRunner
from localcov.rasters.dask_arrays import chunked, identity
from localcov.rasters.estimator import Along, Estimator, Maps
from localcov.rasters.tiling import Axis, Stack, cut_input, stacked

#: Pixels in a chunk, unless the user, the input or the halo asks for another size.
DEFAULT_CHUNK_PIXELS = 2048**2
#: Small layers share a chunk of up to this many pixels. It is low, as a user may want one layer.
STACKED_PIXELS = 512**2
#: An overlap graph has some 14 tasks a chunk. Above this many chunks, none is built for the whole.
LARGEST_GRAPH = 2048
_ONE_LAYER = Stack(1, 1), range(1)

#: How the dimensions of layers, and the axes, are cut into chunks.
Tiling = tuple[tuple[Stack, ...], tuple[Axis, ...]]


def apply(estimator: Estimator, *inputs: xr.DataArray, chunk: int | None = None) -> xr.Dataset:
    """The lazy result of ``estimator``. Inputs after the first are broadcast against it."""
    if chunk is not None:
        chunk = checks.whole("chunk", chunk, 1, 65536)
    names = tuple(identity(source.variable) for source in inputs)
    outputs = [(o.name, np.dtype(o.dtype), o.extra_shape, o.empty) for o in estimator.outputs]
    token = tokenize(
        (estimator.name, estimator.function, estimator.options, estimator.shared, estimator.dims),
        (estimator.along, outputs, names, [source.dims for source in inputs]),
    )
    lineages = tuple(Lineage.of(source.variable) for source in inputs)
    return RasterJob(estimator, inputs, names, lineages, token, chunk).dataset()


@dataclass(frozen=True, eq=False)
class RasterJob:
    """An estimator bound to its inputs, from which any region of the result can be computed.

    The result's dimensions are the input's further ones (layers), an output's extra ones, and then
    those that the estimator runs along.
    """

    estimator: Estimator
    inputs: tuple[xr.DataArray, ...]
    #: The `identity` of each input.
    names: tuple[str, ...]
    #: For each input, its lineage if it is another job's output, and else None.
    lineages: "tuple[Lineage | None, ...]"
    #: A hash of the estimator and the inputs, for the names of tasks.
    token: str
    #: The chunk size in input pixels that was asked for, if any.
    chunk: int | None = None
    #: A chunk's length along each of `layer_dims` and `dims`, once a run has chosen that.
    chunk_shape: tuple[int, ...] = ()

    @staticmethod
    def behind(result: xr.Dataset) -> "RasterJob | None":
        """The job that made ``result``; None if a variable was changed, renamed or loaded since."""
        jobs = []
        for name, data in result.data_vars.items():
            lineage = Lineage.of(data.variable)
            if lineage is None or lineage.steps or lineage.output != name:
                return None
            jobs.append(lineage.job)
        distinct = {(job.token, job.grid, job.axes, job.chunk_counts) for job in jobs}
        return jobs[0] if len(distinct) == 1 else None

    def chain(self) -> list["RasterJob"]:
        """This job, and all earlier jobs whose outputs are among its inputs."""
        return [self, *(job for lineage in self.lineages if lineage for job in lineage.job.chain())]

    def settled(self, roughly: bool = False) -> Self:
        """The same job with `Estimator.shared` computed, so that regions need not repeat that."""
        shared = (
            own.rough_shared if roughly and own.rough_shared is not None else own.shared
            for own in (job.estimator for job in self.chain())
        )
        return self._with_shared(iter(dask.compute(*shared, traverse=False)))

    def _with_shared(self, values: Iterator[Any]) -> Self:
        """The same job with other shared values, in the order of `chain`."""
        estimator = replace(self.estimator, shared=next(values), rough_shared=None)
        lineages = tuple(m and replace(m, job=m.job._with_shared(values)) for m in self.lineages)
        return replace(self, estimator=estimator, lineages=lineages)

    def _delayed_shared(self) -> Any:
        """`Estimator.shared` as one dask task, on which all chunks depend."""
        shared, name = self.estimator.shared, f"shared-{self.token}"
        return None if shared is None else dask.delayed(shared, name=name, traverse=False)

    def _name(self, *place: Any) -> str:
        """The dask name of the part of the result that ``place`` describes."""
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
        """How each of `dims` is cut into chunks."""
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
        """Along each of `dims`: a run's choice, the user's, the input's own, or the default."""
        if self.chunk_shape:
            return list(self.chunk_shape[len(self.layer_dims) :])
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

    @cached_property
    def stacks(self) -> tuple[Stack, ...]:
        """How each of `layer_dims` is cut into chunks."""
        thickness = self.chunk_shape[: len(self.layer_dims)]
        if not thickness:
            own = {dim: max(sizes) for dim, sizes in self.inputs[0].variable.chunksizes.items()}
            room = min(STACKED_PIXELS, (self.chunk or STACKED_PIXELS) ** len(self.dims))
            thickness = self.thickness(room / math.prod(axis.size for axis in self.axes), own)
        stacks = zip(self._thinnest_stacks().values(), thickness, strict=True)
        return tuple(replace(stack, thickness=thick) for stack, thick in stacks)

    def _thinnest_stacks(self) -> dict[Hashable, Stack]:
        """Each of `layer_dims`, cut into the groups of layers that one block computes."""
        sizes = self.inputs[0].sizes
        stacks = {dim: Stack(sizes[dim], 1) for dim in self.layer_dims}
        if along := self.estimator.along:
            if along.dim not in stacks:
                raise LocalcovError(f"the raster has no layers along {along.dim!r}: check its name")
            for each in along, *(Along(dim, sizes[dim], tuple) for dim in along.whole):
                size = sizes[each.dim] if each.labels is None else each.labels.size
                stacks[each.dim] = Stack(size, each.group, each)
        return stacks

    def thickness(self, room: float, most: Mapping[Hashable, int]) -> tuple[int, ...]:
        """A chunk's number of layers along each of `layer_dims`, in whole groups.

        The chunk gets about ``room`` layers in all, and along a dimension no more than ``most``.
        """
        stacks = self._thinnest_stacks()
        groups = [stack.thickness for stack in stacks.values()]
        counts = [math.ceil(most.get(dim, s.size) / s.thickness) for dim, s in stacks.items()]
        return tuple(map(mul, stacked(counts, room / math.prod(groups)), groups))

    @property
    def chunk_counts(self) -> tuple[int, ...]:
        """How many chunks the result has along `layer_dims`, and then along `dims`."""
        return (*(s.chunk_count for s in self.stacks), *(a.chunk_count for a in self.axes))

    @cached_property
    def sources(self) -> "list[da.Array | Lineage]":
        """What to slice for each input, along `layer_dims` and `dims`.

        Along a dimension of layers that an input lacks, its length is 1.
        """
        first, order = self.inputs[0], (*self.layer_dims, *self.dims)
        sides = [axis.chunk for axis in self.axes]
        chunks = dict(zip(order, [*(s.thickness for s in self.stacks), *sides], strict=True))
        sources: list[da.Array | Lineage] = []
        for source, name, lineage in zip(self.inputs, self.names, self.lineages, strict=True):
            sizes = {d: first.sizes[d] if d in (*source.dims, *self.dims) else 1 for d in order}
            if lineage and [*source.sizes.items()] == [*sizes.items()]:
                chunk = lineage.job.chunk or max(*sides, 4 * lineage.job.axes[0].depth)
                sources.append(replace(lineage, job=replace(lineage.job, chunk=chunk)))
            else:
                sources.append(chunked(source.variable, chunks, name).set_dims(sizes).data)
        return sources

    def cells(self, output: str, box: Sequence[slice]) -> da.Array:
        """Any box of one output. Chunks are cut to fit it, so that a halo costs no whole ones."""
        lead, tail = len(self.layer_dims), len(box) - len(self.axes)
        stacks = tuple(s.around(part) for s, part in zip(self.stacks, box[:lead], strict=True))
        axes = tuple(axis.around(part) for axis, part in zip(self.axes, box[tail:], strict=True))
        every: list[Stack | Axis] = [*stacks, *axes]
        array = self.region([range(each.chunk_count) for each in every], (stacks, axes))[output]
        inside = [
            slice(part.start - each.start, part.stop - each.start)
            for each, part in zip(every, (*box[:lead], *box[tail:]), strict=True)
        ]
        return array[(*inside[:lead], *box[lead:tail], *inside[lead:])]

    def region(self, chunks: Sequence[range], tiling: Tiling | None = None) -> dict[str, da.Array]:
        """The outputs for a box of chunks, which are the job's own unless ``tiling`` is given.

        The graph grows with the box, not with the raster, and computes each chunk just once for
        all outputs.
        """
        return self._unpack(self.packed(chunks, tiling), chunks, tiling)

    def packed(self, chunks: Sequence[range], tiling: Tiling | None = None) -> da.Array:
        """`region` as one array, each of whose blocks is a dictionary of all the outputs."""
        stacks, axes = tiling or (self.stacks, self.axes)
        lead, boxes = len(stacks), chunks[len(stacks) :]
        cuts, before = zip(*(a.cuts(b) for a, b in zip(axes, boxes, strict=True)), strict=True)
        layered = tuple(tuple(d in each.dims for d in self.layer_dims) for each in self.inputs)
        arrays = []
        for source, has in zip(self.sources, layered, strict=True):
            layers = [(stacks[i], chunks[i]) if has[i] else _ONE_LAYER for i in range(lead)]
            arrays.append(cut_input(source, layers, axes, cuts))
        depths = [a.depth if len(edges) > 2 else 0 for a, edges in zip(axes, cuts, strict=True)]
        first = [box.start - n for box, n in zip(chunks, (0,) * lead + before, strict=True)]
        blank = replace(self.estimator, shared=None, rough_shared=None)
        runner = BlockRunner(blank, self.grid, stacks, axes, tuple(first), tuple(cuts), layered)
        packed = da.map_overlap(
            runner.run,  # Given the object, dask would search all its fields for graphs.
            *arrays,
            depth=dict(enumerate([0] * lead + depths)),
            boundary="none",
            trim=False,
            align_arrays=False,
            allow_rechunk=False,
            meta=np.empty((0,) * len(chunks), object),
            name=self._name(stacks, axes, [(span.start, span.stop) for span in chunks]),
            shared=self._delayed_shared(),
        )
        if packed.numblocks != tuple(map(len, chunks)):  # Drop the strips of halo.
            wanted = (slice(b.start - f, b.stop - f) for b, f in zip(chunks, first, strict=True))
            packed = packed.blocks[tuple(wanted)]
        return packed

    def _unpack(
        self, packed: da.Array, chunks: Sequence[range], tiling: Tiling | None = None
    ) -> dict[str, da.Array]:
        """One array per output, from an array whose blocks are dictionaries of them."""
        stacks, axes = tiling or (self.stacks, self.axes)
        lead = len(stacks)
        contents = [*(stack.layers for stack in stacks), *(axis.cells for axis in axes)]
        sizes = [tuple(len(of(i)) for i in span) for of, span in zip(contents, chunks, strict=True)]
        arrays = {}
        for output in self.estimator.outputs:
            extra = [(size,) for size in output.extra_shape]
            arrays[output.name] = da.map_blocks(
                _output,
                packed,
                output.name,
                chunks=(*sizes[:lead], *extra, *sizes[lead:]),
                new_axis=list(range(lead, lead + len(extra))) or None,
                meta=np.empty((0,) * (packed.ndim + len(extra)), output.dtype),
                dtype=output.dtype,
                name=f"{output.name}-{packed.name}",
            )
        return arrays

    def _whole_arrays(self) -> dict[str, da.Array]:
        """Each output as a dask array of the whole result."""
        everything = [range(count) for count in self.chunk_counts]
        if math.prod(self.chunk_counts) <= LARGEST_GRAPH:
            # From the inputs' own graphs, whose tasks other results may share.
            return replace(self, lineages=(None,) * len(self.inputs)).region(everything)
        # Each task builds and runs the overlap graph of its own chunk.
        name = self._name(self.stacks, self.axes)
        shared = [job._delayed_shared() for job in self.chain()]
        bare = self._with_shared(iter([None] * len(shared)))
        packed = da.map_blocks(
            _compute_chunk,
            job=dask.delayed(bare, traverse=False, name=f"job-{name}"),
            shared=dask.delayed(shared, name=f"shared-{name}"),
            chunks=tuple((1,) * count for count in self.chunk_counts),
            meta=np.empty((0,) * len(everything), object),
            name=name,
        )
        return self._unpack(packed, everything)

    def dataset(self) -> xr.Dataset:
        """The whole result, lazy and labelled."""
        coords = self._coords()
        if (along := self.estimator.along) and along.labels is not None:
            coords = {name: own for name, own in coords.items() if along.dim not in own.dims}
            coords[along.dim] = along.labels
        encoding = {"grid_mapping": GRID_MAPPING} if GRID_MAPPING in coords else {}
        arrays, variables = self._whole_arrays(), {}
        for output in self.estimator.outputs:
            dims = (*self.layer_dims, *output.extra_dims, *self.dims)
            array = Lineage(self, output.name).attached_to(arrays[output.name])
            variables[output.name] = xr.Variable(dims, array, output.attrs, encoding)
            coords.update(output.extra_dims.items())
        coords = {name: value for name, value in coords.items() if name not in variables}
        return xr.Dataset(variables, coords, self.attrs())

    def attrs(self) -> dict[str, Any]:
        """The result's attributes: its method, options and input, and its description."""
        estimator, encoding = self.estimator, self.inputs[0].encoding
        inner = {dim: None for output in estimator.outputs for dim in output.extra_dims}
        fingerprints = [encoding[k] for k in (keys.FINGERPRINT, keys.SAMPLED) if k in encoding]
        notes = "\n".join(filter(None, (encoding.get(keys.NOTE), estimator.attrs.get(keys.NOTE))))
        return {
            **provenance(estimator.name, estimator.options, encoding.get(keys.INPUT, "an array")),
            keys.INPUT_OPTIONS: json.dumps(encoding.get(keys.READ, {})),
            **({keys.INPUT_FINGERPRINT: " ".join(fingerprints)} if fingerprints else {}),
            **replace(estimator.description, inner_dims=tuple(inner)).attrs(),
            **estimator.attrs,
            **({keys.NOTE: notes} if notes else {}),
        }

    def _coords(self) -> dict[Hashable, xr.Variable]:
        """The input's coordinates at the centres of the result's cells, with fresh encodings."""
        grid, stride, middle = self.grid, self.estimator.stride, (self.estimator.window - 1) / 2
        counts = {dim: axis.cell_count for dim, axis in zip(self.dims, self.axes, strict=True)}
        moved = counts if stride > 1 or middle else {}
        centres = {dim: np.arange(count) * stride + middle for dim, count in moved.items()}
        coords = {}
        for name, coordinate in self.inputs[0].coords.items():
            own = coordinate.variable.to_base_variable()
            if grid and {"crs_wkt", "grid_mapping_name", "GeoTransform"} & {*own.attrs}:
                continue
            for dim in centres.keys() & set(own.dims):
                own = _interpolated(own, dim, centres[dim], angle_of(name, own) == "x")
            stale = {"bounds", "actual_range", "_FillValue"}
            own.attrs = {key: value for key, value in own.attrs.items() if key not in stale}
            own.encoding = {}
            coords[name] = own
        if grid is None or grid.transform is None:
            for dim in centres.keys() - coords.keys():
                attrs = {"long_name": f"pixel index along {dim}", "units": "pixel"}
                coords[dim] = xr.Variable((dim,), centres[dim], attrs)
        shape: Any = tuple(counts.values())
        if grid and (mapping := grid.sampled(shape, stride, middle).grid_mapping()) is not None:
            coords[GRID_MAPPING] = mapping
        return coords


def _interpolated(values: xr.Variable, dim: Hashable, positions: Array, wraps: bool) -> xr.Variable:
    """A coordinate at fractional pixel positions, extrapolated linearly past its end."""
    size = values.sizes[dim]
    nearest = np.minimum(positions.astype(int), size - 1)
    if values.dtype.kind not in "iuf" or size == 1 or np.array_equal(nearest, positions):
        return values.isel({dim: nearest})
    low = np.minimum(nearest, size - 2)
    left, right = (values.isel({dim: index}).astype(float) for index in (low, low + 1))
    step = (right - left + 180) % 360 - 180 if wraps and values.ndim > 1 else right - left
    between = left + step * xr.Variable((dim,), positions - low)
    return xr.Variable(between.dims, between.data, values.attrs)


def _output(outputs: Maps, name: str) -> Array:
    return outputs[name]  # Dask is slow to inspect `operator.getitem`.


def _compute_chunk(job: RasterJob, shared: list[Any], block_id: tuple[int, ...] = ()) -> Maps:
    """The outputs of one chunk, from an overlap graph that is built and run on this thread."""
    arrays = job._with_shared(iter(shared)).region([range(index, index + 1) for index in block_id])
    return dask.compute(arrays, scheduler="synchronous")[0]


@dataclass(frozen=True, eq=False)
class Lineage:
    """Which output of which job a dask array is.

    It is kept in the array's graph, under a key made from the array's name. So it lasts through
    whatever leaves the values alone, such as selecting a variable, and is not found after anything
    that changes or loads them.
    """

    job: RasterJob
    output: str
    #: Functions of each pixel, such as decoding, that were applied to the output since.
    steps: tuple[Callable[[da.Array], da.Array], ...] = ()

    @staticmethod
    def of(variable: xr.Variable) -> "Lineage | None":
        """The lineage of ``variable``, or None if it is no job's output."""
        if not variable.chunks or not isinstance(variable.data, da.Array):
            return None
        key = f"lineage-{variable.data.name}"
        layers: Any = variable.data.dask.layers
        return layers[key][key] if key in layers else None

    def attached_to(self, array: da.Array) -> da.Array:
        """``array`` with this lineage in its graph. No task depends on it."""
        key = f"lineage-{array.name}"
        graph = HighLevelGraph.merge(array.dask, HighLevelGraph({key: {key: self}}, {key: set()}))
        kind = da.SingleChunkArray if array.npartitions == 1 and not self.steps else da.Array
        return kind(graph, array.name, array.chunks, meta=array)

    def __getitem__(self, box: Sequence[slice]) -> da.Array:
        """A box of the array, from a graph that computes little else."""
        array = self.job.cells(self.output, box)
        for step in self.steps:
            array = step(array)
        return array
