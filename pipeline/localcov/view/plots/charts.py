"""The charts that a method describes, drawn by matplotlib."""

from collections.abc import Sequence
from typing import Any

import matplotlib
import numpy as np
from matplotlib import dates, patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from localcov.presentation.charts import Chart, Coloured, Curve
from localcov.presentation.words import label_of
from localcov.view.plots.rasters import norm_of
from localcov.view.style import FAINT, INK, colour_of, coloured_style

_MOST_POINTS = 4000
_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 8),
}


def draw(charts: Sequence[Chart], figure: Figure, room: Any = None) -> None:
    """Draw side by side in ``room``, a cell of a grid; or else on the whole empty figure."""
    firsts = [chart for chart in charts if not chart.under]
    heights = [3, 1] if len(firsts) < len(charts) else [1]
    if room is None:
        figure.set_size_inches(sum(chart.width for chart in firsts), 5 if firsts[1:] else 5.5)
    divide = figure.add_gridspec if room is None else room.subgridspec
    grid = divide(len(heights), len(firsts), height_ratios=heights)
    column, above = -1, None
    with matplotlib.rc_context(_SETTINGS):
        for chart in charts:
            if chart.under and above:
                axes = figure.add_subplot(grid[1, column], sharex=above)
                above.tick_params(labelbottom=False)
                above.xaxis.offsetText.set_visible(False)
            else:
                column += 1
                axes = above = figure.add_subplot(grid[0, column])
            for part in chart.parts:
                _curve(axes, part) if isinstance(part, Curve) else _coloured(axes, part)
            _finish(axes, chart)


def _curve(axes: Axes, curve: Curve) -> None:
    curve = curve.thinned(_MOST_POINTS)
    look: dict[str, Any] = {"color": colour_of(curve.colour), "label": curve.label}
    if curve.top is not None:
        axes.fill_between(curve.x, curve.y, curve.top, alpha=curve.size or 0.22, lw=0, **look)
    elif curve.mark == "dots":
        axes.plot(curve.x, curve.y, "o", ms=curve.size or 4, clip_on=len(curve.x) > 1, **look)
    else:
        dashes = "solid" if curve.mark == "line" else curve.mark
        axes.plot(curve.x, curve.y, ls=dashes, lw=curve.size or 1.5, **look)


def _coloured(axes: Axes, part: Coloured) -> None:
    values, attrs = part.values.values, part.values.attrs
    style = coloured_style(part)
    shown = style.shown(values) if style.log or style.classes else values
    look: dict[str, Any] = {"cmap": style.colours, "norm": norm_of(style), "rasterized": True}
    drawn: Any
    if values.ndim == 2:
        drawn = axes.pcolormesh(part.x, part.y, shown, **look)
        if part.contour is not None and values.min() < part.contour < values.max():
            axes.contour(part.x, part.y, values, [part.contour], colors=INK, linewidths=0.8)
    elif len(values) and np.ndim(part.x[0]):
        outlines = [np.column_stack(corners) for corners in zip(part.x, part.y, strict=True)]
        drawn = axes.add_collection(PolyCollection(outlines, array=shown, ec=INK, lw=0.3, **look))
        axes.autoscale_view()
    else:
        area = min(max(20_000 / max(len(values), 1), 1), 40)
        drawn = axes.scatter(part.x, part.y, area, shown, linewidths=0, **look)
    rim = [patheffects.withStroke(linewidth=2, foreground="white")]
    for text, x, y in part.names:
        axes.text(x, y, text, size=7, c=INK, ha="center", va="center", path_effects=rim)
    axes.figure.colorbar(drawn, ax=axes, label=part.label or label_of(part.values.name, attrs))


def _finish(axes: Axes, chart: Chart) -> None:
    axes.set_title(chart.title, loc="left", fontsize=10, color=INK)
    axes.set(xlabel=chart.x, ylabel=chart.y, aspect=chart.aspect or "auto")
    axes.spines[["top", "right"]].set_visible(False)
    for name, log in zip(("xscale", "yscale"), chart.log, strict=True):
        if log:
            axes.set(**{name: "log"})
            axis = getattr(axes, f"{name[0]}axis")  # The usual labels are set as mathematics.
            axis.set_major_formatter(ticker.StrMethodFormatter("{x:g}"))
            axis.set_minor_formatter(ticker.LogFormatter())
    if not (chart.log[0] or chart.aspect):
        axes.margins(x=0)
    if chart.y_limits:
        axes.set_ylim(*chart.y_limits)
    if chart.level is not None:
        axes.axhline(chart.level, color=FAINT, lw=0.7, zorder=0)
    if isinstance(axes.xaxis.get_major_locator(), ticker.MaxNLocator):
        axes.locator_params(axis="x", nbins=3 if chart.aspect else 6)  # A map has long labels.
    if axes.get_legend_handles_labels()[0]:
        beside: Any = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if chart.legend_beside else {}
        axes.legend(frameon=False, fontsize=9, **beside)
    if isinstance(locator := axes.xaxis.get_major_locator(), dates.AutoDateLocator):
        axes.xaxis.set_major_formatter(dates.ConciseDateFormatter(locator))
