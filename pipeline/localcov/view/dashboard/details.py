"""Charts that are made in the background, and the panel that tells about a chosen place."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import panel as pn

from localcov.errors import LocalcovError
from localcov.presentation.charts import Chart, Curve
from localcov.view.dashboard import html
from localcov.view.dashboard.page import Page
from localcov.view.dashboard.readout import Row

_SHARE = {"flex": "1 1 280px", "min-width": "0"}
#: Their room is made at once: in a notebook, parts that are added later ask the web for styles.
_MOST_CHARTS = 5


class Details:
    """The values and charts of a place."""

    def __init__(self, page: Page, prompt: str, hint: str) -> None:
        self._page = page
        self.values = html.pane(html.heading(prompt, hint), margin=(6, 12, 0, 12))
        #: Those on show, by their titles.
        self.charts: dict[str, _Slot] = {}
        self._slots = [_Slot() for _ in range(_MOST_CHARTS)]
        parts = pn.Column(self.values, styles=_SHARE), *(slot.view for slot in self._slots)
        self.view = html.card(html.wrapping(*parts), flex="2 1 300px")

    def show(
        self,
        caption: tuple[str, str],
        values: Callable[[], list[Row]],
        charts: Mapping[str, Callable[[], Chart]],
    ) -> None:
        """Each part appears when it is ready."""
        heading = html.caption(*caption)
        self._page.read(
            "values",
            lambda: heading + html.table(values()),
            lambda markup: setattr(self.values, "object", markup),
            lambda message: setattr(self.values, "object", heading + html.tag("problem", message)),
        )
        self.charts = dict(zip(charts, self._slots, strict=False))
        for index, slot in enumerate(self._slots):
            slot.view.visible = index < len(charts)
        for index, (title, slot) in enumerate(self.charts.items()):
            if slot.title != title:
                slot.title, slot.plot.visible = title, False
            slot.say("working (the very first fit also compiles)")
            self._page.read(f"chart {index}", partial(_drawn, charts[title]), slot.show, slot.fail)


class Gallery:
    """The charts and the summary that a result has as a whole."""

    def __init__(self, page: Page, height: int = 300) -> None:
        self._page, self._height = page, height
        self.slots, self.summary = [_Slot() for _ in range(_MOST_CHARTS)], html.pane()
        self.view = html.card(html.wrapping(*(slot.view for slot in self.slots)), self.summary)
        self.view.visible = False

    def show(self, make: Callable[[], tuple[Sequence[Chart], str]]) -> None:
        """``make`` gives the charts, and the summary as HTML."""

        def work() -> tuple[list[tuple[Any, str]], str]:
            charts, summary = make()
            if not charts:  # HoloViews is slow to import.
                return [], summary
            from localcov.view.dashboard.charts import can_draw, rendered

            return [(rendered(c, self._height), c.title) for c in charts if can_draw(c)], summary

        self._page.read("gallery", work, self._show)

    def _show(self, found: tuple[list[tuple[Any, str]], str]) -> None:
        drawn, self.summary.object = found
        self.view.visible = any(found)
        for index, slot in enumerate(self.slots):
            slot.view.visible = index < len(drawn)
        for slot, (figure, slot.title) in zip(self.slots, drawn, strict=False):
            slot.show((figure, ""))


class _Slot:
    def __init__(self) -> None:
        self.title = ""
        self.caption = html.pane(margin=(6, 12, 0, 12))
        self.plot = pn.pane.Bokeh(sizing_mode="stretch_width", margin=(0, 8, 2, 2))
        self.view = pn.Column(self.caption, self.plot, styles=_SHARE, visible=False)

    def say(self, note: str) -> None:
        self.caption.object = html.side_by_side(
            html.tag("heading", self.title), html.tag("note", note)
        )

    def show(self, drawn: tuple[Any, str]) -> None:
        self.plot.param.update(object=drawn[0], visible=True)
        self.say(drawn[1])

    def fail(self, message: str) -> None:
        self.plot.visible = False
        self.say(message)


def _drawn(make: Callable[[], Chart]) -> tuple[Any, str]:
    from localcov.view.dashboard import charts

    chart = make()
    if not any(np.nan_to_num(part.y).any() for part in chart.parts if isinstance(part, Curve)):
        raise LocalcovError("nothing to draw: the values are missing or flat here")
    return charts.rendered(chart), chart.title
