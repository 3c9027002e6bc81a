"""A sample of the stable ground, as it lies or after the first raster has been moved.

The sample's size does not depend on the raster's. One pass takes patches of the rasters, which give
the shift and the short lags. A second takes a lattice of their difference, which gives the level,
the sd and the long lags.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np

from localcov.ground.boxes import Box, Pixel, pixel_in
from localcov.ground.grid import Grid
from localcov.methods.align.kernels import interpolate
from localcov.numerics import Array, Booleans
from localcov.numerics.blunders import REACH, find_blunders
from localcov.rasters.tiles import Arrays, Count, Task, run, tiles_in

#: Limits on time and memory. The lattice has at most so many points, and fewer if that leaves the
#: second number on stable ground.
LATTICE, _ENOUGH = 1100**2, 2**17
#: The side and the number of the patches.
PATCH, _PATCHES = 128, 48
#: A patch of the first raster has this margin, so that it can be moved nearly that far.
MARGIN = 64


@dataclass(frozen=True)
class Movement:
    """What lies at a row and column goes to that plus ``shift``, and is raised by ``plane``."""

    shift: tuple[float, float]
    #: See `interpolate`.
    limit: float
    #: The rise at row and column 0, and that for each further row and column.
    plane: tuple[float, ...] = (0.0, 0.0, 0.0)
    #: The share of its Laplacian that is added to the raster, which smooths it.
    blur: float = 0.0

    @property
    def reach(self) -> int:
        """How far from a pixel its sources may lie."""
        return math.ceil(max(map(abs, self.shift))) + 3

    def source(self, box: Box) -> Box:
        """The pixels from which those in ``box`` are made."""
        down, across = (math.floor(round(-shift, 3)) for shift in self.shift)
        top, left, bottom, right = box.moved(down, across)
        return Box(top - 1, left - 1, bottom + 2, right + 2)

    def of(self, values: Array, held: Box, box: Box) -> Array:
        """The moved raster in ``box``, from ``values`` that cover ``held`` and so its `source`."""
        source = np.ascontiguousarray(values[self.source(box).within(held)])
        # Lagrange's cubic. The usual cubic convolution would displace fine detail as linear
        # interpolation does, and so bias the shift.
        f = np.array([round(-shift, 3) % 1 for shift in self.shift])
        cubic = np.array([(f - 1) * (2 - f) * f / 3, (f * f - 1) * (f - 2), (f + 1) * (2 - f) * f])
        cubic = np.vstack([cubic, (f * f - 1) * f / 3]) / 2
        cubic += self.blur * np.array([1 - f, 3 * f - 2, 1 - 3 * f, f])
        taps = np.array([cubic.T, np.transpose([0 * f, 1 - f, f, 0 * f])], source.dtype, order="C")
        moved = np.empty(box.shape, source.dtype)
        interpolate(source, taps, self.limit, moved)
        up, down, across = self.plane
        if any(self.plane):
            moved += (up + down * np.arange(box.top, box.bottom)).astype(moved.dtype)[:, None]
            moved += (across * np.arange(box.left, box.right)).astype(moved.dtype)
        return moved


class Ground(NamedTuple):
    """One raster, or two whose difference counts, and the stable ground among their pixels."""

    rasters: list[da.Array]
    #: Above 0 on stable ground. None if all the ground is stable.
    area: da.Array | None
    progress: Count

    def run(self, work: Callable[..., Any], box: Box, margin: int) -> Iterator[Any]:
        """Call ``work`` with each tile of ``box``, and with the rasters and any area round it."""
        tasks = [Task(tile, own.grown(margin), partial(work, own)) for tile, own in tiles_in(box)]
        return run(tasks, self.rasters + ([] if self.area is None else [self.area]), self.progress)


class StableField(NamedTuple):
    """Values, which are NaN off the stable ground, and the surface's gradient along each axis."""

    values: Array
    down: Array
    across: Array
    #: The distance from one value to the next.
    pixel: Pixel

    @property
    def slopes(self) -> Array:
        return slopes_of(self.down, self.across)


class Patch(NamedTuple):
    """A square of the rasters that holds stable ground."""

    #: A random number. The patches with the lowest are kept.
    key: float
    box: Box
    stable: Booleans
    #: The shift for which it was taken, the first raster, and the box that this covers.
    start: tuple[int, int]
    raster: Array
    held: Box
    #: The second, if there is one, with a margin of one pixel.
    reference: Array | None

    def moved(self, movement: Movement) -> Array:
        """The first raster after ``movement``, with a margin of one pixel."""
        return movement.of(self.raster, self.held, self.box.grown(1))

    def field(self, movement: Movement | None, pixel: Pixel) -> StableField:
        """Its values, or their difference from the reference's, without blunders."""
        if movement:
            values = self.moved(movement)[1:-1, 1:-1]
        else:
            values = self.box.of_array(self.raster, self.held)
        down = across = np.full(values.shape, np.nan, np.float32)
        if self.reference is not None:
            heights, down, across, _ = derivatives(self.reference)
            values = values - heights
        values[~self.stable | find_blunders(values, self.stable)] = np.nan
        return StableField(values, down / pixel[0], across / pixel[1], pixel)


def slopes_of(down: Array, across: Array) -> Array:
    """In degrees, if heights and distances have the same unit."""
    return np.degrees(np.arctan(np.sqrt(down**2 + across**2)))


def derivatives(surface: Array, step: int = 1) -> list[Array]:
    """Inside a margin of one, at every ``step``-th pixel: the value, gradient and Laplacian."""
    rows, columns = surface.shape[-2:]
    middle, above, below, left, right = (
        surface[..., i : rows - 2 + i : step, j : columns - 2 + j : step]
        for i, j in ((1, 1), (0, 1), (2, 1), (1, 0), (1, 2))
    )
    curvature = (above - middle) + (below - middle) + (left - middle) + (right - middle)
    return [middle, (below - above) / 2, (right - left) / 2, curvature]


def sample_patches(ground: Ground, start: tuple[int, int] = (0, 0)) -> tuple[list[Patch], Box, int]:
    """Patches that suit a shift near ``start``, the box round all stable ground, and its pixels."""
    whole, reach = Box(0, 0, *ground.rasters[0].shape), MARGIN + max(map(abs, start))
    most = -(-2 * _PATCHES // len(list(tiles_in(whole))))
    work = partial(_patches_in, ground.area is not None, start, most, reach)
    patches, boxes, pixels = list[Patch](), [], 0
    for own, box, size in filter(None, ground.run(work, whole, reach)):
        patches = sorted(patches + own, key=lambda patch: patch.key)[:_PATCHES]
        boxes.append(box)
        pixels += size
    return patches, Box.around(boxes or [whole]), pixels


def _patches_in(
    has_area: bool, start: tuple[int, int], most: int, reach: int, box: Box, arrays: Arrays
) -> tuple[list[Patch], Box, int] | None:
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
        raster, mask = held.of_array(surfaces[0], window), own.of_array(stable, box, False)
        patches.append(Patch(key, own, mask, start, raster, held, other))
    return patches, Box.of(stable, box), int(np.count_nonzero(stable))


class Lattice:
    """The lattice over the ``size`` stable pixels in ``box``, after any ``move``."""

    def __init__(self, ground: Ground, grid: Grid, box: Box, size: int, move: Movement | None):
        least = math.ceil(math.sqrt(math.prod(box.shape) / LATTICE))
        #: The pixels from one point to the next, and where the points lie, counted in such steps.
        self.stride = stride = max(math.isqrt(size // _ENOUGH), least)
        self.points = _points_in(box, stride)
        #: How many pixels the whole stable ground has, and how many more are blunders.
        self.pixels = self.blunders = 0
        work = partial(_lattice_in, grid, ground.area is not None, stride, move)
        layers = np.full((5, *self.points.shape), np.nan, np.float32)
        for own, found, known, wrong in ground.run(work, box, REACH + (move.reach if move else 0)):
            layers[: len(found), *own.within(self.points)] = found
            self.pixels, self.blunders = self.pixels + known, self.blunders + wrong
        height, width = pixel_in(grid, box)
        self.field = StableField(layers[0], layers[1], layers[2], (height * stride, width * stride))
        #: The Laplacian of the surface, in pixels, and the values without the movement.
        self.curvature, self.unmoved = layers[3:]


def _points_in(box: Box, stride: int) -> Box:
    return Box(*(-(-edge // stride) for edge in box))


def _lattice_in(
    grid: Grid, has_area: bool, stride: int, movement: Movement | None, box: Box, arrays: Arrays
) -> tuple[Box, Array, int, int]:
    """One tile's points, their layers, and its numbers of stable pixels and of blunders."""
    near, paired = box.grown(REACH), len(arrays) - has_area > 1
    window = near.grown(movement.reach if movement else 0)
    values = movement.of(arrays[0], window, near) if movement else arrays[0][near.within(window)]
    values = values - (arrays[1][near.within(window)] if paired else 0)
    stable, core = np.zeros(near.shape, bool), box.within(near)
    stable[core] = ~np.isnan(values[core])
    if has_area:
        stable &= arrays[-1][near.within(window)] > 0
    pixels, blunders = np.count_nonzero(stable), find_blunders(values, stable)
    points = _points_in(box, stride)
    at = Box(points.top * stride, points.left * stride, box.bottom, box.right)
    kept = tuple(slice(along.start, along.stop, stride) for along in at.within(near))
    layers = [np.where(stable[kept] & ~blunders[kept], values[kept], np.nan)]
    if paired:
        reference = arrays[1][at.grown(1).within(window)]
        heights, down, across, curvature = derivatives(reference, stride)
        unmoved = arrays[0][at.within(window)][::stride, ::stride] - heights + 0 * layers[0]
        height, width = pixel_in(grid, box)
        layers += [down / height, across / width, curvature, unmoved]
    count = int(np.count_nonzero(blunders))
    return points, np.array(layers, np.float32), int(pixels) - count, count
