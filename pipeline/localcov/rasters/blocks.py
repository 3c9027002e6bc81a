"""The task that runs an estimator on one chunk and its halo."""

import itertools
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.ground.grid import Grid
from localcov.rasters.estimator import Block, Estimator, Output
from localcov.rasters.layers import Stack
from localcov.rasters.local_north import on_the_ground
from localcov.rasters.tiling import Axis

#: Beside a chunk's outputs, the time that they took. No variable can have this name.
SECONDS = "/seconds"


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

    def run(
        self, *arrays: NDArray[Any], block_id: tuple[int, ...] = (), shared: Any = None
    ) -> Mapping[str, NDArray[Any]]:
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
        results = {o.name: np.broadcast_to(_empty(o), shapes[o.name]) for o in outputs}
        blocks = self._blocks(blank, [array[(..., *inside)] for array in arrays], chunk[:lead])
        begun, start = False, time.perf_counter()
        for block, place in blocks:
            if _all_nan(block.values):
                continue
            found = on_the_ground(self.estimator, block, self.estimator.function(block))
            for output in outputs:
                name, values = output.name, np.asarray(found[output.name], output.dtype)
                if values.size == results[name].size:  # The only block needs no copy.
                    results[name] = values.reshape(shapes[name])
                    if any(np.may_share_memory(values, array) for array in arrays):
                        results[name].flags.writeable = False  # See `making.OneChunk`.
                    continue
                if not begun:
                    results[name] = results[name].copy()
                target = results[name][place]
                target[...] = values.reshape(target.shape)
            begun = True
        return results | {SECONDS: np.array(time.perf_counter() - start)}

    def _blocks(
        self, blank: Block, arrays: Sequence[NDArray[Any]], chunk: Sequence[int]
    ) -> Iterator[tuple[Block, tuple[slice, ...]]]:
        """Each block of a chunk, and where its layers go among the chunk's."""
        stacks = list(zip(self.stacks, chunk, strict=True))
        starts = [stack.layers(index).start for stack, index in stacks]
        for groups in itertools.product(*(stack.groups(index) for stack, index in stacks)):
            place = tuple(
                slice(g.start - at, g.stop - at) for g, at in zip(groups, starts, strict=True)
            )
            picks: list[Any] = [part.start for part in place]
            layers, wanted = [], range(0)
            for axis, (stack, index) in enumerate(stacks):
                if stack.along:
                    wanted, layers = groups[axis], stack.needs(groups[axis])
                    picks[axis] = _among(layers, stack.read(index))
            inputs = tuple(
                _plain(array[tuple(p if own else 0 for p, own in zip(picks, has, strict=True))])
                for array, has in zip(arrays, self.layered, strict=True)
            )
            layer = tuple(g.start for g, s in zip(groups, self.stacks, strict=True) if not s.along)
            block = replace(blank, inputs=inputs, layer=layer, layers=tuple(layers), wanted=wanted)
            yield block, place


def _among(layers: Sequence[int], read: Sequence[int]) -> slice | NDArray[np.intp]:
    """Where ``layers`` are in ``read``: if possible as a slice, which copies nothing."""
    at = np.searchsorted(read, layers)
    return slice(at[0], at[-1] + 1) if at[-1] - at[0] == len(at) - 1 else at


def _empty(output: Output) -> NDArray[Any]:
    """The value where there are no data. Whole numbers that name none have 0."""
    whole = np.dtype(output.dtype).kind != "f"
    return np.array(0 if whole and np.isnan(output.empty) else output.empty, output.dtype)


def _plain(values: NDArray[Any]) -> NDArray[Any]:
    """C-ordered, unmasked and writable: numba compiles anew for any other kind of array."""
    return np.require(np.ma.filled(values, np.nan), requirements=["C", "W", "A"])


def _all_nan(values: NDArray[Any]) -> bool:
    return bool(np.isnan(values.ravel()[::997]).all() and np.isnan(values).all())
