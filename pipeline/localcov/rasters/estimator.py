"""The description of a raster method: its halo, its outputs, and its function of a block."""

from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import DTypeLike

from localcov import metadata
from localcov.ground.grid import Grid
from localcov.metadata import NO_DATA, NOT_COMPUTED, Description, Flag, Kind, Meaning
from localcov.numerics import Array

#: Values by the names of their variables.
Maps = Mapping[str, Array]


@dataclass(frozen=True)
class Output:
    """One variable of a result.

    ``extra_dims`` maps further dimensions, which come before the spatial ones, to their
    coordinates. ``keep_bits`` is how many mantissa bits a store must keep; None is all of them.
    ``empty`` is the value where there are no data at all.
    """

    name: str
    attrs: Mapping[str, Any]
    dtype: DTypeLike = np.float32
    extra_dims: Mapping[str, xr.Variable] = field(default_factory=dict)
    keep_bits: int | None = None
    empty: float = np.nan

    @classmethod
    def of(
        cls,
        name: str,
        long_name: str,
        units: str = "1",
        *,
        kind: Kind = Kind.VALUE,
        title: str = "",
        of: str = "",
        **options: Any,
    ) -> "Output":
        """A variable with the attributes that all must have, and its `Meaning`."""
        meaning = Meaning(Kind(kind), title, of)
        return cls(name, {"long_name": long_name, "units": units, **meaning.attrs()}, **options)

    def error(self, title: str = "", **options: Any) -> "Output":
        """The standard error of this variable, called ``<name>_se``."""
        attrs = {"long_name": f"standard error of {self.name}", "units": self.attrs["units"]}
        attrs |= Meaning(Kind.ERROR, title, self.name).attrs()
        return replace(self, name=f"{self.name}_se", attrs=attrs, **options)

    @classmethod
    def flags(cls, *own: Flag) -> "Output":
        """The ``flags`` variable: an estimator's own bits, and the two that all share."""
        flags = (NO_DATA, NOT_COMPUTED, *own)
        dtype = np.min_scalar_type(max(flag.mask for flag in flags))
        return cls("flags", metadata.flag_attrs(flags), dtype, empty=NO_DATA.mask)

    @property
    def extra_shape(self) -> tuple[int, ...]:
        return tuple(coordinate.size for coordinate in self.extra_dims.values())


@dataclass(frozen=True)
class Along:
    """A dimension of layers, such as time, whose layers an estimator needs together.

    A block computes ``group`` consecutive layers, counted from the first; the last may be fewer.
    """

    dim: Hashable
    group: int
    #: The further layers to read for a group. Memory grows with their number. It travels to
    #: workers by pickle.
    needs: Callable[[range], Iterable[int]]
    #: Later dimensions, such as band, that a block holds whole. With any, each input has an axis
    #: for ``dim`` and for each of these, of length 1 if it lacks that dimension.
    whole: tuple[Hashable, ...] = ()
    #: The labels of the result's layers, if those are not the input's. A group then reads only
    #: what ``needs`` names.
    labels: xr.Variable | None = None


@dataclass(frozen=True)
class Block:
    """One layer of a chunk with its halo, and the cells of the result that are wanted from it.

    Positions count from the first pixel of the whole raster. Whatever an estimator ties to them,
    such as a lattice or a random seed, is therefore the same under any chunking.
    """

    #: One C-ordered float32 or float64 array per input, not to be written to. They stop at the
    #: raster's edge, unless the grid wraps round.
    inputs: tuple[Array, ...]
    #: Position of the inputs' first pixel.
    origin: tuple[int, ...]
    #: Per axis, the first pixel of each wanted cell.
    cells: tuple[range, ...]
    #: Index along the dimensions that are mapped over, such as time and band. That of
    #: `Estimator.along` is not among them.
    layer: tuple[int, ...]
    #: The whole raster's grid; None if the estimator runs along other than its two spatial axes.
    grid: Grid | None
    #: `Estimator.shared`, computed.
    shared: Any = None
    #: With `Estimator.along`, the layers that are the first axis of each input that has that
    #: dimension, in rising order, and those that are to be the first axis of each output.
    layers: tuple[int, ...] = ()
    wanted: range = range(0)

    @property
    def values(self) -> Array:
        return self.inputs[0]

    @property
    def shape(self) -> tuple[int, ...]:
        """The spatial shape of each output."""
        return tuple(len(cells) for cells in self.cells)

    def padded(self, start: Sequence[int], stop: Sequence[int], which: int = 0) -> Array:
        """A copy of an input from position ``start`` up to ``stop``; NaN where it has no pixels."""
        values, rank = self.inputs[which], len(start)
        low, high = np.subtract(start, self.origin), np.subtract(stop, self.origin)
        out = np.full((*values.shape[:-rank], *(high - low)), np.nan, values.dtype)
        first = np.maximum(low, 0)
        last = np.maximum(first, np.minimum(high, values.shape[-rank:]))
        source: Any = map(slice, first, last)
        target: Any = map(slice, first - low, last - low)
        out[..., *target] = values[..., *source]
        return out


@dataclass(frozen=True)
class Estimator:
    """A raster method: its halo, its outputs, and a function from a block to those outputs.

    Along each axis, cell ``i`` of the result stands for the ``window`` pixels from ``i * stride``
    on, and may depend on ``halo`` more pixels on either side. ``function`` is not called for a
    block whose first input is all NaN. It travels to workers by pickle.
    """

    name: str
    function: Callable[[Block], Maps]
    #: The first is the headline variable, which summaries and pictures lead with.
    outputs: tuple[Output, ...]
    halo: int
    stride: int = 1
    window: int = 1
    #: All that decides the result, as JSON values. Stores record it and resuming compares it.
    options: Mapping[str, Any] = field(default_factory=dict)
    #: What every block needs to know about the whole raster. A `dask.delayed` keeps it lazy.
    shared: Any = None
    #: If given, a quicker stand-in for ``shared``, which is good enough to time a dry run.
    rough_shared: Any = None
    #: Working memory of ``function`` per pixel of one layer, beyond inputs and outputs.
    scratch_bytes: float = 16
    #: An unchunked raster of up to this many pixels is one chunk. It suits a ``function`` that
    #: takes less time than joining its chunks would.
    whole_pixels: int = 0
    #: The dimensions to run along, if not the two spatial ones.
    dims: tuple[Hashable, ...] | None = None
    #: More attributes for the result.
    attrs: Mapping[str, Any] = field(default_factory=dict)
    #: How the result is summed up and shown. The outputs' extra dimensions are added to it.
    description: Description = field(default_factory=Description)
    #: A dimension of layers that is not just mapped over.
    along: Along | None = None
