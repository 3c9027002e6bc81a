"""``localcov krige``."""

from typing import TYPE_CHECKING, Annotated

import typer

import localcov
from localcov.cli.options import grouped
from localcov.cli.table_run import At, Crs, PointsRun, Resolution, TablePath, Value, X, Y

if TYPE_CHECKING:
    import xarray as xr

EXAMPLE = """\
localcov krige points.csv kriged.csv --x x --y y --value zinc --at places.csv
localcov krige rain.xlsx rain.tif --value precip --resolution 0.25 --quicklook rain.png"""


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
    at: At = None,
    resolution: Resolution = None,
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
) -> None:
    """Predict from scattered points, with an sd, by kriging with a local covariance."""

    def compute() -> "xr.Dataset":
        return localcov.krige(
            table,
            value=value,
            x=x,
            y=y,
            at=at,
            resolution=resolution,
            covariance=covariance,
            exact=exact,
            neighbours=neighbours,
            crs=crs,
            **shared.reading,
        )

    shared.run([table, at, covariance], out, compute, grid=at is None)
