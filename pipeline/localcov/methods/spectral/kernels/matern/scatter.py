"""How much more the score of ν scatters over a window than a Gaussian field's would.

On real ground a few scarps or roofs own a window, so it holds fewer independent terms than the
likelihood counts. Each pixel has a share in the error of ν. The shares are summed in tiles, and the
squares of those sums give its variance with no help from the model.
"""

from typing import Any

import numpy as np

from localcov.methods.spectral.kernels.matern.search import NU, SIZE
from localcov.numerics.arrays import Floats
from localcov.numerics.jit import kernel

#: Tiles along a side of the window.
TILES = 8
#: What is summed in a tile: the shares, the pixels, and the squares of the whitened values.
SHARE, COUNT, ENERGY = range(3)


@kernel
def influence(fit: Any) -> Floats:
    """How far ν moves with the score of each parameter, scaled to a move of unit variance.

    Other parameters that are on a bound stay there.
    """
    pulls, covariance = np.zeros(SIZE), np.empty((SIZE, SIZE))
    for p in range(fit.size):
        for q in range(fit.size):
            covariance[p, q] = fit.covariance[p, q]
    for held in range(fit.size):
        if held == NU or not fit.free[held] or fit.lower[held] < fit.theta[held] < fit.upper[held]:
            continue
        for p in range(fit.size):
            pulls[p] = covariance[held, p]
        for p in range(fit.size):
            for q in range(fit.size):
                covariance[p, q] -= pulls[p] * pulls[q] / pulls[held]
    for p in range(fit.size):
        pulls[p] = covariance[NU, p] / np.sqrt(covariance[NU, NU])
    return pulls


@kernel
def note_scatter(fit: Any, tiles: Floats) -> None:
    """Set ``fit.scatter`` and ``fit.unevenness``, which are near 1 for a Gaussian field.

    The first is the variance of the sum of the shares. The second is what that would be if the
    tiles differed in their energy alone; it is the steadier, and misses long scarps.
    """
    share = count = energy = 0.0
    for i in range(TILES):
        for j in range(TILES):
            share, count = share + tiles[SHARE, i, j], count + tiles[COUNT, i, j]
            energy += tiles[ENERGY, i, j]
    scatter = uneven = even = 0.0
    for i in range(TILES):
        for j in range(TILES):
            tiles[SHARE, i, j] -= share * tiles[COUNT, i, j] / count
            beside = (i > 0) * tiles[SHARE, i - 1, j] + (j > 0) * tiles[SHARE, i, j - 1]
            scatter += tiles[SHARE, i, j] * (tiles[SHARE, i, j] + beside / 2)
            uneven += tiles[ENERGY, i, j] ** 2
            even += tiles[COUNT, i, j] * (tiles[COUNT, i, j] + 2)
    fit.scatter, fit.unevenness = scatter, uneven / even * (count / energy) ** 2
