"""Predictions as a labelled result: at places, on a grid, over polygons, or cross-validated."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import shapely
import xarray as xr
from dask.base import tokenize
from numpy.typing import NDArray
from scipy import special

from localcov.errors import LocalcovError
from localcov.ground.grid import TRUE_TO_AREA, Grid
from localcov.ground.polygons import ground_areas
from localcov.ground.units import squared
from localcov.metadata import NO_DATA, Flag, keys
from localcov.methods.krige.covariates import Covariate
from localcov.methods.krige.measurements import Logarithm, Measurements, Transform
from localcov.methods.krige.predict import PLACES_AT_ONCE, Kriging, Prediction, Settings, Simulation
from localcov.methods.krige.where import Blocks, Target, centres
from localcov.numerics import Array, Booleans, Floats, Integers
from localcov.points.batches import computed, map_shared
from localcov.points.places import PLACE, Places, map_places, split
from localcov.presentation.words import number, with_error
from localcov.rasters import overlap
from localcov.rasters.estimator import Block, Estimator, Output

FAR = Flag(2, "far_from_data", "far from all data, so the prediction says little")
OUTSIDE = Flag(4, "outside", "outside the area, and left empty")
NO_COVARIATE = Flag(8, "no_covariate", "a covariate has no value, so left empty")
BEYOND = Flag(16, "covariate_beyond", "a covariate lies far beyond its values at the samples")
OVER = Flag(32, "over_samples", "extrapolated to more than any sample holds")
FLAGS = FAR, OUTSIDE, NO_COVARIATE, BEYOND, OVER
_MASKS = [flag.mask for flag in FLAGS]
#: A grid of more cells than this is lazy.
MOST_IN_MEMORY = 512**2
#: So is one whose draws hold more values than this.
_MOST_DRAWN = 2**25
#: A lognormal mean is flagged if its logarithm passes the largest sample's by this much.
_OVER = 0.1
#: The error of a block is from at least this many draws, which give it to 3%.
BLOCK_DRAWS = 500
#: These set the size of the cross-validation, and so its time. They have no part in predictions.
_FOLDS = 10
#: Spatial blocks: their least number, the folds that they make, and the most sites in one.
_BLOCKS, _BLOCK_FOLDS, _LARGEST_BLOCK = 16, 8, 250
_ENOUGH = 5000  # No further fold is run once this many samples have been predicted.
_FEWEST_SITES = 10
#: Arrays by name, with a first axis along some places.
_Found = dict[str, Any]


@dataclass(frozen=True)
class Wanted:
    """Which variables a result has."""

    quantiles: tuple[float, ...] = ()
    exceed: float | None = None
    flags: bool = False
    draws: int = 0
    of_blocks: bool = False

    def outputs(self) -> tuple[Output, ...]:
        subject = "the polygon's mean" if self.of_blocks else "a new measurement"
        output = partial(Output.of, dtype=float)
        found = [output("prediction", "kriging prediction"), output("sd", f"sd of {subject}")]
        if self.quantiles:
            attrs = {"long_name": "probability of a lower value", "units": "1"}
            along = {"quantile": xr.Variable("quantile", np.array(self.quantiles), attrs)}
            found.append(output("quantiles", f"quantile of {subject}", extra_dims=along))
        if self.exceed is not None:
            text = f"probability that {subject} exceeds {self.exceed:.10g}"
            found.append(output("exceedance", text, title=f"Chance of over {self.exceed:g}"))
        if self.draws:
            attrs = {"long_name": "number of the draw", "units": "1"}
            along = {"draw": xr.Variable("draw", np.arange(self.draws), attrs)}
            found.append(output("draws", f"conditional simulation of {subject}", extra_dims=along))
        return (*found, Output.flags(*FLAGS))

    @np.errstate(divide="ignore", invalid="ignore")
    def values(self, transform: Transform, mean: Floats, sd: Floats) -> dict[str, Floats]:
        """A row for each place, in the data's unit."""
        found = dict(zip(("prediction", "sd"), transform.moments(mean, sd), strict=True))
        if self.quantiles:
            deviates = special.ndtri(self.quantiles)
            found["quantiles"] = transform.back(mean[:, None] + sd[:, None] * deviates)
        if self.exceed is not None:
            above = mean - transform.forward(self.exceed)
            found["exceedance"] = np.where(sd == 0, above > 0, special.ndtr(above / sd))
        return found


@dataclass(frozen=True, eq=False)
class Job:
    """All that a worker needs. ``token`` stands for the samples and the options."""

    kriging: Kriging
    wanted: Wanted
    covariates: tuple[Covariate, ...]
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
        no_place, no_covariate = (~np.isfinite(each).all(axis=1) for each in (xy, covariates))
        reasons = [no_place, ~(rows[:, 2] > 0), no_covariate]
        flags = np.select(reasons, [NO_DATA.mask, OUTSIDE.mask, NO_COVARIATE.mask]).astype(np.uint8)
        if not (known := flags == 0).any():
            return flags, known, None
        xy, covariates = xy[known], covariates[known]
        found, far = kriging(xy, covariates), kriging.distance(xy) > kriging.far_distance
        low, high = (sites.steps * end(sites.covariates, axis=0) for end in (np.min, np.max))
        beyond = (np.abs(covariates - (low + high) / 2) > high - low).any(axis=1)
        largest = sites.offset + sites.unit * sites.means.max()
        over = found.mean + found.sd**2 / 2 > largest + _OVER
        over &= isinstance(kriging.transform, Logarithm)
        flags[known] = FAR.mask * far + BEYOND.mask * beyond + OVER.mask * over
        return flags, known, found


def at_places(job: Job, where: Target) -> xr.Dataset:
    places, given, absent = where.places, np.column_stack(where.given), {"flags": NO_DATA.mask}
    found = map_places(_evaluate, places, job, size=PLACES_AT_ONCE, absent=absent, further=given)
    return _labelled(places, job.wanted, found)


def _labelled(places: Places, wanted: Wanted, found: _Found) -> xr.Dataset:
    result = places.dataset({})
    for output in wanted.outputs():
        own = {output.name: (found[output.name], output.attrs)}
        result[output.name] = places.dataset(own, (*output.extra_dims,))[output.name].variable
        result = result.assign_coords(output.extra_dims)
    return result


def on_grid(job: Job, grid: Grid, given: list[Any], options: dict, location: str) -> xr.Dataset:
    """In memory and with flags if the grid is small; else lazy, with flags if they are wanted."""
    cells, outputs = math.prod(grid.shape), job.wanted.outputs()
    lazy = cells > MOST_IN_MEMORY or cells * job.wanted.draws > _MOST_DRAWN
    if lazy and not job.wanted.flags:
        outputs = outputs[:-1]
    inside, *covariates = given
    # A run resumes only on the same inputs, so the samples have to show in the name of one.
    name = f"places-{tokenize(inside.data.name, job.token)}"
    inside = inside.copy(data=inside.data.map_blocks(np.asarray, name=name, dtype=inside.dtype))
    inside.encoding = {keys.INPUT: location}
    function, scratch = partial(_chunk, grid), 2000 + 40 * job.wanted.draws
    estimator = Estimator(
        "krige", function, outputs, halo=0, options=options, shared=job, scratch_bytes=scratch
    )
    chunk = 128 if cells < 2**22 else 256 if cells < 2**28 else 512  # Seconds of work, or tens.
    result = overlap.apply(estimator, inside, *covariates, chunk=chunk)
    if options["resolution"]:  # Names such as longitude do not turn a plane into degrees.
        result = result.assign_coords({name: c.variable for name, c in inside.coords.items()})
    return result if lazy else computed(result)[0]


def _chunk(grid: Grid, block: Block) -> _Found:
    xy = centres(grid, block.shared.kriging.sites.ground, *block.cells)
    start, stop = [cells.start for cells in block.cells], [cells.stop for cells in block.cells]
    given = (block.padded(start, stop, which).ravel() for which in range(len(block.inputs)))
    found = _evaluate(np.column_stack([xy, *given]), block.shared)
    return {name: own.T.reshape(*own.shape[1:], *block.shape) for name, own in found.items()}


def _evaluate(rows: Floats, job: Job) -> _Found:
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


def at_blocks(job: Job, where: Blocks, given: list[Any]) -> tuple[xr.Dataset, str]:
    """Block kriging: the result, and a line on the mean of all polygons."""
    wanted, transform = job.wanted, job.kriging.transform
    # A polygon's prediction is the mean of those at its points. Its error comes from draws, each
    # turned back into the data's unit before it is averaged.
    rows = np.column_stack([where.owners, where.weights, where.places.xy, *given])
    tasks = np.array_split(rows, -(-4 * len(rows) // PLACES_AT_ONCE))
    sums = np.zeros((len(where.polygons), len(FLAGS) + 2 + max(wanted.draws, BLOCK_DRAWS)))
    for blocks, part in map_shared(_block_sums, tasks, job):
        sums[blocks, : part.shape[1]] += part
    flagged, weights = sums[:, : len(FLAGS)], sums[:, len(FLAGS)]
    means = sums[:, len(FLAGS) + 1 :] / np.where(weights > 0, weights, np.nan)[:, None]
    mean, draws = means[:, 0], means[:, 1:]
    draws = (draws + (mean - draws.mean(axis=1))[:, None]).clip(*transform.limits)
    found: _Found = {"prediction": mean, "sd": draws.std(axis=1, ddof=1)}
    if wanted.quantiles:
        found["quantiles"] = np.quantile(draws, wanted.quantiles, axis=1).T
    if wanted.exceed is not None:
        found["exceedance"] = np.where(weights > 0, np.mean(draws > wanted.exceed, axis=1), np.nan)
    found["draws"] = draws[:, : wanted.draws]
    # A block is doubtful if a tenth of it is, and a part that is left out always counts.
    least = [0 if flag in (OUTSIDE, NO_COVARIATE) else 0.1 for flag in FLAGS]
    ground, areas = where.places.ground, shapely.area(where.polygons)
    found["flags"] = np.where(areas > 0, (flagged > least) @ _MASKS, NO_DATA.mask).astype("u1")

    if ground.crs_wkt and (ground.geographic or ground.unit == "m"):
        true = ground_areas(where.polygons, ground.crs_wkt)
        areas = np.where(abs(true - areas) < TRUE_TO_AREA * true, areas, true)
    areas, middles = areas * weights.round(9), shapely.point_on_surface(where.polygons)
    middles[shapely.is_empty(middles)] = None
    places = Places(ground, np.column_stack([shapely.get_x(middles), shapely.get_y(middles)]))
    result = _labelled(places, wanted, found)
    attrs = {"long_name": "area that the mean is of", "units": squared(ground.unit)}
    result = result.assign_coords(area=(PLACE, areas, attrs))
    result = result.assign_coords(where.shapes.coords(PLACE, {*result.variables, *result.dims}))
    shares = areas[areas > 0] / (areas.sum() or 1)
    whole, sd = shares @ mean[areas > 0], np.std(shares @ draws[areas > 0])
    overall = with_error(whole, sd) if np.isfinite(whole + sd) else number(whole, 3)
    return result, f"All {len(shares):,} polygons together have a mean of {overall}."


def _block_sums(rows: Floats, job: Job) -> tuple[Array, Floats]:
    """Some blocks, and their weighted sums of each flag, of 1, of the prediction and of each draw.

    Each row holds a point's block and weight, and then what `Job.predicted` takes.
    """
    assert job.simulation is not None
    blocks, owners = np.unique(rows[:, 0].astype(int), return_inverse=True)
    flags, known, found = job.predicted(rows[:, 2:])
    shares = (owners == np.arange(len(blocks))[:, None]) * rows[:, 1]
    flagged = shares @ (flags[:, None] & _MASKS > 0)
    if found is None:
        return blocks, flagged
    # Each point keeps one deviate of the nugget in all draws, so that it shifts the mean alone.
    deviates = special.ndtri((np.arange(known.sum()) * (5**0.5 - 1) / 2 + 0.5) % 1)
    draws = job.simulation.without_nugget(rows[known, 2:4], found)
    transform = job.kriging.transform
    draws = transform.back(draws + (found.nugget_sd * deviates)[:, None])
    values = np.c_[np.ones(len(draws)), transform.moments(found.mean, found.sd)[0], draws]
    return blocks, np.hstack([flagged, shares[:, known] @ values])


def held_out(
    sample: Measurements, settings: Settings, wanted: Wanted, blocks: bool, every: bool = False
) -> _Found:
    """Cross-validate: fit the whole model again without random places, or ``blocks`` of them.

    Rows at one place go together. Gives the result's variables, `scored`, ``distance`` and ``row``.
    """
    xy, site = sample.sites()
    if len(xy) < (fewest := _FEWEST_SITES + 2 * (sample.values.shape[1] - 1)):
        raise LocalcovError(f"--validate needs {fewest} or more distinct places, not {len(xy)}")
    group, count = np.arange(len(xy)), _FOLDS
    if blocks:
        size, count = min(math.ceil(len(xy) / _BLOCKS), _LARGEST_BLOCK), _BLOCK_FOLDS
        for index, members in enumerate(split(sample.ground.embed(xy), size)):
            group[members] = index
    fold = (np.random.default_rng(0).permutation(group.max() + 1) % count)[group][site]
    folds = [np.flatnonzero(fold == index) for index in range(count)]
    if not every:
        folds = folds[: math.ceil(_ENOUGH * count / len(site))]
    by_fold = map_shared(_predict_fold, folds, (sample, settings, wanted))
    parts = [part for own in by_fold for part in own]
    found = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return found | {"row": np.concatenate(folds)}


def _predict_fold(rows: Integers, shared: tuple[Measurements, Settings, Wanted]) -> list[_Found]:
    sample, settings, wanted = shared
    kriging = Kriging(sample.take(np.delete(np.arange(len(sample.xy)), rows)), settings, False)
    parts, transform = [], kriging.transform
    for some in map(sample.take, np.array_split(rows, 1 + len(rows) // PLACES_AT_ONCE)):
        found = kriging(some.xy, some.values[:, 1:])
        sd = np.hypot(found.sd, transform.applied(some).errors)
        scores = scored(some.value, transform, found.mean, sd)
        scores["distance"] = kriging.distance(some.xy)
        parts.append(wanted.values(transform, found.mean, found.sd) | scores)
    return parts


def scored(truth: Floats, transform: Transform, mean: Floats, sd: Floats) -> dict[str, Floats]:
    """Each forecast's CRPS, and whether its interval holds."""
    low, high = (transform.back(mean + special.ndtri(share) * sd) for share in (0.025, 0.975))
    crps = transform.crps(truth, mean, np.maximum(sd, 1e-150))
    return {"crps": crps, "covered": ((low <= truth) & (truth <= high)).astype(float)}


def report(sample: Measurements, points: _Found, blocks: _Found) -> tuple[dict, list[str]]:
    """The scores as attributes, and in words. Censored samples cannot be scored."""
    attrs: dict[str, Any] = {}
    lines = []
    for prefix, way, held in ("", "points", points), ("block_", "spatial blocks", blocks):
        known = sample.sides[held["row"]] == 0
        found = {name: values[known] for name, values in held.items()}
        errors = sample.value[found["row"]] - found["prediction"]
        scores = {
            "rmse": float(np.sqrt(np.mean(errors**2))),
            "mae": float(np.abs(errors).mean()),
            "crps": float(found["crps"].mean()),
            "coverage": float(found["covered"].mean()),
            "points": len(errors),
            "distance": float(np.median(found["distance"])),
        }
        attrs |= {f"validation_{prefix}{name}": score for name, score in scores.items()}
        rmse, mae, crps = (number(scores[name]) for name in ("rmse", "mae", "crps"))
        lines.append(
            f"Cross-validation by {way} ({len(errors):,} samples, typically "
            f"{sample.ground.length(scores['distance'])} from the data): RMSE {rmse}, MAE {mae}, "
            f"CRPS {crps}, and 95% intervals cover {scores['coverage']:.1%}."
        )
    return attrs, lines


def at_samples(job: Job, sample: Measurements, held: _Found) -> xr.Dataset:
    """Each sample's prediction from the others, beside what was ``observed``."""
    order = np.argsort(held["row"])
    found = {name: values[order] for name, values in held.items()}
    found["flags"] = FAR.mask * (found["distance"] > job.kriging.far_distance).astype(np.uint8)
    observed = np.where(sample.sides == 0, sample.value, np.nan)
    attrs = {"long_name": "the sample's value", "units": "1"}
    result = _labelled(Places(sample.ground, sample.xy), job.wanted, found)
    return result.assign(observed=result["prediction"].copy(data=observed).assign_attrs(attrs))
