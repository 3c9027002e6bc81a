"""What a result is made from: its recipe, and the files that it reads.

A recipe records all that decides a result, and a run resumes only an output with the same one. The
files must be seen by the workers, stay as they are during the run, and never be overwritten.
"""

import hashlib
import inspect
import io
import itertools
import json
import os
import pickle
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from importlib import import_module
from types import FunctionType, UnionType
from typing import Any

import numpy as np
import xarray as xr
import zarr
from dask.base import tokenize
from xarray.backends import DummyFileManager, FileManager

from localcov._version import __version__
from localcov.errors import LocalcovError
from localcov.io.changes import CheckedReader, Fingerprint, fingerprint_of
from localcov.io.folder import Folder
from localcov.io.location import Location
from localcov.io.readers.opened import Pixels
from localcov.metadata import json_object, keys
from localcov.rasters.dask_arrays import DECODED, ORIGINAL, as_graph_array, identity
from localcov.rasters.overlap import RasterJob

VERSION = "localcov's version"
# Parts that are digests, and what it means when one differs.
_DIGESTS = {"data": "the input has changed since", "coordinates": "the input's coordinates differ"}
#: What reads the values: for `open_raster`, for Zarr, and for the other files that xarray opens.
_READERS = Pixels | zarr.Array | FileManager


def recipe_of(result: xr.Dataset, job: RasterJob | None) -> dict[str, Any]:
    """The recipe, as JSON values under the names by which the user knows them."""
    recipe: dict[str, Any] = {"command": result.attrs.get(keys.ESTIMATOR)}
    if job is None:
        data = [identity(each.variable) for each in result.data_vars.values()]
        recipe |= json_object(result.attrs.get(keys.OPTIONS))
    else:
        data = [identity(source.variable) for each in job.chain() for source in _inputs(each)]
        recipe |= {**job.estimator.options, **job.inputs[0].encoding.get(keys.READ, {})}
    labels = [result.coords[name] for name in sorted(result.coords, key=str)]
    recipe |= {
        "input": result.attrs.get(keys.INPUT),
        VERSION: __version__,
        "variables": [str(name) for name in result.data_vars],
        "labels": [str(each.name) for each in labels],
        "shape": list(next(iter(result.data_vars.values())).shape),
        "data": data_digest(data),
        "coordinates": _digest(b"".join(_bytes(each) for each in labels if each.ndim < 2)),
    }
    return dict(json.loads(json.dumps(recipe, default=str)))


def _inputs(job: RasterJob) -> list[xr.DataArray]:
    return [source.encoding.get(keys.ORIGINAL, source) for source in job.inputs]


def data_digest(names: list[str]) -> str:
    """One digest of the names of all inputs, which is how a recipe knows them."""
    return _digest(repr(names).encode())


def difference(stored: Mapping[str, Any], now: Mapping[str, Any]) -> str | None:
    """In words, how two recipes differ; None if they do not."""
    names = {**stored, **now}
    changed = [name for name in names if json.dumps(stored.get(name)) != json.dumps(now.get(name))]
    in_words = (
        f"{name} was {_shown(stored.get(name))} and is now {_shown(now.get(name))}"
        for name in (["command"] if "command" in changed else changed)
        if name not in _DIGESTS
    )
    return ", ".join(in_words) or next((_DIGESTS[name] for name in changed), None)


def _shown(value: Any) -> str:
    text = "not given" if value is None else value if isinstance(value, str) else json.dumps(value)
    return text if len(text) < 200 else text[:200] + "..."


def _bytes(axis: xr.DataArray) -> bytes:
    values = axis.values
    return repr(values.tolist()).encode() if values.dtype.kind == "O" else values.tobytes()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]


def change_since(
    then: Mapping[str, Any], now: Mapping[str, Any], result: xr.Dataset, job: RasterJob | None
) -> str | None:
    """In words, how a finished output's recipe differs from that of ``result``; None if not."""
    if then.get(VERSION) == now[VERSION]:
        return difference(then, now)
    function = getattr(import_module("localcov"), str(now["command"]), None)
    parameters = inspect.signature(function).parameters if callable(function) else {}
    defaults = {name: p.default for name, p in parameters.items() if p.default is not p.empty}
    # An option that has been added since does not count while it has its default.
    now = {key: value for key, value in now.items() if key in then or value != defaults.get(key)}
    same = [VERSION, "labels"]
    if str(then.get("data")) in _digests_of_0_1(result, job):
        same.append("data")
    return difference(then, now | {name: then.get(name) for name in same})


def _digests_of_0_1(result: xr.Dataset, job: RasterJob | None) -> Iterator[str]:
    """The digests that version 0.1.0 may have recorded of these inputs, by dask's names."""
    choices: list[list[str]] = []
    for data in _inputs(job) if job else result.data_vars.values():
        # It took a second raster as it was read, with no step that brings it onto the first's grid.
        layers = getattr(data.data.dask, "layers", {}) if choices and data.chunks else {}
        own = data.data.name if data.chunks else tokenize(data.variable)
        choices.append([str(own), *(name for name in layers if str(name).startswith(DECODED))])
    for names in itertools.islice(itertools.product(*choices), 1000):
        yield data_digest(list(names))


def cannot_resume(folder: Folder, changed: str) -> LocalcovError:
    return LocalcovError(
        f"cannot resume {folder}: {changed}. Give what it was begun with, or --overwrite and no "
        "--resume to start again"
    )


def input_arrays(result: xr.Dataset, job: RasterJob | None) -> list[xr.DataArray]:
    """The inputs of the job and of those before it, or else the result's own variables."""
    return [a for each in job.chain() for a in each.inputs] if job else [*result.data_vars.values()]


def paths_behind(variables: Iterable[xr.Variable]) -> set[str]:
    """The local paths that are read when ``variables`` are computed, as far as is known.

    Unlike a path in an encoding, these are still found after arithmetic, and not after loading.
    """
    return {path for reader in _inside(variables, _READERS) if (path := _local_path(reader))}


def location_behind(variable: xr.Variable) -> Location | None:
    """Where `open_raster` opened ``variable``, with the storage options that it was given."""
    return next((s.location for s in _inside([variable], _READERS) if isinstance(s, Pixels)), None)


def input_fingerprints(variables: Iterable[xr.Variable]) -> Iterator[Fingerprint]:
    """Fingerprints of the files behind ``variables``, for changes that reading would not notice."""
    for reader in {id(each): each for each in _inside(variables, _READERS)}.values():
        if isinstance(reader, Pixels):
            yield from _final_checks(reader)
        elif path := _local_path(reader):
            place = os.path.join(path, reader.path) if isinstance(reader, zarr.Array) else path
            yield fingerprint_of(Location(place))


def _final_checks(reader: object) -> Iterator[Fingerprint]:
    """The fingerprints that a reader, and those within it, leave to the end of the run."""
    if isinstance(reader, CheckedReader):
        yield from reader.at_the_end
    for inner in getattr(reader, "tiles", None) or filter(None, [getattr(reader, "read", None)]):
        yield from _final_checks(inner)


def _local_path(reader: object) -> str | None:
    if isinstance(reader, Pixels):
        names = [reader.location.url]
    elif isinstance(reader, zarr.Array):
        names = [getattr(reader.store, "root", "")]
    elif isinstance(reader, DummyFileManager):  # It holds a file that the user opened.
        file = reader.acquire()
        names = [file.filepath() if hasattr(file, "filepath") else getattr(file, "filename", "")]
    else:  # The path is its first text. A later one, such as the mode "r", may name a file too.
        names = _inside([reader], str | os.PathLike)[:1]
    return next((os.fspath(name) for name in names if os.path.exists(name)), None)


def _inside(holders: Iterable[object], kinds: UnionType | type) -> list[Any]:
    """The objects of these ``kinds`` in ``holders``; of a dask graph, in the arrays it slices."""
    found: list[Any] = []

    # Xarray's lazy wrappers are private, but a pickler is led through all that they hold.
    class Finder(pickle.Pickler):
        def persistent_id(self, item: Any) -> str | None:
            if isinstance(item, kinds):
                found.append(item)
            elif isinstance(item, xr.Variable) and item.chunks:
                layers = as_graph_array(item.data).dask.layers
                sliced = [layer.get(key) for key, layer in layers.items() if ORIGINAL in str(key)]
                found.extend(_inside(sliced, kinds))
            elif not isinstance(item, np.ndarray | bytes | xr.DataArray | type | FunctionType):
                return None
            return "go no deeper"

        def reducer_override(self, item: Any) -> Any:
            with suppress(Exception):
                return item.__reduce_ex__(pickle.DEFAULT_PROTOCOL)
            return tuple, ()  # What cannot be pickled, such as a lock, must not hide the rest.

    for holder in (each.variable if isinstance(each, xr.DataArray) else each for each in holders):
        with suppress(Exception):
            Finder(io.BytesIO()).dump(holder)
    return found
