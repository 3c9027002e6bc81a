"""Sums and counts of squared or absolute increments over the blocks of a lattice.

Indices are unsigned, because numba's handling of negative ones stops a loop from vectorising.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.numerics.arrays import Floats32
from localcov.numerics.increments.lag_covariance import LAGS
from localcov.numerics.jit import exact_kernel, uint64

#: A term beyond this counts as missing, like NaN and inf, so that no sum overflows.
LARGEST = np.float32(1e28)
_ZERO = np.float32(0)
#: A block is marked flat only if it has this many increments, since a few increments of whole
#: numbers may all be 0 by chance. A plain limit.
_ENOUGH_FOR_FLAT = 6


@exact_kernel
def add_increments(
    pixels: NDArray[Any],
    start: int,
    step: int,
    count: int,
    order: int,
    gain: Any,
    robust: bool,
    weight: np.float32,
    line: Floats32,
    offset: int,
) -> None:
    """Add ``count`` increments to ``line[0]`` from ``offset`` on, and count them in ``line[1]``.

    The first one's points are ``pixels[start + i * step]``. Differences are nested, so that a
    large common offset cancels exactly.
    """
    p0, p1 = uint64(start), uint64(start + step)
    p2, p3 = uint64(start + min(order, 2) * step), uint64(start + order * step)
    at = uint64(offset)
    for i in range(uint64(count)):
        a, b, c, d = pixels[p0 + i], pixels[p1 + i], pixels[p2 + i], pixels[p3 + i]
        first = a - b
        second = first - (b - c)
        third = second - ((b - c) - (c - d))
        size = abs(np.float32(gain * (first if order == 1 else second if order == 2 else third)))
        term = size if robust else size * size
        usable = term < LARGEST
        line[0, at + i] += term * weight if usable else _ZERO
        line[1, at + i] += weight if usable else _ZERO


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
            total = _ZERO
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
        single = (
            stencils[lag, 1, 0] == stencils[lag, 2, 0]
            and stencils[lag, 1, 1] == stencils[lag, 2, 1]
        )
        depth, upwards = bottom - top, stencils[lag, 3, 1]
        rows = -(-depth // stencils[lag, 3, 0])
        weight = np.float32((1 if single else 0.5) * depth / max(rows, 1))
        for side in range(1, 2 if single else 3):
            y0, x0 = stencils[lag, side, 0], stencils[lag, side, 1]
            y1, x1 = y0 + order * dy, x0 + order * dx
            first = max(left, -min(x0, x1))
            count = min(left + edges[-1], width - max(x0, x1)) - first
            if count <= 0:
                continue
            for row in range(rows):
                y = top + ((2 * row + 1) * depth - upwards) // (2 * rows)
                if not -min(y0, y1) <= y < height - max(y0, y1):
                    continue
                start, step = (y + y0) * width + first + x0, dy * width + dx
                add_increments(
                    pixels, start, step, count, order, gain, robust, weight, line, first - left
                )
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
