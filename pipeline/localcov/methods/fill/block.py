"""The function that fills one block of the raster, and the variables that it returns.

`function.fill` checks the arguments and hands a `Filler` to the raster engine, which calls it for
each chunk with its halo. From here the method goes down through these modules:

1. `layers` takes each layer of the block in turn, and leaves out the spikes that `outliers` finds.
2. `guides` turns the other layers and rasters into covariates without gaps, and `regression` fits
   the layer to them. With neither, both are skipped.
3. `patches` covers the gaps with overlapping squares, kriges the regression's residual in each, and
   blends them. The variogram is that of `octaves`, and `fit` estimates it for each patch.
4. `series` kriges each pixel along the stack, and `layers` combines the two predictions.

`inputs`, `mask` and `holes` decide which pixels are filled, and `validate` scores the method on the
user's own raster. docs/methods/fill.md gives an overview.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from localcov.metadata.description import Kind
from localcov.metadata.flags import NO_DATA, NOT_COMPUTED, Flag, flag_attrs
from localcov.methods.fill import guides, regression
from localcov.methods.fill.layers import LayerFiller, Scene
from localcov.methods.fill.mask import Selection
from localcov.methods.fill.patches import MARGIN, Seeds
from localcov.methods.fill.series import MAX_LAYERS, Series
from localcov.rasters.estimator import Block, Output
from localcov.rasters.source import data_units

TOO_FAR = NO_DATA._replace(description="left empty: no data within the largest distance")
NOT_ASKED = Flag(
    2, "not_asked", "left empty: outside the mask or the area, or not an enclosed hole"
)
TOO_FEW = Flag(4, "too_few_samples", "left empty: too few known pixels nearby")


@dataclass(frozen=True)
class Filler:
    """The options of `fill`. Called with a block, it returns the output variables for it.

    The block's inputs are, in order: the raster, the mask and the area if they are given, and the
    values and the sd of each of the ``guides``.
    """

    max_distance: int
    log: bool = False
    draws: int = 0
    seed: int = 0
    mask: Selection | None = None
    within: bool = False
    guides: int = 0
    series: Series | None = None
    interval: bool = False

    @property
    def halo(self) -> int:
        """How many pixels beyond a chunk its result depends on."""
        guided = regression.MARGIN * bool(self.guides or self.series)
        return self.max_distance + MARGIN + guided + guides.MARGIN * bool(self.series)

    @property
    def scratch_bytes(self) -> int:
        """The working memory for each pixel of one layer, by which chunks are sized."""
        layers = min(len(self.series.positions), MAX_LAYERS) if self.series else 0
        guided = 100 * bool(layers or self.guides) + 32 * layers + 50 * self.guides
        return 150 + 8 * min(self.draws, 16) + guided

    def outputs(self, source: xr.DataArray) -> tuple[Output, ...]:
        """The variables. Predictions have the input's type, so known pixels keep every digit."""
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
        outputs.append(replace(Output.flags(), attrs=attrs))
        for end in ("lower", "upper") if self.interval else ():
            outputs.append(Output.of(end, f"{end} end of the 95% interval", units, dtype=kind))
        return tuple(outputs)

    def __call__(self, block: Block) -> dict[str, NDArray[Any]]:
        core = tuple(
            slice(cells.start - origin, cells.stop - origin)
            for cells, origin in zip(block.cells, block.origin, strict=True)
        )
        scene, asked = self.scene(block.inputs, block.origin, block.layers or (0,))
        wanted = [scene.layers.index(layer) for layer in block.wanted] or [0]
        asked = asked[wanted, core[0], core[1]]
        open_gaps, _ = block.shared or (None, None)
        for layer_asked, index in zip(asked, wanted, strict=True):
            if open_gaps is not None and layer_asked.any():
                layer = (*block.layer, *([scene.layers[index]] if block.layers else ()))
                layer_asked &= ~open_gaps[layer].within(
                    np.isnan(scene.values[index]), block.origin
                )[core]
        return self.fill(scene, core, wanted, asked, block.layer)

    def scene(
        self, inputs: Sequence[NDArray[Any]], origin: tuple[int, ...], layers: Sequence[int] = (0,)
    ) -> tuple[Scene, NDArray[np.bool_]]:
        """The inputs as stacks in the series' order, and the pixels that are to be filled."""
        shape = (len(layers), *inputs[0].shape[-2:])
        stacks = [np.broadcast_to(array, shape) for array in inputs]
        if self.series and (np.diff(at := np.take(self.series.positions, layers)) < 0).any():
            order = np.argsort(at, kind="stable")
            stacks, layers = [stack[order] for stack in stacks], [layers[i] for i in order]
        values, asked, outside = self.gaps(*stacks)
        others = stacks[len(stacks) - 2 * self.guides :]
        pairs = list(zip(others[::2], others[1::2], strict=True))
        return Scene(values, origin, outside, pairs, layers), asked

    def gaps(
        self, values: NDArray[Any], *others: NDArray[Any]
    ) -> tuple[NDArray[Any], NDArray[np.bool_], NDArray[np.bool_]]:
        """The values with NaN where masked, the pixels to fill, and those outside the area."""
        outside = ~(others[bool(self.mask)] > 0) if self.within else np.False_
        outside = np.broadcast_to(outside, values.shape)
        if self.mask is None:
            return values, np.isnan(values) & ~outside, outside
        asked = self.mask(others[0]) & ~outside
        return np.where(asked, np.nan, values), asked, outside

    def missing(self, *inputs: NDArray[Any]) -> NDArray[np.bool_]:
        """Which pixels are missing or masked."""
        return np.isnan(self.gaps(*np.broadcast_arrays(*inputs))[0])

    def fill(
        self,
        scene: Scene,
        core: tuple[slice, ...],
        wanted: Sequence[int],
        asked: NDArray[np.bool_],
        layer: tuple[int, ...] = (),
    ) -> dict[str, NDArray[Any]]:
        """The outputs for the ``core`` of the ``wanted`` layers, with ``asked`` gaps filled."""
        prediction = scene.values[list(wanted), core[0], core[1]]
        missing = np.isnan(prediction)
        result = {
            "prediction": prediction,
            "sd": np.where(missing, np.float32(np.nan), np.float32(0)),
            "draws": np.repeat(prediction[:, None], self.draws, axis=1),
            "flags": np.zeros(missing.shape, np.uint8),
        }
        if missing.any():
            filler = LayerFiller(scene, core, self.max_distance, self.log, self.series)
            draws = [(self.seed, draw, *layer) for draw in range(self.draws)]
            for at in np.flatnonzero(missing.any(axis=(1, 2))).tolist():
                seeds = Seeds(draws, scene.layers, wanted[at])
                layer_result = {name: values[at] for name, values in result.items()}
                self._fill_layer(filler, missing[at], asked[at], seeds, layer_result)
        if self.interval:
            result["lower"], result["upper"] = interval(prediction, result["sd"], self.log)
        return result

    def _fill_layer(
        self,
        filler: LayerFiller,
        missing: NDArray[np.bool_],
        asked: NDArray[np.bool_],
        seeds: Seeds,
        result: dict[str, NDArray[Any]],
    ) -> None:
        """Write one layer's predictions, draws and flags into ``result``, in the data's unit."""
        reached, wanted, (mean, variance, errors) = filler.fill(
            seeds.current, missing & asked, seeds
        )
        with np.errstate(over="ignore", invalid="ignore"):
            for draw, error in zip(result["draws"], errors, strict=True):
                draw[wanted] = np.exp(mean + error) if self.log else mean + error
            if self.log:
                mean = np.exp(mean + variance / 2)
                variance = mean**2 * np.expm1(variance)
            result["prediction"][wanted] = mean
            # Even in a flat lake, a filled pixel is told from a known one by its sd.
            result["sd"][wanted] = np.maximum(np.sqrt(variance), np.finfo(np.float32).tiny)
        result["flags"][missing & ~asked] = NOT_ASKED.mask
        result["flags"][missing & ~reached] = TOO_FAR.mask
        result["flags"][wanted & np.isnan(result["prediction"])] = TOO_FEW.mask


def interval(prediction: NDArray[Any], sd: NDArray[Any], log: bool) -> tuple[Any, Any]:
    """The ends of the 95% interval. With ``log`` it is a lognormal's, and so positive."""
    if not log:
        return prediction - 1.96 * sd, prediction + 1.96 * sd
    variance = np.log1p((sd / np.where(sd > 0, prediction, 1).astype(float)) ** 2)
    return tuple(prediction * np.exp(z * np.sqrt(variance) - variance / 2) for z in (-1.96, 1.96))
