"""Fitting a Matérn to a stack of windows, by whichever likelihood suits each.

A complete window under an isotropic model is fitted to its binned power. Gaps and an oblique
ellipse couple the frequencies, so there the likelihood is built from local predictions instead.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.methods.spectral import mixture
from localcov.methods.spectral.gridded import stencils
from localcov.methods.spectral.gridded.classic import WeightedWaves
from localcov.methods.spectral.kernels.matern.bins import binned_power, fit_bins
from localcov.methods.spectral.kernels.matern.conditionals import fit_conditionals
from localcov.methods.spectral.kernels.matern.filters import Stencil
from localcov.methods.spectral.kernels.matern.increments import Differences
from localcov.methods.spectral.kernels.matern.scatter import scatter_of_bins
from localcov.methods.spectral.kernels.matern.search import (
    FIT,
    LEVEL,
    LOG_RANGE,
    NOISE,
    SHEAR,
    SIZE,
    STRETCH,
)
from localcov.numerics.arrays import Floats, Integers
from localcov.numerics.simd import whole_vectors

#: Above 5, the mixture of Gaussians is off by more than 1%.
NU_BOUNDS = 0.05, 5.0
#: In pixels: the shortest range, and the longest that the mixture can represent.
RANGE_BOUNDS = 0.5, 2000.0
LARGEST_RATIO = 20.0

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

Fits = NDArray[Any]
#: Any fixed ν and range, and whether there may be a nugget.
_Fixed = tuple[float | None, float | None, bool]
_Tables = tuple[Floats, Floats, Floats, Floats]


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
        fit["lower"] = -200, NU_BOUNDS[0], math.log(RANGE_BOUNDS[0]), 0, -stretch, -stretch
        # Unless the variance ties it down, a range of several windows is as good as infinite.
        longest = RANGE_BOUNDS[1] if self.variance else 4 * self.window
        fit["upper"] = 200, NU_BOUNDS[1], math.log(longest), np.inf, stretch, stretch
        ratio, angle = self.anisotropy_ratio, self.anisotropy_angle
        fit["free"] = [
            v is None for v in (self.variance, self.nu, self.range, self.nugget, ratio, angle)
        ]
        fit["free"][0, STRETCH:] &= self.anisotropy
        fit["size"] = SIZE if self.anisotropy else STRETCH
        fit["penalty"] = NU_PENALTY if self.nu is None and self.method != "classic" else 0
        fit["by_variance"] = self.variance is not None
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


def is_separable(axes: Floats) -> bool:
    """Whether rows and columns are at right angles on the ground."""
    return bool(abs(axes[:, 0] @ axes[:, 1]) < 1e-3 * abs(np.linalg.det(axes)))


def aspect_of(axes: Floats) -> float:
    """A pixel's height over its width, to 0.05%, so that rounding leaves square pixels square."""
    return math.exp(round(math.log(np.hypot(*axes[:, 1]) / np.hypot(*axes[:, 0])), 3))


def fit_complete(model: Model, windows: Floats, axes: Floats, fits: Fits) -> None:
    """Fit windows without gaps to their periodograms. ``axes`` keeps areas."""
    size = model.window
    reach = None if model.range is None else math.exp(fits["theta"][0, LOG_RANGE])
    fixed = model.nu, reach, model.nugget != 0
    if model.method == "classic":
        sums = whole_vectors(_waves(size).power(windows))
        tables = _tables(*_waves(size).expected_power(axes), fixed)
    else:
        aspect = aspect_of(axes)
        tables = _binned(size, aspect, model.footprint, fixed)
        sums = np.zeros((len(windows), len(tables[0])))
        binned_power(windows, *_folded_basis(size, aspect == 1), sums)
    gains = np.empty((len(sums), 2, sums.shape[1]))
    fit_bins(sums, *tables, gains, fits)
    if model.method != "classic":
        scatter_of_bins(windows, *_square_basis(size, aspect == 1), gains, fits)
    fits["covariance"] *= BINS_ERROR_FACTOR**2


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
    neighbours = stencils.WITH_GAPS if gappy else stencils.WITHOUT_GAPS
    pixels, allowed, lag_index, lags = stencils.conditioning(neighbours, model.window)
    stencil = Stencil(pixels, allowed, lag_index, on_ground(lags), weights)
    pixels, taps, sample_weight, by_lag, lags = stencils.differences()
    differences = Differences(pixels, taps, sample_weight, by_lag, on_ground(lags), weights)
    fit_conditionals(windows, stencil, differences, _TOLERANCES[gappy], fits)
    fits["covariance"] *= CONDITIONALS_ERROR_FACTOR**2


def _tables(table: Floats, counts: Floats, fixed: _Fixed) -> _Tables:
    """What `fit_bins` needs: counts, table, and a coarse grid of models to start from."""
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
    precisions = means[:, None] / power / counts.sum()
    return whole_vectors(counts), whole_vectors(table, 1), starts, whole_vectors(precisions)


@lru_cache(maxsize=64)
def _binned(size: int, aspect: float, footprint: str, fixed: _Fixed) -> _Tables:
    return _tables(*mixture.expected_power(size, aspect, footprint), fixed)


@lru_cache
def _folded_basis(size: int, square: bool) -> tuple[Floats, Integers, Integers]:
    """The basis and its bins, as `binned_power` takes them."""
    by_parity = np.arange(size + size % 2, dtype=float).reshape(-1, 2).T
    waves = whole_vectors(by_parity, size).ravel().astype(int)
    halves = np.pad(mixture.basis(size), ((0, 0), (0, 1)))[: (size + 1) // 2, waves]
    halves[size // 2 :] /= 2  # The middle pixel is its own mirror image.
    groups = np.append(mixture.pooling(size).argmax(axis=1), -1)[waves]
    bins = np.where(groups < 0, -1, mixture.bins(size, square)[:, groups])
    return whole_vectors(halves), groups, np.ascontiguousarray(bins)


@lru_cache
def _square_basis(
    size: int, square: bool
) -> tuple[Floats, NDArray[np.float32], NDArray[np.uint64]]:
    """The basis, its inverse and its bins, as `scatter_of_bins` takes them."""
    basis = whole_vectors(whole_vectors(mixture.basis(size).T).T)
    groups = np.pad(mixture.pooling(size).argmax(axis=1), (0, len(basis) - size))
    bins = np.maximum(mixture.bins(size, square)[np.ix_(groups, groups)], 0)
    return basis, np.ascontiguousarray(basis.T, np.float32), bins.astype(np.uint64, order="C")


_waves = lru_cache(maxsize=2)(WeightedWaves.of)
