"""Preparing a result for a file: valid names, plain coordinates and current georeferencing."""

import re
from collections.abc import Hashable, Iterable
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from localcov.errors import LocalcovError
from localcov.ground import coordinates
from localcov.ground.grid import GRID_MAPPING, Grid
from localcov.metadata import keys

_GEOREFERENCING_ATTRS = "GeoTransform", "gcps", keys.INDEX, keys.LABEL_SHIFT
#: NetCDF allows a name 256 bytes.
_MAX_NAME_BYTES = 240


def storable(result: xr.Dataset) -> xr.Dataset:
    """Make the transform agree with x and y, and turn Python objects in coordinates into text."""
    first = next((array for array in result.data_vars.values() if array.ndim >= 2), None)
    if first is not None:
        with suppress(LocalcovError):  # Its axes are not spatial.
            result = _refresh_georeferencing(result, first, Grid.of(first))
    return _objects_to_text(result)


def _refresh_georeferencing(result: xr.Dataset, first: xr.DataArray, grid: Grid) -> xr.Dataset:
    """Rewrite the grid mapping, and x and y, where they do not describe ``grid``.

    Slicing leaves a stale transform, and GDAL takes x and y for centres in the unit of the CRS.
    """
    centred = replace(grid, label_shift=None)
    mapping = centred.grid_mapping()
    fresh = {} if mapping is None else mapping.attrs
    coords: dict[Hashable, xr.Variable] = {}
    if GRID_MAPPING in result.coords:
        stored = result[GRID_MAPPING].attrs
        if any(stored.get(key) != fresh.get(key) for key in _GEOREFERENCING_ATTRS):
            attrs = {
                key: value for key, value in stored.items() if key not in _GEOREFERENCING_ATTRS
            }
            attrs |= {key: fresh[key] for key in _GEOREFERENCING_ATTRS if key in fresh}
            coords[GRID_MAPPING] = xr.Variable((), 0, attrs)
    elif mapping is not None and grid.crs_wkt and not coordinates.mapping_attrs(first):
        coords[GRID_MAPPING] = mapping
    y, x = (coordinates.axis_coordinate(first, dim) for dim in grid.dims)
    if (
        grid.transform is not None
        and not grid.rotated
        and not {*grid.dims} & {*result.coords}
        and x is None
    ):
        coords |= {dim: centred.coords()[dim] for dim in grid.dims}
    elif grid.transform is not None and not grid.rotated and y is not None and x is not None:
        crs = coordinates.parse_crs(grid.crs_wkt) if grid.crs_wkt else None
        if grid.label_shift or (crs and coordinates.to_crs_units(x, x, crs) != 1):
            true = centred.coords()
            coords |= {y.name: true[grid.dims[0]], x.name: true[grid.dims[1]]}
            coords[GRID_MAPPING] = true[GRID_MAPPING]
            named = (
                n for n, c in result.coords.items() if coordinates.MAPPING_KEYS & c.attrs.keys()
            )
            coords |= dict.fromkeys(named, true[GRID_MAPPING])
    return result.assign_coords(coords) if coords else result


def _objects_to_text(result: xr.Dataset) -> xr.Dataset:
    """Other libraries label arrays with sets, dictionaries and CRS objects. Those become text."""
    texts = {}
    for name, variable in result.coords.variables.items():
        if variable.dtype.kind == "O" and not all(map(_is_plain, variable.values.flat)):
            cells = ["" if cell is None else str(cell) for cell in variable.values.flat]
            texts[name] = xr.Variable(
                variable.dims, np.reshape(cells, variable.shape), variable.attrs
            )
    return result.assign_coords(texts) if texts else result


def _is_plain(cell: Any) -> bool:
    return isinstance(cell, str | bytes) or type(cell).__module__.startswith(("cftime", "datetime"))


def storable_name(name: object) -> str:
    """A name that NetCDF and Zarr accept, with an underscore for each forbidden character."""
    text = str(name).encode(errors="replace")[:_MAX_NAME_BYTES].decode(errors="ignore").strip()
    return re.sub(r"^\W|[/\\\x00-\x1f\x7f]", "_", text) or "_"


def with_storable_names(result: xr.Dataset, names: Iterable[Hashable] | None = None) -> xr.Dataset:
    """Apply `storable_name` to ``names``, or to all variables and dimensions, without clashes."""
    taken, renamed = {*result.variables, *result.dims}, {}
    for name in dict.fromkeys((*result.variables, *result.dims) if names is None else names):
        if (safe := storable_name(name)) != name:
            while safe in taken:
                safe += "_"
            taken.add(safe)
            renamed[name] = safe
    return result.rename(renamed) if renamed else result
