"""The messages of a GRIB file as variables with times, levels and members.

They are read by ecCodes if the extra is installed, and otherwise by GDAL.
"""

import math
import re
import threading
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial
from importlib import import_module
from typing import IO, Any

import numpy as np
import pyproj
import xarray as xr
from affine import Affine
from rasterio.errors import RasterioIOError

from localcov.errors import LocalcovError
from localcov.ground.grid import Coords, Grid
from localcov.io.location import Location
from localcov.io.readers.archives import Unpacked
from localcov.io.readers.gdal import Access, open_gdal
from localcov.io.readers.opened import Box, Opened, Request, Selection, choice_hint, choose
from localcov.numerics import Array, Integers
from localcov.rasters.decoding import Decoding

_EXTRA = "install localcov's extra 'formats' (pip install 'localcov[formats]')"
#: Whether ecCodes splits a message of several fields is a setting of the whole process.
_ECCODES = threading.RLock()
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
_ANGULAR = ("regular_ll", "regular_gg", "rotated_ll", "rotated_gg")
#: The keys of the steps in x and y.
_PROJECTED = {
    "lambert": ("DxInMetres", "DyInMetres"),
    "polar_stereographic": ("DxInMetres", "DyInMetres"),
    "mercator": ("DiInMetres", "DjInMetres"),
    "lambert_azimuthal_equal_area": tuple(f"{axis}DirectionGridLengthInMetres" for axis in "xy"),
}
_NO_ROWS = {
    "reduced": "a reduced grid, whose rows differ in length",
    "sh": "spherical harmonics",
    "unstructured": "an unstructured grid",
    "healpix": "a HEALPix grid",
}


def open_grib(location: Location, request: Request) -> Opened:
    try:
        import_module("cfgrib.messages")
    except (ImportError, RuntimeError):  # The latter is eccodes without its library.
        return _open_with_gdal(location, request)
    if location.gdal_only:
        return _open_with_gdal(location, request)
    if not location.local:
        return Unpacked(location).open(partial(open_grib, request=request))
    with _messages(location.url) as messages:
        every = [_Field(band, *found) for band, found in enumerate(messages.items(), 1)]
    fields, name, advice = _chosen(location, every, request)
    with _messages(location.url) as messages:
        layout = _layout(messages[fields[0].place])
    if layout is None:
        return _open_with_gdal(location, request)
    table, dims, coords = _arranged(fields, by_band=name is None)
    decoding, grid = Decoding(np.dtype(float)).with_nodata(request.nodata), layout.grid
    read = partial(_read_box, location.url, [f.place for f in fields], table, layout, decoding)
    shape, blocks = table.shape + grid.shape, (1,) * table.ndim + grid.shape
    attrs = {k: v for k, v in fields[0].attrs.items() if all(f.attrs.get(k) == v for f in fields)}
    opened = Opened(read, dims + grid.dims, shape, decoding.dtype, blocks, decoding)
    return replace(opened, coords=coords | grid.coords(), attrs=attrs, name=name, advice=advice)


@contextmanager
def _messages(path: str) -> Iterator[Any]:
    """A file's fields as cfgrib's messages, which leave no index file behind."""
    from cfgrib.messages import FileStream

    with _ECCODES:
        yield FileStream(path, errors="raise")


class _Field:
    """What a message says of itself. ``band`` counts from 1, and cfgrib finds it at ``place``."""

    def __init__(self, band: int, place: Any, message: Any) -> None:
        self.band, self.place = band, place
        self.name, self.short_name = _name(message), message["shortName"]
        attrs = {"long_name": message["name"], "units": message["units"]}
        self.attrs = {key: value for key, value in attrs.items() if value != "unknown"}
        self.grid = message.get("md5GridSection", "")
        self.level_type = str(message.get("typeOfLevel", "level"))
        self.step_type = str(message.get("stepType", "instant"))
        self.level, self.member = message.get("level:float", 0.0), message.get("number:int", 0)
        self.issued = _time(message["dataDate"], message["dataTime"], np.datetime64("NaT", "s"))
        valid = message.get("validityDate", 0), message.get("validityTime", 0)
        self.valid = _time(*valid, self.issued)
        self.step = self.valid - self.issued


def _name(message: Any) -> str:
    """A field's name in cfgrib, or its parameter numbers if ecCodes' tables lack it."""
    for key in "cfVarName", "shortName":
        if (name := message[key]) not in ("unknown", "~"):
            return name
    keys = "discipline", "parameterCategory", "parameterNumber", "indicatorOfParameter"
    numbers = (message.get(f"{key}:int") for key in keys)
    return "_".join(["parameter", *(str(number) for number in numbers if number is not None)])


def _time(date: int, clock: int, otherwise: np.datetime64) -> np.datetime64:
    with suppress(ValueError):  # Climatologies have no year.
        moment = datetime(date // 10000, date // 100 % 100, date % 100, *divmod(clock, 100))
        return np.datetime64(moment, "s")
    return otherwise


def _chosen(
    location: Location, fields: Sequence[_Field], request: Request
) -> tuple[Sequence[_Field], str | None, tuple[str, ...]]:
    """The fields that are asked for, their name if they are one variable, and advice."""
    variables, var = _variables(fields), request.var
    if var is not None:
        if not any(f"/{path}".endswith(f"/{var.strip('/')}") for path in variables):
            fields = _by_other_names(location, fields, var)
            meant = set(fields)
            found = {path: [f for f in own if f in meant] for path, own in variables.items()}
            found = {path: own for path, own in found.items() if own}
            if len(found) > 1 and len({f.grid for f in fields}) == 1 and not var.isalnum():
                return fields, None, ()  # GDAL's name of a level, which takes in all that is there.
            if found:
                variables, var = found, None
        fields = variables[choose(list(variables), var)]
    elif request.band is None and len(variables) > 1:
        if len({field.grid for field in fields}) > 1:
            choose(list(variables), None)  # It refuses, and lists them.
        return fields, None, (f"each message is taken as a layer: {choice_hint(variables)}",)
    fields = [fields[layer] for layer in request.chosen_layers(len(fields))]
    return fields, fields[0].name, ()


def _variables(fields: Sequence[_Field]) -> dict[str, list[_Field]]:
    """Fields by variable. A name that several share gets a prefix, as in ``surface/t``."""
    grids = list(dict.fromkeys(field.grid for field in fields))
    variables: dict[str, list[_Field]] = {}
    for name in dict.fromkeys(field.name for field in fields):
        own = [field for field in fields if field.name == name]
        traits = [(f"grid{grids.index(f.grid) + 1}", f.level_type, f.step_type) for f in own]
        telling = [trait for trait in zip(*traits, strict=True) if len({*trait}) > 1]
        for field, *prefixes in zip(own, *telling, strict=True):
            variables.setdefault("/".join([*prefixes, name]), []).append(field)
    return variables


def _by_other_names(location: Location, fields: Sequence[_Field], var: str) -> list[_Field]:
    """The fields with ``var`` as ecCodes' short name (``2t``), or else as NCEP's (``TMP``)."""
    if short := [field for field in fields if field.short_name == var]:
        return short
    tags = _gdal_tags(location)
    return [fields[n] for n in _bands_called(var, tags)] if len(tags) == len(fields) else []


def _arranged(fields: Sequence[_Field], by_band: bool) -> tuple[Integers, tuple[str, ...], Coords]:
    """Which of ``fields`` each layer is (-1 for none), and the layers' dimensions and labels."""
    for arrangement in () if by_band else _ARRANGEMENTS:
        coords: Coords = {}
        places = {}
        for dim, key in arrangement.items():
            labels, index = np.unique([getattr(f, key) for f in fields], return_inverse=True)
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


@dataclass(frozen=True)
class _Layout:
    grid: Grid
    westward: bool
    northward: bool
    by_columns: bool
    #: Every second line runs the other way.
    zigzag: bool
    #: Columns to move from the end to the start, so that the globe begins at 180 W.
    roll: int

    def north_up(self, values: Array) -> Array:
        lines = values.reshape(self.grid.shape[:: -1 if self.by_columns else 1])
        if self.zigzag:
            lines[1::2] = lines[1::2, ::-1].copy()
        rows = lines.T if self.by_columns else lines
        rows = rows[:: -1 if self.northward else 1, :: -1 if self.westward else 1]
        return np.roll(rows, self.roll, axis=1) if self.roll else rows


def _layout(m: Any) -> _Layout | None:
    """The grid and scanning order of a message; None for a projection that is left to GDAL."""
    kind = m["gridType"]
    if what := _NO_ROWS.get(kind.partition("_")[0]):
        remedy = "ask its source for a regular grid, or interpolate it to one (cdo remapbil)"
        raise LocalcovError(f"it is GRIB on {what}, not a raster: {remedy}")
    if kind not in (*_ANGULAR, *_PROJECTED) or m.get("angleOfRotationInDegrees"):
        return None
    height, width = m["Ny"], m["Nx"]
    westward, northward = bool(m["iScansNegatively"]), bool(m["jScansPositively"])
    x, y = m["longitudeOfFirstGridPointInDegrees"], m["latitudeOfFirstGridPointInDegrees"]
    if kind in _ANGULAR:
        crs = _angular_crs(m)
        span = (m["longitudeOfLastGridPointInDegrees"] - x) * (-1 if westward else 1)
        rise = m["latitudeOfLastGridPointInDegrees"] - y
        dx, dy = (span % 360 or 360) / max(width - 1, 1), abs(rise) / max(height - 1, 1)
        if abs(dx * width - 360) < dx / 10:
            dx = 360 / width  # The first edition rounds to a thousandth of a degree.
        dx, dy, northward = dx if width > 1 else dy or 1.0, dy or dx, rise > 0
    else:
        text = m["projString"]
        if kind == "polar_stereographic" and (m["projectionCentreFlag"] & 128 or "ts=-" in text):
            # For the first edition, ecCodes gives northern latitudes at either pole.
            text = re.sub(r"(lat_ts|lat_0)=-?", r"\1=-", text)
        crs = pyproj.CRS(text)
        x, y = pyproj.Proj(crs)(x, y)
        dx, dy = (m[key] for key in _PROJECTED[kind])
    order = bool(m["jPointsAreConsecutive"]), bool(m.get("alternativeRowScanning"))
    west, north, roll = x - westward * dx * (width - 1), y + northward * dy * (height - 1), 0
    if kind in _ANGULAR:
        west = (west + 180) % 360 - 180
        if dx == 360 / width:  # As GDAL shows it.
            roll = math.floor((west + 180) / dx + 1e-6)
    transform = Affine(dx, 0, west - (roll + 0.5) * dx, 0, -dy, north + dy / 2)
    wkt = re.sub('"(unknown|undefined)"', f'"GRIB {kind}"', crs.to_wkt(), count=1)
    return _Layout(Grid.placed((height, width), transform, wkt), westward, northward, *order, roll)


def _angular_crs(message: Any) -> pyproj.CRS:
    if message.get("earthIsOblate"):
        earth = {"a": message["earthMajorAxisInMetres"], "b": message["earthMinorAxisInMetres"]}
    else:
        earth = {"R": message["radius"]}
    if not message["gridType"].startswith("rotated"):
        return pyproj.CRS({"proj": "longlat", **earth})
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": -message["latitudeOfSouthernPoleInDegrees"],
        "grid_north_pole_longitude": message["longitudeOfSouthernPoleInDegrees"] % 360 - 180,
        "earth_radius": earth.get("R") or earth["a"],
    }
    return pyproj.CRS.from_cf(pole)


def _read_box(
    path: str, places: list[Any], table: Array, layout: _Layout, decoding: Decoding, box: Box
) -> Array:
    """``table`` tells at which of ``places`` each layer is stored, as `_arranged` gives it."""
    from cfgrib.messages import MISSING_VAUE_INDICATOR

    values = np.full([part.stop - part.start for part in box], np.nan)
    for layer, index in np.ndenumerate(table[box[:-2]]):
        if index >= 0:
            with _messages(path) as messages:
                stored = np.atleast_1d(np.asarray(messages[places[index]]["values"], float))
            stored[stored == MISSING_VAUE_INDICATOR] = np.nan
            values[layer] = decoding(layout.north_up(stored)[box[-2:]])
    return values


def _open_with_gdal(location: Location, request: Request) -> Opened:
    """GDAL gives every message the first one's grid, and names no unit."""
    if not (tags := _gdal_tags(location)):
        raise LocalcovError(f"{location} is GRIB that GDAL cannot read: {_EXTRA}")
    bands, name = list(range(len(tags))), None
    if request.var is not None:
        if all(request.var != own["level"] for own in tags):
            name = choose(list(dict.fromkeys(t["GRIB_ELEMENT"] for t in tags)), request.var)
        bands = _bands_called(request.var, tags)
    bands = [bands[layer] for layer in request.chosen_layers(len(bands))]
    if not location.gdal_only:
        with location.open() as file:
            grids = list(_grid_sections(file))
        wanted = [grids[band] for band in bands] if len(grids) == len(tags) else grids
        if any(grid != grids[0] for grid in wanted):
            trouble = "its messages lie on different grids, and GDAL knows only the first"
            raise LocalcovError(f"{trouble}: {_EXTRA}")
    one = len(bands) == 1
    opened = open_gdal(location, Request(bands[0] + 1 if one else None, None, request.nodata))
    coords, attrs, advice = dict(opened.coords), dict(opened.attrs), opened.advice
    units = {tags[n].get("GRIB_UNIT", "").strip("[]") for n in bands}
    units = {"degC" if unit == "C" else unit for unit in units}
    if len(units) > 1:
        advice += (f"its layers differ in unit ({', '.join(sorted(units))}): choose with --var",)
    elif units - {"", "-"}:
        attrs["units"] = units.pop()
    times = [int(tags[n].get("GRIB_VALID_TIME", "0").split()[0]) for n in bands]
    if len({*times}) == 1:
        coords["time"] = xr.Variable((), np.datetime64(times[0], "s"), {"long_name": "time"})
    if not one and len(bands) < len(tags):
        coords["band"] = coords["band"][bands]
        shape, blocks = (len(bands), *opened.shape[1:]), (1, *opened.blocks[1:])
        opened = replace(opened, read=Selection(opened.read, 0, bands), shape=shape, blocks=blocks)
    return replace(opened, coords=coords, attrs=attrs, advice=advice, name=name)


def _bands_called(var: str, tags: Sequence[dict[str, str]]) -> list[int]:
    """Those with ``var`` as NCEP's name of the quantity, or as GDAL's of the level, from 0."""
    return [n for n, own in enumerate(tags) if var in (own["GRIB_ELEMENT"], own["level"])]


def _gdal_tags(location: Location) -> list[dict[str, str]]:
    with suppress(RasterioIOError), Access.to(location).open() as file:
        levels = zip(file.indexes, file.descriptions, strict=True)
        return [{"GRIB_ELEMENT": "", **file.tags(n), "level": level} for n, level in levels]
    return []


def _grid_sections(file: IO[bytes]) -> Iterator[bytes]:
    """The bytes that define each field's grid. GDAL does not tell, so skip to them by lengths."""
    start = 0
    while file.seek(start) == start and (skipped := file.read(1032).find(b"GRIB")) >= 0:
        file.seek(start := start + skipped)
        head = file.read(16)
        old = head[7:8] == b"\x01"
        end = start + max(int.from_bytes(head[4:7] if old else head[8:]), 16)
        if old:
            file.seek(start + 8 + int.from_bytes(head[8:11]))
            # Either the number of a standard grid, or a section whose first bytes are of levels.
            yield file.read(32)[5:] if head[15] & 128 else head[14:15]
        at, grid = start + 16, b""
        while not old and at < end - 4:
            file.seek(at)
            section = file.read(5)
            if section[4:] == b"\x03":
                grid = file.read(min(int.from_bytes(section[:4]) - 5, 1024))
            elif section[4:] == b"\x07":
                yield grid
            at += int.from_bytes(section[:4]) or end
        start = end
