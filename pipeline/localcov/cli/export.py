"""``localcov export``."""

import time
from typing import Annotated

import typer

import localcov
from localcov.cli.options import Overwrite, Quiet, say
from localcov.cli.reading import StorageOption, storage_options
from localcov.run.progress import Bar, Progress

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
    bar, start = Bar(), time.monotonic()

    def show(done: int, total: int) -> None:
        bar(Progress(done, total, (time.monotonic() - start) * (total - done) / done))

    try:
        localcov.export(
            store,
            out,
            variables=variables,
            overwrite=overwrite,
            storage_options=storage_options(storage_option),
            progress=None if quiet else show,
        )
    finally:
        bar.close()
    from localcov.io.location import public

    say(f"Wrote {public(out)}.", quiet)
