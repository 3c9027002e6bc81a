"""Matérn maps of a raster, one fit per window."""

from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.ground.units import squared
from localcov.metadata.description import Kind
from localcov.methods.spectral.description import DESCRIPTION
from localcov.methods.spectral.gridded.fit import LARGEST_RATIO, NU_BOUNDS, RANGE_BOUNDS, Model
from localcov.methods.spectral.gridded.maps import FLAGS, fit_block
from localcov.methods.spectral.gridded.windows import LARGEST_FITTED, window_and_stride
from localcov.methods.spectral.options import Fixed, RasterFit
from localcov.rasters.estimator import Estimator, Output
from localcov.rasters.overlap import apply
from localcov.rasters.source import as_raster, data_units


def spectral_raster(
    given: Any, method: str, fixed: Fixed, log: bool, options: RasterFit
) -> xr.Dataset:
    """The raster half of `localcov.spectral`."""
    source = as_raster(given)
    grid = Grid.of(source)
    window, stride, attrs = window_and_stride(grid, options.window, options.stride, LARGEST_FITTED)
    footprint = "point" if options.footprint is None else options.footprint
    nu, variance, range, nugget = fixed
    ratio, angle = options.anisotropy_ratio, options.anisotropy_angle
    model = Model(
        window,
        checks.choice("method", method, ("debiased", "classic")),
        checks.choice("footprint", footprint, ("point", "area")),
        bool(options.anisotropy) or ratio is not None or angle is not None,
        None if nu is None else checks.number("nu", nu, *NU_BOUNDS),
        None if variance is None else checks.positive("variance", variance),
        None if range is None else checks.positive("range", range),
        None if nugget in (None, "auto") else checks.number("nugget", nugget, 0),
        None if ratio is None else checks.number("anisotropy_ratio", ratio, 1, LARGEST_RATIO),
        None if angle is None else checks.number("anisotropy_angle", angle) % 180,
    )
    if model.method == "classic" and (model.anisotropy or model.footprint == "area"):
        raise LocalcovError(
            "the classic method knows neither anisotropy nor an area footprint: "
            "leave out the method to use them"
        )
    _check_range(model.range, grid)
    outputs = _outputs("1" if log else data_units(source), grid.ground_unit, model.anisotropy)
    estimator = Estimator(
        "spectral",
        partial(fit_block, model, outputs, log),
        outputs,
        halo=0,
        description=DESCRIPTION,
        stride=stride,
        window=window,
        options={**asdict(model), "stride": stride, "log": log},
        scratch_bytes=8,
        attrs=attrs,
    )
    return apply(estimator, source, chunk=options.chunk)


def _check_range(fixed: float | None, grid: Grid) -> None:
    pixel = grid.pixel_sides()[0]
    low, high = (bound * pixel for bound in RANGE_BOUNDS)
    if fixed is not None and not low <= fixed <= high:
        raise LocalcovError(
            f"range is in this raster's unit of length ({grid.ground_unit}), and must be from "
            f"{low:,.6g} to {high:,.6g} for its pixels of {pixel:,.6g}, not {fixed:g}"
        )


def _outputs(units: str, length: str, anisotropy: bool) -> tuple[Output, ...]:
    def variance(name: str, long_name: str) -> Output:
        # Squares of float32 values need float64's exponents.
        return Output.of(
            name, long_name, squared(units), kind=Kind.AMPLITUDE, dtype=np.float64, keep_bits=23
        )

    ratio = Output.of(
        "anisotropy_ratio",
        "long axis over short axis of the correlation ellipse",
        kind=Kind.RATIO,
        title="Anisotropy",
    )
    angle = Output.of(
        "anisotropy_angle",
        "direction of the long axis, clockwise from north",
        "degree",
        kind=Kind.AXIS,
        title="Direction of the grain",
        of=ratio.name,
    )
    nu = Output.of("nu", "Matérn smoothness", title="Smoothness, ν")
    micro = variance("microergodic", "variance * (4 nu / range^2)^nu, with the range in pixels")
    return (
        nu,
        nu.error("Standard error of ν"),
        variance("variance", "Matérn variance, without the nugget"),
        Output.of("range", "Matérn range", length, kind=Kind.LENGTH),
        variance("nugget", "variance of white noise"),
        micro,
        micro.error(),
        *((ratio, ratio.error(), angle, angle.error()) if anisotropy else ()),
        Output.flags(*FLAGS),
    )
