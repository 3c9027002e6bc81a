"""From the cells of one column to numbers or dates, however they are spelled."""

import datetime as dt
import re
import unicodedata
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import islice
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.io.tables.totals import MOST_SUMMARY_ROWS
from localcov.numerics.arrays import Floats

DATE = "datetime64[us]"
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
    for cell in cells:
        if isinstance(cell, str) and (
            ("," in cell and "," not in shown) or ("." in cell and "." not in shown)
        ):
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
            if isinstance(cell, Real | Decimal | np.bool_):
                result[index] = float(cell)
            elif (
                isinstance(cell, str)
                and (found := parse_number(clean_cell(cell), mark)) is not None
            ):
                result[index] = found
            elif not is_missing(cell) and clean_cell(str(cell)) != nodata:
                errors[index] = f"{self._cite(index)} {_why_no_number(cell, mark)}"
                if index < len(self.values) - MOST_SUMMARY_ROWS:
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
                message = f"{text!r} in column {self.name!r} is read as missing: if it means"
                warnings.warn(
                    f"{message} not detected, write the limit, as in <0.5",
                    LocalcovWarning,
                    stacklevel=2,
                )
        return replace(self, values=values), sides

    def holds_text(self, nodata: str | None) -> bool:
        """Whether most cells with a value are something other than numbers."""
        given = (cell for cell in self.values if _plain_text(cell, nodata) is not None)
        numbers = [is_number(cell) or isinstance(cell, np.bool_) for cell in islice(given, 1000)]
        return 2 * sum(numbers) < len(numbers)

    def labels(self, nodata: str | None) -> "pd.Series[Any]":
        """The column as names, with None for a missing one. Case and spaces tell none apart."""
        names = pd.Series([_plain_text(cell, nodata) for cell in self.values], dtype=object)
        return names.groupby(names.str.casefold()).transform("first")

    def _decimal_mark(self) -> str:
        """The decimal mark, from this column's cells, else from its table, else from the separator.

        A cell such as 1,234 is no evidence, since it can be read with either mark.
        """
        for shown in (marks_shown(self.values), self.table_marks):
            if len(shown) == 1:
                return next(iter(shown))
        if len(marks_shown(self.values)) == 2:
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
                    message = f"{doubt}, and is read as a decimal: {remedy}"
                    warnings.warn(message, LocalcovWarning, stacklevel=2)
                break
        return "."

    def holds_dates(self) -> bool:
        """Whether the first cell with a value is something other than a number."""
        first = next((cell for cell in self.values if not is_missing(cell)), 0)
        return not is_number(first)

    def dates(self, date_format: str | None, nodata: str | None) -> NDArray[np.datetime64]:
        """The column as times without a zone. Those that name their zone are given in UTC."""
        texts = pd.Series([_plain_text(cell, nodata) for cell in self.values], dtype=object)
        given = texts.notna().to_numpy()
        best = np.full(len(texts), "NaT", DATE)
        for found in self._date_candidates(texts, date_format):
            if np.isnat(found).sum() < np.isnat(best).sum():
                best = found
            if not (np.isnat(best) & given).any():
                return best
        if not given.any():
            return best
        raise LocalcovError(
            f"{self._cite(int(np.argmax(np.isnat(best) & given)))} is not a date like the "
            "others, nor a number: correct it, or give a --date-format such as %d/%m/%Y"
        )

    def _date_candidates(
        self, texts: "pd.Series[Any]", date_format: str | None
    ) -> Iterable[NDArray[Any]]:
        """The dates under each format that might apply, with NaT where it does not fit."""
        if date_format:
            yield _parse_dates(texts, date_format)
        yield _parse_dates(texts, "ISO8601")
        if date_format or texts.isna().all():
            return
        first = texts.dropna().iloc[0]
        if not (shape := _NUMERIC_DATE.match(first)):
            # Free text, but only with a year: the parser would make up one that is left out.
            dated = texts.str.contains(r"\d{4}|\d[- ][a-zA-Z]{3}[- ]\d\d", na=False)
            yield _parse_dates(texts.where(dated & ~texts.map(is_number)), "mixed")
            return
        mark, year = shape[1], "%Y" if len(shape[2]) == 4 else "%y"
        day_first = _parse_dates(texts, mark.join(["%d", "%m", year]))
        month_first = _parse_dates(texts, mark.join(["%m", "%d", year]))
        differ = ~np.isnat(day_first) & (day_first != month_first)
        if mark != "." and differ.any() and (np.isnat(day_first) == np.isnat(month_first)).all():
            formats = [mark.join([*order, year]) for order in (("%d", "%m"), ("%m", "%d"))]
            raise LocalcovError(
                f"{self._cite(int(np.argmax(differ)))} may have the day or the month first: "
                f"say which with --date-format {formats[0]} or {formats[1]}"
            )
        yield day_first
        yield month_first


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


def _parse_dates(texts: "pd.Series[Any]", pattern: str) -> NDArray[np.datetime64]:
    try:
        found = pd.to_datetime(texts, format=pattern, errors="coerce", utc=True)
    except (ValueError, re.error) as error:
        raise LocalcovError(f"cannot read dates as {pattern!r}: {error}") from error
    result = found.dt.tz_localize(None).to_numpy(DATE, copy=True)
    if pattern.endswith(("%Y", "%y", "%d")) and np.isnat(result).any() and "%H" not in pattern:
        return _add_times(texts, pattern, result)
    return result


def _add_times(
    texts: "pd.Series[Any]", pattern: str, result: NDArray[np.datetime64]
) -> NDArray[np.datetime64]:
    """Fill in the dates that are followed by a time of day."""
    for time in ("%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p", "%H:%M:%S%z"):
        left = np.isnat(result) & texts.notna().to_numpy()
        if left.any():
            result[left] = _parse_dates(texts[left], f"{pattern} {time}")
    return result
