"""``localcov dashboard``."""

import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Annotated, Any

import typer

import localcov
from localcov.cli.reading import Band, Bounds, Nodata, StorageOption, Var, storage_options

EXAMPLE = """\
localcov dashboard maps.zarr
localcov dashboard dem.tif --workers 4"""


def command(
    result: Annotated[
        str, typer.Argument(help="A result, finished or not; or a raster to try estimators on.")
    ],
    port: Annotated[
        int, typer.Option(metavar="N", help="Port on 127.0.0.1 (default: any free one).")
    ] = 0,
    source: Annotated[
        str | None, typer.Option(metavar="RASTER", help="The result's input, if it has moved.")
    ] = None,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Only print the address.")
    ] = False,
    private: Annotated[
        bool, typer.Option("--private", help="Show nothing without the token in the address.")
    ] = False,
    allow_host: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="The host name of a proxy in front.")
    ] = None,
    band: Band = None,
    var: Var = None,
    nodata: Nodata = None,
    bounds: Bounds = None,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Submit runs to this dask cluster.")
    ] = None,
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="Start this many worker processes for runs.")
    ] = None,
    memory_limit: Annotated[
        str | None, typer.Option(metavar="SIZE", help="Memory of each, such as 4GB.")
    ] = None,
    storage_option: StorageOption = None,
) -> None:
    """Explore a result in the browser, or preview and run an estimator on a raster."""
    storage = storage_options(storage_option)
    reading: dict[str, Any] = {"band": band, "var": var, "nodata": nodata, "bounds": bounds}
    given: dict[str, Any] = {"result": result, "source": source}
    with _starting():
        from localcov.run.cluster import cluster

        if any(value is not None for value in reading.values()):  # They are about the raster.
            which = "source" if source else "result"
            given[which] = localcov.open_raster(given[which], **reading, storage_options=storage)
        board = localcov.dashboard(**given, storage_options=storage)
    with cluster(scheduler, workers, memory_limit, dashboard=True):
        board.show(
            port,
            open=not no_browser and sys.stderr.isatty(),
            private=private,
            allow_host=allow_host or (),
        )


@contextmanager
def _starting() -> Iterator[None]:
    """Keep the garbage collector off what the imports leave, which it would search in vain."""
    gc.disable()
    try:
        yield
        gc.freeze()
    finally:
        gc.enable()
