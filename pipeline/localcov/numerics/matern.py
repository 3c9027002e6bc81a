"""The Matérn covariance, with the argument 2√ν·distance/range."""

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special


def correlation(distance: ArrayLike, nu: ArrayLike, range: ArrayLike) -> NDArray[np.float64]:
    """Matérn correlation. The arguments broadcast."""
    nu = np.asarray(nu, dtype=float)
    x = 2 * np.sqrt(nu) * np.abs(np.asarray(distance, dtype=float)) / np.asarray(range)
    with np.errstate(all="ignore"):
        log_factor = (1 - nu) * np.log(2) - special.gammaln(nu) + nu * np.log(x) - x
        value = np.exp(log_factor + np.log(special.kve(nu, x)))
    # The Bessel function overflows where x is tiny, and gives up where x is huge.
    return np.where(np.isfinite(value) | np.isnan(x), np.minimum(value, 1.0), 1.0 * (x < nu + 1))
