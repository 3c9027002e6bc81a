"""Go through a result in pieces that fit in memory, computing each just once."""

import itertools
import json
import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from contextlib import nullcontext
from typing import Any

import dask
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from localcov.io.storable import storable_name
from localcov.metadata import keys
from localcov.rasters.overlap import RasterJob

#: A piece is as many whole chunks as fit in this, and at least one.
PIECE_BYTES = 256 * 2**20
_SIDE = 1024

#: Is called with the number of pieces done, and their total.
OnProgress = Callable[[int, int], None] | None


def pieces(
    result: xr.Dataset,
    progress:
    #: Is called with the number of pieces done, and their total.
    OnProgress = None,
) -> Iterator[tuple[Hashable, tuple[slice, ...], NDArray[Any]]]:
    """Compute ``result`` piece by piece, yielding a variable's name, a box and its values."""
    steps = _piece_shape(result)
    starts = [range(0, result.sizes[dim], step) for dim, step in steps.items()]
    total = math.prod(map(len, starts))
    variables = {name: array.variable for name, array in result.data_vars.items()}
    if total > 1 and (job := RasterJob.behind(result)) and job.estimator.shared is not None:
        settled = job.settled().dataset()  # Or each piece would make the pass over the whole.
        variables = {name: settled[name].variable for name in variables}
    location = result.encoding.get(keys.LOCATION)
    for done, corner in enumerate(itertools.product(*starts), 1):
        where = {
            dim: slice(start, min(start + steps[dim], result.sizes[dim]))
            for dim, start in zip(steps, corner, strict=True)
        }
        boxes = {
            name: tuple(where[dim] for dim in variable.dims)
            for name, variable in variables.items()
            if not any(part.start for dim, part in where.items() if dim not in variable.dims)
        }
        with location.explaining_errors(shown=str(location)) if location else nullcontext():
            found = list(dask.compute(*(variables[name][box].data for name, box in boxes.items())))
        for name, box in boxes.items():
            yield name, box, np.asarray(found.pop(0))
        if progress:
            progress(done, total)


def _piece_shape(result: xr.Dataset) -> dict[Hashable, int]:
    """The size of a piece along each dimension."""
    steps: dict[Hashable, int] = {}
    for array in sorted(result.data_vars.values(), key=lambda array: -array.ndim):
        own = {dim: sizes[0] for dim, sizes in array.variable.chunksizes.items()}
        own = own or array.encoding.get("preferred_chunks", {})
        for axis, dim in enumerate(array.dims):
            default = _SIDE if axis >= array.ndim - 2 else 1
            steps.setdefault(dim, min(own.get(dim, default), array.sizes[dim]))

    def size(trial: Mapping[Hashable, int]) -> int:
        arrays = result.data_vars.values()
        return sum(math.prod(trial[dim] for dim in a.dims) * a.dtype.itemsize for a in arrays)

    for dims in list(steps)[-2:], list(steps)[:-2]:
        while growing := [dim for dim in reversed(dims) if steps[dim] < result.sizes[dim]]:
            dim = min(growing, key=steps.__getitem__)
            larger = steps | {dim: min(2 * steps[dim], result.sizes[dim])}
            if size(larger) > PIECE_BYTES:
                break
            steps = larger
    return steps


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes as text and numbers, which is all that NetCDF and GeoTIFF hold."""
    plain = {}
    for key, value in attrs.items():
        if value is None or str(key).startswith("_"):
            continue
        numeric = isinstance(value, int | float | np.number | np.ndarray) or (
            isinstance(value, list | tuple) and value and all(np.isscalar(v) for v in value)
        )
        if not (isinstance(value, str) or (numeric and np.asarray(value).dtype.kind in "iuf")):
            value = json.dumps(value, default=str)
        if isinstance(value, str):  # A file's name need not be valid Unicode.
            value = value.encode(errors="replace").decode()
        plain[storable_name(key)] = value
    return plain
