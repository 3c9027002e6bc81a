"""The messages of a GRIB file as variables with times, levels and members."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from localcov.io.location import Location
from localcov.io.readers.archives import Unpacked
from localcov.io.readers.grib.through_gdal import gdal_names, open_with_gdal
from localcov.io.readers.opened import Box, Opened, Request, box_shape, check_band, choose
from localcov.rasters.decoding import Decoding

if TYPE_CHECKING:
    from localcov.io.readers.grib.grids import Layout
    from localcov.io.readers.grib.messages import Field

#: Ways to tell the fields of a variable apart, as the dimensions and what goes along each.
_ARRANGEMENTS = (
    {"time": "valid", "number": "member", "level": "level"},
    {"time": "issued", "step": "step", "number": "member", "level": "level"},
)
_LONG_NAMES = {
    "valid": "time",
    "issued": "start of the forecast",
    "step": "time since the start of the forecast",
    "member": "ensemble member",
}


def open_grib(location: Location, request: Request) -> Opened:
    try:
        from localcov.io.readers.grib.messages import scan
    except (ImportError, RuntimeError):  # The latter is eccodes without its library.
        return open_with_gdal(location, request)
    if location.gdal_only:
        return open_with_gdal(location, request)
    if not location.local:
        return Unpacked.of(location).open(partial(open_grib, request=request))
    from localcov.io.readers.grib.grids import layout_of

    fields, name, advice = _chosen(location, scan(location.url), request)
    if (layout := layout_of(location.url, fields[0].place)) is None:
        return open_with_gdal(location, request)
    table, dims, coords = _arranged(fields, by_band=name is None)
    decoding = Decoding(np.dtype(float)).with_nodata(request.nodata)
    shape = layout.grid.shape
    return Opened(
        _Reader(location.url, tuple(field.place for field in fields), table, layout, decoding),
        dims + layout.grid.dims,
        table.shape + shape,
        decoding.dtype,
        (1,) * table.ndim + shape,
        decoding,
        coords | layout.grid.coords(),
        {k: v for k, v in fields[0].attrs.items() if all(f.attrs.get(k) == v for f in fields)},
        name,
        advice=advice,
    )


def _chosen(
    location: Location, fields: Sequence[Field], request: Request
) -> tuple[Sequence[Field], str | None, tuple[str, ...]]:
    """The fields that are asked for, their name if they are one variable, and advice."""
    variables, var = _variables(fields), request.var
    if var is not None:
        if not any(f"/{path}".endswith(f"/{var.strip('/')}") for path in variables):
            fields = _by_other_names(location, fields, var)
            paths = [path for path, own in variables.items() if {*own} & {*fields}]
            if len(paths) > 1 and len({f.grid for f in fields}) == 1 and not var.isalnum():
                return fields, None, ()  # GDAL's name of a level, which takes in all that is there.
            variables = {
                path: [f for f in variables[path] if f in fields] for path in paths
            } or variables
            var = None if paths else var
        fields = variables[choose(list(variables), var)]
    if request.band is not None:
        check_band(request.band, len(fields))
        fields = [fields[request.band - 1]]
    elif var is None and request.var is None and len(variables) > 1:
        if len({field.grid for field in fields}) > 1:
            choose(list(variables), None)
        shown = ", ".join(list(variables)[:40]) + " and more" * (len(variables) > 40)
        return (
            fields,
            None,
            (f"each message is taken as a layer: choose one of {shown} with --var",),
        )
    return fields, fields[0].name, ()


def _variables(fields: Sequence[Field]) -> dict[str, list[Field]]:
    """Fields by variable. A name that several share gets a prefix, as in ``surface/t``."""
    by_name: dict[str, list[Field]] = {}
    for field in fields:
        by_name.setdefault(field.name, []).append(field)
    variables: dict[str, list[Field]] = {}
    for name, own in by_name.items():
        keys = [
            k for k in ("grid", "level_type", "step_type") if len({vars(f)[k] for f in own}) > 1
        ]
        for field in own:
            variables.setdefault("/".join([*(vars(field)[k] for k in keys), name]), []).append(
                field
            )
    return variables


def _by_other_names(location: Location, fields: Sequence[Field], var: str) -> list[Field]:
    """The fields with ``var`` as ecCodes' short name (``2t``), or else as NCEP's (``TMP``)."""
    if short := [field for field in fields if field.short_name == var]:
        return short
    names = gdal_names(location)
    if len(names) != len(fields):
        return []
    return [field for field, own in zip(fields, names, strict=True) if var in own]


def _arranged(
    fields: Sequence[Field], by_band: bool
) -> tuple[NDArray[np.intp], tuple[str, ...], dict[Hashable, xr.Variable]]:
    """Which of ``fields`` each layer is (-1 for none), and the layers' dimensions and labels."""
    for arrangement in () if by_band else _ARRANGEMENTS:
        coords: dict[Hashable, xr.Variable] = {}
        places = {}
        for dim, key in arrangement.items():
            labels, index = np.unique([vars(field)[key] for field in fields], return_inverse=True)
            attrs = {"long_name": _LONG_NAMES.get(key, fields[0].level_type)}
            if len(labels) > 1:
                coords[dim], places[dim] = xr.Variable((dim,), labels, attrs), index
            elif dim == "time":
                coords[dim] = xr.Variable((), labels[0], attrs)
        table = np.full([coords[dim].size for dim in places], -1)
        table[tuple(places.values())] = np.arange(len(fields)) if places else 0
        if np.count_nonzero(table >= 0) == len(fields):
            return table, tuple(places), coords
    coords = {"band": xr.Variable(("band",), [f.band for f in fields], {"long_name": "band"})}
    if len({field.valid for field in fields}) == 1:
        coords["time"] = xr.Variable((), fields[0].valid, {"long_name": "time"})
    return np.arange(len(fields)), ("band",), coords


@dataclass(frozen=True, eq=False)
class _Reader:
    path: str
    places: tuple[Any, ...]
    table: NDArray[np.intp]
    layout: Layout
    decoding: Decoding

    def __call__(self, box: Box) -> NDArray[Any]:
        from localcov.io.readers.grib.messages import values_of

        values = np.full(box_shape(box), np.nan)
        for layer, index in np.ndenumerate(self.table[box[:-2]]):
            if index >= 0:
                whole = self.layout.north_up(values_of(self.path, self.places[index]))
                values[layer] = self.decoding(whole[box[-2:]])
        return values
