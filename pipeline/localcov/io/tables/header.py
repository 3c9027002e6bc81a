"""Matching the columns that were asked for to a table's header."""

import difflib
import re
import unicodedata
from collections.abc import Sequence

from localcov.errors import LocalcovError

# A column's name, or several names of which the first that is present is taken.
Column = str | tuple[str, ...]
# For each column asked for: its name in the result, and its position in the table.
Match = list[tuple[str, int]]

_UNIT = re.compile(r"\s*[(\[][^()\[\]]*[)\]]$")


def names_of(column: Column) -> tuple[str, ...]:
    return column if isinstance(column, tuple) else (column,)


def plain(name: object) -> str:
    """A name without the differences that people do not see or mean."""
    text = unicodedata.normalize("NFKC", str(name)).casefold()
    return " ".join(text.replace("\ufeff", "").replace("\0", "").split()).strip("#'\" ")


def _positions(header: Sequence[object], name: str) -> list[int]:
    """Where ``name`` stands: as written, else in any case, else before a unit in brackets."""
    if not plain(name):
        return []
    return (
        [i for i, cell in enumerate(header) if str(cell).strip() == str(name).strip()]
        or [i for i, cell in enumerate(header) if plain(cell) == plain(name)]
        or [i for i, cell in enumerate(header) if _UNIT.sub("", plain(cell)) == plain(name)]
    )


def locate(header: Sequence[object], column: Column) -> tuple[str, list[int]] | None:
    """The first of a column's names that ``header`` holds, and where."""
    for name in names_of(column):
        if found := _positions(header, name):
            return name, found
    return None


def has_columns(header: Sequence[object], columns: Sequence[Column]) -> bool:
    return all(locate(header, column) for column in columns)


def match(header: Sequence[object], columns: Sequence[Column], where: str) -> Match:
    """Find ``columns`` in ``header``, or say which one is not there."""
    matched = []
    for column in columns:
        found = locate(header, column)
        if found is None:
            raise LocalcovError(_absent(header, column, where))
        name, positions = found
        if len(positions) > 1:
            raise LocalcovError(f"{where} has {len(positions)} columns named {name!r}: rename one")
        matched.append((name, positions[0]))
    return matched


def _absent(header: Sequence[object], column: Column, where: str) -> str:
    present = [text for cell in header if (text := " ".join(str(cell).split()))]
    first, *others = names_of(column)
    start = f"{where} has no column {first!r}" + (" or the like" if others else "")
    if present and all(re.fullmatch(r"[-+]?[\d.,]+(e[-+]?\d+)?", c, re.I) for c in present):
        return f"{start} and no header: add one, or give columns by number, as in --x 1"
    close = difflib.get_close_matches(plain(first), present, 1)
    listed = ", ".join(text[:30] for text in present[:20]) + ", ..." * (len(present) > 20)
    hint = f" (did you mean {close[0]!r}?)" if close else ""
    return f"{start}{hint}: its columns are {listed or 'unnamed'}"
