"""The `Segmenter`, which divides a block into units, and fitting it, with examples or without."""

import hashlib
import itertools
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import shapely
import xarray as xr
from affine import Affine
from scipy import ndimage
from scipy.special import log_softmax

from localcov.errors import LocalcovError, silenced, warn
from localcov.ground.grid import Grid
from localcov.io.second import second_raster
from localcov.io.vectors.files import is_vector, read_shapes
from localcov.metadata import NO_DATA, Flag, input_name
from localcov.methods.segment.classes import SHARPNESS, Classes, Smoothing, refined, search
from localcov.methods.segment.kernels import CELL, label_pixels
from localcov.methods.segment.polygons import outlines
from localcov.methods.segment.texture import MARGIN, TERMS, Bands, Sample, measured, window_side
from localcov.numerics import Array, Booleans, Integers
from localcov.numerics.simd import padded
from localcov.presentation.words import printable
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

MOST_CLASSES = 32
#: A class needs this many cells. More than ``_PLENTY`` of them would add little.
_FEWEST, _PLENTY = 25, 5000
#: A class is sampled in at least and at most this many windows, if it has them.
_FEWEST_WINDOWS, _MOST_WINDOWS = 8, 64
_FOLDS = 5
_WHOLE = re.compile("-?[0-9]{1,18}")


class Segmenter:
    """Gives the units of one block, from classes that are fitted to a sample's ``members``."""

    def __init__(self, sample: Sample, members: Integers, smoothing: Smoothing) -> None:
        self.texture, self.smoothing = sample.texture, smoothing
        self.classes = Classes.of(sample.windows, members)
        scores = smoothing.scores(self.classes.evidence(sample.windows))
        #: Each class's `TERMS`, and the unit that it stands for: by default from the least rough.
        self.terms = measured(sample, scores)
        self.numbers = (self.terms[:, TERMS.index("roughness")].argsort().argsort() + 1).tolist()
        #: The factor from scores to log-odds.
        self.sharpness = SHARPNESS
        misfits = scores.misfit[sample.windows.used][members >= 0]
        #: The misfit above which ground is `UNLIKE` the classes.
        self.most_misfit = float(np.quantile(misfits, 0.99)) + _UNLIKE
        #: A pixel lies between two cells, which begin wherever the lattice has them.
        self.halo = ((smoothing.reach + 2) * CELL + MARGIN) * sample.texture.lag

    def __call__(self, block: Block) -> dict[str, Array]:
        side = CELL * self.texture.lag
        # Cells up to one beyond the data still have some weight.
        first = np.floor_divide(block.origin, side) - 2
        shape = np.add(block.origin, block.values.shape) // side + 3 - first
        evidence, flat = self._evidence(block, first * side, shape)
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

    def _evidence(self, block: Block, corner: Integers, shape: Integers) -> tuple[Array, Booleans]:
        """The evidence of the cells from pixel ``corner`` on, and which of them are flat."""
        rows, columns = shape.tolist()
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


def without_examples(bands: Bands, count: int, lag: int, radius: float | None) -> Segmenter:
    """Up to ``count`` classes, numbered from the least rough."""
    sample = Sample.at_random(bands, lag)
    members = search(sample.windows, count, max(radius or _SEARCH, 5))
    smoothing = Smoothing(radius or _automatic_radius(sample, members))
    members = refined(sample.windows, members, smoothing)
    if (found := members.max() + 1) < 2:
        remedy = "try a larger area, or another --lag"
        raise LocalcovError(f"the raster shows only one texture, so it has no units: {remedy}")
    if found < count:
        remedy = "for more, try a smaller --bandwidth or another --lag"
        warn(f"the raster bears only {found} of the {count} classes, so it gets {found}: {remedy}")
    return Segmenter(sample, members, smoothing)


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


class Examples:
    """Where each class is, from polygons with a column ``label`` or a raster of whole numbers."""

    def __init__(
        self, given: Any, label: str | None, like: xr.DataArray, storage: Mapping[str, Any] | None
    ) -> None:
        grid = Grid.of(like)
        if is_vector(given):
            shapes = read_shapes(given, "the examples", storage)
            labels, source = _column(shapes.table, label, shapes.source), shapes.source
            if not shapely.area(shapes.geometries).any():
                raise LocalcovError(f"{source} holds no polygons: buffer points and lines first")
            polygons = shapes.in_pixels(grid, once=True).polygons
        else:
            raster = second_raster(given, like, "the raster of examples", "nearest", storage)
            if label is not None or raster.ndim != 2:
                raise LocalcovError("give one layer of a raster of examples, and no --label")
            polygons, values = outlines(raster)
            labels, source = pd.Series(values), input_name(raster)
        texts = pd.Series([_text(value) for value in labels], dtype=object)
        polygons = shapely.intersection(polygons, shapely.box(0, 0, *grid.shape[::-1]))
        causes = {"have no label": texts == "", "cover none of it": shapely.area(polygons) == 0}
        notes = [
            f"Left out {count:,} of {len(texts):,} examples, which {cause}."
            for cause, where in causes.items()
            if (count := where.sum())
        ]
        if not (kept := ~np.any(list(causes.values()), axis=0)).any():
            raise LocalcovError("no labelled example lies on the raster: check the CRS of each")
        names = list(texts[kept].groupby(texts.str.casefold()).first())
        if lost := {*texts.str.casefold()} - {"", *map(str.casefold, names)}:
            notes.append(f"No example on the raster is of {printable(', '.join(sorted(lost)))}.")
        numbers = list(range(1, len(names) + 1))
        if all(map(_WHOLE.fullmatch, names)):
            names = sorted(names, key=int)
            if int(names[0]) > 0 and int(names[-1]) < 256:
                numbers = list(map(int, names))
            else:
                notes.append("Units run from 1 to 255, so the labels are renumbered from 1.")
        if len(names) < 2:
            remedy = "add some of the other ground"
            raise LocalcovError(f"all examples on the raster are of {names[0]!r}: {remedy}")
        if len(names) > MOST_CLASSES:
            raise LocalcovError(
                f"the examples have {len(names):,} different labels, and {MOST_CLASSES} is the "
                "most: label each by its kind of ground, not by a name of its own"
            )
        kinds = pd.Index(names).str.casefold().get_indexer(pd.Index(texts[kept].str.casefold()))
        parts, owner = shapely.get_parts(polygons[kept], return_index=True)
        order = np.argsort(-shapely.area(parts), kind="stable")[: sum(shapely.area(parts) > 0)]
        #: In the raster's pixels, the largest first, and the class of each, from 0.
        self.polygons, self.kinds = parts[order], kinds[owner][order]
        self.names, self.numbers, self.source, self.notes = names, numbers, source, notes
        record = [json.dumps([names, self.kinds.tolist()]).encode(), *shapely.to_wkb(self.polygons)]
        #: What tells these examples from any others.
        self.digest = hashlib.sha256(b"".join(record)).hexdigest()[:16]

    def fit(self, bands: Bands, lag: int, radius: float | None) -> Segmenter:
        """Fit the classes. How well they predict goes into ``notes`` and ``confusion``."""
        windows = self.windows(bands[0], lag)
        try:
            sample = Sample(bands, lag, windows, len(windows))
        except LocalcovError:
            if bands[0].ndim == 2:
                raise
            cause = "examples refer to the first layer, which shows no texture there"
            raise LocalcovError(f"{cause}: start at another") from None
        owners = self.polygon_of_cells(sample)
        members = np.append(self.kinds, -1)[owners]
        smoothing = Smoothing(radius or _automatic_radius(sample, members))
        used = f"{len(np.unique(owners[owners >= 0])):,} of {len(self.kinds):,} polygons"
        self.notes.append(f"The classes are from {used}.")
        segmenter = Segmenter(sample, members, smoothing)
        segmenter.numbers = self.numbers
        segmenter.sharpness = self.cross_validate(sample, owners, smoothing)
        return segmenter

    def windows(self, like: xr.DataArray, lag: int) -> list[dict[Any, Any]]:
        """Windows of the first layer that hold enough of each class."""
        grid, random = Grid.of(like), np.random.default_rng(0)
        side, corners = window_side(grid, lag), set[tuple[int, int]]()
        for kind in range(len(self.names)):
            tree, cells, count = shapely.STRtree(self.polygons[self.kinds == kind]), 0.0, 0
            near = sorted({tile for shape in tree.geometries for tile in _tiles(shape, side)})
            for top, left in random.permutation(near).tolist():
                box = shapely.box(left, top, left + side, top + side)
                parts = shapely.intersection(tree.geometries[tree.query(box)], box)
                if area := shapely.area(parts).sum():
                    corners.add((top, left))
                    cells, count = cells + area / (CELL * lag) ** 2, count + 1
                if count >= (_MOST_WINDOWS if cells < _PLENTY else _FEWEST_WINDOWS):
                    break
        first = dict.fromkeys(like.dims, 0)
        return [
            first | {dim: slice(at, at + side) for dim, at in zip(grid.dims, corner, strict=True)}
            for corner in sorted(corners)
        ]

    def polygon_of_cells(self, sample: Sample) -> Integers:
        """For each cell that is used, the smallest polygon that it lies in, or -1."""
        from rasterio.errors import NotGeoreferencedWarning
        from rasterio.features import rasterize

        step, (_, rows, columns) = CELL * sample.texture.lag, sample.windows.used.shape
        found = np.full(sample.windows.used.shape, -1, np.int32)
        tree = shapely.STRtree(self.polygons)
        for (top, left), out in zip(sample.corners, found, strict=True):
            near = tree.query(shapely.box(left, top, left + columns * step, top + rows * step))
            shapes = [(self.polygons[index], index) for index in np.sort(near)]
            with silenced(NotGeoreferencedWarning):
                rasterize(shapes, out=out, transform=Affine(step, 0, left, 0, step, top))
        owners = found[sample.windows.used].astype(np.int64)
        counts = np.bincount(self.kinds[owners[owners >= 0]], minlength=len(self.names))
        if counts.min() < _FEWEST:
            raise LocalcovError(
                f"{self.names[counts.argmin()]!r} has too few examples: {counts.min() * step**2:,} "
                f"pixels of ground that is neither flat nor missing, where {_FEWEST * step**2:,} "
                "are needed: draw more or larger ones, or none on flat water, which is flagged"
            )
        return owners

    def cross_validate(self, sample: Sample, owners: Integers, smoothing: Smoothing) -> float:
        """Count the cells of left-out polygons by their class and the one found, in ``confusion``.

        Returns the factor on the scores whose probabilities fit those cells best, up to the usual.
        """
        windows, size, members = sample.windows, len(self.names), np.append(self.kinds, -1)[owners]
        folds = np.full(len(self.kinds) + 1, -1)
        for kind in range(size):
            own = np.unique(owners[members == kind])
            folds[own] = (np.arange(len(own)) + kind) % _FOLDS if len(own) > 1 else -1
        table, losses = np.zeros((size, size), np.int64), np.zeros(10)
        factors = np.linspace(1, 0.1, len(losses)) * SHARPNESS
        for fold in np.unique(folds[folds >= 0]):
            out = folds[owners] == fold
            classes = Classes.of(windows, np.where(out, -1, members))
            odds = windows.picked(smoothing.scores(classes.evidence(windows)).odds)[out]
            truth = members[out]
            np.add.at(table, (truth, odds.argmax(axis=1)), 1)
            logs = log_softmax(factors[:, None, None] * odds, axis=2)
            losses -= logs[:, np.arange(len(truth)), truth].sum(axis=1)
        self.notes += self.confusion_lines(table)
        self.confusion = json.dumps((table * (CELL * sample.texture.lag) ** 2).tolist())
        return float(factors[losses.argmin()])

    def confusion_lines(self, table: Integers) -> Iterator[str]:
        """The table of `cross_validate` in words."""
        numbered = zip(self.numbers, self.names, strict=True)
        names = [f"{number} {printable(name, 40)}" for number, name in numbered]
        if table.any():
            right = np.trace(table) / table.sum()
            yield f"With polygons left out in turn, {right:.0%} of their ground came out right:"
            rows = [("mapped, and found as", list(map(str, self.numbers)))]
            for name, row in zip(names, table, strict=True):
                rows += [(name, [f"{n / row.sum():.0%}" for n in row])] if row.any() else []
            width = max(len(name) for name, _ in rows)
            for name, cells in rows:
                yield f"  {name:{width}}" + "".join(cell.rjust(6) for cell in cells)
        if single := [name for name, row in zip(names, table, strict=True) if not row.any()]:
            yield f"Not scored, for want of a second polygon: {', '.join(single)}."


def _column(table: pd.DataFrame, label: str | None, source: str) -> "pd.Series[Any]":
    """The column of labels. It need not be named if there is no other."""
    names = [n for n in table.columns if label is None or str(n).casefold() == label.casefold()]
    if label in table.columns or len(names) == 1:
        return table[label if label in table.columns else names[0]]
    problem = "needs a column of classes" if label is None else f"has no column {label!r}"
    known = ", ".join(map(str, table.columns)) or "it has none"
    raise LocalcovError(f"{source} {problem}: give --label one of: {known}")


def _text(label: Any) -> str:
    """A label without stray spaces, and a whole number without its decimals."""
    if isinstance(label, float | np.floating) and label.is_integer():
        return str(int(label))
    text = "" if pd.isna(label) else " ".join(str(label).split())
    return str(int(text)) if _WHOLE.fullmatch(text) else text


def _tiles(shape: Any, side: int) -> Iterator[tuple[int, ...]]:
    """The first row and column of each square of a lattice that the shape's bounds reach."""
    left, top, right, bottom = np.array(shape.bounds, np.int64).tolist()
    spans = (top, bottom), (left, right)
    return itertools.product(*(range(low - low % side, high + 1, side) for low, high in spans))
