"""A user's mask, such as a layer of cloud classes, as the pixels that it selects in a raster."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import xarray as xr
from dask.base import is_dask_collection, tokenize
from numpy.typing import NDArray
from scipy import ndimage

from localcov import checks
from localcov.errors import LocalcovError
from localcov.io.pairing import matched, warn_of_one_date
from localcov.io.second import second_raster
from localcov.metadata import keys
from localcov.rasters import dask_arrays as da
from localcov.rasters.lengths import Lengths
from localcov.rasters.naming import identity
from localcov.rasters.source import DECODED

#: The values of a mask that has been laid on a raster.
SELECTED, CLEAR, MISSING = 1, 0, -1


@dataclass(frozen=True)
class Selection:
    """Pixels with one of ``values`` or any of ``bits``, or with neither, all that are not 0.

    Those within ``buffer`` pixels of them are selected too.
    """

    values: tuple[int, ...] = ()
    bits: tuple[int, ...] = ()
    buffer: int = 0

    @classmethod
    def of(cls, mask: object, values: Any, bits: Any, buffer: Any, lengths: Lengths) -> Selection:
        selection = cls(
            _numbers("mask_values", values, -(2**31), 2**32),
            _numbers("mask_bits", bits, 0, 31),
            lengths.pixels("mask_buffer", buffer or 0, 0, 256),
        )
        if selection != cls() and mask is None:
            raise LocalcovError(
                "--mask-values, --mask-bits and --mask-buffer apply to a mask: give --mask too"
            )
        return selection

    @property
    def options(self) -> dict[str, Any]:
        """What a result records of it."""
        given = ((name, value) for name, value in asdict(self).items() if value)
        return {f"mask_{name}": v if name == "buffer" else list(v) for name, v in given}

    def __call__(self, mask: NDArray[Any]) -> NDArray[np.int8]:
        selected = np.isin(mask, self.values) if self.values or self.bits else np.abs(mask) > 0
        if self.bits:
            whole = np.where(np.abs(mask) < 2**53, mask, 0).astype(np.int64)
            selected |= whole & sum(1 << bit for bit in self.bits) != 0
        grown, rows = selected.copy(), mask.shape[-2]
        for down in range(min(self.buffer + 1, rows) if self.buffer and selected.any() else 0):
            across = math.isqrt(self.buffer**2 - down**2)
            wide = ndimage.maximum_filter1d(selected, 2 * across + 1)
            grown[..., down:, :] |= wide[..., : rows - down, :]
            grown[..., : rows - down, :] |= wide[..., down:, :]
        return grown.view(np.int8) - (np.isnan(mask) & ~grown)

    def on(
        self, mask: Any, like: xr.DataArray, storage_options: Mapping[str, Any] | None = None
    ) -> xr.DataArray:
        """Lazily, `SELECTED`, `CLEAR` or `MISSING` for the pixels and layers of ``like``."""
        laid = second_raster(mask, like, "the mask", "nearest", storage_options)
        warn_of_one_date(laid, like, "the mask")
        laid = matched(laid, like, "the mask")
        meta, lead = np.empty((0,) * laid.ndim, np.int8), laid.ndim - 2
        if is_quick_to_read(mask):
            name = f"{DECODED}-{tokenize(identity(laid.variable), self)}"
            chunks = (1,) * lead + (2048,) * 2
            data = da.from_array(_Selected(laid.variable, self), chunks, name=name, meta=meta)
        else:
            depth = (0,) * lead + tuple(min(self.buffer, size) for size in laid.shape[-2:])
            data = da.map_overlap(
                self, da.as_graph_array(laid.data), depth=depth, boundary="none", meta=meta
            )
        found = xr.DataArray(data, laid.coords, laid.dims)
        found.encoding = laid.encoding | {keys.ORIGINAL: laid}
        return found


def is_quick_to_read(given: Any) -> bool:
    """Whether it is a file or in memory, and not a computation that is yet to be made."""
    return not is_dask_collection(given) or keys.READ in getattr(given, "encoding", {})


@dataclass(frozen=True, eq=False)
class _Selected:
    """A lazy array for dask to slice. It reads just the pixels asked for, and their buffer."""

    variable: xr.Variable
    selection: Selection
    dtype = np.dtype(np.int8)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.variable.shape

    def __getitem__(self, index: tuple[Any, ...]) -> NDArray[np.int8]:
        box, inside, buffer = list(index), list[Any](), self.selection.buffer
        for axis in -2, -1:
            wanted = np.arange(self.shape[axis])[index[axis]]
            start = max(int(wanted.min(initial=self.shape[axis])) - buffer, 0)
            box[axis] = slice(start, int(wanted.max(initial=0)) + buffer + 1)
            inside.append(wanted - start)
        found = self.selection(self.variable[tuple(box)].compute(scheduler="synchronous").values)
        return found.take(inside[0], -2).take(inside[1], -1)


def _numbers(name: str, given: Any, low: int, high: int) -> tuple[int, ...]:
    if given is None:
        return ()
    parts = given.split(",") if isinstance(given, str) else given
    parts = parts if isinstance(parts, Iterable) else [parts]
    found = {checks.whole(f"each of {name}", part, low, high) for part in parts}
    if not found:
        raise LocalcovError(f"{name} is empty: give whole numbers, such as 3,8,9")
    return tuple(sorted(found))
