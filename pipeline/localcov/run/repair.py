"""Redo what is damaged in a finished store, and leave the rest alone.

The store stays marked complete meanwhile. Its record is rewritten last, so that whatever an
interrupted repair leaves is either right or still known to be damaged.
"""

import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from localcov.io.folder import Folder
from localcov.io.store import overviews, stored
from localcov.io.store.checksums import ABSENT, checksums_of, locate
from localcov.io.store.chunks import Array
from localcov.io.store.layout import Layout
from localcov.io.store.skeleton import Skeleton
from localcov.io.store.verify import Findings
from localcov.run.driver import Driver
from localcov.run.regions import Index


class Repair:
    """The repair of what ``findings`` name, in a store that ``skeleton`` describes."""

    def __init__(self, folder: Folder, skeleton: Skeleton, findings: Findings) -> None:
        self.folder, self.skeleton, self.record = folder, skeleton, findings.record
        self.layout: Layout = skeleton.layout
        self.damaged = {*findings.damaged, *findings.doubtful}
        self.record.add(dict.fromkeys(self.damaged, ABSENT))

    def tiles(self) -> list[Index]:
        """Those that gave a damaged chunk."""
        tiles, found = self.layout.tiles, set()
        lead, spatial = len(tiles.layers), len(tiles.dims)
        for factor in (1, *self.layout.live):
            for array, index in self._chunks(self.damaged, factor):
                corner = [i * size for i, size in zip(index, array.chunks, strict=True)]
                cells = (*corner[:lead], *(at * factor for at in corner[-spatial:]))
                sizes = (*tiles.thickness, *tiles.size)
                found.add(tuple(at // size for at, size in zip(cells, sizes, strict=True)))
        return sorted(found)

    def run(self, driver: Driver, attrs: Mapping[str, Any], check: Callable[[], None]) -> None:
        """``attrs`` are those that completed the store. ``check`` may refuse what was redone."""
        stale = self.damaged | driver.store_each(
            (("region", [i]) for i in self.tiles()), self.record
        )
        self._remove_strays((1, *self.layout.live))
        for factor in self.layout.late:
            calls = (("overview", factor, index) for index in sorted(self._above(stale, factor)))
            stale |= driver.store_each(calls, self.record)
            self._remove_strays((factor,))
        for files in self.skeleton.contents():
            redone = {key: content for key, content in files.items() if key in self.damaged}
            self.folder.put(redone)
            self.record.add(checksums_of(redone))
        check()
        for key, content in self.record.pages():
            if self.folder.get(key) != content:
                self.folder.put({key: content})
        if any(key.endswith((stored.ROOT, stored.ROOT_2)) for key in self.damaged):
            for files in self.skeleton.closing(attrs):
                self.folder.put(files)

    def _chunks(self, keys: Iterable[str], factor: int) -> Iterator[tuple[Array, Index]]:
        arrays = {array.path: array for array in self.layout.levels[factor].values()}
        for found in filter(None, (locate(self.record.grids, key) for key in keys)):
            if found[0].path in arrays:
                yield arrays[found[0].path], found[1]

    def _above(self, keys: set[str], factor: int) -> set[Index]:
        """The chunks of a late overview that are among ``keys``, or are made from one that is."""
        found = {index for _, index in self._chunks(keys, factor)}
        level = next(iter(self.layout.levels[factor].values()))
        sizes = (*level.chunks[:-2], *(size * overviews.STEP for size in level.chunks[-2:]))
        for array, index in self._chunks(keys, factor // overviews.STEP):
            if len(index) == len(sizes):
                axes = zip(index, array.chunks, array.shape, sizes, strict=True)
                spans = (range(i * c // s, (min(i * c + c, n) - 1) // s + 1) for i, c, n, s in axes)
                found.update(itertools.product(*spans))
        return found

    def _remove_strays(self, factors: Iterable[int]) -> None:
        """Delete what lies in the place of a chunk that has no data."""
        for factor in factors:
            for array, index in self._chunks(self.damaged, factor):
                if self.record.sums[array.path][self.record.grids[array.path].number(index)] == 0:
                    self.folder.remove("/".join((array.path, *map(str, index))))
