"""What filling does to one block, and the variables that come of it."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from localcov.metadata.description import Kind
from localcov.metadata.flags import NO_DATA, NOT_COMPUTED, Flag, flag_attrs
from localcov.methods.fill import evidence, guides
from localcov.methods.fill.layers import Layers, Scene
from localcov.methods.fill.mask import Selection
from localcov.methods.fill.patches import MARGIN, Seeds
from localcov.methods.fill.series import MOST, Series
from localcov.rasters.estimator import Block, Output
from localcov.rasters.source import data_units

TOO_FAR = NO_DATA._replace(description="left empty: no data within the largest distance")
NOT_ASKED = Flag(
    2, "not_asked", "left empty: outside the mask or the area, or not an enclosed hole"
)
TOO_FEW = Flag(4, "too_few_samples", "left empty: too few known pixels nearby")


@dataclass(frozen=True)
class Filler:
    """The function of the estimator.

    Its inputs are the raster, the mask and the area if there are any, and each guide with its sd.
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
        guided = guides.MARGIN * bool(self.guides or self.series)
        return self.max_distance + MARGIN + guided + evidence.MARGIN * bool(self.series)

    @property
    def scratch_bytes(self) -> int:
        """Per pixel of one layer."""
        layers = min(len(self.series.places), MOST) if self.series else 0
        guided = 100 * bool(layers or self.guides) + 32 * layers + 50 * self.guides
        return 150 + 8 * min(self.draws, 16) + guided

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
        outsides, _ = block.shared or (None, None)
        for own, index in zip(asked, wanted, strict=True):
            if outsides is not None and own.any():
                layer = (*block.layer, *block.layers[index : index + 1])
                own &= ~outsides[layer].within(np.isnan(scene.values[index]), block.origin)[core]
        return self.fill(scene, core, wanted, asked, block.layer)

    def scene(
        self, inputs: Sequence[NDArray[Any]], origin: tuple[int, ...], layers: Sequence[int] = (0,)
    ) -> tuple[Scene, NDArray[np.bool_]]:
        """The inputs as stacks, and the pixels that are to be filled."""
        shape = (len(layers), *inputs[0].shape[-2:])
        stacks = [np.broadcast_to(array, shape) for array in inputs]
        values, asked, outside = self.gaps(*stacks)
        others = stacks[len(stacks) - 2 * self.guides :]
        pairs = list(zip(others[::2], others[1::2], strict=True))
        return Scene(values, origin, outside, pairs, layers), asked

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
            layers = Layers(scene, core, self.max_distance, self.log, self.series)
            draws = [(self.seed, draw, *layer) for draw in range(self.draws)]
            for at in np.flatnonzero(missing.any(axis=(1, 2))).tolist():
                seeds = Seeds(draws, scene.layers, wanted[at])
                own = {name: values[at] for name, values in result.items()}
                self._fill_layer(layers, missing[at], asked[at], seeds, own)
        if self.interval:
            result["lower"], result["upper"] = interval(prediction, result["sd"], self.log)
        return result

    def _fill_layer(
        self,
        layers: Layers,
        missing: NDArray[np.bool_],
        asked: NDArray[np.bool_],
        seeds: Seeds,
        result: dict[str, NDArray[Any]],
    ) -> None:
        reached, wanted, (mean, variance, errors) = layers.fill(seeds.own, missing & asked, seeds)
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
