"""Inputs and stores on a real S3 server."""

import pytest
import s3fs
import xarray as xr

import localcov
from localcov.io.store import stored
from localcov.run import target
from tests.run import toy
from tests.run.processes import KEY, PATIENCE, S3, SECRET, Processes, wait_until

#: A client that gives up at once, so that what is tested is the runner's own patience.
IMPATIENT = '--storage-option=config_kwargs={"retries": {"max_attempts": 0}}'


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("s3")) as processes:
        server = S3(processes)
        server.files = s3fs.S3FileSystem(**server.options, use_listings_cache=False)
        yield server


@pytest.fixture
def remote(scene, s3):
    """The scene, with its input and output in the bucket."""
    folder = f"s3://bucket/{scene.folder.name}"
    scene.input, scene.out = f"{folder}/in.zarr", f"{folder}/out.zarr"
    localcov.ingest(scene.field, scene.input, chunk=64, storage_options=s3.options)
    scene.done = lambda: stored.status(scene.out, storage_options=s3.options).done
    scene.assert_right = lambda **more: toy.assert_right(
        scene.out, scene.field, storage_options=s3.options, **more
    )
    return scene


def test_from_and_to_the_bucket(remote, s3, cli, refused):
    assert cli(*remote.arguments(*s3.arguments)).status == 0
    remote.assert_right()
    assert "complete" in cli("info", remote.out, *s3.arguments).out
    assert "--overwrite" in refused(*remote.arguments(*s3.arguments))
    assert cli(*remote.arguments(*s3.arguments, "--overwrite", "--bandwidth=3")).status == 0
    remote.assert_right(bandwidth=3)
    assert not s3.files.du(f"{remote.out}/.localcov")

    folder, remote.out = remote.out.rpartition("/")[0], remote.input
    assert "input" in refused(*remote.arguments(*s3.arguments, "--overwrite"))
    s3.files.pipe(f"{folder}/theirs.zarr/thesis.txt", b"years of work")
    remote.out = f"{folder}/theirs.zarr"
    assert "thesis.txt" in refused(*remote.arguments(*s3.arguments, "--overwrite"))


def test_a_file_in_the_bucket(remote, s3, cli):
    remote.out = remote.out.replace(".zarr", ".nc")
    for _ in range(2):
        assert cli(*remote.arguments(*s3.arguments, "--overwrite")).status == 0
    s3.files.get(remote.out, str(remote.folder / "copy.nc"))
    with xr.open_dataset(remote.folder / "copy.nc") as copy:
        assert copy["top"][100, 100] == remote.field[98:103, 98:103].max()
    assert not s3.files.du(f"{remote.out}.partial")


def test_wrong_credentials(scene, s3, refused):
    scene.out = "s3://bucket/denied.zarr"
    line = refused(*scene.arguments(*s3.arguments, "--storage-option=secret=a-wrong-secret"))
    assert "storage options" in line
    assert "a-wrong-secret" not in line


def test_a_cluster_rides_out_an_outage_and_tells_no_secret(remote, s3, processes):
    scheduler = processes.scheduler()
    processes.worker(scheduler)
    client = remote.start_and_stall("--scheduler", scheduler.address, *s3.arguments, IMPATIENT)
    wait_until(remote.done)
    written = s3.files.cat(s3.files.find(remote.out.rpartition("/")[0]), on_error="omit")
    s3.gateway.end()
    try:
        remote.open_gate()
        client.await_output("Trying again")
    finally:
        s3.start()
    assert client.finish()[0] == 0, client.output()
    remote.assert_right()

    written |= s3.files.cat(s3.files.find(remote.out))
    for text in (*written.values(), *(p.log.read_bytes() for p in processes.started)):
        assert SECRET.encode() not in text
        assert KEY.encode() not in text


def test_a_long_outage_ends_the_run_and_it_resumes(remote, s3, cli):
    client = remote.start_and_stall(*s3.arguments, IMPATIENT, DASK_LOCALCOV__PATIENCE="0s")
    wait_until(remote.done)
    s3.gateway.end()
    try:
        remote.open_gate()
        status, lines = client.finish()
    finally:
        s3.start()
    assert status == 1
    assert len(lines) == 1, lines
    assert "--resume" in lines[0]
    done, before = remote.done(), remote.computed()
    assert cli(*remote.arguments(*s3.arguments, "--resume")).status == 0
    assert remote.computed() - before == 9 - done < 9
    remote.assert_right()


def test_a_run_on_another_machine_holds_the_store_while_its_pulse_beats(
    remote, s3, cli, refused, monkeypatch
):
    monkeypatch.setattr(target, "machine", lambda: "another machine")
    monkeypatch.setattr(target, "SILENCE_SECONDS", PATIENCE)
    client = remote.start_and_stall(*s3.arguments)
    assert "another run" in refused(*remote.arguments(*s3.arguments, "--resume"))
    client.end()
    monkeypatch.setattr(target, "SILENCE_SECONDS", 1)
    remote.open_gate()
    assert cli(*remote.arguments(*s3.arguments, "--resume")).status == 0
    remote.assert_right()
