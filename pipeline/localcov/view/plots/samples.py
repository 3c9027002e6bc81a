"""The samples behind a map: dots on it, and no colour far from them all."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from localcov.ground.coordinates import transformer
from localcov.ground.warping import pixel_positions
from localcov.presentation.hooks import Samples
from localcov.view.frame import Frame
from localcov.view.pyramid import Tile
from localcov.view.style import INK


def near(tile: Tile, frame: Frame, samples: Samples) -> Tile:
    """``tile`` without the cells that are far from the samples."""
    if (t := frame.grid.transform) is None:
        return tile
    across, up = np.meshgrid(*tile.centres())
    column, row = (across - frame.x0) / frame.dx, (up - frame.y0) / frame.dy
    x, y = t.c + t.a * column + t.b * row, t.f + t.d * column + t.e * row
    if (move := transformer(frame.grid.crs_wkt, samples.crs_wkt)) is not None:
        x, y = move.transform(x, y)
    far = samples.far(np.column_stack([x.ravel(), y.ravel()])).reshape(tile.shape)
    return replace(tile, values={n: np.where(far, np.nan, v) for n, v in tile.values.items()})


def mark(axes: Axes, frame: Frame, samples: Samples) -> None:
    row, column = pixel_positions(frame.grid, samples.xy[:, 0], samples.xy[:, 1], samples.crs_wkt)
    look: dict[str, Any] = {"s": min(1200 / len(row), 7), "c": INK, "edgecolors": "white"}
    look["linewidths"] = 0.3 * (len(row) < 500)
    axes.scatter(frame.x0 + column * frame.dx, frame.y0 + row * frame.dy, **look)
