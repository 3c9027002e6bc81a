"""Local Whittle fits at places: from a window's points to bands of power, and on to parameters.

A band's power is a quadratic form ``y'Py`` of the values. Its expectation under any isotropic
covariance is a sum of ``P`` over pairs of points, so ``P`` is summed by distance once, tile by
tile. Leakage, aliasing, gaps and clusters are then part of the model, and cause no bias. What the
sinusoids leave unexplained is one more band, which holds all higher frequencies.

Lengths are in bandwidths.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.spatial.distance import cdist

from localcov.metadata import NO_DATA, Flag
from localcov.methods.spectral.kernels import triangular
from localcov.methods.spectral.kernels.scattered import add_by_lag
from localcov.methods.spectral.scattered import fourier, whittle
from localcov.methods.spectral.scattered.fourier import Frequencies, orthonormal
from localcov.methods.spectral.scattered.survey import FEWEST_POINTS, REACH, Survey, Window
from localcov.methods.spectral.scattered.whittle import NU, NUGGET, RANGE, RATES, Bands
from localcov.numerics import Array, Booleans, Floats, Integers

TOO_FEW = NO_DATA._replace(description="too few points nearby (try a larger --bandwidth)")
FLAT = Flag(2, "flat", "the values are constant, or a plane")
WHITE = Flag(8, "white_noise", "no spatial dependence was found, so only the nugget is given")
NU_UNRESOLVED = Flag(4, "nu_unresolved", "the window does not determine nu (--nu fixes it)")
RANGE_UNRESOLVED = Flag(16, "range_unresolved", "the window does not determine range and variance")
NOT_CONVERGED = Flag(64, "not_converged", "the fit did not converge")
FAR = Flag(32, "far_from_points", "no point is near, so the fit speaks for points further off")
FLAGS = (TOO_FEW, FLAT, WHITE, NU_UNRESOLVED, RANGE_UNRESOLVED, NOT_CONVERGED, FAR)

# A limit on the cost of a window.
_MOST_POINTS = 2400
# The next two, and the thresholds in the functions below, are empirical: what they were chosen on
# is not recorded.
_FREQUENCIES_PER_POINT = 0.3
#: The deviance that a Matérn must gain over white noise.
LEAST_DEVIANCE = 8.0

# Numerical settings: the bands, the points in a tile, and the lags on which pairs are summed.
_BANDS = 16
_TILE = 104
_LAG_STEP = 0.04
_LOG_SQUARED_LAGS = np.arange(-28, 4, _LAG_STEP)
_EXPONENTS = RATES[:, None] * np.exp(_LOG_SQUARED_LAGS)
#: Each Gaussian's covariance by lag, less the polynomial that no band sees, to save digits.
_GAUSSIANS = np.where(RATES[:, None] < 0.3, np.expm1(-_EXPONENTS) + _EXPONENTS, np.exp(-_EXPONENTS))

Arrays = dict[str, Array]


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
        most = max(_MOST_POINTS, int((self.frequencies or 0) / _FREQUENCIES_PER_POINT))
        return self.survey.window(centre, self.bandwidth, most)

    def columns(self, window: Window) -> list[Floats]:
        """The values, and the covariates, of a window's points."""
        table = self.survey.values[window.rows]
        return np.hsplit(table - table[0], [table.shape[1] - self.covariates])


def _window_flags(window: Window) -> int:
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


def _band_edges(sizes: Floats, count: int) -> Integers:
    """Cut columns of the given ``sizes`` into ``count`` bands that widen with the frequency."""
    total = np.cumsum(sizes)
    wanted = np.geomspace(3, total[-1] + 3, count + 1)[1:-1] - 3
    return np.r_[0, np.searchsorted(total, wanted, side="right") // 2 * 2, len(sizes)]


def _sums_by_lag(offsets: Floats, filters: Floats, edges: Integers) -> Floats:
    """Each band's ``P`` summed over all pairs of points, by lag node and band."""
    starts = range(0, len(offsets), _TILE)
    tiles = [np.ascontiguousarray(filters[:, s : s + _TILE], dtype=np.float32) for s in starts]
    places = [offsets[s : s + _TILE] for s in starts]
    sums = np.zeros((2, len(_LOG_SQUARED_LAGS), len(edges) - 1))
    lowest, highest = np.exp(_LOG_SQUARED_LAGS[[2, -4]])
    for i, (left, here) in enumerate(zip(tiles, places, strict=True)):
        for j, (right, there) in enumerate(zip(tiles[: i + 1], places, strict=False)):
            products = np.empty((len(edges) - 1, len(here), len(there)), dtype=np.float32)
            for band, (low, high) in enumerate(pairwise(edges)):
                np.matmul(left[low:high].T, right[low:high], out=products[band])
            squared = cdist(here, there, "sqeuclidean").ravel().clip(lowest, highest)
            position = (np.log(squared) - _LOG_SQUARED_LAGS[0]) / _LAG_STEP
            add_by_lag(products.reshape(len(products), -1), position, sums[int(i != j)])
    return sums[0] + 2 * sums[1]


def _filters(offsets: Floats, weights: Floats, trend: Floats, count: int) -> Floats:
    """The ``trend`` and the sinusoids, made orthonormal and times the weights, a row each."""
    extent, first = np.ptp(offsets, axis=0), trend.shape[1]
    sides = (1.15 * extent).clip(1e-3 * extent.max(), max(2 * REACH, extent.max()))
    frequencies = Frequencies.lowest(count, sides)
    gram = frequencies.gram(offsets, weights, trend)
    factor, _ = fourier.cholesky(gram, first, fourier.RIDGE * weights.sum())
    rows = np.empty((len(gram), len(weights)))
    rows[:first] = trend.T * weights
    frequencies.waves(offsets, weights, rows[first:])
    return triangular.solve(factor, rows)


def _exact_bands(job: Job, window: Window) -> Bands:
    """The bands of a window, with their exact expectations."""
    (values, covariates), noise = job.columns(window), job.survey.noise[window.rows]
    offsets, weights = window.offsets, window.weights / window.weights.max()
    turned = offsets @ np.linalg.eigh(np.cov(offsets.T))[1]
    if np.ptp(turned, axis=0).prod() < 0.7 * np.ptp(offsets, axis=0).prod():
        offsets = turned  # They lie along a slanting strip, which a box now fits closely.
    trend = orthonormal(_regressors(offsets, covariates), weights)
    first = trend.shape[1]
    values = values - trend @ (trend.T @ (values * weights[:, None]))
    count = job.frequencies or max(500, _FREQUENCIES_PER_POINT * len(values))
    filters = _filters(offsets, weights, trend, int(min(count, 0.45 * len(values))))
    factors = np.column_stack([np.ones(len(weights)), noise, weights])
    traces = np.vstack([part**2 @ factors for part in np.array_split(filters, 32)])
    edges = np.r_[0, first + _band_edges(traces[first:, 0], _BANDS - 1)]

    def in_bands(by_filter: Floats) -> Floats:
        return np.stack([by_filter[low:high].sum(axis=0) for low, high in pairwise(edges)])

    def with_rest(by_band: Floats, total: Floats) -> Floats:
        """Drop the trend's band, and add the band of what is left of ``total``."""
        return np.concatenate([by_band[1:], [total - by_band.sum(axis=0)]])

    size, of_noise, overlap = with_rest(in_bands(traces), weights @ factors).T
    power = with_rest(in_bands((filters @ values) ** 2), weights @ values**2)
    by_band = (_GAUSSIANS @ _sums_by_lag(offsets, filters, edges)).T
    response = with_rest(by_band, weights.sum() * _GAUSSIANS[:, 2])

    used = size > 0.2
    divisor = np.where(used, size, np.inf)
    response = response.clip(0).T / divisor
    response[-1] = 1
    of_noise = np.where(used, of_noise / divisor, 1)
    return Bands(power.clip(0).T / divisor, response, of_noise, size * used, overlap / divisor**2)


def _classic_bands(job: Job, centre: Floats, bandwidth: float) -> Bands:
    """Bands as Matsuda models them: the spectral density itself, plus ``b`` times the nugget."""
    window = job.survey.within(centre, bandwidth, fourier.REACH)
    values, covariates = job.columns(window)
    side = fourier.box_side(1, np.ptp(window.offsets, axis=0).max())
    inside = (np.abs(window.offsets) <= fourier.SIDE / 2).all(axis=1).sum()
    count = job.frequencies or fourier.frequency_count(inside)
    frequencies = Frequencies.lowest(count, [side, side])
    noise = job.survey.noise[window.rows]
    found = frequencies.periodogram(window.offsets, window.weights, values, noise, covariates)
    kept = np.isfinite(found.noise_gain)
    gain = found.noise_gain[kept]
    squared = (frequencies.angular[kept] ** 2).sum(axis=1)
    density = np.exp(-squared / (4 * RATES[:, None])) / (4 * np.pi * RATES[:, None])
    dependence = window.weights @ window.weights / window.weights.sum()
    sizes = np.full(len(gain), 2 * gain.sum() / max(len(gain), 1) / found.scale)
    edges = _band_edges(sizes, _BANDS) if len(gain) else np.zeros(_BANDS + 1, int)
    member = np.repeat(np.eye(_BANDS), np.diff(edges), axis=0)
    size = sizes @ member
    average = member / gain[:, None] / member.sum(axis=0).clip(1)
    power = np.abs(found.amplitude[kept].T) ** 2 @ average
    spread = dependence / np.where(size > 0, size, np.inf)
    return Bands(power, density @ average, np.ones(_BANDS), size, spread)


def _with_scatter(bands: Bands, job: Job, window: Window) -> Bands:
    """Add one band for the scatter of rows about their place's mean, which is all nugget."""
    point, row = job.survey.scatter_of[window.rows].nonzero()
    scatter, covariates = np.hsplit(job.survey.scatter[row], [len(bands.power)])
    weights = window.weights[point] / window.weights.max()
    noise = job.survey.noise[window.rows[point]]
    size, squares = weights @ (1 - noise), weights**2 @ (1 - noise)
    regressors = _regressors(window.offsets[point], covariates)[:, 3:]
    if regressors.any():
        basis = orthonormal(regressors, weights)
        scatter = scatter - basis @ (basis.T @ (scatter * weights[:, None]))
        size -= (weights**2 @ basis**2).sum()
    size *= size > 0.2
    divisor = size or np.inf
    band = [weights @ scatter**2 / divisor, np.zeros(len(RATES)), 1, size, squares / divisor**2]
    pairs = zip(bands, band, strict=True)
    return Bands(*(np.append(a, np.asarray(b)[..., None], -1) for a, b in pairs))


def measure_places(xy: Floats, job: Job) -> Arrays:
    """The `Bands` at each place, its window's bandwidth and count, and flags by variable."""
    places, variables = len(xy), job.survey.values.shape[1] - job.covariates
    leading = {"power": [variables], "response": [len(RATES)]}
    found: Arrays = {
        **{name: np.zeros((places, *leading.get(name, []), _BANDS + 1)) for name in Bands._fields},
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
        flags[:] = _window_flags(window)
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


def usable_bands(measured: Arrays, variable: int = 0) -> tuple[Booleans, Bands]:
    """Which places can be fitted, and their bands."""
    usable = measured["flags"][:, variable] & (TOO_FEW.mask | FLAT.mask) == 0
    bands = Bands(measured["power"][:, variable], *(measured[name] for name in Bands._fields[1:]))
    return usable, bands.take(usable)


def in_bandwidths(fixed: Mapping[int, float], bandwidth: Floats) -> dict[int, Floats]:
    """Fixed parameters as each window's fit takes them."""
    return {at: value / np.where(at == RANGE, bandwidth, 1) for at, value in fixed.items()}


def shape_flags(unresolved: Booleans) -> Array:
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
    return kept | fit_measured(measured, job)
