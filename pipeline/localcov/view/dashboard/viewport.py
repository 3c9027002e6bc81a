"""The part of the raster that is in view. The browser alone moves it, and reports when it rests.

Were the server to set the axes too, its answer to one notch of the wheel would undo the next.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from bokeh import models

from localcov.view.frame import Box

#: A map's width and height on the screen, until the browser has told.
_SIZE = 440, 470
#: Milliseconds that the view must rest before a new picture is asked for.
_REST = 100
# A degree of longitude shrinks towards a pole, and a window may change its shape. So the view
# keeps its centre and height, and gets the width that makes the ground look true.
_SETTLE = """
const flatness = (at) => {
  const last = flat.length - 1
  const place = Math.min(Math.max((at - bottom) / (top - bottom), 0), 1) * last
  const below = Math.min(Math.floor(place), last - 1)
  return flat[below] + (place - below) * (flat[below + 1] - flat[below])
}
const settle = () => {
  if (plot.properties.inner_width.is_unset || plot.inner_width < 50) return
  const [width, height] = [plot.inner_width, plot.inner_height]
  const fitted = ([x0, x1, y0, y1]) => {
    const [cx, cy] = [(x0 + x1) / 2, (y0 + y1) / 2], f = flatness(cy)
    const half = Math.max((x1 - x0) / width, (y1 - y0) / f / height) / 2
    return [cx - half * width, cx + half * width, cy - half * height * f, cy + half * height * f]
  }
  const [asked, ...start] = y.tags, home = fitted(start), middle = (x.start + x.end) / 2
  let view = [x.start, x.end, y.start, y.end]
  const level = fitted([middle, middle, y.start, y.end])
  const at_home = [x.reset_start, x.reset_end, y.reset_start, y.reset_end]
    .every((edge, index) => edge == view[index])
  if (at_home || asked != (plot.asked ?? 0)) view = home
  else if (Math.abs((level[1] - level[0]) / (x.end - x.start) - 1) > 0.01) view = level
  plot.asked = asked
  x.setv({start: view[0], end: view[1], reset_start: home[0], reset_end: home[1]})
  y.setv({start: view[2], end: view[3], reset_start: home[2], reset_end: home[3]})
  const report = [...view, width, height]
  if (plot.reported != String(report)) plot.tags = [Date.now(), ...report]
  plot.reported = String(report)
}
clearTimeout(plot.resting)
plot.resting = setTimeout(settle, rest)
"""


class Viewport:
    """``moved`` hears of each new `box` or `size`. ``aspect`` is as `Frame.aspect`."""

    def __init__(
        self, whole: Box, aspect: Callable[[float], float], start: Box, moved: Callable[[], None]
    ) -> None:
        self._whole, self._aspect, self._start, self._moved = whole, aspect, start, moved
        self.size = _SIZE
        self.box = home = self._fitted(start)
        self.x, self.y = (
            models.Range1d(start=low, end=high, reset_start=low, reset_end=high, syncable=False)
            for low, high in (home[:2], home[2:])
        )
        self.y.tags = [0, *start]

    def follow(self, plot: Any) -> None:
        """Take the size from ``plot``, whose ranges are `x` and `y`."""
        whole = self._whole
        flat = [1 / self._aspect(y) for y in np.linspace(whole.bottom, whole.top, 33)]
        known = {"flat": flat, "bottom": whole.bottom, "top": whole.top, "rest": _REST}
        settle = models.CustomJS(
            args={"plot": plot, "x": self.x, "y": self.y, **known}, code=_SETTLE
        )
        for model, names in (
            (self.x, ("start", "end")),
            (self.y, ("start", "end", "tags")),
            (plot, ("inner_width", "inner_height")),
        ):
            for name in names:
                model.js_on_change(name, settle)
        plot.on_change("tags", self._reported)

    def widen(self) -> None:
        """If the maps began on a part of the raster, show the whole from now on."""
        if self._start != self._whole:
            self._start = self._whole
            self.box = self._fitted(self._start)
            self.y.tags = [time.time(), *self._start]

    def _fitted(self, box: Box) -> Box:
        """At least ``box``, with a step on the ground equally long in every direction."""
        aspect = self._aspect(box.centre[1])
        width, height = self.size
        per_pixel = max(box.width / width, box.height * aspect / height)
        return Box.around(*box.centre, per_pixel * width, per_pixel * height / aspect)

    def _reported(self, attr: str, old: Any, new: Any) -> None:
        _, *edges, width, height = new
        self.box, self.size = Box(*edges), (int(width), int(height))
        self._moved()
