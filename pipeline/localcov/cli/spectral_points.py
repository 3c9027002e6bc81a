"""The options of ``localcov spectral`` that only a table has, and how a table is run."""

import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any

import typer

import localcov
from localcov.cli.table_run import At, Crs, PointsRun, Resolution, TableForm, X, Y


@dataclass(frozen=True)
class TableFit(TableForm):
    x: X = None
    y: Y = None
    value: Annotated[
        str | None, typer.Option(metavar="COLUMN", help="A table's column of measurements.")
    ] = None
    at: At = None
    resolution: Resolution = None
    crs: Crs = None
    bandwidth: Annotated[
        str | None,
        typer.Option(
            metavar="DISTANCE",
            help="Where a point's weight falls to 1/e; metres for longitude and latitude "
            "(default: from the density of points).",
        ),
    ] = None
    frequencies: Annotated[
        int | None,
        typer.Option(metavar="N", help="Frequencies in a window of points (default: by density)."),
    ] = None
    knots: Annotated[
        int | None, typer.Option(metavar="N", help="Spline cells along a table's longer side.")
    ] = None
    covariates: Annotated[
        list[str] | None,
        typer.Option(metavar="A,B", help="Columns to regress on, with varying coefficients."),
    ] = None

    def run(self, table: str, out: str, options: Mapping[str, Any], **running: Any) -> None:
        """Fit with the ``options`` that rasters share; ``running`` are fields of `PointsRun`."""
        if self.value is None:
            raise localcov.LocalcovError("name the table's column of measurements with --value")
        given = {key: value for key, value in dataclasses.asdict(self).items() if value is not None}
        if self.covariates:
            names = ",".join(self.covariates).split(",")
            given["covariates"] = [name.strip() for name in names if name.strip()]
        runner = PointsRun(**running)
        given |= {**runner.reading, **options}
        runner.run(
            [table, self.at], out, lambda: localcov.spectral(table, **given), grid=self.at is None
        )
