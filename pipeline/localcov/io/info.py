"""What a file holds."""

import json
import math
import os
import warnings
from collections.abc import Iterator, Mapping
from contextlib import nullcontext, suppress
from functools import partial
from typing import Any

import pyproj
import xarray as xr

from localcov.errors import LocalcovError
from localcov.ground.grid import Grid
from localcov.io.folder import Folder, folder_at
from localcov.io.location import GEOTIFF, NETCDF, Location
from localcov.io.readers.opened import Absent, WhichVariable
from localcov.io.readers.reading import open_raster
from localcov.io.report import describe, printable, size_text
from localcov.io.servers import suppress_unless_outage
from localcov.io.store import stored
from localcov.io.store.verify import verify as verify_store
from localcov.io.tables.reading import is_table
from localcov.metadata import keys

#: A file with more variables than this is not described: the user is asked to choose one.
_MOST_VARIABLES = 40


class Info(dict[str, Any]):
    """Facts about a file, as JSON values. Printed, it is a short text."""

    def __repr__(self) -> str:
        return "\n".join(map(printable, _lines(self)))


def info(
    path: str | os.PathLike[str],
    *,
    band: int | None = None,
    var: str | None = None,
    nodata: float | str | None = None,
    storage_options: Mapping[str, object] | None = None,
    verify: bool = False,
) -> Info:
    """Tell what a file holds, and how far a run got.

    Only the header and at most a small sample are read, unless ``verify`` is given.

    Parameters
    ----------
    path : str or path-like
        A raster, or a result, finished or not. It may be anything that `open_raster` takes.
    band : int, optional
        Band to read, from 1. By default all are described.
    var : str, optional
        Variable to read. By default all the variables of a file are described.
    nodata : float or str, optional
        Value that marks a gap. It counts besides those that the file declares.
    storage_options : mapping, optional
        For URLs, such as endpoint_url=https://host or anon=true. They go to fsspec, and into no
        result or message.
    verify : bool, default False
        Read a whole store, and check it against its checksums.

    Returns
    -------
    dict
        JSON values, which print as a short text. The keys are ``path``, ``kind`` ("raster" or
        "result") and ``variables``, and where they apply ``grid``, ``estimator``, ``options``,
        ``input``, ``complete``, and for an unfinished run ``chunks_done`` and ``chunks_total``.
        With ``verify``, ``verified`` is the number of chunks compared, or None if the store
        records no checksums, and ``damaged`` lists the files that are missing or changed.

    See Also
    --------
    open_raster : Read the values of a raster.

    Examples
    --------
    >>> import numpy as np
    >>> import localcov
    >>> np.save("heights.npy", np.random.default_rng(0).normal(size=(40, 60)))
    >>> facts = localcov.info("heights.npy")
    >>> facts["kind"], facts["grid"]["shape"]
    ('raster', [40, 60])
    """
    location = Location.of(path, storage_options)
    if is_table(path):
        raise LocalcovError(f"{location} is a table: info describes rasters and stored results")
    if location.is_zarr if location.web else not location.gdal_only:
        folder = folder_at(path, storage_options)
        beside = folder.beside(stored.PARTIAL)
        status, pending = _status(folder), None if location.web else _status(beside)
        if status:
            replacement = {"replacement": f"{beside}, {pending}"} if pending else {}
            return Info(_store_facts(folder, status, verify) | replacement)
        if pending and not folder.is_file():
            return _store_facts(beside, pending._replace(complete=False), verify)
    if verify:
        message = f"{location} is no store of localcov's, so it has no checksums to verify"
        raise LocalcovError(message)
    if var is None and band is None and (dataset := _as_dataset(location)) is not None:
        with dataset:
            return _facts(location, dataset)
    opened = partial(open_raster, path, band=band, nodata=nodata, storage_options=storage_options)
    try:
        return _raster_facts(location, opened(var=var))
    except WhichVariable as error:
        names = list(dict.fromkeys(error.names))
        if var is not None or not 1 < len(names) <= _MOST_VARIABLES or not location.is_file():
            raise
    each: list[Info] = []
    for name in names:  # Of a STAC item, only some assets may have been downloaded.
        passing = suppress(Absent) if each or name != names[-1] else nullcontext()
        with warnings.catch_warnings(action="ignore"), passing:
            each.append(_raster_facts(location, opened(var=name).rename(name)))
    found = Info({k: v for k, v in each[0].items() if all(v == other.get(k) for other in each)})
    found["variables"] = {name: v for other in each for name, v in other["variables"].items()}
    found["bytes"] = sum(other["bytes"] for other in each)
    return found


def _raster_facts(location: Location, raster: xr.DataArray) -> Info:
    dataset = raster.to_dataset(name=raster.name or "value").assign_attrs(raster.attrs)
    found = _facts(location, dataset)
    if step := raster.encoding.get(keys.STEP):
        found["rounded_to"] = float(step)
    if "time" in raster.dims and raster["time"].dtype.kind in "MO":
        ends = raster["time"].values[[0, -1]]
        found["times"] = [str(end)[:19].replace(" ", "T").removesuffix("T00:00:00") for end in ends]
    return found


def _status(folder: Folder) -> stored.Status | None:
    with suppress_unless_outage(LocalcovError):  # A raster may be read where nothing may be listed.
        return stored.status_of(folder)
    return None


def _as_dataset(location: Location) -> xr.Dataset | None:
    """The file as a Dataset, if it holds several rasters or is a result."""
    is_geotiff = location.name.lower().endswith(GEOTIFF)
    quiet = warnings.catch_warnings(action="ignore")
    # `open_raster` will meet any error too, and explain it better.
    with location.explaining_errors(), suppress_unless_outage(), quiet:
        return _geotiff_result(location) if is_geotiff else _with_xarray(location)
    return None


def _with_xarray(location: Location) -> xr.Dataset | None:
    is_netcdf = location.local and location.name.lower().endswith(NETCDF)
    if not is_netcdf and not location.is_zarr:
        return None
    url, engine = location.url, "netcdf4" if is_netcdf else "zarr"
    source: Any = url if is_netcdf else stored.CheckedStore(folder_at(url, location.options))
    found = xr.open_dataset(source, engine=engine, decode_coords="all", decode_times=False)
    if sum(data.ndim >= 2 for data in found.values()) > 1 or keys.ESTIMATOR in found.attrs:
        return found
    found.close()
    return None


def _geotiff_result(location: Location) -> xr.Dataset | None:
    """A result in a GeoTIFF, whose bands belong to variables."""
    from localcov.io.readers.gdal import Access

    with Access.to(location).open() as file:
        attrs, names = file.tags(), [file.tags(b).get(keys.VARIABLE) for b in file.indexes]
    if keys.ESTIMATOR not in attrs:
        return None
    opened = partial(open_raster, location.url, storage_options=location.options)
    return xr.Dataset({name: opened(var=name) for name in dict.fromkeys(names)}, attrs=attrs)


def _store_facts(folder: Folder, status: stored.Status, verify: bool) -> Info:
    attrs, checked = stored.root_attrs(folder), dict[str, Any]()
    stored.refuse_newer(attrs, folder)
    if verify:
        findings = verify_store(folder)
        damaged = sorted(findings.damaged) if findings else []
        checked = {"verified": findings and findings.checked, "damaged": damaged}
        if damaged:
            checked["status"] = "damaged" if status.complete else f"{status} and damaged"
    found = Info(path=str(folder), kind="result", variables={})
    with suppress(LocalcovError) if checked.get("damaged") else nullcontext():
        found = _result_facts(folder) if attrs else found
    found |= {"complete": status.complete, "status": str(status)}
    if not status.complete:
        found |= {"chunks_done": status.done, "chunks_total": status.total}
    return Info(found | checked)


def _result_facts(folder: Folder) -> Info:
    with stored.open_store(folder.url, storage_options=folder.options, unfinished=True) as result:
        found = _facts(folder, result)
        found |= {"format": result.attrs[keys.FORMAT], "overviews": stored.overview_factors(result)}
        summary = json.loads(result.attrs.get(keys.SUMMARY, "{}"))
        first = result.get(summary.get("variable"))
        if first is not None and first.size == summary["cells"]:  # Not so in a cut copy.
            found |= {"summary": summary, "in_words": describe(result, summary)}
    return found


def _facts(where: object, dataset: xr.Dataset) -> Info:
    attrs = dataset.attrs
    made = attrs.get(keys.ESTIMATOR) not in (None, "ingest", "simulate")
    found = Info(path=str(where), kind="result" if made else "raster", variables={})
    for name, data in dataset.data_vars.items():
        sizes = {str(dim): size for dim, size in data.sizes.items()}
        texts = {key: str(data.attrs[key]) for key in ("long_name", "units") if key in data.attrs}
        found["variables"][str(name)] = {"sizes": sizes, "dtype": str(data.dtype), **texts}
    found["bytes"] = sum(data.nbytes for data in dataset.data_vars.values())
    if maps := [data for data in dataset.data_vars.values() if data.ndim >= 2]:
        with suppress(LocalcovError):
            found["grid"] = _grid_facts(Grid.of(maps[0]))
    for key in (keys.ESTIMATOR, keys.INPUT, keys.VERSION):
        if key in attrs:
            found[key.removeprefix(keys.PREFIX)] = str(attrs[key])
    with suppress(KeyError, TypeError, ValueError):
        found["options"] = dict(json.loads(attrs[keys.OPTIONS]))
    return found


def _grid_facts(grid: Grid) -> dict[str, Any]:
    rows, columns = grid.shape
    found: dict[str, Any] = {"shape": [rows, columns], "crs": None}
    if grid.crs_wkt:
        crs = pyproj.CRS(grid.crs_wkt)
        code = crs.to_authority()
        found["crs"] = f"{':'.join(code)} ({crs.name})" if code else crs.name
    if (t := grid.transform) is not None:
        x, y = zip(*(grid.to_map(r, c) for r in (0, rows) for c in (0, columns)), strict=True)
        axes = grid.pixel_axes([(rows - 1) / 2])[0]
        found |= {"transform": list(t[:6]), "bounds": [min(x), min(y), max(x), max(y)]}
        found["pixel_size"] = [math.hypot(*step) for step in axes.T]
        found |= {"unit": grid.ground_unit, "geographic": grid.geographic}
    return found


def _lines(found: Mapping[str, Any]) -> Iterator[str]:
    maker = f" of localcov {found['estimator']}" if "estimator" in found else ""
    status = f", {found['status']}" if "status" in found else ""
    yield f"{found['path']}: {found['kind']}{maker}{status}"
    yield from (f"  {name:<11} {text}" for name, text in _rows(found))
    width = max(map(len, found["variables"]), default=0)
    for name, facts in found["variables"].items():
        sizes = " x ".join(f"{dim} {size:,}" for dim, size in facts["sizes"].items())
        units = facts.get("units", "1")
        meaning = facts.get("long_name", "") + ("" if units in ("1", "unknown") else f" [{units}]")
        yield f"    {name:<{width}}  {facts['dtype']:<7} ({sizes})  {meaning}".rstrip()
    yield from found.get("in_words", ())
    if found.get("damaged"):
        yield f"{stored.REPAIR}."
    elif found.get("complete") is False:
        yield "Unless it still runs, finish it: give the same command again, with --resume."


def _rows(found: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    if "input" in found:
        yield "input", found["input"]
    if options := found.get("options"):
        yield "options", ", ".join(f"{name}={value}" for name, value in options.items())
    if "version" in found:
        in_format = f", format {found['format']}" if "format" in found else ""
        yield "written by", f"localcov {found['version']}{in_format}"
    if damaged := found.get("damaged"):
        more = f" and {len(damaged) - 5:,} more" if len(damaged) > 5 else ""
        yield "damaged", ", ".join(damaged[:5]) + more
    elif "verified" in found:
        unrecorded = "none are recorded, so nothing was verified"
        count = found["verified"]
        yield "checksums", unrecorded if count is None else f"all {count:,} chunks match"
    if "replacement" in found:
        yield "to follow", found["replacement"]
    if grid := found.get("grid"):
        yield "size", "{:,} rows x {:,} columns".format(*grid["shape"])
        yield "CRS", grid["crs"] or "none"
        if "bounds" in grid:
            middle = " on the ground, in the middle row" if grid["geographic"] else ""
            yield "pixel", "{:.4g} x {:.4g} ".format(*grid["pixel_size"]) + grid["unit"] + middle
            yield "bounds", " ".join(f"{edge:.10g}" for edge in grid["bounds"])
    if "times" in found:
        yield "time", " to ".join(found["times"])
    if "rounded_to" in found:
        yield "values", f"rounded to steps of {found['rounded_to']:g}"
    if factors := found.get("overviews"):
        yield "overviews", ", ".join(f"1:{factor}" for factor in factors)
    if found["variables"]:
        yield "variables", f"{size_text(found['bytes'])} in memory"
