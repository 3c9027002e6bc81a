"""Delimited text: its encoding, its separator and its rows."""

import csv
import io
import math
import re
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
_HEAD_BYTES = 1 << 18


def _encodings(content: bytes) -> list[str]:
    """The encodings that charset-normalizer finds possible, the likeliest first.

    A table has too few words for it to be sure, so the header's names pick among them. The East
    Asian ones come last: taken wrongly, they swallow a separator that follows an accented letter.
    UTF-8, or else Windows' Western code page, comes first: an ASCII header fits any encoding, and
    minus signs and no-break spaces in the numbers are no language that charset-normalizer knows.
    """
    end = _HEAD_BYTES
    while content[end - 1 : end] >= b"\x80":  # Do not cut a character in two.
        end += 4
    found = charset_normalizer.from_bytes(content[:end], threshold=math.inf)
    ranked = sorted(found, key=lambda m: m.multi_byte_usage > 0 and "utf" not in m.encoding)
    names = ["utf_8_sig" if m.encoding in ("ascii", "utf_8") else m.encoding for m in ranked]
    if b"\0" in content[:end]:  # UTF-16, UTF-32, or no text at all.
        return names
    return ["utf_8_sig"] if "utf_8_sig" in names else ["cp1252", *names, "utf_8_sig"]


def _lines(content: bytes, encoding: str) -> Iterator[str]:
    return io.TextIOWrapper(io.BytesIO(content), encoding, errors="replace")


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


def _dialect(content: bytes, columns: Sequence[Column], where: str) -> tuple[str, str]:
    """The encoding and the separator under which the header names ``columns``.

    If none does, the separator is the first that splits most rows.
    """
    start, encodings = content[:_HEAD_BYTES], _encodings(content)
    text = start.decode(encodings[0], "replace") if encodings else ""
    if not encodings or len(re.findall(r"[\x00-\x08\x0e-\x19]", text)) > len(text) / 20:
        raise LocalcovError(f"{where} is not a table: give CSV, TSV, Parquet or Excel")
    for encoding in encodings:
        lines = list(islice(_lines(start, encoding), HEAD_ROWS))
        found = []
        for separator in _SEPARATORS:
            rows, _ = _first_rows(lines, separator)
            if (index := find_header(rows, columns)) is not None:
                # A title may name the columns too, but the rows below it are not of its width.
                width, below = len(rows[index]), [row for row in rows[index + 1 :] if row]
                fits = sum(len(row) - width in (0, 1) for row in below) >= len(below) / 2
                found.append(((fits, separator != " ", width), separator))
        if found:
            return encoding, max(found, key=lambda entry: entry[0])[1]
    lines = list(islice(_lines(start, encodings[0]), HEAD_ROWS))
    for separator in _SEPARATORS:
        rows = [row for row in _first_rows(lines, separator)[0] if row]
        if sum(len(row) > 1 for row in rows) > len(rows) / 2:
            return encodings[0], separator
    return encodings[0], ","


def read_text(
    content: bytes, columns: Sequence[Column], where: str, decimal: str | None, fast: bool = True
) -> list[RawColumn] | dict[str, Floats]:
    """The columns of a text file: as numbers if they are plainly written, else as cells."""
    start = content[:_HEAD_BYTES]
    encoding, separator = _dialect(content, columns, where)
    head, ends = _first_rows(list(islice(_lines(start, encoding), HEAD_ROWS)), separator)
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
    if fast and len(content) > _HEAD_BYTES and encoding == "utf_8_sig" and len(marks) < 2:
        mark = next(iter(marks), "." if separator != ";" else None)
        if mark and (clean := _read_with_arrow(content, matched, width, skipped, separator, mark)):
            return clean
    check_rows(max(content.count(b"\n"), content.count(b"\r")) - skipped, where, MOST_SLOW_ROWS)
    lines = islice(_lines(content, encoding), skipped, None)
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
