"""A second raster, such as a guide or a mask, brought lazily onto the grid of the first."""

from __future__ import annotations

import os
import warnings
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.ground.coordinates import parse_crs, transformer
from localcov.ground.grid import Grid
from localcov.ground.units import UNKNOWN, conversion, heights
from localcov.ground.warping import Warped
from localcov.io.export.reading import open_written
from localcov.io.location import is_url
from localcov.io.pairing import dates_of
from localcov.io.readers.opened import WhichVariable
from localcov.io.readers.reading import open_raster
from localcov.metadata import keys
from localcov.metadata.classes import read_classes
from localcov.numerics.arrays import Floats
from localcov.rasters.naming import chunked, identity
from localcov.rasters.source import DECODED, as_raster, holds_items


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

    Its further dimensions come first and keep their coordinates, for `pairing.matched`; those of
    length 1 are dropped. Smooth is bilinear, over all the pixels that a finer raster has there, and
    cubic for a raster that is much coarser. ``same_unit`` converts to the unit of ``like``.
    """
    grid = Grid.of(like)
    if not isinstance(given, str | os.PathLike | xr.DataArray | xr.Dataset) and not holds_items(
        given
    ):
        given = _as_data_array(given)
        spatial = tuple(dim for dim in like.dims if dim in grid.dims)
        dims = like.dims if given.ndim == like.ndim else (*given.dims[:-2], *spatial)
        given = xr.DataArray(given.data, dims=dims)
        second = open_second(given)
        own = Grid(grid.dims, (second.sizes[grid.dims[0]], second.sizes[grid.dims[1]]))
    else:
        second = open_second(given, storage_options)
        own = Grid.of(second)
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
            "{} has {} x {} pixels and the raster {} x {}, and".format(
                what, *own.shape, *grid.shape
            )
            + " they are not both georeferenced: put them on one grid first"
        )
    else:
        warped = Warped(second.variable, own, grid, resampling == "nearest")
        if not warped.overlaps():
            raise LocalcovError(
                f"{what} covers another area than the raster: check the file and the CRS of each"
            )
        name = f"{DECODED}-{tokenize(identity(second.variable), own, grid, resampling)}"
        chunks = (1,) * (second.ndim - 2) + (2048,) * 2
        meta = np.empty((0,) * second.ndim, second.dtype)
        data = da.from_array(warped, chunks, name=name, meta=meta)
    layers = second.dims[:-2]
    coords = {n: c.variable for n, c in like.coords.items() if {*c.dims} <= {*grid.dims}}
    coords = {n: c for n, c in coords.items() if n not in layers and not dates_of(like[n])}
    for label, c in second.coords.items():
        if {*c.dims} <= {*layers} and (c.dims or dates_of(c)):
            coords[label] = c.variable
    attrs = {key: value for key, value in second.attrs.items() if key != "grid_mapping"}
    found = xr.DataArray(data, coords, (*layers, *grid.dims), attrs=attrs)
    found.name, found.encoding = second.name, encoding
    return found


def _horizontal(grid: Grid) -> Grid:
    """The grid without its vertical CRS, which moves no pixel."""
    if grid.crs_wkt and heights(grid.crs_wkt)[0]:
        return replace(grid, crs_wkt=parse_crs(grid.crs_wkt).to_2d().to_wkt())
    return grid


def _converted(second: xr.DataArray, own: Grid, like: xr.DataArray, what: str) -> xr.DataArray:
    """``second`` in the unit of ``like``, with a warning of whatever cannot be reconciled."""
    (unit, level), (to, to_level) = heights(own.crs_wkt), heights(Grid.of(like).crs_wkt)
    unit, to = (
        str(a.attrs.get("units") or "").replace(UNKNOWN, "") or implied
        for a, implied in ((second, unit), (like, to))
    )
    doubts, change = [], conversion(unit, to)
    if level and to_level and level != to_level:
        doubts.append(
            f"{what} is measured {level}, and the raster {to_level}: bring them to one "
            "vertical datum first, or the offset counts as change"
        )
    # Where only one declares a unit, the other most likely shares it, unless that is feet.
    feet = abs((conversion(unit or to, "ft") or (0,))[0] - 1) < 1e-3
    if change is None and ((unit and to) or feet):
        doubts.append(
            f"the unit of {what} is {unit or UNKNOWN}, and the raster's {to or UNKNOWN}: "
            "nothing is converted, so check that they are the same"
        )
    for doubt in doubts:
        warnings.warn(doubt, LocalcovWarning, stacklevel=4)
    if change is None or change == (1, 0):
        return second
    data = chunked(second.variable, dict.fromkeys(own.dims, 2048)).data * change[0] + change[1]
    return second.copy(deep=False, data=data).assign_attrs(units=to)


def _to_pixels(own: Grid, grid: Grid) -> Floats:
    """The matrix from the columns and rows of ``own`` to those of ``grid``, in one CRS."""
    assert own.transform is not None
    assert grid.transform is not None
    return np.linalg.solve(*np.reshape([grid.transform[:], own.transform[:]], (2, 3, 3)))


def _flips(own: Grid, grid: Grid) -> dict[Any, slice] | None:
    """The reversals of axes that put the pixels of ``own`` on those of ``grid``, if any do."""
    if own.shape != grid.shape:
        return None
    if own.transform is None or grid.transform is None:
        return {}
    if transformer(own.crs_wkt, grid.crs_wkt) is not None:
        return None
    (rows, columns), matrix = grid.shape, _to_pixels(own, grid)
    corners = np.array([[0, columns, 0], [0, 0, rows], [1, 1, 1]])
    flipped = np.diag(matrix)[:2] < 0
    expected = np.where(flipped[:, None], [[columns], [rows]] - corners[:2], corners[:2])
    if np.abs((matrix @ corners)[:2] - expected).max() > 0.01:
        return None
    return {dim: slice(None, None, -1) for dim, f in zip(own.dims, flipped[::-1], strict=True) if f}
