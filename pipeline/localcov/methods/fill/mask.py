"""Which pixels a user's mask selects for filling, and a count of the known ones that go unused."""

import math
import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy import ndimage

from localcov import checks
from localcov.errors import LocalcovError, LocalcovWarning
from localcov.ground.grid import Grid
from localcov.rasters import sampling

#: Unused pixels are counted in up to this many windows of this side, which limits the time.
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


def left_out(selection: Selection | None, log: bool, inputs: Sequence[xr.DataArray]) -> Any:
    """Delayed sentences on how many known pixels the mask replaces, and ``log`` passes over.

    Computing them warns where that matters. ``inputs`` are the raster, any mask and any area.
    """
    dims, counts, seen = Grid.of(inputs[0]).dims, [], 0
    count = _WINDOWS * max(_SIDE**2 // math.prod(inputs[0].sizes[dim] for dim in dims), 1)
    for window in sampling.windows(inputs[0], dims, _SIDE, min(count, 8 * _WINDOWS)):
        parts = [a.variable.isel(window, missing_dims="ignore").transpose(*dims) for a in inputs]
        parts = [part if part.chunks else part.chunk() for part in parts]
        counts.append(dask.delayed(_count, pure=True)(selection, log, *(p.data for p in parts)))
        seen += parts[0].size
    return dask.delayed(_sentences, pure=True)(selection, counts, inputs[0].size / seen)


def _count(
    selection: Selection | None, log: bool, values: NDArray[Any], *others: NDArray[Any]
) -> list[int]:
    """Pixels that are known, masked, and not above 0, and gaps that lie mostly beside the last."""
    inside = others[-1] > 0 if len(others) > bool(selection) else True
    known = ~np.isnan(values) & inside
    asked = (selection(others[0]) if selection else ~known) & inside
    used, dry = known & ~asked, np.False_
    if (low := used & (values <= 0) & log).any():
        lows, near = (ndimage.uniform_filter(25.0 * a, 5).round() for a in (low, used))
        dry = asked & (lows > 2) & (2 * lows > near)
    return [int(pixels.sum()) for pixels in (known, known & asked, low, dry)]


def _sentences(selection: Selection | None, counts: list[list[int]], factor: float) -> list[str]:
    known, hidden, low, dry = map(sum, zip(*counts, strict=True))

    def told(count: int) -> str:
        number = f"{count:,}" if factor == 1 else f"about {float(f'{count * factor:.2g}'):,.0f}"
        return f"{number} known pixels ({count / max(known, 1):.1%} of them)"

    # Whoever names the classes means them, and a series may well be cloudy more often than not.
    if hidden > (0.5 if selection == Selection() else 0.9) * known:
        warnings.warn(
            f"the mask hides {hidden / known:.0%} of the known pixels, and their values are "
            "replaced: give a study area as --within, and pick the clouds of a class or quality "
            "band with --mask-values or --mask-bits",
            LocalcovWarning,
            stacklevel=1,
        )
    if dry or low > known / 20:
        warnings.warn(
            f"--log passes over {told(low)} that are zero or less, so gaps among them are filled "
            "too high: leave out --log if they are real, as on dry ground or in decibels",
            LocalcovWarning,
            stacklevel=1,
        )
    lines = [f"The mask replaced {told(hidden)}."] if selection else []
    return lines + [f"--log passed over {told(low)} that are zero or less."] * bool(low)
