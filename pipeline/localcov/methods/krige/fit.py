"""Fitting the local covariance: one Matérn model for all, then corrections from coarse to fine."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from localcov.methods.krige.field import Blend, Layer, ladder
from localcov.methods.krige.kernels.drift import COEFFICIENTS
from localcov.methods.krige.kernels.kriging import NU, NUGGET, RANGE, SHEAR, STRETCH
from localcov.methods.krige.scale import Scale, fit_scale
from localcov.methods.krige.shared import fit_shape, weigh_covariates
from localcov.methods.krige.sites import DataSites
from localcov.methods.krige.trials import Errors, Trials, bounds
from localcov.numerics.arrays import Floats

_SHARED_TRIALS = 4000  # Enough for six numbers.
# Sites for each anchor at the finest scale, and the factor between scales.
_SCALE_LADDER, _SHAPE_LADDER = (3, 3), (8, 3)
# The parameters that vary, each with the least of its penalties.
_LOCAL = {NUGGET: 0.5, STRETCH: 2.0, SHEAR: 2.0, NU: 2.0, RANGE: 0.5}
_DRIFT_PENALTY = 3  # The same for a coefficient.
_PER_COVARIATE = (
    10  # What fitting one costs, in sites. Chosen for 95% coverage on the Meuse metals.
)
_NEGLIGIBLE = 0.02
_TAILS = 6.0
_WIDTH = 0.8  # The squared scale of Student's law with these tails, for normal errors.


@dataclass(frozen=True)
class LocalModel:
    """A variogram at every place."""

    shared: Floats
    layers: list[Layer]
    scale: Scale
    limits: tuple[Floats, Floats]
    coefficient_errors: Floats  # The standard errors of the shared coefficients.

    def shapes(self, points: Floats) -> Floats:
        shapes = np.tile(self.shared, (len(points), 1))
        for layer in self.layers:
            shapes = np.clip(shapes + layer(points), *self.limits)
        return shapes


def fit(sites: DataSites) -> LocalModel:
    trials = Trials.of(sites)
    points = sites.points[trials.rows]
    blends = ladder(points, *_SCALE_LADDER)
    some = np.linspace(0, len(trials) - 1, min(len(trials), _SHARED_TRIALS)).round().astype(int)
    shared = fit_shape(trials.take(some[::3] if len(some) > 3000 else some), np.ones(1))
    _, scales = fit_scale(trials.run(shared), blends)
    # The second time, the places of large errors dominate less. They keep some of their say,
    # because a shape that suits only the calm places overshoots in theirs.
    shared = fit_shape(trials.take(some), np.sqrt(scales[some]), shared)
    doubts = np.empty(0)
    if sites.covariates.size:
        shared, doubts = weigh_covariates(trials.take(some), np.sqrt(scales[some]), shared)
    errors = trials.run(shared)
    scale, scales = fit_scale(errors, blends)
    shapes, layers, limits = np.tile(shared, (len(trials), 1)), [], bounds(sites)
    for blend in ladder(points, *_SHAPE_LADDER):
        values, held_out = _correction(errors, scales, blend)
        if np.abs(values).max() > _NEGLIGIBLE:
            layers.append(Layer(blend.anchors, values))
            shapes = np.clip(shapes + held_out, *limits)
            errors = trials.run(shapes)
            scale, scales = fit_scale(errors, blends)
    squares = errors.error**2 / (errors.variance * scales)
    # The second factor allows for the parameters' own error, which matters with few sites.
    factor = np.minimum(squares, 16).mean() * (
        1 + (4 + _PER_COVARIATE * len(doubts)) / len(squares)
    )
    return LocalModel(shared, layers, replace(scale, base=scale.base * factor), limits, doubts)


def _correction(errors: Errors, scales: Floats, blend: Blend) -> tuple[Floats, Floats]:
    """One step for each parameter in turn: at the anchors, and at each trial from the others."""
    residuals, design = errors.linearised(_WIDTH * scales, _TAILS)
    by_scale = design[-1]
    known = blend.gather((by_scale**2).sum(axis=0)) + 1e-9
    width = len(design) - 1
    values, held_out = np.zeros((len(known), width)), np.zeros((len(scales), width))
    # A coefficient's penalty counts in trials, since its unit is that of the values.
    columns = range(width)[COEFFICIENTS]
    drifts = {k: _DRIFT_PENALTY * np.mean(design[k, 0] ** 2) + 1e-9 for k in columns}
    for which, least in (drifts | _LOCAL).items():
        # What a change of the local scale would do as well is left to the scale.
        overlap = blend.spread(blend.gather((design[which] * by_scale).sum(axis=0)) / known)
        column = design[which] - overlap * by_scale
        evidence, information = (column * residuals).sum(axis=0), (column**2).sum(axis=0)
        penalties, gain = least * 3.0 ** np.arange(5), partial(_gains, evidence, information)
        values[:, which], held_out[:, which] = blend.shrunk(evidence, information, penalties, gain)
        residuals -= column * held_out[:, which]
    return values, held_out


def _gains(evidence: Floats, information: Floats, corrections: Floats) -> Floats:
    return corrections @ evidence - corrections**2 @ information / 2
