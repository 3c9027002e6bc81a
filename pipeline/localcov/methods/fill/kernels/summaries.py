"""What a pixel's other layers say of it, beyond their mean."""

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from localcov.numerics.arrays import Floats32
from localcov.numerics.jit import kernel


@kernel
def other_means(
    details: Floats32,
    absent: NDArray[np.uint64],
    mean: Floats32,
    near: NDArray[np.float64],
    skipped: int,
) -> Floats32:
    """For each pixel, two means of the layers that it has, less their plain ``mean``.

    The first gives less weight to a layer that lies far off. The second also weighs by ``near``.
    """
    layers, rows, columns = details.shape
    found, sums = np.zeros((rows, columns, 2), np.float32), np.zeros((6, columns))
    for y in range(rows):
        sums[:] = 0.0
        for g in range(layers):
            for x in range(columns if g != skipped else 0):
                known = 1.0 - np.int64(absent[y, x] >> uint64(g) & uint64(1))
                sums[0, x] += known * abs(details[g, y, x] - mean[y, x])
                sums[1, x] += known
        for x in range(columns):
            sums[0, x] = sums[1, x] / sums[0, x] if sums[0, x] > 0 else 0.0
        for g in range(layers):
            for x in range(columns if g != skipped else 0):
                known = 1.0 - np.int64(absent[y, x] >> uint64(g) & uint64(1))
                off = details[g, y, x] - mean[y, x]
                weight = known / (1 + (off * sums[0, x]) ** 2)
                sums[2, x] += weight * off
                sums[3, x] += weight
                sums[4, x] += (weight + known) * near[g] * off
                sums[5, x] += (weight + known) * near[g]
        for x in range(columns):
            found[y, x, 0] = sums[2, x] / (sums[3, x] + 0.1)
            found[y, x, 1] = sums[4, x] / (sums[5, x] + 0.05)
    return found
