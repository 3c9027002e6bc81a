"""Where a result goes, and what it may replace there.

A store is built in place, unless that would cost a finished result or it is only a step towards a
GeoTIFF or NetCDF file. Then it is built beside the output, under a name that ends in `.partial`.
"""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from localcov.errors import LocalcovError
from localcov.io.folder import STATE, Folder, folder_at
from localcov.io.ownership import (
    refuse_foreign_file,
    refuse_foreign_store,
    refuse_overwriting_inputs,
    refuse_unwritable,
    result_attrs_of,
)
from localcov.io.store import stored
from localcov.metadata import keys
from localcov.run import lease

STORE_SUFFIX = ".zarr"
FILE_SUFFIXES = (".tif", ".tiff", ".nc")


def suffix_of(out: str | os.PathLike[str]) -> str:
    return os.path.splitext(folder_at(out).shown)[1].lower()


@dataclass(frozen=True)
class Target:
    """An output, with whether it may be overwritten or resumed."""

    out: Folder
    suffix: str
    overwrite: bool
    resume: bool
    #: Whether the result is a table, which is written in one piece.
    is_table: bool = False

    @classmethod
    def checked(
        cls,
        out: str | os.PathLike[str],
        *,
        overwrite: bool = False,
        resume: bool = False,
        inputs: Sequence[object] = (),
        storage_options: Mapping[str, Any] | None = None,
        is_table: bool = False,
    ) -> Target:
        """The target at ``out``, after every check that needs no writing.

        It is refused if it has no known suffix, is one of ``inputs``, cannot be written, is being
        written by another run, or exists and may not be replaced.
        """
        target = cls(folder_at(out, storage_options), suffix_of(out), overwrite, resume, is_table)
        target._check_name()
        for folder in target.out, target.out.beside(stored.PARTIAL):
            refuse_overwriting_inputs(folder, inputs, rerun=not is_table)
        if target.out.local:
            refuse_unwritable(target.out)
        lease.refuse_if_busy(target.build_folder())
        target.check_replaceable()
        return target

    @property
    def is_store(self) -> bool:
        return self.suffix == STORE_SUFFIX

    def build_folder(self) -> Folder:
        """The folder in which the store is built."""
        partial = self.out.beside(stored.PARTIAL)
        if not self.is_store:
            return partial
        if self.out.local and not os.path.ismount(self.out.url):
            finished = stored.root_attrs(self.out).get(keys.COMPLETE)
            if stored.status_of(partial) or (finished and self.overwrite):
                return partial
        return self.out

    def finished_attrs(self) -> Mapping[str, Any]:
        """The output's attributes if it is a finished result, and else none."""
        if not self.is_store:
            return (result_attrs_of(self.out.location) or {}) if self.out.is_file() else {}
        attrs = stored.root_attrs(self.out)
        return attrs if attrs.get(keys.COMPLETE) else {}

    def _check_name(self) -> None:
        if not self.is_table and self.suffix not in (STORE_SUFFIX, *FILE_SUFFIXES):
            raise LocalcovError(
                f"{self.out} names no format for a raster: end it in .zarr, .tif or .nc"
            )
        if not self.out.local and {*"*?["} & {*self.out.url.rpartition("@")[2]}:
            raise LocalcovError(
                f"the URL of an output ({self.out}) may not hold *, ? or [: rename it, and give "
                "credentials as storage options"
            )

    def check_replaceable(self) -> None:
        """Refuse an existing output that is not localcov's, or without overwrite or resume."""
        build_folder = self.build_folder()
        begun = stored.status_of(build_folder)
        refuse_foreign_store(build_folder)
        if self.is_store:
            refuse_foreign_store(self.out)
            exists = bool(stored.root_attrs(self.out).get(keys.COMPLETE))
        else:
            exists = self.out.is_file()
            if self.out.local and self.out.path.is_dir():
                raise LocalcovError(f"{self.out} is a folder, not a result: choose another name")
            if self.out.local and self.overwrite:
                refuse_foreign_file(self.out.url)
        if self.overwrite or (
            self.resume and (self.is_table or not exists or self.finished_attrs())
        ):
            return
        if exists:
            raise LocalcovError(f"{self.out} exists: give --overwrite to replace it")
        if begun and begun.total:
            raise LocalcovError(
                f"{build_folder} exists and is {begun}: give --resume to finish it, or --overwrite "
                "to start again"
            )

    def publish(self, build_folder: Folder) -> None:
        """Rename a store that was built beside the output to the output's name.

        The old store moves into the new one's state folder, which the caller then deletes.
        """
        if build_folder.url == self.out.url:
            return
        assert build_folder.local
        assert self.out.local
        refuse_foreign_store(self.out)
        with self.out.explaining_errors("replace"):
            if self.out.path.exists():
                build_folder.remove(f"{STATE}/old")
                self.out.path.rename(build_folder.path / STATE / "old")
            build_folder.path.rename(self.out.path)
