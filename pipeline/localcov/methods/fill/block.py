"""What filling does to one block, and the variables that come of it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from localcov.description import Kind
from localcov.flags import NO_DATA, NOT_COMPUTED, Flag, flag_attrs
from localcov.methods.fill.mask import Selection
from localcov.methods.fill.patches import MARGIN, Gaps
from localcov.rasters.estimator import Block, Output
from localcov.rasters.source import data_units

TOO_FAR = NO_DATA._replace(description="left empty: no data within the largest distance")
NOT_ASKED = Flag(
    2, "not_asked", "left empty: outside the mask or the area, or not an enclosed hole"
)
TOO_FEW = Flag(4, "too_few_samples", "left empty: too few known pixels nearby")


@dataclass(frozen=True)
class Filler:
    """The function of the estimator. Its inputs are the raster, and any mask and area."""

    max_distance: int
    log: bool = False
    draws: int = 0
    seed: int = 0
    mask: Selection | None = None
    within: bool = False

    @property
    def halo(self) -> int:
        return self.max_distance + MARGIN

    def outputs(self, source: xr.DataArray) -> tuple[Output, ...]:
        """Predictions have the input's type, so that known pixels keep every digit."""
        units, kind = data_units(source), source.dtype
        outputs = [
            Output.of("prediction", "the input with its gaps filled", units, dtype=kind),
            Output.of(
                "sd",
                "standard deviation of the error of filling",
                units,
                kind=Kind.ERROR,
                title="Standard deviation",
                of="prediction",
                keep_bits=12,
            ),
        ]
        if self.draws:
            labels = {"long_name": "number of the draw", "units": "1"}
            along = {"draw": xr.Variable("draw", np.arange(self.draws), labels)}
            name = "the input with its gaps filled by conditional simulation"
            outputs.append(Output.of("draws", name, units, dtype=kind, extra_dims=along))
        attrs = flag_attrs([TOO_FAR, NOT_ASKED, TOO_FEW, NOT_COMPUTED])
        return (*outputs, replace(Output.flags(), attrs=attrs))

    def __call__(self, block: Block) -> dict[str, NDArray[Any]]:
        core = tuple(
            slice(cells.start - origin, cells.stop - origin)
            for cells, origin in zip(block.cells, block.origin, strict=True)
        )
        values, asked, outside = self.gaps(*block.inputs)
        outsides, _ = block.shared or (None, None)
        if outsides is not None and asked[core].any():
            asked &= ~outsides[block.layer].within(np.isnan(values), block.origin)
        return self.fill(values, block.origin, core, asked[core], block.layer, outside)

    def gaps(
        self, values: NDArray[Any], *others: NDArray[Any]
    ) -> tuple[NDArray[Any], NDArray[np.bool_], NDArray[np.bool_]]:
        """The values less what is masked, the pixels to be filled, and those outside the area."""
        outside = ~(others[bool(self.mask)] > 0) if self.within else np.False_
        outside = np.broadcast_to(outside, values.shape)
        if self.mask is None:
            return values, np.isnan(values) & ~outside, outside
        asked = self.mask(others[0]) & ~outside
        return np.where(asked, np.nan, values), asked, outside

    def missing(self, *inputs: NDArray[Any]) -> NDArray[np.bool_]:
        return np.isnan(self.gaps(*np.broadcast_arrays(*inputs))[0])

    def fill(
        self,
        values: NDArray[Any],
        origin: tuple[int, ...],
        core: tuple[slice, ...],
        asked: NDArray[np.bool_],
        layer: tuple[int, ...] = (),
        outside: NDArray[np.bool_] | None = None,
    ) -> dict[str, NDArray[Any]]:
        """The outputs for the ``core`` of ``values``, of whose gaps the ``asked`` are filled."""
        prediction = values[core].copy()
        missing = np.isnan(prediction)
        sd = np.where(missing, np.float32(np.nan), np.float32(0))
        flags = np.zeros(missing.shape, np.uint8)
        draws = np.repeat(prediction[None], self.draws, axis=0)
        result = {"prediction": prediction, "sd": sd, "draws": draws, "flags": flags}
        if not missing.any():
            return result
        if self.log:
            values = np.log(np.where(values > 0, values, np.nan), dtype=float)
        gaps = Gaps(values, origin, core, self.max_distance, outside)
        flags[missing & ~asked] = NOT_ASKED.mask
        flags[missing & ~gaps.within_reach] = TOO_FAR.mask
        wanted = missing & (flags == 0)
        if not wanted.any():
            return result
        seeds = [(self.seed, draw, *layer) for draw in range(self.draws)]
        mean, variance, errors = gaps.fill(wanted, seeds)
        with np.errstate(over="ignore"):
            for draw, error in zip(draws, errors, strict=True):
                draw[wanted] = np.exp(mean + error) if self.log else mean + error
            if self.log:
                mean = np.exp(mean + variance / 2)
                variance = mean**2 * np.expm1(variance)
            prediction[wanted] = mean
            # Even in a flat lake, a filled pixel is told from a known one by its sd.
            sd[wanted] = np.maximum(np.sqrt(variance), np.finfo(np.float32).tiny)
        flags[wanted & np.isnan(prediction)] = TOO_FEW.mask
        return result
