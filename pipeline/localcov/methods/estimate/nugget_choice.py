"""One nugget for a whole image, from how the variogram bends at lags 1, 2 and 4.

Under a power law plus a constant ``n``, ``(V₁ - n)(V₄ - n) = (V₂ - n)²`` whatever the local alpha,
roughness and anisotropy. That is linear in ``n``, so the tiles of a sample can share it.
"""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from localcov import checks
from localcov.numerics import stencils
from localcov.numerics.arrays import Floats
from localcov.numerics.increments.settings import Settings
from localcov.rasters import sampling
from localcov.rasters.source import warn_of_rounding

# The tiles' size, and the thresholds in the functions below, are empirical: what they were chosen
# on is not recorded. The variance of rounding, step² / 12, is that of a uniform error.
_TILE_PIXELS = 48 * 48
#: A stack with more layers than this gets one automatic nugget for all of them.
_MOST_NUGGETS = 32


def with_nugget(
    settings: Settings,
    given: object,
    source: xr.DataArray,
    along: Sequence[Hashable],
    notes: list[str],
) -> Settings:
    """``settings`` with the nugget that was given. The choice for "auto" is added to ``notes``."""
    if not (isinstance(given, str) and given == "auto"):
        settings = replace(settings, nugget=checks.number("nugget", given, 0))
        if not (settings.nugget or settings.log):
            warn_of_rounding(source, settings.lag)
        return settings
    chosen = _auto_nuggets(source, along, settings)
    low, high = np.min(chosen), np.max(chosen)
    notes.append(f"Chose nugget {low:.4g}{f' to {high:.4g}' if high > low else ''}.")
    return replace(settings, nugget=chosen)


def _auto_nuggets(source: xr.DataArray, along: Sequence[Hashable], settings: Settings) -> Any:
    def of(image: xr.DataArray) -> float:
        sample = sampling.patches(image, along, (65536, 256, 48)[len(along) - 1], 16)
        step = 0.0 if settings.log else rounding_step(sample)
        sample = [settings.prepared(patch) for patch in sample]
        found = choose_nugget(sample, settings.order, step, settings.robust)
        return float(f"{found:.6g}")

    layers = {dim: size for dim, size in source.sizes.items() if dim not in along}
    if not 1 < math.prod(layers.values()) <= _MOST_NUGGETS:
        return of(source)
    each = [
        of(source.isel(dict(zip(layers, i, strict=True)))) for i in np.ndindex(*layers.values())
    ]
    return np.reshape(each, list(layers.values())).tolist()


def choose_nugget(patches: Sequence[Floats], order: int, step: float, robust: bool) -> float:
    """The variance of white noise in the sample: that of rounding, unless it is clearly more."""
    found, error = _fit(patches, order)
    nugget = found if found > step**2 / 12 + 3 * error else step**2 / 12
    # The mean size of increments that are whole steps reads as a variance too low by step² / 6.
    return max(nugget - robust * step**2 / 6 / stencils.noise_gain(order), 0.0)


def _fit(patches: Sequence[Floats], order: int) -> tuple[float, float]:
    """The nugget that the tiles share, and its standard error."""
    tiles = [_tile_variances(patch, max(order, 2)) for patch in patches]
    v1, v2, v4 = np.concatenate([np.empty((3, 0)), *tiles], axis=1)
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
    gain = stencils.noise_gain(max(order, 2))
    return float(min(noise, low_variance) / gain), float(error / gain)


def rounding_step(patches: Sequence[Floats]) -> float:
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
    steps = np.array(stencils.STEPS) if patch.ndim == 2 else np.eye(patch.ndim, dtype=int)
    squares = []
    for lag in (1, 2, 4):
        total = np.zeros(patch.shape)
        for step in steps * lag:
            found = stencils.increments(patch, order, step) ** 2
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
