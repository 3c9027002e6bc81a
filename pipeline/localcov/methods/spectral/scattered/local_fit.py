"""Local Whittle fits at places: from a window's points to parameters, errors and flags."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.metadata.flags import NO_DATA, Flag
from localcov.methods.spectral.scattered import bands as banding
from localcov.methods.spectral.scattered import periodogram, whittle
from localcov.methods.spectral.scattered.bands import Bands
from localcov.methods.spectral.scattered.fourier import Frequencies
from localcov.methods.spectral.scattered.whittle import NU, NUGGET, RANGE
from localcov.methods.spectral.scattered.windows import FEWEST_POINTS, REACH, Survey, Window
from localcov.numerics.arrays import Floats

TOO_FEW = NO_DATA._replace(description="too few points nearby (try a larger --bandwidth)")
FLAT = Flag(2, "flat", "the values are constant, or a plane")
WHITE = Flag(8, "white_noise", "no spatial dependence was found, so only the nugget is given")
NU_UNRESOLVED = Flag(4, "nu_unresolved", "the window does not determine nu (--nu fixes it)")
RANGE_UNRESOLVED = Flag(16, "range_unresolved", "the window does not determine range and variance")
NOT_CONVERGED = Flag(64, "not_converged", "the fit did not converge")
FAR = Flag(32, "far_from_points", "no point is near, so the fit speaks for points further off")
FLAGS = (TOO_FEW, FLAT, WHITE, NU_UNRESOLVED, RANGE_UNRESOLVED, NOT_CONVERGED, FAR)

# A limit on the cost of a window.
MOST_POINTS = 2400
# The next two, and the thresholds in the functions below, are empirical: what they were chosen on
# is not recorded.
_FREQUENCIES_PER_POINT = 0.3
LEAST_DEVIANCE = 8.0
"""The deviance that a Matérn must gain over white noise."""

Arrays = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Job:
    """What every place's fit shares. The survey's last ``covariates`` columns are regressors."""

    survey: Survey
    fixed: Mapping[int, float]
    bandwidth: float | None = None
    frequencies: int | None = None
    classic: bool = False
    covariates: int = 0

    def window(self, centre: Floats) -> Window:
        most = max(MOST_POINTS, int((self.frequencies or 0) / _FREQUENCIES_PER_POINT))
        return self.survey.window(centre, self.bandwidth, most)

    def columns(self, window: Window) -> tuple[Floats, Floats]:
        """The values, and the covariates, of a window's points."""
        table = self.survey.values[window.rows]
        values, covariates = np.hsplit(table - table[0], [table.shape[1] - self.covariates])
        return values, covariates


def window_flags(window: Window) -> int:
    """The flag of a window that has too few points, or only distant ones; else 0."""
    if len(window.rows) < FEWEST_POINTS:
        return TOO_FEW.mask
    nearest = np.linalg.norm(window.offsets, axis=1).min()
    if nearest > min(1, np.ptp(window.offsets, axis=0).max() / 2):
        return TOO_FEW.mask
    return FAR.mask if nearest > 1 / 3 else 0


def _regressors(offsets: Floats, covariates: Floats) -> Floats:
    """A plane, then each covariate with a coefficient that may change across the window."""
    x, y = (offsets - offsets.sum(axis=0) / max(len(offsets), 1)).T
    terms = np.column_stack([np.ones(len(x)), x, y, x * x, x * y, y * y])
    affordable = len(x) / (8 * max(covariates.shape[1], 1))
    varying = terms[:, : 6 if affordable >= 6 else 3 if affordable >= 3 else 1]
    return np.hstack([terms[:, :3], *(varying * column[:, None] for column in covariates.T)])


def _aligned(offsets: Floats) -> Floats:
    """The offsets, turned if they lie along a slanting strip, so that a box fits them closely."""
    turned = offsets @ np.linalg.eigh(np.cov(offsets.T))[1]
    closer = np.ptp(turned, axis=0).prod() < 0.7 * np.ptp(offsets, axis=0).prod()
    return turned if closer else offsets


def _exact_bands(job: Job, window: Window) -> Bands:
    values, covariates = job.columns(window)
    points = len(values)
    count = job.frequencies or max(500, _FREQUENCIES_PER_POINT * points)
    offsets = _aligned(window.offsets)
    extent = np.ptp(offsets, axis=0)
    sides = (1.15 * extent).clip(1e-3 * extent.max(), max(2 * REACH, extent.max()))
    frequencies = Frequencies.lowest(int(min(count, 0.45 * points)), sides)
    weights = window.weights / window.weights.max()
    regressors = _regressors(offsets, covariates)
    noise = job.survey.noise[window.rows]
    return banding.measure(offsets, weights, values, noise, regressors, frequencies)


def _classic_bands(job: Job, centre: Floats, bandwidth: float) -> Bands:
    window = job.survey.within(centre, bandwidth, periodogram.REACH)
    values, covariates = job.columns(window)
    side = periodogram.box_side(1, np.ptp(window.offsets, axis=0).max())
    inside = (np.abs(window.offsets) <= periodogram.SIDE / 2).all(axis=1).sum()
    count = job.frequencies or periodogram.frequency_count(inside)
    frequencies = Frequencies.lowest(count, [side, side])
    regressors = np.column_stack([np.ones(len(values)), covariates])
    noise = job.survey.noise[window.rows]
    found = periodogram.local_periodogram(
        window.offsets, window.weights, values, noise, regressors, frequencies
    )
    return banding.from_periodogram(found, frequencies, window.weights)


def _with_scatter(bands: Bands, job: Job, window: Window) -> Bands:
    survey = job.survey
    point, row = survey.scatter_of[window.rows].nonzero()
    values, covariates = np.hsplit(survey.scatter[row], [len(bands.power)])
    weights, noise = window.weights / window.weights.max(), survey.noise[window.rows]
    regressors = _regressors(window.offsets[point], covariates)[:, 3:]
    return banding.with_scatter(bands, weights[point], values, noise[point], regressors)


def measure_places(xy: Floats, job: Job) -> Arrays:
    """The fields of `Bands` at each place, and its window's bandwidth, count and flags.

    ``flags`` is by place and variable.
    """
    places, variables = len(xy), job.survey.values.shape[1] - job.covariates
    count = banding.BANDS + 1
    found: Arrays = {
        "power": np.zeros((places, variables, count)),
        "response": np.zeros((places, len(banding.RATES), count)),
        "noise": np.ones((places, count)),
        "size": np.zeros((places, count)),
        "spread": np.zeros((places, count)),
        "bandwidth": np.zeros(places),
        "points": np.zeros(places, np.int32),
        "thinned": np.zeros(places, bool),
        "flags": np.zeros((places, variables), np.uint8),
    }
    for place, centre in enumerate(xy):
        window = job.window(centre)
        found["bandwidth"][place], found["points"][place] = window.bandwidth, len(window.rows)
        found["thinned"][place] = window.thinned and not job.classic
        flags = found["flags"][place]
        flags[:] = window_flags(window)
        if flags[0] == TOO_FEW.mask:
            continue
        if job.classic:
            bands = _classic_bands(job, centre, window.bandwidth)
        else:
            bands = _exact_bands(job, window)
        if np.count_nonzero(bands.size) < 4:
            flags[:] = TOO_FEW.mask
            continue
        bands = _with_scatter(bands, job, window)
        for name, field in bands._asdict().items():
            found[name][place] = field
        rounding = 1e-13 * np.abs(job.survey.values[window.rows, :variables]).max(axis=0)
        left = np.sqrt(np.average(bands.power, weights=bands.size, axis=1))
        flags[left <= rounding + 1e-9 * np.ptp(job.columns(window)[0], axis=0)] |= FLAT.mask
    return found


def usable_bands(measured: Arrays, variable: int = 0) -> tuple[NDArray[np.bool_], Bands]:
    """Which places can be fitted, and their bands."""
    usable = measured["flags"][:, variable] & (TOO_FEW.mask | FLAT.mask) == 0
    bands = Bands(measured["power"][:, variable], *(measured[name] for name in Bands._fields[1:]))
    return usable, whittle.take(bands, usable)


def in_bandwidths(fixed: Mapping[int, float], bandwidth: Floats) -> dict[int, Floats]:
    """Fixed parameters as each window's fit takes them."""
    ones = np.ones(len(bandwidth))
    return {
        which: value / (bandwidth if which == RANGE else ones) for which, value in fixed.items()
    }


def shape_flags(unresolved: NDArray[np.bool_]) -> NDArray[np.uint8]:
    """The flags for what a fit leaves undetermined."""
    return (unresolved[:, [NU, RANGE]] @ [NU_UNRESOLVED.mask, RANGE_UNRESOLVED.mask]).astype("u1")


def fit_measured(measured: Arrays, job: Job, variable: int = 0) -> Arrays:
    """Parameters in the data's units and their relative errors, by place and parameter."""
    flags = measured["flags"][:, variable].copy()
    parameters, errors = np.full((2, len(flags), 4), np.nan)
    usable, bands = usable_bands(measured, variable)
    if usable.any():
        bandwidth = measured["bandwidth"][usable]
        fit = whittle.fit(bands, in_bandwidths(job.fixed, bandwidth), 0 if job.classic else 1)
        value, error = np.exp(fit.parameters), fit.errors
        value[:, RANGE] *= bandwidth
        fit_flags = shape_flags(fit.unresolved) + NOT_CONVERGED.mask * ~fit.converged
        if NUGGET not in job.fixed:
            white = fit.deviance < LEAST_DEVIANCE
            value[white], error[white], fit_flags[white] = np.nan, np.nan, WHITE.mask
            value[white, NUGGET] = whittle.window_variance(bands)[white]
            spread = np.sqrt(2 * (bands.size**2 * bands.spread).sum(1)) / bands.size.sum(1)
            error[white, NUGGET] = spread[white]
        parameters[usable], errors[usable] = value, error
        flags[usable] |= fit_flags.astype(np.uint8)
    return {"parameters": parameters, "errors": errors, "flags": flags}


def fit_places(xy: Floats, job: Job) -> Arrays:
    """One task: measure and fit the windows of a group of places."""
    measured = measure_places(xy, job)
    kept = {name: measured[name] for name in ("bandwidth", "points", "thinned")}
    return {**kept, **fit_measured(measured, job)}
