"""All that the stable ground tells: the error model, and how the rasters are to be aligned."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from localcov.errors import LocalcovError
from localcov.ground.boxes import pixel_in
from localcov.ground.grid import Grid
from localcov.methods.align.checks import Check, check_on_discs
from localcov.methods.align.level import Alignment, fit_level, nmad
from localcov.methods.align.model import ErrorModel, fit_model
from localcov.methods.align.sample import (
    MARGIN,
    Ground,
    Lattice,
    Patch,
    StableField,
    field_of,
    sample_lattice,
    sample_patches,
)
from localcov.methods.align.shift import (
    FEWEST,
    UNFIXED,
    Shift,
    fit_shift,
    whole_shift,
    with_quarters,
)
from localcov.presentation.words import number, with_error
from localcov.rasters.tiles import Count

#: The attribute that holds `Stable.record`.
ERROR_MODEL = "error_model"
#: The fewest stable pixels for an error model, and the fewest rows and columns for a shift.
_FEWEST_TO_MODEL, _THINNEST = 200, 16
#: If the rasters match at no shift within a patch's margin, every so many pixels are searched.
_COARSE = 8
#: A shift, a disagreement or a blur of over this many pixels is told. It affects no result.
_TOLD = 0.1


@dataclass(frozen=True, eq=False)
class Stable:
    """The stable ground's sample and error model, after the alignment if there is one."""

    grid: Grid
    lattice: Lattice
    patches: list[StableField]
    model: ErrorModel
    shift: Shift | None
    alignment: Alignment | None = None
    tilted: bool = False
    #: The share of the ground that the alignment left out as changed.
    changed: float = 0.0

    @classmethod
    def of(
        cls, ground: Ground, grid: Grid, count: Count, align: bool, tilt: bool, heading: str
    ) -> Stable:
        """Sample the ground and fit. ``heading`` names the layer in an error."""
        if align and min(grid.shape) < _THINNEST:
            raise LocalcovError(f"a shift needs {_THINNEST} rows and columns: give a wider raster")
        patches, extent = sample_patches(ground, count)
        _require(extent.pixels, align, heading)
        shift = fit_shift(patches) if ground.rasters[1:] and extent.pixels >= FEWEST else None
        if align and shift and shift.fixed < 2 and (far := _far_shift(ground, count)):
            patches, shift = far
        shift = with_quarters(shift, patches) if align and shift and shift.fixed == 2 else shift
        movement = shift.movement if align and shift else None
        lattice = sample_lattice(ground, grid, extent, movement, count)
        _require(int(np.count_nonzero(~np.isnan(lattice.field.values))), False, heading)
        pixel = pixel_in(grid, extent.box)
        if not (align and shift):
            fields = [field_of(patch, None, pixel) for patch in patches]
            return cls(
                grid, lattice, fields, fit_model(lattice.field, lattice.stride, fields), shift
            )
        level = fit_level(lattice, shift.curvature + shift.movement.blur, tilt)
        level = replace(level, bias=0.0) if ground.has_area else level
        movement = replace(shift.movement, plane=tuple(-level.plane))
        fields = [field_of(patch, movement, pixel) for patch in patches]
        lattice = replace(lattice, field=lattice.field._replace(values=level.residuals))
        # Ground that the user calls stable shows the error, even where it seems to have changed.
        kept = np.where(level.changed & (not ground.has_area), np.nan, level.residuals)
        model = fit_model(lattice.field._replace(values=kept), lattice.stride, fields, tilt)
        changed = level.changed.sum() / np.count_nonzero(~np.isnan(level.residuals))
        alignment = Alignment.of(shift, level, lattice, model)
        return cls(grid, lattice, fields, model, shift, alignment, tilt, float(changed))

    @cached_property
    def checks(self) -> list[Check]:
        return check_on_discs(self.patches, self.model)

    @property
    def _length(self) -> str:
        """The unit of a horizontal shift."""
        unit = self.grid.ground_unit
        return "m" if self.grid.ground_metres else unit + "s" * (unit == "pixel")

    @cached_property
    def attrs(self) -> dict[str, float]:
        """How far the raster moves, with errors, and the stable ground before and after."""
        if not (self.alignment and self.shift):
            return {}
        grid, movement, points = self.grid, self.alignment.movement, self.lattice.points
        row, column = np.add(points[:2], np.subtract(points[2:], 1)) * self.lattice.stride / 2
        axes = grid.pixel_axes(row)[0][:, ::-1]  # From rows and columns to east and north.
        axes *= math.sqrt(grid.pixel_areas([row], [column])[0] / abs(np.linalg.det(axes)))
        axes *= grid.ground_metres or 1
        rows = {"shift_east": [0, 0, 0, *axes[0]], "shift_north": [0, 0, 0, *axes[1]]}
        rows["shift_up"] = [1, *np.subtract(grid.shape, 1) / 2, 0, 0]
        if self.tilted:
            east, north = np.linalg.inv(axes).T
            rows |= {"tilt_east": [0, *east, 0, 0], "tilt_north": [0, *north, 0, 0]}
        found = {}
        for name, factors in rows.items():
            found[name] = float(np.dot(factors, [*movement.plane, *movement.shift]))
            found[f"{name}_se"] = math.sqrt(abs(factors @ self.alignment.covariance @ factors))
        for when, values in ("before", self.lattice.unmoved), ("after", self.lattice.field.values):
            found[f"median_{when}"], found[f"nmad_{when}"] = nmad(values)
        return found | {"curvature": self.shift.curvature}

    def record(self, checked: bool = False) -> dict[str, Any]:
        """The error model as JSON values. docs/reference/zones.md describes them."""
        scale, gaussians = self.model.scale, self.model.correlation
        arrays = {"slopes": scale.slopes, "sds": scale.sds}
        arrays |= {"widths": gaussians.widths, "parts": gaussians.parts}
        arrays |= dict(zip(("distances", "correlations"), self.model.found, strict=True))
        return {
            **{"pixels": self.lattice.pixels, "mean": scale.mean, "mean_se": self.model.mean_se},
            **{"offset": self.model.offset, "sd": scale.sd, "distance_unit": self.grid.ground_unit},
            **{name: values.tolist() for name, values in arrays.items()},
            "checks": [check._asdict() for check in (self.checks if checked else ())],
            "shift": self._shift_record(),
        }

    def _shift_record(self) -> dict[str, float] | None:
        """Where the raster lay, in pixels, and the share of the variance that this explains."""
        if self.shift is None:
            return None
        (rows, columns), field = np.negative(self.shift.movement.shift), self.lattice.field
        rise = rows * field.pixel[0] * field.down + columns * field.pixel[1] * field.across
        both = np.array([rise / self.lattice.stride, self.lattice.unmoved], float).reshape(2, -1)
        explained, whole = np.ma.masked_invalid(both + 0 * both[::-1]).var(axis=1).filled(0)
        return {"rows": rows, "columns": columns, "explained": min(explained / (whole or 1), 1)}

    def lines(self, unit: str, checked: bool = False) -> Iterator[str]:
        """What was found, in sentences. ``unit`` follows a height."""
        yield from self._alignment_lines(self.attrs, unit) if self.attrs else ()
        yield from self._model_lines(unit)
        for check in self.checks if checked else ():
            yield (
                f"Check on {check.discs} stable discs of radius {check.radius} pixels: the 95% "
                f"interval holds in {check.covered:.0%} ({check.independent:.0%} if pixels were "
                "independent)."
            )

    def _alignment_lines(self, found: dict[str, float], unit: str) -> Iterator[str]:
        east, north, up = (
            with_error(found[f"shift_{way}"], found[f"shift_{way}_se"])
            for way in ("east", "north", "up")
        )
        length = self._length
        yield f"Moved the raster {east} {length} east, {north} {length} north and {up}{unit} up."
        if "tilt_east" in found:
            east, north = (
                with_error(1000 * found[name], 1000 * found[f"{name}_se"])
                for name in ("tilt_east", "tilt_north")
            )
            yield (
                f"Tilted it about its middle by {east}{unit} to the east and {north}{unit} to the "
                f"north in 1,000 {length}."
            )
        before, after = (
            f"median {found[f'median_{when}']:.3g}{unit} and NMAD {found[f'nmad_{when}']:.3g}{unit}"
            for when in ("before", "after")
        )
        yield f"The stable ground had {before} before, and has {after} after."
        if self.changed >= 0.005:
            yield f"The fit left out {self.changed:.0%} of that ground, which stands apart."
        if abs(self.model.offset) > found["shift_up_se"]:
            yield f"Its mean is still {self.model.scale.mean:.3g}{unit}, which enters the errors."
        if (blur := math.sqrt(2 * abs(found["curvature"]))) > 2 * _TOLD:
            assert self.shift is not None
            removed = math.sqrt(2 * self.shift.movement.blur)
            yield (
                f"The raster is {'smoother' if found['curvature'] > 0 else 'sharper'} than the "
                f"other, as by a blur of {blur:.1f} pixels. The fit allows for that, "
                + (f"and blurs it by {removed:.1f}." if removed else "but does not remove it.")
            )

    def _model_lines(self, unit: str) -> Iterator[str]:
        scale, gaussians, blunders = self.model.scale, self.model.correlation, self.lattice.blunders
        left_out = f" ({blunders:,} blunders left out)" if blunders else ""
        line = f"Stable ground: {self.lattice.pixels:,} pixels{left_out}, "
        line += f"mean {scale.mean:.3g}{unit}, sd {scale.sd:.3g}{unit}"
        if len(scale.slopes) > 1:
            ends = (f"{scale.sds[i]:.3g} at {scale.slopes[i]:.0f}°" for i in (0, -1))
            line += f" (from {' to '.join(ends)} of slope)"
        yield line + "."
        if (longest := gaussians.widths.max()) > 0:
            distances = np.geomspace(longest / 1e5, 4 * longest, 2000)
            half, little = (distances[np.argmax(gaussians(distances) < r)] for r in (0.5, 0.05))
            if little > distances[0]:
                start = f"0.5 at {number(half, 3)} and " if half > distances[0] else ""
                end = f"0.05 at {number(little, 3)} {self.grid.ground_unit}"
                yield f"Its correlation falls to {start}{end}."

    def warnings(self, unit: str, checked: bool = False) -> Iterator[str]:
        for check in self.checks if checked else ():
            if check.covered < 0.9 - 2.5 * math.sqrt(0.09 / check.discs):
                yield (
                    f"the errors are too small for stable discs of radius {check.radius} pixels: "
                    "give --stable ground that is all of one kind"
                )
        shift, mean = self.shift, self.model.scale.mean
        if self.alignment is None:
            remedy = "--align takes it off" if shift else "taking it off lowers that"
            if abs(mean) > max(2 * self.model.mean_se, 0.02 * self.model.scale.sd):
                yield (
                    f"the stable ground's mean is {mean:.3g}{unit} and not 0, which suggests a "
                    f"vertical shift: it is left in each mean and its error, and {remedy}"
                )
            size = math.hypot(*shift.movement.shift) if shift else 0
            if shift and size > max(_TOLD, 3 * math.sqrt(np.trace(shift.covariance))):
                yield f"the rasters seem shifted by {size:.2f} pixels: --align corrects that"
        elif shift and shift.fixed < 2:
            cause = "is too flat, small or broken to fix a shift, or the rasters differ by over "
            cause += f"{_COARSE * MARGIN} pixels, so the raster is not moved sideways"
            if shift.fixed:
                cause = "runs in one direction, so the raster is not moved along that"
            yield (
                f"the stable ground {cause}, and an error of {UNFIXED:g} pixels is assumed: give "
                "stable ground with slopes that face several ways"
            )
        elif shift and shift.disagreement > _TOLD:
            yield (
                f"parts of the stable ground ask for shifts at least {shift.disagreement:.1f} "
                "pixels from this one: leave out what has changed, or align a mosaic's parts alone"
            )


def _require(pixels: int, align: bool, heading: str) -> None:
    fewest, what = (FEWEST, "a shift") if align else (_FEWEST_TO_MODEL, "an error model")
    if pixels < fewest:
        raise LocalcovError(
            f"{heading}the stable ground gives {pixels} values, and {what} needs {fewest:,}: give "
            "a larger area of it, where the rasters overlap and have values"
        )


def _far_shift(ground: Ground, count: Count) -> tuple[list[Patch], Shift] | None:
    """Patches and their shift, if a search of a coarse copy leads to a match further off."""
    rasters = [raster[::_COARSE, ::_COARSE] for raster in ground.rasters]
    area = None if ground.area is None else ground.area[::_COARSE, ::_COARSE]
    if not (coarse := sample_patches(Ground(rasters, area), count)[0]):
        return None
    down, across = (_COARSE * whole_shift(coarse)).astype(int).tolist()
    if max(abs(down), abs(across)) < MARGIN / 2:
        return None
    patches = sample_patches(ground, count, (down, across))[0]
    return (patches, shift) if (shift := fit_shift(patches)).fixed == 2 else None
