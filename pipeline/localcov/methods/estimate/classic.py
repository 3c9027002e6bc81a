"""The local-linear estimator of Hsing, Brown and Thelen (2016), as published, in any dimension.

Squared increments are smoothed on their own scale, at every pixel, and alpha is read from one
direction. The weighted sums of the normal equations are separable, so they are 1-D filters.
"""

import itertools
import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from localcov.metadata.flags import NO_DATA, Flag
from localcov.methods.estimate.pooled import outputs
from localcov.numerics import ellipse, powerlaw, stencils
from localcov.numerics.arrays import Floats
from localcov.numerics.increments import nodes as bits
from localcov.numerics.increments import weights
from localcov.numerics.increments.power_fit import LARGEST_W
from localcov.numerics.increments.settings import Settings
from localcov.rasters.estimator import Block, Estimator, Output

HIGHEST_ORDER = 6
NEGATIVE = Flag(256, "negative_variance", "a variance came out below zero (try --method pooled)")

Step = tuple[int, ...]


@dataclass(frozen=True)
class _Smoothed:
    """At each cell: the fitted variance and its gradient, and the effective number of terms."""

    beta: Floats
    samples: Floats


def describe(
    settings: Settings,
    stride: int,
    units: str,
    dims: Sequence[Hashable],
    direction: Step,
    details: bool,
) -> Estimator:
    """``direction`` is the step, along each of ``dims``, that alpha is measured in."""
    found = outputs(settings, units, HIGHEST_ORDER, NEGATIVE)
    squared = found[3].attrs["units"]
    if len(dims) != 2:
        found = [output for output in found if not output.name.startswith("anisotropy")]
    if details:
        names = [",".join(map(str, step)) for step in _directions(len(dims))]
        step = {"long_name": f"step along {', '.join(map(str, dims))}", "units": "pixel"}
        term = {"long_name": "level, or the dimension of a slope", "units": "1"}
        by = {"direction": xr.Variable("direction", names, step)}
        terms = {"term": xr.Variable("term", ["level", *map(str, dims)], term)}
        found += [
            Output.of("psi", "direction factor, over that of alpha's direction", extra_dims=by),
            Output.of("covariance", "generalized covariance at one pixel", squared, extra_dims=by),
            Output.of(
                "beta", "increment variance, and its change per pixel", squared, extra_dims=terms
            ),
        ]
    return Estimator(
        "estimate",
        partial(_estimate_block, settings, direction, details),
        tuple(
            o if o.name == "flags" else Output(o.name, o.attrs, float, o.extra_dims) for o in found
        ),
        halo=settings.bandwidth + settings.order * settings.lag * max(map(abs, direction)),
        stride=stride,
        scratch_bytes=60 * (len(dims) + 1) ** 2,
    )


def _directions(ndim: int) -> list[Step]:
    """The axes, and the diagonals of each pair of them."""
    if ndim == 2:
        return list(stencils.STEPS)
    axes = np.eye(ndim, dtype=int)[::-1]
    pairs = [a + sign * b for a, b in itertools.combinations(axes, 2) for sign in (-1, 1)]
    return [tuple(step.tolist()) for step in (*axes, *pairs)]


def _estimate_block(
    settings: Settings, direction: Step, details: bool, block: Block
) -> dict[str, Any]:
    values = settings.prepared(block.values.astype(float))
    values[~np.isfinite(values)] = np.nan
    cells = tuple(
        slice(c.start - o, c.stop - o, c.step)
        for c, o in zip(block.cells, block.origin, strict=True)
    )
    noise = stencils.noise_gain(settings.order) * settings.nugget_of(block.layer)
    steps = _directions(values.ndim) if details or values.ndim == 2 else []
    double = tuple(2 * step for step in direction)
    fits = {
        s: _smooth(values, s, cells, settings) for s in dict.fromkeys([direction, double, *steps])
    }
    variance = {step: fit.beta[0] - noise for step, fit in fits.items()}
    near, far = fits[direction], fits[double]
    order, length = settings.order, settings.lag * math.hypot(*direction)
    with np.errstate(all="ignore"):
        rounding = (
            stencils.noise_gain(order) / 2 * (np.finfo(block.values.dtype).eps * values[cells]) ** 2
        )
        levels = {step: np.abs(fit.beta[0]) for step, fit in fits.items()}
        constant = np.minimum(levels[direction], levels[double]) <= rounding
        striped = constant & np.any([levels[s] > rounding for s in steps if s != direction], axis=0)
        failure = np.select(
            [
                np.isnan(values[cells]),
                ~(np.minimum(near.samples, far.samples) >= 1),
                striped,
                constant,
                np.minimum(variance[direction], variance[double]) <= 0,
            ],
            [NO_DATA.mask, bits.TOO_FEW, bits.EXTREME_RATIO, bits.FLAT, NEGATIVE.mask],
        )
        level = np.where(failure == 0, variance[direction], np.nan)
        alpha = np.log2(variance[double] / level)
        covariance = level / length**alpha / powerlaw.increment_factor(alpha, order)
        spreads = [
            fit.beta[0] / (fit.beta[0] - noise) / np.sqrt(fit.samples) for fit in (near, far)
        ]
        found = {
            "alpha": alpha,
            "alpha_se": _standard_error(alpha, spreads, direction, settings),
            "roughness": np.sqrt(level),
            "scale": np.abs(covariance),
        }
        flags = failure + bits.TOO_SMOOTH * (alpha > powerlaw.smooth_limit(order))
        flags += bits.NOISE_LIKE * (alpha <= 0)
        flags += bits.UNDER_NUGGET * (noise > bits.MOST_NOISE * level)
        lost = np.isinf(covariance) | (np.abs(covariance) < np.finfo(float).tiny)
        found["scale"][lost] = np.nan
        flags += bits.OUT_OF_RANGE * lost
        if values.ndim == 2:
            w = _ellipse([variance[step] for step in steps], alpha)
            flags += bits.EXTREME_RATIO * (np.abs(w) >= LARGEST_W * 0.999)
            flags += NEGATIVE.mask * (np.isnan(w) & (alpha > 0))
            if block.grid is not None:
                frames = ellipse.ground_frames(block.grid.pixel_axes(block.cells[0]))
                w = ellipse.on_ground(w, frames[:, None])
            found["anisotropy_ratio"], found["anisotropy_angle"] = ellipse.to_ratio_angle(w)
        if details:
            ratios = [math.hypot(*direction) / math.hypot(*step) for step in steps]
            psi = np.array(
                [variance[s] / level * r**alpha for s, r in zip(steps, ratios, strict=True)]
            )
            beta = np.where(np.isnan(values[cells]), np.nan, near.beta)
            found |= {"psi": psi, "covariance": psi * covariance, "beta": beta}
    return found | {"flags": flags}


def _terms(values: Floats, step: NDArray[np.int64], settings: Settings) -> tuple[Floats, Floats]:
    """The weighted squared increment centred on each pixel, and its weight."""
    power = 1 if settings.robust else 2
    found = np.abs(stencils.increments(values, settings.order, step)) ** power
    known = np.isfinite(found)
    sums, counts = np.zeros(values.shape), np.zeros(values.shape)
    starts = stencils.centred_starts(settings.order, step)
    for start in starts:
        corner = -np.minimum(start, start + settings.order * step)
        where = tuple(slice(c, c + size) for c, size in zip(corner, found.shape, strict=True))
        sums[where] += np.where(known, found, 0) / len(starts)
        counts[where] += known / len(starts)
    return sums, counts


def _moments(
    field: Floats, taps: Floats, degree: int, cells: Sequence[slice]
) -> dict[tuple[int, ...], Floats]:
    """Weighted sums of ``field`` times each product of up to ``degree`` offsets, by powers."""
    from scipy import ndimage  # Importing it would delay every run of the other method.

    offsets = np.arange(len(taps)) - len(taps) // 2
    found: dict[tuple[int, ...], Floats] = {(): field}
    for axis, wanted in enumerate(cells):
        keep = (slice(None),) * axis + (wanted,)
        found = {
            (*powers, power): ndimage.correlate1d(
                array, taps * offsets**power, axis, mode="constant"
            )[keep]
            for powers, array in found.items()
            for power in range(degree - sum(powers) + 1)
        }
    return found


def _smooth(values: Floats, step: Step, cells: Sequence[slice], settings: Settings) -> _Smoothed:
    sums, counts = _terms(values, np.array(step) * settings.lag, settings)
    taps = weights.epanechnikov(settings.bandwidth)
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
    return _Smoothed(np.where(solvable, beta, np.nan), 1 / np.where(solvable, spread, np.nan))


def _ellipse(variances: Sequence[Floats], alpha: Floats) -> NDArray[np.complex128]:
    """``w`` in pixels, from the variances in the four directions."""
    east, north, rising, falling = np.log(variances)
    alpha = np.where(alpha > 0, alpha, np.nan)
    s = np.tanh((north - east) / alpha) + 1j * np.tanh((falling - rising) / alpha)
    s /= np.maximum(np.abs(s) * (1 + LARGEST_W**2) / (2 * LARGEST_W), 1)
    return s / (1 + np.sqrt(1 - np.abs(s) ** 2))


@lru_cache(maxsize=16)
def _correlation_sums(order: int, bandwidth: int, step: Step) -> tuple[Floats, Floats]:
    """By alpha, ``2 Σ R ρ²`` of an isotropic field for the lags (h, h), (h, 2h) and (2h, 2h)."""
    length = math.hypot(*step)
    ndim = len(step)
    lengths, most = ((2000, 4000), (24, 96), (8, 16))[ndim - 1]
    radius = min(2 * bandwidth, round(lengths * length), most)
    u = np.stack(np.meshgrid(*[np.arange(-radius, radius + 1)] * ndim), -1).reshape(-1, ndim)
    overlap = weights.overlap(u / bandwidth).prod(axis=-1)
    # Far out, the covariance of high-order increments would be all rounding error.
    overlap *= np.linalg.norm(u, axis=-1) <= length * 10 ** (5 / order)
    multiples = np.arange(-2 * order, 2 * order + 1)
    distances = np.linalg.norm(u + multiples[:, None, None] * np.array(step), axis=-1) / length
    single, double = np.zeros((2, 2 * order + 1))
    single[order // 2 : order // 2 + order + 1] = double[::2] = stencils.coefficients(order)
    pairs = np.array(
        [np.convolve(a, b[::-1]) for a, b in [(single, single), (single, double), (double, double)]]
    )
    alphas = np.arange(0.1, 2 * order, 0.2)
    sums = []
    for alpha in alphas:
        covariances = pairs @ powerlaw.covariance(distances, alpha, order)
        sums.append(2 * covariances**2 @ overlap / 2 ** (alpha * np.arange(3)))
    return alphas, np.array(sums).T


def _standard_error(
    alpha: Floats, spreads: Sequence[Floats], direction: Step, settings: Settings
) -> Floats:
    step = tuple(settings.lag * part for part in direction)
    alphas, sums = _correlation_sums(settings.order, settings.bandwidth, step)
    near, both, far = (np.interp(alpha, alphas, row) for row in sums)
    a, b = spreads
    efficiency = math.pi - 2 if settings.robust else 1
    return np.sqrt(efficiency * (near * a * a - 2 * both * a * b + far * b * b)) / math.log(2)
