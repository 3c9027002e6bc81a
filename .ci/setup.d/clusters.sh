# shellcheck shell=bash
# What tests/run drives: an S3 server (which the tests start, on loopback), docker compose,
# the Kubernetes operator's schemas, network namespaces, and SLURM (also started by the tests).
micromamba create --quiet --yes --prefix "$TOOLS/clusters" --channel conda-forge \
    seaweedfs docker-compose shellcheck
ln -s "$TOOLS"/clusters/bin/{weed,docker-compose,shellcheck} "$VIRTUAL_ENV/bin/"
pip install --quiet --no-deps dask-kubernetes
if ! hash ip munged slurmctld slurmd sbatch 2>/dev/null; then
    apt-get update -qq
    DEBIAN_FRONTEND=noninteractive apt-get install -qq --yes --no-install-recommends \
        iproute2 munge slurmctld slurmd slurm-client >/dev/null
fi
