"""Find the raster that a result was made from, and the layers of it that the result is of."""

import os
import warnings
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import xarray as xr

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.ground.grid import Grid
from localcov.io.export.geotiff import label_text
from localcov.io.folder import folder_at
from localcov.io.location import is_url
from localcov.io.readers.reading import name_at, open_raster
from localcov.io.store.stored import recipe_in
from localcov.io.tables.reading import is_table
from localcov.metadata import keys
from localcov.metadata.classes import read_classes
from localcov.metadata.description import Description
from localcov.presentation.words import options_of
from localcov.rasters.overlap import RasterJob
from localcov.run.recipe import data_digest


class NotTheInput(LocalcovError):
    """A raster cannot be shown as a result's input. The result is shown without it."""


def reading_of(result: xr.Dataset | None) -> dict[str, Any]:
    """The band, variable and so on that were read to make a result."""
    recorded = {} if result is None else options_of(result, keys.INPUT_OPTIONS)
    return {key: recorded[key] for key in {"band", "var", "nodata", "bounds"} & {*recorded}}


def recorded_input(
    result: xr.Dataset, path: Any, options: Mapping[str, Any] | None
) -> xr.DataArray | None:
    """The input that a result names, if it is still there or has moved along with the result.

    An input at a URL is opened only if the result is at a URL too.
    """
    if "rows_used" in result.attrs:
        return None
    if job := RasterJob.behind(result):
        return job.inputs[0]
    location = str(result.attrs.get(keys.INPUT, ""))
    if not location or is_table(location):
        return None
    own = os.path.abspath(path or result.encoding.get("source", ""))
    beside = os.path.join(os.path.dirname(own), os.path.basename(location))
    remote = bool(path) and not folder_at(path).local and is_url(location)
    others = []
    for place in dict.fromkeys((location, beside)):
        if place == own or not (os.path.exists(place) or (remote and is_url(place))):
            continue
        try:
            with warnings.catch_warnings(action="ignore", category=LocalcovWarning):
                found = open_raster(place, storage_options=options, **reading_of(result))
        except (OSError, ValueError, TypeError):
            continue
        if _has_fingerprint(found, result):
            return found
        others.append(place)
    if others:
        raise NotTheInput(
            f"{others[0]} does not have the fingerprint of this result's input, so it is not "
            "shown: give the right raster as the source"
        )
    return None


def is_doubted(raster: xr.DataArray, result: xr.Dataset) -> bool:
    """Whether a raster that is given as the input differs from it in a sample. If so, warn."""
    recorded = str(result.attrs.get(keys.INPUT_FINGERPRINT, "")).split()
    if not recorded or keys.SAMPLED not in raster.encoding or _has_same_sample(raster, recorded):
        return False
    warnings.warn(
        f"{raster.encoding[keys.INPUT]} does not have the fingerprint of this result's input, so "
        "what is shown of it may not match the result: check the source",
        LocalcovWarning,
        stacklevel=2,
    )
    return True


def _has_same_sample(raster: xr.DataArray, recorded: list[str]) -> bool:
    """Earlier versions recorded no sample of a stack's further layers."""
    own = raster.encoding[keys.SAMPLED].split()
    return all(a == b for a, b in zip(own[::-1], recorded[:0:-1], strict=False))


def _has_fingerprint(raster: xr.DataArray, result: xr.Dataset) -> bool:
    """Whether the file is as it was. A copy has another date, and is known by its values."""
    if recorded := str(result.attrs.get(keys.INPUT_FINGERPRINT, "")).split():
        if recorded[0] == raster.encoding[keys.FINGERPRINT]:
            return True
        if is_copy := _has_same_sample(raster, recorded):
            warnings.warn(
                f"{raster.encoding[keys.INPUT]} was copied or saved after this result was made. "
                "It is shown as the input, because a sample of its values is the same",
                LocalcovWarning,
                stacklevel=2,
            )
        return is_copy
    # A result of format 1 has it only in its recipe, and its exports have none.
    digest = recipe_in(result.attrs).get("data")
    return digest in (None, data_digest([name_at(raster, result.attrs[keys.INPUT])]))


def layers_for(result: xr.Dataset, source: xr.DataArray) -> dict[Hashable, Any] | None:
    """What to select of ``source``, so that a position means the same layer in both.

    None if the result completes the input at dates of its own, which have no input to show.
    """
    chosen: dict[Hashable, Any] = {}
    for dim in set(source.dims) - set(Grid.of(source).dims):
        if dim in result.coords and dim in source.coords:
            found = _positions(result[dim].values, source[dim].values)
            if found is None and Description.read(result.attrs).completes:
                return None
        elif dim not in result.dims and any(read_classes(v.attrs) for v in result.values()):
            found = [0]  # Classes are of all bands together.
        elif result.sizes.get(dim, 1) == source.sizes[dim]:
            found = list(range(source.sizes[dim]))
        else:
            found = None
        if found is None:
            raise NotTheInput(
                f"the input is not shown, because its {dim} does not tell which layers this result "
                "is of: give just those layers as the source"
            )
        if dim not in result.dims:
            chosen[dim] = found[0]
        elif found != list(range(source.sizes[dim])):
            chosen[dim] = found
    return chosen


def _positions(wanted: np.ndarray, held: np.ndarray) -> list[int] | None:
    """Where each label is among those ``held``. A GeoTIFF may know its labels only as text."""
    numbers = wanted.dtype.kind in "iuf" and held.dtype.kind in "iuf"
    key: Any = float if numbers else label_text
    labels, known = ([key(value) for value in values.flat] for values in (wanted, held))
    if labels == known:
        return list(range(len(known)))
    places: dict[Any, list[int]] = {}
    for index, label in enumerate(known):
        places.setdefault(label, []).append(index)
    found = [places.get(label, []) for label in labels]
    return [each[0] for each in found] if all(len(each) == 1 for each in found) else None
