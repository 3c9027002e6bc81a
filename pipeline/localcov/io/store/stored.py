"""Read a store, and tell how far it got. docs/format.md describes what is read here."""

import json
import os
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import xarray as xr

from localcov.errors import LocalcovError
from localcov.io.folder import STATE, Folder, folder_at
from localcov.io.store.format_1 import upgraded
from localcov.metadata import keys

#: The version of the format that is written. All earlier ones are read.
FORMAT = 2
ROOT = "zarr.json"
#: The same metadata as Zarr 2 has them.
ROOT_2 = ".zmetadata"
OVERVIEWS = "overviews"
#: The variable of the overviews that holds the input.
INPUT = "input"
#: How an unfinished store is cut into tiles, and the folder with a receipt for each that is done.
PLAN = f"{STATE}/plan"
RECEIPTS = f"{STATE}/done"
#: The checksums of the coordinates and metadata that an unfinished store began with.
FIRST_FILES = f"{STATE}/first-files"
#: Added to an output's name for the store that is built beside it.
PARTIAL = ".partial"
REPAIR = "Run the command that made it again with --resume, which redoes just what is damaged"
#: The attributes that describe a store, and not the result in it.
STORE_ATTRS = (keys.FORMAT, keys.COMPLETE, keys.OVERVIEWS, keys.RECIPE, keys.SUMMARY, keys.TILING)


class Status(NamedTuple):
    """How far a run got, in chunks. A complete store does not record how many it had."""

    complete: bool
    done: int = 1
    total: int = 1

    def __str__(self) -> str:
        if self.complete:
            return "complete"
        if not self.total:
            return "unfinished (not begun)"
        return f"unfinished ({self.done:,} of {self.total:,} chunks, {self.done / self.total:.0%})"


class Damaged(LocalcovError):
    """A store does not hold what was stored in it."""


def damaged(shown: object, key: str, missing: bool = False) -> Damaged:
    trouble = "is missing" if missing else "is not as it was stored"
    return Damaged(f"{shown} is damaged: {key} {trouble}. {REPAIR}")


def read_json(folder: Folder, key: str) -> dict[str, Any] | None:
    """A JSON object in a folder, or None if there is no readable one."""
    for _ in range(2):  # It may have been cut short on its way here.
        with suppress(json.JSONDecodeError, UnicodeDecodeError):
            content = folder.get(key)
            found = None if content is None else json.loads(content)
            return found if isinstance(found, dict) else None
    return None


def root_attrs(folder: Folder) -> dict[str, Any]:
    """The attributes of a store that localcov wrote; none for anything else."""
    if root := read_json(folder, ROOT):
        attrs = root.get("attributes")
    else:  # With the second copy, a store that has lost the first can be repaired.
        copy = (read_json(folder, ROOT_2) or {}).get("metadata")
        attrs = copy.get(".zattrs") if isinstance(copy, dict) else None
    return attrs if isinstance(attrs, dict) and keys.FORMAT in attrs else {}


def recipe_in(attrs: Mapping[str, Any]) -> Mapping[str, Any]:
    """The recipe among a store's attributes."""
    try:
        return dict(json.loads(attrs.get(keys.RECIPE, "{}")))
    except (ValueError, TypeError):
        return {}


def status_of(folder: Folder) -> Status | None:
    """How far the store in ``folder`` got, or None if localcov has written none there."""
    attrs = root_attrs(folder)
    if attrs.get(keys.COMPLETE):
        return Status(True)
    if not attrs and not folder.names(STATE):
        return None
    total = (read_json(folder, PLAN) or {}).get("total", 0)
    return Status(False, len(folder.names(RECEIPTS)), total)


def status(
    path: str | os.PathLike[str], *, storage_options: Mapping[str, Any] | None = None
) -> Status:
    """How far the store at ``path`` got. One that is not there yet has no chunks."""
    return status_of(folder_at(path, storage_options)) or Status(False, 0, 0)


def refuse_newer(attrs: Mapping[Any, Any], shown: object) -> None:
    """Refuse a store in a format that came after this version."""
    found = attrs.get(keys.FORMAT, FORMAT)
    if found not in range(1, FORMAT + 1):
        raise LocalcovError(
            f"{shown} has format {found}, and this localcov knows format {FORMAT}: upgrade it"
        )


def refuse_unfinished(attrs: Mapping[Any, Any], shown: object) -> None:
    """Given a Zarr store's root attributes, refuse one that localcov began and did not finish."""
    refuse_newer(attrs, shown)
    if keys.FORMAT in attrs and not attrs.get(keys.COMPLETE):
        raise LocalcovError(
            f"{shown} is unfinished: run the command that began it again, with --resume"
        )


def overview_factors(result: xr.Dataset) -> list[int]:
    """The overview levels of an open store that can be read now."""
    return [int(factor) for factor in result.attrs.get(keys.OVERVIEWS, ())]


def open_decoded(path: Any, **options: Any) -> xr.Dataset:
    """Open with xarray. Times that it cannot decode, such as months since a date, stay numbers."""
    options |= {"decode_coords": "all", "decode_timedelta": False, "cache": False}
    try:
        return xr.open_dataset(path, **options)
    except (ValueError, OverflowError) as error:
        if isinstance(error, LocalcovError):
            raise
        return xr.open_dataset(path, decode_times=False, **options)


def open_store(
    path: str | os.PathLike[str],
    *,
    factor: int = 1,
    storage_options: Mapping[str, Any] | None = None,
    unfinished: bool = False,
) -> xr.Dataset:
    """Open a store, or one of its overview levels. Values are read when sliced, without dask."""
    from localcov.io.store.checked import CheckedStore

    folder = folder_at(path, storage_options)
    attrs = root_attrs(folder)
    if not attrs and status_of(folder):
        refuse_unfinished({keys.FORMAT: FORMAT}, folder)
    if not attrs and not folder.names():
        raise LocalcovError(f"{folder} is not a Zarr store, or does not exist: check the path")
    (refuse_newer if unfinished else refuse_unfinished)(attrs, folder)
    if factor != 1 and factor not in attrs.get(keys.OVERVIEWS, ()):
        raise LocalcovError(f"{folder} has no overview at a factor of {factor}")
    with folder.explaining_errors("open"):
        found = open_decoded(
            CheckedStore(folder),
            engine="zarr",
            group=f"{OVERVIEWS}/{factor}" if factor > 1 else None,
            consolidated=None if attrs else False,
        )
    # Zarr lists variables by name, and the one that matters most is to come first.
    order = [name for name in recipe_in(attrs).get("variables", ()) if name in found.data_vars]
    found = found.drop_vars(list(found.data_vars)).assign(
        {name: found.variables[name] for name in (*order, *found.data_vars)}
    )
    found.encoding["source"] = str(folder.location)
    if factor > 1:
        ending = f"_{factor}"
        spatial = next(iter(found.data_vars.values())).dims[-2:]
        found = found.rename({dim: str(dim).removesuffix(ending) for dim in spatial})
        found.attrs = attrs | found.attrs
    return upgraded(found)
