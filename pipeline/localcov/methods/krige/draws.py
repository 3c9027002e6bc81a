"""Conditional simulation: the error of a draw is a random field less its own kriging.

The field is a sum of cosine waves with the spectrum of the typical local model. It can be had at
any place by itself, so chunks need no halo. At each place the error is then given the sd and the
share of nugget that the local model has there.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy import stats

from localcov.methods.krige import matern_table
from localcov.methods.krige.kernels.draws import error_variances, noise_at, waves_at
from localcov.methods.krige.kernels.drift import BENDS, SPREADS
from localcov.methods.krige.kernels.kriging import (
    NU,
    NUGGET,
    RANGE,
    REPEAT,
    SHEAR,
    STRETCH,
    table_row,
    variogram,
)
from localcov.methods.krige.predict import Kriging, Prediction
from localcov.methods.krige.regions import Regions
from localcov.numerics.arrays import Floats, Integers

_WAVES = 1024
#: The waves at either end that stand for all longer, or all shorter, ones.
_END_WAVES = 32
#: The shortest wave in spacings of the samples, and the longest in their extents or in ranges.
_SHORTEST, _LONGEST = 0.02, 60.0
#: A fitted variance has about one degree of freedom for this many samples.
_SAMPLES_PER_FREEDOM = 4
#: A limit on memory: the places whose waves are held at one time.
_AT_ONCE = 256


@dataclass(frozen=True, eq=False)
class Simulation:
    """Some draws. Variances are in the unit of a shape, whose variogram is 1 at distance 1."""

    kriging: Kriging
    shape: Floats
    #: From the sites' points to coordinates in which the range is 1 every way.
    stretch: Floats
    #: ``[axis, wave]``, and ``[cosines and then sines, draw]``.
    frequencies: Floats
    amplitudes: Floats
    #: ``[covariate, draw]``: the errors of the coefficients, and their sd.
    slopes: Floats
    slope_sds: Floats
    #: For each draw: the error of the fitted sd as a factor, and the key of its white noise.
    factors: Floats
    keys: NDArray[np.uint64]

    @classmethod
    def of(cls, kriging: Kriging, count: int, seed: int) -> Simulation:
        """The first draws of a seed are the same, however many there are."""
        sites, model = kriging.sites, kriging.model
        shape, slope_sds = np.zeros(REPEAT + 1), np.zeros(len(sites.steps))
        if isinstance(model, Regions):
            shape = np.median(model.shapes(sites.points[:500]), axis=0)
            random_part = (np.exp(shape[SPREADS]) + np.exp(shape[BENDS])) * (
                1 + np.exp(shape[NUGGET])
            )
            fitted = model.regions[0].model
            slope_sds = np.sqrt(random_part + fitted.coefficient_errors**2 / fitted.scale.base)
        a, b, dimensions = shape[STRETCH], shape[SHEAR], sites.points.shape[1]
        metric, c = np.eye(dimensions), np.sqrt(1 + a * a + b * b)
        metric[:2, :2] = [[c + a, b], [b, c - a]]
        axes = sites.ground.axes(sites.ground.centre(sites.xy))
        stretch = axes.T @ np.linalg.cholesky(metric) / np.exp(shape[RANGE])
        extent = np.linalg.norm(np.ptp(sites.points, axis=0)) / np.exp(shape[RANGE])
        lengths = _SHORTEST / np.exp(shape[RANGE]), _LONGEST * np.clip(extent, 1e-6, 1)
        frequencies, shares = _spectrum(np.exp(shape[NU]), dimensions, *lengths)

        randoms = [np.random.default_rng([seed, draw]) for draw in range(count)]
        phases = np.transpose([random.uniform(0, 2 * np.pi, _WAVES) for random in randoms])
        sizes = np.sqrt(2 * shares * _sill(shape))[:, None]
        freedom = max(len(sites) / _SAMPLES_PER_FREEDOM, 8)
        return cls(
            kriging,
            shape,
            stretch,
            frequencies,
            np.vstack([sizes * np.cos(phases), sizes * np.sin(phases)]),
            np.transpose([random.normal(0, slope_sds) for random in randoms]),
            slope_sds,
            np.sqrt([(freedom - 2) / random.chisquare(freedom) for random in randoms]),
            np.array([random.integers(2**62) for random in randoms], np.uint64),
        )

    def draws(self, xy: Floats, found: Prediction) -> Floats:
        """``[place, draw]``: new measurements, in the unit that was kriged."""
        white = self._noise((xy + 0.0).view(np.int64)) * self.factors
        return self.without_nugget(xy, found) + found.nugget_sd[:, None] * white

    def without_nugget(self, xy: Floats, found: Prediction) -> Floats:
        """The same without each place's own noise, which a block averages out."""
        sites, shape = self.kriging.sites, self.shape
        used, weights = found.matrix()
        share = 1 - shape[REPEAT] + shape[REPEAT] / sites.counts[used]
        noise = np.exp(shape[NUGGET]) * share + sites.known_noise[used]
        points, targets = sites.points[used] @ self.stretch, sites.locate(xy) @ self.stretch
        white = self._noise(np.column_stack([used, -1 - used])) * np.sqrt(noise)[:, None]
        unmatched = found.covariates - weights @ sites.covariates[used]
        errors = self._field(targets) - weights @ (self._field(points) + white)
        errors += unmatched @ self.slopes

        variance, near = np.empty(len(xy)), found.neighbours
        near = np.where(near < 0, -1, np.searchsorted(used, near)).astype(np.int32)
        error_variances(
            matern_table.pieces(), shape[NU], points, targets, near, found.weights, variance
        )
        variance *= _sill(shape)
        variance += weights.power(2) @ noise + unmatched**2 @ self.slope_sds**2
        errors *= (found.shared_sd / np.sqrt(np.maximum(variance, 1e-300)))[:, None] * self.factors
        if found.doubts.size:
            errors += found.doubts[:, np.arange(len(self.keys)) % found.doubts.shape[1]]
        return found.mean[:, None] + errors

    def _field(self, points: Floats) -> Floats:
        out, waves = np.empty((len(points), len(self.keys))), np.empty((_AT_ONCE, 2, _WAVES))
        for start in range(0, len(points), _AT_ONCE):
            some = points[start : start + _AT_ONCE]
            waves_at(some, self.frequencies, waves)
            out[start : start + _AT_ONCE] = (
                waves[: len(some)].reshape(len(some), -1) @ self.amplitudes
            )
        return out

    def _noise(self, places: Integers) -> Floats:
        out = np.empty((len(places), len(self.keys)))
        noise_at(self.keys, np.ascontiguousarray(places), out)
        return out


def _sill(shape: Floats) -> float:
    return 1 / variogram(matern_table.pieces(), *table_row(shape[NU]), np.exp(-2 * shape[RANGE]))[0]


def _spectrum(nu: float, dimensions: int, shortest: float, longest: float) -> tuple[Floats, Floats]:
    """Frequencies for a Matérn of range 1, and the share of its variance that each carries.

    Its squared angular frequency over 4ν has a beta prime distribution. The waves at the ends take
    the variance of all shorter ones, and the slope of all longer ones.
    """
    law = stats.betaprime(dimensions / 2, nu)
    edges = np.geomspace(1 / longest, 1 / shortest, _WAVES + 1) ** 2 * np.pi**2 / nu
    squares = np.sqrt(edges[1:] * edges[:-1])
    shares = law.pdf(squares) * np.diff(edges)
    longer = np.geomspace(1e-8, 1, 400) * edges[0]
    slope = np.trapezoid(longer * law.pdf(longer), longer)
    shares[:_END_WAVES] += slope / squares[:_END_WAVES] / _END_WAVES
    shares[-_END_WAVES:] += law.sf(edges[-1]) / _END_WAVES
    # Golden steps spread the directions of any few neighbouring waves evenly.
    steps = np.arange(_WAVES)
    turn, height = np.pi * steps * (5**0.5 - 1) / 2, (steps * 2**0.5 % 1 * 2 - 1) * (dimensions - 2)
    ways = [*np.sqrt(1 - height**2) * [np.cos(turn), np.sin(turn)], height][:dimensions]
    return np.sqrt(nu * squares) / np.pi * np.array(ways), shares
