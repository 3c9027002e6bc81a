"""Controls that several views have."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import panel as pn
import xarray as xr

from localcov.presentation.hooks import Control
from localcov.presentation.words import number, printable, title_of
from localcov.view.pyramid import Layer


def switch(label: str, value: bool = False, **options: Any) -> pn.widgets.Switch:
    return pn.widgets.Switch(label=label, value=value, margin=(28, 10, 8, 10), **options)


def offer_variables(select: pn.widgets.Select, names: Mapping[str, Mapping[Any, Any]]) -> None:
    """List variables, given with their attributes, and keep the choice if it is among them."""
    value = select.value if select.value in names else next(iter(names), None)
    options = dict(zip(_distinct(map(title_of, names, names.values())), names, strict=True))
    select.param.update(options=options, value=value, visible=bool(names))


def control(name: str, given: Control) -> pn.widgets.Widget:
    """The widget for an option of a method."""
    label, value = given.label or title_of(name, {}), given.default
    if given.choices:
        return pn.widgets.Select(label=label, options=given.choices, value=value, width=80)
    if isinstance(value, bool):
        return switch(label, value)
    if isinstance(value, str):
        return pn.widgets.TextInput(label=label, value=value, width=110)
    kind = pn.widgets.IntInput if isinstance(value, int) else pn.widgets.FloatInput
    return kind(label=label, value=value, step=given.step, width=90)


class Layers:
    """A list to choose from for each further dimension, such as time or band."""

    def __init__(self, coordinates: Mapping[Hashable, xr.DataArray]) -> None:
        self._selects = {
            dim: pn.widgets.Select(
                label=title_of(dim, {}),
                options={text: i for i, text in enumerate(_distinct(map(number, along.values)))},
                width=150,
                visible=along.size > 1,
            )
            for dim, along in coordinates.items()
        }
        self.selects = list(self._selects.values())

    @property
    def value(self) -> Layer:
        return {dim: select.value for dim, select in self._selects.items()}


def _distinct(labels: Iterable[str]) -> list[str]:
    texts = [printable(label, 60) for label in labels]
    if len(set(texts)) == len(texts):
        return texts
    return [f"{index + 1}: {text}" for index, text in enumerate(texts)]
