"""Build a store: begin, resume or repair it, and mark it complete.

A run goes on only with a store of the same recipe. The receipts of an unfinished store tell which
tiles are done, and the checksums of a finished one tell what is damaged.
"""

import itertools
import json
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from localcov._version import __version__
from localcov.errors import LocalcovError
from localcov.io.changes import refuse_changed
from localcov.io.folder import STATE, Folder
from localcov.io.location import Changed
from localcov.io.progress import duration
from localcov.io.servers import BRIEF, Outage, waiting_at_most
from localcov.io.store import overviews, stored
from localcov.io.store.chunks import ABSENT, ChecksumTable, StoredArray, checksums_of, locate
from localcov.io.store.layout import StoreMetadata
from localcov.io.store.verify import Verification, mismatches, receipts, verify, verify_arrays
from localcov.metadata import keys
from localcov.rasters.overlap import RasterJob
from localcov.run.executors import Call, Executor
from localcov.run.plan import Plan
from localcov.run.recipe import VERSION, cannot_resume, change_since, difference, input_fingerprints
from localcov.run.sizing import Index, RegionQueue
from localcov.run.target import Lease, Target, clear, leased
from localcov.run.tasks import Statistics, Tasks, Writer


class BuildResult(NamedTuple):
    """A store's summary, the tiles kept from before (None for all), and its files repaired."""

    summary: Mapping[str, Any]
    kept: int | None = None
    repaired: int = 0

    def heading(self, result: xr.Dataset, target: Target, seconds: float) -> str:
        """The first line of the summary, which says what was done."""
        if self.repaired and target.is_store:
            files = f"{self.repaired:,} damaged file{'s' * (self.repaired > 1)}"
            return f"Repaired {target.out}, which had {files}, in {duration(seconds)}."
        if self.kept is None and (target.is_store or not self.summary):
            return f"{target.out} is complete already."
        shape = " x ".join(f"{size:,}" for size in result[self.summary["variable"]].shape)
        kept = f", keeping {self.kept:,} chunks from before" if self.kept else ""
        return f"Wrote {target.out} ({shape} cells) in {duration(seconds)}{kept}."


@dataclass(frozen=True)
class Run:
    """A result that is to be stored. It decides what is left to do at the target."""

    result: xr.Dataset
    job: RasterJob | None
    recipe: Mapping[str, Any]
    target: Target
    executor: Executor

    def build(self) -> BuildResult:
        """Store the result. An output that is no store is made from one."""
        target, folder, damage = self.target, self.target.build_folder(), None
        if target.resume and (attrs := self._attrs_if_finished(folder)):
            # This needs no lease, so the output may be one that cannot be written.
            damage = verify(target.out, self.executor.tick) if target.is_store else None
            if not (damage and damage.damaged):
                return BuildResult(json.loads(attrs.get(keys.SUMMARY, "{}")))
            if target.overwrite and stored.recipe_in(attrs).get(VERSION) != __version__:
                return replace(self, target=replace(target, resume=False)).build()
            _require_this_version(target.out, attrs, "is damaged")
            folder = target.out
        with leased(folder) as lease:
            try:
                target.check_replaceable()
                built = self._repair(lease, damage) if damage else self._finish(lease)
                if not target.is_store:
                    target.export(folder)
            except BaseException as error:
                if isinstance(error, Outage) or _clean_up(lease):
                    _advise_resuming(error, folder)
                raise
            lease.end()
            target.publish(folder)
        return built

    def _attrs_if_finished(self, build_folder: Folder) -> Mapping[str, Any] | None:
        """The output's attributes, if it is finished, has this recipe and is not being replaced."""
        target = self.target
        replacing = build_folder.url != target.out.url and stored.status_of(build_folder)
        if replacing and (target.is_store or target.overwrite):
            return None
        if not (attrs := target.finished_attrs()):
            return None
        if changed := change_since(stored.recipe_in(attrs), self.recipe, self.result, self.job):
            if target.overwrite:
                return None
            if replacing or not stored.recipe_in(attrs):
                raise LocalcovError(f"{target.out} exists: give --overwrite to replace it")
            raise cannot_resume(target.out, changed)
        if target.is_store and target.out.names(STATE):
            with leased(target.out):  # A run was killed as it tidied up, or as it repaired.
                target.out.remove(STATE)
        return attrs

    def _finish(self, lease: Lease) -> BuildResult:
        """Bring the store to completion, from wherever it stands."""
        folder, attrs = lease.folder, stored.root_attrs(lease.folder)
        complete, chunk = bool(attrs.get(keys.COMPLETE)), None
        changed = difference(stored.recipe_in(attrs), self.recipe)
        if self.target.resume and complete and not changed:
            if (damage := verify(folder, self.executor.tick)) and damage.damaged:
                return self._repair(lease, damage)
            return BuildResult(json.loads(attrs[keys.SUMMARY]))
        if self.target.resume and attrs and not complete:
            _require_this_version(folder, attrs, "is unfinished")
            chunk = (stored.read_json(folder, stored.PLAN) or {}).get("chunk")
            if not changed and chunk and self.job and self.job.chunk not in (None, chunk[0]):
                changed = f"chunk was {chunk[0]} and is now {self.job.chunk}"
        if self.target.resume and attrs and changed and not (complete and self.target.overwrite):
            raise cannot_resume(folder, changed)
        return _Builder(self, lease, chunk).compute(resuming=bool(chunk), replacing=complete)

    def _repair(self, lease: Lease, damage: Verification) -> BuildResult:
        attrs = stored.root_attrs(lease.folder)
        return _Builder(self, lease, attrs.get(keys.TILING)).repair(damage, attrs[keys.SUMMARY])


def _require_this_version(folder: Folder, attrs: Mapping[str, Any], state: str) -> None:
    if stored.recipe_in(attrs).get(VERSION) != __version__:
        raise LocalcovError(
            f"{folder} {state}, and is the work of localcov {attrs.get(keys.VERSION)}: use "
            "that version to --resume it, or start again with --overwrite and no --resume"
        )


def _clean_up(lease: Lease) -> bool:
    """Tidy up after a failure, and return whether the store holds work worth resuming."""
    folder = lease.folder
    with suppress(LocalcovError), waiting_at_most(BRIEF):
        lease.end()
        if not lease.is_held():
            return False
        if folder.names(stored.RECEIPTS):
            return True
        if stored.root_attrs(folder).get(keys.COMPLETE):
            folder.remove(STATE)
        elif stored.read_json(folder, stored.PLAN) or folder.names() == [STATE]:
            clear(folder)
            folder.remove()
    return False


def _advise_resuming(error: BaseException, folder: Folder) -> None:
    advice = f"What is done is kept in {folder}: run again with --resume to finish"
    if isinstance(error, KeyboardInterrupt):
        error.add_note(advice)
    elif isinstance(error, LocalcovError) and "--resume" not in str(error):
        error.args = (f"{error}. {advice}",)


class _Builder:
    """Fills or repairs the store that a run holds. ``chunk`` is an earlier run's `Plan.chunk`."""

    def __init__(self, run: Run, lease: Lease, chunk: list[int] | None) -> None:
        """Plan the run, and check that the workers can reach its files and hold its chunks."""
        self.executor, self.lease, self.folder = run.executor, lease, lease.folder
        capacity, is_store = self.executor.capacity(), run.target.is_store
        with self.executor.explaining_errors():
            plan = Plan.of(run.result, run.job, capacity, chunk=chunk, with_overviews=is_store)
        self.plan, self.layout = plan, plan.layout
        result = plan.result.assign_attrs({keys.RECIPE: json.dumps(run.recipe)})
        self.metadata = StoreMetadata(result, plan.layout)
        self.tasks = Tasks(plan.work, Writer(plan.layout, lease.folder, lease))
        self.executor.check_access(lease, plan.inputs)
        plan.check_memory(capacity)
        self.record = ChecksumTable(self.metadata.nodes)
        self.inputs = list(input_fingerprints(plan.inputs))

    def compute(self, resuming: bool, replacing: bool) -> BuildResult:
        """Store the tiles that are not done, then the overviews, and mark the store complete."""
        folder, tiles, statistics = self.folder, self.layout.tiles, Statistics()
        done = list(self._tiles_with_receipts(statistics)) if resuming else []
        self.plan.check_disk(folder, 1 - len(done) / tiles.total)
        with self.executor.running(self.tasks):
            if replacing:  # The old result must go first, so be sure that a tile computes.
                self.executor.try_region([tuple(count // 2 for count in tiles.counts)])
            if not resuming:
                self._clear_for_plan()
            self._put_first_files()
            regions = RegionQueue(tiles, self.plan.regions, done)
            for outcome in self.executor.run_regions(regions, tiles.total):
                statistics.add(outcome.statistics)
                self.record.add(outcome.checksums)
            for factor in self.layout.deferred:  # Each is made from the one before.
                chunks = np.ndindex(*self.layout.first(factor).counts)
                self._store(("overview", factor, index) for index in chunks)
        self.lease.check()
        try:
            refuse_changed(self.inputs)
        except Changed:
            folder.remove(stored.RECEIPTS)  # There is no telling which tiles saw the change.
            raise
        pages = self.record.pages()
        while batch := dict(itertools.islice(pages, 256)):
            folder.put(batch)
        summary = statistics.summary(self.layout)
        self._mark_complete(json.dumps(summary))
        return BuildResult(summary, len(done))

    def _tiles_with_receipts(self, statistics: Statistics) -> Iterator[Index]:
        """The whole tiles of earlier runs, which are added to ``statistics`` and to the record."""
        for batch in receipts(self.folder):
            sums = (pair for each in batch.values() if each for pair in each["checksums"].items())
            damaged = set(mismatches(self.folder, sums, self.executor.tick))
            for key, each in batch.items():
                if each is None or damaged.intersection(each["checksums"]):
                    self.folder.remove(key)  # The receipt, so that the tile counts as not done.
                    continue
                statistics.add(Statistics(Counter(each["counts"]), each["samples"], each["total"]))
                self.record.add(each["checksums"])
                yield tuple(map(int, key.rpartition("/")[2].split(".")))

    def _clear_for_plan(self) -> None:
        """Empty the store, and record the plan in it."""
        names = {key.partition("/")[0] for key in self.metadata.files} | {*self.folder.names()}
        described = {"total": self.layout.tiles.total, "names": sorted(names)}
        # The names go first, so that a folder that is half cleared is still known to be localcov's.
        self.folder.put({stored.PLAN: json.dumps(described).encode()})
        clear(self.folder)
        self.folder.put({stored.PLAN: json.dumps(described | {"chunk": self.plan.chunk}).encode()})

    def _put_first_files(self) -> None:
        """Write metadata and coordinates. A resumed run does so again, which mends any damage."""
        checksums: dict[str, int] = {}
        for files in self.metadata.first_files():
            self.folder.put(files)
            checksums |= checksums_of(files)
        self.record.add(checksums)
        self.tasks.writer.put_record(stored.FIRST_FILES, checksums)

    def _store(self, calls: Iterator[Call]) -> set[str]:
        """Run ``calls``, and return the keys of the chunks whose checksums have changed."""
        return {key for one in self.executor.run(calls) for key in self.record.add(one.checksums)}

    def _mark_complete(self, summary: str) -> None:
        attrs = {keys.SUMMARY: summary, keys.TILING: self.plan.chunk}
        for files in self.metadata.last_files(attrs):
            self.folder.put(files)

    def repair(self, found: Verification, summary: str) -> BuildResult:
        """Redo what was ``found`` damaged in a finished store, which stays marked complete."""
        folder = self.folder
        if found.record.grids != self.record.grids:  # The root's metadata are damaged.
            found = verify_arrays(folder, self.metadata.nodes, self.executor.tick)
            found.damaged.append(stored.ROOT)
        self.record, damaged = found.record, {*found.damaged, *found.doubtful}
        self.record.add(dict.fromkeys(damaged, ABSENT))
        with self.executor.running(self.tasks):
            tiles = sorted(set(self._tiles_holding(damaged)))
            stale = damaged | self._store(("region", [tile]) for tile in tiles)
            self._remove_strays(damaged, 1, *self.layout.per_tile)
            for factor in self.layout.deferred:
                chunks = sorted(self._dependent_chunks(stale, factor))
                stale |= self._store(("overview", factor, index) for index in chunks)
                self._remove_strays(damaged, factor)
        for files in self.metadata.contents():
            redone = {key: content for key, content in files.items() if key in damaged}
            folder.put(redone)
            self.record.add(checksums_of(redone))
        refuse_changed(self.inputs)
        # Checksums go last, so that what an interrupted repair leaves is right or known as damaged.
        for key, content in self.record.pages():
            if folder.get(key) != content:
                folder.put({key: content})
        if any(key.endswith((stored.ROOT, stored.ROOT_2)) for key in damaged):
            self._mark_complete(summary)
        return BuildResult(json.loads(summary), None, len(found.damaged))

    def _chunks(self, files: Iterable[str], factor: int) -> Iterator[tuple[StoredArray, Index]]:
        """Those of the ``files`` that are chunks of the overview level ``factor``."""
        arrays = {array.path: array for array in self.layout.levels[factor].values()}
        for grid, index in filter(None, (locate(self.record.grids, key) for key in files)):
            if grid.path in arrays:
                yield arrays[grid.path], index

    def _tiles_holding(self, files: set[str]) -> Iterator[Index]:
        tiles = self.layout.tiles
        lead, spatial, sizes = len(tiles.layers), len(tiles.dims), (*tiles.thickness, *tiles.size)
        for factor in (1, *self.layout.per_tile):
            for array, index in self._chunks(files, factor):
                corner = [i * size for i, size in zip(index, array.chunks, strict=True)]
                cells = (*corner[:lead], *(at * factor for at in corner[-spatial:]))
                yield tuple(at // size for at, size in zip(cells, sizes, strict=True))

    def _dependent_chunks(self, files: set[str], factor: int) -> set[Index]:
        """The chunks of a deferred overview that are among ``files``, or made from one that is."""
        found = {index for _, index in self._chunks(files, factor)}
        *thickness, height, width = self.layout.first(factor).chunks
        sizes = (*thickness, height * overviews.STEP, width * overviews.STEP)
        for array, index in self._chunks(files, factor // overviews.STEP):
            if len(index) == len(sizes):
                axes = zip(index, array.chunks, array.shape, sizes, strict=True)
                spans = (range(i * c // s, -(-min(i * c + c, n) // s)) for i, c, n, s in axes)
                found.update(itertools.product(*spans))
        return found

    def _remove_strays(self, files: set[str], *factors: int) -> None:
        """Delete those of the ``files`` that stand in the place of a chunk that is not stored."""
        for array, index in (each for factor in factors for each in self._chunks(files, factor)):
            if self.record.sums[array.path][array.number(index)] == ABSENT:
                self.folder.remove(array.key(index))
