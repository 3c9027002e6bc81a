"""The panel beside the maps, which tells about the place that was clicked."""

from functools import partial
from typing import Any

import numpy as np
import panel as pn

from localcov.errors import LocalcovError
from localcov.presentation.hooks import PlaceChart
from localcov.view.dashboard import html
from localcov.view.dashboard.page import Page
from localcov.view.dashboard.spot import Spot

_SHARE = {"flex": "1 1 280px", "min-width": "0"}
#: Their room is made at once: in a notebook, parts that are added later ask the web for styles.
_MOST_CHARTS = 5


class Details:
    def __init__(self, page: Page, *, charts: bool) -> None:
        self._page = page
        hint = "for its values and errors" + ", and charts of the data there" * charts
        self.values = html.pane(html.heading("Click a place on a map", hint), margin=(6, 12, 0, 12))
        #: Those on show, by their titles.
        self.charts: dict[str, _Chart] = {}
        self._slots = [_Chart() for _ in range(_MOST_CHARTS)]
        parts = pn.Column(self.values, styles=_SHARE), *(slot.view for slot in self._slots)
        self.view = html.card(html.wrapping(*parts), flex="2 1 300px")

    def show(self, spot: Spot) -> None:
        """Each part appears when it is ready."""
        heading = html.caption("This place", spot.where)
        self._page.later(
            "values",
            lambda: heading + html.table(spot.values()),
            lambda markup: setattr(self.values, "object", markup),
            lambda message: setattr(self.values, "object", heading + html.tag("problem", message)),
        )
        offered = spot.charts()
        self.charts = dict(zip(offered, self._slots, strict=False))
        for index, slot in enumerate(self._slots):
            slot.view.visible = index < len(offered)
        for index, (title, chart) in enumerate(self.charts.items()):
            if chart.title != title:
                chart.title, chart.plot.visible = title, False
            chart.say("working (the very first fit also compiles)")
            work = partial(_plotted, spot, offered[title])
            self._page.later(f"chart {index}", work, chart.show, chart.fail)


class _Chart:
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


def _plotted(spot: Spot, offered: PlaceChart) -> tuple[Any, str]:
    from localcov.view.dashboard import charts

    spot.scene.refuse_if_replaced()
    chart = offered.make(spot)
    if not any(np.nan_to_num(part.y).any() for part in chart.parts):
        raise LocalcovError("nothing to draw: the input is missing or flat here")
    return charts.rendered(chart), chart.title
