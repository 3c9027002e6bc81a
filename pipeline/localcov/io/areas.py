"""An area that the user gives, as polygons or as a raster."""

from __future__ import annotations

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import shapely
import shapely.affinity
import xarray as xr
from dask.base import tokenize

from localcov.errors import LocalcovError
from localcov.ground.globe import Bounds, turn_of
from localcov.ground.grid import Grid
from localcov.ground.polygons import Rasterized, Shapes
from localcov.ground.warping import pixel_positions
from localcov.io.second import open_second, second_raster
from localcov.io.vectors.files import is_vector, read_shapes
from localcov.metadata import keys
from localcov.numerics.arrays import Booleans
from localcov.rasters.naming import chunked
from localcov.rasters.source import DECODED

_CHUNK = 2048
#: On a projected map, an area's bounds reach up to about this many metres from the samples.
_WIDEST = 5e6


def rasterized(shapes: Any, shape: tuple[int, int], touched: bool) -> da.Array:
    """`Rasterized` as a dask array, whose name follows from the shapes."""
    digest = hashlib.sha256(b"".join(shapely.to_wkb(shapes)) + b"touched" * touched).hexdigest()
    name, meta = f"{DECODED}-{tokenize(digest, shape)}", np.empty((0, 0), np.float32)
    return da.from_array(Rasterized(shapes, shape, touched), _CHUNK, name=name, meta=meta)


@dataclass(frozen=True, eq=False)
class Area:
    """Polygons, or the pixels of a raster that are neither 0 nor missing."""

    given: Any
    #: What to call it in a message, such as "the area of --within".
    what: str

    @classmethod
    def of(cls, given: Any, what: str, storage_options: Mapping[str, Any] | None = None) -> Area:
        if isinstance(given, Area):
            return given
        if not is_vector(given):
            plain = isinstance(given, np.ndarray | da.Array | list)
            return cls(given if plain else open_second(given, storage_options), what)
        shapes = read_shapes(given, what, storage_options)
        flat = shapely.get_dimensions(shapes.geometries) == 2
        if not (flat & ~shapely.is_empty(shapes.geometries)).any():
            raise LocalcovError(f"{shapes.source} holds no polygons, so it cannot be {what}")
        return cls(shapes, what)

    @property
    def source(self) -> str:
        """The file's name without credentials, for messages and provenance."""
        if isinstance(self.given, Shapes):
            return self.given.source
        return str(getattr(self.given, "encoding", {}).get(keys.INPUT, "an array"))

    def on(self, like: xr.DataArray, touched: bool = False) -> xr.DataArray:
        """A lazy mask on the grid of ``like``: 1 where a pixel's centre is inside, else 0.

        With ``touched``, every pixel that a polygon touches is inside.
        """
        grid = Grid.of(like)
        if isinstance(self.given, Shapes):
            shapes = self.given.in_pixels(grid).polygons
            if not shapely.intersects(shapes, shapely.box(0, 0, *grid.shape[::-1])).any():
                raise LocalcovError(
                    f"{self.what} lies outside the raster: check the file and the CRS of each"
                )
            data = rasterized(shapes, grid.shape, touched)
            coords = {n: c.variable for n, c in like.coords.items() if {*c.dims} <= {*grid.dims}}
            found = xr.DataArray(data, coords, grid.dims)
        else:
            raster = second_raster(self.given, like, self.what, "nearest")
            values = chunked(raster.variable, dict.fromkeys(grid.dims, _CHUNK)).data
            found = raster.copy(deep=False, data=(abs(values) > 0).astype(np.float32))
            found.attrs = {}
        found.name = None
        found.encoding = {keys.INPUT: self.source, keys.SURVEYED: True}
        return found

    def contains(self, x: Any, y: Any, crs_wkt: str | None) -> Booleans:
        """Whether each of the points ``x``, ``y`` in the CRS ``crs_wkt`` lies inside the area."""
        x, y = np.broadcast_arrays(np.asarray(x, float), np.asarray(y, float))
        found = np.zeros(x.size, bool)
        if isinstance(self.given, Shapes):
            if not (known := np.isfinite(x + y)).any():
                return known
            bounds = x[known].min(), y[known].min(), x[known].max(), y[known].max()
            shapes = self.given.near(bounds, crs_wkt).polygons
            shapely.prepare(shapes)
            tree = shapely.STRtree(shapely.points(x.ravel(), y.ravel()))
            found[tree.query(shapes, "intersects")[1]] = True
            return found.reshape(x.shape)
        raster, grid = self._georeferenced()
        at = np.floor(pixel_positions(grid, x.ravel(), y.ravel(), crs_wkt))
        on = np.flatnonzero(((at >= 0) & (at < np.reshape(grid.shape, (2, 1)))).all(axis=0))
        rows, columns = at[:, on].astype(int)
        tiles = rows // _CHUNK * grid.shape[1] + columns // _CHUNK
        for here in (tiles == tile for tile in np.unique(tiles)):
            r, c = rows[here], columns[here]
            part = raster.variable[..., r.min() : r.max() + 1, c.min() : c.max() + 1]
            values = part.compute(scheduler="synchronous").values[..., r - r.min(), c - c.min()]
            found[on[here]] = (abs(values) > 0).reshape(-1, len(r)).any(axis=0)
        return found.reshape(x.shape)

    def bounds(self, crs_wkt: str | None, near: Bounds) -> Bounds:
        """Those of the polygons, or of the whole raster, on the side of the globe of ``near``."""
        shapes = self.given
        if not isinstance(shapes, Shapes):
            _, grid = self._georeferenced()
            assert grid.transform is not None
            box = shapely.box(0, 0, *grid.shape[::-1])
            outline = shapely.affinity.affine_transform(box, grid.transform.to_shapely())
            shapes = Shapes(np.array([outline]), grid.crs_wkt, pd.DataFrame(), self.source)
        polygons = shapes.near(near, crs_wkt, once=True, reach=_WIDEST).polygons
        if shapely.is_empty(polygons).all():
            raise LocalcovError(f"{self.what} lies far from the samples: check the CRS of each")
        left, bottom, right, top = shapely.total_bounds(polygons).tolist()
        if turn_of(crs_wkt) == 360 and right - left > 359.999:  # Round the globe.
            left, right = (0, 360) if near[2] > 180 else (-180, 180)
        return left, bottom, right, top

    def _georeferenced(self) -> tuple[xr.DataArray, Grid]:
        grid = Grid.of(self.given) if isinstance(self.given, xr.DataArray) else None
        if grid is None or grid.transform is None:
            raise LocalcovError(f"{self.what} has no coordinates: give a georeferenced raster")
        return self.given.transpose(..., *grid.dims), grid
