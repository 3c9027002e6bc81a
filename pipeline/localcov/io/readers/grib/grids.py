"""Where the points of a GRIB message lie, and in what order it stores them."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyproj
from affine import Affine
from numpy.typing import NDArray

from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.readers.grib.messages import message_at

_ANGULAR = ("regular_ll", "regular_gg", "rotated_ll", "rotated_gg")
#: The keys of the steps in x and y.
_PROJECTED = {
    "lambert": ("DxInMetres", "DyInMetres"),
    "polar_stereographic": ("DxInMetres", "DyInMetres"),
    "mercator": ("DiInMetres", "DjInMetres"),
    "lambert_azimuthal_equal_area": (
        "xDirectionGridLengthInMetres",
        "yDirectionGridLengthInMetres",
    ),
}
_NO_ROWS = {
    "reduced": "a reduced grid, whose rows differ in length",
    "sh": "spherical harmonics",
    "unstructured": "an unstructured grid",
    "healpix": "a HEALPix grid",
}


@dataclass(frozen=True)
class Layout:
    grid: Grid
    westward: bool
    northward: bool
    by_columns: bool
    #: Every second line runs the other way.
    zigzag: bool
    #: Columns to move from the end to the start, so that the globe begins at 180 W.
    roll: int

    def north_up(self, values: NDArray[Any]) -> NDArray[Any]:
        lines = values.reshape(self.grid.shape[:: -1 if self.by_columns else 1])
        if self.zigzag:
            lines[1::2] = lines[1::2, ::-1].copy()
        rows = lines.T if self.by_columns else lines
        rows = rows[:: -1 if self.northward else 1, :: -1 if self.westward else 1]
        return np.roll(rows, self.roll, axis=1) if self.roll else rows


def layout_of(path: str, place: Any) -> Layout | None:
    """The grid and scanning order of a message; None for a projection that is left to GDAL."""
    with message_at(path, place) as m:
        kind = m["gridType"]
        if what := _NO_ROWS.get(kind.partition("_")[0]):
            raise LocalcovError(
                f"it is GRIB on {what}, not a raster: ask its source for a regular grid, or "
                "interpolate it to one (cdo remapbil)"
            )
        if kind not in (*_ANGULAR, *_PROJECTED) or m.get("angleOfRotationInDegrees"):
            return None
        height, width = m["Ny"], m["Nx"]
        westward, northward = bool(m["iScansNegatively"]), bool(m["jScansPositively"])
        x, y = m["longitudeOfFirstGridPointInDegrees"], m["latitudeOfFirstGridPointInDegrees"]
        if kind in _ANGULAR:
            crs = _angular_crs(m)
            span = (m["longitudeOfLastGridPointInDegrees"] - x) * (-1 if westward else 1)
            rise = m["latitudeOfLastGridPointInDegrees"] - y
            dx, dy = (span % 360 or 360) / max(width - 1, 1), abs(rise) / max(height - 1, 1)
            if abs(dx * width - 360) < dx / 10:
                dx = 360 / width  # The first edition rounds to a thousandth of a degree.
            dx, dy, northward = dx if width > 1 else dy or 1.0, dy or dx, rise > 0
        else:
            text = m["projString"]
            if kind == "polar_stereographic" and (
                m["projectionCentreFlag"] & 128 or "ts=-" in text
            ):
                # For the first edition, ecCodes gives northern latitudes at either pole.
                text = re.sub(r"(lat_ts|lat_0)=-?", r"\1=-", text)
            crs = pyproj.CRS(text)
            x, y = pyproj.Proj(crs)(x, y)
            dx, dy = (m[key] for key in _PROJECTED[kind])
        order = bool(m["jPointsAreConsecutive"]), bool(m.get("alternativeRowScanning"))
    west, north, roll = x - westward * dx * (width - 1), y + northward * dy * (height - 1), 0
    if kind in _ANGULAR:
        west = (west + 180) % 360 - 180
        if dx == 360 / width:  # As GDAL shows it.
            roll = math.floor((west + 180) / dx + 1e-6)
    transform = Affine(dx, 0, west - (roll + 0.5) * dx, 0, -dy, north + dy / 2)
    wkt = re.sub('"(unknown|undefined)"', f'"GRIB {kind}"', crs.to_wkt(), count=1)
    grid = Grid(("y", "x"), (height, width), transform, wkt, crs.is_geographic)
    return Layout(grid, westward, northward, *order, roll)


def _angular_crs(message: Any) -> pyproj.CRS:
    if message.get("earthIsOblate"):
        earth = {"a": message["earthMajorAxisInMetres"], "b": message["earthMinorAxisInMetres"]}
    else:
        earth = {"R": message["radius"]}
    if not message["gridType"].startswith("rotated"):
        return pyproj.CRS({"proj": "longlat", **earth})
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": -message["latitudeOfSouthernPoleInDegrees"],
        "grid_north_pole_longitude": message["longitudeOfSouthernPoleInDegrees"] % 360 - 180,
        "earth_radius": earth.get("R") or earth["a"],
    }
    return pyproj.CRS.from_cf(pole)
