"""The pooled increment estimator: lays the lattice on part of a raster and calls the kernels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.numerics import ellipse, powerlaw, stencils
from localcov.numerics.arrays import cache_aligned
from localcov.numerics.increments import (
    footprint,
    jackknife,
    lag_covariance,
    local_linear,
    power_fit,
    sweep,
)
from localcov.numerics.increments import maps as pooled_maps
from localcov.numerics.increments import nodes as pooled_nodes
from localcov.numerics.increments.settings import Settings
from localcov.numerics.increments.weights import TAPS, Lattice
from localcov.numerics.simd import WIDTH

if TYPE_CHECKING:
    from localcov.ground.grid import Grid

HIGHEST_ORDER = 3
_MAPS = ("alpha", "alpha_se", "roughness", "scale", "anisotropy_ratio", "anisotropy_angle")
_ERRORS = ("roughness_se", "anisotropy_ratio_se", "anisotropy_angle_se", "misfit")


class Piece(NamedTuple):
    """Pixels of a raster, and the cells that are wanted from them."""

    values: NDArray[Any]
    #: The first pixel's position, and those of the cells, in the whole raster.
    origin: tuple[int, ...]
    cells: tuple[range, ...]
    #: The whole raster's.
    grid: Grid
    #: Which of the nuggets applies.
    layer: tuple[int, ...] = ()


class _Fitted(NamedTuple):
    values: NDArray[Any]
    nodes: pooled_nodes.Nodes
    flat: NDArray[np.uint8]
    rows: pooled_maps.CellPositions
    columns: pooled_maps.CellPositions


def halo(bandwidth: int, order: int, lag: int) -> int:
    """How far from a cell the pixels lie that its fit at ``lag`` depends on."""
    return Lattice(bandwidth).reach() + order * lag


def fit_maps(
    settings: Settings, piece: Piece, octaves: int = 1, scale: bool = True
) -> dict[str, NDArray[Any]]:
    """Flags, and flattened maps that hold one octave after another and then one spare vector.

    Several octaves begin at lag 1. The flags are those of any of them.
    """
    fitted = _fit(settings, piece, [2**octave for octave in range(octaves + 1)], octaves, False)
    values, nodes, flat, rows, columns = fitted
    flags = np.empty([len(cells) for cells in piece.cells], np.uint16)
    wanted = [name for name in _MAPS if scale or name != "scale"]
    wanted += _ERRORS * (settings.errors == "all")
    maps = {name: cache_aligned((octaves * flags.size + WIDTH,), np.empty) for name in wanted}
    order, limit = settings.order, float(powerlaw.smooth_limit(settings.order))
    for octave in range(octaves):
        own = {name: map_[octave * flags.size :] for name, map_ in maps.items()}
        drawn = tuple(own.get(name, np.empty(0, np.float32)) for name in _MAPS)
        lag, fits = settings.lag << octave, nodes.fits[octave]
        own_flags = np.empty_like(flags) if octave else flags
        out = drawn, own_flags, pooled_maps.allocate(flags.shape[1])
        pooled_maps.draw_maps(values, fits, flat, rows, columns, order, lag, limit, *out)
        if octave:
            flags |= own_flags
        if settings.errors == "all":
            drawn, given = tuple(own[name] for name in _ERRORS), nodes.errors[octave]
            roughness, ratio = own["roughness"], own["anisotropy_ratio"]
            pooled_maps.draw_errors(given, rows, columns, roughness, ratio, drawn)
    return maps | {"flags": flags}


def local_variances(
    settings: Settings, piece: Piece, multiples: Sequence[int]
) -> NDArray[np.float64]:
    """What is fitted at a piece's one cell: ``[direction, multiple of the lag]``, from 1 and 2 on.

    The logarithms are interpolated between the nodes that have a fit, as the parameters are.
    """
    _, nodes, _, rows, columns = _fit(settings, piece, multiples, 1, True)
    down, across = (np.array([1 - at.fraction[0], at.fraction[0]]) for at in (rows, columns))
    levels = np.moveaxis(nodes.levels[:2, :, :2], 1, 0).astype(float)
    weights = np.outer(down, across) * nodes.fits[0, :2, pooled_nodes.VALID, :2]
    weights = weights * np.isfinite(levels)
    with np.errstate(invalid="ignore", over="ignore"):
        means = (weights * np.nan_to_num(levels)).sum(axis=(1, 2)) / weights.sum(axis=(1, 2))
        return np.exp(means).reshape(-1, 4).T


def _fit(
    settings: Settings, piece: Piece, multiples: Sequence[int], octaves: int, keep_levels: bool
) -> _Fitted:
    values, (top, left) = settings.prepared(piece.values), piece.origin
    lattices = _lattices(piece.grid, settings.bandwidth)
    row_edges, column_edges = (
        lattice.around(cells) for lattice, cells in zip(lattices, piece.cells, strict=True)
    )
    columns = column_edges - column_edges[0]
    common = int(np.bitwise_or.reduce(columns))
    halvings = (common & -common).bit_length() - 1
    blocks = sweep.Blocks(row_edges - top, int(column_edges[0] - left), columns, halvings)
    node_rows, width = _nodes(row_edges), _padded(len(_nodes(column_edges)))
    frames = ellipse.ground_frames(piece.grid.pixel_axes(node_rows - 0.5)).astype(np.float32)
    height, quantities = len(node_rows), pooled_nodes.FLAGS + 1
    nodes = pooled_nodes.Nodes(
        np.zeros((octaves, height, quantities, width), np.float32),
        np.zeros((octaves, height * (settings.errors == "all"), quantities, width), np.float32),
        np.zeros((height * keep_levels, 4 * len(multiples), width), np.float32),
    )
    flat = np.zeros((len(row_edges) - 1, len(column_edges) - 1), np.uint8)
    gain = _gain(values)
    steps = _stencils(settings, multiples, octaves > 1, lattices[0].anchor is not None)
    model = _model(settings, steps, octaves, settings.nugget_of(piece.layer), gain, values.dtype)
    work = local_linear.plain_weights(), power_fit.scratch(octaves), jackknife.allocate(len(steps))
    factor, buffers = values.dtype.type(gain), sweep.allocate(blocks, model, nodes)
    sweep.fit_nodes(values, factor, blocks, model, frames, *work, nodes, flat, buffers)
    places = _places(piece.cells[0], top, row_edges), _places(piece.cells[1], left, column_edges)
    down, across = (
        slice((c.start - at) % c.step, None, c.step)
        for c, at in zip(piece.cells, piece.origin, strict=True)
    )
    return _Fitted(np.ascontiguousarray(values[down, across]), nodes, flat, *places)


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


def _stencils(
    settings: Settings, multiples: Sequence[int], thinned: bool, upwards: bool
) -> NDArray[np.int64]:
    """For `block_sums.sum_block_row`. Thinned terms lie on rows half a lag apart."""
    found = []
    for lag in np.multiply(multiples, settings.lag):
        for step in np.array(stencils.STEPS) * lag:
            starts = stencils.centred_starts(settings.order, step)
            found.append((step, starts[0], starts[-1], (max(thinned * lag // 2, 1), upwards)))
    return np.array(found, np.int64)


def _model(
    settings: Settings,
    steps: NDArray[np.int64],
    octaves: int,
    nugget: float,
    gain: float,
    dtype: Any,
) -> pooled_nodes.NodeModel:
    order, noise_gain = settings.order, stencils.noise_gain(settings.order)
    lags = tuple(settings.lag << octave for octave in range(octaves))
    table, white = lag_covariance.tables(order, settings.bandwidth, lags, settings.robust)
    area = np.zeros((octaves, 0, 0, 0, 0, 0), np.float32)
    if settings.footprint == "area":
        area = footprint.tables(order, lags)
    return pooled_nodes.NodeModel(
        steps,
        table,
        white,
        area,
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
        (cells.start - origin) // cells.step,
        (np.searchsorted(edges, pixels, side="right") - 1).astype(np.uint32),
        node.astype(np.uint32),
        fraction.astype(np.float32),
        (node + (fraction > 0.5)).astype(np.uint32),
    )
