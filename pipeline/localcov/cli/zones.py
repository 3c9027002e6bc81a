"""``localcov zones``."""

import contextlib
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

import localcov
from localcov.cli.options import grouped
from localcov.cli.reading import Band, Nodata, StorageOption, Var, storage_options
from localcov.cli.table_run import ResultRun

if TYPE_CHECKING:
    import xarray as xr

EXAMPLE = """\
localcov zones new.tif glaciers.shp change.csv --minus old.tif --stable outside --id Name
localcov zones maps.zarr geology.gpkg units.gpkg --quicklook units.png"""


@dataclass(frozen=True)
class _Run(ResultRun):
    def _bar(self) -> contextlib.AbstractContextManager[object]:
        """`localcov.zones` draws its own, which lasts through all batches of tasks."""
        return contextlib.nullcontext()


@grouped
def command(
    raster: Annotated[
        str, typer.Argument(help="A raster, or a result of estimate, scales, spectral or fill.")
    ],
    zones: Annotated[
        str, typer.Argument(help="Polygons, or a raster of whole numbers with 0 for no zone.")
    ],
    out: Annotated[str, typer.Argument(metavar="OUT", help="A .csv, .parquet, .gpkg or .nc.")],
    shared: _Run,
    id: Annotated[
        str | None, typer.Option("--id", metavar="COLUMN", help="The column that names the zones.")
    ] = None,
    minus: Annotated[
        str | None, typer.Option(metavar="RASTER", help="Take this off the raster. Any grid.")
    ] = None,
    stable: Annotated[
        str | None,
        typer.Option(
            metavar="outside|AREA", help="Ground where the truth is 0, for the measurement error."
        ),
    ] = None,
    keep_blunders: Annotated[
        bool, typer.Option("--keep-blunders", help="Do not treat spikes as voids.")
    ] = False,
    band: Band = None,
    var: Var = None,
    nodata: Nodata = None,
    storage_option: StorageOption = None,
) -> None:
    """Give the mean and total over each polygon, with errors that allow for correlation."""
    storage = storage_options(storage_option)

    def opened() -> Any:
        from localcov.methods.zones import is_result
        from localcov.view.opening import open_result

        if band is None and var is None and is_result(found := open_result(raster, storage)):
            return found
        return localcov.open_raster(
            raster, band=band, var=var, nodata=nodata, storage_options=storage
        )

    def compute() -> "xr.Dataset":
        return localcov.zones(
            opened(),
            zones,
            id=id,
            minus=minus,
            stable=stable,
            keep_blunders=keep_blunders,
            storage_options=storage,
            progress=not shared.quiet,
        )

    shared.run([raster, zones, minus, stable], out, compute)
