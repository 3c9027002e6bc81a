"""Positions along a series, which may be dates, and lengths in their unit."""

import datetime
import os
import re
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError
from localcov.io.readers.reading import open_raster
from localcov.io.tables.reading import is_table
from localcov.numerics.arrays import Floats
from localcov.rasters.source import as_raster

#: Every cell is read in one graph, which cannot be resumed. The land at 30 m has about this many.
_MOST_CELLS = 200 * 10**9

DAYS = "days"
_DURATION = re.compile(r"\s*([\d.]+)\s*(s|sec|min|h|hour|d|day|w|week|y|yr|year)s?\s*", re.I)
_IN_DAYS = {"s": 1 / 86400, "m": 1 / 1440, "h": 1 / 24, "d": 1, "w": 7, "y": 365.25}
Length = float | str | datetime.timedelta | np.timedelta64


def opened_if_raster(data: Any, value: str | None, reading: Any) -> Any:
    """Open ``data`` if it is the path of a raster, and else return it as it is.

    The options that opening uses are removed from ``reading``.
    """
    if not isinstance(data, str | os.PathLike) or is_table(data) or value is not None:
        return data
    storage = reading.pop("storage_options", None)
    return open_raster(data, nodata=reading.pop("nodata", None), storage_options=storage)


def as_array(data: Any) -> xr.DataArray:
    """Any array, or a pandas Series along its index."""
    if isinstance(data, pd.Series):
        data = xr.DataArray(data.astype(float).rename_axis(str(data.index.name or "x")))
    array = as_raster(data)
    if array.size > _MOST_CELLS:
        raise LocalcovError(
            f"the array has {array.size:,} cells, past this method's limit of {_MOST_CELLS:,}: "
            "take a part of it, as localcov ingest --bounds does"
        )
    return array


def positions(values: Any, name: Hashable, unit: str | None = None) -> tuple[Floats, str]:
    """Numbers and their unit. Dates become days, and a missing one NaN."""
    values = np.asarray(values)
    if values.dtype.kind in "biuf":
        return values.astype(float, copy=False), unit or f"unit of {name}"
    try:
        start = values[np.argmin(pd.isna(values))]
        return np.asarray(pd.to_timedelta(values - start) / pd.Timedelta(days=1)), DAYS
    except (TypeError, ValueError) as error:
        raise LocalcovError(f"{name} must hold numbers or dates: choose another") from error


def positions_along(array: xr.DataArray, dim: Hashable) -> tuple[Floats, str]:
    """The coordinate of a dimension, or 0, 1, 2, ... if it has none."""
    if dim not in array.dims:
        known = ", ".join(map(str, array.dims))
        raise LocalcovError(f"there is no dimension {dim!r}: choose from {known}")
    if dim not in array.coords:
        return np.arange(array.sizes[dim], dtype=float), "sample"
    found, unit = positions(array[dim].values, dim, array[dim].attrs.get("units"))
    if not np.isfinite(found).all():
        raise LocalcovError(f"the coordinate {dim} has missing values: drop those first")
    return found, unit


def length(name: str, value: Length | None, unit: str, zero: bool = False) -> float | None:
    """A length above 0 (or 0 itself, if ``zero``). Along dates it may be a duration, as "36h"."""
    if value is None or (isinstance(value, str) and value == "auto"):
        return None
    days = None
    if isinstance(value, datetime.timedelta | np.timedelta64):
        days = pd.Timedelta(value) / pd.Timedelta(days=1)
    elif isinstance(value, str) and (match := _DURATION.fullmatch(value)):
        days = checks.number(name, match[1]) * _IN_DAYS[match[2][0].lower()]
    if days is not None and unit != DAYS:
        raise LocalcovError(f"{name} is a duration, but the positions are not dates: give a number")
    given = value if days is None else days
    return checks.number(name, given, 0) if zero else checks.positive(name, given)


def format_length(value: float, unit: str) -> str:
    """A length for a message."""
    named = not unit.startswith("unit of") and unit != "map unit"
    return f"{float(f'{value:.3g}'):,.10g}" + f" {unit}" * named
