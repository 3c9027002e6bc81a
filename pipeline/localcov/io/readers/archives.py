"""Zip and tar archives, whose members are taken as a folder's files are, and compressed files.

What cannot be read in pieces where it lies is unpacked to a temporary copy on each machine.
"""

import bz2
import gzip
import hashlib
import lzma
import os
import re
import shutil
import tarfile
import tempfile
import threading
import uuid
import zipfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from multiprocessing.util import Finalize
from pathlib import Path, PurePosixPath
from typing import IO, Any

from localcov.errors import LocalcovError
from localcov.io.location import ZARR_MARKERS, Location
from localcov.io.readers.formats import GDAL_TILES, MAGIC_LENGTH, rasters_among
from localcov.io.readers.opened import Box, Opened, Reader
from localcov.numerics import Array

OpenFiles = Callable[[Sequence[Location]], Opened]
_DECOMPRESSORS: dict[Any, Any] = {"gzip": gzip.open, "bz2": bz2.open, "xz": lzma.open}
_ROOT = f"localcov-{uuid.uuid4().hex}"
#: Unpacking stops before it leaves less than this on the disk.
_SPARE_BYTES = 256 * 2**20
_UNPACKING = threading.RLock()


def as_part_of(archive: Location, opened: Opened) -> Opened:
    """``opened`` with the archive as its only file, in the place of the members."""
    return replace(opened, files=(str(archive),), stamp=archive.stamp)


def open_zip(location: Location, open_files: OpenFiles) -> Opened:
    with location.open() as file, zipfile.ZipFile(file) as archive:
        names = [name for name in archive.namelist() if not name.startswith("__MACOSX")]
        if any(member.flag_bits & 1 for member in archive.infolist()):
            raise LocalcovError(f"{location} is locked with a password: unpack it first")

    def member(name: str) -> Location:
        options = {} if location.local else {location.url.split("://")[0]: location.options}
        return Location(f"zip://{name}::{location.url}", options | {"skip_instance_cache": True})

    rasters = _rasters(location, names, member)
    by_gdal = location.local and rasters[0].lower().endswith(GDAL_TILES)
    files = [Location(f"/vsizip/{{{location.url}}}/{n}") if by_gdal else member(n) for n in rasters]
    return as_part_of(location, open_files(files))


def open_tar(location: Location, open_files: OpenFiles, compression: str | None = None) -> Opened:
    """A plain archive of GeoTIFFs on this machine is read in place, and any other unpacked."""
    if location.local and not compression:
        with tarfile.open(location.url, "r:") as archive:
            names = [member.name for member in archive if member.isfile()]
        tiles = [name.removeprefix("./") for name in names if name.lower().endswith(GDAL_TILES)]
        if tiles := rasters_among(tiles, location.at):
            files = [Location(f"/vsitar/{{{location.url}}}/{name}") for name in tiles]
            return as_part_of(location, open_files(files))
    copy = Unpacked(location, compression, tar=True)
    return copy.open(partial(_open_unpacked, location, open_files))


def _open_unpacked(archive: Location, open_files: OpenFiles, folder: Location) -> Opened:
    rasters = _rasters(archive, folder.fs.find(folder.path), folder.at)
    return open_files([folder.at(path) for path in rasters])


def _rasters(archive: Location, names: Sequence[str], at: Callable[[str], Location]) -> list[str]:
    if stores := [name for name in names if os.path.basename(name) in ZARR_MARKERS]:
        return [os.path.dirname(min(stores, key=len))]
    if rasters := rasters_among(names, at):
        return rasters
    shown = ", ".join(map(os.path.basename, names[:5])) + " and more" * (len(names) > 5)
    raise LocalcovError(f"{archive} holds no raster ({shown or 'it is empty'}): check the archive")


@contextmanager
def _content(location: Location, compression: str | None) -> Iterator[IO[bytes]]:
    with location.open() as file, _DECOMPRESSORS.get(compression, nullcontext)(file) as content:
        yield content


def is_copy(location: Location) -> bool:
    """Whether this is a temporary copy. Each machine has its own, so it has no fingerprint."""
    return bool(re.search("localcov-[0-9a-f]{32}", location.url))


def first_bytes(location: Location, compression: str) -> bytes:
    with _content(location, compression) as file:
        return file.read(MAGIC_LENGTH)


class Unpacked:
    """A copy that is made when it is first needed on a machine, and removed at exit."""

    def __init__(self, source: Location, compression: str | None = None, tar: bool = False) -> None:
        self.source, self.compression, self.tar = source, compression, tar
        digest = hashlib.sha256(repr((source.url, source.stamp)).encode()).hexdigest()
        #: Its folder within the temporary one, which each machine has in a place of its own.
        self.key = f"{_ROOT}/{digest[:16]}"

    @property
    def folder(self) -> Path:
        return Path(tempfile.gettempdir(), self.key)

    @property
    def path(self) -> Path:
        """The folder of an archive's members, or the one file."""
        name = self.source.name
        if self.compression:
            name = name.rpartition(".")[0] or name
        return self.folder if self.tar else self.folder / name

    def open(self, open_copy: Callable[[Location], Opened]) -> Opened:
        with self.available():
            opened = open_copy(Location(str(self.path)))
        read = _CopyReader(self, self.folder, opened.read, open_copy, uuid.uuid4().hex)
        return as_part_of(self.source, replace(opened, read=read))

    @contextmanager
    def available(self) -> Iterator[None]:
        """Make the copy if it is not there, and let errors name the source instead of it."""
        if not self.folder.is_dir():
            with _UNPACKING:
                if not self.folder.is_dir():  # Or another thread has made it meanwhile.
                    self._make()
        try:
            yield
        except LocalcovError as error:
            error.args = (str(error).replace(str(self.path), str(self.source)),)
            raise

    def _make(self) -> None:
        with suppress(FileExistsError):
            self.folder.parent.mkdir(0o700, parents=True)
            # Unlike atexit, this also runs in a worker's process.
            Finalize(None, shutil.rmtree, (self.folder.parent, True), exitpriority=0)
        with tempfile.TemporaryDirectory(dir=self.folder.parent) as draft:
            with _content(self.source, self.compression) as file:
                if self.tar:
                    _extract(file, Path(draft))
                else:
                    _copy(file, Path(draft, self.path.name))
            try:
                os.rename(draft, self.folder)
            except OSError:
                if not self.folder.is_dir():  # Or another process was first.
                    raise


def _extract(file: IO[bytes], folder: Path) -> None:
    """Unpack the plain files of a tar archive, and put none outside ``folder``."""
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
                room = f"{tempfile.gettempdir()} has too little room: set TMPDIR to a larger disk"
                raise LocalcovError(f"it must be unpacked to be read, and {room}")
            copy.write(piece)


@dataclass(frozen=True)
class _CopyReader:
    copy: Unpacked = field(compare=False)
    #: Where the copy lay when ``open_copy`` gave ``read``, which knows it by that path.
    folder: Path
    read: Reader = field(compare=False)
    open_copy: Callable[[Location], Opened] = field(compare=False)
    token: str

    def __call__(self, box: Box) -> Array:
        with self.copy.available():
            here = self.copy.folder
            return (self.read if here == self.folder else _reopened(self, here).read)(box)


@lru_cache(maxsize=1024)
def _reopened(reader: _CopyReader, folder: Path) -> Opened:
    """The copy in ``folder``, on a machine whose temporary folder is not the client's."""
    return reader.open_copy(Location(str(reader.copy.path)))
