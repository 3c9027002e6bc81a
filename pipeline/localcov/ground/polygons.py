"""Shapes with their attributes, and the one way to lay polygons on a map or a raster's grid."""

from __future__ import annotations

from collections.abc import Collection, Hashable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from affine import Affine
from numpy.typing import NDArray
from shapely.affinity import affine_transform

from localcov.errors import LocalcovError
from localcov.ground import globe
from localcov.ground.coordinates import degrees_crs, transformer
from localcov.ground.grid import Grid
from localcov.ground.quiet import silenced

#: Polygons are reprojected up to this many metres from a raster: any projection holds that far.
_REACH = 1e6
#: The coordinate of a result that holds its shapes.
GEOMETRY = "geometry"


def plain_column(column: pd.Series[Any]) -> NDArray[Any]:
    """Numbers, dates or text, which every format can hold."""
    values = column.to_numpy()
    if values.dtype.kind in "biufM":
        return values
    texts = ["" if gap else str(v) for v, gap in zip(values, column.isna(), strict=True)]
    return np.array(texts, object)


class Laid(NamedTuple):
    """Valid polygons, and the area in m² that each lost because it is too far off to project."""

    polygons: globe.Polygons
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
        self, bounds: globe.Bounds, crs_wkt: str | None, once: bool = False, reach: float = _REACH
    ) -> Laid:
        """The polygons in and round ``bounds``, in its CRS. An unknown CRS is taken as the other.

        If ``bounds`` goes more than once round the globe, they repeat, unless ``once`` is set.
        """
        shapes, cut_off = self.geometries, np.zeros(len(self.geometries))
        if turn := globe.turn_of(self.crs_wkt or crs_wkt):
            shapes = globe.mended(shapes, turn)
        if self.crs_wkt and crs_wkt and transformer(self.crs_wkt, crs_wkt):
            shapes, cut_off = globe.project(shapes, self.crs_wkt, crs_wkt, bounds, reach)
        else:
            shapes = globe.valid_polygons(shapes)
        if turn := globe.turn_of(crs_wkt):
            middle, width = (bounds[0] + bounds[2]) / 2, bounds[2] - bounds[0]
            half = max(turn, 0 if once else 1.001 * width) / 2
            shapes = globe.repeated(shapes, (middle - half, -turn, middle + half, turn), turn)
        return Laid(shapes, cut_off)

    def in_pixels(self, grid: Grid, once: bool = False) -> Laid:
        """The same in columns and rows of ``grid``, from its first pixel's corner."""
        if grid.transform is None and self.crs_wkt:
            raise LocalcovError(
                f"the raster is on no regular map grid, so {self.source} cannot be placed on "
                "it: georeference or warp the raster first"
            )
        t, crs_wkt = grid.transform or Affine.identity(), grid.crs_wkt if grid.transform else None
        if grid.geographic and not crs_wkt:
            crs_wkt = degrees_crs(self.crs_wkt or "EPSG:4326")
        outline = affine_transform(shapely.box(0, 0, *grid.shape[::-1]), t.to_shapely())
        shapes, cut_off = self.near(outline.bounds, crs_wkt, once)
        inverse = np.linalg.inv([[t.a, t.d], [t.b, t.e]])
        shapes = shapely.transform(shapes, lambda xy: (xy - (t.c, t.f)) @ inverse)
        return Laid(globe.valid_polygons(shapes), cut_off)


@dataclass(frozen=True, eq=False)
class Rasterized:
    """A lazy array of 1 inside polygons, given in pixels, and 0 outside. Indexing rasterizes."""

    shapes: NDArray[np.object_]
    shape: tuple[int, int]
    #: Whether a pixel is inside if a polygon touches it, and not only if its centre is.
    touched: bool = False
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
                corner = Affine.translation(left, top)
                rasterize(near, out=found, transform=corner, all_touched=self.touched)
        return found[rows - top][..., columns - left].astype(self.dtype)
