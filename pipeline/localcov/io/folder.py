"""The folder that a store lies in, on a disk or at any fsspec location."""

from __future__ import annotations

import os
import shutil
import time
import uuid
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

from localcov.io.location import ZARR_MARKERS, Location, without_credentials
from localcov.io.retries import is_outage, status_of
from localcov.io.servers import hides_absence, is_denied

#: Where an unfinished store keeps the state of its run.
STATE = ".localcov"
_ABSENT = FileNotFoundError, NotADirectoryError, IsADirectoryError


def folder_at(where: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> Folder:
    """The folder at a path or URL. It need not exist."""
    location = Location.of(where, options)
    if location.local:
        shown = without_credentials(os.fspath(where).removeprefix("file://"))
        return Local(Location(os.path.realpath(location.url)), shown.rstrip("/" + os.sep) or shown)
    location = Location(location.url.rstrip("/"), location.options)
    return Remote(location, str(location))


class Folder:
    """Whole files by key. Each appears whole or not at all, and no error shows a credential."""

    def __init__(self, location: Location, shown: str) -> None:
        #: ``shown`` is for messages; ``url`` and ``options`` are for other libraries.
        self.location, self.shown = location, shown
        self.url, self.options = location.url, location.options

    def __repr__(self) -> str:
        return self.shown

    def get(self, key: str) -> bytes | None:
        """A file's content, or None if there is no such file."""
        return self.get_many([key])[0]

    def get_many(self, keys: Sequence[str]) -> list[bytes | None]:
        raise NotImplementedError

    def get_part(self, key: str, start: int, stop: int | None) -> bytes | None:
        """A slice of a file, or None if there is no such file."""
        raise NotImplementedError

    def put(self, files: Mapping[str, bytes]) -> None:
        raise NotImplementedError

    def create(self, key: str, content: bytes) -> bool:
        """Write a file unless it exists, and tell whether that was done."""
        raise NotImplementedError

    def names(self, key: str = "") -> list[str]:
        """What a subfolder holds; nothing if there is none."""
        raise NotImplementedError

    def remove(self, key: str = "") -> None:
        """Delete a file or a subfolder, if it exists."""
        raise NotImplementedError

    def is_empty_prefix(self, key: str) -> bool:
        """Whether this is the trace of deleted files, which some S3 servers list for a while."""
        return False

    def is_file(self) -> bool:
        raise NotImplementedError

    def beside(self, suffix: str) -> Folder:
        """The folder whose name is this one's and ``suffix``."""
        return type(self)(Location(self.url + suffix, self.options), self.shown + suffix)

    def scrub(self, text: str) -> str:
        return self.location.scrub(text)

    def explaining_errors(self, action: str) -> AbstractContextManager[None]:
        return self.location.explaining_errors(action, self.shown)


class Local(Folder):
    """A folder on a disk, which workers on other machines must see at the same path."""

    @property
    def path(self) -> Path:
        return Path(self.url)

    def get_many(self, keys: Sequence[str]) -> list[bytes | None]:
        found: list[bytes | None] = [None] * len(keys)
        with self.explaining_errors("read"):
            for index, key in enumerate(keys):
                with suppress(*_ABSENT), open(f"{self.url}/{key}", "rb") as file:
                    found[index] = file.read()
        return found

    def get_part(self, key: str, start: int, stop: int | None) -> bytes | None:
        with (
            self.explaining_errors("read"),
            suppress(*_ABSENT),
            open(self.path / key, "rb") as file,
        ):
            file.seek(start, os.SEEK_END if start < 0 else os.SEEK_SET)
            return file.read(-1 if stop is None else stop - start)
        return None

    def put(self, files: Mapping[str, bytes]) -> None:
        draft = f"{self.url}/{STATE}/draft-{uuid.uuid4().hex}"
        with self.explaining_errors("write to"):
            for key, content in files.items():
                target = f"{self.url}/{key}"
                try:
                    with open(draft, "wb") as file:
                        file.write(content)
                    if not os.path.isdir(parent := os.path.dirname(target)):
                        os.makedirs(parent, exist_ok=True)
                    os.replace(draft, target)
                except BaseException:
                    Path(draft).unlink(missing_ok=True)
                    raise

    def create(self, key: str, content: bytes) -> bool:
        target = self.path / key
        with self.explaining_errors("write to"):
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                with target.open("xb") as file:
                    file.write(content)
            except FileExistsError:
                return False
            except OSError:
                target.unlink(missing_ok=True)
                raise
        return True

    def names(self, key: str = "") -> list[str]:
        with self.explaining_errors("read"), suppress(FileNotFoundError, NotADirectoryError):
            return os.listdir(self.path / key)
        return []

    def remove(self, key: str = "") -> None:
        target = self.path / key
        with self.explaining_errors("delete from"):
            if target.is_dir() and not target.is_symlink():
                shutil.rmtree(target)
            else:
                target.unlink(missing_ok=True)

    def is_file(self) -> bool:
        return os.path.exists(self.url) and not os.path.isdir(self.url)


class Remote(Folder):
    """A prefix in an object store, or anything else that fsspec opens."""

    _hides_absence = False

    def _at(self, key: str = "") -> tuple[Any, str]:
        root = self.location.path
        return self.location.fs, f"{root}/{key}" if key else root

    def get_many(self, keys: Sequence[str]) -> list[bytes | None]:
        with self.explaining_errors("read"):
            system, root = self._at()
            whole = [None] * len(keys)
            found = system.cat_ranges(
                [f"{root}/{k}" for k in keys], whole, whole, on_error="return"
            )
            self._raise_unless_absent(
                {
                    k: item
                    for k, item in zip(keys, found, strict=True)
                    if isinstance(item, Exception)
                }
            )
        return [None if isinstance(item, Exception) else item for item in found]

    def get_part(self, key: str, start: int, stop: int | None) -> bytes | None:
        with self.explaining_errors("read"):
            system, path = self._at(key)
            try:
                return bytes(system.cat_file(path, start=start, end=stop))
            except Exception as error:
                failure = error
            self._raise_unless_absent({key: failure})
        return None

    def _raise_unless_absent(self, errors: Mapping[str, Exception]) -> None:
        """A denial means absence only if the server denies what it lacks, and still lets us in."""
        denied = [key for key, error in errors.items() if is_denied(error)]
        for key, error in errors.items():
            # Some versions of fsspec raise KeyError for what a zip file lacks.
            if is_outage(error) or not (key in denied or isinstance(error, (*_ABSENT, KeyError))):
                raise error
        if denied:
            self._hides_absence = self._hides_absence or hides_absence(*self._at(denied[0]))
            if not (self._hides_absence and self._lets_us_in()):
                raise errors[denied[0]]

    def _lets_us_in(self) -> bool:
        system, root = self._at()
        if any(system.isfile(f"{root}/{name}") for name in ZARR_MARKERS):
            return True
        try:
            system.ls(root)
        except Exception as error:
            if not isinstance(error, FileNotFoundError) and not is_denied(error):
                raise
            return not is_denied(error) and not self.location.web
        return True

    def _prepare(self, paths: Sequence[str]) -> None:
        """Make parent folders where there are such things. Object stores are all asynchronous."""
        system, _ = self._at()
        if not system.async_impl:
            for parent in {path.rpartition("/")[0] for path in paths}:
                system.makedirs(parent, exist_ok=True)

    def put(self, files: Mapping[str, bytes]) -> None:
        with self.explaining_errors("write to"):
            system, root = self._at()
            paths = {f"{root}/{key}": content for key, content in files.items()}
            self._prepare(list(paths))
            if paths:
                system.pipe(paths)

    def create(self, key: str, content: bytes) -> bool:
        if self.get(key) is not None:
            return False
        with self.explaining_errors("write to"):
            system, path = self._at(key)
            self._prepare([path])
            try:
                system.pipe_file(path, content, mode="create")
                return True
            except Exception as error:
                status = status_of(error)
                if isinstance(error, NotImplementedError | TypeError) or status in (400, 501):
                    system.pipe_file(path, content)
                    time.sleep(0.3)  # With no conditional writes, the later of two writers wins.
                elif not isinstance(error, FileExistsError) and status != 412:
                    raise
        return self.get(key) == content  # It is ours too if only the answer to our write was lost.

    def names(self, key: str = "") -> list[str]:
        with self.explaining_errors("read"), suppress(FileNotFoundError):
            system, path = self._at(key)
            system.invalidate_cache()
            entries = (entry.rstrip("/") for entry in system.ls(path, detail=False))
            return [entry.rpartition("/")[2] for entry in entries if entry != path]
        return []

    def remove(self, key: str = "") -> None:
        with self.explaining_errors("delete from"), suppress(FileNotFoundError):
            system, path = self._at(key)
            system.invalidate_cache()
            system.rm(path, recursive=True)

    def is_empty_prefix(self, key: str) -> bool:
        with self.explaining_errors("read"), suppress(FileNotFoundError):
            system, path = self._at(key)
            if system.info(path)["type"] == "file":
                return False
        return all(self.is_empty_prefix(f"{key}/{name}") for name in self.names(key))

    def is_file(self) -> bool:
        with self.explaining_errors("read"):
            system, path = self._at()
            system.invalidate_cache()
            with suppress(FileNotFoundError):  # Not isfile, which takes any error for a no.
                return bool(system.info(path)["type"] == "file")
        return False
