"""Recognising the rows of totals and means that end a spreadsheet, by their numbers."""

from collections.abc import Collection, Sequence

import numpy as np

from localcov.numerics.arrays import Floats

MOST_SUMMARY_ROWS = 7
#: How far a total may be from the sum of the cells as they were rounded for saving, as a share.
_SUM_TOLERANCE = 2e-3
#: A row of means is believed if a record would match as closely with at most this probability.
_MAX_CHANCE = 1e-4
#: A total in just one column is believed if it adds up this many values other than 0.
_MIN_TERMS = 5


@np.errstate(all="ignore")
def count_summary_rows(columns: Sequence[Floats], labelled: Collection[int], most: int) -> int:
    """How many of the last rows, up to ``most``, summarise the records above them.

    Every number in those rows must be a statistic of its column, and one of the rows must hold
    totals or means that are no coincidence. ``labelled`` are the indices of the rows that have
    text where a number or a date belongs, and so cannot be records.
    """
    size = len(columns[0]) if columns else 0
    for start in range(size - 1, max(size - most - 1, 1), -1):
        records = [column[:start][np.isfinite(column[:start])] for column in columns]
        rows = {
            index: [
                (column[index], above)
                for column, above in zip(columns, records, strict=True)
                if np.isfinite(column[index]) and above.size > 1
            ]
            for index in range(start, size)
        }
        if any(_totals_or_means(row, index in labelled) for index, row in rows.items()) and all(
            _is_statistic(*cell) for row in rows.values() for cell in row
        ):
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
