"""``localcov krige``."""

import re
from typing import TYPE_CHECKING, Annotated

import typer

import localcov
from localcov.cli.options import grouped
from localcov.cli.table_run import Crs, PointsRun, Resolution, TablePath, Value, X, Y

if TYPE_CHECKING:
    import xarray as xr

EXAMPLE = """\
localcov krige points.csv kriged.csv --x x --y y --value zinc --at places.csv
localcov krige rain.xlsx rain.tif --value precip --resolution 0.25 --quicklook rain.png
localcov krige meuse.csv zinc.tif --value zinc --log --at area.asc --exceed 500 --validate"""


@grouped
def command(
    table: TablePath,
    out: Annotated[
        str, typer.Argument(metavar="OUT", help="A .csv, .parquet, .nc or .zarr; .tif for a grid.")
    ],
    value: Value,
    shared: PointsRun,
    x: X = None,
    y: Y = None,
    at: Annotated[
        str | None,
        typer.Option(metavar="PLACES", help="A table with X and Y, or a raster whose grid to use."),
    ] = None,
    resolution: Resolution = None,
    within: Annotated[
        str | None, typer.Option(metavar="AREA", help="Predict only in these polygons or pixels.")
    ] = None,
    covariates: Annotated[
        list[str] | None,
        typer.Option(
            metavar="A,B",
            help="External drift: columns, rasters or COLUMN=RASTER; also sqrt(A) and log(A).",
        ),
    ] = None,
    log: Annotated[
        bool, typer.Option("--log", help="Krige the logarithm; results are in the data's unit.")
    ] = False,
    quantiles: Annotated[
        str,
        typer.Option(
            metavar="P,Q", help="Add these quantiles, as in 0.05,0.95.", show_default=False
        ),
    ] = "",
    exceed: Annotated[
        float | None, typer.Option(metavar="V", help="Add the probability of a value above this.")
    ] = None,
    flags: Annotated[
        bool, typer.Option("--flags", help="Add flags, which mark places far from all data.")
    ] = False,
    validate: Annotated[
        bool, typer.Option("--validate", help="Cross-validate by points and by spatial blocks.")
    ] = False,
    covariance: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="A result of autocovariance, to use at every place."),
    ] = None,
    exact: Annotated[
        bool, typer.Option("--exact", help="Fit no nugget: pass through the data.")
    ] = False,
    neighbours: Annotated[
        int, typer.Option(metavar="N", help="Nearest places that enter a prediction.")
    ] = 40,
    crs: Crs = None,
    resume: Annotated[
        bool, typer.Option("--resume", help="Finish an interrupted grid, or else begin it.")
    ] = False,
) -> None:
    """Predict from scattered points, with an sd, by kriging with a local covariance."""
    from localcov.io.tables.reading import is_table

    named = ",".join(covariates or ())

    def compute() -> "xr.Dataset":
        return localcov.krige(
            table,
            value=value,
            x=x,
            y=y,
            at=at,
            resolution=resolution,
            within=within,
            covariates=named,
            log=log,
            quantiles=quantiles,
            exceed=exceed,
            flags=flags,
            validate=validate,
            covariance=covariance,
            exact=exact,
            neighbours=neighbours,
            crs=crs,
            **shared.reading,
        )

    grid = not is_table(at) if at else resolution is not None or not validate
    # The files among these are never written over.
    inputs = [table, at, covariance, within, *re.split(r"[,=()]", named)]
    shared.run([name for name in inputs if name], out, compute, grid=grid, resume=resume)
