"""From a block to the maps of `spectral`: which windows are fitted, and how they are flagged."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import special

from localcov.metadata.flags import NO_DATA, Flag
from localcov.methods.spectral.gridded.errors import nu_error
from localcov.methods.spectral.gridded.fit import (
    RANGE_BOUNDS,
    Fits,
    Model,
    fit_complete,
    fit_general,
    is_separable,
)
from localcov.methods.spectral.gridded.windows import FLAT, Windows, batches
from localcov.methods.spectral.kernels.matern.search import (
    LEVEL,
    LOG_RANGE,
    NOISE,
    NU,
    SHEAR,
    SIZE,
    STRETCH,
)
from localcov.numerics.arrays import Floats
from localcov.rasters.estimator import Block, Output

GAPS = Flag(4, "too_many_gaps", "too many gaps in the window")
NOISE_ONLY = Flag(8, "white_noise", "no different from white noise, so only the nugget is given")
UNRESOLVED = Flag(
    16,
    "range_unresolved",
    "the window does not resolve range and variance (nu and microergodic still hold)",
)
ON_BOUND = Flag(32, "on_bound", "nu, the anisotropy ratio or a fixed range is on a bound")
NOT_CONVERGED = Flag(64, "not_converged", "the fit did not converge")
PARTLY_FLAT = Flag(256, "partly_flat", "over half the window is flat, which no Matérn describes")
OVERFLOW = Flag(512, "overflow", "the squares of the values are out of reach (rescale the values)")
FLAGS = FLAT, GAPS, NOISE_ONLY, UNRESOLVED, ON_BOUND, NOT_CONVERGED, PARTLY_FLAT, OVERFLOW

#: A window is fitted if it keeps this share of its pixels, and this many. Both are plain limits.
_LEAST_SHARE, _LEAST_PIXELS = 0.25, 100
#: A window is white noise if the fit gains no more than this deviance, and the correlation of
#: neighbours is within this many standard errors of 0. The first is about twice the 99th percentile
#: for simulated white noise.
_NOISE_DEVIANCE, _NOISE_Z = 15, 4
#: In windows. A resolved range is at least three standard errors of its logarithm below this.
#: Empirical: what it was chosen on is not recorded.
_LONGEST_RANGE = 1.7

Maps = dict[str, NDArray[Any]]


def fit_block(model: Model, outputs: tuple[Output, ...], log: bool, block: Block) -> Maps:
    """The maps of one block."""
    maps = {out.name: np.full(math.prod(block.shape), out.empty, out.dtype) for out in outputs}
    for cells, axes, (windows,) in batches(block, model.window, log):
        _fit_batch(model, windows, axes, {name: values[cells] for name, values in maps.items()})
    return maps


def _fit_batch(model: Model, windows: Windows, axes: Floats, maps: Maps) -> None:
    pixels = model.window**2
    least = pixels if model.method == "classic" else max(_LEAST_SHARE * pixels, _LEAST_PIXELS)
    maps["flags"][:] = np.where(windows.valid >= least, FLAT.mask, GAPS.mask)
    maps["flags"][windows.valid == 0] = NO_DATA.mask
    usable = (windows.valid >= least) & (windows.scale > 0)
    maps["flags"][usable] = OVERFLOW.mask
    usable &= windows.scale < np.inf
    has_periodogram = model.method == "classic" or (is_separable(axes) and not model.anisotropy)
    complete = usable & (windows.valid == pixels)
    pixel = math.sqrt(abs(np.linalg.det(axes)))
    best = fit_complete if has_periodogram else fit_general
    for chosen, fit in ((complete, best), (usable & ~complete, fit_general)):
        if not chosen.any():
            continue
        index = slice(None) if chosen.all() else chosen
        values, scale = windows.values[index], windows.scale[index]
        with np.errstate(all="ignore"):  # What overflows is flagged.
            fits = model.blank_fits(scale, pixel)
            fit(model, values, axes / pixel, fits)
            found = _estimates(model, fits, scale, pixel)
            flags = _fit_flags(model, fits)
            flags |= PARTLY_FLAT.mask * (2 * windows.flat_pixels[index] > windows.valid[index])
            if model.range and not RANGE_BOUNDS[0] <= model.range / pixel <= RANGE_BOUNDS[1]:
                flags |= ON_BOUND.mask  # The size of a pixel changes with the latitude.
            noise = _is_noise(model, fits, values)
            for name, estimates in found.items():
                maps[name][index] = np.where(noise | ~np.isfinite(fits["loss"]), np.nan, estimates)
        maps["flags"][index] = np.where(noise, NOISE_ONLY.mask, flags)
        noise_variance = scale[noise] ** 2 if model.nugget is None else model.nugget
        maps["nugget"][np.flatnonzero(chosen)[noise]] = noise_variance


def _estimates(model: Model, fits: Fits, scale: Floats, pixel: float) -> Maps:
    theta = fits["theta"]
    nu, log_range = theta[:, NU], theta[:, LOG_RANGE]
    variance = fits["variance"] * scale**2
    log_rate = np.log(4 * nu) - 2 * log_range
    microergodic = variance * np.exp(nu * log_rate)
    slopes = np.zeros((len(fits), SIZE))
    if model.variance is None:
        slopes[:, LEVEL], slopes[:, NU] = 1, math.log(4) + special.digamma(nu)
    else:
        slopes[:, NU], slopes[:, LOG_RANGE] = log_rate + 1, -2 * nu
    found = {
        "nu": nu,
        "nu_se": nu_error(fits),
        "variance": variance,
        "range": np.exp(log_range) * pixel,
        "nugget": theta[:, NOISE] * scale**2,
        "microergodic": microergodic,
        "microergodic_se": microergodic * _error(slopes, _widened(fits)),
    }
    if model.anisotropy:
        found |= _ellipse(fits)
    fixed = {name: value for name, value in vars(model).items() if value is not None}
    return {name: fixed.get(name, estimates) for name, estimates in found.items()}


def _widened(fits: Fits) -> Floats:
    """The parameters' covariance, allowing for a window whose energy lies in a few places."""
    return np.asarray(fits["covariance"] * fits["unevenness"][:, None, None])


def _error(slopes: Floats, covariance: Floats) -> Floats:
    return np.sqrt(np.einsum("np,npq,nq->n", slopes, covariance, slopes))


def _ellipse(fits: Fits) -> Maps:
    u, v = fits["theta"][:, STRETCH], fits["theta"][:, SHEAR]
    covariance = _widened(fits)[:, STRETCH:, STRETCH:]
    if fits["polar"][0]:
        stretch, turn = u, v
        stretch_se, turn_se = np.sqrt(covariance[:, 0, 0]), np.sqrt(covariance[:, 1, 1])
    else:
        stretch, turn = np.hypot(u, v), np.arctan2(v, u)
        cos, sin = np.cos(turn), np.sin(turn)
        stretch_se = _error(np.stack([cos, sin], axis=1), covariance)
        turn_se = _error(np.stack([-sin, cos], axis=1), covariance) / stretch
    ratio = stretch + np.hypot(1, stretch)
    return {
        "anisotropy_ratio": ratio,
        "anisotropy_ratio_se": ratio / np.hypot(1, stretch) * stretch_se,
        "anisotropy_angle": (90 - np.degrees(turn) / 2) % 180,
        "anisotropy_angle_se": np.minimum(np.degrees(turn_se) / 2, 90),
    }


def _fit_flags(model: Model, fits: Fits) -> NDArray[np.int64]:
    theta = fits["theta"]
    on_bound = (fits["free"] > 0) & (
        (theta <= fits["lower"] + 1e-9) | (theta >= fits["upper"] - 1e-9)
    )
    on_bound[:, STRETCH] &= theta[:, STRETCH] != 0  # A circle is no fault.
    if not fits["polar"][0]:  # The two bounds make a square, whose corners lie further out.
        on_bound[:, STRETCH] |= np.hypot(*theta[:, STRETCH:].T) >= fits["upper"][:, STRETCH]
    error = np.sqrt(fits["covariance"][:, LOG_RANGE, LOG_RANGE])
    longest = RANGE_BOUNDS[1] if model.variance else _LONGEST_RANGE * model.window
    resolved = (theta[:, LOG_RANGE] >= 0) & (theta[:, LOG_RANGE] + 3 * error < math.log(longest))
    resolved &= error < math.log(2)
    return (
        UNRESOLVED.mask * (~resolved & (model.range is None))
        | ON_BOUND.mask * on_bound[:, [NU, STRETCH, SHEAR]].any(axis=1)
        | NOT_CONVERGED.mask * ~fits["converged"]
    )


def _is_noise(model: Model, fits: Fits, windows: Floats) -> NDArray[np.bool_]:
    """Which windows are white noise.

    A fit whose parameters are fixed at the wrong values can be no better than white noise too, so
    the correlation of neighbouring pixels is tested as well.
    """
    noise = ~(fits["deviance"] > _NOISE_DEVIANCE)
    if noise.any():
        doubtful = windows[noise]
        pairs = doubtful[:, 1:, 1:] * np.stack([doubtful[:, :-1, 1:], doubtful[:, 1:, :-1]])
        counts = np.isfinite(pairs).sum(axis=(0, 2, 3))
        noise[noise] = np.nansum(pairs, axis=(0, 2, 3)) <= _NOISE_Z * np.sqrt(counts)
    if model.nugget and model.variance is None:  # It may leave nothing to explain.
        noise |= fits["variance"] < 1e-3 * fits["theta"][:, NOISE]
    return noise
