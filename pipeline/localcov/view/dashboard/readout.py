"""The values at one cell or place, in words, each with its error."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from localcov.metadata.description import error_of
from localcov.metadata.flags import read_flags
from localcov.presentation.words import estimate_of, label_of, title_of, unit_of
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
        elif name not in errors:
            unit = unit_of(variable.attrs)
            if variable.isnull() or "unit" in unit:  # As in "map unit", which only stands in.
                unit = ""
            value = estimate_of(cell, str(name)) + (unit if unit == "°" else f" {unit}")
            rows.append(
                Row(title_of(name, variable.attrs), value.strip(), label_of(name, variable.attrs))
            )
    return rows


def flag_rows(flags: xr.DataArray) -> list[Row]:
    """A row for each flag that some of the values have, with how many."""
    bits = as_bits(flags.values)
    counts = ((flag, np.count_nonzero(bits & flag.mask)) for flag in read_flags(flags.attrs))
    return [
        Row(f"{n:,} of {bits.size:,}", flag.description, flag.meaning) for flag, n in counts if n
    ]


def _flags(flags: xr.DataArray) -> str:
    bits = int(as_bits(flags.values))
    said = [flag.description for flag in read_flags(flags.attrs) if bits & flag.mask]
    return "; ".join(said) or (str(bits) if bits else "none")
