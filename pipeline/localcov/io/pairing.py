"""Pair the layers of a second raster with those of the first, by their labels."""

import itertools
import json
import warnings
from collections import Counter
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.io.readers.sets.dates import dates_in
from localcov.metadata import keys
from localcov.numerics.arrays import Integers

#: Labels as text, under their kind: "names", "dates" or "numbers".
Labels = dict[str, list[str]]
#: The start of a year. An ISO date cut to 19, 16, 10, 7 or 4 characters names a second, a minute,
#: a day, a month or a year.
_START, _WIDTHS = "0000-01-01 00:00:00", (19, 16, 10, 7, 4)
_REMEDY = "give it one for each, or take one layer of each raster (--band N and FILE:N, or a file)"


def matched(second: xr.DataArray, like: xr.DataArray, what: str, spare: int = 0) -> xr.DataArray:
    """``second``, from `second_raster`, with its layers in the order and dimensions of ``like``.

    A single layer serves all. A layer of ``like`` with no partner is an error, unless ``spare``
    layers are allowed, as for guides. Then it gets NaN, and a dimension that has no partners at
    all is kept, under the name ``spare_<dim>``.
    """
    spatial = second.dims[-2:]
    free = [d for d in like.dims if d not in spatial] + [n for n in like.coords if not like[n].ndim]
    for dim in second.dims[:-2]:
        size, theirs = second.sizes[dim], _labels(second, dim)
        others = [dim] if dim in free else [d for d in free if d not in second.dims]
        others = [d for d in others if like[d].size > 1 or size > spare]
        ways = [(d, *way) for d in others for way in _ways(_labels(like, d), theirs, d == dim)]
        own, labels, at = max(ways, key=lambda way: (way[2] >= 0).mean(), default=(None, [], None))
        alike = [d for d in others if like[d].size == size and (d == dim or not spare)]
        if at is None and len(alike) == 1:
            own, at = alike[0], np.arange(size)
            if _is_labelled(theirs) and _is_labelled(_labels(like, own)):
                _warn(f"{what} has other labels along {dim} than the raster: paired by position")
        elif at is None and not spare:
            raise LocalcovError(
                f"{what} has {size} layers along {dim}, and the raster other layers: give one for "
                "all (FILE:NAME picks a band or variable), or one for each"
            )
        if at is not None and (lone := [labels[i] for i in np.flatnonzero(at < 0)]):
            more = f" and {len(lone) - 3} more" * (len(lone) > 3)
            lack = f"{what} has no single layer for {', '.join(lone[:3])}{more}"
            lack = lack.replace(_START[10:], "")
            if not spare or (len(lone) == len(at) and size > spare):
                raise LocalcovError(f"{lack}: {_REMEDY}")
            if len(lone) == len(at):
                _warn(f"{lack}, so each of its layers guides them all")
                at = None
            else:
                _warn(f"{lack}, so they are filled without it")
        second = second.drop_vars([n for n, c in second.coords.items() if dim in c.dims])
        if at is None:
            second = second.rename({dim: f"spare_{dim}"})
            continue
        free.remove(own)
        encoding = second.encoding
        if not np.array_equal(at, np.arange(size)):
            second = second.isel({dim: at if len(at) > 1 else at[0]})
        if (at < 0).any():
            second = second.where(xr.Variable(dim, at >= 0))
        second = second.rename({dim: own}) if len(at) > 1 and own != dim else second
        second.encoding = encoding
    return second


def in_years_of(second: xr.DataArray, like: xr.DataArray, what: str) -> xr.DataArray:
    """``second`` unlabelled and in the order of ``like``, if it has its days in other years."""
    for dim, own in itertools.product(second.dims[:-2], like.dims):
        theirs, ours = _labels(second, dim).get("dates", []), _labels(like, own).get("dates", [])
        if theirs and len(theirs) == len(ours) and _by_date(ours, theirs).max() < 0:
            years = int(min(ours)[:4]) - int(min(theirs)[:4])
            at = _by_date(ours, [f"{int(date[:4]) + years:04}{date[4:]}" for date in theirs])
            if at.min() >= 0:
                _warn(f"{what} has other years: pairing {ours[0][:10]} with {theirs[at[0]][:10]}")
                labels = [name for name, c in second.coords.items() if dim in c.dims]
                return second.drop_vars(labels).isel({dim: at})
    return second


def warn_of_one_date(second: xr.DataArray, like: xr.DataArray, what: str) -> None:
    """Say so if ``second`` is one dated layer, and ``like`` has other dates."""
    ours, theirs = ([*filter(None, map(dates_of, a.coords.values()))] for a in (like, second))
    if second.ndim == 2 and ours and theirs:
        days = {date[:10] for dates in theirs for date in dates}
        dates = max(ours, key=lambda dates: (len(dates), dates[0][:10] in days))
        if other := [date[:10] for date in dates if date[:10] not in days]:
            _warn(f"{what} has the date {min(days)}, but is also laid on {other[0]}: check that")


def dates_of(coordinate: xr.DataArray) -> list[str]:
    """A coordinate's dates in any calendar, as ISO text to the second. Empty if it has none."""
    if coordinate.ndim > 1 or coordinate.dtype.kind not in "MO":
        return []
    values = np.atleast_1d(coordinate.values)
    if hasattr(values[0], "calendar"):
        return list(xr.CFTimeIndex(values).round("s").strftime("%Y-%m-%d %H:%M:%S"))
    if values.dtype.kind == "M" or hasattr(values[0], "year"):
        return list(map(str, pd.to_datetime(values, utc=True).tz_localize(None).round("s")))
    return []


def _labels(raster: xr.DataArray, dim: Hashable) -> Labels:
    """What the layers along ``dim``, or a scalar coordinate of that name, are called."""
    found: Labels = {}
    along = [c for name, c in raster.coords.items() if name == dim or c.dims == (dim,)]
    along.sort(key=lambda c: c.name != dim)
    if dim in raster.coords and not dates_of(along[0]):
        values = np.atleast_1d(along[0].values)
        if values.dtype.kind in "iuf":
            found["numbers"] = [f"{v:.6g}" if v % 1 else f"{v:.0f}" for v in values.tolist()]
            names = json.loads(along[0].attrs.get(keys.NAMES, "{}"))
            values = np.array([names[n] for n in found["numbers"] if n in names])
        if len(values) == along[0].size:
            texts = pd.Index(values.astype(str) if values.dtype.kind == "S" else values)
            found["names"] = [str(text).strip().casefold() for text in texts]
            if (dates := dates_in(list(map(str, texts)))) is not None:
                along.append(xr.DataArray(dates))
    if dated := next(filter(None, map(dates_of, along)), None):
        found["dates"] = dated
    if dim == "band" and found.get("numbers") == [str(n + 1) for n in range(raster[dim].size)]:
        found["count"] = found.pop("numbers")
    return found


def _is_labelled(labels: Labels) -> bool:
    """A file's bands are counted from 1 whatever they hold, so that is no label."""
    return bool(labels.keys() - {"count"})


def _ways(ours: Labels, theirs: Labels, namesakes: bool) -> list[tuple[list[str], Integers]]:
    """Each way to pair two dimensions: our labels, and the index of each one's partner or -1."""
    ways = []
    for kind in "names", "dates", "numbers":
        if kind in ours and kind in theirs:
            at = (_by_date if kind == "dates" else _partners)(ours[kind], theirs[kind])
            # Names with nothing in common, or numbers of another dimension, tell of other things.
            if {"names": at.max(), "dates": 0, "numbers": 0 if namesakes else at.min()}[kind] >= 0:
                ways.append((ours[kind], at))
    for kinds in [("numbers", "count"), ("count", "numbers")] * (namesakes and not ways):
        at = _partners(ours.get(kinds[0], [""]), theirs.get(kinds[1], []))
        if at.min() >= 0:  # Bands that were picked from a file, or put in another order.
            ways.append((ours[kinds[0]], at))
    return ways


def _partners(ours: list[str], theirs: list[str]) -> Integers:
    if ours == theirs:
        return np.arange(len(ours))
    counts = Counter(theirs)
    index = {label: i for i, label in enumerate(theirs) if counts[label] == 1}
    return np.array([index.get(label, -1) for label in ours])


def _by_date(ours: list[str], theirs: list[str]) -> Integers:
    """Partners at the finest resolution that gives the most, so long as it confuses no layers."""
    best = _partners(ours, theirs)
    for width in _WIDTHS[1:]:
        cut = [[date[:width] for date in dates] for dates in (ours, theirs)]
        whole = [all(date[width:] == _START[width:] for date in dates) for dates in (ours, theirs)]
        apart = len({*cut[0]}) == len({*ours})
        # A daily layer serves each hour of its day. Months must be stamped as months on one side.
        if len({*cut[1]}) == len({*theirs}) and (apart or (width >= 10 and whole[1])):
            at = _partners(*cut)
            if width >= 10 and (at >= 0).sum() > (best >= 0).sum():
                best = at
            elif width < 10 and any(whole) and at.min() >= 0 > best.min():
                _warn(f"paired by month or year, as {ours[0][:10]} with {theirs[at[0]][:10]}")
                return at
    return best


def _warn(message: str) -> None:
    warnings.warn(message, LocalcovWarning, stacklevel=4)
