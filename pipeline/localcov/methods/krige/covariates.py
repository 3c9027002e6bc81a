"""The covariates that a user names, and their values at the samples and at the places."""

import os
import re
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy import ndimage

from localcov.errors import LocalcovError, warn
from localcov.ground.grid import Grid
from localcov.ground.warping import pixel_positions
from localcov.io.location import is_url
from localcov.io.second import open_second, second_raster
from localcov.io.tables.reading import Reading, read_table
from localcov.io.tables.scattered import place_columns
from localcov.metadata import read_classes
from localcov.methods.krige.measurements import Measurements
from localcov.numerics import Floats
from localcov.points.places import Places
from localcov.presentation.words import number, printable

_CALL = re.compile(r"(sqrt|log|class)\((.+)\)")
_RASTER = re.compile(r"\.(tiff?|vrt|nc4?|zarr|img|grd|h5|hdf|jp2|bil|gri?b2?)/?(:[^:]+)?$", re.I)
_MOST_CLASSES = 20
_TILE = 1024  # Of a raster, that is read at one time.


def is_raster(given: Any) -> bool:
    """Whether this is a labelled raster, or a name that says that it is one."""
    if isinstance(given, xr.DataArray | xr.Dataset):
        return len(given.sizes) >= 2
    path = os.fspath(given) if isinstance(given, str | os.PathLike) else ""
    return bool(_RASTER.search(path.split("?")[0]))


def open_placed(given: Any, what: str, storage: Any = None, one_layer: bool = True) -> xr.DataArray:
    """Open a raster that knows where it lies, with rows before columns."""
    raster = open_second(given, storage)
    grid = Grid.of(raster)
    if grid.transform is None:
        raise LocalcovError(f"{what} has no evenly spaced coordinates: give a georeferenced raster")
    layers = [dim for dim in raster.dims if dim not in grid.dims]
    if one_layer and any(raster.sizes[dim] > 1 for dim in layers):
        raise LocalcovError(f"{what} has several layers: pick one, as in FILE:1")
    return raster.isel(dict.fromkeys(layers, 0), drop=True).transpose(*grid.dims)


@dataclass(eq=False)
class Covariate:
    """A ``column`` of the tables, a ``raster``, or both: then the raster serves the places."""

    name: str
    column: str | None
    raster: xr.DataArray | None
    function: str = ""
    #: With the function "class": the numbers of those that the samples have, the commonest first.
    classes: tuple[float, ...] = ()
    #: If the column holds text, the name that each number stands for.
    labels: tuple[str, ...] = ()

    @classmethod
    def of(cls, given: Any, table: Any, reading: Reading) -> Self:
        if isinstance(given, xr.DataArray):
            name = str(given.name or "an array")
            raster = open_placed(given, f"the covariate {name}")
            return cls(name, None, raster, "class" * bool(read_classes(given.attrs)))
        if not isinstance(given, str | os.PathLike):
            raise LocalcovError("a covariate must be a column's name, a path or a DataArray")
        text = os.fspath(given).strip()
        call = _CALL.fullmatch(text)
        if (call or "=" in text) and _has_column(table, text, reading):
            return cls(text, text, None)
        function, inner = call.groups() if call else ("", text)
        column: str | None
        column, paired, path = inner.partition("=")
        if not paired or os.path.exists(inner) or is_url(column):
            column, path = (None, inner) if _is_path(inner) else (inner, "")
        what, storage = f"the covariate {file_name(path)}", reading.get("storage_options")
        found = open_placed(path, what, storage) if path else None
        name = column or file_name(path)
        implied = "class" * bool(found is not None and read_classes(found.attrs))
        return cls(f"{function}({name})" if function else name, column, found, function or implied)

    def learn_classes(self, raw: Floats, labels: Sequence[str]) -> None:
        """From its values at the samples, and the names that those stand for."""
        if self.function not in ("", "class"):
            raise LocalcovError(f"{self.column} holds text, which has no {self.function}")
        classes, counts = np.unique(raw[np.isfinite(raw)], return_counts=True)
        if len(classes) > _MOST_CLASSES:
            found = f"the covariate {self.name} has {len(classes):,} classes"
            raise LocalcovError(f"{found}, and {_MOST_CLASSES} is the most: merge some")
        self.function, self.labels = "class", tuple(labels)
        self.classes = tuple(classes[np.argsort(-counts, kind="stable")].tolist())

    @property
    def term_names(self) -> list[str]:
        """One for each column of `terms`."""
        if self.function != "class":
            return [self.name]
        first, *others = (self.labels[int(c)] if self.labels else f"{c:g}" for c in self.classes)
        return [printable(f"{self.name} {other}, against {first}") for other in others]

    def terms(self, raw: Floats) -> Floats:
        """A column for each coefficient, with NaN where there is no value."""
        if self.function == "class":
            terms = raw[:, None] == np.array(self.classes[1:])
            return np.where(np.isin(raw, self.classes)[:, None], terms, np.nan)
        if self.function == "sqrt":
            raw = np.sqrt(np.where(raw >= 0, raw, np.nan))
        elif self.function == "log":
            raw = np.log(np.where(raw > 0, raw, np.nan))
        return raw[:, None]

    def coded(self, column: pd.Series) -> Floats:
        """The places' column as the samples' is held. A class that those lack is refused."""
        values = column.to_numpy()
        if self.labels:
            texts = [f"{v:g}" if isinstance(v, float) else v for v in values]
            labels = pd.Index(self.labels).str.casefold()
            values = labels.get_indexer(pd.Index(texts).str.casefold())
        elif column.dtype.kind != "f":
            raise LocalcovError(f"the places have text in {self.column}, and the samples numbers")
        if self.classes and (lacking := column.notna() & ~np.isin(values, self.classes)).any():
            raise LocalcovError(
                f"no sample has the {self.column} {number(column[lacking].iloc[0])!r} that some "
                "places have: merge it with a class that was sampled, or leave those places out"
            )
        return np.where(column.notna(), values, np.nan)

    def variable_in(self, at: Any) -> xr.DataArray | None:
        """The map in the raster ``at`` that has the name of this column, if there is one."""
        name, what = self.column, f"the covariate {self.name}"
        if name is None or name.isdecimal():
            return None
        if isinstance(at, xr.DataArray | xr.Dataset):
            found = at.get(name) if isinstance(at, xr.Dataset) else at if at.name == name else None
            return None if found is None else open_placed(found, what)
        with suppress(LocalcovError):
            return None if at is None else open_placed(f"{os.fspath(at)}:{name}", what)
        return None

    def on(self, like: xr.DataArray, at: Any) -> xr.DataArray:
        """Lazily, on a grid and not yet transformed. A column may be a variable of ``at``."""
        raster = self.raster if self.raster is not None else self.variable_in(at)
        if self.labels:
            raise LocalcovError(
                f"a raster cannot hold the names in {self.column}: number the classes alike in "
                f"both, and give class({self.column}=FILE)"
            )
        if raster is None:
            raise LocalcovError(
                f"a grid needs the covariate {self.column} as a raster: give it as "
                f"{self.column}=FILE, or predict at a table that has this column"
            )
        what = f"the covariate {self.name}"
        return second_raster(raster, like, what, "nearest" if self.classes else "smooth")

    def sampled(self, places: Places | Measurements) -> Floats:
        """Bilinear between those of the four nearest pixels with a value; NaN off the raster."""
        assert self.raster is not None
        (x, y), crs_wkt = places.xy.T, places.ground.crs_wkt
        grid, found = Grid.of(self.raster), np.full(len(x), np.nan)
        at, size = pixel_positions(grid, x, y, crs_wkt), np.reshape(grid.shape, (2, 1))
        on = np.flatnonzero(((at >= 0) & (at <= size)).all(axis=0))
        at = np.clip(at[:, on] - 0.5, 0, size - 1)
        at = at.round() if self.function == "class" else at  # A class is the pixel's own.
        tiles = at[0] // _TILE * grid.shape[1] + at[1] // _TILE
        for here in pd.Series(tiles).groupby(tiles).indices.values():
            low, high = at[:, here].min(axis=1).astype(int), at[:, here].max(axis=1).astype(int)
            part = self.raster.variable[low[0] : high[0] + 2, low[1] : high[1] + 2]
            known = np.isfinite(pixels := part.compute(scheduler="synchronous").values)
            sums, total = (
                ndimage.map_coordinates(image, at[:, here] - low[:, None], float, 1, "nearest")
                for image in (np.where(known, pixels, 0), known)
            )
            found[on[here]] = sums / np.where(total > 1e-6, total, np.nan)
        return np.where(found == 0, np.nan, found) if read_classes(self.raster.attrs) else found


def file_name(path: str | os.PathLike) -> str:
    return os.path.basename(os.fspath(path).partition("?")[0].rstrip("/"))


def _is_path(text: str) -> bool:
    """A column may have a dot or a slash in its name, and a folder the name of a column."""
    if is_url(text) or is_raster(text) or text.lower().endswith(".asc"):
        return True
    files = map(os.path.expanduser, (text, text.rpartition(":")[0]))
    return bool({".", "/"} & {*text}) and any(map(os.path.exists, files))


def _has_column(table: Any, name: str, reading: Reading) -> bool:
    with suppress(LocalcovError), warnings.catch_warnings(action="ignore"):
        read_table(table, [name], labels=[name], **reading)
        return True
    return False


def parse(given: Any, table: Any, reading: Reading) -> list[Covariate]:
    """From a list, a text with commas, or one raster."""
    if isinstance(given, str):
        given = [part for part in given.split(",") if part.strip()]
    elif not isinstance(given, Sequence):
        given = [] if given is None else [given]
    found: dict[str, Covariate] = {}
    for index, covariate in enumerate((Covariate.of(g, table, reading) for g in given), 1):
        if covariate.name in found and covariate.raster is None:
            raise LocalcovError(f"the covariate {covariate.name} is named twice: leave one out")
        name = f"{covariate.name} ({index})" if covariate.name in found else covariate.name
        found[name] = replace(covariate, name=name)
    return list(found.values())


def columns_of(covariates: list[Covariate]) -> list[str]:
    return list(dict.fromkeys(c.column for c in covariates if c.column is not None))


def at_samples(sample: Measurements, covariates: list[Covariate], labels: Mapping) -> Measurements:
    """From the value and `columns_of` the covariates, to the value and the covariates' terms.

    ``labels`` are the names in each column of text. The covariates learn their classes here.
    """
    columns, found = columns_of(covariates), [sample.values[:, :1]]
    for covariate in covariates:
        if covariate.column is not None:
            raw = sample.values[:, 1 + columns.index(covariate.column)]
        else:
            raw = covariate.sampled(sample)
        if covariate.function == "class" or covariate.column in labels:
            covariate.learn_classes(raw, labels.get(covariate.column, ()))
        values, what = covariate.terms(raw), f"the covariate {covariate.name}"
        known = values[np.isfinite(raw) & np.isfinite(values).all(axis=1)]
        if not len(known):
            raise LocalcovError(
                f"{what} has no value at any sample: check its values and that it has the samples' "
                "coordinates, or give --crs"
            )
        if not (known != known[0]).any():
            raise LocalcovError(f"{what} is the same at all samples: leave it out")
        if lost := len(values) - len(known):
            warn(f"{what} has no value at {lost:,} of the samples, which are left out")
        found.append(values)
    if not (whole := np.isfinite(values := np.hstack(found)).all(axis=1)).any():
        raise LocalcovError("no sample has all the covariates: leave one out")
    missing = sample.missing + int((~whole).sum())
    return replace(sample, values=values, missing=missing).take(whole)


def at_places(
    places: Places, at: Any, covariates: list[Covariate], reading: Reading, rows: Any = None
) -> list[Floats]:
    """Each covariate at the places, which are those of ``at`` or its ``rows``. Not yet terms."""
    own = [c for c in covariates if c.raster is None or c.labels]
    if (columns := columns_of(own)) and isinstance(at, np.ndarray | list | tuple):
        raise LocalcovError(f"the places need the covariate {columns[0]} too: give them as a table")
    if columns:
        # In a file, only its coordinates tell a row with text from a line of units.
        beside = place_columns(places.ground) if isinstance(at, str | os.PathLike) else []
        frame = read_table(at, [*beside, *columns], labels=columns, **reading | {"sheet": None})
        frame = frame.reindex(range(len(places.xy)) if rows is None else rows)
    return [c.coded(frame[c.column]) if c in own else c.sampled(places) for c in covariates]
