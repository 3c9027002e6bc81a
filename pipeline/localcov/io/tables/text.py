"""Delimited text: its encoding, its separator and its rows."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import charset_normalizer
import pyarrow as pa
from pyarrow import csv as arrow_csv

from localcov.errors import LocalcovError
from localcov.io.tables.cells import RawColumn, is_number
from localcov.io.tables.layout import (
    HEAD_ROWS,
    Column,
    Match,
    Row,
    collect,
    find_header,
    locate_columns,
    table_marks,
)
from localcov.io.tables.limits import MOST_SLOW_ROWS, check_rows
from localcov.numerics.arrays import Floats

_SEPARATORS = ("\t", ";", ",", "|", " ")
#: A smaller file is read cell by cell, which gives the better messages.
_FAST_BYTES = 1 << 18


def _lines(content: bytes) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), "utf-8")


def _split(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _first_rows(lines: Sequence[str], separator: str) -> tuple[list[Row], list[int]]:
    """The first rows, and the line on which each ends."""
    rows, ends = [], []
    reader = _split(lines, separator)
    try:
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:  # A quote that never closes, under the wrong separator.
        pass
    return rows, ends


def _separator(lines: Sequence[str], columns: Sequence[Column]) -> str:
    """The separator under which the header names ``columns``, or else that splits most rows."""
    found = []
    for separator in _SEPARATORS:
        rows, _ = _first_rows(lines, separator)
        if (index := find_header(rows, columns)) is not None:
            # A title may name the columns too, but the rows below it are not of its width.
            width, below = len(rows[index]), [row for row in rows[index + 1 :] if row]
            fits = sum(len(row) - width in (0, 1) for row in below) >= len(below) / 2
            found.append(((fits, separator != " ", width), separator))
    if found:
        return max(found, key=lambda entry: entry[0])[1]
    for separator in _SEPARATORS:
        rows = [row for row in _first_rows(lines, separator)[0] if row]
        if sum(len(row) > 1 for row in rows) > len(rows) / 2:
            return separator
    return ","


def read_text(
    content: bytes, columns: Sequence[Column], where: str, decimal: str | None, fast: bool = True
) -> list[RawColumn] | dict[str, Floats]:
    """The columns of a text file: as numbers if they are plainly written, else as cells."""
    decoded = charset_normalizer.from_bytes(content, threshold=1).best()
    if decoded is None or "\0" in str(decoded)[:80]:
        raise LocalcovError(f"{where} is not a table: give CSV in UTF-8, TSV, Parquet or Excel")
    content = decoded.output()
    start = list(islice(_lines(content), HEAD_ROWS))
    separator = _separator(start, columns)
    head, ends = _first_rows(start, separator)
    first, matched = locate_columns(head, columns, where)
    body = [row for row in head[first:] if row]
    by_name = find_header(head, columns) is not None
    width = len(head[first - 1]) if by_name or not body else len(body[0])
    if by_name and separator == " " and head[first - 1][0] == "#":  # As NumPy writes a header.
        matched, width = [(name, i - 1) for name, i in matched], width - 1
    elif separator != "," and body and all(len(r) == width + 1 and r[-1].strip() for r in body):
        matched, width = [(name, i + 1) for name, i in matched], width + 1  # R's row names.
    skipped = ends[first - 1] if first else 0
    marks = {decimal} if decimal else table_marks(body, matched, separator)
    if fast and len(content) > _FAST_BYTES and len(marks) < 2:
        mark = next(iter(marks), "." if separator != ";" else None)
        if mark and (clean := _read_with_arrow(content, matched, width, skipped, separator, mark)):
            return clean
    check_rows(max(content.count(b"\n"), content.count(b"\r")) - skipped, where, MOST_SLOW_ROWS)
    lines = islice(_lines(content), skipped, None)
    rows = _numbered_rows(lines, separator, width, skipped, where)
    return collect(rows, matched, width, f"{where}, line", separator)


def _numbered_rows(
    lines: Iterable[str], separator: str, width: int, skipped: int, where: str
) -> Iterator[tuple[int, Row]]:
    """Each row with the number of its first line. A quote that is left open is refused."""
    reader, end = _split(lines, separator), 0
    unclosed = "opens a quote that does not close: remove it, or close it"
    try:
        for row in reader:
            begin, end = end + 1, reader.line_num
            if end > begin and any(_swallows_rows(cell, separator, width) for cell in row):
                raise LocalcovError(f"{where}, line {skipped + begin} {unclosed}")
            yield skipped + begin, row
    except csv.Error as error:
        raise LocalcovError(f"{where}, line {skipped + end + 1} {unclosed}") from error


def _swallows_rows(cell: str, separator: str, width: int) -> bool:
    """Whether a field that runs over several lines holds what look like records."""
    rows = (line.split(separator) for line in cell.splitlines()[1:])
    return any(len(row) >= width and sum(map(is_number, row)) >= min(2, width - 1) for row in rows)


def _read_with_arrow(
    content: bytes, matched: Match, width: int, skipped: int, separator: str, mark: str
) -> dict[str, Floats] | None:
    """Read plain numbers with pyarrow, which is fast. None if any row needs a closer look."""
    if separator == mark:
        return None
    wanted = {str(position): pa.float64() for _, position in matched}
    try:
        table = arrow_csv.read_csv(
            pa.BufferReader(content),
            arrow_csv.ReadOptions(skip_rows=skipped, column_names=list(map(str, range(width)))),
            arrow_csv.ParseOptions(delimiter=separator),
            arrow_csv.ConvertOptions(
                column_types=wanted, include_columns=list(wanted), decimal_point=mark
            ),
        )
    except pa.ArrowInvalid:
        return None
    # Arrow lets a stray quote run on over the lines that follow.
    if b'"' in content and skipped + table.num_rows != content.rstrip().count(b"\n") + 1:
        return None
    if all(column.null_count for column in table.columns):  # Some rows may be empty ones.
        return None
    return {name: table[str(position)].to_numpy() for name, position in matched}
