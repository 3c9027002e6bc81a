"""GMT's older NetCDF grid, which keeps its rows end to end in one dimension, as ETOPO1 does."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from localcov.errors import LocalcovError
from localcov.io.readers.opened import Box

if TYPE_CHECKING:
    from localcov.io.readers.cf import StoredArray

_PAIRS = "x_range", "y_range", "dimension"


def unflattened(
    arrays: Mapping[str, StoredArray], attrs: Mapping[str, Any]
) -> Mapping[str, StoredArray]:
    """A flat grid as ``z(y, x)`` with its coordinates. Any other file's arrays pass through."""
    shapes = {name: array.shape for name, array in arrays.items()}
    if len(shapes.get("z", ())) != 1 or any(shapes.get(name) != (2,) for name in _PAIRS):
        return arrays
    z = arrays["z"]
    (west, east), (south, north), sides = (arrays[n].read((slice(0, 2),)).tolist() for n in _PAIRS)
    width, height = map(int, sides)
    if min(width, height) < 1 or width * height != z.shape[0]:
        raise LocalcovError(
            f"this GMT grid declares {width} x {height} nodes and holds {z.shape[0]}: check how "
            "it was made"
        )
    # With a node offset of 1 the ranges are the cells' edges, and otherwise their centres.
    inset = 0.5 * int(z.attrs.get("node_offset", attrs.get("node_offset", 0)))
    units = str(arrays["x_range"].attrs.get("units", "")).lower()
    degrees = "degree" in units or "lon" in units or (east - west, south, north) == (360, -90, 90)

    def axis(name: str, first: float, last: float, size: int, way: str) -> StoredArray:
        centres = first + (last - first) * (np.arange(size) + inset) / (size - 1 + 2 * inset or 1)
        own = {"units": f"degrees_{way}" if degrees else units}
        return type(z)(centres.__getitem__, (name,), (size,), centres.dtype, own, (size,))

    kept = {key: value for key, value in z.attrs.items() if key != "node_offset"}
    rows = _Rows(z.read, width)
    return {
        "z": replace(
            z, read=rows, dims=("y", "x"), shape=(height, width), attrs=kept, blocks=(1, width)
        ),
        "y": axis("y", north, south, height, "north"),
        "x": axis("x", west, east, width, "east"),
    }


@dataclass(frozen=True)
class _Rows:
    read: Callable[[Box], NDArray[Any]]
    width: int

    def __call__(self, box: Box) -> NDArray[Any]:
        rows, columns = box
        flat = self.read((slice(rows.start * self.width, rows.stop * self.width),))
        return flat.reshape(-1, self.width)[:, columns]
