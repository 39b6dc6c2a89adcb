# Build it from the top of the checkout; docker/build does so.
ARG BASE=debian:trixie-slim
FROM ${BASE}

# The compiler stays in the image: DOLFINx compiles forms at run time.
RUN apt-get update \
    && apt-get install --yes --no-install-recommends gcc libc6-dev python3-dev python3-venv \
    && rm -rf /var/lib/apt/lists/*

ENV PATH=/opt/venv/bin:$PATH
COPY pyproject.toml requirements.lock README.md /tmp/source/
COPY lognormal_ocp /tmp/source/lognormal_ocp
RUN python3 -m venv /opt/venv \
    && pip install --no-cache-dir --constraint /tmp/source/requirements.lock /tmp/source \
    && rm -rf /tmp/source
COPY demos /opt/lognormal_ocp/demos
COPY meshes /opt/lognormal_ocp/meshes

RUN useradd --create-home --uid 1000 ocp && install -d -o ocp /data
USER ocp
WORKDIR /data
# Containers seldom have the devices that MPI would otherwise look for.
ENV UCX_TLS=self,sm,tcp
ENTRYPOINT ["lognormal-ocp"]
CMD ["--help"]
