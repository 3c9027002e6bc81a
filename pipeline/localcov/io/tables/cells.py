"""A table's cells, however they are spelled: columns' names, numbers, dates and rows of totals."""

import datetime as dt
import difflib
import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import islice, takewhile
from numbers import Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from localcov.errors import LocalcovError, warn
from localcov.numerics import Array, Floats

#: A column's name, or several names of which the first that is present is taken.
Column = str | tuple[str, ...]
#: For each column asked for: its name in the result, and its position in the table.
Match = list[tuple[str, int]]
_Texts: TypeAlias = "pd.Series[Any]"

DATE = "datetime64[us]"
_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")
_MISSING = {"", "na", "n/a", "n.a.", "nan", "-nan", "nat", "<na>", "null", "none", "nd", "n.d."}
_MISSING |= {"-", "--", "—", ".", "?", "missing", "nodata", "no data", "\\n"}
_SPREADSHEET_ERROR = re.compile(r"#[\w/ ]+[!?]|#n/[ad]|#nv")
_SIGNS = str.maketrans({"−": "-", "–": "-", "’": "'", "\0": None, "\ufeff": None, "°": None})
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d+)?|[-+]?inf(inity)?")
# Digits in groups of three, under each decimal mark.
_GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}([, ']\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}([. ']\d{3})+(,\d*)?"),
}
_CENSORED = re.compile(r"([<≤>≥])=?\s*(.*)")
_UNDETECTED = re.compile(r"<\s*(lo[dqr]|m?dl|rl)|bdl|lod|n\.?d\.?")
_NUMERIC_DATE = re.compile(r"\d{1,2}([-/.])\d{1,2}\1(\d{4}|\d{2})(?!\d)")
_TIMES_OF_DAY = "%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p", "%H:%M:%S%z"
_MOST_SUMMARY_ROWS = 7
#: How far a total may be from the sum of the cells as they were rounded for saving, as a share.
_SUM_TOLERANCE = 2e-3
#: A row of means is believed if a record would match as closely with at most this probability.
_MAX_CHANCE = 1e-4
#: A total in just one column is believed if it adds up this many values other than 0.
_MIN_TERMS = 5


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
    """Whether a Latin name differs only at its accents, which old code pages garble."""
    first, *rest = re.split(r"[^\0-\x7f]+", name := str(name).strip())
    if not rest or 2 * len(first + "".join(rest)) < len(name):
        return False
    # A garbled accent may take the next letter with it.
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


def clean_cell(cell: str) -> str:
    """A cell in lower case, with plain digits, signs and spaces."""
    if not cell.isascii() or "\0" in cell:
        cell = unicodedata.normalize("NFKC", cell).translate(_SIGNS)
    return cell.strip().lower()


def is_missing(cell: object) -> bool:
    if isinstance(cell, str):
        text = clean_cell(cell)
        return text in _MISSING or bool(_SPREADSHEET_ERROR.fullmatch(text))
    return pd.isna(cell) is True


def parse_number(text: str, mark: str) -> float | None:
    """Parse cleaned ``text`` with the decimal ``mark``. None if it is no number."""
    if text.startswith("(") and text.endswith(")"):
        text = "-" + text[1:-1]
    elif text.endswith("-"):
        text = "-" + text[:-1]
    other = "," if mark == "." else "."
    if _GROUPED[mark].fullmatch(text):
        text = re.sub(f"[{other} ']", "", text)
    if other in text:
        return None
    text = text.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def is_number(cell: object) -> bool:
    if not isinstance(cell, str):
        return isinstance(cell, Real | Decimal)
    return any(parse_number(clean_cell(cell), mark) is not None for mark in ".,")


def has_digit(cell: object) -> bool:
    """Whether a cell may be a number or a date, as a unit such as m2 or a note is not."""
    if not isinstance(cell, str):
        return not is_missing(cell)
    return is_number(cell) or bool(re.match(r"\d|[a-z]{3,9}\.? \d{1,4}\b", clean_cell(cell)))


def marks_shown(cells: Iterable[object]) -> set[str]:
    """The decimal marks for which there is evidence: a cell that is a number only with that one."""
    shown = set()
    for cell in (cell for cell in cells if isinstance(cell, str)):
        if ("," in cell and "," not in shown) or ("." in cell and "." not in shown):
            readable = [mark for mark in ".," if parse_number(clean_cell(cell), mark) is not None]
            if len(readable) == 1:
                shown.add(readable[0])
    return shown


@dataclass(frozen=True)
class RawColumn:
    """The unparsed cells of one column, with their row numbers and the table's number format."""

    name: str
    values: Sequence[Any]
    rows: Sequence[int]
    where: str  # Such as "a.csv, line".
    separator: str = ""
    table_marks: frozenset[str] = frozenset()

    def _cite(self, index: int) -> str:
        cell = str(self.values[index]).strip()[:40]
        return f"{self.where} {self.rows[index]}: {cell!r} in column {self.name!r}"

    def numbers(self, decimal: str | None, nodata: str | None) -> tuple[Floats, dict[int, str]]:
        """The column as floats, and the error message for each cell that is no number.

        Such cells and missing ones are NaN. The caller raises the error unless the cell turns out
        to be the label of a row of totals, which can only be among the last rows.
        """
        mark = decimal or self._decimal_mark()
        result, errors = np.full(len(self.values), np.nan), {}
        for index, cell in enumerate(self.values):
            found = parse_number(clean_cell(cell), mark) if isinstance(cell, str) else None
            if found is not None:
                result[index] = found
            elif isinstance(cell, Real | Decimal | np.bool_):
                result[index] = float(cell)
            elif not is_missing(cell) and clean_cell(str(cell)) != nodata:
                errors[index] = f"{self._cite(index)} {_why_no_number(cell, mark)}"
                if index < len(self.values) - _MOST_SUMMARY_ROWS:
                    raise LocalcovError(errors[index])
        return result, errors

    def without_signs(self, nodata: str | None) -> tuple["RawColumn", Floats]:
        """The column with the limit in place of a cell such as <0.5, and -1 for <, 1 for > or 0."""
        values, sides = list(self.values), np.zeros(len(self.values))
        for index, cell in enumerate(values):
            if not isinstance(cell, str) or (text := clean_cell(cell)) == nodata:
                continue
            if (found := _CENSORED.fullmatch(text)) and is_number(found[2]):
                values[index], sides[index] = found[2], 1 if found[1] in ">≥" else -1
            elif _UNDETECTED.fullmatch(text):
                problem = "names no detection limit: write the limit in its place, as in <0.5"
                if not is_missing(cell):
                    raise LocalcovError(f"{self._cite(index)} {problem}")
                remedy = "if it means not detected, write the limit, as in <0.5"
                warn(f"{text!r} in column {self.name!r} is read as missing: {remedy}")
        return replace(self, values=values), sides

    def holds_text(self, nodata: str | None) -> bool:
        """Whether most cells with a value are something other than numbers."""
        given = (cell for cell in self.values if _plain_text(cell, nodata) is not None)
        numbers = [is_number(cell) or isinstance(cell, np.bool_) for cell in islice(given, 1000)]
        return 2 * sum(numbers) < len(numbers)

    def labels(self, nodata: str | None) -> _Texts:
        """The column as names, with None for a missing one. Case and spaces tell none apart."""
        names = pd.Series([_plain_text(cell, nodata) for cell in self.values], dtype=object)
        return names.groupby(names.str.casefold()).transform("first")

    def _decimal_mark(self) -> str:
        """The decimal mark, from this column's cells, else its table, else the separator."""
        # A cell such as 1,234 is no evidence, since it can be read with either mark.
        own = marks_shown(self.values)
        for shown in (own, self.table_marks):
            if len(shown) == 1:
                return next(iter(shown))
        if len(own) == 2:
            texts = [cell for cell in self.values if isinstance(cell, str)]
            return max(".,", key=lambda mark: sum(mark in text for text in texts))
        for index, cell in enumerate(self.values):
            if not isinstance(cell, str) or not is_number(cell):
                continue
            remedy = "say which with --decimal . or --decimal ,"
            doubt = f"{self._cite(index)} may hold a decimal mark or a thousands mark"
            if "," in cell:
                if self.separator != ";":
                    raise LocalcovError(f"{doubt}: {remedy}")
                return ","
            if "." in cell:
                if self.separator == ";":
                    warn(f"{doubt}, and is read as a decimal: {remedy}")
                break
        return "."

    def holds_dates(self) -> bool:
        """Whether the first cell with a value is something other than a number."""
        first = next((cell for cell in self.values if not is_missing(cell)), 0)
        return not is_number(first)

    def dates(self, date_format: str | None, nodata: str | None) -> NDArray[np.datetime64]:
        """The column as times without a zone. Those that name their zone are given in UTC."""
        texts = pd.Series([_plain_text(cell, nodata) for cell in self.values], dtype=object)
        best = np.full(len(texts), "NaT", DATE)
        for found in self._date_candidates(texts, date_format):
            if np.isnat(found).sum() < np.isnat(best).sum():
                best = found
            if not (unread := np.isnat(best) & texts.notna().to_numpy()).any():
                return best
        raise LocalcovError(
            f"{self._cite(int(np.argmax(unread)))} is not a date like the "
            "others, nor a number: correct it, or give a --date-format such as %d/%m/%Y"
        )

    def _date_candidates(self, texts: _Texts, date_format: str | None) -> Iterable[Array]:
        """The dates under each format that might apply, with NaT where it does not fit."""
        if date_format:
            yield _parse_dates(texts, date_format)
        yield _parse_dates(texts, "ISO8601")
        if date_format:
            return
        if not (shape := _NUMERIC_DATE.match(texts.dropna().iloc[0])):
            # Free text, but only with a year: the parser would make up one that is left out.
            dated = texts.str.contains(r"\d{4}|\d[- ][a-zA-Z]{3}[- ]\d\d", na=False)
            yield _parse_dates(texts.where(dated & ~texts.map(is_number)), "mixed")
            return
        mark, year = shape[1], "%Y" if len(shape[2]) == 4 else "%y"
        formats = f"%d{mark}%m{mark}{year}", f"%m{mark}%d{mark}{year}"
        day_first, month_first = (_parse_dates(texts, pattern) for pattern in formats)
        differ = ~np.isnat(day_first) & (day_first != month_first)
        if mark != "." and differ.any() and (np.isnat(day_first) == np.isnat(month_first)).all():
            raise LocalcovError(
                f"{self._cite(int(np.argmax(differ)))} may have the day or the month first: "
                f"say which with --date-format {formats[0]} or {formats[1]}"
            )
        yield from (day_first, month_first)


def _why_no_number(cell: object, mark: str) -> str:
    if isinstance(cell, str) and re.search(r"\d", cell) and not clean_cell(cell).isascii():
        return "is not a number: correct it or, if it looks garbled, save the table as CSV UTF-8"
    if is_number(cell):
        return f"does not have the decimal mark {mark!r} as the others do: correct it"
    if isinstance(cell, dt.date | np.datetime64):
        return "is a date, where a number is needed"
    return "is not a number: correct it, or name it with --nodata if it marks a missing value"


def _plain_text(cell: object, nodata: str | None) -> str | None:
    if isinstance(cell, float) and cell.is_integer():
        cell = int(cell)
    text = " ".join(unicodedata.normalize("NFKC", str(cell)).split())
    return None if is_missing(cell) or text.lower() == nodata else text


def _parse_dates(texts: _Texts, pattern: str) -> NDArray[np.datetime64]:
    try:
        found = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise LocalcovError(f"cannot read dates as {pattern!r}: {error}") from error
    result = found.dt.tz_localize(None).to_numpy(DATE, copy=True)
    if pattern.endswith(("%Y", "%y", "%d")) and "%H" not in pattern:
        for time in _TIMES_OF_DAY:
            if (left := np.isnat(result) & texts.notna().to_numpy()).any():
                result[left] = _parse_dates(texts[left], f"{pattern} {time}")
    return result


@np.errstate(all="ignore")
def count_summary_rows(columns: Iterable[Any], not_numbers: Iterable[int], size: int) -> int:
    """How many of a table's last rows summarise the records above them. None with a date does.

    Every number in those rows must be a statistic of its column, and one of the rows must hold
    totals or means that are no coincidence. ``columns`` are arrays, or `RawColumn`s of dates.
    ``not_numbers`` are the indices of the rows that have text where a number belongs.
    """
    numbers, labelled, most = [], set(not_numbers), _MOST_SUMMARY_ROWS
    for column in columns:
        if isinstance(column, RawColumn) or column.dtype.kind == "M":
            cells = (column.values if isinstance(column, RawColumn) else column)[::-1]
            undated = list(takewhile(lambda cell: not has_digit(cell), cells[:most]))
            labelled.update(size - 1 - i for i, cell in enumerate(undated) if not is_missing(cell))
            most = len(undated)
        else:
            numbers.append(column)
    for start in range(size - 1, max(size - most - 1, 1), -1):
        records = [column[:start][np.isfinite(column[:start])] for column in numbers]
        pairs = [(c, above) for c, above in zip(numbers, records, strict=True) if above.size > 1]
        rows = {
            index: [(column[index], above) for column, above in pairs if np.isfinite(column[index])]
            for index in range(start, size)
        }
        summing = any(_totals_or_means(row, index in labelled) for index, row in rows.items())
        if summing and all(_is_statistic(*cell) for row in rows.values() for cell in row):
            return size - start
    return 0


def _totals_or_means(row: Sequence[tuple[float, Floats]], labelled: bool) -> bool:
    """Whether the numbers of a row, each given with the records above it, are sums or means."""
    if not all(_is_sum(value, above) or _is_near(value, above.mean()) for value, above in row):
        return False
    chance, sums = 1.0, 0
    for value, above in row:
        if _is_sum(value, above) and abs(value) > abs(above).max():
            if np.count_nonzero(above) >= _MIN_TERMS:
                return True
            sums += 1
        elif spread := above.std():
            chance *= min(2 * _rounding(value) / spread, 1)
    return (labelled and bool(row)) or sums >= 2 or chance < _MAX_CHANCE


def _is_statistic(value: float, above: Floats) -> bool:
    others = above.mean(), np.median(above), above.min(), above.max(), above.size
    spreads = above.std(), above.std(ddof=1)
    return _is_sum(value, above) or any(_is_near(value, known) for known in (*others, *spreads))


def _is_sum(value: float, above: Floats) -> bool:
    return bool(abs(value - above.sum()) <= _rounding(value) + _SUM_TOLERANCE * abs(value))


def _is_near(value: float, exact: float) -> bool:
    return bool(abs(value - exact) <= _rounding(value))


def _rounding(value: float) -> float:
    """How far rounding may have moved ``value``: half its last decimal, or of its sixth digit."""
    decimals = len(np.format_float_positional(value).partition(".")[2])
    return max(0.5 * 10.0**-decimals, 5e-6 * abs(value))
