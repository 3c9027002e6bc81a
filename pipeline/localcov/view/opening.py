"""From a path or an array to what can be drawn: the result, its overviews and its input."""

import json
import os
import warnings
from collections.abc import Mapping
from typing import Any

import rasterio
import rioxarray
import xarray as xr

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.io import store
from localcov.io.folder import Remote, folder_at
from localcov.io.raster import open_raster
from localcov.io.tables import is_table
from localcov.points.places import PLACE
from localcov.rasters.overlap import Job
from localcov.rasters.source import as_raster
from localcov.view.scene import INPUT, Scene

Options = Mapping[str, Any] | None
_ESTIMATOR = "localcov_estimator"
#: A dataset with fewer cells than this is drawn from itself, wherever it came from.
_SMALL = 4096**2


def is_path(given: object) -> bool:
    return isinstance(given, str | os.PathLike)


def kind_of(result: xr.Dataset) -> str:
    """How a result is drawn: as a ``series``, at ``places``, or as a ``grid``."""
    if result.attrs.get(_ESTIMATOR) in ("variance", "autocovariance"):
        return "series"
    return "places" if PLACE in result.dims else "grid"


def open_result(given: Any, storage_options: Options = None) -> xr.Dataset | None:
    """The result that ``given`` is or names, finished or not; None if it is something else."""
    if not is_path(given):
        is_result = isinstance(given, xr.Dataset) and (
            _ESTIMATOR in given.attrs or "flags" in given
        )
        return given if is_result else None
    path, folder = os.fspath(given), folder_at(given, storage_options)
    if store.status_of(folder):
        found = store.open_store(path, storage_options=storage_options, unfinished=True)
    elif isinstance(folder, Remote) or not os.path.isfile(path):
        return None
    elif is_table(path):
        raise LocalcovError(
            f"{path} is a table, which does not record what it holds: write the result "
            "as .nc or .zarr to look at it"
        )
    else:
        found = _open_export(path)
    return found if _ESTIMATOR in found.attrs else None


def _open_export(path: str) -> xr.Dataset:
    """A result in a NetCDF or GeoTIFF file. Any other file gives a dataset with nothing in it."""
    suffix = os.path.splitext(path)[1].lower()
    try:
        with warnings.catch_warnings(action="ignore"):
            if suffix == ".nc":
                found = xr.open_dataset(path, decode_coords="all", decode_timedelta=False)
                is_map = _ESTIMATOR in found.attrs and kind_of(found) == "grid"
                return found.chunk(dict.fromkeys(found.dims, 1024)) if is_map else found
            if suffix in (".tif", ".tiff"):
                return _open_geotiff(path)
    except (OSError, ValueError):  # Opening it as a raster will say what is wrong.
        pass
    return xr.Dataset()


def _open_geotiff(path: str) -> xr.Dataset:
    with rasterio.open(path) as file:
        if _ESTIMATOR not in file.tags():
            return xr.Dataset()
        found = xr.Dataset(attrs=file.tags())
        bands = [(name, file.tags(i + 1)) for i, name in enumerate(file.descriptions)]
    stack: Any = rioxarray.open_rasterio(path, mask_and_scale=True, chunks=(1, 1024, 1024))
    for index, (name, attrs) in enumerate(bands):
        if "flag_masks" in attrs:
            attrs["flag_masks"] = attrs["flag_masks"].strip("[]{}").replace(",", " ").split()
        band = stack.isel(band=index, drop=True).drop_attrs(deep=False)
        found[name or f"band {index + 1}"] = band.assign_attrs(attrs)
    return found


def scene_of(
    result: xr.Dataset | None,
    source: Any = None,
    *,
    path: Any = None,
    storage_options: Options = None,
) -> Scene:
    """Gather what belongs to ``result``, which was opened from ``path`` if that is given."""
    overviews = {}
    if result is not None:
        path = path or _unchanged_store(result)
        overviews = _overviews(result, path, storage_options) if path else {}
        if source is None:
            source = _recorded_input(result, path, storage_options)
    if is_path(source):
        source = open_raster(source, storage_options=storage_options)
    if source is None:
        return Scene(result, None, overviews)
    source = as_raster(source)
    scene = Scene(result, source, overviews, _input_overviews(source, storage_options))
    if scene.inputs and not all(scene.inputs.frame.cells_in(scene.frame.box)):
        raise LocalcovError("the source does not lie where the result does: give its own input")
    return scene


def _overviews(root: xr.Dataset, path: Any, options: Options) -> dict[int, xr.Dataset]:
    if not store.status_of(folder_at(path, options)):
        return {}
    return {
        factor: store.open_store(path, factor=factor, storage_options=options, unfinished=True)
        for factor in store.overview_factors(root)
    }


def _unchanged_store(result: xr.Dataset) -> str | None:
    """The store that a large dataset was opened from, unless it was cut or computed on since."""
    path = result.encoding.get("source")
    variables = result.data_vars.values()
    if not (is_path(path) and os.path.isdir(str(path)) and store.overview_factors(result)):
        return None
    if not all("preferred_chunks" in v.encoding and v.size > _SMALL for v in variables if v.ndim):
        return None
    return str(path) if _same_cells(result, store.open_store(str(path), unfinished=True)) else None


def _same_cells(one: xr.Dataset | xr.DataArray, other: xr.Dataset) -> bool:
    return all(
        other.sizes.get(dim) == size and one[dim].variable.equals(other[dim].variable)
        for dim, size in one.sizes.items()
    )


def _input_overviews(source: xr.DataArray, options: Options) -> dict[int, xr.Dataset]:
    """The overviews of an input that is a whole store of localcov's."""
    path = source.encoding.get("localcov_input")
    if not path or source.size <= _SMALL or not store.root_attrs(folder_at(path, options)):
        return {}
    root = store.open_store(path, storage_options=options)
    if source.name not in root or not _same_cells(source, root):
        return {}
    levels = _overviews(root, path, options)
    return {f: xr.Dataset({INPUT: level.variables[source.name]}) for f, level in levels.items()}


def _recorded_input(result: xr.Dataset, path: Any, options: Options) -> xr.DataArray | None:
    """The input that a result names, if it is still there.

    A result that lies on this machine is never a reason to go to the network.
    """
    if job := Job.behind(result):
        return job.inputs[0]
    location = str(result.attrs.get("localcov_input", ""))
    if not location or "rows_used" in result.attrs or is_table(location):
        return None
    remote = is_path(path) and isinstance(folder_at(path), Remote)
    if not (os.path.exists(location) or (remote and "://" in location)):
        return None
    try:
        reading = json.loads(result.attrs.get("localcov_input_options", "{}"))
        with warnings.catch_warnings(action="ignore", category=LocalcovWarning):
            source = open_raster(location, storage_options=options, **reading)
    except (OSError, ValueError, TypeError):
        return None
    recorded = result.attrs.get("localcov_fingerprint")
    return source if recorded in (None, source.encoding["localcov_fingerprint"]) else None
