"""`spectral` and `periodogram` for a table of scattered points."""

import dataclasses
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError, LocalcovWarning
from localcov.io.tables.reading import Reading
from localcov.io.tables.scattered import days, read_places, read_points, record
from localcov.io.tables.series import DAYS, Length, length
from localcov.methods.spectral.scattered import spectra
from localcov.methods.spectral.scattered.local_fit import Job
from localcov.methods.spectral.scattered.matern import spectral
from localcov.methods.spectral.scattered.surfaces import MOST_KNOTS
from localcov.methods.spectral.scattered.whittle import NAMES, NU, NU_BOUNDS, NUGGET
from localcov.methods.spectral.scattered.windows import FEWEST_POINTS, Survey
from localcov.points.places import Places, Sample

METHODS = ("debiased", "classic", "spline")
_MOST_FREQUENCIES = 4000


def spectral_points(
    table: Any,
    *,
    value: str,
    x: str | None = None,
    y: str | None = None,
    at: Any = None,
    resolution: float | None = None,
    method: str = "debiased",
    bandwidth: float | None = None,
    frequencies: int | None = None,
    knots: int | None = None,
    covariates: str | Sequence[str] = (),
    nu: float | None = None,
    variance: float | None = None,
    range: float | None = None,
    nugget: float | str | None = None,
    log: bool = False,
    crs: Any = None,
    sheet: str | None = None,
    decimal: str | None = None,
    nodata: float | str | None = None,
    storage_options: Mapping[str, object] | None = None,
) -> xr.Dataset:
    """Local Matérn parameters of scattered points, with standard errors.

    Parameters
    ----------
    table, value, x, y
        A file or a frame, and its columns. The usual names of coordinates need not be given.
    at, resolution
        A table of places, or the cell size of a grid. With neither, a grid of a few hundred cells.
    method
        ``"debiased"`` fits each place by itself, and ``"classic"`` does so with Matsuda's literal
        likelihood. ``"spline"`` fits smooth surfaces to all windows at once: it is less noisy, and
        its cost does not depend on the number of places.
    bandwidth
        The distance at which a point's weight falls to 1/e, in metres for longitude and latitude.
        By default it follows the density of points from place to place.
    frequencies
        How many a window uses. More are slower, and determine ``nu`` better.
    knots
        The number of spline cells along the longer side of the region.
    covariates
        Columns to regress on, each with a coefficient that changes from place to place.
    nu, variance, range, nugget
        A number fixes that parameter.
    log
        Analyse the natural logarithm. Values of 0 or less count as missing.
    """
    checks.choice("method", method, METHODS)
    covariates = _names(covariates)
    fixed = _fixed([nu, variance, range, nugget])
    bandwidth, frequencies = _window_options(bandwidth, frequencies)
    if knots is not None:
        knots = checks.whole("knots", knots, 1, MOST_KNOTS)
        if method != "spline" and not covariates:
            raise LocalcovError("knots belong to spline surfaces: add --method spline")
    if not isinstance(value, str):
        raise LocalcovError("value must name one column: fit several one after the other")

    reading = Reading(sheet=sheet, decimal=decimal, nodata=nodata, storage_options=storage_options)
    read = read_points(table, x, y, [value, *covariates], crs=crs, **reading)
    sample = _logarithm(read.sample, 1) if log else read.sample
    survey = _checked(Survey.of(sample))
    places = _places(sample, at, resolution, 100 if method == "spline" else 16, reading)
    job = Job(survey, fixed, bandwidth, frequencies, method == "classic", len(covariates))
    result = spectral(job, places, spline=method == "spline", knots=knots, covariates=covariates)
    result.attrs |= sample.counts()
    options = {
        **{"x": sample.ground.x, "y": sample.ground.y, "value": value, "log": bool(log)},
        **{"method": method, "bandwidth": bandwidth, "frequencies": frequencies, "knots": knots},
        **{"resolution": resolution, "covariates": covariates},
        **{name: fixed.get(which) for which, name in enumerate(NAMES)},
    }
    return record(result, "spectral", options, read.location, [table, at])


def periodogram_points(
    table: Any,
    *,
    value: str | Sequence[str],
    x: str | None = None,
    y: str | None = None,
    at: Any = None,
    resolution: float | None = None,
    bandwidth: float | None = None,
    frequencies: int | None = None,
    average: str | None = "radius",
    time: str | None = None,
    times: Any = None,
    time_bandwidth: Length | None = None,
    covariates: str | Sequence[str] = (),
    log: bool = False,
    crs: Any = None,
    sheet: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    nodata: float | str | None = None,
    storage_options: Mapping[str, object] | None = None,
) -> xr.Dataset:
    """Matsuda's local periodogram of scattered points. Most options are `spectral_points`'.

    Parameters
    ----------
    value
        A column, or several, which adds their cross-spectra and coherence.
    bandwidth
        One for all places, so that they share their frequencies.
    average
        ``"radius"`` averages in rings. ``"none"`` keeps every frequency, and has no coherence,
        which would be 1.
    time, times, time_bandwidth
        A column of numbers or dates that is a third axis; the times at which windows are centred;
        and their half-width, for dates in days or as in ``"36h"`` (default: a fifth of the span).
    """
    average = checks.choice("average", average or "none", ("radius", "none"))
    names, covariates = _names(value), _names(covariates)
    bandwidth, frequencies = _window_options(bandwidth, frequencies)
    if not names:
        raise LocalcovError("value must name at least one column")
    if time is None and (times is not None or time_bandwidth is not None):
        raise LocalcovError("times and time_bandwidth need a column of times: name it with time")

    reading = Reading(
        sheet=sheet,
        decimal=decimal,
        date_format=date_format,
        nodata=nodata,
        storage_options=storage_options,
    )
    timed = () if time is None else (time,)
    read = read_points(table, x, y, [*names, *covariates, *timed], crs=crs, time=time, **reading)
    sample = _logarithm(read.sample, len(names)) if log else read.sample
    counts, time_axis = sample.counts(), None
    if timed:
        rows = pd.DataFrame(np.hstack([sample.xy, sample.values])).drop_duplicates().to_numpy()
        time_axis = _time_axis(rows[:, -1], times, time_bandwidth, read.dated)
        sample = dataclasses.replace(sample, xy=rows[:, :2], values=rows[:, 2:-1])
    _checked(Survey.of(sample), 4 if timed else FEWEST_POINTS)
    places = _places(sample, at, resolution, 4, reading)
    job = spectra.Spectra.of(sample, len(covariates), bandwidth, time_axis)
    result = spectra.spectra(job, places, names, frequencies, average == "radius")
    if time_axis:
        at_times = time_axis.centres
        if read.dated:
            at_times = (at_times * 86_400_000).round().astype("int64").astype("datetime64[ms]")
        result.coords["time"] = at_times
    if result["power"].isnull().all():
        message = f"no window holds {FEWEST_POINTS} points: check the places and the bandwidths"
        warnings.warn(message, LocalcovWarning, stacklevel=2)
    result.attrs |= counts
    options = {
        **{"x": sample.ground.x, "y": sample.ground.y, "value": names, "log": bool(log)},
        **{"bandwidth": job.bandwidth, "frequencies": frequencies, "average": average},
        **{
            "time": time,
            "time_bandwidth": time_axis and time_axis.bandwidth,
            "covariates": covariates,
        },
    }
    return record(result, "periodogram", options, read.location, [table, at])


def _names(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else [] if names is None else list(names)


def _window_options(bandwidth: object, frequencies: object) -> tuple[float | None, int | None]:
    return (
        None if bandwidth in (None, "auto") else checks.positive("bandwidth", bandwidth),
        None
        if frequencies is None
        else checks.whole("frequencies", frequencies, 8, _MOST_FREQUENCIES),
    )


def _fixed(values: Sequence[object]) -> dict[int, float]:
    fixed = {}
    for which, (name, value) in enumerate(zip(NAMES, values, strict=True)):
        if value is None or value == "auto":
            continue
        if which == NU:
            fixed[which] = checks.number(name, value, *NU_BOUNDS)
        elif which == NUGGET:
            fixed[which] = checks.number(name, value, 0)
        else:
            fixed[which] = checks.positive(name, value)
    return fixed


def _logarithm(sample: Sample, columns: int) -> Sample:
    """Take the logarithm of the first ``columns``."""
    values = sample.values.copy()
    positive = (values[:, :columns] > 0).all(axis=1, keepdims=True)
    if not positive.any():
        raise LocalcovError("no value is above 0, so none has a logarithm: leave out --log")
    values[:, :columns] = np.log(np.where(positive, values[:, :columns], np.nan))
    kept = Sample.of(sample.ground, sample.xy, values)
    return dataclasses.replace(kept, missing=kept.missing + sample.missing)


def _checked(survey: Survey, fewest: int = FEWEST_POINTS) -> Survey:
    if len(survey.xy) < fewest:
        raise LocalcovError(
            f"the table has values at {len(survey.xy)} distinct places: a spectrum needs {fewest}"
        )
    return survey


def _places(
    sample: Sample, at: Any, resolution: float | None, cells: int, reading: Reading
) -> Places:
    """The places asked for, or else a grid with about ``cells`` along its longer side."""
    if at is None and resolution is None:
        resolution = float(f"{np.ptp(sample.ground.unwrap(sample.xy), axis=0).max() / cells:.1g}")
    return read_places(sample, at, resolution, **reading)


def _time_axis(of_rows: Any, times: Any, width: Length | None, dated: bool) -> spectra.TimeAxis:
    if len(np.unique(of_rows)) < 4:
        raise LocalcovError("the table has fewer than 4 distinct times: leave out time")
    first, span = of_rows.min(), np.ptp(of_rows)
    bandwidth = length("time_bandwidth", width, DAYS if dated else "") or float(span / 5)
    if times is None:
        count = int(np.clip(span / (2 * bandwidth) + 0.51, 1, 100))
        centres = first + (np.arange(count) + 0.5) * span / count
    else:
        try:
            given = np.ravel(times)
            if given.dtype.kind in ("iuf" if dated else "M"):
                raise TypeError
            centres = np.array(days(given) if dated else given, dtype=float)
        except (TypeError, ValueError):
            centres = np.empty(0)
        if not len(centres) or not np.isfinite(centres).all():
            raise LocalcovError(
                f"times must be {'dates' if dated else 'numbers'}, as the column is"
            )
    return spectra.TimeAxis(of_rows, centres, bandwidth, "day" if dated else "time unit")
