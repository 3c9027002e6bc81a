"""All that decides a result, so that a run resumes only the same work."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from localcov._version import __version__
from localcov.metadata import keys
from localcov.rasters.naming import identity
from localcov.rasters.overlap import RasterJob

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
        recipe |= _parsed(result.attrs.get(keys.OPTIONS))
    else:
        data = [identity(source.variable) for each in job.chain() for source in each.inputs]
        recipe |= {**job.estimator.options, **job.inputs[0].encoding.get(keys.READ, {})}
    axes = [(name, c.values) for name, c in result.coords.items() if c.ndim < 2]
    recipe |= {
        "input": result.attrs.get(keys.INPUT),
        VERSION: __version__,
        "variables": [str(name) for name in result.data_vars],
        "labels": sorted(map(str, result.coords)),
        "shape": list(next(iter(result.data_vars.values())).shape),
        "data": data_digest(data),
        "coordinates": _digest(b"".join(_bytes(values) for _, values in sorted(axes, key=_name))),
    }
    return dict(json.loads(json.dumps(recipe, default=str)))


def data_digest(names: list[str]) -> str:
    """What stands in a recipe for the inputs that have these names."""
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
    named = list(_named(changed, stored, now))
    return ", ".join(named) or next((_DIGESTS[name] for name in changed), None)


def _named(changed: list[str], stored: Mapping[str, Any], now: Mapping[str, Any]) -> Iterator[str]:
    for name in changed:
        if name not in _DIGESTS:
            was, wanted = (_shown(recipe.get(name)) for recipe in (stored, now))
            yield f"{name} was {was} and is now {wanted}"


def _shown(value: Any) -> str:
    text = "not given" if value is None else value if isinstance(value, str) else json.dumps(value)
    return text if len(text) < 200 else text[:200] + "..."


def _parsed(options: object) -> dict[str, Any]:
    try:
        return dict(json.loads(str(options)))
    except (ValueError, TypeError):
        return {}


def _name(axis: tuple[Any, Any]) -> str:
    return str(axis[0])


def _bytes(values: np.ndarray) -> bytes:
    return repr(values.tolist()).encode() if values.dtype.kind == "O" else values.tobytes()


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:16]
