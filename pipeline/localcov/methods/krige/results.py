"""Predictions as a labelled result: at places at once, and on a grid through the raster engine."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize
from numpy.typing import NDArray

from localcov.ground.grid import Grid
from localcov.metadata import keys
from localcov.metadata.flags import NO_DATA
from localcov.methods.krige.covariates import transformed
from localcov.methods.krige.outputs import BEYOND, FAR, NO_COVARIATE, OUTSIDE, Wanted
from localcov.methods.krige.predict import PLACES_AT_ONCE, Kriging
from localcov.methods.krige.validate import HeldOut
from localcov.methods.krige.where import Gridded, Listed, centres
from localcov.numerics.arrays import Floats
from localcov.points.batches import computed
from localcov.points.places import Places, Sample, map_places
from localcov.rasters import overlap
from localcov.rasters.estimator import Block, Estimator

#: A grid of more cells than this is lazy.
MOST_IN_MEMORY = 512**2


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs. ``token`` stands for the samples and the options."""

    kriging: Kriging
    wanted: Wanted
    functions: tuple[str, ...]  # For each covariate.
    far_distance: float
    token: str

    def __dask_tokenize__(self) -> str:
        return self.token


def at_places(job: Job, where: Listed) -> xr.Dataset:
    absent = {"flags": NO_DATA.mask}
    found = map_places(
        _evaluate, where.places, job, size=PLACES_AT_ONCE, absent=absent, further=where.given
    )
    return _labelled(where.places, job.wanted, found)


def at_samples(job: Job, sample: Sample, held_out: HeldOut) -> xr.Dataset:
    """Each sample's prediction from the others, beside what was ``observed``."""
    order, wanted = np.argsort(held_out.rows), job.wanted
    found: dict[str, Any] = wanted.values(held_out.mean[order], held_out.sd[order])
    found["flags"] = FAR.mask * (held_out.distance[order] > job.far_distance).astype(np.uint8)
    observed = np.exp(sample.values[:, 0]) if wanted.log else sample.values[:, 0]
    attrs = {"long_name": "the sample's value", "units": "1"}
    result = _labelled(Places(sample.ground, sample.xy), wanted, found)
    return result.assign(observed=result["prediction"].copy(data=observed).assign_attrs(attrs))


def _labelled(places: Places, wanted: Wanted, found: Mapping[str, NDArray[Any]]) -> xr.Dataset:
    outputs = wanted.outputs()
    along = {dim: labels for output in outputs for dim, labels in output.extra_dims.items()}
    variables = {output.name: (found[output.name], output.attrs) for output in outputs}
    return places.dataset(variables, tuple(along)).assign_coords(along)


def on_grid(job: Job, where: Gridded, options: Mapping[str, Any], location: str) -> xr.Dataset:
    """In memory and with flags if the grid is small; else lazy, with flags if they are wanted."""
    cells, outputs = math.prod(where.grid.shape), job.wanted.outputs()
    lazy = cells > MOST_IN_MEMORY
    if lazy and not job.wanted.flags:
        outputs = outputs[:-1]
    inside, *covariates = where.given
    # A run resumes only on the same inputs, so the samples have to show in the name of one.
    name = f"places-{tokenize(inside.data.name, job.token)}"
    inside = inside.copy(data=inside.data.map_blocks(np.asarray, name=name, dtype=inside.dtype))
    inside.encoding = {keys.INPUT: location}
    function = partial(_block, where.grid)
    estimator = Estimator(
        "krige", function, outputs, halo=0, options=options, shared=job, scratch_bytes=200
    )
    chunk = 128 if cells < 2**22 else 256 if cells < 2**28 else 512  # Seconds of work, or tens.
    result = overlap.apply(estimator, inside, *covariates, chunk=chunk)
    if not where.from_raster:  # Names such as longitude do not turn a plane into degrees.
        result = result.assign_coords({name: c.variable for name, c in inside.coords.items()})
    return result if lazy else computed(result)[0]


def _block(grid: Grid, block: Block) -> dict[str, NDArray[Any]]:
    xy = centres(grid, block.shared.kriging.sites.ground, *block.cells)
    window = tuple(
        slice(cells[0] - origin, cells[-1] + 1 - origin)
        for cells, origin in zip(block.cells, block.origin, strict=True)
    )
    rows = np.column_stack([xy, *(values[window].ravel() for values in block.inputs)])
    found = _evaluate(rows, block.shared)
    return {
        name: values.T.reshape(*values.shape[1:], *block.shape) for name, values in found.items()
    }


def _evaluate(rows: Floats, job: Job) -> dict[str, NDArray[Any]]:
    """Each row holds x, y, whether the place is inside the area, and its covariates."""
    xy, covariates, sites = rows[:, :2], rows[:, 3:].copy(), job.kriging.sites
    for column, function in zip(covariates.T, job.functions, strict=True):
        column[:] = transformed(function, column)
    reasons = [
        ~np.isfinite(xy).all(axis=1),
        ~(rows[:, 2] > 0),
        ~np.isfinite(covariates).all(axis=1),
    ]
    flags = np.select(reasons, [NO_DATA.mask, OUTSIDE.mask, NO_COVARIATE.mask]).astype(np.uint8)
    known, found = flags == 0, np.full((2, len(rows)), np.nan)
    xy, covariates = xy[known], covariates[known]
    found[:, known] = job.kriging(xy, covariates)
    far = job.kriging.search.tree.query(sites.locate(xy))[0] * sites.spacing > job.far_distance
    low, high = (sites.steps * end(sites.covariates, axis=0) for end in (np.min, np.max))
    beyond = (np.abs(covariates - (low + high) / 2) > high - low).any(axis=1)
    flags[known] = FAR.mask * far + BEYOND.mask * beyond
    return job.wanted.values(*found) | {"flags": flags}
