"""Leave-one-out ratios of weighted sums, for corrections that are blended between anchors."""

import numpy as np
from numpy.typing import NDArray

from localcov.numerics.arrays import Floats
from localcov.numerics.jit import kernel


@kernel
def held_out_ratios(
    nearest: NDArray[np.intp],
    weights: Floats,
    scores: Floats,
    information: Floats,
    penalties: Floats,
    total: Floats,
    total_information: Floats,
    out: Floats,
) -> None:
    """Add each datum's score to ``total``, and its information to the other sum, at its anchors.

    ``out`` gets, by penalty and datum, the blend of total / (information + penalty) without it.
    """
    count, reach = nearest.shape
    for i in range(count):
        for k in range(reach):
            total[nearest[i, k]] += weights[i, k] * scores[i]
            total_information[nearest[i, k]] += weights[i, k] * information[i]
    above, below = np.empty(reach), np.empty(reach)
    for i in range(count):
        for k in range(reach):
            above[k] = weights[i, k] * (total[nearest[i, k]] - weights[i, k] * scores[i])
            below[k] = total_information[nearest[i, k]] - weights[i, k] * information[i]
        for p in range(len(penalties)):
            ratio = 0.0
            for k in range(reach):
                ratio += above[k] / (below[k] + penalties[p])
            out[p, i] = ratio
