"""From a result to the plan of its run: tiles, layout and work."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import xarray as xr

from localcov.errors import LocalcovError
from localcov.io.store.format_1 import upgraded
from localcov.io.store.layout import Layout
from localcov.io.store.stored import INPUT, STORE_ATTRS, refuse_unfinished
from localcov.metadata.description import Kind, Meaning
from localcov.rasters.overlap import RasterJob
from localcov.run import sizing
from localcov.run.work import JobWork, SlicedWork, Work, in_stored_order, job_tiles, own_tiles


@dataclass(frozen=True, eq=False)
class Plan:
    result: xr.Dataset
    layout: Layout
    work: Work
    #: What fixes the tiles: a job's `sizing.choose_chunk`, or else their thickness and size.
    chunk: list[int]
    regions: sizing.RegionShape
    #: Bytes that one thread needs.
    memory: float

    @classmethod
    def of(
        cls,
        result: xr.Dataset,
        job: RasterJob | None,
        capacity: sizing.Capacity,
        *,
        chunk: Sequence[int] | None = None,
        with_overviews: bool = True,
    ) -> Plan:
        """Plan the run. ``chunk`` is that of an earlier plan which this one is to go on with."""
        if job is None:
            return cls._sliced(result, chunk, with_overviews)
        size, *shape = chunk or sizing.choose_chunk(job, capacity)
        shape = shape or [1] * len(job.layer_dims) + [size] * len(job.dims)
        job = replace(job, chunk=size, chunk_shape=tuple(shape)).settled()
        outputs = job.estimator.outputs
        names = {output.name for output in outputs}
        layout = Layout.of(
            result,
            job_tiles(job, result),
            {output.name: output.keep_bits for output in outputs},
            with_overviews=with_overviews,
            with_input=len(names) > 1 and INPUT not in names and names == {*result.data_vars},
        )
        work = JobWork(job).with_input() if {*layout.needed} - names else JobWork(job)
        regions = sizing.region_shape(job, capacity)
        return cls(
            result, layout, work, [size, *shape], regions, sizing.thread_memory(job, regions)
        )

    @classmethod
    def _sliced(cls, result: xr.Dataset, size: Sequence[int] | None, with_overviews: bool) -> Plan:
        tiles = own_tiles(result, size)
        result = in_stored_order(result, tiles)
        layout = Layout.of(result, tiles, {}, with_overviews=with_overviews, with_input=False)
        if not layout.levels[1]:
            raise LocalcovError(
                "the result holds no map of real numbers, so there is none to store"
            )
        maps = {name: result[name].variable for name in layout.levels[1]}
        memory = 4 * sum(variable.nbytes for variable in maps.values()) / tiles.total
        chunk = [*tiles.thickness, *tiles.size]
        regions = sizing.filled_region(tiles.counts, (1,) * len(chunk), (8, 2))
        return cls(result, layout, SlicedWork(maps, tiles), chunk, regions, memory)


def selected(result: xr.Dataset, variables: Sequence[str] | str | None) -> xr.Dataset:
    """The variables to store, always with the flags, and no claims of a store it was read from."""
    refuse_unfinished(result.attrs, "the store that this result was read from")
    result = upgraded(result).copy()
    result.attrs = {key: value for key, value in result.attrs.items() if key not in STORE_ATTRS}
    known = [str(name) for name in result.data_vars]
    if not known or not all(result.sizes.values()):
        raise LocalcovError("the result is empty: check how it was selected")
    if variables is None:
        return result
    if isinstance(variables, str):
        variables = variables.replace(",", " ").split()
    if unknown := [name for name in variables if name not in known] if variables else ["nothing"]:
        raise LocalcovError(f"variables must be among {', '.join(known)}, not {unknown[0]}")
    flags = [name for name in known if Meaning.read(result[name].attrs).kind is Kind.FLAGS]
    return result.drop_vars([name for name in known if name not in (*variables, *flags)])
