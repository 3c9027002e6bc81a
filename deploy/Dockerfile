# One image for the scheduler, the workers and the client. From the project's root:
#   docker build -f deploy/Dockerfile -t localcov .
FROM python:3.12-slim-bookworm AS base

# The kernels are compiled for a family of processors, since the machine that builds is seldom the
# one that works. On an x86 processor without AVX2, run with NUMBA_CPU_NAME=generic.
FROM base AS amd64
ENV NUMBA_CPU_NAME=x86-64-v3
FROM base AS arm64
ENV NUMBA_CPU_NAME=generic
# Pyhdf has no wheel for this processor, so it is compiled against Debian's HDF4.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev libhdf4-dev \
    && pip install --no-cache-dir pyhdf \
    && apt-get purge --yes --auto-remove gcc \
    && rm -rf /var/lib/apt/lists/*
FROM $TARGETARCH

# Rasterio's wheels link against it.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends libexpat1 \
    && rm -rf /var/lib/apt/lists/*

COPY pyproject.toml README.md LICENSE /src/
COPY pipeline /src/pipeline
RUN pip install --no-cache-dir "/src[cloud,dashboard,formats]" jupyterlab && rm -rf /src

# Dask supplies the threads. The C library is to keep freed arrays for the next chunk, and not
# hand each back to the system.
ENV OMP_NUM_THREADS=1 \
    OPENBLAS_NUM_THREADS=1 \
    MALLOC_TRIM_THRESHOLD_=268435456 \
    MALLOC_MMAP_THRESHOLD_=33554432 \
    MALLOC_ARENA_MAX=1 \
    NUMBA_CACHE_DIR=/opt/kernels \
    NUMBA_CPU_FEATURES="" \
    HOME=/tmp

# Numba reads kernels only from a folder that it can also write to.
COPY deploy/precompile.py /opt/
RUN python /opt/precompile.py && chmod -R a+rwX /opt/kernels

USER 1000:1000
WORKDIR /data
CMD ["localcov", "--help"]
