"""GeoZarr may give an array's CRS and transform on the groups above it."""

import posixpath
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

from localcov.ground.coordinates import CRS_ATTRS, PLACING_ATTRS
from localcov.io.readers.cf import StoredArray


def with_group_places(
    arrays: Mapping[str, StoredArray],
    root: Mapping[str, Any],
    attrs_of: Callable[[str], Mapping[str, Any]],
) -> dict[str, StoredArray]:
    """``arrays``, by their paths, with what the attributes of the ``root`` and the groups say."""
    groups = {"": root}
    found = {}
    for path, array in arrays.items():
        parts = path.split("/")
        inherited: dict[str, Any] = {}
        for depth in range(len(parts) if len(array.shape) > 1 else 0):
            group, rest = "/".join(parts[:depth]), "/".join(parts[depth:])
            if group not in groups:
                groups[group] = attrs_of(group)
            # A transform holds for a group's own arrays, or for one level of its pyramid.
            inherited |= _among(groups[group], CRS_ATTRS if "/" in rest else PLACING_ATTRS)
            inherited |= _among(_level(groups[group], rest), PLACING_ATTRS)
        found[path] = replace(array, attrs={**inherited, **array.attrs})
    return found


def _among(attrs: Mapping[str, Any], names: tuple[str, ...]) -> dict[str, Any]:
    return {name: attrs[name] for name in names if name in attrs}


def _level(attrs: Mapping[str, Any], path: str) -> Mapping[str, Any]:
    pyramid = attrs.get("multiscales")
    layout = pyramid.get("layout") if isinstance(pyramid, Mapping) else None
    levels = (
        (level for level in layout if isinstance(level, Mapping))
        if isinstance(layout, list)
        else ()
    )
    return next((one for one in levels if one.get("asset") in (path, posixpath.dirname(path))), {})
