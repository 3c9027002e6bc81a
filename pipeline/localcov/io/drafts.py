"""Hidden folders in which a file is written before it is renamed into place."""

import hashlib
import os
import re
import shutil
import socket
import tempfile
import time
from contextlib import suppress
from pathlib import Path

import psutil

#: A draft from another machine is abandoned once nothing in it has changed for this long.
ABANDONED_SECONDS = 24 * 3600
_NAME = re.compile(r"\.localcov-(?:([0-9a-f]{8})-(\d+)-)?\w{8}\.partial")


def machine() -> str:
    """A name for the set of processes that this one can see: containers may share a host name."""
    try:
        with open("/proc/sys/kernel/random/boot_id") as file:
            return f"{file.read().strip()} {os.readlink('/proc/self/ns/pid')}"
    except OSError:
        return socket.gethostname()


def draft_folder(parent: Path) -> "tempfile.TemporaryDirectory[str]":
    """A new folder in ``parent``, named after this process. Those of dead ones are deleted."""
    here = hashlib.sha256(machine().encode()).hexdigest()[:8]
    for folder in parent.glob(".localcov-*.partial"):
        with suppress(OSError, psutil.Error):
            if (found := _NAME.fullmatch(folder.name)) and (
                _has_ended(int(found[2])) if found[1] == here else _is_old(folder)
            ):
                shutil.rmtree(folder)
    return tempfile.TemporaryDirectory(".partial", f".localcov-{here}-{os.getpid()}-", parent)


def _has_ended(pid: int) -> bool:
    return not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def _is_old(folder: Path) -> bool:
    newest = max(path.stat().st_mtime for path in (folder, *folder.iterdir()))
    return time.time() - newest > ABANDONED_SECONDS
