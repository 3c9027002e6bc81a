"""Tables whose rows are points: vector files, GeoDataFrames and point clouds."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import pyproj
import shapely

from localcov.errors import LocalcovError, warn
from localcov.io.location import Location
from localcov.io.tables import cells
from localcov.io.tables.cells import Column
from localcov.io.tables.files import check_rows
from localcov.io.vectors.files import read_shapes
from localcov.numerics import Floats
from localcov.points.places import X_NAMES, Y_NAMES

_CLOUD_BATCH = 1_000_000
#: LAS's classes of low and of high noise.
_NOISE = 7, 18
#: The GeoTIFF keys for the kind of CRS (1 is projected), and for the unit of x and y.
_MODEL_KEY, _UNIT_KEY = 1024, 3076


def shapes_frame(path: str, storage_options: Mapping[str, object] | None) -> pd.DataFrame:
    """The attributes of a vector file, with its geometry. Heights of points are the column z."""
    shapes = read_shapes(path, "the table", storage_options)
    frame = shapes.table.assign(geometry=shapes.geometries)
    heights = _coordinates(shapes.geometries)[:, 2]
    if np.isfinite(heights).any() and "z" not in map(cells.clean_name, frame.columns):
        frame["z"] = heights
    frame.attrs = {"geometry": "geometry", "crs_wkt": shapes.crs_wkt}
    return frame


def cloud_frame(location: Location, columns: Sequence[Column], where: str) -> pd.DataFrame:
    """The wanted columns of a LAS or LAZ file, without withheld points and noise."""
    try:
        import laspy
    except ImportError:
        message = f"{where} is a point cloud: install localcov's extra 'formats' to read it"
        raise LocalcovError(message) from None
    with location.explaining_errors(shown=where), laspy.open(location.open()) as file:
        stored = file.header.point_format.dimension_names
        names = [name.lower() if name in ("X", "Y", "Z") else name for name in stored]
        wanted = [names[at] for _, at in cells.match(names, columns, where)]
        check_rows(file.header.point_count, where)
        parts, count = [pd.DataFrame(columns=wanted, dtype=float)], 0
        for points in file.chunk_iterator(_CLOUD_BATCH):
            kept, count = ~np.asarray(points.withheld, bool), count + len(points)
            kept &= ~np.isin(points.classification, _NOISE)
            parts.append(pd.DataFrame({n: np.asarray(points[n], float)[kept] for n in wanted}))
        if count < file.header.point_count:
            raise LocalcovError(f"{where} ends before its last point: copy it again")
        crs = _cloud_crs(file.header)
    frame = pd.concat(parts, ignore_index=True)
    if len(frame) < count:
        line = f"{count - len(frame):,} of its {count:,} points are noise or withheld, and left out"
        warn(f"{where}: {line}")
    frame.attrs = {"crs_wkt": crs and crs.to_wkt()}
    return frame


def _cloud_crs(header: Any) -> pyproj.CRS | None:
    """The CRS of a LAS file's x and y. Of its GeoTIFF keys, laspy reads only the EPSG codes."""
    if (crs := header.parse_crs()) is None:
        return None
    crs = (crs.sub_crs_list or [crs])[0]
    tags = {k.id: k.value_offset for v in header.vlrs.get("GeoKeyDirectoryVlr") for k in v.geo_keys}
    if not crs.is_projected:  # With a projection that has no code, this is only its datum.
        return None if tags.get(_MODEL_KEY) == 1 else crs
    units = pyproj.database.get_units_map("EPSG", "linear").values()
    unit = next((unit for unit in units if unit.code == str(tags.get(_UNIT_KEY))), None)
    if unit is None or unit.code == crs.axis_info[0].unit_code:
        return crs
    described = {key: value for key, value in crs.to_json_dict().items() if key != "id"}
    for axis in described["coordinate_system"]["axis"]:
        axis["unit"] = dict(type="LinearUnit", name=unit.name, conversion_factor=unit.conv_factor)
    return pyproj.CRS.from_json_dict(described | {"name": f"{crs.name}, in {unit.name}"})


def _coordinates(shapes: Any) -> Floats:
    """The x, y and z of each point, and NaN for any other shape."""
    shapes = np.array(shapes, object)
    single = (shapely.get_dimensions(shapes) == 0) & (shapely.get_num_coordinates(shapes) == 1)
    found = np.full((len(shapes), 3), np.nan)
    found[single] = shapely.get_coordinates(shapes[single], include_z=True)
    return found


def places_in(
    frame: pd.DataFrame, columns: Sequence[Column], header: Sequence[object], where: str
) -> tuple[dict[Column, Floats], str | None]:
    """The coordinate columns that come from the frame's geometry, and their CRS."""
    name = getattr(frame, "active_geometry_name", None) or frame.attrs.get("geometry")
    if name is None:
        return {}, frame.attrs.get("crs_wkt")
    crs = getattr(frame[name], "crs", None)
    crs = crs.to_wkt() if crs is not None else frame.attrs.get("crs_wkt")
    axes: dict[Column, int] = {}
    for axis, known in enumerate((X_NAMES, Y_NAMES)):
        fitting = [c for c in columns if cells.clean_name(cells.names_of(c)[0]) in known]
        axes |= dict.fromkeys(fitting[:1], axis)
    xy = _coordinates(frame[name])
    absent = [c for c in axes if isinstance(c, tuple) or not cells.locate(header, c)]
    if absent and len(xy) and np.isnan(xy).all():
        raise LocalcovError(f"the geometry of {where} holds no points: take the centroids first")
    if absent:
        return {column: xy[:, axis] for column, axis in axes.items()}, crs
    # Named columns may be left over from before a change of CRS.
    for _, position in cells.match(header, columns[:1], where):
        holder = frame if header[position] in frame else frame.index.to_frame()
        given = pd.to_numeric(holder[header[position]], "coerce")
        if not any(np.allclose(given, xy[:, axis], equal_nan=True) for axis in (0, 1)):
            crs = None
    return {}, crs
