"""The variance function of a series in a table, or of every series in an array."""

import os
from collections.abc import Hashable
from functools import cache, partial
from typing import Any, Literal, Unpack

import dask
import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from localcov import checks, metadata
from localcov.errors import LocalcovError
from localcov.ground.units import squared
from localcov.io.tables import scattered
from localcov.io.tables.reading import Reading, is_table, read_table
from localcov.io.tables.scattered import record
from localcov.metadata import NO_DATA, Description, Flag, Kind, Meaning, keys
from localcov.methods import types
from localcov.methods.variance.kernels.variance import LEAST_SAMPLES, variance_function
from localcov.numerics import Array, Floats
from localcov.parameters import shared_parameters
from localcov.points.places import row_counts
from localcov.rasters.source import data_units

TOO_FEW = Flag(2, "too_few_samples", "too few samples within the bandwidth")
FLAT = Flag(4, "flat", "the values do not change within the bandwidth")
LONG_RANGE = Flag(
    8,
    "long_correlation",
    "the correlation lasts over a tenth of the series, so trust the shape more than the level",
)
FLAGS = (NO_DATA, TOO_FEW, FLAT, LONG_RANGE)

# The least and the most terms of the mean.
TRENDS = {"auto": (1, 1000), "constant": (1, 1), "linear": (2, 2)}
PER_SAMPLE = ("variance", "sd", "lower", "upper", "local_variogram", "trend", "flags")
PER_SERIES = ("bandwidth", "correlation_range")
_AT_ONCE = 1 << 16


@shared_parameters
def variance(
    series: types.TableLike | types.RasterLike | pd.Series,
    *,
    x: types.Column | None = None,
    value: types.Column | None = None,
    dim: types.DimensionName | Hashable | None = None,
    bandwidth: types.Distance | None = None,
    correlation_range: types.Distance | None = None,
    trend: Literal["auto", "constant", "linear"] = "auto",
    level: float = 0.95,
    **reading: Unpack[Reading],
) -> xr.Dataset:
    """Estimate how the variance changes along a series.

    The noise may be correlated. Half the squared differences of neighbours are smoothed with a
    kernel, which gives the local variogram. The variance is that divided by one minus the
    neighbours' correlation, ``exp(-distance / correlation_range)``.

    Parameters
    ----------
    series : TableLike, RasterLike or pandas.Series
        A table, such as CSV, Parquet or Excel, or a raster. A table's result has one row for each
        distinct x, ascending. Every series of a raster or array is estimated on its own, lazily.
    x : str, optional
        The column of positions or dates (default: the row). Order and spacing are free.
    $table: value
    dim : hashable, optional
        For a raster, the dimension that series run along. By default it is ``time``, or else the
        last.
    bandwidth : Distance, optional
        Half-width of the window, such as 2.5 or 30d. It is in the unit of x, and along dates in
        days or a duration. By default it is cross-validated.
    correlation_range : Distance, optional
        Where the noise's correlation falls to 1/e; 0 for none. By default it is fitted. Give it if
        you know it, because the level of the result depends on it.
    trend : {"auto", "constant", "linear"}
        The mean to remove. ``"auto"`` takes the simplest of these and of cubic splines that fits.
    level : float
        Confidence of the pointwise band.

    Other Parameters
    ----------------
    $table: sheet, decimal, date_format, nodata, storage_options

    Returns
    -------
    xarray.Dataset
        ``variance`` with its band ``lower`` to ``upper``, ``sd``, ``local_variogram``, ``trend``
        and ``flags``, and for each series its ``bandwidth`` and ``correlation_range``.

    See Also
    --------
    autocovariance : The correlation of a series whose variance does not change.

    Notes
    -----
    A slow swing can be a changing mean or correlated noise. Look at the variable ``trend``, and
    settle it with ``trend="constant"`` or ``correlation_range`` if you know which it is.

    References
    ----------
    E. J. Kim and Z. Zhu (2021). One-dimensional nonstationary process variance function estimation.

    Examples
    --------
    >>> import localcov, numpy as np
    >>> sd = np.linspace(1, 5, 4001)
    >>> found = localcov.variance(np.random.default_rng(0).normal(0, sd))
    >>> print(found.sd.values[[1000, 2000, 3000]].round())
    [2. 3. 4.]

    From a shell::

        localcov variance series.csv variance.csv --x time --value height --quicklook variance.png
        localcov variance cube.nc variance.zarr --var temperature --dim time
    """
    checks.choice("trend", trend, TRENDS)
    level = checks.number("level", level, 0.5, 0.9999)
    series = scattered.opened_if_raster(series, value, reading)
    path = isinstance(series, str | os.PathLike)
    if isinstance(series, xr.Dataset) and value in series and (dim or not is_table(series)):
        series, value = series[value], None
    options = {"x": x, "value": value, "dim": dim, "trend": trend, "level": level, **reading}
    options |= {"bandwidth": bandwidth, "correlation_range": correlation_range}
    if path or is_table(series):
        if value is None or dim is not None:
            raise LocalcovError("name the table's columns with --x and --value, and no --dim")
        result, location = _of_table(series, options, reading)
    elif reading:
        raise TypeError(f"{next(iter(reading))!r} is not an option for an array")
    else:
        array = scattered.as_array(series)
        result = _of_array(array, x if dim is None else dim, options)
        location = metadata.input_name(array)
    result = record(described(result), "variance", options, location, series)
    if not path:
        del result.encoding[keys.SOURCES]  # It marks a table, which is written in one piece.
    return result


def _of_table(table: Any, options: dict[str, Any], reading: Reading) -> tuple[xr.Dataset, str]:
    x, value = options["x"], options["value"]
    if x == value:
        raise LocalcovError(f"--x and --value both name {x}: give two columns")
    frame = read_table(table, [value] if x is None else [x, value], dates=[x or ""], **reading)
    where, values = frame.attrs[keys.INPUT], frame[value].to_numpy()
    labels = np.arange(len(frame)) if x is None else frame[x].to_numpy()
    x = "row" if x is None else str(x)
    if not (labels[1:] > labels[:-1]).all():
        order = np.argsort(labels, kind="stable")[: np.count_nonzero(pd.notna(labels))]
        labels, values = labels[order], values[order]
    used = np.isfinite(values)
    distinct = int(np.count_nonzero(_run_starts(labels[used])))
    if distinct < LEAST_SAMPLES:
        raise LocalcovError(
            f"{where} has a {value} at only {distinct} distinct values of {x}, and at least "
            f"{LEAST_SAMPLES} are needed: check the columns"
        )
    positions, unit = scattered.positions(labels, x)
    result = _fitted(xr.Variable(x, values), x, (positions, unit), "1", options)
    if result["variance"].isnull().all():
        spacing = scattered.format_length(np.ptp(positions) / (distinct - 1), unit)
        raise LocalcovError(f"the bandwidth holds too few samples, about {spacing} apart: widen it")
    rows = slice(None) if (first := _run_starts(labels)).all() else first
    attrs = {"long_name": x} if unit == scattered.DAYS else {"long_name": x, "units": unit}
    result = result.isel({x: rows}).assign_coords({x: (x, labels[rows], attrs)})
    width, theta = (scattered.format_length(float(result[name]), unit) for name in PER_SERIES)
    mean = "changing" if np.nanmax(result["trend"]) > np.nanmin(result["trend"]) else "constant"
    result.attrs |= row_counts(int(used.sum()), len(frame) - int(used.sum()), distinct)
    result.attrs[keys.NOTE] = f"Bandwidth {width}, correlation range {theta}, {mean} mean"
    return result, where


def _run_starts(ordered: np.ndarray) -> np.ndarray:
    """Where each run of equal entries begins."""
    return np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]


def _of_array(array: xr.DataArray, dim: Hashable | None, options: dict[str, Any]) -> xr.Dataset:
    if dim is None:
        dim = "time" if "time" in array.dims or not array.ndim else array.dims[-1]
    axis = scattered.positions_along(array, dim)
    if array.sizes[dim] < LEAST_SAMPLES:
        needed = f"at least {LEAST_SAMPLES} are needed: choose another --dim"
        raise LocalcovError(f"{dim} has {array.sizes[dim]} samples, and {needed}")
    data = array.variable
    if array.ndim > 1 or array.chunks:
        # The result is a dozen times the size of its input, and slow enough to want many tasks.
        with dask.config.set({"array.chunk-size": "2MiB"}):
            data = data.chunk({name: -1 if name == dim else "auto" for name in array.dims})
    result = _fitted(data, dim, axis, data_units(array), options)
    coords = array.drop_encoding().coords
    result = result.assign_coords({k: v for k, v in coords.items() if k not in result})
    for name, coordinate in result.coords.items():
        if "crs_wkt" in coordinate.attrs:
            for variable in result.data_vars.values():
                variable.encoding["grid_mapping"] = name
    return result


def described(result: xr.Dataset) -> xr.Dataset:
    meanings = {"variance": Meaning(Kind.AMPLITUDE), "sd": Meaning(title="Standard deviation")}
    return Description(heading=("bandwidth",)).given_to(result, meanings)


def _estimate(values: Array, positions: Floats, options: dict[str, Any]) -> tuple[Array, ...]:
    """Of series along the last axis: `PER_SAMPLE`, and then `PER_SERIES`."""
    # The kernel estimates the bandwidth or the range if it is NaN.
    width, reach = (np.nan if options[name] is None else options[name] for name in PER_SERIES)
    ascending = bool((positions[1:] >= positions[:-1]).all())
    order = slice(None) if ascending else np.argsort(positions, kind="stable")
    positions = _for_kernel(positions[order])
    rows = values.reshape(-1, len(positions))
    found, fits = np.empty((len(rows), 6, len(positions))), np.empty((len(rows), 4))
    terms = TRENDS[options["trend"]]
    for row, out, fit in zip(rows, found, fits, strict=True):
        fit[:] = variance_function(positions, _for_kernel(row[order]), width, reach, terms, out)
    if not ascending:
        found[:, :3, order] = found[:, :3].copy()

    variance, error, mean, lower, upper, variogram = found.transpose(1, 0, 2)
    bandwidth, theta, offset, length = fits.T
    for start in range(0, len(positions), _AT_ONCE):
        part = np.s_[:, start : start + _AT_ONCE]
        for edge, table in zip((lower, upper), _band(options["level"]), strict=True):
            edge[part] = variance[part] * np.interp(error[part], *table)
    with np.errstate(divide="ignore"):
        lost = -np.expm1(-(_spacing(positions) + offset) / theta)
    flags = np.zeros(variance.shape, np.uint8)
    if options["correlation_range"] is None:
        flags[theta > length / 10] = LONG_RANGE.mask
    flags[variance == 0] = FLAT.mask
    missing = np.isnan(variance)
    flags[missing] = np.where(np.isfinite(rows[missing]), TOO_FEW.mask, NO_DATA.mask)

    np.multiply(variance, lost[:, None], out=variogram)
    maps = variance, np.sqrt(variance, out=error), lower, upper, variogram, mean, flags
    fitted = (each.reshape(values.shape[:-1]) for each in (bandwidth, theta))
    return *(each.reshape(values.shape) for each in maps), *fitted


def _fitted(data: xr.Variable, dim: Hashable, axis: tuple, unit: str, options: dict) -> xr.Dataset:
    """`_estimate` along ``dim``, with labels. ``axis`` is its positions and their unit."""
    positions, along = axis  # They are finite, in any order, and may repeat.
    width = scattered.length("bandwidth", options["bandwidth"], along)
    theta = scattered.length("correlation_range", options["correlation_range"], along, zero=True)
    options = options | {"bandwidth": width, "correlation_range": theta}
    if dim in (names := PER_SAMPLE + PER_SERIES):
        raise LocalcovError(f"the result has its own {dim!r}: rename that column")
    found = xr.apply_ufunc(
        partial(_estimate, positions=positions, options=options),
        data,
        input_core_dims=[[dim]],
        output_core_dims=[[dim]] * len(PER_SAMPLE) + [[]] * len(PER_SERIES),
        dask="parallelized",
        output_dtypes=[np.uint8 if name == "flags" else float for name in names],
        keep_attrs=False,
    )
    square, band = squared(unit), f"{options['level'] * 100:g}% pointwise band"
    # xarray would read a variable whose unit is "days" back as a duration.
    along = "day" if along == scattered.DAYS else along
    meanings = {
        "variance": ("local variance", square),
        "sd": ("local standard deviation", unit),
        "lower": (f"lower edge of the variance's {band}", square),
        "upper": (f"upper edge of the variance's {band}", square),
        "local_variogram": ("half the mean square difference of neighbours", square),
        "trend": ("mean that was removed", unit),
        "bandwidth": ("half-width of the smoothing window", along),
        "correlation_range": ("distance at which the correlation falls to 1/e", along),
    }
    result = xr.Dataset(dict(zip(names, found, strict=True))).transpose(*data.dims)
    for name, (long_name, units) in meanings.items():
        result[name].attrs = {"long_name": long_name, "units": units}
    result["flags"].attrs = metadata.flag_attrs(FLAGS)
    return result.assign_attrs({keys.DIM: str(dim)})


def _for_kernel(values: Array) -> Floats:
    """Always read-only, so that the kernel is compiled once and nothing need be copied."""
    return np.broadcast_to(np.ascontiguousarray(values, dtype=float), values.shape)


def _spacing(positions: Floats) -> float:
    """The median gap between distinct positions."""
    parts = (positions[at : at + _AT_ONCE + 1] for at in range(0, len(positions), _AT_ONCE))
    stride = 1 + len(positions) // _AT_ONCE
    gaps = np.concatenate([each[each > 0][::stride].copy() for each in map(np.diff, parts)])
    return float(np.median(gaps)) if len(gaps) else np.nan


@cache
def _band(level: float) -> tuple[tuple[Floats, Floats], ...]:
    """The band's two factors against the relative standard error, from the χ² distribution."""
    errors = np.geomspace(1e-5, 1.5, 400)
    shape = errors**-2
    tails = (1 + level) / 2, (1 - level) / 2
    return tuple((errors, shape / special.gammaincinv(shape, tail)) for tail in tails)
