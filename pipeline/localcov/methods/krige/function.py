"""`krige`: predictions from a table of scattered points."""

import os
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from localcov import checks
from localcov.errors import LocalcovError
from localcov.io.areas import Area
from localcov.io.tables.reading import Reading
from localcov.io.tables.scattered import read_points, record
from localcov.metadata import keys
from localcov.methods.krige import covariates as drift
from localcov.methods.krige import results, where
from localcov.methods.krige import validate as validation
from localcov.methods.krige.coverage import Coverage, far_distance
from localcov.methods.krige.outputs import FAR, Wanted
from localcov.methods.krige.predict import MOST_NEIGHBOURS, Kriging, Settings
from localcov.methods.krige.summary import summarise
from localcov.methods.krige.views import described
from localcov.points.places import Sample


def krige(
    table: Any,
    *,
    value: str,
    x: str | None = None,
    y: str | None = None,
    at: Any = None,
    resolution: float | None = None,
    within: Any = None,
    covariates: str | Sequence[Any] | xr.DataArray = (),
    log: bool = False,
    quantiles: str | Sequence[float] = (),
    exceed: float | None = None,
    flags: bool = False,
    validate: bool = False,
    covariance: Any = None,
    exact: bool = False,
    neighbours: int = 40,
    crs: Any = None,
    sheet: str | None = None,
    decimal: str | None = None,
    nodata: float | str | None = None,
) -> xr.Dataset:
    """Predict from scattered points by kriging, with a covariance fitted to each place.

    The variance, smoothness, range, anisotropy and nugget of a Matérn model vary as far as the data
    show that they do. With few points that leaves one model for all.

    Parameters
    ----------
    table, value, x, y
        A file or a frame, and its columns. The usual names of coordinates need not be given.
        Rows with a missing value are left out, and values at one place are pooled.
    at
        A table with the columns ``x`` and ``y``, or an array with a row of both for each place. Or
        a raster in any CRS: the result is on its grid, where it has values.
    resolution
        In place of ``at``: the cell size of a grid over the points, in the coordinates' unit.
    within
        An area, as polygons or a raster. The grid then covers it, and is empty outside it.
    covariates
        For external drift: columns of both tables, rasters, or ``"column=raster"`` where the
        samples have a column and the places a raster. ``"sqrt(…)"`` and ``"log(…)"`` transform one.
        One that explains nothing does next to no harm.
    log
        Krige the logarithm, which suits skewed, positive data. Results are in the data's unit.
    quantiles, exceed
        Add these quantiles of a new measurement, and its chance of being above this limit.
    flags
        Add ``flags``, which mark places far from all data. A raster as ``at`` adds them too, as do
        the options from ``within`` to ``exceed``.
    validate
        Cross-validate, and record the attributes ``validation_rmse``, ``_mae``, ``_crps`` and
        ``_coverage``, and the same as ``validation_block_rmse`` and so on for spatial blocks.
        Without ``at`` or ``resolution``, the result is each sample's prediction from the others.
    covariance
        A result of `autocovariance`, or its file, to use everywhere instead of the local one.
    exact
        Fit no nugget, so that the surface passes through the data. Noisy data then predict badly.
    neighbours
        How many of the nearest places enter a prediction, beside a few from further away. More
        help a little where the values are mostly noise; the time grows as their square or faster.
    crs
        The coordinates' reference system, or ``"plane"``. Without it, columns with names such as
        longitude and latitude are taken for degrees, and distances are on the ground.
    sheet, decimal, nodata
        The sheet of a workbook, the decimal mark, and a number or text that marks a missing value.

    Returns
    -------
    ``prediction`` and ``sd``, along ``place`` in the order of ``at``, or on the grid. The sd is
    that of a new measurement, so it includes the nugget. A grid of more than 512 × 512 cells is
    lazy: `write` stores it by regions. The attribute ``localcov_note`` tells the fitted model in
    words, and ``localcov_model`` as JSON.
    """
    neighbours = checks.whole("neighbours", neighbours, 2, MOST_NEIGHBOURS)
    if not isinstance(value, str):
        raise LocalcovError("value must name one column: krige several one after the other")
    reading = Reading(sheet=sheet, decimal=decimal, nodata=nodata)
    drifts = drift.parse(covariates, table, reading)
    settings = Settings(neighbours, _given(covariance, exact, bool(drifts)), bool(exact), bool(log))
    wanted = Wanted.checked(log, quantiles, exceed, flags or bool(drifts) or within is not None)
    area = None if within is None else Area.of(within, "the area of --within")
    read = read_points(table, x, y, [value, *drift.columns_of(drifts)], crs=crs, **reading)
    sample = drift.at_samples(read.sample, drifts)
    sample = _logarithms(sample, value) if log else sample
    target = None
    if not validate or any(given is not None for given in (at, resolution, within)):
        target = where.find(sample, at, resolution, area, drifts, reading)
    if isinstance(target, where.Gridded) and target.from_raster:
        wanted = replace(wanted, flags=True)
    _check_names(sample, wanted)
    options = {
        **{"x": sample.ground.x, "y": sample.ground.y, "value": value, "exact": bool(exact)},
        **{"resolution": resolution, "neighbours": neighbours, "covariance": _named(covariance)},
    }
    names = [covariate.name for covariate in drifts]
    further = {"covariates": names, "log": wanted.log, "quantiles": list(wanted.quantiles)}
    options |= {name: given for name, given in further.items() if given}
    options |= {} if exceed is None else {"exceed": wanted.exceed}
    options |= {} if area is None else {"within": area.source}

    kriging = Kriging.fit(sample, settings)
    kriging.check(sample.xy if target is None else target.some())
    token = tokenize(sample.xy, sample.values, sample.ground.crs_wkt, settings.given, options)
    functions = tuple(covariate.function for covariate in drifts)
    job = results.Job(kriging, wanted, functions, far_distance(kriging), token)
    attrs, lines = summarise(kriging, f"log({value})" if log else value, names)
    if validate:
        points = validation.held_out(sample, settings, blocks=False, every=target is None)
        blocks = validation.held_out(sample, settings, blocks=True)
        scores, told = validation.report(sample, wanted, points, blocks)
        attrs, lines = attrs | scores, lines + told
    if target is None:
        result = results.at_samples(job, sample, points)
    elif isinstance(target, where.Listed):
        result = results.at_places(job, target)
    else:
        result = results.on_grid(job, target, options, read.location)
    lines = [*_outcome(result, wanted, sample.ground.length(job.far_distance)), *lines]
    if not wanted.flags:
        result = result.drop_vars("flags", errors="ignore")
    result.attrs |= sample.counts() | attrs | Coverage.of(kriging, job.far_distance, log).attrs()
    result.attrs[keys.NOTE] = "\n".join(lines)
    sources = [table, at, covariance, area and area.source, *(each.source for each in drifts)]
    return record(described(result), "krige", options, read.location, sources)


def _given(covariance: Any, exact: bool, drift: bool) -> Any:
    if covariance is None:
        return None
    if exact:
        raise LocalcovError("a given covariance has its own nugget: leave out --exact")
    if drift:
        raise LocalcovError("covariates are fitted with the variogram: leave out --covariance")
    from localcov.methods.autocovariance import covariance_function

    return covariance_function(covariance, 2)


def _logarithms(sample: Sample, name: str) -> Sample:
    values = sample.values.copy()
    if count := np.sum(values[:, 0] <= 0):
        raise LocalcovError(
            f"--log needs values above 0, and {count:,} of {name} are not: replace them, as by "
            "half the detection limit, or mark them as missing with --nodata"
        )
    values[:, 0] = np.log(values[:, 0])
    return replace(sample, values=values)


def _check_names(sample: Sample, wanted: Wanted) -> None:
    own = {name for output in wanted.outputs() for name in (output.name, *output.extra_dims)}
    if taken := own & {sample.ground.x, sample.ground.y}:
        raise LocalcovError(f"the result has its own {taken.pop()!r}: rename that column")


def _outcome(result: xr.Dataset, wanted: Wanted, far: str) -> list[str]:
    """How many places have a prediction, and how many are far from the data."""
    rule = f"more than {far} from every sample"
    advice = "" if wanted.flags else " (--flags marks them)"
    if result["sd"].chunks:
        return [f"Pictures leave out any cells that are {rule}{advice}."]
    sd = result["sd"].values
    if not len(known := sd[~np.isnan(sd)]):
        raise LocalcovError(
            "no place is inside the area and has all covariates: check the files, and their CRS"
        )
    low, middle, high = known.min(), np.median(known), known.max()
    note = f"Predicted at {len(known):,} places, sd {low:.4g} to {high:.4g} (median {middle:.4g})"
    if (lacking := sd.size - len(known)) and not wanted.flags:
        note += f"; left {lacking:,} empty for want of a coordinate"
    if count := np.count_nonzero(result["flags"].values & FAR.mask):
        return [note, f"Pictures leave out those {rule}: {count:,} of them{advice}."]
    return [note]


def _named(covariance: object) -> str:
    if isinstance(covariance, str | os.PathLike):
        return os.path.basename(os.fspath(covariance).partition("?")[0].rstrip("/"))
    return "local" if covariance is None else "given"
