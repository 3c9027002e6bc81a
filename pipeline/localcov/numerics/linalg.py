"""Cholesky's method for small, dense, positive definite systems, for use inside kernels.

A system ``C x = b`` of ``size`` unknowns is one array ``[C | b]``: the upper triangle of C, and
right-hand sides from column ``size`` on. `system_in` gives an empty one with the spare rows and
columns that the vector instructions need, and `solve` solves it. Kriging needs the steps singly:
`eliminate`, `forward_substitute` and `back_substitute`.

LAPACK would start threads of its own under dask's, and give up on a nearly singular matrix.
"""

import math

import numpy as np

from localcov.numerics import Floats
from localcov.numerics.jit import kernel, uint64
from localcov.numerics.simd import WIDTH, load, padded, store

#: An unknown is redundant if the earlier ones explain all but this share of its variance. It is a
#: limit of double precision, with four digits to spare.
_REDUNDANT = 1e-12


@kernel
def workspace_for(size: int) -> Floats:
    """Memory for `system_in`, enough for up to ``size`` unknowns."""
    return np.empty((size + 3) * padded(size + 3))


@kernel
def system_in(workspace: Floats, size: int) -> Floats:
    """A system of zeros, with ``size`` unknowns and up to three right-hand sides."""
    width = padded(size + 3)
    used = workspace[: (size + 3) * width]
    for i in range(len(used)):
        used[i] = 0.0
    return used.reshape((size + 3, width))


@kernel
def solve(a: Floats, size: int, out: Floats, redundant: float = _REDUNDANT) -> None:
    """Write the solution for the first right-hand side to ``out``. See `eliminate` for ``a``."""
    eliminate(a, size, redundant)
    for i in range(size):
        out[i] = a[i, size]
    back_substitute(a, size, out, out)


@kernel
def eliminate(a: Floats, size: int, redundant: float = _REDUNDANT, whole: int = 1 << 30) -> None:
    """Turn ``[C | B]`` into ``[U | U'⁻¹B]`` in place, where ``C = U'U`` has ``size`` rows.

    Only the upper triangle counts. ``a`` needs three spare rows, and a multiple of 16 columns. An
    unknown whose pivot is no more than ``redundant`` times its diagonal entry gets a row of zeros,
    which leaves it out of the system and makes its solution 0. From row ``whole`` on, a multiple
    of 4, the columns from ``padded(size + 2)`` on are left as they are.
    """
    for i in range(0, size, 4):
        width = a.shape[1] if i < whole else padded(size + 2)
        # Four rows at a time, so that their sums stay in registers.
        first = i - i % WIDTH
        variances = a[i, i], a[i + 1, i + 1], a[i + 2, i + 2], a[i + 3, i + 3]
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
            pivot = a[m, m]
            for n in range(i, m):
                pivot -= a[n, m] * a[n, m]
            scale = 1 / math.sqrt(pivot) if pivot > redundant * variances[m - i] else 0.0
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


def matrix_sqrt(covariances: Floats) -> Floats:
    """The symmetric square root of each matrix. It is for use outside kernels."""
    values, vectors = np.linalg.eigh(covariances)
    return vectors * np.sqrt(np.maximum(values, 0))[..., None, :] @ vectors.swapaxes(-1, -2)
