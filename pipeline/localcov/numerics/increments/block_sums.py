"""Sums and counts of squared or absolute increments over the blocks of a lattice.

Indices are unsigned, because numba's handling of negative ones stops a loop from vectorising.
"""

from typing import Any, NamedTuple

import numpy as np

from localcov.numerics import Array, Bytes, Floats32, Integers, simd
from localcov.numerics.jit import exact_kernel, inline, uint64
from localcov.numerics.powerlaw import LAGS
from localcov.numerics.simd import WIDTH, Lanes, if_less, load, load_first, store

#: A term beyond this counts as missing, like NaN and inf, so that no sum overflows.
_LARGEST = np.float32(1e28)
#: A block is marked flat only if it has this many increments, since a few increments of whole
#: numbers may all be 0 by chance. A plain limit.
_ENOUGH_FOR_FLAT = 6
#: For each of some rows, where in the flattened chunk its increment of column 0 begins.
Starts = tuple[int, ...]


class Blocks(NamedTuple):
    """Block edges as rows of the chunk, and as columns from its column ``left``."""

    rows: Integers
    left: int
    #: These are all multiples of ``2**halvings``.
    columns: Integers
    halvings: int


class Increments(NamedTuple):
    """The increments that are summed. They are multiplied by ``gain``, of the pixels' type."""

    #: For each lag and direction: (row, column) of the step and of the two centred starts, which
    #: may be the same; then the most rows from one term to the next, and whether rows count up.
    stencils: Integers
    order: int
    robust: bool
    gain: Any
    #: This times a pixel is the error of rounding.
    flat_tolerance: float


class Terms(NamedTuple):
    """How pixels become terms. An increment's points lie ``step`` apart in the flattened chunk."""

    step: int
    order: int
    gain: Any
    robust: bool
    weight: np.float32


@inline
def _increments(pixels: Array, at: int, terms: Terms, count: int) -> Lanes:
    """The first ``count`` increments from ``at`` on. Nested differences cancel a large offset."""
    step, order = terms.step, terms.order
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
    pixels: Array, starts: Starts, x: int, count: int, terms: Terms, line: Floats32
) -> None:
    total = number = simd.spread(0)
    for start in starts:
        size = simd.single(_increments(pixels, start + x, terms, count) * terms.gain)
        term = simd.fabs(size) if terms.robust else size * size
        total = if_less(term, _LARGEST, total + term, total)
        number = if_less(term, _LARGEST, number + 1.0, number)
    store(line, (0, x), load(line, (0, x)) + total * terms.weight)
    store(line, (1, x), load(line, (1, x)) + number * terms.weight)


@exact_kernel
def _add_rows(
    pixels: Array, starts: Starts, span: tuple[int, int], terms: Terms, line: Floats32
) -> None:
    """Add the terms of a ``span`` of columns to ``line[0]``, and count them in ``line[1]``."""
    first, stop = span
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
def _add_blocks(lines: Floats32, edges: Integers, halvings: int, out: Floats32) -> None:
    """Add ``lines[0]`` up between ``edges``. ``lines[1]`` is spare."""
    line, spare = lines[0], lines[1]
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
    values: Array,
    blocks: Blocks,
    index: int,
    increments: Increments,
    lines: Floats32,
    starts: Integers,
    out: Floats32,
) -> None:
    """Fill ``out[lag, sum or count, block % 2, block // 2]`` for one row of blocks."""
    # A row of pixels that stands for several weighs as much as they. Even and odd blocks are kept
    # apart so that the windows of successive nodes are contiguous in memory.
    stencils, order, robust, gain, _ = increments
    top, bottom = blocks.rows[index], blocks.rows[index + 1]
    left, edges = blocks.left, blocks.columns
    height, width = values.shape
    pixels, line = values.reshape(-1), lines[0]
    for lag in range(len(stencils)):
        line[:] = 0
        dy, dx = stencils[lag, 0, 0], stencils[lag, 0, 1]
        one, other = stencils[lag, 1], stencils[lag, 2]
        sides = 1 + (one[0] != other[0] or one[1] != other[1])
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
                _add_rows(pixels, some, span, terms, line)
            for k in range(fours, held):
                _add_rows(pixels, (starts[k],), span, terms, line)
        _add_blocks(lines, edges, blocks.halvings, out[lag])


@exact_kernel
def drop_flat_blocks(
    row: Array, blocks: Blocks, increments: Increments, lines: Floats32, sums: Floats32, flat: Bytes
) -> None:
    """Mark the blocks whose increments are mere rounding error, and give them no weight.

    ``row`` is a row of pixels through the blocks. Only the first eight lags are tested, since
    longer ones reach from a lake to its shore.
    """
    left, edges = blocks.left, blocks.columns
    robust, tolerance = increments.robust, increments.flat_tolerance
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
