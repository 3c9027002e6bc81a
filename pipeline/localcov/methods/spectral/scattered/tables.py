"""`spectral` and `periodogram` for a table of scattered points."""

import dataclasses
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError, LocalcovWarning
from localcov.io.tables.scattered import Points, days, read_places, read_points, record
from localcov.io.tables.series import DAYS, Length, length
from localcov.methods.spectral.description import described
from localcov.methods.spectral.options import Fixed, Table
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
    source: Any, method: str, given: Fixed, log: bool, options: Table
) -> xr.Dataset:
    """The table half of `localcov.spectral`."""
    checks.choice("method", method, METHODS)
    value, covariates, knots = options.value, _names(options.covariates), options.knots
    fixed = _fixed(given)
    bandwidth, frequencies = _window_options(options)
    if knots is not None:
        knots = checks.whole("knots", knots, 1, MOST_KNOTS)
        if method != "spline" and not covariates:
            raise LocalcovError("knots belong to spline surfaces: add --method spline")
    if not isinstance(value, str):
        raise LocalcovError("value must name one column: fit several one after the other")

    read = _read(source, log, options, [value])
    survey = _checked(Survey.of(read.sample))
    places = _places(read.sample, options, 100 if method == "spline" else 16)
    job = Job(survey, fixed, bandwidth, frequencies, method == "classic", len(covariates))
    result = spectral(job, places, spline=method == "spline", knots=knots, covariates=covariates)
    used: dict[str, Any] = {"value": value, "log": log, "method": method, "covariates": covariates}
    used |= {"bandwidth": bandwidth, "frequencies": frequencies}
    used |= {"knots": knots, "resolution": options.resolution}
    used |= {name: fixed.get(which) for which, name in enumerate(NAMES)}
    return _recorded(result, "spectral", used, read, [source, options.at])


def periodogram_points(source: Any, average: str, log: bool, options: Table) -> xr.Dataset:
    """The table half of `localcov.periodogram`.

    With the average ``"none"`` there is no coherence, which would be 1.
    """
    checks.choice("average", average, ("radius", "none"))
    names, covariates, time = _names(options.value), _names(options.covariates), options.time
    bandwidth, frequencies = _window_options(options)
    if not names:
        raise LocalcovError("value must name at least one column")
    if time is None and (options.times is not None or options.time_bandwidth not in (None, "auto")):
        raise LocalcovError("times and time_bandwidth need a column of times: name it with time")

    read = _read(source, log, options, names)
    sample, time_axis = read.sample, None
    if time is not None:
        rows = pd.DataFrame(np.hstack([sample.xy, sample.values])).drop_duplicates().to_numpy()
        time_axis = _time_axis(rows[:, -1], options.times, options.time_bandwidth, read.dated)
        sample = dataclasses.replace(sample, xy=rows[:, :2], values=rows[:, 2:-1])
    _checked(Survey.of(sample), 4 if time_axis else FEWEST_POINTS)
    places = _places(sample, options, 4)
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
    used = {"value": names, "log": log, "bandwidth": job.bandwidth, "frequencies": frequencies}
    used |= {"average": average, "covariates": covariates}
    used |= {"time": time, "time_bandwidth": time_axis and time_axis.bandwidth}
    return _recorded(result, "periodogram", used, read, [source, options.at])


def _read(source: Any, log: bool, options: Table, values: list[str]) -> Points:
    """The table's ``values``, or their logarithms, and then its covariates and any times."""
    columns, time = [*values, *_names(options.covariates), *_names(options.time)], options.time
    read = read_points(
        source, options.x, options.y, columns, crs=options.crs, time=time, **options.reading
    )
    sample = _logarithm(read.sample, len(values)) if log else read.sample
    return dataclasses.replace(read, sample=sample)


def _recorded(
    result: xr.Dataset, name: str, used: dict[str, Any], read: Points, inputs: list[Any]
) -> xr.Dataset:
    """The result with its counts of rows, the options that were ``used``, and its description."""
    result.attrs |= read.sample.counts()
    used = {"x": read.sample.ground.x, "y": read.sample.ground.y, **used}
    return described(record(result, name, used, read.location, inputs))


def _names(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else [] if names is None else list(names)


def _window_options(options: Table) -> tuple[float | None, int | None]:
    bandwidth, frequencies = options.bandwidth, options.frequencies
    bandwidth = None if bandwidth in (None, "auto") else checks.positive("bandwidth", bandwidth)
    if frequencies is not None:
        frequencies = checks.whole("frequencies", frequencies, 8, _MOST_FREQUENCIES)
    return bandwidth, frequencies


def _fixed(given: Fixed) -> dict[int, float]:
    fixed = {}
    for which, name in enumerate(NAMES):
        value = getattr(given, name)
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


def _places(sample: Sample, options: Table, cells: int) -> Places:
    """The places asked for, or else a grid with about ``cells`` along its longer side."""
    at, resolution = options.at, options.resolution
    if at is None and resolution is None:
        resolution = float(f"{np.ptp(sample.ground.unwrap(sample.xy), axis=0).max() / cells:.1g}")
    return read_places(sample, at, resolution, **options.reading)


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
