"""The scale of the local variogram: one number, times corrections by level and by place.

The constants are empirical. Unless a comment says what one was chosen on, that is not on record.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from localcov.methods.krige.corrections import Anchors, Blend, Correction
from localcov.methods.krige.vecchia import Innovations
from localcov.numerics.arrays import Floats

#: The penalties of `corrections` that are averaged.
_PENALTIES = 0.5 * 3.0 ** np.arange(6)
#: The number of anchors along the predicted value.
_LEVELS = 24
_LARGEST_SQUARE = 25.0  # An error of over 5 sd counts as one of 5 sd.
_TAILS = 8.0  # Corrections are judged under Student's law, so that no single error decides.
_WIDTHS = (0.5, 0.7, 1.0)  # That law's squared scale, over the variance.
_SMALLEST = 1e-200


@dataclass(frozen=True)
class Scale:
    """Errors often grow with the value itself, so the first correction is by the prediction."""

    base: float
    by_level: Correction
    by_place: list[Correction]

    def __call__(self, points: Floats, mean: Floats) -> Floats:
        levels = self.by_level.anchors.tree
        level = np.clip(mean[:, None], levels.mins, levels.maxes)
        scale = self.base * (1 + self.by_level(level))
        for correction in self.by_place:
            scale *= 1 + correction(points)
        return scale


def fit_scale(errors: Innovations, blends: list[Blend]) -> tuple[Scale, Floats]:
    """The scale, and its leave-one-out value at each site."""
    squares, counts = errors.squares, errors.counts
    base = max(squares.sum() / counts.sum(), _SMALLEST)
    levels = Anchors.at(np.quantile(errors.mean, np.linspace(0, 1, _LEVELS))[:, None])
    scales, corrections = np.full(len(squares), base), []
    for blend in [levels.blend(errors.mean[:, None]), *blends]:
        ratios = np.minimum(squares / scales, counts * _LARGEST_SQUARE)
        common = max(ratios.sum() / counts.sum(), 1e-6)
        ratios /= common
        gain = partial(_gains, ratios, counts)
        values, held_out = blend.shrunk(ratios - counts, counts, _PENALTIES, gain)
        base, scales = base * common, scales * common * (1 + held_out)
        corrections.append(Correction(blend.anchors, values))
    return Scale(base, corrections[0], corrections[1:]), scales


def _gains(ratios: Floats, counts: Floats, corrections: Floats) -> Floats:
    """What each row of corrections adds to the log likelihood, at the width that suits it best."""
    factors = 1 + np.vstack([np.zeros(len(ratios)), corrections])
    scaled = ratios / (_TAILS * factors)
    costs = [
        counts.sum() * np.log(width) + np.log(1 + scaled / width) @ (_TAILS + counts)
        for width in _WIDTHS
    ]
    cost = np.log(factors) @ counts + np.min(costs, axis=0)
    return (cost[0] - cost[1:]) / 2
