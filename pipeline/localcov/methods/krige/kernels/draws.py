"""Cosine waves and white noise at any places, and the variance of a kriging error."""

import math

import numpy as np
from numpy.typing import NDArray

from localcov.methods.krige.kernels.kriging import table_row, variogram
from localcov.numerics.arrays import Floats, Integers, Integers32
from localcov.numerics.jit import kernel
from localcov.numerics.noise import white_noise


@kernel
def waves_at(points: Floats, frequencies: Floats, out: Floats) -> None:
    """Fill ``out[point, 0 or 1, wave]`` with each wave's cosine less 1, and its sine.

    ``frequencies[axis, wave]`` are in cycles. Leaving out the 1 keeps the digits of long waves.
    """
    turns = np.empty(frequencies.shape[1])
    for i, point in enumerate(points):
        turns[:] = 0
        for axis, coordinate in enumerate(point):
            for k in range(len(turns)):
                turns[k] += coordinate * frequencies[axis, k]
        for k in range(len(turns)):  # A quarter of the angle is short enough for a series.
            t = math.pi / 2 * (turns[k] - np.rint(turns[k]))
            q = t * t
            sine = t * (1 - q / 6 * (1 - q / 20 * (1 - q / 42 * (1 - q / 72 * (1 - q / 110)))))
            cosine = 1 - q / 2 * (1 - q / 12 * (1 - q / 30 * (1 - q / 56 * (1 - q / 90))))
            sine, cosine = 2 * sine * cosine, 1 - 2 * sine * sine
            out[i, 0, k], out[i, 1, k] = -2 * sine * sine, 2 * sine * cosine


@kernel
def noise_at(keys: NDArray[np.uint64], places: Integers, out: Floats) -> None:
    """Fill ``out[place, draw]`` with noise that depends on the key and two whole numbers alone."""
    for i, (y, x) in enumerate(places):
        for draw, key in enumerate(keys):
            out[i, draw] = white_noise(key, y, x)


@kernel
def error_variances(
    table: Floats,
    log_nu: float,
    sites: Floats,
    targets: Floats,
    neighbours: Integers32,
    weights: Floats,
    out: Floats,
) -> None:
    """The variance of each target less its weighted neighbours, at a range and sill of 1."""
    row, mix = table_row(log_nu)
    local = np.zeros((neighbours.shape[1], 3))
    for t, target in enumerate(targets):
        total = 0.0
        for i, site in enumerate(neighbours[t]):
            if site < 0:
                break
            for axis, coordinate in enumerate(target):
                local[i, axis] = sites[site, axis] - coordinate
            x, y, z = local[i, 0], local[i, 1], local[i, 2]
            own = variogram(table, row, mix, x * x + y * y + z * z)[0]
            for j in range(i):
                square = (x - local[j, 0]) ** 2 + (y - local[j, 1]) ** 2 + (z - local[j, 2]) ** 2
                own -= weights[t, j] * variogram(table, row, mix, square)[0]
            total += 2 * weights[t, i] * own
        out[t] = max(total, 0.0)
