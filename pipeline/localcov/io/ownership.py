"""What --overwrite may replace: what localcov wrote, and no input or other store or raster."""

import glob
import os
import re
import sqlite3
from collections.abc import Iterable, Mapping
from contextlib import closing, suppress
from pathlib import Path
from typing import Any

from fsspec.utils import glob_translate

from localcov.errors import LocalcovError
from localcov.io.folder import STATE, Folder, folder_at
from localcov.io.location import GEOTIFF, NETCDF, Location
from localcov.io.servers import suppress_unless_outage
from localcov.io.store import stored
from localcov.metadata import keys

#: How a style that localcov wrote begins. QGIS drops this line when a user saves their own.
STYLE_MARK = b"<!-- localcov -->\n"
#: What desktops and GDAL leave in a folder that they have seen.
_IGNORED_FILES = {".DS_Store", "Thumbs.db", "desktop.ini", "pam.aux.xml"}


def refuse_overwriting_inputs(out: Folder, inputs: Iterable[object], rerun: bool = False) -> None:
    """Refuse an output that is an input, holds one or lies in one. Only paths are compared.

    ``rerun`` lets a store that exists lie in a folder of tiles, if ``inputs`` lists those too.
    """
    output = _comparable(out)
    for source in (folder_at(i) for i in inputs if isinstance(i, str | os.PathLike) and i):
        given = _comparable(source)
        local = out.local and source.local
        exists = local and os.path.exists(output)
        same = exists and os.path.exists(given) and os.path.samefile(output, given)
        around, inside = f"{given}/".startswith(f"{output}/"), output.startswith(f"{given}/")
        matches = _matches(output, given) and not (local and os.path.exists(given))
        member = inside or matches
        zarr = inside and (given.lower().endswith(".zarr") or (local and source.location.is_zarr))
        if same or around or zarr or (member and ((exists and not rerun) or out.is_file())):
            raise LocalcovError(f"{out} would overwrite the input {source}: choose another name")
        among_tiles = local and os.path.dirname(output) == given and os.path.isdir(given)
        if matches or (among_tiles and output.lower().endswith(GEOTIFF + NETCDF)):
            message = f"{out} would be taken for one of the tiles in {source}: put it elsewhere"
            raise LocalcovError(message)


def _matches(path: str, pattern: str) -> bool:
    if not glob.has_magic(pattern):
        return False
    # Within a name, ** is a plain * to Python's glob and an error to fsspec's.
    parts = (part if part == "**" else re.sub(r"\*+", "*", part) for part in pattern.split("/"))
    return re.match(glob_translate("/".join(parts)), path) is not None


def _comparable(folder: Folder) -> str:
    return folder.url.replace(os.sep, "/") if folder.local else folder.shown


def refuse_unwritable(out: Folder) -> None:
    parent, shown = out.path.parent, os.path.dirname(out.shown) or "."
    if not parent.is_dir():
        raise LocalcovError(f"the folder {shown} does not exist: create it first")
    if not os.access(out.path if out.path.is_dir() else parent, os.W_OK | os.X_OK):
        raise LocalcovError(f"{out} cannot be written, for lack of permission: choose another")


def refuse_foreign_store(folder: Folder) -> None:
    """Refuse a place for a store that holds anything which localcov did not put there."""
    if folder.is_file():
        raise LocalcovError(f"{folder} exists and is a file, not a store: choose another name")
    names = set(folder.names()) - _IGNORED_FILES
    if attrs := stored.root_attrs(folder):
        stored.refuse_newer(attrs, folder)
        recipe = stored.recipe_in(attrs)
        names -= {STATE, stored.ROOT, stored.ROOT_2, stored.OVERVIEWS}
        names -= {*recipe.get("variables", ()), *recipe.get("labels", ())}
    elif STATE in names:  # A run was killed while it made the store, or while it cleared one.
        names -= {STATE, *(stored.read_json(folder, stored.PLAN) or {}).get("names", ())}
    if found := next((name for name in sorted(names) if not folder.is_empty_prefix(name)), None):
        reason = f"holds {found}, which is no part of a localcov result, so it is never replaced"
        raise LocalcovError(f"{folder} exists and {reason}: choose another name")


def refuse_foreign_file(path: str | os.PathLike[str]) -> None:
    """Refuse a GeoTIFF, NetCDF or GeoPackage file, unless it is empty or seen to be a result."""
    marked = os.fspath(path).lower().endswith((*GEOTIFF, *NETCDF, ".gpkg"))
    if not (marked and os.path.isfile(path) and os.path.getsize(path)):
        return
    if attrs := result_attrs_of(Location.of(path)):
        return
    reason, remedy = "is no localcov result, so it", "choose another name, or delete it"
    if attrs is None:
        reason = "cannot be read, so it is not known to be a localcov result and"
        remedy = f"close it in other programs, {remedy}"
    raise LocalcovError(f"{path} exists and {reason} is never replaced: {remedy}")


def result_attrs_of(location: Location) -> Mapping[str, Any] | None:
    """The attributes of a result file: empty if it is not ours, None if it is unreadable."""
    with suppress_unless_outage(LocalcovError), location.explaining_errors():
        attrs = _file_attrs(location)
        return attrs if keys.VERSION in attrs else {}
    return None


def _file_attrs(location: Location) -> Mapping[str, Any]:
    if location.name.lower().endswith(".gpkg"):
        return {keys.VERSION: ""} if _is_our_geopackage(location.url) else {}
    if location.name.lower().endswith(GEOTIFF):
        from localcov.io.readers.gdal import Access

        with Access.to(location).open() as dataset:
            return dict(dataset.tags())
    if not location.local:
        from localcov.io.readers.hdf5 import file_attrs

        return file_attrs(location)
    import netCDF4

    with netCDF4.Dataset(location.url) as file:
        return dict(file.__dict__)


def _is_our_geopackage(path: str) -> bool:
    """Whether it has our metadata and no added layer. GDAL would believe a stale sidecar."""
    uri = f"{Path(path).absolute().as_uri()}?mode=ro"
    with suppress(sqlite3.Error), closing(sqlite3.connect(uri, uri=True)) as file:
        (layers,) = file.execute("select count(*) from gpkg_contents").fetchone()
        notes = file.execute("select metadata from gpkg_metadata").fetchall()
        return layers == 1 and any(keys.VERSION in note for (note,) in notes)
    return False
