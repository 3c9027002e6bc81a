"""What the raster commands share: their common options, and the way from input to output."""

import signal
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

import localcov
from localcov.cli.options import Overwrite, Quicklook, Quiet, say
from localcov.cli.reading import (
    Band,
    Bounds,
    InputStorageOption,
    Nodata,
    OutputStorageOption,
    StorageOption,
    Var,
    storage_options,
)
from localcov.run.forking import prepare_workers

if TYPE_CHECKING:
    import xarray as xr


Raster = Annotated[str, typer.Argument(help="GeoTIFF, NetCDF, Zarr or another raster.")]
Out = Annotated[str, typer.Argument(help="The result: .zarr, .tif or .nc.")]


def _option(text: str, metavar: str) -> Any:
    return typer.Option(help=text, metavar=metavar)


@dataclass(frozen=True)
class RasterRun:
    band: Band = None
    var: Var = None
    nodata: Nodata = None
    bounds: Bounds = None
    variables: Annotated[
        str | None, _option("Store only these, and flags. Separate with commas.", "NAMES")
    ] = None
    chunk: Annotated[
        int | None, _option("Chunk size. By default it follows from halo and memory.", "PIXELS")
    ] = None
    scheduler: Annotated[
        str | None, _option("Address, or scheduler file, of a running dask cluster.", "ADDRESS")
    ] = None
    workers: Annotated[int | None, _option("Start this many worker processes here.", "N")] = None
    memory_limit: Annotated[str | None, _option("Memory of each, such as 4GB.", "SIZE")] = None
    storage_option: StorageOption = None
    input_storage_option: InputStorageOption = None
    output_storage_option: OutputStorageOption = None
    dry_run: Annotated[
        bool, typer.Option("--dry-run", help="Tell chunks, memory, size and time; write nothing.")
    ] = False
    resume: Annotated[
        bool, typer.Option("--resume", help="Finish or repair the output, or else begin it.")
    ] = False
    quicklook: Quicklook = None
    overwrite: Overwrite = False
    quiet: Quiet = False

    @property
    def storage(self) -> dict[str, Any] | None:
        """The storage options, for all that is read."""
        return storage_options(self.storage_option, self.input_storage_option)

    @property
    def output_storage(self) -> dict[str, Any] | None:
        return storage_options(self.storage_option, self.output_storage_option)

    def run(self, raster: str, out: str, compute: "Callable[[xr.DataArray], xr.Dataset]") -> None:
        """Open ``raster``, and store what ``compute`` makes of it at ``out``."""
        if self.workers or self.memory_limit:
            prepare_workers()
        from localcov.run.cluster import cluster
        from localcov.run.target import Target

        Target.checked(
            out,
            overwrite=self.overwrite or self.dry_run,
            resume=self.resume,
            inputs=[raster],
            storage_options=self.output_storage,
        )
        self._check_picture(raster, out)
        source = localcov.open_raster(
            raster,
            band=self.band,
            var=self.var,
            nodata=self.nodata,
            bounds=self.bounds,
            storage_options=self.storage,
        )
        result = compute(source)
        with (
            advice_on_interrupt(),
            cluster(self.scheduler, self.workers, self.memory_limit, pixels=source.size),
        ):
            report = localcov.write(
                result,
                out,
                overwrite=self.overwrite,
                resume=self.resume,
                variables=self.variables,
                storage_options=self.output_storage,
                dry_run=self.dry_run,
                progress=not self.quiet,
            )
        if self.dry_run:
            print(report)
            return
        say(report, self.quiet)
        if self.quicklook:
            localcov.quicklook(
                out, self.quicklook, source=source, storage_options=self.output_storage
            )
            say(f"Drew {self.quicklook}.", self.quiet)

    def _check_picture(self, raster: str, out: str) -> None:
        if self.quicklook is None:
            return
        from localcov.io.folder import folder_at
        from localcov.io.store import stored
        from localcov.io.tables.writing import check_path
        from localcov.view.quicklook import check_picture

        check_picture(self.quicklook)
        redrawn = self.resume and (
            stored.status(out, storage_options=self.output_storage).complete
            or folder_at(out, self.output_storage).is_file()
        )
        check_path(self.quicklook, overwrite=self.overwrite or redrawn, inputs=[raster, out])


@contextmanager
def advice_on_interrupt() -> Iterator[None]:
    """Ctrl-C, or the signal with which SLURM and Kubernetes end a job, stops a run tidily."""
    received = signal.SIGINT

    def terminated(*_: object) -> None:
        nonlocal received
        received = signal.SIGTERM
        raise KeyboardInterrupt

    in_main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, terminated) if in_main else None
    try:
        yield
    except KeyboardInterrupt as interrupt:
        say(" ".join(["Interrupted.", *getattr(interrupt, "__notes__", ())]))
        raise typer.Exit(128 + received) from None
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)
