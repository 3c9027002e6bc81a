"""What --overwrite may replace: what localcov wrote, and no other store or raster."""

import os
import warnings
from collections.abc import Collection

from localcov import keys
from localcov.errors import LocalcovError
from localcov.io.folder import STATE, Folder
from localcov.io.store import stored

# What desktops and GDAL leave in a folder that they have seen.
_LITTER = {".DS_Store", "Thumbs.db", "desktop.ini", "pam.aux.xml"}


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
        if path.lower().endswith((".nc", ".nc4")):
            import netCDF4

            with netCDF4.Dataset(path) as file:
                return file.ncattrs()
        if path.lower().endswith((".tif", ".tiff")):
            import rasterio

            with warnings.catch_warnings(action="ignore"), rasterio.open(path) as file:
                return file.tags()
    except (OSError, UnicodeError):
        pass
    return (keys.VERSION,)
