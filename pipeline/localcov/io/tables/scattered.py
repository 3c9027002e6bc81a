"""Reading scattered points and the places to predict at, and recording a result's provenance."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Unpack

import numpy as np
import pandas as pd
import pyproj
import xarray as xr

from localcov.errors import LocalcovError
from localcov.io.tables.cells import Column, clean_name
from localcov.io.tables.reading import SIDE, Reading, read_table
from localcov.metadata import keys
from localcov.metadata.description import provenance
from localcov.points import places
from localcov.points.places import LATITUDES, LONGITUDES, Ground, Places, Sample


@dataclass(frozen=True)
class Points:
    """A table of scattered points, and the name under which it is recorded."""

    sample: Sample
    location: str
    dated: bool = False  # The column ``time`` held dates, which are now days since 1970.
    #: For each column that held text, the names that its numbers from 0 now stand for.
    labels: Mapping[str, Sequence[str]] = field(default_factory=dict)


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


def read_places(
    sample: Sample, at: Any, resolution: float | None, **reading: Unpack[Reading]
) -> Places:
    """The rows of ``at`` (a table, or an array of x and y), or else a grid over the sample."""
    ground = sample.ground
    if (at is None) == (resolution is None):
        message = "say where, with either --at PLACES (a table) or --resolution SIZE (a grid)"
        raise LocalcovError(message)
    if resolution is not None:
        return Places.covering(ground, sample.xy, resolution)
    if isinstance(at, np.ndarray | list | tuple):
        return Places(ground, _pairs(at, ground))
    reading = {**reading, "sheet": None, "date_format": None}
    columns = place_columns(ground)
    if hasattr(at, "geometry") and hasattr(at, "crs"):
        at = at.geometry.to_frame() if at.ndim == 1 else at[[at.geometry.name]]
        columns = [places.X_NAMES, places.Y_NAMES]
    frame = read_table(at, columns, **reading)
    xy = frame.to_numpy()
    if (given := frame.attrs["crs_wkt"]) and ground.crs_wkt and given != ground.crs_wkt:
        move = pyproj.Transformer.from_crs(given, ground.crs_wkt, always_xy=True)
        xy = np.column_stack(move.transform(*xy.T))
        xy[np.isinf(xy)] = np.nan
    ground.check(xy, frame.attrs[keys.INPUT])
    return Places(ground, xy)


def place_columns(ground: Ground) -> list[Column]:
    """The columns of the coordinates in a table of places."""
    axes = (ground.x, LONGITUDES), (ground.y, LATITUDES)
    return [(name, *alike) if clean_name(name) in alike else name for name, alike in axes]


def _pairs(at: Any, ground: Ground) -> np.ndarray:
    try:
        xy = np.atleast_2d(np.array(at, dtype=float))
    except (TypeError, ValueError):
        xy = np.empty(0)
    if xy.ndim != 2 or xy.shape[1] != 2:
        raise LocalcovError("at must be a table, or an array with one row of x and y per place")
    ground.check(xy, "the places")
    return xy


def record(
    result: xr.Dataset,
    estimator: str,
    options: Mapping[str, Any],
    location: str,
    sources: Sequence[object] = (),
) -> xr.Dataset:
    """Add the provenance to ``result``. Files among ``sources`` will not be written over."""
    options = {name: value for name, value in options.items() if name != "storage_options"}
    result.attrs = provenance(estimator, options, location) | result.attrs
    files = [source for source in sources if isinstance(source, str | os.PathLike)]
    result.encoding[keys.SOURCES] = list(map(os.path.abspath, filter(os.path.exists, files)))
    return result
