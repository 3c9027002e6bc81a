"""From the rows of a text file or a sheet to the cells of the columns asked for."""

import re
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.io.tables import header as table_header
from localcov.io.tables.cells import RawColumn, is_missing, is_number, marks_shown, tidy
from localcov.io.tables.header import Column, Match

Row = Sequence[Any]
HEAD_ROWS = 300  # How far down the header is looked for.
_SUMMARY = re.compile(r"((grand )?totals?|sum|summe|gesamt|somme|totaal|mean|average):?")


def find_header(head: Sequence[Row], columns: Sequence[Column]) -> int | None:
    """The first row that names all of ``columns``."""
    for index, row in enumerate(head):
        if not all(map(is_number, row)) and table_header.has_columns(row, columns):
            return index
    return None


def likely_header(head: Sequence[Row]) -> int:
    """The first row that is as wide as most, for use where the columns are not found by name.

    A header may be shorter, as when an index column has no name. Then it is the row just above.
    """
    filled = [[cell for cell in row if str(cell).strip()] for row in head]
    widths = [len(row) for row in filled]
    usual = max(set(widths) - {0}, key=widths.count, default=0)
    index = next((index for index, width in enumerate(widths) if width >= max(usual, 1)), 0)
    above = filled[index - 1] if index else []
    named = len(above) >= max(usual / 2, 2) and not any(map(is_number, above))
    return index - (named and any(map(is_number, filled[index])))


def layout(head: Sequence[Row], columns: Sequence[Column], where: str) -> tuple[int, Match]:
    """The first row of data, and where the columns are: by name or, failing that, by number."""
    if not any(str(cell).strip() for row in head for cell in row):
        raise LocalcovError(f"{where} is empty")
    if (index := find_header(head, columns)) is not None:
        return index + 1, table_header.match(head[index], columns, where)
    index = likely_header(head)
    names = [str(table_header.names_of(column)[0]) for column in columns]
    header = head[index]
    if all(name.isdecimal() and 1 <= int(name) <= len(header) for name in names):
        matched = [(name, int(name) - 1) for name in names]
        return index + (not any(is_number(header[i]) for _, i in matched)), matched
    return index + 1, table_header.match(header, columns, where)


def _has_digit(cell: object) -> bool:
    """Whether a cell may be a number or a date, as a unit such as m2 or a note is not."""
    if not isinstance(cell, str):
        return not is_missing(cell)
    return is_number(cell) or bool(re.match(r"\d|[a-z]{3,9}\.? \d{1,4}\b", tidy(cell)))


def _is_note(row: Row, picked: Row, width: int, names: Sequence[str], first: bool) -> bool:
    """Whether a row is something other than a record: empty, a comment, units, a second header."""
    filled = [cell for cell in row if str(cell).strip()]
    if not filled:
        return True
    if str(row[0]).lstrip().startswith("#") and not is_missing(row[0]) and len(row) != width:
        return True
    if any(map(_has_digit, picked)):
        return False
    if len(filled) == 1 and len(row) < width:
        return True
    if all(map(is_missing, picked)):  # A dash under each name says that it has no unit.
        return first and all(tidy(str(cell)) == "-" for cell in filled)
    return first or table_header.has_columns(row, names) or (len(filled) == 1 and width > 1)


def collect(
    rows: Iterable[tuple[int, Row]], matched: Match, width: int, where: str, separator: str = ""
) -> list[RawColumn]:
    """The cells of the ``matched`` columns, from numbered rows that should be ``width`` wide."""
    names = [name for name, _ in matched]
    numbers: list[int] = []
    found: list[list[Any]] = [[] for _ in matched]
    sample: list[Any] = []
    last: Row = []
    for number, row in rows:
        picked = [row[i] if i < len(row) else "" for _, i in matched]
        usual = len(row) == width and str(picked[0])[:1].isdigit()
        if not usual and _is_note(row, picked, width, names, not numbers):
            continue
        extra = any(str(cell).strip() for cell in row[width:])
        if extra or (separator == " " and len(row) < width):
            raise LocalcovError(
                f"{where} {number} has {len(row)} fields where the header has {width}: "
                f"look for a missing quote, a missing value or a stray {separator!r}"
            )
        numbers.append(number)
        for column, cell in zip(found, picked, strict=True):
            column.append(cell)
        if len(numbers) <= HEAD_ROWS:
            sample += row
        last = row
    if is_summary(last):
        message = f"{where} {numbers.pop()} is a summary of the rows above, and is left out"
        warnings.warn(message, LocalcovWarning, stacklevel=2)
        found = [column[:-1] for column in found]
    marks = frozenset(marks_shown(sample))
    return [
        RawColumn(name, column, numbers, where, separator, marks)
        for name, column in zip(names, found, strict=True)
    ]


def is_summary(row: Row) -> bool:
    """Whether a row starts with a word such as Total."""
    label = next((cell for cell in row if str(cell).strip()), "")
    return isinstance(label, str) and bool(_SUMMARY.fullmatch(tidy(label)))
