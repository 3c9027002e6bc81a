"""Every flag of the release is still there, with its type and its default."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from localcov.cli.app import command_named

READ = "band:int var:text nodata:text"
STORAGE = "storage-option:list input-storage-option:list output-storage-option:list"
RUN = "scheduler:text workers:int quicklook:text overwrite quiet"
RASTER = f"""{READ} {STORAGE} {RUN} bounds:four variables:text chunk:int memory-limit:text dry-run
    resume"""
TABLE = f"{RUN} x:text value:text sheet:text decimal:text nodata:text"
POINTS = f"{TABLE} y:text at:text resolution:float crs:text covariates:list log"
SERIES = f"{TABLE} {READ} date-format:text bandwidth:text=auto level:float=0.95"
INCREMENTS = "order:int=2 nugget:text=0.0 robust log errors:text=alpha footprint:text=point"
RELEASED = {
    "demo": "overwrite quiet",
    "estimate": f"""{RASTER} {INCREMENTS} bandwidth:text=16 lag:text=1 stride:text=1
        method:text=pooled details""",
    "scales": f"{RASTER} {INCREMENTS} max-lag:text=16 bandwidth:text=auto stride:text=auto",
    "spectral": f"""{RASTER} {POINTS} window:text stride:text anisotropy footprint:text
        method:text=debiased nu:float variance:float range:float nugget:text anisotropy-ratio:float
        anisotropy-angle:float bandwidth:text frequencies:int knots:int""",
    "fill": f"""{RASTER} max-distance:text=128 along:text guide:list holes-only within:text
        mask:text mask-values:text mask-bits:text draws:int=0 seed:int=0 validate log interval""",
    "zones": f"{READ} {RUN} id:text minus:text stable:text keep-blunders storage-option:list",
    "krige": f"""{POINTS} within:text quantiles:text exceed:float flags validate covariance:text
        exact neighbours:int=40 resume""",
    "variance": f"{SERIES} correlation-range:text=auto trend:text=auto dim:text",
    "autocovariance": f"""{SERIES} y:text z:list crs:text max-lag:text=auto taper:text=auto
        directional normal-scores bootstrap:int=200 seed:int=0 test dims:text""",
    "simulate": """kind:text=power-law shape:text alpha:text roughness:float ratio:float
        anisotropy-ratio:float angle:float anisotropy-angle:float nu:float range:float
        variance:float nugget:float hurst:float wavelength:float covariance:text spacing:float n:int
        extent:float clusters:int seed:int overwrite quiet""",
    "ingest": RASTER,
    "export": f"{STORAGE} variables:text overwrite quiet",
    "info": f"{READ} storage-option:list json verify",
    "dashboard": f"""{READ} port:int=0 source:text no-browser private allow-host:list bounds:four
        scheduler:text workers:int memory-limit:text storage-option:list""",
}
TYPES = {int: "int", float: "float", list[str]: "list", tuple[float, float, float, float]: "four"}


@pytest.mark.parametrize("name", RELEASED)
def test_flags(name):
    found = set()
    for option in command_named(name).options.values():
        default = "" if option.default in (None, ...) else f"={option.default}"
        form = f":{TYPES.get(option.type, 'text')}{default}" * (option.type is not bool)
        found |= {flag[2:] + form for flag in option.flags if not option.positional}
    assert set(RELEASED[name].split()) <= found


@pytest.mark.parametrize(
    ("line", "recorded"),
    [
        ("variance --x x --level 0.9", {"bandwidth": "auto", "dim": None, "level": 0.9}),
        ("variance --bandwidth 20 --decimal .", {"bandwidth": "20", "decimal": "."}),
        ("autocovariance --bootstrap 0", {"taper": "auto", "z": None, "bootstrap": 0}),
        ("autocovariance --bootstrap 0 --z a,b --taper 2,4", {"z": ["a,b"], "taper": "2,4"}),
    ],
)
def test_options_are_recorded_as_the_release_did(cli, tmp_path, line, recorded):
    columns = np.random.default_rng(0).uniform(0, 9, (150, 4))
    pd.DataFrame(columns, columns=["x", "y", "a,b", "v"]).to_csv(table := tmp_path / "in.csv")
    (name, *flags), out = line.split(), tmp_path / "out.nc"
    assert cli(name, table, out, "--value", "v", *flags).status == 0
    options = json.loads(xr.load_dataset(out).attrs["localcov_options"])
    assert {key: options[key] for key in recorded} == recorded
