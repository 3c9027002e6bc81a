"""The record of a stored tile, which is written after its chunks and read to resume."""

import json
from collections import Counter
from collections.abc import Mapping

from localcov.io.folder import Folder
from localcov.io.store.checksums import Record, sealed
from localcov.io.store.stored import RECEIPTS
from localcov.io.store.verify import Tick, mismatches, receipts
from localcov.run.regions import Index
from localcov.run.tally import Tally


def receipt(index: Index, tally: Tally, checksums: Mapping[str, int]) -> dict[str, bytes]:
    """The file that vouches for a tile's files."""
    key = f"{RECEIPTS}/{'.'.join(map(str, index))}"
    return {key: sealed(json.dumps({**vars(tally), "checksums": checksums}).encode(), key)}


def read_receipts(folder: Folder, record: Record, tick: Tick) -> tuple[list[Index], Tally]:
    """The tiles that earlier runs stored and that are still whole, and their tally.

    Their checksums are added to ``record``. The receipts of the others are deleted.
    """
    done, total = [], Tally()
    for batch in receipts(folder):
        sums = (pair for found in batch.values() if found for pair in found["checksums"].items())
        damaged = set(mismatches(folder, sums, tick))
        for key, found in batch.items():
            if found is None or damaged.intersection(found["checksums"]):
                folder.remove(key)
                continue
            done.append(tuple(map(int, key.rpartition("/")[2].split("."))))
            total.add(Tally(Counter(found["counts"]), found["samples"], found["total"]))
            record.add(found["checksums"])
    return done, total
