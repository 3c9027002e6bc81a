"""Reading and writing vector files (GeoPackage, shapefile, GeoJSON, GeoParquet) by GeoPandas."""

from __future__ import annotations

import os
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import shapely
from numpy.typing import NDArray

from localcov._version import __version__
from localcov.errors import LocalcovError, warn
from localcov.ground.polygons import Shapes, doubtful_boxes, turn_of
from localcov.io.location import Location, is_url
from localcov.io.readers.formats import is_stac
from localcov.metadata import keys

if TYPE_CHECKING:  # Importing GeoPandas would slow the start of every command.
    from geopandas import GeoDataFrame

_FILE_AND_LAYER = re.compile(
    r"(.*\.(gpkg|shp|shz|geojsonl?|json|fgb|kml|gml|zip|geoparquet|parquet|pq))(?::([^/\\]+))?",
    re.IGNORECASE | re.DOTALL,
)
_PARQUET = ("geoparquet", "parquet", "pq")
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")


def _split_layer(path: str) -> tuple[str, str, str | None]:
    """The file, its suffix if it may hold shapes, and the layer of ``FILE:LAYER``."""
    address, mark, query = path.partition("?") if "://" in path else (path, "", "")
    found = _FILE_AND_LAYER.fullmatch(address)
    if found is None or (found[3] and os.path.exists(path)):
        return path, "", None
    return found[1] + mark + query, found[2].lower(), found[3]


def is_vector(given: object) -> bool:
    """Whether ``given`` is, or names a file of, shapes. GeoPackage and zip may hold rasters."""
    if not isinstance(given, str | os.PathLike):
        if isinstance(given, list | tuple):
            return bool(given) and isinstance(given[0], shapely.Geometry)
        return isinstance(given, Shapes | shapely.Geometry) or hasattr(given, "geom_type")
    path, suffix, layer = _split_layer(os.fspath(given))
    if layer and "json" in suffix and (is_url(path) or is_stac(Location.of(path))):
        return False  # An asset. Without one, STAC items are their footprints.
    if suffix not in ("gpkg", "zip", "json") or not os.path.isfile(path):
        return suffix not in ("", "zip", "json") or path.lower().endswith(".shp.zip")
    if suffix == "zip":
        return bool(_shapefiles_in(path))
    import pyogrio

    with suppress(RuntimeError, OSError), warnings.catch_warnings(action="ignore"):
        return len(pyogrio.list_layers(path)) > 0
    if suffix == "gpkg":
        _refuse_truncated(path)
    return False


def _shapefiles_in(path: str) -> list[str]:
    with suppress(RuntimeError, OSError, zipfile.BadZipFile), zipfile.ZipFile(path) as archive:
        return [name for name in archive.namelist() if name.lower().endswith(".shp")]
    return []


def _refuse_truncated(path: str) -> None:
    """A GeoPackage is an SQLite file, whose header gives the size and the number of its pages."""
    with suppress(OSError), open(path, "rb") as file:
        head = file.read(32)
        size = int.from_bytes(head[16:18]) * int.from_bytes(head[28:])
        if head.startswith(b"SQLite format 3") and os.path.getsize(path) < max(size, 512):
            raise LocalcovError(f"{path} is a truncated GeoPackage: copy or download it again")


def read_shapes(given: Any, what: str, storage_options: Mapping[str, Any] | None = None) -> Shapes:
    """Read a file, ``FILE:LAYER``, a GeoPandas frame or shapely geometries.

    ``what`` is their name in messages, such as "the zones".
    """
    if isinstance(given, Shapes):
        return given
    import geopandas

    source = what
    if isinstance(given, str | os.PathLike):
        path, suffix, layer = _split_layer(os.fspath(given))
        location = Location.of(path, storage_options)
        if location.local and not location.gdal_only and not os.path.exists(location.url):
            raise LocalcovError(f"{location} does not exist: check the path of {what}")
        frame = _read_parquet(location) if suffix in _PARQUET else _read_layer(location, layer)
        source = str(location)
    elif not is_vector(given):
        kind = type(given).__name__
        raise LocalcovError(f"{what} must be a file or a GeoPandas frame, not {kind}")
    elif isinstance(given, geopandas.GeoDataFrame):
        frame = given
    else:
        frame = geopandas.GeoDataFrame(geometry=geopandas.GeoSeries(given))
    geometries = np.array(frame.geometry, object)
    geometries[shapely.is_missing(geometries)] = shapely.Polygon()
    corners, owner = shapely.get_coordinates(geometries, return_index=True)
    broken = owner[~np.isfinite(corners).all(axis=1)]
    if len(broken := broken[shapely.get_dimensions(geometries[broken]) == 2]):
        message = f"polygon {broken[0] + 1} of {source} has a vertex that is NaN or infinite"
        raise LocalcovError(f"{message}: correct it, or delete that polygon")
    crs = frame.crs  # GeoPackage stores the lack of a CRS as an "undefined" one.
    lacking = crs is None or crs.is_engineering or crs.name.lower().startswith("undefined")
    crs_wkt = None if lacking else crs.to_wkt()
    if (turn := turn_of(crs_wkt)) and (boxes := doubtful_boxes(geometries, turn)):
        box = f"polygon {boxes[0] + 1} of {source} is taken as a box round most of the globe"
        warn(f"{box}: if it is meant to go the short way, add {turn:.10g} to its lesser x")
    table = pd.DataFrame(frame.select_dtypes(exclude="geometry"))
    table = table.reset_index(drop=table.index.name in (None, *table.columns))
    return Shapes(geometries, crs_wkt, table, source)


def _read_parquet(location: Location) -> GeoDataFrame:
    import geopandas

    with location.explaining_errors():
        try:
            return geopandas.read_parquet(location.url if location.local else location.open())
        except shapely.errors.GEOSException as error:
            raise LocalcovError(f"{location} holds a broken shape ({error}): repair it") from None
        except ValueError as error:
            if "Missing geo metadata" not in str(error):
                raise
    raise LocalcovError(f"{location} is a table with no shapes: save it as GeoParquet")


def _read_layer(location: Location, layer: str | None) -> GeoDataFrame:
    """Read a layer of any format that GDAL knows. It must be named if there are several."""
    import geopandas
    import pyogrio

    with _gdal_path(location) as path, warnings.catch_warnings(action="ignore"):
        try:
            layers = list(geopandas.list_layers(path).dropna()["name"])
            if not layers:
                raise LocalcovError(f"{location} holds no points or polygons: give another file")
            if layer not in layers and (layer or len(layers) > 1):
                remedy = f"pick one, as in {location.name}:{layers[0]}"
                raise LocalcovError(f"{location} has the layers {', '.join(layers)}: {remedy}")
            layer = layer or layers[0]
            frame = geopandas.read_file(path, layer=layer, on_invalid="fix")
            # GeoPandas puts the shapes in the place of an attribute that is named "geometry".
            if "geometry" in pyogrio.read_info(path, layer=layer)["fields"]:
                table = geopandas.read_file(path, layer=layer, ignore_geometry=True)
                frame = table.assign(_shapes=frame.geometry).set_geometry("_shapes")
        except RuntimeError as error:
            reason = location.explain(error).partition(";")[0]
            message = f"cannot read the shapes in {location} ({reason}): save all its parts again"
            raise LocalcovError(message) from None
    for name in frame.select_dtypes("datetimetz"):  # Results hold times in UTC, with no zone.
        frame[name] = frame[name].dt.tz_convert(None)
    # GeoJSON that names no CRS is in degrees by its standard, but is often written in metres.
    beyond = (abs(frame.total_bounds) > (360, 90.001) * 2).any()
    if beyond and frame.crs in ("EPSG:4326", "EPSG:4979") and "json" in location.name.lower():
        return frame.set_crs(None, allow_override=True)
    return frame


@contextmanager
def _gdal_path(location: Location) -> Iterator[str]:
    """A local path that GDAL can open. A remote file is downloaded, with a shapefile's sidecars."""
    if location.local:
        inside = _shapefiles_in(location.url) if location.url.lower().endswith(".zip") else []
        folders = [os.path.dirname(name) for name in inside if not name.startswith("__MACOSX")]
        yield f"/vsizip/{location.url}/{folders[0]}" if folders else location.url
        return
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, location.name)
        with location.explaining_errors():
            copy.write_bytes(location.read(0, location.size))
            for suffix in _SHAPEFILE_PARTS if copy.suffix == ".shp" else ():
                part = replace(location, url=re.sub(r"\.shp(?=$|\?)", suffix, location.url))
                with suppress(FileNotFoundError):
                    copy.with_suffix(suffix).write_bytes(part.read(0, part.size))
        yield str(copy)


def write_geopackage(
    path: str | os.PathLike[str],
    geometries: NDArray[np.object_],
    table: pd.DataFrame,
    crs_wkt: str | None,
    *,
    layer: str | None = None,
    attrs: Mapping[Any, Any] | None = None,
) -> None:
    """Write one layer. ``attrs`` become its metadata."""
    import geopandas

    names: list[str] = []
    # SQLite cannot tell names apart by case. Results, which stand last, keep theirs.
    for name in map(str, table.columns[::-1]):
        while name.lower() in ("fid", "geom", *map(str.lower, names)):
            name += "_"
        names.insert(0, name)
    table = table.set_axis(names, axis=1).assign(geom=shapely.force_2d(geometries))
    # GeoPackage has no type for unsigned integers, complex numbers or durations.
    casts = {"u": "int64", "c": "string", "m": "string"}
    table = table.astype({n: casts[t.kind] for n, t in table.dtypes.items() if t.kind in casts})
    frame = geopandas.GeoDataFrame(table, geometry="geom", crs=crs_wkt)
    metadata = {**(attrs or {}), keys.VERSION: __version__}
    texts = {str(key): str(value) for key, value in metadata.items()}
    mixed = set(frame.geom_type) == {"Polygon", "MultiPolygon"}
    options = {"layer_metadata": texts, "promote_to_multi": mixed}
    with warnings.catch_warnings(action="ignore"):  # That there is no CRS.
        frame.to_file(path, driver="GPKG", layer=layer, index=False, **options)
