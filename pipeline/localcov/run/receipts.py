"""The record of a stored tile, which is written after its chunks and read to resume."""

import json
import os
from collections import Counter
from collections.abc import Mapping

from localcov.io.folder import Folder, Local
from localcov.io.store.stored import RECEIPTS
from localcov.run.regions import Index
from localcov.run.tally import Tally

_BATCH = 4096


def receipt(index: Index, tally: Tally, files: Mapping[str, bytes]) -> dict[str, bytes]:
    """The file that vouches for a tile's ``files``."""
    sizes = {key: len(content) for key, content in files.items()}
    content = json.dumps({**vars(tally), "sizes": sizes})
    return {f"{RECEIPTS}/{'.'.join(map(str, index))}": content.encode()}


def read_receipts(folder: Folder) -> tuple[list[Index], Tally]:
    """The tiles that earlier runs stored, and their tally.

    A power cut can empty the files that were written last, so on a disk those are checked.
    """
    names = [name for name in folder.names(RECEIPTS) if name.replace(".", "").isdigit()]
    if isinstance(folder, Local):
        names.sort(key=lambda name: -os.path.getmtime(f"{folder.url}/{RECEIPTS}/{name}"))
    done, total = [], Tally()
    for start in range(0, len(names), _BATCH):
        batch = names[start : start + _BATCH]
        contents = folder.get_many([f"{RECEIPTS}/{name}" for name in batch])
        for name, content in zip(batch, contents, strict=True):
            try:
                found = json.loads(content or b"")
            except ValueError:
                continue
            if start or not isinstance(folder, Local) or _are_whole(folder, found["sizes"]):
                done.append(tuple(map(int, name.split("."))))
                total.add(Tally(Counter(found["counts"]), found["samples"], found["total"]))
    return done, total


def _are_whole(folder: Local, sizes: Mapping[str, int]) -> bool:
    try:
        return all((folder.path / key).stat().st_size == size for key, size in sizes.items())
    except OSError:
        return False
