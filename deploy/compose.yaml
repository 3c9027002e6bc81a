# A scheduler, workers and JupyterLab on one machine, reachable from that machine only.
#   DATA=~/rasters OWNER=$(id -u):$(id -g) WORKERS=8 docker compose -f deploy/compose.yaml up --build
# JupyterLab prints its address with a token. In it, distributed.Client() finds the scheduler.
name: localcov

x-common: &common
  build:
    context: ..
    dockerfile: deploy/Dockerfile
  init: true
  user: ${OWNER:-1000:1000}
  volumes:
    - ${DATA:-..}:/data

services:
  scheduler:
    <<: *common
    command: [dask, scheduler, --port, "8786", --dashboard-address, ":8787"]
    ports:
      - 127.0.0.1:8787:8787

  worker:
    <<: *common
    command:
      [dask, worker, "tcp://scheduler:8786", --nworkers, "1", --nthreads, "1",
       --memory-limit, 2GB, --no-dashboard]
    depends_on: [scheduler]
    restart: unless-stopped
    deploy:
      replicas: ${WORKERS:-2}
      resources:
        limits:
          memory: 2560m # Above dask's limit, so that dask acts before the kernel does.

  jupyter:
    <<: *common
    command: [jupyter, lab, --ip, 0.0.0.0, --port, "8888", --no-browser]
    environment:
      DASK_SCHEDULER_ADDRESS: tcp://scheduler:8786
    depends_on: [scheduler]
    ports:
      - 127.0.0.1:8888:8888
