"""One picture of any result: its maps, and the charts that its method describes."""

import os
from collections.abc import Sequence
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
from matplotlib import dates, patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from localcov.errors import LocalcovError
from localcov.io.folder import folder_at, replacing, require_intact
from localcov.metadata import keys
from localcov.methods.arguments import FilePath, RasterLike, ResultLike, StorageOptions
from localcov.presentation.charts import Chart, Coloured, Curve
from localcov.presentation.words import heading_of, label_of, number, printable
from localcov.view import panels
from localcov.view.opening import is_path, kind_of, open_result, scene_of
from localcov.view.scene import views_of
from localcov.view.style import FAINT, INK, colour_of, coloured_style

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_DOTS_PER_INCH = 120
_MOST_POINTS = 4000
_CHART_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 8),
}


class Picture(Figure):
    """A figure that shows itself in a notebook, though pyplot has never heard of it."""

    def _repr_png_(self) -> bytes:
        self.savefig(buffer := BytesIO(), format="png")
        return buffer.getvalue()


def quicklook(
    result: ResultLike,
    path: FilePath | None = None,
    *,
    source: RasterLike | FilePath | None = None,
    storage_options: StorageOptions | None = None,
) -> Figure:
    """Draw the main variables of a result in one picture.

    A stored result of any size is drawn from its overviews in a second or two. A lazy one has to
    be computed, so write a large one first.

    Parameters
    ----------
    result : ResultLike
        What a function of localcov returned, or where it was written.
    path : str or path-like, optional
        Where to save the picture, as PNG, PDF, SVG or JPEG. A file that is there is replaced.
    source : RasterLike or path, optional
        The input raster, for the hillshade. It is found by itself while it stays where it was.
    storage_options : mapping, optional
        For fsspec, such as an S3 endpoint.

    Returns
    -------
    matplotlib.figure.Figure
        The picture. It shows itself in a notebook.

    See Also
    --------
    dashboard : An interactive view.

    Examples
    --------
    >>> import localcov, os
    >>> maps = localcov.estimate(localcov.simulate.power_law(64)).compute()
    >>> figure = localcov.quicklook(maps[["roughness"]], "maps.png")
    >>> figure.axes[0].get_title("left"), os.listdir()
    ('Roughness', ['maps.png'])
    """
    if path is not None:
        check_picture(path)
    found = open_result(result, storage_options)
    if found is None:
        given = folder_at(result) if is_path(result) else "this"
        raise LocalcovError(f"{given} holds no result: give the output of a localcov command")
    figure = Picture(dpi=_DOTS_PER_INCH, layout="constrained", facecolor="white")
    kind, views, (title, line) = kind_of(found), views_of(found), heading_of(found)
    charts = views.charts(found) if views.charts and kind != "grid" else ()
    if kind == "grid":
        scene = scene_of(found, source, result if is_path(result) else None, storage_options)
        charts = scene.charts()
        panels.draw_grid(scene, figure, len(charts), views.samples(found))
        for dim, along in scene.layers.items():
            if along.size > 1 and dim in found[panels.pictured(scene)].dims:
                line += f" · {printable(dim, 20)} {number(along.values[scene.pictured_layer[dim]])}"
    elif kind == "places":
        panels.draw_places(found, figure, len(charts), views.samples(found))
    if kind == "charts":
        _draw_charts(charts, figure)
        figure.suptitle(title, x=0.01, ha="left", color=INK, weight="bold", parse_math=False)
    else:
        line += "" if found.attrs.get(keys.COMPLETE, True) else " · unfinished"
        _add_heading(figure, title, line, "constrained" if charts else "compressed")
        if charts:
            maps: Any = figure.axes[0].get_subplotspec()
            _draw_charts(charts, figure, maps.get_topmost_subplotspec().get_gridspec()[1])
    if path is not None:
        figure.savefig(picture := BytesIO(), format=Path(path).suffix[1:], dpi=_DOTS_PER_INCH)
        with replacing(Path(path)) as draft:
            draft.write_bytes(picture.getvalue())
            require_intact(draft.read_bytes() == picture.getvalue())
    return figure


def check_picture(path: str | os.PathLike[str]) -> None:
    """Refuse a path that no picture can be saved at."""
    if Path(path).suffix.lower() not in FORMATS:
        raise LocalcovError(f"{path} names no picture format: end it in .png, .pdf or .svg")
    if not Path(path).parent.is_dir():
        raise LocalcovError(f"the folder {Path(path).parent} does not exist: create it first")


def _add_heading(figure: Figure, title: str, line: str, layout: Any) -> None:
    width, height = figure.get_size_inches()
    left, below = 0.25 / width, (0.1 / width, 0.05 / height, 1 - 0.2 / width, 1 - 0.8 / height)
    figure.set_layout_engine(layout, rect=below)
    figure.text(left, 1 - 0.38 / height, title, size=15, weight="bold", c=INK, parse_math=False)
    figure.text(left, 1 - 0.62 / height, line, size=10, c=FAINT, parse_math=False)


def _draw_charts(charts: Sequence[Chart], figure: Figure, room: Any = None) -> None:
    """Draw side by side in ``room``, a cell of a grid; or else on the whole empty figure."""
    firsts = [chart for chart in charts if not chart.under]
    heights = [3, 1] if len(firsts) < len(charts) else [1]
    if room is None:
        figure.set_size_inches(sum(chart.width for chart in firsts), 5 if firsts[1:] else 5.5)
    divide = figure.add_gridspec if room is None else room.subgridspec
    grid = divide(len(heights), len(firsts), height_ratios=heights)
    column, above = -1, None
    with matplotlib.rc_context(_CHART_SETTINGS):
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
    look: dict[str, Any] = {"cmap": style.colours, "norm": style.norm, "rasterized": True}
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
    for axis, name, log in zip((axes.xaxis, axes.yaxis), "xy", chart.log, strict=True):
        if log:
            axes.set(**{f"{name}scale": "log"})
            axis.set_major_formatter("{x:g}")  # The usual labels are set as mathematics.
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
