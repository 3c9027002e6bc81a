"""The layout of a table: its header, the columns asked for, and the rows that are records."""

import difflib
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import zip_longest
from typing import Any

from localcov.errors import LocalcovError
from localcov.io.tables import cells
from localcov.io.tables.cells import RawColumn, is_missing, is_number

# A column's name, or several names of which the first that is present is taken.
Column = str | tuple[str, ...]
# For each column asked for: its name in the result, and its position in the table.
Match = list[tuple[str, int]]
Row = Sequence[Any]

HEAD_ROWS = 300  # How far down the header is looked for.
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")


def names_of(column: Column) -> tuple[str, ...]:
    return column if isinstance(column, tuple) else (column,)


def clean_name(name: object) -> str:
    """A column's name in lower case, without quotes, invisible characters or extra spaces."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return " ".join(text.replace("\ufeff", "").replace("\0", "").split()).strip("#'\" ")


def _positions(header: Sequence[object], name: str) -> list[int]:
    """Where ``name`` stands: as written, in any case, before a unit, or with other accents."""
    if not (wanted := clean_name(name)):
        return []
    written, cleaned = [str(cell).strip() for cell in header], list(map(clean_name, header))
    return (
        [i for i, cell in enumerate(written) if cell == str(name).strip()]
        or [i for i, cell in enumerate(cleaned) if cell == wanted]
        or [i for i, cell in enumerate(cleaned) if _UNIT.sub("", cell) == wanted]
        or [i for i, cell in enumerate(written) if _alike_but_for_accents(cell, name)]
    )


def _alike_but_for_accents(cell: str, name: str) -> bool:
    """Whether a Latin name differs only at its accents, which old code pages garble.

    A garbled accent may take the next letter with it.
    """
    first, *rest = re.split(r"[^\0-\x7f]+", name := str(name).strip())
    if not rest or 2 * len(first + "".join(rest)) < len(name):
        return False
    parts = (f"{re.escape(part[0])}?{re.escape(part[1:])}" if part else "" for part in rest)
    pattern = r"[^\0-\x7f]+".join([re.escape(first), *parts])
    return bool(re.fullmatch(pattern, _UNIT.sub("", cell), re.IGNORECASE))


def locate(header: Sequence[object], column: Column) -> tuple[str, list[int]] | None:
    """The first of a column's names that ``header`` holds, and where."""
    for name in names_of(column):
        if found := _positions(header, name):
            return name, found
    return None


def match(header: Sequence[object], columns: Sequence[Column], where: str) -> Match:
    """Find ``columns`` in ``header``, or say which one is not there."""
    matched = []
    for column in columns:
        if (found := locate(header, column)) is None:
            raise LocalcovError(_missing_column_message(header, column, where))
        name, positions = found
        if len(positions) > 1:
            raise LocalcovError(f"{where} has {len(positions)} columns named {name!r}: rename one")
        matched.append((name, positions[0]))
    return matched


def _missing_column_message(header: Sequence[object], column: Column, where: str) -> str:
    present = [text for cell in header if (text := " ".join(str(cell).split()))]
    first, *others = names_of(column)
    start = f"{where} has no column {first!r}" + (" or the like" if others else "")
    if present and all(re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", c, re.I) for c in present):
        return f"{start} and no header: add one, or give columns by number, as in --x 1"
    close = difflib.get_close_matches(clean_name(first), present, 1)
    listed = ", ".join(text[:30] for text in present[:20]) + ", ..." * (len(present) > 20)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    advice = "" if first.isascii() else ". If they look garbled, save the table as CSV UTF-8"
    return f"{start}{hint}: its columns are {listed or 'unnamed'}{advice}"


def find_header(head: Sequence[Row], columns: Sequence[Column]) -> int | None:
    """The first row that names all of ``columns``."""
    for index, row in enumerate(head):
        if not all(map(is_number, row)) and all(locate(row, column) for column in columns):
            return index
    return None


def _likely_header(head: Sequence[Row]) -> int:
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


def locate_columns(head: Sequence[Row], columns: Sequence[Column], where: str) -> tuple[int, Match]:
    """The first row of data, and where the columns are: by name or, failing that, by number."""
    if not any(str(cell).strip() for row in head for cell in row):
        raise LocalcovError(f"{where} is empty")
    if (index := find_header(head, columns)) is not None:
        return index + 1, match(head[index], columns, where)
    index = _likely_header(head)
    names = [str(names_of(column)[0]) for column in columns]
    header = head[index]
    if all(name.isdecimal() and 1 <= int(name) <= len(header) for name in names):
        matched = [(name, int(name) - 1) for name in names]
        return index + (not any(is_number(header[i]) for _, i in matched)), matched
    return index + 1, match(header, columns, where)


def _is_note(row: Row, picked: Row, width: int, names: Sequence[str], first: bool) -> bool:
    """Whether a row is something other than a record: empty, a comment, units, a second header."""
    filled = [cell for cell in row if str(cell).strip()]
    if not filled:
        return True
    if str(row[0]).lstrip().startswith("#") and not is_missing(row[0]) and len(row) != width:
        return True
    if any(map(cells.has_digit, picked)):
        return False
    if len(filled) == 1 and len(row) < width:
        return True
    if all(map(is_missing, picked)):  # A dash under each name says that it has no unit.
        return first and all(cells.clean_cell(str(cell)) == "-" for cell in filled)
    return first or all(locate(row, name) for name in names) or (len(filled) == 1 and width > 1)


def collect(
    rows: Iterable[tuple[int, Row]], matched: Match, width: int, where: str, separator: str = ""
) -> dict[str, RawColumn]:
    """The cells of the ``matched`` columns, from numbered rows that should be ``width`` wide."""
    names = [name for name, _ in matched]
    numbers: list[int] = []
    found: list[list[Any]] = [[] for _ in matched]
    sample: list[Row] = []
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
            sample.append(row)
    marks = table_marks(sample, matched, separator)
    columns = zip(names, found, strict=True)
    return {name: RawColumn(name, own, numbers, where, separator, marks) for name, own in columns}


def table_marks(rows: Sequence[Row], matched: Match, separator: str) -> frozenset[str]:
    """The decimal marks that the first records show, for a column that shows none itself.

    The ``matched`` columns decide. Failing them, another column counts only if most of its cells
    show the mark, so that a note such as "1,2" cannot turn 1.234 into 1234.
    """
    columns = dict(enumerate(zip_longest(*rows, fillvalue="")))
    used = [cell for _, position in matched for cell in columns.get(position, ())]
    if marks := cells.marks_shown(used):
        return frozenset(marks)
    if separator == "," and any("." in cell for cell in used):
        return frozenset(".")
    for column in columns.values():
        counts = Counter(mark for cell in column for mark in cells.marks_shown([cell]))
        marks |= {mark for mark, count in counts.items() if count > max(len(rows) / 2, 1)}
    return frozenset(marks)
