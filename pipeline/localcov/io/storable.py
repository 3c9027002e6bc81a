"""Preparing a result for a file: georeferencing, names, attributes, and values in pieces."""

import itertools
import json
import math
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import nullcontext, suppress
from dataclasses import replace
from typing import Any

import dask
import numpy as np
import xarray as xr

from localcov.errors import LocalcovError
from localcov.ground import coordinates
from localcov.ground.grid import GRID_MAPPING, Grid
from localcov.metadata import keys
from localcov.numerics import Array
from localcov.rasters.overlap import RasterJob

#: The attributes of a grid mapping that say where the pixels are.
_PLACING = "GeoTransform", "gcps", keys.INDEX, keys.LABEL_SHIFT
#: NetCDF allows a name 256 bytes.
_MAX_NAME_BYTES = 240
#: A piece is as many whole chunks as fit in this, and at least one.
_PIECE_BYTES = 256 * 2**20
_SIDE = 1024

#: Is called with the number of pieces done, and their total.
OnProgress = Callable[[int, int], None]
_Piece = tuple[Hashable, tuple[slice, ...], Array]


def storable(result: xr.Dataset) -> xr.Dataset:
    """Make the transform agree with x and y, and turn Python objects in coordinates into text."""
    if maps := [array for array in result.data_vars.values() if array.ndim >= 2]:
        with suppress(LocalcovError):  # Its axes are not spatial.
            result = _refresh_georeferencing(result, maps[0], Grid.of(maps[0]))
    texts = {}  # Other libraries label arrays with sets, dictionaries and CRS objects.
    for name, labels in result.coords.variables.items():
        if labels.dtype.kind == "O" and not all(map(_is_plain, labels.values.flat)):
            cells = ["" if cell is None else str(cell) for cell in labels.values.flat]
            texts[name] = xr.Variable(labels.dims, np.reshape(cells, labels.shape), labels.attrs)
    return result.assign_coords(texts) if texts else result


def _refresh_georeferencing(result: xr.Dataset, first: xr.DataArray, grid: Grid) -> xr.Dataset:
    """Rewrite the grid mapping, and x and y, where they do not describe ``grid``."""
    # Slicing leaves a stale transform, and GDAL takes x and y for centres in the unit of the CRS.
    centred = replace(grid, label_shift=None)
    mapping = centred.grid_mapping()
    coords: dict[Hashable, xr.Variable] = {}
    if GRID_MAPPING in result.coords:
        stored, fresh = result[GRID_MAPPING].attrs, {} if mapping is None else mapping.attrs
        if any(stored.get(key) != fresh.get(key) for key in _PLACING):
            attrs = {key: value for key, value in stored.items() if key not in _PLACING}
            attrs |= {key: fresh[key] for key in _PLACING if key in fresh}
            coords[GRID_MAPPING] = xr.Variable((), 0, attrs)
    elif mapping is not None and grid.crs_wkt and not coordinates.mapping_attrs(first):
        coords[GRID_MAPPING] = mapping
    if grid.transform is not None and not grid.rotated:
        y, x = (coordinates.axis_coordinate(first, dim) for dim in grid.dims)
        crs, true = coordinates.parse_crs(grid.crs_wkt) if grid.crs_wkt else None, centred.coords()
        if x is None or y is None:
            if x is None and not {*grid.dims} & {*result.coords}:
                coords |= {dim: true[dim] for dim in grid.dims}
        elif grid.label_shift or (crs and coordinates.to_crs_units(x, x, crs) != 1):
            coords |= {y.name: true[grid.dims[0]], x.name: true[grid.dims[1]]}
            named = [n for n, c in result.coords.items() if coordinates.MAPPING_KEYS & {*c.attrs}]
            coords |= dict.fromkeys((GRID_MAPPING, *named), true[GRID_MAPPING])
    return result.assign_coords(coords) if coords else result


def _is_plain(cell: Any) -> bool:
    return isinstance(cell, str | bytes) or type(cell).__module__.startswith(("cftime", "datetime"))


def _storable_name(name: object) -> str:
    """A name that NetCDF and Zarr accept, with an underscore for each forbidden character."""
    text = str(name).encode(errors="replace")[:_MAX_NAME_BYTES].decode(errors="ignore").strip()
    return re.sub(r"^\W|[/\\\x00-\x1f\x7f]", "_", text) or "_"


def with_storable_names(result: xr.Dataset, names: Iterable[Hashable] | None = None) -> xr.Dataset:
    """Apply `_storable_name` to ``names``, or to all variables and dimensions, without clashes."""
    taken, renamed = {*result.variables, *result.dims}, {}
    for name in dict.fromkeys((*result.variables, *result.dims) if names is None else names):
        if (safe := _storable_name(name)) != name:
            while safe in taken:
                safe += "_"
            taken.add(safe)
            renamed[name] = safe
    return result.rename(renamed) if renamed else result


def plain_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """Attributes as text and numbers, which is all that NetCDF and GeoTIFF hold."""
    plain = {}
    for key, value in attrs.items():
        if value is None or str(key).startswith("_"):
            continue
        flat = isinstance(value, list | tuple) and value and all(map(np.isscalar, value))
        numeric = flat or isinstance(value, int | float | np.number | np.ndarray)
        if not (isinstance(value, str) or (numeric and np.asarray(value).dtype.kind in "iuf")):
            value = json.dumps(value, default=str)
        if isinstance(value, str):  # A file's name need not be valid Unicode.
            value = value.encode(errors="replace").decode()
        plain[_storable_name(key)] = value
    return plain


def pieces(result: xr.Dataset, progress: OnProgress | None) -> Iterator[_Piece]:
    """Compute ``result`` piece by piece, yielding a variable's name, a box and its values."""
    steps = _piece_shape(result)
    axes = ((result.sizes[dim], step) for dim, step in steps.items())
    cuts = [[slice(at, min(at + step, n)) for at in range(0, n, step)] for n, step in axes]
    total = math.prod(map(len, cuts))
    variables = {name: array.variable for name, array in result.data_vars.items()}
    if total > 1 and (job := RasterJob.behind(result)) and job.estimator.shared is not None:
        settled = job.settled().dataset()  # Or each piece would make the pass over the whole.
        variables = {name: settled[name].variable for name in variables}
    location = result.encoding.get(keys.LOCATION)
    for done, slices in enumerate(itertools.product(*cuts), 1):
        where = dict(zip(steps, slices, strict=True))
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
            if size(larger) > _PIECE_BYTES:
                break
            steps = larger
    return steps
