"""How the results of `estimate` are shown."""

import dask.threaded
import numpy as np
import xarray as xr

from localcov.ground.grid import Grid
from localcov.methods.estimate.function import estimate
from localcov.methods.estimate.variogram import local_variogram, reach_of
from localcov.presentation.charts import Chart, Curve
from localcov.presentation.hooks import (
    Click,
    Control,
    Offer,
    PlaceChart,
    Views,
    fit_in_words,
)
from localcov.presentation.words import label_of, unit_of

_BANDWIDTH = 16


def variogram_at(click: Click) -> tuple[xr.Dataset, str]:
    """The increments around the place with the fitted law, and the law in words."""
    own, log = click.estimator == "estimate", bool(click.options.get("log"))
    options = click.options if own else {"bandwidth": _BANDWIDTH, "order": 2, "lag": 1}
    reach = reach_of(options)
    patch, fit = click.patch(reach, reach + 1), click.cell
    assert click.pixel is not None
    origin = tuple(max(index - reach, 0) for index in click.pixel)
    pixel, grid = click.pixel, click.input_grid
    if not own:
        pixel = _nearest_known(patch.values, *np.subtract(pixel, origin))  # A gap has no estimate.
        origin, grid = (0, 0), Grid.of(patch)
        fit = estimate(patch, log=log).compute(scheduler=dask.threaded.get)
        fit = fit.isel(dict(zip(patch.dims, pixel, strict=True)))
    found = local_variogram(patch.values, origin, pixel, grid, fit)
    unit = "" if log else unit_of(patch.attrs)
    found["observed"].attrs["units"] = unit and (f"{unit}²" if unit.isalpha() else f"({unit})²")
    return found, fit_in_words(fit, "alpha", "alpha", own)


def _nearest_known(values: np.ndarray, row: int, column: int) -> tuple[int, int]:
    rows, columns = np.nonzero(np.isfinite(values))
    if not rows.size:
        return int(row), int(column)
    nearest = np.argmin(np.hypot(rows - row, columns - column))
    return int(rows[nearest]), int(columns[nearest])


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
    "bandwidth": Control(_BANDWIDTH, spelled=True),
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
