"""Tiles whose step in longitude widens towards the poles, as in the Copernicus DEM and AW3D30.

They are brought to the widest step among them. Going to the finest would invent detail, and so
make the ground look smooth from east to west.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import compress
from typing import Any

import numpy as np
from affine import Affine
from numpy.typing import NDArray

from localcov.io.readers.crop import Bounds
from localcov.io.readers.opened import Box, Opened
from localcov.io.readers.sets.mosaic import mosaic, place
from localcov.io.readers.sets.tile import Tile


def with_one_step(tiles: Sequence[Tile], bounds: Bounds | None) -> Sequence[Tile]:
    """Join the tiles of each step, and resample them to the widest. Others stay unchanged."""
    if not all(t.grid.geographic and not t.grid.rotated and t.transform.a > 0 for t in tiles):
        return tiles
    across, down = np.array([(tile.transform.a, tile.transform.e) for tile in tiles]).T
    ratios = (across / across.min()).round(2)
    if ratios.max() < 1.05 or not np.allclose(down, down[0], rtol=1e-3, atol=0):
        return tiles
    used = [tile for tile in tiles if _reaches(tile, bounds)] or tiles
    lattice = max(used, key=lambda tile: tile.transform.a).transform
    mixed = min(tile.transform.a for tile in used) < lattice.a / 1.05
    line = (
        "its tiles' step in longitude changes with latitude, so the finer ones are resampled to "
        f"the widest, {lattice.a * 3600:.4g} arc seconds: --bounds within one zone keeps its own"
    )
    zones = []
    for ratio in np.unique(ratios)[::-1]:
        members = list(compress(tiles, ratios == ratio))
        zone = _resampled(mosaic(members, *place(members)), lattice)
        zone = replace(zone, advice=zone.advice + (line,) * mixed)
        zones.append(Tile.of(members[0].location, zone, zone.grid))
    return zones


def _reaches(tile: Tile, bounds: Bounds | None) -> bool:
    """Whether the latitudes of ``bounds`` take in more of a tile than its outermost row."""
    t = tile.transform
    south, north = sorted((t.f, t.f + t.e * tile.grid.shape[0]))
    return bounds is None or min(north, bounds[3]) - max(south, bounds[1]) > abs(t.e)


def _resampled(zone: Opened, lattice: Affine) -> Opened:
    own, (height, width) = zone.grid.transform or lattice, zone.shape[-2:]
    edges = (np.array([0, width]) * own.a + own.c - lattice.c) / lattice.a
    first, last = (math.ceil(edge - 0.5 - 1e-6) for edge in edges)
    left = lattice.c + first * lattice.a
    shape = height, max(last - first, 1)
    grid = replace(zone.grid, shape=shape, transform=Affine(lattice.a, 0, left, 0, own.e, own.f))
    start = (left + lattice.a / 2 - own.c) / own.a - 0.5
    return replace(
        zone,
        read=_Interpolated(zone.read, width, start, lattice.a / own.a),
        shape=zone.shape[:-2] + shape,
        coords={**zone.coords, **grid.coords()},
    )


@dataclass(frozen=True)
class _Interpolated:
    """Column ``i`` is column ``start + i * step`` of a raster ``width`` wide."""

    read: Callable[[Box], NDArray[Any]]
    width: int
    start: float
    step: float

    def __call__(self, box: Box) -> NDArray[Any]:
        places = self.start + self.step * np.arange(box[-1].start, box[-1].stop)
        places = places.round(4).clip(0, self.width - 1)
        below = places.astype(int)
        t, taps = places - below, below + np.arange(-1, 3)[:, None]
        low, high = max(int(taps.min()), 0), min(int(taps.max()) + 1, self.width)
        found = self.read((*box[:-1], slice(low, high)))
        a, b, c, d = (
            np.where((low <= tap) & (tap < high), found.take(tap - low, -1, mode="clip"), np.nan)
            for tap in taps
        )
        # The cubic through four neighbours, or beside a gap the line through two.
        bend = t * (t - 1) / 6 * ((2 - t) * (a - 2 * b + c) + (1 + t) * (b - 2 * c + d))
        return np.where(t == 0, b, b + t * (c - b) + np.nan_to_num(bend)).astype(found.dtype)
