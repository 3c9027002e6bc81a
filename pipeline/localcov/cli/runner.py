"""The command of any method: its function's options, and what is done round the function.

That is to check the outputs, open the inputs, start workers and store the result. What is slow to
import is imported late, so that ``--help`` does not wait for it.
"""

import re
import signal
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import AbstractContextManager, contextmanager
from contextvars import copy_context
from dataclasses import replace
from pathlib import Path
from typing import Any

import typer
import xarray as xr

import localcov
from localcov import checks
from localcov.cli.options import RASTER, REQUIRED, RUN, TABLE, Command, Option, documented
from localcov.errors import LocalcovError
from localcov.io.progress import counting, reporting
from localcov.io.report import printable
from localcov.metadata import keys, read_flags
from localcov.methods import Method
from localcov.run.forking import prepare_workers

#: An option with one of these in its annotation names files that are read.
_INPUTS = {"RasterLike", "Rasters", "AreaLike", "TableLike", "PlacesLike", "CovarianceLike"}
Opener = Callable[[], xr.DataArray]
#: For the path of each by-product, a function that writes it and says so.
Writers = Mapping[str, Callable[[xr.Dataset, str, bool], str]]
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


def reading_options() -> dict[str, Option]:
    """The options of `open_raster` that say what to read."""
    known = documented("open_raster").options
    return {n: replace(known[n], group=RASTER) for n in ("band", "var", "nodata", "bounds")}


class MethodCommand:
    """Runs the function ``name`` of ``method``. Its first parameter is the main input."""

    def __init__(self, method: Method, name: str) -> None:
        self.method, self.name, self.function = method, name, documented(name)
        self.own = self.function.options
        self.source = next(iter(self.own.values()))
        self.takes_table = "TableLike" in self.source.annotated
        self.reading = reading_options() if "RasterLike" in self.source.annotated else {}
        if not method.gives_maps:
            self.reading.pop("bounds", None)

    def command(self) -> Command:
        formats = ".zarr, .tif or .nc"
        if self.takes_table or self.method.gives_table:
            formats = ".csv, .parquet, .gpkg, .nc or .zarr"
            formats += "" if self.method.gives_table else "; .tif for a grid"
        out = Option("out", f"The result: {formats}.", default=REQUIRED, positional=True)
        running = Run.options()
        own = {name: option for name, option in self.own.items() if name not in running}
        options = own | {"out": out} | self.reading | running
        if "nodata" in self.own:  # It serves a table and a raster alike.
            options["nodata"] = replace(self.own["nodata"], group=self.source.group)
        return replace(self.function, options=options, action=self.run)

    def run(self, **given: Any) -> None:
        run = Run(given, list(self._inputs(given)))
        path = given.pop(self.source.name)
        is_table = self.takes_table and self._is_table(path, given)
        self._drop_misplaced(given, is_table)
        reading = {} if is_table else {n: given.pop(n) for n in self.reading if n in given}

        def opened() -> Any:
            """A table's path; the raster; or a whole result, if no map of it is picked."""
            if is_table:
                return path
            if "ResultLike" in self.source.annotated and reading.keys() <= {"nodata"}:
                from localcov.methods.zones import result_in

                if (found := result_in(path, run.input_storage)) is not None:
                    return found
            return localcov.open_raster(path, **reading, storage_options=run.input_storage)

        def compute(source: Any) -> Any:
            keywords = given | ({"progress": run.progress} if "progress" in self.own else {})
            # A function that also takes tables has storage options for those alone.
            if "storage_options" in self.own and (is_table or not self.takes_table):
                keywords["storage_options"] = run.input_storage
            else:
                for name, value in given.items():
                    keywords[name] = _further_input(self.own[name], value, run.input_storage)
            return getattr(localcov, self.name)(source, **keywords)

        no_maps = given.get(self.method.table_option)
        if is_table or self.method.gives_table or no_maps:
            grid = self.method.gives_maps and not no_maps and _asks_for_grid(given)
            bar = "progress" not in self.own  # A function that takes it draws its own.
            result = run.at_once(lambda: compute(opened()), grid=grid, bar=bar)
        else:
            writers = getattr(self.method.package, "BY_PRODUCTS", {})
            further = {given.pop(name): writers[name] for name in writers.keys() & given.keys()}
            result = run.lazily(opened, compute, further, self.method.takes_pair)
        for line in getattr(self.method.package, "findings", lambda _: ())(result):
            print(line)

    def _inputs(self, given: dict[str, Any]) -> Iterator[str]:
        """All that may name a file that is read."""
        for name, value in given.items():
            annotated = self.own[name].annotated if name in self.own else frozenset()
            if "Covariates" in annotated:  # As in sqrt(COLUMN=FILE).
                yield from filter(None, re.split("[,=()]", ",".join(value)))
            elif annotated & _INPUTS:
                yield from value if isinstance(value, list) else [value]

    def _is_table(self, path: str, given: dict[str, Any]) -> bool:
        """A method that is mainly for tables takes any file with a ``--value`` for one."""
        from localcov.io.tables.reading import is_table

        return (not self.method.takes_raster and "value" in given) or is_table(path)

    def _drop_misplaced(self, given: dict[str, Any], is_table: bool) -> None:
        """Refuse the options that are only for the other kind of input, or leave them out."""
        for_raster = self.reading.keys() - self.own.keys()
        for_table = {n for n, o in self.own.items() if o.group == TABLE} - self.reading.keys()
        for name in sorted(given.keys() & (for_raster if is_table else for_table)):
            option = (self.reading | self.own)[name]
            if given.pop(name) != option.default and self.method.takes_raster:
                meant_for = "a raster" if is_table else "a table (.csv, .parquet, .xlsx)"
                raise LocalcovError(
                    f"{option.flags[0]} applies only to {meant_for}, "
                    f"and the input is {'a table' if is_table else 'a raster'}: leave it out"
                )
            if is_table:
                raise LocalcovError("--var and --band are for rasters: use --value alone")


def _further_input(option: Option, value: Any, storage: dict[str, Any] | None) -> Any:
    """``value``, opened if it names an area or rasters."""
    from localcov.io.areas import Area
    from localcov.io.second import open_second

    if "AreaLike" in option.annotated:
        return Area.of(value, f"the area of {option.flags[0]}", storage)
    if "Rasters" in option.annotated:
        return [open_second(path, storage) for path in value]
    if "RasterLike" in option.annotated and "PlacesLike" not in option.annotated:
        return open_second(value, storage)
    return value


def _asks_for_grid(given: dict[str, Any]) -> bool:
    """Whether a method on points is to give a map. ``--validate`` alone gives one row a sample."""
    from localcov.io.tables.reading import is_table

    if "at" in given:
        return not is_table(given["at"])
    return not given.get("validate") or bool(given.keys() & {"resolution", "within"})


class Run:
    """How a command's result is computed and stored. It takes its options out of ``given``."""

    def __init__(self, given: dict[str, Any], inputs: list[str]) -> None:
        own: dict[str, Any] = {name: given.pop(name, None) for name in self.options()}
        #: The files that are read, which are never replaced.
        self.inputs = inputs
        self.out, self.picture, self.progress = given.pop("out"), own["quicklook"], own["progress"]
        self.overwrite, self.resume, self.dry_run = own["overwrite"], own["resume"], own["dry_run"]
        both = own["storage_options"] or {}
        self.input_storage = both | (own["input_storage_options"] or {}) or None
        self.output_storage = both | (own["output_storage_options"] or {}) or None
        #: The keywords of `cluster`, and those of `write`.
        self._cluster = {option.name: own[option.name] for option in CLUSTER_OPTIONS}
        self._writing = {name: own[name] for name in own.keys() & documented("write").options}
        self._writing["storage_options"] = self.output_storage

    @staticmethod
    def options() -> dict[str, Option]:
        known = documented("ingest").options | documented("write").options
        known |= {option.name: option for option in (*CLUSTER_OPTIONS, _QUICKLOOK)}
        names = ["variables", "scheduler", "workers", "memory_limit"]
        names += ["storage_options", "input_storage_options", "output_storage_options"]
        names += ["dry_run", "resume", "quicklook", "overwrite", "progress"]
        return {name: replace(known[name], group=RUN) for name in names}

    def lazily(
        self, opened: Opener, compute: Callable[[Any], xr.Dataset], further: Writers, early: bool
    ) -> xr.Dataset:
        """Store the lazy maps that ``compute`` makes of a raster, and write the ``further`` files.

        ``early`` starts the workers before ``compute``, which itself has work for them.
        """
        if self._cluster["workers"] or self._cluster["memory_limit"]:
            prepare_workers()  # They import their libraries while this process imports its own.
        from localcov.run.cluster import cluster

        self._check_outputs(True, further)
        source = opened()
        result = None if early else compute(source)
        with advice_on_interrupt(), cluster(**self._cluster, pixels=source.size):
            result = compute(source) if result is None else result
            report = localcov.write(result, self.out, **self._writing)
            for path, write in () if self.dry_run else further.items():
                kept = not self.overwrite and Path(path).exists()
                report += f"\nKept {path}." if kept else "\n" + write(result, path, self.overwrite)
        self._finish(report, self.out, source)
        return result

    def at_once(self, compute: Callable[[], xr.Dataset], *, grid: bool, bar: bool) -> xr.Dataset:
        """Store the result of a function that does its work when it is called.

        ``grid`` says that the result may be a map, which a GeoTIFF can hold and which may be lazy.
        ``bar`` asks for a progress bar over its dask tasks.
        """
        from localcov.io.location import without_credentials
        from localcov.io.tables.writing import check_fits, check_suffix
        from localcov.points.batches import WATCHER, computed
        from localcov.run.target import MAP_SUFFIXES

        def watched() -> xr.Dataset:
            WATCHER.set(_bar if bar and self.progress else None)
            result = compute()
            if result.chunks and not as_map:
                check_fits(result, self.out)
                result = computed(result)[0]
            return result

        as_map = check_suffix(self.out, grid) in MAP_SUFFIXES and grid
        self._check_outputs(as_map)
        with self._threads_or_cluster():
            result = copy_context().run(watched)
            if result.chunks:
                say("\n".join(_rows(result)), self.progress)
            with advice_on_interrupt():
                report = localcov.write(result, self.out, **self._writing)
        if not result.chunks and report.startswith("Wrote"):
            report = "\n".join([*_summary(result), f"Wrote {without_credentials(self.out)}"])
        self._finish(report, self.out if result.chunks else result)
        return result

    def _check_outputs(self, as_map: bool, further: Iterable[str] = ()) -> None:
        """Refuse the name of any output before any work is done."""
        from localcov.io.folder import folder_at
        from localcov.io.store import stored
        from localcov.io.tables.writing import check_by_product, check_path
        from localcov.run.target import Target

        out = folder_at(self.out, self.output_storage)
        Target(out, self.overwrite or self.dry_run, self.resume, not as_map).check(self.inputs)
        finished = self.resume and bool(further or self.picture)
        if finished and not out.is_file():
            finished = bool(stored.root_attrs(out).get(keys.COMPLETE))
        inputs = [*self.inputs, self.out]
        for path in further:  # Those of a finished result are kept, as they may have been edited.
            check_by_product(path, overwrite=self.overwrite or finished, inputs=inputs)
        if self.picture is not None:
            from localcov.view.quicklook import check_picture

            check_picture(self.picture)
            check_path(self.picture, overwrite=self.overwrite or finished, inputs=inputs)

    def _threads_or_cluster(self) -> AbstractContextManager[Any]:
        import dask

        from localcov.run.cluster import cluster

        scheduler, workers, memory_limit = self._cluster.values()
        if scheduler is not None or memory_limit is not None:
            return cluster(**self._cluster)
        threads = None if workers is None else checks.whole("workers", workers, 1, 4096)
        return dask.config.set(num_workers=threads)

    def _finish(self, report: str, result: xr.Dataset | str, source: Any = None) -> None:
        """Print the report, and draw the picture."""
        if self.dry_run:
            print(report)
            return
        say(report, self.progress)
        if self.picture is not None:
            storage = self.output_storage
            localcov.quicklook(result, self.picture, source=source, storage_options=storage)
            say(f"Drew {self.picture}.", self.progress)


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
def _bar() -> Iterator[Callable[[int, int], None]]:
    """The progress of one long computation on points."""
    with reporting(True) as hook:
        yield counting(hook)


def _rows(result: xr.Dataset) -> list[str]:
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


def _summary(result: xr.Dataset) -> list[str]:
    """What became of the rows, the estimator's own note, and the share of each flag."""
    lines = _rows(result)
    lines += map(printable, str(result.attrs.get(keys.NOTE, "")).splitlines())
    if "flags" in result:
        flags = result["flags"].values
        for flag in read_flags(result["flags"].attrs):
            if count := int(((flags & flag.mask) != 0).sum()):
                lines.append(f"{count:,} of {flags.size:,} results: {flag.description}")
    return lines
