"""A second raster, such as a guide or a mask, brought lazily onto the first.

`second_raster` puts it on the same grid, and `matched` then pairs their layers by their labels.
"""

import itertools
import json
import os
import warnings
from collections import Counter
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import tokenize

from localcov.errors import LocalcovError, LocalcovWarning, warn
from localcov.ground.coordinates import parse_crs, transformer
from localcov.ground.grid import Grid
from localcov.ground.units import UNKNOWN, conversion, heights
from localcov.ground.warping import Warped
from localcov.io.export.reading import open_written
from localcov.io.location import is_url
from localcov.io.readers.opened import WhichVariable
from localcov.io.readers.reading import open_raster
from localcov.io.readers.stack import dates_in
from localcov.metadata import keys, read_classes
from localcov.numerics import Integers
from localcov.rasters import dask_arrays as da
from localcov.rasters.source import as_raster, holds_items

#: Labels as text, under their kind: "names", "dates", "numbers" or "count". The last is for a
#: file's bands, which are counted from 1 whatever they hold, so that it is no true label.
_Labels = dict[str, list[str]]
#: The start of a year. An ISO date cut to 19, 16, 10, 7 or 4 characters names a second, a minute,
#: a day, a month or a year.
_START, _WIDTHS = "0000-01-01 00:00:00", (19, 16, 10, 7, 4)
_REMEDY = "give it one for each, or take one layer of each raster (--band N and FILE:N, or a file)"


def open_second(given: Any, storage_options: Mapping[str, Any] | None = None) -> xr.DataArray:
    """Open a path, or ``FILE:NAME`` for a variable or band of it, or take an array as it is.

    Of a result with several variables, its map of classes is meant.
    """
    if not isinstance(given, str | os.PathLike):
        if isinstance(given, xr.Dataset):
            given = next((v for v in given.values() if read_classes(v.attrs)), given)
        if isinstance(given, xr.Dataset) or holds_items(given):
            return as_raster(given)
        array = given.copy(deep=False) if isinstance(given, xr.DataArray) else _as_data_array(given)
        array.encoding = array.encoding | {keys.SURVEYED: True}  # A mask's zeros are no collar.
        return as_raster(array)
    path, name = os.fspath(given), ""
    file, _, last = path.rpartition(":")
    if is_url(file) and "/" in file.partition("://")[2]:
        named = "/" not in last and "." not in last and "?" not in file
    else:
        named = not os.path.exists(path) and os.path.exists(os.path.expanduser(file))
    if named and last:
        path, name = file, last
    band = int(name) if name.isdecimal() else None
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*(solid areas of 0|in a colour table)", LocalcovWarning)
        opened = partial(open_raster, path, band=band, storage_options=storage_options)
        try:
            return opened(var=None if band else name or None)
        except WhichVariable as error:
            result: Any = {} if name else open_written(path, storage_options) or {}
            if classes := [n for n, v in result.items() if read_classes(v.attrs)]:
                return opened(var=str(classes[0]))
            raise LocalcovError(str(error).replace(" with --var", ", as in FILE:NAME")) from None


def _as_data_array(given: Any) -> xr.DataArray:
    array = given if hasattr(given, "ndim") else np.asarray(given)
    if array.ndim < 2:
        raise LocalcovError("a second raster must be a path, or an array of rows and columns")
    return xr.DataArray(array, dims=[*(f"dim_{i}" for i in range(array.ndim - 2)), "y", "x"])


def second_raster(
    given: Any,
    like: xr.DataArray,
    what: str,
    resampling: Literal["smooth", "nearest"] = "smooth",
    storage_options: Mapping[str, Any] | None = None,
    *,
    same_unit: bool = False,
) -> xr.DataArray:
    """``given`` on the grid of ``like``, and NaN where it does not reach. ``what`` names it.

    Its further dimensions come first and keep their coordinates, for `matched`; those of
    length 1 are dropped. Smooth is bilinear, over all the pixels that a finer raster has there, and
    cubic for a raster that is much coarser. ``same_unit`` converts to the unit of ``like``.
    """
    grid = Grid.of(like)
    if isinstance(given, str | os.PathLike | xr.DataArray | xr.Dataset) or holds_items(given):
        second = open_second(given, storage_options)
        own = Grid.of(second)
    else:  # A bare array has the order of dimensions of ``like``.
        given = _as_data_array(given)
        spatial = tuple(dim for dim in like.dims if dim in grid.dims)
        dims = like.dims if given.ndim == like.ndim else (*given.dims[:-2], *spatial)
        second = open_second(xr.DataArray(given.data, dims=dims))
        own = Grid(grid.dims, (second.sizes[grid.dims[0]], second.sizes[grid.dims[1]]))
    encoding = {k: v for k, v in second.encoding.items() if k != "grid_mapping"}
    single = {dim: 0 for dim, size in second.sizes.items() if size == 1 and dim not in own.dims}
    second = second.isel(single).transpose(..., *own.dims)
    if same_unit:
        second = _converted(second, own, like, what)
    own, grid = _horizontal(own), _horizontal(grid)
    if (flips := _flips(own, grid)) is not None:
        data = second.variable.isel(flips).data
    elif own.transform is None or grid.transform is None:
        raise LocalcovError(
            f"{what} has {own.shape[0]} x {own.shape[1]} pixels and the raster {grid.shape[0]} x "
            f"{grid.shape[1]}, and they are not both georeferenced: put them on one grid first"
        )
    else:
        warped = Warped(da.Sliceable(second.variable), own, grid, resampling == "nearest")
        if not warped.overlap.size:
            remedy = "check the file and the CRS of each"
            raise LocalcovError(f"{what} covers another area than the raster: {remedy}")
        data = in_chunks(warped, da.identity(second.variable), own, grid, resampling)
    layers = second.dims[:-2]
    coords = {n: c.variable for n, c in like.coords.items() if {*c.dims} <= {*grid.dims}}
    coords = {n: c for n, c in coords.items() if n not in layers and not _dates_of(like[n])}
    for label, c in second.coords.items():
        if {*c.dims} <= {*layers} and (c.dims or _dates_of(c)):
            coords[label] = c.variable
    attrs = {key: value for key, value in second.attrs.items() if key != "grid_mapping"}
    found = xr.DataArray(data, coords, (*layers, *grid.dims), attrs=attrs)
    found.name, found.encoding = second.name, encoding
    return found


def in_chunks(pixels: Any, *identifying: object) -> da.Array:
    """A lazy raster as a dask array. Its name, which ``resume`` compares, hashes the rest."""
    name, ndim = f"{da.DECODED}-{tokenize(*identifying)}", pixels.ndim
    chunks, meta = (1,) * (ndim - 2) + (da.CHUNK, da.CHUNK), np.empty((0,) * ndim, pixels.dtype)
    return da.from_array(pixels, chunks, name=name, meta=meta)


def _horizontal(grid: Grid) -> Grid:
    """The grid without its vertical CRS, which moves no pixel."""
    if grid.crs_wkt and heights(grid.crs_wkt)[0]:
        return replace(grid, crs_wkt=parse_crs(grid.crs_wkt).to_2d().to_wkt())
    return grid


def _converted(second: xr.DataArray, own: Grid, like: xr.DataArray, what: str) -> xr.DataArray:
    """``second`` in the unit of ``like``, with a warning of whatever cannot be reconciled."""
    (unit, level), (to, to_level) = heights(own.crs_wkt), heights(Grid.of(like).crs_wkt)
    unit = str(second.attrs.get("units") or "").replace(UNKNOWN, "") or unit
    to = str(like.attrs.get("units") or "").replace(UNKNOWN, "") or to
    if level and to_level and level != to_level:
        remedy = "bring them to one vertical datum first, or the offset counts as change"
        warn(f"{what} is measured {level}, and the raster {to_level}: {remedy}")
    change = conversion(unit, to)
    # Where only one declares a unit, the other most likely shares it, unless that is feet.
    feet = abs((conversion(unit or to, "ft") or (0,))[0] - 1) < 1e-3
    if change is None and ((unit and to) or feet):
        units = f"the unit of {what} is {unit or UNKNOWN}, and the raster's {to or UNKNOWN}"
        warn(f"{units}: nothing is converted, so check that they are the same")
    if change is None or change == (1, 0):
        return second
    data = da.chunked(second.variable, dict.fromkeys(own.dims, da.CHUNK)).data
    return second.copy(deep=False, data=data * change[0] + change[1]).assign_attrs(units=to)


def _flips(own: Grid, grid: Grid) -> dict[Any, slice] | None:
    """The reversals of axes that put the pixels of ``own`` on those of ``grid``, if any do."""
    if own.shape != grid.shape:
        return None
    if own.transform is None or grid.transform is None:
        return {}
    if transformer(own.crs_wkt, grid.crs_wkt) is not None:
        return None
    rows, columns = grid.shape
    # This takes the columns and rows of ``own`` to those of ``grid``.
    matrix = np.linalg.solve(*np.reshape([grid.transform[:], own.transform[:]], (2, 3, 3)))
    corners = np.array([[0, columns, 0], [0, 0, rows], [1, 1, 1]])
    flipped = np.diag(matrix)[:2] < 0
    expected = np.where(flipped[:, None], [[columns], [rows]] - corners[:2], corners[:2])
    if np.abs((matrix @ corners)[:2] - expected).max() > 0.01:
        return None
    return {dim: slice(None, None, -1) for dim, f in zip(own.dims, flipped[::-1], strict=True) if f}


def matched(second: xr.DataArray, like: xr.DataArray, what: str, spare: int = 0) -> xr.DataArray:
    """``second``, from `second_raster`, with its layers in the order and dimensions of ``like``.

    A single layer serves all. A layer of ``like`` with no partner is an error, unless ``spare``
    layers are allowed, as for guides. Then it gets NaN, and a dimension that has no partners at
    all is kept, under the name ``spare_<dim>``.
    """
    spatial = second.dims[-2:]
    free = [d for d in like.dims if d not in spatial] + [n for n in like.coords if not like[n].ndim]
    for dim in second.dims[:-2]:
        size, theirs = second.sizes[dim], _labels(second, dim)
        others = [dim] if dim in free else [d for d in free if d not in second.dims]
        others = [d for d in others if like[d].size > 1 or size > spare]
        ways = [(d, *way) for d in others for way in _ways(_labels(like, d), theirs, d == dim)]
        own, labels, at = max(ways, key=lambda way: (way[2] >= 0).mean(), default=(None, [], None))
        alike = [d for d in others if like[d].size == size and (d == dim or not spare)]
        if at is None and len(alike) == 1:
            own, at = alike[0], np.arange(size)
            if theirs.keys() - {"count"} and _labels(like, own).keys() - {"count"}:
                warn(f"{what} has other labels along {dim} than the raster: paired by position")
        elif at is None and not spare:
            raise LocalcovError(
                f"{what} has {size} layers along {dim}, and the raster other layers: give one for "
                "all (FILE:NAME picks a band or variable), or one for each"
            )
        if at is not None and (lone := [labels[i] for i in np.flatnonzero(at < 0)]):
            more = f" and {len(lone) - 3} more" * (len(lone) > 3)
            lack = f"{what} has no single layer for {', '.join(lone[:3])}{more}"
            lack = lack.replace(_START[10:], "")
            if not spare or (len(lone) == len(at) and size > spare):
                raise LocalcovError(f"{lack}: {_REMEDY}")
            if len(lone) == len(at):
                warn(f"{lack}, so each of its layers guides them all")
                at = None
            else:
                warn(f"{lack}, so they are filled without it")
        second = second.drop_vars([n for n, c in second.coords.items() if dim in c.dims])
        if at is None:
            second = second.rename({dim: f"spare_{dim}"})
            continue
        free.remove(own)
        encoding = second.encoding
        if not np.array_equal(at, np.arange(size)):
            second = second.isel({dim: at if len(at) > 1 else at[0]})
        if (at < 0).any():
            second = second.where(xr.Variable(dim, at >= 0))
        second = second.rename({dim: own}) if len(at) > 1 and own != dim else second
        second.encoding = encoding
    return second


def in_years_of(second: xr.DataArray, like: xr.DataArray, what: str) -> xr.DataArray:
    """``second`` unlabelled and in the order of ``like``, if it has its days in other years."""
    for dim, own in itertools.product(second.dims[:-2], like.dims):
        theirs, ours = _labels(second, dim).get("dates", []), _labels(like, own).get("dates", [])
        if theirs and len(theirs) == len(ours) and _by_date(ours, theirs).max() < 0:
            years = int(min(ours)[:4]) - int(min(theirs)[:4])
            at = _by_date(ours, [f"{int(date[:4]) + years:04}{date[4:]}" for date in theirs])
            if at.min() >= 0:
                warn(f"{what} has other years: pairing {ours[0][:10]} with {theirs[at[0]][:10]}")
                labels = [name for name, c in second.coords.items() if dim in c.dims]
                return second.drop_vars(labels).isel({dim: at})
    return second


def warn_of_one_date(second: xr.DataArray, like: xr.DataArray, what: str) -> None:
    """Say so if ``second`` is one dated layer, and ``like`` has other dates."""
    ours, theirs = ([*filter(None, map(_dates_of, a.coords.values()))] for a in (like, second))
    if second.ndim == 2 and ours and theirs:
        days = {date[:10] for dates in theirs for date in dates}
        dates = max(ours, key=lambda dates: (len(dates), dates[0][:10] in days))
        if other := [date[:10] for date in dates if date[:10] not in days]:
            warn(f"{what} has the date {min(days)}, but is also laid on {other[0]}: check that")


def _dates_of(coordinate: xr.DataArray) -> list[str]:
    """A coordinate's dates in any calendar, as ISO text to the second. Empty if it has none."""
    if coordinate.ndim > 1 or coordinate.dtype.kind not in "MO":
        return []
    values = np.atleast_1d(coordinate.values)
    if hasattr(values[0], "calendar"):
        return list(xr.CFTimeIndex(values).round("s").strftime("%Y-%m-%d %H:%M:%S"))
    if values.dtype.kind == "M" or hasattr(values[0], "year"):
        return list(map(str, pd.to_datetime(values, utc=True).tz_localize(None).round("s")))
    return []


def _labels(raster: xr.DataArray, dim: Hashable) -> _Labels:
    """What the layers along ``dim``, or a scalar coordinate of that name, are called."""
    found: _Labels = {}
    along = [c for name, c in raster.coords.items() if name == dim or c.dims == (dim,)]
    along.sort(key=lambda c: c.name != dim)
    if dim in raster.coords and not _dates_of(along[0]):
        values = np.atleast_1d(along[0].values)
        if values.dtype.kind in "iuf":
            found["numbers"] = [f"{v:.6g}" if v % 1 else f"{v:.0f}" for v in values.tolist()]
            names = json.loads(along[0].attrs.get(keys.NAMES, "{}"))
            values = np.array([names[n] for n in found["numbers"] if n in names])
        if len(values) == along[0].size:
            texts = pd.Index(values.astype(str) if values.dtype.kind == "S" else values)
            found["names"] = [str(text).strip().casefold() for text in texts]
            if (dates := dates_in(list(map(str, texts)))) is not None:
                along.append(xr.DataArray(dates))
    if dated := next(filter(None, map(_dates_of, along)), None):
        found["dates"] = dated
    if dim == "band" and found.get("numbers") == [str(n + 1) for n in range(raster[dim].size)]:
        found["count"] = found.pop("numbers")
    return found


def _ways(ours: _Labels, theirs: _Labels, namesakes: bool) -> list[tuple[list[str], Integers]]:
    """Each way to pair two dimensions: our labels, and the index of each one's partner or -1."""
    ways = []
    for kind in "names", "dates", "numbers":
        if kind in ours and kind in theirs:
            at = (_by_date if kind == "dates" else _partners)(ours[kind], theirs[kind])
            # Names with nothing in common, or numbers of another dimension, tell of other things.
            if {"names": at.max(), "dates": 0, "numbers": 0 if namesakes else at.min()}[kind] >= 0:
                ways.append((ours[kind], at))
    for kinds in [("numbers", "count"), ("count", "numbers")] * (namesakes and not ways):
        at = _partners(ours.get(kinds[0], [""]), theirs.get(kinds[1], []))
        if at.min() >= 0:  # Bands that were picked from a file, or put in another order.
            ways.append((ours[kinds[0]], at))
    return ways


def _partners(ours: list[str], theirs: list[str]) -> Integers:
    if ours == theirs:
        return np.arange(len(ours))
    counts = Counter(theirs)
    index = {label: i for i, label in enumerate(theirs) if counts[label] == 1}
    return np.array([index.get(label, -1) for label in ours])


def _by_date(ours: list[str], theirs: list[str]) -> Integers:
    """Partners at the finest resolution that gives the most, so long as it confuses no layers."""
    best = _partners(ours, theirs)
    for width in _WIDTHS[1:]:
        cut = [[date[:width] for date in dates] for dates in (ours, theirs)]
        whole = [all(date[width:] == _START[width:] for date in dates) for dates in (ours, theirs)]
        apart = len({*cut[0]}) == len({*ours})
        # A daily layer serves each hour of its day. Months must be stamped as months on one side.
        if len({*cut[1]}) == len({*theirs}) and (apart or (width >= 10 and whole[1])):
            at = _partners(*cut)
            if width >= 10 and (at >= 0).sum() > (best >= 0).sum():
                best = at
            elif width < 10 and any(whole) and at.min() >= 0 > best.min():
                warn(f"paired by month or year, as {ours[0][:10]} with {theirs[at[0]][:10]}")
                return at
    return best
