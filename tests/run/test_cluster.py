"""Running on a scheduler and workers that are processes of their own."""

import re
import subprocess
import uuid
from contextlib import ExitStack

import dask
import numpy as np
import pytest
import xarray as xr
from distributed import Client, Security
from distributed.comm import CommClosedError

import localcov
from localcov.methods.estimate.function import estimate
from localcov.run import cluster
from tests.run import toy
from tests.run.processes import LOOPBACK, PYTHON, S3, Processes, free_ports


@pytest.fixture(scope="module")
def shared(tmp_path_factory):
    """A scheduler and one worker."""
    folder = tmp_path_factory.mktemp("cluster")
    with Processes(folder) as processes:
        scheduler = processes.scheduler()
        processes.worker(scheduler)
        yield scheduler


def impostor(folder, code):
    """A search path on which ``import localcov`` runs ``code``."""
    (folder / "impostor").mkdir()
    (folder / "impostor" / "localcov.py").write_text(code)
    return folder / "impostor"


def test_the_scheduler_sees_a_few_small_tasks_and_no_pixels(scene, shared):
    field = toy.field(1024, 1024)
    localcov.ingest(field, scene.folder / "in.zarr")
    result = toy.estimate(localcov.open_raster(scene.folder / "in.zarr"), chunk=64)
    held = []
    with Client(shared.address) as client:

        def look(_):
            held.append(client.run_on_scheduler(lambda dask_scheduler: len(dask_scheduler.tasks)))

        localcov.write(result, scene.out, progress=look)
        ran = client.run_on_scheduler(
            lambda dask_scheduler: [*{each.key for each in dask_scheduler.transition_log}]
        )
        assert not client.run_on_scheduler(
            lambda dask_scheduler: [n for n in dask_scheduler.worker_plugins if "localcov" in n]
        )
    toy.assert_right(scene.out, field)
    assert 0 < max(held) <= 6
    assert sum(str(key).startswith("localcov-region") for key in ran) < 256 / 4


@pytest.mark.parametrize("persisted", [False, True])
def test_a_chain_on_a_client(scene, shared, persisted):
    with Client(shared.address):
        source = scene.field.chunk(50).persist() if persisted else scene.field
        first = toy.estimate(source)["top"]
        localcov.write(toy.estimate(first, chunk=64), scene.out)
        toy.assert_right(scene.out, first.compute())


@pytest.mark.parametrize("kind", ["in memory", "persisted", "computed with"])
def test_other_results_on_a_client(scene, shared, kind):
    with Client(shared.address):
        source = scene.field.chunk(50).persist() if kind == "persisted" else scene.field
        result = toy.estimate(source, chunk=64)
        localcov.write(result + 0 if kind == "computed with" else result, scene.out)
    toy.assert_right(scene.out, scene.field)


@pytest.mark.parametrize("scheduler", ["threads", "processes"])
def test_a_client_that_dask_is_told_not_to_use_is_not_used(scene, shared, monkeypatch, scheduler):
    monkeypatch.setattr("localcov.run.cluster_executor.Cluster", None)
    with Client(shared.address), dask.config.set(scheduler=scheduler):
        localcov.write(scene.result(), scene.out)
    toy.assert_right(scene.out, scene.field)


def test_a_command_uses_the_current_client(scene, shared, cli, monkeypatch):
    monkeypatch.setattr(cluster, "LARGE_PIXELS", 1)
    monkeypatch.setattr(cluster, "_start", None)
    with Client(shared.address):
        assert cli(*scene.arguments()).status == 0
    toy.assert_right(scene.out, scene.field)


@pytest.mark.parametrize(
    ("code", "told"),
    [("raise ImportError", "does not have localcov"), ("__version__ = '0.0.1'", "localcov 0.0.1")],
)
def test_a_worker_without_this_version(scene, processes, shared, refused, code, told):
    localcov.write(scene.result(), scene.out)
    worker = processes.worker(shared, PYTHONPATH=impostor(scene.folder, code))
    try:
        line = refused(*scene.arguments("--scheduler", shared.address, "--overwrite"))
    finally:
        worker.terminate()
        worker.wait()
    assert told in line
    assert f"install localcov {localcov.__version__}" in line
    toy.assert_right(scene.out, scene.field)


@pytest.mark.parametrize(
    ("options", "told"),
    [
        (["--scheduler", f"tcp://{LOOPBACK}:{{port}}"], "cannot reach the dask scheduler"),
        (["--scheduler", f"tcp://{LOOPBACK}:port"], "cannot reach the dask scheduler"),
        (["--scheduler", "missing.json"], "does not exist"),
        (["--scheduler", ""], "empty"),
        (["--scheduler", f"{LOOPBACK}:{{port}}", "--workers=2"], "one or the other"),
        (["--workers=0"], "workers must be"),
        (["--memory-limit=lots"], "like 4GB"),
    ],
)
def test_senseless_clusters(scene, refused, monkeypatch, options, told):
    monkeypatch.setattr(cluster, "CONNECT_SECONDS", 0.5)
    (port,) = free_ports(1)
    assert told in refused(*scene.arguments(*(option.format(port=port) for option in options)))
    assert not scene.out.exists()


def tls_settings(folder):
    """Dask's own settings, as in docs/reference/clusters.md, for a new self-signed certificate."""
    folder.mkdir()
    made = Security.temporary()
    (folder / "cert").write_text(made.tls_ca_file)
    (folder / "key").write_text(made.tls_client_key)
    settings = {"REQUIRE_ENCRYPTION": True, "TLS__CA_FILE": folder / "cert"}
    for role in ("SCHEDULER", "WORKER", "CLIENT"):
        settings |= {f"TLS__{role}__CERT": folder / "cert", f"TLS__{role}__KEY": folder / "key"}
    return {f"DASK_DISTRIBUTED__COMM__{name}": value for name, value in settings.items()}


def test_tls(scene, processes, refused):
    ours, theirs = (tls_settings(scene.folder / name) for name in ("ours", "theirs"))
    bare = impostor(scene.folder, "raise ImportError")  # A scheduler needs no localcov.
    scheduler = processes.scheduler("--protocol=tls", **ours, PYTHONPATH=bare)
    assert scheduler.address.startswith("tls://")
    processes.worker(scheduler, "--protocol=tls", **ours)
    assert "TLS" in refused(*scene.arguments("--scheduler", scheduler.address))
    status, lines = scene.start("--scheduler", scheduler.address, **theirs).finish()
    assert (status, len(lines)) == (1, 1), lines
    assert "TLS" in lines[0]
    client = scene.start("--scheduler", scheduler.address, **ours)
    assert client.finish()[0] == 0, client.output()
    toy.assert_right(scene.out, scene.field)


@pytest.fixture
def hosts():
    """Three network namespaces on a bridge of their own: each an address and a command prefix."""
    names = [f"localcov-{uuid.uuid4().hex[:8]}" for _ in range(3)]

    def ip(text):
        subprocess.run(["ip", *text.split()], check=True, capture_output=True)

    with ExitStack() as stack:
        try:
            for name in names:
                ip(f"netns add {name}")
                stack.callback(ip, f"netns delete {name}")
        except (OSError, subprocess.CalledProcessError):
            pytest.skip("needs iproute2 and the right to make network namespaces")
        ip(f"-n {names[0]} link add eth0 type bridge")
        for number, name in enumerate(names, 1):
            if number > 1:
                ip(f"-n {names[0]} link add to{number} type veth peer name eth0 netns {name}")
                ip(f"-n {names[0]} link set to{number} master eth0 up")
            ip(f"-n {name} address add 10.77.0.{number}/24 dev eth0")
            ip(f"-n {name} link set eth0 up")
            ip(f"-n {name} link set lo up")
        yield [
            {"host": f"10.77.0.{number}", "inside": ("ip", "netns", "exec", name)}
            for number, name in enumerate(names, 1)
        ]


def test_separate_hosts_that_share_only_the_object_store(hosts, scene, processes):
    """The real estimator. Workers have neither the client's network nor its folder."""
    hub, *others = hosts
    s3 = S3(processes, **hub)
    scheduler = processes.scheduler(**hub)
    blind = ("sh", "-c", 'mount -t tmpfs tmpfs "$0" && exec "$@"', scene.folder)
    for host in others:
        processes.worker(scheduler, host=host["host"], inside=(*host["inside"], *blind))
    expected = estimate(scene.field).compute()
    script = """if True:
        import sys
        from localcov.cli.app import run
        source, local, copy, scheduler, *storage = sys.argv[1:]
        there = ["--scheduler", scheduler, "--chunk=48"]
        for command in (
            ["ingest", source, "s3://bucket/in.zarr"],
            ["estimate", "s3://bucket/in.zarr", local, *there],
            ["estimate", source, "s3://bucket/not.zarr", *there],
            ["estimate", "s3://bucket/in.zarr", "s3://bucket/out.zarr", *there],
            ["export", "s3://bucket/out.zarr", copy],
        ):
            print("status", run([*command, *storage, "--quiet"]), flush=True)
    """
    copy = scene.folder / "copy.nc"
    places = scene.input, scene.out, copy, scheduler.address
    client = processes.start(*hub["inside"], PYTHON, "-c", script, *places, *s3.arguments)
    client.finish()
    told = client.output()
    assert re.findall(r"status (\d+)", told) == ["0", "1", "1", "0", "0"], told
    assert f"cannot see {scene.out}" in told
    assert f"cannot see the input {scene.input}" in told
    with xr.open_dataset(copy) as found:
        np.testing.assert_allclose(found["alpha"], expected["alpha"], atol=1e-3)
        np.testing.assert_array_equal(found["flags"], expected["flags"])


@pytest.mark.parametrize("message", ["run", "register_plugin"])
def test_a_worker_that_leaves_during_the_checks_does_not_end_the_run(scene, monkeypatch, message):
    send, failures = getattr(Client, message), [CommClosedError("Stream is closed")]

    def failing_once(*arguments, **options):
        if failures:
            raise failures.pop()
        return send(*arguments, **options)

    place = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "protocol": "tcp"}
    with Client(n_workers=1, processes=False, **place):
        monkeypatch.setattr(Client, message, failing_once)
        localcov.write(toy.estimate(scene.field, chunk=64), scene.out)
    assert not failures
    toy.assert_right(scene.out, scene.field)
