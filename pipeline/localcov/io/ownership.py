"""What --overwrite may replace: what localcov wrote, and no input or other store or raster."""

import fnmatch
import os
import sqlite3
import warnings
from collections.abc import Collection, Iterable
from contextlib import closing, suppress
from pathlib import Path

from localcov import keys
from localcov.errors import LocalcovError
from localcov.io.folder import STATE, Folder, Local, folder_at
from localcov.io.store import stored

GEOTIFF, NETCDF = (".tif", ".tiff"), (".nc", ".nc4")
# What desktops and GDAL leave in a folder that they have seen.
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", "pam.aux.xml"}


def refuse_overwriting_inputs(out: Folder, inputs: Iterable[object], rerun: bool = False) -> None:
    """Refuse to write over an input, round it, or into it. Inputs that are no paths are passed by.

    ``rerun`` lets a store that exists lie in a folder of tiles, if ``inputs`` lists those too.
    """
    ours = _comparable(out)
    for source in (folder_at(i) for i in inputs if isinstance(i, str | os.PathLike) and i):
        theirs = _comparable(source)
        local = isinstance(out, Local) and isinstance(source, Local)
        exists = local and os.path.exists(ours)
        same = exists and os.path.exists(theirs) and os.path.samefile(ours, theirs)
        around, inside = f"{theirs}/".startswith(f"{ours}/"), ours.startswith(f"{theirs}/")
        as_deep = "**" in theirs or ours.count("/") == theirs.count("/")
        member = inside or (as_deep and fnmatch.fnmatchcase(ours, theirs))
        zarr = inside and (theirs.lower().endswith(".zarr") or (local and source.location.is_zarr))
        if same or around or zarr or (member and ((exists and not rerun) or out.is_file())):
            raise LocalcovError(f"{out} would overwrite the input {source}: choose another name")
        among_tiles = local and os.path.dirname(ours) == theirs and os.path.isdir(theirs)
        if among_tiles and ours.lower().endswith(GEOTIFF + NETCDF):
            raise LocalcovError(
                f"{out} would be taken for one of the tiles in {source}: put it elsewhere"
            )


def _comparable(folder: Folder) -> str:
    return folder.url.replace(os.sep, "/") if isinstance(folder, Local) else folder.shown


def refuse_unwritable(out: Local) -> None:
    parent, shown = out.path.parent, os.path.dirname(out.shown) or "."
    if not parent.is_dir():
        raise LocalcovError(f"the folder {shown} does not exist: create it first")
    if not os.access(out.path if out.path.is_dir() else parent, os.W_OK | os.X_OK):
        raise LocalcovError(f"{out} cannot be written, for lack of permission: choose another")


def refuse_foreign_store(folder: Folder) -> None:
    """Refuse a place for a store that holds anything which localcov did not put there."""
    if folder.is_file():
        raise LocalcovError(f"{folder} exists and is a file, not a store: choose another name")
    names = set(folder.names()) - _LITTER
    if attrs := stored.root_attrs(folder):
        stored.refuse_newer(attrs, folder)
        recipe = stored.recipe_in(attrs)
        names -= {STATE, stored.ROOT, ".zmetadata", stored.OVERVIEWS}
        names -= {*recipe.get("variables", ()), *recipe.get("labels", ())}
    elif STATE in names:  # A run was killed while it made the store, or while it cleared one.
        names -= {STATE, *(stored.read_json(folder, stored.PLAN) or {}).get("names", ())}
    if found := next((name for name in sorted(names) if not folder.is_empty_prefix(name)), None):
        raise LocalcovError(
            f"{folder} exists and holds {found}, which is no part of a localcov result, so it "
            "is never replaced: choose another name"
        )


def refuse_foreign_file(path: str | os.PathLike[str]) -> None:
    """Refuse a GeoTIFF or NetCDF file on a disk that holds somebody else's data."""
    if os.path.isfile(path) and keys.VERSION not in _attribute_names(os.fspath(path)):
        raise LocalcovError(
            f"{path} exists and is no localcov result, so it is never replaced: choose another "
            "name, or delete it"
        )


def _attribute_names(path: str) -> Collection[str]:
    """Those of the file as a whole. One that cannot be opened has no data to lose."""
    try:
        if path.lower().endswith(NETCDF):
            import netCDF4

            with netCDF4.Dataset(path) as file:
                return file.ncattrs()
        if path.lower().endswith(".gpkg"):
            return (keys.VERSION,) if _is_our_geopackage(path) else ()
        if path.lower().endswith(GEOTIFF):
            import rasterio

            with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
                return file.tags()
    except (OSError, UnicodeError):
        pass
    return (keys.VERSION,)


def _is_our_geopackage(path: str) -> bool:
    """A second layer is the user's. GDAL is not asked, since it would believe a stale sidecar."""
    uri = f"{Path(path).absolute().as_uri()}?mode=ro"
    with suppress(sqlite3.Error), closing(sqlite3.connect(uri, uri=True)) as file:
        (layers,) = file.execute("select count(*) from gpkg_contents").fetchone()
        notes = file.execute("select metadata from gpkg_metadata").fetchall()
        return layers == 1 and any(keys.VERSION in note for (note,) in notes)
    return False
