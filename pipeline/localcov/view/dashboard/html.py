"""All the HTML of the dashboard. Whatever is passed in is text, and is escaped here."""

import re
import time
from collections.abc import Iterable, Sequence
from html import escape
from importlib.resources import files
from typing import Any

import numpy as np
import panel as pn
from matplotlib.colors import to_hex

from localcov.presentation.words import number, printable
from localcov.view.style import INK, Style

FONT = "system-ui, -apple-system, 'Segoe UI', Roboto, Helvetica, Arial, sans-serif"
#: The page is light under any theme. Without the variables, Panel's fields take JupyterLab's.
PAGE = {
    "background": "#f4f6f8",
    "padding": "2px 8px 6px",
    "font-family": FONT,
    "color": INK,
    "color-scheme": "light",
    "--design-background-color": "white",
    "--design-background-text-color": INK,
    "--design-surface-color": "#eef1f4",
    "--design-surface-text-color": INK,
}
_CARD = {"background": "white", "border": "1px solid #dde2e8", "border-radius": "8px"}
SHEET = files(__package__).joinpath("page.css").read_text()


class _Pane(pn.pane.HTML):
    """Changes its text alone. In a notebook, Panel would also ask the web for style sheets."""

    priority = False

    def _update(self, ref: str, model: Any) -> None:
        model.text = escape(self.object)


def pane(markup: str = "", **options: Any) -> pn.pane.HTML:
    """A place for what the functions below return."""
    options = {"sizing_mode": "stretch_width", "margin": (4, 12), **options}
    return _Pane(markup, disable_math=True, stylesheets=[SHEET], **options)


def card(*parts: Any, flex: str = "") -> pn.Column:
    """``flex`` is its share of a `wrapping` row, in CSS."""
    styles = _CARD | ({"flex": flex, "min-width": "0"} if flex else {})
    return pn.Column(*parts, sizing_mode="stretch_width", styles=styles, margin=4)


def height(css: str) -> str:
    """A style sheet that gives a figure a height, which may depend on the window's."""
    return f":host {{ height: {css} !important; flex: none !important; }}"


def wrapping(*parts: Any) -> pn.FlexBox:
    """A row that goes on below when the page is narrow."""
    return pn.FlexBox(*parts, sizing_mode="stretch_width")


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


def status(text: str, share: float | None = None, markup: str = "") -> str:
    """A message, with a bar if work is under way. ``markup`` comes from another function here."""
    bar = "" if share is None else f'<progress value="{share:.4f}"></progress>'
    return f'<div class="status">{bar}{tag("text", text)}{markup}</div>'


def live(markup: str) -> str:
    """News that is renewed every second. The browser itself says when that has stopped."""
    line = (
        "No news from localcov: the connection may be lost. Reload the page, or run the cell again."
    )
    news = f'<div class="fresh" data-time="{time.time()}">{markup}</div>'
    return f'<div style="position:relative">{news}{tag("problem silent", line)}</div>'


def advice(lines: Iterable[str]) -> str:
    return "".join(tag("advice", f"Warning: {line}") for line in lines)


def table(rows: Iterable[Sequence[str]]) -> str:
    """Rows of a name, a value and a hint that shows under the pointer."""
    cells = (
        f'<tr title="{escape(hint)}"><td>{escape(name)}</td><td>{escape(value)}</td></tr>'
        for name, value, hint in rows
    )
    return f"<table>{''.join(cells)}</table>"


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
        return "".join(
            _chip(to_hex(style.colours(index)), flag.meaning.replace("_", " "), flag.description)
            for index, flag in enumerate(style.classes)
        )
    marks = "".join(
        f'<span style="left:{style.share(value):.1%}">{number(value, 6)}</span>'
        for value in style.marks()
    )
    ramp = ", ".join(palette(style, 24))
    return (
        '<div class="key"><div class="scale">'
        f'<div class="ramp" style="background:linear-gradient(to right, {ramp})"></div>'
        f'<div class="marks">{marks}</div></div>{missing}</div>'
    )


def _chip(colour: str, text: str, hint: str = "") -> str:
    square = f'<i style="background:{colour}"></i>'
    return f'<span class="chip" title="{escape(hint)}">{square}{escape(text)}</span>'


def palette(style: Style, count: int = 256) -> list[str]:
    """A style's colours, for Bokeh."""
    positions = np.arange(len(style.classes)) if style.classes else np.linspace(0, 1, count)
    return [to_hex(colour) for colour in style.colours(positions)]
