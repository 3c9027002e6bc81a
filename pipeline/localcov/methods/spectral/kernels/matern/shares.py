"""Where in a complete window the error of ν comes from.

The score is a weighted sum of squared coefficients. So it is also the sum, over the pixels, of the
whitened window times a filtered copy of it.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.methods.spectral.kernels.matern.scatter import (
    COUNT,
    ENERGY,
    SHARE,
    TILES,
    note_scatter,
)
from localcov.numerics.arrays import Floats, Floats32
from localcov.numerics.jit import kernel
from localcov.numerics.simd import WIDTH, load, store


@kernel
def scatter_of_bins(
    windows: Floats,
    basis: Floats,
    inverse: Floats32,
    bins: NDArray[np.uint64],
    gains: Floats,
    fits: NDArray[Any],
) -> None:
    """Note the scatter of each window, from the ``gains`` that `fit_bins` left for its bins.

    The basis and its inverse are filled up with zeros to whole vectors, and so is the table of
    each coefficient's bin.
    """
    size, width = windows.shape[1], len(basis)
    window, half = np.zeros((width, width)), np.empty((width, width))
    white, pulled = np.empty((width, width), np.float32), np.empty((width, width), np.float32)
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
        _turn(window, basis, half)
        _turn(half, basis, window)
        window[0, 0] = window[0, 1] = window[1, 0] = 0
        for i in range(width):
            for j in range(width):
                white[i, j] = window[i, j] * gains[index, 0, bins[i, j]]
                pulled[i, j] = window[i, j] * gains[index, 1, bins[i, j]]
        _turn(white, inverse, spare)
        _turn(spare, inverse, white)
        _turn(pulled, inverse, spare)
        _turn(spare, inverse, pulled)
        columns[:], tiles[:] = 0, 0
        for i in range(size):
            for j in range(0, width, WIDTH):
                row, value = tile_of[i], load(white, (i, j))
                store(
                    columns, (0, row, j), load(columns, (0, row, j)) + value * load(pulled, (i, j))
                )
                store(columns, (1, row, j), load(columns, (1, row, j)) + value * value)
        for i in range(TILES):
            for j in range(size):
                tiles[SHARE, i, tile_of[j]] += columns[0, i, j]
                tiles[ENERGY, i, tile_of[j]] += columns[1, i, j]
                tiles[COUNT, i, tile_of[j]] += rows[i]
        note_scatter(fits[index], tiles)


@kernel
def _turn(values: NDArray[Any], basis: NDArray[Any], out: NDArray[Any]) -> None:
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
