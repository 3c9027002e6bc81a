"""Files of the same ground on different dates: how each is dated, and the stack along ``time``."""

import os
import re
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from localcov.ground.grid import Grid
from localcov.io.readers import mosaic
from localcov.io.readers.formats import check_header
from localcov.io.readers.mosaic import Boxes, Tile, TilesMismatch
from localcov.io.readers.opened import Box, Opened, Pixels, Reader, Selection, box_shape
from localcov.numerics import Array, Integers

#: From this day on, with processing baseline 04.00, Sentinel-2's counts have an offset of 1000.
SENTINEL2_OFFSET_SINCE = np.datetime64("2022-01-25")
_TIME_NAMES = ("time", "valid_time", "t", "date", "year")
#: Tags that may date a file, surest first. TIFF's own often tells only when it was written.
_TAGS = ("time_coverage_start", "acquisition", "date_acquired", "sensing_time", "datetime", "date")

# After _c comes the day on which NOAA created a file.
_YEAR = r"(?<!\d)(?<!_c)(?P<year>1[89]\d\d|2[01]\d\d)"
_CLOCK = (
    r"(?:(?:[Tt]|[-_. ][Tt]?(?=\d\d(?:[Zz]|[-_:h]?\d\d))|(?=\d))(?P<hour>[01]\d|2[0-3])"
    r"(?:[-_:h]?(?P<minute>[0-5]\d)(?:[-_:]?(?P<second>[0-5]\d))?)?)?(?!\d)"
)
#: Ways to write a day, surest first.
_DAYS = (
    r"(?<![A-Za-z])(?:A|doy)" + _YEAR + r"(?P<ordinal>\d{3})" + _CLOCK,  # MODIS, VIIRS, AppEEARS
    r"^L[A-Z]\d{7}(?P<year>\d{4})(?P<ordinal>\d{3})[A-Z]{3}",  # Landsat scenes
    r"_s" + _YEAR + r"(?P<ordinal>\d{3})(?P<hour>\d\d)(?P<minute>\d\d)(?P<second>\d\d)\d_",  # GOES
    _YEAR + r"(?P<mark>[-_./])(?P<month>\d\d?)(?P=mark)(?P<day>\d\d?)" + _CLOCK,
    _YEAR + r"(?P<month>\d\d)(?P<day>\d\d)" + _CLOCK,  # Landsat products, Sentinel
    _YEAR + r"(?P<ordinal>\d{3})" + _CLOCK,  # HLS
)
#: What may be a date, and may as well be a tile's number.
_GUESSES = (
    _YEAR + r"[-_./](?P<ordinal>\d{3})(?!\d)",
    r"(?<!\d)(?P<day>\d\d)(?P<mark>[-_.])(?P<month>\d\d)(?P=mark)" + _YEAR + r"(?!\d)",
    _YEAR + r"[-_./Mm]?(?P<month>\d\d)(?!\d)",
    _YEAR + r"[-_./](?P<month>\d)(?!\d)",
    _YEAR + r"(?!\d)",
)
#: In these products' names any later date is that of processing.
_FIRST_DATE_ONLY = re.compile(r"L[A-Z]\d\d_|S[1-6][A-DP]_|M[OYC]D\d\d|V[NJ]")
_Dates = NDArray[np.datetime64]


@dataclass(frozen=True)
class _Times:
    #: The times that each file holds.
    values: Sequence[Array]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    #: "names" or "tags", if the times are guessed from those.
    guessed_from: str | None = None


def combined(tiles: Sequence[Tile], bounds: Sequence[float] | None) -> Opened:
    """Files as a stack if they are a series. Neighbours taken on different days are a mosaic."""
    if len(tiles) == 1:
        return tiles[0].header
    tiles = [_with_rows_like(tile, tiles[0].grid) for tile in tiles]
    tiles = mosaic.with_one_step(tiles, bounds)
    boxes, grid = mosaic.place(tiles)
    repeated = len(np.unique(boxes, axis=0)) < len(boxes)
    times = _times(tiles, guess=repeated)
    differ = times and not all(np.array_equal(own, times.values[0]) for own in times.values)
    if times and differ and (repeated or _mostly_overlap(boxes)):
        return _stack(tiles, boxes, grid, times)
    return mosaic.mosaic(tiles, boxes, grid)


def _with_rows_like(tile: Tile, other: Grid) -> Tile:
    """The tile with its rows running as those of ``other`` do, north or south."""
    grid, last = tile.grid, tile.grid.shape[0] - 1
    if not grid.transform or grid.rotated or grid.affine.e * other.affine.e >= 0:
        return tile
    read = Selection(tile.header.read, -2, range(last, -1, -1))
    return Tile(tile.location, replace(tile.header, read=read), grid.moved((last, -1, 0, 1)))


def _mostly_overlap(boxes: Boxes) -> bool:
    """Whether most files share most of their ground with another, as Landsat's scenes do."""
    from scipy.spatial import KDTree

    others = boxes[KDTree(boxes).query(boxes, k=2)[1][:, 1]]
    sides = np.minimum(boxes, others)[:, 2:] - np.maximum(boxes, others)[:, :2]
    both = sides.clip(0).prod(axis=1)
    either = sum((b[:, 2:] - b[:, :2]).prod(axis=1) for b in (boxes, others)) - both
    return bool(np.mean(both > either / 2) > 0.5)


def _stack(tiles: Sequence[Tile], boxes: Boxes, grid: Grid, times: _Times) -> Opened:
    """The files as layers along ``time``. Those of one date form a mosaic on the common grid."""
    whole = mosaic.merged_header([tile.header for tile in tiles])
    first_axis = _time_axis(tiles[0].header)
    kept = [n for n in range(len(whole.dims) - 2) if n != first_axis]
    layers, dims = tuple(whole.shape[n] for n in kept), tuple(whole.dims[n] for n in kept)
    labels = np.unique(np.concatenate(times.values))
    parts, corners, places = [], [], []
    for tile, own, box in zip(tiles, times.values, boxes, strict=True):
        header, steps = tile.header, np.searchsorted(labels, own)
        sizes, axis = list(header.shape[:-2]), _time_axis(header)
        if (1 if axis is None else sizes.pop(axis)) != len(own) or tuple(sizes) != layers:
            raise mosaic.mismatch(tiles, tile, "other bands or layers than")
        if header.name != whole.name:
            remedy = "give a pattern that leaves it out"
            raise TilesMismatch(f"{tile.location} holds another variable: {remedy}")
        timed = _TimeFirst(header.read, axis, steps - steps.min(), header.dtype)
        shape = (int(np.ptp(steps)) + 1, *layers, *tile.grid.shape)
        parts.append(Pixels(timed, shape, header.dtype, tile.location))
        corners.append((steps.min(), *(0 for _ in layers), *box[:2]))
        places.append((box.tobytes(), axis, steps.tobytes()))
    shape = (len(labels), *layers, *grid.shape)
    check_header(shape)
    mosaic.refuse_same_ground(tiles, places)
    same_ground = (boxes == boxes[0]).all() and grid == tiles[0].header.grid
    coords = {
        name: c
        for name, c in whole.coords.items()
        if name != "time" and {*c.dims} <= {*dims, *(grid.dims if same_ground else ())}
        if c.dims or (same_ground and "crs_wkt" in c.attrs)
    }
    coords |= {} if same_ground and not grid.transform else grid.coords()
    attrs = {key: value for key, value in times.attrs.items() if key != "bounds"}
    coords["time"] = xr.Variable(("time",), labels, {"long_name": "time"} | attrs)
    advice = whole.advice
    if not (whole.is_item or whole.decoding.offset) and _spans_sentinel2_offset(tiles[0], labels):
        advice += (
            "its dates span 25 January 2022, when Sentinel-2's counts gained an offset of 1000, "
            "which is not taken off here: check for a step, or give the STAC items",
        )
    if times.guessed_from:
        advice += (
            f"its files are taken as {len(labels)} dates from {labels[0]} to {labels[-1]}, by "
            f"their {times.guessed_from}: if that is wrong, put YYYY-MM-DD in each name",
        )
    run = 1 if first_axis is None else whole.blocks[first_axis]
    sides = whole.blocks[-2:] if same_ground else (1, 1)
    blocks = (run, *(whole.blocks[n] for n in kept), *sides)
    whole = replace(whole, dims=("time", *dims, *grid.dims), shape=shape, blocks=blocks)
    read = mosaic.MosaicReader(parts, corners, whole.dtype)
    return replace(whole, read=read, coords=coords, advice=advice)


def _spans_sentinel2_offset(tile: Tile, dates: Array) -> bool:
    """Whether plain files such as ``tile`` may be counts from before and after the offset came."""
    path = str(tile.location)
    named = re.search(r"\bS2[A-D]?_|(?i:sentinel.?2)|[\W_]B(0\d|8A)[\W_]", path)
    spans = dates.dtype.kind == "M" and dates[0] < SENTINEL2_OFFSET_SINCE <= dates[-1]
    return bool(named and spans and not re.search(r"SCL|HLS\.", path))


@dataclass(frozen=True, eq=False)
class _TimeFirst:
    """Reads a file with the stack's times, from its own earliest on, as the first axis."""

    read: Reader
    #: Its own axis of time, if it has one, and where each of those times belongs.
    axis: int | None
    steps: Integers
    dtype: np.dtype[Any]

    def __call__(self, box: Box) -> Array:
        times, rest, axis = box[0], box[1:], self.axis
        if axis is None:
            return self.read(rest)[None]
        values = np.full(box_shape(box), np.nan, self.dtype)
        wanted = np.flatnonzero((self.steps >= times.start) & (self.steps < times.stop)).tolist()
        if wanted:
            own = slice(wanted[0], wanted[-1] + 1)
            found = np.moveaxis(self.read((*rest[:axis], own, *rest[axis:])), axis, 0)
            for index in wanted:
                target = values[self.steps[index] - times.start]
                np.copyto(target, found[index - own.start], where=np.isnan(target))
        return values


def _times(tiles: Sequence[Tile], guess: bool) -> _Times | None:
    """The files' times by the surest way that dates them all. ``guess`` allows doubtful ways."""
    timed = [c for tile in tiles if (c := _time_coordinate(tile.header)) is not None]
    values = [np.atleast_1d(c.values) for c in timed]
    kinds = {(type(v[0]), c.attrs.get("units")) for v, c in zip(values, timed, strict=True)}
    single = all(len(v) == 1 for v in values)
    alike = len(timed) == len(tiles) and len(kinds) == 1
    # Files that all give one time were often made from a template.
    trusted = tiles[0].header.is_item or not single or len({v[0] for v in values}) > 1
    usable = alike and trusted and not any(pd.isna(v).any() for v in values)
    own = _Times(values, timed[0].attrs) if usable else None
    if not single or (own and (tiles[0].header.is_item or values[0].dtype.kind in "MO")):
        return own
    paths = [str(tile.location).split("::")[0] for tile in tiles]
    # What lies above the folder that holds them all is no part of their names.
    above = os.path.commonprefix([path.split("/") for path in paths])  # noqa: RUF071
    shared = len("/".join(above))
    namings = [os.path.basename(path) for path in paths], [path[shared:] for path in paths]
    for names in namings:
        if (dates := dates_in(names)) is not None:
            dates, doubtful = _checked_days(names, dates)
            return _Times(list(dates[:, None]), guessed_from="names" if doubtful else None)
    if own or not guess:
        return own
    for names in namings:
        if (dates := dates_in(names, guess=True)) is not None and len({*dates}) > 1:
            return _Times(list(dates[:, None]), guessed_from="names")
    dates = _dates_in_tags(tiles)
    return None if dates is None else _Times(list(dates[:, None]), guessed_from="tags")


def _time_coordinate(opened: Opened) -> xr.Variable | None:
    """A file's coordinate of time: one along a layer dimension, or else a single value."""

    def is_time(name: Hashable, c: xr.Variable) -> bool:
        if c.dtype.kind == "O":
            return hasattr(c.values.flat[0], "calendar")
        named = str(name).lower() in _TIME_NAMES or c.attrs.get("axis") == "T"
        return c.dtype.kind == "M" or (named and c.dtype.kind in "iuf")

    along = [(n, c) for n, c in opened.coords.items() if {*c.dims} <= {*opened.dims[:-2]}]
    along.sort(key=lambda pair: (-pair[1].ndim, str(pair[0]).lower() not in _TIME_NAMES))
    return next((c for name, c in along if c.ndim <= 1 and is_time(name, c)), None)


def _time_axis(opened: Opened) -> int | None:
    coordinate = _time_coordinate(opened)
    if coordinate is not None and coordinate.dims:
        return opened.dims.index(coordinate.dims[0])
    return next((n for n, dim in enumerate(opened.dims[:-2]) if str(dim).lower() == "time"), None)


def _dates_in_tags(tiles: Sequence[Tile]) -> _Dates | None:
    """The dates in the files' metadata, if all have one and all differ."""
    from localcov.io.readers.gdal import Access

    dates = []
    for tile in tiles:
        try:
            with warnings.catch_warnings(action="ignore"), Access.to(tile.location).open() as file:
                tags = file.tags(ns="IMAGERY") | file.tags()
                text = next(tags[key] for word in _TAGS for key in tags if word in key.lower())
                text = text.replace(":", "-", 2) if text[4] == ":" else text
                dates.append(pd.to_datetime(text, utc=True, format="ISO8601").tz_localize(None))
        except Exception:
            return None
    found = np.array(dates, "M8[s]")
    # Files that were written in one go are seconds apart.
    return found if np.ptp(found) >= np.timedelta64(1, "h") else None


def dates_in(names: Sequence[str], guess: bool = False) -> _Dates | None:
    """A date for each name, if all have one written alike. ``guess`` tries the doubtful ways."""
    for pattern in map(re.compile, _GUESSES if guess else _DAYS):
        found = []
        for name in names:
            if not (dates := list(_matches(pattern, name))):
                break
            found.append(dates[:1] if _FIRST_DATE_ONLY.match(name) else dates)
        else:
            # A date that all names share, such as a version's, tells nothing.
            columns = list(zip(*found, strict=False))
            return np.array(next((c for c in columns if len({*c}) > 1), columns[0]), "M8[s]")
    return None


def _matches(pattern: re.Pattern[str], name: str) -> Iterator[datetime]:
    for match in pattern.finditer(name):
        parts = {k: int(v) for k, v in match.groupdict().items() if v and v.isdigit()}
        ordinal = parts.pop("ordinal", 1)
        with suppress(ValueError):
            start = datetime(**{"month": 1, "day": 1} | parts)  # type: ignore[arg-type]
            if (date := start + timedelta(ordinal - 1)).year == start.year:
                yield date


def _checked_days(names: Sequence[str], days: _Dates) -> tuple[_Dates, bool]:
    """The dates meant by names in which `dates_in` found ``days``, and whether in doubt."""
    # What looks like a day may count the dekads or pentads of a month, or be that of processing.
    months = days.astype("M8[M]")
    steps = (days - months).astype("m8[D]").astype(int)
    one_digit = all(re.search(r"\d{4}[-_.]\d\d[-_.][1-6](?!\d)", name) for name in names)
    if one_digit and all("chirp" in name.lower() for name in names):
        return days + steps * np.timedelta64(9 if steps.max() < 3 else 4, "D"), True
    other = dates_in(names, guess=True)
    other = days if other is None or len({*other}) == 1 else other
    if (other.astype("M8[Y]") != days.astype("M8[Y]")).any():
        return days if len({*days}) > 1 else other, True
    return days, one_digit or ({*steps} in ({0, 1, 2}, {*range(6)}) and len({*months}) > 1)
