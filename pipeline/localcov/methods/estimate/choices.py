"""The nugget and the bandwidth that "auto" stands for, chosen on a sample of the raster."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError
from localcov.numerics import Floats, powerlaw
from localcov.numerics.increments.pooled import Settings
from localcov.numerics.increments.window import epanechnikov
from localcov.rasters import overlap, tiles
from localcov.rasters.estimator import Estimator
from localcov.rasters.source import as_raster, warn_of_rounding

# The tiles' size, and the thresholds for the nugget, are empirical: what they were chosen
# on is not recorded. The variance of rounding, step² / 12, is that of a uniform error.
_TILE_PIXELS = 48 * 48
#: A stack with more layers than this gets one automatic nugget for all of them.
_MOST_NUGGETS = 32
_CANDIDATES = np.array([factor * 2**power for power in range(1, 12) for factor in (3, 4)])
#: The largest bandwidth that is tried, for 1, 2 and 3 dimensions, and the side of a patch. Both
#: are limits on the cost.
_LARGEST = (4096, 96, 16)
_PATCH_SIDES = (131072, 768, 96)
Dims = tuple[Hashable, ...]
#: From the settings, the stride and the data's unit.
Describe = Callable[[Settings, int, str], Estimator]


def with_nugget(
    settings: Settings, given: Any, source: xr.DataArray, along: Dims, notes: list[str]
) -> Settings:
    """``settings`` with the nugget that was given. The choice for "auto" is added to ``notes``."""
    if not (isinstance(given, str) and given == "auto"):
        settings = replace(settings, nugget=checks.number("nugget", given, 0))
        if not (settings.nugget or settings.log):
            warn_of_rounding(source, settings.lag)
        return settings
    layers = {dim: size for dim, size in source.sizes.items() if dim not in along}
    if not 1 < math.prod(layers.values()) <= _MOST_NUGGETS:
        layers = {}
    images = (source.isel(dict(zip(layers, i, strict=True))) for i in np.ndindex(*layers.values()))
    chosen = [_auto_nugget(image, along, settings) for image in images]
    low, high = min(chosen), max(chosen)
    notes.append(f"Chose nugget {low:.4g}{f' to {high:.4g}' if high > low else ''}.")
    return replace(settings, nugget=np.reshape(chosen, tuple(layers.values())).tolist())


def _auto_nugget(image: xr.DataArray, along: Dims, settings: Settings) -> float:
    """The variance of white noise in a sample: that of rounding, unless it is clearly more."""
    patches = tiles.patches(image, along, (65536, 256, 48)[len(along) - 1], 16)
    step = 0.0 if settings.log else _rounding_step(patches)
    found, error = _fit_nugget([settings.prepared(p) for p in patches], max(settings.order, 2))
    nugget = found if found > step**2 / 12 + 3 * error else step**2 / 12
    # The mean size of increments that are whole steps reads as a variance too low by step² / 6.
    nugget -= settings.robust * step**2 / 6 / powerlaw.noise_gain(settings.order)
    return float(f"{max(nugget, 0.0):.6g}")


def _fit_nugget(patches: Sequence[Floats], order: int) -> tuple[float, float]:
    """The nugget that the tiles share, and its standard error, from lags 1, 2 and 4."""
    # Under a power law plus a constant n, (V₁ - n)(V₄ - n) = (V₂ - n)² whatever the local alpha,
    # roughness and anisotropy. That is linear in n, so the tiles can share it.
    each = [_tile_variances(patch, order) for patch in patches]
    v1, v2, v4 = np.concatenate([np.empty((3, 0)), *each], axis=1)
    if len(v1) == 0:
        return 0.0, 0.0
    # A tile's weight is its precision for n. That favours smooth tiles, up to a cap.
    low_variance = np.quantile(v1, 0.1)
    bend, excess = (v1 + v4 - 2 * v2) / v4, (v1 * v4 - v2 * v2) / v4
    weight = np.maximum(bend, 0.05) / np.maximum(v1, low_variance) ** 2
    total = weight @ bend
    if total <= 0:
        return 0.0, 0.0
    noise = weight @ excess / total
    error = np.linalg.norm(weight * (excess - noise * bend)) / total
    gain = powerlaw.noise_gain(order)
    return float(min(noise, low_variance) / gain), float(error / gain)


def _rounding_step(patches: Sequence[Floats]) -> float:
    """The step that all values are rounded to, such as 1 for whole metres, or else 0."""
    steps = []
    for patch in patches:
        levels = np.unique(patch[np.isfinite(patch)])
        gaps = np.diff(levels)
        typical = np.median(gaps[gaps < 1.5 * gaps.min()])
        if np.abs(gaps / typical - np.round(gaps / typical))[gaps < 20 * typical].max() > 0.05:
            return 0.0
        steps.append(typical)
    return float(min(steps, default=0.0))


def _tile_variances(patch: Floats, order: int) -> Floats:
    """Mean squared increments at the three lags, for each tile that has enough of them."""
    side = round(_TILE_PIXELS ** (1 / patch.ndim))
    steps = np.array(powerlaw.STEPS) if patch.ndim == 2 else np.eye(patch.ndim, dtype=int)
    squares = []
    for lag in (1, 2, 4):
        total = np.zeros(patch.shape)
        for step in steps * lag:
            found = powerlaw.increments(patch, order, step) ** 2
            missing = np.subtract(patch.shape, found.shape)
            centred = list(zip(missing // 2, missing - missing // 2, strict=True))
            total += np.pad(found, centred, constant_values=np.nan) / len(steps)
        squares.append(total)
    # All lags must see the same ground, or else a change in roughness would pass for a bend.
    stack = np.array(squares)
    known = np.isfinite(stack).all(axis=0)
    sums = np.array([*np.where(known, stack, 0), known])
    for axis, size in enumerate(patch.shape, 1):
        count = max(size // side, 1)
        sums = np.add.reduceat(sums, np.arange(count) * size // count, axis)
    sums = sums.reshape(4, -1)
    sums = sums[:, (sums[3] >= 50) & (sums[:3] > 0).all(axis=0)]
    return sums[:3] / sums[3]


def choose_bandwidth(
    source: xr.DataArray, along: Dims, describe: Describe, given: Settings, least: int, pooled: bool
) -> int:
    """The bandwidth with the least estimated squared bias plus variance of alpha."""
    ndim = len(along)
    patches = tiles.patches(source, along, _PATCH_SIDES[ndim - 1], 9 if pooled else 2)
    lack = "found {} data to choose a bandwidth from: give one, such as 16"
    if not patches:
        raise LocalcovError(lack.format("no varying"))
    side = min(patches[0].shape)
    candidates = _CANDIDATES[max(least, (48, 6, 3)[ndim - 1]) <= _CANDIDATES].tolist() or [least]
    pilot = candidates[0]
    candidates = [b for b in candidates if b <= max(min(_LARGEST[ndim - 1], side / 4), pilot)]
    stride = max(pilot // 2, 1)
    inner: Any = ..., *[slice(candidates[-1] // stride, -(candidates[-1] // stride))] * ndim
    if side < 4 * candidates[-1]:
        return int(pilot)

    def fit(patch: xr.DataArray, bandwidth: int) -> Floats:
        settings = replace(given, bandwidth=bandwidth, nugget=float(np.median(given.nugget)))
        estimator = replace(describe(settings, stride, "1"), dims=None if pooled else patch.dims)
        maps = overlap.apply(estimator, patch)[["alpha", "alpha_se"]]
        return maps.compute(scheduler="synchronous").to_array().values[inner].reshape(2, -1)

    by_patch = [[fit(patch, b) for b in candidates] for patch in map(as_raster, patches)]
    fits = np.concatenate(by_patch, axis=-1)
    alpha, error = np.moveaxis(fits[..., np.isfinite(fits).all(axis=(0, 1))], 1, 0)
    if alpha.size == 0:
        raise LocalcovError(lack.format("too few"))
    # A pilot fit with a small window is noisy but nearly unbiased. The mean squared difference from
    # it, less the part that the two fits' standard errors explain, estimates a bandwidth's squared
    # bias. Adding the variance gives Mallows' criterion.
    shared = np.array([_correlation(b, pilot, pooled) ** ndim for b in candidates])
    risk = ((alpha - alpha[0]) ** 2).mean(axis=1) + 2 * shared * (error * error[0]).mean(axis=1)
    return int(candidates[np.argmin(risk)])


def _correlation(wide: int, narrow: int, interpolated: bool) -> float:
    """Along one axis, the correlation of the noise in fits with two bandwidths."""
    windows = []
    for bandwidth in (wide, narrow):
        taps = epanechnikov(bandwidth)
        if interpolated:  # Between nodes, which widens the window.
            taps = np.convolve(taps, np.bartlett(2 * (bandwidth // 2) + 1))
        windows.append(np.pad(taps, 2 * wide - len(taps) // 2) / np.linalg.norm(taps))
    return float(windows[0] @ windows[1])
