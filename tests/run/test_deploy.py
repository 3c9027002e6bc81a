"""The files in deploy/, checked with the tools that read them."""

import json
import os
import re
import shlex
import subprocess
from importlib.util import find_spec
from pathlib import Path

import jsonschema
import pytest
import typer
import yaml
from dask.utils import parse_bytes
from distributed.cli import dask_scheduler, dask_worker

from localcov.cli import app
from localcov.run.forking import WORKER_ENVIRONMENT
from tests.run import toy
from tests.run.processes import PYTHON, ROOT, Processes, Slurm, program

DEPLOY = ROOT / "deploy"


def parsed(command):
    """The options of a command line, as the installed program understands them."""
    if command[0] == "localcov":
        parser = typer.main.get_command(app.build()).commands[command[1]]
    else:
        parser = {"scheduler": dask_scheduler, "worker": dask_worker}[command[1]].main
    with parser.make_context(command[1], list(command[2:])) as context:
        assert not context.params.get("preload_argv")  # Where dask puts unknown options.
        return context.params


def memory_of(worker):
    assert worker["nthreads"] == 1
    return int(worker["n_workers"] or 1) * parse_bytes(worker["memory_limit"])


def test_compose():
    command = [program("docker-compose"), "-f", DEPLOY / "compose.yaml", "config", "--format=json"]
    services = json.loads(subprocess.check_output(command))["services"]
    assert set(services) == {"scheduler", "worker", "jupyter"}
    ports = [port for service in services.values() for port in service.get("ports", ())]
    assert {port["host_ip"] for port in ports} == {"127.0.0.1"}
    for service in services.values():
        assert Path(service["build"]["context"], service["build"]["dockerfile"]).is_file()
    worker = parsed(services["worker"]["command"])
    assert worker["scheduler"].endswith(f":{parsed(services['scheduler']['command'])['port']}")
    assert memory_of(worker) < int(services["worker"]["deploy"]["resources"]["limits"]["memory"])


def test_the_image_copies_what_exists_and_sets_what_local_workers_get():
    text = (DEPLOY / "Dockerfile").read_text()
    let_in = re.findall("^!(.*)", (DEPLOY / "Dockerfile.dockerignore").read_text(), re.MULTILINE)
    copied = [name for line in re.findall("COPY (.*)", text) for name in line.split()[:-1]]
    assert sorted(copied) == sorted(let_in)
    assert all((ROOT / name).exists() for name in copied)
    assert all(f"{name}={value}" in text for name, value in WORKER_ENVIRONMENT.items())


def strict(schema):
    """Kubernetes drops a field that its schema lacks; here that is an error."""
    if not isinstance(schema, dict):
        return schema
    found = {key: strict(value) for key, value in schema.items()}
    if found.get("type") == "object" and "properties" in found:
        found.setdefault("additionalProperties", False)
    if found.get("format") == "int-or-string":
        found["type"] = ["integer", "string"]
    return found


@pytest.mark.parametrize("name", ["cluster", "job"])
def test_kubernetes(name):
    operator = find_spec("dask_kubernetes") or pytest.skip("needs the schemas of dask-kubernetes")
    (file,) = Path(operator.origin).parent.rglob(f"crds/dask{name}.yaml")
    definition = yaml.load(file.read_text(), yaml.CSafeLoader)["spec"]
    (version,) = definition["versions"]
    manifest = yaml.safe_load((DEPLOY / "kubernetes" / f"{name}.yaml").read_text())
    assert manifest["apiVersion"] == f"{definition['group']}/{version['name']}"
    assert manifest["kind"] == definition["names"]["kind"]
    validator = jsonschema.Draft4Validator(
        strict(version["schema"]["openAPIV3Schema"]["properties"]["spec"])
    )
    validator.validate(manifest["spec"])
    assert not validator.is_valid(
        yaml.safe_load(yaml.dump(manifest["spec"]).replace("args", "arg"))
    )

    cluster = manifest["spec"]
    if name == "job":
        assert parsed(cluster["job"]["spec"]["containers"][0]["args"])["resume"]
        cluster = cluster["cluster"]["spec"]
    service = cluster["scheduler"]["service"]
    assert service["type"] == "ClusterIP"
    assert service["selector"]["dask.org/cluster-name"] == manifest["metadata"]["name"]
    assert parsed(cluster["scheduler"]["spec"]["containers"][0]["args"])["port"] == "8786"
    (worker,) = cluster["worker"]["spec"]["containers"]
    assert memory_of(parsed(worker["args"])) < parse_bytes(worker["resources"]["limits"]["memory"])
    assert parsed(worker["args"])["n_workers"] is None  # Or workers' names are not their pods'.


@pytest.mark.parametrize(("failures", "status", "tries"), [(2, 0, 3), (99, 1, 5)])
def test_a_kubernetes_job_tries_again_and_then_gives_up(tmp_path, failures, status, tries):
    pod = yaml.safe_load((DEPLOY / "kubernetes" / "job.yaml").read_text())["spec"]["job"]["spec"]
    assert pod["restartPolicy"] == "Never"
    (container,) = pod["containers"]
    log = tmp_path / "log"
    stand_ins(tmp_path, sleep="", localcov=f'echo "$1" >>{log}; (($(wc -l <{log}) > {failures}))')
    environment = {"PATH": f"{tmp_path}:{os.environ['PATH']}"}
    ended = subprocess.run([*container["command"], *container["args"]], env=environment)
    assert (ended.returncode, log.read_text()) == (status, "estimate\n" * tries)


def stand_ins(folder, **programs):
    for name, body in programs.items():
        (folder / name).write_text(f"#!/bin/bash\n{body}\n")
        (folder / name).chmod(0o755)


@pytest.fixture(scope="module")
def slurm(tmp_path_factory):
    with Processes(tmp_path_factory.mktemp("slurm")) as processes:
        yield Slurm(processes)


def on_slurm(slurm, scene, *options, **environment):
    """The exit status and lines of a small `ingest`, which must leave no job behind."""
    sizes = "--interface=lo", "--jobs=1", "--cores=2", *options
    copy = "ingest", scene.input, scene.out, "--chunk=64"
    command = PYTHON, DEPLOY / "slurm.py", *sizes, "--", *copy
    ended = scene.processes.start(*command, SLURM_CONF=slurm.conf, **environment).finish()
    assert not slurm.ask("squeue", "--noheader", "--states=pending,running")
    return ended


def test_slurm(slurm, scene):
    """On its way to sbatch, the first job's script is changed so that it retires at once."""
    tools, script = scene.folder / "bin", scene.folder / "job.sh"
    tools.mkdir()
    brief = "s/--lifetime=54m/--lifetime=0.1s/; s/--lifetime-stagger=3m//"
    sbatch = f"""
        [ -e {script} ] || edit='{brief}'
        sed "$edit" | tee {script} | {program("sbatch")} "$@" | tee -a {script}.ids"""
    stand_ins(tools, sbatch=sbatch)
    status, said = on_slurm(slurm, scene, "--memory=3GiB", PATH=f"{tools}:{os.environ['PATH']}")
    assert status == 0, said
    toy.assert_copy(scene.out, scene.field)
    _, second = Path(f"{script}.ids").read_text().split()
    granted = slurm.ask("scontrol", "show", "job", second).split()
    assert {"NumCPUs=2", "MinMemoryNode=3G", "TimeLimit=01:00:00"} <= set(granted)

    subprocess.run([program("shellcheck"), script], check=True)
    line = script.read_text().strip().splitlines()[-1]
    keyless = re.sub(r"--tls-\S+ \S+", "", line)  # The keys went with the run.
    worker = parsed(["dask", "worker", *shlex.split(keyless)[3:]])
    assert worker["scheduler"].startswith("tls://127.0.0.1:")
    assert memory_of(worker) == pytest.approx(3 * 2**30, rel=0.01)


@pytest.mark.parametrize(
    ("option", "python", "cause"),
    [
        ("--queue=absent", PYTHON, "invalid partition"),
        ("--hours=3", PYTHON, "can never start (Partition"),
        ("--hours=1", "false", "ended with no worker: see slurm-"),
    ],
    ids=["refused", "held", "ended"],
)
def test_slurm_gives_no_workers(slurm, scene, option, python, cause):
    options = "--jobs=3", "--cores=1", option
    status, said = on_slurm(slurm, scene, *options, DASK_JOBQUEUE__SLURM__PYTHON=python)
    (error,) = (line for line in said if not line.startswith("warning: "))
    assert status == 1
    assert error.startswith("error: SLURM gives no workers: ")
    assert cause in error
    assert not scene.out.exists()
