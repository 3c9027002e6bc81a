"""The summary of a result as text, and the formatting of sizes and shares."""

import math
from collections.abc import Iterator, Mapping
from string import Template
from typing import Any

import xarray as xr

from localcov import metadata
from localcov.metadata import Description, Kind, Meaning, keys


class Report(str):
    """Text that a notebook or a prompt shows as it is."""

    def __repr__(self) -> str:
        return str(self)


def printable(text: object) -> str:
    """Text from a file on one line, with nothing that a terminal would act on."""
    return "".join(c if c.isprintable() else " " for c in str(text))


def size_text(size: float) -> str:
    for unit in ("bytes", "kB", "MB", "GB", "TB"):
        if size < 999.5:
            return f"{size:.3g} {unit}"
        size /= 1000
    return f"{size:,.1f} PB"


def share_text(count: float, total: float) -> str:
    """A share in percent, which reads as 0 or 100 only if it is."""
    share = 100 * count / total
    if 0 < count < total and not 0.05 <= share < 99.95:
        return "<0.1%" if share < 50 else ">99.9%"
    return f"{share:.1f}%"


def describe(result: xr.Dataset, summary: Mapping[str, Any]) -> list[str]:
    """Typical values and the share of each flag, from a store's summary."""
    lines = list(_value_lines(result, summary))
    if note := result.attrs.get(keys.NOTE):
        lines += str(note).splitlines()
    flags = [v for v in result.data_vars.values() if Meaning.read(v.attrs).kind is Kind.FLAGS]
    if flags and (counts := summary["flags"]):
        total, clean = flags[0].size, counts.get("0", 0)
        some = f"{share_text(total - clean, total)} of the cells are flagged:"
        lines.append("No cell is flagged." if clean == total else some)
        for flag in metadata.read_flags(flags[0].attrs):
            if count := counts.get(str(flag.mask)):
                lines.append(f"  {share_text(count, total):>6} ({count:,}) {flag.description}")
    return [printable(line) for line in lines]


def _value_lines(result: xr.Dataset, summary: Mapping[str, Any]) -> Iterator[str]:
    first, described = summary["variable"], Description.read(result.attrs)
    if first in result and "areas" in summary:
        yield from _class_lines(result[first], summary["areas"], summary["length_unit"])
        return
    if first not in result or result[first].dtype.kind != "f":
        return
    if count := summary.get(described.counted_as or "counted"):
        mean = _format_number(summary[f"mean_{described.counted}"], 3)
        sentence, unit = Template(described.counted_some), _unit_suffix(result[first])
        yield sentence.safe_substitute(count=f"{count:,}", mean=mean, unit=unit)
    elif count is not None:
        yield from described.counted_none.splitlines()
    elif not summary["valued"]:
        yield f"No cell has a value of {first}."
    else:
        for name in [name for name in described.typical if name in result] or [first]:
            if name in described.split[:1] and "sorts" in summary:
                yield from _sort_lines(result[name], summary)
            elif name in summary["deciles"]:
                yield _decile_line(result, name, summary["deciles"])
    if 0 < summary["valued"] < summary["cells"]:
        yield f"{share_text(summary['valued'], summary['cells'])} of the cells have a value."


def _class_lines(variable: xr.DataArray, areas: Mapping[str, float], unit: str) -> Iterator[str]:
    """Each class with its area. For a stack, that is the mean over the layers."""
    total, layers = sum(areas.values()) or 1, math.prod(variable.shape[:-2])
    scale, unit = (1e-6, "km²") if unit == "m" and total > 1e6 else (1, f"{unit}²")
    for value, name, _, description in metadata.read_classes(variable.attrs):
        area = areas.get(f"area of {value}", 0)
        size = f"{_format_number(area * scale / layers, 3)} {unit.replace('pixel²', 'cells')}"
        named = f" ({name})" * (name not in (str(value), f"{variable.name} {value}"))
        mean = " a layer" * (layers > 1)
        share = share_text(area, total)
        yield f"{str(variable.name).title()} {value}{named}: {size}{mean}, {share}; {description}."


def _sort_lines(variable: xr.DataArray, summary: Mapping[str, Any]) -> Iterator[str]:
    """For a variable that only some cells have, the share and the values of each sort of them."""
    for sort, count in summary["sorts"].items():
        line = f"{share_text(count, variable.size)} of the cells have a {sort}"
        if deciles := summary["deciles"].get(sort):
            low, middle, high = (_format_number(value, 3) for value in deciles)
            line += f": median {middle}{_unit_suffix(variable)}, 80% of them from {low} to {high}"
        yield line + "."


def _decile_line(result: xr.Dataset, name: str, deciles: Mapping[Any, Any]) -> str:
    (low, middle, high), unit = deciles[name], _unit_suffix(result[name])
    if low == high:
        return f"Typical {name}: {middle:.6g}{unit} (most or all cells have that value)."
    digits = 3 if max(abs(low), abs(high)) < 10 * max(high - low, 1) else 6
    low, middle, high = (_format_number(value, digits) for value in (low, middle, high))
    line = f"Typical {name}: {middle}{unit} (80% of values from {low} to {high})"
    if error := deciles.get(metadata.error_of(name, result.data_vars)):
        line += f", with a standard error of about {error[1]:.2g}"
    return line + "."


def _unit_suffix(variable: xr.DataArray) -> str:
    units = str(variable.attrs.get("units", "1"))
    return "" if units in ("1", "", "unknown") else f" {units}"


def _format_number(value: float, digits: int) -> str:
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e9 and digits == 3 else f"{value:.{digits}g}"
