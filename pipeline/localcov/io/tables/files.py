"""Delimited text, and Excel and OpenDocument workbooks: their rows, header and records.

A table is held in memory, so one that is past the limits here is refused before it is read.
"""

import csv
import io
import math
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import chain, islice, zip_longest
from typing import Any

import charset_normalizer
import fsspec
import pyarrow as pa
from pyarrow import csv as arrow_csv

from localcov.errors import LocalcovError
from localcov.io.location import Location
from localcov.io.servers import retry
from localcov.io.tables import cells
from localcov.io.tables.cells import Column, Match, RawColumn, clean_cell, is_missing, is_number
from localcov.numerics import Floats

Row = Sequence[Any]

#: How far down the header is looked for.
_HEAD_ROWS = 300
_MOST_ROWS = 50_000_000
#: Of a text that is not plain numbers throughout, and so is read cell by cell.
_MOST_SLOW_ROWS = 10_000_000
_MOST_BYTES = 4 * 10**9
#: A packed file may grow to this many bytes, or to this many times its size. Measurements pack to
#: about a third, and a workbook to an eighth.
_MOST_UNPACKED, _MOST_GROWTH = 128 * 10**6, 30
_BLOCK_BYTES = 2**24
_SEPARATORS = ("\t", ";", ",", "|", " ")
#: A smaller file is read cell by cell, which gives the better messages.
_FAST_BYTES = 1 << 18
_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,10})""")
#: Calamine holds the whole rectangle round a sheet's cells. Past this size it must be a tenth full.
_ALWAYS_LOADED_CELLS = 2_000_000


def check_rows(count: int, where: str, most: int = _MOST_ROWS) -> None:
    if count > most:
        remedy = "thin it out, or split it"
        raise LocalcovError(f"{where} has more than {most:,} rows, which is the limit: {remedy}")


def _check_size(unpacked: int, stored: int, where: str) -> None:
    if unpacked > _MOST_BYTES:
        raise LocalcovError(
            f"{where} holds more than {_MOST_BYTES / 1e9:g} GB, which is the limit for a table: "
            "keep only the columns and rows that are needed"
        )
    if unpacked > max(_MOST_UNPACKED, _MOST_GROWTH * stored):
        raise LocalcovError(
            f"{where} unpacks to more than {_MOST_UNPACKED / 1e6:g} MB and {_MOST_GROWTH} times "
            "its size, which is the limit: if it is a table, save it as plain CSV or Parquet"
        )


def read_bytes(location: Location, where: str) -> bytes:
    """All of a file, which may be unpacked as it is read."""
    compression = fsspec.utils.infer_compression(where.lower())

    def whole() -> bytes:
        with location.fs.open(location.path, "rb", compression=compression) as file:
            stored, content = location.info.get("size") or 0, io.BytesIO()
            _check_size(stored, stored, where)
            while piece := file.read(_BLOCK_BYTES):
                content.write(piece)
                _check_size(content.tell(), stored, where)
        return content.getvalue()

    with location.explaining_errors(shown=where):
        try:
            return retry(whole, where)
        except FileNotFoundError:
            raise LocalcovError(f"{where} does not exist") from None


def _in_utf_8(content: bytes, where: str) -> bytes:
    """Text in any encoding, as UTF-8."""
    matches = charset_normalizer.from_bytes(content, threshold=math.inf)
    # Bytes are hardly ever valid UTF-8 by chance, so that match wins however odd its words look.
    # The exceptions are UTF-16 and UTF-32, which hold NULs, and ISO 2022, which holds escapes.
    is_other = b"\0" in content[:80] or b"\x1b" in content
    valid = [each for each in matches if each.encoding in ("ascii", "utf_8") and not is_other]
    likely = valid or [each for each in matches if each.chaos < 1 or each.bom]
    if not likely or "\0" in str(likely[0])[:80]:
        raise LocalcovError(f"{where} is not a table: give CSV in UTF-8, TSV, Parquet or Excel")
    return likely[0].output()


def read_text(
    content: bytes, columns: Sequence[Column], where: str, decimal: str | None, fast: bool
) -> dict[str, RawColumn] | dict[str, Floats]:
    """The columns of a text file: as numbers if they are plainly written, else as cells."""
    content = _in_utf_8(content, where)
    start = list(islice(_lines(content), _HEAD_ROWS))
    separator = _separator(start, columns)
    head, ends = _first_rows(start, separator)
    first, matched = _find_columns(head, columns, where)
    body = [row for row in head[first:] if row]
    by_name = _find_header(head, columns) is not None
    width = len(head[first - 1]) if by_name or not body else len(body[0])
    if by_name and separator == " " and head[first - 1][0] == "#":  # As NumPy writes a header.
        matched, width = [(name, i - 1) for name, i in matched], width - 1
    elif separator != "," and body and all(len(r) == width + 1 and r[-1].strip() for r in body):
        matched, width = [(name, i + 1) for name, i in matched], width + 1  # R's row names.
    skipped = ends[first - 1] if first else 0
    marks = {decimal} if decimal else _table_marks(body, matched, separator)
    if fast and len(content) > _FAST_BYTES and len(marks) < 2:
        mark = next(iter(marks), "." if separator != ";" else None)
        if mark and (clean := _read_with_arrow(content, matched, width, skipped, separator, mark)):
            return clean
    check_rows(max(content.count(b"\n"), content.count(b"\r")) - skipped, where, _MOST_SLOW_ROWS)
    lines = islice(_lines(content), skipped, None)
    rows = _numbered_rows(lines, separator, width, skipped, where)
    return _collect(rows, matched, width, f"{where}, line", separator)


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
    with suppress(csv.Error):  # A quote that never closes, under the wrong separator.
        for row in reader:
            rows.append(row)
            ends.append(reader.line_num)
    return rows, ends


def _separator(lines: Sequence[str], columns: Sequence[Column]) -> str:
    """The separator under which the header names ``columns``, or else that splits most rows."""
    merits, splitting = {}, []
    for separator in _SEPARATORS:
        rows = [row for row in _first_rows(lines, separator)[0] if row]
        if (index := _find_header(rows, columns)) is not None:
            # A title may name the columns too, but the rows below it are not of its width.
            width, below = len(rows[index]), rows[index + 1 :]
            fits = sum(len(row) - width in (0, 1) for row in below) >= len(below) / 2
            merits[separator] = fits, separator != " ", width
        elif sum(len(row) > 1 for row in rows) > len(rows) / 2:
            splitting.append(separator)
    return max(merits, key=merits.__getitem__) if merits else next(iter(splitting), ",")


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
    read = arrow_csv.ReadOptions(skip_rows=skipped, column_names=list(map(str, range(width))))
    parse = arrow_csv.ParseOptions(delimiter=separator)
    convert = arrow_csv.ConvertOptions(column_types=wanted, decimal_point=mark)
    convert.include_columns = list(wanted)
    try:
        table = arrow_csv.read_csv(pa.BufferReader(content), read, parse, convert)
    except pa.ArrowInvalid:
        return None
    # Arrow lets a stray quote run on over the lines that follow.
    if b'"' in content and skipped + table.num_rows != content.rstrip().count(b"\n") + 1:
        return None
    if all(column.null_count for column in table.columns):  # Some rows may be empty ones.
        return None
    return {name: table[str(position)].to_numpy() for name, position in matched}


def read_workbook(
    content: bytes, columns: Sequence[Column], where: str, sheet: str | None
) -> dict[str, RawColumn]:
    """The ``columns`` of the one sheet that has them."""
    try:
        read = _read_with_openpyxl if _is_sparse(content, where) else _read_with_calamine
        sheets = read(content)
        names = [name for name in sheets if sheet is None or clean_cell(name) == clean_cell(sheet)]
        heads = {name: list(islice(sheets[name], _HEAD_ROWS)) for name in names}
        if not heads:
            raise LocalcovError(f"{where} has no sheet {sheet!r}, only {', '.join(sheets)}")
        fitting = [name for name in names if _find_header(heads[name], columns) is not None]
        if len(fitting) > 1:
            message = f"{where} has these columns on the sheets {', '.join(fitting)}"
            raise LocalcovError(f"{message}: choose one with --sheet")
        name = fitting[0] if fitting else max(names, key=lambda name: len(heads[name]))
        width = max(map(len, heads[name]), default=0)
        head = [_pad_or_cut(row, width) for row in heads[name]]
        first, matched = _find_columns(head, columns, where)
        rows = enumerate(chain(head[first:], sheets[name]), first + 1)
        filled = ((number, _pad_or_cut(row, width)) for number, row in rows if row)
        return _collect(filled, matched, width, f"{where}, row")
    except (LocalcovError, MemoryError, Warning):
        raise
    except BaseException as error:  # Calamine's panics are no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        reason = " ".join(str(error).split())[:200]
        message = f"cannot read {where} as a workbook ({reason}): save it again"
        raise LocalcovError(message) from error


def _pad_or_cut(row: Row, width: int) -> Row:
    return row if len(row) == width else [*row[:width], *[""] * (width - len(row))]


def _is_sparse(content: bytes, where: str) -> bool:
    """Whether a sheet has a stray cell far from the rest."""
    if not content.startswith(b"PK"):
        return False
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        _check_size(sum(part.file_size for part in archive.infolist()), len(content), where)
        for name in archive.namelist():
            if re.fullmatch(r"xl/worksheets/[^/]+\.xml", name):
                count, last, letters = 0, 0, {b""}
                for cell in _CELL.finditer(archive.read(name)):
                    count, last = count + 1, max(last, int(cell[2]))
                    letters.add(cell[1])
                width = max(sum((c - 64) * 26**i for i, c in enumerate(t[::-1])) for t in letters)
                if last * width > max(_ALWAYS_LOADED_CELLS, 10 * count):
                    return True
    return False


def _read_with_calamine(content: bytes) -> dict[str, Iterator[Row]]:
    from python_calamine import CalamineWorkbook

    def rows(name: str) -> Iterator[Row]:
        sheet = book.get_sheet_by_name(name, load_merged_cells=False)
        yield from sheet.to_python(skip_empty_area=False)

    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    return {name: rows(name) for name in book.sheet_names}


def _read_with_openpyxl(content: bytes) -> dict[str, Iterator[Row]]:
    """Row by row, which is ten times slower but holds only what is there."""
    import openpyxl

    def rows(sheet: Any) -> Iterator[Row]:
        sheet.reset_dimensions()
        for row in islice(sheet.iter_rows(values_only=True), 2**20):
            yield ["" if cell is None else cell for cell in row]

    with warnings.catch_warnings(action="ignore"):
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
    return {sheet.title: rows(sheet) for sheet in book.worksheets}


def _find_header(head: Sequence[Row], columns: Sequence[Column]) -> int | None:
    """The first row that names all of ``columns``."""
    for index, row in enumerate(head):
        if not all(map(is_number, row)) and all(cells.locate(row, column) for column in columns):
            return index
    return None


def _likely_header(head: Sequence[Row]) -> int:
    """The first row that is as wide as most, for use where the columns are not found by name."""
    filled = [[cell for cell in row if str(cell).strip()] for row in head]
    widths = [len(row) for row in filled]
    usual = max(set(widths) - {0}, key=widths.count, default=0)
    index = next((index for index, width in enumerate(widths) if width >= max(usual, 1)), 0)
    # A header may be shorter, as when an index column has no name. Then it is the row just above.
    above = filled[index - 1] if index else []
    named = len(above) >= max(usual / 2, 2) and not any(map(is_number, above))
    return index - (named and any(map(is_number, filled[index])))


def _find_columns(head: Sequence[Row], columns: Sequence[Column], where: str) -> tuple[int, Match]:
    """The first row of data, and where the columns are: by name or, failing that, by number."""
    if not any(str(cell).strip() for row in head for cell in row):
        raise LocalcovError(f"{where} is empty")
    if (index := _find_header(head, columns)) is not None:
        return index + 1, cells.match(head[index], columns, where)
    index = _likely_header(head)
    names = [str(cells.names_of(column)[0]) for column in columns]
    header = head[index]
    if all(name.isdecimal() and 1 <= int(name) <= len(header) for name in names):
        matched = [(name, int(name) - 1) for name in names]
        return index + (not any(is_number(header[i]) for _, i in matched)), matched
    return index + 1, cells.match(header, columns, where)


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
        return first and all(clean_cell(str(cell)) == "-" for cell in filled)
    is_header = all(cells.locate(row, name) for name in names)
    return first or is_header or (len(filled) == 1 and width > 1)


def _collect(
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
        if len(numbers) <= _HEAD_ROWS:
            sample.append(row)
    marks = _table_marks(sample, matched, separator)
    columns = zip(names, found, strict=True)
    return {name: RawColumn(name, own, numbers, where, separator, marks) for name, own in columns}


def _table_marks(rows: Sequence[Row], matched: Match, separator: str) -> frozenset[str]:
    """The decimal marks that the first records show, for a column that shows none itself."""
    columns = dict(enumerate(zip_longest(*rows, fillvalue="")))
    # The `matched` columns decide. Failing them, another column counts only if most of its cells
    # show the mark, so that a note such as "1,2" cannot turn 1.234 into 1234.
    used = [cell for _, position in matched for cell in columns.get(position, ())]
    if marks := cells.marks_shown(used):
        return frozenset(marks)
    if separator == "," and any("." in cell for cell in used):
        return frozenset(".")
    for column in columns.values():
        counts = Counter(mark for cell in column for mark in cells.marks_shown([cell]))
        marks |= {mark for mark, count in counts.items() if count > max(len(rows) / 2, 1)}
    return frozenset(marks)
