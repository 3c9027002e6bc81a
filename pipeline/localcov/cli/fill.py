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
        str,
        typer.Option(
            metavar="LENGTH", help="Fill no farther from a known pixel: in pixels, or such as 2km."
        ),
    ] = "128",
    along: Annotated[
        str | None,
        typer.Option(metavar="DIM", help="Borrow from the other layers along time, band or such."),
    ] = None,
    guide: Annotated[
        list[str] | None,
        typer.Option(metavar="RASTER", help="Borrow from a raster of the same ground. Repeatable."),
    ] = None,
    holes_only: Annotated[
        bool, typer.Option("--holes-only", help="Leave gaps that are open to the raster's edge.")
    ] = False,
    within: Annotated[
        str | None,
        typer.Option(metavar="AREA", help="Fill only inside, and from inside: polygons or raster."),
    ] = None,
    mask: Annotated[
        str | None,
        typer.Option(metavar="FILE", help="Fill just where this raster is not 0, known or not."),
    ] = None,
    mask_values: Annotated[
        str | None,
        typer.Option(metavar="A,B", help="Fill these classes of the mask: 3,8,9,10 for SCL."),
    ] = None,
    mask_bits: Annotated[
        str | None,
        typer.Option(
            metavar="A,B", help="Fill where it has any of these bits: 1,3,4 for QA_PIXEL."
        ),
    ] = None,
    draws: Annotated[
        int, typer.Option(metavar="N", help="Add N simulations with realistic texture.")
    ] = 0,
    seed: Annotated[int, typer.Option(help="The same seed gives the same draws.")] = 0,
    validate: Annotated[
        bool, typer.Option("--validate", help="Hide known pixels, fill them and report the scores.")
    ] = False,
    log: Annotated[bool, typer.Option("--log", help="Work on logarithms, as for radar.")] = False,
    interval: Annotated[
        bool, typer.Option("--interval", help="Add the ends of the 95% interval, lower and upper.")
    ] = False,
) -> None:
    """Fill gaps by local kriging, with a standard deviation for each pixel."""

    def compute(source: "xr.DataArray") -> "xr.Dataset":
        from localcov.io.areas import Area
        from localcov.io.second import open_second

        return localcov.fill(
            source,
            max_distance=max_distance,
            along=along,
            guide=[open_second(one, shared.storage) for one in guide or ()],
            holes_only=holes_only,
            within=None
            if within is None
            else Area.of(within, "the area of --within", shared.storage),
            mask=None if mask is None else open_second(mask, shared.storage),
            mask_values=mask_values,
            mask_bits=mask_bits,
            draws=draws,
            seed=seed,
            validate=validate,
            log=log,
            interval=interval,
            chunk=shared.chunk,
        )

    shared.run(raster, out, compute)
