"""The scientific data sets of an HDF4 file, such as a MODIS product, through pyhdf."""

import math
import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from localcov.errors import LocalcovError
from localcov.io.location import Location
from localcov.io.readers import hdf_eos
from localcov.io.readers.archives import Unpacked
from localcov.io.readers.cf import StoredArray, open_variable
from localcov.io.readers.opened import Box, Opened, Request, box_shape, choose
from localcov.io.readers.sets.dates import dates_in
from localcov.rasters.decoding import scale_and_offset

#: NumPy's type for each of HDF4's numbers for one.
_TYPES = {3: "u1", 5: "f4", 6: "f8", 20: "i1", 21: "u1", 22: "i2", 23: "u2", 24: "i4", 25: "u4"}
#: The library is not safe for threads.
_HDF4 = threading.RLock()
_MODIS = re.compile(r"M[OYC]D|VNP|VIP")
_AS_CF = re.compile(r"M[OYC]D(11|15|16|17|21|43)|_LST")


@contextmanager
def _file(path: str) -> Iterator[Any]:
    try:
        from pyhdf.SD import SD
    except ImportError:
        raise LocalcovError(
            "it is HDF4, which needs localcov's extra 'formats': pip install 'localcov[formats]'"
        ) from None
    with _HDF4:
        file = SD(path)
        try:
            yield file
        finally:
            file.end()


def open_hdf4(location: Location, request: Request) -> Opened:
    if not location.local:
        return Unpacked.of(location).open(partial(open_hdf4, request=request))
    with _file(location.url) as file:
        attrs = _attrs(file)
        found = list(_data_sets(location.url, file))
    grids, inventory = hdf_eos.grids(attrs), hdf_eos.joined(attrs, "CoreMetadata")
    product = " ".join(
        [hdf_eos.value(inventory, "SHORTNAME"), location.name, *(g.name for g in grids)]
    )
    names = [name for name, _ in found]
    arrays, placed, doubts = {}, {}, {}
    for name, array in found:
        grid = hdf_eos.grid_of(grids, name, array)
        path = name.replace("/", "_")
        path = f"{grid.name}/{path}" if grid and names.count(name) > 1 else path
        own, doubts[path] = _in_cf_terms(array.attrs, product)
        dims = tuple(dim.partition(":")[0] for dim in array.dims or ())
        arrays[path] = replace(
            array, attrs=own, dims=grid.named(dims, array.shape) if grid else dims
        )
        placed[path] = grid
    opened = open_variable(location, arrays, {}, request)
    chosen = choose([p for p in arrays if p.rpartition("/")[2] == opened.name], request.var)
    coords = dict(opened.coords)
    if grid := placed[chosen]:
        coords = {n: c for n, c in coords.items() if c.dims and not {*c.dims} & {"y", "x"}}
        coords |= grid.placed().coords()
    date = hdf_eos.value(inventory, "RANGEBEGINNINGDATE")
    if re.fullmatch(r"\d{4}-\d\d-\d\d", date) and "time" not in (*opened.dims, *coords):
        day = np.datetime64(date, "D")
        if "MCD43" in product:  # Since collection 6, it stands for the ninth of its 16 days.
            named = dates_in([f"{hdf_eos.value(inventory, 'LOCALGRANULEID')} {location.name}"])
            day = day if named is not None and named[0] == day else day + 8
        coords["time"] = xr.Variable((), day.astype("M8[s]"), {"long_name": "time"})
    return replace(opened, coords=coords, advice=opened.advice + doubts[chosen])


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
            yield name, StoredArray(_Reader(path, index), dims, shape, dtype, _attrs(data), blocks)
        finally:
            data.endaccess()


@dataclass(frozen=True)
class _Reader:
    path: str
    index: int

    def __call__(self, box: Box) -> NDArray[Any]:
        with _file(self.path) as file:
            data = file.select(self.index)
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
