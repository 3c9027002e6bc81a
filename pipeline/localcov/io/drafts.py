"""Drafts: an output is written in a hidden folder, read back, and only then renamed into place."""

import errno
import hashlib
import os
import re
import shutil
import socket
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import psutil

from localcov.io.location import Location

#: A draft from another machine is abandoned once nothing in it has changed for this long.
ABANDONED_SECONDS = 24 * 3600
#: A disk with fewer bytes free than this is taken for the cause of a failure to write.
_FULL = 2**20
_NAME = re.compile(r"\.localcov-(?:([0-9a-f]{8})-(\d+)-)?\w{8}\.partial")


def machine() -> str:
    """A name for the set of processes that this one can see: containers may share a host name."""
    try:
        with open("/proc/sys/kernel/random/boot_id") as file:
            return f"{file.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()


@contextmanager
def draft_folder(parent: Path) -> Iterator[str]:
    """A new folder in ``parent``, named after this process. Those of dead ones are deleted."""
    here = hashlib.sha256(machine().encode()).hexdigest()[:8]
    for folder in parent.glob(".localcov-*.partial"):
        with suppress(OSError, psutil.Error):
            if (found := _NAME.fullmatch(folder.name)) and (
                _has_ended(int(found[2])) if found[1] == here else _is_old(folder)
            ):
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
    return time.time() - newest > ABANDONED_SECONDS
