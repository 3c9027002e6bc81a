"""Fit the local covariance: one Matérn model for all, then corrections from coarse to fine.

A variogram is a shape (nugget, range, smoothness, anisotropy) times a scale. `global_fit` finds one
shape by the likelihood of `vecchia`. `corrections` then lets the shape vary from place to place,
and `scale` does the same for the scale.

The constants are empirical. docs/validation/krige.md says that one weight of the fit was chosen
with the Meuse and rainfall data in view. Beyond that and the comments here, their data are not on
record.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from localcov.methods.krige.corrections import Blend, Correction, ladder
from localcov.methods.krige.global_fit import fit_shape, weigh_covariates
from localcov.methods.krige.kernels.drift import COEFFICIENTS
from localcov.methods.krige.kernels.kriging import NU, NUGGET, RANGE, SHEAR, STRETCH
from localcov.methods.krige.scale import Scale, fit_scale
from localcov.methods.krige.sites import DataSites
from localcov.methods.krige.vecchia import Innovations, Vecchia, bounds
from localcov.numerics.arrays import Floats

#: A limit on time: the global shape, of six numbers, is fitted to at most this many sites.
_GLOBAL_SITES = 4000
# Sites for each anchor at the finest scale, and the factor between scales.
_SCALE_LADDER, _SHAPE_LADDER = (3, 3), (8, 3)
#: The parameters that vary from place to place, each with the least of its penalties.
_LOCAL = {NUGGET: 0.5, STRETCH: 2.0, SHEAR: 2.0, NU: 2.0, RANGE: 0.5}
#: The same for a covariate's coefficient. It was chosen with the priors for covariates in
#: `global_fit`.
_DRIFT_PENALTY = 3
#: Each covariate raises the variance by this over the number of sites. It was chosen for 95%
#: coverage on the Meuse metals.
_PER_COVARIATE = 10
#: A correction that is nowhere larger than this is left out.
_NEGLIGIBLE = 0.02
#: Corrections are fitted under Student's law with this many degrees of freedom.
_TAILS = 6.0
#: That law's squared scale, when the errors are in fact normal with variance 1.
_WIDTH = 0.8


@dataclass(frozen=True)
class LocalModel:
    """A variogram at every place."""

    shared: Floats
    corrections: list[Correction]
    scale: Scale
    limits: tuple[Floats, Floats]
    coefficient_errors: Floats  # The standard errors of the shared coefficients.

    def shapes(self, points: Floats) -> Floats:
        shapes = np.tile(self.shared, (len(points), 1))
        for correction in self.corrections:
            shapes = np.clip(shapes + correction(points), *self.limits)
        return shapes


def fit(sites: DataSites) -> LocalModel:
    """Fit the shape and the scale in turn, first for all sites and then ever more locally."""
    vecchia = Vecchia.of(sites)
    points = sites.points[vecchia.rows]
    blends = ladder(points, *_SCALE_LADDER)
    some = np.linspace(0, len(vecchia) - 1, min(len(vecchia), _GLOBAL_SITES)).round().astype(int)
    shared = fit_shape(vecchia.take(some[::3] if len(some) > 3000 else some), np.ones(1))
    _, scales = fit_scale(vecchia.run(shared), blends)
    # The second time, the places of large errors dominate less. They keep some of their weight,
    # because a shape that suits only the calm places overshoots in theirs.
    subset, weights = vecchia.take(some), np.sqrt(scales[some])
    shared, standard_errors = fit_shape(subset, weights, shared), np.empty(0)
    if sites.covariates.size:
        shared, standard_errors = weigh_covariates(subset, weights, shared)
    errors = vecchia.run(shared)
    scale, scales = fit_scale(errors, blends)
    shapes, corrections, limits = np.tile(shared, (len(vecchia), 1)), [], bounds(sites)
    for blend in ladder(points, *_SHAPE_LADDER):
        values, held_out = _correction(errors, scales, blend)
        if np.abs(values).max() > _NEGLIGIBLE:
            corrections.append(Correction(blend.anchors, values))
            shapes = np.clip(shapes + held_out, *limits)
            errors = vecchia.run(shapes)
            scale, scales = fit_scale(errors, blends)
    squares = errors.error**2 / (errors.variance * scales)
    # The second factor allows for the parameters' own error, which matters with few sites.
    factor = np.minimum(squares, 16).mean()
    factor *= 1 + (4 + _PER_COVARIATE * len(standard_errors)) / len(squares)
    scale = replace(scale, base=scale.base * factor)
    return LocalModel(shared, corrections, scale, limits, standard_errors)


def _correction(errors: Innovations, scales: Floats, blend: Blend) -> tuple[Floats, Floats]:
    """One scoring step for each parameter in turn: at the anchors, and held out at each site."""
    residuals, design = errors.linearised(_WIDTH * scales, _TAILS)
    by_scale = design[-1]
    scale_information = blend.to_anchors((by_scale**2).sum(axis=0)) + 1e-9
    width = len(design) - 1
    values, held_out = np.zeros((len(scale_information), width)), np.zeros((len(scales), width))
    # A coefficient's penalty counts in sites, since its unit is that of the values.
    columns = range(width)[COEFFICIENTS]
    drifts = {k: _DRIFT_PENALTY * np.mean(design[k, 0] ** 2) + 1e-9 for k in columns}
    for which, least in (drifts | _LOCAL).items():
        # What a change of the local scale would do as well is left to the scale.
        overlap = blend.to_places(
            blend.to_anchors((design[which] * by_scale).sum(axis=0)) / scale_information
        )
        column = design[which] - overlap * by_scale
        scores, information = (column * residuals).sum(axis=0), (column**2).sum(axis=0)
        penalties, gain = least * 3.0 ** np.arange(5), partial(_gains, scores, information)
        values[:, which], held_out[:, which] = blend.shrunk(scores, information, penalties, gain)
        residuals -= column * held_out[:, which]
    return values, held_out


def _gains(scores: Floats, information: Floats, corrections: Floats) -> Floats:
    """What each row of corrections adds to the log likelihood, to second order."""
    return corrections @ scores - corrections**2 @ information / 2
