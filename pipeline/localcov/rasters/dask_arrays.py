"""Dask's graph-based arrays, whatever its setting ``array.query-planning`` is.

With that setting on, `dask.array` gives arrays of another kind, which are built from expressions.
Those ignore the names by which a run is resumed, and cannot depend on a `dask.delayed` value. So
localcov makes its own arrays with the functions here, and converts a user's with `as_graph_array`.
"""

from typing import Any

import numpy as np
from dask.array.core import Array, concatenate, from_array, map_blocks
from dask.array.optimization import optimize
from dask.array.overlap import map_overlap
from dask.array.wrap import empty, full, ones
from dask.highlevelgraph import HighLevelGraph

__all__ = [
    "Array",
    "as_graph_array",
    "concatenate",
    "empty",
    "from_array",
    "full",
    "map_blocks",
    "map_overlap",
    "ones",
    "optimize",
]

#: `from_array` keeps the array that it slices in a graph layer whose name begins so.
ORIGINAL = "original-"


def as_graph_array(data: Any) -> Array:
    """A dask array of either kind as a graph-based one. An expression's whole graph is built."""
    if isinstance(data, Array):
        return data
    data = data.optimize()
    graph = dict(data.__dask_graph__())
    sources = {key: {key: graph.pop(key)} for key in list(graph) if str(key).startswith(ORIGINAL)}
    dependencies: dict[str, set[str]] = {key: set() for key in sources} | {data.name: set(sources)}
    layers = HighLevelGraph(sources | {data.name: graph}, dependencies)
    return Array(layers, data.name, data.chunks, meta=np.empty((0,) * data.ndim, data.dtype))
