"""What a table's coordinates mean, and distances on the ground."""

from __future__ import annotations

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pyproj
from numpy.typing import ArrayLike

from localcov.errors import LocalcovError
from localcov.numerics.arrays import Floats

LONGITUDES = ("longitude", "lon", "long", "lng")
LATITUDES = ("latitude", "lat")
X_NAMES = ("x", "easting", *LONGITUDES)
Y_NAMES = ("y", "northing", *LATITUDES)
PLANE = "plane"
_LONGITUDE_WORDS = {*LONGITUDES, "longitud", "longitudine", "länge", "längengrad", "lond", "londd"}
_LATITUDE_WORDS = {*LATITUDES, "latitud", "latitudine", "breite", "breitengrad", "latd", "latdd"}


def _words(name: str) -> set[str]:
    return set(re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower()))


def name_degrees(x: str, y: str) -> bool:
    """Whether two names, such as lon_dd and decimalLatitude, are a longitude and a latitude."""
    return bool(_words(str(x)) & _LONGITUDE_WORDS and _words(str(y)) & _LATITUDE_WORDS)


def parse_crs(crs: Any) -> pyproj.CRS:
    try:
        return pyproj.CRS.from_user_input(crs)
    except pyproj.exceptions.CRSError as error:
        raise LocalcovError(
            f"crs must be a code such as EPSG:4326, a WKT or PROJ text, or {PLANE}, not {crs!r}"
        ) from error


@dataclass(frozen=True)
class Ground:
    """The names of two coordinates and their reference system.

    Coordinates come as rows of (x, y), which is (longitude, latitude) if ``geographic``.
    """

    x: str = "x"
    y: str = "y"
    crs_wkt: str | None = None

    @classmethod
    def of(cls, x: str, y: str, crs: Any = None) -> Ground:
        """Go by ``crs``, or else by the names. ``"plane"`` takes any coordinates as they are."""
        if crs is None and name_degrees(x, y):
            crs = "EPSG:4326"
        flat = crs is None or (isinstance(crs, str) and crs.lower() == PLANE)
        return cls(x, y, None if flat else parse_crs(crs).to_wkt())

    @cached_property
    def geographic(self) -> bool:
        return bool(self.crs_wkt and pyproj.CRS(self.crs_wkt).is_geographic)

    @cached_property
    def unit(self) -> str:
        """The unit of distances."""
        if self.crs_wkt is None:
            return "map unit"
        unit = pyproj.CRS(self.crs_wkt).axis_info[0].unit_name
        return "m" if self.geographic or unit == "metre" else unit

    def length(self, distance: float) -> str:
        """A distance in words."""
        unit = "" if self.crs_wkt is None else f" {self.unit}"
        if unit == " m" and distance >= 10_000:
            distance, unit = distance / 1000, " km"
        return (f"{distance:,.0f}" if 100 <= distance < 1e9 else f"{distance:.3g}") + unit

    @cached_property
    def _ellipsoid(self) -> tuple[float, float]:
        shape = pyproj.CRS(self.crs_wkt).get_geod() or pyproj.Geod(ellps="WGS84")
        return shape.a, shape.es

    def check(self, xy: Floats, what: str) -> None:
        """Refuse degrees that are not on the globe."""
        if not self.geographic:
            return
        for name, values, limit in ((self.x, xy[:, 0], 360), (self.y, xy[:, 1], 90)):
            if (beyond := np.abs(values) > limit).any():
                row = int(np.argmax(beyond))
                raise LocalcovError(
                    f"{name} is {values[row]:.10g} in record {row + 1} of {what}, beyond ±{limit}°:"
                    f" correct it, or give --crs {PLANE} if the coordinates are not degrees"
                )

    def embed(self, xy: ArrayLike) -> Floats:
        """Cartesian coordinates for a spatial index: the plane, or metres from the Earth's centre.

        Straight lines between these fall short of the ground by 0.1% at 1,000 km.
        """
        xy = np.asarray(xy, dtype=float)
        if not self.geographic:
            return xy
        radius, es = self._ellipsoid
        up = self.axes(xy)[..., 2, :]
        return radius / np.sqrt(1 - es * up[..., 2:] ** 2) * up * [1, 1, 1 - es]

    def axes(self, xy: ArrayLike) -> Floats:
        """For each place, the rows east, north (and up) as directions among `embed`'s."""
        xy = np.asarray(xy, dtype=float)
        if not self.geographic:
            return np.broadcast_to(np.eye(2), (*xy.shape[:-1], 2, 2))
        lon, lat = np.radians(xy[..., 0] % 360), np.radians(xy[..., 1])
        east = [-np.sin(lon), np.cos(lon), 0 * lon]
        north = [-np.sin(lat) * np.cos(lon), -np.sin(lat) * np.sin(lon), np.cos(lat)]
        up = [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
        return np.stack([np.stack(row, axis=-1) for row in (east, north, up)], axis=-2)

    def offsets(self, xy: ArrayLike, centre: ArrayLike) -> Floats:
        """East and north of ``centre``, in a plane that keeps distance and direction from it.

        Several centres broadcast against ``xy``.
        """
        steps = self.embed(xy) - self.embed(centre)
        if not self.geographic:
            return steps
        flat = np.einsum("...ij,...j->...i", self.axes(centre)[..., :2, :], steps)
        diameter = 2 * self._ellipsoid[0]
        arc = diameter * np.arcsin(np.minimum(np.linalg.norm(steps, axis=-1) / diameter, 1))
        return flat * (arc / np.maximum(np.linalg.norm(flat, axis=-1), 1e-300))[..., None]

    def unwrap(self, xy: Floats) -> Floats:
        """The same places, with longitudes that do not jump within the region that they cover."""
        if not self.geographic or not len(xy):
            return xy
        lon = np.unique(xy[:, 0] % 360)
        gaps = np.diff(lon, append=lon[0] + 360)
        if np.ptp(xy[:, 0]) <= 360 - gaps.max() + 1e-9 or gaps.max() < 30:
            return xy
        west = (lon[(np.argmax(gaps) + 1) % len(lon)] + 180) % 360 - 180 - 1e-9
        return np.column_stack([xy[:, 0] - 360 * np.floor((xy[:, 0] - west) / 360), xy[:, 1]])

    def centre(self, xy: Floats) -> Floats:
        """The middle of the box round ``xy``: a centre for one plane that holds them all."""
        xy = self.unwrap(xy)
        return (xy.min(axis=0) + xy.max(axis=0)) / 2
