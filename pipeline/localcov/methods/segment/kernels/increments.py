"""The mean absolute increments in cells of 4 × 4 pixels, for 16 cells at a time."""

import numpy as np
from numpy.typing import NDArray

from localcov.numerics import simd
from localcov.numerics.arrays import Floats32
from localcov.numerics.jit import inline, kernel
from localcov.numerics.simd import WIDTH, Lanes, fabs, if_less, load, store

CELL = 4
#: Each of four directions has second increments at the lags 1, 2 and 4, and then the fourth one.
FEATURES = 16
#: The points of those increments, in steps from their middle.
POINTS = (0, -1, 1, -2, 2, -4, 4)
_EPSILON = float(np.finfo(np.float32).eps)


@inline
def _added(total: Lanes, count: Lanes, increment: Lanes) -> tuple[Lanes, Lanes]:
    size = fabs(increment)
    return total + if_less(size, 1e35, size, 0.0), count + if_less(size, 1e35, 1.0, 0.0)


@kernel
def sum_cells(
    pixels: Floats32, row_step: int, offsets: NDArray[np.int64], sums: Floats32, flat: Floats32
) -> None:
    """Fill ``sums[row, feature, column]``, with their counts as further features, and ``flat``.

    In ``pixels``, neighbouring cells are adjacent and rows of cells ``row_step`` apart.
    ``offsets[direction, pixel of the cell, point]`` leads from there to each of `POINTS`.
    A cell is flat if its increments at the lags 1 and 2 are no more than rounding errors.
    """
    zero = simd.spread(0.0)
    for row in range(sums.shape[0]):
        for column in range(0, sums.shape[2], WIDTH):
            at, fine, terms = row * row_step + column, zero, zero
            for way in range(4):
                s1 = s2 = s4 = sq = n1 = n2 = n4 = nq = zero
                for pixel in range(CELL * CELL):
                    twice = load(pixels, (at + offsets[way, pixel, 0],)) * 2.0
                    d1 = load(pixels, (at + offsets[way, pixel, 1],)) - twice
                    d1 += load(pixels, (at + offsets[way, pixel, 2],))
                    d2 = load(pixels, (at + offsets[way, pixel, 3],)) - twice
                    d2 += load(pixels, (at + offsets[way, pixel, 4],))
                    d4 = load(pixels, (at + offsets[way, pixel, 5],)) - twice
                    d4 += load(pixels, (at + offsets[way, pixel, 6],))
                    s1, n1 = _added(s1, n1, d1)
                    s2, n2 = _added(s2, n2, d2)
                    s4, n4 = _added(s4, n4, d4)
                    sq, nq = _added(sq, nq, d2 - d1 * 4.0)
                for lag, (total, count) in enumerate(((s1, n1), (s2, n2), (s4, n4), (sq, nq))):
                    store(sums, (row, 4 * way + lag, column), total)
                    store(sums, (row, FEATURES + 4 * way + lag, column), count)
                fine, terms = fine + s1 + s2, terms + n1 + n2
            rounding = fabs(load(pixels, (at + offsets[0, 0, 0],))) * terms * _EPSILON + 1e-37
            is_flat = if_less(fine, rounding, 1.0, 0.0) * if_less(63.0, terms, 1.0, 0.0)
            store(flat, (row, column), is_flat)


@inline
def _around(sums: Floats32, top: int, feature: int, left: int) -> Lanes:
    """The sum over 3 × 3 cells, with the weights 1, 2, 1 along each axis."""
    total = simd.spread(0.0)
    for down in range(3):
        row = load(sums, (top + down, feature, left)) + load(sums, (top + down, feature, left + 2))
        total += (row + load(sums, (top + down, feature, left + 1)) * 2.0) * (1 + down % 2)
    return total


@kernel
def log_means(sums: Floats32, floor: float, features: Floats32, shares: Floats32) -> None:
    """Fill ``features[feature, row, column]`` for the cells of ``sums`` that are off its rim.

    ``shares`` is lowered to the least share of increments that any feature has round a cell.
    """
    for row in range(features.shape[1]):
        for feature in range(FEATURES):
            for column in range(0, features.shape[2], WIDTH):
                count = _around(sums, row, FEATURES + feature, column)
                mean = _around(sums, row, feature, column) / simd.at_least(count, 1.0)
                store(features, (feature, row, column), simd.log(mean + floor))
                share = simd.at_most(count * (1 / 16 / CELL**2), load(shares, (row, column)))
                store(shares, (row, column), share)


@kernel
def project(features: Floats32, basis: Floats32, out: Floats32) -> None:
    """``out = basis @ features``. BLAS might round a cell by its place in the array."""
    for cell in range(0, features.shape[1], WIDTH):
        for new in range(basis.shape[0]):
            total = simd.spread(0.0)
            for old in range(basis.shape[1]):
                total += load(features, (old, cell)) * basis[new, old]
            store(out, (new, cell), total)
