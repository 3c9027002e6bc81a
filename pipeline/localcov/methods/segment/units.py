"""What each unit is like, in the terms of `localcov.estimate`."""

import numpy as np

from localcov.methods.segment.classes import Scores
from localcov.methods.segment.kernels.increments import CELL
from localcov.methods.segment.sample import Sample
from localcov.numerics import ellipse
from localcov.numerics.arrays import Floats
from localcov.numerics.increments.pooled import Piece, fit_maps
from localcov.numerics.increments.settings import Settings
from localcov.presentation.words import number

TERMS = ("alpha", "roughness", "anisotropy_ratio", "anisotropy_angle")
#: Paul Tol's colours, which stay apart under colour blindness. They repeat after the last.
COLOURS = (
    *("#88ccee", "#ddcc77", "#44aa99", "#cc6677", "#332288", "#999933"),
    *("#aa4499", "#117733", "#ee7733", "#882255", "#0077bb", "#bbbbbb"),
)
#: The estimates are taken at every this many cells.
_STEP = 2
#: A weaker anisotropy has no direction to speak of.
_DIRECTIONAL = 1.1


def measured(sample: Sample, scores: Scores) -> Floats:
    """``[class, term]``: the median alpha and roughness, and the mean ellipse, in the sample.

    Only the surer half of each unit counts, since a window on a border holds two textures.
    """
    lag, parts = sample.texture.lag, []
    for (top, left), pixels, odds, used in zip(
        sample.corners, sample.pixels, scores.odds, sample.windows.used, strict=True
    ):
        grid = sample.texture.grid.moved((top, lag, left, lag))
        cells = tuple(range(min(CELL // 2, size - 1), size, CELL * _STEP) for size in pixels.shape)
        maps = fit_maps(Settings(), Piece(np.ascontiguousarray(pixels), (0, 0), cells, grid))
        taken = (..., *(slice(0, len(along) * _STEP, _STEP) for along in cells))
        odds, used = odds[taken].reshape(len(odds), -1), used[taken].ravel()
        terms = [maps[term][: len(used)] for term in TERMS]  # The maps are flat, and padded.
        used = used & np.isfinite(maps["alpha"][: len(used)])
        parts.append(np.array([odds.argmax(axis=0), odds.max(axis=0), *terms])[:, used])
    members, sureness, alpha, roughness, ratio, angle = np.concatenate(parts, axis=1)
    table = np.full((scores.odds.shape[1], len(TERMS)), np.nan)
    for k in np.unique(members).astype(int):
        own = (members == k) & (sureness >= np.median(sureness[members == k]))
        grain = np.nan_to_num(ellipse.from_ratio_angle(ratio[own], angle[own])).mean()
        table[k] = np.median(alpha[own]), np.median(roughness[own]), *ellipse.to_ratio_angle(grain)
    return table


def in_words(terms: Floats, unit: str) -> str:
    """One row of `measured`. ``unit`` is that of the data."""
    alpha, roughness, ratio, angle = terms
    if np.isnan(alpha):
        return "too little of it was sampled to describe it"
    grain = f" along {angle:.0f}°" * bool(ratio >= _DIRECTIONAL)
    roughness = f"{number(roughness, 3)} {unit}".strip()
    return f"alpha {alpha:.2f}, roughness {roughness}, anisotropy {ratio:.2f}{grain}"
