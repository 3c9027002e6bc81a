"""Sums and counts of squared or absolute increments over the blocks of a lattice.

Indices are unsigned, because numba's handling of negative ones stops a loop from vectorising.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.numerics.arrays import Floats32, Integers
from localcov.numerics.increments.lag_covariance import LAGS
from localcov.numerics.jit import exact_kernel, inline, uint64
from localcov.numerics.simd import (
    WIDTH,
    Lanes,
    fabs,
    if_less,
    load,
    load_first,
    single,
    spread,
    store,
)

#: A term beyond this counts as missing, like NaN and inf, so that no sum overflows.
LARGEST = np.float32(1e28)
#: A block is marked flat only if it has this many increments, since a few increments of whole
#: numbers may all be 0 by chance. A plain limit.
_ENOUGH_FOR_FLAT = 6


class Terms(NamedTuple):
    """How pixels become terms. An increment's points lie ``step`` apart in the flattened chunk."""

    step: int
    order: int
    gain: Any
    robust: bool
    weight: np.float32


@inline
def _increments(pixels: NDArray[Any], at: int, step: int, order: int, count: int) -> Lanes:
    """The first ``count`` increments from ``at`` on. Nested differences cancel a large offset."""
    a, b = load_first(pixels, (at,), count), load_first(pixels, (at + step,), count)
    if order == 1:
        return a - b
    c = load_first(pixels, (at + 2 * step,), count)
    second = (a - b) - (b - c)
    if order == 2:
        return second
    return second - ((b - c) - (c - load_first(pixels, (at + 3 * step,), count)))


@inline
def _add_vector(
    pixels: NDArray[Any], starts: tuple[int, ...], x: int, count: int, terms: Terms, line: Floats32
) -> None:
    total = number = spread(0)
    for start in starts:
        size = single(_increments(pixels, start + x, terms.step, terms.order, count) * terms.gain)
        term = fabs(size) if terms.robust else size * size
        total = if_less(term, LARGEST, total + term, total)
        number = if_less(term, LARGEST, number + 1.0, number)
    store(line, (0, x), load(line, (0, x)) + total * terms.weight)
    store(line, (1, x), load(line, (1, x)) + number * terms.weight)


@exact_kernel
def _add_increments(
    pixels: NDArray[Any],
    starts: tuple[int, ...],
    first: int,
    stop: int,
    terms: Terms,
    line: Floats32,
) -> None:
    """Add the terms of several rows to ``line[0, first:stop]``, and count them in ``line[1]``.

    The increment of column x begins at ``pixels[start + x]``, for each of ``starts``.
    """
    last = stop - (stop - first) % WIDTH
    for x in range(first, last, WIDTH):
        _add_vector(pixels, starts, x, WIDTH, terms, line)
    _add_vector(pixels, starts, last, stop - last, terms, line)


@exact_kernel
def _add_pairs(source: Floats32, target: Floats32, count: int) -> None:
    for kind in range(2):
        for i in range(uint64(count)):
            target[kind, i] = source[kind, i + i] + source[kind, i + i + uint64(1)]


@exact_kernel
def _add_blocks(
    line: Floats32, spare: Floats32, edges: NDArray[np.int64], halvings: int, out: Floats32
) -> None:
    """Add ``line`` up between ``edges``, which are all multiples of ``2**halvings``."""
    length = edges[-1]
    for _ in range(halvings):
        length //= 2
        _add_pairs(line, spare, length)
        line, spare = spare, line
    blocks = len(edges) - 1
    for kind in range(2):
        if length == blocks and halvings:
            for i in range(uint64(blocks // 2)):
                out[kind, 0, i] = line[kind, i + i]
                out[kind, 1, i] = line[kind, i + i + uint64(1)]
            continue
        for block in range(blocks):
            total = np.float32(0)
            for i in range(uint64(edges[block] >> halvings), uint64(edges[block + 1] >> halvings)):
                total += line[kind, i]
            out[kind, block & 1, block >> 1] = total


@exact_kernel
def sum_block_row(
    values: NDArray[Any],
    top: int,
    bottom: int,
    left: int,
    edges: NDArray[np.int64],
    halvings: int,
    stencils: NDArray[np.int64],
    order: int,
    gain: Any,
    robust: bool,
    lines: Floats32,
    starts: Integers,
    out: Floats32,
) -> None:
    """Fill ``out[lag, sum or count, block % 2, block // 2]`` for rows ``top`` to ``bottom``.

    Column ``left + edges[b]`` begins block ``b``. ``stencils[lag]`` holds (row, column) of the
    step and of the two centred starts, which may be the same; and then the most rows from one term
    to the next, and whether rows count upwards. A row that stands for several weighs as much as
    they. Even and odd blocks are kept apart so that the windows of successive nodes are contiguous
    in memory.
    """
    height, width = values.shape
    pixels, line = values.reshape(-1), lines[0]
    for lag in range(len(stencils)):
        line[:] = 0
        dy, dx = stencils[lag, 0, 0], stencils[lag, 0, 1]
        sides = 1 + (
            stencils[lag, 1, 0] != stencils[lag, 2, 0] or stencils[lag, 1, 1] != stencils[lag, 2, 1]
        )
        depth, upwards = bottom - top, stencils[lag, 3, 1]
        rows = -(-depth // stencils[lag, 3, 0])
        weight = np.float32(depth / max(rows, 1) / sides)
        terms = Terms(dy * width + dx, order, gain, robust, weight)
        for side in range(1, 1 + sides):
            y0, x0 = stencils[lag, side, 0], stencils[lag, side, 1]
            y1, x1 = y0 + order * dy, x0 + order * dx
            first, stop = max(left, -min(x0, x1)), min(left + edges[-1], width - max(x0, x1))
            held = 0
            for row in range(rows):
                y = top + ((2 * row + 1) * depth - upwards) // (2 * rows)
                starts[held] = (y + y0) * width + left + x0
                held += -min(y0, y1) <= y < height - max(y0, y1)
            span, fours = (first - left, max(stop, first) - left), held - held % 4
            for k in range(0, fours, 4):  # A tuple's length is known, so its loop is unrolled.
                some = starts[k], starts[k + 1], starts[k + 2], starts[k + 3]
                _add_increments(pixels, some, *span, terms, line)
            for k in range(fours, held):
                _add_increments(pixels, (starts[k],), *span, terms, line)
        _add_blocks(line, lines[1], edges, halvings, out[lag])


@exact_kernel
def drop_flat_blocks(
    row: NDArray[Any],
    left: int,
    edges: NDArray[np.int64],
    tolerance: float,
    robust: bool,
    lines: Floats32,
    sums: Floats32,
    flat: NDArray[np.uint8],
) -> None:
    """Mark the blocks whose increments are mere rounding error, and give them no weight.

    ``row`` is a row of pixels through the blocks, and ``tolerance`` times a pixel is that error.
    Only the first eight lags are tested, since longer ones reach from a lake to its shore.
    """
    for parity in range(2):
        pairs = (len(edges) - 1) // 2
        for i in range(uint64(pairs)):
            lines[0, 0, i] = lines[0, 1, i] = 0
        for lag in range(LAGS):
            for kind in range(2):
                for i in range(uint64(pairs)):
                    lines[0, kind, i] += sums[lag, kind, parity, i]
        for pair in range(pairs):
            block = 2 * pair + parity
            error = abs(row[min(max(left + edges[block], 0), len(row) - 1)]) * tolerance
            error = error if error < 1e14 else 0.0
            total, count = lines[0, 0, pair], lines[0, 1, pair]
            if count > 0 and total <= count * (error if robust else error * error):
                flat[block] = count >= _ENOUGH_FOR_FLAT
                for lag in range(len(sums)):
                    sums[lag, 0, parity, pair] = sums[lag, 1, parity, pair] = 0
