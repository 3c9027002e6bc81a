"""All that the stable ground tells, in numbers and in words: the error model and the alignment."""

import json
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from localcov.errors import LocalcovError, warn
from localcov.ground.boxes import pixel_in
from localcov.ground.grid import Grid
from localcov.metadata import keys
from localcov.methods.align import fit
from localcov.methods.align.model import check_on_discs, fit_model
from localcov.methods.align.sample import MARGIN, Ground, Lattice, Patch, sample_patches
from localcov.presentation.words import number, with_error

#: The attribute that holds the error model. docs/reference/zones.md describes it.
ERROR_MODEL = "error_model"
#: The fewest stable pixels for an error model, and the fewest rows and columns for a shift.
_FEWEST_TO_MODEL, _THINNEST = 200, 16
#: If the rasters match at no shift within a patch's margin, every so many pixels are searched.
_COARSE = 8
#: A shift, a disagreement or a blur of over this many pixels is told. It affects no result.
_TOLD = 0.1
#: The summary tells of this many layers of a stack.
LAYERS_TOLD = 4


class Report:
    """The summary, the warnings and the attributes of a result, gathered layer by layer."""

    def __init__(self, lines: list[str]) -> None:
        self.lines, self.warnings = lines, list[str]()
        #: For each attribute, its value in each layer.
        self.records: dict[str, list[Any]] = {}
        #: How many layers were begun, and what stands before each line on the last.
        self.layers, self.heading = 0, ""

    def begin(self, layer: str) -> None:
        self.layers, self.heading = self.layers + 1, layer and f"{layer}: "

    def say(self, *lines: str) -> None:
        self.lines += [self.heading + line for line in lines if self.layers <= LAYERS_TOLD]

    def warn(self, *lines: str) -> None:
        self.warnings += [self.heading + line for line in lines]

    def record(self, **values: Any) -> None:
        for name, value in values.items():
            self.records.setdefault(name, []).append(value)

    def finish(self) -> dict[str, Any]:
        """Give the warnings and return the attributes: lists for a stack, JSON for dictionaries."""
        for line in self.warnings:
            warn(line)
        found: dict[str, Any] = {keys.NOTE: "\n".join(self.lines)}
        for name, each in self.records.items():
            value = each if each[1:] else each[0]
            found[name] = json.dumps(value) if isinstance(each[0], dict) else value
        return found


class Stable:
    """The stable ground's sample and error model, after the alignment if there is one."""

    def __init__(self, ground: Ground, grid: Grid, align: bool, tilt: bool, heading: str) -> None:
        """Sample the ground and fit. ``heading`` names the layer in an error."""
        if align and min(grid.shape) < _THINNEST:
            raise LocalcovError(f"a shift needs {_THINNEST} rows and columns: give a wider raster")
        patches, box, pixels = sample_patches(ground)
        _require(pixels, align, heading)
        shift = fit.fit_shift(patches) if ground.rasters[1:] and pixels >= fit.FEWEST else None
        if align and shift and shift.fixed < 2 and (far := _far_shift(ground)):
            patches, shift = far
        if align and shift and shift.fixed == 2:
            shift = fit.with_quarters(shift, patches)
        movement = shift.movement if align and shift else None
        lattice = Lattice(ground, grid, box, pixels, movement)
        modelled, level = lattice.field, None
        known = int(np.count_nonzero(~np.isnan(modelled.values)))
        _require(known, False, heading)
        if align and shift:
            level = fit.Level(lattice, shift, tilt)
            movement = level.movement
            modelled = lattice.field = modelled._replace(values=level.residuals)
            if ground.area is None:
                unchanged = np.where(level.changed, np.nan, level.residuals)
                modelled = modelled._replace(values=unchanged)
            else:  # Ground that the user calls stable shows the error, even if it seems changed.
                level.bias = 0.0
        pixel = pixel_in(grid, box)
        self.grid, self.lattice, self.shift, self.tilt = grid, lattice, shift, tilt
        self.patches = [patch.field(movement, pixel) for patch in patches]
        self.model = model = fit_model(modelled, lattice.stride, self.patches, tilt)
        self.alignment = fit.Alignment(shift, level, lattice, model) if shift and level else None
        #: The share of the ground that the alignment left out as changed.
        self.changed = level.changed.sum() / known if level else 0.0

    def tell(self, report: Report, unit: str, check: bool) -> None:
        """Add all that was found to ``report``, with a ``check`` of the model if that is wanted."""
        if self.alignment:
            found = self._alignment_record(self.alignment)
            report.record(**found)
            report.say(*self._alignment_lines(found, self.alignment.movement.blur, unit))
        report.say(*self._model_lines(unit))
        checks = list(check_on_discs(self.patches, self.model)) if check else []
        for one in checks:
            discs = f"stable discs of radius {one['radius']} pixels"
            report.say(
                f"Check on {one['discs']} {discs}: the 95% interval holds in {one['covered']:.0%} "
                f"({one['independent']:.0%} if pixels were independent)."
            )
            if one["covered"] < 0.9 - 2.5 * math.sqrt(0.09 / one["discs"]):
                remedy = "give --stable ground that is all of one kind"
                report.warn(f"the errors are too small for {discs}: {remedy}")
        report.record(**{ERROR_MODEL: self._model_record(checks)})
        report.warn(*self._warnings(unit))

    def _alignment_record(self, alignment: fit.Alignment) -> dict[str, float]:
        """How far the raster moves, with errors, and the stable ground before and after."""
        grid, movement, points = self.grid, alignment.movement, self.lattice.points
        row, column = np.add(points[:2], np.subtract(points[2:], 1)) * self.lattice.stride / 2
        axes = grid.pixel_axes(row)[0][:, ::-1]  # From rows and columns to east and north.
        axes *= math.sqrt(grid.pixel_areas([row], [column])[0] / abs(np.linalg.det(axes)))
        axes *= grid.ground_metres or 1
        rows = {"shift_east": [0, 0, 0, *axes[0]], "shift_north": [0, 0, 0, *axes[1]]}
        rows["shift_up"] = [1, *np.subtract(grid.shape, 1) / 2, 0, 0]
        if self.tilt:
            east, north = np.linalg.inv(axes).T
            rows |= {"tilt_east": [0, *east, 0, 0], "tilt_north": [0, *north, 0, 0]}
        found = {}
        for name, factors in rows.items():
            found[name] = float(np.dot(factors, [*movement.plane, *movement.shift]))
            found[f"{name}_se"] = math.sqrt(abs(factors @ alignment.covariance @ factors))
        for when, values in ("before", self.lattice.unmoved), ("after", self.lattice.field.values):
            found[f"median_{when}"], found[f"nmad_{when}"] = fit.nmad(values)
        return found | {"curvature": alignment.shift.curvature}

    def _model_record(self, checks: list[dict[str, float]]) -> dict[str, Any]:
        model, gaussians = self.model, self.model.correlation
        found = {"pixels": self.lattice.pixels, "mean": model.mean, "mean_se": model.mean_se}
        found |= {"offset": model.offset, "sd": model.sd}
        arrays = {"slopes": model.slopes, "sds": model.sds}
        arrays |= {"widths": gaussians.widths, "parts": gaussians.parts}
        arrays |= {"distances": model.found[0], "correlations": model.found[1]}
        lists = {name: values.tolist() for name, values in arrays.items()}
        unit, shift = self.grid.ground_unit, self.shift and self._shift_record(self.shift)
        return {**found, "distance_unit": unit, **lists, "checks": checks, "shift": shift}

    def _shift_record(self, shift: fit.Shift) -> dict[str, float]:
        """Where the raster lay, in pixels, and the share of the variance that this explains."""
        (rows, columns), ground = np.negative(shift.movement.shift), self.lattice.field
        rise = rows * ground.pixel[0] * ground.down + columns * ground.pixel[1] * ground.across
        both = np.array([rise / self.lattice.stride, self.lattice.unmoved], float).reshape(2, -1)
        explained, whole = np.ma.masked_invalid(both + 0 * both[::-1]).var(axis=1).filled(0)
        return {"rows": rows, "columns": columns, "explained": min(explained / (whole or 1), 1)}

    def _alignment_lines(self, found: dict[str, float], blurred: float, unit: str) -> Iterator[str]:
        def said(name: str, factor: float = 1) -> str:
            return with_error(factor * found[name], factor * found[f"{name}_se"])

        length = "m" if self.grid.ground_metres else self.grid.ground_unit
        length += "s" * (length == "pixel")
        east, north, up = said("shift_east"), said("shift_north"), said("shift_up")
        yield f"Moved the raster {east} {length} east, {north} {length} north and {up}{unit} up."
        if self.tilt:
            yield (
                f"Tilted it about its middle by {said('tilt_east', 1000)}{unit} to the east and "
                f"{said('tilt_north', 1000)}{unit} to the north in 1,000 {length}."
            )
        before, after = (
            f"median {found[f'median_{when}']:.3g}{unit} and NMAD {found[f'nmad_{when}']:.3g}{unit}"
            for when in ("before", "after")
        )
        yield f"The stable ground had {before} before, and has {after} after."
        if self.changed >= 0.005:
            yield f"The fit left out {self.changed:.0%} of that ground, which stands apart."
        if abs(self.model.offset) > found["shift_up_se"]:
            yield f"Its mean is still {self.model.mean:.3g}{unit}, which enters the errors."
        if (blur := math.sqrt(2 * abs(found["curvature"]))) > 2 * _TOLD:
            removed = math.sqrt(2 * blurred)
            yield (
                f"The raster is {'smoother' if found['curvature'] > 0 else 'sharper'} than the "
                f"other, as by a blur of {blur:.1f} pixels. The fit allows for that, "
                + (f"and blurs it by {removed:.1f}." if removed else "but does not remove it.")
            )

    def _model_lines(self, unit: str) -> Iterator[str]:
        model, gaussians, blunders = self.model, self.model.correlation, self.lattice.blunders
        left_out = f" ({blunders:,} blunders left out)" if blunders else ""
        line = f"Stable ground: {self.lattice.pixels:,} pixels{left_out}, "
        line += f"mean {model.mean:.3g}{unit}, sd {model.sd:.3g}{unit}"
        if len(model.slopes) > 1:
            ends = (f"{model.sds[i]:.3g} at {model.slopes[i]:.0f}°" for i in (0, -1))
            line += f" (from {' to '.join(ends)} of slope)"
        yield line + "."
        if (longest := gaussians.widths.max()) > 0:
            distances = np.geomspace(longest / 1e5, 4 * longest, 2000)
            half, little = (distances[np.argmax(gaussians(distances) < r)] for r in (0.5, 0.05))
            if little > distances[0]:
                start = f"0.5 at {number(half, 3)} and " if half > distances[0] else ""
                end = f"0.05 at {number(little, 3)} {self.grid.ground_unit}"
                yield f"Its correlation falls to {start}{end}."

    def _warnings(self, unit: str) -> Iterator[str]:
        shift, mean = self.shift, self.model.mean
        if self.alignment is None:
            remedy = "--align takes it off" if shift else "taking it off lowers that"
            if abs(mean) > max(2 * self.model.mean_se, 0.02 * self.model.sd):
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
                f"the stable ground {cause}, and an error of {fit.UNFIXED:g} pixels is assumed: "
                "give stable ground with slopes that face several ways"
            )
        elif shift and shift.disagreement > _TOLD:
            yield (
                f"parts of the stable ground ask for shifts at least {shift.disagreement:.1f} "
                "pixels from this one: leave out what has changed, or align a mosaic's parts alone"
            )


def _require(pixels: int, align: bool, heading: str) -> None:
    fewest, what = (fit.FEWEST, "a shift") if align else (_FEWEST_TO_MODEL, "an error model")
    if pixels < fewest:
        cause = f"{heading}the stable ground gives {pixels} values, and {what} needs {fewest:,}"
        raise LocalcovError(f"{cause}: give more of it, where the rasters overlap and have values")


def _far_shift(ground: Ground) -> tuple[list[Patch], fit.Shift] | None:
    """Patches and their shift, if a search of a coarse copy leads to a match further off."""
    rasters = [raster[::_COARSE, ::_COARSE] for raster in ground.rasters]
    area = None if ground.area is None else ground.area[::_COARSE, ::_COARSE]
    if not (coarse := sample_patches(Ground(rasters, area, ground.progress))[0]):
        return None
    down, across = (_COARSE * fit.whole_shift(coarse)).astype(int).tolist()
    if max(abs(down), abs(across)) < MARGIN / 2:
        return None
    patches = sample_patches(ground, (down, across))[0]
    return (patches, shift) if (shift := fit.fit_shift(patches)).fixed == 2 else None
