"""Resuming: whether an output is the result that is asked for, and what is left to do in it.

A recipe records all that decides a result, and a run goes on only with a store of the same recipe.
The receipts of an unfinished store tell which tiles are done. In a finished one, `Repair` redoes
what is damaged.
"""

import hashlib
import inspect
import itertools
import json
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from importlib import import_module
from typing import Any

import numpy as np
import xarray as xr
from dask.base import tokenize

from localcov._version import __version__
from localcov.errors import LocalcovError
from localcov.io.folder import Folder
from localcov.io.store import overviews, stored
from localcov.io.store.checksums import ABSENT, ChecksumTable, checksums_of, locate
from localcov.io.store.chunks import StoredArray
from localcov.io.store.layout import Layout
from localcov.io.store.metadata import StoreMetadata
from localcov.io.store.verify import Tick, Verification, mismatches, receipts
from localcov.metadata import keys
from localcov.rasters.naming import identity
from localcov.rasters.overlap import RasterJob
from localcov.rasters.source import DECODED
from localcov.run.plan import Index
from localcov.run.regions import Dispatcher
from localcov.run.tasks import Statistics

VERSION = "localcov's version"
# Parts that are digests, and what it means when one differs.
_DIGESTS = {
    "data": "the input has changed since",
    "coordinates": "the input's coordinates differ",
}


def recipe_of(result: xr.Dataset, job: RasterJob | None) -> dict[str, Any]:
    """The recipe, as JSON values under the names by which the user knows them."""
    recipe: dict[str, Any] = {"command": result.attrs.get(keys.ESTIMATOR)}
    if job is None:
        data = [identity(each.variable) for each in result.data_vars.values()]
        recipe |= recorded_options(result.attrs.get(keys.OPTIONS))
    else:
        data = [identity(source.variable) for each in job.chain() for source in _inputs(each)]
        recipe |= {**job.estimator.options, **job.inputs[0].encoding.get(keys.READ, {})}
    axes = [(name, c.values) for name, c in result.coords.items() if c.ndim < 2]
    recipe |= {
        "input": result.attrs.get(keys.INPUT),
        VERSION: __version__,
        "variables": [str(name) for name in result.data_vars],
        "labels": sorted(map(str, result.coords)),
        "shape": list(next(iter(result.data_vars.values())).shape),
        "data": data_digest(data),
        "coordinates": _digest(
            b"".join(_bytes(values) for _, values in sorted(axes, key=_axis_name))
        ),
    }
    return dict(json.loads(json.dumps(recipe, default=str)))


def _inputs(job: RasterJob) -> list[xr.DataArray]:
    return [source.encoding.get(keys.ORIGINAL, source) for source in job.inputs]


def data_digest(names: list[str]) -> str:
    """One digest of the names of all inputs, which is how a recipe knows them."""
    return _digest(repr(names).encode())


def difference(stored: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """In words, how two recipes differ; None if they do not."""
    changed = [
        name
        for name in {**stored, **now}
        if json.dumps(stored.get(name)) != json.dumps(now.get(name))
    ]
    if "command" in changed:
        changed = ["command"]
    named = list(_changes_in_words(changed, stored, now))
    return ", ".join(named) or next((_DIGESTS[name] for name in changed), None)


def _changes_in_words(
    changed: list[str], stored: Mapping[str, Any], now: Mapping[str, Any]
) -> Iterator[str]:
    for name in changed:
        if name not in _DIGESTS:
            was, wanted = (_shown(recipe.get(name)) for recipe in (stored, now))
            yield f"{name} was {was} and is now {wanted}"


def _shown(value: Any) -> str:
    text = "not given" if value is None else value if isinstance(value, str) else json.dumps(value)
    return text if len(text) < 200 else text[:200] + "..."


def recorded_options(options: object) -> dict[str, Any]:
    """The options in a result's attribute `keys.OPTIONS`; none if that is no JSON object."""
    try:
        return dict(json.loads(str(options)))
    except (ValueError, TypeError):
        return {}


def _axis_name(axis: tuple[Any, Any]) -> str:
    return str(axis[0])


def _bytes(values: np.ndarray) -> bytes:
    return repr(values.tolist()).encode() if values.dtype.kind == "O" else values.tobytes()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def change_since(
    then: Mapping[str, Any], now: Mapping[str, Any], result: xr.Dataset, job: RasterJob | None
) -> str | None:
    """In words, how a finished output's recipe differs from that of ``result``; None if not.

    Across versions, an option that has been added does not count while it has its default.
    """
    if then.get(VERSION) == now[VERSION]:
        return difference(then, now)
    defaults = _defaults(now["command"])
    now = {
        name: value for name, value in now.items() if name in then or value != defaults.get(name)
    }
    same = [VERSION, "labels"]
    if str(then.get("data")) in _digests_of_0_1(result, job):
        same.append("data")
    return difference(then, now | {name: then.get(name) for name in same})


def _defaults(command: object) -> dict[str, Any]:
    """The default of each parameter of the public function that is called ``command``."""
    function = getattr(import_module("localcov"), str(command), None)
    parameters = inspect.signature(function).parameters if callable(function) else {}
    return {name: p.default for name, p in parameters.items() if p.default is not p.empty}


def _digests_of_0_1(result: xr.Dataset, job: RasterJob | None) -> Iterator[str]:
    """The digests that version 0.1.0 may have recorded of these inputs, by dask's names."""
    first, *others = _inputs(job) if job else result.data_vars.values()
    # It took a second raster as it was read, with no step that brings it onto the first's grid.
    choices = [
        [_dask_name(first)],
        *([_dask_name(other), *_decoded_names(other)] for other in others),
    ]
    for names in itertools.islice(itertools.product(*choices), 1000):
        yield data_digest(list(names))


def _dask_name(data: xr.DataArray) -> str:
    return str(data.data.name) if data.chunks else tokenize(data.variable)


def _decoded_names(data: xr.DataArray) -> list[str]:
    """The names of the decoded rasters in the graph of ``data``."""
    layers = getattr(data.data.dask, "layers", {}) if data.chunks else {}
    return [name for name in layers if str(name).startswith(DECODED)]


def read_receipts(
    folder: Folder, record: ChecksumTable, tick: Tick
) -> tuple[list[Index], Statistics]:
    """The tiles that earlier runs stored and that are still whole, and their statistics.

    Their checksums are added to ``record``. The receipts of the others are deleted.
    """
    done, total = [], Statistics()
    for batch in receipts(folder):
        sums = (pair for found in batch.values() if found for pair in found["checksums"].items())
        damaged = set(mismatches(folder, sums, tick))
        for key, found in batch.items():
            if found is None or damaged.intersection(found["checksums"]):
                folder.remove(key)
                continue
            done.append(tuple(map(int, key.rpartition("/")[2].split("."))))
            total.add(Statistics(Counter(found["counts"]), found["samples"], found["total"]))
            record.add(found["checksums"])
    return done, total


class Repair:
    """Redoes what ``findings`` name as damaged in a finished store, and leaves the rest.

    The store stays marked complete meanwhile. Its checksums are rewritten last, so that whatever an
    interrupted repair leaves is either right or still known to be damaged.
    """

    def __init__(self, folder: Folder, metadata: StoreMetadata, findings: Verification) -> None:
        self.folder, self.metadata, self.record = folder, metadata, findings.record
        self.layout: Layout = metadata.layout
        self.damaged = {*findings.damaged, *findings.doubtful}
        self.record.add(dict.fromkeys(self.damaged, ABSENT))

    def tiles(self) -> list[Index]:
        """The tiles that have a damaged chunk."""
        tiles, found = self.layout.tiles, set()
        lead, spatial = len(tiles.layers), len(tiles.dims)
        for factor in (1, *self.layout.per_tile):
            for array, index in self._chunks(self.damaged, factor):
                corner = [i * size for i, size in zip(index, array.chunks, strict=True)]
                cells = (*corner[:lead], *(at * factor for at in corner[-spatial:]))
                sizes = (*tiles.thickness, *tiles.size)
                found.add(tuple(at // size for at, size in zip(cells, sizes, strict=True)))
        return sorted(found)

    def run(
        self, dispatcher: Dispatcher, attrs: Mapping[str, Any], check: Callable[[], None]
    ) -> None:
        """Repair the store.

        ``attrs`` are the root attributes that completed it. ``check`` is called before the
        checksums are rewritten, and may raise to reject the new chunks.
        """
        stale = self.damaged | dispatcher.store_each(
            (("region", [i]) for i in self.tiles()), self.record
        )
        self._remove_strays((1, *self.layout.per_tile))
        for factor in self.layout.deferred:
            calls = (
                ("overview", factor, index)
                for index in sorted(self._dependent_chunks(stale, factor))
            )
            stale |= dispatcher.store_each(calls, self.record)
            self._remove_strays((factor,))
        for files in self.metadata.contents():
            redone = {key: content for key, content in files.items() if key in self.damaged}
            self.folder.put(redone)
            self.record.add(checksums_of(redone))
        check()
        for key, content in self.record.pages():
            if self.folder.get(key) != content:
                self.folder.put({key: content})
        if any(key.endswith((stored.ROOT, stored.ROOT_2)) for key in self.damaged):
            for files in self.metadata.last_files(attrs):
                self.folder.put(files)

    def _chunks(self, keys: Iterable[str], factor: int) -> Iterator[tuple[StoredArray, Index]]:
        arrays = {array.path: array for array in self.layout.levels[factor].values()}
        for found in filter(None, (locate(self.record.grids, key) for key in keys)):
            if found[0].path in arrays:
                yield arrays[found[0].path], found[1]

    def _dependent_chunks(self, keys: set[str], factor: int) -> set[Index]:
        """The chunks of a deferred overview that are among ``keys``, or made from one that is."""
        found = {index for _, index in self._chunks(keys, factor)}
        level = next(iter(self.layout.levels[factor].values()))
        sizes = (*level.chunks[:-2], *(size * overviews.STEP for size in level.chunks[-2:]))
        for array, index in self._chunks(keys, factor // overviews.STEP):
            if len(index) == len(sizes):
                axes = zip(index, array.chunks, array.shape, sizes, strict=True)
                spans = (range(i * c // s, (min(i * c + c, n) - 1) // s + 1) for i, c, n, s in axes)
                found.update(itertools.product(*spans))
        return found

    def _remove_strays(self, factors: Iterable[int]) -> None:
        """Delete any file in the place of a chunk that should be absent."""
        for factor in factors:
            for array, index in self._chunks(self.damaged, factor):
                if self.record.sums[array.path][self.record.grids[array.path].number(index)] == 0:
                    self.folder.remove("/".join((array.path, *map(str, index))))


def cannot_resume(folder: Folder, changed: str) -> LocalcovError:
    """The error for an output that was begun with other input or options."""
    return LocalcovError(
        f"cannot resume {folder}: {changed}. Give what it was begun with, or --overwrite and no "
        "--resume to start again"
    )
