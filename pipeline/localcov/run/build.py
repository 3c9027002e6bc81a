"""Build a store: begin or resume it, fill it, and mark it complete."""

import itertools
import json
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import xarray as xr

from localcov.errors import LocalcovError
from localcov.io.changes import refuse_changed
from localcov.io.folder import STATE, Folder
from localcov.io.location import Changed
from localcov.io.progress import Progress
from localcov.io.retries import BRIEF, Outage, waiting_at_most
from localcov.io.store import stored
from localcov.io.store.checksums import ChecksumTable, ChunkGrid, checksums_of, with_checksum
from localcov.io.store.metadata import StoreMetadata
from localcov.io.store.stored import recipe_in
from localcov.io.store.verify import Verification, verify, verify_arrays
from localcov.metadata import keys
from localcov.rasters.overlap import RasterJob
from localcov.run.lease import Lease, leased
from localcov.run.origins import input_fingerprints
from localcov.run.plan import Plan, check_disk, check_memory
from localcov.run.recipe import (
    VERSION,
    Repair,
    cannot_resume,
    change_since,
    difference,
    read_receipts,
    recipe_of,
)
from localcov.run.regions import Dispatcher, Executor, ProgressHook, RegionQueue
from localcov.run.target import Target
from localcov.run.tasks import Statistics, Tasks, Writer


class BuildResult(NamedTuple):
    """What `build` did: the store's summary, and how much was there from before."""

    summary: Mapping[str, Any]
    kept: int | None
    #: How many of its files were found damaged.
    repaired: int = 0


def build(
    result: xr.Dataset,
    job: RasterJob | None,
    target: Target,
    executor: Executor,
    hook: ProgressHook,
    convert: Callable[[Folder], None],
) -> BuildResult:
    """Store ``result``. If the output is no store, ``convert`` makes it from one."""
    run = _Run(result, job, recipe_of(result, job), target, executor, hook)
    folder, damage = target.build_folder(), None
    if target.resume and (attrs := run.attrs_if_finished(folder)):
        # This needs no lease, so the output may be one that cannot be written.
        damage = run.damage_in(target.out) if target.is_store else None
        if not damage:
            return BuildResult(json.loads(attrs.get(keys.SUMMARY, "{}")), None)
        if stored.recipe_in(attrs).get(VERSION) == run.recipe[VERSION]:
            folder = target.out
        elif target.overwrite:
            run, damage = replace(run, target=replace(target, resume=False)), None
        else:
            raise _version_error(target.out, attrs, "is damaged")
    with leased(folder) as lease:
        try:
            target.check_replaceable()
            built = run.repair(lease, damage) if damage else run.finish(lease)
            if not target.is_store:
                convert(folder)
        except BaseException as error:
            if isinstance(error, Outage) or _clean_up(lease):
                _advise_resuming(error, folder)
            raise
        lease.end()
        if target.is_store:
            target.publish(folder)
            target.out.remove(STATE)
        else:
            delete(folder)
    return built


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
            delete(folder)
    return False


def _advise_resuming(error: BaseException, folder: Folder) -> None:
    """Add to the message of ``error`` that the run can be resumed."""
    advice = f"What is done is kept in {folder}: run again with --resume to finish"
    if isinstance(error, KeyboardInterrupt):
        error.add_note(advice)
    elif isinstance(error, LocalcovError) and "--resume" not in str(error):
        error.args = (f"{error}. {advice}",)


def _version_error(folder: Folder, attrs: Mapping[str, Any], trouble: str) -> LocalcovError:
    return LocalcovError(
        f"{folder} {trouble}, and is the work of localcov {attrs.get(keys.VERSION)}: use that "
        "version to --resume it, or start again with --overwrite and no --resume"
    )


@dataclass
class _Run:
    """One call of `build`, with the steps that share its arguments."""

    result: xr.Dataset
    job: RasterJob | None
    recipe: Mapping[str, Any]
    target: Target
    executor: Executor
    hook: ProgressHook

    def attrs_if_finished(self, build_folder: Folder) -> Mapping[str, Any] | None:
        """The output's attributes, if it is finished, has this recipe and is not being replaced."""
        target = self.target
        replacing = build_folder.url != target.out.url and stored.status_of(build_folder)
        if replacing and (target.is_store or target.overwrite):
            return None
        if not (attrs := target.finished_attrs()):
            return None
        changed = change_since(recipe_in(attrs), self.recipe, self.result, self.job)
        if changed and not target.overwrite:
            if replacing or not recipe_in(attrs):
                raise LocalcovError(f"{target.out} exists: give --overwrite to replace it")
            raise cannot_resume(target.out, changed)
        if target.is_store and not changed and target.out.names(STATE):
            with leased(target.out):  # A run was killed as it tidied up, or as it repaired.
                target.out.remove(STATE)
        return None if changed else attrs

    def damage_in(self, folder: Folder) -> Verification | None:
        """The damage in a finished store, or None if it is sound."""
        findings = verify(folder, self._tick)
        return findings if findings and findings.damaged else None

    def _tick(self) -> None:
        self.hook(Progress(0, 0, None))

    def finish(self, lease: Lease) -> BuildResult:
        """Bring the store to completion, from wherever it stands."""
        folder = lease.folder
        attrs = stored.root_attrs(folder)
        earlier = stored.read_json(folder, stored.PLAN) or {}
        complete = bool(attrs.get(keys.COMPLETE))
        resuming = self.target.resume and bool(attrs)
        if resuming:
            if not complete and recipe_in(attrs).get(VERSION) != self.recipe[VERSION]:
                raise _version_error(folder, attrs, "is unfinished")
            changed = difference(recipe_in(attrs), self.recipe)
            changed = changed or (None if complete else self._chunk_difference(earlier))
            if changed and not (complete and self.target.overwrite):
                raise cannot_resume(folder, changed)
            if complete and not changed:
                if damage := self.damage_in(folder):
                    return self.repair(lease, damage)
                return BuildResult(json.loads(attrs[keys.SUMMARY]), None)
            resuming = not changed and "chunk" in earlier
        return self._compute(
            lease, earlier["chunk"] if resuming else None, replaces_result=complete
        )

    def repair(self, lease: Lease, damage: Verification) -> BuildResult:
        """Redo what is damaged in a finished store."""
        folder = lease.folder
        attrs = stored.root_attrs(folder)
        plan, metadata, tasks = self._prepare(lease, attrs.get(keys.TILING))
        if damage.record.grids != ChunkGrid.all_of(metadata.nodes):  # Damaged root metadata.
            damage = verify_arrays(folder, metadata.nodes, self._tick)
            damage.damaged.append(stored.ROOT)
        watched = list(input_fingerprints(plan.work.inputs))
        with self.executor.running(tasks) as submit:
            dispatcher = Dispatcher(self.executor, submit, self.hook, 0)
            closing = {keys.SUMMARY: attrs[keys.SUMMARY], keys.TILING: plan.chunk}
            Repair(folder, metadata, damage).run(
                dispatcher, closing, lambda: refuse_changed(watched)
            )
        return BuildResult(json.loads(attrs[keys.SUMMARY]), None, len(damage.damaged))

    def _chunk_difference(self, earlier: Mapping[str, Any]) -> str | None:
        """In words, how the chunk size that is asked for differs from the ``earlier`` plan's."""
        job = self.job
        if job and job.chunk and earlier.get("chunk", [job.chunk])[0] != job.chunk:
            return f"chunk was {earlier['chunk'][0]} and is now {job.chunk}"
        return None

    def _prepare(self, lease: Lease, chunk: list[int] | None) -> tuple[Plan, StoreMetadata, Tasks]:
        """Plan the run, and check that the workers can reach its files and hold its chunks."""
        capacity = self.executor.capacity()
        with self.executor.explaining_errors():
            plan = Plan.of(
                self.result, self.job, capacity, chunk=chunk, with_overviews=self.target.is_store
            )
        recipe = json.dumps(self.recipe)
        metadata = StoreMetadata(plan.result.assign_attrs({keys.RECIPE: recipe}), plan.layout)
        tasks = Tasks(plan.work, Writer(plan.layout, lease.folder, lease))
        self.executor.check_access(tasks)
        check_memory(plan, capacity)
        return plan, metadata, tasks

    def _compute(self, lease: Lease, chunk: list[int] | None, replaces_result: bool) -> BuildResult:
        """Store the tiles that are not done, then the overviews, and mark the store complete.

        ``chunk`` is the `Plan.chunk` of the run that is resumed, or None to start afresh.
        """
        folder = lease.folder
        plan, metadata, tasks = self._prepare(lease, chunk)
        tiles, record = plan.layout.tiles, ChecksumTable(metadata.nodes)
        watched = list(input_fingerprints(plan.work.inputs))
        done, statistics = (
            read_receipts(folder, record, self._tick) if chunk else ([], Statistics())
        )
        check_disk(plan, folder, 1 - len(done) / tiles.total)
        with self.executor.running(tasks) as submit:
            dispatcher = Dispatcher(self.executor, submit, self.hook, tiles.total)
            if replaces_result:  # The old result must go first, so be sure that a tile computes.
                dispatcher.run_one("region", [tuple(count // 2 for count in tiles.counts)], False)
            if not chunk:
                _clear_for_plan(folder, plan, metadata)
            _put_first_files(folder, metadata, record)
            dispatcher.store_tiles(
                RegionQueue(tiles, plan.regions, done), len(done), statistics, record
            )
            dispatcher.store_overviews(plan.layout, record)
        lease.check()
        try:
            refuse_changed(watched)
        except Changed:
            folder.remove(stored.RECEIPTS)  # There is no telling which tiles saw the change.
            raise
        pages = record.pages()
        while batch := dict(itertools.islice(pages, 256)):
            folder.put(batch)
        summary = statistics.summary(plan.layout)
        for files in metadata.last_files(
            {keys.SUMMARY: json.dumps(summary), keys.TILING: plan.chunk}
        ):
            folder.put(files)
        return BuildResult(summary, len(done))


def clear(folder: Folder) -> None:
    """Empty a store but for the run's state. Its receipts and root go first."""
    folder.remove(stored.RECEIPTS)
    for name in (stored.ROOT_2, stored.ROOT, *folder.names()):
        if name != STATE:
            folder.remove(name)


def delete(folder: Folder) -> None:
    clear(folder)
    folder.remove()


def _clear_for_plan(folder: Folder, plan: Plan, metadata: StoreMetadata) -> None:
    """Empty the store, and record the plan in it.

    The names of its contents are recorded first, so that a run that is killed meanwhile leaves a
    folder that is still known to be localcov's.
    """
    names = {key.partition("/")[0] for key in metadata.files} | {*folder.names()}
    described = {"total": plan.layout.tiles.total, "names": sorted(names)}
    folder.put({stored.PLAN: json.dumps(described).encode()})
    clear(folder)
    folder.put({stored.PLAN: json.dumps(described | {"chunk": plan.chunk}).encode()})


def _put_first_files(folder: Folder, metadata: StoreMetadata, record: ChecksumTable) -> None:
    """Write metadata and coordinates. A resumed run does so again, which mends any damage."""
    checksums: dict[str, int] = {}
    for files in metadata.first_files():
        folder.put(files)
        checksums |= checksums_of(files)
    record.add(checksums)
    folder.put(
        {stored.FIRST_FILES: with_checksum(json.dumps(checksums).encode(), stored.FIRST_FILES)}
    )
