"""The direction of north and the shape of pixels on a grid of 2-D latitudes and longitudes."""

import warnings
from collections.abc import Hashable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Self

import numpy as np
import pyproj
import xarray as xr
from numpy.typing import ArrayLike, NDArray
from scipy.ndimage import distance_transform_edt

from localcov.ground.coordinates import angle_of

#: The grid is sampled at this many nodes a side. Steps between them are long enough to
#: hide the rounding of float32 degrees, and the overlap of a scanner's sweeps.
_NODES = 49
WGS84 = pyproj.Geod(ellps="WGS84")
_Floats = NDArray[np.float64]
_NODE_CACHE: dict[str, _Floats] = {}


def _plane(raster: xr.DataArray, dims: tuple[Hashable, Hashable], axis: str) -> xr.Variable | None:
    """The raster's latitudes ("y") or longitudes ("x") as a 2-D array, if it has such."""
    planes = {
        str(name): plane
        for name, plane in raster.coords.variables.items()
        if {*dims} <= {*plane.dims} and plane.dtype.kind in "iuf" and angle_of(name, plane) == axis
    }
    if not planes:
        return None
    # WRF's true ones begin with X, and its CLAT and CLONG may be those of a rotated globe.
    plane = planes[min(planes, key=lambda name: (name[0] not in "xX", name))]
    return plane.isel({dim: 0 for dim in plane.dims if dim not in dims}).transpose(*dims)


def _nodes(size: int) -> NDArray[np.intp]:
    count = min(_NODES, max(min(size, 3), size // 4))
    return np.linspace(0, size - 1, count).round().astype(np.intp)


def _at_nodes(plane: xr.Variable) -> _Floats:
    """The values of a 2-D coordinate at the nodes. A lazy one is read once, and then cached."""
    name = plane.data.name if plane.chunks else None
    if name in _NODE_CACHE:
        return _NODE_CACHE[name]
    part = plane[_nodes(plane.shape[0]), _nodes(plane.shape[1])]
    found = np.asarray(part.compute(scheduler="synchronous"), float)
    if name:
        _NODE_CACHE[name] = found
    return found


@dataclass(frozen=True)
class Curved:
    """A curvilinear grid, as its latitudes and longitudes at a lattice of nodes."""

    shape: tuple[int, int]
    degrees: bytes = field(repr=False)

    @classmethod
    def of(cls, raster: xr.DataArray, dims: tuple[Hashable, Hashable]) -> Self | None:
        """Sample a raster's 2-D latitudes and longitudes. None if it has none that make a grid."""
        lat, lon = (_plane(raster, dims, axis) for axis in "yx")
        if lat is None or lon is None or min(lat.shape) < 2:
            return None
        degrees = np.array([_at_nodes(lat), _at_nodes(lon)]).tobytes()
        found = cls((lat.shape[0], lat.shape[1]), degrees)
        return found if np.isfinite(found._fields).all() else None

    def __reduce__(self) -> tuple[Any, ...]:
        return Curved, (self.shape, self.degrees)

    @cached_property
    def _fields(self) -> _Floats:
        """At each node, the upward direction and the steps of a column and a row, from the Earth's
        centre in metres. Those are smooth across the poles and the date line."""
        nodes = [_nodes(size) for size in self.shape]
        lat, lon = np.frombuffer(self.degrees).reshape(2, *map(len, nodes))
        lat, lon = np.radians(np.where((abs(lat) <= 90) & (abs(lon) <= 720), [lat, lon], np.nan))
        up = np.array([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])
        place = WGS84.a / np.sqrt(1 - WGS84.es * up[2] ** 2) * up
        place[2] *= 1 - WGS84.es
        steps = [
            np.gradient(place, at, axis=axis, edge_order=2 if len(at) > 2 else 1)
            for axis, at in ((2, nodes[1]), (1, nodes[0]))
        ]
        # Ocean models leave zeros over land, from which the steps to real places are wild.
        area = (np.cross(steps[0], steps[1], axis=0) * up).sum(axis=0)
        with warnings.catch_warnings(action="ignore"):
            real = np.isfinite(area) & (area != 0)
            good = real & (area * np.median(area[real]) > 0)
            for length in (np.linalg.norm(step, axis=0) for step in steps):
                good &= length < 10 * np.median(length[real])
        if not good.any():
            return np.full((3, 3, *area.shape), np.nan)
        rows, columns = distance_transform_edt(~good, return_distances=False, return_indices=True)
        return np.array([up, *steps])[..., rows, columns]

    def _weights(self, axis: int, at: _Floats) -> _Floats:
        nodes = _nodes(self.shape[axis])
        return np.array([np.interp(at, nodes, row) for row in np.eye(len(nodes))]).T

    def axes(self, rows: ArrayLike, columns: ArrayLike, *, crossed: bool = False) -> _Floats:
        """The matrices from (column, row) steps to metres east and north, at pairs of ``rows`` and
        ``columns`` or, if ``crossed``, at all their combinations."""
        down, across = (self._weights(i, np.atleast_1d(at)) for i, at in enumerate((rows, columns)))
        by_row = down @ self._fields
        up, *steps = by_row @ across.T if crossed else (by_row * across).sum(axis=-1)
        lon = np.arctan2(up[1], up[0])
        east = np.array([-np.sin(lon), np.cos(lon), 0 * lon])
        north = np.cross(up / np.linalg.norm(up, axis=0), east, axis=0)
        found = [[(way * step).sum(axis=0) for step in steps] for way in (east, north)]
        return np.moveaxis(np.array(found), (0, 1), (-2, -1))

    @cached_property
    def typical(self) -> _Floats:
        """The matrix of the middle pixel."""
        return self.axes((self.shape[0] - 1) / 2, (self.shape[1] - 1) / 2)[0]
