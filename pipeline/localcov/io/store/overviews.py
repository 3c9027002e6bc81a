"""Coarser copies of a map, for zoomed-out views."""

import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: Each level has this many times fewer rows and columns than the one before.
STEP = 4
#: Levels go on until the longer side has at most this many cells.
SMALLEST = 1024
#: Rows that are reduced at a time, so that they stay in the cache.
_STRIP = 32 * STEP


def factors_for(shape: Sequence[int]) -> tuple[int, ...]:
    """The levels that a map of this shape gets."""
    factors = [1]
    while math.ceil(max(shape) / factors[-1]) > SMALLEST:
        factors.append(factors[-1] * STEP)
    return tuple(factors[1:])


def coarsen(values: NDArray[Any], name: Hashable) -> NDArray[Any]:
    """Reduce the last two axes by `STEP`, in the way that suits the variable called ``name``.

    Numbers give the mean of those present. Angles are axes, so that 1° and 179° give 0° and not
    90°. A flag is kept where more than half of the cells have it. Other integers are sampled.
    """
    if values.dtype.kind != "f":
        return _majority(values) if name == "flags" else values[..., ::STEP, ::STEP]
    values = _padded(values, np.nan)
    with np.errstate(all="ignore"):
        reduce = _mean_axis if str(name).endswith("angle") else _mean
        strips = range(0, values.shape[-2], _STRIP)
        return np.concatenate([reduce(values[..., top : top + _STRIP, :]) for top in strips], -2)


def _mean_axis(degrees: NDArray[Any]) -> NDArray[Any]:
    number = degrees.dtype.type
    doubled = degrees * number(np.pi / 90)
    angle = np.arctan2(_mean(np.sin(doubled)), _mean(np.cos(doubled, out=doubled)))
    angle *= number(90 / np.pi)
    return angle + (angle < 0) * number(180)


def _padded(values: NDArray[Any], fill: float) -> NDArray[Any]:
    missing = [(0, -size % STEP) for size in values.shape[-2:]]
    if not any(after for _, after in missing):
        return values
    return np.pad(values, [(0, 0)] * (values.ndim - 2) + missing, constant_values=fill)


def _sum(values: NDArray[Any]) -> NDArray[Any]:
    rows = values[..., 0::STEP, :] + values[..., 1::STEP, :]
    for first in range(2, STEP):
        rows += values[..., first::STEP, :]
    total = rows[..., 0::STEP] + rows[..., 1::STEP]
    for first in range(2, STEP):
        total += rows[..., first::STEP]
    return total


def _mean(values: NDArray[Any]) -> NDArray[Any]:
    total = _sum(values)
    if not np.isnan(total).any():
        return total / STEP**2
    present = values == values
    return _sum(np.where(present, values, 0)) / _sum(present.view(np.uint8))


def _majority(flags: NDArray[Any]) -> NDArray[Any]:
    rows, columns = (np.minimum(size - np.arange(0, size, STEP), STEP) for size in flags.shape[-2:])
    half = np.outer(rows.astype(np.uint8), columns.astype(np.uint8)) // 2
    found = np.zeros((*flags.shape[:-2], *half.shape), flags.dtype)
    flags = _padded(flags, 0)
    for mask in masks_in(flags):
        found |= (_sum((flags & mask != 0).view(np.uint8)) > half) * flags.dtype.type(mask)
    return found


def masks_in(flags: NDArray[Any]) -> list[int]:
    """The bits that are set anywhere in ``flags``."""
    present = int(np.bitwise_or.reduce(flags, axis=None))
    return [1 << bit for bit in range(present.bit_length()) if present >> bit & 1]
