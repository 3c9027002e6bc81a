"""Matérn parameters of scattered points at given places, as a labelled Dataset."""

import dataclasses
import re
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.metadata import keys
from localcov.metadata.flags import flag_attrs
from localcov.methods.spectral.scattered import local_fit, regression, spline_fit
from localcov.methods.spectral.scattered.local_fit import FLAGS, TOO_FEW, Arrays, Job
from localcov.methods.spectral.scattered.surfaces import Surfaces
from localcov.methods.spectral.scattered.whittle import NAMES
from localcov.methods.spectral.scattered.windows import FEWEST_POINTS, REACH
from localcov.numerics.arrays import Floats
from localcov.points.places import Places, map_places

Labelled = dict[str, tuple[Any, dict[str, Any]]]

_PLACES_PER_TASK = 8
_MANY_PLACES = 2000
_LONG_NAMES = {
    "nu": "Matérn smoothness",
    "variance": "variance of the field, without the nugget",
    "range": "Matérn range",
    "nugget": "variance of the noise",
}


def _local(job: Job, places: Places) -> Arrays:
    if len(places.xy) > _MANY_PLACES and len(job.survey.xy) > 500:
        warnings.warn(
            f"{len(places.xy):,} local fits take about {len(places.xy) / 300:,.0f} minutes of CPU "
            "time: fewer places, or --method spline, would be faster",
            LocalcovWarning,
            stacklevel=2,
        )
    size = max(_PLACES_PER_TASK, len(places.xy) // 5000)
    found = map_places(local_fit.fit_places, places, job, size=size, absent={"flags": TOO_FEW.mask})
    if (found["flags"] == TOO_FEW.mask).all():
        warnings.warn(
            f"no place has {FEWEST_POINTS} points around it: check the places' coordinates, and "
            f"the bandwidth, for which about {job.survey.typical_bandwidth(job.survey.weight):.3g} "
            f"({job.survey.ground.unit}) would suit",
            LocalcovWarning,
            stacklevel=2,
        )
    if found["thinned"].any():
        warnings.warn(
            f"at this bandwidth, fits use a random {found['points'].max():,} of the points within "
            f"{REACH:g} bandwidths: more --frequencies, or a smaller --bandwidth, would use more",
            LocalcovWarning,
            stacklevel=2,
        )
    return found


def fit_surfaces(job: Job, knots: int | None) -> spline_fit.SplineFit:
    """The generalized Whittle estimate. Its windows are measured over dask."""
    survey = job.survey
    centres = spline_fit.centres(survey)
    measured = map_places(
        local_fit.measure_places, Places(survey.ground, centres), job, size=_PLACES_PER_TASK
    )
    bandwidth = float(np.median(measured["bandwidth"]))
    surfaces = Surfaces.over(survey.ground, survey.xy, knots, bandwidth)
    return spline_fit.fit(job, centres, measured, surfaces)


def _reach_flags(job: Job, surfaces: Surfaces, xy: Floats) -> Any:
    """How far each place is from the points, in cells of the surfaces."""
    distance = job.survey.tree.query(job.survey.ground.embed(xy))[0] / surfaces.spacing
    return np.select([distance > 1, distance > 1 / 3], [TOO_FEW.mask, local_fit.FAR.mask])


def _on_surfaces(xy: Floats, shared: tuple[Job, spline_fit.SplineFit]) -> Arrays:
    job, fit = shared
    found, reach = fit.at(xy), _reach_flags(job, fit.surfaces, xy)
    beyond = reach == TOO_FEW.mask
    found["parameters"][beyond] = found["errors"][beyond] = np.nan
    found["flags"] = np.where(beyond, reach, found["flags"] | reach).astype(np.uint8)
    return found


def _coefficients(xy: Floats, shared: tuple[Job, regression.Regression]) -> Arrays:
    job, fit = shared
    values, errors = fit.at(xy)
    beyond = _reach_flags(job, fit.surfaces, xy) == TOO_FEW.mask
    values[beyond] = errors[beyond] = np.nan
    return {"values": values, "errors": errors}


def _with_error(name: str, long_name: str, units: str, value: Floats, error: Floats) -> Labelled:
    return {
        name: (value, {"long_name": long_name, "units": units}),
        f"{name}_se": (error, {"long_name": f"standard error of {name}", "units": units}),
    }


def _label_parameters(found: Arrays, job: Job) -> Labelled:
    length = job.survey.ground.unit
    units = {"nu": "1", "variance": "1", "range": length, "nugget": "1"}
    labelled: Labelled = {}
    for which, name in enumerate(NAMES):
        value = found["parameters"][:, which]
        error = value * found["errors"][:, which]
        if which in job.fixed:
            value = np.where(np.isnan(value), np.nan, job.fixed[which])
        labelled |= _with_error(name, _LONG_NAMES[name], units[name], value, error)
    if "bandwidth" in found:
        attrs = {"long_name": "distance at which a point's weight falls to 1/e", "units": length}
        labelled["bandwidth"] = found["bandwidth"], attrs
    return labelled


def _label_coefficients(found: Arrays, covariates: Sequence[str]) -> Labelled:
    values, errors = found["values"].T, found["errors"].T
    long_name = "mean where all covariates are 0"
    labelled = _with_error("intercept", long_name, "1", values[0], errors[0])
    for name, value, error in zip(covariates, values[1:], errors[1:], strict=True):
        label = "_".join(["beta", *re.findall(r"[^\W_]+", str(name))])
        if {label, f"{label}_se"} & labelled.keys():
            raise LocalcovError(f"two covariates would give a column {label}: rename {name}")
        labelled |= _with_error(label, f"coefficient of {name}", "1", value, error)
    return labelled


def spectral(
    job: Job, places: Places, *, spline: bool, knots: int | None, covariates: Sequence[str]
) -> xr.Dataset:
    """Fit at ``places``, one by one or as spline surfaces, and regress on ``covariates``."""
    regression.check_covariates(job.survey, covariates)
    coefficients: Labelled = {}
    notes = []

    def formatted(length: float) -> str:
        return f"{float(f'{length:.3g}'):,.10g}" + " m" * (job.survey.ground.unit == "m")

    if spline or covariates:
        fit = fit_surfaces(dataclasses.replace(job, classic=False), knots)
        cells, spacing = fit.surfaces.cells, fit.surfaces.spacing
        notes.append(
            f"Spline surfaces on {cells[0]} × {cells[1]} cells of side {formatted(spacing)}"
        )
    if covariates:
        shared = job, regression.fit(job.survey, fit)
        found = map_places(_coefficients, places, shared, size=100_000)
        coefficients = _label_coefficients(found, covariates)
    if spline:
        absent = {"flags": TOO_FEW.mask}
        found = map_places(_on_surfaces, places, (job, fit), size=100_000, absent=absent)
    else:
        found = _local(job, places)
        chosen = found["bandwidth"][found["flags"] != TOO_FEW.mask]
        if job.bandwidth is None and len(chosen):
            low, high = formatted(chosen.min()), formatted(chosen.max())
            notes.append(f"Bandwidth from {low} to {high}, by density")
    flags = {"flags": (found["flags"], flag_attrs(FLAGS))}
    result = places.dataset(_label_parameters(found, job) | coefficients | flags)
    if notes:
        result.attrs[keys.NOTE] = "; ".join(notes)
    return result
