"""Kernels of the local periodogram of scattered points."""

import numpy as np

from localcov.numerics import Complexes, Floats, Floats32, Integers
from localcov.numerics.jit import kernel


@kernel
def powers(turns: Complexes, last: int) -> Complexes:
    """The powers from ``-last`` to ``last``, a row each, of numbers on the unit circle."""
    rows = np.empty((2 * last + 1, len(turns)), dtype=np.complex128)
    rows[last] = 1
    for power in range(1, last + 1):
        before, rising, falling = rows[last + power - 1], rows[last + power], rows[last - power]
        for point in range(len(turns)):
            rising[point] = before[point] * turns[point]
            falling[point] = rising[point].conjugate()
    return rows


@kernel
def fill_gram(table: Complexes, zero: int, steps: Integers, gram: Floats, first: int) -> None:
    """Write the products of cosines and sines into the upper triangle of ``gram``.

    ``table[zero + step]`` is the weighted sum of ``exp(iω·s)`` at the frequency that ``step``
    stands for. The cosine and sine of ``steps[k]`` are columns ``first + 2k`` and the next.
    """
    for k in range(len(steps)):
        cosine, sine = gram[first + 2 * k, first:], gram[first + 2 * k + 1, first:]
        for j in range(k, len(steps)):
            plus, minus = table[zero + steps[j] + steps[k]], table[zero + steps[j] - steps[k]]
            cosine[2 * j] = 0.5 * (minus.real + plus.real)
            cosine[2 * j + 1] = 0.5 * (minus.imag + plus.imag)
            sine[2 * j] = 0.5 * (plus.imag - minus.imag)
            sine[2 * j + 1] = 0.5 * (minus.real - plus.real)
        sine[2 * k] = 0


@kernel
def add_by_lag(products: Floats32, position: Floats, sums: Floats) -> None:
    """Spread ``products[band, pair]`` over the four nodes of ``sums[node, band]`` that lie around
    ``position[pair]``, with the weights of cubic interpolation.
    """
    bands = products.shape[0]
    value = np.empty(bands)
    for pair in range(len(position)):
        node = int(position[pair])
        t = position[pair] - node
        outer, inner = t * (t - 1) / 6, (t + 1) * (t - 2) / 2
        w0, w1, w2, w3 = outer * (2 - t), inner * (t - 1), -inner * t, outer * (t + 1)
        for band in range(bands):
            value[band] = products[band, pair]
        s0, s1, s2, s3 = sums[node - 1], sums[node], sums[node + 1], sums[node + 2]
        for band in range(bands):
            s0[band] += w0 * value[band]
            s1[band] += w1 * value[band]
            s2[band] += w2 * value[band]
            s3[band] += w3 * value[band]
