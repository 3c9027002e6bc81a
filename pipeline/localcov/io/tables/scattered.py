"""What is read from a table: scattered points, places to predict at, or positions in a series."""

import datetime
import os
import re
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError
from localcov.ground.coordinates import transformer
from localcov.io.readers.reading import open_raster
from localcov.io.tables.cells import Column, clean_name
from localcov.io.tables.reading import SIDE, Reading, is_table, read_table
from localcov.metadata import keys, provenance
from localcov.numerics import Floats
from localcov.points import places
from localcov.points.places import LATITUDES, LONGITUDES, Ground, Places, Sample
from localcov.rasters.source import as_raster


class Points(NamedTuple):
    """A table of scattered points, and the name under which it is recorded."""

    sample: Sample
    location: str
    dated: bool  # The column ``time`` held dates, which are now days since 1970.
    #: For each column that held text, the names that its numbers from 0 now stand for.
    labels: Mapping[str, Sequence[str]]


def read_points(
    table: Any,
    x: str | None,
    y: str | None,
    values: Sequence[str],
    *,
    crs: Any = None,
    time: str | None = None,
    labels: Sequence[str] = (),
    censored: str | None = None,
    error: str | None = None,
    **reading: Unpack[Reading],
) -> Points:
    """Read the complete rows. Without ``x`` and ``y``, the usual names or the geometry serve.

    With a ``censored`` column, the last of the sample's values is the `SIDE` of `read_table`.
    A limit or a zero there needs no value in the column ``error``, which is then 0.
    """
    if x is not None and y is not None and places.name_degrees(y, x):
        x, y = y, x
    named = [name for name in (x, y, *values) if name is not None]
    if len(set(map(clean_name, named))) < len(named):
        raise LocalcovError(f"one column is named twice among {', '.join(map(str, named))}")
    usual = places.X_NAMES, places.Y_NAMES
    x_names, y_names = (tuple(n for n in names if n not in named) for names in usual)
    dates = [] if time is None else [time]
    columns = [x or x_names, y or y_names, *values]
    frame = read_table(table, columns, dates=dates, labels=labels, censored=censored, **reading)
    names = {}
    for name in (name for name in labels if frame[name].dtype.kind != "f"):
        codes, texts = pd.factorize(frame[name], sort=True)
        frame[name], names[name] = np.where(codes < 0, np.nan, codes), list(texts)
    if censored:
        frame[SIDE], values = frame.get(SIDE, 0.0), [*values, SIDE]
    if censored and error:
        undetected = (frame[SIDE] != 0) | (frame[censored] == 0)
        frame[error] = frame[error].mask(undetected & frame[error].isna(), 0.0)
    if dated := time is not None and frame[time].dtype.kind == "M":
        frame[time] = days(frame[time])
    x, y = frame.columns[:2]
    if (x in LONGITUDES) != (y in LATITUDES) and x not in named and y not in named:
        raise LocalcovError(f"the columns {x} and {y} are not a pair: name them with --x and --y")
    ground = Ground.of(x, y, frame.attrs["crs_wkt"] if crs is None else crs)
    xy = frame[[x, y]].to_numpy()
    ground.check(xy, frame.attrs[keys.INPUT])
    sample = Sample.of(ground, xy, frame[list(values)].to_numpy())
    return Points(sample, frame.attrs[keys.INPUT], dated, names)


def days(dates: Any) -> Any:
    """Days since 1970 began in UTC."""
    return (pd.to_datetime(dates, utc=True) - pd.Timestamp(0, tz="UTC")) / pd.Timedelta(days=1)


def read_places(ground: Ground, at: Any, **reading: Unpack[Reading]) -> Places:
    """The rows of ``at``, which is a table, or an array of x and y."""
    if isinstance(at, np.ndarray | list | tuple):
        ground.check(xy := checks.pairs("at", at), "the places")
        return Places(ground, xy)
    reading = {**reading, "sheet": None, "date_format": None}
    columns = place_columns(ground)
    if hasattr(at, "geometry") and hasattr(at, "crs"):
        at = at.geometry.to_frame() if at.ndim == 1 else at[[at.geometry.name]]
        columns = [places.X_NAMES, places.Y_NAMES]
    frame = read_table(at, columns, **reading)
    xy = frame.to_numpy()
    if (move := transformer(frame.attrs["crs_wkt"], ground.crs_wkt)) is not None:
        xy = np.column_stack(move.transform(*xy.T))
        xy[np.isinf(xy)] = np.nan
    ground.check(xy, frame.attrs[keys.INPUT])
    return Places(ground, xy)


def place_columns(ground: Ground) -> list[Column]:
    """The columns of the coordinates in a table of places."""
    axes = (ground.x, LONGITUDES), (ground.y, LATITUDES)
    return [(name, *alike) if clean_name(name) in alike else name for name, alike in axes]


def record(
    result: xr.Dataset, method: str, options: Mapping[str, Any], location: str, *sources: object
) -> xr.Dataset:
    """Add the provenance to ``result``. Files among ``sources`` will not be written over."""
    options = {name: value for name, value in options.items() if name != "storage_options"}
    result.attrs = provenance(method, options, location) | result.attrs
    files = [source for source in sources if isinstance(source, str | os.PathLike)]
    result.encoding[keys.SOURCES] = list(map(os.path.abspath, filter(os.path.exists, files)))
    return result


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
