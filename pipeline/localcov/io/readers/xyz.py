"""Grids written as lines of x, y and z, in any order and with any nodes left out."""

import io
import re
from functools import lru_cache, partial
from typing import Any

import numpy as np
import pandas as pd
from affine import Affine

from localcov.errors import LocalcovError
from localcov.ground import coordinates
from localcov.ground.grid import Grid
from localcov.io.location import Location
from localcov.io.readers.formats import with_sidecars
from localcov.io.readers.opened import Box, Opened, Request, WhichVariable
from localcov.numerics import Array, Floats, Integers
from localcov.rasters.decoding import Decoding

#: Points that fill a smaller share of their lattice are scattered, with rounded coordinates.
_LEAST_FILLED = 0.01
_SCATTERED = (
    "its points do not lie on an even grid: save them as a .csv with the heading x,y,z and "
    "interpolate them with localcov krige"
)


def open_xyz(location: Location, request: Request) -> Opened:
    if request.var is not None:
        raise WhichVariable("it holds one grid with no name: leave out --var")
    request.chosen_layers(1)  # It refuses any other band.
    values, transform = _gridded(location, location.stamp)
    grid = with_sidecars(Grid(("y", "x"), (len(values), values.shape[1]), transform), location)
    decoding = Decoding(values.dtype).with_nodata(request.nodata)
    read = partial(_read_box, location, location.stamp, decoding)
    return Opened(read, grid.dims, grid.shape, decoding.dtype, grid.shape, decoding, grid.coords())


def _read_box(location: Location, stamp: str, decoding: Decoding, box: Box) -> Array:
    return decoding(_gridded(location, stamp)[0][box].copy())


@lru_cache(maxsize=9)
def _gridded(location: Location, stamp: str) -> tuple[Floats, Affine]:
    """A file's values and transform. Text can only be read whole, so the last few are cached."""
    x, y, z = _columns(location)
    (columns, left, dx), (rows, bottom, dy) = _lattice(x), _lattice(y)
    dx, dy = dx or dy or 1.0, dy or dx or 1.0
    height, width = int(rows.max()) + 1, int(columns.max()) + 1
    if len(z) < _LEAST_FILLED * height * width:
        raise LocalcovError(_SCATTERED)
    values = np.full((height, width), np.nan)
    values[rows, columns] = z
    if not np.array_equal(values[rows, columns], z, equal_nan=True):
        raise LocalcovError("it gives several values for one place: keep one of each")
    if (np.diff(rows) >= 0).all():  # Written row by row from the south, which is kept.
        return values, Affine(dx, 0, left - dx / 2, 0, dy, bottom - dy / 2)
    return values[::-1], Affine(dx, 0, left - dx / 2, 0, -dy, bottom + (height - 0.5) * dy)


def _columns(location: Location) -> Floats:
    lines = location.read(0, 2**16).decode("utf-8-sig", "replace").splitlines()
    start = next((n for n, line in enumerate(lines) if re.match(r"\s*[-+.]*\d", line)), None)
    if start is None:
        raise LocalcovError("it has no lines of x, y and z: check the file")
    line = lines[start].strip()
    spaced = len(re.split(r"(?<![,\s])\s+(?![,\s])", line)) >= 3
    separator = ";" if ";" in line else r"\s+" if spaced else ","
    decimal = "," if separator != "," and any("," in s for s in lines[start:]) else "."
    heading = re.findall(r"[^\W\d]+", lines[start - 1]) if start else []
    axes = [coordinates.axis_of(name) for name in heading[:3]]
    order = [0, 1, 2]
    if len(axes) == 3 and {*axes} == {"x", "y", None}:
        order = [axes.index(axis) for axis in ("x", "y", None)]
    layout: dict[str, Any] = {"sep": separator, "decimal": decimal, "skiprows": start}
    layout |= {"skipinitialspace": True, "comment": "#"}
    with io.TextIOWrapper(location.open(), "utf-8-sig", "replace") as text:
        try:
            table = pd.read_csv(text, header=None, usecols=range(3), dtype=float, **layout)
        except ValueError as error:
            message = f"not every line has x, y and z ({location.explain(error)}): correct it"
            raise LocalcovError(message) from None
    columns = table.to_numpy().T[order]
    if not np.isfinite(columns[:2]).all():
        raise LocalcovError("a line lacks its x or y: correct it")
    return columns


def _lattice(places: Floats) -> tuple[Integers, float, float]:
    """The number of each place along an even axis, and that axis's start and step."""
    inverse, distinct = pd.factorize(places, sort=True)
    if len(distinct) == 1:
        return inverse, float(distinct[0]), 0.0
    gaps = np.diff(distinct)
    # Printed coordinates are rounded, so the step is a mean over all neighbours.
    steps = np.round(gaps / gaps[gaps < 1.5 * gaps.min()].mean())
    numbers = np.concatenate([[0], steps.cumsum()])
    step = (distinct[-1] - distinct[0]) / numbers[-1]
    stray = np.abs(distinct - distinct[0] - step * numbers).max()
    if stray > step / 4 or numbers[-1] > len(places) / _LEAST_FILLED:
        raise LocalcovError(_SCATTERED)
    return numbers.astype(np.intp)[inverse], float(distinct[0]), float(step)
