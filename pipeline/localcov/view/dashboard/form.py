"""The fields of a run. What counts is what the browser shows, and never a copy that lags behind.

A notebook sends each change of a field late and on its own, but a click at once. After a reload it
shows the fields as they first were. So each change, and each click on Run, brings all the fields.
"""

import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from typing import Any

import panel as pn

_SEND = """
const fields = [{models}].map((model) => ("active" in model ? model.active : model.value))
post.value = JSON.stringify([Date.now(), fields])
"""
# A field that is still being typed in hands over its text when it loses the focus.
_CLICK = """
let focused = document.activeElement
while (focused?.shadowRoot?.activeElement) focused = focused.shadowRoot.activeElement
focused?.blur()
if (Date.now() - JSON.parse(post.value || "[0]")[0] < 600) return
"""


class Form:
    """``changed`` hears the widgets whose values have changed, and ``sent`` of a click."""

    def __init__(
        self,
        fields: list[Any],
        button: pn.widgets.Button,
        changed: Callable[[list[Any]], object],
        sent: Callable[[], object],
    ) -> None:
        self._fields, self._changed = fields, changed
        self._values = {field: field.value for field in fields}
        edits, clicks = (pn.widgets.TextInput(visible=False) for _ in range(2))
        #: These are not seen, but must be on the page.
        self.posts = edits, clicks
        models = {f"field{index}": field for index, field in enumerate(fields)}
        send = _SEND.format(models=", ".join(models))
        for field in fields:
            field.jscallback({**models, "post": edits}, value=send)
            field.param.watch(lambda event: self._take({event.obj: event.new}), "value")
        button.js_on_click({**models, "post": clicks}, code=_CLICK + send)
        edits.param.watch(partial(self._receive, lambda: None), "value")
        clicks.param.watch(partial(self._receive, sent), "value")

    def __getitem__(self, field: Any) -> Any:
        return self._values[field]

    def show(self, values: Mapping[Any, Any]) -> None:
        """Put values into fields."""
        self._values |= values
        for field, value in values.items():
            field.value = value

    def _receive(self, then: Callable[[], object], event: Any) -> None:
        with suppress(ValueError, TypeError, KeyError):  # Nothing is run from a garbled message.
            shown = zip(self._fields, json.loads(event.new)[1], strict=True)
            values = {field: _value_of(field, value) for field, value in shown}
            self._take(values)
            then()

    def _take(self, values: Mapping[Any, Any]) -> None:
        if news := [field for field, value in values.items() if self._values[field] != value]:
            self._values |= values
            self._changed(news)


def _value_of(field: Any, shown: Any) -> Any:
    """A list's choices are text in the browser."""
    if isinstance(field, pn.widgets.Select):
        return dict(zip(field.unicode_values, field.values, strict=True))[str(shown)]
    return shown
