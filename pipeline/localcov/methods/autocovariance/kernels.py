"""Sums over pairs of scattered points, shared out linearly between the nodes of a lag grid."""

import numpy as np

from localcov.numerics import Floats, Integers
from localcov.numerics.jit import inline, kernel


@inline
def _add(
    node: int, share: float, r: float, i: int, j: int, values: Floats, pairs: Floats, sums: Floats
) -> None:
    pairs[node, 0] += share
    pairs[node, 1] += share * r
    for column in range(values.shape[1]):
        a, b = values[i, column], values[j, column]
        sums[node, 0, column] += share * a * b
        sums[node, 1, column] += share * 0.5 * (a * a + b * b)


@kernel
def sum_pairs(
    places: Floats, values: Floats, runs: Integers, last: Integers, directional: bool, nodes: int
) -> tuple[Floats, Floats]:
    """Sum over the pairs of i with start to stop, for each row (i, start, stop) of ``runs``.

    ``places`` are in steps of the grid, whose ``nodes`` run from 0 to ``last[0]`` in distance, or
    from ``-last`` to ``last`` in C order if ``directional``. Gives each node's count and summed
    distance, and its products and mean squares for each column of ``values``.
    """
    pairs, sums = np.zeros((nodes, 2)), np.zeros((nodes, 2, values.shape[1]))
    ndim = places.shape[1]
    for run in range(len(runs)):
        i = runs[run, 0]
        for j in range(runs[run, 1], runs[run, 2]):
            square, inside = 0.0, True
            for axis in range(ndim):
                lag = places[j, axis] - places[i, axis]
                square += lag * lag
                inside &= abs(lag) < last[axis]
            if not inside:
                continue
            r = np.sqrt(square)
            if directional:
                for corner in range(1 << ndim):
                    node, share = 0, 1.0
                    for axis in range(ndim):
                        lag = places[j, axis] - places[i, axis] + last[axis]
                        below, up = min(int(lag), 2 * last[axis] - 1), (corner >> axis) & 1
                        node = node * (2 * last[axis] + 1) + below + up
                        share *= lag - below if up else 1 - (lag - below)
                    _add(node, share, r, i, j, values, pairs, sums)
            elif r < last[0]:
                below = int(r)
                _add(below, below + 1 - r, r, i, j, values, pairs, sums)
                _add(below + 1, r - below, r, i, j, values, pairs, sums)
    return pairs, sums
