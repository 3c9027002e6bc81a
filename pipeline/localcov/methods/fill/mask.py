"""Which pixels a user's mask selects for filling, and a count of the known ones among them."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr
from numpy.typing import NDArray

from localcov import checks
from localcov.errors import LocalcovError, LocalcovWarning
from localcov.ground.grid import Grid
from localcov.rasters import sampling

#: Replaced pixels are counted in up to this many windows of this side, which limits the time.
_WINDOWS, _SIDE = 64, 1024


@dataclass(frozen=True)
class Selection:
    """Pixels with one of ``values`` or any of ``bits``. With neither, all that are not 0."""

    values: tuple[int, ...] = ()
    bits: tuple[int, ...] = ()

    @classmethod
    def of(cls, values: Any, bits: Any, masked: bool) -> "Selection":
        selection = cls(
            _numbers("mask_values", values, -(2**31), 2**32), _numbers("mask_bits", bits, 0, 31)
        )
        if selection != cls() and not masked:
            raise LocalcovError("--mask-values and --mask-bits select from a mask: give --mask too")
        return selection

    def __call__(self, mask: NDArray[Any]) -> NDArray[np.bool_]:
        """A missing pixel of the mask is never selected."""
        if not (self.values or self.bits):
            return np.abs(mask) > 0
        selected = np.isin(mask, self.values)
        if self.bits:
            whole = np.where(np.abs(mask) < 2**53, mask, 0).astype(np.int64)
            selected |= whole & sum(1 << bit for bit in self.bits) != 0
        return selected


def _numbers(name: str, given: Any, low: int, high: int) -> tuple[int, ...]:
    if given is None:
        return ()
    parts = given.split(",") if isinstance(given, str) else given
    parts = parts if isinstance(parts, Iterable) else [parts]
    found = {checks.whole(f"each of {name}", part, low, high) for part in parts}
    if not found:
        raise LocalcovError(f"{name} is empty: give whole numbers, such as 3,8,9")
    return tuple(sorted(found))


def replaced(selection: Selection, inputs: Sequence[xr.DataArray]) -> Any:
    """A delayed sentence that tells how many known pixels the mask replaces.

    Computing it warns if they are most of them. ``inputs`` are the raster, the mask and any area.
    """
    dims, counts, seen = Grid.of(inputs[0]).dims, [], 0
    count = _WINDOWS * max(_SIDE**2 // math.prod(inputs[0].sizes[dim] for dim in dims), 1)
    for window in sampling.windows(inputs[0], dims, _SIDE, min(count, 8 * _WINDOWS)):
        parts = [a.variable.isel(window, missing_dims="ignore").transpose(*dims) for a in inputs]
        parts = [part if part.chunks else part.chunk() for part in parts]
        counts.append(dask.delayed(_count, pure=True)(selection, *(part.data for part in parts)))
        seen += parts[0].size
    return dask.delayed(_sentence, pure=True)(selection, counts, inputs[0].size / seen)


def _count(
    selection: Selection, values: NDArray[Any], mask: NDArray[Any], area: Any = 1
) -> tuple[int, int]:
    known = ~np.isnan(values) & (area > 0)
    return int(known.sum()), int((known & selection(mask)).sum())


def _sentence(selection: Selection, counts: list[tuple[int, int]], factor: float) -> str:
    known, hidden = map(sum, zip(*counts, strict=True))
    share, plain = hidden / max(known, 1), selection == Selection()
    # Whoever names the classes means them, and a series may well be cloudy more often than not.
    if share > (0.5 if plain else 0.9):
        warnings.warn(
            f"the mask hides {share:.0%} of the known pixels, and their values are replaced: give "
            "a study area as --within, and pick the clouds of a class or quality band with "
            "--mask-values or --mask-bits",
            LocalcovWarning,
            stacklevel=1,
        )
    number = f"{hidden:,}" if factor == 1 else f"about {float(f'{hidden * factor:.2g}'):,.0f}"
    return f"The mask replaced {number} known pixels ({share:.1%} of them)."
