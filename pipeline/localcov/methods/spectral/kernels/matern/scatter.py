"""The empirical variance of the score of ν over a window, as in a sandwich estimator.

On real ground a few scarps or roofs dominate a window, so it holds fewer independent terms than the
likelihood counts. Each pixel contributes to the error of ν. The contributions are summed in tiles,
and the squares of those sums estimate its variance without the Gaussian assumption.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.methods.spectral.kernels.matern.search import NU, SIZE
from localcov.numerics.arrays import Floats, Floats32
from localcov.numerics.jit import kernel
from localcov.numerics.simd import WIDTH, load, store

#: Tiles along a side of the window. The constants of `nu_error` were chosen with this number.
TILES = 8
#: What is summed in a tile: the shares, the pixels, and the squares of the whitened values.
SHARE, COUNT, ENERGY = range(3)


@kernel
def influence(fit: Any) -> Floats:
    """How far ν moves with the score of each parameter, scaled to a move of unit variance.

    Other parameters that are on a bound stay there.
    """
    influences, covariance = np.zeros(SIZE), np.empty((SIZE, SIZE))
    for p in range(fit.size):
        for q in range(fit.size):
            covariance[p, q] = fit.covariance[p, q]
    for held in range(fit.size):
        if held == NU or not fit.free[held] or fit.lower[held] < fit.theta[held] < fit.upper[held]:
            continue
        for p in range(fit.size):
            influences[p] = covariance[held, p]
        for p in range(fit.size):
            for q in range(fit.size):
                covariance[p, q] -= influences[p] * influences[q] / influences[held]
    for p in range(fit.size):
        influences[p] = covariance[NU, p] / np.sqrt(covariance[NU, NU])
    return influences


@kernel
def set_scatter(fit: Any, tiles: Floats) -> None:
    """Set ``fit.scatter`` and ``fit.unevenness``, which are near 1 for a Gaussian field.

    The first is the variance of the sum of the shares. The second is what that would be if the
    tiles differed in their energy alone; it is less noisy, but misses long scarps.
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


@kernel
def scatter_of_bins(
    windows: Floats,
    basis: Floats,
    inverse: Floats32,
    bins: NDArray[np.uint64],
    gains: Floats,
    fits: NDArray[Any],
) -> None:
    """Set the scatter of each complete window, from the ``gains`` that `fit_bins` left.

    The score is a weighted sum of squared coefficients. So it is also the sum, over the pixels, of
    the whitened window times a filtered copy of it. The basis, its inverse and the table of each
    coefficient's bin are padded with zeros to whole vectors.
    """
    size, width = windows.shape[1], len(basis)
    window, half = np.zeros((width, width)), np.empty((width, width))
    white, filtered = np.empty((width, width), np.float32), np.empty((width, width), np.float32)
    spare, columns = np.empty((width, width), np.float32), np.empty((2, TILES, width), np.float32)
    tiles, tile_of = np.empty((3, TILES, TILES)), np.empty(size, np.uint64)
    rows = np.zeros(TILES)
    for i in range(size):
        tile_of[i] = (2 * i + 1) * TILES // (2 * size)
        rows[tile_of[i]] += 1
    for index in range(len(fits)):
        for i in range(size):
            for j in range(size):
                window[i, j] = windows[index, i, j]
        _transposed_product(window, basis, half)
        _transposed_product(half, basis, window)
        window[0, 0] = window[0, 1] = window[1, 0] = 0
        for i in range(width):
            for j in range(width):
                white[i, j] = window[i, j] * gains[index, 0, bins[i, j]]
                filtered[i, j] = window[i, j] * gains[index, 1, bins[i, j]]
        _transposed_product(white, inverse, spare)
        _transposed_product(spare, inverse, white)
        _transposed_product(filtered, inverse, spare)
        _transposed_product(spare, inverse, filtered)
        columns[:], tiles[:] = 0, 0
        for i in range(size):
            for j in range(0, width, WIDTH):
                row, value = tile_of[i], load(white, (i, j))
                store(
                    columns,
                    (0, row, j),
                    load(columns, (0, row, j)) + value * load(filtered, (i, j)),
                )
                store(columns, (1, row, j), load(columns, (1, row, j)) + value * value)
        for i in range(TILES):
            for j in range(size):
                tiles[SHARE, i, tile_of[j]] += columns[0, i, j]
                tiles[ENERGY, i, tile_of[j]] += columns[1, i, j]
                tiles[COUNT, i, tile_of[j]] += rows[i]
        set_scatter(fits[index], tiles)


@kernel
def _transposed_product(values: NDArray[Any], basis: NDArray[Any], out: NDArray[Any]) -> None:
    """The transpose of ``values``, times ``basis``. Twice over, it transforms both axes."""
    for j in range(0, len(basis), WIDTH):
        for first in range(len(basis) // 4):
            i, row = 4 * first, load(basis, (0, j))
            a, b = values[0, i] * row, values[0, i + 1] * row
            c, d = values[0, i + 2] * row, values[0, i + 3] * row
            for k in range(1, len(basis)):
                row = load(basis, (k, j))
                a, b = a + values[k, i] * row, b + values[k, i + 1] * row
                c, d = c + values[k, i + 2] * row, d + values[k, i + 3] * row
            store(out, (i, j), a)
            store(out, (i + 1, j), b)
            store(out, (i + 2, j), c)
            store(out, (i + 3, j), d)
