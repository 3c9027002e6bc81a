"""Cross-validation, in which the whole model is fitted again without the samples to predict."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from localcov.errors import LocalcovError
from localcov.methods.krige.measurements import Measurements
from localcov.methods.krige.outputs import Wanted
from localcov.methods.krige.predict import PLACES_AT_ONCE, Kriging, Settings
from localcov.methods.krige.transforms import Transform
from localcov.numerics.arrays import Floats, Integers
from localcov.points.batches import map_shared
from localcov.points.places import split
from localcov.presentation.words import number

#: These set the size of the cross-validation, and so its time. They have no part in predictions.
_FOLDS = 10
#: Spatial blocks: their least number, the folds that they make, and the most sites in one.
_BLOCKS, _BLOCK_FOLDS, _LARGEST_BLOCK = 16, 8, 250
_ENOUGH = 5000  # No further fold is run once this many samples have been predicted.
_FEWEST_SITES = 10


@dataclass(frozen=True)
class HeldOut:
    """Rows of the sample, and their predictions from the other rows."""

    rows: Integers
    #: The result's variables, and what `scored` adds.
    found: dict[str, Floats]


def held_out(
    sample: Measurements, settings: Settings, wanted: Wanted, blocks: bool, every: bool = False
) -> HeldOut:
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
    found = map_shared(_predict_fold, folds, (sample, settings, wanted))
    return HeldOut(np.concatenate(folds), _joined(found))


def _joined(parts: Sequence[dict[str, Floats]]) -> dict[str, Floats]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _predict_fold(
    rows: Integers, shared: tuple[Measurements, Settings, Wanted]
) -> dict[str, Floats]:
    sample, settings, wanted = shared
    kriging = Kriging.fit(sample.take(np.delete(np.arange(len(sample.xy)), rows)), settings, False)
    parts, transform = [], kriging.transform
    for some in map(sample.take, np.array_split(rows, 1 + len(rows) // PLACES_AT_ONCE)):
        found = kriging(some.xy, some.values[:, 1:])
        sd = np.hypot(found.sd, transform.applied(some).errors)
        scores = scored(some.value, transform, found.mean, sd) | {
            "distance": kriging.distance(some.xy)
        }
        parts.append(wanted.values(transform, found.mean, found.sd) | scores)
    return _joined(parts)


def scored(truth: Floats, transform: Transform, mean: Floats, sd: Floats) -> dict[str, Floats]:
    """Each forecast's CRPS, and whether its interval holds."""
    low, high = (transform.back(mean + special.ndtri(share) * sd) for share in (0.025, 0.975))
    crps = transform.crps(truth, mean, np.maximum(sd, 1e-150))
    return {"crps": crps, "covered": ((low <= truth) & (truth <= high)).astype(float)}


def report(
    sample: Measurements, points: HeldOut, blocks: HeldOut
) -> tuple[dict[str, Any], list[str]]:
    """The scores as attributes, and in words. Censored samples cannot be scored."""
    attrs: dict[str, Any] = {}
    lines = []
    for prefix, way, held in ("", "points", points), ("block_", "spatial blocks", blocks):
        known = sample.sides[held.rows] == 0
        found = {name: values[known] for name, values in held.found.items()}
        errors = sample.value[held.rows][known] - found["prediction"]
        scores = {
            "rmse": float(np.sqrt(np.mean(errors**2))),
            "mae": float(np.abs(errors).mean()),
            "crps": float(found["crps"].mean()),
            "coverage": float(found["covered"].mean()),
            "points": len(errors),
            "distance": float(np.median(found["distance"])),
        }
        attrs |= {f"validation_{prefix}{name}": score for name, score in scores.items()}
        rmse, mae, crps = (number(scores[name]) for name in ("rmse", "mae", "crps"))
        lines.append(
            f"Cross-validation by {way} ({len(errors):,} samples, typically "
            f"{sample.ground.length(scores['distance'])} from the data): RMSE {rmse}, MAE {mae}, "
            f"CRPS {crps}, and 95% intervals cover {scores['coverage']:.1%}."
        )
    return attrs, lines
