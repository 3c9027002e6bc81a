"""Shapes with their attributes, and the one way to lay polygons on a map or a raster's grid.

Far from its own region a projection tears a polygon, turns it inside out or gives nothing. So
polygons are taken to longitude and latitude, cut to the region that is wanted, and then projected.
"""

import math
import re
from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyproj
import shapely
import xarray as xr
from numpy.typing import NDArray
from shapely.affinity import affine_transform, translate

from localcov.errors import LocalcovError
from localcov.ground.coordinates import degrees_crs, parse_crs, transformer
from localcov.ground.grid import Grid

Polygons = NDArray[np.object_]
#: Left, bottom, right and top.
Bounds = tuple[float, float, float, float]
_Points = NDArray[np.float64]

#: The coordinate of a result that holds its shapes.
GEOMETRY = "geometry"
#: Polygons are reprojected up to this many metres from a raster: any projection holds that far.
_REACH = 1e6
#: Longer edges get more vertices before they are reprojected, so that they can bend.
_EDGE_DEGREES, _EDGE_METRES = 0.1, 5000.0
#: An edge over this many degrees of longitude takes the short way, across the date line.
_TORN = 300


class Laid(NamedTuple):
    """Valid polygons, and the area in m² that each lost because it is too far off to project."""

    polygons: Polygons
    cut_off: NDArray[np.float64]


@dataclass(frozen=True, eq=False)
class Shapes:
    """Shapely geometries, with one row of ``table`` for each. A missing one is empty."""

    geometries: NDArray[np.object_]
    crs_wkt: str | None
    table: pd.DataFrame
    #: The file's name without credentials, for messages and provenance.
    source: str

    def coords(self, dim: str, taken: Collection[Hashable]) -> dict[str, xr.Variable]:
        """The columns and the shapes along ``dim``. A ``taken`` name gets that as a prefix."""
        coords: dict[str, xr.Variable] = {}
        for own, column in self.table.items():
            name = str(own)
            while name in (*taken, *coords, GEOMETRY) or (name != str(own) and name in self.table):
                name = f"{dim}_{name}"
            coords[name] = xr.Variable(dim, plain_column(column), {"long_name": str(own)})
        attrs = {"long_name": "shape, as WKT"} | ({"crs_wkt": self.crs_wkt} if self.crs_wkt else {})
        return coords | {GEOMETRY: xr.Variable(dim, shapely.to_wkt(self.geometries, -1), attrs)}

    def near(
        self, bounds: Bounds, crs_wkt: str | None, once: bool = False, reach: float = _REACH
    ) -> Laid:
        """The polygons in and round ``bounds``, in its CRS. An unknown CRS is taken as the other.

        If ``bounds`` goes more than once round the globe, they repeat, unless ``once`` is set.
        """
        shapes, cut_off = self.geometries, np.zeros(len(self.geometries))
        if turn := turn_of(self.crs_wkt or crs_wkt):
            shapes = _mended(shapes, turn)
        if self.crs_wkt and crs_wkt and transformer(self.crs_wkt, crs_wkt):
            shapes, cut_off = _project(shapes, self.crs_wkt, crs_wkt, bounds, reach)
        else:
            shapes = valid_polygons(shapes)
        if turn := turn_of(crs_wkt):
            middle, width = (bounds[0] + bounds[2]) / 2, bounds[2] - bounds[0]
            half = max(turn, 0 if once else 1.001 * width) / 2
            shapes = _repeated(shapes, (middle - half, -turn, middle + half, turn), turn)
        return Laid(shapes, cut_off)

    def in_pixels(self, grid: Grid, once: bool = False) -> Laid:
        """The same in columns and rows of ``grid``, from its first pixel's corner."""
        if grid.transform is None and self.crs_wkt:
            cause = f"the raster is on no regular map grid, so {self.source} cannot be placed on it"
            raise LocalcovError(f"{cause}: georeference or warp the raster first")
        t, crs_wkt = grid.affine, grid.crs_wkt if grid.transform else None
        if grid.geographic and not crs_wkt:
            crs_wkt = degrees_crs(self.crs_wkt or "EPSG:4326")
        outline = affine_transform(shapely.box(0, 0, *grid.shape[::-1]), t.to_shapely())
        shapes, cut_off = self.near(outline.bounds, crs_wkt, once)
        inverse = np.linalg.inv([[t.a, t.d], [t.b, t.e]])
        shapes = shapely.transform(shapes, lambda xy: (xy - (t.c, t.f)) @ inverse)
        return Laid(valid_polygons(shapes), cut_off)


def plain_column(column: "pd.Series[Any]") -> NDArray[Any]:
    """Numbers, dates or text, which every format can hold."""
    values = column.to_numpy()
    if values.dtype.kind in "biufM":
        return values
    texts = ["" if gap else str(v) for v, gap in zip(values, column.isna(), strict=True)]
    return np.array(texts, object)


def valid_polygons(shapes: Polygons) -> Polygons:
    """Without points and lines, and with rings that cross themselves repaired."""
    shapes = np.where(shapely.get_dimensions(shapes) == 2, shapes, shapely.Polygon())
    for index in np.flatnonzero(~shapely.is_valid(shapes) | (shapely.get_type_id(shapes) == 7)):
        shapes[index] = _joined(shapely.make_valid(shapes[index]))
    return shapes


def _joined(shapes: Polygons, snap: float | None = None) -> shapely.Geometry:
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return shapely.union_all(parts[shapely.get_dimensions(parts) == 2], grid_size=snap)


def _project(shapes: Polygons, source: str, target: str, bounds: Bounds, reach: float) -> Laid:
    """What lies within about ``reach`` metres of ``bounds`` in ``target``, and the m² cut off."""
    start, end = degrees_crs(source), degrees_crs(target)
    near = whole = _in_degrees(shapes, source, start)
    cut_off = np.zeros(len(shapes))
    if transformer(start, target):
        near = _repeated(whole, _footprint(bounds, target, start, reach), 360)
        cut = ~shapely.equals_exact(near, whole)
        cut_off[cut] = ground_areas(whole[cut], start) - ground_areas(near[cut], start)
        near = _in_degrees(near, start, end) if transformer(start, end) else near
    if move := transformer(end, target):
        middle = _central_meridian(move)
        near = _repeated(near, (middle - 180, -90, middle + 180, 90), 360)
        on_seam = (abs(shapely.bounds(near)[:, ::2] - middle) > 179.999).any(axis=1)
        x, y = np.reshape(bounds, (2, 2)).mean(axis=0)
        centre = np.array(move.transform(x, y, direction="INVERSE"))
        # On the seam itself, PROJ would take either side.
        limits = (middle - 180 + 1e-10, -90), (middle + 180 - 1e-10, 90)
        near = shapely.segmentize(near, _EDGE_DEGREES)
        near = shapely.transform(near, lambda xy: _moved(xy.clip(*limits), move, centre))
        near = valid_polygons(near)
        near[on_seam] = shapely.set_precision(near[on_seam], 1e-4)  # It closes the seam's slit.
    return Laid(near, np.maximum(cut_off, 0))


def _in_degrees(shapes: Polygons, source: str, target: str) -> Polygons:
    """Valid polygons in a geographic CRS, whose longitudes run on across the date line."""
    crs, move = parse_crs(source), transformer(source, target)
    shapes = valid_polygons(shapes)
    if move is None:
        return shapes
    metres = crs.axis_info[0].unit_conversion_factor
    longest = _EDGE_DEGREES if crs.is_geographic else _EDGE_METRES / metres
    shapes = shapely.segmentize(shapes, longest)
    xy, owner = shapely.get_coordinates(shapes, return_index=True)
    xy = np.column_stack(move.transform(*xy.T))
    found = shapely.set_coordinates(shapes.copy(), np.nan_to_num(xy, posinf=0))
    lost = ~np.isfinite(xy).all(axis=1)
    west, south, east, north = shapely.bounds(found).T
    awkward = (east - west > 180) | ((east - west > _EDGE_DEGREES) & (np.fmax(north, -south) > 70))
    for index in {*np.flatnonzero(awkward), *owner[lost]}:
        found[index] = _by_rings(shapes[index], move)
    return valid_polygons(found)


def _mended(shapes: Polygons, turn: float) -> Polygons:
    """Polygons with those joined again that another program tore at the seam of their map."""
    # As degrees. On a map, the poles are put beyond its upper and lower edge.
    shapes, scale = shapes.copy(), np.array([1, 1] if turn == 360 else [360 / turn, 90 / turn])
    for index in _wide(shapes, turn):
        shape = shapely.transform(shapes[index], lambda xy: xy * scale)
        if any(map(_is_torn, shapely.get_rings(shapely.get_parts(shape)))):
            shapes[index] = shapely.transform(_by_rings(shape, None), lambda xy: xy / scale)
    return shapes


def doubtful_boxes(shapes: Polygons, turn: float) -> list[int]:
    """Which are boxes so wide that they may be meant the short way, across the seam."""
    wide = _wide(shapes, turn)
    return [i for i in wide if np.ptp(shapes[i].bounds[::2]) < 0.999 * turn and _is_box(shapes[i])]


def _wide(shapes: Polygons, turn: float) -> NDArray[np.intp]:
    west, _, east, _ = shapely.bounds(shapes).T
    wide = east - west > _TORN / 360 * turn
    return np.flatnonzero(wide & (shapely.get_dimensions(shapes) == 2))


def _is_box(shape: shapely.Geometry) -> bool:
    steps = np.diff(shapely.get_coordinates(shape), axis=0)
    return len(steps) == 4 and not steps.all(axis=1).any()


def _is_torn(ring: shapely.LinearRing) -> bool:
    steps = abs(np.diff(shapely.get_coordinates(ring)[:, 0]))
    # An edge along all 360° is real, unless it only closes a ring that has gone round a pole.
    closing = steps[-1] > _TORN and steps[0] * steps[-2] > 0 and steps[:-1].max() < 90
    # A box is taken as it is written.
    return not _is_box(ring) and bool(closing or ((steps > _TORN) & (steps < 359.999)).any())


def _by_rings(shape: shapely.Geometry, move: pyproj.Transformer | None) -> shapely.Geometry:
    """A polygon in degrees, from the inside of each of its rings."""
    parts = []
    for part in shapely.get_parts(shape):
        rings = shapely.get_rings(part)
        torn = move or _is_torn(rings[0])  # Then its holes are too, even if they are boxes.
        insides = [_inside(r, move) if torn or _is_torn(r) else shapely.Polygon(r) for r in rings]
        shell, *holes = _repeated(valid_polygons(np.array(insides)), (-180, -90, 180, 90), 360)
        parts.append(shapely.difference(shell, shapely.union_all(holes)))
    return _joined(np.array(parts))


def _inside(ring: shapely.LinearRing, move: pyproj.Transformer | None) -> shapely.Polygon:
    """What a ring encloses, in degrees. One that goes round the globe is closed over the pole."""
    found = xy = shapely.get_coordinates(ring)
    centre = xy.mean(axis=0)
    for _ in range(20):  # Near a pole, a short edge spans many degrees.
        if move is None:
            break
        found = _moved(xy, move, centre)
        long = np.flatnonzero(abs(np.diff(np.unwrap(found[:, 0], period=360))) > _EDGE_DEGREES)
        if not len(long):
            break
        xy = np.insert(xy, long + 1, (xy[long] + xy[long + 1]) / 2, axis=0)
    if not np.isfinite(found).all():
        return shapely.Polygon()
    found = np.column_stack([np.unwrap(found[:, 0], period=360), found[:, 1]])
    if abs(found[-1, 0] - found[0, 0]) > 180:
        pole = math.copysign(90, (move.transform(*centre) if move else centre)[1])
        found = np.vstack([found, (found[-1, 0], pole), (found[0, 0], pole)])
    return shapely.Polygon(found)


def _moved(xy: _Points, move: pyproj.Transformer, centre: _Points) -> _Points:
    """Transformed points. Those off the map's edge are drawn towards ``centre`` until on it."""
    found = np.column_stack(move.transform(*xy.T))
    lost = np.flatnonzero(~np.isfinite(found).all(axis=1))
    good, bad = np.tile(centre, (len(lost), 1)), xy[lost]
    for _ in range(30 if len(lost) else 0):
        half = (good + bad) / 2
        on = np.isfinite(move.transform(*half.T)[0])
        good[on], bad[~on] = half[on], half[~on]
    found[lost] = np.column_stack(move.transform(*good.T))
    return found


def _footprint(bounds: Bounds, crs_wkt: str, degrees: str, reach: float) -> Bounds:
    """The longitudes and latitudes that hold ``bounds``, and ``reach`` metres round them."""
    move = transformer(crs_wkt, degrees)
    assert move is not None
    x, y = np.meshgrid(np.linspace(*bounds[::2], 65), np.linspace(*bounds[1::2], 65))
    lon, lat = np.array(move.transform(x, y))
    if not (known := np.isfinite(lon)).any():
        return 0, 0, 0, 0
    # The lattice may miss the edge of a map of the globe by far.
    margin = math.degrees(reach / 6.4e6) + 15 * (not known.all())
    south, north = max(lat[known].min() - margin, -90), min(lat[known].max() + margin, 90)
    lon = np.unique(lon[known] % 360)
    gaps = np.diff(lon, append=lon[0] + 360)
    margin /= math.cos(math.radians(max(north, -south)))
    if gaps.max() <= 2 * margin:
        return -180, south, 180, north
    west = (lon[gaps.argmax()] + gaps.max() + 180) % 360 - 180
    return west - margin, south, west + 360 - gaps.max() + margin, north


def _repeated(shapes: Polygons, bounds: Bounds, turn: float) -> Polygons:
    """What lies within ``bounds`` of valid polygons that repeat along x after each ``turn``."""
    (left, bottom, right, top), (west, south, east, north) = bounds, shapely.bounds(shapes).T
    first, last = np.floor((left - east) / turn) + 1, np.ceil((right - west) / turn) - 1
    seen = (first <= last) & (south < top) & (north > bottom)
    inside = (west >= left) & (east <= right) & (south >= bottom) & (north <= top)
    found = np.where(seen, shapes, shapely.Polygon())
    snap = 10.0 ** math.floor(math.log10(turn) - 11)  # Copies meet only to within rounding.
    for index in np.flatnonzero(seen & ~(inside & (first == last))):
        shifts = turn * np.arange(first[index], last[index] + 1)
        copies = np.array([translate(shapes[index], shift) for shift in shifts])
        copies = shapely.intersection(valid_polygons(copies), shapely.box(*bounds))
        found[index] = _joined(copies, snap if len(copies) > 1 else None)
    return found


def _central_meridian(projection: pyproj.Transformer) -> float:
    found = re.search(r"\blon_0=(\S+)", projection.definition)
    return float(found[1]) if found else 0.0


@lru_cache(maxsize=64)
def turn_of(crs_wkt: str | None) -> float | None:
    """How far x runs once round the globe, in a geographic CRS or a cylindrical projection."""
    if not crs_wkt:
        return None
    crs = parse_crs(crs_wkt)
    if crs.is_geographic:
        return round(math.tau / crs.axis_info[0].unit_conversion_factor, 6)
    if not crs.is_projected or not (move := transformer(degrees_crs(crs_wkt), crs_wkt)):
        return None
    x, _ = move.transform(_central_meridian(move) + np.array([0, 90, 90]), np.array([0, 0, 40]))
    cylindrical = np.isfinite(x).all() and math.isclose(x[1], x[2]) and x[1] != x[0]
    return 4 * abs(float(x[1] - x[0])) if cylindrical else None


def ground_areas(shapes: Polygons, crs_wkt: str) -> NDArray[np.float64]:
    """The area of each polygon on the ellipsoid, in m²."""
    body = parse_crs(crs_wkt).get_geod()
    assert body is not None
    equal_area = pyproj.Proj(proj="cea", a=body.a, b=body.b)

    def flat(xy: _Points) -> _Points:
        y = equal_area(0 * xy[:, 0], xy[:, 1].clip(-90, 90))[1]
        return np.column_stack([body.a * np.radians(xy[:, 0]), y])

    shapes = shapely.segmentize(_in_degrees(shapes, crs_wkt, degrees_crs(crs_wkt)), _EDGE_DEGREES)
    return np.asarray(shapely.area(shapely.transform(shapes, flat)))
