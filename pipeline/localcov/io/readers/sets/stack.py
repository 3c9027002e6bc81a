"""Files of the same ground on different dates, as one raster with a dimension ``time``."""

from __future__ import annotations

import itertools
import os
import warnings
from collections.abc import Hashable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from localcov.ground.grid import Grid
from localcov.io.readers.opened import Box, Opened, box_shape, check_header
from localcov.io.readers.sentinel2 import folder_advice
from localcov.io.readers.sets.dates import checked_days, dates_in
from localcov.io.readers.sets.mosaic import Boxes, MosaicReader, merged_header, mismatch
from localcov.io.readers.sets.tile import Tile, TilesMismatch

TIME = "time"
_TIME_NAMES = (TIME, "valid_time", "t", "date", "year")
#: Tags that may date a file, surest first. TIFF's own often tells only when it was written.
_TAGS = ("time_coverage_start", "acquisition", "date_acquired", "sensing_time", "datetime", "date")


@dataclass(frozen=True)
class Times:
    #: The times that each file holds.
    values: Sequence[NDArray[Any]]
    attrs: Mapping[str, Any] = field(default_factory=dict)
    #: "names" or "tags", if the times are guessed from those.
    guessed_from: str | None = None


def times_of(tiles: Sequence[Tile], boxes: Boxes) -> Times | None:
    """The files' times, if they are a series. Neighbours taken on different days are a mosaic."""
    repeated = len(np.unique(boxes, axis=0)) < len(boxes)
    times = next(_candidates(tiles, repeated), None)
    if times is None or all(np.array_equal(own, times.values[0]) for own in times.values):
        return None
    return times if repeated or _mostly_overlap(boxes) else None


def _candidates(tiles: Sequence[Tile], guess: bool) -> Iterator[Times]:
    """Ways to date the files, surest first."""
    found = [_time_coordinate(tile.header) for tile in tiles]
    own = None
    if len(timed := [c for c in found if c is not None]) == len(tiles):
        values = [np.atleast_1d(c.values) for c in timed]
        kinds = {(type(v[0]), c.attrs.get("units")) for v, c in zip(values, timed, strict=True)}
        if len(kinds) == 1 and not any(pd.isna(v).any() for v in values):
            own = Times(values, timed[0].attrs)
    if own and tiles[0].header.is_item:
        yield own
    # Files that all give one time were often made from a template.
    if own and len({v[0] for v in own.values}) == 1 and all(len(v) == 1 for v in own.values):
        own = None
    if own and own.values[0].dtype.kind in "MO":
        yield own
    single = all(c.size == 1 for c in timed)
    paths = [str(tile.location).split("::")[0] for tile in tiles]
    # What lies above the folder that holds them all is no part of their names.
    above = itertools.takewhile(
        lambda parts: len({*parts}) == 1, zip(*(p.split("/") for p in paths), strict=False)
    )
    shared = len("/".join(parts[0] for parts in above))
    namings = [os.path.basename(path) for path in paths], [path[shared:] for path in paths]
    for names in namings if single else ():
        if (dates := dates_in(names)) is not None:
            dates, doubtful = checked_days(names, dates)
            yield Times(list(dates[:, None]), guessed_from="names" if doubtful else None)
    if own:
        yield own
    if guess and single:
        for names in namings:
            if (dates := dates_in(names, guess=True)) is not None and len({*dates}) > 1:
                yield Times(list(dates[:, None]), guessed_from="names")
        if (dates := _dates_in_tags(tiles)) is not None:
            yield Times(list(dates[:, None]), guessed_from="tags")


def _time_coordinate(opened: Opened) -> xr.Variable | None:
    """A file's coordinate of time: one along a layer dimension, or else a single value."""

    def is_time(name: Hashable, c: xr.Variable) -> bool:
        if c.dtype.kind == "O":
            return hasattr(c.values.flat[0], "calendar")
        named = str(name).lower() in _TIME_NAMES or c.attrs.get("axis") == "T"
        return c.dtype.kind == "M" or (named and c.dtype.kind in "iuf")

    found = [
        (-c.ndim, str(name).lower() not in _TIME_NAMES, order, c)
        for order, (name, c) in enumerate(opened.coords.items())
        if c.ndim <= 1 and {*c.dims} <= {*opened.dims[:-2]} and is_time(name, c)
    ]
    return min(found)[-1] if found else None


def _time_axis(opened: Opened) -> int | None:
    coordinate = _time_coordinate(opened)
    if coordinate is not None and coordinate.dims:
        return opened.dims.index(coordinate.dims[0])
    return next((n for n, dim in enumerate(opened.dims[:-2]) if str(dim).lower() == TIME), None)


def _dates_in_tags(tiles: Sequence[Tile]) -> NDArray[np.datetime64] | None:
    """The dates in the files' metadata, if all have one and all differ."""
    from localcov.io.readers.gdal_access import Access

    dates = []
    for count, tile in enumerate(tiles, 1):
        with suppress(Exception), warnings.catch_warnings(action="ignore"):
            with Access.to(tile.location, None).open() as file:
                tags = file.tags(ns="IMAGERY") | file.tags()
            key = next(key for word in _TAGS for key in tags if word in key.lower())
            text = tags[key].replace(":", "-", 2) if tags[key][4] == ":" else tags[key]
            dates.append(pd.to_datetime(text, utc=True, format="ISO8601").tz_localize(None))
        if len(dates) < count:
            return None
    found = np.array(dates, "M8[s]")
    # Files that were written in one go are seconds apart.
    return found if np.ptp(found) >= np.timedelta64(1, "h") else None


def _mostly_overlap(boxes: Boxes) -> bool:
    """Whether most files share most of their ground with another, as Landsat's scenes do."""
    from scipy.spatial import KDTree

    others = boxes[KDTree(boxes).query(boxes, k=2)[1][:, 1]]
    sides = np.minimum(boxes, others)[:, 2:] - np.maximum(boxes, others)[:, :2]
    both = sides.clip(0).prod(axis=1)
    either = sum((b[:, 2:] - b[:, :2]).prod(axis=1) for b in (boxes, others)) - both
    return bool(np.mean(both > either / 2) > 0.5)


def stack(tiles: Sequence[Tile], boxes: Boxes, grid: Grid, times: Times) -> Opened:
    """The files as layers along ``time``. Those of one date form a mosaic on the common grid."""
    whole = merged_header(tiles)
    axes = [_time_axis(tile.header) for tile in tiles]
    kept = [n for n in range(len(whole.dims) - 2) if n != axes[0]]
    layers, dims = tuple(whole.shape[n] for n in kept), tuple(whole.dims[n] for n in kept)
    groups: dict[tuple[Any, ...], list[int]] = {}
    for index, (tile, own) in enumerate(zip(tiles, times.values, strict=True)):
        sizes, axis = list(tile.header.shape[:-2]), axes[index]
        if (1 if axis is None else sizes.pop(axis)) != len(own) or tuple(sizes) != layers:
            raise mismatch(tiles, tile, "other bands or layers than")
        if tile.header.name != whole.name:
            raise TilesMismatch(
                f"{tile.location} holds another variable: give a pattern that leaves it out"
            )
        groups.setdefault((axis, *own), []).append(index)
    labels = np.unique(np.concatenate(times.values))
    shape = (len(labels), *layers, *grid.shape)
    check_header(shape)
    parts = tuple(
        _DatedMosaic(
            MosaicReader.of([tiles[n] for n in members], boxes[members], whole.dtype),
            np.searchsorted(labels, times.values[members[0]]),
            key[0],
        )
        for key, members in groups.items()
    )
    spans = np.array([(part.steps.min(), part.steps.max()) for part in parts])
    same_ground = (boxes == boxes[0]).all() and grid == tiles[0].header.grid
    coords = {
        name: c
        for name, c in whole.coords.items()
        if name != TIME and {*c.dims} <= {*dims, *(grid.dims if same_ground else ())}
        if c.dims or (same_ground and "crs_wkt" in c.attrs)
    }
    coords |= {} if same_ground and not grid.transform else grid.coords()
    attrs = {key: value for key, value in times.attrs.items() if key != "bounds"}
    coords[TIME] = xr.Variable((TIME,), labels, {"long_name": TIME} | attrs)
    advice = whole.advice
    if not (whole.is_item or whole.decoding.offset):
        advice += folder_advice(str(tiles[0].location), labels)
    if times.guessed_from:
        advice += (
            f"its files are taken as {len(labels)} dates from {labels[0]} to {labels[-1]}, by "
            f"their {times.guessed_from}: if that is wrong, put YYYY-MM-DD in each name",
        )
    run = 1 if parts[0].axis is None else whole.blocks[parts[0].axis]
    blocks = whole.blocks[-2:] if same_ground else (1, 1)
    return replace(
        whole,
        read=_StackReader(parts, spans, whole.dtype),
        dims=(TIME, *dims, *grid.dims),
        shape=shape,
        blocks=(run, *(whole.blocks[n] for n in kept), *blocks),
        coords=coords,
        advice=advice,
    )


@dataclass(frozen=True, eq=False)
class _DatedMosaic:
    """The files that hold one date, or one run of dates."""

    read: MosaicReader
    #: Where in the stack each of their times belongs.
    steps: NDArray[np.intp]
    #: Their own axis of time, if they have one.
    axis: int | None


@dataclass(frozen=True, eq=False)
class _StackReader:
    tiles: tuple[_DatedMosaic, ...]
    #: The first and the last step of the stack that each of `tiles` holds.
    spans: NDArray[np.intp]
    dtype: np.dtype[Any]

    def __call__(self, box: Box) -> NDArray[Any]:
        values = np.full(box_shape(box), np.nan, self.dtype)
        (start, stop), rest = (box[0].start, box[0].stop), box[1:]
        for index in np.flatnonzero((self.spans[:, 0] < stop) & (self.spans[:, 1] >= start)):
            part = self.tiles[index]
            wanted = np.flatnonzero((part.steps >= start) & (part.steps < stop)).tolist()
            if not wanted:
                continue
            if (axis := part.axis) is None:
                found = part.read(rest)[None]
            else:
                own = slice(wanted[0], wanted[-1] + 1)
                found = np.moveaxis(part.read((*rest[:axis], own, *rest[axis:])), axis, 0)
            for step in wanted:
                target = values[part.steps[step] - start]
                np.copyto(target, found[step - wanted[0]], where=np.isnan(target))
        return values
