"""Matérn maps of a raster: the windows that are fitted, and the estimates, errors and flags."""

import math
from dataclasses import asdict, replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from localcov import checks
from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.ground.units import squared
from localcov.metadata import NO_DATA, Flag, Kind
from localcov.methods.spectral.gridded import fit as fitting
from localcov.methods.spectral.gridded.fit import LARGEST_RATIO, RANGE_BOUNDS, Fits, Model
from localcov.methods.spectral.gridded.windows import FLAT, Windows, batches, placement, windowed
from localcov.methods.spectral.kernels.search import LEVEL, LOG_RANGE, NOISE, NU, SHEAR, STRETCH
from localcov.numerics import Array, Booleans, Floats, Integers
from localcov.rasters.estimator import Block, Output
from localcov.rasters.overlap import apply
from localcov.rasters.source import as_raster, data_units

GAPS = Flag(4, "too_many_gaps", "too many gaps in the window")
NOISE_ONLY = Flag(8, "white_noise", "no different from white noise, so only the nugget is given")
_UNRESOLVED = "the window does not resolve range and variance (nu and microergodic still hold)"
UNRESOLVED = Flag(16, "range_unresolved", _UNRESOLVED)
ON_BOUND = Flag(32, "on_bound", "nu, the anisotropy ratio or a fixed range is on a bound")
NOT_CONVERGED = Flag(64, "not_converged", "the fit did not converge")
PARTLY_FLAT = Flag(256, "partly_flat", "over half the window is flat, which no Matérn describes")
OVERFLOW = Flag(512, "overflow", "the squares of the values are out of reach (rescale the values)")
_FLAGS = FLAT, GAPS, NOISE_ONLY, UNRESOLVED, ON_BOUND, NOT_CONVERGED, PARTLY_FLAT, OVERFLOW

#: A window is fitted if it keeps this share of its pixels, and this many. Both are plain limits.
_LEAST_SHARE, _LEAST_PIXELS = 0.25, 100
#: A window is white noise if the fit gains no more than this deviance, and the correlation of
#: neighbours is within this many standard errors of 0. The first is about twice the 99th percentile
#: for simulated white noise.
_NOISE_DEVIANCE, _NOISE_Z = 15, 4
#: In windows. A resolved range is at least three standard errors of its logarithm below this.
#: Empirical: what it was chosen on is not recorded.
_LONGEST_RANGE = 1.7

# The constants of `nu_error` were chosen together, for intervals that cover about 96%: on Gaussian
# and heavy-tailed Matérn fields with ν from 0.5 to 2.5, and by the chequerboard test on the middle
# of five DEMs and four optical bands. No script derives them. docs/validation/spectral.md gives the
# coverage on those scenes, and on others that had no part in the choice.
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

_Maps = dict[str, Array]


def spectral_raster(options: SimpleNamespace, fixed: dict[str, Any]) -> xr.Dataset:
    """The raster half of `localcov.spectral`, whose arguments are the ``options``."""
    source, log = as_raster(options.source), options.log
    grid = Grid.of(source)
    window, stride, notes = placement(grid, options, fitting.LARGEST_FITTED)
    footprint = "point" if options.footprint is None else options.footprint
    ratio, angle = options.anisotropy_ratio, options.anisotropy_angle
    ratio = None if ratio is None else checks.number("anisotropy_ratio", ratio, 1, LARGEST_RATIO)
    angle = None if angle is None else checks.number("anisotropy_angle", angle) % 180
    model = Model(
        window,
        checks.choice("method", options.method, ("debiased", "classic")),
        checks.choice("footprint", footprint, ("point", "area")),
        options.anisotropy or ratio is not None or angle is not None,
        anisotropy_ratio=ratio,
        anisotropy_angle=angle,
        **fixed,
    )
    if model.method == "classic" and (model.anisotropy or model.footprint == "area"):
        cause = "the classic method knows neither anisotropy nor an area footprint"
        raise LocalcovError(f"{cause}: leave out the method to use them")
    pixel = grid.pixel_sides()[0]
    low, high = (bound * pixel for bound in RANGE_BOUNDS)
    if model.range is not None and not low <= model.range <= high:
        raise LocalcovError(
            f"range is in this raster's unit of length ({grid.ground_unit}), and must be from "
            f"{low:,.6g} to {high:,.6g} for its pixels of {pixel:,.6g}, not {model.range:g}"
        )
    outputs = _outputs("1" if log else data_units(source), grid.ground_unit, model.anisotropy)
    used = {**asdict(model), "stride": stride, "log": log}
    estimator = windowed("spectral", partial(_fit_block, model, outputs, log), outputs, used, notes)
    return apply(replace(estimator, scratch_bytes=8), source, chunk=options.chunk)


def _outputs(units: str, length: str, anisotropy: bool) -> tuple[Output, ...]:
    # Squares of float32 values need float64's exponents.
    wide = partial(Output.of, dtype=np.float64, keep_bits=23)
    variance = partial(wide, units=squared(units), kind=Kind.AMPLITUDE)
    axes = "long axis over short axis of the correlation ellipse"
    ratio = Output.of("anisotropy_ratio", axes, kind=Kind.RATIO, title="Anisotropy")
    way, title = "direction of the long axis, clockwise from north", "Direction of the grain"
    angle = Output.of("anisotropy_angle", way, "degree", kind=Kind.AXIS, title=title, of=ratio.name)
    nu = Output.of("nu", "Matérn smoothness", title="Smoothness, ν")
    micro = variance("microergodic", "variance * (4 nu / range^2)^nu, with the range in pixels")
    return (
        nu,
        nu.error("Standard error of ν"),
        variance("variance", "Matérn variance, without the nugget"),
        Output.of("range", "Matérn range", length, kind=Kind.LENGTH),
        variance("nugget", "variance of white noise"),
        micro,
        micro.error(),
        *((ratio, ratio.error(), angle, angle.error()) if anisotropy else ()),
        Output.flags(*_FLAGS),
    )


def _fit_block(model: Model, outputs: tuple[Output, ...], log: bool, block: Block) -> _Maps:
    maps = {out.name: np.full(math.prod(block.shape), out.empty, out.dtype) for out in outputs}
    for cells, axes, (windows,) in batches(block, model.window, log):
        _fit_batch(model, windows, axes, {name: values[cells] for name, values in maps.items()})
    return maps


def _fit_batch(model: Model, windows: Windows, axes: Floats, maps: _Maps) -> None:
    pixels = model.window**2
    least = pixels if model.method == "classic" else max(_LEAST_SHARE * pixels, _LEAST_PIXELS)
    maps["flags"][:] = np.where(windows.valid >= least, FLAT.mask, GAPS.mask)
    maps["flags"][windows.valid == 0] = NO_DATA.mask
    usable = (windows.valid >= least) & (windows.scale > 0)
    maps["flags"][usable] = OVERFLOW.mask
    usable &= windows.scale < np.inf
    complete = usable & (windows.valid == pixels)
    pixel = math.sqrt(abs(np.linalg.det(axes)))
    right_angled = abs(axes[:, 0] @ axes[:, 1]) < 1e-3 * pixel**2
    has_periodogram = model.method == "classic" or (right_angled and not model.anisotropy)
    best = fitting.fit_complete if has_periodogram else fitting.fit_general
    for chosen, fit in ((complete, best), (usable & ~complete, fitting.fit_general)):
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


def _estimates(model: Model, fits: Fits, scale: Floats, pixel: float) -> _Maps:
    theta = fits["theta"]
    nu, log_range = theta[:, NU], theta[:, LOG_RANGE]
    variance = fits["variance"] * scale**2
    log_rate = np.log(4 * nu) - 2 * log_range
    microergodic = variance * np.exp(nu * log_rate)
    slopes = np.zeros_like(theta)
    if model.variance is None:
        slopes[:, LEVEL], slopes[:, NU] = 1, math.log(4) + special.digamma(nu)
    else:
        slopes[:, NU], slopes[:, LOG_RANGE] = log_rate + 1, -2 * nu
    # Errors grow in a window whose energy lies in a few places.
    covariance = fits["covariance"] * fits["unevenness"][:, None, None]
    found = {
        "nu": nu,
        "nu_se": nu_error(fits),
        "variance": variance,
        "range": np.exp(log_range) * pixel,
        "nugget": theta[:, NOISE] * scale**2,
        "microergodic": microergodic,
        "microergodic_se": microergodic * _error(slopes, covariance),
    }
    if model.anisotropy:
        found |= _ellipse(fits, covariance[:, STRETCH:, STRETCH:])
    fixed = {name: value for name, value in vars(model).items() if value is not None}
    return {name: fixed.get(name, estimates) for name, estimates in found.items()}


def _error(slopes: Floats, covariance: Floats) -> Floats:
    return np.sqrt(np.einsum("np,npq,nq->n", slopes, covariance, slopes))


def _ellipse(fits: Fits, covariance: Floats) -> _Maps:
    u, v = fits["theta"][:, STRETCH], fits["theta"][:, SHEAR]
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


def _fit_flags(model: Model, fits: Fits) -> Integers:
    theta = fits["theta"]
    on_bound = (theta <= fits["lower"] + 1e-9) | (theta >= fits["upper"] - 1e-9)
    on_bound &= fits["free"] > 0
    on_bound[:, STRETCH] &= theta[:, STRETCH] != 0  # A circle is no fault.
    if not fits["polar"][0]:  # The two bounds make a square, whose corners lie further out.
        on_bound[:, STRETCH] |= np.hypot(*theta[:, STRETCH:].T) >= fits["upper"][:, STRETCH]
    error = np.sqrt(fits["covariance"][:, LOG_RANGE, LOG_RANGE])
    longest = RANGE_BOUNDS[1] if model.variance else _LONGEST_RANGE * model.window
    resolved = (theta[:, LOG_RANGE] >= 0) & (theta[:, LOG_RANGE] + 3 * error < math.log(longest))
    resolved &= error < math.log(2)
    flags = UNRESOLVED.mask * (~resolved & (model.range is None))
    flags |= ON_BOUND.mask * on_bound[:, [NU, STRETCH, SHEAR]].any(axis=1)
    return flags | NOT_CONVERGED.mask * ~fits["converged"]


def _is_noise(model: Model, fits: Fits, windows: Floats) -> Booleans:
    """Which windows are white noise."""
    noise = ~(fits["deviance"] > _NOISE_DEVIANCE)
    # A fit whose parameters are fixed at the wrong values can be no better than white noise too, so
    # the correlation of neighbouring pixels is tested as well.
    if noise.any():
        doubtful = windows[noise]
        pairs = doubtful[:, 1:, 1:] * np.stack([doubtful[:, :-1, 1:], doubtful[:, 1:, :-1]])
        counts = np.isfinite(pairs).sum(axis=(0, 2, 3))
        noise[noise] = np.nansum(pairs, axis=(0, 2, 3)) <= _NOISE_Z * np.sqrt(counts)
    if model.nugget and model.variance is None:  # It may leave nothing to explain.
        noise |= fits["variance"] < 1e-3 * fits["theta"][:, NOISE]
    return noise


def nu_error(fits: Fits) -> Floats:
    """The error of ν, from the information, the bound on the nugget and the score's scatter."""
    nu, covariance = fits["theta"][:, NU], fits["covariance"]
    # The nugget over its error, as it would be if it could be negative; 0 if it is fixed.
    nugget, beyond = fits["theta"][:, NOISE], (covariance[:, NOISE] * fits["score"]).sum(axis=1)
    noise = np.where(nugget > 0, nugget, beyond.clip(max=0)) / np.sqrt(covariance[:, NOISE, NOISE])
    noise = np.where(np.isfinite(noise), noise, 0)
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
