"""The local variogram at one place, beside the power law that was fitted there."""

import json
import math

import numpy as np
import xarray as xr

from localcov import keys
from localcov.grid import Grid
from localcov.methods.estimate.settings import Settings
from localcov.numerics import ellipse, stencils
from localcov.rasters.source import as_raster


def local_variogram(source: xr.DataArray, result: xr.Dataset, row: int, column: int) -> xr.Dataset:
    """Mean squared increments in four directions, ``observed`` and ``fitted``, by lag.

    ``source`` and ``result`` are one layer of the input and of the result of `localcov.estimate`;
    ``row`` and ``column`` index the result. The coordinate ``direction`` is the bearing on the
    ground, and ``distance`` the lag's length there. Only ``lag`` 1 and 2 entered the fit.
    """
    options = json.loads(result.attrs[keys.OPTIONS])
    settings = Settings(**{k: options[k] for k in ("bandwidth", "order", "lag", "robust", "log")})
    source = as_raster(source)
    grid = Grid.of(source)
    fit = result.isel(dict(zip(grid.dims, (row, column), strict=True))).compute()
    centre = np.array([row, column]) * options["stride"]
    lags = np.array(
        [m for m in (1, 2, 3, 4, 6, 8) if m <= max(settings.bandwidth / settings.lag / 2, 2)]
    )
    reach = settings.bandwidth + settings.order * settings.lag * int(lags[-1])
    window = {
        dim: slice(max(c - reach, 0), c + reach + 1)
        for dim, c in zip(grid.dims, centre, strict=True)
    }
    values = settings.prepared(source.isel(window).transpose(*grid.dims).values.astype(float))
    steps = np.array(stencils.STEPS)[:, None] * lags[:, None] * settings.lag
    observed = [
        [_smoothed(values, s, np.minimum(centre, reach), settings) for s in along]
        for along in steps
    ]

    axes = grid.pixel_axes(centre[0])[0]
    ground = steps[..., ::-1] @ axes.T @ [1, 1j]
    unit = settings.lag * math.sqrt(abs(np.linalg.det(axes)))
    w = ellipse.from_ratio_angle(fit.get("anisotropy_ratio", 1), fit.get("anisotropy_angle", 0))
    lengths = ellipse.length(ground / unit, w)
    if options["method"] == "classic":  # Its roughness belongs to one direction.
        own = axes @ options["direction"][::-1] @ [1, 1j]
        lengths /= ellipse.length(own * settings.lag / unit, w)
    fitted = float(fit.get("roughness", np.nan)) ** 2 * lengths ** float(fit.get("alpha", np.nan))
    fitted += stencils.noise_gain(settings.order) * np.median(options["nugget"])
    dims = ("direction", "lag")
    return xr.Dataset(
        {"observed": (dims, observed), "fitted": (dims, fitted)},
        {
            "direction": (90 - np.degrees(np.angle(ground[:, 0]))) % 180,
            "lag": lags,
            "distance": (dims, np.abs(ground), {"units": grid.ground_unit}),
        },
    )


def _smoothed(
    values: np.ndarray, step: np.ndarray, centre: np.ndarray, settings: Settings
) -> float:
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
