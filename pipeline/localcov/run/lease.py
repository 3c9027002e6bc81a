"""The lock that lets only one run at a time write an output.

A run owns the store's lock file, and keeps rewriting a heartbeat file beside it. Whether another
run is alive is asked of the operating system if it began on this machine, and is otherwise seen
from its heartbeat, which needs no agreement between clocks. Tasks check the lock before each tile,
so a run that was wrongly taken for dead stops writing.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import psutil

from localcov.errors import LocalcovError
from localcov.io.drafts import machine
from localcov.io.folder import STATE, Folder
from localcov.io.retries import BRIEF, waiting_at_most
from localcov.io.store.stored import read_json

LOCK = f"{STATE}/lock"
HEARTBEAT = f"{STATE}/pulse"
HEARTBEAT_SECONDS = 2.0
#: A run on another machine whose heartbeat stands still for this long is dead.
SILENCE_SECONDS = 12.0

# This process's leases by token: those held, with their heartbeat threads, and those ended.
_held: dict[str, tuple[threading.Event, threading.Thread]] = {}
_ended: set[str] = set()


@dataclass(frozen=True)
class Lease:
    """A run's hold on the lock of a folder. It can be sent to workers."""

    folder: Folder
    token: str

    def is_held(self) -> bool:
        return (read_json(self.folder, LOCK) or {}).get("token") == self.token

    def check(self) -> None:
        """Raise an error if the lease has ended, or another run has the lock."""
        if self.token in _ended or not self.is_held():
            raise LocalcovError(
                f"this run no longer holds {self.folder}: another run took it over, it was "
                "deleted, or a worker cannot see it"
            )

    def end(self) -> None:
        """Stop the heartbeat, and make this process's tasks stop at their next tile."""
        _ended.add(self.token)
        if self.token in _held:
            stop, heartbeat = _held[self.token]
            stop.set()
            if heartbeat.is_alive():
                heartbeat.join(3)


@contextmanager
def leased(folder: Folder) -> Iterator[Lease]:
    """Hold ``folder``, taking it over from a dead run and refusing it if a live one has it."""
    lease = Lease(folder, uuid.uuid4().hex)
    process = psutil.Process()
    owner = {"token": lease.token, "pid": process.pid, "began": process.create_time()}
    content = json.dumps(owner | {"host": socket.gethostname(), "machine": machine()}).encode()
    stop = threading.Event()
    heartbeat = threading.Thread(target=_write_heartbeats, args=(lease, stop), daemon=True)
    _held[lease.token] = stop, heartbeat
    try:
        if not folder.create(LOCK, content):
            _take_over(lease, content)
        heartbeat.start()
        yield lease
    finally:
        lease.end()
        del _held[lease.token]
        _with_timeout(lambda: _release(lease))


def refuse_if_busy(folder: Folder) -> None:
    """Refuse a folder that a run on this machine is writing."""
    owner = read_json(folder, LOCK)
    if owner and _is_alive(owner):
        raise _busy_error(folder, owner)


def is_being_written(folder: Folder) -> bool:
    """Whether a live run holds the folder. For another machine's, this may take SILENCE_SECONDS."""
    owner = read_json(folder, LOCK)
    alive = _is_alive(owner) if owner else False
    return _has_heartbeat(folder) if alive is None else alive


def _take_over(lease: Lease, content: bytes) -> None:
    folder = lease.folder
    owner = read_json(folder, LOCK) or {}
    alive = _is_alive(owner)
    if alive or (alive is None and _has_heartbeat(folder)):
        raise _busy_error(folder, read_json(folder, LOCK) or owner)
    folder.put({LOCK: content})
    time.sleep(0.3)  # Of two runs that take over at once, the later wins.
    if not lease.is_held():
        raise _busy_error(folder, read_json(folder, LOCK) or {})


def _busy_error(folder: Folder, owner: Mapping[str, Any]) -> LocalcovError:
    return LocalcovError(
        f"another run (process {owner.get('pid', '?')} on {owner.get('host', '?')}) is writing "
        f"{folder}: wait for it, stop it, or choose another output"
    )


def _is_alive(owner: Mapping[str, Any]) -> bool | None:
    """Whether the owner of a lock still runs; None if that cannot be seen from here."""
    if owner.get("machine") != machine():
        return None
    if owner["pid"] == os.getpid():
        return owner["token"] in _held
    try:
        process = psutil.Process(owner["pid"])
        same = abs(process.create_time() - owner["began"]) < 2
        return bool(same and process.status() != psutil.STATUS_ZOMBIE)
    except psutil.NoSuchProcess:
        return False
    except psutil.AccessDenied:
        return None


def _has_heartbeat(folder: Folder) -> bool:
    """Whether the lock or the heartbeat file changes within SILENCE_SECONDS."""
    before, deadline = folder.get_many([LOCK, HEARTBEAT]), time.monotonic() + SILENCE_SECONDS
    while time.monotonic() < deadline:
        time.sleep(HEARTBEAT_SECONDS / 4)
        if folder.get_many([LOCK, HEARTBEAT]) != before:
            return True
    return False


def _write_heartbeats(lease: Lease, stop: threading.Event) -> None:
    while not stop.wait(HEARTBEAT_SECONDS):
        with suppress(LocalcovError), waiting_at_most(0):
            if lease.is_held():
                lease.folder.put({HEARTBEAT: uuid.uuid4().hex.encode()})


def _release(lease: Lease) -> None:
    with suppress(LocalcovError), waiting_at_most(BRIEF):
        if lease.is_held():
            lease.folder.remove(LOCK)


def _with_timeout(action: Callable[[], None]) -> None:
    """Run ``action``, but wait only 3 seconds: the store's server may be what failed."""
    thread = threading.Thread(target=action, daemon=True)
    thread.start()
    thread.join(3)
