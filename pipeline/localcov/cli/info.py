"""``localcov info``."""

import json
from typing import Annotated

import typer

import localcov
from localcov.cli.reading import Band, Nodata, StorageOption, Var, storage_options

EXAMPLE = "localcov info maps.zarr"


def command(
    path: Annotated[str, typer.Argument(help="A raster, or a result, finished or not.")],
    band: Band = None,
    var: Var = None,
    nodata: Nodata = None,
    storage_option: StorageOption = None,
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, for scripts.")] = False,
    verify: Annotated[
        bool,
        typer.Option("--verify", help="Read a whole store, and check it against its checksums."),
    ] = False,
) -> None:
    """Tell what a file holds, and how far a run got."""
    found = localcov.info(
        path,
        band=band,
        var=var,
        nodata=nodata,
        verify=verify,
        storage_options=storage_options(storage_option),
    )
    print(json.dumps(found, indent=2) if as_json else found)
    if found.get("damaged"):
        raise typer.Exit(1)
