"""Where the zones are: polygons, or the whole numbers of a raster."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from affine import Affine
from scipy import ndimage
from shapely.affinity import affine_transform, scale

from localcov.errors import LocalcovError
from localcov.ground.boxes import Box, Pixel, pixel_in
from localcov.ground.grid import TRUE_TO_AREA, Grid
from localcov.ground.polygons import Shapes, ground_areas, plain_column
from localcov.io.areas import rasterized
from localcov.io.second import second_raster
from localcov.io.vectors.files import is_vector, read_shapes
from localcov.metadata import keys, read_classes
from localcov.methods.zones.kernels import add_cover
from localcov.numerics import Array, Floats, Integers
from localcov.numerics.blunders import REACH
from localcov.rasters import tiles

ZONE = "zone"
#: The height and width in pixels of the coarse cells that join a zone's pieces, if it has several.
Cell = tuple[int, int] | None


class Part(NamedTuple):
    """The part of a zone that one task sums."""

    zone: int
    #: A polygon's edges, or a zone's number in a raster.
    outline: Floats | float
    box: Box
    cell: Cell = None

    @property
    def margined(self) -> Box:
        """The box that is read: with room to find blunders, or neighbours of voids."""
        return self.box.grown(tiles.HALO if self.cell else REACH)

    def cover(self, box: Box, arrays: tiles.Arrays, window: Box) -> Floats:
        """The share of each pixel of ``box`` that is in the zone. ``arrays`` hold ``window``."""
        if isinstance(self.outline, float):
            return (arrays[-1][box.within(window)] == self.outline).astype(float)
        shares = np.zeros(box.shape)
        add_cover(self.outline - (box.left, box.top) * 2, shares)
        return shares


class Piece(NamedTuple):
    """A `Part` as pixels. The arrays cover ``box``, which has a margin."""

    box: Box
    #: Each pixel's share in the zone, and the area on the ground that it adds to this piece.
    cover: Floats
    weights: Floats
    pixel: Pixel
    cell: Cell


@dataclass(frozen=True, eq=False)
class Zones:
    """All zones, in the pixels of one grid."""

    grid: Grid
    #: Each zone's box, which is empty if it has no area.
    boxes: list[Box]
    #: What a result calls each, unless the user names a column.
    numbers: Integers
    #: As they were given, with their columns. For a raster, a point in the middle of each box.
    shapes: Shapes
    #: The area of each that is too far from the raster to be in ``polygons``.
    cut_off: Floats
    #: Either polygons in pixels, or a raster of numbers, which a task reads as its last array.
    polygons: Any = None
    labels: tuple[da.Array, ...] = ()

    @property
    def raster(self) -> Box:
        return Box(0, 0, *self.grid.shape)

    def outside(self) -> da.Array:
        """1 in the pixels that no zone touches, and else 0."""
        if self.labels:
            return da.where(abs(self.labels[0]) > 0, np.float32(0), np.float32(1))
        return 1 - rasterized(self.polygons, self.grid.shape, touched=True)

    def outline(self, zone: int, box: Box) -> Floats | float | None:
        """What a task needs to know of a zone in ``box``, or None if it is not there."""
        if self.polygons is None:
            return float(self.numbers[zone])
        polygon = self.polygons[zone]
        if self.boxes[zone].cut_to(box) != self.boxes[zone]:
            polygon = polygon.intersection(shapely.box(box.left, box.top, box.right, box.bottom))
        return _edges(polygon) if polygon.area else None

    def area_outside(self, zone: int) -> float:
        """The area on the ground of the part that is off the raster."""
        if self.polygons is None or self.boxes[zone].cut_to(self.raster) == self.boxes[zone]:
            return 0.0
        grid = self.grid
        rest = self.polygons[zone].difference(shapely.box(0, 0, *grid.shape[::-1]))
        flat = float(rest.area * grid.pixel_sides()[0] ** 2)
        if not (grid.transform and (grid.geographic or grid.projected)):
            return flat
        rest = np.array([affine_transform(rest, grid.transform.to_shapely())])
        area = ground_areas(rest, grid.crs_wkt or "EPSG:4326").item()
        area /= (grid.ground_metres or 1) ** 2
        return flat if grid.projected and abs(area - flat) < TRUE_TO_AREA * flat else area

    def perimeters(self) -> Floats | None:
        """The length on the ground of each polygon's outline, and last that of all together."""
        if self.polygons is None:
            return None
        shapes = [*self.polygons, shapely.union_all(self.polygons)]
        boxes = (box.cut_to(self.raster) for box in (*self.boxes, Box.around(self.boxes)))
        sides = (pixel_in(self.grid, box)[::-1] for box in boxes)
        return shapely.length([scale(s, *side) for s, side in zip(shapes, sides, strict=True)])

    def overlap(self) -> bool:
        """Whether any two share more than a sliver."""
        if self.polygons is None:
            return False
        polygons = self.polygons[shapely.area(self.polygons) > 0]
        pairs = shapely.STRtree(polygons).query(polygons, "intersects").T
        meeting = polygons[pairs[pairs[:, 0] < pairs[:, 1]]]
        return any(a.intersection(b).area > 0.01 * min(a.area, b.area) for a, b in meeting)

    def names(self, column: str | None) -> Array:
        """What the result calls each zone."""
        if column is None:
            return self.numbers
        table, source = self.shapes.table, self.shapes.source
        if self.labels and table.empty:
            raise LocalcovError("a raster of zones has no columns: leave out --id")
        if column not in table.columns:
            known = ", ".join(map(str, table.columns)) or "it has none"
            raise LocalcovError(f"{source} has no column {column!r}: give --id one of: {known}")
        return plain_column(table[column])

    def coords(self, column: str | None, taken: Collection[Hashable]) -> dict[str, xr.Variable]:
        """Their names, own columns and shapes. A column whose name is ``taken`` gets a prefix."""
        names = xr.Variable(ZONE, self.names(column), {"long_name": column or "zone"})
        table = self.shapes.table.drop(columns=ZONE) if column == ZONE else self.shapes.table
        return {ZONE: names} | replace(self.shapes, table=table).coords(ZONE, [*taken, ZONE])


def read_zones(
    given: Any, like: xr.DataArray, storage_options: Mapping[str, Any] | None, count: tiles.Count
) -> Zones:
    """Polygons or a raster of numbers, on the grid of ``like``."""
    grid = _grid_of(like)
    if not is_vector(given):
        labels = second_raster(given, like, "the raster of zones", "nearest", storage_options)
        return _numbered(labels, grid, count)
    shapes = read_shapes(given, "the zones", storage_options)
    polygons, cut_off = shapes.in_pixels(grid, once=True)
    cut_off = cut_off / (grid.ground_metres or 1) ** 2
    if not (real := shapely.area(polygons) > 0).any() and not shapely.area(shapes.geometries).any():
        raise LocalcovError(f"{shapes.source} holds no polygons: buffer points and lines first")
    bounds = np.where(real[:, None], shapely.bounds(polygons), 0)[:, [1, 0, 3, 2]]
    # Rounding must not bring in a further row of pixels.
    bounds = np.hstack([np.floor(bounds[:, :2] + 1e-9), np.ceil(bounds[:, 2:] - 1e-9)])
    boxes = [Box(*map(int, corners)) for corners in bounds]
    if all(box.cut_to(Box(0, 0, *grid.shape)).empty for box in boxes):
        remedy = "check the file and the CRS of each"
        raise LocalcovError(f"no polygon of {shapes.source} lies on the raster: {remedy}")
    return Zones(grid, boxes, np.arange(len(boxes)), shapes, cut_off, polygons)


def _grid_of(like: xr.DataArray) -> Grid:
    """A result with no place on a map may count its cells in the pixels of its input."""
    grid = Grid.of(like)
    axes = [like[dim] for dim in grid.dims]
    if grid.transform or not all(a.size > 1 and a.attrs.get("units") == "pixel" for a in axes):
        return grid
    (top, down), (left, across) = ((float(a[0]), float(a[1] - a[0])) for a in axes)
    transform = Affine(across, 0, left + (1 - across) / 2, 0, down, top + (1 - down) / 2)
    return replace(grid, transform=transform, unit="pixel")


def _edges(shape: Any) -> Floats:
    """(x0, y0, x1, y1) of each edge, with outer rings one way round and holes the other."""
    parts = shapely.get_parts(shapely.get_parts(shape))
    rings, part = shapely.get_rings(parts[shapely.get_dimensions(parts) == 2], return_index=True)
    backwards = shapely.is_ccw(rings) != (np.diff(part, prepend=-1) > 0)
    corners, ring = shapely.get_coordinates(rings, return_index=True)
    edges = np.hstack([corners[:-1], corners[1:]])
    edges = np.where(backwards[ring[1:], None], edges[:, [2, 3, 0, 1]], edges)
    return np.ascontiguousarray(edges[ring[:-1] == ring[1:]])


def _numbered(labels: xr.DataArray, grid: Grid, count: tiles.Count) -> Zones:
    """Zones from a raster of whole numbers, with one pass to find the box round each."""
    if labels.ndim != 2:
        raise LocalcovError("the raster of zones has several layers: pick one, as in FILE:1")
    data, boxes = tiles.lazy(labels), dict[float, Box]()
    parts = tiles.tiles_in(Box(0, 0, *grid.shape))
    tasks = [tiles.Task(tile, box, partial(_boxes_in, box)) for tile, box in parts]
    for found in tiles.run(tasks, [data], count):
        boxes |= {n: Box.around([box, boxes.get(n, box)]) for n, box in found.items()}
    if not boxes:
        raise LocalcovError("the raster of zones is all 0 or missing here: check it and its CRS")
    numbers = sorted(boxes)
    table, source = pd.DataFrame(index=range(len(numbers))), labels.encoding.get(keys.INPUT)
    if names := {each.value: each.name for each in read_classes(labels.attrs)}:
        table["name"] = [names.get(int(number)) for number in numbers]
    ordered, whole = [boxes[number] for number in numbers], np.array(numbers, np.int64)
    rows, columns = np.reshape(ordered, (-1, 2, 2)).mean(axis=1).T
    points = np.asarray(shapely.points(*grid.to_map(rows, columns)))
    shapes = Shapes(points, grid.crs_wkt, table, source or "")
    return Zones(grid, ordered, whole, shapes, np.zeros(len(whole)), labels=(data,))


def _boxes_in(box: Box, arrays: tiles.Arrays) -> dict[float, Box]:
    codes, numbers = pd.factorize(arrays[0].ravel())
    if len(broken := numbers[numbers % 1 != 0]):
        remedy = "give polygons, or whole numbers with 0 for no zone"
        raise LocalcovError(f"the raster of zones holds {broken[0]:g}: {remedy}")
    found = ndimage.find_objects(codes.reshape(box.shape) + 1) if len(numbers) else []
    return {
        float(n): Box(box.top + r.start, box.left + c.start, box.top + r.stop, box.left + c.stop)
        for n, (r, c) in zip(numbers, found, strict=True)
        if n
    }
