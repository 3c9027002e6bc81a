"""Cross-validation, in which the whole model is fitted again without the samples to predict."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from localcov.errors import LocalcovError
from localcov.methods.krige.outputs import Wanted
from localcov.methods.krige.predict import Kriging, Settings
from localcov.numerics.arrays import Floats, Integers
from localcov.points.batches import map_shared
from localcov.points.places import Sample, split
from localcov.presentation.words import number

#: These set the size of the cross-validation, and so its time. They have no part in predictions.
_FOLDS = 10
#: Spatial blocks: their least number, the folds that they make, and the most sites in one.
_BLOCKS, _BLOCK_FOLDS, _LARGEST_BLOCK = 16, 8, 250
_ENOUGH = 5000  # No further fold is run once this many samples have been predicted.
_FEWEST_SITES = 10


@dataclass(frozen=True)
class HeldOut:
    """Rows of the sample, their predictions, and how far the nearest place that was kept lies."""

    rows: Integers
    mean: Floats
    sd: Floats
    distance: Floats


def held_out(sample: Sample, settings: Settings, blocks: bool, every: bool = False) -> HeldOut:
    """Leave out random places, or ``blocks`` of neighbours. Rows at one place go together."""
    xy, site = sample.sites()
    if len(xy) < (fewest := _FEWEST_SITES + 2 * (sample.values.shape[1] - 1)):
        raise LocalcovError(
            f"--validate needs {fewest} or more distinct places, and the table has {len(xy)}"
        )
    group, count = np.arange(len(xy)), _FOLDS
    if blocks:
        size, count = min(math.ceil(len(xy) / _BLOCKS), _LARGEST_BLOCK), _BLOCK_FOLDS
        for index, members in enumerate(split(sample.ground.embed(xy), size)):
            group[members] = index
    fold = (np.random.default_rng(0).permutation(group.max() + 1) % count)[group][site]
    folds = [np.flatnonzero(fold == index) for index in range(count)]
    if not every:
        folds = folds[: math.ceil(_ENOUGH * count / len(site))]
    found = map_shared(_predict_fold, folds, (sample, settings))
    return HeldOut(np.concatenate(folds), *np.hstack(found))


def _predict_fold(rows: Integers, shared: tuple[Sample, Settings]) -> Floats:
    sample, settings = shared
    xy, values = sample.xy, sample.values
    rest = Sample(sample.ground, np.delete(xy, rows, axis=0), np.delete(values, rows, axis=0))
    kriging = Kriging.fit(rest, settings, as_tasks=False)
    distance = kriging.search.tree.query(kriging.sites.locate(xy[rows]))[0] * kriging.sites.spacing
    return np.array([*kriging(xy[rows], values[rows, 1:]), distance])


def report(
    sample: Sample, wanted: Wanted, points: HeldOut, blocks: HeldOut
) -> tuple[dict[str, Any], list[str]]:
    """The scores as attributes, and in words."""
    attrs: dict[str, Any] = {}
    lines = []
    for prefix, way, found in ("", "points", points), ("block_", "spatial blocks", blocks):
        scores = wanted.scores(sample.values[found.rows, 0], found.mean, found.sd)
        scores |= {"points": len(found.rows), "distance": float(np.median(found.distance))}
        attrs |= {f"validation_{prefix}{name}": score for name, score in scores.items()}
        rmse, mae, crps = (number(scores[name]) for name in ("rmse", "mae", "crps"))
        lines.append(
            f"Cross-validation by {way} ({len(found.rows):,} samples, typically "
            f"{sample.ground.length(scores['distance'])} from the data): RMSE {rmse}, MAE {mae}, "
            f"CRPS {crps}, and 95% intervals cover {scores['coverage']:.1%}."
        )
    return attrs, lines
