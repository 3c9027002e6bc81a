"""Where a covariance is observed, and the lags at which it is estimated."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy import ndimage

from localcov.errors import LocalcovError
from localcov.numerics.arrays import Floats

# The usual and the largest number of lags from 0 outwards: by distance, and by number of axes.
# These and the next trade resolution against cost.
_RADIAL_LAGS = (128, 600)
_GRID_LAGS = {2: (40, 128), 3: (10, 24), 4: (4, 8)}
_PER_SCALE = 6  # Lags wanted before the correlation has halved.


@dataclass(frozen=True, eq=False)
class Sites:
    """Places, one a row. If they lie on a grid, the columns of ``lattice`` are its steps."""

    places: Floats
    lattice: Floats | None = None

    @classmethod
    def of(cls, places: Floats) -> Sites:
        """Notice a grid along the axes, as of an even series or a raster written as a table."""
        if not len(places):
            return cls(places)
        places = places - places.min(axis=0)
        found = [_regular_step(column) for column in places.T]
        steps = np.array([step for step in found if step])
        if len(steps) < len(found) or np.prod(places.max(axis=0) / steps + 1) > 50 * len(places):
            return cls(places)
        return cls(np.rint(places / steps) * steps, np.diag(steps))

    def __len__(self) -> int:
        return len(self.places)

    @property
    def ndim(self) -> int:
        return self.places.shape[1]

    @cached_property
    def extent(self) -> Floats:
        return np.array([np.ptp(column) for column in self.places.T])

    @property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.extent))

    def cell_for(self, size: float) -> Floats:
        """The steps of a grid with cells of up to ``size``, made of whole cells of the lattice."""
        if self.lattice is None:
            return size * np.eye(self.ndim)
        return self.lattice * np.maximum(np.floor(size / np.linalg.norm(self.lattice, axis=0)), 1)

    def cells(self, cell: Floats) -> NDArray[np.intp]:
        """Each place's index on a grid with the steps ``cell``: one row for each axis."""
        index = np.linalg.inv(cell) @ self.places.T
        index -= index.min(axis=1, keepdims=True) - 1e-6
        return index.astype(np.intp)


def _regular_step(column: Floats) -> float | None:
    """The step of which all of ``column``, which starts at 0, are multiples."""
    gaps = np.diff(np.unique(column))
    gaps = gaps[gaps > 1e-9 * column.max()]
    if not len(gaps):
        return None
    usual = gaps[gaps < 1.05 * gaps.min()].mean()
    step = float(column.max() / np.rint(gaps / usual).sum())
    return step if np.abs(column / step - np.rint(column / step)).max() < 0.02 else None


@dataclass(frozen=True, eq=False)
class Lags:
    """Multiples of ``steps`` up to ``counts``: distances, or vectors of either sign.

    The kernel is a triangle whose half-width is ``window`` steps.
    """

    steps: Floats
    counts: NDArray[np.intp]
    window: int
    directional: bool

    @classmethod
    def covering(
        cls,
        sites: Sites,
        reach: float,
        bandwidth: float,
        directional: bool,
        *,
        exact: bool = False,
        scale: float = np.inf,
    ) -> Lags:
        """Lags up to ``reach``, close enough to follow a correlation that halves at ``scale``.

        Unless ``exact``, the bandwidth is rounded to suit them.
        """
        if directional and sites.ndim not in _GRID_LAGS:
            raise LocalcovError("directions need from 2 to 4 coordinates: leave out --directional")
        usual, most = _GRID_LAGS[sites.ndim] if directional else _RADIAL_LAGS
        usual = int(np.clip(_PER_SCALE * reach / scale, usual, most // 2))
        axes = sites.ndim if directional else 1
        spacing = _spacing(sites, directional)
        if spacing is not None and reach < spacing.max() * (1 - 1e-6):
            raise LocalcovError(
                f"max_lag {reach:g} is less than the data's spacing, {spacing.max():.4g}: "
                "it is a distance in the coordinates' unit"
            )
        if exact and (spacing is None or bandwidth > spacing.min()):
            window = max(int(bandwidth * usual / reach), 1)
            if spacing is not None:
                window = max(min(window, round(bandwidth / spacing.min())), 1)
            steps = np.full(axes, bandwidth / window)
        elif spacing is None:
            count = usual if directional else 100 * round(usual / 100 + 0.2)  # For round lags.
            steps, window = np.full(axes, reach / count), max(round(bandwidth * count / reach), 2)
        else:
            multiples = np.ceil(reach / ((most if exact else usual) * spacing) - 1e-6)
            steps = spacing * multiples
            window = max(round(bandwidth / steps.max()), 1 if multiples.min() == 1 else 2)
        counts = (reach / steps + 1e-6).astype(np.intp)
        if counts.max() > most or (exact and bandwidth > reach):
            raise LocalcovError(
                f"bandwidth {bandwidth:g} does not suit lags up to {reach:.4g}: give one from "
                f"{reach / most:.3g} to {reach:.3g}, or change --max-lag"
            )
        return cls(steps, counts, min(window, int(counts.min())), directional)

    @property
    def bandwidth(self) -> float:
        return float(self.window * self.steps.min())

    @property
    def reach(self) -> float:
        return float((self.counts * self.steps).max())

    @property
    def overlap(self) -> int:
        """How many times the kernels at all lags together count one pair."""
        return self.window ** len(self.steps) * (1 + self.directional)

    @property
    def last(self) -> NDArray[np.intp]:
        """The outermost node that pairs are shared out to."""
        return self.counts + self.window

    @property
    def nodes(self) -> tuple[int, ...]:
        return tuple(int(n) for n in (1 + self.directional) * self.last + 1)

    @property
    def axes(self) -> list[Floats]:
        pairs = zip(self.steps, self.counts, strict=True)
        return [step * np.arange(-count * self.directional, count + 1) for step, count in pairs]

    @cached_property
    def vectors(self) -> Floats:
        return np.stack(np.meshgrid(*self.axes, indexing="ij"), axis=-1)

    @cached_property
    def distance(self) -> Floats:
        return np.linalg.norm(self.vectors, axis=-1)

    @property
    def origin(self) -> tuple[int, ...]:
        return tuple(int(count) * self.directional for count in self.counts)

    def smooth(self, sums: NDArray[Any]) -> Floats:
        """From sums at the nodes (first axis), of each pair once, to kernel sums at the lags.

        Sharing a pair linearly between nodes loses nothing, as the kernel is linear between them.
        """
        sums = sums.reshape(*self.nodes, *sums.shape[1:])
        axes = tuple(range(len(self.nodes)))
        if self.directional:
            sums = sums + np.flip(sums, axes)
        triangle = 1 - np.abs(np.arange(1 - self.window, self.window)) / self.window
        for axis in axes:
            sums = ndimage.correlate1d(sums, triangle, axis, mode="constant")
        return sums[(slice(self.window * self.directional, -self.window),) * len(axes)]


def _spacing(sites: Sites, directional: bool) -> Floats | None:
    """The least useful step of each axis of the lags."""
    if sites.lattice is None:
        return None
    sides = np.linalg.norm(sites.lattice, axis=0)
    if not directional:
        return sides.min(keepdims=True)
    along_axes = np.allclose(np.abs(sites.lattice).max(axis=0), sides, atol=0)
    return np.abs(sites.lattice).max(axis=1) if along_axes else np.full(sites.ndim, sides.max())
