"""The one reader of tables: text, Parquet, Excel and vector files, point clouds, and frames."""

import io
import os
import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from typing import Any, TypedDict, Unpack

import numpy as np
import pandas as pd
import pyarrow as pa
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError, warn
from localcov.io.location import Location, is_url, without_credentials
from localcov.io.readers.formats import is_stac
from localcov.io.tables import cells
from localcov.io.tables.cells import Column, RawColumn, count_summary_rows
from localcov.io.tables.files import check_rows, read_bytes, read_text, read_workbook
from localcov.io.tables.geometry import cloud_frame, places_in, shapes_frame
from localcov.io.vectors.files import is_vector
from localcov.metadata import keys
from localcov.numerics import Array, Floats

_SUFFIX = re.compile(
    r"\.(csv|tsv|tab|txt|dat|psv|(geo)?parquet|pq|xls[xmb]?|ods)(\.(gz|bz2|xz|zip))?$", re.I
)
_CLOUDS = (".las", ".laz")
#: What messages call a table that is no file.
_IN_MEMORY = "the table"
SIDE = "< or >"
_USUAL_NODATA = (-9999.0, -999.0, -99999.0, -999.9, -9999.9, -32768.0)

#: Columns by their names: each a `RawColumn`, or else an array of floats or of dates.
_Columns = dict[str, Any]


class Reading(TypedDict, total=False):
    """The options of reading a table. Most settle what is ambiguous in it."""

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
    if not _SUFFIX.search(shown := _display_name(path)):
        if path.lower().endswith("json") and os.path.isfile(path) and is_stac(Location.of(path)):
            return False
        return shown.lower().endswith(_CLOUDS) or is_vector(path)
    return not (path.lower().endswith(".txt") and is_ascii_grid(path))


def is_ascii_grid(source: object) -> bool:
    if not (isinstance(source, str | os.PathLike) and os.path.isfile(source)):
        return False
    with open(source, "rb") as file:
        return file.read(20).lstrip().lower().startswith(b"ncols")


def _display_name(path: str) -> str:
    return without_credentials(path) if is_url(path) else path


def read_table(
    source: Any,
    columns: Sequence[Column],
    *,
    dates: Collection[str] = (),
    labels: Collection[str] = (),
    censored: str | None = None,
    **reading: Unpack[Reading],
) -> pd.DataFrame:
    """Read ``columns`` of a file or a frame, in that order and under the names asked for.

    A column may be given as a tuple of names, of which the first that is present is taken. Values
    are float64, with NaN for what is missing or infinite; a column named in ``dates`` may be
    datetime64 instead, and one in ``labels`` text. The column ``censored`` may hold cells such as
    <0.5, and the further column `SIDE` is then -1 for those and 1 for >. Totals are left out.
    ``attrs`` holds ``localcov_input`` and, for a table with point geometry, ``crs_wkt``: the
    geometry stands in for coordinate columns that are absent.
    """
    if unknown := sorted(reading.keys() - Reading.__annotations__.keys()):
        raise TypeError(f"got an unexpected keyword argument {unknown[0]!r}")
    if (decimal := reading.get("decimal")) is not None:
        checks.choice("decimal", decimal, (".", ","))
    columns = list(dict.fromkeys(columns))
    if isinstance(source, str | os.PathLike):
        where = _display_name(os.fspath(source))
        table = _read_file(os.fspath(source), columns, where, reading)
    else:
        where, table = _IN_MEMORY, _as_frame(source)
    found, crs = (table, None) if isinstance(table, dict) else _from_frame(table, columns, where)
    frame = _convert(found, dates, labels, censored, where, reading)
    if frame.empty:
        raise LocalcovError(f"{where} has a header but no rows")
    frame.attrs = {keys.INPUT: "a table" if where == _IN_MEMORY else where, "crs_wkt": crs}
    return frame


def _convert(
    columns: _Columns,
    dates: Collection[str],
    labels: Collection[str],
    censored: str | None,
    where: str,
    reading: Reading,
) -> pd.DataFrame:
    """Parse the cells, and leave out the rows of totals that may end a file."""
    nodata = None if reading.get("nodata") is None else cells.clean_cell(str(reading["nodata"]))
    date_format, first = reading.get("date_format"), next(iter(columns.values()))
    size = len(first.values if isinstance(first, RawColumn) else first)
    errors: dict[int, str] = {}
    aside: dict[str, Any] = {}  # What tells nothing of totals.
    for name, column in list(columns.items()):
        if not isinstance(column, RawColumn):
            if column.dtype.kind == "M" and name not in dates:
                message = f"column {name!r} of {where} holds dates, where numbers are needed"
                raise LocalcovError(message)
        elif name != censored and name in labels and column.holds_text(nodata):
            aside[name] = columns.pop(name).labels(nodata)
        elif not (name in dates and (date_format or column.holds_dates())):
            if name == censored:
                column, aside[SIDE] = column.without_signs(nodata)
            columns[name], unread = column.numbers(reading.get("decimal"), nodata)
            errors = unread | errors
    kept = size - (0 if where == _IN_MEMORY else count_summary_rows(columns.values(), errors, size))
    if min(errors, default=kept) < kept:
        raise LocalcovError(errors[min(errors)])
    for index in range(kept, size):
        numbered = isinstance(first, RawColumn)
        row = f"{first.where} {first.rows[index]}" if numbered else f"{where}, record {index + 1}"
        warn(f"{row} is a summary, such as the total of the others, and is left out")
    for name, column in columns.items():
        if isinstance(column, RawColumn):
            columns[name] = replace(column, values=column.values[:kept]).dates(date_format, nodata)
        elif column.dtype.kind != "M":
            columns[name] = _mask_nodata(column[:kept], nodata, f"column {name!r} of {where}")
    return pd.DataFrame({name: own[:kept] for name, own in (columns | aside).items()}, copy=False)


def _mask_nodata(values: Array, nodata: str | None, what: str) -> Floats:
    """Set infinities and ``nodata`` to NaN, and warn of a value that looks like a nodata mark."""
    marker = None if nodata is None else cells.parse_number(nodata, "," if "," in nodata else ".")
    missing = np.isinf(values) if marker is None else np.isinf(values) | (values == marker)
    if missing.any():
        values = np.where(missing, np.nan, values)
    lowest = np.fmin.reduce(values, initial=np.inf)
    if lowest in _USUAL_NODATA and not ((values > lowest) & (values < lowest / 2)).any():
        remedy = f"if that marks a missing value, give --nodata {lowest:g}"
        warn(f"{what} holds {lowest:g} in {np.sum(values == lowest):,} rows: {remedy}")
    return values


def _read_file(path: str, columns: Sequence[Column], where: str, reading: Reading) -> Any:
    """A frame or, from text and workbooks, just the `_Columns` that are wanted."""
    storage = reading.get("storage_options")
    if where.lower().endswith(_CLOUDS):
        return cloud_frame(Location.of(path, storage), columns, where)
    if not _SUFFIX.search(where) and (is_vector(path) or path.lower().endswith(".gpkg")):
        return shapes_frame(path, storage)
    if os.path.isdir(path) and not path.rstrip("/").lower().endswith((".nc", ".zarr")):
        return _read_parquet(path, where)
    if os.path.isdir(path) or path.lower().endswith(".nc"):
        with Location.of(path).explaining_errors(shown=where), xr.open_dataset(path) as dataset:
            return _as_frame(dataset)
    content = read_bytes(Location.of(path, storage), where)
    if content.startswith(b"PAR1"):
        return _read_parquet(io.BytesIO(content), where)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(content, columns, where, reading.get("sheet"))
    check_rows(content.count(b"\n") - 1, where)
    fast = not reading.get("date_format")
    return read_text(content, columns, where, reading.get("decimal"), fast)


def _read_parquet(file: Any, where: str) -> Any:
    from pyarrow import parquet

    try:
        if not isinstance(file, str):
            check_rows(parquet.read_metadata(file).num_rows, where)
        if b"geo" not in (parquet.ParquetDataset(file).schema.metadata or {}):
            return pd.read_parquet(file)
        import geopandas

        return geopandas.read_parquet(file)
    except (pa.ArrowException, OSError) as error:
        raise LocalcovError(f"{where} is not a whole Parquet table: save it again") from error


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
    kind = type(source).__name__
    raise LocalcovError(f"a table is a path, a data frame or a dict of columns, not this {kind}")


def _from_frame(
    frame: pd.DataFrame, columns: Sequence[Column], where: str
) -> tuple[_Columns, str | None]:
    header, series = list[Any](frame.columns), [column for _, column in frame.items()]
    for index, level in enumerate(frame.index.names):
        if level is not None and level not in header:
            series.append(pd.Series(frame.index.get_level_values(index)))
            header.append(level)
    found: dict[str, Any] = {}
    points, crs = places_in(frame, columns, header, where)
    for column in columns:
        if column in points:
            found[cells.names_of(column)[0]] = points[column]
        else:
            [(name, position)] = cells.match(header, [column], where)
            found[name] = _series_values(series[position], name, where)
    return found, crs


def _series_values(series: "pd.Series[Any]", name: str, where: str) -> Any:
    if isinstance(series.dtype, pd.PeriodDtype):
        series = series.dt.to_timestamp()
    if series.dtype.kind == "M":
        return pd.to_datetime(series, utc=True).dt.tz_localize(None).to_numpy(cells.DATE)
    if series.dtype.kind in "biuf":
        return series.to_numpy(float, na_value=np.nan)
    return RawColumn(name, series.tolist(), range(1, len(series) + 1), f"{where}, row")
