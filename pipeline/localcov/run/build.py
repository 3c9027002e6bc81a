"""Build a store: begin or resume it, fill it, and mark it complete."""

import json
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple

import xarray as xr

from localcov import keys
from localcov.errors import LocalcovError
from localcov.io.changes import Witness, refuse_changed
from localcov.io.folder import STATE, Folder
from localcov.io.location import Changed
from localcov.io.retries import BRIEF, Outage, waiting_at_most
from localcov.io.store import stored
from localcov.io.store.skeleton import Skeleton
from localcov.io.store.stored import recipe_in
from localcov.rasters.overlap import RasterJob
from localcov.run.driver import Driver, Hook
from localcov.run.executors import Executor
from localcov.run.forecast import check_disk, check_memory
from localcov.run.lease import Lease, leased
from localcov.run.origins import witnesses
from localcov.run.plan import Plan
from localcov.run.receipts import read_receipts
from localcov.run.recipe import difference, recipe_of
from localcov.run.regions import RegionQueue
from localcov.run.tally import Tally
from localcov.run.target import Target
from localcov.run.tasks import Tasks, Writer


class Built(NamedTuple):
    """A finished store's summary, and how many chunks were there already; None if all were."""

    summary: Mapping[str, Any]
    kept: int | None


def build(
    result: xr.Dataset,
    job: RasterJob | None,
    target: Target,
    executor: Executor,
    hook: Hook,
    convert: Callable[[Folder], None],
) -> Built:
    """Store ``result``. If the output is no store, ``convert`` makes it from one."""
    recipe = recipe_of(result, job)
    folder = target.workplace()
    if target.is_store and target.resume and not folder.names(STATE):
        attrs = stored.root_attrs(target.out)
        if attrs.get(keys.COMPLETE):
            changed = difference(recipe_in(attrs), recipe)
            if not changed:
                return Built(json.loads(attrs[keys.SUMMARY]), None)
            if not target.overwrite:
                raise _cannot_resume(target.out, changed)
    with leased(folder) as lease:
        try:
            target.check_room()
            built = _Run(result, job, recipe, target, executor, hook, lease).finish()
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
            _delete(folder)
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
            _delete(folder)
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


def _clear(folder: Folder) -> None:
    """Empty a store but for the run's state. From the first step on it passes for no result."""
    folder.remove(stored.RECEIPTS)
    for name in (".zmetadata", stored.ROOT, *folder.names()):
        if name != STATE:
            folder.remove(name)


def _delete(folder: Folder) -> None:
    _clear(folder)
    folder.remove()


@dataclass
class _Run:
    result: xr.Dataset
    job: RasterJob | None
    recipe: Mapping[str, Any]
    target: Target
    executor: Executor
    hook: Hook
    lease: Lease

    @property
    def folder(self) -> Folder:
        return self.lease.folder

    def finish(self) -> Built:
        """Bring the store to completion, from wherever it stands."""
        attrs = stored.root_attrs(self.folder)
        earlier = stored.read_json(self.folder, stored.PLAN) or {}
        complete = bool(attrs.get(keys.COMPLETE))
        resuming = self.target.resume and bool(attrs)
        if resuming:
            changed = difference(recipe_in(attrs), self.recipe)
            changed = changed or (None if complete else self._other_chunk(earlier))
            if changed and not (complete and self.target.overwrite):
                raise _cannot_resume(self.folder, changed)
            if complete and not changed:
                return Built(json.loads(attrs[keys.SUMMARY]), None)
            resuming = not changed and "chunk" in earlier
        return self._fill(earlier["chunk"] if resuming else None, replaces_result=complete)

    def _other_chunk(self, earlier: Mapping[str, Any]) -> str | None:
        job = self.job
        if job and job.chunk and earlier.get("chunk", [job.chunk])[0] != job.chunk:
            return f"chunk was {earlier['chunk'][0]} and is now {job.chunk}"
        return None

    def _fill(self, chunk: list[int] | None, replaces_result: bool) -> Built:
        capacity = self.executor.capacity()
        with self.executor.translated():
            plan = Plan.of(
                self.result, self.job, capacity, chunk=chunk, with_overviews=self.target.is_store
            )
        tiles = plan.layout.tiles
        recipe = json.dumps(self.recipe)
        skeleton = Skeleton(plan.result.assign_attrs({keys.RECIPE: recipe}), plan.layout)
        tasks = Tasks(plan.work, Writer(plan.layout, self.folder, self.lease))
        watched = list(witnesses(plan.work.inputs))
        self.executor.check(tasks)
        check_memory(plan, capacity)
        done, tally = read_receipts(self.folder) if chunk else ([], Tally())
        check_disk(plan, self.folder, 1 - len(done) / tiles.total)
        with self.executor.running(tasks) as submit:
            driver = Driver(self.executor, submit, self.hook, tiles.total)
            if replaces_result:  # It cannot be kept to the end here, so try a chunk first.
                driver.one("region", [tuple(count // 2 for count in tiles.counts)], False)
            if not chunk:
                self._begin(plan, skeleton)
            driver.store_tiles(RegionQueue(tiles, plan.side, done), len(done), tally)
            driver.store_overviews(plan.layout)
        self.lease.check()
        self._refuse_a_mixture(watched)
        summary = tally.summary(plan.layout)
        for files in skeleton.closing({keys.SUMMARY: json.dumps(summary)}):
            self.folder.put(files)
        return Built(summary, len(done))

    def _refuse_a_mixture(self, watched: Iterable[Witness]) -> None:
        try:
            refuse_changed(watched)
        except Changed:
            self.folder.remove(stored.RECEIPTS)  # There is no telling which tiles saw the change.
            raise

    def _begin(self, plan: Plan, skeleton: Skeleton) -> None:
        names = {key.partition("/")[0] for key in skeleton.files} | {*self.folder.names()}
        described = {"total": plan.layout.tiles.total, "names": sorted(names)}
        self.folder.put({stored.PLAN: json.dumps(described).encode()})
        _clear(self.folder)
        self.folder.put({stored.PLAN: json.dumps(described | {"chunk": plan.chunk}).encode()})
        for files in skeleton.opening():
            self.folder.put(files)
