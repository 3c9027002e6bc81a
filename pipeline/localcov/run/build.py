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
from localcov.io.store.checksums import ChunkGrid, Record
from localcov.io.store.skeleton import Skeleton
from localcov.io.store.stored import recipe_in
from localcov.io.store.verify import Findings, examine, verify
from localcov.metadata import keys
from localcov.rasters.overlap import RasterJob
from localcov.run.driver import Driver, Hook
from localcov.run.executors import Executor
from localcov.run.finished import change_since
from localcov.run.forecast import check_disk, check_memory
from localcov.run.lease import Lease, leased
from localcov.run.origins import witnesses
from localcov.run.plan import Plan
from localcov.run.receipts import read_receipts
from localcov.run.recipe import VERSION, difference, recipe_of
from localcov.run.regions import RegionQueue
from localcov.run.repair import Repair
from localcov.run.tally import Tally
from localcov.run.target import Target
from localcov.run.tasks import Tasks, Writer
from localcov.run.workplace import delete, make_room, put_first_files


class Built(NamedTuple):
    """A finished store's summary, and how many chunks were there already; None if all were."""

    summary: Mapping[str, Any]
    kept: int | None
    #: How many of its files were found damaged.
    repaired: int = 0


def build(
    result: xr.Dataset,
    job: RasterJob | None,
    target: Target,
    executor: Executor,
    hook: Hook,
    convert: Callable[[Folder], None],
) -> Built:
    """Store ``result``. If the output is no store, ``convert`` makes it from one."""
    run = _Run(result, job, recipe_of(result, job), target, executor, hook)
    folder, damage = target.workplace(), None
    if target.resume and (attrs := run.finished_already(folder)):
        # This needs no lease, so the output may be one that cannot be written.
        damage = run.damage_to(target.out) if target.is_store else None
        if not damage:
            return Built(json.loads(attrs.get(keys.SUMMARY, "{}")), None)
        if stored.recipe_in(attrs).get(VERSION) == run.recipe[VERSION]:
            folder = target.out
        elif target.overwrite:
            run, damage = replace(run, target=replace(target, resume=False)), None
        else:
            raise _other_version(target.out, attrs, "is damaged")
    with leased(folder) as lease:
        try:
            target.check_room()
            built = run.repair(lease, damage) if damage else run.finish(lease)
            if not target.is_store:
                convert(folder)
        except BaseException as error:
            if isinstance(error, Outage) or _worth_resuming(lease):
                _advise(error, folder)
            raise
        lease.end()
        if target.is_store:
            target.publish(folder)
            target.out.remove(STATE)
        else:
            delete(folder)
    return built


def _worth_resuming(lease: Lease) -> bool:
    """Tidy up after a failure, and tell whether the store holds work that --resume would keep."""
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


def _advise(error: BaseException, folder: Folder) -> None:
    advice = f"What is done is kept in {folder}: run again with --resume to finish"
    if isinstance(error, KeyboardInterrupt):
        error.add_note(advice)
    elif isinstance(error, LocalcovError) and "--resume" not in str(error):
        error.args = (f"{error}. {advice}",)


def _cannot_resume(folder: Folder, changed: str) -> LocalcovError:
    return LocalcovError(
        f"cannot resume {folder}: {changed}. Give what it was begun with, or --overwrite and no "
        "--resume to start again"
    )


def _other_version(folder: Folder, attrs: Mapping[str, Any], trouble: str) -> LocalcovError:
    return LocalcovError(
        f"{folder} {trouble}, and is the work of localcov {attrs.get(keys.VERSION)}: use that "
        "version to --resume it, or start again with --overwrite and no --resume"
    )


@dataclass
class _Run:
    result: xr.Dataset
    job: RasterJob | None
    recipe: Mapping[str, Any]
    target: Target
    executor: Executor
    hook: Hook

    def finished_already(self, workplace: Folder) -> Mapping[str, Any] | None:
        """The attributes of the output, if it is this very result and nothing is to replace it."""
        target = self.target
        replacing = workplace.url != target.out.url and stored.status_of(workplace)
        if replacing and (target.is_store or target.overwrite):
            return None
        if not (attrs := target.finished_attrs()):
            return None
        changed = change_since(recipe_in(attrs), self.recipe, self.result, self.job)
        if changed and not target.overwrite:
            if replacing or not recipe_in(attrs):
                raise LocalcovError(f"{target.out} exists: give --overwrite to replace it")
            raise _cannot_resume(target.out, changed)
        if target.is_store and not changed and target.out.names(STATE):
            with leased(target.out):  # A run was killed as it tidied up, or as it repaired.
                target.out.remove(STATE)
        return None if changed else attrs

    def damage_to(self, folder: Folder) -> Findings | None:
        """What is wrong with a finished store, if anything."""
        findings = verify(folder, self._tick)
        return findings if findings and findings.damaged else None

    def _tick(self) -> None:
        self.hook(Progress(0, 0, None))

    def finish(self, lease: Lease) -> Built:
        """Bring the store to completion, from wherever it stands."""
        folder = lease.folder
        attrs = stored.root_attrs(folder)
        earlier = stored.read_json(folder, stored.PLAN) or {}
        complete = bool(attrs.get(keys.COMPLETE))
        resuming = self.target.resume and bool(attrs)
        if resuming:
            if not complete and recipe_in(attrs).get(VERSION) != self.recipe[VERSION]:
                raise _other_version(folder, attrs, "is unfinished")
            changed = difference(recipe_in(attrs), self.recipe)
            changed = changed or (None if complete else self._other_chunk(earlier))
            if changed and not (complete and self.target.overwrite):
                raise _cannot_resume(folder, changed)
            if complete and not changed:
                if damage := self.damage_to(folder):
                    return self.repair(lease, damage)
                return Built(json.loads(attrs[keys.SUMMARY]), None)
            resuming = not changed and "chunk" in earlier
        return self._fill(lease, earlier["chunk"] if resuming else None, replaces_result=complete)

    def repair(self, lease: Lease, damage: Findings) -> Built:
        """Redo what is damaged in a finished store."""
        folder = lease.folder
        attrs = stored.root_attrs(folder)
        plan, skeleton, tasks = self._prepare(lease, attrs.get(keys.TILING))
        if damage.record.grids != ChunkGrid.all_of(skeleton.nodes):  # The root misled.
            damage = examine(folder, skeleton.nodes, self._tick)
            damage.damaged.append(stored.ROOT)
        watched = list(witnesses(plan.work.inputs))
        with self.executor.running(tasks) as submit:
            driver = Driver(self.executor, submit, self.hook, 0)
            closing = {keys.SUMMARY: attrs[keys.SUMMARY], keys.TILING: plan.chunk}
            Repair(folder, skeleton, damage).run(driver, closing, lambda: refuse_changed(watched))
        return Built(json.loads(attrs[keys.SUMMARY]), None, len(damage.damaged))

    def _other_chunk(self, earlier: Mapping[str, Any]) -> str | None:
        job = self.job
        if job and job.chunk and earlier.get("chunk", [job.chunk])[0] != job.chunk:
            return f"chunk was {earlier['chunk'][0]} and is now {job.chunk}"
        return None

    def _prepare(self, lease: Lease, chunk: list[int] | None) -> tuple[Plan, Skeleton, Tasks]:
        capacity = self.executor.capacity()
        with self.executor.translated():
            plan = Plan.of(
                self.result, self.job, capacity, chunk=chunk, with_overviews=self.target.is_store
            )
        recipe = json.dumps(self.recipe)
        skeleton = Skeleton(plan.result.assign_attrs({keys.RECIPE: recipe}), plan.layout)
        tasks = Tasks(plan.work, Writer(plan.layout, lease.folder, lease))
        self.executor.check(tasks)
        check_memory(plan, capacity)
        return plan, skeleton, tasks

    def _fill(self, lease: Lease, chunk: list[int] | None, replaces_result: bool) -> Built:
        folder = lease.folder
        plan, skeleton, tasks = self._prepare(lease, chunk)
        tiles, record = plan.layout.tiles, Record(skeleton.nodes)
        watched = list(witnesses(plan.work.inputs))
        done, tally = read_receipts(folder, record, self._tick) if chunk else ([], Tally())
        check_disk(plan, folder, 1 - len(done) / tiles.total)
        with self.executor.running(tasks) as submit:
            driver = Driver(self.executor, submit, self.hook, tiles.total)
            if replaces_result:  # It cannot be kept to the end here, so try a chunk first.
                driver.one("region", [tuple(count // 2 for count in tiles.counts)], False)
            if not chunk:
                make_room(folder, plan, skeleton)
            put_first_files(folder, skeleton, record)
            driver.store_tiles(RegionQueue(tiles, plan.regions, done), len(done), tally, record)
            driver.store_overviews(plan.layout, record)
        lease.check()
        try:
            refuse_changed(watched)
        except Changed:
            folder.remove(stored.RECEIPTS)  # There is no telling which tiles saw the change.
            raise
        pages = record.pages()
        while batch := dict(itertools.islice(pages, 256)):
            folder.put(batch)
        summary = tally.summary(plan.layout)
        for files in skeleton.closing({keys.SUMMARY: json.dumps(summary), keys.TILING: plan.chunk}):
            folder.put(files)
        return Built(summary, len(done))
