"""A sample of the stable ground, whose size does not depend on the raster's.

One pass takes patches of the rasters as they are, which give the shift and the short lags. A
second takes a lattice of their difference, which gives the level, the sd and the long lags.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from numpy.typing import NDArray

from localcov.ground.boxes import Box, Pixel, pixel_in
from localcov.ground.grid import Grid
from localcov.methods.align.movement import Movement
from localcov.numerics.arrays import Booleans
from localcov.numerics.blunders import REACH, find_blunders
from localcov.rasters import tiles

#: Limits on time and memory. The lattice has at most so many points, and fewer if that leaves the
#: second number on stable ground.
LATTICE, _ENOUGH = 1100**2, 2**17
#: The side and the number of the patches.
PATCH, _PATCHES = 128, 48
#: A patch of the first raster has this margin, so that it can be moved nearly that far.
MARGIN = 64


class Ground(NamedTuple):
    """One raster, or two whose difference counts, and the stable ground among their pixels."""

    rasters: list[da.Array]
    #: Above 0 on stable ground. None if all the ground is stable.
    area: da.Array | None

    @property
    def box(self) -> Box:
        return Box(0, 0, *self.rasters[0].shape)

    def run(self, tasks: list[tiles.Task], count: tiles.Count) -> Iterator[Any]:
        """What the tasks find, unless that is nothing. They get the rasters, and then any area."""
        read = self.rasters if self.area is None else [*self.rasters, self.area]
        return filter(None, tiles.run(tasks, read, count))

    @property
    def has_area(self) -> bool:
        return self.area is not None


class Patch(NamedTuple):
    """A square of the rasters that holds stable ground."""

    #: A random number. The patches with the lowest are kept.
    key: float
    box: Box
    stable: Booleans
    #: The first raster, and the box that it covers.
    raster: NDArray[Any]
    held: Box
    #: The second, if there is one, with a margin of one pixel.
    reference: NDArray[Any] | None

    def moved(self, movement: Movement) -> NDArray[Any]:
        """The first raster after ``movement``, with a margin of one pixel."""
        box = self.box.grown(1)
        return movement.of(self.raster[movement.source(box).within(self.held)], box)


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
class Lattice:
    field: StableField
    #: The Laplacian of the surface, in pixels, and the values without the movement.
    curvature: NDArray[Any]
    unmoved: NDArray[Any]
    #: The pixels from one point to the next, and where the points lie, counted in such steps.
    stride: int
    points: Box
    #: How many pixels the whole stable ground has, and how many more are blunders.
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


def derivatives(surface: NDArray[Any], step: int = 1) -> list[NDArray[Any]]:
    """Inside a margin of one, at every ``step``-th pixel: the value, gradient and Laplacian."""
    rows, columns = surface.shape[-2:]
    middle, above, below, left, right = (
        surface[..., i : rows - 2 + i : step, j : columns - 2 + j : step]
        for i, j in ((1, 1), (0, 1), (2, 1), (1, 0), (1, 2))
    )
    curvature = (above - middle) + (below - middle) + (left - middle) + (right - middle)
    return [middle, (below - above) / 2, (right - left) / 2, curvature]


def is_level(down: NDArray[Any], across: NDArray[Any], curvature: NDArray[Any]) -> Booleans:
    """Where a surface is exactly level, as water is made in most DEMs."""
    return np.asarray((down == 0) & (across == 0) & (curvature == 0))


class Extent(NamedTuple):
    """The box round the stable ground, and its number of pixels."""

    box: Box
    pixels: int


def sample_patches(
    ground: Ground, count: tiles.Count, start: tuple[int, int] = (0, 0)
) -> tuple[list[Patch], Extent]:
    """Patches that suit a shift near ``start``, and the extent of all the stable ground."""
    parts, reach = list(tiles.tiles_in(ground.box)), MARGIN + max(map(abs, start))
    work = partial(_patches_in, ground.has_area, start, -(-2 * _PATCHES // len(parts)), reach)
    tasks = [tiles.Task(tile, own.grown(reach), partial(work, own)) for tile, own in parts]
    patches, extents = list[Patch](), []
    for own, extent in ground.run(tasks, count):
        patches = sorted(patches + own, key=lambda patch: patch.key)[:_PATCHES]
        extents.append(extent)
    box = Box.around(extent.box for extent in extents) if extents else ground.box
    return patches, Extent(box, sum(extent.pixels for extent in extents))


def _patches_in(
    has_area: bool, start: tuple[int, int], most: int, reach: int, box: Box, arrays: tiles.Arrays
) -> tuple[list[Patch], Extent] | None:
    window, surfaces = box.grown(reach), arrays[: len(arrays) - has_area]
    stable = arrays[-1][box.within(window)] > 0 if has_area else np.ones(box.shape, bool)
    for surface in surfaces:
        stable &= ~np.isnan(surface[box.within(window)])
    if not stable.any():
        return None
    # Weighted reservoir sampling: a patch's chance is in proportion to its stable pixels.
    keyed, random = [], np.random.default_rng(box[:2])
    # The step is odd, so that the lattice of a raster that was once resampled biases no shift.
    for top in range(box.top, box.bottom, PATCH - 1):
        for left in range(box.left, box.right, PATCH - 1):
            own = Box(top, left, top + PATCH, left + PATCH)
            if size := np.count_nonzero(stable[own.within(box)]):
                keyed.append((random.exponential() / size, own))
    patches = []
    for key, own in sorted(keyed)[:most]:
        held = own.moved(-start[0], -start[1]).grown(MARGIN)
        other = own.grown(1).of_array(surfaces[1], window) if surfaces[1:] else None
        raster = held.of_array(surfaces[0], window)
        patches.append(Patch(key, own, own.of_array(stable, box, False), raster, held, other))
    return patches, Extent(Box.of(stable, box), int(np.count_nonzero(stable)))


def field_of(patch: Patch, movement: Movement | None, pixel: Pixel) -> StableField:
    """The patch's values, or their difference from the reference's, without blunders."""
    if movement:
        values = patch.moved(movement)[1:-1, 1:-1]
    else:
        values = patch.box.of_array(patch.raster, patch.held)
    down = across = np.full(values.shape, np.nan, np.float32)
    if patch.reference is not None:
        heights, down, across, _ = derivatives(patch.reference)
        values = values - heights
    values[~patch.stable | find_blunders(values, patch.stable)] = np.nan
    return StableField(values, down / pixel[0], across / pixel[1], pixel)


def sample_lattice(
    ground: Ground, grid: Grid, extent: Extent, movement: Movement | None, count: tiles.Count
) -> Lattice:
    """The lattice over the stable ground, after the first raster's ``movement``."""
    box, stride = extent.box, math.isqrt(extent.pixels // _ENOUGH)
    stride = max(stride, math.ceil(math.sqrt(math.prod(box.shape) / LATTICE)))
    reach = REACH + (movement.reach if movement else 0)
    work = partial(_lattice_in, grid, ground.has_area, stride, movement, reach)
    tasks = [tiles.Task(t, own.grown(reach), partial(work, own)) for t, own in tiles.tiles_in(box)]
    points, pixels, blunders = _points_in(box, stride), 0, 0
    layers = np.full((5, *points.shape), np.nan, np.float32)
    for own, found, known, wrong in ground.run(tasks, count):
        layers[: len(found), *own.within(points)] = found
        pixels, blunders = pixels + known, blunders + wrong
    height, width = pixel_in(grid, box)
    field = StableField(layers[0], layers[1], layers[2], (height * stride, width * stride))
    return Lattice(field, layers[3], layers[4], stride, points, pixels, blunders)


def _points_in(box: Box, stride: int) -> Box:
    return Box(*(-(-edge // stride) for edge in box))


def _lattice_in(
    grid: Grid,
    has_area: bool,
    stride: int,
    movement: Movement | None,
    reach: int,
    box: Box,
    arrays: tiles.Arrays,
) -> tuple[Box, NDArray[Any], int, int]:
    """One tile's points, their layers, and its numbers of stable pixels and of blunders."""
    window, near, paired = box.grown(reach), box.grown(REACH), len(arrays) - has_area > 1
    values = arrays[0][near.within(window)]
    if movement:
        values = movement.of(arrays[0][movement.source(near).within(window)], near)
    values = values - (arrays[1][near.within(window)] if paired else 0)
    stable, core = np.zeros(near.shape, bool), box.within(near)
    stable[core] = ~np.isnan(values[core])
    if has_area:
        stable &= arrays[-1][near.within(window)] > 0
    pixels, blunders = np.count_nonzero(stable), find_blunders(values, stable)
    points = _points_in(box, stride)
    at = Box(points.top * stride, points.left * stride, box.bottom, box.right)
    kept = at.within(near)
    known = stable[kept][::stride, ::stride] & ~blunders[kept][::stride, ::stride]
    layers = [np.where(known, values[kept][::stride, ::stride], np.nan)]
    if paired:
        heights, down, across, curvature = derivatives(
            arrays[1][at.grown(1).within(window)], stride
        )
        unmoved = arrays[0][at.within(window)][::stride, ::stride] - heights + 0 * layers[0]
        height, width = pixel_in(grid, box)
        layers += [down / height, across / width, curvature, unmoved]
    count = int(np.count_nonzero(blunders))
    return points, np.array(layers, np.float32), int(pixels) - count, count
