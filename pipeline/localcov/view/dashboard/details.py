"""The panel under the maps, which tells about the place that was clicked."""

from functools import partial
from typing import Any

import numpy as np
import panel as pn

from localcov.errors import LocalcovError
from localcov.presentation.hooks import PlaceChart
from localcov.view.dashboard import html
from localcov.view.dashboard.page import Page
from localcov.view.dashboard.spot import Spot

_SHARE = {"flex": "1 1 290px", "min-width": "0"}


class Details:
    def __init__(self, page: Page, *, charts: bool) -> None:
        self._page = page
        hint = "for its values and errors" + ", and charts of the data there" * charts
        self.values = html.pane(html.caption("Click a place on a map", hint), margin=(8, 12))
        #: By their titles. They are made at a click, since listing them imports the methods.
        self.charts: dict[str, _Chart] = {}
        self._values = pn.Column(self.values, styles=_SHARE if charts else {"max-width": "520px"})
        self._row = html.wrapping(self._values)
        self.view = html.card(self._row)

    def show(self, spot: Spot) -> None:
        """Each part appears when it is ready."""
        heading = html.heading("This place", spot.where)
        self._page.later(
            "values",
            lambda: heading + html.table(spot.values()),
            lambda markup: setattr(self.values, "object", markup),
        )
        offered = spot.charts()
        if list(offered) != list(self.charts):
            self.charts = {title: _Chart(title) for title in offered}
            self._row.objects = [self._values, *(chart.view for chart in self.charts.values())]
        for title, chart in self.charts.items():
            chart.say("working (the very first fit also compiles)")
            self._page.later(title, partial(_plotted, spot, offered[title]), chart.show, chart.fail)


class _Chart:
    def __init__(self, title: str) -> None:
        self._title = title
        self.caption = html.pane(margin=(8, 12, 0, 12))
        self.plot = pn.pane.Bokeh(sizing_mode="stretch_width", margin=(0, 12, 4, 4))
        self.view = pn.Column(self.caption, self.plot, styles=_SHARE)

    def say(self, note: str) -> None:
        self.caption.object = html.heading(self._title, note)

    def show(self, drawn: tuple[Any, str]) -> None:
        self.plot.param.update(object=drawn[0], visible=True)
        self.say(drawn[1])

    def fail(self, message: str) -> None:
        self.plot.visible = False
        self.say(message)


def _plotted(spot: Spot, offered: PlaceChart) -> tuple[Any, str]:
    from localcov.view.dashboard import charts

    chart = offered.make(spot)
    if not any(np.nan_to_num(part.y).any() for part in chart.parts):
        raise LocalcovError("nothing to draw: the input is missing or flat here")
    return charts.rendered(chart), chart.title
