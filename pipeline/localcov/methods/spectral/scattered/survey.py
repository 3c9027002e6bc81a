"""A table of scattered points as a survey, and the weighted windows in which it is analysed."""

from collections.abc import Sequence
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse
from scipy.optimize import brentq
from scipy.spatial import KDTree

from localcov import checks
from localcov.errors import LocalcovError
from localcov.io.tables.scattered import read_places, read_points, record
from localcov.methods.spectral.description import described
from localcov.numerics import Floats, Integers
from localcov.points.places import Places, Sample, grid_coords, grid_over

# These three are empirical: what they were chosen on is not recorded.
FEWEST_POINTS = 30
#: The least and the most that the weights add up to in a window of automatic bandwidth.
_WEIGHT = (200, 400)
#: A fit uses points up to this many bandwidths away.
REACH = 2.0

_MOST_FREQUENCIES = 4000
_MOST_CELLS = 50_000_000  # Of a grid of places. It is a limit on memory.


class Window(NamedTuple):
    """The points around a place. ``offsets`` are east and north of it, in bandwidths."""

    bandwidth: float
    rows: Integers
    offsets: Floats
    weights: Floats
    thinned: bool = False


def membership(site: Integers, sites: int) -> sparse.csr_array:
    """A matrix by place and row, for looking up the rows of some places."""
    entries = np.ones(len(site), bool), (site, np.arange(len(site)))
    return sparse.csr_array(entries, (sites, len(site)))


class Survey:
    """Distinct places with their mean values, by place and column, and a spatial index."""

    def __init__(self, sample: Sample, fewest: int = FEWEST_POINTS) -> None:
        xy, site = sample.sites()
        if len(xy) < fewest:
            raise LocalcovError(f"{len(xy)} distinct places are too few: a spectrum needs {fewest}")
        values = sample.values
        if len(xy) < len(site):  # Copies of a row are not further measurements.
            rows = pd.DataFrame(np.column_stack([site, values])).drop_duplicates().to_numpy()
            site, values = rows[:, 0].astype(np.intp), rows[:, 1:]
        self.ground, self.xy, self.tree = sample.ground, xy, KDTree(sample.ground.embed(xy))
        #: The share of the nugget that is left in each place's mean.
        self.noise = 1 / np.bincount(site)
        self.values = np.column_stack([np.bincount(site, each) * self.noise for each in values.T])
        repeated = self.noise[site] < 1
        #: The rows of repeated places, less their place's mean, and which of them each place has.
        self.scatter = values[repeated] - self.values[site[repeated]]
        self.scatter_of = membership(site[repeated], len(xy))
        #: A fixed random order, in which points are kept when a window has too many.
        self.rank = np.random.default_rng(0).permutation(len(xy))
        #: The sum of the weights that a chosen bandwidth aims at: less in a small survey.
        self.weight = float(np.clip(6 * np.sqrt(len(xy)), *_WEIGHT))

    def _nearest(self, centre: Floats, weight: float) -> Integers:
        count = min(int(weight * REACH**2), len(self.xy))
        return self.tree.query(self.ground.embed(centre), count)[1]

    def bandwidth_at(self, centre: Floats, weight: float) -> float:
        """The bandwidth at which the nearest points weigh ``weight``, or 60% of all there are."""
        near = self._nearest(centre, weight)
        squared = (self.ground.offsets(self.xy[near], centre) ** 2).sum(axis=1)
        widest, wanted = squared.max(), min(weight, 0.6 * len(near))
        excess = lambda log: np.exp(-squared / widest * np.exp(-log)).sum() - wanted  # noqa: E731
        return float(np.sqrt(widest * np.exp(brentq(excess, -200, 2, xtol=1e-12))))

    def typical_bandwidth(self, weight: float) -> float:
        """The median of `bandwidth_at` over the points."""
        some = self.xy[self.rank < 25]
        return float(np.median([self.bandwidth_at(centre, weight) for centre in some]))

    def within(self, centre: Floats, bandwidth: float, reach: float) -> Window:
        """All points up to ``reach`` bandwidths from ``centre``."""
        found = self.tree.query_ball_point(self.ground.embed(centre), reach * bandwidth)
        return self._window(np.array(found, dtype=np.intp), centre, bandwidth, reach)

    def window(self, centre: Floats, bandwidth: float | None, most: int) -> Window:
        """The window of a fit: the nearest points, or at ``most`` so many in a given bandwidth."""
        if bandwidth is None:
            bandwidth = self.bandwidth_at(centre, self.weight)
            return self._window(self._nearest(centre, self.weight), centre, bandwidth, 1.25 * REACH)
        _, index, offsets, weights, _ = self.within(centre, bandwidth, REACH)
        kept = np.sort(np.argsort(self.rank[index])[:most])
        return Window(bandwidth, index[kept], offsets[kept], weights[kept], len(index) > most)

    def _window(self, index: Integers, centre: Floats, bandwidth: float, reach: float) -> Window:
        index = np.sort(index)
        offsets = self.ground.offsets(self.xy[index], centre) / bandwidth
        squared = (offsets**2).sum(axis=1)
        near = squared <= reach**2
        return Window(bandwidth, index[near], offsets[near], np.exp(-squared[near]))


def _names(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else [] if names is None else list(names)


class Request:
    """The table and the options that `spectral` and `periodogram` share, read and checked.

    The sample has the columns ``values``, or their logarithms, then the covariates and any times.
    """

    def __init__(self, options: SimpleNamespace, time: str | None = None) -> None:
        self.values = values = _names(options.value)
        if not values:
            raise LocalcovError("value must name at least one column")
        self.options, self.covariates = options, _names(options.covariates)
        given, count = options.bandwidth, options.frequencies
        self.bandwidth = None if given in (None, "auto") else checks.positive("bandwidth", given)
        if count is not None:
            count = checks.whole("frequencies", count, 8, _MOST_FREQUENCIES)
        self.frequencies, columns = count, [*values, *self.covariates, *_names(time)]
        source, x, y = options.source, options.x, options.y
        points = read_points(source, x, y, columns, crs=options.crs, time=time, **options.reading)
        self.location, self.dated = points.location, points.dated
        self.sample = _logarithm(points.sample, len(values)) if options.log else points.sample

    def places(self, cells: int) -> Places:
        """The places asked for, or else a grid with about ``cells`` along its longer side."""
        ground, at, resolution = self.sample.ground, self.options.at, self.options.resolution
        if at is not None and resolution is not None:
            raise LocalcovError("give either --at PLACES (a table) or --resolution SIZE")
        if at is not None:
            return read_places(ground, at, **self.options.reading)
        xy = ground.unwrap(self.sample.xy)
        if resolution is None:
            resolution = float(f"{np.ptp(xy, axis=0).max() / cells:.1g}")
        grid = grid_over(ground, xy, resolution, _MOST_CELLS, "the points")
        x, y = (grid_coords(ground, grid)[name].values for name in (ground.x, ground.y))
        return Places(ground, np.stack(np.meshgrid(x, y), axis=-1).reshape(-1, 2), grid)

    def recorded(self, result: xr.Dataset, name: str, **used: Any) -> xr.Dataset:
        """The result with its counts of rows, its description, and the options that were used."""
        result.attrs |= self.sample.counts()
        used |= {"x": self.sample.ground.x, "y": self.sample.ground.y, "log": self.options.log}
        used |= {"covariates": self.covariates, "frequencies": self.frequencies}
        result = record(result, name, used, self.location, self.options.source, self.options.at)
        return described(result)


def _logarithm(sample: Sample, columns: int) -> Sample:
    """Take the logarithm of the first ``columns``."""
    values = sample.values.copy()
    positive = (values[:, :columns] > 0).all(axis=1, keepdims=True)
    if not positive.any():
        raise LocalcovError("no value is above 0, so none has a logarithm: leave out --log")
    values[:, :columns] = np.log(np.where(positive, values[:, :columns], np.nan))
    kept = Sample.of(sample.ground, sample.xy, values)
    return replace(kept, missing=kept.missing + sample.missing)
