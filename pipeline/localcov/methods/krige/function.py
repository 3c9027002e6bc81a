"""`krige`: predictions from a table of scattered points."""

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
from localcov.methods import types
from localcov.methods.autocovariance import covariance_function
from localcov.methods.krige import covariates as drift
from localcov.methods.krige import results, views, where
from localcov.methods.krige.measurements import Logarithm, Measurements, NormalScores
from localcov.methods.krige.predict import MOST_NEIGHBOURS, Kriging, Settings, Simulation
from localcov.methods.krige.results import BLOCK_DRAWS, FAR, Job, Wanted
from localcov.parameters import shared_parameters

_MOST_DRAWS = 2000  # A limit on memory.


@shared_parameters
def krige(
    table: types.TableLike,
    *,
    value: types.Column,
    x: types.Column | None = None,
    y: types.Column | None = None,
    at: types.PlacesLike | types.RasterLike | types.Polygons | None = None,
    resolution: float | None = None,
    within: types.AreaLike | None = None,
    covariates: types.Covariates = (),
    log: bool = False,
    normal_scores: bool = False,
    error: types.Column | None = None,
    quantiles: types.Numbers = (),
    exceed: float | None = None,
    draws: int = 0,
    seed: int = 0,
    flags: bool = False,
    validate: bool = False,
    covariance: types.CovarianceLike | None = None,
    exact: bool = False,
    neighbours: int = 40,
    crs: types.CRSLike | None = None,
    sheet: str | None = None,
    decimal: str | None = None,
    nodata: float | str | None = None,
    storage_options: types.StorageOptions | None = None,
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
        The column of measurements. A cell such as <0.5 or >100 is only known to lie beyond that
        limit, and is imputed from its neighbours.
    $table: x, y
    at : PlacesLike, RasterLike or Polygons, optional
        A table of places, polygons to average over, or a raster's grid. A table has the same
        coordinate columns; in Python it may also be an array of x and y, or a GeoPandas frame in
        any CRS. A raster gives its grid and CRS, where its first layer has values.
    resolution : float, optional
        Results on a grid, with cells this size in the unit of x. The grid is north-up, and covers
        the points or else the area of ``within``.
    within : AreaLike, optional
        Predict only in this area. It is polygons, or where a raster is neither 0 nor missing.
    covariates : Covariates, optional
        External drift: columns, rasters or COLUMN=RASTER. A column is in both tables. The last form
        is for samples that have a column and places that have a raster. ``sqrt(A)`` and ``log(A)``
        transform one. A column of text holds classes, and so does ``class(A)``. Samples that
        lack one are left out.
    log : bool
        Krige the logarithm, as suits skewed, positive data. The prediction and sd are the mean and
        sd in the data's unit, and quantiles stay above 0. The 0.5 quantile is the median. Zeros
        are taken to lie below the least other value.
    normal_scores : bool
        Krige normal scores, as suits bounded data or many zeros. All results then stay within the
        range of the samples.
    error : str, optional
        A column with each sample's known sd. A sample then counts for less, the larger that is,
        and the results are of the true value.
    quantiles : str or sequence of float, optional
        Add these quantiles of a new measurement, as in 0.05,0.95. They lie along ``quantile``, so a
        table gets a row for each place and quantile.
    exceed : float, optional
        Add the probability of a value above this. It is named ``exceedance``.
    draws : int
        Add this many conditional simulations. They lie along ``draw``, and give `zones` its errors.
    seed : int
        The same seed gives the same draws.
    flags : bool
        Add flags, which mark places far from all data. Polygons or a raster in ``at`` do so too,
        as does each option from ``within`` to ``draws``.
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
        that of a new measurement, so it includes the nugget. For a polygon it is that of the
        mean, and the polygon's ``area`` and own columns are coordinates. A grid of more than
        512 × 512 cells is lazy: `write` stores it by regions. The attribute ``localcov_note`` tells
        the fitted model in words, and ``localcov_model`` as JSON. The scores are the attributes
        ``validation_rmse``, ``_mae``, ``_crps`` and ``_coverage``, and ``validation_block_rmse``
        and so on for spatial blocks.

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
        localcov krige meuse.csv fields.csv --value zinc --log --at fields.gpkg
        localcov krige meuse.csv zinc.tif --value zinc --log --at area.asc --exceed 500 --validate
    """
    neighbours = checks.whole("neighbours", neighbours, 2, MOST_NEIGHBOURS)
    if not isinstance(value, str):
        raise LocalcovError("value must name one column: krige several one after the other")
    reading = Reading(sheet=sheet, decimal=decimal, nodata=nodata, storage_options=storage_options)
    drifts = drift.parse(covariates, table, reading)
    if log and normal_scores:
        raise LocalcovError("normal scores are the same for the logarithms: leave out --log")
    shares = checks.quantiles(quantiles)
    exceed = None if exceed is None else checks.number("exceed", exceed)
    draws, seed = checks.whole("draws", draws, 0, _MOST_DRAWS), checks.whole("seed", seed, 0)
    area = None if within is None else Area.of(within, "the area of --within", storage_options)
    columns = drift.columns_of(drifts)
    named = [value, *columns, *filter(None, [error])]
    read = read_points(
        table, x, y, named, crs=crs, labels=columns, censored=value, error=error, **reading
    )
    sample = drift.at_samples(Measurements.read(read.sample, error), drifts, read.labels)
    sample = sample.checked(value, error, bool(log))
    target = None
    if not validate or any(given is not None for given in (at, resolution, within)):
        target = where.find(sample, at, resolution, area, drifts, reading)
    elif draws:
        raise LocalcovError("--draws needs places: give --at or --resolution")
    in_blocks = bool(target and target.blocks)
    on_raster = bool(target and target.places.grid) and at is not None
    flags = any([flags, log, normal_scores, drifts, shares, draws, in_blocks, on_raster])
    flags |= any(given is not None for given in (within, error, exceed))
    wanted = Wanted(shares, exceed, flags, draws, in_blocks)
    own = {name for output in wanted.outputs() for name in (output.name, *output.extra_dims)}
    if taken := own & {sample.ground.x, sample.ground.y}:
        raise LocalcovError(f"the result has its own {taken.pop()!r}: rename that column")
    if covariance is not None:
        if exact:
            raise LocalcovError("a given covariance has its own nugget: leave out --exact")
        for asked, what in (
            (drifts, "covariates"),
            (draws or in_blocks, "draws and polygons"),
            (normal_scores, "normal scores"),
            (error or sample.sides.any(), "known errors and censored values"),
        ):
            if asked:
                raise LocalcovError(f"{what} need the fitted variogram: leave out --covariance")
    given = None if covariance is None else covariance_function(covariance, 2)
    transform = NormalScores if normal_scores else Logarithm.of if log else None
    settings = Settings(neighbours, given, bool(exact), transform)
    options: dict[str, Any] = {"x": sample.ground.x, "y": sample.ground.y, "value": value}
    options |= {"exact": bool(exact), "resolution": resolution, "neighbours": neighbours}
    options["covariance"] = "local" if covariance is None else "given"
    if isinstance(covariance, str | os.PathLike):
        options["covariance"] = drift.file_name(covariance)
    optional = {"covariates": [each.name for each in drifts], "log": bool(log)}
    optional |= {"quantiles": list(shares), "normal_scores": bool(normal_scores)}
    optional |= {"error": error, "draws": draws, "seed": seed}
    options |= {name: chosen for name, chosen in optional.items() if chosen}
    options |= {} if exceed is None else {"exceed": exceed}
    options |= {} if area is None else {"within": area.source}

    kriging = Kriging(sample, settings)
    kriging.check(sample.xy if target is None else target.places.xy)
    count = max(draws, BLOCK_DRAWS * in_blocks)
    simulation = Simulation(kriging, count, seed) if count else None
    data = sample.xy, sample.values, sample.sides, sample.errors, sample.ground.crs_wkt
    terms = tuple(replace(covariate, raster=None) for covariate in drifts)
    job = Job(kriging, wanted, terms, simulation, tokenize(*data, given, options))
    attrs, lines = views.summarise(kriging, value, [name for c in drifts for name in c.term_names])
    lines = [*sample.notes, *lines]
    if validate:
        points = results.held_out(sample, settings, wanted, blocks=False, every=target is None)
        spatial = results.held_out(sample, settings, wanted, blocks=True)
        scores, told = results.report(sample, points, spatial)
        attrs, lines = attrs | scores, lines + told
    if target is None:
        result = results.at_samples(job, sample, points)
    elif target.places.grid:
        result = results.on_grid(job, target.places.grid, target.given, options, read.location)
    elif target.blocks is None:
        result = results.at_places(job, target)
    else:
        result, overall = results.at_blocks(job, target.blocks, target.given)
        lines = [overall, *lines]
    lines = [*_outcome(result, wanted, sample.ground.length(kriging.far_distance)), *lines]
    if not wanted.flags:
        result = result.drop_vars("flags", errors="ignore")
    result.attrs |= sample.counts() | attrs | views.sample_attrs(kriging)
    result.attrs[keys.NOTE] = "\n".join(lines)
    rasters = [each.raster.encoding.get(keys.INPUT) for each in drifts if each.raster is not None]
    sources = [table, at, covariance, area and area.source, *rasters]
    return record(views.described(result), "krige", options, read.location, *sources)


def _outcome(result: xr.Dataset, wanted: Wanted, far: str) -> list[str]:
    """How many places have a prediction, and how many are far from the data."""
    rule = f"more than {far} from every sample"
    advice = "" if wanted.flags else " (--flags marks them)"
    if result["sd"].chunks:
        return [f"Pictures leave out any cells that are {rule}{advice}."]
    sd = result["sd"].values
    if not len(known := sd[~np.isnan(sd)]):
        remedy = "check the files, and their CRS"
        raise LocalcovError(f"no place is inside the area and has all covariates: {remedy}")
    low, middle, high = known.min(), np.median(known), known.max()
    note = f"Predicted at {len(known):,} places, sd {low:.4g} to {high:.4g} (median {middle:.4g})"
    if (lacking := sd.size - len(known)) and not wanted.flags:
        note += f"; left {lacking:,} empty for want of a coordinate"
    if count := np.count_nonzero(result["flags"].values & FAR.mask):
        return [note, f"Pictures leave out those {rule}: {count:,} of them{advice}."]
    return [note]
