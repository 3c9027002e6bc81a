"""Pictures of a variance function and of an autocovariance."""

from collections.abc import Hashable
from typing import Any

import matplotlib
import numpy as np
import xarray as xr
from matplotlib import dates, ticker
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.interpolate import RegularGridInterpolator

from localcov import keys
from localcov.view.style import FAINT, INK, SERIES, heading_of, number, printable, unit_of

_MOST_POINTS = 4000
_MOST_SERIES = 48  # Along each of two further dimensions: a lazy result computes only these.
_BEARINGS = {0: "north", 45: "north-east", 90: "east", 135: "south-east"}


def draw(result: xr.Dataset, figure: Figure) -> None:
    """Draw a result of `variance` or of `autocovariance` on an empty figure."""
    with matplotlib.rc_context({"text.parse_math": False, "axes.formatter.useoffset": False}):
        matplotlib.rcParams["axes.formatter.limits"] = -4, 8
        if result.attrs[keys.ESTIMATOR] == "variance":
            _variance(result, figure)
        else:
            _autocovariance(result, figure)
        figure.suptitle(heading_of(result)[0], x=0.01, ha="left", color=INK, weight="bold")


def _label(text: object, variable: xr.DataArray) -> str:
    unit = unit_of(variable.attrs)
    vague = unit.startswith("unit of") or unit in ("", "map unit")
    return printable(text, 50) + f" ({unit})" * (not vague)


def _tidy(axes: Axes, title: str, x: str = "", y: str = "") -> None:
    axes.set_title(title, loc="left", fontsize=10, color=INK)
    axes.set(xlabel=x, ylabel=y)
    axes.spines[["top", "right"]].set_visible(False)
    axes.margins(x=0)
    if isinstance(axes.xaxis.get_major_locator(), ticker.MaxNLocator):
        axes.locator_params(axis="x", nbins=6)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize=9)
    if isinstance(locator := axes.xaxis.get_major_locator(), dates.AutoDateLocator):
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))


def _along(result: xr.Dataset, dim: Hashable) -> Any:
    """A coordinate that matplotlib can draw."""
    values = result[dim].values
    return values if values.dtype.kind in "iufM" else np.arange(len(values))


def _variance(result: xr.Dataset, figure: Figure) -> None:
    dim = result.attrs.get(keys.DIM)
    dim = dim if dim in result.dims else result["sd"].dims[-1]
    result = result.squeeze([d for d in result.dims if d != dim and result.sizes[d] == 1])
    others = [d for d in result["sd"].dims if d != dim]
    if others:
        _many_series(result["sd"], dim, others, figure)
        return
    figure.set_size_inches(10, 5.5)
    result = result.load().sortby(dim) if dim in result.coords else result.load()
    changes = np.nanmax(result["trend"]) > np.nanmin(result["trend"])
    panels = figure.subplots(
        1 + changes, sharex=True, squeeze=False, height_ratios=[3, 1][: 1 + changes]
    )
    axes, last = panels[0, 0], panels[-1, 0]
    # Each drawn point stands for a run of samples, whose extremes are kept.
    starts = np.arange(0, result.sizes[dim], -(-result.sizes[dim] // _MOST_POINTS))
    x = _along(result, dim)[starts]
    low = np.sqrt(np.fmin.reduceat(result["lower"].values, starts))
    high = np.sqrt(np.fmax.reduceat(result["upper"].values, starts))
    sd = result["sd"].values
    band = printable(result["lower"].attrs.get("long_name", "band")).rpartition("'s ")[2]
    axes.fill_between(x, low, high, color=SERIES[0], alpha=0.22, lw=0, label=band)
    axes.plot(x, sd[starts], color=SERIES[0], lw=1.6 if len(sd) < 5000 else 0.7, label="estimate")
    if np.nanmax(sd, initial=0) > 0:
        axes.set_ylim(0, 1.05 * min(np.nanmax(high), 2 * np.nanmax(sd)))
    fitted = ", ".join(
        _label(f"{name.replace('_', ' ')} {number(float(result[name]), 3)}", result[name])
        for name in ("bandwidth", "correlation_range")
    )
    _tidy(axes, f"Local standard deviation: {fitted}", y=_label("standard deviation", result["sd"]))
    if changes:
        last.plot(x, result["trend"].values[starts], color=FAINT)
        _tidy(last, "The mean that was removed")
    last.set_xlabel(_label(dim, result[dim]))


def _many_series(sd: xr.DataArray, dim: Hashable, others: list[Hashable], figure: Figure) -> None:
    figure.set_size_inches(12, 5)
    sd = sd.isel({d: 0 for d in others[:-2]})
    others = others[-2:]
    most = _MOST_SERIES if len(others) == 2 else 600
    steps = {d: slice(None, None, -(-sd.sizes[d] // most)) for d in others}
    steps[dim] = slice(None, None, -(-sd.sizes[dim] // 1500))
    sd = sd.assign_coords({d: _along(sd.to_dataset(), d) for d in sd.dims}).isel(steps).load()
    sd = sd.sortby(list(sd.dims))
    left, right = figure.subplots(1, 2)
    label = _label("standard deviation", sd)

    shown = sd.mean([dim]) if len(others) == 2 else sd
    y, x = shown.dims
    finite = shown.values[np.isfinite(shown.values)]
    top = np.percentile(finite, 99) if finite.size else 1
    mesh = left.pcolormesh(shown[x].values, shown[y].values, shown.values, cmap="magma_r", vmax=top)
    mesh.set_rasterized(True)
    figure.colorbar(mesh, ax=left, label=label)
    title = f"Mean along {printable(dim, 30)}" if len(others) == 2 else "Each series"
    _tidy(left, title, _label(x, shown[x]), _label(y, shown[y]))

    sd = sd.dropna(dim, how="all")
    low, middle, high = sd.quantile([0.1, 0.5, 0.9], others).values if sd.size else np.empty((3, 0))
    right.fill_between(sd[dim].values, low, high, alpha=0.22, lw=0, label="10% to 90% of series")
    right.plot(sd[dim].values, middle, color=SERIES[0], label="median")
    right.set_ylim(bottom=0)
    _tidy(right, "Local standard deviation", _label(dim, sd[dim]), label)


def _autocovariance(result: xr.Dataset, figure: Figure) -> None:
    result = result.load()
    layers = {dim: 0 for dim in result["nugget"].dims}
    which = "".join(f", first {printable(dim, 30)}" for dim in layers)
    result = result.isel(layers)
    labels = _label("lag", result["lag"]), _label("covariance", result["covariance"])
    if "lag_x" in result.dims:
        figure.set_size_inches(12, 5)
        further = [dim for dim in result.dims if dim not in ("lag_x", "lag_y")]
        result = result.sel(dict.fromkeys(further, 0)).transpose("lag_y", "lag_x")
        left, axes = figure.subplots(1, 2)
        _lag_map(result, left, figure, labels[1])
        _directions(result, axes)
    else:
        figure.set_size_inches(9, 5.5)
        axes = figure.subplots()
        _profile(result, axes)
    peak, nugget = float(result["covariance"].max()), float(result["nugget"])
    if nugget > 0.005 * peak:
        label = f"with the nugget, {number(nugget, 3)}"
        axes.plot(0, peak + nugget, "o", color=INK, ms=5, clip_on=False, label=label)
    low, high = axes.get_ylim()  # A very wide band must not flatten the curves.
    floor = min(float(result["covariance"].min()), 0) - 0.6 * (peak + nugget)
    axes.set_ylim(max(low, floor), min(high, 1.8 * (peak + nugget)))
    axes.axhline(0, color=FAINT, lw=0.7, zorder=0)
    width, start, end = (
        number(float(f"{result[name]:.3g}"), 3)
        for name in ("bandwidth", "taper_start", "taper_end")
    )
    _tidy(axes, f"Bandwidth {width}, taper {start} to {end}{which}", *labels)


def _band_label(result: xr.Dataset) -> str:
    return printable(result["lower"].attrs.get("long_name", "band")).rpartition("of the ")[2]


def _profile(result: xr.Dataset, axes: Axes) -> None:
    lag = result["lag"].values
    if result["lower"].notnull().any():
        edges = result["lower"].values, result["upper"].values
        axes.fill_between(lag, *edges, color=SERIES[0], alpha=0.18, lw=0, label=_band_label(result))
    raw = result["raw"].where(result["pairs"] >= min(5, float(result["pairs"].median())))
    axes.plot(lag, raw, ".", color=FAINT, ms=3.5, label="kernel estimate")
    axes.plot(lag, result["covariance"], color=SERIES[0], lw=2, label="tapered and made valid")
    models = {"exponential": "exponential", "matern": "Matérn"}
    for colour, (name, title) in zip(SERIES[1:], models.items(), strict=False):
        if name in result:
            verdict = "inside the band" if result[f"{name}_inside"] == 1 else "leaves the band"
            axes.plot(lag, result[name], "--", color=colour, lw=1.3, label=f"{title}: {verdict}")


def _lag_map(result: xr.Dataset, axes: Axes, figure: Figure, label: str) -> None:
    x, y, table = (result[name].values for name in ("lag_x", "lag_y", "covariance"))
    top = table.max() or 1
    mesh = axes.pcolormesh(x, y, table, cmap="RdBu_r", vmin=-top, vmax=top, rasterized=True)
    if table.min() < top / 2 < table.max():
        axes.contour(x, y, table, [top / 2], colors=INK, linewidths=0.8)
    axes.set_aspect("equal")
    figure.colorbar(mesh, ax=axes, label=label)
    east, north = _label("lag east", result["lag_x"]), _label("lag north", result["lag_y"])
    _tidy(axes, "By lag vector, with a line at half the peak", east, north)


def _directions(result: xr.Dataset, axes: Axes) -> None:
    x, y, table = (result[name].values for name in ("lag_x", "lag_y", "covariance"))
    look_up = RegularGridInterpolator((y, x), table, bounds_error=False)
    lag = np.linspace(0, min(x[-1], y[-1]), 200)
    edges = [float((result[e] - result["covariance"]).values.flat[0]) for e in ("lower", "upper")]
    for colour, (bearing, name) in zip(SERIES, _BEARINGS.items(), strict=False):
        curve = look_up(np.outer(lag, [np.cos(np.radians(bearing)), np.sin(np.radians(bearing))]))
        axes.plot(lag, curve, color=colour, label=name)
        if bearing == 0 and np.isfinite(edges).all():
            band = f"its {_band_label(result)}"
            axes.fill_between(lag, *(curve + e for e in edges), alpha=0.13, lw=0, label=band)
