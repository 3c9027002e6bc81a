"""The ``.prj`` and world files beside a raster, where GDAL misses them.

It reads them as empty through rasterio's opener, and does not look for them beside a ``.gz``.
"""

from dataclasses import replace

import pyproj
from affine import loadsw

from localcov.errors import LocalcovError
from localcov.ground.coordinates import parse_crs
from localcov.ground.grid import Grid
from localcov.io.location import Location


def with_sidecars(grid: Grid, location: Location) -> Grid:
    """``grid`` with the transform and the CRS that it lacks, if files beside it give them."""
    if grid.gcps:
        return grid
    path = location.path.partition("?")[0] if location.web else location.path
    stem, _, suffix = (path[:-3] if path.lower().endswith(".gz") else path).rpartition(".")

    def text(*suffixes: str) -> str | None:
        for ending in (*suffixes, *map(str.upper, suffixes)):
            beside = location.at(f"{stem}.{ending}")
            if beside.is_file():
                return beside.read(0, 2**16).decode(errors="replace")
        return None

    try:
        if not grid.transform and (world := text(f"{suffix[:1]}{suffix[-1:]}w".lower(), "wld")):
            grid = replace(grid, transform=loadsw(world))
        if grid.transform and not grid.crs_wkt and (wkt := text("prj")):
            crs = parse_crs(wkt)
            grid = replace(grid, crs_wkt=crs.to_wkt(), geographic=crs.is_geographic)
    except (ValueError, pyproj.exceptions.CRSError):
        raise LocalcovError(
            "the .prj or world file beside it cannot be read from here: give a local, unpacked copy"
        ) from None
    return grid
