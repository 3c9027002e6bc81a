"""What the table commands share: their common options, and the way from input to output."""

import contextlib
import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import localcov
from localcov.cli.options import Overwrite, Quicklook, Quiet, say
from localcov.cli.raster_run import advice_on_interrupt
from localcov.errors import LocalcovError
from localcov.metadata import keys

if TYPE_CHECKING:
    import xarray as xr

TablePath = Annotated[str, typer.Argument(metavar="TABLE", help="CSV, TSV, Parquet or Excel.")]
OutPath = Annotated[str, typer.Argument(metavar="OUT", help="A .csv, .parquet, .nc or .zarr.")]
X = Annotated[
    str | None,
    typer.Option("--x", metavar="COLUMN", help="Easting or longitude, if not named the usual way."),
]
Y = Annotated[
    str | None,
    typer.Option("--y", metavar="COLUMN", help="Northing or latitude, if not named the usual way."),
]
Value = Annotated[str, typer.Option(metavar="COLUMN", help="The column of measurements.")]
At = Annotated[
    str | None,
    typer.Option(metavar="PLACES", help="A table with the columns X and Y: one result for each."),
]
Resolution = Annotated[
    float | None,
    typer.Option(metavar="SIZE", help="Results on a grid, with cells this size in X's unit."),
]
Crs = Annotated[
    str | None,
    typer.Option(metavar="CODE", help="The coordinates' system, as in EPSG:4326, or 'plane'."),
]


@dataclass(frozen=True)
class TableForm:
    """How to read a table that could be read in more than one way."""

    sheet: Annotated[str | None, typer.Option(metavar="NAME", help="Sheet of a workbook.")] = None
    decimal: Annotated[
        str | None, typer.Option(metavar="MARK", help="Decimal mark, where a table leaves it open.")
    ] = None


@dataclass(frozen=True)
class ResultRun:
    """The options of a command whose input is no raster, or whose result is a table."""

    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="Work on this dask cluster.")
    ] = None
    workers: Annotated[
        int | None, typer.Option(metavar="N", help="How many cores to use here (default: all).")
    ] = None
    quicklook: Quicklook = None
    overwrite: Overwrite = False
    quiet: Quiet = False

    def run(
        self,
        inputs: Sequence[object],
        out: str,
        compute: "Callable[[], xr.Dataset]",
        *,
        grid: bool = False,
        resume: bool | None = None,
    ) -> "xr.Dataset":
        """Check the outputs against ``inputs`` (paths or None), compute, store, draw and report.

        ``grid`` says that the result may be a map, which a GeoTIFF can hold. A command whose maps
        can be lazy gives ``resume``. They are then stored as a raster method's are.
        """
        from localcov.io.tables.writing import check_path, check_suffix
        from localcov.points.places import computed
        from localcov.run.target import FILE_SUFFIXES, STORE_SUFFIX, Target

        as_map = check_suffix(out, grid) in (STORE_SUFFIX, *FILE_SUFFIXES) and grid
        if as_map and resume is not None:
            Target.checked(out, overwrite=self.overwrite, resume=resume, inputs=inputs)
        elif resume:
            raise LocalcovError("--resume is for a grid that goes to .zarr, .tif or .nc")
        else:
            check_path(out, overwrite=self.overwrite, inputs=inputs)
        if self.quicklook is not None:
            from localcov.view.quicklook import check_picture

            check_picture(self.quicklook)
            redrawn = self.overwrite or bool(resume and Path(out).exists())
            check_path(self.quicklook, overwrite=redrawn, inputs=[*inputs, out])
        with self._workers():
            with self._bar():
                result = compute()
                if result.chunks and not as_map:
                    result = computed(result)[0]
            if result.chunks:
                say("\n".join(_rows(result)), self.quiet)
                with advice_on_interrupt():
                    told = self._write(result, out, resume, progress=not self.quiet)
            else:
                self._write(result, out, resume)
                told = "\n".join([*summary(result), f"Wrote {out}"])
        say(told, self.quiet)
        if self.quicklook is not None:
            self._draw(out if result.chunks else result, self.quicklook)
        return result

    def _write(
        self, result: "xr.Dataset", out: str, resume: bool | None, progress: bool = False
    ) -> str:
        return localcov.write(
            result, out, overwrite=self.overwrite, resume=bool(resume), progress=progress
        )

    def _draw(self, result: "xr.Dataset | str", picture: Path) -> None:
        localcov.quicklook(result, picture)
        say(f"Wrote {picture}", self.quiet)

    def _workers(self) -> contextlib.AbstractContextManager[Any]:
        import dask

        from localcov import checks

        if self.scheduler is not None:
            from localcov.run.cluster import cluster

            return cluster(self.scheduler, self.workers)
        workers = None if self.workers is None else checks.whole("workers", self.workers, 1, 4096)
        return dask.config.set(num_workers=workers)

    def _bar(self) -> contextlib.AbstractContextManager[object]:
        from localcov.cli.task_bar import TaskBar, cluster_bar

        if self.quiet:
            return contextlib.nullcontext()
        return TaskBar() if self.scheduler is None else cluster_bar()


@dataclass(frozen=True)
class PointsRun(ResultRun, TableForm):
    """The options of a command whose table holds no dates."""

    nodata: Annotated[
        str | None, typer.Option(metavar="V", help="Number or text that marks a missing value.")
    ] = None

    @property
    def reading(self) -> dict[str, Any]:
        """The options that go to the table reader, as keywords for a table function."""
        names = [*(field.name for field in dataclasses.fields(TableForm)), "nodata", "date_format"]
        return {name: value for name in names if (value := getattr(self, name, None)) is not None}


@dataclass(frozen=True)
class TableRun(PointsRun):
    date_format: Annotated[
        str | None, typer.Option(metavar="FORMAT", help="How dates are written, as in %d/%m/%Y.")
    ] = None


def _rows(result: "xr.Dataset") -> list[str]:
    attrs = result.attrs
    if "rows_used" not in attrs:
        return []
    counts = [f"Used {attrs['rows_used']:,} rows"]
    if repeated := attrs.get("rows_repeated"):
        counts.append(f"{repeated:,} of them repeat a place")
    if missing := attrs.get("rows_missing"):
        counts.append(f"left out {missing:,} with a missing value")
    return ["; ".join(counts)]


def summary(result: "xr.Dataset") -> list[str]:
    """What became of the rows, the estimator's own note, and the share of each flag."""
    from localcov.io.report import printable
    from localcov.metadata.flags import read_flags

    lines = _rows(result)
    lines += map(printable, str(result.attrs.get(keys.NOTE, "")).splitlines())
    if "flags" in result:
        flags = result["flags"].values
        for flag in read_flags(result["flags"].attrs):
            if count := int(((flags & flag.mask) != 0).sum()):
                lines.append(f"{count:,} of {flags.size:,} results: {flag.description}")
    return lines
