"""The dates of a series: where they lie, which of them a block needs, and regular new ones."""

import math
import re
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from localcov.errors import LocalcovError, warn
from localcov.ground.grid import Grid
from localcov.methods.fill.scene import Layers
from localcov.numerics import Floats
from localcov.rasters.estimator import Along

#: Limits on memory and time: a block reads at most so many dates and layers. A longer series is
#: filled in groups of up to _GROUP dates, each of which also reads the _OVERLAP nearest others.
_MAX_DATES, _MAX_LAYERS, _GROUP, _OVERLAP = 80, 160, 40, 8
_MAX_WIDTH = _MAX_LAYERS // (2 * _OVERLAP)
#: Dates are a series from this many on, and other layers, such as bands, from that many. Fewer are
#: too few to learn from, and serve one another as guides.
_FEWEST_DATES, _FEWEST_OTHERS = 5, 13
_YEAR = 365.2425


@dataclass(frozen=True)
class Series:
    """The dimension ``dim`` along which layers borrow, and the ``others`` that come with it."""

    dim: Hashable
    #: In median steps, as is ``year``.
    positions: tuple[float, ...]
    year: float | None = None
    others: tuple[Hashable, ...] = ()
    #: The number of layers on each date.
    width: int = 1
    #: The dates whose values are not used.
    set_aside: tuple[int, ...] = ()
    #: For each regular date, its position, and the date that was taken on that day, or else -1.
    regular: tuple[tuple[float, int], ...] = ()

    @classmethod
    def of(cls, source: xr.DataArray, along: Any) -> "Series":
        """From dates or numbers, in any order. Other labels count as evenly spaced."""
        dims = [name for name in source.dims if name not in Grid.of(source).dims]
        listed = isinstance(along, str) and along not in dims
        names = re.split(r"\s*,\s*", along) if listed else along
        names = list(dict.fromkeys(names)) if isinstance(names, list | tuple) else [names]
        for name in (name for name in names if name not in dims):
            has = f"it has {', '.join(map(str, dims))}" if dims else "it is one layer: use --guide"
            raise LocalcovError(f"the raster has no layers along {name!r}; {has}")
        dim, *others = sorted(names, key=lambda name: _days(source.indexes.get(name)) is None)
        width = int(np.prod([source.sizes[name] for name in others]))
        if width > _MAX_WIDTH:
            raise LocalcovError(
                f"each {dim} has {width} layers, and at most {_MAX_WIDTH} can be filled together: "
                f"pick fewer with --var, or give just --along {dim}"
            )
        index, year = source.indexes.get(dim), None
        positions = days = _days(index)
        if days is None and index is not None and index.dtype.kind in "iuf":
            positions = np.array(index, float)
        steps = np.diff(np.sort(positions)) if positions is not None else np.zeros(0)
        if positions is not None and np.isfinite(steps).all() and steps.any():
            step = float(np.median(steps[steps > 0]))
            positions = (positions - positions.min()) / step
            year = None if days is None else _YEAR / step
            # Images with the same date are set just apart, as each has a noise of its own.
            positions += 1e-6 * pd.Series(positions).groupby(positions).cumcount().to_numpy()
        else:
            if np.isnan(steps).any():
                warn(f"a label of {dim} is missing, so all count as evenly spaced: correct it")
            positions = np.arange(source.sizes[dim], dtype=float)
        return cls(dim, tuple(positions.tolist()), year, tuple(others), width)

    @property
    def is_long(self) -> bool:
        """Whether the layers are filled as a series, and not each with the others as its guides."""
        dated = self.year or str(self.dim).lower() in ("time", "t", "date", "year", "month")
        fewest = _FEWEST_DATES if dated else _FEWEST_OTHERS
        return bool(len(self.positions) >= fewest or self.others or self.regular or self.set_aside)

    def every(self, source: xr.DataArray, step: str) -> tuple["Series", xr.Variable]:
        """The series with regular dates, from the day of its first to that of its last."""
        index = source.indexes.get(self.dim)
        if not self.year or index is None or index.dtype.kind == "m":
            raise LocalcovError(
                f"--every needs dates along {self.dim}, two or more and none missing: leave it out"
            )
        calendar = getattr(index, "calendar", "standard")
        try:
            rule = re.sub(r"(?i)\s*d(ays?)?$", "D", str(step).strip())
            rule = re.sub(r"(?<![A-Za-z])M$", "MS", rule)
            start, cftime = index.floor("D").min(), isinstance(index, xr.CFTimeIndex)
            steps = partial(xr.date_range, start, freq=rule, calendar=calendar, use_cftime=cftime)
            first, second = steps(periods=2)
            suits = (second - first) * 100 * len(index) > index.max() - start
            dates = steps(end=index.max()) if suits else index[:0]
        except (ValueError, TypeError, OverflowError):
            dates = index[:0]
        if not len(dates):
            raise LocalcovError(
                f"--every {step} is no step that suits these dates: give one such as 10D, 1W or 1MS"
            )
        own, new = (np.array((at - start).total_seconds()) / 86400 for at in (index, dates))
        taken_on = np.floor(own) if (new % 1 == 0).all() else own
        usable = [i for i in range(len(own)) if i not in self.set_aside]
        same = {taken_on[i]: i for i in reversed(usable)}
        regular = tuple(((day - own.min()) * self.year / _YEAR, same.get(day, -1)) for day in new)
        return replace(self, regular=regular), xr.Variable(self.dim, dates, source[self.dim].attrs)

    @property
    def groups(self) -> list[range]:
        """The dates of the result that are computed together."""
        most = min(_MAX_DATES, _MAX_LAYERS // self.width)
        count = len(self.regular or self.positions)
        longest = max(count, len(self.positions))
        parts = 1 if longest <= most else math.ceil(longest / min(_GROUP, most - _OVERLAP))
        size = math.ceil(count / parts)
        return [range(count)[start : start + size] for start in range(0, count, size)]

    def along(self, labels: xr.Variable | None = None) -> Along:
        """How the engine is to group the layers into blocks."""
        return Along(self.dim, len(self.groups[0]), self.needs, self.others, labels)

    def needs(self, wanted: range) -> list[int]:
        """The dates that a block reads in order to fill those ``wanted``: the nearest in time."""
        positions = np.array(self.positions)
        own = [self.regular[i][0] for i in wanted] if self.regular else positions[wanted]
        away = np.abs(positions[:, None] - own).min(axis=1)
        if self.regular:
            away[(positions > min(own)) & (positions < max(own))] = 0
            away[list(self.set_aside)] = np.inf
        else:
            away[wanted] = -1
        nearest = np.argsort(away, kind="stable")[: np.count_nonzero(away <= 0) + _OVERLAP]
        return sorted(nearest[np.isfinite(away[nearest])].tolist())

    def layers(self, read: Sequence[int], wanted: range) -> tuple[Layers, list[int]]:
        """The layers of a block, and which are ``wanted``. New dates follow those ``read``."""
        positions, chosen = [self.positions[date] for date in read], []
        for position, date in (self.regular[i] if self.regular else (0, i) for i in wanted):
            chosen.append(read.index(date) if date in read else len(positions))
            positions += [] if date in read else [position]
        bands = np.arange(self.width)
        layers = Layers(np.repeat(positions, self.width), np.tile(bands, len(positions)), self.year)
        return layers, (self.width * np.array(chosen, int)[:, None] + bands).ravel().tolist()


def _days(index: "pd.Index[Any] | None") -> Floats | None:
    """The days since the first label, if the labels are dates or durations."""
    if index is None or not (index.dtype.kind in "Mm" or isinstance(index, xr.CFTimeIndex)):
        return None
    return np.array((index - index[0]).total_seconds(), float) / 86400
