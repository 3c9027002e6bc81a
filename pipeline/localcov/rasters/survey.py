"""What a small sample of a raster gives away: rounding, and gaps that nobody declared."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from localcov.metadata import keys
from localcov.rasters.nodata_check import NodataCheck

#: Rounding is worth a word once it makes up this share of the variance of second increments.
_NOTICEABLE = 0.01
_PATCH = 16

Window = tuple[slice, slice]


@dataclass(frozen=True)
class Piece:
    """Decoded values of one window of a raster, and whether each row and column is its edge."""

    values: NDArray[Any]
    edge_rows: tuple[int, ...]
    edge_columns: tuple[int, ...]

    @classmethod
    def at(cls, values: NDArray[Any], window: Window, shape: Sequence[int]) -> "Piece":
        rows, columns = (
            (0,) * (part.start == 0) + (-1,) * (part.stop == size)
            for part, size in zip(window, shape, strict=True)
        )
        return cls(values, rows, columns)

    @property
    def edge(self) -> NDArray[Any]:
        rows, columns = self.values[list(self.edge_rows)], self.values[:, list(self.edge_columns)]
        return np.concatenate([rows.ravel(), columns.ravel()])


def sample_windows(shape: Sequence[int], side: int, blocks: Sequence[int] = (1, 1)) -> list[Window]:
    """Up to 25 windows on a lattice that takes in the edges, the most telling first.

    Where the raster is stored in large ``blocks``, a window keeps to one of them.
    """
    if math.prod(shape) <= 25 * side**2:
        return [(slice(0, shape[0]), slice(0, shape[1]))]

    def start(place: int, size: int, block: int) -> int:
        even = max(size - side, 0) * place // 4
        return even if block < side or place == 4 else even - max(even % block + side - block, 0)

    order = [(2, 2), (0, 0), (4, 4), (0, 4), (4, 0), (1, 1), (3, 3), (1, 3), (3, 1)]
    order += [(i, j) for i in range(5) for j in range(5) if (i, j) not in order]
    corners = dict.fromkeys(tuple(map(start, place, shape, blocks)) for place in order)
    return [
        (slice(row, min(row + side, shape[0])), slice(column, min(column + side, shape[1])))
        for row, column in corners
    ]


@dataclass(frozen=True)
class RasterSurvey:
    """The findings."""

    #: The step that values are rounded to.
    step: float | None
    #: Whether that rounding is enough to lower alpha.
    coarse: bool = False
    #: For the user, a line each.
    advice: tuple[str, ...] = ()

    @classmethod
    def of(
        cls,
        pieces: Sequence[Piece],
        step: float | None,
        nodata_check: NodataCheck,
        zero_fill: bool = False,
    ) -> "RasterSurvey":
        """``step`` is that of the stored type. ``zero_fill`` says that a store's fill value is 0.

        The ``nodata_check`` is shown the sample, and warns by itself.
        """
        values = np.concatenate([piece.values.ravel() for piece in pieces] or [np.empty(0)])
        values = np.sort(nodata_check(values[np.isfinite(values)]))
        if not values.size:
            return cls(step, coarse=step is not None and not pieces)
        levels = values[np.append(True, values[1:] != values[:-1])]
        levels = levels[~np.isin(levels, nodata_check.markers_in(values))]
        advice = []
        for stored in (0, 255):
            level = values.dtype.type(nodata_check.offset + stored * nodata_check.scale)
            if level not in (levels[-1:] if stored else levels):
                continue
            remedy = nodata_check.remedy.format(stored)
            if zero_fill and not stored:
                advice.append(
                    "the store's fill value is 0, which xarray may read as missing; here zeros "
                    f"are taken as data: if they mark gaps, {remedy}"
                )
            elif _has_collar(pieces, level, levels):
                advice.append(
                    f"solid areas of {stored} along the edge are taken as data: if they are a "
                    f"collar of nodata, {remedy}"
                )
            elif _stands_apart(level, levels):
                advice.append(
                    f"the value {stored} lies far from all others, and is taken as data: if it "
                    f"marks gaps, {remedy}"
                )
        step = _coarser_step(levels, values.size, step)
        coarse = step is not None and _rounding_share(pieces, step) > _NOTICEABLE
        return cls(step, coarse, tuple(advice))

    @property
    def encoding(self) -> dict[str, Any]:
        """What a raster remembers of its survey."""
        return {keys.SURVEYED: True} | (
            {keys.STEP: self.step, keys.COARSE: self.coarse} if self.step else {}
        )


def _stands_apart(level: Any, levels: NDArray[Any]) -> bool:
    others = levels[levels != level].astype(float)
    return len(others) >= 8 and bool(np.abs(others - level).min() > np.ptp(others))


def _has_collar(pieces: Sequence[Piece], level: Any, levels: NDArray[Any]) -> bool:
    """Whether ``level`` runs along much of the edge, and ends in a cliff rather than at a shore."""
    edge = np.concatenate([piece.edge for piece in pieces])
    if len(levels) < 8 or not edge.size or np.mean(edge == level) < 0.1:
        return False
    cliffs, slopes = [], []
    for piece in pieces:
        for values in piece.values, piece.values.T:
            flat, rise = values == level, np.abs(np.diff(values.astype(float), axis=0))
            cliffs.append(rise[flat[1:] != flat[:-1]])
            slopes.append(rise[~(flat[1:] | flat[:-1])][::7])
    cliff, slope = (np.concatenate(parts) for parts in (cliffs, slopes))
    cliff, slope = cliff[np.isfinite(cliff)], slope[np.isfinite(slope)]
    if cliff.size < 16 or not slope.size:  # No boundary in the sample: judge by the values.
        others = np.abs(levels[levels != level].astype(float) - level)
        return bool(others.min() > np.ptp(others) / 20)
    return bool(np.median(cliff) > 2.5 * np.median(slope))


def _coarser_step(levels: NDArray[Any], count: int, known: float | None) -> float | None:
    """The step of a lattice on which all of ``levels`` lie, or else the ``known`` one."""
    if len(levels) < 8 or (count < 2 * len(levels) and not np.array_equal(levels, levels.round())):
        return known or _decimal_step(levels)
    noise = float(np.spacing(np.abs(levels).max()))
    gaps = np.diff(levels.astype(float))
    step = gaps.min()
    if step < 8 * noise:
        return known or _decimal_step(levels)
    near = gaps[gaps < 4.5 * step]
    step = near.sum() / np.round(near / step).sum()
    multiples = np.round(gaps / step)
    if np.mean(np.abs(gaps - multiples * step) > 2 * noise * (1 + multiples)) > 0.02:
        return known or _decimal_step(levels)
    return known if known and step < 1.5 * known else float(f"{step:.4g}")


def _decimal_step(levels: NDArray[Any]) -> float | None:
    """The last decimal place in use, for values too sparse to show their lattice by themselves."""
    if len(levels) < 8:
        return None
    noise = float(np.spacing(np.abs(levels).max()))
    some = levels[:: len(levels) // 2000 + 1].astype(float)
    for step in (1.0, 0.1, 0.01, 0.001):
        if step > 8 * noise and np.abs(some - np.round(some / step) * step).max() <= noise:
            return step
    return None


def _rounding_share(pieces: Sequence[Piece], step: float) -> float:
    """Rounding's share in the variance of second increments, in the gentlest tenth of patches."""
    variances = []
    for piece in pieces:
        with np.errstate(over="ignore", invalid="ignore"):
            squares = np.diff(piece.values.astype(float), 2, axis=1) ** 2
        rows, columns = (size // _PATCH for size in squares.shape)
        patches = squares[: rows * _PATCH, : columns * _PATCH]
        variances.append(patches.reshape(rows, _PATCH, columns, _PATCH).mean((1, 3)).ravel())
    variance = np.concatenate(variances)
    variance = variance[np.isfinite(variance) & (variance > 0)]
    # A second increment has weights 1, -2, 1, and so six times the variance step² / 12.
    return step**2 / 2 / float(np.quantile(variance, 0.1)) if variance.size else 0.0
