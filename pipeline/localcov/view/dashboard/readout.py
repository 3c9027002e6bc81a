"""The values at one cell or place, in words, each with its error."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from localcov.metadata import keys
from localcov.metadata.classes import read_classes
from localcov.metadata.description import error_of
from localcov.metadata.flags import read_flags
from localcov.presentation.words import estimate_of, label_of, title_of, unit_of
from localcov.view.dashboard import html
from localcov.view.style import as_bits


class Row(NamedTuple):
    name: str
    value: str
    hint: str


def rows_of(cell: xr.Dataset) -> list[Row]:
    """A row for each variable of a dataset with no dimensions, but for the errors."""
    errors = {error_of(name, cell.data_vars) for name in cell.data_vars}
    rows = []
    for name, variable in cell.data_vars.items():
        if name == "flags":
            rows.append(Row("Flags", _flags(variable), label_of(name, variable.attrs)))
        elif classes := read_classes(variable.attrs):
            own = next((each for each in classes if each.value == variable), None)
            value, hint = (own.name, own.description) if own else ("none", "")
            rows.append(Row(title_of(name, variable.attrs), value, hint))
        elif name not in errors:
            unit = unit_of(variable.attrs)
            if variable.isnull() or "unit" in unit:  # As in "map unit", which only stands in.
                unit = ""
            value = estimate_of(cell, str(name)) + (unit if unit == "°" else f" {unit}")
            rows.append(
                Row(title_of(name, variable.attrs), value.strip(), label_of(name, variable.attrs))
            )
    return rows


def summary_of(result: xr.Dataset) -> str:
    """As HTML, the result's own note, and for a table how many values have each flag."""
    note, flags, rows = result.attrs.get(keys.NOTE), result.get("flags"), []
    if flags is not None and 0 < flags.size <= 10**6 and flags.ndim and not flags.chunks:
        bits = as_bits(flags.values)
        counts = ((flag, np.count_nonzero(bits & flag.mask)) for flag in read_flags(flags.attrs))
        rows = [Row(f"{n:,} of {bits.size:,}", f.description, f.meaning) for f, n in counts if n]
    return (html.status(str(note)) if note else "") + (html.table(rows) if rows else "")


def _flags(flags: xr.DataArray) -> str:
    bits = int(as_bits(flags.values))
    said = [flag.description for flag in read_flags(flags.attrs) if bits & flag.mask]
    return "; ".join(said) or (str(bits) if bits else "none")
