"""Which variable and layer each band of a GeoTIFF holds, since GeoTIFF knows only bands."""

import json
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from localcov.io.export.pieces import plain_attrs


class Layers(NamedTuple):
    """The bands hold the variables in order, each with its last dimension changing fastest."""

    #: For each variable, the sizes of its dimensions other than rows and columns.
    sizes: dict[str, dict[str, int]]
    #: The coordinates along those, and those of a layer that was picked out.
    coords: dict[str, xr.Variable]

    @classmethod
    def of(cls, maps: xr.Dataset) -> "Layers":
        """``maps`` have their rows and columns last."""
        sizes = {
            str(name): {str(dim): array.sizes[dim] for dim in array.dims[:-2]}
            for name, array in maps.data_vars.items()
        }
        dims = {dim for own in sizes.values() for dim in own}
        coords = {
            str(name): found.variable
            for name, found in maps.coords.items()
            if {*found.dims} <= dims and not {"crs_wkt", "GeoTransform"} & {*found.attrs}
        }
        return cls(sizes, coords)

    def to_json(self) -> str:
        coords = {name: _written(found) for name, found in self.coords.items()}
        return json.dumps({"sizes": self.sizes, "coords": coords})

    @classmethod
    def from_json(cls, text: str) -> "Layers":
        found = json.loads(text)
        coords = {
            name: xr.Variable(c["dims"], np.array(c["values"], c["dtype"]), c["attrs"])
            for name, c in found["coords"].items()
        }
        return cls(found["sizes"], coords)

    @classmethod
    def from_names(cls, names: Sequence[str]) -> "Layers":
        """By the names of the bands alone, such as ``alpha time=1999-07-31``."""
        labels: dict[str, dict[str, dict[str, None]]] = {}
        for name in names:
            variable, *parts = re.split(r" (\w+)=", name)
            own = labels.setdefault(variable, {})
            for dim, label in zip(parts[::2], parts[1::2], strict=True):
                own.setdefault(dim, {})[label] = None
        sizes = {name: {d: len(along) for d, along in own.items()} for name, own in labels.items()}
        coords = {d: xr.Variable(d, list(along)) for o in labels.values() for d, along in o.items()}
        return cls(sizes, coords)


def label_text(value: Any) -> str:
    """A layer's coordinate as it stands in a band's name."""
    if isinstance(value, np.datetime64):
        return str(np.datetime_as_string(value, unit="auto"))
    return f"{value:g}" if isinstance(value, np.floating) else str(value)


def _written(coordinate: xr.Variable) -> dict[str, Any]:
    values = coordinate.values
    if values.dtype.kind in "biuf":
        plain = values
    elif values.dtype.kind == "m":
        plain = values.astype(np.int64)
    else:
        plain = np.array([label_text(value) for value in values.flat]).reshape(values.shape)
    return {
        "dims": list(map(str, coordinate.dims)),
        "values": plain.tolist(),
        "dtype": str(values.dtype) if values.dtype.kind in "biufmM" else "str",
        "attrs": {k: v for k, v in plain_attrs(coordinate.attrs).items() if isinstance(v, str)},
    }
