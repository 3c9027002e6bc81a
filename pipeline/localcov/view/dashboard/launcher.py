"""For a raster with no result yet: choose an estimator, preview it, and run it on the whole."""

import os
from dataclasses import dataclass
from typing import Any

import panel as pn

from localcov.errors import LocalcovError
from localcov.io.store.stored import Status
from localcov.methods import METHODS
from localcov.run.executors import current_client
from localcov.view.dashboard import html, widgets
from localcov.view.dashboard.explorer import Explorer
from localcov.view.dashboard.page import Page
from localcov.view.dashboard.preview import affordable, previewed
from localcov.view.dashboard.runs import Order, Run, controls_of
from localcov.view.dashboard.watch import Watch, growing
from localcov.view.opening import Options, file_of
from localcov.view.scene import Scene

_METHODS = {m.name: m for m in METHODS if m.takes_raster and m.gives_maps}
# Panel sends a pane's HTML escaped once more, so the text is two decodings away.
_COPY = """
const text = (markup) => new DOMParser().parseFromString(markup, "text/html").body.textContent
navigator.clipboard?.writeText(text(text(command.text)))
"""


@dataclass
class Workshop:
    """What all pages of one dashboard share, so that a reload finds its run again."""

    scene: Scene
    storage_options: Options = None
    run: Run | None = None


class Launcher:
    def __init__(self, page: Page, workshop: Workshop) -> None:
        self._page, self._workshop = page, workshop
        frame = workshop.scene.frame
        self._offers = {name: method.views.offer for name, method in _METHODS.items()}
        first = next(iter(_METHODS))
        start = affordable(frame.box, frame, self._offers[first].side * 2 // 3)
        self.explorer = Explorer(page, workshop.scene, start=start)
        titles = {
            f"{n}: {offer.topic}" if offer.topic else n: n for n, offer in self._offers.items()
        }
        self.estimator = pn.widgets.Select(label="Estimator", options=titles, width=210)
        made: dict[str, Any] = {}  # Methods share the widget of a control that they have in common.
        self._options = {
            name: {
                option: made.setdefault(f"{option} {control}", widgets.control(option, control))
                for option, control in controls_of(method).items()
            }
            for name, method in _METHODS.items()
        }
        self._widgets = list(made.values())
        self.out = pn.widgets.TextInput(label="Output", value=self._name(first), width=250)
        self.overwrite = widgets.switch("Overwrite")
        beside = {"margin": (22, 6, 5, 10), "height": 32}
        self.submit = pn.widgets.Button(label="Run on the whole raster", color="primary", **beside)
        self.cancel = pn.widgets.Button(label="Cancel", visible=False, **beside)
        self.command, self.status = html.pane(), html.pane(margin=(2, 12, 6, 12))
        copy = pn.widgets.Button(label="Copy", margin=(4, 12, 4, 0), height=32)
        copy.js_on_click({"command": self.command}, code=_COPY)
        controls = (self.estimator, *self._widgets, self.out, self.overwrite)
        form = html.card(
            html.wrapping(*controls, self.submit, self.cancel),
            pn.Row(self.command, copy, sizing_mode="stretch_width"),
            self.status,
        )
        self.view = [form, *self.explorer.view]

        self.estimator.param.watch(self._renamed, "value")
        for control in (self.estimator, *self._widgets):
            control.param.watch(lambda _: self._preview(), "value")
        for control in (self.out, self.overwrite):
            control.param.watch(lambda _: self._tell_command(), "value")
        self.submit.on_click(lambda _: self._submit())
        self.cancel.on_click(lambda _: workshop.run.cancel() if workshop.run else None)
        if workshop.run is None:
            self._preview()
        else:
            self._restore(workshop.run.order)
            self._follow(workshop.run)

    @property
    def options(self) -> dict[str, Any]:
        """The widgets of the chosen method."""
        return self._options[self.estimator.value]

    def order(self) -> Order:
        """What the controls ask for. An output that was begun is finished, unless overwritten."""
        name, out = self.estimator.value, (self.out.value or "").strip()
        options = {option: control.value for option, control in self.options.items()}
        try:
            begun = bool(out and growing(out, self._workshop.storage_options))
        except (LocalcovError, OSError):  # Submitting will say what is wrong with it.
            begun = False
        writing = {"overwrite": self.overwrite.value, "resume": begun and not self.overwrite.value}
        assert self._workshop.scene.source is not None
        return Order(self._workshop.scene.source, _METHODS[name], options, out, writing)

    def _name(self, estimator: str) -> str:
        assert self._workshop.scene.source is not None
        stem = os.path.basename(file_of(self._workshop.scene.source) or "").partition(".")[0]
        return f"{stem.strip('*?[]') or 'raster'}-{estimator}.zarr"

    def _renamed(self, change: Any) -> None:
        if self.out.value == self._name(change.old):
            self.out.value = self._name(change.new)

    def _restore(self, order: Order) -> None:
        self.estimator.disabled = True  # So that no preview is made.
        self.estimator.value, self.out.value = order.method.name, order.out
        for name, value in order.options.items():
            self.options[name].value = value
        self._tell_command()

    def _tell_command(self) -> None:
        order = self.order()
        for control in self._widgets:
            control.visible = control in self.options.values()
        self.command.object = html.tag("command", order.command())

    def _preview(self) -> None:
        self._tell_command()
        if self.estimator.disabled:
            return
        order, offer, scene = self.order(), self._offers[self.estimator.value], self._workshop.scene
        whole = affordable(scene.frame.box, scene.frame, offer.side) == scene.frame.box
        extent = "the raster" if whole else f"what is in view, up to {offer.side:,}² pixels"
        self._tell(f"This is a preview of {extent}. Nothing is stored until you run it.")
        self.explorer.maps.busy(True)
        self._page.later(
            "preview",
            lambda: previewed(scene, order.result(offer.chunk), offer.side),
            lambda shown: self.explorer.show(shown, settled=False),
            self._refused,
        )

    def _refused(self, message: str) -> None:
        self.explorer.show(self._workshop.scene)
        self.status.object = html.tag("problem", message)

    def _submit(self) -> None:
        run = self._workshop.run
        if run is None or not run.is_running:
            run = self._workshop.run = Run(self.order(), self._workshop.storage_options)
        self._follow(run)

    def _follow(self, run: Run) -> None:
        def told(_: Status, last: bool) -> None:
            for control in (self.estimator, *self._widgets, self.out, self.overwrite):
                control.disabled = not last
            self.submit.visible, self.cancel.visible = last, not last
            done, total, _left = run.progress
            self._tell(str(run), None if last else done / max(total, 1))
            if last:
                self._tell_command()

        told(Status(False), False)
        Watch(self._page, self.explorer, run.order.out, self._workshop.storage_options, told, run)

    def _tell(self, text: str, share: float | None = None) -> None:
        client = current_client()
        if client is None:
            where = html.tag("note", "Runs use this machine's threads: there is no dask cluster.")
        else:
            where = html.link(client.dashboard_link or "", "Open dask's own dashboard")
        self.status.object = html.status(text, share, where)
