"""Run a localcov command on SLURM jobs. Needs localcov's `hpc` extra.

    python deploy/slurm.py --interface ib0 --jobs 8 -- estimate dem.zarr maps.zarr --resume

The scheduler runs in this process, so start it where it may stay: in tmux, or as a job of one core
and 4 GB. It listens on the given interface only, with TLS and keys that are made for this run.
"""

import argparse
import sys
import threading

from dask_jobqueue import SLURMCluster
from distributed import Client, Scheduler, SchedulerPlugin

from localcov.cli.app import run
from localcov.run.forking import WORKER_ENVIRONMENT

GB_PER_CORE = 2


def options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--interface", required=True, help="the cluster's own network, like ib0")
    parser.add_argument("--jobs", type=int, default=4, help="jobs at a time (4)")
    parser.add_argument("--cores", type=int, default=16, help="cores of each job (16)")
    parser.add_argument("--hours", type=int, default=1, help="wall time of each job (1)")
    parser.add_argument("--queue", help="SLURM partition")
    parser.add_argument("--account")
    parser.add_argument("--show", action="store_true", help="print the job script, submit nothing")
    parser.add_argument("command", nargs="*", help="after --, what follows `localcov`")
    found = parser.parse_args()
    if min(found.jobs, found.cores, found.hours) < 1:
        parser.error("--jobs, --cores and --hours must be at least 1")
    if not (found.command or found.show):
        parser.error("give a command after --")
    return found


def cluster_for(chosen: argparse.Namespace) -> SLURMCluster:
    return SLURMCluster(
        queue=chosen.queue,
        account=chosen.account,
        cores=chosen.cores,
        processes=chosen.cores,
        memory=f"{GB_PER_CORE * chosen.cores}GB",
        walltime=f"{chosen.hours}:00:00",
        interface=chosen.interface,
        security=True,
        shared_temp_directory=".",  # Where workers find their keys, readable by this user only.
        scheduler_options={"dashboard_address": "127.0.0.1:0"},
        job_script_prologue=[f"export {key}={value}" for key, value in WORKER_ENVIRONMENT.items()],
        worker_extra_args=[
            "--no-dashboard",
            "--dashboard-address=127.0.0.1:0",
            # Workers retire before SLURM would kill them, and new jobs take their place.
            f"--lifetime={60 * chosen.hours - 6}m",
            "--lifetime-stagger=3m",
        ],
    )


class JobKeeper(SchedulerPlugin):
    """Submits a new job for each whose workers have all gone.

    Dask's own adaptive scaling does not notice the end of a job that ran several processes.
    """

    def __init__(self, cluster: SLURMCluster, jobs: int) -> None:
        self.cluster, self.jobs = cluster, jobs
        self.seen: set[str] = set()
        self.stopped = threading.Event()
        self.thread = threading.Thread(target=self.watch, daemon=True)

    def __enter__(self) -> None:
        self.cluster.scheduler.add_plugin(self)
        self.cluster.scale(jobs=self.jobs)
        self.thread.start()

    def __exit__(self, *_: object) -> None:
        self.stopped.set()
        self.thread.join()

    def add_worker(self, scheduler: Scheduler, worker: str) -> None:
        self.seen.add(scheduler.workers[worker].name)

    def watch(self) -> None:
        while not self.stopped.wait(1):
            try:
                self.cluster.sync(self.replace_ended)
            except RuntimeError as error:  # The job stays wanted, and is submitted again.
                print(f"warning: {' '.join(str(error).split())}", file=sys.stderr)
                self.stopped.wait(60)

    async def replace_ended(self) -> None:
        alive = {worker.name for worker in self.cluster.scheduler.workers.values()}
        ended = []
        for job, spec in self.cluster.worker_spec.items():
            workers = {job + suffix for suffix in spec.get("group", [""])}
            if workers & self.seen and not workers & alive:
                ended.append(job)
        if ended:  # The new ones come first, so that they do not get the old ones' names.
            self.cluster.scale(jobs=self.jobs + len(ended))
        await self.cluster.scale_down(ended)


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
