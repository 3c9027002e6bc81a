"""What was found, in sentences and as a record."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import xarray as xr

from localcov.metadata.description import error_of
from localcov.methods.align import ERROR_MODEL
from localcov.methods.zones.maps import MapMeasure
from localcov.methods.zones.table import BLUNDERS, Table
from localcov.presentation.words import estimate_of, number, spoken_unit


def overall_lines(table: Table, names: list[str], caveat: str = "") -> Iterator[str]:
    """The values of all zones together. The ``caveat`` follows each error."""
    overall, count = table.overall, int((table.rows["flags"] & 1 == 0).sum())
    if not count:
        yield "No zone has a value."
        return
    zones = "The one zone" if count == 1 else f"All {count:,} zones"
    area = estimate_of(overall, "area") if "area_se" in overall else number(overall["area"].item())
    found = [f"area {area}{spoken_unit(overall['area'].attrs)}"]
    found += [f"{n} {_in_words(overall, n, caveat)}" for n in names if not overall[n].ndim]
    yield f"{zones} with a value: {', '.join(found)}."
    if "rate" in overall:
        yield f"Their rate of change is {_in_words(overall, 'rate', caveat)}."
    if "mass_balance" in overall:
        yield f"Their mass balance, as water, is {_in_words(overall, 'mass_balance', caveat)}."
    for name in "total", "mass_balance":
        shares = sorted(table.shares.get(name, {}).items(), key=lambda pair: -pair[1])
        if len(said := [f"{source} {share:.0%}" for source, share in shares if share]) > 1:
            yield f"Shares of the {name.replace('_', ' ')}'s variance: {', '.join(said)}."


def _in_words(overall: xr.Dataset, name: str, caveat: str) -> str:
    text, unit = estimate_of(overall, name), spoken_unit(overall[name].attrs)
    if name == "total" and overall[name].units == "unknown":
        unit = f"{spoken_unit(overall['area'].attrs) or ' map units²'} × the raster's unit"
    elif name == "rate":
        unit = unit or " a year"
    return text + unit + caveat * ("±" in text)


def blunder_warning(table: Table) -> str | None:
    """What to say if leaving out blunders moved any zone, or all, by more than its error."""
    zones, overall = int((table.rows["flags"] & BLUNDERS.mask > 0).sum()), table.overall
    if not (zones or abs(table.left_out) > overall["total_se"]):
        return None
    what = f"{zones:,} zone{'s' * (zones != 1)}" if zones else "all zones together"
    total = overall["total"].item()
    return (
        f"leaving out {int(table.rows['blunders'].sum()):,} pixels as blunders moves the mean of "
        f"{what} by more than its error, and the total of all from {total + table.left_out:.6g} to "
        f"{total:.6g}: give --keep-blunders if such spikes are real, as villages or lights are"
    )


def value_lines(table: Table, measured: bool) -> Iterator[str]:
    """A sentence that says which errors are included."""
    rows, used = table.rows, {source for shares in table.shares.values() for source in shares}
    if rows["mean"].isnull().all():
        return
    sources = ["measurement"] * measured
    sources += [source for source in ("alignment", "outlines", "density") if source in used]
    if voids := int(((rows["observed"] < 1) & rows["mean"].notnull()).sum()):
        sources.append(f"the voids of {voids:,} zone{'s' * (voids != 1)}")
    listed = " and of ".join(filter(None, [", ".join(sources[:-1]), *sources[-1:]]))
    if measured:
        yield f"The errors are those of {listed}."
    else:
        said = listed and f"The errors are those of {listed} alone"
        said = said or "With no voids, errors are 0"
        yield f"{said}: --stable, on ground where the truth is 0, adds that of measurement."


def map_lines(measure: MapMeasure, result: xr.Dataset) -> Iterator[str]:
    if measure.overlap is None:
        yield "The errors are those of the filled pixels alone, with what hidden ground shares."
        return
    yield "The errors are those of the maps, with the overlap of windows; any bias is not in them."
    names = dict.fromkeys(layer.name for layer in measure.layers)
    if bare := [name for name in names if not error_of(name, result.data_vars)]:
        yield f"For want of an error map, those of {', '.join(bare)} come from the maps' scatter."


def records_in(result: xr.Dataset) -> list[dict[str, Any]]:
    """The error model of each layer of a result."""
    found = json.loads(result.attrs.get(ERROR_MODEL, "[]"))
    return found if isinstance(found, list) else [found]
