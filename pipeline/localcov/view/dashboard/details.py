"""The panel under the maps, which tells about the place that was clicked."""

from functools import partial
from typing import Any

import numpy as np
import panel as pn

from localcov.errors import LocalcovError
from localcov.view.dashboard import html
from localcov.view.dashboard.page import Page
from localcov.view.dashboard.spot import Spot

#: By the name that `Spot` and `charts` have for it.
_CHARTS = {
    "profile": "Profile across the gap",
    "variogram": "Local variogram by direction",
    "spectrum": "Local periodogram",
}
_SHARE = {"flex": "1 1 290px", "min-width": "0"}


class Details:
    def __init__(self, page: Page, *, charts: bool) -> None:
        self._page = page
        hint = "for its values and errors" + ", its variogram and its periodogram" * charts
        self.values = html.pane(html.caption("Click a place on a map", hint), margin=(8, 12))
        self.charts = {name: _Chart(title) for name, title in _CHARTS.items() if charts}
        values = pn.Column(self.values, styles=_SHARE if charts else {"max-width": "520px"})
        columns = (chart.view for chart in self.charts.values())
        self.view = html.card(html.wrapping(values, *columns))

    def show(self, spot: Spot) -> None:
        """Each part appears when it is ready."""
        heading = html.heading("This place", spot.where)
        self._page.later(
            "values",
            lambda: heading + html.table(spot.values()),
            lambda markup: setattr(self.values, "object", markup),
        )
        for name, chart in self.charts.items():
            chart.view.visible = name != "profile" or spot.is_fill
            if chart.view.visible:
                chart.say("working (the very first fit also compiles)")
                self._page.later(name, partial(_plotted, spot, name), chart.show, chart.fail)


class _Chart:
    def __init__(self, title: str) -> None:
        self._title = title
        self.caption = html.pane(margin=(8, 12, 0, 12))
        self.plot = pn.pane.Bokeh(sizing_mode="stretch_width", margin=(0, 12, 4, 4))
        self.view = pn.Column(self.caption, self.plot, styles=_SHARE, visible=False)

    def say(self, note: str) -> None:
        self.caption.object = html.heading(self._title, note)

    def show(self, drawn: tuple[Any, str]) -> None:
        self.plot.param.update(object=drawn[0], visible=True)
        self.say(drawn[1])

    def fail(self, message: str) -> None:
        self.plot.visible = False
        self.say(message)


def _plotted(spot: Spot, name: str) -> tuple[Any, str]:
    from localcov.view.dashboard import charts

    found, note = getattr(spot, name)()
    if not any(np.nan_to_num(values).any() for values in found.data_vars.values()):
        raise LocalcovError("nothing to draw: the input is missing or flat here")
    return getattr(charts, name)(found), note
