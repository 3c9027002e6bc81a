"""Real processes for tests: commands, schedulers, workers, an S3 server and SLURM."""

import json
import os
import shutil
import signal
import socket
import subprocess
import sys
import textwrap
import time
from contextlib import ExitStack, suppress
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
LOOPBACK = "127.0.0.1"
PYTHON = sys.executable
TOY = (PYTHON, "-c", "from tests.run.toy import main; main()")
#: Generous, since only a failing test waits this long.
PATIENCE = 240
KEY, SECRET = "dummy-access-key", "dummy-secret-never-shown"


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.1)
    return found


def free_ports(count):
    with ExitStack() as stack:
        sockets = [stack.enter_context(socket.create_server((LOOPBACK, 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in sockets]


def program(name):
    return shutil.which(name) or pytest.skip(f"needs {name}: see .ci/setup.d/clusters.sh")


class Process(subprocess.Popen):
    """A process that leads a group of its own, as in a terminal, and logs to a file."""

    def __init__(self, command, log, **environment):
        self.log = log
        path = os.pathsep.join(filter(None, [str(ROOT), os.environ.get("PYTHONPATH")]))
        environment = os.environ | {"PYTHONPATH": path} | environment
        with log.open("w") as file:
            super().__init__(
                list(map(str, command)),
                stdout=file,
                stderr=file,
                env={name: str(value) for name, value in environment.items()},
                cwd=log.parent,
                start_new_session=True,
                # A shell's background job inherits a SIGINT that is ignored.
                preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
            )

    def output(self):
        return self.log.read_text()

    def await_output(self, text):
        wait_until(lambda: text in self.output() or self.poll() is not None)
        assert text in self.output()

    def finish(self):
        """The exit status, and the lines that are not progress."""
        status = self.wait(PATIENCE)
        return status, [line for line in self.output().splitlines() if "%  " not in line[:6]]

    def end(self):
        if self.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(self.pid, signal.SIGKILL)
            self.wait()


class Processes(ExitStack):
    """Starts processes, and ends them all on exit."""

    def __init__(self, folder):
        super().__init__()
        self.folder, self.started = folder, []

    def start(self, *command, **environment):
        process = Process(command, self.folder / f"{len(self.started)}.log", **environment)
        self.started.append(process)
        self.callback(process.end)
        return process

    def scheduler(self, *options, host=LOOPBACK, inside=(), **environment):
        file = self.folder / f"scheduler-{len(self.started)}.json"
        command = (PYTHON, "-m", "dask", "scheduler", *_listening(host), "--port", 0, *options)
        process = self.start(*inside, *command, "--scheduler-file", file, **environment)
        wait_until(lambda: process.poll() or (file.exists() and file.read_text().endswith("}")))
        process.address, process.file = json.loads(file.read_text())["address"], file
        return process

    def worker(self, scheduler, *options, host=LOOPBACK, inside=(), **environment):
        command = (PYTHON, "-m", "dask", "worker", scheduler.address, *_listening(host))
        sizes = ("--no-nanny", "--nthreads", 1, "--memory-limit", "2GB")
        process = self.start(*inside, *command, *sizes, *options, **environment)
        process.await_output("Registered to")
        return process


def _listening(host):
    return "--host", host, "--no-dashboard", "--dashboard-address", f"{LOOPBACK}:0"


class S3:
    """SeaweedFS with one bucket, called ``bucket``. Its S3 gateway is a process of its own."""

    def __init__(self, processes, host=LOOPBACK, inside=()):
        self.processes, weed = processes, (*inside, program("weed"))
        folder = processes.folder / "weed"
        folder.mkdir()
        identity = {
            "name": "test",
            "credentials": [{"accessKey": KEY, "secretKey": SECRET}],
            "actions": ["Admin", "Read", "Write", "List"],
        }
        (folder / "s3.json").write_text(json.dumps({"identities": [identity]}))
        parts = ("master", "volume", "filer", "s3")
        numbers = iter(free_ports(2 * len(parts)))
        ports = {part: (next(numbers), next(numbers)) for part in parts}
        address = {part: f"{LOOPBACK}:{web}.{grpc}" for part, (web, grpc) in ports.items()}
        processes.start(
            *weed,
            "server",
            f"-dir={folder}",
            f"-ip={LOOPBACK}",
            "-filer",
            f"-filer.localSocket={folder}/f",
            "-master.telemetry=false",
            "-master.peers=none",
            "-master.volumeSizeLimitMB=256",
            "-volume.max=32",
            "-volume.minFreeSpace=0",
            *(f"-{part}.port={ports[part][0]}" for part in parts[:3]),
            *(f"-{part}.port.grpc={ports[part][1]}" for part in parts[:3]),
        ).await_output("Start Seaweed Filer")
        self._gateway_command = (
            *weed,
            "s3",
            f"-filer={address['filer']}",
            f"-ip.bind={host}",
            f"-port={ports['s3'][0]}",
            f"-port.grpc={ports['s3'][1]}",
            "-port.iceberg=0",
            f"-localSocket={folder}/s",
            f"-config={folder}/s3.json",
        )
        shell = (*weed, "shell", f"-master={address['master']}", f"-filer={address['filer']}")
        create = "s3.bucket.create -name bucket"
        subprocess.run(
            shell, input=create, text=True, capture_output=True, check=True, timeout=PATIENCE
        )
        self.options = {
            "endpoint_url": f"http://{host}:{ports['s3'][0]}",
            "key": KEY,
            "secret": SECRET,
        }
        self.start()

    @property
    def arguments(self):
        return [f"--storage-option={name}={value}" for name, value in self.options.items()]

    def start(self):
        self.gateway = self.processes.start(*self._gateway_command)
        self.gateway.await_output("Start Seaweed S3 API Server")


class Slurm:
    """SLURM with this machine as its one node, whose name must resolve to loopback. Needs root."""

    def __init__(self, processes):
        folder, host = processes.folder, socket.gethostname().partition(".")[0]
        if os.geteuid() or socket.gethostbyname(host) != LOOPBACK:
            pytest.skip(f"needs root, and a host name that stands for {LOOPBACK}")
        self.conf, (controller, node) = folder / "slurm.conf", free_ports(2)
        settings = f"""
            ClusterName=test
            SlurmctldHost={host}({LOOPBACK})
            SlurmctldPort={controller}
            SlurmdPort={node}
            CommunicationParameters=NoCtldInAddrAny,NoInAddrAny
            SlurmUser=root
            AuthInfo=socket={folder}/munge
            ProctrackType=proctrack/linuxproc
            TaskPlugin=task/none
            MpiDefault=none
            SelectType=select/cons_tres
            SchedulerParameters=batch_sched_delay=0,sched_min_interval=0,sched_interval=1
            SlurmdParameters=config_overrides
            KillWait=1
            StateSaveLocation={folder}
            SlurmdSpoolDir={folder}
            SlurmctldPidFile={folder}/controller.pid
            SlurmdPidFile={folder}/node.pid
            NodeName={host} NodeAddr={LOOPBACK} CPUs=4 RealMemory=8192
            PartitionName=all Nodes={host} Default=YES MaxTime=2:00:00
        """
        self.conf.write_text(textwrap.dedent(settings))
        (folder / "key").touch(0o600)
        (folder / "key").write_bytes(os.urandom(128))
        files = (f"--{name}-file={folder / name}" for name in ("key", "pid", "seed"))
        processes.start(program("munged"), "-F", "--force", f"--socket={folder}/munge", *files)
        wait_until((folder / "munge").exists)
        for daemon in "slurmctld", "slurmd":
            processes.start(program(daemon), "-D", "-c", SLURM_CONF=self.conf)
        wait_until(lambda: self.ask("sinfo", "--noheader", "--format=%T") == "idle")
        processes.callback(self.cancel_all)

    def ask(self, *command):
        environment = os.environ | {"SLURM_CONF": str(self.conf)}
        return subprocess.check_output(command, env=environment, text=True).strip()

    def cancel_all(self):
        self.ask("scancel", "--partition=all")
        wait_until(lambda: not self.ask("squeue", "--noheader"))
