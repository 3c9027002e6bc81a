"""`krige`: predictions from a table of scattered points."""

from __future__ import annotations

import os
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
from localcov.methods.arguments import (
    AreaLike,
    Column,
    CovarianceLike,
    Covariates,
    CRSLike,
    Numbers,
    PlacesLike,
    RasterLike,
    StorageOptions,
    TableLike,
)
from localcov.methods.krige import covariates as drift
from localcov.methods.krige import results, where
from localcov.methods.krige import validate as validation
from localcov.methods.krige.coverage import Coverage, far_distance
from localcov.methods.krige.outputs import FAR, Wanted
from localcov.methods.krige.predict import MOST_NEIGHBOURS, Kriging, Settings
from localcov.methods.krige.summary import summarise
from localcov.methods.krige.views import described
from localcov.parameters import shared_parameters
from localcov.points.places import Sample


@shared_parameters
def krige(
    table: TableLike,
    *,
    value: Column,
    x: Column | None = None,
    y: Column | None = None,
    at: PlacesLike | RasterLike | None = None,
    resolution: float | None = None,
    within: AreaLike | None = None,
    covariates: Covariates = (),
    log: bool = False,
    quantiles: Numbers = (),
    exceed: float | None = None,
    flags: bool = False,
    validate: bool = False,
    covariance: CovarianceLike | None = None,
    exact: bool = False,
    neighbours: int = 40,
    crs: CRSLike | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    nodata: float | str | None = None,
    storage_options: StorageOptions | None = None,
) -> xr.Dataset:
    """Predict from scattered points by local kriging, with an sd.

    Each prediction is the weighted sum of nearby values, with weights that sum to 1, that has the
    least expected squared error under the Matérn variogram of its own place. The variance,
    smoothness, range, anisotropy and nugget are fitted by Vecchia's likelihood, and vary as far as
    the data show that they do. With few points that leaves one model for all.

    Parameters
    ----------
    table : TableLike
        The table of samples, such as CSV, Parquet or Excel. Rows with a missing value are left out,
        and values at one place are pooled.
    value : str
        The column of measurements.
    $table: x, y
    at : PlacesLike or RasterLike, optional
        A table of places, or a raster whose grid to use. A table has the same coordinate columns;
        in Python it may also be an array of x and y, or a GeoPandas frame in any CRS. A raster
        gives its grid and CRS, where its first layer has values.
    resolution : float, optional
        Results on a grid, with cells this size in the unit of x. The grid is north-up, and covers
        the points or else the area of ``within``.
    within : AreaLike, optional
        Predict only in this area. It is polygons, or where a raster is neither 0 nor missing.
    covariates : Covariates, optional
        External drift: columns, rasters or COLUMN=RASTER. A column is in both tables. The last form
        is for samples that have a column and places that have a raster. ``sqrt(A)`` and ``log(A)``
        transform one. Samples that lack one are left out.
    log : bool
        Krige the logarithm, as suits skewed, positive data. The prediction and sd are the mean and
        sd in the data's unit, and quantiles stay above 0. The 0.5 quantile is the median.
    quantiles : str or sequence of float, optional
        Add these quantiles of a new measurement, as in 0.05,0.95. They lie along ``quantile``, so a
        table gets a row for each place and quantile.
    exceed : float, optional
        Add the probability of a value above this. It is named ``exceedance``.
    flags : bool
        Add flags, which mark places far from all data. A raster in ``at`` does so too, as does each
        option from ``within`` to ``exceed``.
    validate : bool
        Cross-validate by points and by spatial blocks. Without ``at`` or ``resolution``, the result
        is each sample's prediction from the others, beside the ``observed`` value.
    covariance : CovarianceLike, optional
        A result of `autocovariance`, to use at every place. You are warned if it does not suit the
        points.
    exact : bool
        Fit no nugget, and so pass through the data. Noisy data then predict badly.
    neighbours : int
        Nearest places that enter a prediction. A few dozen from farther off are added. With
        covariates and under 2,000 samples, up to four times as many are used.
    $table: crs

    Other Parameters
    ----------------
    $table: sheet, decimal, nodata, storage_options

    Returns
    -------
    xarray.Dataset
        ``prediction`` and ``sd``, along ``place`` in the order of ``at``, or on the grid. The sd is
        that of a new measurement, so it includes the nugget. A grid of more than 512 × 512 cells is
        lazy: `write` stores it by regions. The attribute ``localcov_note`` tells the fitted model
        in words, and ``localcov_model`` as JSON. The scores are the attributes ``validation_rmse``,
        ``_mae``, ``_crps`` and ``_coverage``, and ``validation_block_rmse`` and so on for blocks.

    See Also
    --------
    fill : The same for the gaps of a raster.
    spectral : Maps of the local covariance itself.

    Notes
    -----
    There is no variogram to choose. Use ``validate`` to see whether ``log`` or a covariate helps.
    One that explains nothing does next to no harm. More neighbours help a little where the values
    are mostly noise, but the time grows as their square or faster.

    References
    ----------
    Y. Matsuda (2013). Generalized Whittle estimate for nonstationary spatial data. DSSR Discussion
    Paper 9, Tohoku University.

    Examples
    --------
    >>> import localcov, numpy as np
    >>> x, y = np.random.default_rng(0).uniform(0, 6, (2, 200))
    >>> samples = {"x": x, "y": y, "height": np.sin(x) + np.cos(y)}
    >>> found = localcov.krige(samples, value="height", at=[[2, 4]])
    >>> print(f"{found.prediction.item():.2f} {np.sin(2) + np.cos(4):.2f}")
    0.26 0.26

    From a shell::

        localcov krige points.csv kriged.csv --x x --y y --value zinc --at places.csv
        localcov krige rain.xlsx rain.tif --value precip --resolution 0.25 --quicklook rain.png
        localcov krige meuse.csv zinc.tif --value zinc --log --at area.asc --exceed 500 --validate
    """
    neighbours = checks.whole("neighbours", neighbours, 2, MOST_NEIGHBOURS)
    if not isinstance(value, str):
        raise LocalcovError("value must name one column: krige several one after the other")
    reading = Reading(sheet=sheet, decimal=decimal, nodata=nodata, storage_options=storage_options)
    drifts = drift.parse(covariates, table, reading)
    settings = Settings(neighbours, _given(covariance, exact, bool(drifts)), bool(exact), bool(log))
    wanted = Wanted.checked(log, quantiles, exceed, flags or bool(drifts) or within is not None)
    area = None if within is None else Area.of(within, "the area of --within", storage_options)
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
