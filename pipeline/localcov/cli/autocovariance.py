"""``localcov autocovariance``."""

from functools import partial
from typing import TYPE_CHECKING, Annotated

import typer

import localcov
from localcov.cli.options import grouped
from localcov.cli.table_or_raster import RasterBand, RasterVar, TableOrRaster, means_table
from localcov.cli.table_run import Crs, OutPath, TableRun, Y

if TYPE_CHECKING:
    import xarray as xr

EXAMPLE = """\
localcov autocovariance points.csv covariance.csv --x x --y y --value zinc --test
localcov autocovariance sst.tif covariance.nc --max-lag 5000 --directional --quicklook lags.png"""


@grouped
def command(
    table: TableOrRaster,
    out: OutPath,
    shared: TableRun,
    x: Annotated[
        str | None,
        typer.Option("--x", metavar="COLUMN", help="Easting or longitude; alone, a series."),
    ] = None,
    y: Y = None,
    z: Annotated[
        list[str] | None,
        typer.Option("--z", metavar="COLUMN", help="A further coordinate; may be repeated."),
    ] = None,
    value: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="The column of measurements.")
    ] = None,
    crs: Crs = None,
    max_lag: Annotated[
        str, typer.Option(metavar="L", help="The longest lag; in metres for degrees.")
    ] = "auto",
    bandwidth: Annotated[str, typer.Option(metavar="H", help="Half-width of the kernel.")] = "auto",
    taper: Annotated[
        str, typer.Option(metavar="START[,END]", help="Lags between which the estimate fades to 0.")
    ] = "auto",
    directional: Annotated[
        bool, typer.Option("--directional", help="Estimate at lag vectors, not distances.")
    ] = False,
    normal_scores: Annotated[
        bool, typer.Option("--normal-scores", help="Use the values' normal scores.")
    ] = False,
    bootstrap: Annotated[
        int, typer.Option(metavar="N", help="Replicates for the band; 0 for no band.")
    ] = 200,
    level: Annotated[float, typer.Option(help="Confidence of the band.")] = 0.95,
    seed: Annotated[int, typer.Option(help="Seed of the bootstrap.")] = 0,
    test: Annotated[
        bool,
        typer.Option("--test", help="Say if Matérn and exponential models stay inside the band."),
    ] = False,
    dims: Annotated[
        str | None, typer.Option(metavar="A,B", help="Raster: dimensions that lags run along.")
    ] = None,
    var: RasterVar = None,
    band: RasterBand = None,
) -> None:
    """Estimate the covariance of points, a series or a raster without assuming a model."""
    from localcov.methods.autocovariance import verdicts

    estimate = partial(
        localcov.autocovariance,
        x=x,
        y=y,
        z=z,
        value=value,
        crs=crs,
        dims=dims and dims.split(","),
        max_lag=max_lag,
        bandwidth=bandwidth,
        taper=taper,
        directional=directional,
        normal_scores=normal_scores,
        bootstrap=bootstrap,
        level=level,
        seed=seed,
        test=test,
    )

    def compute() -> "xr.Dataset":
        if means_table(table, value, var, band):
            return estimate(table, **shared.reading)
        return estimate(localcov.open_raster(table, band=band, var=var, nodata=shared.nodata))

    result = shared.run([table], out, compute)
    if test:
        print("\n".join(verdicts(result)))
