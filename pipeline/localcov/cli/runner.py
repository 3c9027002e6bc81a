"""What every method's command does round its function: check the outputs, start workers, store."""

import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import typer

import localcov
from localcov import checks
from localcov.cli.docstrings import documented
from localcov.cli.options import RUN, Option
from localcov.metadata import keys

if TYPE_CHECKING:
    import xarray as xr

CLUSTER_OPTIONS = (
    Option(
        "scheduler",
        "Address, or scheduler file, of a running dask cluster. In Python, `write` uses the "
        "current client.",
        metavar="ADDRESS",
    ),
    Option(
        "workers",
        "Start this many workers here. They are processes for a raster's maps, and otherwise "
        "threads.",
        int,
        "N",
    ),
    Option("memory_limit", "Memory of each worker process, such as 4GB.", metavar="SIZE"),
)
_QUICKLOOK = Option("quicklook", "Also draw the result, as PNG, PDF or SVG.", Path, "PICTURE")


@dataclass(frozen=True)
class Run:
    """The output of a command, and the options that say how to compute and store it."""

    out: str
    variables: str | None = None
    scheduler: str | None = None
    workers: int | None = None
    memory_limit: str | None = None
    storage_options: dict[str, Any] | None = None
    input_storage_options: dict[str, Any] | None = None
    output_storage_options: dict[str, Any] | None = None
    dry_run: bool = False
    resume: bool = False
    quicklook: Path | None = None
    overwrite: bool = False
    progress: bool = True

    @classmethod
    def options(cls) -> list[Option]:
        """The option for each field but ``out``."""
        known = documented("ingest").options | documented("write").options
        known |= {option.name: option for option in (*CLUSTER_OPTIONS, _QUICKLOOK)}
        return [replace(known[field.name], group=RUN) for field in fields(cls)[1:]]

    @classmethod
    def taken_from(cls, given: dict[str, Any]) -> "Run":
        """Remove the options of a run from ``given``."""
        return cls(**{f.name: given.pop(f.name) for f in fields(cls) if f.name in given})

    @property
    def input_storage(self) -> dict[str, Any] | None:
        return (self.storage_options or {}) | (self.input_storage_options or {}) or None

    @property
    def output_storage(self) -> dict[str, Any] | None:
        return (self.storage_options or {}) | (self.output_storage_options or {}) or None

    def lazily(
        self,
        inputs: Sequence[str],
        open_raster: "Callable[[], xr.DataArray]",
        compute: "Callable[[xr.DataArray], xr.Dataset]",
        by_products: "Mapping[str, Callable[[xr.Dataset, str, bool], str]]",
        on_workers: bool = False,
    ) -> "xr.Dataset":
        """Store the lazy maps that ``compute`` makes of a raster. ``inputs`` are never replaced.

        ``by_products`` has a function for each further file, which writes it and says so.
        With ``on_workers``, ``compute`` itself has work for the workers.
        """
        from localcov.run.forking import prepare_workers

        if self.workers or self.memory_limit:
            prepare_workers()  # They import their libraries while this process imports its own.
        from localcov.run.cluster import cluster

        self._check_outputs(inputs, True, by_products)
        source = open_raster()
        result = None if on_workers else compute(source)
        with (
            advice_on_interrupt(),
            cluster(self.scheduler, self.workers, self.memory_limit, pixels=source.size),
        ):
            result = compute(source) if result is None else result
            report = self._write(result)
            for path, write in () if self.dry_run else by_products.items():
                kept = not self.overwrite and Path(path).exists()
                report += f"\nKept {path}." if kept else "\n" + write(result, path, self.overwrite)
        self._finish(report, self.out, source)
        return result

    def at_once(
        self, inputs: Sequence[str], compute: "Callable[[], xr.Dataset]", *, grid: bool, bar: bool
    ) -> "xr.Dataset":
        """Store the result of a function that does its work when it is called.

        ``inputs`` are never replaced. ``grid`` says that the result may be a map, which a GeoTIFF
        can hold and which may be lazy. ``bar`` asks for a progress bar over its dask tasks.
        """
        from localcov.io.location import without_credentials
        from localcov.io.tables.writing import check_fits, check_suffix
        from localcov.points.batches import computed
        from localcov.run.target import FILE_SUFFIXES, STORE_SUFFIX

        as_map = check_suffix(self.out, grid) in (STORE_SUFFIX, *FILE_SUFFIXES) and grid
        self._check_outputs(inputs, as_map)
        with self._threads_or_cluster():
            with _task_bar() if bar and self.progress else nullcontext():
                result = compute()
                if result.chunks and not as_map:
                    check_fits(result, self.out)
                    result = computed(result)[0]
            if result.chunks:
                say("\n".join(_rows(result)), self.progress)
            with advice_on_interrupt():
                report = self._write(result)
        if not result.chunks and report.startswith("Wrote"):
            report = "\n".join([*_summary(result), f"Wrote {without_credentials(self.out)}"])
        self._finish(report, self.out if result.chunks else result)
        return result

    def _check_outputs(
        self, inputs: Sequence[str], as_map: bool, further: Iterable[str] = ()
    ) -> None:
        """Refuse the name of any output before any work is done."""
        from localcov.io.folder import folder_at
        from localcov.io.store import stored
        from localcov.io.tables.writing import check_by_product, check_path
        from localcov.run.target import Target

        storage = self.output_storage
        Target.checked(
            self.out,
            overwrite=self.overwrite or self.dry_run,
            resume=self.resume,
            inputs=inputs,
            storage_options=storage,
            is_table=not as_map,
        )
        finished = (
            self.resume
            and bool(further or self.quicklook)
            and (
                folder_at(self.out, storage).is_file()
                or stored.status(self.out, storage_options=storage).complete
            )
        )
        inputs = [*inputs, self.out]
        for path in further:  # Those of a finished result are kept, as they may have been edited.
            check_by_product(path, overwrite=self.overwrite or finished, inputs=inputs)
        if self.quicklook is not None:
            from localcov.view.quicklook import check_picture

            check_picture(self.quicklook)
            check_path(self.quicklook, overwrite=self.overwrite or finished, inputs=inputs)

    def _threads_or_cluster(self) -> AbstractContextManager[Any]:
        import dask

        from localcov.run.cluster import cluster

        if self.scheduler is not None or self.memory_limit is not None:
            return cluster(self.scheduler, self.workers, self.memory_limit)
        threads = None if self.workers is None else checks.whole("workers", self.workers, 1, 4096)
        return dask.config.set(num_workers=threads)

    def _write(self, result: "xr.Dataset") -> str:
        return localcov.write(
            result,
            self.out,
            overwrite=self.overwrite,
            resume=self.resume,
            variables=self.variables,
            storage_options=self.output_storage,
            dry_run=self.dry_run,
            progress=self.progress,
        )

    def _finish(
        self, report: str, result: "xr.Dataset | str", source: "xr.DataArray | None" = None
    ) -> None:
        """Print the report, and draw the picture."""
        if self.dry_run:
            print(report)
            return
        say(report, self.progress)
        if self.quicklook is not None:
            storage = self.output_storage
            localcov.quicklook(result, self.quicklook, source=source, storage_options=storage)
            say(f"Drew {self.quicklook}.", self.progress)


def say(message: str, wanted: bool = True) -> None:
    """Tell the user something, on standard error."""
    if wanted:
        print(message, file=sys.stderr)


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


@contextmanager
def _task_bar() -> Iterator[None]:
    """Within this context, each long computation on points shows its progress."""
    from localcov.io.progress import counting, reporting
    from localcov.points.batches import WATCHER

    @contextmanager
    def bar() -> Iterator[Callable[[int, int], None]]:
        with reporting(True) as hook:
            yield counting(hook)

    token = WATCHER.set(bar)
    try:
        yield
    finally:
        WATCHER.reset(token)


def _rows(result: "xr.Dataset") -> list[str]:
    """The line that tells how many rows of a table were used."""
    attrs = result.attrs
    if "rows_used" not in attrs:
        return []
    counts = [f"Used {attrs['rows_used']:,} rows"]
    if repeated := attrs.get("rows_repeated"):
        counts.append(f"{repeated:,} of them repeat a place")
    if missing := attrs.get("rows_missing"):
        counts.append(f"left out {missing:,} with a missing value")
    return ["; ".join(counts)]


def _summary(result: "xr.Dataset") -> list[str]:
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
