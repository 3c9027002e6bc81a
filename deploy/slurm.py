"""Run a localcov command on SLURM jobs. Needs localcov's `hpc` extra.

    python deploy/slurm.py --interface ib0 --jobs 8 -- estimate dem.zarr maps.zarr --resume

The scheduler runs in this process, so start it where it may stay: in tmux, or as a job of one core
and 4 GB. It listens on the given interface only, with TLS and keys that are made for this run.
"""

import argparse
import os
import re
import signal
import subprocess
import sys
import threading
import uuid
from contextlib import suppress

from dask.utils import parse_bytes
from dask_jobqueue import SLURMCluster
from distributed import Client, Scheduler, SchedulerPlugin

from localcov.cli.app import run
from localcov.run.forking import WORKER_ENVIRONMENT
from localcov.run.sizing import BASE_MEMORY

GB_PER_CORE = 2
#: The run ends once this many jobs in a row were refused or never connected, and none is left.
TRIES = 3
#: SLURM is asked about the jobs ever less often, but at least once in this many seconds.
LONGEST_PAUSE = 30
#: SLURM's reasons for holding a job that asks for more than its partition or account allows.
NEVER_STARTS = re.compile("PartitionTimeLimit|PartitionConfig|PerJob|BadConstraints")


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--interface", required=True, help="the cluster's own network, like ib0")
    parser.add_argument("--jobs", type=int, default=4, help="jobs at a time (4)")
    parser.add_argument("--cores", type=int, default=16, help="cores of each job (16)")
    parser.add_argument(
        "--memory", type=parse_bytes, help=f"of each job, like 64GB ({GB_PER_CORE}GB a core)"
    )
    parser.add_argument("--hours", type=int, default=1, help="wall time of each job (1)")
    parser.add_argument("--queue", help="SLURM partition")
    parser.add_argument("--account")
    parser.add_argument("--show", action="store_true", help="print the job script, submit nothing")
    parser.add_argument("command", nargs="*", help="after --, what follows `localcov`")
    found = parser.parse_args()
    if min(found.jobs, found.cores, found.hours) < 1:
        parser.error("--jobs, --cores and --hours must be at least 1")
    if found.memory is not None and found.memory < found.cores * BASE_MEMORY:
        parser.error(f"--memory needs a unit, and at least {BASE_MEMORY / 1e6:.0f}MB a core")
    if not (found.command or found.show):
        parser.error("give a command after --")
    return found


def cluster_for(chosen: argparse.Namespace) -> SLURMCluster:
    return SLURMCluster(
        queue=chosen.queue,
        account=chosen.account,
        cores=chosen.cores,
        processes=chosen.cores,
        memory=f"{chosen.memory}B" if chosen.memory else f"{GB_PER_CORE * chosen.cores}GB",
        walltime=f"{chosen.hours}:00:00",
        interface=chosen.interface,
        security=True,
        shared_temp_directory=".",  # Where workers find their keys, readable by this user only.
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        job_script_prologue=[f"export {key}={value}" for key, value in WORKER_ENVIRONMENT.items()],
        worker_extra_args=[
            '--name="$SLURM_JOB_ID"',
            "--no-dashboard",
            "--dashboard-address=127.0.0.1:0",
            # Workers retire before SLURM would kill them, and new jobs take their place.
            f"--lifetime={60 * chosen.hours - 6}m",
            "--lifetime-stagger=3m",
        ],
    )


def slurm(*command: str, script: str = "") -> str:
    """What one of SLURM's commands prints. If it fails, OSError says why."""
    ended = subprocess.run(command, input=script, capture_output=True, text=True)
    if ended.returncode:
        raise OSError(" ".join(ended.stderr.split()) or f"{command[0]} failed")
    return ended.stdout


class JobKeeper(SchedulerPlugin):
    """Keeps a number of jobs in SLURM's queue, and ends the run if none of them can work.

    Dask's own scaling notices neither a refused job, nor the end of one that ran several processes.
    """

    def __init__(self, cluster: SLURMCluster, jobs: int) -> None:
        self.cluster, self.jobs = cluster, jobs
        self.name = f"localcov-{uuid.uuid4().hex[:8]}"
        self.queued: set[str] = set()
        self.connected: set[str] = set()
        #: What has gone wrong since a worker last connected, or a job that had workers ended.
        self.failures: list[str] = []
        self.stopped = threading.Event()
        self.thread = threading.Thread(target=self.watch, daemon=True)

    def __enter__(self) -> None:
        self.cluster.scheduler.add_plugin(self)
        signal.signal(signal.SIGUSR1, self.give_up)
        self.thread.start()

    def __exit__(self, *_: object) -> None:
        self.stopped.set()
        self.thread.join()
        with suppress(OSError):  # Workers also end by themselves once the scheduler has gone.
            slurm("scancel", f"--name={self.name}")

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.connected.add(str(scheduler.workers[worker].name).partition("-")[0])
        self.failures = []

    def give_up(self, *_: object) -> None:
        """End the command, in the main thread. What it has stored stays, for --resume."""
        if self.failures and not self.stopped.is_set():
            sys.exit(f"error: SLURM gives no workers: {self.failures[-1]}")

    def watch(self) -> None:
        pause = 0.0
        while not self.stopped.wait(pause):
            before = set(self.queued)
            try:
                self.replace_ended()
            except OSError as error:
                self.failures.append(str(error))
                if self.queued:
                    print(f"warning: {error}", file=sys.stderr)
            pause = min(1.5 * pause + 0.5, LONGEST_PAUSE) if self.queued == before else 0.5
            if len(self.failures) >= TRIES and not self.queued:
                os.kill(os.getpid(), signal.SIGUSR1)
                pause = LONGEST_PAUSE

    def replace_ended(self) -> None:
        listed = slurm("squeue", f"--name={self.name}", "--noheader", "--format=%i %r")
        reasons = dict(line.split(maxsplit=1) for line in listed.splitlines())
        for job in sorted(self.queued):
            if job not in reasons:
                self.queued.remove(job)
                if job in self.connected:
                    self.failures = []
                else:
                    self.failures.append(f"job {job} ended with no worker: see slurm-{job}.out")
            elif NEVER_STARTS.search(reasons[job]):
                slurm("scancel", job)
                self.queued.remove(job)
                self.failures.append(f"job {job} can never start ({reasons[job]}): ask for less")
        # After so many failures, the jobs that remain are left to show whether any can work.
        while len(self.queued) < self.jobs and len(self.failures) < TRIES:
            script = self.cluster.job_script()
            job = slurm("sbatch", "--parsable", f"--job-name={self.name}", script=script)
            self.queued.add(job.strip().partition(";")[0])


def main() -> int:
    chosen = options()
    with cluster_for(chosen) as cluster:
        if chosen.show:
            print(cluster.job_script())
            return 0
        with Client(cluster), JobKeeper(cluster, chosen.jobs):
            return run(chosen.command)


if __name__ == "__main__":
    sys.exit(main())
