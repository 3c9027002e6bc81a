"""Fitting a Matérn to a stack of windows, by whichever likelihood suits each.

A complete window under an isotropic model is fitted to its binned power. Gaps and an oblique
ellipse couple the frequencies, so there Vecchia's likelihood is built from local predictions.
"""

import math
from dataclasses import dataclass
from functools import cache, lru_cache
from itertools import product

import numpy as np
from scipy import linalg

from localcov.methods.spectral import mixture
from localcov.methods.spectral.kernels import search
from localcov.methods.spectral.kernels.bins import Basis, Table, fit_sums, fit_windows
from localcov.methods.spectral.kernels.conditionals import fit_conditionals
from localcov.methods.spectral.kernels.differences import Differences
from localcov.methods.spectral.kernels.filters import Stencil
from localcov.methods.spectral.kernels.search import FIT, LEVEL, LOG_RANGE, NOISE, SHEAR, STRETCH
from localcov.methods.spectral.scattered.fourier import Frequencies, row_forms
from localcov.numerics import Array, Floats, Integers
from localcov.numerics.simd import whole_vectors

#: In pixels: the shortest range, and the longest that the mixture can represent.
RANGE_BOUNDS = 0.5, 2000.0
LARGEST_RATIO = 20.0
#: The side of the largest window that a Matérn is fitted to.
LARGEST_FITTED = 128
#: The paper's number of frequencies. A window of up to 50 pixels has fewer below Nyquist.
_MOST_FREQUENCIES = 1000

# The conditional likelihood's search ends with a step that gains less than this, without gaps and
# with them. It is costly to evaluate, and so short a step lands well within the error.
# These and the next are empirical: what they were chosen on is not recorded.
_TOLERANCES = 0.3, 0.6
# A search that ends so soon seldom reaches the high ν that the penalty is there to offset.
_PENALTY_WITH_GAPS = 2 / 3
# The coarse grid of models from which a search starts.
_START_NU = 0.25, 0.55, 0.9, 1.3, 1.8, 2.5, 3.6
_START_RANGE = 3, 8, 24
_START_NUGGET = 0, 1, 8, 100, 3e3
# Each likelihood takes slightly dependent terms for independent, and so understates the errors.
# tests/calibration/spectral_fit.py derives these factors, and the penalty, from simulated Matérn
# windows of 32 x 32 with ν from 0.5 to 1.5 and a nugget of 1% or 5% of the variance.
BINS_ERROR_FACTOR, CONDITIONALS_ERROR_FACTOR = 1.16, 1.15
# The power of 1 + ν against the upward bias of ν in such fields.
NU_PENALTY = 1.5

_FIRST, _SECOND, _THIRD = np.array([[1, -1]]), np.array([[1, -2, 1]]), np.array([[1, -3, 3, -1]])
_LINES = _SECOND, _SECOND.T, np.diag(_SECOND[0]), np.diag(_SECOND[0])[::-1]
#: The differences of the rough fit: their taps, the pixels from one tap to the next, and how many
#: of their squares count as one independent square. Only those across both axes reach the shortest
#: waves, which determine the nugget. The counts are empirical, and what they were chosen on is not
#: recorded. They steer the search, and are no part of the final likelihood.
_DIFFERENCES = (
    ([_SECOND.T * _SECOND], 1, 4),
    ([_SECOND.T * _FIRST, _FIRST.T * _SECOND], 1, 8),
    ([_THIRD, _THIRD.T], 1, 8),
    (_LINES, 1, 16),
    (_LINES, 2, 24),
    (_LINES, 4, 80),
    (_LINES, 8, 320),
)

Fits = Array
#: Any fixed ν and range, and whether there may be a nugget.
_Fixed = tuple[float | None, float | None, bool]


@dataclass(frozen=True)
class Model:
    """The options of `spectral` that decide a window's fit. None is estimated."""

    window: int
    method: str = "debiased"
    footprint: str = "point"
    anisotropy: bool = False
    nu: float | None = None
    variance: float | None = None
    range: float | None = None
    nugget: float | None = None
    anisotropy_ratio: float | None = None
    anisotropy_angle: float | None = None

    def blank_fits(self, scale: Floats, pixel: float) -> Fits:
        """One search for each window, with its bounds, and what is fixed in the window's units."""
        fit = np.zeros(1, FIT)
        stretch = math.sinh(math.log(LARGEST_RATIO))
        least_nu, most_nu = mixture.NU_BOUNDS
        fit["lower"] = -200, least_nu, math.log(RANGE_BOUNDS[0]), 0, -stretch, -stretch
        # Unless the variance ties it down, a range of several windows is as good as infinite.
        longest = RANGE_BOUNDS[1] if self.variance else 4 * self.window
        fit["upper"] = 200, most_nu, math.log(longest), np.inf, stretch, stretch
        ratio, angle = self.anisotropy_ratio, self.anisotropy_angle
        given = self.variance, self.nu, self.range, self.nugget, ratio, angle
        fit["free"] = [value is None for value in given]
        fit["free"][0, STRETCH:] &= self.anisotropy
        fit["size"] = search.SIZE if self.anisotropy else STRETCH
        fit["penalty"] = NU_PENALTY if self.nu is None and self.method != "classic" else 0
        fit["by_variance"] = self.variance is not None
        fit["scatter"] = fit["unevenness"] = 1  # The classic method does not measure them.
        fit["rescale"] = self.variance is None and not self.nugget
        reach = np.clip(self.range / pixel, *RANGE_BOUNDS) if self.range else 8
        fit["theta"][0, :NOISE] = -3, self.nu or 1, math.log(reach)
        if ratio is not None or angle is not None:
            fit["polar"] = True
            fit["lower"][0, STRETCH:], fit["upper"][0, SHEAR] = (0, -np.inf), np.inf
            fit["theta"][0, STRETCH] = math.sinh(math.log(ratio or 1))
            fit["theta"][0, SHEAR] = 1 if angle is None else 2 * math.radians(90 - angle)
        fits = np.repeat(fit.view(f"V{FIT.itemsize}"), len(scale)).view(FIT)
        if self.variance:
            fits["theta"][:, LEVEL] = math.log(self.variance) - 2 * np.log(scale)
        if self.nugget:
            fits["theta"][:, NOISE] = self.nugget / scale**2
        for bound, limit in (("lower", np.minimum), ("upper", np.maximum)):
            fits[bound][:, :NOISE] = limit(fits[bound][:, :NOISE], fits["theta"][:, :NOISE])
        return fits


def aspect_of(axes: Floats) -> float:
    """A pixel's height over its width, to 0.05%, so that rounding leaves square pixels square."""
    return math.exp(round(math.log(np.hypot(*axes[:, 1]) / np.hypot(*axes[:, 0])), 3))


def fit_complete(model: Model, windows: Floats, axes: Floats, fits: Fits) -> None:
    """Fit windows without gaps to their periodograms. ``axes`` keeps areas."""
    size = model.window
    reach = None if model.range is None else math.exp(fits["theta"][0, LOG_RANGE])
    fixed = model.nu, reach, model.nugget != 0
    if model.method == "classic":
        table = _table(*_waves(size).expected_power(axes), fixed)
        fit_sums(whole_vectors(_waves(size).power(windows)), table, fits)
    else:
        fit_windows(windows, *_binned(size, aspect_of(axes), model.footprint, fixed), fits)
    fits["covariance"] *= BINS_ERROR_FACTOR**2


class WeightedWaves:
    """Matsuda's (2013) local periodogram and its model, taken literally on a window of pixels.

    The waves of the lowest frequencies are made orthonormal, after a plane, under a Gaussian
    weight. Their power is compared with the spectral density, which ignores aliasing and leakage.
    """

    def __init__(self, size: int) -> None:
        lowest = Frequencies.lowest(_MOST_FREQUENCIES, [size, size])
        #: Cycles per window, down and across, of each wave.
        self.cycles = lowest.index[np.hypot(*lowest.index.T) < size / 2 - 0.5]
        places = np.argwhere(np.ones((size, size))).astype(float)
        plane = np.column_stack([np.ones(size**2), (places + 0.5) / size - 0.5])
        weight = np.exp(-16 * (plane[:, 1:] ** 2).sum(axis=1))
        waves = Frequencies(self.cycles, lowest.sides)
        self.plane, self.weight = plane, weight.reshape(size, size)
        #: Cholesky's factor of the weighted products of a plane's three columns and the waves.
        self.factor = linalg.cholesky(waves.gram(places, weight, plane), lower=True)
        inverse = linalg.solve_triangular(self.factor, np.eye(len(self.factor)), lower=True)
        noise = row_forms(inverse, waves.gram(places, weight**2, plane))
        #: The mean of each wave's two squared coefficients under unit white noise.
        self.noise = noise[3:].reshape(-1, 2).mean(axis=1)

    def power(self, windows: Floats) -> Floats:
        """The sum of each wave's two squared coefficients, in each window."""
        weighted = windows * self.weight
        waves = np.ascontiguousarray(np.fft.rfft2(weighted)[:, *self.cycles.T].conj())
        products = np.hstack([weighted.reshape(len(windows), -1) @ self.plane, waves.view(float)])
        coefficients = linalg.solve_triangular(self.factor, products.T, lower=True)[3:].T
        return coefficients[:, 0::2] ** 2 + coefficients[:, 1::2] ** 2

    def expected_power(self, axes: Floats) -> tuple[Floats, Floats]:
        """The paper's F and b as a table of the mixture's terms, and the coefficients per wave.

        ``axes`` takes (column, row) steps to the ground, and keeps areas.
        """
        frequencies = 2 * np.pi / len(self.weight) * self.cycles[:, ::-1] @ np.linalg.inv(axes)
        rates, none = mixture.RATES[:, None], np.zeros(len(self.cycles))
        density = np.pi / rates * np.exp(-(frequencies**2).sum(axis=1) / (4 * rates))
        table = np.vstack([density * self.weight.mean(), none, self.noise])  # The tail has none.
        return table, np.full(len(self.cycles), 2.0)


_waves = lru_cache(maxsize=2)(WeightedWaves)


@lru_cache(maxsize=64)
def _binned(size: int, aspect: float, footprint: str, fixed: _Fixed) -> tuple[Basis, Table]:
    table = _table(*mixture.expected_power(size, aspect, footprint), fixed)
    return _basis(size, aspect == 1), table


@lru_cache
def _basis(size: int, square: bool) -> Basis:
    waves = whole_vectors(whole_vectors(mixture.basis(size).T).T)
    bins = np.pad(mixture.bins(size, square).clip(0), (0, len(waves) - size)).astype(np.uint64)
    return Basis(waves, np.ascontiguousarray(waves.T, np.float32), bins)


def _table(table: Floats, counts: Floats, fixed: _Fixed) -> Table:
    """The result of an ``expected_power``, with a coarse grid of models to start from."""
    nu, reach, noisy = fixed
    grid = [nu] if nu else _START_NU, [reach] if reach else _START_RANGE
    nus, ranges, nuggets = np.array(list(product(*grid, _START_NUGGET if noisy else [0]))).T
    exponents = np.log(mixture.RATES) + 1 / (ranges[:, None] ** 2 * mixture.RATES)
    weights = np.exp(-nus[:, None] * exponents)
    tail = weights[:, -1] / (2**nus - 1)
    signal = weights @ table[: mixture.TAIL] + np.outer(tail, table[mixture.TAIL])
    nuggets = nuggets * signal[:, -1] / table[mixture.NUGGET, -1]
    power = signal + np.outer(nuggets, table[mixture.NUGGET])
    # With every model's geometric mean at 1, the one with the least misfit is the likeliest.
    means = np.exp(np.log(power) @ counts / counts.sum())
    starts = np.stack([-np.log(means), nus, np.log(ranges), nuggets / means], axis=1)
    precisions = whole_vectors(means[:, None] / power / counts.sum())
    white_log = counts @ np.log(table[mixture.NUGGET])
    return Table(whole_vectors(counts), whole_vectors(table, 1), white_log, starts, precisions)


def fit_general(model: Model, windows: Floats, axes: Floats, fits: Fits) -> None:
    """Fit windows with any ellipse, of which all or none have gaps. ``axes`` keeps areas."""
    # The approximation follows the order of the pixels, so make that the same on the ground.
    signs = np.array([-1 if axes[0, 0] < 0 else 1, -1 if axes[1, 1] > 0 else 1])
    windows, axes = np.ascontiguousarray(windows[:, :: signs[1], :: signs[0]]), axes * signs
    offsets, shares = mixture.footprint_rule(model.footprint, 4)
    within = np.array(list(product(offsets, offsets)))
    weights = np.outer(shares, shares).ravel()

    def on_ground(lags: Integers) -> Floats:
        return whole_vectors(axes @ (lags[:, None, ::-1] + within).reshape(-1, 2).T)

    gappy = bool(np.isnan(windows[0]).any())
    fits["penalty"] *= _PENALTY_WITH_GAPS if gappy else 1
    pixels, allowed, lag_index, lags = _conditioning(gappy, model.window)
    stencil = Stencil(pixels, allowed, lag_index, on_ground(lags), weights)
    pixels, taps, sample_weight, by_lag, lags = _differences()
    differences = Differences(pixels, taps, sample_weight, by_lag, on_ground(lags), weights)
    fit_conditionals(windows, stencil, differences, _TOLERANCES[gappy], fits)
    fits["covariance"] *= CONDITIONALS_ERROR_FACTOR**2


@cache
def _conditioning(gappy: bool, size: int) -> tuple[Integers, Integers, Integers, Integers]:
    """The fields of `Stencil`, with the lags in rows and columns."""
    # A pixel is predicted by the earlier ones within a squared radius, and by a far one that
    # separates a long wave from noise. Gaps make many patterns to solve, so there they are fewer.
    # Near an edge, the stencil is cut at the largest of the cuts that fits, since fewer ways to cut
    # it make fewer patterns. All these numbers are limits on the cost.
    square, far, cuts = (10, (-5, 0), [0, 1, 2, 3, 5]) if gappy else (18, (0, -5), [0, 1, 5])
    span = range(-square, square + 1)
    near = [p for p in product(span, span) if p < (0, 0) and p[0] ** 2 + p[1] ** 2 <= square]
    # Edges cut off the far ones, so with the nearest first, patterns share more of their factors.
    offsets = np.array([*sorted(near, key=lambda p: p[0] ** 2 + p[1] ** 2), far, (0, 0)])
    room = np.take(cuts, np.searchsorted(cuts, np.arange(size), side="right") - 1)[:, None]
    down, across = offsets.T
    inside = (-down <= room)[:, None] & (-across <= room) & (across <= room[::-1])
    allowed = (inside << np.arange(len(offsets))).sum(axis=-1).ravel()
    lags, index = _lags_within(offsets)
    return offsets, allowed, index, lags


@cache
def _differences() -> tuple[Integers, Floats, Floats, Floats, Integers]:
    """The fields of `Differences`, with the lags in rows and columns."""
    rows = [(shape, lag, per) for shapes, lag, per in _DIFFERENCES for shape in shapes]
    longest = max(np.count_nonzero(shape) for shape, _, _ in rows)
    offsets, taps = np.zeros((len(rows), longest, 2), np.int64), np.zeros((len(rows), longest))
    for row, (shape, lag, _) in enumerate(rows):
        places = np.argwhere(shape)
        offsets[row, : len(places)] = lag * (places - places[0])
        taps[row, : len(places)] = shape[shape != 0]
    lags, index = _lags_within(offsets)
    by_lag = np.zeros((len(rows), len(lags)))
    np.add.at(by_lag, (np.arange(len(rows))[:, None, None], index), taps[:, None] * taps[..., None])
    return offsets, taps, 1 / np.array([per for _, _, per in rows]), whole_vectors(by_lag), lags


def _lags_within(offsets: Integers) -> tuple[Integers, Integers]:
    """The lags between each two of a row of offsets, from (0, 0) on, and which each pair has."""
    between = offsets[..., None, :] - offsets[..., None, :, :]
    between[(between[..., 0] < 0) | (between[..., 0] == 0) & (between[..., 1] < 0)] *= -1
    lags, index = np.unique(between.reshape(-1, 2), axis=0, return_inverse=True)
    return lags, index.reshape(between.shape[:-1])
