"""The pooled increment estimator: lays the lattice on part of a raster and calls the kernels."""

from __future__ import annotations

import math
import threading
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from localcov import checks
from localcov.numerics import Array, Floats, Integers, cache_aligned, ellipse, powerlaw
from localcov.numerics.increments import maps, nodes, tables
from localcov.numerics.increments.block_sums import Blocks, Increments
from localcov.numerics.increments.window import TAPS
from localcov.numerics.simd import WIDTH, padded

if TYPE_CHECKING:
    from localcov.ground.grid import Grid

HIGHEST_ORDER = 3
_MAPS = ("alpha", "alpha_se", "roughness", "scale", "anisotropy_ratio", "anisotropy_angle")
_ERRORS = ("roughness_se", "anisotropy_ratio_se", "anisotropy_angle_se", "misfit")
#: Threads that start together would else each build the same tables.
_TABLES_LOCK = threading.Lock()


@dataclass(frozen=True)
class Settings:
    """The options of a fit to increments. Lengths are in pixels."""

    bandwidth: int = 16
    order: int = 2
    lag: int = 1
    robust: bool = False
    log: bool = False
    #: One variance for all layers, or nested lists with one for each.
    nugget: Any = 0.0
    #: "alpha" or "all": which parameters get a standard error.
    errors: str = "alpha"
    #: "point", or "area" if each pixel is the mean over its square.
    footprint: str = "point"

    def __post_init__(self) -> None:
        checks.choice("errors", self.errors, ("alpha", "all"))
        checks.choice("footprint", self.footprint, ("point", "area"))

    @property
    def attrs(self) -> dict[str, Any]:
        """For a result, the values that may have been chosen automatically."""
        used = np.ravel(self.nugget).tolist()
        return {"bandwidth": self.bandwidth, "nugget": used if len(used) > 1 else used[0]}

    def nugget_of(self, layer: tuple[int, ...]) -> float:
        nugget = np.asarray(self.nugget)
        return float(nugget[layer] if nugget.ndim else nugget)

    def prepared(self, values: Array) -> Array:
        """The values to take increments of. Whatever is not finite is missing."""
        if not self.log:
            return values
        with np.errstate(divide="ignore", invalid="ignore"):
            return np.log(values)


class Piece(NamedTuple):
    """Pixels of a raster, and the cells that are wanted from them."""

    values: Array
    #: The first pixel's position, and those of the cells, in the whole raster.
    origin: tuple[int, ...]
    cells: tuple[range, ...]
    #: The whole raster's.
    grid: Grid
    #: Which of the nuggets applies.
    layer: tuple[int, ...] = ()


def block_edges(pixels: range, bandwidth: int, anchor: int | None) -> Integers:
    """The edges of all blocks in the windows of the nodes on either side of ``pixels``.

    Blocks are about a quarter bandwidth long, and there is a node on every second edge. They count
    from the whole raster's pixel 0, or with ``anchor`` backwards from there, so that a raster
    stored south-up gets the blocks of its north-up version.
    """
    ends = np.array([pixels[0], pixels[-1]])
    low, high = (ends - (anchor or 0)) * 2 // bandwidth
    index = np.arange(2 * (low - TAPS), 2 * (high + TAPS), dtype=np.int64)  # With some to spare.
    edges = index * bandwidth // 4 if anchor is None else anchor - (-index * bandwidth // 4)
    first, last = np.searchsorted(_nodes(edges), ends, side="right") - 1
    return edges[2 * first : 2 * (last + 1) + TAPS + 1]


def halo(bandwidth: int, order: int, lag: int) -> int:
    """How far a cell's fit at ``lag`` reaches: to a node, over its window, and an increment on."""
    return (bandwidth + 1) // 2 - 1 + bandwidth + order * lag


def fit_maps(
    settings: Settings, piece: Piece, octaves: int = 1, scale: bool = True
) -> dict[str, Array]:
    """Flags, and flattened maps that hold one octave after another and then one spare vector.

    Several octaves begin at lag 1. The flags are those of any of them.
    """
    multiples = [2**octave for octave in range(octaves + 1)]
    found, cells = _fit(settings, piece, multiples, octaves, keep_levels=False)
    flags = np.empty([len(along) for along in piece.cells], np.uint16)
    wanted = [name for name in _MAPS if scale or name != "scale"]
    wanted += _ERRORS * (settings.errors == "all")
    out = {name: cache_aligned((octaves * flags.size + WIDTH,), np.empty) for name in wanted}
    limit, buffers = float(powerlaw.smooth_limit(settings.order)), maps.allocate(flags.shape[1])
    for octave in range(octaves):
        own = {name: map_[octave * flags.size :] for name, map_ in out.items()}
        drawn = tuple(own.get(name, np.empty(0, np.float32)) for name in _MAPS)
        own_flags = np.empty_like(flags) if octave else flags
        law, fits = (settings.order, settings.lag << octave, limit), found.fits[octave]
        maps.draw_maps(cells, fits, found.flat, law, drawn, own_flags, buffers)
        if octave:
            flags |= own_flags
        if settings.errors == "all":
            errors = tuple(own[name] for name in _ERRORS)
            maps.draw_errors(found.errors[octave], cells, drawn, errors)
    return out | {"flags": flags}


def local_variances(settings: Settings, piece: Piece, multiples: Sequence[int]) -> Floats:
    """What is fitted at a piece's one cell: ``[direction, multiple of the lag]``, from 1 and 2 on.

    The logarithms are interpolated between the nodes that have a fit, as the parameters are.
    """
    found, (_, rows, columns) = _fit(settings, piece, multiples, 1, keep_levels=True)
    down, across = (np.array([1 - at.fraction[0], at.fraction[0]]) for at in (rows, columns))
    levels = np.moveaxis(found.levels[:2, :, :2], 1, 0).astype(float)
    weights = np.outer(down, across) * found.fits[0, :2, nodes.VALID, :2]
    weights = weights * np.isfinite(levels)
    with np.errstate(invalid="ignore", over="ignore"):
        means = (weights * np.nan_to_num(levels)).sum(axis=(1, 2)) / weights.sum(axis=(1, 2))
        return np.exp(means).reshape(-1, 4).T


def _fit(
    settings: Settings, piece: Piece, multiples: Sequence[int], octaves: int, keep_levels: bool
) -> tuple[nodes.Nodes, maps.Cells]:
    values, (top, left) = settings.prepared(piece.values), piece.origin
    # The lattices count from the north-west corner, however the raster is stored.
    axes, ends = piece.grid.pixel_axes(0)[0], piece.grid.shape
    upwards, leftwards = axes[1, 1] > 0, axes[0, 0] < 0
    rows = block_edges(piece.cells[0], settings.bandwidth, ends[0] if upwards else None)
    columns = block_edges(piece.cells[1], settings.bandwidth, ends[1] if leftwards else None)
    common = int(np.bitwise_or.reduce(columns - columns[0]))
    halvings = (common & -common).bit_length() - 1
    blocks = Blocks(rows - top, int(columns[0] - left), columns - columns[0], halvings)

    frames = ellipse.ground_frames(piece.grid.pixel_axes(_nodes(rows) - 0.5)).astype(np.float32)
    steps = _stencils(settings.order, np.multiply(multiples, settings.lag), octaves > 1, upwards)
    model = _model(settings, steps, octaves, frames, values, settings.nugget_of(piece.layer))
    height, width, all_errors = len(frames), padded(len(_nodes(columns))), settings.errors == "all"
    found = nodes.Nodes(
        np.zeros((octaves, height, nodes.FLAGS + 1, width), np.float32),
        np.zeros((octaves, height * all_errors, nodes.FLAGS + 1, width), np.float32),
        np.zeros((height * keep_levels, len(steps), width), np.float32),
        np.zeros((len(rows) - 1, len(columns) - 1), np.uint8),
    )
    nodes.fit_nodes(values, blocks, model, found, nodes.allocate(blocks, model, found))

    down, across = piece.cells
    values = values[(down.start - top) % down.step :: down.step]
    values = np.ascontiguousarray(values[:, (across.start - left) % across.step :: across.step])
    return found, maps.Cells(values, _places(down, top, rows), _places(across, left, columns))


def _nodes(edges: Integers) -> Integers:
    return edges[TAPS // 2 : -(TAPS // 2) : 2]


def _gain(values: Array) -> float:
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


def _stencils(order: int, lags: Integers, thinned: bool, upwards: bool) -> Integers:
    """For `Increments`. Thinned terms lie on rows half a lag apart."""
    found = []
    for lag in lags:
        for step in np.array(powerlaw.STEPS) * lag:
            starts = powerlaw.centred_starts(order, step)
            found.append((step, starts[0], starts[-1], (max(thinned * lag // 2, 1), upwards)))
    return np.array(found, np.int64)


def _model(
    settings: Settings, steps: Integers, octaves: int, frames: Array, values: Any, nugget: float
) -> nodes.NodeModel:
    order, bandwidth = settings.order, settings.bandwidth
    gain, noise_gain = _gain(values), powerlaw.noise_gain(order)
    tolerance = math.sqrt(noise_gain / 2) * float(np.finfo(values.dtype).eps) * gain
    increments = Increments(steps, order, settings.robust, values.dtype.type(gain), tolerance)
    lags = tuple(settings.lag << octave for octave in range(octaves))
    area = np.zeros((octaves, 0, 0, 0, 0, 0), np.float32)
    with _TABLES_LOCK:
        table, white = tables.covariance_tables(order, bandwidth, lags, settings.robust)
        if settings.footprint == "area":
            area = tables.footprint_tables(order, lags)
    noise = min(noise_gain * nugget * gain * gain, 1e30)
    return nodes.NodeModel(
        increments, table, white, area, frames, bandwidth, settings.lag, noise, math.log(gain)
    )


def _places(cells: range, origin: int, edges: Integers) -> maps.CellPositions:
    pixels, at = np.arange(cells.start, cells.stop, cells.step), _nodes(edges)
    node = np.searchsorted(at, pixels, side="right") - 1
    fraction = (pixels + 0.5 - at[node]) / (at[node + 1] - at[node])
    return maps.CellPositions(
        (cells.start - origin) // cells.step,
        (np.searchsorted(edges, pixels, side="right") - 1).astype(np.uint32),
        node.astype(np.uint32),
        fraction.astype(np.float32),
        (node + (fraction > 0.5)).astype(np.uint32),
    )
