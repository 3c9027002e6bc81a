"""Opening a dataset with GDAL from many threads, on this machine or through fsspec."""

from __future__ import annotations

import gzip
import io
import os
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any
from urllib.parse import unquote

import rasterio
from rasterio.abc import FileContainer

from localcov.errors import LocalcovError
from localcov.io.location import Location

_SETTINGS = {
    "GDAL_ERROR_ON_LIBJPEG_WARNING": True,  # Or a truncated JPEG comes out grey.
    "CPL_VSIL_GZIP_WRITE_PROPERTIES": False,  # Or reading leaves a file behind.
    # Or GDAL guesses the type from part of the text, and may cut decimals or digits off.
    "AAIGRID_DATATYPE": "Float64",
    "GRASSASCIIGRID_DATATYPE": "Float64",
}
#: Guards what is global: Python's warning filters, and GDAL's table of file systems.
_OPENING = threading.RLock()
_KEPT = threading.local()
_LARGEST_UNZIPPED = 256 * 2**20


@dataclass(frozen=True)
class Access:
    """How to open a dataset.

    A handle serves one thread, and its blocks stay in GDAL's cache until it is closed. So each
    read opens its own, unless opening is slow.
    """

    location: Location
    name: str | None = field(repr=False)
    remote: _RemoteFiles | None = field(repr=False)
    #: Whether it has a transform. Rasterio warns at each opening of one that has not.
    placed: bool = False
    #: Whether reading it opens other files.
    nested: bool = False
    #: If set, each thread keeps the dataset open until it reads another such.
    token: str | None = None
    #: A local GeoTIFF among many. Listing its folder and parsing its CRS would take most of a read.
    tile: bool = False

    @classmethod
    def to(cls, location: Location, name: str | None) -> Access:
        # Rasterio takes only names in UTF-8, which those from old disks may not be.
        direct = location.local and location.url.encode(errors="replace").decode() == location.url
        return cls(location, name, None if direct else _RemoteFiles(location))

    @contextmanager
    def open(self) -> Iterator[Any]:
        unlisted = self.remote or self.tile
        settings = _SETTINGS | ({"GDAL_DISABLE_READDIR_ON_OPEN": True} if unlisted else {})
        with rasterio.Env(**settings), ExitStack() as stack:
            if self.token:
                if getattr(_KEPT, "token", None) != self.token:
                    _KEPT.dataset, _KEPT.token = self._dataset(), self.token
                yield _KEPT.dataset
            elif self.remote:
                if self.nested:
                    stack.enter_context(_OPENING)
                dataset = self._dataset()
                stack.callback(_close, dataset)
                yield dataset
            else:
                yield stack.enter_context(self._dataset())

    def _dataset(self) -> Any:
        if self.placed and not (self.remote or self.tile):
            return rasterio.open(self.name or self.location.url)
        with _OPENING, warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            if self.remote:
                return rasterio.open(self.remote.name, opener=self.remote)
            if self.tile:
                return rasterio.open(self.location.url, GEOREF_SOURCES="NONE")
            return rasterio.open(self.name or self.location.url)


def _close(dataset: Any) -> None:
    with _OPENING:
        dataset.close()


class _RemoteFiles(FileContainer):
    """Shows GDAL a remote file and those beside it, under names that hold no credentials."""

    def __init__(self, location: Location) -> None:
        name = unquote(location.name) if location.web else location.name
        name = os.fsencode(name).decode("latin-1") if location.local else name
        if name.lower().endswith(".gz"):
            name = name[:-3]
            _unzipped(location, location.stamp)  # Its errors could not cross GDAL later.
        self.name = f"remote/{name}"
        self.location = location
        self.known: dict[str, Location | None] = {self.name: location}

    def _find(self, path: str) -> Location | None:
        if path not in self.known and path.startswith("remote/"):
            folder = self.location.path.partition("?")[0].rpartition("/")[0]
            name = path.removeprefix("remote/")
            name = os.fsdecode(name.encode("latin-1")) if self.location.local else name
            found = self.location.at(f"{folder}/{name}")
            try:
                self.known[path] = found if found.info["type"] == "file" else None
            except Exception:  # GDAL asks after many files that need not exist.
                self.known[path] = None
        return self.known.get(path)

    def open(self, path: str, mode: str = "r", **_: Any) -> Any:
        if (found := self._find(path)) is None:
            raise FileNotFoundError(path)
        return _NeverRaisingFile(
            io.BytesIO(_unzipped(found, found.stamp)) if self._zipped(path) else found.open()
        )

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
        return len(_unzipped(found, found.stamp)) if self._zipped(path) else found.size

    def rm(self, path: str) -> None:
        raise PermissionError(path)


@lru_cache(maxsize=4)
def _unzipped(location: Location, stamp: str) -> bytes:
    """A gzip file has no index, and so is fetched whole."""
    with location.open() as file, gzip.open(file) as content:
        found = content.read(_LARGEST_UNZIPPED + 1)
    if len(found) > _LARGEST_UNZIPPED:
        raise LocalcovError("it is too large to unpack in memory: download it")
    return found


class _NeverRaisingFile(io.RawIOBase):
    """A file whose failures are short reads, which GDAL reports. An error cannot cross it."""

    def __init__(self, file: Any) -> None:
        self.file = file

    def seek(self, offset: int, whence: int = 0) -> int:
        return self.file.seek(offset, whence)

    def read(self, size: int = -1) -> bytes:
        try:
            return self.file.read(size)
        except Exception:
            return b""
