"""``localcov fill``."""

from typing import TYPE_CHECKING, Annotated

import typer

import localcov
from localcov.cli.options import grouped
from localcov.cli.raster_run import Out, Raster, RasterRun

if TYPE_CHECKING:
    import xarray as xr

EXAMPLE = "localcov fill dem.tif filled.tif --holes-only --validate"


@grouped
def command(
    raster: Raster,
    out: Out,
    shared: RasterRun,
    max_distance: Annotated[
        int, typer.Option(metavar="PIXELS", help="Fill no farther than this from a known pixel.")
    ] = 128,
    holes_only: Annotated[
        bool, typer.Option("--holes-only", help="Leave gaps that are open to the raster's edge.")
    ] = False,
    mask: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Fill just where this raster is not 0, known or not."),
    ] = None,
    draws: Annotated[
        int, typer.Option(metavar="N", help="Add N simulations with realistic texture.")
    ] = 0,
    seed: Annotated[int, typer.Option(help="The same seed gives the same draws.")] = 0,
    validate: Annotated[
        bool, typer.Option("--validate", help="Hide known pixels, fill them and report the scores.")
    ] = False,
    log: Annotated[bool, typer.Option("--log", help="Work on logarithms, as for radar.")] = False,
) -> None:
    """Fill gaps by local kriging, with a standard deviation for each pixel."""

    def compute(source: "xr.DataArray") -> "xr.Dataset":
        return localcov.fill(
            source,
            max_distance=max_distance,
            holes_only=holes_only,
            mask=None
            if mask is None
            else localcov.open_raster(mask, bounds=shared.bounds, storage_options=shared.storage),
            draws=draws,
            seed=seed,
            validate=validate,
            log=log,
            chunk=shared.chunk,
        )

    shared.run(raster, out, compute)
