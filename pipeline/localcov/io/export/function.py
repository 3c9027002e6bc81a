"""Write a result as one file that other tools open: a Cloud Optimized GeoTIFF, or NetCDF."""

import os
import shutil
import tempfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, contextmanager, nullcontext
from pathlib import Path
from typing import Any

import xarray as xr

from localcov._version import __version__
from localcov.errors import LocalcovError
from localcov.io.changes import fingerprint_of, refuse_changed
from localcov.io.folder import draft_folder, folder_at, move_into_place
from localcov.io.location import GEOTIFF, NETCDF, ZARR_MARKERS, Location, combined
from localcov.io.ownership import STYLE_MARK, refuse_foreign_file, refuse_overwriting_inputs
from localcov.io.progress import Hook, Progress, counting, reporting
from localcov.io.report import size_text
from localcov.io.storable import storable
from localcov.io.store import stored
from localcov.io.store.verify import verify
from localcov.metadata import keys
from localcov.parameters import shared_parameters

#: Files in which GDAL keeps a raster's statistics and overviews, and which would outlive it.
_SIDECARS = (".aux.xml", ".ovr")
#: No result is expected to shrink by more than this when compressed.
_BEST_COMPRESSION = 50


@shared_parameters
def export(
    source: str | os.PathLike[str] | xr.Dataset | xr.DataArray,
    out: str | os.PathLike[str],
    *,
    variables: Sequence[str] | None = None,
    overwrite: bool = False,
    storage_options: Mapping[str, object] | None = None,
    input_storage_options: Mapping[str, object] | None = None,
    output_storage_options: Mapping[str, object] | None = None,
    progress: bool | Callable[[Progress], object] = False,
) -> None:
    """Write a store as a Cloud Optimized GeoTIFF or as NetCDF.

    Memory does not grow with the result, and the file appears only when it is whole. A store
    whose chunks do not match their checksums is refused.

    Parameters
    ----------
    source : str, path-like, xarray.Dataset or xarray.DataArray
        A finished Zarr store. It may also be a NetCDF file, or a result in Python, lazy or not.
    out : str or path-like
        A name ending in .tif or .nc. It may be a path or an fsspec URL.
    variables : sequence of str, optional
        Write only these. By default all variables are written.
    $storing: overwrite, storage_options, input_storage_options, output_storage_options, progress

    Returns
    -------
    None
        The file is at ``out``.

    See Also
    --------
    write : Compute a result and store it, with a summary and the means to resume.

    Examples
    --------
    >>> import numpy as np
    >>> import localcov
    >>> summary = localcov.ingest(np.array([[12.5, 15.0], [13.0, 16.5]]), "heights.zarr")
    >>> localcov.export("heights.zarr", "heights.tif")
    >>> localcov.open_raster("heights.tif").values.tolist()
    [[12.5, 15.0], [13.0, 16.5]]
    """
    target = Location.of(out, combined(storage_options, output_storage_options))
    if not target.name.lower().endswith(GEOTIFF + NETCDF):
        raise LocalcovError(f"cannot export to {target}: the name must end in .tif or .nc")
    with _opened(source, combined(storage_options, input_storage_options)) as whole:
        inputs = source, whole.attrs.get(keys.INPUT)
        refuse_overwriting_inputs(folder_at(out, target.options), inputs)
        _check_target(target, overwrite)
        write_file(selection(whole, variables), target, overwrite, progress)


def write_file(
    result: xr.Dataset, target: Location, overwrite: bool, progress: bool | Hook = False
) -> None:
    """Write a `selection` in the format that the name of ``target`` calls for."""
    if target.name.lower().endswith(NETCDF):
        from localcov.io.export.netcdf import write_netcdf as writer
    else:
        from localcov.io.export.geotiff import write_geotiff as writer
    watched = []  # By these, a change of the source during the export is noticed.
    if source := result.encoding.get(keys.LOCATION):
        with source.explaining_errors():
            files = [source / name for name in ZARR_MARKERS] if source.is_zarr else [source]
            watched = [fingerprint_of(file) for file in files if file.fs.isfile(file.path)]
    with _draft(target, result.nbytes) as draft, reporting(progress) as hook:
        writer(result, draft, counting(hook))
        refuse_changed(watched)
        _check_target(target, overwrite)
        _publish(draft, target)


def _check_target(target: Location, overwrite: bool) -> None:
    with target.explaining_errors("write"):
        target.fs.invalidate_cache()
        if target.fs.isdir(target.path):
            raise LocalcovError(f"{target} is a folder: give the name of a file")
        if not overwrite and target.fs.exists(target.path):
            raise LocalcovError(f"{target} exists: give another name, or pass --overwrite")
    if target.local:
        refuse_foreign_file(target.url)


def _opened(source: Any, options: Mapping[str, Any] | None) -> AbstractContextManager[xr.Dataset]:
    """``source`` as an open Dataset. An unfinished or damaged store is refused."""
    if isinstance(source, xr.DataArray):
        source = source.to_dataset(name=source.name or "values")
    if isinstance(source, xr.Dataset):
        stored.refuse_unfinished(source.attrs, "the store behind this dataset")
        # A store that plain xarray opened is read with no check, so it is checked beforehand.
        path = str(source.encoding.get("source"))
        is_store = keys.FORMAT in source.attrs and os.path.isdir(path)
        unread = is_store and not all(_is_loaded(a.variable) for a in source.values() if a.ndim)
        if unread and (checked := verify(folder_at(path))) and checked.damaged:
            raise stored.damaged(path, checked.damaged[0])
        return nullcontext(source)
    location = Location.of(source, options)
    if location.local and os.path.isfile(location.url):
        if not location.name.lower().endswith(NETCDF):
            raise LocalcovError(f"{location} is not a Zarr store or NetCDF file: ingest it first")
        with location.explaining_errors():
            found = stored.open_decoded(location.url)
    else:
        found = stored.open_store(source, storage_options=None if location.local else options)
    found.encoding[keys.LOCATION] = location
    return found


def _is_loaded(variable: xr.Variable) -> bool:
    """Whether the values are in memory: only then are two empty slices views of one array."""
    slices = (variable[(slice(0),) * variable.ndim].data for _ in range(2))
    one, other = (getattr(each, "base", None) for each in slices)
    return one is not None and one is other


def selection(whole: xr.Dataset, variables: Sequence[str] | None) -> xr.Dataset:
    """The given variables of a result, or all, without the attributes that describe a store."""
    mappings = [name for name, found in whole.data_vars.items() if "crs_wkt" in found.attrs]
    result = whole.set_coords(mappings)
    if variables is not None:
        names = variables.replace(",", " ").split() if isinstance(variables, str) else variables
        if unknown := [name for name in names if name not in result.data_vars]:
            known = ", ".join(map(str, result.data_vars))
            raise LocalcovError(f"the result has no variable {unknown[0]!r}: choose among {known}")
        result = result[list(dict.fromkeys(names))]
    if not result.data_vars or 0 in result.sizes.values():
        raise LocalcovError("the result is empty: there is nothing to export")
    result.attrs = {k: v for k, v in whole.attrs.items() if k not in stored.STORE_ATTRS}
    result.attrs.setdefault(keys.VERSION, __version__)
    result.encoding = whole.encoding
    return storable(result)


@contextmanager
def _draft(target: Location, size: int) -> Iterator[Path]:
    """A temporary path for the file, on the target's disk if that has room for ``size`` bytes."""
    parent = Path(target.url).parent if target.local else Path(tempfile.gettempdir())
    try:
        parent.mkdir(parents=True, exist_ok=True)
        with draft_folder(parent) as name:  # First, as this frees the room that dead drafts take.
            if size / _BEST_COMPRESSION > (free := shutil.disk_usage(parent).free):
                raise LocalcovError(
                    f"cannot write {target} (the result holds {size_text(size)} and {parent} has "
                    f"{size_text(free)} free): free some space, or export fewer --variables"
                )
            yield Path(name) / "draft"
    except OSError:
        with target.explaining_errors("write"):
            raise


def _publish(draft: Path, target: Location) -> None:
    """Move or upload the finished draft, and delete the stale sidecars of an earlier file."""
    with target.explaining_errors("write"):
        # A CRS that GeoTIFF cannot express is in a sidecar, which goes first.
        whole = target.path
        names = {suffix: whole + suffix for suffix in _SIDECARS}
        if target.local and whole.lower().endswith(GEOTIFF):
            style = Path(whole).with_suffix(".qml")  # For QGIS. One that the user saved is kept.
            if not style.exists() or style.read_bytes().startswith(STYLE_MARK):
                names[".qml"] = str(style)
        for suffix, name in (names | {"": whole}).items():
            made = Path(f"{draft}{suffix}")
            if made.exists() and target.local:
                move_into_place(made, name)
            elif made.exists():
                target.fs.put_file(str(made), name)
            elif target.local and os.path.exists(target.url):
                Path(name).unlink(missing_ok=True)
