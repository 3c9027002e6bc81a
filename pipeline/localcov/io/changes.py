"""Notice that an input was replaced or edited while it was being read."""

import itertools
import os
import socket
import time
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

from localcov.errors import LocalcovError
from localcov.io.location import Changed, Location
from localcov.io.servers import is_outage
from localcov.numerics import Array

#: A store's fingerprint takes in at most this many of its files and folders.
MOST_STAMPS = 4096
#: If a raster has more files than this, only the first is checked after each read.
_MOST_CHECKED = 64


class FileFingerprint:
    """The size, inode and times of a file on a disk, with which machine saw them and when."""

    def __init__(self, path: str) -> None:
        self.path, self.status = path, os.stat(path)
        self.host, self.when = socket.gethostname(), time.time()

    def refuse_if_changed(self) -> None:
        try:
            now, was = os.stat(self.path), self.status
        except FileNotFoundError:
            raise LocalcovError(f"cannot read {self.path}: it is gone, so put it back") from None
        replaced = now.st_ino != was.st_ino and now.st_ctime_ns != was.st_ctime_ns
        touched = replaced or now.st_mtime_ns != was.st_mtime_ns
        # Each machine may have a copy of its own, made before the run.
        copy = touched and self.host != socket.gethostname() and now.st_ctime < self.when
        if now.st_size != was.st_size or (touched and not copy):
            raise Changed.of(self.path)


@dataclass(frozen=True)
class FolderFingerprint:
    """The state of many files, such as a store's chunks: ``stamp()`` gave ``was`` on opening."""

    shown: str
    stamp: Callable[[], object] = field(repr=False)
    was: object = field(repr=False)

    def refuse_if_changed(self) -> None:
        if self.stamp() != self.was:
            raise Changed.of(self.shown)


#: Each has `refuse_if_changed`. A remote location keeps what its server first said of it.
Fingerprint = FileFingerprint | FolderFingerprint | Location


def fingerprint_of(location: Location) -> Fingerprint:
    """Record the state of a file or folder, to tell later whether it has changed."""
    if not location.local:
        location.is_file()  # From then on it remembers what the server said.
        return location
    if os.path.isdir(location.url):
        stamp = partial(folder_stamps, location.url)
        return FolderFingerprint(location.url, stamp, stamp())
    return FileFingerprint(location.url)


@dataclass(frozen=True, eq=False)
class CheckedReader:
    """A reader that checks after each read that its files have not changed since opening."""

    read: Callable[[Any], Array]
    after_each_read: tuple[Fingerprint, ...]
    #: Those that are too slow for that. They are checked before a result is marked complete.
    at_the_end: tuple[Fingerprint, ...] = ()

    @classmethod
    def of(cls, read: Callable[[Any], Array], location: Location, files: Iterable[str]) -> Self:
        """For a raster that is opened by the file at ``location``, and read from ``files``."""
        if not location.local:
            # Otherwise it is read from an archive, or from a copy in memory.
            from_server = "::" not in location.url and location.serves_ranges
            return cls(read, (location,) if from_server else ())
        paths = filter(os.path.isfile, dict.fromkeys((location.url, *files)))
        found = tuple(map(FileFingerprint, paths))
        return cls(read, found) if len(found) <= _MOST_CHECKED else cls(read, found[:1], found[1:])

    def __call__(self, box: Any) -> Array:
        try:
            values = self.read(box)
        except Exception as error:
            if not is_outage(error):  # A change would be the better explanation.
                refuse_changed(self.after_each_read)
            raise
        refuse_changed(self.after_each_read)
        return values


def refuse_changed(fingerprints: Iterable[Fingerprint]) -> None:
    for each in fingerprints:
        each.refuse_if_changed()


def folder_stamps(folder: str) -> list[tuple[str, int, int]]:
    """Name, size and time of what is in a folder, from the top down."""
    found: list[tuple[str, int, int]] = []
    folders = deque([folder])
    while folders and len(found) < MOST_STAMPS:
        with os.scandir(folders.popleft()) as listing:
            entries = sorted(itertools.islice(listing, MOST_STAMPS), key=lambda entry: entry.name)
        entries = entries[: MOST_STAMPS - len(found)]
        # Zarr writes a chunk under another name first, which changes the time of its folder.
        found += [(each.name, each.stat().st_size, each.stat().st_mtime_ns) for each in entries]
        folders += [each.path for each in entries if each.is_dir()]
    return found
