"""Block kriging: the mean over each polygon, from points that are laid over it.

The prediction is the mean of theirs. Its error comes from draws, each turned back into the data's
unit before it is averaged.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import shapely
import xarray as xr
from scipy import special

from localcov.ground.globe import ground_areas
from localcov.ground.grid import TRUE_TO_AREA
from localcov.ground.units import squared
from localcov.metadata.description import Kind, Meaning
from localcov.metadata.flags import NO_DATA
from localcov.methods.krige.outputs import BEYOND, FAR, NO_COVARIATE, OUTSIDE, OVER
from localcov.methods.krige.predict import PLACES_AT_ONCE
from localcov.methods.krige.results import Job, labelled
from localcov.methods.krige.where import Blocks
from localcov.numerics.arrays import Floats
from localcov.points.batches import map_shared
from localcov.points.places import PLACE, Places
from localcov.presentation.words import estimate_of

#: The error of a block is from at least this many draws, which give it to 3%.
DRAWS = 500


@dataclass(frozen=True)
class _Sums:
    """For some blocks: the sums over their points of the weights, by flag, and of the values."""

    blocks: Any
    weights: Floats
    flagged: Floats
    #: The prediction, and then each draw.
    values: Floats


_FLAGS = FAR, OUTSIDE, NO_COVARIATE, BEYOND, OVER


def at_blocks(job: Job, where: Blocks) -> tuple[xr.Dataset, str]:
    """The result, and a line on the mean of all polygons."""
    count, wanted, transform = len(where.polygons), job.wanted, job.kriging.transform
    rows = np.column_stack(
        [where.owners, where.weights, where.points.places.xy, where.points.given]
    )
    tasks = np.array_split(rows, -(-4 * len(rows) // PLACES_AT_ONCE))
    weights, flagged = np.zeros(count), np.zeros((count, len(_FLAGS)))
    sums = np.zeros((count, 1 + max(wanted.draws, DRAWS)))
    for part in map_shared(_summed, tasks, job):
        weights[part.blocks] += part.weights
        flagged[part.blocks] += part.flagged
        sums[part.blocks] += part.values
    means = sums / np.where(weights > 0, weights, np.nan)[:, None]
    mean, draws = means[:, 0], means[:, 1:]
    draws = (draws + (mean - draws.mean(axis=1))[:, None]).clip(*transform.limits)
    found: dict[str, Any] = {"prediction": mean, "sd": draws.std(axis=1, ddof=1)}
    if wanted.quantiles:
        found["quantiles"] = np.quantile(draws, wanted.quantiles, axis=1).T
    if wanted.exceed is not None:
        found["exceedance"] = np.where(weights > 0, np.mean(draws > wanted.exceed, axis=1), np.nan)
    found["draws"] = draws[:, : wanted.draws]
    # A block is doubtful if a tenth of it is, and a part that is left out always counts.
    least = [0 if flag in (OUTSIDE, NO_COVARIATE) else 0.1 for flag in _FLAGS]
    flags = (flagged > least) @ [flag.mask for flag in _FLAGS]
    found["flags"] = np.where(shapely.area(where.polygons) > 0, flags, NO_DATA.mask).astype("u1")

    ground = where.points.places.ground
    areas = shapely.area(where.polygons)
    if ground.crs_wkt and (ground.geographic or ground.unit == "m"):
        true = ground_areas(where.polygons, ground.crs_wkt)
        areas = np.where(abs(true - areas) < TRUE_TO_AREA * true, areas, true)
    areas, middles = areas * weights.round(9), shapely.point_on_surface(where.polygons)
    middles[shapely.is_empty(middles)] = None
    places = Places(ground, np.column_stack([shapely.get_x(middles), shapely.get_y(middles)]))
    result = labelled(places, wanted, found)
    attrs = {"long_name": "area that the mean is of", "units": squared(ground.unit)}
    result = result.assign_coords(area=(PLACE, areas, attrs))
    result = result.assign_coords(where.shapes.coords(PLACE, {*result.variables, *result.dims}))
    return result, _overall(mean, draws, areas)


def _summed(rows: Floats, job: Job) -> _Sums:
    """Each row holds a point's block and weight, and then what `Job.predicted` takes."""
    assert job.simulation is not None
    blocks, owners = np.unique(rows[:, 0].astype(int), return_inverse=True)
    flags, known, found = job.predicted(rows[:, 2:])
    shares = (owners == np.arange(len(blocks))[:, None]) * rows[:, 1]
    flagged = shares @ (flags[:, None] & [flag.mask for flag in _FLAGS] > 0)
    if found is None:
        return _Sums(blocks, 0 * blocks, flagged, np.zeros((len(blocks), 1)))
    # Each point keeps one deviate of the nugget in all draws, so that it shifts the mean alone.
    deviates = special.ndtri((np.arange(known.sum()) * (5**0.5 - 1) / 2 + 0.5) % 1)
    draws = job.simulation.without_nugget(rows[known, 2:4], found)
    transform = job.kriging.transform
    draws = transform.back(draws + (found.nugget_sd * deviates)[:, None])
    values = np.column_stack([transform.moments(found.mean, found.sd)[0], draws])
    return _Sums(blocks, shares[:, known].sum(axis=1), flagged, shares[:, known] @ values)


def _overall(mean: Floats, draws: Floats, areas: Floats) -> str:
    some = areas > 0
    shares = areas[some] / (areas.sum() or 1)
    whole = xr.Dataset({"mean": shares @ mean[some], "sd": np.std(shares @ draws[some])})
    whole["sd"].attrs = Meaning(Kind.ERROR, of="mean").attrs()
    return f"All {some.sum():,} polygons together have a mean of {estimate_of(whole, 'mean')}."
