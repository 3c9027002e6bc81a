"""The covariance of points or a raster with no model, and its use as a function."""

import os
from collections.abc import Sequence
from contextlib import suppress
from types import SimpleNamespace
from typing import Any, Unpack

import numpy as np
import pandas as pd
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError, warn
from localcov.ground.units import squared
from localcov.io.location import is_url
from localcov.io.tables import scattered
from localcov.io.tables.reading import Reading, is_table, read_table
from localcov.io.tables.scattered import format_length, length
from localcov.metadata import keys
from localcov.methods import types
from localcov.methods.autocovariance import estimator, inputs
from localcov.methods.autocovariance.estimator import fit_model, widths
from localcov.methods.autocovariance.pairs import Lags
from localcov.methods.autocovariance.views import described
from localcov.numerics import Floats
from localcov.numerics.tabulated import Tabulated, lag_names
from localcov.parameters import shared_parameters
from localcov.rasters.source import data_units

#: A length of more than this many times the data's extent is a mistake.
_LONGEST = 100


@shared_parameters
def autocovariance(
    data: types.TableLike | types.RasterLike | pd.Series,
    *,
    x: types.Column | None = None,
    y: types.Column | None = None,
    z: types.Columns | None = None,
    value: types.Column | None = None,
    crs: types.CRSLike | None = None,
    dims: types.Dimensions | None = None,
    max_lag: types.Distance | None = None,
    bandwidth: types.Distance | None = None,
    taper: types.Distance | Sequence[types.Distance] | None = None,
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
    directional, normal_scores, test = bool(directional), bool(normal_scores), bool(test)
    options = SimpleNamespace(**locals())
    if (bootstrap or test) and bootstrap < (least := round(1 / (1 - level)) - 1):
        raise LocalcovError(f"a {level * 100:g}% band needs a --bootstrap of at least {least}")
    data = scattered.opened_if_raster(data, value, reading)
    if isinstance(data, xr.Dataset) and value in data and not is_table(data):
        data, value = data[value], None
    if isinstance(data, str | os.PathLike) or is_table(data):
        if value is None or dims is not None:
            raise LocalcovError("name the table's column with --value, and no --dims")
        columns = [x, y, value, *([z] if isinstance(z, str) else z or ())]
        field = inputs.from_table(data, columns, crs, directional, reading)
        if why := field.fault():
            raise LocalcovError(f"{field.location} {why}: check the columns")
        result, location = _estimate(field, options, "1")[0], field.location
    else:
        if given := [*reading, *(n for n, v in dict(x=x, y=y, z=z, crs=crs).items() if v)]:
            raise LocalcovError(f"{given[0]} is for a table with --value, not a raster: drop it")
        result, location = _of_array(data, options)
    named = {name: own for name, own in vars(options).items() if name not in ("data", "reading")}
    named |= {"value": value, **reading}
    return scattered.record(described(result), "autocovariance", named, location, data)


def _of_array(data: Any, options: SimpleNamespace) -> tuple[xr.Dataset, str]:
    array = scattered.as_array(data)
    along = inputs.lag_dims(array, options.dims)
    array = array.squeeze([d for d in array.dims if d not in along and array.sizes[d] == 1])
    layers = {dim: array.sizes[dim] for dim in array.dims if dim not in along}
    found, lags = {}, None
    for at in np.ndindex(*layers.values()):
        field = inputs.from_array(array[dict(zip(layers, at, strict=True))], options.directional)
        if not (why := field.fault()):
            found[at], lags = _estimate(field, options, data_units(array), lags)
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


def _estimate(
    field: inputs.Field, options: SimpleNamespace, unit: str, lags: Lags | None = None
) -> tuple[xr.Dataset, Lags]:
    """``unit`` is that of the values. Pass on ``lags`` for another layer to have the same ones."""
    values = estimator.normal_scores(field.values) if options.normal_scores else field.values
    lags, taper = _lags_and_taper(field, values, options, lags)
    profile = estimator.Profile.of(field.sites, values, lags, taper)
    width, start, end = (format_length(lag, field.unit) for lag in (lags.bandwidth, *taper))
    if not profile.sums.pairs.any():
        raise LocalcovError(
            f"no two points are within {format_length(lags.reach, field.unit)} of each other: "
            "give a larger --max-lag, in the coordinates' unit"
        )
    fitted, variance = profile.projected(), float(values.var())
    notes = [f"Variance {variance:.4g}, of which the nugget is {fitted.nugget:.0%}"]
    notes.append(f"Bandwidth {width}, taper from {start} to {end}")
    correlation, below, above = fitted(lags.vectors), np.nan, np.nan
    if options.bootstrap:
        below, above = widths(profile, values, options.level, options.bootstrap, options.seed)
        _warn_if_skewed(values, below, options.normal_scores)
        caveat = ": the data hold few independent values, so it rules out little" * (below > 0.6)
        notes.append(f"The band is −{below:.1%} to +{above:.1%} of the variance{caveat}")
    upper = above + fitted.nugget * estimator.unresolved(profile)
    pairs = profile.sums.pairs.copy()
    raw = np.where(pairs > 0, profile.sums.product[..., 0], np.nan)
    if not profile.has_nugget:
        raw[lags.origin], pairs[lags.origin] = 1, len(values)

    unit = "1" if options.normal_scores else squared(unit)
    # xarray would read a variable whose unit is "days" back as a duration.
    along = "day" if field.unit == scattered.DAYS else field.unit
    edge = f"edge of the {options.level * 100:g}% band for all lags at once"
    found: dict[str, tuple[Any, str, str]] = {
        "covariance": (variance * correlation, "covariance, without the nugget", unit),
        "lower": (variance * (correlation - below), f"lower {edge}", unit),
        "upper": (variance * (correlation + upper), f"upper {edge}", unit),
        "raw": (variance * raw, "kernel estimate before the taper and the projection", unit),
        "pairs": (pairs, "kernel-weighted number of pairs used", "1"),
        "nugget": (variance * fitted.nugget, "variance of uncorrelated noise", unit),
        "bandwidth": (lags.bandwidth, "half-width of the kernel", along),
        "taper_start": (taper.start, "lag at which the taper starts", along),
        "taper_end": (taper.end, "lag at which the taper reaches 0", along),
    }
    for name in estimator.MODELS if options.test else ():
        curve, (sill, rho, nu), inside = fit_model(name, profile, correlation, below, upper)
        model = f"the {name} model"
        found[name] = variance * curve, f"fitted {name} covariance", unit
        found[f"{name}_inside"] = np.int8(inside), f"1 if {model} stays inside the band", "1"
        found[f"{name}_variance"] = variance * sill, f"variance of {model}", unit
        found[f"{name}_range"] = rho, f"ρ in {model}'s argument 2√ν·distance/ρ", along
        if name == "matern":
            found["matern_nu"] = nu, "smoothness of the Matérn model", "1"
    result = _labelled(found, lags, along)
    return result.assign_attrs({keys.NOTE: "\n".join(notes), **field.counts}), lags


def _labelled(variables: dict[str, tuple[Any, str, str]], lags: Lags, unit: str) -> xr.Dataset:
    """From values, long names and units. Axes are reversed, so that a map is (lag_y, lag_x)."""
    dims = lag_names(len(lags.steps)) if lags.directional else ["lag"]

    def variable(values: Any, long_name: str, units: str, along: list[str] = dims) -> xr.Variable:
        attrs = {"long_name": long_name, "units": units}
        return xr.Variable(along if np.ndim(values) else (), values, attrs).T

    axes = zip(dims, lags.axes, strict=True)
    coords = {dim: variable(axis, f"lag along {dim[4:]}", unit, [dim]) for dim, axis in axes}
    coords["lag"] = variable(lags.distance, "distance between two points", unit)
    if lags.directional:
        bearing = np.degrees(np.arctan2(lags.vectors[..., 0], lags.vectors[..., 1])) % 360
        coords["direction"] = variable(bearing, "clockwise from north", "degree")
    return xr.Dataset(coords=coords).assign({name: variable(*v) for name, v in variables.items()})


def _lags_and_taper(
    field: inputs.Field, values: Floats, options: SimpleNamespace, lags: Lags | None
) -> tuple[Lags, estimator.Taper]:
    """As they were asked for, or else as suits the ``values``."""
    sites, max_lag = field.sites, length("max_lag", options.max_lag, field.unit)
    bandwidth = length("bandwidth", options.bandwidth, field.unit)
    taper, directional = _taper(options.taper, field.unit), options.directional and sites.ndim > 1
    given = {"max_lag": max_lag, "bandwidth": bandwidth, "taper": taper and taper.end}
    for name, lag in given.items():
        if lag and lag > _LONGEST * sites.diameter:
            raise LocalcovError(
                f"{name} is {lag:g}, and no two places are more than {sites.diameter:.4g} apart: "
                "give a shorter one, in the coordinates' unit"
            )
    scale, exact = np.inf, bandwidth is not None
    if taper is None or bandwidth is None:
        tuning = estimator.tune(sites, estimator.standardised(values), directional)
        bandwidth, scale = bandwidth or tuning.bandwidth, tuning.scale
        start = tuning.noise_lag or sites.diameter / 4
        if taper is None and tuning.noise_lag is None:
            warn(
                "the covariance does not die out within the data, as with a trend or a cycle: it "
                f"is tapered from {format_length(start, field.unit)}; remove the trend first, or "
                "give --taper"
            )
        taper = taper or estimator.Taper(start, 2 * start)
    if lags is None:
        least, peak = sites.sides.max(), (16 if directional else 32) * scale
        usual = max(min(1.25 * taper.end, peak), 8 * max(bandwidth, least))
        reach = max_lag or max(min(usual, sites.diameter / 2), 2 * least, bandwidth)
        bandwidth = bandwidth if exact else min(bandwidth, reach / 4)
        lags = Lags.covering(sites, reach, bandwidth, directional, exact, scale)
    return lags, taper


def _taper(taper: Any, unit: str) -> estimator.Taper | None:
    taper = taper.split(",") if isinstance(taper, str) else taper
    given = taper if isinstance(taper, list | tuple | np.ndarray) else [taper]
    lags = [lag for part in given if (lag := length("taper", part, unit)) is not None]
    if not lags:
        return None
    if len(lags) > 2 or lags[0] > lags[-1]:
        raise LocalcovError("taper must be START or START,END, with the smaller lag first")
    return estimator.Taper(lags[0], lags[1] if len(lags) == 2 else 2 * lags[0])


def _warn_if_skewed(values: Floats, half_width: float, are_scores: bool) -> None:
    """Warn of skewed or heavy-tailed values."""
    scaled = estimator.standardised(values)
    skewness, kurtosis = np.mean(scaled**3), np.mean(scaled**4) - 3
    # Few independent values can look skewed by chance, so the threshold grows with the band's
    # width. The thresholds are empirical: what they were chosen on is not recorded.
    if abs(skewness) > np.clip(2.4 * half_width, 0.4, 0.7) or kurtosis > 3:
        remedy = "many are equal" if are_scores else "take logarithms or give --normal-scores"
        warn(
            f"the values are skewed or heavy-tailed (skewness {skewness:.1f}, excess kurtosis "
            f"{kurtosis:.1f}), so the band may be too narrow: {remedy}"
        )


def covariance_function(source: types.CovarianceLike, ndim: int | None = None) -> Tabulated:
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
    table = _read(source) if isinstance(source, str | os.PathLike) else source
    return Tabulated.of(table, None if ndim is None else checks.whole("ndim", ndim, 1, 64))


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
        with suppress(LocalcovError):
            for name in optional:
                table[name] = read_table(path, [name])[name]
    return table
