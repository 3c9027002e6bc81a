"""Real processes are killed in mid-run, and nothing is lost."""

import os
import shutil
import signal

import numpy as np
import psutil
import pytest
import xarray as xr

import localcov
from localcov.io.store import stored
from localcov.run.cluster import cluster
from tests.run import toy
from tests.run.processes import wait_until


def stall(scene, *options):
    process = scene.start_and_stall(*options)
    wait_until(lambda: stored.status(scene.out).done)
    return process


def assert_resumes(scene, cli, *options):
    done, before = stored.status(scene.out).done, scene.computed()
    assert 0 < done < 9
    (scene.folder / "gate").unlink(missing_ok=True)
    status, _, err = cli(*scene.arguments("--resume", *options))
    assert status == 0, err
    assert f"keeping {done} chunk" in err
    assert scene.computed() - before == 9 - done
    toy.assert_right(scene.out, scene.field)
    assert not (scene.out / ".localcov").exists()


def gone(processes):
    def ended(process):
        try:
            return process.status() == psutil.STATUS_ZOMBIE
        except psutil.NoSuchProcess:
            return True

    return all(map(ended, processes))


def test_a_killed_client_leaves_a_store_that_says_so_and_resumes(scene, cli, refused):
    client = stall(scene)
    for option in ("--resume", "--overwrite"):
        assert f"another run (process {client.pid} " in refused(*scene.arguments(option))
    client.end()

    done = stored.status(scene.out).done
    assert f"unfinished ({done} of 9 chunks" in cli("info", scene.out).out
    assert "unfinished" in refused("export", scene.out, scene.folder / "out.tif")
    assert "unfinished" in refused("ingest", scene.out, scene.folder / "copy.zarr", "--var=top")
    with xr.open_zarr(scene.out) as plain:
        assert not plain.attrs["localcov_complete"]
        assert np.isnan(plain["mean"][64:]).all()
        assert (plain["flags"][64:] == 128).all()
    assert "--resume" in refused(*scene.arguments())
    assert "bandwidth was 2 and is now 3" in refused(*scene.arguments("--resume", "--bandwidth=3"))
    assert_resumes(scene, cli)


@pytest.mark.parametrize(
    ("options", "sent"),
    [((), signal.SIGINT), (("--workers=1",), signal.SIGINT), ((), signal.SIGTERM)],
    ids=["threads", "workers", "terminated"],
)
def test_ctrl_c(scene, cli, options, sent):
    client = stall(scene, *options)
    children = psutil.Process(client.pid).children(recursive=True)
    os.killpg(client.pid, sent)
    status, lines = client.finish()
    assert status == 128 + sent
    assert len(lines) == 1, lines
    assert "--resume" in lines[0]
    wait_until(lambda: gone(children))
    assert_resumes(scene, cli)


def test_local_workers_outlive_a_killed_one_and_not_their_client(scene, cli):
    client = stall(scene, "--workers=1")
    (first,) = scene.waiting()
    os.kill(first, signal.SIGKILL)
    wait_until(lambda: len(scene.waiting()) == 2)
    children = psutil.Process(client.pid).children(recursive=True)
    client.kill()
    wait_until(lambda: gone(children))
    assert_resumes(scene, cli)


def test_a_killed_worker_is_made_up_for_by_one_that_joins_later(scene, processes):
    scheduler = processes.scheduler()
    first = processes.worker(scheduler)
    client = stall(scene, "--scheduler", scheduler.file)
    first.end()
    scene.open_gate()
    processes.worker(scheduler)
    assert client.finish()[0] == 0, client.output()
    toy.assert_right(scene.out, scene.field)


def test_a_killed_scheduler(scene, processes, cli):
    scheduler = processes.scheduler()
    worker = processes.worker(scheduler)
    client = stall(scene, "--scheduler", scheduler.address)
    scheduler.end()
    status, lines = client.finish()
    assert status == 1
    assert len(lines) == 1, lines
    assert "lost the dask scheduler" in lines[0]
    assert "--resume" in lines[0]
    worker.end()
    assert_resumes(scene, cli)


def test_tasks_of_a_killed_client_do_not_write_into_the_next_run(scene, processes):
    scheduler = processes.scheduler()
    processes.worker(scheduler)
    stall(scene, "--scheduler", scheduler.address).end()
    localcov.write(scene.result(bandwidth=3, control=None), scene.out, overwrite=True)
    before = scene.computed()
    scene.open_gate()
    wait_until(lambda: scene.computed() > before)
    # The worker has one thread, so this ends after the task that was left over.
    other = scene.folder / "other.zarr"
    with cluster(scheduler.address):
        localcov.write(scene.result(), other)
    toy.assert_right(other, scene.field)
    toy.assert_right(scene.out, scene.field, bandwidth=3)
    assert not (scene.out / ".localcov").exists()


def test_a_full_disk(scene, small_disk, cli):
    disk, resize = small_disk
    scene.out = disk / "out.zarr"
    resize("240k")
    status, _, err = cli(*scene.arguments("--quiet"))
    assert status == 1
    assert "No space left" in err.splitlines()[-1]
    assert "--resume" in err.splitlines()[-1]
    resize("4m")
    assert_resumes(scene, cli)

    # There is no room for a second result, and the first is not given up for it.
    resize(shutil.disk_usage(disk).used + 100_000)
    assert cli(*scene.arguments("--overwrite", "--bandwidth=3")).status == 1
    toy.assert_right(scene.out, scene.field)
