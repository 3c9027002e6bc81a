"""For a raster with no result yet: choose an estimator, preview it, and run it on the whole."""

import inspect
import json
import os
import re
import time
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any

import param
from panel.reactive import ReactiveHTML

from localcov.methods import METHODS, Method
from localcov.presentation.hooks import Control
from localcov.presentation.words import printable
from localcov.rasters.dask_arrays import identity
from localcov.run.cluster import current_client
from localcov.view.dashboard import html
from localcov.view.dashboard.explorer import Explorer
from localcov.view.dashboard.page import Page, gathered
from localcov.view.dashboard.runs import Begun, Order, Run, Watch
from localcov.view.opening import Options, file_of
from localcov.view.scene import Scene

_METHODS = [m for m in METHODS if m.takes_raster and m.gives_maps and not m.takes_pair]
_FORM_HEIGHT = 190
_LOOK_ONLY = "To run it, open the whole address that localcov printed, with its token."
_BUTTONS = {
    "run": "Run on the whole raster",
    "finish": "Finish",
    "again": "Start again",
    "cancel": "Cancel",
    "copy": "Copy",
}
#: The remedies that messages give for the command, and the same for the form.
_REMEDIES = {
    "give --overwrite to": "switch on Overwrite to",
    "--overwrite and no --resume to start again": "press Start again",
    "run again with --resume to": "press Finish to",
    "give --resume to": "press Finish to",
}
#: This process's runs, in order. A new page on the same raster takes up the latest.
RUNS: list[Run] = []
#: The link to dask's dashboard, by client. Asking a lost scheduler for it would block all pages.
_LINKS: dict[str, str] = {}


class _Field:
    """An option of ``method``, or with none a field that is always shown."""

    def __init__(self, name: str, control: Control, method: str = "", fixed: bool = False) -> None:
        self.name, self.control, self.method, self.fixed = name, control, method, fixed
        self.key = f"{method} {name}".strip()
        self.label = control.label or name.capitalize().replace("_", " ")
        given = control.choices or {}
        self.choices = given if isinstance(given, dict) else {str(one): one for one in given}

    def shown(self, value: Any) -> Any:
        """The text or truth value that the browser shows for ``value``."""
        plain = value if isinstance(value, bool) else "" if value is None else str(value)
        return next((text for text, choice in self.choices.items() if choice == value), plain)

    def read(self, values: Mapping[str, Any]) -> Any:
        """The option's value. The method checks it, so text such as 500m is passed on."""
        shown = values[self.key]
        if self.fixed or shown == "":
            return self.control.default
        if self.choices or isinstance(shown, bool):
            return self.choices[shown] if self.choices else shown
        for number in int, float:
            with suppress(ValueError):
                return number(shown)
        return shown.strip()


class Form(ReactiveHTML):
    """The browser holds the fields, and each message from there brings them all.

    So what is run is what is shown, even in a notebook that was reloaded or sends changes late.
    """

    #: The fields and buttons; what the page is told; and the browser's last message. Each is one
    #: JSON text in a list, where Panel does not take it for HTML.
    spec, news, sent = param.List(), param.List(), param.List()
    _template = '<form id="form"></form>'
    _scripts = {"render": html.script("form.js"), "news": "state.show()"}  # noqa: RUF012


class Launcher:
    """The form, and under it the maps of a preview or of the run that the page follows."""

    def __init__(self, page: Page, scene: Scene, storage_options: Options = None) -> None:
        assert scene.source is not None
        self._page, self._scene, self._source = page, scene, scene.source
        self._storage_options, self._answers = storage_options, 0
        self._methods = {_title(method): method for method in _METHODS}
        start = scene.frame.limited(scene.frame.box, _METHODS[0].views.offer.side * 2 // 3)
        self.explorer = Explorer(page, scene, start=start, above=_FORM_HEIGHT)
        stem = os.path.basename(file_of(self._source) or "").partition(".")[0].strip("*?[]")
        # The name that each method's output gets unless the user gives one.
        outputs = {title: f"{stem or 'raster'}-{m.name}.zarr" for title, m in self._methods.items()}
        self._fields = [_Field("estimator", Control(next(iter(outputs)), choices=list(outputs)))]
        self._fields += [field for title in outputs for field in self._options_of(title)]
        if page.may_write:
            self._fields += [_Field("out", Control(next(iter(outputs.values())), "Output"))]
            self._fields += [_Field("overwrite", Control(False))]
        #: What the browser's fields held at its last message.
        self.values = {field.key: field.shown(field.control.default) for field in self._fields}
        key = identity(self._source.variable)
        run = next((r for r in reversed(RUNS) if identity(r.order.source.variable) == key), None)
        self.run = page.run or (None if run and run.succeeded and not page.document else run)
        self._previewed: object = None
        if self.run:
            self.values |= self._shown(self.run.order)
        fields = [
            {"key": f.key, "label": f.label, "method": f.method, "fixed": f.fixed}
            | {"value": self.values[f.key], "choices": list(f.choices) or None}
            for f in self._fields
        ]
        spec = {"fields": fields, "buttons": _BUTTONS if page.may_write else {}, "outputs": outputs}
        self.form = Form(spec=[json.dumps(spec)], margin=(6, 12), **html.WIDE)
        self.form.param.watch(page.guarded(lambda e: self.hear(**json.loads(*e.new))), "sent")
        self.begun, self.status = html.pane(visible=False), html.pane(margin=(2, 12, 6, 12))
        self.view = [html.card(self.form, self.begun, self.status), *self.explorer.view]
        self._tell(self.order())
        self._follow(self.run) if self.run else self.hear("edit")

    def _options_of(self, title: str) -> Iterator[_Field]:
        """Those that the method declares, or else each plain option of its function."""
        method, layers = self._methods[title], [*map(str, self._scene.layers)]
        controls = method.views.offer.controls or {
            name: Control(option.default)
            for name, option in inspect.signature(method.function).parameters.items()
            if isinstance(option.default, int | float | str) and name != "chunk"
        }
        for name, control in controls.items():
            if control.names_layers:
                dims = [*layers, *[",".join(layers)] * (len(layers) > 1)]
                control = control._replace(choices={"none": None} | {printable(d): d for d in dims})
            may_name_a_file = isinstance(control.default, str) and control.default != "auto"
            fixed = may_name_a_file and not (control.choices or self._page.may_write)
            if layers or not control.for_stacks:
                yield _Field(name, control, title, fixed)

    def _shown(self, order: Order) -> dict[str, Any]:
        """The fields that ask for ``order``."""
        title = _title(order.method)
        given = dict(order.options, estimator=title, out=order.out, overwrite=order.overwrite)
        return {f.key: f.shown(given[f.name]) for f in self._fields if f.method in ("", title)}

    def order(self) -> Order:
        """What the fields ask for."""
        title = self.values["estimator"]
        fields = [field for field in self._fields if field.method == title]
        options = {field.name: field.read(self.values) for field in fields}
        said = (f.name for f in fields if f.control.spelled or options[f.name] != f.control.default)
        out, overwrite = str(self.values.get("out", "")), self.values.get("overwrite") is True
        writing = out.strip().rstrip("/"), overwrite, self._storage_options
        return Order(self._source, self._methods[title], options, tuple(said), *writing)

    def hear(self, action: str, time: int = 0, values: dict[str, Any] | None = None) -> None:
        """Act on a message from the browser."""
        self._answers = time
        if self.run:
            if action == "cancel" and self._page.may_write:
                self.run.cancelled.set()
            return self._tell(self.run.order)
        self.values |= {key: value for key, value in (values or {}).items() if key in self.values}
        order = self.order()
        if action in ("run", "finish", "again") and self._page.may_write:
            RUNS.append(run := Run(order, action))
            return self._follow(run)
        self._look_at_output(order)
        if action == "hello":  # A notebook loses the changes that come before it is drawn.
            self.explorer.refresh()
        elif self._previewed != (order.method, order.options):
            self._preview(order)
        return None

    def _look_at_output(self, order: Order) -> None:
        def show(begun: Begun | None, problem: str = "") -> None:
            if not self.run:
                self._tell(order, begun, problem)

        if self._page.may_write:
            self._page.later("output", order.begun, show, lambda problem: show(None, problem))

    def _tell(self, order: Order, begun: Begun | None = None, problem: str = "") -> None:
        """Send the command, the buttons, and the fields of a run that is under way."""
        starts = ["finish"] * (not begun.differs) + ["again"] if begun else ["run"]
        writing = self.run.writing if self.run else order.writing(begun, starts[0])
        news = {
            "running": self.run and self._shown(order),
            "command": order.command(writing) if self._page.may_write else "",
            "offered": [*starts, "cancel", "copy"],
            "answers": self._answers,
            "time": time.time(),  # Even the same news is sent, as a reload may have lost it.
        }
        self.form.news = [json.dumps(news)]
        kind, text = ("advice", begun.in_words) if begun else ("problem", self._worded(problem))
        self.begun.param.update(object=html.tag(kind, text), visible=bool(text))

    def _worded(self, text: str) -> str:
        """A message, naming the form's controls where it named a command's flags."""
        for remedy, in_form in _REMEDIES.items():
            text = text.replace(remedy, in_form)
        own = (field for field in self._fields if field.method in ("", self.values["estimator"]))
        names = {f"--{field.name.replace('_', '-')}": f"“{field.label}”" for field in own}
        return re.sub(r"--[a-z][a-z-]*", lambda f: names.get(f[0], f"the command's {f[0]}"), text)

    def _preview(self, order: Order, above: str = "") -> None:
        """Show what the fields ask for. ``above`` is HTML that stays over the line about that."""
        scene, offer, advice = self._scene, order.method.views.offer, list[str]()
        whole = scene.frame.limited(scene.frame.box, offer.side) == scene.frame.box
        extent = "the raster" if whole else f"what is in view, up to {offer.side:,}² pixels"
        rest = "Nothing is stored until you run it." if self._page.may_write else _LOOK_ONLY
        self.status.object = line = above + self._status(f"This is a preview of {extent}. {rest}")
        self._previewed = order.method, order.options

        def make() -> Scene:
            with gathered(advice):
                return scene.previewing(order.result(offer.chunk), offer.side)

        def show(shown: Scene) -> None:
            self.status.object = line + html.advice(map(self._worded, advice))
            self.explorer.show(shown)

        def refused(message: str) -> None:
            self.explorer.show(scene)
            self.status.object = html.tag("problem", self._worded(message))

        self.explorer.maps.busy(True)
        self._page.later("preview", make, show, refused)

    def _follow(self, run: Run) -> None:
        def told(watch: Watch) -> None:
            done, total, _ = run.progress
            advice = html.advice(map(self._worded, list(run.advice)))
            if not watch.is_over:
                line = html.live(self._status(str(run), done / max(total, 1)))
                self.status.object = line + advice
                return self._tell(run.order)
            self.run, self._previewed = None, (run.order.method, run.order.options)
            self.values |= self._shown(run.order)
            problem = self._worded(run.report if run.failed else watch.problem)
            line = html.tag("problem", problem) if problem else self._status(self._worded(str(run)))
            self.status.object = line + advice
            self._look_at_output(run.order) if self._page.may_write else self._tell(run.order)
            if not watch.is_shown:
                self._preview(run.order, line + advice)
            if run.failed:  # Any edit then clears the message.
                self._previewed = None
            return None

        self.run = self._page.run = run
        self._page.drop("preview")
        Watch(self.explorer, run.order.out, self._storage_options, told, run)

    def _status(self, text: str, done: float | None = None) -> str:
        where = html.tag("note", "Runs use this machine's threads: there is no dask cluster.")
        if client := current_client():
            if client.id not in _LINKS:
                _LINKS[client.id] = client.dashboard_link or ""
            where = html.link(_LINKS[client.id], "Open dask's own dashboard")
        return html.status(text, done, where * self._page.may_write)


def _title(method: Method) -> str:
    return ": ".join(filter(None, [method.name, method.views.offer.topic]))
