"""Results from the tables that they were written to, which record no attributes."""

import itertools
from collections.abc import Iterable, Sequence
from contextlib import suppress

import pandas as pd
import xarray as xr

from localcov.ground.polygons import GEOMETRY
from localcov.metadata import Flag, flag_attrs
from localcov.points.places import PLACE


def places_in(frame: pd.DataFrame, layers: Sequence[str] = ()) -> xr.Dataset:
    """Places, whose x and y are the first two columns. Each has a row for each of ``layers``."""
    x, y = frame.columns[:2]
    numbers = frame.groupby(list(layers)).cumcount() if layers else frame.index
    found = xr.Dataset.from_dataframe(frame.assign(**{PLACE: numbers}).set_index([PLACE, *layers]))
    for name, dim in itertools.product(list(found), layers):
        if (first := found.variables[name].isel({dim: 0})).broadcast_equals(found.variables[name]):
            found[name] = first
    found = found.drop_vars(PLACE)
    if GEOMETRY in found:
        found.coords[GEOMETRY] = found[GEOMETRY].assign_attrs(frame.attrs)
    if str(y).lower() in ("lat", "latitude"):
        found[y].attrs["units"] = "degrees_north"
    return found.set_coords([x, y, *(n for n in found if found[n].dtype.kind in "OTU")])


def series_in(
    frame: pd.DataFrame, first: str, once: tuple[str, ...], along: str = ""
) -> xr.Dataset:
    """Series, whose rows are told apart by the columns before ``first``.

    Columns whose names end as in ``once`` repeat one value all along a series. A series runs along
    the columns whose names start with ``along``, or else along the likeliest, which is put last.
    """
    split = max(list(frame.columns).index(first), 1)
    dims, count = list[str](), 1
    for name in frame.columns[:split]:
        # One that tells no more rows apart, such as a station's height, is no dimension.
        if (distinct := len(frame.drop_duplicates([*dims, name]))) > count:
            dims, count = [*dims, name], distinct
    dims = dims or [frame.columns[0]]
    for name in dims:
        if frame[name].dtype.kind not in "iufM":
            with suppress(ValueError):
                dates = pd.to_datetime(frame[name], format="ISO8601", utc=True)
                frame[name] = dates.dt.tz_localize(None)
    values = frame.drop_duplicates(dims).set_index(dims)
    found = xr.Dataset.from_dataframe(values)
    scalars = [name for name in frame.columns[split:] if str(name).endswith(once)]
    constant = {
        dim: all((found[name].max(dim) > found[name].min(dim)).sum() == 0 for name in scalars)
        for dim in dims
    }
    dims.sort(key=lambda dim: (constant[dim], found[dim].dtype.kind == "M", found.sizes[dim]))
    own = [dim for dim in dims if along and str(dim).startswith(along)] or dims[-1:]
    return found.assign({name: found[name].max(own) for name in scalars}).transpose(*dims)


def with_flags(result: xr.Dataset, flags: Iterable[Flag]) -> xr.Dataset:
    """Say what the numbers in a table's column of flags mean."""
    if "flags" in result:
        result["flags"].attrs = flag_attrs(flags)
    return result
