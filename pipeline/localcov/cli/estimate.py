"""``localcov estimate``."""

from typing import Annotated

import typer

import localcov
from localcov.cli.options import grouped
from localcov.cli.raster_run import Out, Raster, RasterRun

EXAMPLE = "localcov estimate dem.tif maps.zarr --bandwidth 16 --quicklook maps.png"

LENGTH = "PIXELS|LENGTH"
Order = Annotated[int, typer.Option(help="Order of increments; 3 for very smooth data.")]
Nugget = Annotated[
    str, typer.Option(metavar="VARIANCE|auto", help="Noise in the values, to correct for.")
]
Robust = Annotated[bool, typer.Option("--robust", help="Let spikes count for less.")]
Log = Annotated[bool, typer.Option("--log", help="Work on logarithms, as for radar.")]
Errors = Annotated[
    str,
    typer.Option(metavar="alpha|all", help="All adds errors of roughness and ellipse, and misfit."),
]
Footprint = Annotated[
    str, typer.Option(metavar="point|area", help="Area: each pixel is the mean over its square.")
]


@grouped
def command(
    raster: Raster,
    out: Out,
    shared: RasterRun,
    bandwidth: Annotated[
        str, typer.Option(metavar=f"{LENGTH}|auto", help="Half-width of the window: 16, or 500m.")
    ] = "16",
    order: Order = 2,
    lag: Annotated[
        str, typer.Option(metavar=LENGTH, help="The shorter lag; more is a coarser scale.")
    ] = "1",
    stride: Annotated[
        str, typer.Option(metavar=LENGTH, help="Keep every Nth row and column.")
    ] = "1",
    method: Annotated[
        str, typer.Option(metavar="pooled|classic", help="Classic is the published estimator.")
    ] = "pooled",
    nugget: Nugget = "0",
    robust: Robust = False,
    log: Log = False,
    errors: Errors = "alpha",
    footprint: Footprint = "point",
    details: Annotated[
        bool, typer.Option("--details", help="Classic only: add psi, covariance and beta.")
    ] = False,
) -> None:
    """Map smoothness (alpha), roughness and anisotropy, with errors."""
    shared.run(
        raster,
        out,
        lambda source: localcov.estimate(
            source,
            bandwidth=bandwidth,
            order=order,
            lag=lag,
            stride=stride,
            method=method,
            nugget=nugget,
            robust=robust,
            log=log,
            errors=errors,
            footprint=footprint,
            details=details,
            chunk=shared.chunk,
        ),
    )
