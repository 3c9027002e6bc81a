"""Where a result goes, what it may replace there, and the lock that keeps other runs out.

A store is built in place, unless that would cost a finished result or it is only a step towards a
GeoTIFF or NetCDF file. Then it is built beside the output, under a name that ends in `.partial`.
"""

import json
import os
import socket
import threading
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import psutil

from localcov.errors import LocalcovError
from localcov.io import ownership
from localcov.io.folder import STATE, Folder, machine
from localcov.io.servers import BRIEF, waiting_at_most
from localcov.io.store import stored
from localcov.metadata import keys

STORE_SUFFIX = ".zarr"
MAP_SUFFIXES = (STORE_SUFFIX, ".tif", ".tiff", ".nc")
LOCK = f"{STATE}/lock"
HEARTBEAT = f"{STATE}/pulse"
HEARTBEAT_SECONDS = 2.0
#: A run on another machine whose heartbeat stands still for this long is dead.
SILENCE_SECONDS = 12.0

# This process's leases by token: those held, with their heartbeat threads, and those ended.
_held: dict[str, tuple[threading.Event, threading.Thread]] = {}
_ended: set[str] = set()


@dataclass(frozen=True)
class Target:
    """An output, with whether it may be overwritten or resumed."""

    out: Folder
    overwrite: bool
    resume: bool
    #: Whether the result is a table, which is written in one piece.
    is_table: bool = False

    def check(self, inputs: Sequence[object]) -> None:
        """Make every check that needs no writing. ``inputs`` are never to be replaced."""
        out = self.out
        if not self.is_table and out.suffix not in MAP_SUFFIXES:
            raise LocalcovError(f"{out} names no format for a raster: end it in .zarr, .tif or .nc")
        if not out.local and {*"*?["} & {*out.url.rpartition("@")[2]}:
            remedy = "rename it, and give credentials as storage options"
            raise LocalcovError(f"the URL of an output ({out}) may not hold *, ? or [: {remedy}")
        for folder in out, out.beside(stored.PARTIAL):
            ownership.refuse_overwriting_inputs(folder, inputs, rerun=not self.is_table)
        if out.local:
            ownership.refuse_unwritable(out)
        folder = self.build_folder()
        if _is_alive(stored.read_json(folder, LOCK) or {}):
            raise _busy_error(folder)
        self.check_replaceable()

    @property
    def is_store(self) -> bool:
        return self.out.suffix == STORE_SUFFIX

    def build_folder(self) -> Folder:
        """The folder in which the store is built."""
        partial = self.out.beside(stored.PARTIAL)
        if not self.is_store:
            return partial
        if self.out.local and not os.path.ismount(self.out.url):
            finished = stored.root_attrs(self.out).get(keys.COMPLETE)
            if stored.status_of(partial) or (finished and self.overwrite):
                return partial
        return self.out

    def finished_attrs(self) -> Mapping[str, Any]:
        """The output's attributes if it is a finished result, and else none."""
        if self.is_store:
            attrs = stored.root_attrs(self.out)
            return attrs if attrs.get(keys.COMPLETE) else {}
        return (ownership.result_attrs_of(self.out.location) or {}) if self.out.is_file() else {}

    def check_replaceable(self) -> None:
        """Refuse an existing output that is not localcov's, or without overwrite or resume."""
        build_folder = self.build_folder()
        begun = stored.status_of(build_folder)
        ownership.refuse_foreign_store(build_folder)
        if self.is_store:
            ownership.refuse_foreign_store(self.out)
            exists = bool(self.finished_attrs())
        else:
            exists = self.out.is_file()
            if self.out.local and self.out.path.is_dir():
                raise LocalcovError(f"{self.out} is a folder, not a result: choose another name")
            if self.out.local and self.overwrite:
                ownership.refuse_foreign_file(self.out.url)
        if self.overwrite:
            return
        if self.resume and (self.is_table or not exists or self.finished_attrs()):
            return
        if exists:
            raise LocalcovError(f"{self.out} exists: give --overwrite to replace it")
        if begun and begun.total:
            remedy = "give --resume to finish it, or --overwrite to start again"
            raise LocalcovError(f"{build_folder} exists and is {begun}: {remedy}")

    def export(self, build_folder: Folder) -> None:
        """Turn the finished store into the GeoTIFF or NetCDF file that is the output."""
        from localcov.io.export.function import selection, write_file

        with stored.open_store(build_folder.url, storage_options=build_folder.options) as store:
            chunks = (data.encoding["preferred_chunks"] for data in store.data_vars.values())
            result = selection(store.chunk({d: n for own in chunks for d, n in own.items()}), None)
            result.attrs[keys.RECIPE] = store.attrs[keys.RECIPE]  # By which --resume knows it.
            write_file(result, self.out.location, self.overwrite)

    def publish(self, build_folder: Folder) -> None:
        """Give a finished store the output's name, and delete what only the run needed."""
        if not self.is_store:
            clear(build_folder)
            build_folder.remove()
            return
        if build_folder.url != self.out.url:
            ownership.refuse_foreign_store(self.out)
            with self.out.explaining_errors("replace"):
                if self.out.path.exists():  # It is deleted along with the run's state.
                    build_folder.remove(f"{STATE}/old")
                    self.out.path.rename(build_folder.path / STATE / "old")
                build_folder.path.rename(self.out.path)
        self.out.remove(STATE)


def clear(folder: Folder) -> None:
    """Empty a store but for the run's state. Its receipts and root go first."""
    folder.remove(stored.RECEIPTS)
    for name in (stored.ROOT_2, stored.ROOT, *folder.names()):
        if name != STATE:
            folder.remove(name)


@dataclass(frozen=True)
class Lease:
    """A run's hold on the lock file of a folder. It can be sent to workers."""

    folder: Folder
    token: str

    def is_held(self) -> bool:
        return (stored.read_json(self.folder, LOCK) or {}).get("token") == self.token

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
            if _is_running(folder, stored.read_json(folder, LOCK) or {}):
                raise _busy_error(folder)
            folder.put({LOCK: content})
            time.sleep(0.3)  # Of two runs that take over at once, the later wins.
            if not lease.is_held():
                raise _busy_error(folder)
        heartbeat.start()
        yield lease
    finally:
        lease.end()
        del _held[lease.token]
        release = threading.Thread(target=_release, args=(lease,), daemon=True)
        release.start()
        release.join(3)  # No longer, as the store's server may be what failed.


def is_being_written(folder: Folder) -> bool:
    """Whether a live run holds the folder. For another machine's, this may take SILENCE_SECONDS."""
    return bool((owner := stored.read_json(folder, LOCK)) and _is_running(folder, owner))


def _busy_error(folder: Folder) -> LocalcovError:
    owner = stored.read_json(folder, LOCK) or {}
    return LocalcovError(
        f"another run (process {owner.get('pid', '?')} on {owner.get('host', '?')}) is writing "
        f"{folder}: wait for it, stop it, or choose another output"
    )


def _is_alive(owner: Mapping[str, Any]) -> bool | None:
    """Whether the process that owns a lock lives; None if that cannot be seen from here."""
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


def _is_running(folder: Folder, owner: Mapping[str, Any]) -> bool:
    """`_is_alive`, or else whether its heartbeat goes on, which needs no agreement of clocks."""
    if (alive := _is_alive(owner)) is not None:
        return alive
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
