"""The one reader of tables: text, Parquet, Excel and vector files, point clouds, and frames."""

import io
import json
import os
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypedDict, Unpack

import fsspec
import numpy as np
import pandas as pd
import pyproj
import xarray as xr
from numpy.typing import NDArray

from localcov import checks
from localcov.errors import LocalcovError, LocalcovWarning
from localcov.io.location import Location, is_url, without_credentials
from localcov.io.retries import retry
from localcov.io.tables import geometry, limits
from localcov.io.tables import header as table_header
from localcov.io.tables.cells import DATE, RawColumn, number, tidy
from localcov.io.tables.header import Column
from localcov.io.tables.text import read_text
from localcov.io.tables.workbook import read_workbook
from localcov.io.tables.writing import write_table
from localcov.io.vectors.files import is_vector
from localcov.metadata import keys

__all__ = ["Column", "Reading", "is_table", "read_table", "write_table"]

_SUFFIX = re.compile(
    r"\.(csv|tsv|tab|txt|dat|psv|(geo)?parquet|pq|xls[xmb]?|ods)(\.(gz|bz2|xz|zip))?$", re.I
)
_USUAL_NODATA = (-9999.0, -999.0, -99999.0, -999.9, -9999.9, -32768.0)
_Found = list[RawColumn] | dict[str, NDArray[Any]]


class Reading(TypedDict, total=False):
    """What settles a table that can be read in more than one way."""

    sheet: str | None
    decimal: str | None
    date_format: str | None
    nodata: float | str | None
    #: For fsspec. They may be secret, so they are never recorded.
    storage_options: Mapping[str, object] | None


def is_table(source: object) -> bool:
    """Whether ``source`` is a table, as against a raster."""
    if isinstance(source, xr.Dataset):
        return len(source.sizes) == 1
    if not isinstance(source, str | os.PathLike):
        return isinstance(source, pd.DataFrame | Mapping)
    path = os.fspath(source)
    if not _SUFFIX.search(_shown(path)):
        return _is_cloud(path) or is_vector(path)
    if path.lower().endswith(".txt") and os.path.isfile(path):
        with open(path, "rb") as file:
            return not file.read(20).lstrip().lower().startswith(b"ncols")  # An ASCII grid.
    return True


def _is_cloud(path: str) -> bool:
    return _shown(path).lower().endswith((".las", ".laz"))


def _shown(path: str) -> str:
    return without_credentials(path) if is_url(path) else path


def read_table(
    source: Any,
    columns: Sequence[Column],
    *,
    dates: Collection[str] = (),
    **reading: Unpack[Reading],
) -> pd.DataFrame:
    """Read ``columns`` of a file or a frame, in that order and under the names asked for.

    A column may be given as a tuple of names, of which the first that is present is taken. Values
    are float64, with NaN for what is missing or infinite; a column named in ``dates`` may be
    datetime64 instead. Every record is kept. ``attrs`` holds ``localcov_input`` and, for a table
    with point geometry, ``crs_wkt``: the geometry stands in for coordinate columns that are absent.
    """
    if unknown := sorted(reading.keys() - Reading.__annotations__.keys()):
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    if (decimal := reading.get("decimal")) is not None:
        checks.choice("decimal", decimal, (".", ","))
    columns = list(dict.fromkeys(columns))
    if isinstance(source, str | os.PathLike):
        where = _shown(os.fspath(source))
        found, crs = _from_file(os.fspath(source), columns, where, reading)
    else:
        where = "the table"
        found, crs = _from_frame(_as_frame(source), columns, where)
    frame = _convert(found, dates, where, reading)
    if frame.empty:
        raise LocalcovError(f"{where} has a header but no rows")
    frame.attrs = {keys.INPUT: "a table" if where == "the table" else where, "crs_wkt": crs}
    return frame


def _convert(found: _Found, dates: Collection[str], where: str, reading: Reading) -> pd.DataFrame:
    nodata = None if reading.get("nodata") is None else tidy(str(reading["nodata"]))
    date_format = reading.get("date_format")
    result = {}
    for name, column in found.items() if isinstance(found, dict) else ((c.name, c) for c in found):
        if not isinstance(column, RawColumn):
            values = column
        elif name in dates and (date_format or column.hold_dates()):
            values = column.dates(date_format, nodata)
        else:
            values = column.numbers(reading.get("decimal"), nodata)
        if values.dtype.kind != "M":
            values = _mask(values, nodata, f"column {name!r} of {where}")
        elif name not in dates:
            raise LocalcovError(f"column {name!r} of {where} holds dates, where numbers are needed")
        result[name] = values
    frame = pd.DataFrame(result, copy=False)
    return frame if where == "the table" else _without_totals(frame, where)


def _mask(values: NDArray[Any], nodata: str | None, what: str) -> NDArray[np.float64]:
    marker = None if nodata is None else number(nodata, "," if "," in nodata else ".")
    missing = np.isinf(values) if marker is None else np.isinf(values) | (values == marker)
    if missing.any():
        values = np.where(missing, np.nan, values)
    lowest = np.fmin.reduce(values, initial=np.inf)
    if lowest in _USUAL_NODATA and not ((values > lowest) & (values < lowest / 2)).any():
        warnings.warn(
            f"{what} holds {lowest:g} in {np.sum(values == lowest):,} rows: "
            f"if that marks a missing value, give --nodata {lowest:g}",
            LocalcovWarning,
            stacklevel=2,
        )
    return values


def _without_totals(frame: pd.DataFrame, where: str) -> pd.DataFrame:
    """Leave out a last row that has no label but is the sum of the others in every column."""
    if len(frame) < 5 or frame.shape[1] < 2 or any(kind.kind == "M" for kind in frame.dtypes):
        return frame
    last, total = frame.iloc[-1], [np.nansum(frame[name].to_numpy()[:-1]) for name in frame]
    if np.allclose(last, total, rtol=1e-6, atol=0) and (last.abs() > frame[:-1].abs().max()).any():
        message = f"the last row of {where} is the total of the others, and is left out"
        warnings.warn(message, LocalcovWarning, stacklevel=2)
        return frame.iloc[:-1]
    return frame


def _from_file(
    path: str, columns: Sequence[Column], where: str, reading: Reading
) -> tuple[_Found, str | None]:
    storage = reading.get("storage_options")
    if _is_cloud(path):
        location = Location.of(path, storage)
        return _from_frame(geometry.cloud_frame(location, columns, where), columns, where)
    if not _SUFFIX.search(where) and (is_vector(path) or path.lower().endswith(".gpkg")):
        return _from_frame(geometry.shapes_frame(path, storage), columns, where)
    if os.path.isdir(path) or path.lower().endswith(".nc"):
        return _from_frame(_stored_frame(path, where), columns, where)
    content = _content(Location.of(path, storage), where)
    if content.startswith(b"PAR1"):
        return _from_frame(_parquet(io.BytesIO(content), where), columns, where)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(content, columns, where, reading.get("sheet")), None
    limits.check_rows(content.count(b"\n") - 1, where)
    fast = not reading.get("date_format")
    return read_text(content, columns, where, reading.get("decimal"), fast), None


def _content(location: Location, where: str) -> bytes:
    compression = fsspec.utils.infer_compression(where.lower())

    def whole() -> bytes:
        with location.fs.open(location.path, "rb", compression=compression) as file:
            return limits.read_within_limits(file, location.info.get("size") or 0, where)

    with location.explaining_errors(shown=where):
        try:
            return retry(whole, where)
        except FileNotFoundError:
            raise LocalcovError(f"{where} does not exist") from None


def _stored_frame(path: str, where: str) -> pd.DataFrame:
    if not path.rstrip("/").lower().endswith((".nc", ".zarr")):
        return _parquet(path, where)
    with Location.of(path).explaining_errors(shown=where), xr.open_dataset(path) as dataset:
        return _as_frame(dataset)


def _parquet(file: Any, where: str) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import parquet

    try:
        if not isinstance(file, str):
            limits.check_rows(parquet.read_metadata(file).num_rows, where)
        table = parquet.read_table(file)
    except (pa.ArrowException, OSError) as error:
        raise LocalcovError(f"{where} is not a whole Parquet table: save it again") from error
    frame: pd.DataFrame = table.to_pandas()
    if geo := json.loads((table.schema.metadata or {}).get(b"geo", "{}")):
        name = geo["primary_column"]
        crs = geo["columns"][name].get("crs", "OGC:CRS84")
        frame.attrs = {"geometry": name, "crs_wkt": pyproj.CRS(crs).to_wkt() if crs else None}
    return frame


def _as_frame(source: Any) -> pd.DataFrame:
    if isinstance(source, pd.DataFrame):
        return source
    if isinstance(source, pd.Series):
        return source.to_frame()
    if isinstance(source, xr.Dataset) and len(source.sizes) == 1:
        return source.to_dataframe()
    if isinstance(source, Mapping) and not isinstance(source, xr.Dataset):
        try:
            return pd.DataFrame(dict(source))
        except ValueError as error:
            raise LocalcovError(f"the columns do not make a table: {error}") from error
    raise LocalcovError(
        f"a table is a path, a data frame or a dict of columns, not this {type(source).__name__}"
    )


def _from_frame(
    frame: pd.DataFrame, columns: Sequence[Column], where: str
) -> tuple[dict[str, Any], str | None]:
    series = [frame.iloc[:, i] for i in range(frame.shape[1])]
    header: list[Any] = list(frame.columns)
    for index, level in enumerate(frame.index.names):
        if level is not None and level not in header:
            series.append(pd.Series(frame.index.get_level_values(index)))
            header.append(level)
    found: dict[str, Any] = {}
    points, crs = geometry.places_in(frame, columns, header, where)
    for column in columns:
        if column in points:
            found[table_header.names_of(column)[0]] = points[column]
        else:
            [(name, position)] = table_header.match(header, [column], where)
            found[name] = _series_values(series[position], name, where)
    return found, crs


def _series_values(series: "pd.Series[Any]", name: str, where: str) -> Any:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype.kind == "M":
        return pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy(DATE)
    if series.dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan)
    return RawColumn(name, series.tolist(), range(1, len(series) + 1), f"{where}, row")
