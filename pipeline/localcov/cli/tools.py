"""The commands that are no method. Each has its function's options, and some have a few more."""

import json
import re
import shlex
import sys
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import typer

import localcov
from localcov.cli.options import REQUIRED, Command, Option, documented
from localcov.cli.runner import CLUSTER_OPTIONS, Run, advice_on_interrupt, reading_options, say
from localcov.metadata import keys


def demo() -> Command:
    def action(folder: str, overwrite: bool, progress: bool) -> None:
        from localcov.example import DEM, PICTURE, STORE, check_folder

        check_folder(where := Path(folder), overwrite)
        say("Mapping the Jacksboro Fault, Tennessee. The very first run also compiles.", progress)
        alpha = localcov.demo(where, overwrite=overwrite)["alpha"]
        low, middle, high = alpha.quantile([0.05, 0.5, 0.95]).values
        say(
            f"Typical alpha is {middle:.2f}; nine places in ten lie between {low:.2f} (rougher) "
            f"and {high:.2f} (smoother).\n"
            f"  the picture   {where / PICTURE}\n"
            f"  the maps      {where / STORE}\n"
            f"  the input     {where / DEM}\n"
            f"Explore them:   localcov dashboard {shlex.quote(str(where / STORE))}\n"
            "Your own data:  localcov estimate your-dem.tif maps.zarr --quicklook maps.png",
            progress,
        )

    folder = replace(documented("demo").options["folder"], positional=True)
    return documented("demo").doing(action, folder, documented("write").options["progress"])


def ingest() -> Command:
    def action(raster: str, chunk: int | None = None, **given: Any) -> None:
        from localcov.run.ingest import check_store_name, copied

        run = Run(given, [raster])
        check_store_name(run.out)
        opened = partial(localcov.open_raster, raster, **given, storage_options=run.input_storage)
        run.lazily(opened, lambda source: copied(source, chunk), further={}, early=False)

    options = reading_options() | Run.options()
    examples = ["localcov ingest 'tiles/*.tif' dem.zarr"]
    return documented("ingest").doing(action, *options.values(), examples=examples)


def export() -> Command:
    def action(**given: Any) -> None:
        from localcov.io.location import without_credentials

        with advice_on_interrupt():
            localcov.export(**given)
        say(f"Wrote {without_credentials(given['out'])}.", given["progress"])

    examples = [
        "localcov export maps.zarr maps.tif",
        "localcov export maps.zarr alpha.nc --variables alpha,alpha_se",
    ]
    return documented("export").doing(action, examples=examples)


def info() -> Command:
    def action(as_json: bool, **given: Any) -> None:
        found = localcov.info(**given)
        print(json.dumps(found, indent=2) if as_json else found)
        if found.get("damaged"):
            raise typer.Exit(1)

    flag = Option("as_json", "Print JSON, for scripts.", bool, default=False, spellings=("--json",))
    return documented("info").doing(action, flag, examples=["localcov info maps.zarr"])


def dashboard() -> Command:
    def action(port: int, no_browser: bool, private: bool, **given: Any) -> None:
        from localcov.run.cluster import cluster

        hosts = given.pop("allow_host", ())
        workers = {option.name: given.pop(option.name, None) for option in CLUSTER_OPTIONS}
        if picked := {name: given.pop(name) for name in reading_options() if name in given}:
            raster = "source" if "source" in given else "result"
            picked["storage_options"] = given.get("storage_options")
            given[raster] = localcov.open_raster(given[raster], **picked)
        board, browser = localcov.dashboard(**given), not no_browser and sys.stderr.isatty()
        with cluster(**workers, dashboard=True):
            board.show(port, open=browser, private=private, allow_host=hosts)

    return documented("dashboard").doing(
        action,
        Option("port", "Port on 127.0.0.1; 0 is any free one.", int, "N", default=0),
        Option("no_browser", "Only print the address.", bool, default=False),
        Option("private", "Show nothing without the token in the address.", bool, default=False),
        Option("allow_host", "The host name of a proxy in front.", list[str], "NAME"),
        *CLUSTER_OPTIONS,
        *reading_options().values(),
    )


#: The options of ``simulate``, under the function of `localcov.simulate` that documents them.
_SIMULATED = {
    "power_law": ("shape", "alpha", "roughness", "ratio", "angle", "nugget", "seed"),
    "matern": ("nu", "range", "variance"),
    "mbm": ("hurst",),
    "planted": ("wavelength",),
    "from_covariance": ("covariance", "spacing"),
    "points": ("n", "extent", "clusters"),
}
_SIMULATED_FORMS: dict[str, dict[str, Any]] = {
    "shape": {"metavar": "N|ROWSxCOLUMNS"},
    "alpha": {"metavar": "A|LOW,HIGH", "type": str},
    "ratio": {"spellings": ("--ratio", "--anisotropy-ratio")},
    "angle": {"spellings": ("--angle", "--anisotropy-angle")},
    "range": {"description": "The Matérn range, in pixels or in the unit of the extent."},
    "hurst": {"metavar": "V", "type": float},
    "covariance": {"metavar": "FILE"},
}


def simulate() -> Command:
    kinds = (
        "power-law, matern, mbm, deformation, planted (any size), planted-alpha (its truth), "
        "from-covariance or points."
    )
    formats = "The field: .zarr, .tif or .nc; .csv for points."
    options = {
        "out": Option("out", formats, default=REQUIRED, positional=True),
        "kind": Option("kind", kinds, metavar="KIND", default="power-law"),
    }
    for kind, names in _SIMULATED.items():
        known = documented(kind, "localcov.simulate").options
        for name in names:
            options[name] = replace(known[name], default=None, **_SIMULATED_FORMS.get(name, {}))
    options |= {name: documented("write").options[name] for name in ("overwrite", "progress")}
    examples = [
        "localcov simulate field.tif --shape 512 --alpha 1.2 --ratio 2 --angle 30",
        "localcov simulate big.zarr --kind planted --shape 20000x30000 --alpha 0.6,1.8",
        "localcov simulate points.csv --kind points --n 2000",
    ]
    summary = "Make a field whose truth is known, to try the methods on."
    return Command(summary, options, examples, _simulate)


def _simulate(out: str, kind: str, overwrite: bool, progress: bool, **options: Any) -> None:
    recorded = json.dumps({"kind": kind, **options}, sort_keys=True)
    for name in {"shape", "alpha"} & options.keys():
        parts = tuple(re.split("[x×,]", options[name].lower()))
        options[name] = parts if len(parts) > 1 else parts[0]
    if "covariance" in options:
        options["covariance"] = localcov.covariance_function(options["covariance"])
        kind = "from-covariance" if kind == "power-law" else kind
    simulate: Any = localcov.simulate
    result = simulate(kind, **options).copy()
    if kind == "points":
        result = result.to_xarray().drop_vars("index").rename_dims(index="place")
        for name, variable in result.variables.items():
            variable.attrs = {"long_name": f"simulated {name}", "units": "1"}
    result.attrs |= {keys.ESTIMATOR: "simulate", keys.OPTIONS: recorded}
    result.attrs[keys.VERSION] = localcov.__version__
    say(localcov.write(result, out, overwrite=overwrite, progress=progress), progress)
