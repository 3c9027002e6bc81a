"""The command of any method: its function's options, and those for reading and for running."""

import re
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import localcov
from localcov.cli.docstrings import documented
from localcov.cli.options import RASTER, REQUIRED, TABLE, Command, Option
from localcov.cli.runner import Run
from localcov.errors import LocalcovError
from localcov.methods import Method

#: An option with one of these in its annotation names files that are read.
_INPUTS = {"RasterLike", "Rasters", "AreaLike", "TableLike", "PlacesLike", "CovarianceLike"}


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
        running = {option.name: option for option in Run.options()}
        own = {name: option for name, option in self.own.items() if name not in running}
        options = own | {"out": out} | self.reading | running
        if "nodata" in self.own:  # It serves a table and a raster alike.
            options["nodata"] = replace(self.own["nodata"], group=self.source.group)
        return Command(
            self.function.summary, list(options.values()), self.run, self.function.examples
        )

    def run(self, **given: Any) -> None:
        run = Run.taken_from(given)
        inputs = list(self._inputs(given))
        path = given.pop(self.source.name)
        is_table = self.takes_table and self._is_table(path, given)
        self._drop_misplaced(given, is_table)
        reading = {} if is_table else {n: given.pop(n) for n in self.reading if n in given}

        def opened() -> Any:
            return path if is_table else self._opened(path, reading, run.input_storage)

        def compute(source: Any) -> Any:
            keywords = self._keywords(given, run)
            if self.takes_table and not is_table:  # The raster has been opened with them.
                keywords.pop("storage_options", None)
                for name in given.keys() if self.method.takes_raster else ():
                    keywords[name] = _further_input(self.own[name], given[name], run.input_storage)
            return getattr(localcov, self.name)(source, **keywords)

        no_maps = given.get(self.method.table_option)
        if is_table or self.method.gives_table or no_maps:
            grid = self.method.gives_maps and not no_maps and _asks_for_grid(given)
            bar = "progress" not in self.own  # A function that takes it draws its own.
            result = run.at_once(inputs, lambda: compute(opened()), grid=grid, bar=bar)
        else:
            writers = getattr(self.method.package, "BY_PRODUCTS", {})
            further = {given.pop(name): writers[name] for name in writers.keys() & given.keys()}
            result = run.lazily(inputs, opened, compute, further, self.method.takes_pair)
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
        return (not self.method.takes_raster and "value" in given) or _names_table(path)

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

    def _opened(self, path: str, reading: dict[str, Any], storage: dict[str, Any] | None) -> Any:
        """The raster; or a whole result, if the function takes one and no map of it is picked."""
        if "ResultLike" in self.source.annotated and reading.keys() <= {"nodata"}:
            from localcov.methods.zones import result_in

            if (found := result_in(path, storage)) is not None:
                return found
        return localcov.open_raster(path, **reading, storage_options=storage)

    def _keywords(self, given: dict[str, Any], run: Run) -> dict[str, Any]:
        """The function's keywords. Further inputs are opened if it takes no storage options."""
        shared = {"storage_options": run.input_storage, "progress": run.progress}
        keywords = given | {name: value for name, value in shared.items() if name in self.own}
        if "storage_options" not in self.own:
            for name, value in given.items():
                keywords[name] = _further_input(self.own[name], value, run.input_storage)
        return keywords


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
    if "at" in given:
        return not _names_table(given["at"])
    return not given.get("validate") or bool(given.keys() & {"resolution", "within"})


def _names_table(path: str) -> bool:
    from localcov.io.tables.reading import is_table

    return is_table(path)
