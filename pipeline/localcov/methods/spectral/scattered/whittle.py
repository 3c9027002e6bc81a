"""The Whittle likelihood of band powers under a Matérn with nugget, and its local maximum.

Parameters are the logarithms of `NAMES`, on the last axis; lengths are in bandwidths. Every
function takes a stack of windows, and each window's result is independent of the others.
"""

from collections.abc import Mapping
from itertools import product
from typing import NamedTuple

import numpy as np

from localcov.methods.spectral.mixture import NU_BOUNDS
from localcov.numerics import Booleans, Floats, Integers, matern

NAMES = ("nu", "variance", "range", "nugget")
NU, VARIANCE, RANGE, NUGGET = range(4)
_RANGE_BOUNDS = (0.005, 20.0)
#: Those of the Gaussians whose mixture stands for the Matérn.
RATES = matern.ladder(_RANGE_BOUNDS[1], 1e-4)
#: As a share of the window's variance: below this, the responses are lost in rounding.
_LEAST_NUGGET = 1e-7
#: Beyond these lower and upper values, a parameter meets a weak penalty. They are empirical: what
#: they were chosen on is not recorded.
_USUAL = np.log([[0.2, 1e-300, 1e-300, 1e-300], [1.5, 1e300, 1.5, 1e300]])


class Bands(NamedTuple):
    """One window's bands; stacked, those of many. A band of no ``size`` is not used."""

    #: By variable and band, and scaled so that white noise gives its variance.
    power: Floats
    #: Expected power of a Gaussian covariance of variance 1, by rate of `RATES` and band.
    response: Floats
    #: Expected power of a nugget of 1. It is below 1 where places are measured repeatedly.
    noise: Floats
    #: The band's weight in the likelihood. The sizes add up to about the sum of the weights.
    size: Floats
    #: The power's variance over twice its squared mean, with its share of the bands' covariances.
    spread: Floats

    def take(self, which: Integers | Booleans) -> "Bands":
        return Bands(*(field[which] for field in self))


class WindowFits(NamedTuple):
    parameters: Floats
    #: Standard errors of the logarithms; 0 where fixed.
    errors: Floats
    #: On a bound, or not known from the data to within a factor of e.
    unresolved: Booleans
    converged: Booleans
    #: Deviance gained over white noise.
    deviance: Floats


def window_variance(bands: Bands) -> Floats:
    """The nugget that would explain the power by itself."""
    return np.average(bands.power / bands.noise, weights=bands.size, axis=-1)


def _dependence(bands: Bands) -> Floats:
    """The factor by which `_loss` differs from a log-likelihood in scale."""
    return np.average(bands.size * bands.spread, weights=bands.size, axis=-1)


def _signal(bands: Bands, parameters: Floats) -> Floats:
    nu, variance, range_, _ = np.exp(parameters).T
    share = variance[:, None] * matern.shares(RATES, nu, range_)
    return (share[:, None] @ bands.response)[:, 0]


def expected(bands: Bands, parameters: Floats) -> Floats:
    """The expected power, by window and band."""
    return _signal(bands, parameters) + np.exp(parameters[:, NUGGET, None]) * bands.noise


def _loss(bands: Bands, mean: Floats) -> Floats:
    """The negative log-likelihood of each window."""
    return 0.5 * (bands.size * (np.log(mean) + bands.power / mean)).sum(axis=-1)


def _slopes(bands: Bands, parameters: Floats) -> tuple[Floats, Floats]:
    """The expected power, and the derivatives of its logarithm by window, parameter and band."""
    nu, variance, range_, nugget = np.exp(parameters).T
    share = variance[:, None] * matern.shares(RATES, nu, range_)
    by_nu, by_range = matern.log_share_slopes(RATES, nu, range_)
    rows = np.stack([share * by_nu, share, share * by_range, 0 * share], axis=1) @ bands.response
    rows[:, NUGGET] = nugget[:, None] * bands.noise
    mean = rows[:, VARIANCE] + rows[:, NUGGET]
    return mean, rows / mean[:, None]


def score_covariance(bands: Bands, parameters: Floats, strength: float) -> Floats:
    """Not the information: the weights make neighbouring frequencies dependent."""
    _, slope = _slopes(bands, parameters)
    # A term for the penalty stands for the bias that it may cause.
    bias = _dependence(bands)[:, None] * _penalty(bands, parameters, strength)[1]
    weighted = 0.5 * slope * (bands.size**2 * bands.spread)[:, None]
    return weighted @ slope.mT + bias[:, None] * np.eye(4)


def _inverse(information: Floats, free: Booleans, damping: Floats | float) -> Floats:
    """The inverse over the free parameters, and zero for the others."""
    scale = free / np.sqrt(np.einsum("nii->ni", information) + 1e-200)
    outer = scale[:, :, None] * scale[:, None]
    diagonal = np.reshape(damping, (-1, 1)) + ~free
    return np.linalg.inv(information * outer + diagonal[:, :, None] * np.eye(4)) * outer


def _penalty(bands: Bands, parameters: Floats, strength: float) -> tuple[Floats, Floats]:
    """How far each parameter is beyond the usual, and the curvature of the penalty on that."""
    # A window cannot tell a long range from an infinite one, nor a smooth field from a smoother.
    # Left alone, such fits run along the likelihood's valley to absurd values.
    excess = parameters - parameters.clip(*_USUAL)
    return excess, strength * _dependence(bands)[:, None] * (excess != 0)


def penalised(bands: Bands, parameters: Floats, strength: float) -> Floats:
    """`_loss` with `_penalty`, which is multiplied by ``strength``."""
    excess, curvature = _penalty(bands, parameters, strength)
    return _loss(bands, expected(bands, parameters)) + 0.5 * (curvature * excess**2).sum(axis=1)


def derivatives(bands: Bands, parameters: Floats, strength: float) -> tuple[Floats, Floats]:
    """The score and the information that go with `penalised`."""
    mean, slope = _slopes(bands, parameters)
    excess, curvature = _penalty(bands, parameters, strength)
    weighted = 0.5 * slope * bands.size[:, None]
    score = (weighted * (bands.power / mean - 1)[:, None]).sum(axis=-1)
    return score - curvature * excess, weighted @ slope.mT + curvature[:, None] * np.eye(4)


def _start(bands: Bands, low: Floats, high: Floats) -> Floats:
    """The best of a coarse grid of shapes, each at its best level."""
    best, least = np.zeros_like(low), np.full(len(low), np.inf)
    for nu, range_ in product((0.4, 1.0, 2.5), (0.03, 0.12, 0.5, 2.0)):
        shape = np.log([nu, 1, range_, 1]).clip(low, high)
        shape[:, VARIANCE] = 0
        signal = _signal(bands, shape) + 1e-30
        weakest = np.where((bands.size > 0) & bands.response.any(axis=1), signal, np.inf).min(1)
        for nugget in np.outer((0.1, 1, 10, 300), weakest):
            ratio = bands.power / (signal + nugget[:, None] * bands.noise)
            level = np.average(ratio, weights=bands.size, axis=1)
            shape[:, VARIANCE], shape[:, NUGGET] = np.log(level), np.log(level * nugget)
            trial = shape.clip(low, high)
            levels = np.exp(trial[..., None])
            value = _loss(bands, levels[:, VARIANCE] * signal + levels[:, NUGGET] * bands.noise)
            better = value < least
            best[better], least[better] = trial[better], value[better]
    return best


def _step(
    bands: Bands, parameters: Floats, low: Floats, high: Floats, damping: Floats, strength: float
) -> tuple[Floats, Floats]:
    """A damped step of Fisher scoring within the bounds, and the predicted remaining gain."""
    mean, slope = _slopes(bands, parameters)
    score, information = derivatives(bands, parameters, strength)
    free = ~((parameters <= low) & (score <= 0) | (parameters >= high) & (score >= 0))
    gain = np.einsum("ni,nij,nj->n", score, _inverse(information, free, 1e-9), score)

    # The nugget moves on a linear scale, so that it can reach its floor and leave it in one step.
    down, up = (low - parameters).clip(-1.5), (high - parameters).clip(None, 1.5)
    down[:, NUGGET], up[:, NUGGET] = np.expm1((np.array([low, high]) - parameters)[..., NUGGET])
    down[:, VARIANCE], up[:, VARIANCE] = (np.array([low, high]) - parameters)[..., VARIANCE]
    step = np.zeros_like(parameters)
    for _ in range(3):
        step *= ~free
        rest = score - np.einsum("nij,nj->ni", information, step)
        step += np.einsum("nij,nj->ni", _inverse(information, free, damping), rest)
        free &= (down <= step) & (step <= up)
        step = step.clip(down, up)
    linear = np.einsum("nib,ni->nb", slope[:, :NUGGET], step[:, :NUGGET])
    step[:, NUGGET] = np.log1p(step[:, NUGGET].clip(-1 + 1e-15))
    trial = (parameters + step).clip(low, high)

    # The likelihood has a long curved valley. Bend the step into it, by giving the signal the
    # level that the linear model predicted.
    share = slope[:, VARIANCE] + 1e-30
    weight = bands.size * share**2
    miss = np.log(share * mean / (_signal(bands, trial) + 1e-200)) + linear / share
    trial[:, VARIANCE] += np.average(miss, weights=weight, axis=1)
    trial = np.where(trial < low + 1e-8, low, np.where(trial > high - 1e-8, high, trial))
    return trial, gain


def bounds(bands: Bands, fixed: Mapping[int, Floats]) -> Floats:
    """Lower and upper limits of the parameters. They coincide for those that are ``fixed``."""
    level = window_variance(bands)
    limits = np.empty((2, len(level), 4))
    limits[..., NU] = np.array(NU_BOUNDS)[:, None]
    limits[..., RANGE] = np.array(_RANGE_BOUNDS)[:, None]
    limits[..., VARIANCE] = np.outer((1e-6, 1e9), level)
    limits[..., NUGGET] = np.outer((_LEAST_NUGGET, 1e3), level)
    for which, value in fixed.items():
        limits[..., which] = np.maximum(value, _LEAST_NUGGET * level) if which == NUGGET else value
    return np.log(limits)


def fit(bands: Bands, fixed: Mapping[int, Floats], strength: float = 1.0) -> WindowFits:
    """Minimise `penalised` in each window. ``power`` is by window and band, and never all zero."""
    low, high = bounds(bands, fixed)
    parameters = _start(bands, low, high)
    value = penalised(bands, parameters, strength)
    damping, gain = np.full(len(low), 1e-3), np.full(len(low), np.inf)
    for _ in range(80):
        if not len(active := np.flatnonzero((gain > 1e-6) & (damping < 1e6))):
            break
        part = bands.take(active)
        trial, gain[active] = _step(
            part, parameters[active], low[active], high[active], damping[active], strength
        )
        new = penalised(part, trial, strength)
        better = new < value[active]
        parameters[active[better]], value[active[better]] = trial[better], new[better]
        damping[active] = np.where(better, damping[active] / 5, 10 * damping[active].clip(1e-5))
        damping = damping.clip(1e-9)

    free = low < high
    on_bound = free & ((parameters <= low) | (parameters >= high))
    unresolved = on_bound | (_errors(bands, parameters, free, 0) > 1)
    white = _loss(bands, window_variance(bands)[:, None] * bands.noise)
    deviance = 2 * (white - penalised(bands, parameters, 0)) / _dependence(bands)
    errors = _errors(bands, parameters, free, strength)
    return WindowFits(parameters, errors, unresolved, gain < 0.01, deviance)


def _errors(bands: Bands, parameters: Floats, free: Booleans, strength: float) -> Floats:
    bread = _inverse(derivatives(bands, parameters, strength)[1], free, 1e-12)
    covariance = bread @ score_covariance(bands, parameters, strength) @ bread
    return np.sqrt(np.abs(np.einsum("nii->ni", covariance)))
