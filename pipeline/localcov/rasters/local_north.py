"""On a curvilinear grid, turn a block's ellipses to each cell's own north and pixel shape.

Estimators take all pixels of such a grid to be like the middle one.
"""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.metadata.description import Kind, Meaning
from localcov.rasters.estimator import Block, Estimator

_STRIP = 64


def on_the_ground(
    estimator: Estimator, block: Block, found: Mapping[str, NDArray[Any]]
) -> Mapping[str, NDArray[Any]]:
    """``found`` with its axes, their ratios and its lengths as they are on the ground."""
    curved = block.grid and block.grid.curved
    if not curved:
        return found
    meanings = {output.name: Meaning.read(output.attrs) for output in estimator.outputs}
    ellipses = {n: m.of for n, m in meanings.items() if m.kind is Kind.AXIS and m.of in meanings}
    lengths = [name for name, meaning in meanings.items() if meaning.kind is Kind.LENGTH]
    lengths += [n for n, m in meanings.items() if m.kind is Kind.ERROR and m.of in lengths]
    names = (*ellipses, *ellipses.values(), *lengths)
    maps = {name: np.array(found[name]).reshape(-1, *block.shape) for name in names}
    rows, columns = (np.array(cells) + (estimator.window - 1) / 2 for cells in block.cells)
    for top in range(0, len(rows) if maps else 0, _STRIP):
        strip = np.s_[:, top : top + _STRIP]
        change = curved.axes(rows[strip[1]], columns, crossed=True) @ np.linalg.inv(curved.typical)
        for name in lengths:
            maps[name][strip] *= np.sqrt(abs(np.linalg.det(change)))
        for angle, ratio in ellipses.items():
            maps[ratio][strip], maps[angle][strip] = _carried(
                change, maps[ratio][strip], maps[angle][strip]
            )
    return {**found, **maps}


@np.errstate(all="ignore")
def _carried(change: NDArray[Any], ratio: NDArray[Any], angle: NDArray[Any]) -> tuple[Any, Any]:
    """The ratio and bearing of an ellipse after a linear map of east and north."""
    sine, cosine = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    (a, b), (c, d) = np.moveaxis(change, (-2, -1), (0, 1))
    long = ratio * (a * sine + b * cosine), ratio * (c * sine + d * cosine)
    short = a * cosine - b * sine, c * cosine - d * sine
    east, north, both = (
        long[i] * long[j] + short[i] * short[j] for i, j in ((0, 0), (1, 1), (0, 1))
    )
    largest = (east + north + np.hypot(north - east, 2 * both)) / 2
    stretched = np.maximum(largest / abs(ratio * (a * d - b * c)), 1)
    bearing = np.degrees(np.arctan2(2 * both, north - east)) / 2 % 180
    return np.where(np.isnan(angle), ratio, stretched), bearing
