"""Kriging of scattered points at many places, split by place over dask."""

import warnings
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy import special

from localcov import keys
from localcov.errors import LocalcovError, LocalcovWarning
from localcov.methods.krige.given import Given
from localcov.methods.krige.regions import Regions
from localcov.methods.krige.sites import DataSites, Neighbours, Search
from localcov.numerics.tabulated import Tabulated
from localcov.points.ground import Floats
from localcov.points.places import Places, Sample, map_places

FEWEST_SITES = 3
_PLACES_PER_TASK = 8000
_CHECKED_SITES = 500
_MEANINGS = {
    "prediction": "kriging prediction",
    "sd": "sd of a new measurement",
}


@dataclass(frozen=True)
class _Job:
    sites: DataSites
    search: Search
    model: Regions | Given | None  # None if all values are the same.


def krige(
    sample: Sample, places: Places, neighbours: int, given: Tabulated | None, exact: bool
) -> xr.Dataset:
    """Predictions and their sd, under the local covariance or the ``given`` one."""
    sites = DataSites.of(sample, exact)
    model: Regions | Given | None = None
    if given is None and len(sites) < FEWEST_SITES:
        raise LocalcovError(
            f"a covariance needs values at {FEWEST_SITES} or more distinct places, and the table "
            f"has {len(sites)}: check the columns of the coordinates"
        )
    if given is not None:
        model = Given(given, sample.ground.centre(sample.xy))
    elif np.ptp(sites.means) > 0 or sites.scatter.any():
        model = Regions.fit(sites)
    else:
        _warn("all values are the same, so that is the prediction everywhere, with sd 0")
    job = _Job(sites, Search(sites, neighbours), model)
    if isinstance(model, Given) and len(sites) >= 30:
        _check_suits(model, sites, job.search)
    _check_near(sites, places)
    found = map_places(_predict, places, job, size=_PLACES_PER_TASK)
    attrs = {name: {"long_name": text, "units": "1"} for name, text in _MEANINGS.items()}
    result = places.dataset({name: (found[name], attrs[name]) for name in attrs})
    return result.assign_attrs({keys.NOTE: _note(found["sd"])})


def _note(sd: Floats) -> str:
    known = sd[np.isfinite(sd)]
    low, middle, high = np.quantile(known, [0, 0.5, 1])
    note = f"Predicted at {len(known):,} places, sd {low:.4g} to {high:.4g} (median {middle:.4g})"
    lacking = len(sd) - len(known)
    return note + f"; left {lacking:,} empty for want of a coordinate" * bool(lacking)


def _predict(xy: Floats, job: _Job) -> dict[str, Floats]:
    sites, mean, variance = job.sites, np.zeros(len(xy)), np.zeros(len(xy))
    if job.model is not None:
        mean, variance = job.model.predict(sites, xy, job.search(sites.locate(xy)))
    return {"prediction": sites.offset + sites.unit * mean, "sd": sites.unit * np.sqrt(variance)}


def _check_suits(model: Given, sites: DataSites, search: Search) -> None:
    """Warn if the errors at some sites, each predicted from the others, belie their sd."""
    some = slice(_CHECKED_SITES)
    near = search(sites.points[some])
    others = Neighbours(near.sites[:, 1:].copy(), near.doubts[:, 1:].copy())
    mean, variance = model.predict(sites, sites.xy[some], others)
    z = np.abs(sites.means[some] - mean) / np.sqrt(np.maximum(variance, 1e-300))
    ratio = np.quantile(z, 0.9) / special.ndtri(0.95)
    if not 0.4 < ratio < 2:
        _warn(
            f"the covariance does not suit these points: left out in turn, they have errors "
            f"{ratio:.2g} times as large as its sd says. Check that it is for the same values and "
            "units, or leave out --covariance"
        )


def _check_near(sites: DataSites, places: Places) -> None:
    """Warn if the places seem to be in other coordinates than the data."""
    points = sites.locate(places.xy[np.isfinite(places.xy).all(axis=1)])
    low, high = sites.points.min(axis=0), sites.points.max(axis=0)
    size = np.linalg.norm(high - low)
    beyond = np.linalg.norm(points - np.clip(points, low, high), axis=1) > size
    if size and len(points) and beyond.all():
        _warn("every place lies far outside the data: check that both have the same coordinates")


def _warn(message: str) -> None:
    warnings.warn(message, LocalcovWarning, stacklevel=4)
