"""How an array was made, as a note in its dask graph.

The note is filed under the array's name. So it lasts through whatever leaves the values alone,
such as selecting a variable, and is not found after anything that changes or loads them.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.highlevelgraph import HighLevelGraph

if TYPE_CHECKING:
    from localcov.rasters.overlap import RasterJob


class OneChunk(da.Array):
    """An output in one chunk, which ``compute`` hands over as it is.

    Dask would copy it, in case the graph holds on to it. But an output is made anew each time,
    unless it is read-only. Whatever is derived from this array, or persisted, is a plain one.
    """

    __slots__ = ()

    def __dask_postcompute__(self) -> tuple[Any, tuple[()]]:
        return _handed_over, ()


def _handed_over(nested: Any) -> Any:
    while isinstance(nested, list | tuple):
        (nested,) = nested
    return np.require(nested, requirements=["C", "W"])


@dataclass(frozen=True, eq=False)
class Making:
    """One output of a job, and what was then done to each pixel to make it an input."""

    job: RasterJob
    output: str
    steps: tuple[Callable[[da.Array], da.Array], ...] = ()

    @staticmethod
    def of(variable: xr.Variable) -> Making | None:
        if not variable.chunks:
            return None
        key = f"making-{variable.data.name}"
        layers: Any = getattr(variable.data.dask, "layers", {})
        return layers[key][key] if key in layers else None

    def noted(self, array: da.Array) -> da.Array:
        """``array`` with this note. No task depends on it."""
        key = f"making-{array.name}"
        graph = HighLevelGraph.merge(array.dask, HighLevelGraph({key: {key: self}}, {key: set()}))
        kind = OneChunk if array.npartitions == 1 and not self.steps else da.Array
        return kind(graph, array.name, array.chunks, meta=array)

    def __getitem__(self, box: Sequence[slice]) -> da.Array:
        """A box of the array, from a graph that computes little else."""
        array = self.job.cells(self.output, box)
        for step in self.steps:
            array = step(array)
        return array
