"""A result in plain words."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import xarray as xr

from localcov import keys
from localcov.flags import read_flags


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


def share_text(count: int, total: int) -> str:
    """A share in percent, which reads as 0 or 100 only if it is."""
    share = 100 * count / total
    if 0 < count < total and not 0.05 <= share < 99.95:
        return "<0.1%" if share < 50 else ">99.9%"
    return f"{share:.1f}%"


def describe(result: xr.Dataset, summary: Mapping[str, Any]) -> list[str]:
    """Typical values and the share of each flag, from a store's ``localcov_summary``."""
    lines = list(_typical(result, summary))
    if note := result.attrs.get(keys.NOTE):
        lines += str(note).splitlines()
    if "flags" in result and (counts := summary["flags"]):
        total, clean = result["flags"].size, counts.get("0", 0)
        if clean == total:
            lines.append("No cell is flagged.")
        else:
            lines.append(f"{share_text(total - clean, total)} of the cells are flagged:")
        for flag in read_flags(result["flags"].attrs):
            if count := counts.get(str(flag.mask)):
                lines.append(f"  {share_text(count, total):>6} ({count:,}) {flag.description}")
    return [printable(line) for line in lines]


def _typical(result: xr.Dataset, summary: Mapping[str, Any]) -> Iterator[str]:
    first, deciles = summary["variable"], summary["deciles"]
    if first not in result or result[first].dtype.kind != "f":
        return
    units = str(result[first].attrs.get("units", "1"))
    unit = "" if units in ("1", "", "unknown") else f" {units}"
    if summary.get("filled"):
        sd = _number(summary["mean_sd"], 3)
        yield f"Filled {summary['filled']:,} pixels, with a mean sd of {sd}{unit}."
    elif "filled" in summary:
        yield "No pixel was filled."
        if json.loads(result.attrs.get(keys.OPTIONS, "{}")).get("mask"):
            yield "A mask selects the pixels where it is neither 0 nor its own nodata."
    elif not summary["valued"]:
        yield f"No cell has a value of {first}."
    elif first in deciles and deciles[first][0] == deciles[first][2]:
        yield f"Typical {first}: {deciles[first][1]:.6g}{unit} (most or all cells have that value)."
    elif first in deciles:
        low, middle, high = deciles[first]
        digits = 3 if max(abs(low), abs(high)) < 10 * max(high - low, 1) else 6
        low, middle, high = (_number(value, digits) for value in (low, middle, high))
        line = f"Typical {first}: {middle}{unit} (80% of values from {low} to {high})"
        if error := deciles.get(f"{first}_se"):
            line += f", with a standard error of about {error[1]:.2g}"
        yield line + "."
    if summary["valued"] and summary["valued"] < summary["cells"]:
        yield f"{share_text(summary['valued'], summary['cells'])} of the cells have a value."


def _number(value: float, digits: int) -> str:
    return f"{value:,.0f}" if 999.5 <= abs(value) < 1e9 and digits == 3 else f"{value:.{digits}g}"
