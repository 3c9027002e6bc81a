"""The task that runs an estimator on one chunk and its halo."""

import itertools
import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from localcov.ground.grid import Grid
from localcov.metadata import Kind, Meaning
from localcov.numerics import Array, Integers, ellipse
from localcov.rasters.estimator import Block, Estimator, Maps, Output
from localcov.rasters.tiling import Axis, Stack

#: The key, among a chunk's outputs, of the seconds that they took. No variable has this name.
SECONDS = "/seconds"
#: Rows that are turned to local north at a time, which bounds the memory.
_STRIP_ROWS = 64


@dataclass(frozen=True)
class BlockRunner:
    """Cuts a chunk into blocks, tells each where it lies, and calls the estimator on it."""

    estimator: Estimator
    grid: Grid | None
    stacks: tuple[Stack, ...]
    axes: tuple[Axis, ...]
    first_chunk: tuple[int, ...]
    cuts: tuple[list[int], ...]
    #: For each input, which dimensions of layers it has. Along the others its length is 1.
    layered: tuple[tuple[bool, ...], ...]

    def run(self, *arrays: Array, block_id: tuple[int, ...] = (), shared: Any = None) -> Maps:
        """The outputs of the chunk ``block_id``, given each input's chunk with its halo."""
        lead, outputs = len(self.stacks), self.estimator.outputs
        chunk = [first + index for first, index in zip(self.first_chunk, block_id, strict=True)]
        origin, inside = [], []
        for axis, cuts, index in zip(self.axes, self.cuts, block_id[lead:], strict=True):
            origin.append(cuts[index] - (axis.depth if index else 0))
            inside.append(slice(None if axis.wraps else axis.size - origin[-1]))
        cells = tuple(a.cells(index) for a, index in zip(self.axes, chunk[lead:], strict=True))
        blank = Block((), tuple(origin), cells, (), self.grid, shared)
        thickness = [len(s.layers(i)) for s, i in zip(self.stacks, chunk[:lead], strict=True)]
        shapes = {o.name: (*thickness, *o.extra_shape, *blank.shape) for o in outputs}
        results = {o.name: np.broadcast_to(_empty_value(o), shapes[o.name]) for o in outputs}
        blocks = self._blocks(blank, [array[(..., *inside)] for array in arrays], chunk[:lead])
        start = time.perf_counter()
        for block, place in blocks:
            if np.isnan(block.values.ravel()[::997]).all() and np.isnan(block.values).all():
                continue  # The sparse sample spares most blocks the full test.
            found = _to_local_north(self.estimator, block, self.estimator.function(block))
            for output in outputs:
                name, values = output.name, np.asarray(found[output.name], output.dtype)
                if values.size == results[name].size:  # The only block needs no copy.
                    results[name] = values.reshape(shapes[name])
                    if any(np.may_share_memory(values, array) for array in arrays):
                        results[name].flags.writeable = False  # See `SingleChunkArray`.
                    continue
                if not results[name].flags.writeable:  # It is still one value, broadcast.
                    results[name] = results[name].copy()
                target = results[name][tuple(place)]
                target[...] = values.reshape(target.shape)
        return results | {SECONDS: np.array(time.perf_counter() - start)}

    def _blocks(
        self, blank: Block, arrays: Sequence[Array], chunk: Sequence[int]
    ) -> Iterator[tuple[Block, list[slice]]]:
        """Each block of a chunk, with the slices of the chunk's layers that it computes."""
        stacks, along = list(zip(self.stacks, chunk, strict=True)), self.estimator.along
        starts = [stack.layers(index).start for stack, index in stacks]
        # An input that lacks a dimension of layers keeps it, of length 1, only for `Along.whole`.
        lacking = [slice(None) if along and along.whole and s.along else 0 for s in self.stacks]
        for groups in itertools.product(*(stack.groups(index) for stack, index in stacks)):
            place = [slice(g.start - at, g.stop - at) for g, at in zip(groups, starts, strict=True)]
            picks: list[Any] = [part.start for part in place]
            layers, wanted = [], range(0)
            for axis, (stack, index) in enumerate(stacks):
                if along and stack.along and stack.along.dim == along.dim:
                    wanted, layers = groups[axis], stack.needs(groups[axis])
                    picks[axis] = _positions(layers, stack.read(index))
                elif stack.along:
                    picks[axis] = slice(None)
            inputs = tuple(
                _for_numba(array[*(picks[i] if own else lacking[i] for i, own in enumerate(has))])
                for array, has in zip(arrays, self.layered, strict=True)
            )
            layer = tuple(g.start for g, s in zip(groups, self.stacks, strict=True) if not s.along)
            block = replace(blank, inputs=inputs, layer=layer, layers=tuple(layers), wanted=wanted)
            yield block, place


def _positions(layers: Sequence[int], read: Sequence[int]) -> slice | Integers:
    """The positions of ``layers`` in ``read``: if possible as a slice, which copies nothing."""
    at = np.searchsorted(read, layers)
    return slice(at[0], at[-1] + 1) if at[-1] - at[0] == len(at) - 1 else at


def _empty_value(output: Output) -> Array:
    """An output's value where there are no data. For an integer type, NaN becomes 0."""
    whole = np.dtype(output.dtype).kind != "f"
    return np.array(0 if whole and np.isnan(output.empty) else output.empty, output.dtype)


def _for_numba(values: Array) -> Array:
    """A C-ordered, unmasked and writable array: numba compiles anew for any other kind."""
    return np.require(np.ma.filled(values, np.nan), requirements=["C", "W", "A"])


def _to_local_north(estimator: Estimator, block: Block, found: Maps) -> Maps:
    """On a curvilinear grid, correct directions, ratios and lengths for each cell's own axes."""
    curved = block.grid and block.grid.curved  # Estimators take all its pixels for the middle one.
    if not curved:
        return found
    meanings = {output.name: Meaning.read(output.attrs) for output in estimator.outputs}
    ellipses = {n: m.of for n, m in meanings.items() if m.kind is Kind.AXIS and m.of in meanings}
    lengths = [name for name, meaning in meanings.items() if meaning.kind is Kind.LENGTH]
    lengths += [n for n, m in meanings.items() if m.kind is Kind.ERROR and m.of in lengths]
    names = (*ellipses, *ellipses.values(), *lengths)
    maps = {name: np.array(found[name]).reshape(-1, *block.shape) for name in names}
    rows, columns = (np.array(cells) + (estimator.window - 1) / 2 for cells in block.cells)
    for top in range(0, len(rows) if maps else 0, _STRIP_ROWS):
        strip = np.s_[:, top : top + _STRIP_ROWS]
        change = curved.axes(rows[strip[1]], columns, crossed=True) @ np.linalg.inv(curved.typical)
        for name in lengths:
            maps[name][strip] *= np.sqrt(abs(np.linalg.det(change)))
        for angle, ratio in ellipses.items():
            ratios, angles = maps[ratio][strip], maps[angle][strip]
            ratios[...], angles[...] = _transformed_ellipse(change, ratios, angles)
    return {**found, **maps}


@np.errstate(all="ignore")
def _transformed_ellipse(change: Array, ratio: Array, angle: Array) -> tuple[Any, Any]:
    """The ratio and bearing of an ellipse after a linear map of east and north."""
    (a, b), (c, d) = np.moveaxis(change, (-2, -1), (0, 1))
    # The map takes a lag z = east + i·north to (p·z + q·conj(z)) / 2.
    p, q = a + d + 1j * (c - b), a - d + 1j * (c + b)
    w = ellipse.from_ratio_angle(ratio, angle)
    stretched, bearing = ellipse.to_ratio_angle((p * w + q) / np.conj(p + q * np.conj(w)))
    return np.where(np.isnan(angle), ratio, abs(stretched)), bearing
