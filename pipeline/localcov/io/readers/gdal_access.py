"""Opening a dataset with GDAL from many threads, on this machine or through fsspec."""

from __future__ import annotations

import copy
import gzip
import io
import os
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any
from urllib.parse import unquote

import rasterio
from rasterio.abc import FileContainer

from localcov.errors import LocalcovError
from localcov.ground.quiet import silenced
from localcov.io.location import Location

_SETTINGS = {
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,  # Or a truncated JPEG comes out grey.
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": False,  # Or reading leaves a file behind.
    # Or GDAL guesses the type from part of the text, and may cut decimals or digits off.
    "AAIGRID_DATATYPE": "Float64",
    "GRASSASCIIGRID_DATATYPE": "Float64",
}
_NO_LISTING = {"GDAL_DISABLE_READDIR_ON_OPEN": True}
#: Guards what is global: Python's warning filters, and GDAL's table of file systems.
_OPENING = threading.RLock()
_OPEN_DATASET = threading.local()
_LARGEST_UNZIPPED = 256 * 2**20


def environment(lists_folder: bool) -> AbstractContextManager[object]:
    """GDAL's settings. Applying them is slow, so it is skipped if they are in force already.

    Unless GDAL ``lists_folder``, it looks for each kind of sidecar by its name.
    """
    settings = _SETTINGS if lists_folder else _SETTINGS | _NO_LISTING
    in_force = rasterio.env.hasenv() and settings.items() <= rasterio.env.getenv().items()
    return nullcontext() if in_force else rasterio.Env(**settings)


@dataclass(frozen=True)
class Access:
    """How to open a dataset.

    A handle serves one thread, and its blocks stay in GDAL's cache until it is closed. So each
    read opens its own, unless opening is slow.
    """

    location: Location
    #: What GDAL should open, if that is not the location itself.
    name: str | None = field(repr=False)
    remote: _RemoteFiles | None = field(repr=False)
    #: Without a transform rasterio warns at each opening, which takes a lock to silence.
    has_transform: bool = False
    #: Whether reading it opens other files.
    nested: bool = False
    #: If set, each thread keeps the dataset open until it reads one with another token.
    token: str | None = None
    #: Whether it is a local GeoTIFF among many, whose folder would be slow for GDAL to list.
    is_tile: bool = False
    #: Whether a GeoTIFF is opened without its CRS, whose parsing takes most of a small read.
    pixels_only: bool = False

    @classmethod
    def to(cls, location: Location, name: str | None, among_many: bool = False) -> Access:
        # Rasterio takes only names in UTF-8, which those from old disks may not be.
        direct = location.local and location.url.encode(errors="replace").decode() == location.url
        is_tile = among_many and direct and location.is_local_geotiff
        return cls(location, name, None if direct else _RemoteFiles(location), is_tile=is_tile)

    @contextmanager
    def open(self) -> Iterator[Any]:
        with environment(lists_folder=not (self.is_tile or self.remote)), ExitStack() as stack:
            if self.token:
                if getattr(_OPEN_DATASET, "token", None) != self.token:
                    _OPEN_DATASET.dataset, _OPEN_DATASET.token = self._dataset(), self.token
                yield _OPEN_DATASET.dataset
            elif self.remote:
                files = stack.enter_context(self.remote.session())
                if self.nested:
                    stack.enter_context(_OPENING)
                dataset = self._dataset(files)
                stack.callback(_close, dataset)
                yield dataset
            else:
                yield stack.enter_context(self._dataset())

    def _dataset(self, files: _RemoteFiles | None = None) -> Any:
        if self.has_transform and not (files or self.pixels_only):
            return rasterio.open(self.name or self.location.url)
        with _OPENING, silenced(rasterio.errors.NotGeoreferencedWarning):
            if files:
                return rasterio.open(files.name, opener=files)
            if self.pixels_only:
                return rasterio.DatasetReader(self.location.url, GEOREF_SOURCES="NONE")
            if self.is_tile:  # Going through rasterio.open would set GDAL up again.
                return rasterio.DatasetReader(self.location.url)
            return rasterio.open(self.name or self.location.url)


def _close(dataset: Any) -> None:
    with _OPENING:
        dataset.close()


class _RemoteFiles(FileContainer):
    """Shows GDAL a remote file and those beside it, under names that hold no credentials.

    An error cannot cross GDAL, which goes on without a mask or a sidecar that it fails to read.
    So the first error is kept, and raised when GDAL is done.
    """

    def __init__(self, location: Location) -> None:
        name = unquote(location.name) if location.web else location.name
        name = os.fsencode(name).decode("latin-1") if location.local else name
        if name.lower().endswith(".gz"):
            name = name[:-3]
            _unzipped(location, location.stamp)  # Its errors could not cross GDAL later.
        self.name = f"remote/{name}"
        self.location = location
        self.known: dict[str, Location | None] = {self.name: location}
        self.errors: list[BaseException] = []
        self.opened: set[Location] = set()

    @contextmanager
    def session(self) -> Iterator[_RemoteFiles]:
        """The files for one opening by one thread."""
        files = copy.copy(self)
        files.errors, files.opened = [], set()
        try:
            yield files
        except Exception:
            if not files.errors:
                raise
        if files.errors:
            raise files.errors[0]
        for other in files.opened - {self.location}:
            other.refuse_if_changed()

    def guarded(self, request: Callable[[], Any], otherwise: Any) -> Any:
        """The result of ``request``, or ``otherwise`` if this or an earlier one has failed."""
        try:
            return otherwise if self.errors else request()
        except BaseException as error:
            self.errors.append(error)
            return otherwise

    def _find(self, path: str) -> Location | None:
        return (
            self.known[path]
            if path in self.known
            else self.guarded(partial(self._look_up, path), None)
        )

    def _look_up(self, path: str) -> Location | None:
        if not path.startswith("remote/"):
            return None
        folder = self.location.path.partition("?")[0].rpartition("/")[0]
        name = path.removeprefix("remote/")
        name = os.fsdecode(name.encode("latin-1")) if self.location.local else name
        found = self.location.at(f"{folder}/{name}")
        self.known[path] = found if found.is_file() else None
        return self.known[path]

    def open(self, path: str, mode: str = "r", **_: Any) -> Any:
        if (found := self._find(path)) is None:
            raise FileNotFoundError(path)
        self.opened.add(found)
        file = io.BytesIO(_unzipped(found, found.stamp)) if self._zipped(path) else found.open()
        return _GuardedFile(file, self)

    def _zipped(self, path: str) -> bool:
        return path == self.name and self.location.name.lower().endswith(".gz")

    def isfile(self, path: str) -> bool:
        return self._find(path) is not None

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str) -> list[str]:
        return []

    def mtime(self, path: str) -> int:
        return 0

    def size(self, path: str) -> int:
        if (found := self._find(path)) is None:
            return 0
        if self._zipped(path):
            return len(_unzipped(found, found.stamp))
        return int(self.guarded(lambda: found.size, 0))

    def rm(self, path: str) -> None:
        raise PermissionError(path)


@lru_cache(maxsize=4)
def _unzipped(location: Location, stamp: str) -> bytes:
    """The content of a gzip file, which has no index and so is fetched whole."""
    with location.open() as file, gzip.open(file) as content:
        found = content.read(_LARGEST_UNZIPPED + 1)
    if len(found) > _LARGEST_UNZIPPED:
        raise LocalcovError("it is too large to unpack in memory: download it")
    return found


class _GuardedFile(io.RawIOBase):
    """A file that gives GDAL no bytes in the place of an error."""

    def __init__(self, file: Any, files: _RemoteFiles) -> None:
        self.file, self.files = file, files

    def seek(self, offset: int, whence: int = 0) -> int:
        return int(self.files.guarded(partial(self.file.seek, offset, whence), 0))

    def read(self, size: int = -1) -> bytes:
        return self.files.guarded(partial(self.file.read, size), b"")
