"""From values as they are stored to floats in which missing is NaN."""

import math
import re
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from localcov.errors import LocalcovError
from localcov.numerics import Array, Booleans

_RANGE_ATTRS = frozenset({"valid_range", "valid_min", "valid_max"})
_MARKER_ATTRS = ("_FillValue", "missing_value", "nodata", "nodatavals")
_PACKING_ATTRS = ("scale_factor", "add_offset", "scales", "offsets", "_Unsigned")
#: The attributes that say how values are stored, and that are false of decoded ones.
STORAGE_ATTRS = _RANGE_ATTRS.union(_MARKER_ATTRS, _PACKING_ATTRS)
#: Markers this large are written with all sorts of rounding (-3.4e38, -3.40282e38).
_HUGE = 1e30
#: The names of MODIS's and VIIRS's reflectances and vegetation indices, and of their grids.
_DIVIDING = re.compile(r"(M[OYC]D|VNP|VJ\d)(09|13)|VIP\d\d|_Grid_\w*VI")
#: Warnings for the user.
Advice = tuple[str, ...]


def float_type(stored: DTypeLike) -> np.dtype[Any]:
    """The smallest of float32 and float64 that holds a stored type."""
    stored = np.dtype(stored)
    if stored.kind not in "biuf":
        how = " (take the modulus, say)" if stored.kind == "c" else ""
        raise LocalcovError(f"a raster must hold real numbers, not {stored}: convert it first{how}")
    return np.dtype(np.float32 if np.result_type(stored, np.float32).itemsize == 4 else np.float64)


def numbers_in(value: Any) -> list[float]:
    """The numbers in an attribute, which may be a list, or text."""
    if isinstance(value, str):
        value = value.strip("{}[] ").replace(",", " ").split()
    found = []
    for item in np.ravel(np.asarray(value, object)):
        with suppress(TypeError, ValueError):
            found.append(item if isinstance(item, int) else float(item))
    return found


def scale_and_offset(attrs: Mapping[Any, Any]) -> tuple[float, float]:
    scales, offsets = (numbers_in(attrs.get(name, ())) for name in ("scale_factor", "add_offset"))
    return next(iter(scales), 1.0), next(iter(offsets), 0.0)


@dataclass(frozen=True)
class Decoding:
    """How to read stored values. Markers and the valid range are in stored terms, as in CF."""

    stored: np.dtype[Any]
    markers: tuple[float, ...] = ()
    low: float = -math.inf
    high: float = math.inf
    scale: float = 1.0
    offset: float = 0.0
    #: Signed integers that stand for unsigned ones, which NetCDF 3 lacks.
    unsigned: bool = False

    @classmethod
    def of(cls, stored: DTypeLike, attrs: Mapping[Any, Any]) -> Self:
        """The decoding that a variable's CF attributes ask for."""
        stored = np.dtype(stored)
        float_type(stored)
        unsigned = stored.kind == "i" and str(attrs.get("_Unsigned")).lower() == "true"

        def read(name: str) -> list[float]:
            values = numbers_in(attrs.get(name, ()))
            return [v + 256**stored.itemsize if unsigned and v < 0 else v for v in values]

        scale, offset = scale_and_offset(attrs)
        if not (math.isfinite(scale + offset) and scale):
            raise LocalcovError(f"its scale is {scale} and its offset {offset}: correct them")
        markers = tuple(v for name in _MARKER_ATTRS for v in read(name) if math.isfinite(v))
        ends = read("valid_range")[:2]
        low, high = sorted(ends) if len(ends) == 2 else (-math.inf, math.inf)
        low, high = max([low, *read("valid_min")]), min([high, *read("valid_max")])
        if stored.kind != "f" and _range_is_float(attrs):
            # Against CF, but common: floats on packed integers give the range once unpacked.
            low, high = sorted((end - offset) / scale for end in (low, high))
            low, high = low - 0.25, high + 0.25
        return cls(stored, markers, low, high, scale, offset, unsigned)

    @classmethod
    def pending(cls, raster: xr.DataArray) -> Self:
        """The decoding that xarray or rioxarray has left undone."""
        attrs, encoding = dict(raster.attrs), raster.encoding
        for name in {"scales", "offsets"} & attrs.keys():
            if len(set(numbers_in(attrs[name]))) > 1:
                raise LocalcovError(
                    f"the bands have different {name}, which were not applied: open the file "
                    "with localcov.open_raster"
                )
        if not _is_as_read(raster):
            attrs = {key: value for key, value in attrs.items() if key not in _RANGE_ATTRS}
        decoding = cls.of(raster.dtype, attrs)
        done = cls.of(float, {key: encoding.get(key) for key in ("scale_factor", "add_offset")})
        if done.packed and not _range_is_float(attrs):  # The range speaks of the packed values.
            ends = decoding.low - 0.5, decoding.high + 0.5
            low, high = sorted(end * done.scale + done.offset for end in ends)
            decoding = replace(decoding, low=low, high=high)
        # Unwritten chunks of a Zarr 3 array come as its fill value, which xarray does not mask.
        fills = [v for v in numbers_in(encoding.get("fill_value")) if v and math.isfinite(v)]
        fills = [fill * done.scale + done.offset for fill in fills]
        return replace(decoding, markers=(*decoding.markers, *fills))

    @property
    def packed(self) -> bool:
        """Whether a scale or an offset has to be applied."""
        return (self.scale, self.offset) != (1, 0)

    @property
    def dtype(self) -> np.dtype[Any]:
        """Packed values become float64: float32 would add rounding noise to their increments."""
        return np.dtype(np.float64) if self.packed else float_type(self.stored)

    @property
    def step(self) -> float | None:
        """The distance between two neighbouring values of an integer type."""
        return abs(self.scale) if self.stored.kind in "iu" else None

    def step_of(self, raster: xr.DataArray) -> float | None:
        """`step`, or else that of the integers from which xarray made ``raster``."""
        stored = raster.encoding.get("dtype", raster.encoding.get("rasterio_dtype", float))
        if self.step is None and np.dtype(stored).kind in "iu":
            return abs(self.scale * scale_and_offset(raster.encoding)[0])
        return self.step

    def advice(self, raster: xr.DataArray, samples: list[Array]) -> Iterator[str]:
        """Warnings where a raster's attributes and encoding do not settle how to decode it."""
        encoding = raster.encoding
        if "compressors" in encoding and numbers_in(encoding.get("_FillValue")) == [0]:
            yield (
                "xarray has read every 0 as missing, because that is the store's fill value: if "
                "zeros are data, open it with localcov.open_raster"
            )
        if _is_as_read(raster):
            return
        if self.packed:
            yield (
                "its attributes scale_factor and add_offset are applied: if a calculation has "
                "done that already, drop them"
            )
        ends = Decoding.of(float, {key: raster.attrs.get(key) for key in _RANGE_ATTRS})
        if any(((values < ends.low) | (values > ends.high)).any() for values in samples):
            yield (
                "values outside its valid range are taken as data, since the attribute may date "
                "from before a calculation: if they are gaps, set them to NaN"
            )

    def with_nodata(self, nodata: float | None) -> Self:
        """Add the user's marker to the declared ones. NaN sets those aside instead."""
        if nodata is None:
            return self
        if math.isnan(nodata):
            return replace(self, markers=())
        markers = [nodata]
        if self.packed and self.step and not self._holds(nodata):
            markers.append(round((nodata - self.offset) / self.scale, 3))
        return replace(self, markers=(*self.markers, *markers))

    def _holds(self, value: float) -> bool:
        """Whether the stored integer type can hold ``value``."""
        limits = np.iinfo(f"{'u' if self.unsigned else self.stored.kind}{self.stored.itemsize}")
        return float(value).is_integer() and limits.min <= value <= limits.max

    def __call__(self, stored: Array) -> Array:
        """Decode an array, which may be masked. It is copied only if something changes."""
        tests = [np.ma.getmaskarray(stored)] if np.ma.is_masked(stored) else []
        stored = np.asarray(np.ma.getdata(stored))
        if self.unsigned:
            stored = stored.view(stored.dtype.str.replace("i", "u"))
        with np.errstate(over="ignore", invalid="ignore"):
            tests = [test for test in (*tests, *self._tests(stored)) if test.any()]
            values = stored.astype(self.dtype, copy=bool(tests) or self.packed)
            if self.packed:
                values *= self.scale
                values += self.offset
        for test in tests:
            np.copyto(values, np.nan, where=test)
        return values

    def _tests(self, stored: Array) -> list[Booleans]:
        """Boolean masks of the missing values: one for each marker and each end of the range."""
        tests = [stored < self.low] if self.low > -math.inf else []
        tests += [stored > self.high] if self.high < math.inf else []
        if stored.dtype.kind == "b":
            return tests + [stored == marker for marker in self.markers]
        if stored.dtype.kind != "f":
            # Past 2**53, a marker has been rounded on its way here as a float.
            near = [stored.astype(float) == m for m in set(self.markers) if abs(m) > 2**53]
            return tests + near + [stored == int(m) for m in set(self.markers) if self._holds(m)]
        for marker in set(self.markers):
            if abs(marker) >= _HUGE:
                tests.append(stored >= 0.99 * marker if marker > 0 else stored <= 0.99 * marker)
            else:  # A marker may have passed through float32 on its way here.
                forms = {marker, float(np.float32(marker))}
                tests += [stored == form for form in forms if form or not marker]
        return [*tests, np.isinf(stored)]


def with_multiplier(attrs: Mapping[Any, Any], product: str) -> tuple[dict[Any, Any], Advice]:
    """``attrs`` with a ``scale_factor`` to multiply by, and advice if it may be a divisor.

    Some products give 10000 for 0.0001, and files that are converted from them keep that.
    ``product`` holds the names of the file and of what it was made from.
    """
    scale, offset = scale_and_offset(attrs)
    if not (scale >= 10 and math.log10(scale).is_integer()):
        return dict(attrs), ()
    if _DIVIDING.search(product):
        line = f"its scale of {scale:g} is taken as a divisor, as MODIS and VIIRS mean it"
        return {**attrs, "scale_factor": 1 / scale, "add_offset": -offset / scale}, (line,)
    line = (
        f"it is multiplied by its scale of {scale:g}: if that is a divisor, make it {1 / scale:g}"
    )
    return dict(attrs), (line,) * (scale >= 1000)


def _range_is_float(attrs: Mapping[Any, Any]) -> bool:
    return any(np.asarray(attrs[name]).dtype.kind == "f" for name in _RANGE_ATTRS & attrs.keys())


def _is_as_read(raster: xr.DataArray) -> bool:
    """Whether the values are still those of a file: xarray drops the encoding in arithmetic."""
    return raster.dtype.kind != "f" or bool({"dtype", "rasterio_dtype"} & raster.encoding.keys())
