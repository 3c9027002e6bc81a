"""Read a whole store back, and compare it with its checksums."""

import itertools
import json
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

from localcov.io.folder import Folder
from localcov.io.store import stored
from localcov.io.store.chunks import ChecksumTable, Nodes, checksum, verified_content
from localcov.io.store.layout import as_version_2
from localcov.metadata import keys

_THREADS, _FILES_PER_TICK, _RECEIPTS_AT_ONCE = 32, 256, 1024

#: Is called now and then, and may raise to stop the work.
Tick = Callable[[], object]


@dataclass
class Verification:
    """How many chunks were checked, and the keys of the missing, changed or stray files."""

    checked: int = 0
    damaged: list[str] = field(default_factory=list)
    #: Chunks that cannot be checked, since their page of checksums is damaged.
    doubtful: list[str] = field(default_factory=list)
    record: ChecksumTable = field(default_factory=lambda: ChecksumTable({}))

    def check(self, folder: Folder, sums: Mapping[str, int], tick: Tick) -> None:
        self.checked += len(sums)
        self.damaged += mismatches(folder, sums.items(), tick)


def verify(folder: Folder, tick: Tick = bool) -> Verification | None:
    """Check all that a store holds so far. None if it records no checksums."""
    attrs = stored.root_attrs(folder)
    if attrs.get(keys.FORMAT) == 1:
        return None
    if not attrs.get(keys.COMPLETE):
        return _verify_unfinished(folder, tick)
    try:
        nodes = stored.recorded_nodes(folder)
    except stored.Damaged:
        return Verification(damaged=[stored.ROOT])
    return verify_arrays(folder, nodes, tick) if nodes else None


def verify_arrays(folder: Folder, nodes: Nodes, tick: Tick) -> Verification:
    """Check the metadata and every chunk of these arrays of a finished store."""
    found = Verification(record=ChecksumTable(nodes))
    found.damaged += _damaged_metadata(folder, nodes)
    for grid in found.record.grids.values():
        for page in grid.pages:
            sums = grid.unpack(page, folder.get(grid.page_key(page)))
            if sums is None:
                found.damaged.append(grid.page_key(page))
                found.doubtful += grid.keys(page)
            else:
                found.record.on_page(grid, page)[:] = sums
                found.check(folder, dict(zip(grid.keys(page), sums.tolist(), strict=True)), tick)
    return found


def mismatches(folder: Folder, expected: Iterable[tuple[str, int]], tick: Tick) -> list[str]:
    """The keys whose files do not have the expected checksum. Few files are held at a time."""

    def is_wrong(key: str, recorded: int) -> bool:
        # It may have been damaged only on its way here, so it is read again.
        return all(checksum(folder.get(key)) != recorded for _ in range(2))

    found, pairs = list[str](), iter(expected)
    with ThreadPoolExecutor(_THREADS) as pool:
        while batch := dict(itertools.islice(pairs, _FILES_PER_TICK)):
            found += itertools.compress(batch, pool.map(is_wrong, batch, batch.values()))
            tick()
    return found


def receipts(folder: Folder) -> Iterator[dict[str, dict[str, Any] | None]]:
    """Batches of an unfinished store's receipts by their keys. A damaged one is None."""
    names = (name for name in folder.names(stored.RECEIPTS) if name.replace(".", "").isdigit())
    while batch := [f"{stored.RECEIPTS}/{n}" for n in itertools.islice(names, _RECEIPTS_AT_ONCE)]:
        contents = map(verified_content, folder.get_many(batch), batch)
        yield {key: json.loads(text or "null") for key, text in zip(batch, contents, strict=True)}


def _verify_unfinished(folder: Folder, tick: Tick) -> Verification:
    """Check an unfinished store's first files, and each tile against its receipt."""
    found = Verification()
    first = verified_content(folder.get(stored.FIRST_FILES), stored.FIRST_FILES)
    found.check(folder, json.loads(first or "{}"), tick)
    for batch in receipts(folder):
        found.damaged += [key for key, receipt in batch.items() if receipt is None]
        sums = (receipt["checksums"] for receipt in batch.values() if receipt is not None)
        found.check(folder, {key: own[key] for own in sums for key in own}, tick)
    return found


def _damaged_metadata(folder: Folder, nodes: Nodes) -> Iterator[str]:
    """The keys of metadata files that disagree with their copies in the store."""
    for path, node in nodes.items():
        own = stored.read_json(folder, f"{path}/{stored.ROOT}") or {}
        parts = [part for part in node if part != "consolidated_metadata"]
        if not all(_agree(own.get(part), node[part], part == "attributes") for part in parts):
            yield f"{path}/{stored.ROOT}"
    attrs = stored.root_attrs(folder)
    for name in stored.recipe_in(attrs).get("variables", ()):
        if name not in nodes:
            yield f"{name}/{stored.ROOT}"
    expected = as_version_2(attrs, nodes)["metadata"]
    copy = (stored.read_json(folder, stored.ROOT_2) or {}).get("metadata", {})
    if not all(_agree(copy.get(key), it, key.endswith(".zattrs")) for key, it in expected.items()):
        yield stored.ROOT_2


def _agree(one: Any, other: Any, attributes: bool) -> bool:
    """Whether two copies of metadata agree. ``attributes`` that only one has do not count."""
    if attributes and isinstance(one, Mapping) and isinstance(other, Mapping):
        shared = one.keys() & other.keys()
        one, other = ({key: each[key] for key in shared} for each in (one, other))
    return json.dumps(one, sort_keys=True) == json.dumps(other, sort_keys=True)
