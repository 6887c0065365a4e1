ARG BASE_IMAGE=python:3.11-slim

FROM ${BASE_IMAGE} AS build
ARG EXTRAS=ratings,serve
ARG PIP_NO_INDEX=0
COPY . /source
RUN python -m venv --without-pip /opt/banditfleet \
    && python -m pip --python /opt/banditfleet/bin/python install \
        --no-cache-dir --no-compile --find-links /source/docker/wheels "/source[${EXTRAS}]" \
    && find /opt/banditfleet -type d -name tests -prune -exec rm -r {} + \
    && (python -m compileall -q -j0 /opt/banditfleet/lib || true) \
    && cp /source/docker/experiment.py /opt/banditfleet/ \
    && chmod -R a+rX /opt/banditfleet \
    && mkdir -p /empty/state

FROM ${BASE_IMAGE}
COPY --from=build /opt/banditfleet /opt/banditfleet
COPY --from=build --chown=10001:10001 /empty /var/lib/banditfleet
ENV PATH=/opt/banditfleet/bin:$PATH PYTHONUNBUFFERED=1 OPENBLAS_NUM_THREADS=1 MPLCONFIGDIR=/tmp/mpl
USER 10001:10001
# It finds which command the container runs, and on which port.
HEALTHCHECK --interval=10s --timeout=15s --start-period=20s \
    CMD ["python", "-m", "banditfleet.cli.health", "--process", "1"]
ENTRYPOINT ["banditfleet"]
CMD ["coordinator", "--state-dir", "/var/lib/banditfleet/state"]
