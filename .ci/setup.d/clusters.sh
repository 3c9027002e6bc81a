# shellcheck shell=bash
# What tests/run drives: an S3 server (which the tests start, on loopback), docker compose,
# the Kubernetes operator's schemas, and network namespaces.
micromamba create --quiet --yes --prefix "$TOOLS/clusters" --channel conda-forge \
    seaweedfs docker-compose shellcheck
ln -s "$TOOLS"/clusters/bin/{weed,docker-compose,shellcheck} "$VIRTUAL_ENV/bin/"
pip install --quiet --no-deps dask-kubernetes
if ! command -v ip >/dev/null; then
    apt-get update -qq
    apt-get install -qq --yes iproute2
fi
