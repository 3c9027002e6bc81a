"""Opening a dataset with GDAL from many threads, on this machine or through fsspec."""

from __future__ import annotations

import io
import threading
import warnings
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote

import rasterio
from rasterio.abc import FileContainer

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

    @classmethod
    def to(cls, location: Location, name: str | None) -> Access:
        return cls(location, name, None if location.local else _RemoteFiles(location))

    @contextmanager
    def open(self) -> Iterator[Any]:
        settings = _SETTINGS | ({"GDAL_DISABLE_READDIR_ON_OPEN": True} if self.remote else {})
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
        if self.placed and not self.remote:
            return rasterio.open(self.name or self.location.url)
        with _OPENING, warnings.catch_warnings():
            warnings.simplefilter("ignore", rasterio.errors.NotGeoreferencedWarning)
            if self.remote:
                return rasterio.open(self.remote.name, opener=self.remote)
            return rasterio.open(self.name or self.location.url)


def _close(dataset: Any) -> None:
    with _OPENING:
        dataset.close()


class _RemoteFiles(FileContainer):
    """Shows GDAL a remote file and those beside it, under names that hold no credentials."""

    def __init__(self, location: Location) -> None:
        self.name = f"remote/{unquote(location.name) if location.web else location.name}"
        self.location = location
        self.known: dict[str, Location | None] = {self.name: location}

    def _find(self, path: str) -> Location | None:
        if path not in self.known:
            folder = self.location.path.partition("?")[0].rpartition("/")[0]
            found = self.location.at(f"{folder}/{path.removeprefix('remote/')}")
            try:
                self.known[path] = found if found.info["type"] == "file" else None
            except Exception:  # GDAL asks after many files that need not exist.
                self.known[path] = None
        return self.known[path]

    def open(self, path: str, mode: str = "r", **_: Any) -> Any:
        found = self._find(path) if path.startswith("remote/") else None
        if found is None:
            raise FileNotFoundError(path)
        return _Quiet(found.open())

    def isfile(self, path: str) -> bool:
        return path.startswith("remote/") and self._find(path) is not None

    def isdir(self, path: str) -> bool:
        return False

    def ls(self, path: str) -> list[str]:
        return []

    def mtime(self, path: str) -> int:
        return 0

    def size(self, path: str) -> int:
        found = self._find(path) if path.startswith("remote/") else None
        return found.size if found else 0

    def rm(self, path: str) -> None:
        raise PermissionError(path)


class _Quiet(io.RawIOBase):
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
