"""`krige`: predictions from a table of scattered points."""

import os
from typing import Any

import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError
from localcov.io.tables.reading import Reading
from localcov.io.tables.scattered import read_places, read_points, record
from localcov.methods.krige import predict as kriging
from localcov.methods.krige.views import described

_MOST_NEIGHBOURS = 500


def krige(
    table: Any,
    *,
    value: str,
    x: str | None = None,
    y: str | None = None,
    at: Any = None,
    resolution: float | None = None,
    covariance: Any = None,
    exact: bool = False,
    neighbours: int = 40,
    crs: Any = None,
    sheet: str | None = None,
    decimal: str | None = None,
    nodata: float | str | None = None,
) -> xr.Dataset:
    """Predict from scattered points by ordinary kriging, with a covariance fitted to each place.

    The variance, smoothness, range, anisotropy and nugget of a Matérn model vary as far as the data
    show that they do. With few points that leaves one model for all.

    Parameters
    ----------
    table, value, x, y
        A file or a frame, and its columns. The usual names of coordinates need not be given.
        Rows with a missing value are left out, and values at one place are pooled.
    at
        A table with the columns ``x`` and ``y``, or an array with a row of both for each place.
    resolution
        In place of ``at``: the cell size of a grid over the points, in the coordinates' unit.
    covariance
        A result of `autocovariance`, or its file, to use everywhere instead of the local one.
    exact
        Fit no nugget, so that the surface passes through the data. Noisy data then predict badly.
    neighbours
        How many of the nearest places enter a prediction, beside a few from further away. More
        help a little where the values are mostly noise; the time grows as their square or faster.
    crs
        The coordinates' reference system, or ``"plane"``. Without it, columns with names such as
        longitude and latitude are taken for degrees, and distances are on the ground.
    sheet, decimal, nodata
        The sheet of a workbook, the decimal mark, and a number or text that marks a missing value.

    Returns
    -------
    ``prediction`` and ``sd``, along ``place`` in the order of ``at``, or on the grid. The sd is
    that of a new measurement, so it includes the nugget.
    """
    neighbours = checks.whole("neighbours", neighbours, 2, _MOST_NEIGHBOURS)
    if not isinstance(value, str):
        raise LocalcovError("value must name one column: krige several one after the other")
    if exact and covariance is not None:
        raise LocalcovError("a given covariance has its own nugget: leave out --exact")
    reading = Reading(sheet=sheet, decimal=decimal, nodata=nodata)
    read = read_points(table, x, y, [value], crs=crs, **reading)
    sample, given = read.sample, None
    places = read_places(sample, at, resolution, **reading)
    if covariance is not None:
        from localcov.methods.autocovariance import covariance_function

        given = covariance_function(covariance, 2)
    result = kriging.krige(sample, places, neighbours, given, bool(exact))
    result.attrs |= sample.counts()
    options = {
        **{"x": sample.ground.x, "y": sample.ground.y, "value": value, "exact": bool(exact)},
        **{"resolution": resolution, "neighbours": neighbours, "covariance": _named(covariance)},
    }
    return record(described(result), "krige", options, read.location, [table, at, covariance])


def _named(covariance: object) -> str:
    if isinstance(covariance, str | os.PathLike):
        return os.path.basename(os.fspath(covariance).partition("?")[0].rstrip("/"))
    return "local" if covariance is None else "given"
