"""The function that fills one block of the raster, and the variables that it returns.

`function.fill` checks the arguments and hands a `Filler` to the raster engine, which calls it for
each chunk with its halo. A long series goes to the package `series`. Anything else goes down
through these modules:

1. `patches.LayerFiller` takes each layer in turn, less the spikes that `outliers` finds.
2. `guides` turns the other layers and rasters into covariates without gaps, and regresses the layer
   on them. With neither, that is skipped.
3. `patches` covers the gaps with overlapping squares, kriges the regression's residual in each, and
   blends them. The variogram is that of `octaves`, and `fit` estimates it for each patch.

A mask, an area and `holes` decide which pixels are filled, and `validate` scores the method on the
user's own raster. docs/methods/fill.md gives an overview.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from localcov.io.areas import SELECTED
from localcov.metadata import NO_DATA, NOT_COMPUTED, Flag, Kind, flag_attrs
from localcov.methods.fill import holes, patches
from localcov.methods.fill.guides import IMPUTATION_MARGIN, SLOPES_MARGIN
from localcov.methods.fill.patches import LayerFiller
from localcov.methods.fill.scene import Prediction, Scene
from localcov.methods.fill.series import filler as series_filler
from localcov.methods.fill.series.dates import Series
from localcov.methods.fill.series.filler import SeriesFiller
from localcov.methods.fill.series.model import SeriesModel
from localcov.numerics import Array, Booleans
from localcov.rasters.estimator import Block, Output
from localcov.rasters.source import data_units

TOO_FAR = NO_DATA._replace(description="left empty: no data within the largest distance")
NOT_ASKED = Flag(2, "not_asked", "left empty: outside the mask or area, or not an enclosed hole")
TOO_FEW = Flag(4, "too_few_samples", "left empty: too few known pixels nearby")
DOUBTFUL = Flag(8, "doubtful_level", "filled, but its date's few known pixels may be hazy")
REPLACED = Flag(16, "beyond_limits", "known, but beyond the limits, and so filled")


@dataclass(frozen=True)
class Filler:
    """The options of `fill`. Called with a block, it returns the output variables for it.

    The block's inputs are, in order: the raster, the mask and the area if they are given, and the
    values of each of the ``guides``, with their sd unless this `is_series`.
    """

    max_distance: int
    log: bool = False
    draws: int = 0
    seed: int = 0
    masked: bool = False
    within: bool = False
    holes_only: bool = False
    guides: int = 0
    series: Series | None = None
    interval: bool = False
    limits: tuple[float, float] | None = None

    @property
    def is_series(self) -> bool:
        return bool(self.series and self.series.is_long)

    @property
    def halo(self) -> int:
        """How many pixels beyond a chunk its result depends on."""
        if self.is_series:
            reach = series_filler.whole_squares(max(self.max_distance, series_filler.REACH))
            return max(reach + series_filler.MARGIN, holes.SPACING * self.holes_only + 1)
        guided = SLOPES_MARGIN * bool(self.guides or self.series)
        return self.max_distance + patches.MARGIN + guided + IMPUTATION_MARGIN * bool(self.series)

    @property
    def scratch_bytes(self) -> int:
        """The working memory for each pixel of one layer, by which chunks are sized."""
        layers = 0
        if self.series:
            first = self.series.groups[0]
            layers = len(self.series.layers(self.series.needs(first), first)[0].bands)
        if self.is_series:
            return 150 + 13 * (layers + self.guides)
        guided = 100 * bool(layers or self.guides) + 32 * layers + 50 * self.guides
        return 150 + 8 * min(self.draws, 16) + guided

    def outputs(self, source: xr.DataArray) -> tuple[Output, ...]:
        """The variables. Predictions have the input's type, so known pixels keep every digit."""
        units, kind = data_units(source), source.dtype
        outputs = [Output.of("prediction", "the input with its gaps filled", units, dtype=kind)]
        name, title = "standard deviation of the error of filling", "Standard deviation"
        sd = Output.of("sd", name, units, kind=Kind.ERROR, title=title, of="prediction")
        outputs.append(replace(sd, keep_bits=12))
        if self.draws:
            labels = {"long_name": "number of the draw", "units": "1"}
            along = {"draw": xr.Variable("draw", np.arange(self.draws), labels)}
            name = "the input with its gaps filled by conditional simulation"
            outputs.append(Output.of("draws", name, units, dtype=kind, extra_dims=along))
        further = [DOUBTFUL] * bool(self.series) + [REPLACED] * bool(self.limits)
        attrs = flag_attrs([TOO_FAR, NOT_ASKED, TOO_FEW, *further, NOT_COMPUTED])
        outputs.append(replace(Output.flags(), attrs=attrs))
        for end in ("lower", "upper") if self.interval else ():
            outputs.append(Output.of(end, f"{end} end of the 95% interval", units, dtype=kind))
        return tuple(outputs)

    def __call__(self, block: Block) -> dict[str, Array]:
        spans = zip(block.cells, block.origin, strict=True)
        core = tuple(slice(cells.start - origin, cells.stop - origin) for cells, origin in spans)
        scene, wanted, asked = self.scene(block.inputs, block.layers, block.wanted)
        asked = asked[:, *core]
        open_gaps, models, _ = block.shared or (None, None, None)
        for own, index in zip(asked, wanted, strict=True):
            if open_gaps is not None and own.any():
                layer = (*block.layer, *block.layers[index : index + 1])
                own &= ~open_gaps[layer].within(np.isnan(scene.values[index]), block.origin)[core]
        key = (*block.layer, block.wanted.start) if self.is_series else block.layer
        model = models and models[block.layer, block.wanted.start]
        scene = scene._replace(origin=block.origin, core=core, key=key)
        return self.fill(scene, wanted, asked, model)

    def scene(
        self, inputs: Sequence[Array], dates: Sequence[int], wanted: range
    ) -> tuple[Scene, list[int], Booleans]:
        """The inputs as a scene, its layers for the dates ``wanted``, and their pixels to fill."""
        series, shape, plane = self.series, inputs[0].shape, inputs[0].shape[-2:]

        def flat(array: Array) -> Array:
            """With one axis of layers: either one for all, or each of the raster's."""
            full = array if array.size == plane[0] * plane[1] else np.broadcast_to(array, shape)
            return full.reshape(-1, *plane)

        values, *others = map(flat, inputs)
        selected = others.pop(0) == SELECTED if self.masked else None
        outside = ~(others.pop(0) > 0) if self.within else np.zeros((1, *plane), bool)
        gaps = np.isnan(values) if selected is None else np.broadcast_to(selected, values.shape)
        gaps = np.array(gaps)
        if series:
            gaps[np.isin(dates, series.set_aside).repeat(series.width)] = True
        gaps &= ~outside
        if selected is not None or (series and series.set_aside):
            values = np.where(gaps, np.nan, values)
        sds = [own[:0] for own in others] if self.is_series else others[1::2]
        pairs = list(zip(others if self.is_series else others[::2], sds, strict=True))
        whole = tuple(slice(0, size) for size in plane)
        scene = Scene(values, (0, 0), whole, outside, pairs, self.limits)
        if not series:
            return scene, [0], gaps
        layers, chosen = series.layers(dates, wanted)
        if not series.regular:
            return scene._replace(layers=layers), chosen, gaps[chosen]
        if len(outside) > 1:  # A new date takes the area of the nearest date.
            away = np.abs(layers.positions[len(values) :, None] - layers.positions[: len(values)])
            nearest = away.argmin(axis=1) + layers.bands[len(values) :]
            outside = np.concatenate([outside, outside[nearest]])
        gaps = np.array([np.isnan(scene.layer(i)) & ~outside[i % len(outside)] for i in chosen])
        return scene._replace(layers=layers, outside=outside), chosen, gaps

    def fill(
        self, scene: Scene, wanted: list[int], asked: Booleans, model: SeriesModel | None = None
    ) -> dict[str, Array]:
        """The outputs for the core of the ``wanted`` layers, with the ``asked`` gaps filled."""
        prediction = np.stack([scene.layer(index)[scene.core] for index in wanted])
        flags = np.zeros(prediction.shape, np.uint8)
        if self.limits:
            beyond = (prediction < self.limits[0]) | (prediction > self.limits[1])
            beyond &= ~scene.outside[np.mod(wanted, len(scene.outside))][:, *scene.core]
            prediction[beyond], flags[beyond], asked = np.nan, REPLACED.mask, asked | beyond
        missing = np.isnan(prediction)
        asked = asked & missing
        flags[missing & ~asked] = NOT_ASKED.mask
        result = {
            "prediction": prediction,
            "sd": np.where(missing, np.float32(np.nan), np.float32(0)),
            "draws": np.repeat(prediction[:, None], self.draws, axis=1),
            "flags": flags,
        }
        seeds = [(self.seed, draw, *scene.key) for draw in range(self.draws)]

        def fill_with(filler: LayerFiller | SeriesFiller, asked: Booleans, told: Booleans) -> None:
            for at in np.flatnonzero(told.any(axis=(1, 2))).tolist():
                reached, found = filler.fill(wanted[at], asked[at], seeds)
                flags[at][told[at] & ~reached] = TOO_FAR.mask
                self._write(found, asked[at] & reached, {n: own[at] for n, own in result.items()})

        if not self.is_series and missing.any():
            fill_with(LayerFiller(scene, self.max_distance, self.log), asked, missing)
        # Among a few layers, the others fill only what a layer's own pixels do not reach.
        if self.series and (left := asked & np.isnan(prediction)).any():
            flags[left] &= REPLACED.mask
            if not all(np.isnan(scene.usable(i, self.log)).all() for i in range(len(scene.values))):
                own = scene if self.is_series else scene._replace(guides=())
                fill_with(SeriesFiller(own, self.max_distance, self.log, model), left, left)
            else:
                flags[left] = TOO_FAR.mask
        if self.interval:
            ends = interval(prediction, result["sd"], self.log)
            result["lower"], result["upper"] = (self._limited(end) for end in ends)
        return result

    def _write(self, found: Prediction, where: Booleans, result: dict[str, Array]) -> None:
        """Write one layer's predictions, draws and flags into ``result``, in the data's unit."""
        mean, variance, errors, doubtful = found
        with np.errstate(over="ignore", invalid="ignore"):
            for draw, error in zip(result["draws"], errors, strict=True):
                draw[where] = self._limited(np.exp(mean + error) if self.log else mean + error)
            if self.log:
                mean = np.exp(mean + variance / 2)
                variance = mean**2 * np.expm1(variance)
            result["prediction"][where] = self._limited(mean)
            # Even in a flat lake, a filled pixel is told from a known one by its sd.
            result["sd"][where] = np.maximum(np.sqrt(variance), np.finfo(np.float32).tiny)
        flags = np.where(np.isnan(mean), TOO_FEW.mask, DOUBTFUL.mask * doubtful)
        result["flags"][where] |= flags.astype(np.uint8)

    def _limited(self, values: Array) -> Array:
        return np.clip(values, *self.limits) if self.limits else values


def interval(prediction: Array, sd: Array, log: bool) -> tuple[Any, Any]:
    """The ends of the 95% interval. With ``log`` it is a lognormal's, and so positive."""
    if not log:
        return prediction - 1.96 * sd, prediction + 1.96 * sd
    variance = np.log1p((sd / np.where(sd > 0, prediction, 1).astype(float)) ** 2)
    return tuple(prediction * np.exp(z * np.sqrt(variance) - variance / 2) for z in (-1.96, 1.96))
