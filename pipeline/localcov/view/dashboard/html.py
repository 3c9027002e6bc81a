"""The parts that pages are built from: panes, controls, and all the HTML.

Whatever is passed in is text, and is escaped here.
"""

import re
import time
from collections.abc import Hashable, Iterable, Mapping, Sequence
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
import panel as pn
import param
import xarray as xr
from matplotlib.colors import to_hex
from panel.reactive import ReactiveHTML

from localcov.presentation.words import number, printable, title_of, unit_of
from localcov.view.style import INK, Style

#: The page is light under any theme. Without the variables, Panel's fields take JupyterLab's.
PAGE = {
    "background": "#f4f6f8",
    "padding": "2px 8px 6px",
    "font-family": "system-ui, -apple-system, 'Segoe UI', Roboto, Helvetica, Arial, sans-serif",
    "color": INK,
    "color-scheme": "light",
    "--design-background-color": "white",
    "--design-background-text-color": INK,
    "--design-surface-color": "#eef1f4",
    "--design-surface-text-color": INK,
}
_CARD = {"background": "white", "border": "1px solid #dde2e8", "border-radius": "8px"}
_SHEET = files(__package__).joinpath("page.css").read_text()
_ADD = """const add = (parent, tag, properties) =>
  parent.appendChild(Object.assign(document.createElement(tag), properties))"""
#: The options of a part that is as wide as its card, and has the page's styles.
WIDE: dict[str, Any] = {"sizing_mode": "stretch_width", "stylesheets": [_SHEET]}


class Markup(ReactiveHTML):
    """Shows ``object``. In a notebook, Panel's HTML pane asks the web for styles at each change."""

    object = param.String(precedence=-1)
    #: It travels in a list, as Panel would strip a plain string of its styles.
    wrapped = param.List()
    _template = '<div id="box"></div>'
    _scripts = dict.fromkeys(("render", "wrapped"), "box.innerHTML = data.wrapped[0]")

    @param.depends("object", watch=True, on_init=True)
    def _wrap(self) -> None:
        self.wrapped = [self.object]


def pane(markup: str = "", margin: Any = (4, 12), **options: Any) -> Markup:
    """A place for the HTML that the functions below return."""
    return Markup(object=markup, margin=margin, **WIDE, **options)


def script(name: str) -> str:
    """The text of a JavaScript file, which may ``add`` an element to another."""
    return f"{_ADD}\n{files(__package__).joinpath(name).read_text()}"


class Arrival(ReactiveHTML):
    """``drawn`` is when a browser drew this in its first state. It is told once both can talk."""

    asked, answered, drawn = param.Number(), param.Number(), param.Number()
    first_asked = param.Number(precedence=-1)
    _template = '<div id="box"></div>'
    _scripts = {"render": script("arrival.js")}  # noqa: RUF012
    _scripts |= {"answered": "if (state.drawn) data.drawn = state.drawn"}

    @param.depends("asked", watch=True)
    def _answer(self) -> None:
        self.param.update(answered=self.asked, first_asked=self.first_asked or self.asked)


def share(flex: str) -> dict[str, str]:
    """The styles of a part that has this share of its row, in CSS."""
    return {"flex": flex, "min-width": "0"} if flex else {}


def card(*parts: Any, flex: str = "") -> pn.Column:
    return pn.Column(*parts, sizing_mode="stretch_width", styles=_CARD | share(flex), margin=4)


def height(css: str) -> str:
    """A style sheet that gives a figure a height, which may depend on the window's."""
    return f":host {{ height: {css} !important; flex: none !important; }}"


def wrapping(*parts: Any) -> pn.FlexBox:
    """A row that goes on below when the page is narrow."""
    return pn.FlexBox(*parts, sizing_mode="stretch_width")


def switch(label: str, value: bool = False, **options: Any) -> pn.widgets.Switch:
    return pn.widgets.Switch(label=label, value=value, margin=(28, 6, 8, 8), **options)


def offer_variables(select: pn.widgets.Select, variables: xr.Dataset) -> None:
    """List variables by their titles, and keep the choice if it is among them."""
    names, titles = list(variables), (title_of(n, own.attrs) for n, own in variables.items())
    value = select.value if select.value in names else next(iter(names), None)
    options = dict(zip(_distinct(titles), names, strict=True))
    select.param.update(options=options, value=value, visible=bool(names))


class Layers:
    """A list to choose from for each further dimension, such as time or band.

    ``spare`` lists are kept for dimensions that come later, as a notebook cannot add any.
    """

    def __init__(self, coordinates: Mapping[Hashable, xr.DataArray], spare: int = 0) -> None:
        self.selects = [pn.widgets.Select(width=120) for _ in range(len(coordinates) + spare)]
        self._selects: dict[Hashable, pn.widgets.Select] = {}
        self.offer(coordinates)

    @property
    def value(self) -> dict[Hashable, int]:
        return {dim: select.value for dim, select in self._selects.items()}

    def offer(self, coordinates: Mapping[Hashable, xr.DataArray]) -> None:
        """List these layers, and keep each choice whose label is among them."""
        chosen = {dim: select.labels[select.value] for dim, select in self._selects.items()}
        self._selects = dict(zip(coordinates, self.selects, strict=False))
        for dim, select in self._selects.items():
            options = {text: i for i, text in enumerate(_labels(coordinates[dim]))}
            value = options.get(chosen.get(dim, ""), 0)
            select.param.update(label=title_of(dim, {}), options=options, value=value)
        for select in self.selects:
            select.visible = select in self._selects.values() and len(select.options) > 1


def _labels(along: xr.DataArray) -> list[str]:
    """Each layer's coordinate, and beside it a second one that has a unit, as a lag's distance."""
    for name, other in along.coords.items():
        if name != along.name and other.ndim == 1 and (unit := unit_of(other.attrs)):
            pairs = zip(along.values, other.values, strict=True)
            return _distinct(f"{number(own, 7)} ({number(more, 3)} {unit})" for own, more in pairs)
    return _distinct(number(value, 7) for value in along.values)


def _distinct(labels: Iterable[str]) -> list[str]:
    texts = [printable(label, 60) for label in labels]
    if len(set(texts)) == len(texts):
        return texts
    return [f"{index + 1}: {text}" for index, text in enumerate(texts)]


def plain(text: object) -> str:
    """Text for a plot's label, in which Bokeh finds no TeX and HoloViews no format field."""
    return re.sub(r"([$\\])", "\\1\u200b", printable(text)).replace("{", "(").replace("}", ")")


def tag(kind: str, text: object) -> str:
    return f'<div class="{kind}">{escape(str(text))}</div>'


def caption(text: str, note: str = "") -> str:
    """A heading and a note, on one line."""
    note = "" if note.lower() == text.lower() else note
    return f'<div class="line" title="{escape(note)}">{tag("heading", text)}{escape(note)}</div>'


def heading(text: str, note: str) -> str:
    """A heading with a note below it."""
    return tag("heading", text) + tag("note", note)


def side_by_side(*markup: str) -> str:
    """What other functions here return, on one line if there is room."""
    return f'<div class="status">{"".join(markup)}</div>'


def status(text: str, done: float | None = None, markup: str = "") -> str:
    """A message, with a bar if work is under way. ``markup`` comes from another function here."""
    bar = "" if done is None else f'<progress value="{done:.4f}"></progress>'
    return side_by_side(bar, tag("text", text), markup)


def live(markup: str) -> str:
    """News that is renewed every second. The browser itself says when that has stopped."""
    remedy = "Reload the page, or run the cell again."
    silent = tag("problem silent", f"No news from localcov: the connection may be lost. {remedy}")
    news = f'<div class="fresh" data-time="{time.time()}">{markup}</div>'
    return f'<div style="position:relative">{news}{silent}</div>'


def advice(lines: Iterable[str]) -> str:
    return "".join(tag("advice", f"Warning: {line}") for line in lines)


def table(rows: Iterable[Sequence[str]]) -> str:
    """Rows of a name, a value and a hint that shows under the pointer."""
    row = '<tr title="{2}"><td>{0}</td><td>{1}</td></tr>'
    return f"<table>{''.join(row.format(*map(escape, texts)) for texts in rows)}</table>"


def link(url: str, text: str) -> str:
    if not url.startswith(("http://", "https://", "/")):
        return ""
    return f'<a href="{escape(url)}" target="_blank" rel="noopener noreferrer">{escape(text)}</a>'


def legend(style: Style | None, gap: str = "") -> str:
    """A colour bar or a key to the flags, and the colour of the ``gap``s if that is given."""
    missing = _chip(gap, "no value") if gap else ""
    if style is None:
        return missing
    if style.classes:
        chips = (
            _chip(to_hex(style.colours(index)), flag.meaning.replace("_", " "), flag.description)
            for index, flag in enumerate(style.classes)
        )
        return "".join(chips) + missing * style.exclusive
    marks = "".join(
        f'<span style="left:{style.norm(value):.1%}">{number(value, 6)}</span>'
        for value in style.marks()
    )
    ramp = ", ".join(palette(style, 24))
    bar = f'<div class="ramp" style="background:linear-gradient(to right, {ramp})"></div>'
    scale = f'<div class="scale">{bar}<div class="marks">{marks}</div></div>'
    return f'<div class="key">{scale}{missing}</div>'


def _chip(colour: str, text: str, hint: str = "") -> str:
    square = f'<i style="background:{colour}"></i>'
    return f'<span class="chip" title="{escape(hint)}">{square}{escape(text)}</span>'


def palette(style: Style, count: int = 256) -> list[str]:
    """A style's colours, for Bokeh."""
    positions = np.arange(len(style.classes)) if style.classes else np.linspace(0, 1, count)
    return [to_hex(colour) for colour in style.colours(positions)]
