"""Whether a finished output is the one that is asked for, even if an earlier version wrote it."""

import inspect
import itertools
from collections.abc import Iterator, Mapping
from importlib import import_module
from typing import Any

import xarray as xr
from dask.base import tokenize

from localcov.rasters.overlap import RasterJob
from localcov.rasters.source import DECODED
from localcov.run.recipe import VERSION, data_digest, difference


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
    if str(then.get("data")) in _first_digests(result, job):
        same.append("data")
    return difference(then, now | {name: then.get(name) for name in same})


def _defaults(command: object) -> dict[str, Any]:
    """Those of the public function that has a command's name."""
    function = getattr(import_module("localcov"), str(command), None)
    parameters = inspect.signature(function).parameters if callable(function) else {}
    return {name: p.default for name, p in parameters.items() if p.default is not p.empty}


def _first_digests(result: xr.Dataset, job: RasterJob | None) -> Iterator[str]:
    """What version 0.1.0 may have recorded of these inputs, which it knew by dask's names."""
    first, *others = job.inputs if job else result.data_vars.values()
    # It took a second raster as it was read, with no step that brings it onto the first's grid.
    choices = [[_name(first)], *([_name(other), *_rasters_in(other)] for other in others)]
    for names in itertools.islice(itertools.product(*choices), 1000):
        yield data_digest(list(names))


def _name(data: xr.DataArray) -> str:
    return str(data.data.name) if data.chunks else tokenize(data.variable)


def _rasters_in(data: xr.DataArray) -> list[str]:
    layers = getattr(data.data.dask, "layers", {}) if data.chunks else {}
    return [name for name in layers if str(name).startswith(DECODED)]
