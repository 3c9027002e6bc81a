"""What was found, in sentences and as a record."""

from __future__ import annotations

import json
from collections.abc import Iterator
from typing import Any

import xarray as xr

from localcov.metadata.description import error_of
from localcov.methods.align import ERROR_MODEL
from localcov.methods.zones.draws import FEWEST, has_chances
from localcov.methods.zones.maps import MapMeasure
from localcov.methods.zones.table import BLUNDERS, Table
from localcov.methods.zones.values import ValueMeasure
from localcov.presentation.words import estimate_of, number, spoken_unit

KRIGED = (
    "A kriged map alone does not tell the error of a mean or an area, so that is left empty: give "
    "the whole result of krige --draws 100, or use krige --at POLYGONS."
)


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
    if "area_over" in overall:
        what = overall["area_over"].long_name
        yield f"Their {what} is {_in_words(overall, 'area_over', caveat)}."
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
        f"{what} by more than its error, and the total of all by {-table.left_out:+.3g}, from "
        f"{total + table.left_out:.6g} to {total:.6g}: give --keep-blunders if such spikes are "
        "real, as villages or lights are"
    )


def value_lines(table: Table, measure: ValueMeasure) -> Iterator[str]:
    """A sentence that says which errors are included."""
    rows, used = table.rows, {source for shares in table.shares.values() for source in shares}
    if rows["mean"].isnull().all():
        return
    if measure.kriged:
        yield KRIGED
        return
    measured = measure.model is not None
    sources = ["measurement"] * measured + ["natural variation"] * measure.asked.compare
    sources += [source for source in ("alignment", "outlines", "density") if source in used]
    if voids := int(((rows["observed"] < 1) & rows["mean"].notnull()).sum()):
        sources.append(f"the voids of {voids:,} zone{'s' * (voids != 1)}")
    listed = " and of ".join(filter(None, [", ".join(sources[:-1]), *sources[-1:]]))
    if measured or measure.asked.compare:
        yield f"The errors are those of {listed}."
    else:
        said = listed and f"The errors are those of {listed} alone"
        said = said or "With no voids, errors are 0"
        yield f"{said}: --stable, on ground where the truth is 0, adds that of measurement."


def told_names(measure: MapMeasure) -> list[str]:
    """The maps that the summary speaks of. The unit of ``scale`` changes from cell to cell."""
    return list(dict.fromkeys(layer.name for layer in measure.layers if layer.name != "scale"))


def question_line(compare: bool) -> str:
    if compare:
        return (
            "A mean's error includes the natural variation in its zone, to compare kinds of ground."
        )
    return "An error is that of this very zone: to compare kinds of ground, add --compare."


def _draw_lines(measure: MapMeasure, result: xr.Dataset) -> Iterator[str]:
    draws, asked = measure.draws, measure.asked
    if draws >= FEWEST:
        yield f"The errors are the spread of {draws:,} draws, widened by Student's t."
        return
    if draws:
        yield f"It takes at least {FEWEST} draws to tell an error, and the result has {draws}."
    if measure.kriged:
        yield KRIGED
    else:
        yield "The errors are those of the filled pixels alone, with what hidden ground shares."
        if asked.exceed is not None:
            yield "An area with filled pixels has no error: fill --draws 100 gives it one."
    if has_chances(result, asked):
        yield "The area over the limit is the expected one, from the map of exceedance."
    if not draws and (
        asked.quantiles or (asked.exceed is not None and not has_chances(result, asked))
    ):
        yield "Without draws, the prediction stands for the values. It is smoother than the ground."


def map_lines(measure: MapMeasure, result: xr.Dataset) -> Iterator[str]:
    if measure.overlap is None:
        yield from _draw_lines(measure, result)
        return
    yield "The errors are those of the maps, with the overlap of windows; any bias is not in them."
    if bare := [name for name in told_names(measure) if not error_of(name, result.data_vars)]:
        yield f"For want of an error map, those of {', '.join(bare)} come from the maps' scatter."


def records_in(result: xr.Dataset) -> list[dict[str, Any]]:
    """The error model of each layer of a result."""
    found = json.loads(result.attrs.get(ERROR_MODEL, "[]"))
    return found if isinstance(found, list) else [found]
