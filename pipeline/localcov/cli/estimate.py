"""``localcov estimate``."""

from typing import Annotated

import typer

import localcov
from localcov.cli.options import grouped
from localcov.cli.raster_run import Out, Raster, RasterRun

EXAMPLE = "localcov estimate dem.tif maps.zarr --bandwidth 16 --quicklook maps.png"


@grouped
def command(
    raster: Raster,
    out: Out,
    shared: RasterRun,
    bandwidth: Annotated[
        str, typer.Option(metavar="PIXELS|auto", help="Half-width of the window.")
    ] = "16",
    order: Annotated[int, typer.Option(help="Order of increments; 3 for very smooth data.")] = 2,
    lag: Annotated[int, typer.Option(help="Shorter lag in pixels; more is a coarser scale.")] = 1,
    stride: Annotated[int, typer.Option(help="Keep every Nth row and column.")] = 1,
    method: Annotated[
        str, typer.Option(metavar="pooled|classic", help="Classic is the published estimator.")
    ] = "pooled",
    nugget: Annotated[
        str, typer.Option(metavar="VARIANCE|auto", help="Noise in the values, to correct for.")
    ] = "0",
    robust: Annotated[bool, typer.Option("--robust", help="Let spikes count for less.")] = False,
    log: Annotated[bool, typer.Option("--log", help="Work on logarithms, as for radar.")] = False,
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
            details=details,
            chunk=shared.chunk,
        ),
    )
