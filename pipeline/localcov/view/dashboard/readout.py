"""The values at one cell or place, in words, each with its error."""

import math
from typing import NamedTuple

import xarray as xr

from localcov.flags import read_flags
from localcov.view.style import as_bits, label_of, number, title_of, unit_of


class Row(NamedTuple):
    name: str
    value: str
    hint: str


def rows_of(cell: xr.Dataset) -> list[Row]:
    """A row for each variable of a dataset with no dimensions, but for the errors."""
    errors = {_error_name(str(name)) for name in cell.data_vars}
    rows = []
    for name, variable in cell.data_vars.items():
        if name == "flags":
            rows.append(Row("Flags", _flags(variable), label_of(name, variable.attrs)))
        elif name not in errors:
            unit = unit_of(variable.attrs)
            if variable.isnull() or "unit" in unit:  # As in "map unit", which only stands in.
                unit = ""
            value = estimate_of(cell, str(name)) + (unit if unit == "°" else f" {unit}")
            rows.append(Row(title_of(name), value.strip(), label_of(name, variable.attrs)))
    return rows


def estimate_of(cell: xr.Dataset, name: str) -> str:
    """A value, with its standard error if it has one, and no more digits than that allows."""
    value = cell[name].values[()]
    error = float(cell.get(_error_name(name), math.nan))
    if not (0 < error < math.inf and math.isfinite(value)):
        return number(value, 6 if name == "prediction" else 3)
    decimals = 1 - math.floor(math.log10(error))
    if abs(decimals) > 6:
        return f"{value:.4g} ± {error:.2g}"
    pair = (f"{round(float(part), decimals):,.{max(decimals, 0)}f}" for part in (value, error))
    return " ± ".join(pair)


def _error_name(name: str) -> str:
    return "sd" if name == "prediction" else f"{name}_se"


def _flags(flags: xr.DataArray) -> str:
    bits = int(as_bits(flags.values))
    said = [flag.description for flag in read_flags(flags.attrs) if bits & flag.mask]
    return "; ".join(said) or (str(bits) if bits else "none")
