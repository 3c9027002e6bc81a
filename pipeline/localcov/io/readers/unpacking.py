"""Temporary copies on this machine of files that cannot be read in pieces where they lie."""

from __future__ import annotations

import bz2
import gzip
import hashlib
import lzma
import os
import shutil
import tarfile
import tempfile
import threading
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass, replace
from multiprocessing.util import Finalize
from pathlib import Path, PurePosixPath
from typing import IO, Any

from numpy.typing import NDArray

from localcov.errors import LocalcovError
from localcov.io.location import Location
from localcov.io.readers import signatures
from localcov.io.readers.opened import Box, Opened, WhichVariable

_PACKINGS: dict[str, Callable[..., Any]] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
_ROOT = f"localcov-{uuid.uuid4().hex}"
#: Unpacking stops before it leaves less than this on the disk.
_SPARE_BYTES = 256 * 2**20
_UNPACKING = threading.RLock()


@contextmanager
def _content(location: Location, packing: str | None) -> Iterator[IO[bytes]]:
    with ExitStack() as stack:
        file = stack.enter_context(location.open())
        yield stack.enter_context(_PACKINGS[packing](file)) if packing else file


def is_copy(location: Location) -> bool:
    """A copy is made anew on each machine, so only its source can be watched for changes."""
    return _ROOT in location.url


def first_bytes(location: Location, packing: str) -> bytes:
    with _content(location, packing) as file:
        return file.read(signatures.LENGTH)


@dataclass(frozen=True)
class Unpacked:
    """A copy that is made when it is first needed on a machine, and removed at exit."""

    source: Location
    packing: str | None
    tar: bool
    folder: Path

    @classmethod
    def of(cls, source: Location, packing: str | None = None, tar: bool = False) -> Unpacked:
        key = hashlib.sha256(repr((source.url, source.stamp)).encode()).hexdigest()[:16]
        return cls(source, packing, tar, Path(tempfile.gettempdir(), _ROOT, key))

    @property
    def path(self) -> Path:
        """The folder of an archive's members, or the one file."""
        name = self.source.name
        if self.packing:
            name = name.rpartition(".")[0] or name
        return self.folder if self.tar else self.folder / name

    def open(self, open_copy: Callable[[Location], Opened]) -> Opened:
        with self.present():
            opened = open_copy(Location(str(self.path)))
        read = _CopyReader(self, opened.read)
        return replace(opened, read=read, files=(str(self.source),), stamp=self.source.stamp)

    @contextmanager
    def present(self) -> Iterator[None]:
        """Within this the copy is there, and errors name its source."""
        if not self.folder.is_dir():
            with _UNPACKING:
                self._make()
        try:
            yield
        except LocalcovError as error:
            message = str(error).replace(str(self.path), str(self.source))
            if isinstance(error, WhichVariable):
                raise WhichVariable(message, error.names) from None
            raise type(error)(message) from None

    def _make(self) -> None:
        if self.folder.is_dir():
            return
        with suppress(FileExistsError):
            self.folder.parent.mkdir(0o700, parents=True)
            # Unlike atexit, this also runs in a worker's process.
            Finalize(None, shutil.rmtree, (self.folder.parent, True), exitpriority=0)
        with tempfile.TemporaryDirectory(dir=self.folder.parent) as scratch:
            partial = Path(scratch, "partial")
            partial.mkdir()
            with _content(self.source, self.packing) as file:
                if self.tar:
                    _extract(file, partial)
                else:
                    _copy(file, partial / self.path.name)
            try:
                os.rename(partial, self.folder)
            except OSError:
                if not self.folder.is_dir():  # Or another process was first.
                    raise


def _extract(file: IO[bytes], folder: Path) -> None:
    """Plain files only, and none outside ``folder``."""
    with tarfile.open(fileobj=file, mode="r|") as archive:
        for member in archive:
            parts = PurePosixPath(member.name.replace("\\", "/")).parts
            parts = tuple(part.replace(":", "_") for part in parts if part.strip("./"))
            if member.isfile() and parts and (content := archive.extractfile(member)):
                _copy(content, folder.joinpath(*parts))


def _copy(file: IO[bytes], path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with open(path, "wb") as copy:
        while piece := file.read(2**24):
            if shutil.disk_usage(path).free < _SPARE_BYTES:
                raise LocalcovError(
                    f"it must be unpacked to be read, and {tempfile.gettempdir()} has too little "
                    "room: set TMPDIR to a larger disk"
                )
            copy.write(piece)


@dataclass(frozen=True)
class _CopyReader:
    copy: Unpacked
    read: Callable[[Box], NDArray[Any]]

    def __call__(self, box: Box) -> NDArray[Any]:
        with self.copy.present():
            return self.read(box)
