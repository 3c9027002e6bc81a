"""``localcov spectral``."""

import dataclasses
from collections.abc import Collection
from typing import Annotated, Any

import typer

import localcov
from localcov.cli.options import grouped
from localcov.cli.raster_run import RasterRun
from localcov.cli.spectral_points import TableFit

EXAMPLE = """\
localcov spectral dem.tif matern.zarr --window 32 --anisotropy
localcov spectral points.csv matern.csv --x x --y y --value value"""

#: The fields of `RasterRun` that a table has too.
_RUNNING = "nodata", "scheduler", "workers", "quicklook", "overwrite", "quiet"


def _fixed(what: str, metavar: str = "V") -> Any:
    return typer.Option(metavar=metavar, help=f"Fix {what}.")


@grouped
def command(
    source: Annotated[
        str, typer.Argument(metavar="INPUT", help="A raster, or a table of scattered points.")
    ],
    out: Annotated[
        str, typer.Argument(metavar="OUT", help="A .zarr, .tif or .nc; for a table also .csv.")
    ],
    *,
    window: Annotated[
        str | None,
        typer.Option(
            metavar="LENGTH", help="Window side: 16 to 128 pixels, or such as 2km (default: 32)."
        ),
    ] = None,
    stride: Annotated[
        str | None,
        typer.Option(metavar="LENGTH", help="Step between windows (default: half the window)."),
    ] = None,
    anisotropy: Annotated[
        bool, typer.Option("--anisotropy", help="Also fit an ellipse's ratio and angle.")
    ] = False,
    footprint: Annotated[
        str | None,
        typer.Option(metavar="point|area", help="Use area if pixels are means, as a sensor's are."),
    ] = None,
    method: Annotated[
        str,
        typer.Option(metavar="NAME", help="debiased, classic (the paper's), or spline for tables."),
    ] = "debiased",
    nu: Annotated[float | None, _fixed("the smoothness")] = None,
    variance: Annotated[float | None, _fixed("the variance")] = None,
    range: Annotated[float | None, _fixed("the range, in map units (metres on a globe)")] = None,
    nugget: Annotated[str | None, _fixed("the variance of the noise", "auto|V")] = None,
    anisotropy_ratio: Annotated[float | None, _fixed("the ellipse's ratio")] = None,
    anisotropy_angle: Annotated[float | None, _fixed("its degrees clockwise from north")] = None,
    log: Annotated[bool, typer.Option("--log", help="Analyse the natural logarithm.")] = False,
    shared: RasterRun,
    table: TableFit,
) -> None:
    """Map a Matérn's smoothness, variance, range and nugget.

    A raster gives one fit per window. A table of points needs --value, and gives one per place.
    """
    from localcov.io.tables.reading import is_table

    options: dict[str, Any] = {
        **{"window": window, "stride": stride, "footprint": footprint, "method": method},
        **{"nu": nu, "variance": variance, "range": range, "nugget": nugget, "log": log},
        **{"anisotropy_ratio": anisotropy_ratio, "anisotropy_angle": anisotropy_angle},
        "anisotropy": anisotropy,
    }
    if is_table(source):
        _refuse(shared, _RUNNING, "a raster", "a table")
        table.run(source, out, options, **{name: getattr(shared, name) for name in _RUNNING})
    else:
        _refuse(table, (), "a table (.csv, .parquet, .xlsx)", "a raster")
        shared.run(source, out, lambda data: localcov.spectral(data, **options, chunk=shared.chunk))


def _refuse(group: Any, allowed: Collection[str], meant_for: str, given: str) -> None:
    """Stop at an option of ``group`` that was set."""
    for field in dataclasses.fields(group):
        if field.name not in allowed and getattr(group, field.name) not in (field.default, []):
            raise localcov.LocalcovError(
                f"--{field.name.replace('_', '-')} applies only to {meant_for}, "
                f"and the input is {given}: leave it out"
            )
