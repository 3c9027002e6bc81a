"""`spectral` for a table: Matérn parameters at given places, as a labelled Dataset."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import xarray as xr

from localcov import checks
from localcov.errors import LocalcovError, warn
from localcov.io.tables.scattered import format_length
from localcov.metadata import flag_attrs, keys
from localcov.methods.spectral.scattered import local_fit, splines
from localcov.methods.spectral.scattered.local_fit import FAR, FLAGS, TOO_FEW, Arrays, Job
from localcov.methods.spectral.scattered.splines import MOST_KNOTS, SplineFit, Splines, Surfaces
from localcov.methods.spectral.scattered.survey import FEWEST_POINTS, REACH, Request, Survey
from localcov.methods.spectral.scattered.whittle import NAMES
from localcov.numerics import Floats
from localcov.points.places import Places, map_places

_Labelled = dict[str, tuple[Any, dict[str, Any]]]

_PLACES_PER_TASK = 8
_MANY_PLACES = 2000
_ABSENT = {"flags": TOO_FEW.mask}
_LONG_NAMES = {
    "nu": "Matérn smoothness",
    "variance": "variance of the field, without the nugget",
    "range": "Matérn range",
    "nugget": "variance of the noise",
}


def spectral_points(options: SimpleNamespace, fixed: dict[str, Any]) -> xr.Dataset:
    """Fit place by place or as spline surfaces, and regress on any covariates."""
    method, knots, value = options.method, options.knots, options.value
    spline = checks.choice("method", method, ("debiased", "classic", "spline")) == "spline"
    knots = None if knots is None else checks.whole("knots", knots, 1, MOST_KNOTS)
    if not isinstance(value, str):
        raise LocalcovError("value must name one column: fit several one after the other")
    request = Request(options)
    if knots and not spline and not request.covariates:
        raise LocalcovError("knots belong to spline surfaces: add --method spline")

    survey, covariates = Survey(request.sample), request.covariates
    places = request.places(100 if spline else 16)
    splines.check_covariates(survey, covariates)
    given = {which: fixed[name] for which, name in enumerate(NAMES) if fixed[name] is not None}
    job = Job(survey, given, request.bandwidth, request.frequencies, False, len(covariates))
    coefficients: _Labelled = {}
    notes, formatted = [], partial(format_length, unit=survey.ground.unit)
    if spline or covariates:
        fit = _fit_surfaces(job, knots)
        (east, north), side = fit.logs.surfaces.cells, formatted(fit.logs.surfaces.spacing)
        notes.append(f"Spline surfaces on {east} × {north} cells of side {side}")
        shared = survey, fit, splines.regress(survey, fit.logs) if covariates else None
        found = map_places(_on_surfaces, places, shared, size=100_000, absent=_ABSENT)
        coefficients = _label_coefficients(found, covariates) if covariates else {}
    if not spline:
        found = _fit_locally(replace(job, classic=method == "classic"), places)
        chosen = found["bandwidth"][found["flags"] != TOO_FEW.mask]
        if job.bandwidth is None and len(chosen):
            low, high = formatted(chosen.min()), formatted(chosen.max())
            notes.append(f"Bandwidth from {low} to {high}, by density")
    flags = {"flags": (found["flags"], flag_attrs(FLAGS))}
    result = places.dataset(_label_parameters(found, job) | coefficients | flags)
    if notes:
        result.attrs[keys.NOTE] = "; ".join(notes)
    used = {"value": value, "method": method, "knots": knots, "resolution": options.resolution}
    return request.recorded(result, "spectral", bandwidth=job.bandwidth, **used, **fixed)


def _fit_locally(job: Job, places: Places) -> Arrays:
    survey, count = job.survey, len(places.xy)
    if count > _MANY_PLACES and len(survey.xy) > 500:
        warn(
            f"{count:,} local fits take about {count / 300:,.0f} minutes of CPU time: "
            "fewer places, or --method spline, would be faster"
        )
    size = max(_PLACES_PER_TASK, count // 5000)
    found = map_places(local_fit.fit_places, places, job, size=size, absent=_ABSENT)
    if (found["flags"] == TOO_FEW.mask).all():
        warn(
            f"no place has {FEWEST_POINTS} points around it: check the places' coordinates, and "
            f"the bandwidth, for which about {survey.typical_bandwidth(survey.weight):.3g} "
            f"({survey.ground.unit}) would suit"
        )
    if found["thinned"].any():
        warn(
            f"at this bandwidth, fits use a random {found['points'].max():,} of the points within "
            f"{REACH:g} bandwidths: more --frequencies, or a smaller --bandwidth, would use more"
        )
    return found


def _fit_surfaces(job: Job, knots: int | None) -> SplineFit:
    ground, centres = job.survey.ground, splines.centres(job.survey)
    places = Places(ground, centres)
    measured = map_places(local_fit.measure_places, places, job, size=_PLACES_PER_TASK)
    basis = Surfaces(ground, job.survey.xy, knots, float(np.median(measured["bandwidth"])))
    usable, bands = local_fit.usable_bands(measured)
    return SplineFit(job, centres[usable], bands, basis)


def _on_surfaces(xy: Floats, shared: tuple[Survey, SplineFit, Splines | None]) -> Arrays:
    """The parameters and any regression's coefficients, up to one cell away from the points."""
    survey, fit, regression = shared
    found = fit.at(xy)
    if regression:
        found["betas"], found["beta_errors"] = regression.at(xy)
    distance = survey.tree.query(survey.ground.embed(xy))[0] / fit.logs.surfaces.spacing
    found["flags"][distance > 1 / 3] |= FAR.mask
    for name, values in found.items():
        values[distance > 1] = _ABSENT.get(name, np.nan)
    return found


def _with_error(name: str, long_name: str, units: str, value: Floats, error: Floats) -> _Labelled:
    return {
        name: (value, {"long_name": long_name, "units": units}),
        f"{name}_se": (error, {"long_name": f"standard error of {name}", "units": units}),
    }


def _label_parameters(found: Arrays, job: Job) -> _Labelled:
    length = job.survey.ground.unit
    labelled: _Labelled = {}
    for which, name in enumerate(NAMES):
        value, unit = found["parameters"][:, which], length if name == "range" else "1"
        error = value * found["errors"][:, which]
        if which in job.fixed:
            value = np.where(np.isnan(value), np.nan, job.fixed[which])
        labelled |= _with_error(name, _LONG_NAMES[name], unit, value, error)
    if "bandwidth" in found:
        attrs = {"long_name": "distance at which a point's weight falls to 1/e", "units": length}
        labelled["bandwidth"] = found["bandwidth"], attrs
    return labelled


def _label_coefficients(found: Arrays, covariates: Sequence[str]) -> _Labelled:
    values, errors = found["betas"].T, found["beta_errors"].T
    long_name = "mean where all covariates are 0"
    labelled = _with_error("intercept", long_name, "1", values[0], errors[0])
    for name, value, error in zip(covariates, values[1:], errors[1:], strict=True):
        label = "_".join(["beta", *re.findall(r"[^\W_]+", str(name))])
        if {label, f"{label}_se"} & labelled.keys():
            raise LocalcovError(f"two covariates would give a column {label}: rename {name}")
        labelled |= _with_error(label, f"coefficient of {name}", "1", value, error)
    return labelled
