"""HDF4 files such as MODIS's, through pyhdf, and the grids that HDF-EOS describes in text."""

import math
import re
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pyproj
import xarray as xr
from affine import Affine

from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.location import Location
from localcov.io.readers.archives import Unpacked
from localcov.io.readers.cf import StoredArray, open_variable
from localcov.io.readers.opened import Box, Opened, Request, box_shape
from localcov.io.readers.stack import dates_in
from localcov.numerics import Array
from localcov.rasters.decoding import numbers_in, scale_and_offset

#: NumPy's type for each of HDF4's numbers for one.
_TYPES = {3: "u1", 5: "f4", 6: "f8", 20: "i1", 21: "u1", 22: "i2", 23: "u2", 24: "i4", 25: "u4"}
#: The library is not safe for threads.
_HDF4 = threading.RLock()
_MODIS = re.compile(r"M[OYC]D|VNP|VIP")
_AS_CF = re.compile(r"M[OYC]D(11|15|16|17|21|43)|_LST")
#: The ellipsoids of GCTP, the projection package of HDF-EOS, by its numbers for them.
_SPHERES: dict[int, dict[str, Any]] = {
    0: {"ellps": "clrk66"},
    8: {"ellps": "GRS80"},
    12: {"datum": "WGS84"},
    19: {"R": 6370997},
    20: {"R": 6371228},
    21: {"R": 6371007.181},
}


def open_hdf4(location: Location, request: Request) -> Opened:
    if not location.local:
        return Unpacked(location).open(partial(open_hdf4, request=request))
    with _file(location.url) as file:
        attrs = _attrs(file)
        found = list(_data_sets(location.url, file))
    grids, inventory = eos_grids(attrs), _joined(attrs, "CoreMetadata")
    short_name = _core_value(inventory, "SHORTNAME")
    product = " ".join([short_name, location.name, *(grid.name for grid in grids)])
    names = [name for name, _ in found]
    arrays, placed, doubts = {}, {}, {}
    for name, array in found:
        grid = _grid_of(grids, name, array)
        path = name.replace("/", "_")
        path = f"{grid.name}/{path}" if grid and names.count(name) > 1 else path
        own, doubts[path] = _in_cf_terms(array.attrs, product)
        dims = tuple(dim.partition(":")[0] for dim in array.dims or ())
        dims = grid.named(dims, array.shape) if grid else dims
        arrays[path] = replace(array, attrs=own, dims=dims)
        placed[path] = grid
    opened = open_variable(location, arrays, {}, request)
    coords = dict(opened.coords)
    if grid := placed[opened.path]:
        coords = {n: c for n, c in coords.items() if c.dims and not {*c.dims} & {"y", "x"}}
        coords |= grid.placed().coords()
    date = _core_value(inventory, "RANGEBEGINNINGDATE")
    if re.fullmatch(r"\d{4}-\d\d-\d\d", date) and "time" not in (*opened.dims, *coords):
        day = np.datetime64(date, "D")
        if "MCD43" in product:  # Since collection 6, it stands for the ninth of its 16 days.
            named = dates_in([f"{_core_value(inventory, 'LOCALGRANULEID')} {location.name}"])
            day = day if named is not None and named[0] == day else day + 8
        coords["time"] = xr.Variable((), day.astype("M8[s]"), {"long_name": "time"})
    return replace(opened, coords=coords, advice=opened.advice + doubts[opened.path])


@contextmanager
def _file(path: str) -> Iterator[Any]:
    try:
        from pyhdf.SD import SD
    except ImportError:
        message = "it is HDF4, which needs localcov's extra 'formats'"
        raise LocalcovError(f"{message}: pip install 'localcov[formats]'") from None
    with _HDF4:
        file = SD(path)
        try:
            yield file
        finally:
            file.end()


def _attrs(node: Any) -> dict[str, Any]:
    found = node.attributes().items()
    return {key: value.rstrip("\0") if isinstance(value, str) else value for key, value in found}


def _data_sets(path: str, file: Any) -> Iterator[tuple[str, StoredArray]]:
    """Each data set with its name. It is read by its number, since two grids may use one name."""
    for index in range(file.info()[0]):
        data = file.select(index)
        try:
            name, rank, sizes, kind, _ = data.info()
            if kind not in _TYPES:
                continue
            shape, dtype = tuple(np.atleast_1d(sizes).tolist()), np.dtype(_TYPES[kind])
            dims = tuple(data.dim(axis).info()[0] for axis in range(rank))
            # A compressed set may have to be unpacked from its start, so whole rows are best.
            blocks = (1,) * (rank - 1) + shape[-1:]
            read = partial(_read_box, path, index)
            yield name, StoredArray(read, dims, shape, dtype, _attrs(data), blocks)
        finally:
            data.endaccess()


def _read_box(path: str, index: int, box: Box) -> Array:
    with _file(path) as file:
        data = file.select(index)
        try:
            return data.get([int(p.start) for p in box], [int(n) for n in box_shape(box)])
        finally:
            data.endaccess()


def _in_cf_terms(attrs: Mapping[str, Any], product: str) -> tuple[dict[str, Any], tuple[str, ...]]:
    """``attrs`` with CF's scale and offset, and advice. ``product`` holds the file's names.

    In HDF4, ``scale_factor`` and ``add_offset`` seldom mean what CF says. The value is:

    - scale × (stored − offset) by HDF4's own rule, and in MODIS's atmosphere products;
    - scale × stored + offset in MODIS land temperature and emissivity (11, 21), 15 to 17 and 43;
    - stored / scale in MODIS reflectance and vegetation indices (09, 13), whose scale is 10, 100...
    """
    scale, offset = scale_and_offset(attrs)
    scale, modis, doubt = scale or 1.0, _MODIS.search(product), None
    if scale >= (10 if modis else 1000) and math.log10(scale).is_integer():
        doubt = f"divided by its scale of {scale:g}, as in MODIS's vegetation indices"
        scale, offset = 1 / scale, -offset / scale
    elif offset and not _AS_CF.search(product):
        if 0 < abs(offset) < 1:  # As a count of stored steps, this would make no sense.
            doubt = "scale × stored + offset"
        else:
            doubt, offset = "scale × (stored − offset), by HDF4's rule", -offset * scale
    dropped = "scale_factor_err", "add_offset_err", "calibrated_nt"
    kept = {key: value for key, value in attrs.items() if key not in dropped}
    advice = (f"its values are taken as {doubt}: check their range",) if doubt and not modis else ()
    return kept | {"scale_factor": scale, "add_offset": offset}, advice


def _joined(attrs: Mapping[str, Any], name: str) -> str:
    """The text of the attribute ``name``, which goes on in ``name.1`` and so on if it is long."""
    parts = sorted(key for key in attrs if key.lower().startswith(name.lower()))
    return "".join(str(attrs[key]) for key in parts)


def _core_value(inventory: str, name: str) -> str:
    """The text of one object of the core metadata, or nothing."""
    found = re.search(rf'OBJECT\s*=\s*{name}\s[^"]*?VALUE\s*=\s*"([^"]*)"', inventory)
    return found[1] if found else ""


def eos_grids(attrs: Mapping[str, Any]) -> "list[EosGrid]":
    texts = re.split(r"(?=GridName\s*=)", _joined(attrs, "StructMetadata"))[1:]
    return [EosGrid(text) for text in texts]


def _grid_of(grids: "Sequence[EosGrid]", name: str, array: StoredArray) -> "EosGrid | None":
    """The grid that an array's dimensions name, or else that lists it, or else of its shape."""
    fitting = [grid for grid in grids if grid.axes(array.shape)]
    owners = {dim.partition(":")[2] for dim in array.dims or ()}
    named = [grid for grid in fitting if grid.name in owners]
    listing = [grid for grid in fitting if f'"{name}"' in grid.text]
    return next(iter(named or listing or fitting), None)


class EosGrid:
    """One grid of HDF-EOS's structural metadata."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.name = self.item("GridName")
        self.shape = int(self.item("YDim") or 0), int(self.item("XDim") or 0)

    def item(self, key: str) -> str:
        found = re.search(rf"\b{key}\s*=\s*(\([^)]*\)|.*)", self.text)
        return found[1].strip().strip('"()') if found else ""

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
        return Grid.placed(self.shape, transform, wkt)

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
            message = f"it is HDF-EOS in the projection {kind}, which localcov does not know"
            raise LocalcovError(f"{message}: convert it to GeoTIFF (HEG, or gdal_translate)")
        return pyproj.CRS(known[kind] | earth)


def _degrees(packed: float) -> float:
    """Degrees from DDDMMMSSS.SS. A number up to 360 is in plain degrees, as some products give."""
    if abs(packed) <= 360:
        return packed
    whole, rest = divmod(abs(packed), 1e6)
    return math.copysign(whole + rest // 1e3 / 60 + rest % 1e3 / 3600, packed)
