"""What was found, in sentences and as a record."""

from __future__ import annotations

import json
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from localcov.metadata.description import error_of
from localcov.methods.zones.maps import MapMeasure
from localcov.methods.zones.stable.checks import Check, Shift, check_on_discs, find_shift
from localcov.methods.zones.stable.model import ErrorModel, fit_model
from localcov.methods.zones.stable.sample import Sample
from localcov.methods.zones.table import BLUNDERS, Table
from localcov.presentation.words import estimate_of, number, unit_of

#: The attribute that holds `Stable.record`.
ERROR_MODEL = "error_model"
#: A warning tells of a shift of over this many pixels that explains over this share of the
#: variance. They do not affect the results.
_SHIFT, _EXPLAINED = 0.05, 0.03


@dataclass(frozen=True)
class Stable:
    """The error model of the stable ground, with its checks and the size of its sample."""

    model: ErrorModel
    checks: list[Check]
    shift: Shift | None
    pixels: int
    blunders: int

    @classmethod
    def of(cls, sample: Sample) -> Stable:
        model = fit_model(sample)
        checks, shift = check_on_discs(sample, model), find_shift(sample, model)
        return cls(model, checks, shift, sample.pixels, sample.blunders)

    def record(self, distance_unit: str) -> dict[str, Any]:
        """As JSON values. docs/reference/zones.md describes them."""
        scale, gaussians = self.model.scale, self.model.correlation
        arrays = {"slopes": scale.slopes, "sds": scale.sds}
        arrays |= {"widths": gaussians.widths, "parts": gaussians.parts}
        arrays |= dict(zip(("distances", "correlations"), self.model.found, strict=True))
        return {
            **{"pixels": self.pixels, "mean": scale.mean, "mean_se": self.model.mean_se},
            **{"offset": self.model.offset, "sd": scale.sd, "distance_unit": distance_unit},
            **{name: values.tolist() for name, values in arrays.items()},
            "checks": [check._asdict() for check in self.checks],
            "shift": self.shift and self.shift._asdict(),
        }

    def lines(self, unit: str, distance_unit: str) -> Iterator[str]:
        scale, gaussians = self.model.scale, self.model.correlation
        left_out = f" ({self.blunders:,} blunders left out)" if self.blunders else ""
        line = f"Stable ground: {self.pixels:,} pixels{left_out}, mean {scale.mean:.3g}{unit}, "
        line += f"sd {scale.sd:.3g}{unit}"
        if len(scale.slopes) > 1:
            ends = (f"{scale.sds[i]:.3g} at {scale.slopes[i]:.0f}°" for i in (0, -1))
            line += f" (from {' to '.join(ends)} of slope)"
        yield line + "."
        if (longest := gaussians.widths.max()) > 0:
            distances = np.geomspace(longest / 1e5, 4 * longest, 2000)
            half, little = (distances[np.argmax(gaussians(distances) < r)] for r in (0.5, 0.05))
            if little > distances[0]:
                start = f"0.5 at {number(half, 3)} and " if half > distances[0] else ""
                end = f"0.05 at {number(little, 3)} {distance_unit}"
                yield f"Its correlation falls to {start}{end}."
        for check in self.checks:
            yield (
                f"Check on {check.discs} stable discs of radius {check.radius} pixels: the 95% "
                f"interval holds in {check.covered:.0%} ({check.independent:.0%} if pixels were "
                "independent)."
            )

    def warnings(self, unit: str) -> Iterator[str]:
        shift = self.shift
        if mean := self.model.offset:
            yield (
                f"the stable ground's mean is {mean:.3g}{unit} and not 0, which suggests a "
                "vertical shift: it is left in every zone's mean and added to its error, so align "
                "the rasters for smaller errors"
            )
        if shift and shift.explained > _EXPLAINED and math.hypot(*shift[:2]) > _SHIFT:
            yield (
                f"the raster seems shifted by {shift.columns:.2f} columns and {shift.rows:.2f} "
                f"rows against the other, which accounts for {shift.explained:.0%} of the stable "
                "ground's variance: align them first"
            )
        for check in self.checks:
            if check.covered < 0.9 - 2.5 * math.sqrt(0.09 / check.discs):
                yield (
                    f"the errors are too small for stable discs of radius {check.radius} pixels: "
                    "give --stable ground that is all of one kind"
                )


def spoken_unit(attrs: Any) -> str:
    """The unit with a space before it, to follow a number, or else nothing."""
    return f" {unit}" if (unit := unit_of(attrs)) else ""


def overall_lines(table: Table, names: list[str]) -> Iterator[str]:
    """The values of all zones together."""
    overall, count = table.overall, int((table.rows["flags"] & 1 == 0).sum())
    if not count:
        yield "No zone has a value."
        return
    area = f"{number(overall['area'].item())}{spoken_unit(overall['area'].attrs)}"
    zones = "The one zone" if count == 1 else f"All {count:,} zones"
    found = [
        f"{name} {estimate_of(overall, name)}{spoken_unit(overall[name].attrs)}"
        for name in names
        if not overall[name].ndim
    ]
    yield f"{zones} with a value: {', '.join([f'area {area}', *found])}."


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


def value_lines(rows: xr.Dataset, measured: bool) -> Iterator[str]:
    """A sentence that says which errors are included."""
    voids = int(((rows["observed"] < 1) & rows["mean"].notnull()).sum())
    kriged = f"the voids of {voids:,} zone{'s' * (voids != 1)}"
    if rows["mean"].isnull().all():
        return
    if measured:
        yield f"The errors are those of measurement{f' and of {kriged}' if voids else ''}."
    else:
        said = f"The errors are those of {kriged} alone" if voids else "With no voids, errors are 0"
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
