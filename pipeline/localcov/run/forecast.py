"""The dry run: a run's chunks and memory, and its time and size from computing a sample."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace

import xarray as xr

from localcov.io.folder import Folder
from localcov.io.progress import duration
from localcov.io.report import size_text
from localcov.rasters.overlap import RasterJob
from localcov.run.executors import Executor
from localcov.run.plan import Plan
from localcov.run.sizing import Index
from localcov.run.target import Target
from localcov.run.tasks import TaskResult, Tasks, Writer

#: The side in pixels of the small chunks that are tried first.
PROBE_SIDE = 256
#: Those that hold many layers are made smaller, down to that side, while they have more values.
PROBE_VALUES = 2**23
#: Where a chunk takes the estimator longer than this, no whole one is tried.
SLOW_SECONDS = 2
#: Pixels in a region that is tried: enough for its halo and its graph to weigh as in the run.
REGION_PIXELS = 2**25
#: A sample has at most this many places.
MAX_PLACES = 32
#: Sampling stops after MIN_SECONDS if it has covered enough, and after MAX_SECONDS in any case.
MIN_SECONDS, MAX_SECONDS = 5, 60


def forecast(result: xr.Dataset, job: RasterJob | None, target: Target, executor: Executor) -> str:
    """The text of a dry run. Time and size come from a sample, which is not stored."""
    capacity = executor.capacity()
    with executor.explaining_errors():
        job = job and job.settled(roughly=True)
        plan = Plan.of(result, job, capacity, with_overviews=target.is_store)
    tiles, trial = plan.layout.tiles, _sample_run(plan, target.out, executor)
    scale = 1 / _share(plan, trial)
    threads = min(capacity.threads, tiles.total)
    rows = {"result": " x ".join(f"{n:,}" for n in (*tiles.layers, *tiles.shape)) + " cells"}
    sides, unit = tiles.size, "cells"
    if job := plan.job:
        rows["halo"] = f"{job.axes[0].depth} pixels"
        sides, unit = tuple(min(axis.chunk, axis.size) for axis in job.axes), "pixels"
    sides = (*tiles.thickness, *sides) if math.prod(tiles.thickness) > 1 else sides
    rows |= {
        "chunks": f"{tiles.total:,} of {' x '.join(map(str, sides))} {unit}",
        "variables": ", ".join(map(str, plan.result.data_vars)),
        "memory per worker": f"about {size_text(plan.worker_memory(capacity))} of "
        f"{size_text(capacity.memory)}, with {_threads(capacity.threads_per_worker)}",
        "output size": f"about {size_text(trial.size * scale)} as Zarr "
        f"({size_text(plan.raw_size)} uncompressed)",
        "time": f"about {duration(trial.seconds * scale / threads)} on {_threads(threads)}, "
        f"from {100 / scale:.3g}% of the result in {duration(trial.seconds)}",
    }
    note = "Size and time are from places all over the raster. The time leaves out writing."
    if not trial.size:
        note = "The chunks that were tried are empty, so size and time are far too low."
    lines = [f"  {name:<19}{text}" for name, text in rows.items()]
    return "\n".join([f"Dry run for {target.out}; nothing was written.", *lines, note])


def _threads(count: int) -> str:
    return f"{count} thread{'s' * (count != 1)}"


def _share(plan: Plan, sample: TaskResult) -> float:
    """The fraction of the result's cells that a sample holds."""
    return sample.statistics.counts["cells"] / math.prod(plan.layout.first().shape)


def _sample_run(plan: Plan, out: Folder, executor: Executor) -> TaskResult:
    """Try small chunks all over the raster, and then whole regions unless those would be slow."""
    job, tiles, single = plan.job, plan.layout.tiles, (1,) * len(plan.layout.tiles.counts)
    if job is None:
        return _sample(plan, single, out, executor, warm=False)
    side = min(max(round(PROBE_SIDE ** (2 / len(job.dims))), 8 * job.axes[0].depth), plan.chunk[0])
    while side > PROBE_SIDE and side**2 * math.prod(tiles.thickness) > PROBE_VALUES:
        side //= 2
    probing = replace(job, chunk=side)
    small = Plan.of(plan.result, probing, executor.capacity(), with_overviews=False)
    probes = _sample(small, single, out, executor, warm=False)
    per_tile = probes.computing / _share(plan, probes) / tiles.total
    if per_tile > SLOW_SECONDS:
        # The rest of the time goes mostly on reading, and a small chunk reads more halo per pixel.
        halo = 2 * job.axes[0].depth
        less = ((1 + halo / plan.chunk[0]) / (1 + halo / side)) ** len(job.dims)
        probes.seconds = probes.computing + less * (probes.seconds - probes.computing)
        return probes
    most = min(REGION_PIXELS * tiles.total / job.inputs[0].size, SLOW_SECONDS / max(per_tile, 1e-6))
    shape, together = list(plan.regions.largest), plan.regions.together
    while math.prod(shape) > most and tuple(shape) != together:
        axis = max(range(len(shape)), key=lambda axis: shape[axis] / together[axis])
        shape[axis] = max(shape[axis] // 2, together[axis])
    return _sample(plan, tuple(shape), out, executor, warm=bool(probes.size))


def _sample(plan: Plan, shape: Index, out: Folder, executor: Executor, warm: bool) -> TaskResult:
    """Compute regions of this ``shape`` until time is up, but at least up to one that has data."""
    found: list[TaskResult] = []
    with executor.running(Tasks(plan.work, Writer(plan.layout, out, None))):
        for place in _places(plan.layout.tiles.counts, shape):
            done = executor.try_region(place)
            if done.size and not warm:  # The first time includes compiling.
                done, warm = executor.try_region(place), True
            found.append(done)
            sample = TaskResult.merged(*found)
            layers = len(found) * math.prod(plan.layout.tiles.thickness)
            enough = layers >= MAX_PLACES / 2 or _share(plan, sample) > 0.1
            if sample.size and sample.seconds > (MIN_SECONDS if enough else MAX_SECONDS):
                break
    return sample


def _places(counts: Sequence[int], shape: Sequence[int]) -> Iterator[list[Index]]:
    """The tiles of some regions of this shape: the middle one, and then others spread evenly."""
    boxes = [-(-count // side) for count, side in zip(counts, shape, strict=True)]
    # Steps that are irrational, and unrelated from axis to axis, never fall into a pattern.
    steps = [math.sqrt((2, 3, 7, 13)[axis % 4]) for axis in range(len(boxes))]
    spread = (
        tuple(int((0.5 + turn * step) % 1 * n) for step, n in zip(steps, boxes, strict=True))
        for turn in range(8 * MAX_PLACES)
    )
    for box in list(dict.fromkeys(spread))[:MAX_PLACES]:
        spans = zip(box, shape, counts, strict=True)
        ranges = (range(count)[i * side : (i + 1) * side] for i, side, count in spans)
        yield list(itertools.product(*ranges))
