"""What the results of `autocovariance` say about themselves, and how they are shown."""

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import RegularGridInterpolator

from localcov.metadata import Description, Kind, Meaning
from localcov.presentation.charts import Chart, Coloured, Curve, band
from localcov.presentation.hooks import Views
from localcov.presentation.tables import series_in
from localcov.presentation.words import axis_label, number, printable

_BEARINGS = {0: "north", 45: "north-east", 90: "east", 135: "south-east"}
_MODELS = {"exponential": "exponential", "matern": "Matérn"}
_SETTINGS = ("bandwidth", "taper_start", "taper_end")


def described(result: xr.Dataset) -> xr.Dataset:
    return Description(heading=("bandwidth",)).given_to(result, {"nugget": Meaning(Kind.AMPLITUDE)})


def findings(result: xr.Dataset) -> list[str]:
    """The lines that the command prints: with ``test``, the verdict on each model."""
    lines = []
    for name in _MODELS if "matern_inside" in result else ():
        inside, title = result[f"{name}_inside"], _MODELS[name].capitalize()
        if inside.ndim:
            lines.append(f"{title} model: inside the band in {int(inside.sum())} of {inside.size}")
            continue
        names = [key for key in ("variance", "range", "nu") if f"{name}_{key}" in result]
        fitted = ", ".join(f"{key} {float(result[f'{name}_{key}']):.3g}" for key in names)
        verdict = "stays inside the band" if inside else "leaves the band, and is rejected"
        lines.append(f"{title} model ({fitted}): {verdict}")
    return lines


def _from_table(frame: pd.DataFrame) -> xr.Dataset:
    return described(series_in(frame, "covariance", (*_SETTINGS, "nugget", "_inside"), "lag"))


def _series(one: xr.Dataset) -> Chart:
    x, y = (axis_label(name, one[name]) for name in ("lag", "covariance"))
    return Chart(_profile(one), x, y, "Autocovariance")


def _charts(result: xr.Dataset) -> list[Chart]:
    layers = dict.fromkeys(result["nugget"].dims, 0)
    which = "".join(f", first {printable(dim, 30)}" for dim in layers)
    result = result.load().isel(layers)
    x, y = (axis_label(name, result[name]) for name in ("lag", "covariance"))
    maps = []
    if "lag_x" in result.dims:
        further = [dim for dim in result.dims if dim not in ("lag_x", "lag_y")]
        result = result.sel(dict.fromkeys(further, 0)).transpose("lag_y", "lag_x")
        maps = [_lag_map(result, y)]
    parts = _directions(result) if maps else _profile(result)
    peak, nugget = float(result["covariance"].max()), float(result["nugget"])
    if nugget > 0.005 * peak:
        label = f"with the nugget, {number(nugget, 3)}"
        parts.append(Curve(np.zeros(1), np.array([peak + nugget]), label, "dots", "ink", size=5))
    drawn = np.concatenate([ys for part in parts for ys in (part.y, part.top) if ys is not None])
    low, high = np.nanmin(drawn), np.nanmax(drawn)
    # A very wide band must not flatten the curves.
    floor = min(float(result["covariance"].min()), 0) - 0.6 * (peak + nugget)
    margin = 0.05 * (high - low)
    limits = max(low - margin, floor), min(high + margin, 1.8 * (peak + nugget))
    width, start, end = (number(float(f"{result[name]:.3g}"), 3) for name in _SETTINGS)
    title = f"Bandwidth {width}, taper {start} to {end}{which}"
    return [*maps, Chart(parts, x, y, title, y_limits=limits, level=0, width=6 if maps else 9)]


def _band_label(result: xr.Dataset) -> str:
    return printable(result["lower"].attrs.get("long_name", "band")).rpartition("of the ")[2]


def _profile(result: xr.Dataset) -> list[Curve]:
    lag, parts = result["lag"].values, []
    if result["lower"].notnull().any():
        parts.append(band(lag, result["lower"], result["upper"], _band_label(result), size=0.18))
    if "raw" in result and "pairs" in result:
        raw = result["raw"].where(result["pairs"] >= min(5, float(result["pairs"].median())))
        parts.append(Curve(lag, raw.values, "kernel estimate", "dots", "faint", size=1.75))
    parts.append(Curve(lag, result["covariance"].values, "tapered and made valid", size=2))
    for colour, (name, title) in enumerate(_MODELS.items(), 1):
        if name in result:
            verdict = "inside the band" if result[f"{name}_inside"] == 1 else "leaves the band"
            label = f"{title}: {verdict}"
            parts.append(Curve(lag, result[name].values, label, "dashed", colour, size=1.3))
    return parts


def _lag_map(result: xr.Dataset, label: str) -> Chart:
    x, y, table = (result[name] for name in ("lag_x", "lag_y", "covariance"))
    top = float(table.max()) or 1
    image = Coloured(x.values, y.values, table, label, ("RdBu_r", -top, top), contour=top / 2)
    east, north = axis_label("lag east", x), axis_label("lag north", y)
    return Chart([image], east, north, "By lag vector, with a line at half the peak", aspect=1)


def _directions(result: xr.Dataset) -> list[Curve]:
    x, y, table = (result[name].values for name in ("lag_x", "lag_y", "covariance"))
    look_up = RegularGridInterpolator((y, x), table, bounds_error=False)
    lag, parts = np.linspace(0, min(x[-1], y[-1]), 200), []
    low, high = ((result[e] - result["covariance"]).values.flat[0] for e in ("lower", "upper"))
    for colour, (bearing, name) in enumerate(_BEARINGS.items()):
        curve = look_up(np.outer(lag, [np.cos(np.radians(bearing)), np.sin(np.radians(bearing))]))
        parts.append(Curve(lag, curve, name, colour=colour))
        if bearing == 0 and np.isfinite([low, high]).all():
            label = f"its {_band_label(result)}"
            parts.append(band(lag, curve + low, curve + high, label, size=0.13))
    return parts


VIEWS = Views(
    charts=_charts,
    along=lambda result: tuple(dim for dim in result.dims if dim not in result["nugget"].dims),
    series=_series,
    from_table=_from_table,
)
