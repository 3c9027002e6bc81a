"""The Matérn covariance as a mixture of Gaussians, and what a window of pixels sees of each.

With κ = ν/ρ², the Matérn at distance d is proportional to the integral of
exp(-νx - κ/s)·exp(-s·d²) over x = log s. On nodes that double, the trapezoid rule gives its
spectrum to 0.1% at ν = 2.5 and to 1% at ν = 5. A Gaussian factorises along rows and columns, so its
expected power in a separable basis is cheap to tabulate, aliasing and leakage included.

Lengths are in units of the side of a square with a pixel's area.
"""

from functools import cache

import numpy as np

from localcov.numerics import Floats, Integers

#: Above 5, the mixture is off by more than 1%.
NU_BOUNDS = 0.05, 5.0
#: The rate s of each Gaussian.
RATES: Floats = 2.0 ** np.arange(-27.0, 11)
#: After the Gaussians come two more terms: all the narrower ones together, and the nugget.
TAIL, NUGGET, TERMS = len(RATES), len(RATES) + 1, len(RATES) + 2

#: The first frequency of each group along an axis. Up to 32, they were checked on Matérn windows
#: of 32 x 32, where binning adds little to the error of ν. The rest continue the progression.
_GROUP_STARTS = (0, 1, 2, 3, 4, 5, 6, 8, 10, 13, 16, 20, 25, 32, 40, 50, 64, 80, 100)


def footprint_rule(footprint: str, order: int) -> tuple[Floats, Floats]:
    """Offsets and weights that average a function of a lag over two pixels, along one axis."""
    if footprint == "point":
        return np.zeros(1), np.ones(1)
    nodes, weights = np.polynomial.legendre.leggauss(order)
    offsets, weights = (nodes + 1) / 2, weights * (1 - nodes) / 4
    return np.r_[-offsets, offsets], np.r_[weights, weights]


@cache
def basis(size: int) -> Floats:
    """The Demmler-Reinsch basis, in columns: a constant, a ramp, and waves of rising frequency.

    It leaks little power between frequencies, although it gives every pixel full weight.
    """
    waves = np.linalg.svd(np.diff(np.eye(size), 2, axis=0), full_matrices=False).Vh[::-1]
    ramp = np.arange(size) - (size - 1) / 2
    return np.vstack([np.full(size, size**-0.5), ramp / np.linalg.norm(ramp), waves]).T.copy()


@cache
def bins(size: int, square: bool) -> Integers:
    """The bin of each coefficient, which pools neighbours; -1 for the three of a plane."""
    groups = np.searchsorted(_GROUP_STARTS, np.arange(size), side="right") - 1
    labels = groups[:, None] * size + groups
    if square:
        labels = np.minimum(labels, labels.T)
    labels[0, 0] = labels[0, 1] = labels[1, 0] = -1
    return np.unique(labels, return_inverse=True)[1].reshape(size, size) - 1


def expected_power(size: int, aspect: float, footprint: str) -> tuple[Floats, Floats]:
    """Each term's mean squared coefficient in each bin, and the coefficients that a bin holds.

    ``aspect`` is a pixel's height over its width.
    """
    labels = bins(size, aspect == 1).ravel() + 1
    counts = np.bincount(labels)[1:].astype(float)
    down, across = (wave_power(size, aspect**p, footprint) for p in (0.5, -0.5))
    table = np.ones((TERMS, len(counts)))
    for term in range(TAIL):
        table[term] = np.bincount(labels, np.outer(down[term], across[term]).ravel())[1:] / counts
    table[TAIL] = footprint == "point"  # Averaging over a pixel wipes out the narrowest.
    return table, counts


def wave_power(size: int, step: float, footprint: str) -> Floats:
    """For each Gaussian, the expected squared coefficients along one axis."""
    offsets, weights = footprint_rule(footprint, 16)
    distances = step * (np.arange(size)[:, None] + offsets)
    # Only the constant sees the 1 that expm1 leaves out, and the others keep their digits.
    power = np.expm1(-RATES[:, None, None] * distances**2) @ weights @ _lag_products(size)
    power[:, 0] += size
    return np.maximum(power, 0)


@cache
def _lag_products(size: int) -> Floats:
    """The weight that each lag has in the expected squared coefficient of each wave."""
    vectors = basis(size)
    products = np.array([2 * (vectors[h:] * vectors[: size - h]).sum(axis=0) for h in range(size)])
    products[0] /= 2
    return products
