"""Cholesky elimination for the small systems of local kriging.

LAPACK would start threads of its own under dask's, and give up on a nearly singular matrix.
"""

import math

from numba import uint64

from localcov.numerics.arrays import Floats
from localcov.numerics.jit import kernel
from localcov.numerics.simd import WIDTH, load, store

#: A variable that the earlier ones explain up to this share of its variance is left out.
_REDUNDANT = 1e-12


@kernel
def eliminate(a: Floats, size: int) -> None:
    """Turn ``[C | B]`` into ``[U | U'⁻¹B]`` in place, where ``C = U'U`` has ``size`` rows.

    Only the upper triangle counts. ``a`` needs three spare rows, and a multiple of 16 columns. The
    row of a redundant variable becomes zero, which leaves it out of the system.
    """
    width = a.shape[1]
    for i in range(0, size, 4):
        # Four rows at a time, so that their sums stay in registers.
        first, variances = (
            i - i % WIDTH,
            (a[i, i], a[i + 1, i + 1], a[i + 2, i + 2], a[i + 3, i + 3]),
        )
        for j in range(first, width, WIDTH):
            p, q = load(a, (i, j)), load(a, (i + 1, j))
            r, s = load(a, (i + 2, j)), load(a, (i + 3, j))
            for k in range(uint64(i)):
                row = load(a, (k, j))
                p = p - a[k, uint64(i)] * row
                q = q - a[k, uint64(i + 1)] * row
                r = r - a[k, uint64(i + 2)] * row
                s = s - a[k, uint64(i + 3)] * row
            store(a, (i, j), p)
            store(a, (i + 1, j), q)
            store(a, (i + 2, j), r)
            store(a, (i + 3, j), s)
        for m in range(i, min(i + 4, size)):
            left = a[m, m]
            for n in range(i, m):
                left -= a[n, m] * a[n, m]
            scale = 1 / math.sqrt(left) if left > _REDUNDANT * variances[m - i] else 0.0
            for j in range(first, width, WIDTH):
                p = load(a, (m, j))
                for n in range(i, m):
                    p = p - a[n, m] * load(a, (n, j))
                store(a, (m, j), p * scale)


@kernel
def forward_substitute(a: Floats, size: int, vector: Floats) -> None:
    """After `eliminate`, multiply ``vector`` by ``U'⁻¹`` in place."""
    for i in range(size):
        z = vector[i] = vector[i] / a[i, i] if a[i, i] > 0 else 0.0
        for j in range(uint64(i + 1), uint64(size)):
            vector[j] -= a[i, j] * z


@kernel
def back_substitute(a: Floats, size: int, vector: Floats, out: Floats) -> None:
    """After `eliminate`, write ``U⁻¹`` times ``vector`` to ``out``, which may be ``vector``."""
    for i in range(size - 1, -1, -1):
        total = vector[i]
        for j in range(uint64(i + 1), uint64(size)):
            total -= a[i, j] * out[j]
        out[i] = total / a[i, i] if a[i, i] > 0 else 0.0
