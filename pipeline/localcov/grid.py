"""One immutable description of where the pixels are."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from affine import Affine
from numpy.typing import ArrayLike, NDArray

from localcov.errors import LocalcovError

GRID_MAPPING = "spatial_ref"
_NAMES = {"y": {"y", "lat", "latitude", "northing"}, "x": {"x", "lon", "longitude", "easting"}}
_WGS84 = pyproj.Geod(ellps="WGS84")


@dataclass(frozen=True)
class Grid:
    """Shape, position and orientation of a raster's rows and columns.

    ``transform`` maps (column, row) of a pixel's corner to map coordinates. Without one, pixels
    are square and row 0 is north.
    """

    dims: tuple[Hashable, Hashable]
    shape: tuple[int, int]
    transform: Affine | None = None
    crs_wkt: str | None = None
    geographic: bool = False

    @classmethod
    def of(cls, raster: xr.DataArray) -> Grid:
        """Work out the grid from coordinates, which are trusted over a stored transform."""
        if raster.ndim < 2:
            raise LocalcovError(f"a raster needs two dimensions, and this has {raster.ndim}")
        y, x = _spatial_dims(raster)
        name = raster.encoding.get("grid_mapping", raster.attrs.get("grid_mapping", GRID_MAPPING))
        mapping = raster.coords[name].attrs if name in raster.coords else {}
        wkt = mapping.get("crs_wkt")
        transform = None
        if y in raster.coords and x in raster.coords and raster[y].attrs.get("units") != "pixel":
            (y0, dy), (x0, dx) = _start_and_step(raster[y]), _start_and_step(raster[x])
            transform = Affine(dx, 0, x0 - dx / 2, 0, dy, y0 - dy / 2)
        elif "GeoTransform" in mapping:
            transform = Affine.from_gdal(*map(float, mapping["GeoTransform"].split()))
        degrees = pyproj.CRS(wkt).is_geographic if wkt else str(y).lower().startswith("lat")
        shape = raster.sizes[y], raster.sizes[x]
        return cls((y, x), shape, transform, wkt, degrees and transform is not None)

    @property
    def wraps(self) -> bool:
        """Whether the last column is the neighbour of the first, round the globe."""
        if not self.geographic or self.transform is None:
            return False
        step = abs(self.transform.a)
        return abs(step * self.shape[1] - 360) < step / 10

    @property
    def ground_unit(self) -> str:
        """The unit of `pixel_axes`."""
        if self.transform is None:
            return "pixel"
        if self.geographic:
            return "m"
        unit = pyproj.CRS(self.crs_wkt).axis_info[0].unit_name if self.crs_wkt else "map unit"
        return "m" if unit == "metre" else unit

    def pixel_axes(self, rows: ArrayLike) -> NDArray[np.float64]:
        """For each of ``rows``, the matrix from (column, row) steps to (east, north) on the ground.

        Rows may be fractional, and may lie outside the raster.
        """
        rows = np.atleast_1d(np.asarray(rows, dtype=float))
        t = self.transform or Affine.scale(1, -1)
        axes = np.tile(np.array([[t.a, t.b], [t.d, t.e]], dtype=float), (len(rows), 1, 1))
        if self.geographic:
            # A row on the pole has no width: take it a quarter of a row away.
            limit = 90 - abs(t.e) / 4
            latitude = t.f + t.e * (rows + 0.5) + t.d * self.shape[1] / 2
            latitude = np.radians(np.clip(latitude, -limit, limit))
            bulge = 1 - _WGS84.es * np.sin(latitude) ** 2
            axes[:, 0] *= np.radians(_WGS84.a * np.cos(latitude) / np.sqrt(bulge))[:, None]
            axes[:, 1] *= np.radians(_WGS84.a * (1 - _WGS84.es) / bulge**1.5)[:, None]
        return axes

    def sampled(self, shape: tuple[int, int], stride: int, first: float = 0) -> Grid:
        """The grid whose cell ``i`` is centred on pixel ``first + i * stride`` of each axis."""
        if self.transform is None:
            return replace(self, shape=shape)
        corner = first + 0.5 - stride / 2
        t = self.transform
        x0, y0 = t.c + (t.a + t.b) * corner, t.f + (t.d + t.e) * corner
        transform = Affine(t.a * stride, t.b * stride, x0, t.d * stride, t.e * stride, y0)
        return replace(self, shape=shape, transform=transform)

    def grid_mapping(self) -> xr.Variable | None:
        """The CF grid mapping variable, if there is anything to say."""
        attrs: dict[str, Any] = {}
        if self.crs_wkt:
            attrs = {**pyproj.CRS(self.crs_wkt).to_cf(), "spatial_ref": self.crs_wkt}
        if self.transform is not None:
            attrs["GeoTransform"] = " ".join(repr(float(v)) for v in self.transform.to_gdal())
        return xr.Variable((), 0, attrs) if attrs else None


def _spatial_dims(raster: xr.DataArray) -> tuple[Hashable, Hashable]:
    y, x = ([d for d in raster.dims if str(d).lower() in _NAMES[axis]] for axis in "yx")
    return (y[0], x[0]) if y and x else (raster.dims[-2], raster.dims[-1])


def _start_and_step(axis: xr.DataArray) -> tuple[float, float]:
    values = axis.values.astype(float)
    return values[0], (values[-1] - values[0]) / (len(values) - 1) if len(values) > 1 else 1.0
