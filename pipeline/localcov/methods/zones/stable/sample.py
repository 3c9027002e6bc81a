"""A sample of the stable ground, whose size does not depend on the raster's."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from localcov.ground.grid import Grid
from localcov.methods.zones import tiles
from localcov.methods.zones.boxes import Box, Pixel, pixel_in
from localcov.methods.zones.kernels.blunders import REACH
from localcov.methods.zones.outlines import Outline, Zones, cover
from localcov.methods.zones.voids import find_blunders

#: Limits on time and memory. The lattice, which gives the sd and the long lags, has at most this
#: many points.
LATTICE = 1100**2
#: The side and the number of the patches, which give the short lags and the check.
_PATCH, _PATCHES = 256, 24


class StableField(NamedTuple):
    """Values, which are NaN off the stable ground, and the surface's gradient along each axis."""

    values: NDArray[Any]
    down: NDArray[Any]
    across: NDArray[Any]
    #: The distance from one value to the next.
    pixel: Pixel

    @property
    def slopes(self) -> NDArray[Any]:
        return slopes_of(self.down, self.across)


@dataclass(frozen=True)
class Sample:
    lattice: StableField
    #: The pixels from one point of the lattice to the next.
    stride: int
    patches: list[StableField]
    pixels: int
    blunders: int


class _TileSample(NamedTuple):
    """One tile's part of the sample. Each patch has a random key, and the lowest keys are kept."""

    points: Box
    lattice: NDArray[Any]
    patches: list[tuple[float, StableField]]
    extent: Box
    pixels: int
    blunders: int


def gradients(surfaces: tiles.Arrays, pixel: Pixel) -> list[NDArray[Any]]:
    """The gradient down the rows and across the columns, of the last surface that has one."""
    found = [np.full(surfaces[0].shape, np.nan, np.float32) for _ in pixel]
    for surface in surfaces:
        for gradient, own in zip(found, np.gradient(surface, *pixel), strict=True):
            np.copyto(gradient, own, where=~np.isnan(own))
    return found


def slopes_of(down: NDArray[Any], across: NDArray[Any]) -> NDArray[Any]:
    """In degrees, if heights and distances have the same unit."""
    return np.degrees(np.arctan(np.sqrt(down**2 + across**2)))


def sample_stable(
    rasters: Sequence[da.Array], area: da.Array | None, zones: Zones, count: tiles.Count
) -> Sample | None:
    """Sample one raster, or the first less the second, in ``area`` or else outside the zones."""
    box, grid = zones.raster, zones.grid
    read = [*rasters, *(zones.rasters if area is None else [area])]
    outlines = _outlines(zones) if area is None and zones.labels is None else {}
    while True:
        stride, parts = _stride(box), list(tiles.tiles_in(box))
        each = -(-_PATCHES // len(parts))
        work = partial(_sample_tile, grid, len(rasters), area is not None, stride, each)
        tasks = [
            tiles.Task(tile, own.grown(REACH), partial(work, own, outlines.get(tile, [])))
            for tile, own in parts
        ]
        found, patches = [], list[tuple[float, StableField]]()
        for one in filter(None, tiles.run(tasks, read, count)):
            patches = sorted(patches + one.patches, key=lambda pair: pair[0])[:_PATCHES]
            found.append(one._replace(patches=[]))
        if not found:
            return None
        box = Box.around(one.extent for one in found)
        if 2 * _stride(box) > stride:  # Or it fills a small part, which gets a finer lattice.
            break
    points = Box.around(one.points for one in found)
    lattice = np.full((3, *points.shape), np.nan, np.float32)
    for one in found:
        lattice[:, *one.points.within(points)] = one.lattice
    height, width = pixel_in(grid, box)
    return Sample(
        StableField(lattice[0], lattice[1], lattice[2], (height * stride, width * stride)),
        stride,
        [patch for _, patch in patches],
        sum(one.pixels for one in found),
        sum(one.blunders for one in found),
    )


def _stride(box: Box) -> int:
    return math.ceil(math.sqrt(math.prod(box.shape) / LATTICE))


def _outlines(zones: Zones) -> dict[tiles.Tile, list[tuple[Outline, Box]]]:
    found = defaultdict(list)
    for zone, box in enumerate(zones.boxes):
        if not (box := box.cut_to(zones.raster)).empty:
            for tile, own in tiles.tiles_in(box):
                if (outline := zones.outline(zone, own)) is not None:
                    found[tile].append((outline, own))
    return found


def _sample_tile(
    grid: Grid,
    surfaces: int,
    in_area: bool,
    stride: int,
    most: int,
    box: Box,
    outlines: Sequence[tuple[Outline, Box]],
    arrays: tiles.Arrays,
) -> _TileSample | None:
    window = box.grown(REACH)
    values = arrays[0].astype(float) - (arrays[1] if surfaces == 2 else 0)
    stable, core = np.zeros(window.shape, bool), box.within(window)
    stable[core] = ~np.isnan(values[core])
    if len(arrays) > surfaces:
        stable &= (np.abs(arrays[-1]) > 0) == in_area
    for outline, own in outlines:
        stable[own.within(window)] &= cover(outline, own, arrays, window) == 0
    if not stable.any():
        return None
    blunders, pixel = find_blunders(values, stable), pixel_in(grid, box)
    values[~stable | blunders] = np.nan
    layers = np.full((3, *box.shape), np.nan, np.float32)
    layers[0] = values[core]
    if surfaces == 2:
        layers[1:] = [gradient[core] for gradient in gradients(arrays[:2], pixel)]
    points = Box(*(-(-edge // stride) for edge in box))
    lattice = layers[:, -box.top % stride :: stride, -box.left % stride :: stride].copy()
    # Weighted reservoir sampling: a patch's chance is in proportion to its stable pixels.
    keyed, random = [], np.random.default_rng(box[:2])
    cuts = [np.array_split(np.arange(n), max(round(n / _PATCH), 1)) for n in box.shape]
    for rows, columns in product(*cuts):
        patch = layers[:, rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        if size := int(np.count_nonzero(~np.isnan(patch[0]))):
            keyed.append((random.exponential() / size, patch))
    keyed = sorted(keyed, key=lambda pair: pair[0])[:most]
    patches = [(key, StableField(p[0].copy(), p[1].copy(), p[2].copy(), pixel)) for key, p in keyed]
    pixels, wrong = int(stable.sum()), int(blunders.sum())
    return _TileSample(points, lattice, patches, Box.of(stable, window), pixels - wrong, wrong)
