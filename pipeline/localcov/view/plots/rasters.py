"""The picture of a gridded result: the input beside the maps that matter most."""

import math
import textwrap
from collections.abc import Callable
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import LineCollection
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, MaxNLocator

from localcov.presentation.hooks import Samples
from localcov.presentation.words import label_of, number, printable, title_of, unit_of
from localcov.view import marks
from localcov.view.frame import Frame
from localcov.view.plots.samples import mark, near
from localcov.view.pyramid import Tile
from localcov.view.scene import INPUT, Scene
from localcov.view.style import BLANK, FAINT, GAP, INK, Style, input_style, style_of

_PANELS = 4
_PANEL_PIXELS = 700
_CHART_INCHES = 3.8


def names_in(scene: Scene) -> list[str]:
    """The maps that are drawn."""
    names = [name for name in scene.description.pictured if name in scene.names]
    names = names or [name for name in scene.names if name != "flags"]
    return names[: _PANELS - scene.has_input] or scene.names


def draw(scene: Scene, figure: Figure, charts: int, samples: Samples | None = None) -> None:
    """Fill ``figure``, and give it the size that suits the raster's shape."""
    assert scene.maps is not None
    frame, layer, names = scene.frame, scene.pictured_layer, names_in(scene)
    box, size, ellipse = frame.box, (_PANEL_PIXELS, _PANEL_PIXELS), scene.ellipse
    extra = [ellipse[1]] if ellipse and ellipse[1] not in names else []
    tile = scene.maps.read([*names, *extra], box, size, layer)
    assert tile is not None
    if samples:
        tile = near(tile, frame, samples)
    ground = scene.read_input(box, size, layer)
    panels = panel_grid(figure, len(names) + (ground is not None), _shape(frame), charts)
    relief = None
    if ground is not None:
        relief = _draw_input(panels[0], scene, ground, tile)
    for axes, name in zip(panels[-len(names) :], names, strict=True):
        style = style_of(scene.attrs(name), tile.values[name])
        if len(sorts := scene.description.sorts(name, tile.values)) == 2:
            _paint_sorts(axes, tile, name, style, sorts, unit_of(scene.attrs(name)))
        else:
            label = label_of(name, scene.attrs(name))
            colour_bar(axes, _paint(axes, tile, name, style), style, label)
        set_title(axes, title_of(name, scene.attrs(name)))
        if name == scene.description.completes and scene.is_terrain:
            _drape(axes, tile, marks.hillshade(tile, name, frame.aspect()))
        elif ground is not None and relief is not None and (style.exclusive or not style.classes):
            _drape(axes, ground, relief)
        if style.exclusive and ground is not None:
            _draw_outlines(panels[0], tile, name)
        if ellipse and name == ellipse[0]:
            _draw_ticks(axes, tile, ellipse, frame)
    for axes in panels:
        if samples:
            mark(axes, frame, samples)
        axes.set(xlim=(box.left, box.right), ylim=(box.bottom, box.top))
        style_axes(axes, frame.axis_names, frame.aspect(), unsigned=not frame.on_map)


def panel_grid(figure: Figure, count: int, shape: float, charts: int) -> list[Axes]:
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


def set_title(axes: Axes, text: str) -> None:
    axes.set_title(text, loc="left", fontsize=11.5, weight="bold", color=INK, parse_math=False)


def norm_of(style: Style) -> Normalize:
    return (LogNorm if style.log else Normalize)(style.low, style.high)


def colour_bar(
    axes: Axes, colours: ScalarMappable, style: Style, label: str, foot: float = 0, top: float = 1
) -> None:
    place = axes.inset_axes((1.025, foot, 0.035, top - foot))
    bar = axes.figure.colorbar(colours, cax=place)
    bar.outline.set_visible(False)
    place.tick_params(labelsize=8.5, colors=FAINT, length=2)
    if style.classes:
        names = [printable(flag.meaning, 24).replace("_", " ") for flag in style.classes]
        bar.set_ticks(range(len(names)), labels=names, parse_math=False)
        return
    bar.set_ticks(style.marks(), labels=[number(value, 6) for value in style.marks()])
    bar.minorticks_off()
    inches = axes.figure.bbox_inches.height / axes.get_gridspec().nrows - 1  # type: ignore[union-attr]
    label = textwrap.fill(label, max(int(15 * inches * (top - foot)), 20))
    bar.set_label(label, fontsize=8.5, color=FAINT, parse_math=False)


def style_axes(axes: Axes, names: tuple[str, str], aspect: float, unsigned: bool = False) -> None:
    """Give a map its true proportions and quiet axes."""
    axes.set(aspect=aspect, facecolor=BLANK)
    axes.spines[:].set_color("#c5ccd3")
    axes.tick_params(labelsize=8.5, colors=FAINT, length=2)
    signed: Callable[[float], float] = abs if unsigned else float
    for axis, name in zip((axes.xaxis, axes.yaxis), names, strict=True):
        axis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(FuncFormatter(lambda value, _: f"{signed(value) + 0:,.10g}"))
        axis.set_label_text(name, fontsize=9, color=FAINT, parse_math=False)
    axes.label_outer()


def _shape(frame: Frame) -> float:
    return frame.box.height * frame.aspect() / frame.box.width


def _paint(axes: Axes, tile: Tile, name: str, style: Style) -> ScalarMappable:
    shown = style.shown(tile.values[name])
    return _image(axes, tile, shown, cmap=style.colours, norm=norm_of(style))


def _paint_sorts(
    axes: Axes, tile: Tile, name: str, style: Style, sorts: dict[str, Any], unit: str
) -> None:
    """Two sorts of cells, each in a hue of its own and with half of the colour bar's place."""
    for sort, hue, foot in zip(sorts, ("Oranges", "Blues"), (0.52, 0), strict=True):
        colours = ListedColormap(colormaps[hue](np.linspace(0.25, 1, 256)))
        shown = np.where(sorts[sort], style.shown(tile.values[name]), np.nan)
        image = _image(axes, tile, shown, cmap=colours, norm=norm_of(style))
        colour_bar(axes, image, style, ", ".join(filter(None, [sort, unit])), foot, foot + 0.48)


def _image(axes: Axes, tile: Tile, values: np.ndarray, **options: Any) -> ScalarMappable:
    return axes.imshow(values, extent=tile.box, origin="lower", interpolation="nearest", **options)


def _draw_input(axes: Axes, scene: Scene, ground: Tile, tile: Tile) -> np.ndarray | None:
    """Draw the input, and return the relief to lay over the other maps if it has one."""
    filled = tile.values.get(scene.description.completes)
    if not scene.is_terrain:
        style = input_style(ground.values[INPUT])
        if filled is not None:
            style = style_of({}, filled)
        label = label_of("value", scene.attrs(INPUT))
        colour_bar(axes, _paint(axes, ground, INPUT, style), style, label)
        gaps = filled is None and np.isnan(ground.values[INPUT]).any()
        set_title(axes, "Input, with gaps in orange" if gaps else "Input")
        return None
    relief = marks.hillshade(ground, INPUT, scene.frame.aspect())
    axes.imshow(relief, extent=ground.box, origin="lower", cmap="gray", vmin=-0.1, vmax=1)
    set_title(axes, "Hillshade")
    if np.isnan(relief).any() and not scene.input_is_growing(scene.frame.box):
        _image(axes, ground, np.where(np.isnan(relief), 1, np.nan), cmap=ListedColormap([GAP]))
        set_title(axes, "Hillshade, with gaps in orange")
    return relief if filled is None else None


def _drape(axes: Axes, ground: Tile, relief: np.ndarray) -> None:
    """Darken the shaded slopes a little, so that the eye finds the landforms under the colours."""
    shadow = np.zeros((*relief.shape, 4), np.float32)
    shadow[..., 3] = np.nan_to_num(0.3 * np.clip(0.85 - relief, 0, 1))
    axes.imshow(shadow, extent=ground.box, origin="lower")


def _draw_outlines(axes: Axes, tile: Tile, name: str) -> None:
    ends = np.stack(marks.outlines(tile, name), axis=-1).reshape(-1, 2, 2)
    axes.add_collection(LineCollection(list(ends), colors="#d7191c", lw=0.8, capstyle="round"))
    set_title(axes, f"{axes.get_title('left').partition(',')[0]}, with outlines")


def _draw_ticks(axes: Axes, tile: Tile, ellipse: tuple[str, str], frame: Frame) -> None:
    across = min(max(26 / math.sqrt(_shape(frame)), 8), 60)
    ends = np.stack(marks.ticks(tile, ellipse, frame, frame.box, across), axis=-1).reshape(-1, 2, 2)
    axes.add_collection(LineCollection(list(ends), colors=INK, linewidths=1.2, capstyle="round"))
    set_title(axes, f"{axes.get_title('left')} and grain")
