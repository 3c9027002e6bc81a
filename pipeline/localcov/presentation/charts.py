"""Charts as plain data, which both a picture and the dashboard can draw."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import xarray as xr

from localcov.metadata import error_of
from localcov.numerics import Array, Integers
from localcov.presentation.words import axis_label


@dataclass(frozen=True)
class Curve:
    """``y`` against ``x``. With a ``label`` it is in the legend."""

    x: Array
    y: Array
    label: str = ""
    mark: Literal["line", "dashed", "dotted", "dots", "band"] = "line"
    #: A place in the palette, or one of its two greys.
    colour: int | Literal["ink", "faint"] = 0
    #: A line's width, a dot's diameter or a band's opacity, if not the usual.
    size: float | None = None
    #: The upper edge of a band, whose lower edge is ``y``.
    top: Array | None = None

    def thinned(self, most: int, between: Any = None) -> Self:
        """At most ``most`` points, of those ``between`` two x. A band keeps its extremes."""
        if len(self.x) <= most:
            return self
        part = slice(None)
        if between:
            start, stop = np.searchsorted(self.x, np.array(between).astype(self.x.dtype))
            part = slice(max(start - 1, 0), stop + 1)
        x, y = self.x[part], self.y[part]
        firsts = np.arange(0, len(x), -(-len(x) // most))
        if self.top is None:
            return replace(self, x=x[firsts], y=y[firsts])
        low, high = np.fmin.reduceat(y, firsts), np.fmax.reduceat(self.top[part], firsts)
        return replace(self, x=x[firsts], y=low, top=high)


@dataclass(frozen=True)
class Coloured:
    """Values as colours, with a colour bar.

    Values in rows along ``y`` and columns along ``x`` are an image, and one value for each x and y
    is a dot. Without ``y``, ``x`` holds a polygon for each value.
    """

    x: Any
    y: Any
    #: Its attributes give the label, and its `Meaning` the colours and their limits.
    values: xr.DataArray
    label: str = ""
    #: A matplotlib colour map and its limits, in place of those.
    colours: tuple[str, float, float] | None = None
    #: For an image, the value at which a line is drawn.
    contour: float | None = None
    #: Texts to write on it, each with its x and y.
    names: Sequence[tuple[str, float, float]] = ()


@dataclass(frozen=True)
class Chart:
    """One pair of axes. ``x`` and ``y`` are their labels."""

    parts: Sequence[Curve | Coloured]
    x: str = ""
    y: str = ""
    title: str = ""
    #: Whether x and y are logarithmic.
    log: tuple[bool, bool] = (False, False)
    y_limits: tuple[float | None, float | None] | None = None
    #: The corner that is free for the legend in the dashboard.
    legend: Literal["top_left", "top_right"] = "top_right"
    #: For a map, the length of a unit of y over that of a unit of x.
    aspect: float | None = None
    # The rest concerns pictures only.
    #: The y of a level line to compare with.
    level: float | None = None
    #: In inches, where the picture holds charts alone.
    width: float = 6
    #: Whether it is a strip under the chart before it, with the same x.
    under: bool = False
    #: Whether the legend stands beside it, as the curves leave no room.
    legend_beside: bool = False

    def y_extent(self) -> tuple[float, float]:
        """The `y_limits`, and where they are left open, what holds all curves on a linear axis."""
        curves = (part for part in self.parts if isinstance(part, Curve))
        drawn = np.concatenate([[], *(y for c in curves for y in (c.y, c.top) if y is not None)])
        drawn = drawn[np.isfinite(drawn)]
        least, most = (float(drawn.min()), float(drawn.max())) if drawn.size else (0, 1)
        margin = 0.08 * ((most - least) or abs(most) or 1)
        low, high = self.y_limits or (None, None)
        return least - margin if low is None else low, most + margin if high is None else high


def band(x: Any, low: Any, high: Any, label: str = "", **look: Any) -> Curve:
    return Curve(np.asarray(x), np.asarray(low), label, "band", top=np.asarray(high), **look)


def aspect_at(latitude: Any) -> float:
    """The `Chart.aspect` of a map in degrees."""
    return 1 / max(float(np.cos(np.radians(latitude))), 0.05)


def series_dim(layers: Mapping[Hashable, xr.DataArray]) -> Hashable:
    """Of these coordinates, the one that a series runs along: the dates, or else the longest."""
    return max(layers, key=lambda dim: (layers[dim].dtype.kind == "M", layers[dim].size))


def positions(result: xr.Dataset | xr.DataArray, dim: Hashable) -> Array:
    """A coordinate that can be drawn: its numbers or dates, or else a count."""
    values = result[dim].values
    return values if values.dtype.kind in "iufM" else np.arange(len(values))


def series_chart(line: xr.Dataset, name: str, along: Hashable) -> Chart:
    """A variable along its one dimension, with its 95% interval if it has an error."""
    line = line.compute().dropna(along, subset=[name])
    x, y, error = positions(line, along), line[name].values, error_of(name, line.data_vars)
    parts = [Curve(x, y), Curve(x, y, mark="dots", size=3)]
    if error:
        reach = 1.96 * line[error].values
        parts.insert(0, band(x, y - reach, y + reach))
    labels = axis_label(along, line[along]), axis_label(name, line[name])
    return Chart(parts, *labels, "with its 95% interval" * bool(error))


def means_by_area(values: Any, areas: Any, groups: Integers) -> Array:
    """The mean of each group of rows, such as the bands of height of one polygon."""
    weights = np.where(np.isfinite(values), areas, 0)
    sums, totals = (np.bincount(groups, w) for w in (np.nan_to_num(values) * weights, weights))
    return sums / np.where(totals > 0, totals, np.nan)
