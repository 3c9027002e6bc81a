"""``localcov export``."""

from typing import Annotated

import typer

import localcov
from localcov.cli.options import Overwrite, Quiet, say
from localcov.cli.reading import StorageOption, storage_options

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
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Write a store as a Cloud Optimized GeoTIFF or as NetCDF."""
    from localcov.io.location import without_credentials

    localcov.export(
        store,
        out,
        variables=variables,
        overwrite=overwrite,
        storage_options=storage_options(storage_option),
        progress=not quiet,
    )
    say(f"Wrote {without_credentials(out)}.", quiet)
