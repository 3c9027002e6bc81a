"""What is drawn on every map, by whichever library: the relief, the ticks and the outlines."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from localcov.view.tiles import Box, Frame, Tile

#: No tick is drawn below the first ratio, which chance alone gives an isotropic surface. From the
#: second on, a tick has its full length.
_LEAST_RATIO, _FULL_RATIO = 1.1, 2.0
_HEIGHT_UNIT = re.compile(r"k?m|(kilo)?met(er|re)s?\b.*|(us.*)?(ft|foot|feet)")
#: The rows x0, y0, x1 and y1, with a column for each line segment.
Segments = np.ndarray


def hillshade(tile: Tile, name: str, aspect: float) -> np.ndarray:
    """Brightness from 0 to 1 under a light from the upper left; flat ground gets 0.71.

    Slopes are scaled to the tile's own, so a plain, a mountain range and any unit all show.
    """
    height = tile.values[name].astype(np.float64)
    rows, columns = height.shape
    if min(rows, columns) < 2:
        return np.where(np.isfinite(height), 0.71, np.nan).astype(np.float32)
    height[~np.isfinite(height)] = np.nan
    north, east = np.gradient(height, aspect * tile.box.height / rows, tile.box.width / columns)
    north, east = (np.where(np.isnan(slope), 0, slope) for slope in (north, east))
    steepness = np.hypot(north[::3, ::3], east[::3, ::3])
    steepness = steepness[steepness > 0]
    scale = 0.8 / np.percentile(steepness, 85) if steepness.size else 1.0
    north, east = north * scale, east * scale
    light = (0.5 * east - 0.5 * north + np.sqrt(0.5)) / np.sqrt(1 + east**2 + north**2)
    return np.where(np.isnan(height), np.nan, np.clip(light, 0, 1)).astype(np.float32)


def looks_like_terrain(patches: Iterable[np.ndarray], attrs: Mapping[Any, Any]) -> bool:
    """Whether a hillshade suits a raster: it has a height's unit, or none and is smooth."""
    unit = str(attrs.get("units", "")).lower()
    if unit not in ("", "1", "unknown"):
        return bool(_HEIGHT_UNIT.fullmatch(unit))
    growths = []
    for patch in patches:
        heights = np.where(np.isfinite(patch), patch, np.nan).astype(float)
        near, far = (np.abs(heights[:, lag:] - heights[:, :-lag]) for lag in (2, 8))
        near, far = near[np.isfinite(near)], far[np.isfinite(far)]
        if near.any() and far.size:
            growths.append(far.mean() / near.mean())
    # Four times the lag gives four times the difference on a slope, and about twice in an image.
    return not growths or bool(np.median(growths) >= 2.4)


def ticks(tile: Tile, ellipse: tuple[str, str], frame: Frame, view: Box, across: float) -> Segments:
    """About ``across`` ticks over the width of ``view``. ``ellipse`` names a ratio and its axis."""
    aspect = frame.aspect(view.centre[1])
    xs, ys = tile.centres()
    cell_x, cell_y = tile.box.width / len(xs), tile.box.height / len(ys)
    spacing = max(view.width / across, cell_x, cell_y * aspect)
    every_x, every_y = round(spacing / cell_x), round(spacing / aspect / cell_y)
    rows, columns = slice(every_y // 2, None, every_y), slice(every_x // 2, None, every_x)
    ratio, angle = (tile.values[name][rows, columns] for name in ellipse)
    x, y = np.meshgrid(xs[columns], ys[rows])
    shown = (ratio >= _LEAST_RATIO) & np.isfinite(angle)
    left, right, bottom, top = frame.box  # A tile's last cells may reach beyond the raster.
    shown &= (left < x) & (x < right) & (bottom < y) & (y < top)
    x, y = x[shown], y[shown]
    step_x, step_y = frame.direction(angle[shown], x, y)
    strength = np.minimum(np.log(ratio[shown]) / np.log(_FULL_RATIO), 1)
    half = 0.46 * spacing * (0.25 + 0.75 * strength) / np.hypot(step_x, step_y * aspect)
    return np.stack([x - half * step_x, y - half * step_y, x + half * step_x, y + half * step_y])


def outlines(tile: Tile, name: str) -> Segments:
    """The borders between the classes of a map, but not those of its gaps."""
    classes, (xs, ys), ends = tile.values[name], tile.centres(), []
    dx, dy = tile.box.width / len(xs) / 2, tile.box.height / len(ys) / 2
    for down, pair in enumerate([(classes[:, 1:], classes[:, :-1]), (classes[1:], classes[:-1])]):
        rows, columns = np.nonzero((pair[0] != pair[1]) & (np.minimum(*pair) > 0))
        x, y = xs[columns] + dx, ys[rows] + dy
        ends.append([x - 2 * dx * down, y - 2 * dy * (1 - down), x, y])
    return np.concatenate(ends, axis=1)
