"""The local variogram at one place, beside the power law that was fitted there."""

import math
from dataclasses import fields, replace

import numpy as np
import xarray as xr

from localcov.ground.grid import Grid
from localcov.numerics import ellipse, stencils
from localcov.numerics.increments import footprint
from localcov.numerics.increments.pooled import Piece, halo, local_variances
from localcov.numerics.increments.settings import Settings
from localcov.presentation.words import options_of


def reach_of(options: dict[str, int]) -> int:
    """How many pixels around the place `local_variogram` needs."""
    bandwidth, lag = options["bandwidth"], options["lag"]
    return halo(bandwidth, options["order"], lag * _multiples(bandwidth, lag)[-1])


def _multiples(bandwidth: int, lag: int) -> list[int]:
    return [m for m in (1, 2, 3, 4, 6, 8) if m <= max(bandwidth / lag / 2, 2)]


def local_variogram(
    values: np.ndarray, origin: tuple[int, ...], pixel: tuple[int, ...], grid: Grid, fit: xr.Dataset
) -> xr.Dataset:
    """Mean squared increments in four directions, ``observed`` and ``fitted``, by lag.

    ``values`` are the pixels from ``origin`` on of a raster on ``grid``, and ``fit`` is what
    `localcov.estimate` found at ``pixel``. The coordinate ``direction`` is the bearing on the
    ground, and ``distance`` the lag's length there. Only ``lag`` 1 and 2 entered the fit, and for
    the pooled method they are the very variances that did.
    """
    options = options_of(fit)
    settings = Settings(**{f.name: options[f.name] for f in fields(Settings) if f.name in options})
    nugget, lags = np.median(settings.nugget), _multiples(settings.bandwidth, settings.lag)
    steps = np.array(stencils.STEPS)[:, None] * np.array(lags)[:, None] * settings.lag
    values = np.require(values, np.result_type(values, np.float32), ["C", "W", "A"])
    if options["method"] == "classic":
        centre, prepared = np.subtract(pixel, origin), settings.prepared(values.astype(float))
        observed = np.array([[_mean(prepared, s, centre, settings) for s in row] for row in steps])
    else:
        cells = tuple(range(index, index + 1) for index in pixel)
        piece = Piece(values, origin, cells, grid)
        observed = local_variances(replace(settings, nugget=nugget), piece, lags)

    axes = grid.pixel_axes(pixel[0])[0]
    ground = steps[..., ::-1] @ axes.T @ [1, 1j]
    unit = settings.lag * math.sqrt(abs(np.linalg.det(axes)))
    w = ellipse.from_ratio_angle(fit.get("anisotropy_ratio", 1), fit.get("anisotropy_angle", 0))
    alpha, lengths = float(fit.get("alpha", np.nan)), ellipse.length(ground / unit, w)
    if options["method"] == "classic":  # Its roughness belongs to one direction.
        own = axes @ options["direction"][::-1] @ [1, 1j]
        lengths /= ellipse.length(own * settings.lag / unit, w)
    fitted = float(fit.get("roughness", np.nan)) ** 2 * lengths**alpha
    if settings.footprint == "area" and np.isfinite(fitted).all():
        in_pixels = ellipse.in_pixels(w, ellipse.ground_frames(axes))
        factors = footprint.log_factors(steps @ [-1j, 1], alpha + 1e-6, in_pixels, settings.order)
        fitted *= np.exp(factors).reshape(fitted.shape)
    fitted += stencils.noise_gain(settings.order) * nugget
    dims = ("direction", "lag")
    return xr.Dataset(
        {"observed": (dims, observed), "fitted": (dims, fitted)},
        {
            "direction": (90 - np.degrees(np.angle(ground[:, 0]))) % 180,
            "lag": lags,
            "distance": (dims, np.abs(ground), {"units": grid.ground_unit}),
        },
    )


def _mean(values: np.ndarray, step: np.ndarray, centre: np.ndarray, settings: Settings) -> float:
    found = np.abs(stencils.increments(values, settings.order, step))
    middles = zip(found.shape, settings.order * np.abs(step) / 2 - centre, strict=True)
    rows, columns = (
        np.maximum(1 - ((np.arange(n) + m) / settings.bandwidth) ** 2, 0) for n, m in middles
    )
    known = np.isfinite(found)
    weights = np.outer(rows, columns)[known]
    if not weights.any():
        return math.nan
    if settings.robust:
        return float(math.pi / 2 * np.average(found[known], weights=weights) ** 2)
    return float(np.average(found[known] ** 2, weights=weights))
