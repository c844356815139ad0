# Build from the repository's root: docker build -f docker/Dockerfile -t hardiflow .
# docs/containers.md has the rest, and the target that adds FSL.
ARG PYTHON_IMAGE=python:3.11.13-slim-bookworm
ARG MAMBA_IMAGE=mambaorg/micromamba:2.3.3

FROM ${PYTHON_IMAGE} AS build
ENV PATH=/opt/hardiflow/bin:$PATH
WORKDIR /source
COPY docker/requirements.txt .
# The pinned setuptools comes first, as it builds what has no wheel.
RUN python3 -m venv /opt/hardiflow \
    && grep ^setuptools== requirements.txt > build.txt \
    && pip install --no-cache-dir -r build.txt \
    && pip install --no-cache-dir --no-deps --no-build-isolation -r requirements.txt
COPY setup.cfg pyproject.toml README.md LICENSE ./
COPY hardiflow hardiflow
RUN pip install --no-cache-dir --no-deps --no-build-isolation . && pip check

FROM ${PYTHON_IMAGE} AS runtime
LABEL org.opencontainers.image.title="hardiflow" \
    org.opencontainers.image.licenses="BSD-3-Clause"
COPY --from=build /opt/hardiflow /opt/hardiflow
# A fresh named volume at /cache takes this mode, so that any user can write to it.
RUN useradd --create-home --uid 1000 hardiflow && install -d -m 1777 /cache
ENV PATH=/opt/hardiflow/bin:$PATH \
    LANG=C.UTF-8
USER 1000:1000
WORKDIR /tmp
ENTRYPOINT ["/opt/hardiflow/bin/hardiflow"]
CMD ["--help"]

FROM ${MAMBA_IMAGE} AS fsl-packages
ARG ACCEPT_FSL_LICENCE=no
# hadolint ignore=DL3002
USER 0
RUN if [ "$ACCEPT_FSL_LICENCE" != yes ]; then \
        echo "FSL is for non-commercial use only. Read its licence, and if you accept it," \
            "build with --build-arg ACCEPT_FSL_LICENCE=yes" >&2; \
        exit 1; \
    fi \
    && micromamba create --yes --prefix /opt/fsl \
        --channel https://fsl.fmrib.ox.ac.uk/fsldownloads/fslconda/public/ --channel conda-forge \
        fsl-bet2=2111.9 fsl-eddy=2602.0 fsl-topup=2203.5 fsl-avwutils fsl-base bc

FROM runtime AS fsl
LABEL org.opencontainers.image.licenses="BSD-3-Clause AND LicenseRef-FSL"
COPY --from=fsl-packages /opt/fsl /opt/fsl
# FSL comes last on PATH, as it brings a Python of its own.
ENV FSLDIR=/opt/fsl \
    FSLOUTPUTTYPE=NIFTI_GZ \
    PATH=$PATH:/opt/fsl/bin
RUN test -x /opt/fsl/bin/bet && test -x /opt/fsl/bin/topup && test -x /opt/fsl/bin/eddy_cpu

# The last stage is the default, and it must not hold FSL.
FROM runtime AS hardiflow
