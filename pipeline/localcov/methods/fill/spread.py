"""Local means of the known pixels, on a lattice that is tied to the whole raster."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.methods.fill.fit import REGION
from localcov.methods.fill.kernels.spread import blur
from localcov.numerics.arrays import Floats


def local_sums(
    values: NDArray[Any], finest: int, coarsest: int, fading: float = 1.0, weights: Any = 1.0
) -> tuple[Floats, Floats]:
    """The weighted sum of what is not NaN, as `blur` makes it, and the sum of those weights."""
    known = values == values
    mass = known * np.asarray(weights, float)
    sums = blur(np.where(known, values, 0) * mass, finest, coarsest, fading)
    return sums, blur(mass, finest, coarsest, fading)


def local_mean(values: NDArray[Any], *widths: Any) -> Floats:
    """The ratio of `local_sums`. It is NaN where they reach nothing."""
    with np.errstate(invalid="ignore"):
        return np.divide(*local_sums(values, *widths))


def padding(origin: Sequence[int], shape: Sequence[int]) -> list[tuple[int, int]]:
    """What brings an array that starts at pixel ``origin`` to whole regions of the lattice."""
    return [(at % REGION, -(at + size) % REGION) for at, size in zip(origin, shape, strict=True)]
