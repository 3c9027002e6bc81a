"""What the fillers of a block take and give."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from localcov.numerics import Array, Booleans, Floats, Integers

#: The seed of each draw.
Seeds = Sequence[tuple[int, ...]]


class Layers(NamedTuple):
    """For each layer of a block, its position in median steps, and which band or guide it is."""

    positions: Floats
    bands: Integers
    #: A year in steps, if the layers are dates.
    year: float | None = None


class Scene(NamedTuple):
    """A block's inputs, by layer, row and column. They start at pixel ``origin`` of the raster."""

    values: Array
    origin: tuple[int, ...]
    #: The part that is to be filled. The rest is its halo.
    core: tuple[slice, ...]
    #: The pixels that are neither to be used nor filled: for all layers, or for each.
    outside: Booleans
    #: Other rasters, as values and sd, likewise.
    guides: Sequence[tuple[Array, Array]] = ()
    #: Values beyond these are not used.
    limits: tuple[float, float] | None = None
    #: New dates come last, and have no values.
    layers: Layers = Layers(np.zeros(1), np.zeros(1, int))
    #: Tells the block's draws from those of other layers of the raster.
    key: tuple[int, ...] = ()

    def layer(self, index: int) -> Array:
        if index < len(self.values):
            return self.values[index]
        return np.broadcast_to(self.values.dtype.type(np.nan), self.values.shape[1:])

    def usable(self, index: int, log: bool) -> Array:
        """A layer's values to krige: NaN outside the area or limits, and logarithms if ``log``.

        After the scene's own layers come those of its guides, as they are.
        """
        if (beyond := index - len(self.layers.bands)) >= 0:
            return [layer for guide, _ in self.guides for layer in guide][beyond]
        values = self.layer(index)
        unused = self.outside[index % len(self.outside)] | (values <= 0 if log else False)
        if self.limits:
            unused |= (values < self.limits[0]) | (values > self.limits[1])
        if (unused & ~np.isnan(values)).any():
            values = np.where(unused, np.nan, values)
        return np.log(values, dtype=float) if log else values

    def all_layers(self) -> Layers:
        """Its layers and its guides'. A guide is one more band, by default on the middle date."""
        own, positions, bands = self.layers, [self.layers.positions], [self.layers.bands]
        for count in (len(guide) for guide, _ in self.guides):
            middle = np.median(own.positions, keepdims=True)
            positions.append(own.positions[:count] if count > 1 else middle)
            bands.append(bands[-1].max() + 1 + own.bands[:count])
        return Layers(np.concatenate(positions), np.concatenate(bands), own.year)


class Frame:
    """A scene's extent, padded to whole squares of a lattice that is fixed to the raster.

    Results then do not depend on where a chunk starts.
    """

    def __init__(self, scene: Scene, side: int) -> None:
        spans = zip(scene.origin, scene.values.shape[1:], strict=True)
        self.padding = [(at % side, -(at + size) % side) for at, size in spans]
        (top, _), (left, _) = self.padding
        #: The raster's pixel at which the frame starts, and the scene's core within the frame.
        self.origin = scene.origin[0] - top, scene.origin[1] - left
        moves = zip(scene.core, (top, left), strict=True)
        self.core = tuple(slice(part.start + by, part.stop + by) for part, by in moves)

    def padded(self, values: Array, value: float = np.nan) -> Array:
        return np.pad(values, self.padding, constant_values=value)


class Prediction(NamedTuple):
    """For a list of pixels: predictions, their variances, and a simulated error for each draw."""

    mean: Floats
    variance: Floats
    errors: Iterator[Floats]
    #: Where the date's own pixels and the other dates disagree.
    doubtful: Booleans | bool = False
