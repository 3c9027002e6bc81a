"""The time and size of a run, from computing a sample of it and storing nothing."""

import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import xarray as xr

from localcov.io.folder import Folder
from localcov.rasters.overlap import RasterJob
from localcov.run.driver import Driver, Hook
from localcov.run.executors import Executor
from localcov.run.plan import Plan
from localcov.run.regions import Index
from localcov.run.tasks import Done, Tasks, Writer

#: The side in pixels of the small chunks that are tried first.
PROBE = 256
#: Where a chunk takes the estimator longer than this, reading and storing hardly count.
SLOW_SECONDS = 2
#: Pixels in a region that is tried: enough for its halo and its graph to weigh as in the run.
REGION_PIXELS = 2**25
#: A sample has at most this many places.
PLACES = 32
#: It may always take the first many seconds, and for a long run up to the second.
SECONDS = 5, 60


@dataclass(frozen=True)
class Sample:
    """Sums over the places that were tried."""

    cells: int
    size: int
    seconds: float
    #: The part of ``seconds`` that the estimator took.
    computing: float

    @classmethod
    def of(cls, found: Sequence[Done]) -> "Sample":
        return cls(
            sum(done.tally.counts["cells"] for done in found if done.tally),
            sum(done.size for done in found),
            sum(done.seconds for done in found),
            sum(done.computing for done in found),
        )


def cell_count(plan: Plan) -> int:
    """What `Sample.cells` would be for the whole result."""
    return math.prod(next(iter(plan.layout.levels[1].values())).shape)


def sample_run(
    result: xr.Dataset,
    job: RasterJob | None,
    plan: Plan,
    out: Folder,
    executor: Executor,
    hook: Hook,
) -> Sample:
    """Try small chunks all over the raster, and then whole regions unless those would be slow."""

    def tried(plan: Plan, shape: Sequence[int], warm: bool) -> Sample:
        with executor.running(Tasks(plan.work, Writer(plan.layout, out, None))) as submit:
            driver = Driver(executor, submit, hook, 0)
            places = list(_places(plan.layout.tiles.counts, shape))
            run = partial(driver.one, "region")
            return _sample(lambda tiles: run(tiles, False), places, cell_count(plan), warm)

    single = (1,) * len(plan.layout.tiles.counts)
    if job is None:
        return tried(plan, single, warm=False)
    side = min(max(round(PROBE ** (2 / len(job.dims))), 8 * job.axes[0].depth), plan.chunk[0])
    small = Plan.of(result, replace(job, chunk=side), executor.capacity(), with_overviews=False)
    probes = tried(small, single, warm=False)
    per_tile = probes.computing / probes.cells * cell_count(plan) / plan.layout.tiles.total
    if per_tile > SLOW_SECONDS:
        return replace(probes, seconds=probes.computing)
    pixels = job.inputs[0].size / plan.layout.tiles.total
    most = min(REGION_PIXELS / pixels, SLOW_SECONDS / max(per_tile, 1e-6))
    shape, together = list(plan.regions.largest), plan.regions.together
    while math.prod(shape) > most and tuple(shape) != together:
        axis = max(range(len(shape)), key=lambda axis: shape[axis] / together[axis])
        shape[axis] = max(shape[axis] // 2, together[axis])
    return tried(plan, shape, warm=bool(probes.size))


def _sample(
    run: Callable[[list[Index]], Done], places: list[list[Index]], cells: int, warm: bool
) -> Sample:
    """Go through the places until time is up, but at least to one that has data, if there is any.

    Unless the workers are ``warm``, that one is run twice: the first go pays for compiling.
    """
    found: list[Done] = []
    for place in places:
        done = run(place)
        if done.size and not warm:
            done, warm = run(place), True
        found.append(done)
        sample = Sample.of(found)
        enough = len(found) >= PLACES / 2 or sample.cells > cells / 10
        if sample.size and sample.seconds > SECONDS[0 if enough else 1]:
            break
    return sample


def _places(counts: Sequence[int], shape: Sequence[int]) -> Iterator[list[Index]]:
    """The tiles of some regions of this shape: the middle one, and then others spread evenly."""
    boxes = [-(-count // side) for count, side in zip(counts, shape, strict=True)]
    # Steps that are irrational, and unrelated from axis to axis, never fall into a pattern.
    steps = [
        math.sqrt(prime) for prime in itertools.islice(itertools.cycle((2, 3, 7, 13)), len(boxes))
    ]
    spread = (
        tuple(int((0.5 + turn * step) % 1 * n) for step, n in zip(steps, boxes, strict=True))
        for turn in range(8 * PLACES)
    )
    for box in list(dict.fromkeys(spread))[:PLACES]:
        spans = zip(box, shape, counts, strict=True)
        yield list(
            itertools.product(*(range(n)[i * side : (i + 1) * side] for i, side, n in spans))
        )
