"""Polygons and points with their attributes, reprojected or placed on a raster's grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import shapely
import shapely.affinity
from affine import Affine
from numpy.typing import NDArray

from localcov.errors import LocalcovError
from localcov.ground.coordinates import parse_crs, transformer
from localcov.ground.grid import Grid
from localcov.ground.quiet import silenced

#: Longer edges get more vertices before they are reprojected, so that they can bend.
_MAX_EDGE_DEGREES, _MAX_EDGE_METRES = 0.1, 10_000.0


@dataclass(frozen=True, eq=False)
class Shapes:
    """Shapely geometries, with one row of ``table`` for each. A missing one is empty."""

    geometries: NDArray[np.object_]
    crs_wkt: str | None
    table: pd.DataFrame
    #: The file's name without credentials, for messages and provenance.
    source: str

    def to_crs(self, wkt: str | None) -> Shapes:
        """Reproject the shapes. If either CRS is unknown, they are returned as they are."""
        move = transformer(self.crs_wkt, wkt)
        if move is None:
            return self
        assert self.crs_wkt
        longest = _MAX_EDGE_DEGREES if parse_crs(self.crs_wkt).is_geographic else _MAX_EDGE_METRES
        moved = shapely.transform(
            shapely.segmentize(self.geometries, longest),
            lambda xy: np.nan_to_num(np.column_stack(move.transform(*xy.T)), posinf=1e30),
        )
        outside_domain = shapely.bounds(moved).max(axis=1) >= 1e30
        moved[outside_domain] = shapely.Polygon()
        return replace(self, geometries=moved, crs_wkt=wkt)

    def in_pixels(self, grid: Grid) -> NDArray[np.object_]:
        """Valid geometries in columns and rows of ``grid``, from its first pixel's corner."""
        if grid.transform is None:
            if self.crs_wkt:
                raise LocalcovError(
                    f"the raster is on no regular map grid, so {self.source} cannot be placed on "
                    "it: georeference or warp the raster first"
                )
            return _make_valid(self.geometries)
        shapes, t = self.to_crs(grid.crs_wkt).geometries, grid.transform
        if grid.geographic:
            projected = bool(self.crs_wkt and not parse_crs(self.crs_wkt).is_geographic)
            middle = t.c + t.a * grid.shape[1] / 2 + t.b * grid.shape[0] / 2
            shapes = _wrap_longitudes(shapes, middle, projected)
        inverse = np.linalg.inv([[t.a, t.d], [t.b, t.e]])
        return _make_valid(shapely.transform(shapes, lambda xy: (xy - (t.c, t.f)) @ inverse))


def _make_valid(shapes: NDArray[np.object_]) -> NDArray[np.object_]:
    """Repair invalid polygons, such as those whose rings cross themselves."""
    shapes = shapes.copy()
    for index in np.flatnonzero(~shapely.is_valid(shapes)):
        shapes[index] = _polygon_parts(shapely.make_valid(shapes[index]))
    return shapes


def _polygon_parts(shapes: Any) -> Any:
    parts = shapely.get_parts(shapely.get_parts(shapes))
    return shapely.union_all(parts[shapely.get_dimensions(parts) == 2])


def _wrap_longitudes(
    shapes: NDArray[np.object_], middle: float, projected: bool
) -> NDArray[np.object_]:
    """Wrap longitudes to within 180° of ``middle``, and split the shapes that cross that limit."""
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
        shapes[index] = _polygon_parts(cut) if shape.area else shapely.union_all(cut)
    return shapes


@dataclass(frozen=True, eq=False)
class Rasterized:
    """A lazy array of 1 inside polygons, given in pixels, and 0 outside. Indexing rasterizes."""

    shapes: NDArray[np.object_]
    shape: tuple[int, int]
    dtype = np.dtype(np.float32)
    ndim = 2

    @cached_property
    def _bounds(self) -> NDArray[np.float64]:
        return np.asarray(shapely.bounds(self.shapes).T)

    def __getitem__(self, index: tuple[Any, Any]) -> NDArray[np.float32]:
        from rasterio.errors import NotGeoreferencedWarning
        from rasterio.features import rasterize

        rows, columns = (
            np.arange(size)[part] for size, part in zip(self.shape, index, strict=True)
        )
        if not (rows.size and columns.size):
            return np.zeros(rows.shape + columns.shape, self.dtype)
        top, left, bottom, right = rows.min(), columns.min(), rows.max() + 1, columns.max() + 1
        west, north, east, south = self._bounds
        near = self.shapes[(west < right) & (east > left) & (north < bottom) & (south > top)]
        found = np.zeros((bottom - top, right - left), np.uint8)
        if near.size:
            with silenced(NotGeoreferencedWarning):  # That this is no georeferencing.
                rasterize(near, out=found, transform=Affine.translation(left, top))
        return found[rows - top][..., columns - left].astype(self.dtype)
