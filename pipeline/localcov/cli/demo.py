"""``localcov demo``"""

import shlex
from pathlib import Path
from typing import Annotated

import typer

import localcov
from localcov.cli.options import Overwrite, Quiet, say

EXAMPLE = "localcov demo"


def command(
    folder: Annotated[
        Path, typer.Argument(metavar="[DIR]", help="Where to leave the files.")
    ] = Path("localcov-demo"),
    overwrite: Overwrite = False,
    quiet: Quiet = False,
) -> None:
    """Map a real elevation model and draw the maps, offline."""
    from localcov.example import DEM, PICTURE, STORE, check_folder

    check_folder(folder, overwrite)
    say("Mapping the Jacksboro Fault, Tennessee. The very first run also compiles.", quiet)
    alpha = localcov.demo(folder, overwrite=overwrite)["alpha"]
    low, middle, high = alpha.quantile([0.05, 0.5, 0.95]).values
    say(
        f"Typical alpha is {middle:.2f}; nine places in ten lie between {low:.2f} (rougher) "
        f"and {high:.2f} (smoother).\n"
        f"  the picture   {folder / PICTURE}\n"
        f"  the maps      {folder / STORE}\n"
        f"  the input     {folder / DEM}\n"
        f"Explore them:   localcov dashboard {shlex.quote(str(folder / STORE))}\n"
        "Your own data:  localcov estimate your-dem.tif maps.zarr --quicklook maps.png",
        quiet,
    )
