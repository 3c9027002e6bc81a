"""Points and polygons with their attributes: GeoPackage, shapefile, GeoJSON and GeoParquet."""

from __future__ import annotations

import io
import json
import os
import re
import tempfile
import warnings
import zipfile
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely
import shapely.affinity
from numpy.typing import NDArray

from localcov._version import __version__
from localcov.errors import LocalcovError
from localcov.ground.coordinates import parse_crs, transformer
from localcov.ground.grid import Grid
from localcov.io.location import Location
from localcov.metadata import keys

_NAME = re.compile(
    r"(.*\.(gpkg|shp|shz|geojsonl?|json|fgb|kml|gml|zip|geoparquet|parquet|pq))(?::([^/\\]+))?",
    re.IGNORECASE | re.DOTALL,
)
_PARQUET = ("geoparquet", "parquet", "pq")
_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
#: An edge longer than this, in degrees and in metres, gets more corners before it is projected.
_STRAIGHT = 0.1, 10_000.0


@dataclass(frozen=True, eq=False)
class Shapes:
    """Shapely geometries, with one row of ``table`` for each. A missing one is empty."""

    geometries: NDArray[np.object_]
    crs_wkt: str | None
    table: pd.DataFrame
    #: The file, as it may be shown and recorded.
    source: str

    def to_crs(self, wkt: str | None) -> Shapes:
        """The same in another CRS. If either is unknown, the two are taken to be the same."""
        move = transformer(self.crs_wkt, wkt)
        if move is None:
            return self
        assert self.crs_wkt
        longest = _STRAIGHT[not parse_crs(self.crs_wkt).is_geographic]
        moved = shapely.transform(
            shapely.segmentize(self.geometries, longest),
            lambda xy: np.nan_to_num(np.column_stack(move.transform(*xy.T)), posinf=1e30),
        )
        moved[shapely.bounds(moved).max(axis=1) >= 1e30] = shapely.Polygon()  # Off that map.
        return replace(self, geometries=moved, crs_wkt=wkt)

    def in_pixels(self, grid: Grid) -> NDArray[np.object_]:
        """Valid geometries in columns and rows of ``grid``, from its first pixel's corner."""
        if grid.transform is None:
            if self.crs_wkt:
                raise LocalcovError(
                    f"the raster is on no regular map grid, so {self.source} cannot be placed on "
                    "it: georeference or warp the raster first"
                )
            return _valid(self.geometries)
        shapes, t = self.to_crs(grid.crs_wkt).geometries, grid.transform
        if grid.geographic:
            projected = bool(self.crs_wkt and not parse_crs(self.crs_wkt).is_geographic)
            middle = t.c + t.a * grid.shape[1] / 2 + t.b * grid.shape[0] / 2
            shapes = _around(shapes, middle, projected)
        inverse = np.linalg.inv([[t.a, t.d], [t.b, t.e]])
        return _valid(shapely.transform(shapes, lambda xy: (xy - (t.c, t.f)) @ inverse))


def _valid(shapes: NDArray[np.object_]) -> NDArray[np.object_]:
    """With rings that cross themselves mended."""
    shapes = shapes.copy()
    for index in np.flatnonzero(~shapely.is_valid(shapes)):
        shapes[index] = _polygons_of(shapely.make_valid(shapes[index]))
    return shapes


def _polygons_of(shapes: Any) -> Any:
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return shapely.union_all(parts[shapely.get_dimensions(parts) == 2])


def _around(shapes: NDArray[np.object_], middle: float, projected: bool) -> NDArray[np.object_]:
    """Shapes with their longitudes within 180° of ``middle``, cut where they reach further."""
    shapes, (west, _, east, _) = shapes.copy(), shapely.bounds(shapes).T
    if projected:  # Projecting has torn those that cross the date line.
        torn = east - west > 180
        shapes[torn] = shapely.transform(shapes[torn], lambda xy: xy + (xy < 0) * (360, 0))
        west, _, east, _ = shapely.bounds(shapes).T
    world = shapely.box(middle - 180, -91, middle + 180, 91)
    for index in np.flatnonzero((west < middle - 180) | (east > middle + 180)):
        shape = shapely.make_valid(shapes[index])
        copies = [shapely.affinity.translate(shape, turn) for turn in (-360, 0, 360)]
        cut = shapely.intersection(copies, world)
        shapes[index] = _polygons_of(cut) if shape.area else shapely.union_all(cut)
    return shapes


def _split(path: str) -> tuple[str, str, str | None]:
    """The file, its suffix if it may hold shapes, and the layer of ``FILE:LAYER``."""
    address, mark, query = path.partition("?") if "://" in path else (path, "", "")
    found = _NAME.fullmatch(address)
    if found is None or (found[3] and os.path.exists(path)):
        return path, "", None
    return found[1] + mark + query, found[2].lower(), found[3]


def is_vector(given: object) -> bool:
    """Whether ``given`` is, or names a file of, shapes. GeoPackage and zip may hold rasters."""
    if not isinstance(given, str | os.PathLike):
        if isinstance(given, list | tuple):
            return bool(given) and isinstance(given[0], shapely.Geometry)
        return isinstance(given, Shapes | shapely.Geometry) or hasattr(given, "geom_type")
    path, suffix, _ = _split(os.fspath(given))
    if suffix not in ("gpkg", "zip", "json") or not os.path.isfile(path):
        return suffix not in ("", "zip", "json") or path.lower().endswith(".shp.zip")
    import pyogrio

    with suppress(RuntimeError, OSError, zipfile.BadZipFile), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        if suffix == "zip":
            with zipfile.ZipFile(path) as archive:
                return any(name.lower().endswith(".shp") for name in archive.namelist())
        return len(pyogrio.list_layers(path)) > 0
    return False


def read_shapes(given: Any, what: str, storage_options: Mapping[str, Any] | None = None) -> Shapes:
    """Read a file, ``FILE:LAYER``, a GeoPandas frame or shapely shapes. ``what`` names them."""
    if isinstance(given, Shapes):
        return given
    if not is_vector(given) and not isinstance(given, str | os.PathLike):
        raise LocalcovError(
            f"{what} must be a file or a GeoPandas frame, not {type(given).__name__}"
        )
    if isinstance(given, str | os.PathLike):
        path, suffix, layer = _split(os.fspath(given))
        location = Location.of(path, storage_options)
        if location.local and not location.gdal_only and not os.path.exists(location.url):
            raise LocalcovError(f"{location} does not exist: check the path of {what}")
        shapes, crs, table = _parquet(location) if suffix in _PARQUET else _ogr(location, layer)
        source = str(location)
    elif hasattr(given, "crs"):
        shapes, crs, source = given.geometry.values, given.crs, what
        table = pd.DataFrame(given).drop(columns=given.geometry.name if given.ndim == 2 else [])
        table = table.iloc[:, : 0 if given.ndim == 1 else None]
        table = table.reset_index(drop=table.index.name in (None, *table.columns))
    else:
        shapes, crs, source = (
            list(given) if isinstance(given, list | tuple) else [given],
            None,
            what,
        )
        table = pd.DataFrame(index=range(len(shapes)))
    geometries = np.empty(len(shapes), object)
    geometries[:] = list(shapes)
    geometries[shapely.is_missing(geometries)] = shapely.Polygon()
    return Shapes(geometries, _wkt(crs), table, source)


def _wkt(crs: Any) -> str | None:
    """GeoPackage calls the lack of a CRS an undefined one."""
    found = pyproj.CRS(crs) if crs else None
    unknown = found is None or found.is_engineering or found.name.lower().startswith("undefined")
    return None if found is None or unknown else found.to_wkt()


def _parquet(location: Location) -> tuple[Any, Any, pd.DataFrame]:
    from pyarrow import parquet

    with location.explaining_errors():
        table = parquet.read_table(location.url if location.local else location.open())
    geo = json.loads((table.schema.metadata or {}).get(b"geo", "{}"))
    if not geo:
        raise LocalcovError(f"{location} is a table with no shapes: save it as GeoParquet")
    name = geo["primary_column"]
    if geo["columns"][name].get("encoding", "WKB") != "WKB":
        raise LocalcovError(f"{location} has its shapes as GeoArrow: save it with them as WKB")
    helpers = {
        path[0] for path in geo["columns"][name].get("covering", {}).get("bbox", {}).values()
    }
    frame = table.to_pandas()
    shapes = shapely.from_wkb(frame[name].to_numpy())
    frame = frame.drop(columns=[*geo["columns"], *helpers], errors="ignore")
    frame = frame.reset_index(drop=frame.index.name in (None, *frame.columns))
    return shapes, geo["columns"][name].get("crs", "OGC:CRS84"), frame


def _ogr(location: Location, layer: str | None) -> tuple[Any, Any, pd.DataFrame]:
    import pyogrio

    with _on_disk(location) as path, warnings.catch_warnings(action="ignore"):
        try:
            layers = [name for name, kind in pyogrio.list_layers(path) if kind]
            if not layers:
                raise LocalcovError(f"{location} holds no points or polygons: give another file")
            if layer not in layers and (layer or len(layers) > 1):
                raise LocalcovError(
                    f"{location} has the layers {', '.join(layers)}: pick one, as in "
                    f"{location.name}:{layers[0]}"
                )
            meta, _, shapes, columns = pyogrio.raw.read(path, layer=layer or layers[0])
        except RuntimeError as error:
            reason = location.explain(error).partition(";")[0]
            raise LocalcovError(
                f"cannot read the shapes in {location} ({reason}): save all its parts again"
            ) from None
    table = pd.DataFrame(dict(zip(meta["fields"], columns, strict=True)), range(len(shapes)))
    shapes, crs = shapely.from_wkb(shapes, on_invalid="ignore"), meta["crs"]
    # GeoJSON that names no CRS is in degrees by its standard, but is often written in metres.
    beyond = (abs(shapely.get_coordinates(shapes)) > (360, 90.001)).any()
    if beyond and crs in ("EPSG:4326", "EPSG:4979") and "json" in location.name.lower():
        crs = None
    return shapes, crs, table


@contextmanager
def _on_disk(location: Location) -> Iterator[str]:
    """A path for GDAL: of the file itself, or of a copy with the other parts of a shapefile."""
    if location.local:
        path = location.url
        if path.lower().endswith(".zip") and zipfile.is_zipfile(path):  # It may hold a folder.
            with zipfile.ZipFile(path) as archive:
                inside = [n for n in archive.namelist() if n.lower().endswith(".shp")]
            inside = [name for name in inside if not name.startswith("__MACOSX")]
            path = f"/vsizip/{path}/{os.path.dirname(inside[0])}" if inside else path
        yield path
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
    import pyogrio

    names: list[str] = []
    # SQLite cannot tell names apart by case. Results, which stand last, keep theirs.
    for name in map(str, table.columns[::-1]):
        while name.lower() in ("fid", "geom", *map(str.lower, names)):
            name += "_"
        names.insert(0, name)
    kinds = {shape.geom_type for shape in geometries if not shape.is_empty}
    multiple = kinds == {"Polygon", "MultiPolygon"}
    columns = [_field(table.iloc[:, index]) for index in range(len(names))]
    metadata = {**(attrs or {}), keys.VERSION: __version__}
    with warnings.catch_warnings(action="ignore"):  # That there is no CRS.
        pyogrio.raw.write(
            os.fspath(path),
            shapely.to_wkb(shapely.force_2d(geometries)),
            columns,
            names,
            driver="GPKG",
            layer=layer,
            crs=crs_wkt,
            geometry_type="MultiPolygon"
            if multiple
            else kinds.pop()
            if len(kinds) == 1
            else "Unknown",
            promote_to_multi=multiple,
            layer_metadata={str(key): str(value) for key, value in metadata.items()},
        )


def _field(column: pd.Series[Any]) -> NDArray[Any]:
    values = column.to_numpy()
    if values.dtype.kind == "u":
        return values.astype(np.int64)
    if values.dtype.kind in "bifM":
        return values
    missing = column.isna().to_numpy()
    return np.array(
        [None if gap else str(v) for v, gap in zip(values, missing, strict=True)], object
    )


def geoparquet(table: pd.DataFrame, geometries: NDArray[np.object_], crs_wkt: str | None) -> bytes:
    """The bytes of a GeoParquet file."""
    import pyarrow as pa
    from pyarrow import parquet

    arrow = pa.Table.from_pandas(table.assign(geometry=shapely.to_wkb(geometries)), None, False)
    crs = parse_crs(crs_wkt).to_json_dict() if crs_wkt else None
    column: dict[str, Any] = {"encoding": "WKB", "geometry_types": [], "crs": crs}
    geo = {"version": "1.0.0", "primary_column": "geometry", "columns": {"geometry": column}}
    file = io.BytesIO()
    metadata = {**arrow.schema.metadata, b"geo": json.dumps(geo)}
    parquet.write_table(arrow.replace_schema_metadata(metadata), file)
    return file.getvalue()
