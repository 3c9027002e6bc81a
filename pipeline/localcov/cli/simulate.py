"""``localcov simulate``."""

import json
import re
from typing import Annotated, Any

import typer

import localcov
from localcov.cli.options import Overwrite, Quiet, say
from localcov.metadata import keys

EXAMPLE = """\
localcov simulate field.tif --shape 512 --alpha 1.2 --ratio 2 --angle 30
localcov simulate big.zarr --kind planted --shape 20000x30000 --alpha 0.6,1.8
localcov simulate points.csv --kind points --n 2000"""

Number = float | None


def command(
    out: Annotated[str, typer.Argument(help="The field: .zarr, .tif or .nc; .csv for points.")],
    kind: Annotated[
        str,
        typer.Option(
            help="power-law, matern, mbm, deformation, planted (any size), planted-alpha (its "
            "truth), from-covariance or points."
        ),
    ] = "power-law",
    shape: Annotated[
        str | None, typer.Option(metavar="N|ROWSxCOLUMNS", help="Size in pixels.")
    ] = None,
    alpha: Annotated[
        str | None, typer.Option(metavar="A|LOW,HIGH", help="Smoothness; two ends if planted.")
    ] = None,
    roughness: Annotated[Number, typer.Option(help="Root mean square increment.")] = None,
    ratio: Annotated[
        Number, typer.Option("--ratio", "--anisotropy-ratio", help="Long over short axis.")
    ] = None,
    angle: Annotated[
        Number,
        typer.Option("--angle", "--anisotropy-angle", help="Long axis, clockwise from north."),
    ] = None,
    nu: Annotated[Number, typer.Option(help="Matérn smoothness.")] = None,
    range: Annotated[Number, typer.Option(help="Matérn range.")] = None,
    variance: Annotated[Number, typer.Option(help="Matérn variance.")] = None,
    nugget: Annotated[Number, typer.Option(help="Variance of added noise.")] = None,
    hurst: Annotated[Number, typer.Option(help="A constant Hurst exponent for mbm.")] = None,
    wavelength: Annotated[Number, typer.Option(help="Of the planted map, in pixels.")] = None,
    covariance: Annotated[
        str | None, typer.Option(metavar="FILE", help="A result of autocovariance.")
    ] = None,
    spacing: Annotated[Number, typer.Option(help="Pixel size in that file's unit.")] = None,
    n: Annotated[int | None, typer.Option("--n", help="Number of points.")] = None,
    extent: Annotated[Number, typer.Option(help="Side of the points' square.")] = None,
    clusters: Annotated[int | None, typer.Option(help="Gather the points in clusters.")] = None,
    seed: Annotated[int | None, typer.Option(help="The same seed gives the same field.")] = None,
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Make a field whose truth is known, to try the estimators on."""
    own = ("out", "kind", "overwrite", "quiet")
    options: dict[str, Any] = {
        k: v for k, v in locals().items() if k not in (*own, "own") and v is not None
    }
    asked = {"kind": kind, **options}
    for name in {"shape", "alpha"} & options.keys():
        parts = tuple(re.split("[x×,]", options[name].lower()))
        options[name] = parts if len(parts) > 1 else parts[0]
    if covariance is not None:
        options["covariance"] = localcov.covariance_function(covariance)
        kind = "from-covariance" if kind == "power-law" else kind
    simulate: Any = localcov.simulate
    field = simulate(kind, **options)
    result = _as_table(field) if kind == "points" else field.copy()
    result.attrs |= {
        keys.ESTIMATOR: "simulate",
        keys.OPTIONS: json.dumps(asked, sort_keys=True),
        keys.VERSION: localcov.__version__,
    }
    say(localcov.write(result, out, overwrite=overwrite, progress=not quiet), quiet)


def _as_table(points: Any) -> Any:
    table = points.to_xarray().drop_vars("index").rename_dims(index="place")
    for name, variable in table.variables.items():
        variable.attrs = {"long_name": f"simulated {name}", "units": "1"}
    return table
