"""The sheets of Excel and OpenDocument files."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from itertools import chain, islice
from typing import Any

from localcov.errors import LocalcovError
from localcov.io.tables import limits
from localcov.io.tables.cells import RawColumn, clean_cell
from localcov.io.tables.layout import HEAD_ROWS, Column, Row, collect, find_header, locate_columns

_CELL = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Z]{1,3})(\d{1,10})""")
#: Calamine holds the whole rectangle round a sheet's cells. Past this size it must be a tenth full.
_ALWAYS_LOADED_CELLS = 2_000_000


def read_workbook(
    content: bytes, columns: Sequence[Column], where: str, sheet: str | None
) -> list[RawColumn]:
    """The ``columns`` of the one sheet that has them."""
    try:
        sheets = (
            _read_with_openpyxl(content)
            if _is_sparse(content, where)
            else _read_with_calamine(content)
        )
        names = [name for name in sheets if sheet is None or clean_cell(name) == clean_cell(sheet)]
        heads = {name: list(islice(sheets[name], HEAD_ROWS)) for name in names}
        if not heads:
            raise LocalcovError(f"{where} has no sheet {sheet!r}, only {', '.join(sheets)}")
        fitting = [name for name in names if find_header(heads[name], columns) is not None]
        if len(fitting) > 1:
            message = f"{where} has these columns on the sheets {', '.join(fitting)}"
            raise LocalcovError(f"{message}: choose one with --sheet")
        name = fitting[0] if fitting else max(names, key=lambda name: len(heads[name]))
        width = max(map(len, heads[name]), default=0)
        head = [_pad_or_cut(row, width) for row in heads[name]]
        first, matched = locate_columns(head, columns, where)
        rows = enumerate(chain(head[first:], sheets[name]), first + 1)
        filled = ((number, _pad_or_cut(row, width)) for number, row in rows if row)
        return collect(filled, matched, width, f"{where}, row")
    except (LocalcovError, MemoryError, Warning):
        raise
    except BaseException as error:  # Calamine's panics are no Exception.
        if not isinstance(error, Exception) and type(error).__name__ != "PanicException":
            raise
        reason = " ".join(str(error).split())[:200]
        raise LocalcovError(
            f"cannot read {where} as a workbook ({reason}): save it again"
        ) from error


def _pad_or_cut(row: Row, width: int) -> Row:
    return row if len(row) == width else [*row[:width], *[""] * (width - len(row))]


def _is_sparse(content: bytes, where: str) -> bool:
    """Whether a sheet has a stray cell far from the rest."""
    if not content.startswith(b"PK"):
        return False
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        limits.check_size(sum(part.file_size for part in archive.infolist()), len(content), where)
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
