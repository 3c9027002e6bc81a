"""Local means of the known pixels."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.methods.fill.kernels.means import blur
from localcov.numerics.arrays import Floats


def local_sums(
    values: NDArray[Any], finest: int, coarsest: int, fading: float = 1.0, weights: Any = 1.0
) -> tuple[Floats, Floats]:
    """The `blur` of ``weights`` times the values that are not NaN, and that of those weights."""
    known = values == values
    mass = known * np.asarray(weights, float)
    sums = blur(np.where(known, values, 0) * mass, finest, coarsest, fading)
    return sums, blur(mass, finest, coarsest, fading)


def local_mean(values: NDArray[Any], *widths: Any) -> Floats:
    """The ratio of the two `local_sums`. It is NaN where no known pixel is within their reach."""
    with np.errstate(invalid="ignore"):
        return np.divide(*local_sums(values, *widths))
