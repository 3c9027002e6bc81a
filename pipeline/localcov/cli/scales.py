"""``localcov scales``."""

from typing import Annotated

import typer

import localcov
from localcov.cli.estimate import LENGTH, Errors, Footprint, Log, Nugget, Order, Robust
from localcov.cli.options import grouped
from localcov.cli.raster_run import Out, Raster, RasterRun

EXAMPLE = "localcov scales dem.tif scales.zarr --max-lag 32 --quicklook scales.png"


@grouped
def command(
    raster: Raster,
    out: Out,
    shared: RasterRun,
    max_lag: Annotated[
        str, typer.Option(metavar=LENGTH, help="The last of the lags 1, 2, 4, ...: 16, or 500m.")
    ] = "16",
    bandwidth: Annotated[
        str, typer.Option(metavar=LENGTH, help="Half-width of the window; auto is 4 last lags.")
    ] = "auto",
    stride: Annotated[
        str,
        typer.Option(metavar=LENGTH, help="Keep every Nth row and column; auto is bandwidth/8."),
    ] = "auto",
    order: Order = 2,
    nugget: Nugget = "0",
    robust: Robust = False,
    log: Log = False,
    errors: Errors = "alpha",
    footprint: Footprint = "point",
) -> None:
    """Map alpha at every octave, and the length at which it changes."""
    shared.run(
        raster,
        out,
        lambda source: localcov.scales(
            source,
            max_lag,
            bandwidth=bandwidth,
            stride=stride,
            order=order,
            nugget=nugget,
            robust=robust,
            log=log,
            errors=errors,
            footprint=footprint,
            chunk=shared.chunk,
        ),
    )
