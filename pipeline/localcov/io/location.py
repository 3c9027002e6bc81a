"""A file or a folder on this machine or behind a URL, with errors that show no secret."""

import errno
import io
import os
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache
from typing import IO, Any, Self
from urllib.parse import unquote

import fsspec
from fsspec.asyn import AsyncFileSystem

from localcov.errors import LocalcovError
from localcov.io import servers
from localcov.io.servers import Outage, Server

_URL = re.compile(r"[a-z][\w+.-]+(://|::)", re.IGNORECASE)
_GDAL_NAME = re.compile(r"/vsi\w+[/?]|[A-Z][A-Za-z0-9_]+:(?!//)")
_USER = re.compile(r"(?<=://)(?:[^/\s]*|[^/\s:@]*:(?!\d*/)(?:(?!://)[^\s@])*)@")
# Outside HTTP a ? may be a wildcard, so there a query must start with key= or be one long token.
_QUERY = re.compile(
    r"""((?:https?://|/vsi)[^?\n]*|://[^?\s]*(?=\?(?:[\w%-]+=|[\w%-]{8,}$)))\?[^\s'"]*""", re.I
)
_SECRET_IN_URL = re.compile(r"://[^/@:]*:([^@]+)@|[?&][\w%-]+=([^&]{8,})")
#: What libraries say of a sound file whose compression or encryption they cannot undo.
_UNSUPPORTED = re.compile(
    "missing codec|support is not configured|compression method|codec not available|is encrypted"
    "|required filter|plugin|can't open directory"
)
_STAMP_KEYS = ("size", "ETag", "etag", "mtime", "LastModified", "Last-Modified", "updated")
#: From a server that cannot send a part of a file, up to this much is fetched whole.
_LARGEST_DOWNLOAD = 512 * 2**20
_BLOCK = 2**18
_DISK = fsspec.filesystem("file")
ZARR_MARKERS = ("zarr.json", ".zgroup", ".zarray", ".zmetadata")
GEOTIFF, NETCDF = (".tif", ".tiff"), (".nc", ".nc4")
Options = Mapping[str, Any] | None


class Changed(LocalcovError):
    """An input is no longer the one that was opened."""

    @classmethod
    def of(cls, shown: object) -> Self:
        return cls(
            f"{shown} changed while it was being read, so a result would mix two versions of it: "
            "start again once it is at rest, with --overwrite and no --resume"
        )


def is_url(text: str) -> bool:
    """Whether ``text`` is a URL, or a chain of them such as ``zip://a.tif::s3://b/a.zip``."""
    found = _URL.match(text)
    return found is not None and (found[1] == "://" or not os.path.exists(text))


def without_credentials(text: str) -> str:
    """``text`` without the user names, passwords and signed queries of the URLs in it."""
    return _QUERY.sub(r"\1", _USER.sub("", text))


def combined(*options: Options) -> dict[str, Any] | None:
    """Storage options from several sets, of which the later win."""
    return {key: value for each in options for key, value in (each or {}).items()} or None


def _secrets(value: Any, name: str = "") -> list[str]:
    """The texts among storage options. Any may be a secret, except the address of a server."""
    if isinstance(value, Mapping):
        return [text for key, item in value.items() for text in _secrets(item, str(key))]
    if isinstance(value, list | tuple):
        return [text for item in value for text in _secrets(item)]
    return [without_credentials(value)] if isinstance(value, str) and name != "endpoint_url" else []


@dataclass(frozen=True, repr=False)
class Location:
    """A file or a folder. ``url`` may hold credentials: only ``str()`` of a location is shown."""

    url: str
    options: Mapping[str, Any] = field(default_factory=dict, compare=False)

    @classmethod
    def of(cls, path: Any, options: Options = None) -> Self:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise LocalcovError(f"expected a path or a URL, not {type(path).__name__}")
        url = os.fsdecode(path)
        if url.startswith("file://"):
            url = url[7:] if os.path.exists(url[7:]) else unquote(url[7:])
        found = cls(url, dict(options or {}))
        if not found.local or found.gdal_only:
            return found
        url = os.path.expanduser(url)
        # Workers have working directories of their own. A .. after a link must be resolved.
        full, real = os.path.abspath(url), os.path.realpath(url)
        return cls(full if ".." not in url or os.path.realpath(full) == real else real)

    def __str__(self) -> str:
        return self.url if self.local and not self.gdal_only else without_credentials(self.url)

    __repr__ = __str__

    def __reduce__(self) -> tuple[Any, ...]:
        known = {key: vars(self)[key] for key in ("info", "serves_ranges") if key in vars(self)}
        return Location, (self.url, self.options), known

    @property
    def local(self) -> bool:
        return not is_url(self.url)

    @property
    def web(self) -> bool:
        return self.url.lower().startswith(("http://", "https://"))

    @property
    def gdal_only(self) -> bool:
        """Whether this is one of GDAL's own names, such as ``/vsitar/...`` or ``GPKG:...``."""
        return bool(_GDAL_NAME.match(self.url)) and self.local and not os.path.exists(self.url)

    @property
    def is_local_geotiff(self) -> bool:
        return self.url.lower().endswith(GEOTIFF) and self.local and not self.gdal_only

    @cached_property
    def name(self) -> str:
        return os.path.basename(str(self).split("::")[0].rstrip("/"))

    @cached_property
    def _resolved(self) -> tuple[Server | fsspec.AbstractFileSystem, str]:
        if self.local:
            return _DISK, self.url
        member, _, archive = self.url.partition("::")
        if member.startswith("zip://") and is_url(archive) and "::" not in archive:
            file = Location(archive, self.options.get(archive.split("://")[0], {})).open()
            return fsspec.filesystem("zip", fo=file), member.removeprefix("zip://").strip("/")
        # By default fsspec trusts its last listing, and misses what other processes have written.
        options = ({} if archive else {"use_listings_cache": False}) | dict(self.options)
        try:
            options = servers.web_options(options) if self.web else options
            system, path = fsspec.url_to_fs(self.url, **options)
        except ImportError as error:
            remedy = "for S3, install localcov's extra 'cloud'"
            raise LocalcovError(f"cannot open {self}: {error} ({remedy})") from None
        # The file systems that talk to a web server or an object store are all asynchronous.
        return Server(system) if isinstance(system, AsyncFileSystem) else system, path

    @property
    def fs(self) -> Server | fsspec.AbstractFileSystem:
        return self._resolved[0]

    @property
    def path(self) -> str:
        """The path within `fs`."""
        return self._resolved[1]

    def at(self, path: str) -> Self:
        """Another path of the same file system."""
        if self.local or self.web:
            return replace(self, url=path)
        first, chained, rest = self.url.partition("::")
        own = self.path.strip("/")
        root = first[: first.rindex(own)] if own in first else f"{first.split('://')[0]}://"
        return replace(self, url=f"{root}{path.lstrip('/')}{chained}{rest}")

    def __truediv__(self, name: str) -> Self:
        return self.at(f"{self.path.rstrip('/')}/{name}")

    @cached_property
    def info(self) -> Mapping[str, Any]:
        return self.fs.info(self.path)

    def is_file(self) -> bool:
        """Whether there is such a file. One that is there and may not be read is an error."""
        try:
            return bool(self.info["type"] == "file")
        except Exception as error:
            if not servers.is_denied(error):
                if servers.is_outage(error) or not isinstance(error, OSError | KeyError):
                    raise
            elif self.local or not servers.hides_absence(self.fs, self.path):
                remedy = "get access to it, or download all the raster's files"
                raise LocalcovError(f"{self} is there but may not be read: {remedy}") from None
            return False

    @cached_property
    def is_zarr(self) -> bool:
        plain_file = self.name.lower().endswith((*GEOTIFF, ".nc")) or "?" in self.url
        may_be_folder = os.path.isdir(self.url) if self.local else not plain_file
        return may_be_folder and any(self.fs.isfile((self / name).path) for name in ZARR_MARKERS)

    @property
    def size(self) -> int:
        size = self.info.get("size")
        return len(_download(self, self.stamp)) if size is None else int(size)

    @property
    def stamp(self) -> str:
        """Text that changes when the file does."""
        return _stamp(self.info)

    @cached_property
    def serves_ranges(self) -> bool:
        """Whether a part of the file can be fetched alone, which not all web servers allow."""
        if not self.web or self.size < 2:
            return True

        def second_byte() -> None:
            with self.fs.open(self.path, cache_type="none") as file:
                file.seek(1)
                _of_length(file.read(1), 1)

        try:
            servers.retry(second_byte, str(self))
        except ValueError:
            if self.size > _LARGEST_DOWNLOAD:
                reason = "the server does not send parts of files, so download it"
                raise LocalcovError(f"cannot read {self}: {reason}") from None
            return False
        return True

    def read(self, start: int, stop: int) -> bytes:
        """The bytes from ``start`` up to ``stop`` or the end: all of them, or an error."""
        stop = min(stop, self.size)
        if start >= stop:
            return b""
        if self.local:
            with self.open() as file:
                file.seek(start)
                if len(found := file.read(stop - start)) < stop - start:
                    raise Changed.of(self)
                return found
        if self.serves_ranges:
            return self._fetch(stop - start, start=start, end=stop)
        return _download(self, self.stamp)[start:stop]

    def content(self) -> bytes:
        return self._fetch(self.info.get("size"))

    def _fetch(self, length: int | None, **part: int) -> bytes:
        def attempt() -> bytes:
            found = self.fs.cat_file(self.path, **part)
            if len(found) != length or not part:
                self.refuse_if_changed()
            return _of_length(found, length)

        return servers.retry(attempt, str(self))

    def refuse_if_changed(self) -> None:
        """Refuse a file that is not the one which `info` describes."""
        known, seen = self.stamp, set()
        # Mirrors behind one address may each date a file in their own way, so ask a few times.
        for _ in range(3):
            self.fs.invalidate_cache(self.path)
            if _stamp(now := self.fs.info(self.path)) == known:
                return
            seen.add(_stamp(now))
        always_differs = len(seen) == 3  # Then the server makes the stamp up, and only size tells.
        if not always_differs or now.get("size") != self.info.get("size"):
            raise Changed.of(self)

    def open(self) -> IO[bytes]:
        return open(self.url, "rb") if self.local else io.BufferedReader(_RangeFile(self), _BLOCK)

    def scrub(self, text: str) -> str:
        """``text`` without the credentials of any URL, nor this location's wherever they stand."""
        own = ["".join(found) for found in _SECRET_IN_URL.findall(self.url)]
        text = without_credentials(text)
        for secret in sorted({*own, *map(unquote, own), *_secrets(self.options)}, key=len)[::-1]:
            text = text.replace(secret, "***") if len(secret) > 3 else text
        return text

    def explain(self, error: BaseException) -> str:
        """What went wrong at the bottom of a chain of errors, on one line and with no secret."""
        while error.__cause__ is not None:
            error = error.__cause__
        text = " ".join(self.scrub(str(error)).split()) or type(error).__name__
        return text[:300].rstrip(". ")

    @contextmanager
    def explaining_errors(self, action: str = "read", shown: str = "") -> Iterator[None]:
        """Turn whatever a library raises into one line that names this location, as ``shown``."""
        try:
            yield
        except LocalcovError as error:
            if shown or str(self) in str(error):
                raise
            error.args = (f"{self}: {error}",)
            raise error from None
        except (MemoryError, Warning):
            raise
        except Exception as error:
            reading = action in ("read", "open")
            if getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT):
                remedy = "free some space"
            elif reading and _UNSUPPORTED.search(self.explain(error).replace(self.name, "")):
                remedy = "it is stored in a way that localcov cannot read, so unpack or convert it"
            elif not self.local:
                remedy = "check the address, the server and the storage options"
                remedy += ", and that the file is whole" * reading
            elif not reading:
                remedy = "check that the disk has room and that you may write there"
            elif isinstance(error, PermissionError | FileNotFoundError):
                remedy = "check that it is there and that you may read it"
            else:
                remedy = "it may be truncated or corrupt, so copy it again"
            reason = getattr(error, "strerror", None) if self.local and not reading else None
            message = f"cannot {action} {shown or self} ({reason or self.explain(error)}): {remedy}"
            refusal = Outage(message) if servers.is_outage(error) else LocalcovError(message)
            try:
                raise refusal from None
            finally:  # GDAL's errors cannot be pickled, so a worker could not send this one back.
                refusal.__context__ = None


@lru_cache(maxsize=1)
def _download(location: Location, stamp: str) -> bytes:
    return location.content()


def _of_length(content: bytes, length: int | None) -> bytes:
    if length is not None and len(content) != length:
        raise ConnectionError(f"the server sent {len(content):,} bytes of {length:,}")
    return content


def _stamp(info: Mapping[str, Any]) -> str:
    return " ".join(str(info[key]) for key in _STAMP_KEYS if key in info)


class _RangeFile(io.RawIOBase):
    """A remote file that fetches only the bytes which are read."""

    def __init__(self, location: Location) -> None:
        self.location, self.position = location, 0

    def readable(self) -> bool:
        return True

    seekable = readable

    def seek(self, offset: int, whence: int = 0) -> int:
        self.position = offset + (0, self.position, self.location.size)[whence]
        return self.position

    def readinto(self, buffer: Any) -> int:
        found = self.location.read(self.position, self.position + len(buffer))
        buffer[: len(found)] = found
        self.position += len(found)
        return len(found)
