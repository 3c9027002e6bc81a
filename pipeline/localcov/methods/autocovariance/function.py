"""The covariance of points or a raster with no model, and its use as a function."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError
from localcov.io.location import is_url
from localcov.io.tables.reading import Reading, is_table, read_table
from localcov.io.tables.scattered import record
from localcov.io.tables.series import as_array, length, opened_if_raster
from localcov.methods.arguments import (
    Column,
    Columns,
    CovarianceLike,
    CRSLike,
    Dimensions,
    Distance,
    RasterLike,
    TableLike,
)
from localcov.methods.autocovariance import inputs
from localcov.methods.autocovariance.estimator import Taper
from localcov.methods.autocovariance.result import CovarianceSettings, analyse, fault, verdicts
from localcov.methods.autocovariance.views import described
from localcov.numerics.tabulated import Tabulated, lag_names
from localcov.parameters import shared_parameters
from localcov.rasters.source import data_units


@shared_parameters
def autocovariance(
    data: TableLike | RasterLike | pd.Series,
    *,
    x: Column | None = None,
    y: Column | None = None,
    z: Columns | None = None,
    value: Column | None = None,
    crs: CRSLike | None = None,
    dims: Dimensions | None = None,
    max_lag: Distance | None = None,
    bandwidth: Distance | None = None,
    taper: Distance | Sequence[Distance] | None = None,
    directional: bool = False,
    normal_scores: bool = False,
    bootstrap: int = 200,
    level: float = 0.95,
    seed: int = 0,
    test: bool = False,
    **reading: Unpack[Reading],
) -> xr.Dataset:
    """Estimate a covariance without assuming a model.

    The data are scattered points, a series or a raster, and are taken as stationary. The covariance
    at a lag is the mean of the products of centred values over pairs, each weighted by a kernel of
    how far its own lag is from that one. It is faded out at long lags, and then made positive
    definite through its spectrum.

    Parameters
    ----------
    data : TableLike, RasterLike or pandas.Series
        A table, such as CSV, Parquet or Excel, or a raster.
    x : str, optional
        Easting or longitude; alone, a series. A series may hold dates. Longitude and latitude give
        lags in metres.
    $table: y
    z : str or sequence of str, optional
        A further coordinate, in the same unit. There may be several.
    $table: value, crs
    dims : hashable or sequence of hashable, optional
        For a raster, the dimensions that lags run along. By default they are the two of the map.
        Each layer along the others is estimated on its own.
    max_lag : Distance, optional
        The longest lag. By default it is a little beyond the taper.
    bandwidth : Distance, optional
        Half-width of the triangular kernel. By default it is wide enough for the pairs, and well
        within the peak.
    taper : Distance or two of them, optional
        START[,END] of the lags over which the estimate fades to 0. By default it starts where the
        estimate sinks into its noise, and ends twice as far.
    directional : bool
        Estimate at lag vectors, not distances. They are ``lag_x``, ``lag_y`` and so on, in 2 to 4
        dimensions.
    normal_scores : bool
        Use the values' normal scores. This is advisable for skewed data.
    bootstrap : int
        Replicates for the band; 0 for no band.
    level : float
        Confidence of the band, which holds at all lags at once.
    seed : int
        Seed of the bootstrap.
    test : bool
        Say if Matérn and exponential models stay inside the band.

    Other Parameters
    ----------------
    $table: sheet, decimal, date_format, nodata, storage_options

    Returns
    -------
    xarray.Dataset
        ``covariance`` (valid, and without the ``nugget``), its band ``lower`` to ``upper``, and the
        ``raw`` kernel estimate. Pass it to `krige` or `simulate` as their ``covariance``.

    See Also
    --------
    covariance_function : The result as a function of the lag.

    Notes
    -----
    A trend or a cycle looks like covariance that never dies out, so remove it first.

    Keep a bandwidth of your own well below the correlation's range.

    References
    ----------
    P. Hall and P. Patil (1994). Properties of nonparametric estimators of autocovariance for
    stationary random fields.

    Examples
    --------
    Sums of four independent values in a row have the covariances 4, 3, 2, 1 and 0.

    >>> import localcov, numpy as np
    >>> sums = np.convolve(np.random.default_rng(0).normal(size=20_000), np.ones(4), "valid")
    >>> found = localcov.autocovariance(sums, max_lag=8, bootstrap=0)
    >>> print(abs(found.covariance.values[:5].round()))
    [4. 3. 2. 1. 0.]

    From a shell::

        localcov autocovariance points.csv covariance.csv --x x --y y --value zinc --test
        localcov autocovariance sst.tif lags.nc --max-lag 5000 --directional --quicklook lags.png
    """
    bootstrap, seed = checks.whole("bootstrap", bootstrap, 0, 10**5), checks.whole("seed", seed, 0)
    level = checks.number("level", level, 0.5, 0.9999)
    least = round(1 / (1 - level)) - 1
    if bootstrap < least and (bootstrap or test):
        raise LocalcovError(f"a {level * 100:g}% band needs a --bootstrap of at least {least}")
    directional, normal_scores, test = bool(directional), bool(normal_scores), bool(test)

    def settings(unit: str) -> CovarianceSettings:
        lengths = length("max_lag", max_lag, unit), length("bandwidth", bandwidth, unit)
        return CovarianceSettings(
            *lengths, _taper(taper, unit), directional, normal_scores, bootstrap, level, seed, test
        )

    data = opened_if_raster(data, value, reading)
    if isinstance(data, xr.Dataset) and value in data and not is_table(data):
        data, value = data[value], None
    if isinstance(data, str | os.PathLike) or is_table(data):
        if value is None or dims is not None:
            raise LocalcovError("name the table's column with --value, and no --dims")
        further = [z] if isinstance(z, str) else list(z or ())
        field = inputs.from_table(data, x, y, further, value, crs, directional, reading)
        if why := fault(field):
            raise LocalcovError(f"{field.location} {why}: check the columns")
        result, location = analyse(field, settings(field.unit), "1")[0], field.location
    else:
        if given := [*reading, *(n for n, v in dict(x=x, y=y, z=z, crs=crs).items() if v)]:
            raise LocalcovError(f"{given[0]} is for a table with --value, not a raster: drop it")
        result, location = _of_array(data, dims, directional, settings)
    options = {"x": x, "y": y, "z": z, "value": value, "crs": crs, "dims": dims, **reading}
    options |= {"max_lag": max_lag, "bandwidth": bandwidth, "taper": taper, "test": test}
    options |= {"directional": directional, "normal_scores": normal_scores}
    options |= {"bootstrap": bootstrap, "level": level, "seed": seed}
    return record(described(result), "autocovariance", options, location, [data])


def _taper(taper: Any, unit: str) -> Taper | None:
    if isinstance(taper, str):
        taper = taper.split(",")
    given = list(taper) if isinstance(taper, list | tuple | np.ndarray) else [taper]
    lags = [lag for part in given if (lag := length("taper", part, unit)) is not None]
    if not lags:
        return None
    if len(lags) > 2 or lags[0] > lags[-1]:
        raise LocalcovError("taper must be START or START,END, with the smaller lag first")
    return Taper(lags[0], lags[1] if len(lags) == 2 else 2 * lags[0])


def _of_array(
    data: Any, dims: Any, directional: bool, settings: Callable[[str], CovarianceSettings]
) -> tuple[xr.Dataset, str]:
    array = as_array(data)
    along = inputs.lag_dims(array, dims)
    array = array.squeeze([d for d in array.dims if d not in along and array.sizes[d] == 1])
    layers = {dim: array.sizes[dim] for dim in array.dims if dim not in along}
    found, lags = {}, None
    for at in np.ndindex(*layers.values()):
        layer = array.isel(dict(zip(layers, at, strict=True)))
        field = inputs.from_array(layer, directional)
        if not (why := fault(field)):
            found[at], lags = analyse(field, settings(field.unit), data_units(array), lags)
    if not found:
        raise LocalcovError(f"{field.location} {why}: check the band or variable")
    first = next(iter(found.values()))
    if not layers:
        return first, field.location
    result = xr.full_like(first, np.nan, dtype=float).expand_dims(layers).copy(deep=True)
    for at, one in found.items():
        for name in result.data_vars:
            result[name].values[at] = one[name].values
    labels = {dim: array[dim].variable.copy() for dim in layers if dim in array.coords}
    return result.drop_attrs(deep=False).assign_coords(labels), field.location


def findings(result: xr.Dataset) -> list[str]:
    """The lines that the command prints: with ``test``, the verdict on each model."""
    return verdicts(result) if "matern_inside" in result else []


def covariance_function(source: CovarianceLike, ndim: int | None = None) -> Tabulated:
    """Turn a result of `autocovariance` into a function of the lag.

    The table is written as a mixture of waves with weights of 0 or more, which is positive definite
    at any places. Straight lines between the table's rows are not.

    Parameters
    ----------
    source : CovarianceLike
        A result of `autocovariance`, its table, or the file that holds it.
    ndim : int, optional
        The number of dimensions in which the function is valid. By default it is the result's own
        if that has directions, and otherwise 2.

    Returns
    -------
    callable
        Call it with lag vectors, or use its ``at_distance(r)`` and ``matrix(places)``. Its
        ``nugget`` is included only on the diagonal of a matrix.

    See Also
    --------
    autocovariance : The estimate.

    References
    ----------
    P. Hall and P. Patil (1994). Properties of nonparametric estimators of autocovariance for
    stationary random fields.

    Examples
    --------
    >>> import localcov, numpy as np, pandas as pd
    >>> lags = np.linspace(0, 5, 21)
    >>> table = pd.DataFrame({"lag": lags, "covariance": np.exp(-(lags**2))})
    >>> matrix = localcov.covariance_function(table).matrix(np.array([[0, 0], [0.9, 0]]))
    >>> print(f"{matrix[0, 1]:.2f} {np.exp(-(0.9**2)):.2f}")
    0.44 0.44
    """
    table: Any = _read(source) if isinstance(source, str | os.PathLike) else source
    if ndim is None:
        axes = sum(name in table for name in lag_names(8)) if hasattr(table, "keys") else 0
        ndim = table.ndim if isinstance(table, Tabulated) else axes or 2
    return Tabulated.of(table, checks.whole("ndim", ndim, 1, 64))


def _read(path: str | os.PathLike[str]) -> Any:
    if not os.path.exists(path) and not is_url(str(path)):
        raise LocalcovError(f"{path} does not exist")
    if os.fspath(path).rstrip("/").lower().endswith((".nc", ".zarr")):
        try:
            return xr.load_dataset(path, decode_timedelta=False)
        except (OSError, ValueError, KeyError) as error:
            raise LocalcovError(f"cannot read {path} as a result of autocovariance") from error
    table = read_table(path, ["lag", "covariance"])
    # Only the first two are needed. Each lag axis can be present only if the one before it is.
    for optional in (["nugget"], lag_names(4)):
        for name in optional:
            try:
                table[name] = read_table(path, [name])[name]
            except LocalcovError:
                break
    return table
