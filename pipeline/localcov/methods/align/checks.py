"""Whether the error model holds on discs of the stable ground."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from localcov.methods.align.model import ErrorModel
from localcov.methods.align.sample import StableField
from localcov.numerics.covariance import variance_of_sum

#: The radii in pixels, and the numbers, of the discs of the check. They do not affect the errors.
RADII = (3, 10, 30)
_MOST_DISCS, _FEWEST_DISCS = 300, 10
#: A disc counts if this share of it is stable ground with a value.
_LEAST_SHARE = 0.6


class Check(NamedTuple):
    """The coverage on stable discs of one radius, which do not overlap."""

    radius: int
    discs: int
    #: The share whose mean is within 1.96 errors of the stable ground's.
    covered: float
    #: The same, if the pixels were independent.
    independent: float


def check_on_discs(patches: list[StableField], model: ErrorModel) -> list[Check]:
    """How often the model's 95% interval holds on the ground that it was fitted to."""
    scale, checks = model.scale, []
    fields = [(scale.residuals(p.values), scale.at(p.slopes), p.pixel) for p in patches]
    for radius in RADII if scale.sd else ():
        side = 2 * radius + 1
        disc = np.hypot(*np.ogrid[-radius : radius + 1, -radius : radius + 1]) <= radius
        found = []
        for residuals, sds, pixel in fields:
            values, scales = _squares(residuals, side), _squares(sds, side)
            known = disc & ~np.isnan(values)
            full = np.flatnonzero(known.sum(axis=(1, 2)) >= _LEAST_SHARE * disc.sum())
            found += [(values, scales, known, index, pixel) for index in full]
        if len(found) < _FEWEST_DISCS:
            continue
        hits = []
        for values, scales, known, index, pixel in found[:: math.ceil(len(found) / _MOST_DISCS)]:
            weights, total = known[index] * scales[index], values[index][known[index]].sum()
            variances = variance_of_sum(weights, model.correlation, pixel), np.sum(weights**2)
            hits.append(abs(total) <= 1.96 * np.sqrt(variances))
        checks.append(Check(radius, len(hits), *np.mean(hits, axis=0).tolist()))
    return checks


def _squares(values: NDArray[Any], side: int) -> NDArray[Any]:
    rows, columns = (n // side for n in values.shape)
    blocks = values[: rows * side, : columns * side].reshape(rows, side, columns, side)
    return blocks.swapaxes(1, 2).reshape(-1, side, side)
