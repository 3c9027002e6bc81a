"""Store a result that is written in one piece, such as a table.

Some of its formats cannot record a recipe. But the result has been computed by now, so ``resume``
compares the output with a draft of the result itself.
"""

import json
import os
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import pandas as pd
import pyogrio
import xarray as xr

from localcov.errors import LocalcovError
from localcov.io.folder import Folder, folder_at
from localcov.io.store import stored
from localcov.io.tables.writing import check_fits, check_suffix, write_table
from localcov.metadata import json_object, keys
from localcov.run.recipe import cannot_resume, difference
from localcov.run.target import Target, clear


def store_table(result: xr.Dataset, target: Target, dry_run: bool) -> str:
    """Write ``result`` unless the target holds it already, and return a line that says which."""
    out, name = target.out, os.path.basename(target.out.shown)
    check_suffix(name)
    check_fits(result, out.shown)
    if dry_run:
        return f"Dry run for {out}; nothing was written."
    status = stored.status_of(out) if target.is_store else None
    if status and status.total and not status.complete and not target.overwrite:
        raise cannot_resume(out, "it was begun as a map")
    exists = bool(status and status.complete) if target.is_store else out.is_file()
    with out.explaining_errors("write"):
        temporary = tempfile.TemporaryDirectory()
    with temporary as folder:
        draft = Path(folder, name)
        comparing = target.resume and exists
        if comparing or not out.local:
            write_table(result, draft)
        if comparing:
            if not (changed := _difference(out, draft)):
                return f"{out} is complete already."
            if not target.overwrite:
                raise cannot_resume(out, changed)
        if out.local:
            write_table(result, out.shown, overwrite=target.overwrite)
        else:
            _upload(draft, out)
    return f"Wrote {out}."


def _difference(out: Folder, draft: Path) -> str | None:
    """In words, how the existing output differs from ``draft``; None if it does not."""
    new = _read(folder_at(draft))
    try:
        old = _read(out)
    except LocalcovError:
        raise
    except (ValueError, OSError, RuntimeError):  # Each library has errors of its own.
        return "it cannot be read"
    changed = difference(_recipe(old.attrs), _recipe(new.attrs))
    return changed or (None if old.equals(new) else "its values differ from this result's")


def _read(place: Folder) -> Any:
    """What an output holds, as a Dataset or a DataFrame. A text file is just its bytes."""
    if (suffix := place.suffix) == ".zarr":
        return stored.open_store(place.url, storage_options=place.options).load()
    with place.explaining_errors("read"):
        content = place.location.fs.cat_file(place.location.path)
    if suffix in (".csv", ".tsv"):
        return pd.DataFrame([content])
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, f"copy{suffix}")).write_bytes(content)
        if suffix == ".nc":
            return xr.load_dataset(path, engine="netcdf4", decode_cf=False)
        return pd.read_parquet(path) if suffix == ".parquet" else pyogrio.read_dataframe(path)


def _recipe(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The command, options and input, as far as a format records them."""
    options = json_object(attrs.get(keys.OPTIONS))
    return {"command": attrs.get(keys.ESTIMATOR), **options, "input": attrs.get(keys.INPUT)}


def _upload(draft: Path, out: Folder) -> None:
    """Copy a file or a store to a URL. A store is marked unfinished until all of it is there."""
    if draft.is_file():
        with out.explaining_errors("write"):
            out.location.fs.put_file(str(draft), out.location.path)
        return
    paths = (path for path in draft.rglob("*") if path.is_file())
    files = {path.relative_to(draft).as_posix(): path.read_bytes() for path in paths}
    root = files.pop(stored.ROOT)
    unfinished = json.loads(root)
    unfinished["attributes"][keys.COMPLETE] = 0
    clear(out)
    for batch in {stored.ROOT: json.dumps(unfinished).encode()}, files, {stored.ROOT: root}:
        out.put(batch)
