"""``localcov ingest``."""

from typing import Annotated

import typer

from localcov.cli.options import grouped
from localcov.cli.raster_run import RasterRun

EXAMPLE = "localcov ingest 'tiles/*.tif' dem.zarr"


@grouped
def command(
    raster: Annotated[str, typer.Argument(help="A raster file, a folder or glob of tiles, a URL.")],
    out: Annotated[str, typer.Argument(help="The store to write, ending in .zarr.")],
    shared: RasterRun,
) -> None:
    """Copy a raster into a Zarr store, which is quick to read in squares."""
    from localcov.run.ingest import check_store_name, copied

    check_store_name(out)
    shared.run(raster, out, lambda source: copied(source, shared.chunk))
