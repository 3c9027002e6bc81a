"""The input of the commands that take either a table or a raster."""

from typing import Annotated

import typer

from localcov.errors import LocalcovError

TableOrRaster = Annotated[
    str, typer.Argument(metavar="TABLE", help="CSV, TSV, Parquet or Excel; or a raster.")
]
RasterVar = Annotated[str | None, typer.Option(metavar="NAME", help="Raster: its variable.")]
RasterBand = Annotated[int | None, typer.Option(help="Raster: its band, from 1.")]


def means_table(path: str, value: str | None, var: str | None, band: int | None) -> bool:
    """Whether ``path`` is to be read as a table. If so, a raster's options are refused."""
    from localcov.io.tables.reading import is_table

    if not is_table(path) and value is None:
        return False
    if var is not None or band is not None:
        raise LocalcovError("--var and --band are for rasters: use --value alone")
    return True
