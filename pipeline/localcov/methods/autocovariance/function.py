"""The covariance of points or a raster with no model, and its use as a function."""

import os
from collections.abc import Callable, Hashable, Sequence
from typing import Any, Unpack

import numpy as np
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError
from localcov.io.location import is_url
from localcov.io.tables.reading import Reading, is_table, read_table
from localcov.io.tables.scattered import record
from localcov.io.tables.series import Length, as_array, length, opened_if_raster
from localcov.methods.autocovariance import inputs
from localcov.methods.autocovariance.estimator import Taper
from localcov.methods.autocovariance.result import CovarianceSettings, analyse, fault
from localcov.methods.autocovariance.views import described
from localcov.numerics.tabulated import Tabulated, lag_names
from localcov.rasters.source import data_units


def autocovariance(
    data: Any,
    *,
    x: str | None = None,
    y: str | None = None,
    z: str | Sequence[str] | None = None,
    value: str | None = None,
    crs: Any = None,
    dims: Hashable | Sequence[Hashable] | None = None,
    max_lag: Length | None = None,
    bandwidth: Length | None = None,
    taper: Length | Sequence[Length] | None = None,
    directional: bool = False,
    normal_scores: bool = False,
    bootstrap: int = 200,
    level: float = 0.95,
    seed: int = 0,
    test: bool = False,
    **reading: Unpack[Reading],
) -> xr.Dataset:
    """Estimate a stationary covariance without assuming a model (Hall and Patil).

    Parameters
    ----------
    data
        A table (path, data frame or dict), or an array with NaN in its gaps.
    x, y, z, value, crs
        Columns of the table. ``x`` alone makes a series, and may hold dates. ``z`` names one or
        more further coordinates in the same unit. Longitude and latitude give lags in metres.
    dims
        Dimensions of the array along which lags run; by default the two of the map. Each layer
        along the others is estimated on its own.
    max_lag
        The longest lag; by default a little beyond the taper.
    bandwidth
        Half-width of the triangular kernel. Keep it well below the correlation's range.
    taper
        The lags between which the estimate is faded to 0, or one lag q for (q, 2q). By default q
        is where the estimate sinks into its noise.
    directional
        Estimate at lag vectors instead of distances.
    normal_scores
        Estimate the covariance of the values' normal scores. Advisable for skewed data.
    bootstrap, level, seed
        Replicates for the band that holds at all lags at once (0 for no band), its confidence,
        and the seed that makes it repeatable.
    test
        Fit an exponential and a Matérn model, and say whether each stays inside the band.

    Returns
    -------
    ``covariance`` (valid, and without the ``nugget``), its band ``lower`` to ``upper``, and the
    ``raw`` kernel estimate. Pass it to `krige` or `simulate` as their ``covariance``.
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


def covariance_function(source: Any, ndim: int | None = None) -> Tabulated:
    """A result of `autocovariance`, or the file that holds it, as a function of the lag.

    The function is positive definite in ``ndim`` dimensions (by default the result's own if it
    has directions, and otherwise 2). Call it with lag vectors, or use its ``at_distance(r)`` and
    ``matrix(places)``. Its ``nugget`` is included only on the diagonal of a matrix.
    """
    if isinstance(source, str | os.PathLike):
        source = _read(source)
    if ndim is None:
        axes = sum(name in source for name in lag_names(8)) if hasattr(source, "keys") else 0
        ndim = source.ndim if isinstance(source, Tabulated) else axes or 2
    return Tabulated.of(source, checks.whole("ndim", ndim, 1, 64))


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
