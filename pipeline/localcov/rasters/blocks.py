"""The task that runs an estimator on one chunk and its halo."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.grid import Grid
from localcov.rasters.estimator import Block, Estimator
from localcov.rasters.tiling import Axis


@dataclass(frozen=True)
class BlockRunner:
    """Tells a block where it lies, and calls the estimator on it."""

    estimator: Estimator
    grid: Grid | None
    axes: tuple[Axis, ...]
    first_chunk: tuple[int, ...]
    cuts: tuple[list[int], ...]

    def __call__(
        self, *arrays: NDArray[Any], block_id: tuple[int, ...] = (), shared: Any = None
    ) -> Mapping[str, NDArray[Any]]:
        lead = len(block_id) - len(self.axes)
        chunk = [first + index for first, index in zip(self.first_chunk, block_id, strict=True)]
        origin, inside = [], []
        for axis, cuts, index in zip(self.axes, self.cuts, block_id[lead:], strict=True):
            origin.append(cuts[index] - (axis.depth if index else 0))
            inside.append(slice(None if axis.wraps else axis.size - origin[-1]))
        block = Block(
            tuple(_plain(array[(0,) * lead + tuple(inside)]) for array in arrays),
            tuple(origin),
            tuple(axis.cells(index) for axis, index in zip(self.axes, chunk[lead:], strict=True)),
            tuple(chunk[:lead]),
            self.grid,
            shared,
        )
        found = None if _all_nan(block.values) else self.estimator.function(block)
        results = {}
        for output in self.estimator.outputs:
            shape = (1,) * lead + output.extra_shape + block.shape
            if found is None:
                results[output.name] = np.broadcast_to(np.array(output.empty, output.dtype), shape)
            else:
                results[output.name] = np.asarray(found[output.name], output.dtype).reshape(shape)
        return results


def _plain(values: NDArray[Any]) -> NDArray[Any]:
    """C-ordered, unmasked and writable: numba compiles anew for any other kind of array."""
    return np.require(np.ma.filled(values, np.nan), requirements=["C", "W", "A"])


def _all_nan(values: NDArray[Any]) -> bool:
    return bool(np.isnan(values.ravel()[::997]).all() and np.isnan(values).all())
