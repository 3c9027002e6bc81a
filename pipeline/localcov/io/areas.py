"""The pixels that a user picks out: an `Area` of polygons or a raster, or those of a mask."""

import hashlib
import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, Self

import dask.array
import numpy as np
import pandas as pd
import shapely
import shapely.affinity
import xarray as xr
from affine import Affine
from dask.base import is_dask_collection
from numpy.typing import NDArray
from rasterio.errors import NotGeoreferencedWarning
from rasterio.features import rasterize
from scipy import ndimage

from localcov import checks
from localcov.errors import LocalcovError, silenced
from localcov.ground.boxes import Box
from localcov.ground.grid import Grid
from localcov.ground.polygons import Bounds, Polygons, Shapes, turn_of
from localcov.ground.warping import pixel_positions
from localcov.io import second
from localcov.io.location import Options
from localcov.io.readers.opened import LazyArray
from localcov.io.second import open_second, second_raster
from localcov.io.vectors.files import is_vector, read_shapes
from localcov.metadata import keys
from localcov.numerics import Array, Booleans
from localcov.rasters import dask_arrays as da
from localcov.rasters.lengths import Lengths

#: On a projected map, an area's bounds reach up to about this many metres from the samples.
_WIDEST = 5e6
#: The values of a mask that has been laid on a raster.
SELECTED, CLEAR, MISSING = 1, 0, -1


def rasterized(shapes: Polygons, shape: tuple[int, int], touched: bool) -> da.Array:
    """Lazily, 1 where a pixel's centre is inside polygons that are given in pixels, and else 0.

    With ``touched``, every pixel that a polygon touches is inside.
    """
    digest = hashlib.sha256(b"".join(shapely.to_wkb(shapes)) + b"touched" * touched).hexdigest()
    inside = partial(_rasterize, shapes, shapely.bounds(shapes), touched)
    return second.in_chunks(LazyArray(inside, shape, np.dtype(np.float32)), digest, shape)


def _rasterize(shapes: Polygons, bounds: Array, touched: bool, index: tuple[slice, ...]) -> Array:
    box = Box.of_slices(*index)
    left, top, right, bottom = bounds.T
    near = shapes[(left < box.right) & (right > box.left) & (top < box.bottom) & (bottom > box.top)]
    found, corner = np.zeros(box.shape, np.uint8), Affine.translation(box.left, box.top)
    if near.size:
        with silenced(NotGeoreferencedWarning):  # That this is no georeferencing.
            rasterize(near, out=found, transform=corner, all_touched=touched)
    return found


@dataclass(frozen=True, eq=False)
class Area:
    """Polygons, or the pixels of a raster that are neither 0 nor missing."""

    given: Any
    #: What to call it in a message, such as "the area of --within".
    what: str

    @classmethod
    def of(cls, given: Any, what: str, storage_options: Options = None) -> "Area":
        if isinstance(given, Area):
            return given
        if not is_vector(given):
            plain = isinstance(given, np.ndarray | da.Array | dask.array.Array | list)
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
        """A lazy mask on the grid of ``like``: 1 inside and 0 outside, as in `rasterized`."""
        grid = Grid.of(like)
        if isinstance(self.given, Shapes):
            shapes = self.given.in_pixels(grid).polygons
            if not shapely.intersects(shapes, shapely.box(0, 0, *grid.shape[::-1])).any():
                message = f"{self.what} lies outside the raster: check the file and the CRS of each"
                raise LocalcovError(message)
            data = rasterized(shapes, grid.shape, touched)
            coords = {n: c.variable for n, c in like.coords.items() if {*c.dims} <= {*grid.dims}}
            found = xr.DataArray(data, coords, grid.dims)
        else:
            raster = second_raster(self.given, like, self.what, "nearest")
            values = da.chunked(raster.variable, dict.fromkeys(grid.dims, da.CHUNK)).data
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
        tiles = rows // da.CHUNK * grid.shape[1] + columns // da.CHUNK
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
            box = shapely.box(0, 0, *grid.shape[::-1])
            outline = shapely.affinity.affine_transform(box, grid.affine.to_shapely())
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


@dataclass(frozen=True)
class Selection:
    """The pixels of a mask that have one of ``values`` or any of ``bits``; by default, all but 0.

    Those within ``buffer`` pixels of them are selected too.
    """

    values: tuple[int, ...] = ()
    bits: tuple[int, ...] = ()
    buffer: int = 0

    @classmethod
    def of(cls, mask: object, values: Any, bits: Any, buffer: Any, lengths: Lengths) -> Self:
        values = _numbers("mask_values", values, -(2**31), 2**32)
        bits = _numbers("mask_bits", bits, 0, 31)
        selection = cls(values, bits, lengths.pixels("mask_buffer", buffer or 0, 0, 256))
        if selection != cls() and mask is None:
            message = "--mask-values, --mask-bits and --mask-buffer apply to a mask"
            raise LocalcovError(f"{message}: give --mask too")
        return selection

    @property
    def options(self) -> dict[str, Any]:
        """What a result records of it."""
        given = ((name, value) for name, value in asdict(self).items() if value)
        return {f"mask_{name}": v if name == "buffer" else list(v) for name, v in given}

    def __call__(self, mask: Array) -> NDArray[np.int8]:
        selected = np.isin(mask, self.values) if self.values or self.bits else np.abs(mask) > 0
        if self.bits:
            whole = np.where(np.abs(mask) < 2**53, mask, 0).astype(np.int64)
            selected |= whole & sum(1 << bit for bit in self.bits) != 0
        grown, rows = selected.copy(), mask.shape[-2]
        for down in range(min(self.buffer + 1, rows) if self.buffer and selected.any() else 0):
            across = math.isqrt(self.buffer**2 - down**2)
            wide = ndimage.maximum_filter1d(selected, 2 * across + 1)
            grown[..., down:, :] |= wide[..., : rows - down, :]
            grown[..., : rows - down, :] |= wide[..., down:, :]
        return grown.view(np.int8) - (np.isnan(mask) & ~grown)

    def on(self, mask: Any, like: xr.DataArray, storage_options: Options = None) -> xr.DataArray:
        """Lazily, `SELECTED`, `CLEAR` or `MISSING` for the pixels and layers of ``like``."""
        laid = second_raster(mask, like, "the mask", "nearest", storage_options)
        second.warn_of_one_date(laid, like, "the mask")
        laid = second.matched(laid, like, "the mask")
        if is_quick_to_read(mask):
            in_box = partial(self._in_box, laid.variable)
            selected = LazyArray(in_box, laid.shape, np.dtype(np.int8))
            data = second.in_chunks(selected, da.identity(laid.variable), self)
        else:
            depth = (0,) * (laid.ndim - 2) + tuple(min(self.buffer, n) for n in laid.shape[-2:])
            values, meta = da.as_graph_array(laid.data), np.empty((0,) * laid.ndim, np.int8)
            data = da.map_overlap(self, values, depth=depth, boundary="none", meta=meta)
        found = xr.DataArray(data, laid.coords, laid.dims)
        found.encoding = laid.encoding | {keys.ORIGINAL: laid}
        return found

    def _in_box(self, mask: xr.Variable, index: tuple[slice, ...]) -> Array:
        """The selection in a box, for which only that box and its buffer are read."""
        layers, box, whole = index[:-2], Box.of_slices(*index[-2:]), Box(0, 0, *mask.shape[-2:])
        needed = box.grown(self.buffer).cut_to(whole)
        return self(da.Sliceable(mask)[*layers, *needed.within(whole)])[..., *box.within(needed)]


def is_quick_to_read(given: Any) -> bool:
    """Whether it is a file or in memory, and not a computation that is yet to be made."""
    return not is_dask_collection(given) or keys.READ in getattr(given, "encoding", {})


def _numbers(name: str, given: Any, low: int, high: int) -> tuple[int, ...]:
    if given is None:
        return ()
    parts = given.split(",") if isinstance(given, str) else given
    parts = parts if isinstance(parts, Iterable) else [parts]
    found = {checks.whole(f"each of {name}", part, low, high) for part in parts}
    if not found:
        raise LocalcovError(f"{name} is empty: give whole numbers, such as 3,8,9")
    return tuple(sorted(found))
