"""The compiled loops of `zones`: each pixel's share in a polygon, and the block kriging of voids.

The kriging neighbourhood's sizes limit the time. The stated error allows for whatever weights they
give.
"""

import math

import numpy as np

from localcov.numerics import Booleans, Floats, Integers
from localcov.numerics.jit import exact_kernel, int64, kernel
from localcov.numerics.linalg import back_substitute, eliminate, system_in, workspace_for

#: Voids are kriged together in squares of these sides: the larger far from any known pixel.
_SIDES = (32, 16, 8, 4)
_MOST_NEIGHBOURS = 96
_RAYS = ((0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1))


@exact_kernel
def add_cover(edges: Floats, out: Floats) -> None:
    """Fill ``out``, which holds zeros, from ``edges`` given as (x0, y0, x1, y1) in its pixels.

    An edge that runs towards row 0 adds all that lies to its right, and one that runs the other
    way takes it off again. Each notes the change from one column to the next, and a running sum
    along the rows gives the shares. Edges may lie outside ``out``.
    """
    rows, columns = out.shape
    for index in range(len(edges)):
        x0, y0, x1, y1 = edges[index, 0], edges[index, 1], edges[index, 2], edges[index, 3]
        if y0 == y1:
            continue
        sign, slope = 1.0 if y1 < y0 else -1.0, (x1 - x0) / (y1 - y0)
        low, high = max(min(y0, y1), 0.0), min(max(y0, y1), rows)
        for row in range(int(low), math.ceil(high)):
            top, bottom = max(low, row), min(high, row + 1)
            a, b = x0 + (top - y0) * slope, x0 + (bottom - y0) * slope
            left, right, height = min(a, b), max(a, b), sign * (bottom - top)
            if right <= 0:
                out[row, 0] += height
                continue
            if left < 0:
                out[row, 0] += height * -left / (right - left)
            for column in range(int(max(left, 0.0)), min(int(right) + 1, columns)):
                start, stop = max(left, column), min(right, column + 1)
                part = height * (stop - start) / (right - left) if right > left else height
                passed = (start + stop) / 2 - column
                out[row, column] += part * (1 - passed)
                if column + 1 < columns:
                    out[row, column + 1] += part * passed
    for row in range(rows):
        share = 0.0
        for column in range(columns):
            share += out[row, column]
            out[row, column] = 0.0 if share < 1e-9 else min(share, 1.0)


@kernel
def increments(values: Floats, lags: Integers, step: int, out: Floats) -> None:
    """Add to ``out[lag, axis, order - 1]`` the squared increments and their number.

    They start on every ``step``-th row.
    """
    rows, columns = values.shape
    for k in range(len(lags)):
        for axis in range(2):
            down, across = lags[k] * (1 - axis), lags[k] * axis
            for i in range(0, rows - down, step):
                for j in range(columns - across):
                    first = values[i + down, j + across] - values[i, j]
                    if np.isnan(first):
                        continue
                    out[k, axis, 0, 0] += first * first
                    out[k, axis, 0, 1] += 1
                    if i + 2 * down < rows and j + 2 * across < columns:
                        last = values[i + 2 * down, j + 2 * across] - values[i + down, j + across]
                        if not np.isnan(last):
                            out[k, axis, 1, 0] += (last - first) ** 2
                            out[k, axis, 1, 1] += 1


@kernel
def block_weights(
    known: Booleans, counts: Integers, wanted: Floats, table: Floats, fallback: Integers
) -> Floats:
    """Weights of the ``known`` pixels whose sum predicts that of the voids' weights ``wanted``.

    ``counts`` is the summed-area table of ``known``, ``table`` the covariance by rows and columns
    apart, and ``fallback`` a few known pixels for voids that find no others.
    """
    rows, columns = known.shape
    out = np.zeros((rows, columns))
    done = np.zeros((rows // 4 + 1, columns // 4 + 1), np.bool_)
    voids = np.empty((_SIDES[0] ** 2, 2), np.int64)
    chosen = np.empty((_MOST_NEIGHBOURS, 2), np.int64)
    workspace, weights = workspace_for(_MOST_NEIGHBOURS), np.empty(_MOST_NEIGHBOURS)
    for side in _SIDES:
        for top in range(0, rows, side):
            for left in range(0, columns, side):
                if done[top // 4, left // 4]:
                    continue
                if side > 4 and _count(counts, top, left, side, side // 2):
                    continue
                size = 0
                for i in range(top, min(top + side, rows)):
                    for j in range(left, min(left + side, columns)):
                        done[i // 4, j // 4] = True
                        if wanted[i, j] != 0:
                            voids[size, 0], voids[size, 1] = i, j
                            size += 1
                if size:
                    n = _neighbours(known, counts, top, left, side, voids[:size], fallback, chosen)
                    _kriging_weights(table, wanted, voids[:size], chosen[:n], workspace, weights)
                    for k in range(n):
                        out[chosen[k, 0], chosen[k, 1]] += weights[k]
    return out


@kernel
def _count(counts: Integers, top: int, left: int, side: int, margin: int) -> int:
    """The number of known pixels in a square and its ``margin``, from their summed-area table."""
    a, b = max(top - margin, 0), min(top + side + margin, counts.shape[0] - 1)
    c, d = max(left - margin, 0), min(left + side + margin, counts.shape[1] - 1)
    return int(counts[b, d] - counts[a, d] - counts[b, c] + counts[a, c])


@kernel
def _choose(known: Booleans, i: int, j: int, chosen: Integers, n: int) -> int:
    """Append a pixel to the ``n`` chosen, if it is known and new. Returns their number."""
    rows, columns = known.shape
    if n == len(chosen) or not (0 <= i < rows and 0 <= j < columns and known[i, j]):
        return n
    for k in range(n):
        if chosen[k, 0] == i and chosen[k, 1] == j:
            return n
    chosen[n, 0], chosen[n, 1] = i, j
    return n + 1


@kernel
def _neighbours(
    known: Booleans,
    counts: Integers,
    top: int,
    left: int,
    side: int,
    voids: Integers,
    fallback: Integers,
    chosen: Integers,
) -> int:
    """Write the neighbours of a square's ``voids`` to ``chosen``, and return their number.

    They are the nearest known pixels, and in eight directions the first known one and one behind
    it.
    """
    rows, columns = known.shape
    n, margin = int64(0), int64(1)
    if side == 4 and _count(counts, top, left, side, margin) > 16:
        for k in range(len(voids)):
            for down, across in _RAYS[:4]:
                n = _choose(known, voids[k, 0] + down, voids[k, 1] + across, chosen, n)
    elif side == 4:
        while margin < 16 and _count(counts, top, left, side, margin + 1) <= 16:
            margin += 1
        for i in range(top - margin, top + side + margin):
            for j in range(left - margin, left + side + margin):
                n = _choose(known, i, j, chosen, n)
    for k in (0, len(voids) - 1):
        for down, across in _RAYS:
            i, j, steps = voids[k, 0], voids[k, 1], 0
            while 0 <= i < rows and 0 <= j < columns and not known[i, j]:
                i, j, steps = i + down, j + across, steps + 1
            n = _choose(known, i, j, chosen, n)
            beyond = 1 + steps // 2
            n = _choose(known, i + beyond * down, j + beyond * across, chosen, n)
    if n < 12:
        for k in range(len(fallback)):
            n = _choose(known, fallback[k, 0], fallback[k, 1], chosen, n)
    return int(n)


@kernel
def _kriging_weights(
    table: Floats, wanted: Floats, voids: Integers, chosen: Integers, workspace: Floats, out: Floats
) -> None:
    """Write to ``out`` the weights of the ``chosen`` pixels for the weighted sum of the ``voids``.

    Ordinary kriging gives C⁻¹(c + μ1), where C is the pixels' covariance and c their covariance
    with that sum. Lagrange's multiplier μ makes the weights add up to those of the voids.
    """
    n, weight = len(chosen), 0.0
    for k in range(len(voids)):
        weight += wanted[voids[k, 0], voids[k, 1]]
    system = system_in(workspace, n)
    for a in range(n):
        i, j = chosen[a, 0], chosen[a, 1]
        for b in range(a, n):
            system[a, b] = table[abs(i - chosen[b, 0]), abs(j - chosen[b, 1])]
        total = 0.0
        for k in range(len(voids)):
            covariance = table[abs(i - voids[k, 0]), abs(j - voids[k, 1])]
            total += wanted[voids[k, 0], voids[k, 1]] * covariance
        system[a, n], system[a, n + 1] = total, 1.0
    eliminate(system, n)
    simple = ones = 0.0  # 1'C⁻¹c and 1'C⁻¹1.
    for a in range(n):
        simple += system[a, n] * system[a, n + 1]
        ones += system[a, n + 1] ** 2
    for a in range(n):
        out[a] = system[a, n] + (weight - simple) / ones * system[a, n + 1]
    back_substitute(system, n, out, out)
