"""The grids that HDF-EOS describes in the text of a file's attributes."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import pyproj
from affine import Affine

from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.readers.cf import StoredArray
from localcov.rasters.decoding import numbers_in

#: The ellipsoids of GCTP, the projection package of HDF-EOS, by its numbers for them.
_SPHERES: dict[int, dict[str, Any]] = {
    0: {"ellps": "clrk66"},
    8: {"ellps": "GRS80"},
    12: {"datum": "WGS84"},
    19: {"R": 6370997},
    20: {"R": 6371228},
    21: {"R": 6371007.181},
}


def joined(attrs: Mapping[str, Any], name: str) -> str:
    """The text of the attribute ``name``, which goes on in ``name.1`` and so on if it is long."""
    parts = sorted(key for key in attrs if key.lower().startswith(name.lower()))
    return "".join(str(attrs[key]) for key in parts)


def value(inventory: str, name: str) -> str:
    """The text of one object of the core metadata, or nothing."""
    found = re.search(rf'OBJECT\s*=\s*{name}\s[^"]*?VALUE\s*=\s*"([^"]*)"', inventory)
    return found[1] if found else ""


def grids(attrs: Mapping[str, Any]) -> list[EosGrid]:
    texts = re.split(r"(?=GridName\s*=)", joined(attrs, "StructMetadata"))[1:]
    return [EosGrid(text) for text in texts]


def grid_of(grids: Sequence[EosGrid], name: str, array: StoredArray) -> EosGrid | None:
    """The grid that an array's dimensions name, or else that lists it, or else of its shape."""
    fitting = [grid for grid in grids if grid.axes(array.shape)]
    owners = {dim.partition(":")[2] for dim in array.dims or ()}
    named = [grid for grid in fitting if grid.name in owners]
    listing = [grid for grid in fitting if f'"{name}"' in grid.text]
    return next(iter(named or listing or fitting), None)


def _degrees(packed: float) -> float:
    """Degrees from DDDMMMSSS.SS. A number up to 360 is in plain degrees, as some products give."""
    if abs(packed) <= 360:
        return packed
    whole, rest = divmod(abs(packed), 1e6)
    return math.copysign(whole + rest // 1e3 / 60 + rest % 1e3 / 3600, packed)


@dataclass(frozen=True)
class EosGrid:
    text: str

    def item(self, key: str) -> str:
        found = re.search(rf"\b{key}\s*=\s*(\([^)]*\)|.*)", self.text)
        return found[1].strip().strip('"()') if found else ""

    @property
    def name(self) -> str:
        return self.item("GridName")

    @property
    def shape(self) -> tuple[int, int]:
        return int(self.item("YDim") or 0), int(self.item("XDim") or 0)

    def axes(self, shape: tuple[int, ...]) -> tuple[int, int] | None:
        """Those of an array's axes that could be this grid's rows and columns."""
        pairs = [(axis, axis + 1) for axis in reversed(range(len(shape) - 1))]
        pairs += [pair[::-1] for pair in pairs]
        return next(((y, x) for y, x in pairs if (shape[y], shape[x]) == self.shape), None)

    def named(self, dims: tuple[str, ...], shape: tuple[int, ...]) -> tuple[str, ...]:
        """``dims`` with the rows called y and the columns x."""
        declared = {"YDim", "XDim"} <= {*dims}
        axes = (dims.index("YDim"), dims.index("XDim")) if declared else self.axes(shape) or ()
        names = dict(zip(axes, "yx", strict=False))
        return tuple(names.get(axis, dim) for axis, dim in enumerate(dims))

    def placed(self) -> Grid:
        crs = self._crs()
        corners = numbers_in(f"{self.item('UpperLeftPointMtrs')},{self.item('LowerRightMtrs')}")
        if crs.is_geographic:
            corners = [_degrees(corner) for corner in corners] or [-180, 90, 180, -90]
        if len(corners) != 4:
            raise LocalcovError(f"its grid {self.name} has no corners: convert it with HEG")
        left, top, right, bottom = corners
        origin = self.item("GridOrigin")[-2:] or "UL"
        if origin[0] == "L" and top > bottom:
            top, bottom = bottom, top
        if origin[1] == "R" and right > left:
            left, right = right, left
        height, width = self.shape
        transform = Affine((right - left) / width, 0, left, 0, (bottom - top) / height, top)
        wkt = re.sub(r'^PROJCRS\["unknown"', 'PROJCRS["HDF-EOS grid"', crs.to_wkt())
        return Grid(("y", "x"), self.shape, transform, wkt, crs.is_geographic)

    def _crs(self) -> pyproj.CRS:
        kind = self.item("Projection").rpartition("GCTP_")[2]
        if kind == "GEO":
            return pyproj.CRS("EPSG:4326")
        p = numbers_in(self.item("ProjParams")) + [0.0] * 13
        earth = _SPHERES.get(int(self.item("SphereCode") or 12), _SPHERES[12])
        if p[0] > 0 and kind != "UTM":  # The second is the minor axis, or the eccentricity squared.
            minor = abs(p[1])
            earth = {"a": p[0], "b" if minor > 1 else "es": minor} if minor else {"R": p[0]}
        first, second, lon, lat = map(_degrees, p[2:6])
        centre = {"lon_0": lon, "x_0": p[6], "y_0": p[7]}
        cone = {"lat_1": first, "lat_2": second, "lat_0": lat, **centre}
        zone = int(self.item("ZoneCode") or 0)
        known: dict[str, dict[str, Any]] = {
            "SNSOID": {"proj": "sinu", **centre},
            "LAMAZ": {"proj": "laea", "lat_0": lat, **centre},
            "PS": {"proj": "stere", "lat_0": math.copysign(90, lat), "lat_ts": lat, **centre},
            "CEA": {"proj": "cea", "lat_ts": lat, **centre},
            "ALBERS": {"proj": "aea", **cone},
            "LAMCC": {"proj": "lcc", **cone},
            "UTM": {"proj": "utm", "zone": abs(zone)} | ({"south": True} if zone < 0 else {}),
        }
        if kind not in known:
            raise LocalcovError(
                f"it is HDF-EOS in the projection {kind}, which localcov does not know: convert "
                "it to GeoTIFF (HEG, or gdal_translate)"
            )
        return pyproj.CRS(known[kind] | earth)
