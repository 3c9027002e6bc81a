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
from localcov.methods.krige.covariates import Covariate
from localcov.methods.krige.draws import Simulation
from localcov.methods.krige.measurements import Measurements
from localcov.methods.krige.outputs import BEYOND, FAR, NO_COVARIATE, OUTSIDE, OVER, Wanted
from localcov.methods.krige.predict import PLACES_AT_ONCE, Kriging, Prediction
from localcov.methods.krige.transforms import Logarithm
from localcov.methods.krige.validate import HeldOut
from localcov.methods.krige.where import Gridded, Listed, centres
from localcov.numerics.arrays import Booleans, Floats
from localcov.points.batches import computed
from localcov.points.places import Places, map_places
from localcov.rasters import overlap
from localcov.rasters.estimator import Block, Estimator

#: A grid of more cells than this is lazy.
MOST_IN_MEMORY = 512**2
#: So is one whose draws hold more values than this.
_MOST_DRAWN = 2**25
#: A lognormal mean is flagged if its logarithm passes the largest sample's by this much.
_OVER = 0.1


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs. ``token`` stands for the samples and the options."""

    kriging: Kriging
    wanted: Wanted
    covariates: tuple[Covariate, ...]
    far_distance: float
    simulation: Simulation | None
    token: str

    def __dask_tokenize__(self) -> str:
        return self.token

    def predicted(self, rows: Floats) -> tuple[NDArray[np.uint8], Booleans, Prediction | None]:
        """The flags of all rows, which of them can be predicted, and the prediction of those.

        Each row holds x, y, whether the place is inside the area, and its covariates.
        """
        xy, kriging, sites = rows[:, :2], self.kriging, self.kriging.sites
        terms = [each.terms(raw) for each, raw in zip(self.covariates, rows.T[3:], strict=True)]
        covariates = np.hstack([xy[:, :0], *terms])
        reasons = [
            ~np.isfinite(xy).all(axis=1),
            ~(rows[:, 2] > 0),
            ~np.isfinite(covariates).all(axis=1),
        ]
        flags = np.select(reasons, [NO_DATA.mask, OUTSIDE.mask, NO_COVARIATE.mask]).astype(np.uint8)
        if not (known := flags == 0).any():
            return flags, known, None
        xy, covariates = xy[known], covariates[known]
        found, far = kriging(xy, covariates), kriging.distance(xy) > self.far_distance
        low, high = (sites.steps * end(sites.covariates, axis=0) for end in (np.min, np.max))
        beyond = (np.abs(covariates - (low + high) / 2) > high - low).any(axis=1)
        largest = sites.offset + sites.unit * sites.means.max()
        over = isinstance(kriging.transform, Logarithm) & (
            found.mean + found.sd**2 / 2 > largest + _OVER
        )
        flags[known] = FAR.mask * far + BEYOND.mask * beyond + OVER.mask * over
        return flags, known, found


def at_places(job: Job, where: Listed) -> xr.Dataset:
    absent = {"flags": NO_DATA.mask}
    found = map_places(
        _evaluate, where.places, job, size=PLACES_AT_ONCE, absent=absent, further=where.given
    )
    return labelled(where.places, job.wanted, found)


def at_samples(job: Job, sample: Measurements, held_out: HeldOut) -> xr.Dataset:
    """Each sample's prediction from the others, beside what was ``observed``."""
    order, wanted = np.argsort(held_out.rows), job.wanted
    found: dict[str, Any] = {name: values[order] for name, values in held_out.found.items()}
    found["flags"] = FAR.mask * (found["distance"] > job.far_distance).astype(np.uint8)
    observed = np.where(sample.sides == 0, sample.value, np.nan)
    attrs = {"long_name": "the sample's value", "units": "1"}
    result = labelled(Places(sample.ground, sample.xy), wanted, found)
    return result.assign(observed=result["prediction"].copy(data=observed).assign_attrs(attrs))


def labelled(places: Places, wanted: Wanted, found: Mapping[str, NDArray[Any]]) -> xr.Dataset:
    result = places.dataset({})
    for output in wanted.outputs():
        own = places.dataset(
            {output.name: (found[output.name], output.attrs)}, (*output.extra_dims,)
        )
        result = result.assign({output.name: own[output.name].variable})
        result = result.assign_coords(output.extra_dims)
    return result


def on_grid(job: Job, where: Gridded, options: Mapping[str, Any], location: str) -> xr.Dataset:
    """In memory and with flags if the grid is small; else lazy, with flags if they are wanted."""
    cells, outputs = math.prod(where.grid.shape), job.wanted.outputs()
    lazy = cells > MOST_IN_MEMORY or cells * job.wanted.draws > _MOST_DRAWN
    if lazy and not job.wanted.flags:
        outputs = outputs[:-1]
    inside, *covariates = where.given
    # A run resumes only on the same inputs, so the samples have to show in the name of one.
    name = f"places-{tokenize(inside.data.name, job.token)}"
    inside = inside.copy(data=inside.data.map_blocks(np.asarray, name=name, dtype=inside.dtype))
    inside.encoding = {keys.INPUT: location}
    function = partial(_block, where.grid)
    estimator = Estimator(
        "krige",
        function,
        outputs,
        halo=0,
        options=options,
        shared=job,
        scratch_bytes=2000 + 40 * job.wanted.draws,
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
    """The result's variables, with a first axis along the ``rows`` of `Job.predicted`."""
    outputs, transform = job.wanted.outputs(), job.kriging.transform
    out = {o.name: np.full((len(rows), *o.extra_shape), o.empty, o.dtype) for o in outputs}
    for start in range(0, len(rows), PLACES_AT_ONCE):
        part = slice(start, start + PLACES_AT_ONCE)
        out["flags"][part], known, found = job.predicted(rows[part])
        if found is None:
            continue
        values = job.wanted.values(transform, found.mean, found.sd)
        if job.simulation:
            values["draws"] = transform.back(job.simulation.draws(rows[part][known, :2], found))
        for name, own in values.items():
            out[name][part][known] = own
    return out
