"""The dashboard's line charts, made with HoloViews, which is slow to import."""

import threading
from collections.abc import Sequence
from typing import Any

import holoviews as hv
import holoviews.plotting.bokeh  # It registers the options that are used below.
import numpy as np
import xarray as xr
from bokeh import models
from numpy.typing import NDArray

from localcov.view.dashboard import html
from localcov.view.dashboard.maps import quieten
from localcov.view.style import INK, SERIES, label_of, number, round_values

#: The options of HoloViews are kept in global tables, so one thread at a time makes a chart.
_LOCK = threading.Lock()
_HEIGHT = 260


def variogram(found: xr.Dataset) -> Any:
    """Dots for what was observed and a line for the law, which is dotted past the fitted lags."""
    with _LOCK:
        parts = []
        found = found.sortby(found["direction"].round() % 180)
        for index, bearing in enumerate(found["direction"].values):
            along, label = found.isel(direction=index), f"{round(bearing) % 180}°"
            fitted, observed = (
                _positive(along["distance"], along[n]) for n in ("fitted", "observed")
            )
            colour = SERIES[index]
            beyond = line(fitted[0][1:], fitted[1][1:], "", colour)
            parts += [
                line(fitted[0][:2], fitted[1][:2], label, colour),
                dots(*observed, label, colour),
            ]
            parts.append(beyond.opts(backend="bokeh", line_dash="dotted", line_width=1))
        x = label_of("distance", found["distance"].attrs)
        y = label_of("mean squared increment", found["observed"].attrs)
        return _render(overlay(parts, x, y, log=True, legend="top_left"))


def spectrum(found: xr.Dataset) -> Any:
    with _LOCK:
        x = found["wavelength"]
        parts = [
            line(*_positive(x, found["model"]), "Matérn", SERIES[0]),
            dots(*_positive(x, found["power"]), "periodogram", INK),
        ]
        return _render(overlay(parts, label_of(x.name, x.attrs), "power", True, "top_left"))


def profile(found: xr.Dataset) -> Any:
    with _LOCK:
        x, value, sd = (found[name].values for name in ("distance", "prediction", "sd"))
        parts = [
            band(x, value - 1.96 * sd, value + 1.96 * sd, "95% band", SERIES[1]),
            line(x, value, "fill", SERIES[1]),
            dots(x[sd == 0], value[sd == 0], "known", INK, size=3),
        ]
        across = label_of("distance from the click", found["distance"].attrs)
        height = label_of("value", {"units": found["prediction"].attrs.get("units", "")})
        rises = np.nanmean(value[: len(x) // 2]) < np.nanmean(value) if (sd == 0).any() else True
        return _render(overlay(parts, across, height, legend="top_left" if rises else "top_right"))


def line(x: NDArray[Any], y: NDArray[Any], label: str, colour: str) -> hv.Element:
    return hv.Curve((x, y), label=label).opts(backend="bokeh", color=colour, line_width=1.8)


def dots(x: NDArray[Any], y: NDArray[Any], label: str, colour: str, size: float = 5) -> hv.Element:
    return hv.Scatter((x, y), label=label).opts(backend="bokeh", color=colour, size=size)


def band(x: NDArray[Any], low: NDArray[Any], high: NDArray[Any], label: str, colour: str) -> Any:
    """An area that breaks where an edge is missing."""
    area = hv.Area((x, low, high), vdims=["y", "y2"], label=label)
    return area.opts(backend="bokeh", color=colour, alpha=0.22, line_alpha=0)


def overlay(
    parts: Sequence[hv.Element],
    x: str,
    y: str,
    log: bool = False,
    legend: str = "top_right",
    height: int = _HEIGHT,
) -> hv.Overlay:
    """One chart of ``parts``, with ``x`` and ``y`` as the names of its axes."""
    return hv.Overlay(parts).opts(
        backend="bokeh",
        xlabel=html.plain(x),
        ylabel=html.plain(y),
        logx=log,
        logy=log,
        padding=0.06 if log else (0, 0.08),
        height=height,
        responsive=True,
        show_title=False,
        shared_axes=False,
        legend_position=legend,
        hooks=[finish],
    )


def finish(plot: Any, _: object) -> None:
    """Give a HoloViews plot the look of the maps."""
    figure = plot.state
    quieten(figure)
    figure.outline_line_color = None
    for legend in figure.legend:
        legend.update(border_line_color=None, background_fill_alpha=0.6, padding=2, spacing=0)
        legend.update(label_text_font_size="11px", label_height=15, glyph_height=15, margin=4)
    for axis, span in ((figure.xaxis[0], figure.x_range), (figure.yaxis[0], figure.y_range)):
        if isinstance(axis, models.LogAxis) and 0 < span.start < span.end:
            marks = round_values(span.start, span.end, log=True)
            axis.update(ticker=marks, major_label_overrides={m: number(m, 3) for m in marks})


def _render(chart: hv.Overlay) -> Any:
    figure = hv.render(chart, backend="bokeh")
    figure.toolbar_location = None
    figure.toolbar.update(active_scroll=None, active_drag=None)
    return figure


def _positive(x: xr.DataArray, y: xr.DataArray) -> tuple[NDArray[Any], NDArray[Any]]:
    """What a logarithmic axis can show."""
    kept = (y.values > 0) & np.isfinite(x.values)
    return x.values[kept], y.values[kept]
