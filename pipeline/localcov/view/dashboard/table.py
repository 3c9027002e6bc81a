"""A table of places or zones, which the browser searches and sorts."""

import json
import math
from collections.abc import Callable, Hashable
from importlib.resources import files
from typing import Any

import numpy as np
import param
import xarray as xr
from panel.reactive import ReactiveHTML

from localcov.ground.polygons import GEOMETRY
from localcov.metadata.description import error_of
from localcov.metadata.flags import read_flags
from localcov.presentation.words import axis_label, printable, title_of
from localcov.view.dashboard import html
from localcov.view.plots.points import coordinates
from localcov.view.style import as_bits


class Table(ReactiveHTML):
    """Bokeh's own table cannot be drawn inside a layout that wraps."""

    #: One JSON text in a list, as in `Form`; and the chosen row, which either side may set.
    columns, row = param.List(), param.Integer(-1)
    _template = '<div id="box"></div>'
    _scripts = {  # noqa: RUF012
        "render": files(__package__).joinpath("table.js").read_text(),
        "columns": "state.load()",
        "row": "state.show()",
    }

    @classmethod
    def of(cls, chosen: Callable[[Any], None]) -> "Table":
        """``chosen`` hears of each new ``row``."""
        table = cls(stylesheets=[html.SHEET], sizing_mode="stretch_width", margin=(0, 12, 8, 12))
        table.param.watch(chosen, "row")
        return table

    def fill(self, layer: xr.Dataset, dim: Hashable) -> None:
        """A row's name comes first, then each value with its error, and then its other labels."""
        labels = _labels(layer, dim)
        errors = {name: error_of(name, layer.data_vars) for name in layer.data_vars}
        titles = {name: title_of(name, {}) for name in naming(layer, dim)}
        for name in (name for name in errors if name not in errors.values()):
            titles[name] = axis_label(title_of(name, layer[name].attrs), layer[name])
            titles |= {errors[name]: "± error"} if errors[name] else {}
        titles |= {name: title_of(name, {}) for name in labels}
        columns = [
            {"title": title, "label": name in labels, "cells": _cells(layer[name])}
            for name, title in titles.items()
        ]
        self.columns = [json.dumps(columns)]


def naming(result: xr.Dataset, dim: Hashable) -> list[Hashable]:
    """What a row is known by: its name, or else its x and y."""
    labels = _labels(result, dim)
    names = [name for name in labels if name == dim or result[name].dtype.kind in "OTU"]
    return names[:1] or [axis.name for axis in coordinates(result)]


def _labels(result: xr.Dataset, dim: Hashable) -> list[Hashable]:
    labels = [n for n, c in result.coords.items() if c.dims == (dim,) and n != GEOMETRY]
    if dim in labels:
        return [dim, *(n for n in labels if not np.array_equal(result[n], result[dim]))]
    return labels


def _cells(values: xr.DataArray) -> list[Any]:
    if values.name == "flags":
        codes, at = np.unique(as_bits(values.values), return_inverse=True)
        flags = read_flags(values.attrs)
        words = [", ".join(f.meaning for f in flags if code & f.mask) for code in codes]
        return [words[index].replace("_", " ") for index in at]
    if values.dtype.kind in "fiu":
        return [value if math.isfinite(value) else None for value in values.values.tolist()]
    return [printable(value) for value in values.values]
