"""All the HTML of the dashboard. Whatever is passed in is text, and is escaped here."""

import re
import time
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

import numpy as np
import panel as pn
from matplotlib.colors import to_hex

from localcov.presentation.words import number, printable
from localcov.view.style import FAINT, INK, SERIES, Style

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
#: Seconds after which a line of progress that has not been renewed is no longer believed.
_SILENCE = 15
_CSS = f"""
:host {{ font: 13px/1.45 {FONT}; color: {INK}; }}
.title {{ font-size: 18px; font-weight: 650; overflow-wrap: anywhere; }}
.heading {{ font-size: 14px; font-weight: 650; }}
.note {{ color: {FAINT}; }}
.line {{ white-space: nowrap; overflow: hidden; text-overflow: ellipsis; color: {FAINT}; }}
.line .heading {{ display: inline; color: {INK}; margin-right: 8px; }}
.status {{ display: flex; flex-wrap: wrap; gap: 2px 14px; align-items: baseline; }}
.status .text {{ flex: 1 1 300px; white-space: pre-line; }}
progress {{ width: 220px; accent-color: {SERIES[0]}; }}
.busy {{ height: 3px; opacity: 0; animation: sweep 1.2s 0.3s linear infinite;
  background: linear-gradient(to right, #0000, {SERIES[0]}, #0000) 0 0 / 30% 100% no-repeat; }}
@keyframes sweep {{ from {{ opacity: 1; background-position: -50%; }}
  to {{ opacity: 1; background-position: 150%; }} }}
.problem {{ background: #fde8e8; border-left: 3px solid #b3261e; padding: 6px 10px; color: #8c1d18;
  font-weight: 600; }}
.problem::before {{ content: "✕  "; white-space: pre; }}
.advice {{ background: #fdf6e3; border-left: 3px solid {SERIES[4]}; padding: 6px 10px;
  margin-top: 4px; }}
.fresh {{ animation: gone 0s {_SILENCE}s forwards; }}
.silent {{ visibility: hidden; position: absolute; top: 0;
  animation: shown 0s {_SILENCE}s forwards; }}
@keyframes gone {{ to {{ visibility: hidden; }} }}
@keyframes shown {{ to {{ visibility: visible; }} }}
.command {{ font-family: ui-monospace, Menlo, Consolas, monospace; background: #f1f4f7;
  border-radius: 4px; padding: 7px 10px; overflow-wrap: anywhere; user-select: all; }}
table {{ border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }}
td {{ padding: 1px 0; border-bottom: 1px solid #edf0f3; vertical-align: top; }}
td:first-child {{ white-space: nowrap; }}
td + td {{ text-align: right; padding-left: 12px; font-weight: 550; }}
.key {{ display: flex; gap: 20px; align-items: start; }}
.scale {{ flex: 1; }}
.key .chip {{ margin: -3px 0 0; }}
.ramp {{ height: 10px; border-radius: 2px; }}
.marks {{ position: relative; height: 18px; font-size: 11px; color: {FAINT}; }}
.marks span {{ position: absolute; transform: translateX(-50%); white-space: nowrap; }}
.chip {{ display: inline-block; margin-right: 12px; font-size: 11px; white-space: nowrap; }}
.chip i {{ display: inline-block; width: 10px; height: 10px; margin-right: 4px;
  border: 1px solid #c5ccd3; vertical-align: -2px; }}
a {{ color: {SERIES[0]}; }}
"""


class _Pane(pn.pane.HTML):
    """Changes its text alone. In a notebook, Panel would also ask the web for style sheets."""

    priority = False

    def _update(self, ref: str, model: Any) -> None:
        model.text = escape(self.object)


def pane(markup: str = "", **options: Any) -> pn.pane.HTML:
    """A place for what the functions below return."""
    options = {"sizing_mode": "stretch_width", "margin": (4, 12), **options}
    return _Pane(markup, disable_math=True, stylesheets=[_CSS], **options)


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
