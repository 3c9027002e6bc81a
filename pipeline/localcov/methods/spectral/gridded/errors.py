"""The standard error of ν, from the information, the bound on the nugget and the score's scatter.

The constants were chosen together, for intervals that cover about 96%: on Gaussian and
heavy-tailed Matérn fields with ν from 0.5 to 2.5, and by the chequerboard test on the middle of
five DEMs and four optical bands. No script derives them. docs/validation/spectral.md gives the
coverage on those scenes, and on others that had no part in the choice.
"""

import numpy as np

from localcov.methods.spectral.gridded.fit import Fits
from localcov.methods.spectral.kernels.matern.search import NOISE, NU
from localcov.numerics.arrays import Floats

#: The share of its variance that the nugget passes on to ν when it is just 0, and the growth of
#: that share with each standard error of the nugget.
_AT_BOUND, _GROWTH = 0.7, 0.5
#: The scatter counts up to this many times the unevenness. It is erratic where pixels saturate.
_MOST_SCATTER = 3
#: The scatter of few tiles is too low in most windows with heavy tails, and too high in a few.
#: This power of the unevenness makes up for that.
_UNEVENNESS_POWER = 0.55
#: The widening for noise, and the squared standard errors of nugget at which half of it applies.
_SKEW, _HALF_NOISY = 2.8, 10
#: The penalty and the bounds keep the error under about this many times 1 + ν.
_LARGEST = 1.25


def nu_error(fits: Fits) -> Floats:
    """An error with which ν ± 1.96 errors is a 95% interval."""
    nu, covariance = fits["theta"][:, NU], fits["covariance"]
    noise = _nugget_in_errors(fits)
    # Where the data ask for a nugget well below 0, it stays at 0 in any similar window.
    passed_on = np.nan_to_num(covariance[:, NU, NOISE] ** 2 / covariance[:, NOISE, NOISE])
    held = 1 - np.clip(_AT_BOUND + _GROWTH * noise, 0, 1)
    error = np.sqrt(np.maximum(covariance[:, NU, NU] - held * passed_on, 0))
    # Noise makes the error grow with ν, so too low an estimate also gets too small an error.
    noisy = np.maximum(noise, 0) ** 2 / (noise**2 + _HALF_NOISY)
    error *= 1 + _SKEW * noisy * np.minimum(error / nu, 1)
    scatter = np.fmin(fits["scatter"], _MOST_SCATTER * fits["unevenness"])
    error *= np.sqrt(scatter * fits["unevenness"] ** _UNEVENNESS_POWER)
    return error / np.hypot(1, error / (_LARGEST * (1 + nu)))


def _nugget_in_errors(fits: Fits) -> Floats:
    """The nugget over its error, as it would be if it could be negative; 0 if it is fixed."""
    nugget, covariance = fits["theta"][:, NOISE], fits["covariance"][:, NOISE]
    beyond = np.minimum((covariance * fits["score"]).sum(axis=1), 0)
    ratio = np.where(nugget > 0, nugget, beyond) / np.sqrt(covariance[:, NOISE])
    return np.where(np.isfinite(ratio), ratio, 0)
