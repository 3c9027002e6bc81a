"""The variance function of a series in a table, or of every series in an array."""

from __future__ import annotations

import os
from collections.abc import Callable, Hashable
from typing import Any, Literal, Unpack

import dask
import numpy as np
import pandas as pd
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError
from localcov.ground.units import squared
from localcov.io.tables import series as series_input
from localcov.io.tables.reading import Reading, is_table, read_table
from localcov.io.tables.scattered import record
from localcov.metadata import keys
from localcov.metadata.flags import flag_attrs
from localcov.methods.arguments import Column, DimensionName, Distance, RasterLike, TableLike
from localcov.methods.variance.curves import FLAGS, PER_SAMPLE, PER_SERIES, TRENDS, VarianceFunction
from localcov.methods.variance.kernels.variance import LEAST_SAMPLES
from localcov.methods.variance.views import described
from localcov.numerics.arrays import Floats
from localcov.parameters import shared_parameters
from localcov.rasters.source import data_units

_Setup = Callable[[Floats, str], VarianceFunction]


@shared_parameters
def variance(
    series: TableLike | RasterLike | pd.Series,
    *,
    x: Column | None = None,
    value: Column | None = None,
    dim: DimensionName | Hashable | None = None,
    bandwidth: Distance | None = None,
    correlation_range: Distance | None = None,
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

    def setup(positions: Floats, unit: str) -> VarianceFunction:
        width = series_input.length("bandwidth", bandwidth, unit)
        theta = series_input.length("correlation_range", correlation_range, unit, zero=True)
        return VarianceFunction(positions, width, theta, trend, level)

    series = series_input.opened_if_raster(series, value, reading)
    path = isinstance(series, str | os.PathLike)
    if isinstance(series, xr.Dataset) and value in series and (dim or not is_table(series)):
        series, value = series[value], None
    if path or is_table(series):
        if value is None or dim is not None:
            raise LocalcovError("name the table's columns with --x and --value, and no --dim")
        result, location = _of_table(series, x, value, setup, reading)
    else:
        if reading:
            raise TypeError(f"{next(iter(reading))!r} is not an option for an array")
        result, location = _of_array(
            series_input.as_array(series), x if dim is None else dim, setup
        )
    options = {"x": x, "value": value, "dim": dim, "trend": trend, "level": level, **reading}
    options |= {"bandwidth": bandwidth, "correlation_range": correlation_range}
    result = record(described(result), "variance", options, location, [series])
    if not path:
        del result.encoding[keys.SOURCES]  # It marks a table, which is written in one piece.
    return result


def _of_table(
    table: Any, x: str | None, value: str, setup: _Setup, reading: Reading
) -> tuple[xr.Dataset, str]:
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
    positions, unit = series_input.positions(labels, x)
    estimator = setup(positions, unit)
    found = estimator.estimate(values)
    if np.isnan(found[0]).all():
        spacing = series_input.format_length(np.ptp(positions) / (distinct - 1), unit)
        raise LocalcovError(
            f"the bandwidth holds too few samples, which are about {spacing} apart: widen it"
        )
    rows = slice(None) if (first := _run_starts(labels)).all() else first
    arrays = [xr.Variable(x, each[rows]) if each.ndim else xr.Variable((), each) for each in found]
    result = _labelled(arrays, estimator, x, "1", unit)
    attrs = {"long_name": x} if unit == series_input.DAYS else {"long_name": x, "units": unit}
    result = result.assign_coords({x: (x, labels[rows], attrs)})
    width, theta = (series_input.format_length(float(result[name]), unit) for name in PER_SERIES)
    mean = "changing" if np.nanmax(result["trend"]) > np.nanmin(result["trend"]) else "constant"
    result.attrs |= {
        "rows_used": int(used.sum()),
        "rows_missing": len(frame) - int(used.sum()),
        "rows_repeated": int(used.sum()) - distinct,
        keys.NOTE: f"Bandwidth {width}, correlation range {theta}, {mean} mean",
    }
    return result, where


def _run_starts(ordered: np.ndarray) -> np.ndarray:
    """Where each run of equal entries begins."""
    return np.append(True, ordered[1:] != ordered[:-1])[: len(ordered)]


def _of_array(array: xr.DataArray, dim: Hashable | None, setup: _Setup) -> tuple[xr.Dataset, str]:
    if dim is None:
        dim = "time" if "time" in array.dims or not array.ndim else array.dims[-1]
    estimator = setup(*(along := series_input.positions_along(array, dim)))
    if array.sizes[dim] < LEAST_SAMPLES:
        raise LocalcovError(
            f"{dim} has {array.sizes[dim]} samples, and at least {LEAST_SAMPLES} are needed: "
            "choose another --dim"
        )
    data = array.variable
    if array.ndim > 1 or array.chunks:
        # The result is a dozen times the size of its input, and slow enough to want many tasks.
        with dask.config.set({"array.chunk-size": "2MiB"}):
            data = data.chunk({name: -1 if name == dim else "auto" for name in array.dims})
    found = xr.apply_ufunc(
        estimator.estimate,
        data,
        input_core_dims=[[dim]],
        output_core_dims=[[dim]] * len(PER_SAMPLE) + [[]] * len(PER_SERIES),
        dask="parallelized",
        output_dtypes=[np.uint8 if name == "flags" else float for name in PER_SAMPLE + PER_SERIES],
        keep_attrs=False,
    )
    arrays = [each.transpose(*array.dims, missing_dims="ignore") for each in found]
    result = _labelled(arrays, estimator, dim, data_units(array), along[1])
    coords = array.drop_encoding().coords
    result = result.assign_coords({k: v for k, v in coords.items() if k not in result})
    for name, coordinate in result.coords.items():
        if "crs_wkt" in coordinate.attrs:
            for variable in result.data_vars.values():
                variable.encoding["grid_mapping"] = name
    return result, str(array.encoding.get(keys.INPUT, "an array"))


def _labelled(
    arrays: list[xr.Variable], estimator: VarianceFunction, dim: Hashable, unit: str, along: str
) -> xr.Dataset:
    if dim in PER_SAMPLE + PER_SERIES:
        raise LocalcovError(f"the result has its own {dim!r}: rename that column")
    square, band = squared(unit), f"{estimator.level * 100:g}% pointwise band"
    # xarray would read a variable whose unit is "days" back as a duration.
    along = "day" if along == series_input.DAYS else along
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
    result = xr.Dataset(dict(zip(PER_SAMPLE + PER_SERIES, arrays, strict=True)))
    for name, (long_name, units) in meanings.items():
        result[name].attrs = {"long_name": long_name, "units": units}
    result["flags"].attrs = flag_attrs(FLAGS)
    result.attrs[keys.DIM] = str(dim)
    return result
