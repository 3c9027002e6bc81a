"""Controls that several views have."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import panel as pn
import xarray as xr

from localcov.presentation.words import number, printable, title_of, unit_of
from localcov.view.pyramid import Layer


def switch(label: str, value: bool = False, **options: Any) -> pn.widgets.Switch:
    return pn.widgets.Switch(label=label, value=value, margin=(28, 6, 8, 8), **options)


def offer_variables(select: pn.widgets.Select, names: Mapping[str, Mapping[Any, Any]]) -> None:
    """List variables, given with their attributes, and keep the choice if it is among them."""
    value = select.value if select.value in names else next(iter(names), None)
    options = dict(zip(_distinct(map(title_of, names, names.values())), names, strict=True))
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
    def value(self) -> Layer:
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
    texts = [number(value, 7) for value in along.values]
    for name, other in along.coords.items():
        if name != along.name and other.ndim == 1 and (unit := unit_of(other.attrs)):
            texts = [
                f"{t} ({number(v, 3)} {unit})" for t, v in zip(texts, other.values, strict=True)
            ]
            break
    return _distinct(texts)


def _distinct(labels: Iterable[str]) -> list[str]:
    texts = [printable(label, 60) for label in labels]
    if len(set(texts)) == len(texts):
        return texts
    return [f"{index + 1}: {text}" for index, text in enumerate(texts)]
