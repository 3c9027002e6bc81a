"""For ``holes_only``: find the gaps that are open to the raster's edge, as the sea is.

No halo can tell that, so a first pass labels the connected gaps of each chunk and joins the labels
across the chunks' sides. It keeps only where open gaps cross a lattice of rows and columns. Any gap
that runs from a chunk out through its halo crosses one of those lines, so each block can then look
up its own gaps.
"""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import dask
import numpy as np
import xarray as xr
from scipy import ndimage, sparse

from localcov.ground.grid import Grid
from localcov.numerics import Array, Booleans, Integers

#: Chunk size for a raster that has none.
_CHUNK = 2048
#: The lattice's spacing. A halo must be wider.
SPACING = 160


class _Runs(NamedTuple):
    """Stretches of equal labels along lines, with positions counted as if line followed line."""

    starts: Integers
    stops: Integers
    labels: Integers

    @classmethod
    def of(cls, lines: Array, firsts: Integers) -> "_Runs":
        """The runs of labels above 0 in ``lines``, which begin at the positions ``firsts``."""
        changes = np.diff(lines, axis=1, prepend=0, append=0) != 0
        line, start = np.nonzero(changes[:, :-1] & (lines > 0))
        last = np.nonzero(changes[:, 1:] & (lines > 0))[1]
        return cls(firsts[line] + start, firsts[line] + last + 1, lines[line, start].astype(int))

    def at(self, positions: Integers) -> Integers:
        """The label at each position, or 0."""
        if not len(self.starts):
            return np.zeros_like(positions)
        run = np.searchsorted(self.starts, positions, "right") - 1
        return np.where((run >= 0) & (positions < self.stops[run]), self.labels[run], 0)


class _ChunkLabels(NamedTuple):
    """A chunk's gaps, numbered from 1 to ``last``, on its four sides and on the lattice."""

    last: int
    #: Per axis: the first and the last line across it, and the lattice's lines across it.
    sides: tuple[tuple[_Runs, _Runs], ...]
    lattice: tuple[_Runs, ...]


@dataclass(frozen=True)
class OpenGaps:
    """The open gaps of one layer."""

    shape: tuple[int, int]
    period: int | None
    lattice: tuple[_Runs, ...]

    def within(self, gaps: Booleans, origin: Sequence[int]) -> Booleans:
        """Which ``gaps`` of a block are open. The answer holds for all but its halo."""
        labels, count = ndimage.label(gaps)
        places = [start + np.arange(size) for start, size in zip(origin, gaps.shape, strict=True)]
        if self.period:
            places[1] %= self.period
        is_open = np.zeros(count + 1, bool)
        for axis, lines in enumerate((labels, labels.T)):
            across, along = places[axis], places[1 - axis]
            if not (axis and self.period):
                is_open[lines[(across == 0) | (across == self.shape[axis] - 1)]] = True
            chosen = across % SPACING == 0
            positions = across[chosen, None] * self.shape[1 - axis] + along
            is_open[lines[chosen][self.lattice[axis].at(positions) > 0]] = True
        return is_open[labels] & gaps


def outsides(gaps: xr.Variable, grid: Grid) -> Any:
    """A lazy dictionary from the index of each layer of ``gaps`` to its `OpenGaps`."""
    gaps = gaps.transpose(..., *grid.dims)[..., : grid.period]
    sizes = dict.fromkeys(gaps.dims[:-2], 1)
    if not gaps.chunks or min(max(chunks) for chunks in gaps.chunks[-2:]) < 2 * SPACING:
        sizes |= dict.fromkeys(grid.dims, _CHUNK)
    array = gaps.chunk(sizes).data
    cuts = [np.cumsum([0, *chunks]).tolist() for chunks in array.chunks[-2:]]
    blocks, shape = array.to_delayed(), array.shape[-2:]
    origins, layers = list(itertools.product(cuts[0][:-1], cuts[1][:-1])), {}
    for layer in np.ndindex(array.shape[:-2]):
        placed = zip(blocks[layer].ravel(), origins, strict=True)
        chunks = [dask.delayed(_label_chunk, pure=True)(*own, shape) for own in placed]
        layers[layer] = dask.delayed(_join, pure=True)(chunks, cuts, grid.period)
    return dask.delayed(dict, pure=True)(list(layers.items()))


def _label_chunk(gaps: Booleans, origin: Sequence[int], shape: Sequence[int]) -> _ChunkLabels:
    """Label the connected gaps of a chunk at ``origin``, in a raster of this ``shape``."""
    labels, _ = ndimage.label(gaps.reshape(gaps.shape[-2:]))
    # Only a gap that touches a side can be open.
    rim = np.unique(np.concatenate([[0], labels[0], labels[-1], labels[:, 0], labels[:, -1]]))
    numbers = np.zeros(labels.max() + 1, int)
    numbers[rim] = np.arange(len(rim))
    sides, lattice, zero = [], [], np.zeros(1, int)
    for axis, lines in enumerate((labels, labels.T)):
        sides.append((_Runs.of(numbers[lines[:1]], zero), _Runs.of(numbers[lines[-1:]], zero)))
        chosen = np.arange(-origin[axis] % SPACING, len(lines), SPACING)
        firsts = (origin[axis] + chosen) * shape[1 - axis] + origin[1 - axis]
        lattice.append(_Runs.of(numbers[lines[chosen]], firsts))
    return _ChunkLabels(len(rim) - 1, tuple(sides), tuple(lattice))


def _join(chunks: list[_ChunkLabels], cuts: list[list[int]], period: int | None) -> OpenGaps:
    """Join the chunks' labels, with 0 for what lies beyond the edge, and keep those joined to 0."""
    offsets = np.cumsum([0, *(chunk.last for chunk in chunks)])
    pairs = np.concatenate(list(_contacts(chunks, offsets, cuts, period)), axis=1)
    graph = sparse.coo_array((np.ones(pairs.shape[1]), tuple(pairs)), shape=(offsets[-1] + 1,) * 2)
    _, group = sparse.csgraph.connected_components(graph, directed=False)
    lattice = []
    for axis in range(2):
        runs = [chunk.lattice[axis] for chunk in chunks]
        starts, stops, labels = map(np.concatenate, zip(*runs, strict=True))
        labels += np.repeat(offsets[:-1], [len(run.labels) for run in runs])
        order = np.argsort(starts)
        order = order[group[labels[order]] == group[0]]
        lattice.append(_Runs(starts[order], stops[order], labels[order]))
    return OpenGaps((cuts[0][-1], cuts[1][-1]), period, tuple(lattice))


def _contacts(
    chunks: list[_ChunkLabels], offsets: Integers, cuts: list[list[int]], period: int | None
) -> Iterator[Integers]:
    """Pairs of gaps that touch across the sides of chunks."""
    index = np.arange(len(chunks)).reshape(len(cuts[0]) - 1, len(cuts[1]) - 1)
    for axis, strips in enumerate((index.T, index)):
        for strip, width in zip(strips, np.diff(cuts[1 - axis]), strict=True):
            pairs = list(itertools.pairwise(strip))
            if axis and period:
                pairs.append((strip[-1], strip[0]))
            else:
                for chunk, side in ((strip[0], 0), (strip[-1], 1)):
                    labels = chunks[chunk].sides[axis][side].labels
                    yield np.stack([np.zeros_like(labels), labels + offsets[chunk]])
            for first, second in pairs:
                a = chunks[first].sides[axis][1].at(np.arange(width))
                b = chunks[second].sides[axis][0].at(np.arange(width))
                both = (a > 0) & (b > 0)
                yield np.unique([a[both] + offsets[first], b[both] + offsets[second]], axis=1)
