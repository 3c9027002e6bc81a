"""Clear the folder in which a store is built, and lay its first files."""

import json

from localcov.io.folder import STATE, Folder
from localcov.io.store import stored
from localcov.io.store.checksums import Record, checksums_of, sealed
from localcov.io.store.skeleton import Skeleton
from localcov.run.plan import Plan


def clear(folder: Folder) -> None:
    """Empty a store but for the run's state. From the first step on it passes for no result."""
    folder.remove(stored.RECEIPTS)
    for name in (stored.ROOT_2, stored.ROOT, *folder.names()):
        if name != STATE:
            folder.remove(name)


def delete(folder: Folder) -> None:
    clear(folder)
    folder.remove()


def make_room(folder: Folder, plan: Plan, skeleton: Skeleton) -> None:
    names = {key.partition("/")[0] for key in skeleton.files} | {*folder.names()}
    described = {"total": plan.layout.tiles.total, "names": sorted(names)}
    folder.put({stored.PLAN: json.dumps(described).encode()})
    clear(folder)
    folder.put({stored.PLAN: json.dumps(described | {"chunk": plan.chunk}).encode()})


def put_first_files(folder: Folder, skeleton: Skeleton, record: Record) -> None:
    """Write metadata and coordinates. A resumed run does so again, which mends any damage."""
    checksums: dict[str, int] = {}
    for files in skeleton.opening():
        folder.put(files)
        checksums |= checksums_of(files)
    record.add(checksums)
    folder.put({stored.FIRST_FILES: sealed(json.dumps(checksums).encode(), stored.FIRST_FILES)})
