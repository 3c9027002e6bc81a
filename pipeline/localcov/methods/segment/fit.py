"""The `Segmenter`, which divides a block into units, and fitting it, with examples or without."""

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy import ndimage

from localcov.errors import LocalcovError, warn
from localcov.metadata.flags import NO_DATA, Flag
from localcov.methods.segment.classes import SHARPNESS, Classes, Smoothing, refined, search
from localcov.methods.segment.examples import Examples
from localcov.methods.segment.kernels import CELL, label_pixels
from localcov.methods.segment.texture import MARGIN, TERMS, Sample, Texture, measured
from localcov.numerics.arrays import Array, Booleans, Floats, Floats32, Integers
from localcov.numerics.simd import padded
from localcov.rasters.estimator import Block

TOO_FEW = Flag(2, "too_few_samples", "too few pixels nearby to show a texture")
FLAT = Flag(4, "flat", "flat, as a lake or a plane is")
UNLIKE = Flag(8, "unlike", "unlike all the classes, though given the nearest")
#: The least mean weight of the cells round a pixel that gets a unit.
_LEAST_SUPPORT = 0.1
#: About this many cells are measured at a time, so that their sums stay in the cache.
_STRIP = 2**15
#: The automatic radius in cells: for even textures, for the search, and for patchy textures.
_EVEN, _SEARCH, _PATCHY = 5.0, 8.5, 11.0
#: The correlation of roughness within a class, four cells apart, at which a texture is patchy.
#: It is under 0.05 in planted fields, and over 0.3 in DEMs.
_PATCHY_CORRELATION = 0.3
#: Ground is unlike the classes if its misfit passes nearly all of theirs by this much.
_UNLIKE = 0.15


@dataclass(frozen=True, eq=False)
class Segmenter:
    """Gives the units of one block, from classes that were fitted beforehand."""

    texture: Texture
    classes: Classes
    smoothing: Smoothing
    #: The unit that each class stands for.
    numbers: tuple[int, ...]
    #: The factor from scores to log-odds.
    sharpness: float
    #: The misfit above which ground is `UNLIKE` the classes.
    most_misfit: float

    @property
    def halo(self) -> int:
        """A pixel lies between two cells, which begin wherever the lattice has them."""
        return ((self.smoothing.reach + 2) * CELL + MARGIN) * self.texture.lag

    def __call__(self, block: Block) -> dict[str, Array]:
        side = CELL * self.texture.lag
        # Cells up to one beyond the data still have some weight.
        first = np.floor_divide(block.origin, side) - 2
        shape = np.add(block.origin, block.values.shape) // side + 3 - first
        evidence, flat = self._evidence(block, first * side, *shape.tolist())
        scores = self.smoothing.scores(evidence)
        marks = np.where(scores.misfit[0] > self.most_misfit, np.uint8(UNLIKE.mask), np.uint8(0))
        marks[scores.support[0] < _LEAST_SUPPORT] = TOO_FEW.mask

        pixels = [np.arange(cells.start, cells.stop, cells.step) for cells in block.cells]
        rows, columns = (along // side - at for along, at in zip(pixels, first, strict=True))
        flags = marks.take(columns, axis=1).take(rows, axis=0)
        own = zip(block.cells, block.origin, strict=True)
        wanted = tuple(slice(cells.start - at, cells.stop - at, cells.step) for cells, at in own)
        if flat.any():
            levels = block.padded(first * side, (first + shape) * side)[::side, ::side]
            # Pixels near a flat cell and at its very level are flat too: a lake to its shore.
            flat = flat[:, : shape[1]]
            near = ndimage.maximum_filter(np.where(flat & ~np.isnan(levels), levels, -np.inf), 5)
            flat, near = (cells.take(columns, axis=1).take(rows, axis=0) for cells in (flat, near))
            flags[flat | (block.values[wanted] == near)] = FLAT.mask
        for band in block.inputs:
            np.copyto(flags, NO_DATA.mask, where=np.isnan(band[wanted]))

        places = []
        for along, at in zip(pixels, first, strict=True):
            cell, rest = np.divmod(2 * along - (CELL - 1) * self.texture.lag, 2 * side)
            places.append(((cell - at).astype(np.uint32), (rest / (2 * side)).astype(np.float32)))
        unit, probability = np.empty_like(flags), np.empty(flags.shape, np.float32)
        chances, numbers = scores.probabilities(self.sharpness)[0], np.array(self.numbers, np.uint8)
        unknown = NO_DATA.mask | TOO_FEW.mask | FLAT.mask
        label_pixels(chances, places[0], places[1], numbers, flags, unknown, unit, probability)
        return {"unit": unit, "probability": probability, "flags": flags}

    def _evidence(
        self, block: Block, corner: Integers, rows: int, columns: int
    ) -> tuple[Floats32, Booleans]:
        """The evidence of the cells from pixel ``corner`` on, and which of them are flat."""
        lag, width = self.texture.lag, padded(columns)
        evidence = np.empty((1, len(self.numbers) + 2, rows, width), np.float32)
        flat, height = np.empty((rows, width), bool), max(_STRIP // (width * lag), 16)
        for top in range(0, rows, height):
            start = corner + (np.array([top, 0]) * CELL - MARGIN) * lag
            stop = corner + (np.array([min(top + height, rows), columns]) * CELL + MARGIN) * lag
            bands = [block.padded(start, stop, i)[::lag, ::lag] for i in range(len(block.inputs))]
            cells, flat[top : top + height] = self.texture.measure(bands, start[0] + MARGIN * lag)
            self.classes.evidence(cells, evidence, top)
        return evidence, flat


class Fit(NamedTuple):
    segmenter: Segmenter
    #: ``[class, term]``, from `measured`.
    terms: Floats
    names: list[str]
    notes: Sequence[str] = ()
    attrs: Mapping[str, Any] = {}


def without_examples(bands: list[xr.DataArray], count: int, lag: int, radius: float | None) -> Fit:
    """Up to ``count`` classes, numbered from the least rough."""
    sample = Sample.at_random(bands, lag)
    members = search(sample.windows, count, max(radius or _SEARCH, 5))
    smoothing = Smoothing(radius or _automatic_radius(sample, members))
    members = refined(sample.windows, members, smoothing)
    if (found := members.max() + 1) < 2:
        raise LocalcovError(
            "the raster shows only one texture, so it has no units to draw: "
            "try a larger area, or another --lag"
        )
    if found < count:
        warn(
            f"the raster bears only {found} of the {count} classes, so that is how many there are: "
            "for more, try a smaller --bandwidth or another --lag"
        )
    segmenter, terms = _fitted(sample, members, smoothing, [], SHARPNESS)
    return Fit(segmenter, terms, [f"unit {number}" for number in segmenter.numbers])


def with_examples(
    bands: list[xr.DataArray], examples: Examples, lag: int, radius: float | None
) -> Fit:
    windows = examples.windows(bands[0], lag)
    try:
        sample = Sample.read(bands, lag, windows, len(windows))
    except LocalcovError:
        if bands[0].ndim == 2:
            raise
        raise LocalcovError(
            "examples refer to the first layer, which shows no texture there: start at another"
        ) from None
    owners = examples.polygon_of_cells(sample)
    members = np.append(examples.kinds, -1)[owners]
    smoothing = Smoothing(radius or _automatic_radius(sample, members))
    table, sharpness = examples.cross_validate(sample.windows, owners, smoothing)
    used = f"{len(np.unique(owners[owners >= 0])):,} of {len(examples.kinds):,} polygons"
    notes = [*examples.notes, f"The classes are from {used}.", *examples.confusion_lines(table)]
    attrs = {"confusion": json.dumps((table * (CELL * lag) ** 2).tolist())}
    segmenter, terms = _fitted(sample, members, smoothing, examples.numbers, sharpness)
    return Fit(segmenter, terms, examples.names, notes, attrs)


def _fitted(
    sample: Sample, members: Integers, smoothing: Smoothing, numbers: list[int], sharpness: float
) -> tuple[Segmenter, Floats]:
    """Fit and describe the classes of ``members``. Without ``numbers``, roughness orders them."""
    classes = Classes.of(sample.windows, members)
    scores = smoothing.scores(classes.evidence(sample.windows))
    terms = measured(sample, scores)
    if not numbers:
        numbers = (terms[:, TERMS.index("roughness")].argsort().argsort() + 1).tolist()
    misfit = float(np.quantile(scores.misfit[sample.windows.used][members >= 0], 0.99)) + _UNLIKE
    return Segmenter(sample.texture, classes, smoothing, tuple(numbers), sharpness, misfit), terms


def _automatic_radius(sample: Sample, members: Integers) -> float:
    """Wider where roughness varies in patches within a class, as one cell then says less."""
    levels, known = sample.levels[sample.windows.used], members >= 0
    means = np.bincount(members[known], levels[known]) / np.bincount(members[known])
    residuals = sample.windows.spread(levels - means[members])
    members = sample.windows.spread(members)
    products = squares = 0.0
    for here, there in (np.s_[:, 4:], np.s_[:, :-4]), (np.s_[..., 4:], np.s_[..., :-4]):
        same = (members[here] == members[there]) & (members[here] >= 0)
        a, b = residuals[here][same], residuals[there][same]
        products, squares = products + a @ b, squares + (a @ a + b @ b) / 2
    patchy = np.clip(products / max(squares, 1e-12) / _PATCHY_CORRELATION, 0, 1)
    return float(round(_EVEN + patchy * (_PATCHY - _EVEN)))
