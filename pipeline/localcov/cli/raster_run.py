"""What the raster commands share: their common options, and the way from input to output."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated

import typer

import localcov
from localcov.cli.options import Overwrite, Quicklook, Quiet

if TYPE_CHECKING:
    import xarray as xr


@dataclass(frozen=True)
class RasterRun:
    band: Annotated[int | None, typer.Option(help="Band to read, from 1.")] = None
    var: Annotated[str | None, typer.Option(help="Variable to read.")] = None
    nodata: Annotated[float | None, typer.Option(help="Value that marks a gap.")] = None
    chunk: Annotated[int | None, typer.Option(help="Chunk size in pixels.")] = None
    quicklook: Quicklook = None
    overwrite: Overwrite = False
    quiet: Quiet = False

    def run(self, raster: str, out: str, compute: "Callable[[xr.DataArray], xr.Dataset]") -> None:
        """Open ``raster``, and store what ``compute`` makes of it at ``out``."""
        source = localcov.open_raster(raster, band=self.band, var=self.var, nodata=self.nodata)
        localcov.write(compute(source), out, overwrite=self.overwrite)
