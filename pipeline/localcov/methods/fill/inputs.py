"""The further inputs of `fill`: its guides, and a count of what its mask and ``log`` leave out."""

from collections.abc import Sequence
from typing import Any

import dask
import numpy as np
import xarray as xr
from scipy import ndimage

from localcov.errors import LocalcovError, warn
from localcov.ground.grid import Grid
from localcov.io.areas import SELECTED, Selection
from localcov.io.second import matched, second_raster
from localcov.numerics.arrays import Array
from localcov.rasters import sampling
from localcov.rasters.dask_arrays import chunked

#: An engineering limit: each guide of a block must have one of 64 bits.
MOST_GUIDES = 12


def guide_rasters(given: Any, source: xr.DataArray, log: bool) -> list[xr.DataArray]:
    """Each guide on the raster's grid. Its layers are separate guides unless the raster has them.

    With ``log``, a guide counts both as it is and by its logarithm.
    """
    several = isinstance(given, list | tuple) and not any(isinstance(g, list) for g in given)
    found: list[xr.DataArray] = []
    most = MOST_GUIDES // (1 + log)
    for one in () if given is None else given if several else [given]:
        guide = matched(second_raster(one, source, "the guide"), source, "the guide", most)
        own = [dim for dim in guide.dims if dim not in source.dims]
        count = len(found) + np.prod([guide.sizes[dim] for dim in own], dtype=int)
        if count > most:
            raise LocalcovError(
                f"there are {count} guides, and at most {most} can be used: "
                "pick bands with FILE:NAME, or stack the rasters and use --along"
            )
        for index in np.ndindex(*(guide.sizes[dim] for dim in own)):
            found.append(guide.isel(dict(zip(own, index, strict=True)), drop=True))
    for guide in found[: len(found) * log]:
        lazy = chunked(guide.variable, dict.fromkeys(Grid.of(guide).dims, 2048))
        found.append(guide.copy(deep=False, data=np.log(lazy.where(lazy > 0).data)))
    return found


#: Limits on time: in a raster of over _WHOLE values, they count in so many windows of this side.
_WHOLE, _WINDOWS, _SIDE = 2**26, 32, 512


def left_out(selection: Selection | None, log: bool, inputs: Sequence[xr.DataArray]) -> Any:
    """Delayed sentences on how many known pixels the mask replaces, and ``log`` passes over.

    Computing them warns where that matters. ``inputs`` are the raster, any mask and any area.
    """
    dims, counts, seen = Grid.of(inputs[0]).dims, [], 0
    side, count = (2 * _SIDE, 16 * _WINDOWS) if inputs[0].size <= _WHOLE else (_SIDE, _WINDOWS)
    for window in sampling.windows(inputs[0], dims, side, count):
        parts = [a.variable.isel(window, missing_dims="ignore").transpose(*dims) for a in inputs]
        parts = [part if part.chunks else part.chunk() for part in parts]
        counts.append(dask.delayed(_count, pure=True)(selection, log, *(p.data for p in parts)))
        seen += parts[0].size
    return dask.delayed(_sentences, pure=True)(selection, counts, inputs[0].size / seen)


def _count(selection: Selection | None, log: bool, values: Array, *others: Array) -> list[int]:
    """Pixels that are known, masked, and not above 0, and gaps that lie mostly beside the last."""
    inside = others[-1] > 0 if len(others) > bool(selection) else True
    known = ~np.isnan(values) & inside
    asked = (others[0] == SELECTED if selection else ~known) & inside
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
    if hidden > (0.9 if selection and (selection.values or selection.bits) else 0.5) * known:
        warn(
            f"the mask hides {hidden / known:.0%} of the known pixels, and their values are "
            "replaced: give a study area as --within, and pick the clouds of a class or quality "
            "band with --mask-values or --mask-bits"
        )
    if dry or low > known / 20:
        warn(
            f"--log passes over {told(low)} that are zero or less, so gaps among them are filled "
            "too high: leave out --log if they are real, as on dry ground or in decibels"
        )
    lines = [f"The mask replaced {told(hidden)}."] if selection else []
    return lines + [f"--log passed over {told(low)} that are zero or less."] * bool(low)
