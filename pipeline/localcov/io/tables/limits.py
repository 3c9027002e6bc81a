"""How large a table may be. It is held in memory, so a larger one is refused before it is read."""

import io
from typing import IO

from localcov.errors import LocalcovError

MOST_ROWS = 50_000_000
#: Of a text that is not plain numbers throughout, and so is read cell by cell.
MOST_SLOW_ROWS = 10_000_000
MOST_BYTES = 4 * 10**9
#: A packed file may grow to this many bytes, or to this many times its size. Measurements pack to
#: about a third, and a workbook to an eighth.
_MOST_UNPACKED, _MOST_GROWTH = 128 * 10**6, 30
_BLOCK_BYTES = 2**24


def check_rows(count: int, where: str, most: int = MOST_ROWS) -> None:
    if count > most:
        raise LocalcovError(
            f"{where} has more than {most:,} rows, which is the limit: thin it out, or split it"
        )


def check_size(unpacked: int, stored: int, where: str) -> None:
    if unpacked > MOST_BYTES:
        raise LocalcovError(
            f"{where} holds more than {MOST_BYTES / 1e9:g} GB, which is the limit for a table: "
            "keep only the columns and rows that are needed"
        )
    if unpacked > max(_MOST_UNPACKED, _MOST_GROWTH * stored):
        raise LocalcovError(
            f"{where} unpacks to more than {_MOST_UNPACKED / 1e6:g} MB and {_MOST_GROWTH} times "
            "its size, which is the limit: if it is a table, save it as plain CSV or Parquet"
        )


def read_within_limits(file: IO[bytes], stored: int, where: str) -> bytes:
    """All of a file that takes ``stored`` bytes, and that may be unpacked as it is read."""
    check_size(stored, stored, where)
    content = io.BytesIO()
    while piece := file.read(_BLOCK_BYTES):
        content.write(piece)
        check_size(content.tell(), stored, where)
    return content.getvalue()
