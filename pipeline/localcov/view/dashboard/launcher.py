"""For a raster with no result yet: choose an estimator, preview it, and run it on the whole."""

import os
from dataclasses import replace
from typing import Any

import panel as pn

from localcov.errors import LocalcovError
from localcov.io.store.stored import Status
from localcov.methods import METHODS
from localcov.rasters.naming import identity
from localcov.run.cluster import current_client
from localcov.view.dashboard import html, widgets
from localcov.view.dashboard.advice import gathered
from localcov.view.dashboard.explorer import Explorer
from localcov.view.dashboard.form import Form
from localcov.view.dashboard.page import Page
from localcov.view.dashboard.preview import affordable, previewed
from localcov.view.dashboard.runs import Order, Run, controls_of
from localcov.view.dashboard.watch import Seen, Watch, growing
from localcov.view.opening import Options, file_of
from localcov.view.scene import Scene

_METHODS = {m.name: m for m in METHODS if m.takes_raster and m.gives_maps and not m.takes_pair}
_FORM_HEIGHT = 190
_LOOK_ONLY = "To run it, open the whole address that localcov printed, with its token."
# Panel sends a pane's HTML escaped once more, so the text is two decodings away.
_COPY = """
const text = (markup) => new DOMParser().parseFromString(markup, "text/html").body.textContent
navigator.clipboard?.writeText(text(text(command.text)))
"""


#: The latest run on each raster. It is found again after a reload, or when a cell is run again.
_RUNS: dict[str, Run] = {}


class Workshop:
    """What all pages of one dashboard share."""

    def __init__(self, scene: Scene, storage_options: Options = None) -> None:
        assert scene.source is not None
        self.scene, self.source, self.storage_options = scene, scene.source, storage_options
        self._key = identity(scene.source.variable)
        if self.run and self.run.succeeded:
            del _RUNS[self._key]

    def holds(self, scene: Scene) -> bool:
        """Whether ``scene`` is of the very same pixels."""
        return scene.source is not None and identity(scene.source.variable) == self._key

    @property
    def run(self) -> Run | None:
        return _RUNS.get(self._key)

    def start(self, order: Order) -> Run:
        """Carry out ``order``, unless another is under way. Either is returned."""
        if self.run is None or not self.run.is_running:
            _RUNS[self._key] = Run(order, self.storage_options)
        return _RUNS[self._key]


class Launcher:
    def __init__(self, page: Page, workshop: Workshop) -> None:
        self._page, self._workshop = page, workshop
        frame = workshop.scene.frame
        self._offers = {name: method.views.offer for name, method in _METHODS.items()}
        first = next(iter(_METHODS))
        start = affordable(frame.box, frame, self._offers[first].side * 2 // 3)
        self.explorer = Explorer(page, workshop.scene, start=start, above=_FORM_HEIGHT)
        titles = {
            f"{n}: {offer.topic}" if offer.topic else n: n for n, offer in self._offers.items()
        }
        self.estimator = pn.widgets.Select(label="Estimator", options=titles, width=210)
        layers = workshop.scene.layers
        made: dict[str, Any] = {}  # Methods share the widget of a control that they have in common.
        self._options = {
            name: {
                option: made.setdefault(
                    f"{option} {control}", widgets.control(option, control, layers)
                )
                for option, control in controls_of(method).items()
                if layers or not control.names_layers
            }
            for name, method in _METHODS.items()
        }
        self._widgets = list(made.values())
        self.out = pn.widgets.TextInput(label="Output", value=self._name(first), width=250)
        self.overwrite = widgets.switch("Overwrite")
        beside = {"margin": (22, 6, 5, 10), "height": 32}
        self.submit = pn.widgets.Button(label="Run on the whole raster", color="primary", **beside)
        self.cancel = pn.widgets.Button(label="Cancel", disabled=True, **beside)
        self.command, self.status = html.pane(), html.pane(margin=(2, 12, 6, 12))
        copy = pn.widgets.Button(label="Copy", margin=(4, 12, 4, 0), height=32)
        copy.js_on_click({"command": self.command}, code=_COPY)
        self._fields = [self.estimator, *self._widgets, self.out, self.overwrite]
        self.form = Form(self._fields, self.submit, self._changed, self.start)
        self.cancel.on_click(lambda _: self._cancel())
        writing = (self.out, self.overwrite, self.submit, self.cancel, self.command, copy)
        for part in () if page.may_write else writing:
            part.visible = False
        form = html.card(
            html.wrapping(*self._fields, self.submit, self.cancel, *self.form.posts),
            pn.Row(self.command, copy, sizing_mode="stretch_width"),
            self.status,
        )
        self.view = [form, *self.explorer.view]
        self._following = False
        if workshop.run is None:
            self._lock(False)
            self._preview()
        else:
            self._follow(workshop.run)

    @property
    def options(self) -> dict[str, Any]:
        """The widgets of the chosen method."""
        return self._options[self.form[self.estimator]]

    def order(self) -> Order:
        """What the fields ask for. An output that was begun is finished, unless it is overwritten
        with something else."""
        method, overwrite = _METHODS[self.form[self.estimator]], bool(self.form[self.overwrite])
        options = {name: self.form[field] for name, field in self.options.items()}
        if not self._page.may_write:  # Text may name a file.
            usual = controls_of(method)
            options |= {n: usual[n].default for n, f in self.options.items() if _is_text(f)}
        out = str(self.form[self.out] or "").strip()
        order = Order(self._workshop.source, method, options, out, {})
        try:
            begun = bool(
                self._page.may_write and out and growing(out, self._workshop.storage_options)
            )
        except (LocalcovError, OSError, ValueError):  # The run will say what is wrong with it.
            begun = False
        before = self._workshop.run
        resume = begun and (
            not overwrite or (before is not None and order.goes_on_with(before.order))
        )
        return replace(order, writing={"overwrite": overwrite, "resume": resume})

    def start(self) -> None:
        """Run what the fields ask for. If another page's run is under way, show that."""
        if self._page.may_write and not self._following:
            self._follow(self._workshop.start(self.order()))

    def _cancel(self) -> None:
        if self._page.may_write and self._workshop.run:
            self._workshop.run.cancel()

    def _name(self, estimator: str) -> str:
        stem = os.path.basename(file_of(self._workshop.source) or "").partition(".")[0]
        return f"{stem.strip('*?[]') or 'raster'}-{estimator}.zarr"

    def _changed(self, fields: list[Any]) -> None:
        if fields == [self.estimator] and self.form[self.out] in map(self._name, _METHODS):
            self.form.show({self.out: self._name(self.form[self.estimator])})
        if self._following or {*fields} <= {self.out, self.overwrite}:
            self._tell_command()
        else:
            self._preview()

    def _lock(self, running: bool) -> None:
        self._following = self.submit.disabled = running
        self.cancel.disabled = not running
        for field in self._fields:
            field.disabled = running or (_is_text(field) and not self._page.may_write)

    def _tell_command(self, order: Order | None = None) -> None:
        for control in self._widgets:
            control.visible = control in self.options.values()
        if self._page.may_write:
            self.command.object = html.tag("command", (order or self.order()).command())

    def _preview(self) -> None:
        order, scene = self.order(), self._workshop.scene
        self._tell_command(order)
        offer, advice = self._offers[order.method.name], list[str]()
        whole = affordable(scene.frame.box, scene.frame, offer.side) == scene.frame.box
        extent = "the raster" if whole else f"what is in view, up to {offer.side:,}² pixels"
        rest = "Nothing is stored until you run it." if self._page.may_write else _LOOK_ONLY
        line = self._status(f"This is a preview of {extent}. {rest}")
        self.status.object = line

        def make() -> Scene:
            with gathered(advice):
                return previewed(scene, order.result(offer.chunk), offer.side)

        def show(shown: Scene) -> None:
            if not self._following:
                self.status.object = line + html.advice(advice)
                self.explorer.show(shown, settled=False)

        self.explorer.maps.busy(True)
        self._page.later("preview", make, show, self._refused)

    def _refused(self, message: str) -> None:
        self.explorer.show(self._workshop.scene)
        self.status.object = html.tag("problem", message)

    def _follow(self, run: Run) -> None:
        def told(seen: Seen) -> None:
            done, total, _ = run.progress
            if not seen.last:
                line = html.live(self._status(str(run), done / max(total, 1)))
            elif run.failed or seen.problem:
                line = html.tag("problem", run.report if run.failed else seen.problem)
            else:
                line = self._status(str(run))
            self.status.object = line + html.advice(list(run.advice))
            if seen.last:
                self._lock(False)
                self._tell_command()

        order = run.order
        options = {self._options[order.method.name][n]: v for n, v in order.options.items()}
        self._lock(True)
        shown = {self.estimator: order.method.name, self.overwrite: order.writing["overwrite"]}
        self.form.show(shown | options | {self.out: order.out})
        self._tell_command(order)
        told(Seen(Status(False), last=not self._page.live))
        self._page.drop("preview")
        Watch(self._page, self.explorer, order.out, self._workshop.storage_options, told, run)

    def _status(self, text: str, share: float | None = None) -> str:
        if not self._page.may_write:
            return html.status(text, share)
        if (client := current_client()) is None:
            where = html.tag("note", "Runs use this machine's threads: there is no dask cluster.")
        else:
            where = html.link(client.dashboard_link or "", "Open dask's own dashboard")
        return html.status(text, share, where)


def _is_text(field: Any) -> bool:
    return isinstance(field, pn.widgets.TextInput)
