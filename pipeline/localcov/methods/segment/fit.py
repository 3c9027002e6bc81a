"""Fitting the classes of a raster to a sample of it, with examples or without."""

import json
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.ground.grid import Grid
from localcov.methods.segment import units
from localcov.methods.segment.block import Segmenter
from localcov.methods.segment.classes import PRIOR, SHARPNESS, Moments, Smoothing
from localcov.methods.segment.examples import Examples
from localcov.methods.segment.kernels.increments import CELL
from localcov.methods.segment.sample import SIDE, Sample, window_side
from localcov.methods.segment.search import refined, search
from localcov.numerics.arrays import Floats, Integers
from localcov.rasters import sampling

#: The automatic radius in cells: for even textures, for the search, and for patchy textures.
_EVEN, _SEARCH, _PATCHY = 5.0, 8.5, 11.0
#: The correlation of roughness within a class, four cells apart, at which a texture is patchy.
#: It is under 0.05 in planted fields, and over 0.3 in DEMs.
_PATCHY_CORRELATION = 0.3
#: The least and most windows in a sample. Between those, it holds this share of the raster.
_WINDOWS, _SHARE = (24, 128), 0.05
#: Ground is unlike the classes if its misfit passes nearly all of theirs by this much.
_UNLIKE = 0.15


class Fit(NamedTuple):
    segmenter: Segmenter
    #: ``[class, term]``, from `units.measured`.
    terms: Floats
    notes: list[str]
    attrs: dict[str, Any]


def without_examples(
    bands: Sequence[xr.DataArray], count: int, lag: int, radius: float | None
) -> Fit:
    """Up to ``count`` classes, numbered from the least rough."""
    grid = Grid.of(bands[0])
    side = window_side(grid, lag)
    area = np.prod(np.minimum(grid.shape, side)) / lag**2
    wanted = np.clip(_SHARE * bands[0].size / lag**2, *np.multiply(_WINDOWS, SIDE**2)) / area
    windows = sampling.windows(bands[0], grid.dims, side, 32 * int(np.ceil(wanted)))
    sample = Sample.read(bands, lag, windows, int(np.ceil(wanted)))
    members = search(sample.windows, count, max(radius or _SEARCH, 5))
    smoothing = Smoothing(radius or _automatic_radius(sample, members))
    members = refined(sample.windows, members, smoothing, 2, PRIOR)
    if (found := members.max() + 1) < 2:
        raise LocalcovError(
            "the raster shows only one texture, so it has no units to draw: "
            "try a larger area, or another --lag"
        )
    if found < count:
        warnings.warn(
            f"the raster bears only {found} of the {count} classes, so that is how many there are: "
            "for more, try a smaller --bandwidth or another --lag",
            LocalcovWarning,
            stacklevel=3,
        )
    return _finished(sample, members, smoothing, None, SHARPNESS, [], {})


def with_examples(
    bands: Sequence[xr.DataArray], examples: Examples, lag: int, radius: float | None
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
    return _finished(sample, members, smoothing, examples.numbers, sharpness, notes, attrs)


def _finished(
    sample: Sample,
    members: Integers,
    smoothing: Smoothing,
    numbers: Sequence[int] | None,
    sharpness: float,
    notes: list[str],
    attrs: dict[str, Any],
) -> Fit:
    """Fit and describe the classes of ``members``. Without ``numbers``, roughness orders them."""
    classes = Moments.of(sample.windows.rows, members).classes()
    scores = smoothing.scores(classes.evidence(sample.windows))
    terms = units.measured(sample, scores)
    if numbers is None:
        numbers = (terms[:, units.TERMS.index("roughness")].argsort().argsort() + 1).tolist()
    misfit = float(np.quantile(scores.misfit[sample.windows.used][members >= 0], 0.99)) + _UNLIKE
    segmenter = Segmenter(sample.texture, classes, smoothing, tuple(numbers), sharpness, misfit)
    return Fit(segmenter, terms, notes, attrs)


def _automatic_radius(sample: Sample, members: Integers) -> float:
    """Wider where roughness varies in patches within a class, as one cell then says less."""
    levels, known = sample.levels[sample.windows.used], members >= 0
    means = np.bincount(members[known], levels[known]) / np.bincount(members[known])
    residuals, members = (
        sample.windows.spread(levels - means[members]),
        sample.windows.spread(members),
    )
    products = squares = 0.0
    for here, there in (np.s_[:, 4:], np.s_[:, :-4]), (np.s_[..., 4:], np.s_[..., :-4]):
        same = (members[here] == members[there]) & (members[here] >= 0)
        a, b = residuals[here][same], residuals[there][same]
        products, squares = products + a @ b, squares + (a @ a + b @ b) / 2
    patchy = np.clip(products / max(squares, 1e-12) / _PATCHY_CORRELATION, 0, 1)
    return float(round(_EVEN + patchy * (_PATCHY - _EVEN)))
