"""Ordinary kriging along a stack, one pixel at a time, for `localcov.methods.fill.series`.

A stack is an array of rows, columns and layers. Bit ``g`` of ``absent`` marks a gap in layer ``g``.
The constants are empirical, like the numbers in that module.
"""

import numpy as np
from numba import uint64

from localcov.numerics.arrays import BitSets, Floats, Floats32, Integers
from localcov.numerics.jit import inline, kernel
from localcov.numerics.linalg import back_substitute, eliminate

#: A pixel is predicted from this many known layers of each of the three lists of candidates.
PER_LIST = 3
#: A pixel's variance is scaled by how its own steps between layers compare with the model's. The
#: model's scale counts as this many steps.
_PRIOR_COUNT = 8.0


@inline
def _known(bits: np.uint64, layer: int) -> bool:
    return not bits >> uint64(layer) & uint64(1)


@kernel
def pair_squares(
    stack: Floats32, absent: BitSets, layers: int, box: Integers, every: int
) -> Floats:
    """Sums and counts of squared differences of layers, in a box: top, bottom, left, right."""
    found = np.zeros((2, layers, layers))
    known, own = np.zeros(layers), np.zeros(layers)
    for y in range(max(box[0], 0), min(box[1], len(stack))):
        first = max(box[2], 0) + (3 * (y - box[0]) + box[2] - max(box[2], 0)) % every
        for x in range(first, min(box[3], stack.shape[1]), every):
            for g in range(layers):
                known[g], own[g] = _known(absent[y, x], g), stack[y, x, g]
            for g in range(layers):
                for h in range(g if known[g] else 0):
                    found[0, g, h] += known[h] * (own[g] - own[h]) ** 2
                    found[1, g, h] += known[h]
    return found


@inline
def _gamma(terms: Floats, model: Floats, g: int, h: int) -> float:
    total = 0.0
    for term in range(len(model)):
        total += model[term] * terms[g, h, term]
    return total


@kernel
def interpolate(
    stack: Floats32,
    absent: BitSets,
    layer: int,
    candidates: Integers,
    terms: Floats,
    at: Integers,
    models: Floats,
) -> tuple[Floats, Integers, Floats]:
    """Krige the pixels ``at`` of ``layer``: mean and variance, layers used, and their weights.

    Each row of ``candidates`` has layers in order of preference, and then -1. A pixel's variogram
    is ``terms`` times its row of ``models``. The mean is NaN where no layer is known.
    """
    found = np.full((2, len(at)), np.nan)
    used, weights = np.zeros((len(at), 3 * PER_LIST), np.int64), np.zeros((len(at), 3 * PER_LIST))
    system, right = np.zeros((3 * PER_LIST + 4, 16)), np.zeros(3 * PER_LIST)
    for pixel in range(len(at)):
        values, bits = stack[at[pixel, 0], at[pixel, 1]], absent[at[pixel, 0], at[pixel, 1]]
        model, chosen, count, taken = models[pixel], used[pixel], 0, bits
        for choices in candidates:
            enough = count + PER_LIST
            for g in choices:
                if g < 0 or count == enough:
                    break
                if _known(taken, g):
                    chosen[count], count, taken = g, count + 1, taken | uint64(1) << uint64(g)
        if not count or model[0] != model[0]:
            continue
        # As in space, the system is for the differences from one of them, the anchor.
        size, anchor = count - 1, chosen[count - 1]
        to_anchor = _gamma(terms, model, layer, anchor)
        system[:] = 0.0
        for i in range(size):
            right[i] = _gamma(terms, model, chosen[i], anchor)
            for j in range(i + 1):
                system[j, i] = right[i] + right[j] - _gamma(terms, model, chosen[i], chosen[j])
            system[i, size] = right[i] + to_anchor - _gamma(terms, model, chosen[i], layer)
        eliminate(system, size)
        mean, variance, weight = float(values[anchor]), 2 * to_anchor, weights[pixel]
        for i in range(size):
            right[i] = system[i, size]
            variance -= right[i] ** 2
        back_substitute(system, size, right, weight)
        weight[size] = 1.0
        for i in range(size):
            mean += weight[i] * (values[chosen[i]] - values[anchor])
            weight[size] -= weight[i]
        squares, mass, last = _PRIOR_COUNT, _PRIOR_COUNT, -1
        for g in range(len(terms)):
            if _known(bits, g):
                if last >= 0:
                    squares += float(values[g] - values[last]) ** 2 / (
                        2 * _gamma(terms, model, g, last) + 1e-300
                    )
                    mass += 1
                last = g
        found[0, pixel], found[1, pixel] = mean, max(variance, 0.0) * squares / mass
    return found, used, weights
