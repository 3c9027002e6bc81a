"""The form of a run. The browser holds its fields, and each message from there brings them all.

So what is run is what is shown, even in a notebook that was reloaded or that sends changes late.
"""

import json
import re
from collections.abc import Mapping
from contextlib import suppress
from importlib.resources import files
from typing import Any, NamedTuple

import param
from panel.reactive import ReactiveHTML

from localcov.presentation.hooks import Control
from localcov.view.dashboard.html import SHEET

#: The text, choice or truth value in each field.
Values = Mapping[str, Any]
BUTTONS = {
    "run": "Run on the whole raster",
    "finish": "Finish",
    "again": "Start again",
    "cancel": "Cancel",
    "copy": "Copy",
}


class Field(NamedTuple):
    """An option of ``method``, or with none a field that is always shown."""

    name: str
    control: Control
    method: str = ""
    fixed: bool = False

    @property
    def key(self) -> str:
        return f"{self.method} {self.name}".strip()

    @property
    def label(self) -> str:
        return self.control.label or self.name.capitalize().replace("_", " ")

    @property
    def choices(self) -> dict[str, Any]:
        given = self.control.choices or {}
        return given if isinstance(given, dict) else {str(choice): choice for choice in given}

    def shown(self, value: Any) -> str | bool:
        """What the browser shows for ``value``."""
        named = (text for text, choice in self.choices.items() if choice == value)
        return next(
            named, value if isinstance(value, bool) else "" if value is None else str(value)
        )

    def read(self, values: Values) -> Any:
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
    """Each parameter holds one JSON text in a list, where Panel does not take it for HTML."""

    #: The fields and buttons; what the page is told; and the browser's last message.
    spec, news, sent = param.List(), param.List(), param.List()
    _template = '<form id="form"></form>'
    _scripts = {  # noqa: RUF012
        "render": files(__package__).joinpath("form.js").read_text(),
        "news": "state.show()",
    }

    @classmethod
    def of(cls, fields: list[Field], values: Values, buttons: Values, outputs: Values) -> "Form":
        """``outputs`` has the name that each method's output gets unless the user gives one."""
        rows = [
            {"key": f.key, "label": f.label, "method": f.method, "fixed": f.fixed}
            | {"value": values[f.key], "choices": list(f.choices) or None}
            for f in fields
        ]
        spec = json.dumps({"fields": rows, "buttons": buttons, "outputs": outputs})
        return cls(spec=[spec], stylesheets=[SHEET], sizing_mode="stretch_width", margin=(6, 12))


def in_form_words(message: str, fields: list[Field]) -> str:
    """``message``, naming the form's controls where it named a command's flags."""
    message = re.sub(r"(?i)give --overwrite to", "switch on Overwrite to", message)
    message = re.sub(r"--overwrite and no --resume to start again", "press Start again", message)
    message = re.sub(r"(run again with|give) --resume to", "press Finish to", message)
    labels = {f"--{field.name.replace('_', '-')}": f"“{field.label}”" for field in fields}
    return re.sub(r"--[a-z][a-z-]*", lambda f: labels.get(f[0], f"the command's {f[0]}"), message)
