"""What the names, attributes and values of coordinates say about a raster's axes."""

import json
import warnings
from collections.abc import Hashable, Mapping
from contextlib import suppress
from functools import lru_cache
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from affine import Affine

from localcov.errors import LocalcovError

GRID_MAPPING = "spatial_ref"
#: Metres in the units of length that coordinates are found with.
METRES = {"km": 1e3, "kilometer": 1e3, "kilometre": 1e3, "m": 1.0, "meter": 1.0, "metre": 1.0}

_RADIANS = ("rad", "radian")
_ANGLES = {
    "y": {"lat", "latitude", "lats", "xlat", "xlat_m"},
    "x": {"lon", "long", "longitude", "lons", "xlong", "xlong_m"},
}
_NAMES = {
    "y": {"y", "northing", "north", "rlat", "yc", "ny", "row", "rows", "line", "south_north"},
    "x": {"x", "easting", "east", "rlon", "xc", "nx", "col", "cols", "column", "west_east"},
}
_STANDARD_NAMES = {
    "y": {"projection_y_coordinate", "projection_y_angular_coordinate", "grid_latitude"},
    "x": {"projection_x_coordinate", "projection_x_angular_coordinate", "grid_longitude"},
}
_LAYER_NAMES = {"band", "bands", "channel", "depth", "level", "lev", "month", "time", "year"}
MAPPING_KEYS = {"crs_wkt", "spatial_ref", "grid_mapping_name", "GeoTransform"}
_PROJ_ATTRS = ("proj:wkt2", "proj:code", "proj:epsg", "proj:projjson")
CRS_ATTRS = ("_CRS", "crs", "crs_wkt", *_PROJ_ATTRS, "esri_pe_string")
#: Attributes in which GeoZarr, STAC and stackstac give a transform, and what goes with them.
TRANSFORM_ATTRS = ("spatial:transform", "proj:transform", "transform")
_WITH_TRANSFORM = ("spatial:registration", "spatial:dimensions", "spatial:shape", "proj:shape")
PLACING_ATTRS = (*CRS_ATTRS, *TRANSFORM_ATTRS, *_WITH_TRANSFORM)


def units_of(variable: Any) -> str:
    """The ``units`` attribute, in lower case and in the singular."""
    return str(variable.attrs.get("units", "")).strip().lower().removesuffix("s")


def metres_in(unit: str) -> float | None:
    """The metres in a unit of length, by any of its usual names."""
    name = unit.strip().lower()
    return (METRES | {"ft": 0.3048, "cm": 0.01, "mm": 0.001}).get(name.removesuffix("s"))


def angle_of(name: Hashable, variable: Any = None) -> str | None:
    """Tell a latitude ("y") from a longitude ("x") and from anything else (None)."""
    attrs = {} if variable is None else variable.attrs
    units = "" if variable is None else units_of(variable).replace("degrees", "degree")
    if units in METRES or units == "pixel":
        return None
    for axis, word, full in ("y", "north", "latitude"), ("x", "east", "longitude"):
        spellings = {f"degree_{word}", f"degree {word}", f"degree_{word[0]}", f"degree{word[0]}"}
        spellings.add(f"degree {full}")
        if units in spellings or str(attrs.get("standard_name")) == full:
            return axis
    short = str(name).lower().removeprefix("nav_")
    return next((axis for axis, names in _ANGLES.items() if short in names), None)


def axis_of(name: Hashable, variable: Any = None) -> str | None:
    """Tell a coordinate that runs north ("y") from one that runs east ("x") and from others."""
    attrs = {} if variable is None else variable.attrs
    for axis in "yx":
        has_standard_name = str(attrs.get("standard_name")) in _STANDARD_NAMES[axis]
        if has_standard_name or str(attrs.get("axis")).lower() == axis:
            return axis
    named = (axis for axis in "yx" if str(name).lower() in _NAMES[axis])
    return angle_of(name, variable) or next(named, None)


def axis_coordinate(raster: xr.DataArray | xr.Dataset, dim: Hashable) -> xr.DataArray | None:
    """The coordinate that places the pixels along ``dim``, which need not bear its name."""
    others = (c for name, c in raster.coords.items() if c.dims == (dim,) and axis_of(name, c))
    for found in [raster.coords[dim]] if dim in raster.coords else others:
        if found.dtype.kind in "iuf" and not found.chunks and units_of(found) != "pixel":
            return found
    return None


def _is_layer(raster: xr.DataArray, dim: Hashable) -> bool:
    if dim in raster.coords:
        coordinate = raster.coords[dim]
        if coordinate.dtype.kind not in "iuf" or str(coordinate.attrs.get("axis")) in ("T", "Z"):
            return True
    return str(dim).lower() in _LAYER_NAMES


def spatial_dims(raster: xr.DataArray) -> tuple[Hashable, Hashable]:
    """The dimensions of rows and columns: by CF attributes, else by name, else the last two."""
    if raster.ndim < 2:
        raise LocalcovError(f"a raster needs two dimensions, and this has {raster.ndim}")
    stated = np.ravel(raster.attrs.get("spatial:dimensions", ())).tolist()[-2:]  # GeoZarr's
    found: dict[str | None, Hashable] = {}
    if len(stated) == 2 and all(dim in raster.dims and not axis_of(dim) for dim in stated):
        found = {"y": stated[0], "x": stated[1]}
    for dim in raster.dims:
        coordinate = axis_coordinate(raster, dim)
        found[axis_of(dim) if coordinate is None else axis_of(coordinate.name, coordinate)] = dim
    named = [found[axis] for axis in "yx" if axis in found]
    rest = [dim for dim in raster.dims if dim not in named]
    plain = [dim for dim in rest if not _is_layer(raster, dim)]
    if len(plain) + len(named) >= 2:
        rest = plain
    x = found["x"] if "x" in found else rest.pop()
    return found["y"] if "y" in found else rest.pop(), x


def even_steps(values: Any, period: float | None = None) -> tuple[float, float, bool]:
    """The start and step of a line fitted to ``values``, and whether they are evenly spaced."""
    values = np.asarray(values, float)
    single = np.abs(values).max() < 1e38 and np.array_equal(values, values.astype(np.float32))
    jitter = float(np.spacing(np.float32(np.abs(values).max()))) if single else 0.0
    if period and np.abs(np.diff(values)).max() > period / 2:
        values = np.unwrap(values, period=period)
    index = np.arange(len(values))
    start, step = values[0], (values[-1] - values[0]) / index[-1]
    stray = values - (start + step * index)
    if np.abs(stray).max() > 1e-6 * abs(step):
        centred = index - index.mean()
        tilt = (stray * centred).sum() / (centred**2).sum()
        start, step = start + stray.mean() - tilt * index.mean(), step + tilt
        stray = values - (start + step * index)
    # They may stray by a tenth of a step, and by what storing them as float32 explains.
    even = step != 0 and np.abs(stray).max() <= abs(step) / 10 + jitter
    return float(start), float(step), bool(even)


def mapping_attrs(raster: xr.DataArray) -> Mapping[Any, Any]:
    """The attributes of the raster's CF grid mapping, whatever its variable is called."""
    named = str(raster.encoding.get("grid_mapping", raster.attrs.get("grid_mapping", "")))
    for name in (named.split(":")[0].strip(), GRID_MAPPING, *raster.coords):
        if name in raster.coords and MAPPING_KEYS & raster.coords[name].attrs.keys():
            return raster.coords[name].attrs
    return {}


@lru_cache(maxsize=64)
def parse_crs(text: str) -> pyproj.CRS:
    return pyproj.CRS.from_user_input(text)


@lru_cache(maxsize=64)
def same_crs(one: str | None, other: str | None) -> bool:
    if not one or not other or one == other:
        return one == other
    return parse_crs(one).equals(parse_crs(other), ignore_axis_order=True)


@lru_cache(maxsize=64)
def transformer(source: str | None, target: str | None) -> pyproj.Transformer | None:
    """From x and y in one CRS to another; None if they are the same, or either is unknown."""
    if not source or not target or same_crs(source, target):
        return None
    first, second = parse_crs(source), parse_crs(target)
    try:
        found = pyproj.Transformer.from_crs(first, second, always_xy=True)
    except pyproj.exceptions.ProjError:
        message = f"there is no way from the CRS {first.name} to {second.name}: correct one of them"
        raise LocalcovError(message) from None
    return None if found.definition.startswith("proj=noop") else found


@lru_cache(maxsize=64)
def degrees_crs(wkt: str) -> str:
    """The CRS of longitude and latitude in degrees on the same datum."""
    crs = parse_crs(wkt).to_2d()
    if crs.is_geographic and crs.axis_info[0].unit_name.lower().startswith("degree"):
        return wkt
    if crs.geodetic_crs is None:
        raise LocalcovError(f"the CRS {crs.name} is at no place on the globe: correct it")
    found: pyproj.CRS = crs.geodetic_crs
    if not found.axis_info[0].unit_name.lower().startswith("degree"):
        found = pyproj.crs.GeographicCRS(datum=found.datum)
    if crs.is_bound:
        found = pyproj.crs.BoundCRS(found, crs.target_crs, crs.coordinate_operation)
    return found.to_wkt()


@lru_cache(maxsize=64)
def cf_parameters(wkt: str) -> Mapping[str, Any]:
    with warnings.catch_warnings(action="ignore"):  # What CF's parameters leave out, the WKT has.
        try:
            found = parse_crs(wkt).to_cf()
        except KeyError:  # Pyproj knows no default for a parameter that was left out.
            return {"crs_wkt": wkt}
    if isinstance(parallel := found.get("standard_parallel"), float):
        pole = 90.0 * np.sign(parallel)
        origins = {"polar_stereographic": pole, "lambert_conformal_conic": parallel}
        if origin := origins.get(found["grid_mapping_name"]):  # CF needs it, and pyproj omits it.
            found.setdefault("latitude_of_projection_origin", float(origin))
    return found


def find_crs(mapping: Mapping[Any, Any], attrs: Mapping[Any, Any]) -> str | None:
    """The CRS as WKT, from a grid mapping or else from the attributes that other tools write.

    Raises `pyproj.exceptions.CRSError` for a grid mapping that makes no sense.
    """
    for key in ("crs_wkt", "spatial_ref"):
        if text := str(mapping.get(key, "")):
            crs = parse_crs(text)
            return text if "[" in text else crs.to_wkt()
    if "grid_mapping_name" in mapping:
        try:
            return pyproj.CRS.from_cf(dict(mapping)).to_wkt()
        except (KeyError, TypeError, ValueError) as error:
            raise pyproj.exceptions.CRSError(str(error)) from None
    for key in CRS_ATTRS:
        value = attrs.get(key)
        if isinstance(value, Mapping):
            value = json.dumps(value) if key == "proj:projjson" else value.get("wkt")
        # These names are no standard: the attribute may mean something else.
        if value is not None:
            with suppress(pyproj.exceptions.CRSError):
                return parse_crs(str(value)).to_wkt()
    return None


def crs_of(raster: xr.DataArray) -> str | None:
    """A raster's CRS as WKT. Satpy, MetPy and stackstac keep it in scalar coordinates."""
    mapping = dict(mapping_attrs(raster))
    if "grid_mapping_name" in mapping:  # CF gives the false origin in the unit of the axes.
        axis = axis_coordinate(raster, spatial_dims(raster)[1])
        unit = "" if axis is None else units_of(axis)
        height = mapping.get("perspective_point_height", 1) if unit in _RADIANS else 1
        for key in {"false_easting", "false_northing"} & mapping.keys():
            mapping[key] = (np.asarray(mapping[key], float) * METRES.get(unit, height)).item()
    if found := find_crs(mapping, raster.attrs):
        return found
    held = [getattr(raster.attrs.get("area"), "crs", None)]
    for name, variable in raster.coords.variables.items():
        if variable.ndim == 0 and (variable.dtype.kind == "O" or name in ("epsg", *CRS_ATTRS)):
            value = variable.values.item()
            held.append(value.to_pyproj() if hasattr(value, "to_pyproj") else value)
            if name in ("epsg", *CRS_ATTRS) and (found := find_crs({}, {"crs": held[-1]})):
                return found
    return next((crs.to_wkt() for crs in held if crs is not None and hasattr(crs, "to_wkt")), None)


def transform_in_attrs(attrs: Mapping[Any, Any], shape: tuple[int, int]) -> Affine | None:
    """The transform among a raster's attributes, unless they describe another shape."""
    area = attrs.get("area")
    if hasattr(area, "area_extent") and tuple(getattr(area, "shape", ())) == shape:
        left, bottom, right, top = area.area_extent  # type: ignore[union-attr]
        return Affine((right - left) / shape[1], 0, left, 0, (bottom - top) / shape[0], top)
    for key in (key for key in TRANSFORM_ATTRS if key in attrs):
        try:
            a, b, c, d, e, f = numbers = np.array(tuple(attrs[key])[:6], float).tolist()
            told = tuple(attrs.get(key.replace("transform", "shape"), shape))
        except (TypeError, ValueError):
            continue
        # Under the plain name, six numbers may as well be in GDAL's order.
        doubtful = key == "transform" and len(attrs[key]) == 6 and (b or d)
        if told == shape and np.isfinite(numbers).all() and a * e != b * d and not doubtful:
            if attrs.get("spatial:registration") == "node":
                c, f = c - (a + b) / 2, f - (d + e) / 2
            return Affine(a, b, c, d, e, f)
    return None


def read_gcps(mapping: Mapping[Any, Any]) -> tuple[tuple[float, ...], ...]:
    """Control points from the GeoJSON in which rioxarray keeps them."""
    found = mapping["gcps"]
    return tuple(
        (f["properties"]["col"], f["properties"]["row"], *[*f["geometry"]["coordinates"], 0][:3])
        for f in (json.loads(found) if isinstance(found, str) else found)["features"]
    )


def write_gcps(gcps: tuple[tuple[float, ...], ...]) -> str:
    features = []
    for number, (column, row, *place) in enumerate(gcps, 1):
        properties = {"id": str(number), "info": "", "row": row, "col": column}
        geometry = {"type": "Point", "coordinates": place}
        features.append({"type": "Feature", "properties": properties, "geometry": geometry})
    return json.dumps({"type": "FeatureCollection", "features": features})


def stored_transform(mapping: Mapping[Any, Any]) -> Affine | None:
    """The GeoTransform of a grid mapping, if it has a valid one."""
    text = mapping.get("GeoTransform", "")
    with suppress(TypeError, ValueError):
        numbers = [float(v) for v in (text.split() if isinstance(text, str) else text)]
        transform = Affine.from_gdal(*numbers)
        return transform if np.isfinite(numbers).all() and transform.determinant else None
    return None


def to_crs_units(axis: xr.DataArray, x: xr.DataArray, crs: pyproj.CRS | None) -> float:
    """The factor from the unit of ``axis`` to that of the CRS or, with no CRS, to that of ``x``."""
    # CF lets coordinates be in kilometres, or in radians of scan, under a CRS in metres.
    units = units_of(axis)
    if crs is None or not crs.is_projected:
        return METRES[units] / METRES[units_of(x)] if {units, units_of(x)} <= {*METRES} else 1.0
    if units in _RADIANS:
        return float(crs.to_cf().get("perspective_point_height", 1.0))
    # A label of metres is often a default: only kilometres overrule the CRS.
    return 1e3 / crs.axis_info[0].unit_conversion_factor if METRES.get(units) == 1e3 else 1.0
