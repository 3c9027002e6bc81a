"""What a small sample of a raster gives away: rounding, and gaps that nobody declared."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

#: Values that products use for gaps. The ends of float32 and the like are found by their size.
SENTINELS = (-9999, -32768, -32767, -99999, -999, -999.9, -9999.9, -999999, -8888, -(2**31))
SENTINELS += (1 - 2**31, 9999, 32767, 65535, 99999, 2**31 - 1, 2**32 - 1)
_HUGE = 1e19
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
class Survey:
    """The findings. ``advice`` is for the user, a line each."""

    step: float | None
    advice: tuple[str, ...]

    @classmethod
    def of(
        cls,
        pieces: Sequence[Piece],
        step: float | None = None,
        packing: tuple[float, float] = (1.0, 0.0),
        remedy: str = "pass --nodata {}",
        zero_fill: bool = False,
    ) -> "Survey":
        """``step`` is the quantum of the stored type, and ``packing`` its scale and offset.

        ``zero_fill`` says that the store's fill value is 0.
        """
        values = np.concatenate([piece.values.ravel() for piece in pieces] or [np.empty(0)])
        values = np.sort(values[np.isfinite(values)])
        if not values.size:
            return cls(step, ())
        levels = values[np.append(True, values[1:] != values[:-1])]
        scale, offset = packing
        advice = []
        for level in _likely_markers(levels, packing):
            stored = _shown((float(level) - offset) / scale, values.dtype)
            advice.append(
                f"the value {stored} looks like nodata, but is not declared so: if it marks gaps, "
                + remedy.format(stored)
            )
            levels = levels[levels != level]
        zero = values.dtype.type(offset)
        if zero_fill and zero in levels:
            advice.append(
                "the store's fill value is 0, which xarray may read as missing; here zeros are "
                f"taken as data: if they mark gaps, {remedy.format(0)}"
            )
        elif _has_collar(pieces, zero, levels):
            advice.append(
                "solid areas of 0 along the edge are taken as data: if they are a collar of "
                f"nodata and not a sea or a lake, {remedy.format(0)}"
            )
        step = _coarser_step(levels, values.size, step)
        if step and _rounding_share(pieces, step) > _NOTICEABLE:
            advice.append(
                f"values are rounded to {'whole numbers' if step == 1 else f'steps of {step:g}'}, "
                "noise that drags alpha down on gentle ground: estimate corrects for it with "
                "--nugget auto"
            )
        return cls(step, tuple(advice))


def _shown(value: float, dtype: np.dtype[Any]) -> str:
    if abs(value) < _HUGE and abs(value - round(value)) < 1e-3:
        return str(round(value))
    return str(dtype.type(value))


def _likely_markers(levels: NDArray[Any], packing: tuple[float, float]) -> list[Any]:
    """The lowest and the highest value, if they are well-known markers that stand apart."""
    found = []
    for ends in levels, levels[::-1]:
        stored = (float(ends[0]) - packing[1]) / packing[0]
        known = any(math.isclose(stored, sentinel, rel_tol=1e-7) for sentinel in SENTINELS)
        if not (known or abs(stored) > _HUGE) or ends[0] in found:
            continue
        if len(ends) == 1:
            found.append(ends[0])
            continue
        end, near, middle = (float(ends[k]) for k in (0, 1, (len(ends) + 1) // 2))
        # Deep-sea soundings pass through -9999, and packed data reach the ends of their type.
        apart = abs(near - end) > (abs(middle - near) / 4 if known else 1e3 * abs(near))
        if apart and abs(near - end) > 5 * abs(packing[0]):
            found.append(ends[0])
    return found


def _has_collar(pieces: Sequence[Piece], zero: Any, levels: NDArray[Any]) -> bool:
    """Whether zeros run along much of the edge, and end in a cliff rather than at a shore."""
    edge = np.concatenate([piece.edge for piece in pieces])
    if len(levels) < 8 or not edge.size or np.mean(edge == zero) < 0.1:
        return False
    cliffs, slopes = [], []
    for piece in pieces:
        for values in piece.values, piece.values.T:
            flat, rise = values == zero, np.abs(np.diff(values.astype(float), axis=0))
            cliffs.append(rise[flat[1:] != flat[:-1]])
            slopes.append(rise[~(flat[1:] | flat[:-1])][::7])
    cliff, slope = (np.concatenate(parts) for parts in (cliffs, slopes))
    cliff, slope = cliff[np.isfinite(cliff)], slope[np.isfinite(slope)]
    if cliff.size < 16 or not slope.size:  # No boundary in the sample: judge by the values.
        others = np.abs(levels[levels != zero].astype(float) - zero)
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
