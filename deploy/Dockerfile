# gmfdist with Debian's PETSc, SLEPc and Open MPI. From the root of a clone:
#
#   docker build -f deploy/Dockerfile -t gmfdist .
#   docker run --rm --init gmfdist gmfdist doctor
#   docker run --rm --init -v "$PWD:/data" gmfdist gmfdist submit jobs.toml
FROM debian:12-slim

WORKDIR /opt/gmfdist
COPY pyproject.toml README.md ./
COPY deploy/setup.sh deploy/apt.sh deploy/conda.sh deploy/environment.yml deploy/
COPY gmfdist gmfdist
# setup.sh would settle for the embedded engine; the import makes that an error.
RUN apt-get update \
    && apt-get install -y --no-install-recommends ca-certificates \
    && PIP_NO_CACHE_DIR=1 deploy/setup.sh \
    && .venv/bin/python -c "import mpi4py, petsc4py, slepc4py" \
    && rm -rf /var/lib/apt/lists/* \
    && useradd --create-home --uid 1000 gmfdist

ENV PATH=/opt/gmfdist/.venv/bin:$PATH
# A container may not read another process's memory, which Open MPI's shared-memory transport tries first.
ENV OMPI_MCA_btl_vader_single_copy_mechanism=none
USER gmfdist
WORKDIR /data
CMD ["gmfdist", "--help"]
