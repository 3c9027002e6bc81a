"""From the named arrays of a NetCDF, HDF5, Zarr or NumPy file to one raster, by CF's rules."""

import math
import posixpath
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from localcov.errors import LocalcovError
from localcov.ground import coordinates
from localcov.ground.coordinates import GRID_MAPPING, MAPPING_KEYS
from localcov.ground.grid import Coords
from localcov.io.location import Location
from localcov.io.readers.formats import LONGEST_SIDE, MODULUS, check_header
from localcov.io.readers.opened import Box, Opened, Pixels, Reader, Request, Selection, choose
from localcov.numerics import Array
from localcov.rasters.dask_arrays import CHUNK, from_array
from localcov.rasters.decoding import STORAGE_ATTRS, Advice, Decoding, with_multiplier
from localcov.rasters.source import joined_longitudes
from localcov.rasters.survey import SENTINELS

#: What NetCDF leaves in values that were never written. By its conventions a byte has no such
#: marker, since every one of so few values is likely to be real.
_NETCDF_FILLS = {
    "i2": 1 - 2**15,
    "i4": 1 - 2**31,
    "i8": 2 - 2**63,
    "u2": 2**16 - 1,
    "u4": 2**32 - 1,
    "u8": 2**64 - 2,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_REFERENCE_ATTRS = ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures")
#: The arrays of two numbers by which GMT's older format describes a grid.
_GMT_PAIRS = "x_range", "y_range", "dimension"


@dataclass(frozen=True)
class StoredArray:
    """One array of a file, undecoded."""

    read: Reader
    #: None if the file gives no names.
    dims: tuple[str, ...] | None
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    attrs: Mapping[str, Any]
    blocks: tuple[int, ...]
    #: The value of parts that were never written, if the format gives one apart from ``attrs``.
    fill: float | None = None


#: The arrays of a file, by their paths.
Arrays = Mapping[str, StoredArray]
_Attrs = Mapping[str, Any]


def netcdf_fill(dtype: np.dtype[Any]) -> float | None:
    """What marks a gap in a NetCDF variable that declares no ``_FillValue``."""
    return _NETCDF_FILLS.get(dtype.str[1:])


def open_variable(location: Location, arrays: Arrays, attrs: _Attrs, request: Request) -> Opened:
    """The raster among ``arrays``. ``attrs`` are the file's."""
    arrays = _with_gmt_rows(arrays, attrs)
    path = choose(_raster_paths(arrays, every=request.var is not None), request.var)
    stored = arrays[path]
    check_header(stored.shape, stored.blocks, stored.dtype.itemsize)
    if stored.dims is None or len(set(stored.dims)) < len(stored.dims):
        arrays = _with_dims(arrays, path)
    dims = arrays[path].dims or ()
    product = f"{location.name} {attrs.get('SHORTNAME')} {attrs.get('ShortName')}"
    decoding, advice = _decoding(stored, request, product)
    coords = _coordinates(location, arrays, path)
    kept = {key: attrs[key] for key in coordinates.CRS_ATTRS if key in attrs}
    kept |= {key: value for key, value in stored.attrs.items() if key not in STORAGE_ATTRS}
    blank = xr.DataArray(np.broadcast_to(np.float32(0), stored.shape), coords, dims, None, kept)
    spatial = [dims.index(str(dim)) for dim in coordinates.spatial_dims(blank)]
    layers = [axis for axis in range(len(dims)) if axis not in spatial]
    fixed: dict[int, int] = {}
    if request.band is not None:
        sizes = [stored.shape[axis] for axis in layers]
        (layer,) = request.chosen_layers(math.prod(sizes))
        fixed = dict(zip(layers, map(int, np.unravel_index(layer, sizes)), strict=True))
        blank = blank.isel({dims[axis]: index for axis, index in fixed.items()})
    order = tuple(axis for axis in (*layers, *spatial) if axis not in fixed)
    axes = [(dims[axis], stored.shape[axis], stored.blocks[axis]) for axis in order]
    dims, shape, blocks = zip(*axes, strict=True)
    read: Reader = partial(_read_variable, stored.read, decoding, order, fixed)
    start, joined = joined_longitudes(blank.coords.to_dataset())
    if start:
        read = Selection(read, -1, range(start, start + shape[-1]), shape[-1])
    coords, name = dict((joined if start else blank).coords.variables), posixpath.basename(path)
    opened = Opened(read, dims, shape, decoding.dtype, blocks, decoding, coords, kept, name or None)
    zero_fill = stored.fill == 0 and not decoding.markers and request.nodata is None
    return _with_grid_mapping(replace(opened, path=path, advice=advice, zero_fill=zero_fill))


def _read_variable(
    read: Reader, decoding: Decoding, order: tuple[int, ...], fixed: Mapping[int, int], box: Box
) -> Array:
    """Read the stored axes ``order``, at one place on each of the ``fixed`` ones."""
    parts = {axis: slice(index, index + 1) for axis, index in fixed.items()}
    parts |= dict(zip(order, box, strict=True))
    values = read(tuple(parts[axis] for axis in sorted(parts)))
    values = np.abs(values) if values.dtype.kind == "c" else values
    return decoding(values.transpose(list(parts))[(0,) * len(fixed)])


def _referenced(stored: StoredArray, *keys: str) -> list[str]:
    return [name.rstrip(":") for key in keys for name in str(stored.attrs.get(key, "")).split()]


def _raster_paths(arrays: Arrays, every: bool) -> list[str]:
    """The arrays that could be meant: not coordinates or cell bounds, unless asked by name."""
    maps = [path for path, s in arrays.items() if len(s.shape) >= 2 and s.dtype.kind in "biufc"]
    referenced = (name for s in arrays.values() for name in _referenced(s, *_REFERENCE_ATTRS))
    helpers = set(map(posixpath.basename, referenced))
    names = {path: posixpath.basename(path) for path in maps}
    helpers |= {name for name in names.values() if name.endswith(("_bnds", "_bounds"))}
    angles = {path for path, name in names.items() if coordinates.angle_of(name, arrays[path])}
    data = [path for path, name in names.items() if name not in helpers and path not in angles]
    return list(dict.fromkeys(data + maps)) if every else data or maps


def _decoding(stored: StoredArray, request: Request, product: str) -> tuple[Decoding, Advice]:
    attrs, advice = with_multiplier(stored.attrs, product)
    dtype = stored.dtype
    if dtype.kind == "c":
        dtype, advice = np.finfo(dtype).dtype, (*advice, MODULUS)
    decoding, fill = Decoding.of(dtype, attrs), stored.fill
    if fill and math.isfinite(fill) and fill not in decoding.markers:
        decoding = replace(decoding, markers=(*decoding.markers, fill))
        if fill not in SENTINELS and abs(fill) < 255 and request.nodata is None:
            remedy = "if it is data, pass --nodata nan"
            advice += (f"the store's fill value {fill:g} is taken as missing: {remedy}",)
    return decoding.with_nodata(request.nodata), advice


def _with_dims(arrays: Arrays, path: str) -> Arrays:
    """Name the axes of an array that has no names, after coordinates beside it if they fit."""
    stored, named = arrays[path], dict(arrays)
    dims = [*(f"dim_{axis}" for axis in range(len(stored.shape) - 2)), "y", "x"]
    beside = {
        coordinates.axis_of(posixpath.basename(other), array): other
        for other, array in arrays.items()
        if len(array.shape) == 1 and posixpath.dirname(other) == posixpath.dirname(path)
    }
    for axes in ("yx", "xy") if {"y", "x"} <= beside.keys() else ():
        if tuple(arrays[beside[axis]].shape[0] for axis in axes) == stored.shape[-2:]:
            dims[-2:] = [posixpath.basename(beside[axis]) for axis in axes]
            for axis, dim in zip(axes, dims[-2:], strict=True):
                named[beside[axis]] = replace(arrays[beside[axis]], dims=(dim,))
            break
    return named | {path: replace(stored, dims=tuple(dims))}


def _coordinates(location: Location, arrays: Arrays, path: str) -> Coords:
    stored = arrays[path]
    sizes = dict(zip(stored.dims or (), stored.shape, strict=True))
    names = [*sizes, *_referenced(stored, "coordinates", "grid_mapping"), GRID_MAPPING, "crs"]
    for other, array in arrays.items():
        if coordinates.axis_of(name := posixpath.basename(other), array) and array.shape:
            names.append(name)
    coords: Coords = {}
    for name in dict.fromkeys(names):
        # CF looks in the variable's own group, and then in each one above.
        places = (posixpath.normpath(up / name).lstrip("/") for up in PurePosixPath(path).parents)
        if (place := next((p for p in places if p in arrays and p != path), None)) is None:
            continue
        array, name = arrays[place], posixpath.basename(name)
        if MAPPING_KEYS & array.attrs.keys() and math.prod(array.shape) <= 1:
            coords[name] = xr.Variable((), 0, dict(array.attrs))
            continue
        own = array.dims or ((name,) if len(array.shape) == 1 else ())
        spanned = list(zip(own, array.shape, strict=False))
        if array.dtype == "S1" and own and own[-1] not in sizes:
            spanned.pop()  # The letters of a label.
        if len(own) == len(array.shape) and all(sizes.get(dim) == n for dim, n in spanned):
            coords[name] = _coordinate(location, name, replace(array, dims=own))
    return coords


def _coordinate(location: Location, name: str, array: StoredArray) -> xr.Variable:
    """A coordinate, decoded. A large two-dimensional one stays lazy."""
    if math.prod(array.shape) > (CHUNK**2 if len(array.shape) > 1 else LONGEST_SIDE):
        pixels = Pixels(array.read, array.shape, array.dtype.newbyteorder("="), location)
        chunks = (1,) * (pixels.ndim - 2) + (CHUNK, CHUNK)
        values = from_array(pixels, chunks, name=False, meta=np.empty(0, pixels.dtype))
    else:
        values = np.asarray(array.read(tuple(slice(0, size) for size in array.shape)))
        if values.dtype.kind in "iuf":
            values = values.astype(values.dtype.newbyteorder("="))
        elif values.dtype.kind in "OT":
            texts = [v.decode(errors="replace") if isinstance(v, bytes) else v for v in values.flat]
            values = np.array(texts, str).reshape(values.shape)
    attrs = {key: value for key, value in array.attrs.items() if key not in _REFERENCE_ATTRS}
    raw = xr.Dataset({name: xr.Variable(array.dims or (), values, attrs)})
    with warnings.catch_warnings(action="ignore"):
        try:
            variable = xr.decode_cf(raw, decode_timedelta=False)[name].variable
        except (ValueError, OverflowError):  # Such as "months since", which stay numbers.
            variable = xr.decode_cf(raw, decode_times=False)[name].variable
        return xr.Variable(variable.dims, variable.data, variable.attrs)


def _with_grid_mapping(opened: Opened) -> Opened:
    """Put the CRS and transform where rioxarray looks for them, wherever the file had them."""
    grid = opened.grid
    if (grid.caveat or grid.curved) and not grid.transform and grid.crs_wkt is None:
        return opened
    blank = opened.labelled()
    coords = {name: c for name, c in opened.coords.items() if not MAPPING_KEYS & c.attrs.keys()}
    has_no_axes = all(coordinates.axis_coordinate(blank, dim) is None for dim in grid.dims)
    if grid.rotated or grid.label_shift or has_no_axes:
        coords |= grid.coords()
    elif (mapping := grid.grid_mapping()) is not None:
        coords[GRID_MAPPING] = mapping
    dropped = {*_REFERENCE_ATTRS, *coordinates.PLACING_ATTRS}
    attrs = {key: value for key, value in opened.attrs.items() if key not in dropped}
    return replace(opened, coords=coords, attrs=attrs)


def _with_gmt_rows(arrays: Arrays, attrs: _Attrs) -> Arrays:
    """GMT's older grid as ``z(y, x)`` with coordinates. Other files' arrays stay unchanged."""
    # That format, in which ETOPO1 is published, keeps its rows end to end in one dimension.
    shapes = {name: array.shape for name, array in arrays.items()}
    if len(shapes.get("z", ())) != 1 or any(shapes.get(name) != (2,) for name in _GMT_PAIRS):
        return arrays
    z = arrays["z"]
    pairs = (arrays[name].read((slice(0, 2),)).tolist() for name in _GMT_PAIRS)
    (west, east), (south, north), sides = pairs
    width, height = map(int, sides)
    if min(width, height) < 1 or width * height != z.shape[0]:
        message = f"this GMT grid declares {width} x {height} nodes and holds {z.shape[0]}"
        raise LocalcovError(f"{message}: check how it was made")
    # With a node offset of 1 the ranges are the cells' edges, and otherwise their centres.
    inset = 0.5 * int(z.attrs.get("node_offset", attrs.get("node_offset", 0)))
    units = str(arrays["x_range"].attrs.get("units", "")).lower()
    degrees = "degree" in units or "lon" in units or (east - west, south, north) == (360, -90, 90)

    def axis(name: str, first: float, last: float, size: int, way: str) -> StoredArray:
        centres = first + (last - first) * (np.arange(size) + inset) / (size - 1 + 2 * inset or 1)
        own = {"units": f"degrees_{way}" if degrees else units}
        return StoredArray(centres.__getitem__, (name,), (size,), centres.dtype, own, (size,))

    kept = {key: value for key, value in z.attrs.items() if key != "node_offset"}
    read, shape = partial(_read_flat_rows, z.read, width), (height, width)
    return {
        "z": StoredArray(read, ("y", "x"), shape, z.dtype, kept, (1, width), z.fill),
        "y": axis("y", north, south, height, "north"),
        "x": axis("x", west, east, width, "east"),
    }


def _read_flat_rows(read: Reader, width: int, box: Box) -> Array:
    rows, columns = box
    return read((slice(rows.start * width, rows.stop * width),)).reshape(-1, width)[:, columns]
