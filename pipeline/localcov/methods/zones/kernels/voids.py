"""Block kriging of voids, as a transfer of their weight to known pixels."""

import math

import numpy as np

from localcov.numerics.arrays import Booleans, Floats, Integers
from localcov.numerics.jit import int64, kernel

#: Voids are kriged together in squares of these sides: the larger far from any known pixel.
_SIDES = (32, 16, 8, 4)
_MOST_NEIGHBOURS = 96
_RAYS = ((0, 1), (1, 0), (0, -1), (-1, 0), (1, 1), (1, -1), (-1, 1), (-1, -1))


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
def transfer(
    known: Booleans, counts: Integers, wanted: Floats, table: Floats, spread: Integers
) -> Floats:
    """Weights of the ``known`` pixels whose sum predicts that of the voids' weights ``wanted``.

    ``counts`` is the summed-area table of ``known``, ``table`` the covariance by rows and columns
    apart, and ``spread`` a few known pixels for voids that find no others.
    """
    rows, columns = known.shape
    out = np.zeros((rows, columns))
    done = np.zeros((rows // 4 + 1, columns // 4 + 1), np.bool_)
    voids = np.empty((_SIDES[0] ** 2, 2), np.int64)
    chosen = np.empty((_MOST_NEIGHBOURS, 2), np.int64)
    system = np.empty((_MOST_NEIGHBOURS + 2, _MOST_NEIGHBOURS))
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
                    n = _neighbours(known, counts, top, left, side, voids[:size], spread, chosen)
                    _solve(table, wanted, voids[:size], chosen[:n], system)
                    for k in range(n):
                        out[chosen[k, 0], chosen[k, 1]] += system[n, k]
    return out


@kernel
def _count(counts: Integers, top: int, left: int, side: int, margin: int) -> int:
    a, b = max(top - margin, 0), min(top + side + margin, counts.shape[0] - 1)
    c, d = max(left - margin, 0), min(left + side + margin, counts.shape[1] - 1)
    return int(counts[b, d] - counts[a, d] - counts[b, c] + counts[a, c])


@kernel
def _choose(known: Booleans, i: int, j: int, chosen: Integers, n: int) -> int:
    """Append a pixel to the ``n`` chosen, if it is known and new. Returns their number."""
    if n == len(chosen) or not (0 <= i < known.shape[0] and 0 <= j < known.shape[1]):
        return n
    if not known[i, j]:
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
    spread: Integers,
    chosen: Integers,
) -> int:
    """The nearest known pixels, and in each direction the first and one behind it."""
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
        for k in range(len(spread)):
            n = _choose(known, spread[k, 0], spread[k, 1], chosen, n)
    return int(n)


@kernel
def _solve(
    table: Floats, wanted: Floats, voids: Integers, chosen: Integers, system: Floats
) -> None:
    """Leave the ordinary kriging weights of the voids' sum in row ``len(chosen)`` of ``system``."""
    n, weight = len(chosen), 0.0
    for k in range(len(voids)):
        weight += wanted[voids[k, 0], voids[k, 1]]
    for a in range(n):
        i, j = chosen[a, 0], chosen[a, 1]
        for b in range(a + 1):
            system[a, b] = table[abs(i - chosen[b, 0]), abs(j - chosen[b, 1])]
        total = 0.0
        for k in range(len(voids)):
            apart = table[abs(i - voids[k, 0]), abs(j - voids[k, 1])]
            total += wanted[voids[k, 0], voids[k, 1]] * apart
        system[n, a], system[n + 1, a] = total, 1.0
    # Cholesky's factor, which also solves forwards for the two rows below the matrix.
    for a in range(n + 2):
        for b in range(min(a + 1, n)):
            rest = system[a, b]
            for k in range(b):
                rest -= system[a, k] * system[b, k]
            if a == b:
                system[a, a] = math.sqrt(max(rest, 1e-13 * table[0, 0]))
            else:
                system[a, b] = rest / system[b, b]
    given = ones = 0.0
    for k in range(n):
        given += system[n, k] * system[n + 1, k]
        ones += system[n + 1, k] ** 2
    for a in range(n - 1, -1, -1):
        rest = system[n, a] + (weight - given) / ones * system[n + 1, a]
        for k in range(a + 1, n):
            rest -= system[k, a] * system[n, k]
        system[n, a] = rest / system[a, a]
