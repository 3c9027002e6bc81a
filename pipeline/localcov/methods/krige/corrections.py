"""Smooth corrections to a parameter, at one scale, shrunk as far as cross-validation asks.

A correction has a value at each of some anchors, and is blended between them. That value is one
penalised step of Fisher scoring,

    Σ w_i score_i / (Σ w_i information_i + penalty),

where w_i is the anchor's weight at site i. Several penalties, and no correction at all, are
averaged by their leave-one-out likelihood. So a correction fades out smoothly as the data become
few.

The constants are empirical. Unless a comment says what one was chosen on, that is not on record.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import special
from scipy.spatial import KDTree

from localcov.methods.krige.kernels.blending import held_out_ratios
from localcov.numerics.arrays import Floats, Integers

#: The number of anchors that are blended at one place.
_NEAREST_ANCHORS = 8
#: An anchor's weight is halved at this many times the distance to its eighth nearest anchor.
_FADE = 2.0
_FEWEST_ANCHORS = 5


@dataclass(frozen=True)
class Anchors:
    """The places that hold a correction, and how far from each it counts."""

    tree: KDTree
    radii: Floats

    @classmethod
    def at(cls, points: Floats) -> Anchors:
        tree = KDTree(points)
        furthest = tree.query(points, [min(_NEAREST_ANCHORS + 1, len(points))])[0][:, 0]
        return cls(tree, np.maximum(_FADE * furthest, 1e-30))

    def blend(self, points: Floats) -> Blend:
        distances, nearest = self.tree.query(points, min(_NEAREST_ANCHORS + 1, self.tree.n))
        inner, nearest = distances[:, :-1], np.ascontiguousarray(nearest[:, :-1])
        # A weight has fallen to zero by the time that its anchor gives way to another.
        weights = (1 - (inner / np.maximum(distances[:, -1:], 1e-300)) ** 2) ** 2 + 1e-12
        weights /= weights.sum(axis=1, keepdims=True)
        weights /= 1 + np.square(np.square(inner / self.radii[nearest]))
        return Blend(self, nearest, weights)


@dataclass(frozen=True)
class Blend:
    """For each place, its anchors and their weights, which sum to 1, or less far from them all."""

    anchors: Anchors
    nearest: Integers
    weights: Floats

    def to_anchors(self, values: Floats) -> Floats:
        """Weighted sums at the anchors."""
        weighted = (self.weights * values[:, None]).ravel()
        return np.bincount(self.nearest.ravel(), weighted, self.anchors.tree.n).astype(float)

    def to_places(self, at_anchors: Floats) -> Floats:
        """Values at the places."""
        return np.einsum("ij,ij...->i...", self.weights, at_anchors[self.nearest])

    def shrunk(
        self,
        scores: Floats,
        information: Floats,
        penalties: Floats,
        gain: Callable[[Floats], Floats],
    ) -> tuple[Floats, Floats]:
        """The correction at the anchors, and at each place as the other places give it.

        ``gain`` is what each row of corrections at the places adds to the log likelihood.
        """
        total, total_information = np.zeros((2, self.anchors.tree.n))
        held_out = np.empty((len(penalties), len(scores)))
        held_out_ratios(
            self.nearest,
            self.weights,
            scores,
            information,
            penalties,
            total,
            total_information,
            held_out,
        )
        shares = special.softmax([0.0, *(gain(held_out) - np.log(len(penalties)))])[1:]
        return shares @ (total / (total_information + penalties[:, None])), shares @ held_out


def ladder(points: Floats, finest: float, step: float) -> list[Blend]:
    """The blends of `Anchors` at each scale, from coarse to fine. ``points`` are in random order.

    The finest has one anchor for every ``finest`` points, and each coarser one ``step`` times
    fewer.
    """
    blends: list[Blend] = []
    size = len(points) / finest
    while size >= _FEWEST_ANCHORS:
        blends.insert(0, Anchors.at(points[-int(size) :]).blend(points))
        size /= step
    return blends


@dataclass(frozen=True)
class Correction:
    """A correction at one scale."""

    anchors: Anchors
    values: Floats

    def __call__(self, points: Floats) -> Floats:
        return self.anchors.blend(points).to_places(self.values)
