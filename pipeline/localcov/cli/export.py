"""``localcov export``."""

from typing import Annotated

import typer

import localcov
from localcov.cli.options import Overwrite, Quiet, say
from localcov.cli.raster_run import advice_on_interrupt
from localcov.cli.reading import (
    InputStorageOption,
    OutputStorageOption,
    StorageOption,
    storage_options,
)

EXAMPLE = """\
localcov export maps.zarr maps.tif
localcov export maps.zarr alpha.nc --variables alpha,alpha_se"""


def command(
    store: Annotated[str, typer.Argument(metavar="STORE", help="A finished Zarr store.")],
    out: Annotated[str, typer.Argument(metavar="OUT", help="A name ending in .tif or .nc.")],
    variables: Annotated[
        str | None, typer.Option(metavar="NAMES", help="Write only these. Separate with commas.")
    ] = None,
    storage_option: StorageOption = None,
    input_storage_option: InputStorageOption = None,
    output_storage_option: OutputStorageOption = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Write a store as a Cloud Optimized GeoTIFF or as NetCDF."""
    from localcov.io.location import without_credentials

    with advice_on_interrupt():
        localcov.export(
            store,
            out,
            variables=variables,
            overwrite=overwrite,
            input_storage_options=storage_options(storage_option, input_storage_option),
            output_storage_options=storage_options(storage_option, output_storage_option),
            progress=not quiet,
        )
    say(f"Wrote {without_credentials(out)}.", quiet)
