"""What the two maps show for a view and a choice of variable. All the reading happens here."""

from collections.abc import Collection, Hashable
from dataclasses import dataclass, field, replace

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from localcov.metadata.description import Kind, Meaning
from localcov.presentation.words import label_of, layer_of, title_of
from localcov.view import marks
from localcov.view.frame import Box
from localcov.view.pyramid import Layer, Tile
from localcov.view.scene import INPUT, Scene
from localcov.view.style import BLANK, Style, as_bits, input_style, style_of

#: Screen pixels from one tick to the next.
_TICK_SPACING = 22


@dataclass(frozen=True)
class Image:
    """Values over a box. With no ``style`` they are a hillshade's brightness."""

    values: NDArray[np.float32]
    box: Box
    style: Style | None = None
    #: The colour of missing values, if they need not be gaps.
    gap: str = ""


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
    outlines: marks.Ticks | None = None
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
        canvas = Canvas()
        if self.scene.has_input:
            self._paint_input(canvas, view)
        if self.scene.maps is not None and view.variable in self.scene.names:
            self._paint_result(canvas, view, view.variable)
        return canvas

    def _paint_input(self, canvas: Canvas, view: View) -> None:
        label = label_of("height" if view.hillshade else "value", self.scene.attrs(INPUT))
        label = "this is not known to be the result's input" if self.scene.is_doubted else label
        source = self.scene.source
        layer = self._layer(view, () if source is None else source.dims)
        canvas.input_caption = (("Hillshade" if view.hillshade else "Input") + layer, label)
        tile = self.scene.read_input(view.box, view.size, view.layer)
        if tile is None:
            return
        if view.hillshade:
            canvas.input = canvas.drape = self._relief(tile, INPUT, view)
        else:
            values = tile.values[INPUT]
            canvas.input = Image(values.astype(np.float32), tile.box, input_style(values))
        if self.scene.input_is_growing(view.box):
            canvas.input = replace(canvas.input, gap=BLANK)
            canvas.input_caption = canvas.input_caption[0], "drawn from afar as the run gets there"

    def _layer(self, view: View, dims: Collection[Hashable]) -> str:
        """The date, band and so on that are shown, to follow a title."""
        labels = xr.Dataset(coords=self.scene.layers)
        said = layer_of(labels, {dim: index for dim, index in view.layer.items() if dim in dims})
        return f", {said}" * bool(said)

    def _paint_result(self, canvas: Canvas, view: View, name: str) -> None:
        assert self.scene.maps is not None
        attrs, dims = self.scene.attrs(name), self.scene.maps.full[name].dims
        canvas.result_caption = (
            title_of(name, attrs) + self._layer(view, dims),
            label_of(name, attrs),
        )
        tile = self._read([name], view, view.size)
        if tile is None:
            return
        style = self._style(name, view, tile)
        canvas.result = Image(style.shown(tile.values[name]), tile.box, style)
        if style.classes and not style.exclusive:
            canvas.drape = None
        elif self.scene.description.completes and Meaning.read(attrs).kind is Kind.VALUE:
            canvas.drape = self._relief(tile, name, view) if view.hillshade else None
        if view.ticks and (units := self.scene.units):
            own = tile if name == units else self._read([units], view, view.size)
            canvas.outlines = marks.outlines(own, units) if own else None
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
