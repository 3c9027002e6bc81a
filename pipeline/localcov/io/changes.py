"""Notice that an input was replaced or edited while it was being read."""

from __future__ import annotations

import itertools
import os
import socket
import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from numpy.typing import NDArray

from localcov.errors import LocalcovError
from localcov.io.location import Changed, Location
from localcov.io.retries import is_outage

#: No more files and folders of a store are looked at.
MOST_STAMPS = 4096
#: Up to this many files behind one raster are all looked at after each read.
_FEW = 64


class Seen(NamedTuple):
    """A file on a disk, as it was at one time."""

    path: str
    status: os.stat_result
    host: str
    when: float

    @classmethod
    def now(cls, path: str) -> Seen:
        return cls(path, os.stat(path), socket.gethostname(), time.time())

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
class Stamped:
    """Many files, such as the chunks of a store, by a text that changes when any of them does."""

    shown: str
    stamp: Callable[[], object] = field(repr=False)
    was: object = field(repr=False)

    def refuse_if_changed(self) -> None:
        if self.stamp() != self.was:
            raise Changed.of(self.shown)


Witness = Seen | Stamped | Location


def witness(location: Location) -> Witness:
    """What can tell later whether the file or folder at ``location`` is as it is now."""
    if not location.local:
        location.is_file()  # From then on it remembers what the server said.
        return location
    if os.path.isdir(location.url):
        stamp = partial(folder_stamps, location.url)
        return Stamped(location.url, stamp, stamp())
    return Seen.now(location.url)


@dataclass(frozen=True, eq=False)
class Watched:
    """A reader that gives values only if its files are, after the read, still those it opened."""

    read: Callable[[Any], NDArray[Any]]
    each_time: tuple[Witness, ...]
    #: What takes too long for that, and is looked at before a result is marked complete.
    at_the_end: tuple[Witness, ...] = ()

    @classmethod
    def of(
        cls, read: Callable[[Any], NDArray[Any]], location: Location, files: Iterable[str]
    ) -> Watched:
        """For a raster that is opened by the file at ``location``, and read from ``files``."""
        if not location.local:
            return cls(read, (location,) if location.is_read_in_parts else ())
        paths = filter(os.path.isfile, dict.fromkeys((location.url, *files)))
        seen = tuple(map(Seen.now, paths))
        return cls(read, seen) if len(seen) <= _FEW else cls(read, seen[:1], seen[1:])

    def __call__(self, box: Any) -> NDArray[Any]:
        try:
            values = self.read(box)
        except Exception as error:
            if not is_outage(error):  # A change would be the better explanation.
                refuse_changed(self.each_time)
            raise
        refuse_changed(self.each_time)
        return values


def refuse_changed(witnesses: Iterable[Witness]) -> None:
    for each in witnesses:
        each.refuse_if_changed()


def folder_stamps(folder: str) -> list[tuple[str, int, int]]:
    """Name, size and time of what is in a folder, from the top down.

    Zarr writes a chunk under another name first, which changes the time of its folder.
    """

    def walk() -> Iterator[tuple[str, int, int]]:
        folders = deque([folder])
        while folders:
            with os.scandir(folders.popleft()) as listing:
                entries = sorted(itertools.islice(listing, MOST_STAMPS), key=lambda e: e.name)
            for entry in entries:
                status = entry.stat()
                yield entry.name, status.st_size, status.st_mtime_ns
                if entry.is_dir():
                    folders.append(entry.path)

    return list(itertools.islice(walk(), MOST_STAMPS))
