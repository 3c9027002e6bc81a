"""Where the zones are: polygons, or the whole numbers of a raster."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from affine import Affine
from numpy.typing import NDArray
from scipy import ndimage
from shapely.affinity import affine_transform, scale

from localcov.errors import LocalcovError
from localcov.ground.boxes import Box, pixel_in
from localcov.ground.globe import ground_areas
from localcov.ground.grid import TRUE_TO_AREA, Grid
from localcov.ground.polygons import Shapes
from localcov.io.areas import rasterized
from localcov.io.second import second_raster
from localcov.io.vectors.files import is_vector, read_shapes
from localcov.metadata import keys
from localcov.metadata.classes import read_classes
from localcov.methods.zones.kernels.cover import add_cover
from localcov.numerics.arrays import Floats
from localcov.rasters import tiles

#: A polygon's edges, or a zone's number in a raster.
Outline = Floats | float


@dataclass(frozen=True, eq=False)
class Zones:
    """All zones, in the pixels of one grid."""

    grid: Grid
    #: Each zone's box, which is empty if it has no area.
    boxes: list[Box]
    #: What a result calls each, unless the user names a column.
    numbers: NDArray[np.int64]
    table: pd.DataFrame
    source: str
    #: The area of each that is too far from the raster to be in ``polygons``.
    cut_off: Floats
    #: Either polygons, as they were given and in pixels, or else a raster of numbers.
    shapes: Shapes | None = None
    polygons: Any = None
    labels: da.Array | None = None

    @property
    def raster(self) -> Box:
        return Box(0, 0, *self.grid.shape)

    @property
    def rasters(self) -> list[da.Array]:
        """What `cover` needs to have read, as the last of its arrays."""
        return [] if self.labels is None else [self.labels]

    def outside(self) -> da.Array:
        """1 in the pixels that no zone touches, and else 0."""
        if self.labels is not None:
            return da.where(abs(self.labels) > 0, np.float32(0), np.float32(1))
        return 1 - rasterized(self.polygons, self.grid.shape, touched=True)

    def outline(self, zone: int, box: Box) -> Outline | None:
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
        rest = self.polygons[zone].difference(shapely.box(0, 0, *self.grid.shape[::-1]))
        grid = self.grid
        flat = float(rest.area * grid.pixel_sides()[0] ** 2)
        if not (grid.transform and (grid.geographic or grid.projected)):
            return flat
        rest = np.array([affine_transform(rest, grid.transform.to_shapely())])
        area = (
            ground_areas(rest, grid.crs_wkt or "EPSG:4326").item() / (grid.ground_metres or 1) ** 2
        )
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
        first, second = shapely.STRtree(polygons).query(polygons, "intersects")
        for a, b in zip(polygons[first[first < second]], polygons[second[first < second]]):  # noqa: B905
            if a.intersection(b).area > 0.01 * min(a.area, b.area):
                return True
        return False


def cover(outline: Outline, box: Box, arrays: tiles.Arrays, window: Box) -> Floats:
    """The share of each pixel of ``box`` that is in a zone. ``arrays`` hold ``window``."""
    if isinstance(outline, float):
        return (arrays[-1][box.within(window)] == outline).astype(float)
    shares = np.zeros(box.shape)
    add_cover(outline - (box.left, box.top) * 2, shares)
    return shares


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
    numbers = np.arange(len(boxes))
    zones = Zones(grid, boxes, numbers, shapes.table, shapes.source, cut_off, shapes, polygons)
    if all(box.cut_to(zones.raster).empty for box in boxes):
        raise LocalcovError(
            f"no polygon of {shapes.source} lies on the raster: check the file and the CRS of each"
        )
    return zones


def _grid_of(like: xr.DataArray) -> Grid:
    """A result with no place on a map may count its cells in the pixels of its input."""
    grid = Grid.of(like)
    axes = [like[dim] for dim in grid.dims]
    if grid.transform or not all(a.size > 1 and a.attrs.get("units") == "pixel" for a in axes):
        return grid
    (top, down), (left, across) = ((float(a[0]), float(a[1] - a[0])) for a in axes)
    transform = Affine(across, 0, left + (1 - across) / 2, 0, down, top + (1 - down) / 2)
    return replace(grid, transform=transform, unit="pixel")


def _polygons_in(shape: Any) -> Any:
    parts = shapely.get_parts(shapely.get_parts(shape))
    return parts[shapely.get_dimensions(parts) == 2]


def _edges(shape: Any) -> Floats:
    """(x0, y0, x1, y1) of each edge, with outer rings one way round and holes the other."""
    rings, part = shapely.get_rings(_polygons_in(shape), return_index=True)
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
    ordered, none = [boxes[number] for number in numbers], np.zeros(len(numbers))
    return Zones(grid, ordered, np.array(numbers, np.int64), table, source or "", none, labels=data)


def _boxes_in(box: Box, arrays: tiles.Arrays) -> dict[float, Box]:
    codes, numbers = pd.factorize(arrays[0].ravel())
    if len(broken := numbers[numbers % 1 != 0]):
        raise LocalcovError(
            f"the raster of zones holds {broken[0]:g}: give polygons, or whole numbers with 0 for "
            "no zone"
        )
    found = ndimage.find_objects(codes.reshape(box.shape) + 1) if len(numbers) else []
    return {
        float(n): Box(box.top + r.start, box.left + c.start, box.top + r.stop, box.left + c.stop)
        for n, (r, c) in zip(numbers, found, strict=True)
        if n
    }
