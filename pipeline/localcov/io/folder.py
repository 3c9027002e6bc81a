"""Files that appear whole or not at all: those of a store's `Folder`, and single outputs.

On a disk, each is written as a hidden draft, read back, and only then renamed into place.
"""

import errno
import hashlib
import os
import re
import shutil
import socket
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, contextmanager, suppress
from contextvars import copy_context
from pathlib import Path
from typing import Any, TypeVar

import psutil

from localcov.io.location import ZARR_MARKERS, Location, without_credentials
from localcov.io.servers import Server, hides_absence, is_denied, is_outage, status_of

#: Where an unfinished store keeps the state of its run.
STATE = ".localcov"
_ABSENT = FileNotFoundError, NotADirectoryError, IsADirectoryError
#: How many requests one call may have under way at a server.
_REQUESTS_AT_ONCE = 32
#: A draft from another machine is abandoned once nothing in it has changed for this long.
_ABANDONED_SECONDS = 24 * 3600
#: A disk with fewer bytes free than this is taken for the cause of a failure to write.
_FULL = 2**20
_DRAFT_NAME = re.compile(r"\.localcov-(?:([0-9a-f]{8})-(\d+)-)?\w{8}\.partial")

Result = TypeVar("Result")


def folder_at(where: str | os.PathLike[str], options: Mapping[str, Any] | None = None) -> "Folder":
    """The folder at a path or URL. It need not exist."""
    location = Location.of(where, options)
    if location.local:
        shown = without_credentials(os.fspath(where).removeprefix("file://"))
        return Folder(Location(os.path.realpath(location.url)), shown.rstrip("/" + os.sep) or shown)
    location = Location(location.url.rstrip("/"), location.options)
    return Folder(location, str(location))


class Folder:
    """Whole files by key. Each appears whole or not at all, and no error shows a credential.

    Workers on other machines must see a folder on a disk at the same path.
    """

    def __init__(self, location: Location, shown: str) -> None:
        #: ``shown`` is for messages; ``url`` and ``options`` are for other libraries.
        self.location, self.shown = location, shown
        self.url, self.options, self.local = location.url, location.options, location.local
        self._hides_absence = False

    def __repr__(self) -> str:
        return self.shown

    @property
    def path(self) -> Path:
        return Path(self.url)

    @property
    def suffix(self) -> str:
        return os.path.splitext(self.shown)[1].lower()

    def beside(self, suffix: str) -> "Folder":
        return Folder(Location(self.url + suffix, self.options), self.shown + suffix)

    def scrub(self, text: str) -> str:
        return self.location.scrub(text)

    def explaining_errors(self, action: str) -> AbstractContextManager[None]:
        return self.location.explaining_errors(action, self.shown)

    def get(self, key: str, start: int | None = None, stop: int | None = None) -> bytes | None:
        """A file's content or a slice of it, or None if there is no such file."""
        with self.explaining_errors("read"):
            system, path = self._at(key)
            try:
                return bytes(system.cat_file(path, start=start, end=stop))
            except Exception as error:
                failure = error  # Or errors of the requests that follow would be chained to it.
            if self.local or not is_denied(failure):
                # Some versions of fsspec raise KeyError for what a zip file lacks.
                absent = isinstance(failure, (*_ABSENT, KeyError)) and not is_outage(failure)
            else:  # A denial means absence if the server denies what it lacks, yet lets us in.
                self._hides_absence = self._hides_absence or hides_absence(system, path)
                absent = self._hides_absence and self._has_access()
            if not absent:
                raise failure
        return None

    def get_many(self, keys: Sequence[str]) -> list[bytes | None]:
        with self.explaining_errors("read"):
            return self._for_each(self.get, keys)

    def put(self, files: Mapping[str, bytes]) -> None:
        with self.explaining_errors("write to"):
            self._for_each(lambda key: self._write(key, files[key]), list(files))

    def create(self, key: str, content: bytes) -> bool:
        """Write a file unless it exists, and tell whether that was done."""
        if self.get(key) is not None:
            return False
        with self.explaining_errors("write to"):
            system, path = self._at(key, make_parent=True)
            if self.local:
                return _create_on_disk(path, content)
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
        """What a subfolder holds; nothing if there is none."""
        with self.explaining_errors("read"), suppress(*_ABSENT):
            system, path = self._at(key)
            if self.local:
                return os.listdir(path)
            system.invalidate_cache()
            entries = (entry.rstrip("/") for entry in system.ls(path, detail=False))
            return [entry.rpartition("/")[2] for entry in entries if entry != path]
        return []

    def remove(self, key: str = "") -> None:
        """Delete a file or a subfolder, if it exists."""
        with self.explaining_errors("delete from"), suppress(FileNotFoundError):
            system, path = self._at(key)
            if not self.local:
                system.invalidate_cache()
                system.rm(path, recursive=True)
            elif os.path.isdir(path) and not os.path.islink(path):
                shutil.rmtree(path)
            else:
                os.unlink(path)

    def is_file(self, key: str = "") -> bool:
        with self.explaining_errors("read"), suppress(*_ABSENT):
            system, path = self._at(key)
            if self.local:
                return os.path.exists(path) and not os.path.isdir(path)
            system.invalidate_cache()
            return bool(system.info(path)["type"] == "file")  # Isfile takes a denial for a no.
        return False

    def is_empty_prefix(self, key: str) -> bool:
        """Whether this is the trace of deleted files, which some S3 servers list for a while."""
        if self.local or self.is_file(key):
            return False
        return all(self.is_empty_prefix(f"{key}/{name}") for name in self.names(key))

    def _at(self, key: str = "", make_parent: bool = False) -> tuple[Any, str]:
        """The file system, and the path by which it knows ``key``."""
        system, root = self.location.fs, self.location.path
        path = f"{root}/{key}" if key else root
        if make_parent and not isinstance(system, Server):  # An object store has no folders.
            system.makedirs(path.rpartition("/")[0], exist_ok=True)
        return system, path

    def _for_each(self, request: Callable[[str], Result], keys: Sequence[str]) -> list[Result]:
        """The results of one request for each key. Those to a server are made side by side."""
        if len(keys) < 2 or not isinstance(self.location.fs, Server):
            return [request(key) for key in keys]
        pool = ThreadPoolExecutor(_REQUESTS_AT_ONCE)
        try:  # The context holds the limit of `waiting_at_most`.
            futures = [pool.submit(copy_context().run, request, key) for key in keys]
            return [future.result() for future in futures]
        finally:
            pool.shutdown(wait=False, cancel_futures=True)

    def _write(self, key: str, content: bytes) -> None:
        """An object appears only when it is whole. On a disk, a draft is renamed to that end."""
        if not self.local:
            system, path = self._at(key, make_parent=True)
            system.pipe_file(path, content)
            return
        draft = Path(self.url, STATE, f"draft-{uuid.uuid4().hex}")
        try:
            draft.write_bytes(content)  # This fails if the store has been finished or deleted.
            require_intact(draft.read_bytes() == content)
            os.replace(draft, self._at(key, make_parent=True)[1])
        except BaseException:
            draft.unlink(missing_ok=True)
            raise

    def _has_access(self) -> bool:
        """Whether the server lets us read the store's metadata, or list it."""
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


def _create_on_disk(path: str, content: bytes) -> bool:
    try:
        with open(path, "xb") as file:
            file.write(content)
    except FileExistsError:
        return False
    except OSError:
        Path(path).unlink(missing_ok=True)
        raise
    return True


def machine() -> str:
    """A name for the set of processes that this one can see: containers may share a host name."""
    with suppress(OSError), open("/proc/sys/kernel/random/boot_id") as file:
        return f"{file.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    return socket.gethostname()


@contextmanager
def draft_folder(parent: Path) -> Iterator[str]:
    """A new folder in ``parent``, named after this process. Those of dead ones are deleted."""
    here = hashlib.sha256(machine().encode()).hexdigest()[:8]
    for folder in parent.glob(".localcov-*.partial"):
        with suppress(OSError, psutil.Error):
            found = _DRAFT_NAME.fullmatch(folder.name)
            if found and (_has_ended(int(found[2])) if found[1] == here else _is_old(folder)):
                shutil.rmtree(folder)
    with tempfile.TemporaryDirectory(".partial", f".localcov-{here}-{os.getpid()}-", parent) as new:
        try:
            yield new
        except (OSError, RuntimeError):  # GDAL, SQLite and NetCDF do not say that a disk is full.
            if shutil.disk_usage(new).free < _FULL:
                raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC)) from None
            raise


@contextmanager
def replacing(path: Path) -> Iterator[Path]:
    """Where to draft the file or folder that then replaces ``path``. A failure is one line."""
    with Location.of(path).explaining_errors("write", str(path)), draft_folder(path.parent) as made:
        yield (draft := Path(made, f"new{path.suffix}"))
        if draft.is_dir() and path.exists():
            shutil.move(path, Path(made, "old"))
        move_into_place(draft, path)


def move_into_place(draft: Path, path: Path | str) -> None:
    """Rename a draft once the disk has taken it: a network disk may only then say it is full."""
    if draft.is_file():
        with draft.open("rb+") as file:
            os.fsync(file)
    os.replace(draft, path)


def require_intact(intact: object) -> None:
    """Fail unless a draft was read back ``intact``. Some libraries are silent on a full disk."""
    if not intact:
        raise OSError("it does not read back as it was written")


def _has_ended(pid: int) -> bool:
    return not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def _is_old(folder: Path) -> bool:
    newest = max(path.stat().st_mtime for path in (folder, *folder.iterdir()))
    return time.time() - newest > _ABANDONED_SECONDS


@contextmanager
def library_errors() -> Iterator[None]:
    """Raise the errors of GDAL and NetCDF, as from a full disk, as OSError."""
    try:
        yield
    except SystemError:
        raise OSError("GDAL stopped, and gave no reason") from None
    except Exception as error:  # GDAL's have no public class.
        if isinstance(error, RuntimeError) or type(error).__module__.startswith("rasterio"):
            raise OSError(str(error)) from error
        raise
