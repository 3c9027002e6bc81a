"""Run a localcov command on SLURM jobs. Needs localcov's `hpc` extra.

    python deploy/slurm.py --interface ib0 --jobs 8 -- estimate dem.zarr maps.zarr --resume

The scheduler runs in this process, so start it where it may stay: in tmux, or as a job of one core
and 4 GB. It listens on the given interface only, with TLS and keys that are made for this run.
"""

import argparse
import sys

from dask_jobqueue import SLURMCluster
from distributed import Client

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


def main() -> int:
    chosen = options()
    with cluster_for(chosen) as cluster:
        if chosen.show:
            print(cluster.job_script())
            return 0
        cluster.adapt(minimum_jobs=chosen.jobs, maximum_jobs=chosen.jobs)
        with Client(cluster):
            return run(chosen.command)


if __name__ == "__main__":
    sys.exit(main())
