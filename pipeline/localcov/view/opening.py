"""From a path or an array to what can be drawn: the result, its overviews and its input."""

import os
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any

import pandas as pd
import xarray as xr

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.io.export.reading import input_overviews, open_written, result_overviews
from localcov.io.folder import folder_at
from localcov.io.readers.reading import open_raster
from localcov.io.store import stored as store
from localcov.io.store.format_1 import upgraded
from localcov.metadata import keys
from localcov.methods import METHODS, method_of
from localcov.points.places import PLACE
from localcov.presentation.hooks import Views
from localcov.presentation.words import options_of
from localcov.rasters.source import DECODED, as_raster
from localcov.run.origins import location_behind
from localcov.view.inputs import NotTheInput, layers_for, reading_of, recorded_input
from localcov.view.scene import INPUT, Scene

Options = Mapping[str, Any] | None


def is_path(given: object) -> bool:
    return isinstance(given, str | os.PathLike)


def views_of(result: xr.Dataset) -> Views:
    """The charts and controls that the method of ``result`` declares."""
    method = method_of(result.attrs.get(keys.ESTIMATOR))
    return method.views if method else Views()


def kind_of(result: xr.Dataset) -> str:
    """How a result is drawn: as ``charts`` alone, at ``places``, or as a ``grid``."""
    method = method_of(result.attrs.get(keys.ESTIMATOR))
    if method and (not method.gives_maps or options_of(result).get(method.table_option)):
        return "charts"
    return "places" if PLACE in result.dims else "grid"


def open_result(given: Any, storage_options: Options = None) -> xr.Dataset | None:
    """The result that ``given`` is or names, finished or not; None if it is something else."""
    if not is_path(given):
        found = given if isinstance(given, xr.Dataset) else None
    elif (found := open_written(given, storage_options)) is None and os.path.isfile(given):
        found = _open_table(os.fspath(given))
    if found is None or found.attrs.get(keys.ESTIMATOR) == "ingest":
        return None
    return upgraded(found) if keys.ESTIMATOR in found.attrs or "flags" in found else None


def _open_table(path: str) -> xr.Dataset | None:
    """A table records no attributes, so its method is recognised by its columns."""
    suffix, frame = os.path.splitext(path)[1].lower(), pd.DataFrame()
    with suppress(OSError, ValueError), warnings.catch_warnings(action="ignore"):
        if suffix == ".parquet":
            frame = pd.read_parquet(path)
        elif suffix in (".csv", ".tsv"):
            frame = pd.read_csv(path, sep="\t" if suffix == ".tsv" else ",")
        fitting = [method for method in METHODS if method.columns and {*method.columns} <= {*frame}]
        method = max(fitting, key=lambda method: len(method.columns), default=None)
        if method and len(frame) and (read := method.views.from_table):
            attrs = {keys.ESTIMATOR: method.name, "title": os.path.basename(path)}
            return read(frame).assign_attrs(attrs)
    return None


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
    """``result`` with its overviews and its input. ``path`` is where it was opened from."""
    overviews: dict[int, xr.Dataset] = {}
    if result is not None:
        path = path or _unchanged_store(result)
        overviews = _overviews(result, os.fspath(path), storage_options) if path else {}
    try:
        scene = _with_input(result, source, overviews, path, storage_options)
    except NotTheInput as reason:
        warnings.warn(str(reason), LocalcovWarning, stacklevel=2)
        scene = None
    scene = scene or Scene(result, None, overviews)
    if result is not None and path:
        scene.refuse_if_replaced = _replacement_check(result, os.fspath(path), storage_options)
    return scene


def _with_input(
    result: xr.Dataset | None,
    given: Any,
    overviews: dict[int, xr.Dataset],
    path: Any,
    options: Options,
) -> Scene | None:
    source = given
    if is_path(given):
        source = open_raster(given, storage_options=options, **reading_of(result))
    elif given is None and result is not None:
        source = recorded_input(result, path, options)
    if source is None:
        return None
    source = as_raster(source)
    if (layers := {} if result is None else layers_for(result, source)) is None:
        return None
    levels = {f: level.isel(layers) for f, level in _input_overviews(source, options).items()}
    scene = Scene(result, source.isel(layers) if layers else source, overviews, levels)
    if scene.inputs and all(scene.inputs.frame.cells_in(scene.frame.box)):
        return scene
    if given is not None:
        raise LocalcovError("the source does not lie where the result does: give its own input")
    return None


def _replacement_check(result: xr.Dataset, path: str, options: Options) -> Callable[[], None]:
    """A function that raises if another result has since been written at ``path``."""
    folder = folder_at(path, options)

    def version() -> object:
        if os.path.isfile(path):
            return os.stat(path).st_mtime_ns
        return _store_identity(store.root_attrs(folder))

    opened = version() if os.path.isfile(path) else _store_identity(result.attrs)

    def refuse_if_replaced() -> None:
        if result.attrs.get(keys.COMPLETE, True) and version() != opened:
            raise LocalcovError(
                f"{folder} has been replaced or removed: reload the page, or run the cell again"
            )

    return refuse_if_replaced


def _store_identity(attrs: Mapping[Any, Any]) -> object:
    """The recipe and tiling, which tell one store from another at the same path."""
    return attrs.get(keys.RECIPE), attrs.get(keys.TILING)


def _overviews(root: xr.Dataset, path: str, options: Options) -> dict[int, xr.Dataset]:
    if not store.status_of(folder_at(path, options)):
        return result_overviews(path)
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
    untouched &= _store_identity(result.attrs) == _store_identity(stored.attrs)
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
        return input_overviews(source, path)
    root = store.open_store(path, storage_options=options)
    if source.name not in root or root[source.name].sizes != source.sizes:
        return {}
    levels = _overviews(root, path, options)
    return {f: xr.Dataset({INPUT: level.variables[source.name]}) for f, level in levels.items()}
