"""How the results of `estimate` are shown: the local variogram beside the fitted power law."""

import math
from dataclasses import asdict, fields, replace

import dask.threaded
import numpy as np
import xarray as xr

from localcov.ground.grid import Grid
from localcov.methods.estimate.function import estimate
from localcov.numerics import ellipse, powerlaw
from localcov.numerics.increments.pooled import Piece, Settings, halo, local_variances
from localcov.numerics.increments.tables import footprint_logs
from localcov.presentation.charts import Chart, Curve
from localcov.presentation.hooks import Click, Control, Offer, PlaceChart, Views, fit_in_words
from localcov.presentation.words import label_of, options_of, unit_of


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
    steps = np.array(powerlaw.STEPS)[:, None] * np.array(lags)[:, None] * settings.lag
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
        factors = footprint_logs(steps @ [-1j, 1], alpha + 1e-6, in_pixels, settings.order)
        fitted *= np.exp(factors).reshape(fitted.shape)
    fitted += powerlaw.noise_gain(settings.order) * nugget
    dims = ("direction", "lag")
    bearings = (90 - np.degrees(np.angle(ground[:, 0]))) % 180
    distance = dims, np.abs(ground), {"units": grid.ground_unit}
    coords = {"direction": bearings, "lag": lags, "distance": distance}
    return xr.Dataset({"observed": (dims, observed), "fitted": (dims, fitted)}, coords)


def _mean(values: np.ndarray, step: np.ndarray, centre: np.ndarray, settings: Settings) -> float:
    found = np.abs(powerlaw.increments(values, settings.order, step))
    middles = zip(found.shape, settings.order * np.abs(step) / 2 - centre, strict=True)
    offsets = ((np.arange(n) + m) / settings.bandwidth for n, m in middles)
    rows, columns = (np.maximum(1 - offset**2, 0) for offset in offsets)
    known = np.isfinite(found)
    weights = np.outer(rows, columns)[known]
    if not weights.any():
        return math.nan
    if settings.robust:
        return float(math.pi / 2 * np.average(found[known], weights=weights) ** 2)
    return float(np.average(found[known] ** 2, weights=weights))


def variogram_at(click: Click) -> tuple[xr.Dataset, str]:
    """The increments around the place with the fitted law, and the law in words."""
    own, log = click.estimator == "estimate", bool(click.options.get("log"))
    options = click.options if own else asdict(Settings())
    bandwidth, lag = options["bandwidth"], options["lag"]
    reach = halo(bandwidth, options["order"], lag * _multiples(bandwidth, lag)[-1])
    patch, fit = click.patch(reach, reach + 1), click.cell
    assert click.pixel is not None
    origin = tuple(max(index - reach, 0) for index in click.pixel)
    pixel, grid, away = click.pixel, click.input_grid, 0
    if not own:
        place, known = np.subtract(pixel, origin), np.argwhere(np.isfinite(patch.values))
        if len(known):  # A gap has no estimate, so the nearest pixel stands in.
            distances = np.hypot(*(known - place).T)
            place, away = known[distances.argmin()], round(distances.min())
        pixel, origin, grid = tuple(place.tolist()), (0, 0), Grid.of(patch)
        fit = estimate(patch, log=log).compute(scheduler=dask.threaded.get)
        fit = fit.isel(dict(zip(patch.dims, pixel, strict=True)))
    found = local_variogram(patch.values, origin, pixel, grid, fit)
    unit = "" if log else unit_of(patch.attrs)
    found["observed"].attrs["units"] = unit and (f"{unit}²" if unit.isalpha() else f"({unit})²")
    moved = f" at the nearest data, {away} pixels away" * (away > 1)
    return found, fit_in_words(fit, "alpha", "alpha", own) + moved


def _variogram(click: Click) -> Chart:
    """Dots for what was observed and a line for the law, which is dotted past the fitted lags."""
    found, note = variogram_at(click)
    found, parts = found.sortby(found["direction"].round() % 180), []
    for index, bearing in enumerate(found["direction"].values):
        x, fitted, seen = (found[name].values[index] for name in ("distance", "fitted", "observed"))
        label = f"{round(bearing) % 180}°"
        parts += [
            Curve(x[:2], fitted[:2], label, "line", index),
            Curve(x, seen, label, "dots", index),
            Curve(x[1:], fitted[1:], "", "dotted", index, size=1),
        ]
    x_label = label_of("distance", found["distance"].attrs)
    y_label = label_of("mean squared increment", found["observed"].attrs)
    return Chart(parts, x_label, y_label, note, log=(True, True), legend="top_left")


CONTROLS = {
    "bandwidth": Control(Settings.bandwidth, spelled=True),
    "order": Control(2, choices=[1, 2, 3], spelled=True),
    "lag": Control(1),
    "nugget": Control(0, choices={"none": 0, "auto": "auto"}),
    "footprint": Control("point", choices=["point", "area"]),
    "errors": Control("alpha", choices=["alpha", "all"]),
}
VIEWS = Views(
    clicked=(PlaceChart("Local variogram by direction", _variogram, everywhere=True),),
    offer=Offer("roughness", CONTROLS, side=2048, chunk=1024),
)
