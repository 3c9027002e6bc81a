"""``localcov variance``."""

from functools import partial
from typing import Annotated

import typer

import localcov
from localcov.cli.options import grouped
from localcov.cli.raster_run import RasterRun
from localcov.cli.table_or_raster import RasterBand, RasterVar, TableOrRaster, means_table
from localcov.cli.table_run import OutPath, TableRun

EXAMPLE = """\
localcov variance series.csv variance.csv --x time --value height --quicklook variance.png
localcov variance cube.nc variance.zarr --var temperature --dim time"""


@grouped
def command(
    table: TableOrRaster,
    out: OutPath,
    shared: TableRun,
    x: Annotated[
        str | None,
        typer.Option("--x", metavar="COLUMN", help="Positions or dates (default: the row)."),
    ] = None,
    value: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column of measurements.")
    ] = None,
    bandwidth: Annotated[
        str, typer.Option(metavar="WIDTH", help="Half-width of the window, as 2.5 or 30d.")
    ] = "auto",
    correlation_range: Annotated[
        str,
        typer.Option(metavar="RANGE", help="Where the correlation falls to 1/e; 0 for none."),
    ] = "auto",
    trend: Annotated[
        str, typer.Option(metavar="KIND", help="The mean to remove: auto, constant or linear.")
    ] = "auto",
    level: Annotated[float, typer.Option(help="Confidence of the pointwise band.")] = 0.95,
    dim: Annotated[
        str | None,
        typer.Option(metavar="NAME", help="Raster: the dimension that series run along."),
    ] = None,
    var: RasterVar = None,
    band: RasterBand = None,
) -> None:
    """Estimate how the variance changes along a series whose noise may be correlated."""

    estimate = partial(
        localcov.variance,
        x=x,
        value=value,
        dim=dim,
        bandwidth=bandwidth,
        correlation_range=correlation_range,
        trend=trend,
        level=level,
    )
    if means_table(table, value, var, band):
        shared.run([table], out, lambda: estimate(table, **shared.reading))
        return
    RasterRun(
        band=band,
        var=var,
        nodata=shared.nodata,
        scheduler=shared.scheduler,
        workers=shared.workers,
        quicklook=shared.quicklook,
        overwrite=shared.overwrite,
        quiet=shared.quiet,
    ).run(table, out, estimate)
