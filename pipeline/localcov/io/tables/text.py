"""Delimited text: its encoding, its separator and its rows."""

import codecs
import csv
import io
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import Any

import pyarrow as pa
from numpy.typing import NDArray
from pyarrow import csv as arrow_csv

from localcov.errors import LocalcovError
from localcov.io.tables import rows as table_rows
from localcov.io.tables.cells import RawColumn, is_number, marks_shown
from localcov.io.tables.header import Column, Match
from localcov.io.tables.limits import MOST_SLOW_ROWS, check_rows
from localcov.io.tables.rows import HEAD_ROWS, Row

_SEPARATORS = ("\t", ";", ",", "|", " ")
_HEAD_BYTES = 1 << 18
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8-sig"),
)
_LEGACY = ["cp1252", "cp1250", "cp1251", "gb18030", "cp932", "cp949", "big5", "mac-roman"]
_LEGACY += ["cp850", "cp1253", "cp1254", "cp1255", "cp1256", "cp1257", "koi8-r", "iso8859-2"]


def _encodings(start: bytes, where: str) -> Sequence[str]:
    """What the file may be written in. The names of the columns decide between several."""
    for mark, encoding in _MARKS:
        if start.startswith(mark):
            return [encoding]
    for offset, encoding in enumerate(("utf-16-be", "utf-16-le")):
        if start[offset::2].count(0) > len(start) / 4 > 4 * start[1 - offset :: 2].count(0):
            return [encoding]
    if len(re.findall(rb"[\x00-\x08\x0e-\x19]", start)) > len(start) / 20:
        raise LocalcovError(f"{where} is not a table: give CSV, TSV, Parquet or Excel")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(start)
    except UnicodeDecodeError:
        return _LEGACY
    return ["utf-8"]


def _lines(content: bytes, encoding: str) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace")


def _split(lines: Iterable[str], separator: str) -> Any:
    if separator == " ":
        lines = (line.replace("\t", " ").strip() for line in lines)
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _head(lines: Sequence[str], separator: str) -> tuple[list[Row], list[int]]:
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


def _dialect(start: bytes, columns: Sequence[Column], where: str) -> tuple[str, str]:
    """The encoding and the separator under which the header names ``columns``."""
    encodings = _encodings(start, where)
    for encoding in encodings:
        lines = list(islice(_lines(start, encoding), HEAD_ROWS))
        found = []
        for separator in _SEPARATORS:
            rows, _ = _head(lines, separator)
            if (index := table_rows.find_header(rows, columns)) is not None:
                # A title may name the columns too, but the rows below it are not of its width.
                width, below = len(rows[index]), [row for row in rows[index + 1 :] if row]
                fits = sum(len(row) - width in (0, 1) for row in below) >= len(below) / 2
                found.append(((fits, separator != " ", width), separator))
        if found:
            return encoding, max(found, key=lambda entry: entry[0])[1]
    lines = list(islice(_lines(start, encodings[0]), HEAD_ROWS))
    for separator in _SEPARATORS:
        rows = [row for row in _head(lines, separator)[0] if row]
        if sum(len(row) > 1 for row in rows) > len(rows) / 2:
            return encodings[0], separator
    return encodings[0], ","


def read_text(
    content: bytes, columns: Sequence[Column], where: str, decimal: str | None, fast: bool = True
) -> list[RawColumn] | dict[str, NDArray[Any]]:
    """The columns of a text file: as numbers if they are plainly written, else as cells."""
    start = content[:_HEAD_BYTES]
    encoding, separator = _dialect(start, columns, where)
    head, ends = _head(list(islice(_lines(start, encoding), HEAD_ROWS)), separator)
    first, matched = table_rows.layout(head, columns, where)
    body = [row for row in head[first:] if row]
    by_name = table_rows.find_header(head, columns) is not None
    width = len(head[first - 1]) if by_name or not body else len(body[0])
    if by_name and separator == " " and head[first - 1][0] == "#":  # As NumPy writes a header.
        matched, width = [(name, i - 1) for name, i in matched], width - 1
    elif separator != "," and body and all(len(r) == width + 1 and r[-1].strip() for r in body):
        matched, width = [(name, i + 1) for name, i in matched], width + 1  # R's row names.
    skipped = ends[first - 1] if first else 0
    marks = {decimal} if decimal else marks_shown(cell for row in body for cell in row)
    if fast and len(content) > _HEAD_BYTES and encoding.startswith("utf-8") and len(marks) < 2:
        mark = next(iter(marks), "." if separator != ";" else None)
        if mark and (clean := _read_plain(content, matched, width, skipped, separator, mark)):
            return clean
    check_rows(max(content.count(b"\n"), content.count(b"\r")) - skipped, where, MOST_SLOW_ROWS)
    lines = islice(_lines(content, encoding), skipped, None)
    rows = _numbered(lines, separator, width, skipped, where)
    return table_rows.collect(rows, matched, width, f"{where}, line", separator)


def _numbered(
    lines: Iterable[str], separator: str, width: int, skipped: int, where: str
) -> Iterator[tuple[int, Row]]:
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


def _read_plain(
    content: bytes, matched: Match, width: int, skipped: int, separator: str, mark: str
) -> dict[str, NDArray[Any]] | None:
    """The fast way through a large file, or None if it holds anything out of the ordinary."""
    last = content[-4096:].decode(errors="replace").strip().splitlines()[-1:]
    if separator == mark or any(map(table_rows.is_summary, _head(last, separator)[0])):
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
