"""One picture of any result: its maps, and the charts that its method describes."""

import math
import os
import textwrap
from collections.abc import Sequence
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib
import numpy as np
import pandas as pd
import shapely
import xarray as xr
from matplotlib import colormaps, dates, patheffects, ticker
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PatchCollection
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from shapely.plotting import patch_from_polygon

from localcov.errors import LocalcovError
from localcov.ground.coordinates import transformer
from localcov.ground.polygons import GEOMETRY, Shapes
from localcov.ground.warping import pixel_positions
from localcov.io.folder import folder_at, replacing, require_intact
from localcov.metadata import Description, keys
from localcov.methods.types import FilePath, RasterLike, ResultLike, StorageOptions
from localcov.points.places import PLACE
from localcov.presentation.charts import Chart, Coloured, Curve, aspect_at
from localcov.presentation.hooks import Samples
from localcov.presentation.words import heading_of, label_of, number, printable, title_of, unit_of
from localcov.view import style as styles
from localcov.view.opening import is_path, kind_of, open_result, scene_of
from localcov.view.scene import INPUT, Scene, ranked, views_of
from localcov.view.style import FAINT, INK, Style, style_of
from localcov.view.tiles import Frame, Segments, Tile, hillshade, outlines, ticks

FORMATS = (".png", ".pdf", ".svg", ".jpg", ".jpeg")
_DOTS_PER_INCH = 120
_MOST_POINTS = 4000
_CHART_SETTINGS: dict[Any, Any] = {
    "text.parse_math": False,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 8),
}
_PANELS = 4
_PANEL_PIXELS = 700, 700
_CHART_INCHES = 3.8
#: More dots than this hide one another, so an even sample of them is drawn.
_MOST_DOTS = 100_000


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
        draw_grid(scene, figure, len(charts), views.samples(found))
        for dim, along in scene.layers.items():
            if along.size > 1 and dim in found[pictured(scene)].dims:
                line += f" · {printable(dim, 20)} {number(along.values[scene.pictured_layer[dim]])}"
    elif kind == "places":
        draw_places(found, figure, len(charts), views.samples(found))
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
    look: dict[str, Any] = {"color": styles.colour_of(curve.colour), "label": curve.label}
    if curve.top is not None:
        axes.fill_between(curve.x, curve.y, curve.top, alpha=curve.size or 0.22, lw=0, **look)
    elif curve.mark == "dots":
        axes.plot(curve.x, curve.y, "o", ms=curve.size or 4, clip_on=len(curve.x) > 1, **look)
    else:
        dashes = "solid" if curve.mark == "line" else curve.mark
        axes.plot(curve.x, curve.y, ls=dashes, lw=curve.size or 1.5, **look)


def _coloured(axes: Axes, part: Coloured) -> None:
    values, attrs = part.values.values, part.values.attrs
    style = styles.coloured_style(part)
    shown = style.shown(values) if style.log or style.classes else values
    look: dict[str, Any] = {"cmap": style.colours, "norm": style.norm, "rasterized": True}
    drawn: Any
    if values.ndim == 2:
        drawn = axes.pcolormesh(part.x, part.y, shown, **look)
        if part.contour is not None and values.min() < part.contour < values.max():
            axes.contour(part.x, part.y, values, [part.contour], colors=INK, linewidths=0.8)
    elif part.y is None:
        drawn = _draw_polygons(axes, part.x, array=shown, **look)
    else:
        area = min(max(20_000 / max(len(values), 1), 1), 40)
        drawn = axes.scatter(part.x, part.y, area, shown, linewidths=0, **look)
    rim = [patheffects.withStroke(linewidth=2, foreground="white")]
    for text, x, y in part.names:
        axes.text(x, y, text, size=7, c=INK, ha="center", va="center", path_effects=rim)
    axes.figure.colorbar(drawn, ax=axes, label=part.label or label_of(part.values.name, attrs))


def _draw_polygons(axes: Axes, polygons: Any, **look: Any) -> Any:
    patches = map(patch_from_polygon, shapely.orient_polygons(polygons))
    drawn = axes.add_collection(PatchCollection(list(patches), ec=INK, lw=0.3, **look))
    axes.autoscale_view()
    return drawn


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


def pictured(scene: Scene) -> list[str]:
    """The maps that are drawn."""
    names = [name for name in scene.description.pictured if name in scene.names]
    names = names or [name for name in scene.names if name != "flags"]
    return names[: _PANELS - scene.has_input] or scene.names


def draw_grid(scene: Scene, figure: Figure, charts: int, samples: Samples | None) -> None:
    """Draw the input beside the main maps, and size ``figure`` for them and so many ``charts``."""
    frame, layer, names = scene.frame, scene.pictured_layer, pictured(scene)
    box, ellipse = frame.box, scene.ellipse
    extra = [ellipse[1]] if ellipse and ellipse[1] not in names else []
    tile = scene.maps.read([*names, *extra], box, _PANEL_PIXELS, layer)
    assert tile is not None
    if samples:
        tile = _near_samples(tile, frame, samples)
    ground = scene.read_input(box, _PANEL_PIXELS, layer)
    shape = box.height * frame.aspect() / box.width
    panels = _panel_grid(figure, len(names) + bool(ground), shape, charts)
    relief = _draw_input(panels[0], scene, ground, tile) if ground else None
    for axes, name in zip(panels[-len(names) :], names, strict=True):
        attrs = scene.attrs(name)
        style, title = style_of(attrs, tile.values[name]), title_of(name, attrs)
        if len(sorts := scene.description.sorts(name, tile.values)) == 2:
            # Each sort of cell has a hue of its own, and half of the colour bar's place.
            for sort, hue, foot in zip(sorts, ("Oranges", "Blues"), (0.52, 0), strict=True):
                shades = ListedColormap(colormaps[hue](np.linspace(0.25, 1, 256)))
                part, own = tile.without(~sorts[sort]), replace(style, colours=shades)
                label = ", ".join(filter(None, [sort, unit_of(attrs)]))
                _paint(axes, part, name, own, label, (foot, 0.48))
        else:
            _paint(axes, tile, name, style, label_of(name, attrs))
        if name == scene.description.completes and scene.is_terrain:
            _drape(axes, tile, hillshade(tile, name, frame.aspect()))
        elif ground and relief is not None and (style.exclusive or not style.classes):
            _drape(axes, ground, relief)
        if style.exclusive and ground:
            _draw_lines(panels[0], outlines(tile, name), styles.MARK, 0.8)
            _set_title(panels[0], f"{panels[0].get_title('left').partition(',')[0]}, with outlines")
        if ellipse and name == ellipse[0]:
            across = min(max(26 / math.sqrt(shape), 8), 60)
            _draw_lines(axes, ticks(tile, ellipse, frame, box, across), INK, 1.2)
            title += " and grain"
        _set_title(axes, title)
    for axes in panels:
        if samples:
            _mark_samples(axes, frame, samples)
        axes.set(xlim=box[:2], ylim=box[2:])
        _style_axes(axes, frame.axis_names, frame.aspect(), signed=frame.on_map)


def _draw_input(axes: Axes, scene: Scene, ground: Tile, tile: Tile) -> np.ndarray | None:
    """Draw the input, and return the relief to lay over the other maps if it has one."""
    filled = tile.values.get(scene.description.completes)
    if not scene.is_terrain:
        style = styles.input_style(ground.values[INPUT]) if filled is None else style_of({}, filled)
        _paint(axes, ground, INPUT, style, label_of("value", scene.attrs(INPUT)))
        gaps = filled is None and np.isnan(ground.values[INPUT]).any()
        _set_title(axes, "Input, with gaps in orange" if gaps else "Input")
        return None
    relief = hillshade(ground, INPUT, scene.frame.aspect())
    axes.imshow(relief, extent=ground.box, origin="lower", cmap="gray", vmin=-0.1, vmax=1)
    _set_title(axes, "Hillshade")
    if np.isnan(relief).any() and not scene.input_is_growing(scene.frame.box):
        gaps = np.where(np.isnan(relief), 1, np.nan)
        _image(axes, ground, gaps, cmap=ListedColormap([styles.GAP]))
        _set_title(axes, "Hillshade, with gaps in orange")
    return relief if filled is None else None


def _paint(axes: Axes, tile: Tile, name: str, style: Style, label: str, span: Any = (0, 1)) -> None:
    image = _image(axes, tile, style.shown(tile.values[name]), cmap=style.colours, norm=style.norm)
    _colour_bar(axes, image, style, label, span)


def _image(axes: Axes, tile: Tile, values: np.ndarray, **options: Any) -> Any:
    return axes.imshow(values, extent=tile.box, origin="lower", interpolation="nearest", **options)


def _drape(axes: Axes, ground: Tile, relief: np.ndarray) -> None:
    """Darken the shaded slopes a little, so that the eye finds the landforms under the colours."""
    shadow = np.zeros((*relief.shape, 4), np.float32)
    shadow[..., 3] = np.nan_to_num(0.3 * np.clip(0.85 - relief, 0, 1))
    axes.imshow(shadow, extent=ground.box, origin="lower")


def _draw_lines(axes: Axes, ends: Segments, colour: str, width: float) -> None:
    lines = list(ends.T.reshape(-1, 2, 2))
    axes.add_collection(LineCollection(lines, colors=colour, linewidths=width, capstyle="round"))


def _near_samples(tile: Tile, frame: Frame, samples: Samples) -> Tile:
    """``tile`` without the cells that are far from the samples."""
    if frame.grid.transform is None:
        return tile
    across, up = np.meshgrid(*tile.centres())
    x, y = frame.grid.to_map((up - frame.y0) / frame.dy, (across - frame.x0) / frame.dx)
    if (move := transformer(frame.grid.crs_wkt, samples.crs_wkt)) is not None:
        x, y = move.transform(x, y)
    return tile.without(samples.far(np.column_stack([x.ravel(), y.ravel()])).reshape(up.shape))


def _mark_samples(axes: Axes, frame: Frame, samples: Samples) -> None:
    row, column = pixel_positions(frame.grid, samples.xy[:, 0], samples.xy[:, 1], samples.crs_wkt)
    x, y, count = frame.x0 + column * frame.dx, frame.y0 + row * frame.dy, len(row)
    axes.scatter(x, y, min(1200 / count, 7), INK, edgecolors="white", lw=0.3 * (count < 500))


def draw_places(result: xr.Dataset, figure: Figure, charts: int, samples: Samples | None) -> None:
    """Draw dots, or polygons, for the first layer of each of the main variables."""
    result = result.isel({PLACE: slice(None, None, math.ceil(result.sizes[PLACE] / _MOST_DOTS))})
    x, y = coordinates(result)
    own = variables_along(result, PLACE)
    names = [name for name in Description.read(result.attrs).pictured if name in own]
    names = (names or [name for name in own if name != "flags"])[:_PANELS]
    bounds = float(x.min()), float(y.min()), float(x.max()), float(y.max())
    polygons, far = None, False
    if samples and GEOMETRY in result.coords:
        given = shapely.from_wkt(result[GEOMETRY].values.astype(object))
        shapes = Shapes(given, result[GEOMETRY].attrs.get("crs_wkt"), pd.DataFrame(), "")
        polygons = shapes.near(bounds, samples.crs_wkt, once=True).polygons
        bounds = shapely.total_bounds(polygons)
    elif samples:
        far = samples.far(np.column_stack([x, y]))
    width, height = bounds[2] - bounds[0], bounds[3] - bounds[1]
    shape = height * aspect_of(y) / width if width and height else 1
    area = min(max(40_000 / x.size, 1), 60)
    for axes, name in zip(_panel_grid(figure, len(names), shape, charts), names, strict=False):
        variable = result[name].isel({dim: 0 for dim in result[name].dims if dim != PLACE})
        values, attrs = np.where(far, np.nan, variable.values), variable.attrs
        style, missing = style_of(attrs, values), ~np.isfinite(values)
        shown = style.shown(values)
        axes.scatter(x[missing], y[missing], area / 2, "#8a949e", marker="x", linewidths=0.6)
        colours: dict[str, Any] = {"cmap": style.colours, "norm": style.norm}
        if polygons is None:
            drawn: Any = axes.scatter(x, y, area, shown, linewidths=0, **colours)
        else:
            drawn = _draw_polygons(axes, polygons[~missing], array=shown[~missing], **colours)
        _colour_bar(axes, drawn, style, label_of(name, attrs))
        _set_title(axes, title_of(name, attrs))
        _style_axes(axes, (label_of(x.name, x.attrs), label_of(y.name, y.attrs)), aspect_of(y))


def variables_along(result: xr.Dataset, dim: str) -> list[str]:
    """The numeric variables that have a value for each place or zone, in the order of display."""
    own = (n for n, v in result.data_vars.items() if dim in v.dims and v.dtype.kind in "fiub")
    return ranked(result, own)


def coordinates(result: xr.Dataset) -> list[xr.DataArray]:
    """The x and the y of the places."""
    along = [c for c in result.coords.values() if c.dims == (PLACE,) and c.name != PLACE]
    if len(along) < 2:
        raise LocalcovError("the places have no coordinates: give the output of a localcov command")
    return sorted(along, key=lambda c: {"X": 0, "Y": 1}.get(c.attrs.get("axis", ""), 2))[:2]


def aspect_of(y: xr.DataArray) -> float:
    """Ground length of a unit of y over that of a unit of x."""
    return aspect_at((y.min() + y.max()) / 2) if y.attrs.get("units") == "degrees_north" else 1.0


def _panel_grid(figure: Figure, count: int, shape: float, charts: int) -> list[Axes]:
    """Axes for ``count`` maps whose height is ``shape`` times their width.

    If there are to be some ``charts`` too, the maps lie in the upper cell of a grid of two.
    """
    shape = min(max(shape, 0.15), 3)
    columns = min(count, 1 if shape < 0.3 else 4 if shape > 1.5 else 3 if count == 3 else 2)
    rows = math.ceil(count / columns)
    width = {1: 9.0 if shape < 0.5 else 5.5, 2: 4.7, 3: 3.8, 4: 2.7}[columns]
    inches = columns * (width + 1.05) + 0.7, rows * (width * shape + 0.45) + 1.2
    figure.set_size_inches(inches)
    divide: Any = figure.add_gridspec
    if charts:
        figure.set_size_inches(max(inches[0] + 0.8, 4.4 * charts), inches[1] + _CHART_INCHES)
        divide = divide(2, height_ratios=[inches[1] - 1.2, _CHART_INCHES - 0.8])[0].subgridspec
    return list(divide(rows, columns).subplots(squeeze=False, sharex=True, sharey=True).flat)


def _set_title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=11.5, weight="bold", color=INK, parse_math=False)


def _colour_bar(axes: Any, drawn: Any, style: Style, label: str, span: Any = (0, 1)) -> None:
    """``span`` is the bar's foot and its height, as shares of the map's height."""
    place = axes.inset_axes((1.025, span[0], 0.035, span[1]))
    bar = axes.figure.colorbar(drawn, cax=place)
    bar.outline.set_visible(False)
    place.tick_params(labelsize=8.5, colors=FAINT, length=2)
    if style.classes:
        names = [printable(flag.meaning, 24).replace("_", " ") for flag in style.classes]
        bar.set_ticks(range(len(names)), labels=names, parse_math=False)
        return
    bar.set_ticks(style.marks(), labels=[number(value, 6) for value in style.marks()])
    bar.minorticks_off()
    inches = axes.figure.bbox_inches.height / axes.get_gridspec().nrows - 1
    label = textwrap.fill(label, max(int(15 * inches * span[1]), 20))
    bar.set_label(label, fontsize=8.5, color=FAINT, parse_math=False)


def _style_axes(axes: Axes, names: tuple[str, str], aspect: float, signed: bool = True) -> None:
    """Give a map its true proportions and quiet axes."""
    axes.set(aspect=aspect, facecolor=styles.BLANK)
    axes.spines[:].set_color(styles.RULE)
    axes.tick_params(labelsize=8.5, colors=FAINT, length=2)
    for axis, name in zip((axes.xaxis, axes.yaxis), names, strict=True):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(lambda value, _: f"{value + 0 if signed else abs(value):,.10g}")
        axis.set_label_text(name, fontsize=9, color=FAINT, parse_math=False)
    axes.label_outer()
