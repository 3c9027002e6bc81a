"""What the two maps show for a view and a choice of variable. All the reading happens here."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from localcov.presentation.words import label_of, title_of
from localcov.view import marks
from localcov.view.frame import Box
from localcov.view.pyramid import Layer, Tile
from localcov.view.scene import INPUT, Scene
from localcov.view.style import Style, as_bits, input_style, style_of

#: Screen pixels from one tick to the next.
_TICK_SPACING = 22


@dataclass(frozen=True)
class Image:
    """Values over a box. With no ``style`` they are a hillshade's brightness."""

    values: NDArray[np.float32]
    box: Box
    style: Style | None = None


@dataclass(frozen=True)
class View:
    """What the user asks to see. ``size`` is a map's width and height on the screen."""

    box: Box
    size: tuple[int, int]
    variable: str | None = None
    layer: Layer = field(default_factory=dict)
    hillshade: bool = False
    ticks: bool = False
    hide_doubtful: bool = False
    #: Set the colour limits by what is in view, and not by the whole map.
    stretch: bool = False


@dataclass
class Canvas:
    """All that is drawn. A caption is a heading and a note."""

    input: Image | None = None
    result: Image | None = None
    #: The relief whose shadows are laid over the result.
    drape: Image | None = None
    ticks: marks.Ticks | None = None
    input_caption: tuple[str, str] = ("Input", "not found: give it as the source")
    result_caption: tuple[str, str] = ("", "")


class Painter:
    """Draws views of one scene, with colour limits that stay as they are while the view moves."""

    def __init__(self, scene: Scene, *, settled: bool = True) -> None:
        self.scene = scene
        #: False if the whole map cannot be sampled once for all: it is a preview, or still grows.
        self._settled = settled
        self._styles: dict[object, Style] = {}

    def paint(self, view: View) -> Canvas:
        self.scene.refuse_if_replaced()
        canvas = Canvas()
        if self.scene.has_input:
            self._paint_input(canvas, view)
        if self.scene.maps is not None and view.variable in self.scene.names:
            self._paint_result(canvas, view, view.variable)
        return canvas

    def _paint_input(self, canvas: Canvas, view: View) -> None:
        label = label_of("height" if view.hillshade else "value", self.scene.attrs(INPUT))
        canvas.input_caption = ("Hillshade" if view.hillshade else "Input", label)
        tile = self.scene.read_input(view.box, view.size, view.layer)
        if tile is None:
            return
        if view.hillshade:
            canvas.input = canvas.drape = self._relief(tile, INPUT, view)
        else:
            values = tile.values[INPUT]
            canvas.input = Image(values.astype(np.float32), tile.box, input_style(values))

    def _paint_result(self, canvas: Canvas, view: View, name: str) -> None:
        attrs = self.scene.attrs(name)
        canvas.result_caption = (title_of(name, attrs), label_of(name, attrs))
        tile = self._read([name], view, view.size)
        if tile is None:
            return
        style = self._style(name, view, tile)
        canvas.result = Image(style.shown(tile.values[name]), tile.box, style)
        if style.classes and not style.exclusive:
            canvas.drape = None
        elif name == self.scene.description.completes and view.hillshade:
            canvas.drape = self._relief(tile, name, view)
        if view.ticks and (ellipse := self.scene.ellipse):
            few = tuple(3 * pixels / _TICK_SPACING for pixels in view.size)
            if coarse := self._read(list(ellipse), view, (few[0], few[1])):
                across = view.size[0] / _TICK_SPACING
                canvas.ticks = marks.ticks(coarse, ellipse, self.scene.frame, view.box, across)

    def _read(self, names: list[str], view: View, size: tuple[float, float]) -> Tile | None:
        assert self.scene.maps is not None
        if not view.hide_doubtful or "flags" in names or "flags" not in self.scene.names:
            return self.scene.maps.read(names, view.box, size, view.layer)
        tile = self.scene.maps.read([*names, "flags"], view.box, size, view.layer)
        if tile is None:
            return None
        hidden = as_bits(tile.values["flags"]) != 0
        values = {name: np.where(hidden, np.nan, tile.values[name]) for name in names}
        return Tile(values, tile.box, tile.step)

    def _style(self, name: str, view: View, tile: Tile) -> Style:
        attrs = self.scene.attrs(name)
        if view.stretch or not self._settled:
            return style_of(attrs, tile.values[name])
        key = name, tuple(view.layer.items())
        if key not in self._styles:
            self._styles[key] = style_of(attrs, self.scene.sample(name, view.layer))
        return self._styles[key]

    def _relief(self, tile: Tile, name: str, view: View) -> Image:
        aspect = self.scene.frame.aspect(view.box.centre[1])
        return Image(marks.hillshade(tile, name, aspect), tile.box)
