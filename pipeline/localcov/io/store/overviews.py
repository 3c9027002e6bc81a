"""Coarser copies of a map, for zoomed-out views."""

import math
from collections.abc import Iterator, Sequence

import numpy as np

from localcov.metadata import Kind
from localcov.numerics import Array

#: Each level of a store has this many times fewer rows and columns than the one before.
STEP = 4
#: Levels go on until the longer side has at most this many cells.
SMALLEST = 1024
#: Rows that are reduced at a time, so that they stay in the cache.
_STRIP_ROWS = 32 * STEP
#: From this many cells on, a map is worth the time that kernels take to compile.
_COMPILED_CELLS = 2**21


def factors_for(shape: Sequence[int]) -> tuple[int, ...]:
    """The levels that a map of this shape gets."""
    factors = [1]
    while math.ceil(max(shape) / factors[-1]) > SMALLEST:
        factors.append(factors[-1] * STEP)
    return tuple(factors[1:])


def coarsen(values: Array, kind: Kind, cells: int = 0) -> Array:
    """The next overview level of ``values``, which are part of a map of ``cells`` cells.

    Classes, and other integers but flags, are sampled. All else is averaged as in `coarser`.
    """
    if kind is Kind.CLASS or (values.dtype.kind != "f" and kind is not Kind.FLAGS):
        return values[..., ::STEP, ::STEP]
    if cells >= _COMPILED_CELLS and not (values.shape[-2] % STEP or values.shape[-1] % STEP):
        if kind is Kind.FLAGS and values.dtype == np.uint8:
            return _coarsen_byte_flags(np.ascontiguousarray(values))
        if kind is not Kind.FLAGS and values.dtype == np.float32:
            return _coarsen_compiled(values, kind)
    strips = np.split(values, range(_STRIP_ROWS, values.shape[-2], _STRIP_ROWS), axis=-2)
    return np.concatenate([next(coarser(strip, kind, STEP)) for strip in strips], -2)


def _coarsen_compiled(values: Array, kind: Kind) -> Array:
    from localcov.io.store import kernels

    *layers, height, width = values.shape
    rows = np.require(values, requirements=["C", "W", "A"]).reshape(-1, width)
    found = np.empty((1 + (kind is Kind.AXIS), len(rows) // STEP, width // STEP), np.float32)
    if kind is Kind.AXIS:
        kernels.directions(rows, found)
        found = _from_sums(list(found), np.ones((), np.float32), kind, [])
    else:
        kernels.means(rows, found[0])
    return found.reshape(*layers, height // STEP, width // STEP)


def _coarsen_byte_flags(flags: Array) -> Array:
    """Keep each bit that more than half of a square has. Four flags are counted at a time."""
    words, ones = flags.view(np.uint32), np.uint32(0x01010101)
    found = np.zeros(words[..., ::STEP, :].shape, np.uint8)
    for mask in masks_in(flags):
        bits = (words[..., row::STEP, :] >> (mask.bit_length() - 1) & ones for row in range(STEP))
        counts = sum(bits) * ones >> 24  # The product's top byte is the sum of all four.
        found |= (counts > STEP**2 // 2) * np.uint8(mask)
    return found


def coarser(values: Array, kind: Kind, step: int) -> Iterator[Array]:
    """Endless copies, each ``step`` times coarser on the last two axes than the one before.

    Each is made from all the original cells. Numbers give the mean of those present. Axes give
    their mean direction, so that 1° and 179° give 0° and not 90°. A flag is kept where more than
    half of the cells have it. Classes are sampled.
    """
    while kind is Kind.CLASS:
        yield (values := values[..., ::step, ::step])
    number, masks = values.dtype.type, []
    with np.errstate(all="ignore"):
        if kind is Kind.FLAGS:
            flags = np.nan_to_num(values).astype("u4") if values.dtype.kind == "f" else values
            masks = masks_in(flags)
            parts = [(flags & mask != 0).view(np.uint8) for mask in masks]
        elif kind is Kind.AXIS:
            doubled = values * number(np.pi / 90)
            parts = [np.sin(doubled), np.cos(doubled, out=doubled)]
        else:
            parts = [values]
        sums = [_sum(part, step) for part in parts]
        if values.dtype.kind == "f" and np.isnan(values if kind is Kind.FLAGS else sums[0]).any():
            present = values == values
            sums = [_sum(np.where(present, part, 0), step) for part in parts]
            count = _sum(present.view(np.uint8), step).astype(np.float32)
        else:
            sides = (np.minimum(n - np.arange(0, n, step), step) for n in values.shape[-2:])
            count = np.outer(*(side.astype(np.float32) for side in sides))
            count = np.broadcast_to(count, values.shape[:-2] + count.shape)
    while True:
        yield _from_sums(sums, count, kind, masks).astype(number, copy=False)
        sums = [_sum(part.astype(np.result_type(part, np.float32)), step) for part in sums]
        count = _sum(count, step)


@np.errstate(all="ignore")
def _from_sums(sums: list[Array], count: Array, kind: Kind, masks: list[int]) -> Array:
    """Each square's mean, mean direction or flags, from its sums and its count of cells."""
    if kind is Kind.FLAGS:
        found = np.zeros(count.shape, np.uint64)
        for mask, part in zip(masks, sums, strict=True):
            found[part > count / 2] |= np.uint64(mask)
        return found if count.all() else np.where(count > 0, found, np.nan)
    if kind is Kind.AXIS:
        angle = np.arctan2(sums[0] / count, sums[1] / count) * (90 / np.pi)
        return np.where(angle < 0, angle + 180, angle)
    return sums[0] / count


@np.errstate(all="ignore")
def _sum(values: Array, step: int) -> Array:
    """Sums over squares, and over what there is of them at the edges."""
    rows = values[..., ::step, :].copy()
    for part in (values[..., first::step, :] for first in range(1, step)):
        rows[..., : part.shape[-2], :] += part
    total = rows[..., ::step].copy()
    for part in (rows[..., first::step] for first in range(1, step)):
        total[..., : part.shape[-1]] += part
    return total


def masks_in(flags: Array) -> list[int]:
    """The bits that are set anywhere in ``flags``."""
    present = int(np.bitwise_or.reduce(flags, axis=None))
    return [1 << bit for bit in range(present.bit_length()) if present >> bit & 1]
