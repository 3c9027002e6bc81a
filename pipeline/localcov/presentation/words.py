"""Titles, labels and numbers: the same in a picture and in the dashboard."""

import math
import re
from collections.abc import Hashable, Mapping
from pathlib import PurePosixPath
from typing import Any

import numpy as np
import xarray as xr

from localcov.ground.grid import GRID_MAPPING
from localcov.io import report
from localcov.metadata import Description, Meaning, error_of, json_object, keys

_UNITS = {"1": "", "unknown": "", "degree": "°", "degrees": "°", "degrees_north": "°"}
_UNITS["degrees_east"] = "°"
#: The options that say what was read of the input, and those that name further inputs.
_PARTS = ("var", "band", "value")
_FURTHER = ("guide", "mask", "covariates", "minus", "against", "reference")
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def printable(text: object, longest: int = 120) -> str:
    """A user's text, made safe to print on one line of bounded length."""
    line = report.printable(text).strip()
    return line if len(line) <= longest else line[: longest - 1] + "…"


def title_of(name: Hashable, attrs: Mapping[Any, Any]) -> str:
    text = printable(name, 40)
    return printable(Meaning.read(attrs).title, 60) or text[:1].upper() + text[1:].replace("_", " ")


def unit_of(attrs: Mapping[Any, Any]) -> str:
    unit = printable(attrs.get("units", ""), 30)
    power = r"(?<=[a-zA-Z)])(?:\^|\*\*)?(-?\d)(?![\w.])"
    return _UNITS.get(unit, re.sub(power, lambda found: found[1].translate(_RAISED), unit))


def spoken_unit(attrs: Mapping[Any, Any]) -> str:
    """The unit with a space before it, to follow a number, or else nothing."""
    return f" {unit}" if (unit := unit_of(attrs)) else ""


def label_of(name: Hashable, attrs: Mapping[Any, Any], longest: int = 70) -> str:
    """What a variable is, with its unit."""
    text, unit = printable(attrs.get("long_name") or name, longest), unit_of(attrs)
    return f"{text} ({unit})" if unit else text


def axis_label(text: object, variable: xr.DataArray) -> str:
    """``text`` with the variable's unit, unless that only stands in for one."""
    unit = unit_of(variable.attrs)
    vague = unit.startswith("unit of") or unit in ("", "map unit")
    return printable(text, 50) + f" ({unit})" * (not vague)


def options_of(result: xr.Dataset, key: str = keys.OPTIONS) -> dict[str, Any]:
    """The options that made a result, or those that its input was read with."""
    return json_object(result.attrs.get(key))


def picked(data: xr.Dataset | xr.DataArray, options: Mapping[str, Any]) -> list[str]:
    """Which date, band, column and further inputs the data are of."""
    single = {name: own.values[()] for name, own in data.coords.items() if not own.ndim}
    said = {name: number(value) for name, value in single.items() if name != GRID_MAPPING}
    for name in (name for name in (*_PARTS, *_FURTHER) if options.get(name)):
        values = options[name] if isinstance(options[name], list) else [options[name]]
        said[name] = ", ".join(printable(PurePosixPath(str(own)).name, 40) for own in values)
    return [f"{printable(name, 30)} {value}" for name, value in said.items()]


def heading_of(result: xr.Dataset) -> tuple[str, str]:
    """A title that names the input, and a line that says what was done to it."""
    location = str(result.attrs.get(keys.INPUT, "")).replace("\\", "/").rstrip("/")
    title = result.attrs.get("title") or location.rpartition("/")[2]
    options = options_of(result)
    said = picked(result, options | options_of(result, keys.INPUT_OPTIONS))
    for entry in Description.read(result.attrs).heading:
        key, _, usual = entry.partition("!=")
        if (value := options.get(key)) and str(value) != usual:
            said.append(key.replace("_", " ") + f" {number(value)}" * (value is not True))
    line = " · ".join([f"localcov {result.attrs.get(keys.ESTIMATOR, '')}", *said])
    return printable(title, 80) or "localcov", printable(line, 240)


def number(value: Any, digits: int = 4) -> str:
    """A value for people: a few digits, and no exponent for everyday sizes."""
    if isinstance(value, np.datetime64):
        return np.datetime_as_string(value, "auto")
    is_real = isinstance(value, int | float | np.integer | np.floating)
    if not is_real or isinstance(value, np.timedelta64):
        return printable(value, 40)
    real = float(value)
    if np.isnan(real):
        return "–"
    return f"{real:,.0f}" if 10 ** (digits - 1) <= abs(real) < 1e9 else f"{real:.{digits}g}"


def layer_of(data: xr.Dataset | xr.DataArray, at: Mapping[Hashable, int]) -> str:
    """A layer's dates or names. A number comes after the name of its dimension."""
    words = []
    for dim, index in at.items():
        label = data[dim].values[index] if dim in data.coords else np.int64(index + 1)
        words.append(f"{printable(dim)} " * isinstance(label, np.number) + number(label))
    return ", ".join(words)


def estimate_of(cell: xr.Dataset, name: str) -> str:
    """A value, with its standard error if it has one, and no more digits than that allows."""
    value = cell[name].values[()]
    error = float(cell.get(error_of(name, cell.data_vars), math.nan))
    if not (0 < error < math.inf and math.isfinite(value)):
        exact = error == 0 or name == Description.read(cell.attrs).completes
        return number(value, 6 if exact else 3)
    return with_error(float(value), error)


def with_error(value: float, error: float) -> str:
    """A value and its standard error, with no more digits than that allows."""
    if not error:
        return number(value, 6)
    decimals = 1 - math.floor(math.log10(error))
    if abs(decimals) > 6:
        return f"{value:.4g} ± {error:.2g}"
    pair = (f"{round(float(part), decimals):,.{max(decimals, 0)}f}" for part in (value, error))
    return " ± ".join(pair)
