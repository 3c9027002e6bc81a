"""From a path or an array to what can be drawn: the result, its overviews and its input."""

import os
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyogrio
import shapely
import xarray as xr

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.ground.polygons import GEOMETRY
from localcov.io.export.reading import input_overviews, open_written, result_overviews
from localcov.io.folder import folder_at
from localcov.io.readers.reading import name_at, open_raster
from localcov.io.store import stored as store
from localcov.io.store.format_1 import upgraded
from localcov.io.vectors.files import is_vector, read_shapes
from localcov.metadata import keys
from localcov.methods import METHODS, method_of
from localcov.points.places import PLACE
from localcov.presentation.hooks import Views
from localcov.presentation.words import options_of
from localcov.rasters.source import as_raster
from localcov.run.origins import location_behind
from localcov.view.inputs import NotTheInput, is_doubted, layers_for, reading_of, recorded_input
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
    """Most tables record no attributes, so the method is recognised by the columns."""
    suffix, frame = os.path.splitext(path)[1].lower(), pd.DataFrame()
    attrs: dict[str, Any] = {"title": os.path.basename(path)}
    try:
        if suffix == ".parquet":
            frame = pd.read_parquet(path)
        elif suffix in (".csv", ".tsv"):
            read: Any = partial(pd.read_csv, path, sep="\t" if suffix == ".tsv" else ",")
            if "zone" in (frame := read(low_memory=False)):  # A name such as 001 or NA stays.
                frame["zone"] = read(usecols=["zone"], dtype=str, na_filter=False)["zone"]
    except ValueError:  # Which no table of ours raises.
        return None
    if (suffix == ".gpkg" and is_vector(path)) or (suffix == ".parquet" and GEOMETRY in frame):
        shapes = read_shapes(path, "the result")
        frame = shapes.table
        if shapely.area(shapes.geometries).any():
            frame[GEOMETRY] = shapely.to_wkt(shapes.geometries, -1)
        frame.attrs = {"crs_wkt": shapes.crs_wkt or ""}
        texts = (suffix == ".gpkg" and pyogrio.read_info(path)["layer_metadata"]) or {}
        attrs |= {key: _number_or_text(text) for key, text in texts.items()}
    fitting = [method for method in METHODS if method.columns and {*method.columns} <= {*frame}]
    method = max(fitting, key=lambda method: len(method.columns), default=None)
    if not (method and len(frame) and (from_table := method.views.from_table)):
        return None
    return from_table(frame).assign_attrs(attrs | {keys.ESTIMATOR: method.name})


def _number_or_text(text: str) -> Any:
    """A GeoPackage keeps numbers, and lists of them, as text."""
    try:
        numbers = np.array(text.strip("[]").replace(",", " ").split(), float)
    except ValueError:
        return text
    return numbers if text.startswith("[") else numbers[0] if numbers.size == 1 else text


def file_of(source: xr.DataArray) -> str | None:
    """Where ``source`` was opened from, unless it was cut or computed on since."""
    path = source.encoding.get(keys.INPUT)
    opened = path and source.chunks and keys.FINGERPRINT in source.encoding
    return path if path and opened and source.data.name == name_at(source, path) else None


def growing(path: str, options: Options = None) -> str | None:
    """Where the unfinished store lies that will become ``path``, if there is one."""
    for place in (path + store.PARTIAL, path):
        attrs = store.root_attrs(folder_at(place, options))
        if attrs and (place != path or not attrs.get(keys.COMPLETE)):  # It may await its export.
            return place
    return None


def scene_at(place: str, source: Any, options: Options) -> Scene:
    result = open_result(place, options)
    if result is None:
        raise LocalcovError(f"{folder_at(place)} holds no result any more")
    return scene_of(result, source, path=place, storage_options=options)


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
    if result is not None:
        scene.refuse_if_replaced = replacement_check(result, path, storage_options)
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
        scene.is_doubted = result is not None and given is not None and is_doubted(source, result)
        return scene
    if given is not None:
        raise LocalcovError("the source does not lie where the result does: give its own input")
    return None


def version_at(path: str, options: Options) -> object:
    """What tells one finished result at ``path`` from the next. It is None if there is none."""
    folder = folder_at(path, options)
    attrs = {} if folder.is_file() else store.root_attrs(folder)
    if not (folder.is_file() or attrs.get(keys.COMPLETE)):
        return None
    file = folder.path / store.ROOT if attrs and folder.local else folder.path
    return str(attrs), file.stat().st_mtime_ns if folder.local and file.exists() else 0


def replacement_check(result: xr.Dataset, path: Any, options: Options) -> Callable[[], None]:
    """A function that raises once the finished ``result`` has been replaced where it lies."""
    path = os.fspath(path or result.encoding.get("source") or "")
    opened = path and result.attrs.get(keys.COMPLETE, True) and version_at(path, options)

    def refuse_if_replaced() -> None:
        if opened and version_at(path, options) != opened:
            raise LocalcovError(
                f"{folder_at(path)} has been replaced or removed: reload the page, or run the cell "
                "again"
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
