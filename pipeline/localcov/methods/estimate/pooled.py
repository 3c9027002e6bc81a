"""The pooled increment estimator: lays the lattice on a block and calls the kernels."""

import math
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.grid import Grid
from localcov.methods.estimate.settings import Settings, outputs
from localcov.numerics import ellipse, powerlaw, stencils
from localcov.numerics.increments import lag_covariance, local_linear, power_fit
from localcov.numerics.increments import maps as pooled_maps
from localcov.numerics.increments import nodes as pooled_nodes
from localcov.numerics.increments.weights import TAPS, Lattice
from localcov.numerics.simd import WIDTH
from localcov.rasters.estimator import Block, Estimator

HIGHEST_ORDER = 3
_MAPS = ("alpha", "alpha_se", "roughness", "scale", "anisotropy_ratio", "anisotropy_angle")


def describe(settings: Settings, stride: int, units: str) -> Estimator:
    return Estimator(
        "estimate",
        partial(_estimate_block, settings),
        tuple(outputs(settings, units, HIGHEST_ORDER)),
        halo=Lattice(settings.bandwidth).reach() + settings.order * settings.lag,
        stride=stride,
        whole_pixels=6144**2,
        scratch_bytes=8 * settings.log + 128 / settings.bandwidth**2,
    )


def _estimate_block(settings: Settings, block: Block) -> dict[str, NDArray[Any]]:
    assert block.grid is not None
    values = settings.prepared(block.values)
    row_edges, column_edges = (
        lattice.around(cells)
        for lattice, cells in zip(
            _lattices(block.grid, settings.bandwidth), block.cells, strict=True
        )
    )
    columns = column_edges - column_edges[0]
    common = int(np.bitwise_or.reduce(columns))
    blocks = pooled_nodes.Blocks(
        row_edges - block.origin[0],
        int(column_edges[0] - block.origin[1]),
        columns,
        (common & -common).bit_length() - 1,
    )
    node_rows, node_columns = _nodes(row_edges), _nodes(column_edges)
    frames = ellipse.ground_frames(block.grid.pixel_axes(node_rows - 0.5)).astype(np.float32)
    nodes = np.zeros(
        (len(node_rows), pooled_nodes.FLAGS + 1, _padded(len(node_columns))), np.float32
    )
    flat = np.zeros((len(row_edges) - 1, len(column_edges) - 1), np.uint8)
    gain = _gain(values)
    model = _model(settings, settings.nugget_of(block), gain, values.dtype)
    weights, work = local_linear.plain_weights(), power_fit.scratch()
    pooled_nodes.fit_nodes(
        values, values.dtype.type(gain), blocks, model, frames, weights, work, nodes, flat
    )

    size = math.prod(block.shape)
    maps = tuple(np.empty(size + WIDTH, np.float32) for _ in _MAPS)
    flags = np.empty(block.shape, np.uint8)
    pooled_maps.draw_maps(
        values,
        nodes,
        flat,
        _places(block.cells[0], block.origin[0], row_edges),
        _places(block.cells[1], block.origin[1], column_edges),
        settings.order,
        settings.lag,
        float(powerlaw.smooth_limit(settings.order)),
        maps,
        flags,
    )
    return {"flags": flags} | {name: map_[:size] for name, map_ in zip(_MAPS, maps, strict=True)}


def _lattices(grid: Grid, bandwidth: int) -> list[Lattice]:
    """One lattice per axis, counted from the north-west corner however the raster is stored."""
    axes = grid.pixel_axes(0)[0]
    backwards = axes[1, 1] > 0, axes[0, 0] < 0
    return [
        Lattice(bandwidth, n if b else None) for n, b in zip(grid.shape, backwards, strict=True)
    ]


def _nodes(edges: NDArray[np.int64]) -> NDArray[np.int64]:
    return edges[TAPS // 2 : -(TAPS // 2) : 2]


def _padded(count: int) -> int:
    return -(-count // WIDTH) * WIDTH


def _gain(values: NDArray[Any]) -> float:
    """A power of two that keeps squared increments well inside float32's range; usually 1."""
    pixels = values.ravel()
    for step in (len(pixels) // 500 | 1, 7):
        with np.errstate(all="ignore"):
            sizes = np.abs(pixels[:-1:step] - pixels[1::step])
        sizes = sizes[(sizes > 0) & (sizes < np.inf)]
        if len(sizes) >= 10:
            most = np.finfo(values.dtype).maxexp // 20
            typical = np.partition(sizes, len(sizes) // 4)[len(sizes) // 4]
            return 2.0 ** (-20 * min(max(round(math.log2(typical) / 20), -most), most))
    return 1.0


def _model(settings: Settings, nugget: float, gain: float, dtype: Any) -> pooled_nodes.NodeModel:
    order, noise_gain = settings.order, stencils.noise_gain(settings.order)
    steps = [np.array(step) * settings.lag * m for m in (1, 2) for step in stencils.STEPS]
    starts = [stencils.centred_starts(order, step) for step in steps]
    table, white = lag_covariance.tables(order, settings.bandwidth, settings.lag, settings.robust)
    return pooled_nodes.NodeModel(
        np.array([(step, s[0], s[-1]) for step, s in zip(steps, starts, strict=True)], np.int64),
        table,
        white,
        settings.bandwidth,
        settings.lag,
        order,
        settings.robust,
        noise=min(noise_gain * nugget * gain * gain, 1e30),
        log_gain=math.log(gain),
        flat_tolerance=math.sqrt(noise_gain / 2) * float(np.finfo(dtype).eps) * gain,
    )


def _places(cells: range, origin: int, edges: NDArray[np.int64]) -> pooled_maps.CellPositions:
    pixels, nodes = np.arange(cells.start, cells.stop, cells.step), _nodes(edges)
    node = np.searchsorted(nodes, pixels, side="right") - 1
    fraction = (pixels + 0.5 - nodes[node]) / (nodes[node + 1] - nodes[node])
    return pooled_maps.CellPositions(
        cells.start - origin,
        cells.step,
        (np.searchsorted(edges, pixels, side="right") - 1).astype(np.uint32),
        node.astype(np.uint32),
        fraction.astype(np.float32),
        (node + (fraction > 0.5)).astype(np.uint32),
    )
