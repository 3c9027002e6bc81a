"""GRIB without ecCodes. GDAL gives every message the first one's grid, and names no unit."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import IO, Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from localcov.errors import LocalcovError
from localcov.io.location import Location
from localcov.io.readers.opened import Box, Opened, Request, check_band, choose

_EXTRA = "install localcov's extra 'formats' (pip install 'localcov[formats]')"


def open_with_gdal(location: Location, request: Request) -> Opened:
    from localcov.io.readers.gdal import open_gdal

    if not (tags := _tags(location)):
        raise LocalcovError(f"{location} is GRIB that GDAL cannot read: {_EXTRA}")
    bands, name = list(range(len(tags))), None
    if request.var is not None:
        if all(request.var != own["level"] for own in tags):
            name = choose(list(dict.fromkeys(t["GRIB_ELEMENT"] for t in tags)), request.var)
        bands = [n for n in bands if request.var in (tags[n]["level"], tags[n]["GRIB_ELEMENT"])]
    if request.band is not None:
        check_band(request.band, len(bands))
        bands = [bands[request.band - 1]]
    if not location.gdal_only:
        _refuse_other_grids(location, bands, len(tags))
    one = len(bands) == 1
    opened = open_gdal(location, Request(bands[0] + 1 if one else None, None, request.nodata))
    coords, attrs, advice = dict(opened.coords), dict(opened.attrs), opened.advice
    units = {tags[n].get("GRIB_UNIT", "").strip("[]") for n in bands}
    units = {"degC" if unit == "C" else unit for unit in units}
    if len(units) > 1:
        advice += (f"its layers differ in unit ({', '.join(sorted(units))}): choose with --var",)
    elif units - {"", "-"}:
        attrs["units"] = units.pop()
    times = [int(tags[n].get("GRIB_VALID_TIME", "0").split()[0]) for n in bands]
    if len({*times}) == 1:
        coords["time"] = xr.Variable((), np.datetime64(times[0], "s"), {"long_name": "time"})
    if not one and len(bands) < len(tags):
        coords["band"] = coords["band"][bands]
        shape, blocks = (len(bands), *opened.shape[1:]), (1, *opened.blocks[1:])
        opened = replace(
            opened, read=_BandSubset(opened.read, tuple(bands)), shape=shape, blocks=blocks
        )
    return replace(opened, coords=coords, attrs=attrs, advice=advice, name=name)


def gdal_names(location: Location) -> list[tuple[str, str]]:
    """NCEP's name for each field, and GDAL's for its level."""
    return [(own["GRIB_ELEMENT"], own["level"]) for own in _tags(location)]


def _tags(location: Location) -> list[dict[str, str]]:
    import rasterio

    from localcov.io.readers.gdal_access import Access

    try:
        with Access.to(location, None).open() as file:
            levels = zip(file.indexes, file.descriptions, strict=True)
            return [{"GRIB_ELEMENT": "", **file.tags(n), "level": level} for n, level in levels]
    except rasterio.errors.RasterioIOError:
        return []


def _refuse_other_grids(location: Location, bands: list[int], count: int) -> None:
    with location.open() as file:
        grids = list(_grid_sections(file))
    wanted = [grids[band] for band in bands] if len(grids) == count else grids
    if any(grid != grids[0] for grid in wanted):
        raise LocalcovError(
            f"its messages lie on different grids, and GDAL knows only the first: {_EXTRA}"
        )


def _grid_sections(file: IO[bytes]) -> Iterator[bytes]:
    """The bytes that define each field's grid. GDAL does not tell, so skip to them by lengths."""
    start = 0
    while file.seek(start) == start and (skipped := file.read(1032).find(b"GRIB")) >= 0:
        file.seek(start := start + skipped)
        head = file.read(16)
        old = head[7:8] == b"\x01"
        end = start + max(int.from_bytes(head[4:7] if old else head[8:]), 16)
        if old:
            file.seek(start + 8 + int.from_bytes(head[8:11]))
            # Either the number of a standard grid, or a section whose first bytes are of levels.
            yield file.read(32)[5:] if head[15] & 128 else head[14:15]
        at, grid = start + 16, b""
        while not old and at < end - 4:
            file.seek(at)
            section = file.read(5)
            if section[4:] == b"\x03":
                grid = file.read(min(int.from_bytes(section[:4]) - 5, 1024))
            elif section[4:] == b"\x07":
                yield grid
            at += int.from_bytes(section[:4]) or end
        start = end


@dataclass(frozen=True)
class _BandSubset:
    read: Callable[[Box], NDArray[Any]]
    bands: tuple[int, ...]

    def __call__(self, box: Box) -> NDArray[Any]:
        return np.concatenate([self.read((slice(n, n + 1), *box[1:])) for n in self.bands[box[0]]])
