"""The local-linear estimator of Hsing, Brown and Thelen (2016), as published, in any dimension.

Squared increments are smoothed on their own scale, at every pixel, and alpha is read from one
direction. The weighted sums of the normal equations are separable, so they are 1-D filters.
"""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from localcov.metadata import NO_DATA, Flag
from localcov.numerics import Complexes, Floats, Integers, ellipse, powerlaw
from localcov.numerics.increments import nodes, window
from localcov.numerics.increments.pooled import Settings
from localcov.numerics.increments.power_fit import LARGEST_W
from localcov.rasters.estimator import Block

HIGHEST_ORDER = 6
NEGATIVE = Flag(256, "negative_variance", "a variance came out below zero (try --method pooled)")

Step = tuple[int, ...]
_Cells = tuple[slice, ...]


def directions(ndim: int) -> list[Step]:
    """The axes, and the diagonals of each pair of them."""
    if ndim == 2:
        return list(powerlaw.STEPS)
    axes = np.eye(ndim, dtype=int)[::-1]
    pairs = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (-1, 1)]
    return [tuple(step.tolist()) for step in (*axes, *pairs)]


def fit_block(settings: Settings, direction: Step, details: bool, block: Block) -> dict[str, Any]:
    values = settings.prepared(block.values.astype(float))
    values[~np.isfinite(values)] = np.nan
    own = zip(block.cells, block.origin, strict=True)
    cells = tuple(slice(along.start - at, along.stop - at, along.step) for along, at in own)
    noise = powerlaw.noise_gain(settings.order) * settings.nugget_of(block.layer)
    steps = directions(values.ndim) if details or values.ndim == 2 else []
    double = tuple(2 * step for step in direction)
    betas, samples = {}, {}
    for step in {direction, double, *steps}:
        betas[step], samples[step] = _smooth(values, step, cells, settings)
    variance = {step: beta[0] - noise for step, beta in betas.items()}
    order, length = settings.order, settings.lag * math.hypot(*direction)
    with np.errstate(all="ignore"):
        epsilon = np.finfo(block.values.dtype).eps
        rounding = powerlaw.noise_gain(order) / 2 * (epsilon * values[cells]) ** 2
        levels = {step: np.abs(beta[0]) for step, beta in betas.items()}
        constant = np.minimum(levels[direction], levels[double]) <= rounding
        striped = constant & np.any([levels[s] > rounding for s in steps if s != direction], axis=0)
        causes = {
            NO_DATA.mask: np.isnan(values[cells]),
            nodes.TOO_FEW: ~(np.minimum(samples[direction], samples[double]) >= 1),
            nodes.EXTREME_RATIO: striped,
            nodes.FLAT: constant,
            NEGATIVE.mask: np.minimum(variance[direction], variance[double]) <= 0,
        }
        failure = np.select(list(causes.values()), list(causes))
        level = np.where(failure == 0, variance[direction], np.nan)
        alpha = np.log2(variance[double] / level)
        covariance = level / length**alpha / powerlaw.increment_factor(alpha, order)
        spreads = [betas[s][0] / variance[s] / np.sqrt(samples[s]) for s in (direction, double)]
        found = {
            "alpha": alpha,
            "alpha_se": _standard_error(alpha, spreads, direction, settings),
            "roughness": np.sqrt(level),
            "scale": np.abs(covariance),
        }
        flags = failure + nodes.TOO_SMOOTH * (alpha > powerlaw.smooth_limit(order))
        flags += nodes.NOISE_LIKE * (alpha <= 0)
        flags += nodes.UNDER_NUGGET * (noise > nodes.MOST_NOISE * level)
        lost = np.isinf(covariance) | (np.abs(covariance) < np.finfo(float).tiny)
        found["scale"][lost] = np.nan
        flags += nodes.OUT_OF_RANGE * lost
        if values.ndim == 2:
            w = _ellipse([variance[step] for step in steps], alpha)
            flags += nodes.EXTREME_RATIO * (np.abs(w) >= LARGEST_W * 0.999)
            flags += NEGATIVE.mask * (np.isnan(w) & (alpha > 0))
            if block.grid is not None:
                frames = ellipse.ground_frames(block.grid.pixel_axes(block.cells[0]))
                w = ellipse.on_ground(w, frames[:, None])
            found["anisotropy_ratio"], found["anisotropy_angle"] = ellipse.to_ratio_angle(w)
        if details:
            ratios = {step: math.hypot(*direction) / math.hypot(*step) for step in steps}
            psi = np.array([variance[step] / level * ratios[step] ** alpha for step in steps])
            beta = np.where(np.isnan(values[cells]), np.nan, betas[direction])
            found |= {"psi": psi, "covariance": psi * covariance, "beta": beta}
    return found | {"flags": flags}


def _terms(values: Floats, step: Integers, settings: Settings) -> tuple[Floats, Floats]:
    """The weighted squared increment centred on each pixel, and its weight."""
    power = 1 if settings.robust else 2
    found = np.abs(powerlaw.increments(values, settings.order, step)) ** power
    known = np.isfinite(found)
    sums, counts = np.zeros(values.shape), np.zeros(values.shape)
    starts = powerlaw.centred_starts(settings.order, step)
    for start in starts:
        corner = -np.minimum(start, start + settings.order * step)
        where = tuple(slice(c, c + size) for c, size in zip(corner, found.shape, strict=True))
        sums[where] += np.where(known, found, 0) / len(starts)
        counts[where] += known / len(starts)
    return sums, counts


def _moments(field: Floats, taps: Floats, degree: int, cells: _Cells) -> dict[Any, Floats]:
    """Weighted sums of ``field`` times each product of up to ``degree`` offsets, by powers."""
    from scipy import ndimage  # Importing it would delay every run of the other method.

    offsets = np.arange(len(taps)) - len(taps) // 2
    found: dict[tuple[int, ...], Floats] = {(): field}
    for axis, wanted in enumerate(cells):
        keep = (slice(None),) * axis + (wanted,)
        filters = [taps * offsets**power for power in range(degree + 1)]
        found = {
            (*powers, power): ndimage.correlate1d(array, weights, axis, mode="constant")[keep]
            for powers, array in found.items()
            for power, weights in enumerate(filters[: degree - sum(powers) + 1])
        }
    return found


def _smooth(values: Floats, step: Step, cells: _Cells, settings: Settings) -> tuple[Floats, Floats]:
    """At each cell: the fitted variance and its gradient, and the effective number of terms."""
    sums, counts = _terms(values, np.array(step) * settings.lag, settings)
    taps = window.epanechnikov(settings.bandwidth)
    terms = np.eye(values.ndim + 1, values.ndim, -1, dtype=int)

    def matrix(taps: Floats) -> Floats:
        moments = _moments(counts, taps, 2, cells)
        return np.stack([np.stack([moments[tuple(a + b)] for b in terms], -1) for a in terms], -1)

    normal, moments = matrix(taps), _moments(sums, taps, 1, cells)
    diagonal = np.diagonal(normal, axis1=-2, axis2=-1)
    solvable = np.linalg.det(normal) > 1e-9 * diagonal.prod(axis=-1)
    normal[~solvable] = np.eye(len(terms))
    inverse = np.linalg.inv(normal)
    beta = np.einsum("...ij,j...->i...", inverse, np.array([moments[tuple(t)] for t in terms]))
    spread = np.einsum("...i,...ij,...j->...", inverse[..., 0], matrix(taps**2), inverse[..., 0])
    if settings.robust:
        beta = math.pi / 2 * np.abs(beta[0]) * np.concatenate([beta[:1], 2 * beta[1:]])
    return np.where(solvable, beta, np.nan), 1 / np.where(solvable, spread, np.nan)


def _ellipse(variances: Sequence[Floats], alpha: Floats) -> Complexes:
    """``w`` in pixels, from the variances in the four directions."""
    east, north, rising, falling = np.log(variances)
    alpha = np.where(alpha > 0, alpha, np.nan)
    s = np.tanh((north - east) / alpha) + 1j * np.tanh((falling - rising) / alpha)
    s /= np.maximum(np.abs(s) * (1 + LARGEST_W**2) / (2 * LARGEST_W), 1)
    return s / (1 + np.sqrt(1 - np.abs(s) ** 2))


@lru_cache(maxsize=16)
def _correlation_sums(order: int, bandwidth: int, step: Step) -> tuple[Floats, Floats]:
    """By alpha, ``2 Σ R ρ²`` of an isotropic field for the lags (h, h), (h, 2h) and (2h, 2h)."""
    length, ndim = math.hypot(*step), len(step)
    lengths, most = ((2000, 4000), (24, 96), (8, 16))[ndim - 1]
    radius = min(2 * bandwidth, round(lengths * length), most)
    u = np.stack(np.meshgrid(*[np.arange(-radius, radius + 1)] * ndim), -1).reshape(-1, ndim)
    overlap = window.overlap(u / bandwidth).prod(axis=-1)
    # Far out, the covariance of high-order increments would be all rounding error.
    overlap *= np.linalg.norm(u, axis=-1) <= length * 10 ** (5 / order)
    multiples = np.arange(-2 * order, 2 * order + 1)
    distances = np.linalg.norm(u + multiples[:, None, None] * np.array(step), axis=-1) / length
    single, double = np.zeros((2, 2 * order + 1))
    single[order // 2 : order // 2 + order + 1] = double[::2] = powerlaw.coefficients(order)
    both = (single, single), (single, double), (double, double)
    pairs = np.array([np.convolve(a, b[::-1]) for a, b in both])
    alphas = np.arange(0.1, 2 * order, 0.2)
    sums = []
    for alpha in alphas:
        covariances = pairs @ powerlaw.covariance(distances, alpha, order)
        sums.append(2 * covariances**2 @ overlap / 2 ** (alpha * np.arange(3)))
    return alphas, np.array(sums).T


def _standard_error(alpha: Floats, spreads: list[Floats], step: Step, settings: Settings) -> Floats:
    step = tuple(settings.lag * part for part in step)
    alphas, sums = _correlation_sums(settings.order, settings.bandwidth, step)
    near, both, far = (np.interp(alpha, alphas, row) for row in sums)
    a, b = spreads
    efficiency = math.pi - 2 if settings.robust else 1
    return np.sqrt(efficiency * (near * a * a - 2 * both * a * b + far * b * b)) / math.log(2)
