"""The one reader of tables: text, Parquet, Excel and vector files, point clouds, and frames."""

import io
import os
import re
import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from itertools import takewhile
from typing import Any, TypedDict, Unpack

import fsspec
import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from localcov import checks
from localcov.errors import LocalcovError, LocalcovWarning
from localcov.io.location import Location, is_url, without_credentials
from localcov.io.readers.signatures import is_stac
from localcov.io.retries import retry
from localcov.io.tables import geometry, layout, limits
from localcov.io.tables.cells import (
    DATE,
    RawColumn,
    clean_cell,
    has_digit,
    is_missing,
    parse_number,
)
from localcov.io.tables.layout import Column
from localcov.io.tables.text import read_text
from localcov.io.tables.totals import MOST_SUMMARY_ROWS, count_summary_rows
from localcov.io.tables.workbook import read_workbook
from localcov.io.tables.writing import write_table
from localcov.io.vectors.files import is_vector
from localcov.metadata import keys
from localcov.numerics.arrays import Floats

__all__ = ["SIDE", "Column", "Reading", "is_table", "read_table", "write_table"]

_SUFFIX = re.compile(
    r"\.(csv|tsv|tab|txt|dat|psv|(geo)?parquet|pq|xls[xmb]?|ods)(\.(gz|bz2|xz|zip))?$", re.I
)
SIDE = "< or >"
_USUAL_NODATA = (-9999.0, -999.0, -99999.0, -999.9, -9999.9, -32768.0)
_Columns = list[RawColumn] | dict[str, NDArray[Any]]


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
    if not _SUFFIX.search(_display_name(path)):
        items = (
            path.lower().endswith("json") and os.path.isfile(path) and is_stac(Location.of(path))
        )
        return not items and (_is_cloud(path) or is_vector(path))
    if path.lower().endswith(".txt") and os.path.isfile(path):
        with open(path, "rb") as file:
            return not file.read(20).lstrip().lower().startswith(b"ncols")  # An ASCII grid.
    return True


def _is_cloud(path: str) -> bool:
    return _display_name(path).lower().endswith((".las", ".laz"))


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
        found, crs = _from_file(os.fspath(source), columns, where, reading)
    else:
        where = "the table"
        found, crs = _from_frame(_as_frame(source), columns, where)
    frame = _convert(found, dates, labels, censored, where, reading)
    if frame.empty:
        raise LocalcovError(f"{where} has a header but no rows")
    frame.attrs = {keys.INPUT: "a table" if where == "the table" else where, "crs_wkt": crs}
    return frame


def _convert(
    found: _Columns,
    dates: Collection[str],
    labels: Collection[str],
    censored: str | None,
    where: str,
    reading: Reading,
) -> pd.DataFrame:
    """Parse the cells, and leave out the rows of totals that may end a file."""
    nodata = None if reading.get("nodata") is None else clean_cell(str(reading["nodata"]))
    date_format = reading.get("date_format")
    columns: dict[str, Any] = dict(found) if isinstance(found, dict) else {c.name: c for c in found}
    errors: dict[int, str] = {}
    aside: dict[str, Any] = {}  # What tells nothing of totals.
    for name, column in list(columns.items()):
        if name == censored and isinstance(column, RawColumn):
            columns[name], aside[SIDE] = column.without_signs(nodata)
        elif name in labels and isinstance(column, RawColumn) and column.holds_text(nodata):
            aside[name] = columns.pop(name).labels(nodata)
    for name, column in columns.items():
        if not isinstance(column, RawColumn):
            if column.dtype.kind == "M" and name not in dates:
                raise LocalcovError(
                    f"column {name!r} of {where} holds dates, where numbers are needed"
                )
        elif not (name in dates and (date_format or column.holds_dates())):
            columns[name], unread = column.numbers(reading.get("decimal"), nodata)
            errors = unread | errors
    every = (columns | aside).values()
    size = max((len(c.values if isinstance(c, RawColumn) else c) for c in every), default=0)
    kept = size if where == "the table" else size - _summary_rows(columns.values(), errors, size)
    if min(errors, default=kept) < kept:
        raise LocalcovError(errors[min(errors)])
    for index in range(kept, size):
        row = (
            f"{found[0].where} {found[0].rows[index]}"
            if isinstance(found, list)
            else f"{where}, record {index + 1}"
        )
        message = f"{row} is a summary, such as the total of the others, and is left out"
        warnings.warn(message, LocalcovWarning, stacklevel=2)
    for name, column in columns.items():
        if isinstance(column, RawColumn):
            columns[name] = replace(column, values=column.values[:kept]).dates(date_format, nodata)
        elif column.dtype.kind != "M":
            columns[name] = _mask_nodata(column[:kept], nodata, f"column {name!r} of {where}")
        else:
            columns[name] = column[:kept]
    return pd.DataFrame(columns | {name: own[:kept] for name, own in aside.items()}, copy=False)


def _summary_rows(columns: Collection[Any], not_numbers: Collection[int], size: int) -> int:
    """How many rows of totals end a table. A row that has a date is never one of them."""
    numbers, labelled, most = [], set(not_numbers), MOST_SUMMARY_ROWS
    for column in columns:
        if isinstance(column, RawColumn) or column.dtype.kind == "M":
            cells = (column.values if isinstance(column, RawColumn) else column)[::-1]
            undated = list(takewhile(lambda cell: not has_digit(cell), cells[:most]))
            labelled.update(size - 1 - i for i, cell in enumerate(undated) if not is_missing(cell))
            most = len(undated)
        else:
            numbers.append(column)
    return count_summary_rows(numbers, labelled, most)


def _mask_nodata(values: NDArray[Any], nodata: str | None, what: str) -> Floats:
    """Set infinities and ``nodata`` to NaN, and warn of a value that looks like a nodata mark."""
    marker = None if nodata is None else parse_number(nodata, "," if "," in nodata else ".")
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


def _from_file(
    path: str, columns: Sequence[Column], where: str, reading: Reading
) -> tuple[_Columns, str | None]:
    storage = reading.get("storage_options")
    if _is_cloud(path):
        location = Location.of(path, storage)
        return _from_frame(geometry.cloud_frame(location, columns, where), columns, where)
    if not _SUFFIX.search(where) and (is_vector(path) or path.lower().endswith(".gpkg")):
        return _from_frame(geometry.shapes_frame(path, storage), columns, where)
    if os.path.isdir(path) or path.lower().endswith(".nc"):
        return _from_frame(_read_dataset(path, where), columns, where)
    content = _read_bytes(Location.of(path, storage), where)
    if content.startswith(b"PAR1"):
        return _from_frame(_read_parquet(io.BytesIO(content), where), columns, where)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return read_workbook(content, columns, where, reading.get("sheet")), None
    limits.check_rows(content.count(b"\n") - 1, where)
    fast = not reading.get("date_format")
    return read_text(content, columns, where, reading.get("decimal"), fast), None


def _read_bytes(location: Location, where: str) -> bytes:
    compression = fsspec.utils.infer_compression(where.lower())

    def whole() -> bytes:
        with location.fs.open(location.path, "rb", compression=compression) as file:
            return limits.read_within_limits(file, location.info.get("size") or 0, where)

    with location.explaining_errors(shown=where):
        try:
            return retry(whole, where)
        except FileNotFoundError:
            raise LocalcovError(f"{where} does not exist") from None


def _read_dataset(path: str, where: str) -> pd.DataFrame:
    if not path.rstrip("/").lower().endswith((".nc", ".zarr")):
        return _read_parquet(path, where)
    with Location.of(path).explaining_errors(shown=where), xr.open_dataset(path) as dataset:
        return _as_frame(dataset)


def _read_parquet(file: Any, where: str) -> pd.DataFrame:
    import pyarrow as pa
    from pyarrow import parquet

    try:
        if not isinstance(file, str):
            limits.check_rows(parquet.read_metadata(file).num_rows, where)
        if b"geo" not in (parquet.ParquetDataset(file).schema.metadata or {}):
            return pd.read_parquet(file)
        import geopandas

        frame: pd.DataFrame = geopandas.read_parquet(file)
        return frame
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
            found[layout.names_of(column)[0]] = points[column]
        else:
            [(name, position)] = layout.match(header, [column], where)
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
