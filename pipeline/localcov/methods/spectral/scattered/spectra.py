"""`periodogram` for a table: local spectra at given places, as a labelled Dataset."""

import math
from contextlib import suppress
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError, warn
from localcov.ground.units import squared
from localcov.io.tables import scattered
from localcov.io.tables.scattered import days
from localcov.methods.spectral.scattered import fourier
from localcov.methods.spectral.scattered.fourier import REACH, Frequencies, box_side
from localcov.methods.spectral.scattered.local_fit import Arrays
from localcov.methods.spectral.scattered.survey import FEWEST_POINTS, Request, Survey, membership
from localcov.numerics import Floats, Integers
from localcov.points.places import Places, map_places

#: A ring's width, in steps of the frequency lattice. The weights blur about that much.
_RING = 2


def periodogram_points(options: SimpleNamespace) -> xr.Dataset:
    """With the average ``"none"`` there is no coherence, which would be 1."""
    average = checks.choice("average", options.average, ("radius", "none"))
    timed = options.times is not None or options.time_bandwidth not in (None, "auto")
    if timed and options.time is None:
        raise LocalcovError("times and time_bandwidth need a column of times: name it with time")

    request = Request(options, options.time)
    job = _Job(request)
    result = _spectra(job, request.places(4), request.values, average == "radius")
    if job.time_axis:
        times = job.time_axis.centres
        if request.dated:
            times = (times * 86_400_000).round().astype("int64").astype("datetime64[ms]")
        result.coords["time"] = times
    if result["power"].isnull().all():
        warn(f"no window holds {FEWEST_POINTS} points: check the places and the bandwidths")
    used = {"value": request.values, "bandwidth": job.bandwidth, "average": average}
    used["time_bandwidth"] = job.time_axis.bandwidth if job.time_axis else None
    return request.recorded(result, "periodogram", time=options.time, **used)


class _TimeAxis:
    """The third axis: each row's time, the times of the windows, and their half-width."""

    def __init__(self, of_rows: Floats, options: SimpleNamespace, dated: bool) -> None:
        if len(np.unique(of_rows)) < 4:
            raise LocalcovError("the table has fewer than 4 distinct times: leave out time")
        self.of_rows, self.unit = of_rows, "day" if dated else "time unit"
        span, unit = float(np.ptp(of_rows)), scattered.DAYS if dated else ""
        given = scattered.length("time_bandwidth", options.time_bandwidth, unit)
        self.bandwidth = given or span / 5
        if options.times is None:
            count = int(np.clip(span / (2 * self.bandwidth) + 0.51, 1, 100))
            self.centres = of_rows.min() + (np.arange(count) + 0.5) * span / count
            return
        self.centres = np.empty(0)
        with suppress(TypeError, ValueError):
            times = np.asarray(options.times).ravel()
            if times.dtype.kind not in ("iuf" if dated else "M"):
                self.centres = np.array(days(times) if dated else times, dtype=float)
        if not len(self.centres) or not np.isfinite(self.centres).all():
            kind = "dates" if dated else "numbers"
            raise LocalcovError(f"times must be {kind}, as the column is")


class _Job:
    """What every place's periodogram shares. The last ``covariates`` columns are regressors."""

    def __init__(self, request: Request) -> None:
        sample, self.covariates = request.sample, len(request.covariates)
        self.time_axis: _TimeAxis | None = None
        if request.options.time is not None:
            rows = pd.DataFrame(np.hstack([sample.xy, sample.values])).drop_duplicates().to_numpy()
            self.time_axis = _TimeAxis(rows[:, -1], request.options, request.dated)
            sample = replace(sample, xy=rows[:, :2], values=rows[:, 2:-1])
        self.survey = survey = Survey(sample, 4 if self.time_axis else FEWEST_POINTS)
        site = sample.sites()[1] if self.time_axis else np.arange(len(survey.xy))
        values = sample.values if self.time_axis else survey.values
        self.rows_of_site, self.values = membership(site, len(survey.xy)), values - values[0]
        weight = max(20, survey.weight * len(survey.xy) / len(site))
        self.bandwidth = request.bandwidth or survey.typical_bandwidth(weight)
        self.frequencies = self._frequencies(request.frequencies)

    def window(self, centre: Floats, time: float) -> tuple[Integers, Floats, Floats]:
        """The rows that count, their offsets on the ground and in time, and their weights."""
        window = self.survey.within(centre, self.bandwidth, REACH)
        site, rows = self.rows_of_site[window.rows].nonzero()
        offsets, weights = window.offsets[site] * self.bandwidth, window.weights[site]
        if self.time_axis is None:
            return rows, offsets, weights
        since = self.time_axis.of_rows[rows] - time
        weights = weights * np.exp(-((since / self.time_axis.bandwidth) ** 2))
        near = weights >= np.exp(-(REACH**2))
        return rows[near], np.column_stack([offsets, since])[near], weights[near]

    def _frequencies(self, count: int | None) -> Frequencies:
        """Those of a box round a window, as far along each axis as typical sampling allows."""
        ground, xy = self.survey.ground, self.survey.xy
        extent = np.ptp(ground.offsets(xy, ground.centre(xy)), axis=0)
        sides = np.full(2, box_side(self.bandwidth, extent.max()))
        middle = 0.0
        if self.time_axis:
            middle = float(np.median(self.time_axis.of_rows))
            sides = np.r_[sides, box_side(self.time_axis.bandwidth, np.ptp(self.time_axis.of_rows))]
        counts = []
        for centre in xy[self.survey.rank < 9]:
            offsets = self.window(centre, middle)[1]
            inside = offsets[(np.abs(offsets) <= sides / 2).all(axis=1)]
            distinct = (np.unique(part, axis=0) for part in (inside[:, :2], inside[:, -1]))
            counts.append([len(inside), *map(len, distinct)])
        rows, sites, times = np.median(counts, axis=0).clip(1)
        if self.time_axis is None:
            return Frequencies.lowest(count or fourier.frequency_count(rows), sides)
        steps = min(times, max(np.cbrt(rows), rows / sites))
        across = np.sqrt(min(sites, rows / steps))
        count = count or fourier.frequency_count(0.9 * across**2 * steps)
        return Frequencies.lowest(count, sides, sides / [across, across, steps])


def _at_places(xy: Floats, job: _Job) -> Arrays:
    """One task: amplitudes by place, time, frequency and variable."""
    times = job.time_axis.centres if job.time_axis else np.zeros(1)
    variables = job.values.shape[1] - job.covariates
    shape = len(xy), len(times), len(job.frequencies.index)
    amplitude = np.full((*shape, variables), complex(np.nan, np.nan))
    noise_gain = np.full(shape, np.nan)
    for place, time in product(range(len(xy)), range(len(times))):
        rows, offsets, weights = job.window(xy[place], times[time])
        if len(rows) < FEWEST_POINTS or weights.max() < np.exp(-2):
            continue
        values, covariates = np.hsplit(job.values[rows], [variables])
        noise = np.ones(len(rows)) if job.time_axis else job.survey.noise[rows]
        covariates = covariates - covariates[:1]
        found = job.frequencies.periodogram(offsets, weights, values, noise, covariates)
        amplitude[place, time], noise_gain[place, time] = found.amplitude, found.noise_gain
    return {"amplitude": amplitude, "noise_gain": noise_gain}


def _rings(frequencies: Frequencies) -> tuple[Integers, list[Floats]]:
    """Each frequency's cell on the axes (time frequency and) radius, and those axes."""
    steps = _RING * 2 * np.pi / frequencies.sides
    ring = (np.linalg.norm(frequencies.index[:, :2], axis=1) / _RING + 1e-9).astype(int)
    cells, axes = [ring], [(np.arange(ring.max() + 1) + 0.5) * steps[0]]
    if len(steps) == 3:
        cells.insert(0, frequencies.index[:, 2])
        axes.insert(0, np.arange(cells[0].max() + 1) * steps[2] / _RING)
    return np.ravel_multi_index(tuple(cells), [len(axis) for axis in axes]), axes


def _spectra(job: _Job, places: Places, names: list[str], by_radius: bool) -> xr.Dataset:
    """The periodograms at ``places``, at each frequency or averaged in rings."""
    found = map_places(_at_places, places, job, size=4)
    amplitude = found["amplitude"].swapaxes(2, 3)
    cross, gain = amplitude[:, :, :, None] * amplitude[:, :, None].conj(), found["noise_gain"]

    length = job.survey.ground.unit
    about = {
        "frequency": ("length of the angular frequency", f"rad/{length}"),
        "frequency_x": ("angular frequency towards the east", f"rad/{length}"),
        "frequency_y": ("angular frequency towards the north", f"rad/{length}"),
    }
    if job.time_axis:
        about["frequency_time"] = "angular frequency in time", f"rad/{job.time_axis.unit}"
    if by_radius:
        cell, axes = _rings(job.frequencies)
        shape = [len(axis) for axis in axes]
        member = np.eye(math.prod(shape))[cell].reshape(-1, *shape)
        summed = map(np.nan_to_num, (cross, gain, np.isfinite(gain)))
        cross, gain, members = (np.tensordot(each, member, 1) for each in summed)
        with np.errstate(invalid="ignore"):
            cross, gain = cross / members[:, :, None, None], gain / members
        dims = ("frequency_time", "frequency")[-len(axes) :]
        coords = {dim: (dim, axis) for dim, axis in zip(dims, axes, strict=True)}
    else:
        dims, angular = ("wave",), job.frequencies.angular
        columns = np.linalg.norm(angular[:, :2], axis=1), *angular.T
        coords = {name: ("wave", column) for name, column in zip(about, columns, strict=True)}

    density = f"{squared(length)} {job.time_axis.unit}" if job.time_axis else squared(length)
    power = np.einsum("ptvv...->ptv...", cross).real
    arrays = {
        "power": (power, ("band",), "local periodogram", density),
        "noise_gain": (gain, (), "periodogram of white noise of variance 1", density),
    }
    if by_radius:
        arrays["count"] = members.astype(np.int32), (), "frequencies in the ring", "1"
    if len(names) > 1:
        pair = "band", "other_band"
        arrays["cospectrum"] = cross.real, pair, "real part of the cross-periodogram", density
        arrays["quadrature"] = cross.imag, pair, "imaginary part of the cross-periodogram", density
    if len(names) > 1 and by_radius:
        with np.errstate(invalid="ignore", divide="ignore"):
            coherence = np.abs(cross) ** 2 / (power[:, :, :, None] * power[:, :, None])
        coherence = np.where(members[:, :, None, None] > 1, coherence, np.nan)
        arrays["coherence"] = coherence, pair, "squared coherence", "1"

    result = xr.Dataset()
    for name, (values, leading, long_name, units) in arrays.items():
        labelled = {name: (values, {"long_name": long_name, "units": units})}
        result.update(places.dataset(labelled, ("time", *leading, *dims)))
    for name, (dim, values) in coords.items():
        long_name, units = about[name]
        result.coords[name] = dim, values, {"long_name": long_name, "units": units}
    labels = dict.fromkeys(("band", "other_band"), names)
    result = result.assign_coords(labels) if len(names) > 1 else result.squeeze("band")
    return result if job.time_axis else result.squeeze("time")
