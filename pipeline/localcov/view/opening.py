"""From a path or an array to what can be drawn: the result, its overviews and its input."""

import json
import os
import warnings
from collections.abc import Mapping
from typing import Any

import xarray as xr

from localcov import keys
from localcov.errors import LocalcovError, LocalcovWarning
from localcov.io.folder import Remote, folder_at
from localcov.io.location import is_url
from localcov.io.rasters.reading import open_raster
from localcov.io.store import stored as store
from localcov.io.store.format_1 import upgraded
from localcov.io.tables.reading import is_table
from localcov.methods import method_of
from localcov.points.places import PLACE
from localcov.presentation.hooks import Views
from localcov.rasters.overlap import RasterJob
from localcov.rasters.source import DECODED, as_raster
from localcov.run.origins import location_behind
from localcov.view import exports
from localcov.view.scene import INPUT, Scene

Options = Mapping[str, Any] | None


def is_path(given: object) -> bool:
    return isinstance(given, str | os.PathLike)


def views_of(result: xr.Dataset) -> Views:
    """What the method that made ``result`` declares."""
    method = method_of(result.attrs.get(keys.ESTIMATOR))
    return method.views if method else Views()


def kind_of(result: xr.Dataset) -> str:
    """How a result is drawn: as ``charts`` alone, at ``places``, or as a ``grid``."""
    method = method_of(result.attrs.get(keys.ESTIMATOR))
    if method and not method.gives_maps:
        return "charts"
    return "places" if PLACE in result.dims else "grid"


def open_result(given: Any, storage_options: Options = None) -> xr.Dataset | None:
    """The result that ``given`` is or names, finished or not; None if it is something else."""
    if not is_path(given):
        found = given if isinstance(given, xr.Dataset) else None
    elif store.status_of(folder := folder_at(given, storage_options)):
        found = store.open_store(given, storage_options=storage_options, unfinished=True)
    elif isinstance(folder, Remote) or not os.path.isfile(given):
        return None
    else:
        found = exports.open_export(os.fspath(given))
    if found is None or found.attrs.get(keys.ESTIMATOR) == "ingest":
        return None
    return upgraded(found) if keys.ESTIMATOR in found.attrs or "flags" in found else None


def file_of(source: xr.DataArray) -> str | None:
    """Where ``source`` was opened from, unless it was cut or computed on since."""
    untouched = source.chunks and source.data.name.startswith(DECODED)
    return source.encoding.get(keys.INPUT) if untouched else None


def scene_of(
    result: xr.Dataset | None,
    source: Any = None,
    *,
    path: Any = None,
    storage_options: Options = None,
) -> Scene:
    """Gather what belongs to ``result``, which was opened from ``path`` if that is given."""
    overviews, given = {}, source is not None
    if result is not None:
        path = path or _unchanged_store(result)
        overviews = _overviews(result, os.fspath(path), storage_options) if path else {}
        if source is None:
            source = _recorded_input(result, path, storage_options)
    if is_path(source):
        source = open_raster(source, storage_options=storage_options, **_reading(result))
    if source is None:
        return Scene(result, None, overviews)
    source = as_raster(source)
    scene = Scene(result, source, overviews, _input_overviews(source, storage_options))
    if scene.inputs and all(scene.inputs.frame.cells_in(scene.frame.box)):
        return scene
    if given:
        raise LocalcovError("the source does not lie where the result does: give its own input")
    return Scene(result, None, overviews)


def _overviews(root: xr.Dataset, path: str, options: Options) -> dict[int, xr.Dataset]:
    if not store.status_of(folder_at(path, options)):
        return exports.result_overviews(path)
    return {
        factor: store.open_store(path, factor=factor, storage_options=options, unfinished=True)
        for factor in store.overview_factors(root)
    }


def _unchanged_store(result: xr.Dataset) -> str | None:
    """The store that a dataset was opened from, unless it was cut or computed on since."""
    path = str(result.encoding.get("source", ""))
    if not (store.overview_factors(result) and os.path.isdir(path)):
        return None
    stored = store.open_store(path, unfinished=True)
    maps = [variable for variable in result.data_vars.values() if variable.ndim]
    # Arithmetic drops a variable's encoding.
    untouched = all("preferred_chunks" in v.encoding and v.name in stored for v in maps)
    return path if untouched and _same_cells(result, stored) else None


def _same_cells(one: xr.Dataset | xr.DataArray, other: xr.Dataset) -> bool:
    return one.sizes == other.sizes and all(
        one[dim].variable.equals(other[dim].variable) for dim in one.dims
    )


def _input_overviews(source: xr.DataArray, options: Options) -> dict[int, xr.Dataset]:
    """The overviews of an input that is a whole GeoTIFF, or a whole store of localcov's."""
    path = file_of(source)
    if not path:
        return {}
    if opened := location_behind(source.variable):  # Its options may not be the result's.
        options = opened.options
    if not path.lower().endswith(".zarr") or not store.root_attrs(folder_at(path, options)):
        return exports.input_overviews(source, path)
    root = store.open_store(path, storage_options=options)
    if source.name not in root or root[source.name].sizes != source.sizes:
        return {}
    levels = _overviews(root, path, options)
    return {f: xr.Dataset({INPUT: level.variables[source.name]}) for f, level in levels.items()}


def _reading(result: xr.Dataset | None) -> dict[str, Any]:
    """The band, variable and so on that were read to make a result."""
    try:
        recorded = json.loads(result.attrs[keys.INPUT_OPTIONS]) if result else {}
        return {key: recorded[key] for key in {"band", "var", "nodata", "bounds"} & {*recorded}}
    except (KeyError, TypeError, ValueError):
        return {}


def _recorded_input(result: xr.Dataset, path: Any, options: Options) -> xr.DataArray | None:
    """The input that a result names, if it is still there or has moved along with the result.

    A result that lies on this machine is never a reason to go to the network.
    """
    if "rows_used" in result.attrs:
        return None
    if job := RasterJob.behind(result):
        return job.inputs[0]
    location = str(result.attrs.get(keys.INPUT, ""))
    if not location or is_table(location):
        return None
    remote = is_path(path) and isinstance(folder_at(path), Remote)
    if not (os.path.exists(location) or (remote and is_url(location))):
        beside = os.path.dirname(os.path.abspath(path or result.encoding.get("source", "")))
        location = os.path.join(beside, os.path.basename(location))
        if not os.path.exists(location) or (path and location == os.path.abspath(path)):
            return None
    try:
        with warnings.catch_warnings(action="ignore", category=LocalcovWarning):
            return open_raster(location, storage_options=options, **_reading(result))
    except (OSError, ValueError, TypeError):
        return None
