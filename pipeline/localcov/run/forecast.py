"""What a run will need: memory, disk and time."""

import math
import shutil
import warnings

import xarray as xr

from localcov.errors import LocalcovError, LocalcovWarning
from localcov.io.folder import Folder, Local
from localcov.io.progress import duration
from localcov.io.report import size_text
from localcov.rasters.overlap import RasterJob
from localcov.run.driver import Hook
from localcov.run.executors import Executor
from localcov.run.plan import Plan
from localcov.run.sizing import BASE_MEMORY, Capacity
from localcov.run.target import Target
from localcov.run.trial import cell_count, sample_run
from localcov.run.work import JobWork


def worker_memory(plan: Plan, capacity: Capacity) -> float:
    """Bytes that a worker needs with all its threads busy."""
    return BASE_MEMORY + plan.memory * min(capacity.threads_per_worker, plan.layout.tiles.total)


def check_memory(plan: Plan, capacity: Capacity) -> None:
    """Refuse chunks that no worker can hold, and warn of those that may be too large."""
    need = worker_memory(plan, capacity)
    message = (
        f"chunks of this size need about {size_text(need)} a worker, which has "
        f"{size_text(capacity.memory)}: use a smaller --chunk or window, fewer threads, or more "
        "memory"
    )
    if need > 2 * capacity.memory:
        raise LocalcovError(message)
    if need > capacity.memory:
        warnings.warn(message, LocalcovWarning, stacklevel=2)


def raw_size(plan: Plan) -> int:
    """Bytes of the result before compression."""
    return sum(math.prod(a.shape) * a.dtype.itemsize for a in plan.layout.levels[1].values())


def check_disk(plan: Plan, folder: Folder, share: float) -> None:
    """Warn if ``share`` of the result may not fit. It still may, as empty chunks take no room."""
    if isinstance(folder, Local):
        need, free = raw_size(plan) * share / 2, shutil.disk_usage(folder.url).free
        if need > free:
            warnings.warn(
                f"the result may take about {size_text(need)}, and the disk has {size_text(free)} "
                "free: --stride, --variables and --bounds make it smaller",
                LocalcovWarning,
                stacklevel=2,
            )


def forecast(
    result: xr.Dataset, job: RasterJob | None, target: Target, executor: Executor, hook: Hook
) -> str:
    """The plan in words, with time and size from a sample, which is not stored."""
    capacity = executor.capacity()
    with executor.translated():
        job = job and job.settled()
        plan = Plan.of(result, job, capacity, with_overviews=target.is_store)
    tiles = plan.layout.tiles
    trial = sample_run(result, job, plan, target.out, executor, hook)
    scale = cell_count(plan) / trial.cells
    threads = min(capacity.threads, tiles.total)
    rows = {"result": " x ".join(f"{n:,}" for n in (*tiles.layers, *tiles.shape)) + " cells"}
    sides, unit = tiles.size, "cells"
    if isinstance(plan.work, JobWork):
        job = plan.work.job
        rows["halo"] = f"{job.axes[0].depth} pixels"
        sides, unit = tuple(min(axis.chunk, axis.size) for axis in job.axes), "pixels"
    sides = (*tiles.thickness, *sides) if math.prod(tiles.thickness) > 1 else sides
    rows |= {
        "chunks": f"{tiles.total:,} of {' x '.join(map(str, sides))} {unit}",
        "variables": ", ".join(map(str, plan.result.data_vars)),
        "memory per worker": f"about {size_text(worker_memory(plan, capacity))} of "
        f"{size_text(capacity.memory)}, with {_threads(capacity.threads_per_worker)}",
        "output size": f"about {size_text(trial.size * scale)} as Zarr "
        f"({size_text(raw_size(plan))} uncompressed)",
        "time": f"about {duration(trial.seconds * scale / threads)} on {_threads(threads)}, "
        f"from {100 / scale:.3g}% of the result in {duration(trial.seconds)}",
    }
    note = (
        "Size and time are from places all over the raster. The time leaves out writing."
        if trial.size
        else "The chunks that were tried are empty, so size and time are far too low."
    )
    lines = [f"  {name:<19}{text}" for name, text in rows.items()]
    return "\n".join([f"Dry run for {target.out}; nothing was written.", *lines, note])


def _threads(count: int) -> str:
    return f"{count} thread{'s' * (count != 1)}"
