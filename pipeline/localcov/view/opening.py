"""From a path or an array to what can be drawn: the result, its overviews and its input.

An input is shown only if it is known to be the result's own, and then in the same layers.
"""

import os
import warnings
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any, TypeGuard

import numpy as np
import pandas as pd
import pyogrio
import shapely
import xarray as xr

from localcov.errors import LocalcovError, LocalcovWarning, warn
from localcov.ground.grid import Grid
from localcov.ground.polygons import GEOMETRY
from localcov.io.export.geotiff import label_text
from localcov.io.export.reading import input_overviews, open_written, result_overviews
from localcov.io.folder import folder_at
from localcov.io.location import is_url
from localcov.io.readers.reading import name_at, open_raster
from localcov.io.store import stored as store
from localcov.io.store.format_1 import upgraded
from localcov.io.tables.reading import is_table
from localcov.io.vectors.files import is_vector, read_shapes
from localcov.metadata import Description, json_object, keys, read_classes
from localcov.methods import METHODS, method_of
from localcov.points.places import PLACE
from localcov.presentation.words import options_of
from localcov.rasters.overlap import RasterJob
from localcov.rasters.source import as_raster
from localcov.run.recipe import data_digest, location_behind
from localcov.view.scene import Scene, maps_of
from localcov.view.tiles import Frame, Pyramid

Options = Mapping[str, Any] | None


def is_path(given: object) -> TypeGuard[str | os.PathLike[str]]:
    return isinstance(given, str | os.PathLike)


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
            frame = _read_csv(path, "\t" if suffix == ".tsv" else ",")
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
    fitting = {len(c.split()): m for m in METHODS for c in m.columns if {*c.split()} <= {*frame}}
    if not (fitting and len(frame) and (method := fitting[max(fitting)]).views.from_table):
        return None
    found = method.views.from_table(frame)
    for name, own in json_object(attrs.pop(keys.COLUMNS, None)).items():
        if name in found and isinstance(own, dict):
            found[name].attrs |= own
    return found.assign_attrs({keys.ESTIMATOR: method.name} | found.attrs | attrs)


def _read_csv(path: str, separator: str) -> pd.DataFrame:
    """The names of rows stay text. They are read as bytes, or pandas would take NA for no name."""
    names = {m.views.rows: str.encode for m in METHODS if m.gives_table and m.views.rows != PLACE}
    frame = pd.read_csv(path, sep=separator, low_memory=False, converters=names)
    return frame.assign(**{name: frame[name].map(bytes.decode) for name in names if name in frame})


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
            remedy = "reload the page, or run the cell again"
            raise LocalcovError(f"{folder_at(path)} has been replaced or removed: {remedy}")

    return refuse_if_replaced


def scene_at(path: Any, source: Any = None, options: Options = None) -> Scene:
    result = open_result(path, options)
    if result is None:
        raise LocalcovError(f"{folder_at(path)} holds no result any more")
    return scene_of(result, source, path, options)


def scene_of(
    result: xr.Dataset | None, source: Any = None, path: Any = None, options: Options = None
) -> Scene:
    """``result`` with its overviews and its input. ``path`` is where it was opened from."""
    if is_path(source):
        source = _open_as_read(source, xr.Dataset() if result is None else result, options)
    if result is None:
        source = as_raster(source)
        inputs = _input_pyramid(source, {}, options)
        return Scene(xr.Dataset(), Pyramid(xr.Dataset(), inputs.frame, {}), source, inputs)
    path = os.fspath(path) if path else _unchanged_store(result)
    maps = Pyramid(*maps_of(result), _overviews(result, path, options) if path else {})
    scene = Scene(result, maps, refuse_if_replaced=replacement_check(result, path, options))
    is_given = source is not None
    if not is_given and (source := _recorded_input(result, path, options)) is None:
        return scene
    source = as_raster(source)
    if (layers := _layers_for(result, source)) is None:
        return scene
    inputs = _input_pyramid(source, layers, options)
    if not all(inputs.frame.cells_in(scene.frame.box)):
        if not is_given:
            return scene
        raise LocalcovError("the source does not lie where the result does: give its own input")
    is_doubted = is_given and keys.SAMPLED in source.encoding and not _same_sample(source, result)
    if is_doubted:
        warn(
            f"{source.encoding[keys.INPUT]} does not have the fingerprint of this result's input, "
            "so what is shown of it may not match the result: check the source"
        )
    source = source.isel(layers) if layers else source
    return replace(scene, source=source, inputs=inputs, is_doubted=is_doubted)


def _overviews(root: xr.Dataset, path: str, options: Options) -> dict[int, xr.Dataset]:
    if not store.status_of(folder_at(path, options)):
        return result_overviews(path)
    open_level = partial(store.open_store, path, storage_options=options, unfinished=True)
    return {factor: open_level(factor=factor) for factor in store.overview_factors(root)}


def _unchanged_store(result: xr.Dataset) -> str | None:
    """The store that a dataset was opened from, unless it was cut or computed on since."""
    path = str(result.encoding.get("source", ""))
    if not (store.overview_factors(result) and os.path.isdir(path)):
        return None
    stored = store.open_store(path, unfinished=True)
    maps = [variable for variable in result.data_vars.values() if variable.ndim]
    # Arithmetic drops a variable's encoding.
    untouched = all("preferred_chunks" in v.encoding and v.name in stored for v in maps)
    same_run = all(result.attrs.get(k) == stored.attrs.get(k) for k in (keys.RECIPE, keys.TILING))
    if not (untouched and same_run and result.sizes == stored.sizes):
        return None
    return path if all(result[d].variable.equals(stored[d].variable) for d in result.dims) else None


def _input_pyramid(source: xr.DataArray, layers: Mapping[Any, Any], options: Options) -> Pyramid:
    levels = {f: level.isel(layers) for f, level in _input_overviews(source, options).items()}
    pixels = xr.Dataset({store.INPUT: source.variable}).isel(layers)
    return Pyramid(pixels, Frame.of(Grid.of(source)), levels)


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
    return {f: xr.Dataset({store.INPUT: own.variables[source.name]}) for f, own in levels.items()}


def _open_as_read(path: Any, result: xr.Dataset, options: Options) -> xr.DataArray:
    """Open the band, variable and so on that were read to make ``result``."""
    recorded = options_of(result, keys.INPUT_OPTIONS)
    reading = {key: recorded[key] for key in {"band", "var", "nodata", "bounds"} & {*recorded}}
    return open_raster(path, storage_options=options, **reading)


def _recorded_input(result: xr.Dataset, path: str | None, options: Options) -> xr.DataArray | None:
    """The input that a result names, if it is still there or has moved along with the result.

    An input at a URL is opened only if the result is at a URL too.
    """
    if "rows_used" in result.attrs:
        return None
    if job := RasterJob.behind(result):
        return job.inputs[0]
    location = str(result.attrs.get(keys.INPUT, ""))
    if not location or is_table(location):
        return None
    own = os.path.abspath(path or result.encoding.get("source", ""))
    beside = os.path.join(os.path.dirname(own), os.path.basename(location))
    remote = path and not folder_at(path).local and is_url(location)
    others = []
    for place in dict.fromkeys((location, beside)):
        if place == own or not (os.path.exists(place) or (remote and is_url(place))):
            continue
        try:
            with warnings.catch_warnings(action="ignore", category=LocalcovWarning):
                found = _open_as_read(place, result, options)
        except (OSError, ValueError, TypeError):
            continue
        if _has_fingerprint(found, result):
            return found
        others.append(place)
    if others:
        warn(
            f"{others[0]} does not have the fingerprint of this result's input, so it is not "
            "shown: give the right raster as the source"
        )
    return None


def _same_sample(raster: xr.DataArray, result: xr.Dataset) -> bool:
    """Earlier versions recorded no sample of a stack's further layers, or none at all."""
    recorded = str(result.attrs.get(keys.INPUT_FINGERPRINT, "")).split()[1:]
    own = raster.encoding[keys.SAMPLED].split()
    return all(a == b for a, b in zip(reversed(own), reversed(recorded), strict=False))


def _has_fingerprint(raster: xr.DataArray, result: xr.Dataset) -> bool:
    """Whether the file is as it was. A copy has another date, and is known by its values."""
    recorded = str(result.attrs.get(keys.INPUT_FINGERPRINT, "")).split()
    if not recorded:  # A result of format 1 has it only in its recipe, and its exports have none.
        digest = store.recipe_in(result.attrs).get("data")
        return digest in (None, data_digest([name_at(raster, result.attrs[keys.INPUT])]))
    if recorded[0] == raster.encoding[keys.FINGERPRINT]:
        return True
    if is_copy := _same_sample(raster, result):
        warn(
            f"{raster.encoding[keys.INPUT]} was copied or saved after this result was made. "
            "It is shown as the input, because a sample of its values is the same"
        )
    return is_copy


def _layers_for(result: xr.Dataset, source: xr.DataArray) -> dict[Hashable, Any] | None:
    """What to select of ``source``, so that a position means the same layer in both.

    None if that cannot be told, or if the result completes the input at dates of its own.
    """
    chosen: dict[Hashable, Any] = {}
    for dim in set(source.dims) - set(Grid.of(source).dims):
        found, every = None, list(range(source.sizes[dim]))
        if dim in result.coords and dim in source.coords:
            found = _positions(result[dim].values, source[dim].values)
            if found is None and Description.read(result.attrs).completes:
                return None
        elif dim not in result.dims and any(read_classes(v.attrs) for v in result.values()):
            found = [0]  # Classes are of all bands together.
        elif result.sizes.get(dim, 1) == source.sizes[dim]:
            found = every
        if found is None:
            warn(
                f"the input is not shown, because its {dim} does not tell which layers this result "
                "is of: give just those layers as the source"
            )
            return None
        if dim not in result.dims:
            chosen[dim] = found[0]
        elif found != every:
            chosen[dim] = found
    return chosen


def _positions(wanted: np.ndarray, held: np.ndarray) -> list[int] | None:
    """Where each label is among those ``held``. A GeoTIFF may know its labels only as text."""
    numbers = wanted.dtype.kind in "iuf" and held.dtype.kind in "iuf"
    key: Any = float if numbers else label_text
    labels, known = ([key(value) for value in values.flat] for values in (wanted, held))
    if labels == known:
        return list(range(len(known)))
    counts, places = Counter(known), {label: index for index, label in enumerate(known)}
    return [places[label] for label in labels] if all(counts[n] == 1 for n in labels) else None
